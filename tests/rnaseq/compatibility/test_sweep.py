"""The line sweep against a base-by-base check of every read on every isoform."""

import math
import random
from itertools import pairwise

import pytest
import toy

from isoem.log import Log
from isoem.rnaseq.compatibility import compatibilities, sweep
from isoem.rnaseq.compatibility.compatibilities import ANTISENSE, KNOWN_END, KNOWN_START, SENSE, TURNED
from isoem.rnaseq.options import Options
from isoem.rnaseq.stages.reading import read_sample
from isoem.rnaseq.stages.run import Run
from isoem.runtime.workers import Workers


def swept(bench, records, transcripts, sizes=toy.SIZES, **settings):
    """Each fragment's entries, as a sorted list of sorted lists."""
    options = Options(gtf=str(bench.gtf(transcripts)), unspliced=False, **settings)
    found = []
    with Workers(1) as workers:
        run = Run(options, workers, Log())
        with read_sample([str(bench.bam(records, sizes))], run.index_builder(), run) as reading:
            rows = reading.rows
            index = rows.sample.index
            ids = [index.reference.catalogue.transcript_ids[i] for i in index.molecules.transcript]
            parts = [
                part for batch in rows.partitions.batches() for part in rows.sample.swept(rows.fragments(batch)).parts
            ]
    for part in parts:
        for first, end in pairwise(part.bounds):
            entries = part.entries[first:end].tolist()
            found.append(sorted((ids[t], a, b, round(cost, 2), flags & ~TURNED) for t, a, b, cost, flags in entries))
    return sorted(found)


def brute_fit(positions, transcript):
    """The read's start and end on the transcript, counted from the left, and its stray bases."""
    place = {at: i for i, at in enumerate(transcript.positions)}
    margin = min(8, len(positions) // 4)
    if positions[margin] not in place:
        return None
    start = place[positions[margin]] - margin
    agrees = [place.get(at) == start + i for i, at in enumerate(positions)]
    if not all(agrees[margin : len(positions) - margin]):
        return None
    left = max((i + 1 for i in range(margin) if not agrees[i]), default=0)
    right = max((i + 1 for i in range(margin) if not agrees[-1 - i]), default=0)
    return start, start + len(positions), left + right


def brute_hit(mates, first_is_left, transcript):
    """`mates` are the positions of the forward read and of the reverse read; one may be None."""
    fits = [brute_fit(positions, transcript) for positions in mates if positions]
    if None in fits:
        return None
    start, end = max(fits[0][0], 0), min(fits[-1][1], transcript.length)
    if start >= end:
        return None
    plus = transcript.strand == "+"
    known = [KNOWN_START, KNOWN_END][:: 1 if plus else -1]
    flags = sum(flag for flag, positions in zip(known, mates, strict=True) if positions)
    flags |= SENSE if first_is_left == plus else ANTISENSE
    flags |= compatibilities.SPLICED * any("N" in toy.cigar_of(positions) for positions in mates if positions)
    start, end = (start, end) if plus else (transcript.length - end, transcript.length - start)
    return transcript.id, start, end, round(math.log(4) * sum(fit[2] for fit in fits), 2), flags


def random_read(rng, transcript):
    """A stretch of the transcript, which may run on into the genome at either end."""
    positions = transcript.positions
    start = rng.randrange(len(positions))
    read = positions[start : start + rng.choice([3, 20, 50])]
    before, after = rng.choice([0, 0, 0, 2, 8, 9]), rng.choice([0, 0, 0, 1, 8, 9])
    return [*range(read[0] - before, read[0]), *read, *range(read[-1] + 1, read[-1] + 1 + after)]


@pytest.mark.parametrize(("seed", "most_candidates"), [(0, 1 << 20), (1, 1 << 20), (2, 1 << 20), (3, 64), (4, 2)])
def test_against_brute_force(bench, monkeypatch, seed, most_candidates):
    monkeypatch.setattr(sweep, "MOST_CANDIDATES", most_candidates)
    rng = random.Random(seed)
    loci = [("chr1", 0), ("chr1", 700), ("chr2", 100)]
    transcripts = [t for chrom, origin in loci for t in toy.random_locus(rng, 6, chrom, origin)]
    records, expected = [], []
    for i in range(500):
        source, first_is_left = rng.choice(transcripts), rng.random() < 0.5
        mates = [random_read(rng, source), random_read(rng, source)]
        both = toy.pair(f"r{i}", source.chrom, *mates, first_is_left)
        if (lost := rng.choice([0, 1, None, None])) is not None:
            mates[lost] = None
            del both[lost]
        records += both
        hits = [brute_hit(mates, first_is_left, t) for t in transcripts if t.chrom == source.chrom]
        expected += [sorted(filter(None, hits))] if any(hits) else []
    assert len(expected) > 200
    assert swept(bench, records, transcripts) == sorted(expected)


SPLICED = toy.Transcript("spliced", "G", [(100, 200), (300, 400)])
RETAINED = toy.Transcript("retained", "G", [(100, 400)])


def costs(bench, *records):
    (hits,) = swept(bench, list(records), [SPLICED, RETAINED])
    return {hit[0]: hit[3] for hit in hits}


def test_a_clip_at_an_exon_edge_speaks_for_splicing(bench):
    found = costs(bench, toy.Record("r", 0, "chr1", 152, "48M2S"))
    assert found["retained"] == 0
    assert found["spliced"] < -4


def test_a_mismatch_in_an_overhang_speaks_for_splicing(bench):
    read = toy.Record("r", 0, "chr1", 153, "50M", bases="A" * 50, qualities="I" * 50)
    assert costs(bench, read.but(tags={"MD": "50"}))["spliced"] == pytest.approx(3 * math.log(4), abs=0.01)
    assert costs(bench, read.but(tags={"MD": "47C2"}))["spliced"] < 0


def test_two_alignments_of_one_place_count_once(bench):
    unspliced = toy.Record("r", 0, "chr1", 153, "50M")
    (hits,) = swept(bench, [unspliced, unspliced.but(flag=256, cigar="47M100N3M")], [SPLICED])
    assert [hit[:4] for hit in hits] == [("spliced", 53, 103, 0)]


@pytest.mark.parametrize(("bias", "ends"), [("none", (6, 196)), ("auto", (10, 190))])
def test_clips_count_toward_the_fragment_length_in_the_published_model(bench, bias, ends):
    left, right = toy.pair("r", "chr1", range(110, 150), range(350, 390))
    (hits,) = swept(bench, [left.but(cigar="4S40M"), right.but(cigar="40M6S")], [SPLICED], bias=bias)
    assert hits[0][1:3] == ends


def test_lifting_gives_the_hits_of_the_genome_alignment(bench):
    fragments = toy.draw(400)
    sizes = {t.id: t.length for t in toy.TRANSCRIPTS}
    first_only = [record for record in toy.on_transcripts(fragments) if not record.flag & 256]
    lifted = swept(bench, first_only, toy.TRANSCRIPTS, sizes)
    direct = swept(bench, toy.on_genome(fragments), toy.TRANSCRIPTS)
    exact = sorted([hit for hit in hits if hit[3] == 0] for hits in direct)
    # A read that ends a base or two past a junction can match another isoform by chance, and be lifted from there.
    assert sum(hits in exact for hits in lifted) >= 396
