"""The evidence against the alignments that it was made from, and one sweep a route against one a fragment."""

import random
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import toy
from stages import stages_of

from isoem.rnaseq.compatibility import sweep
from isoem.rnaseq.compatibility.compatibilities import TURNED
from isoem.rnaseq.evidence import chunks, paths, sweeping
from isoem.rnaseq.evidence.stored import read_evidence
from isoem.rnaseq.options import Options
from isoem.rnaseq.reads import buckets


def random_read(rng, transcript):
    """A stretch of the transcript, which may run on into the genome at either end."""
    start = rng.randrange(transcript.length)
    read = transcript.positions[start : start + rng.choice([3, 20, 50])]
    before, after = rng.choice([0, 0, 0, 2, 8, 9, 15]), rng.choice([0, 0, 0, 1, 8, 9, 60])
    return [*range(read[0] - before, read[0]), *read, *range(read[-1] + 1, read[-1] + 1 + after)]


def clipped(rng, record):
    return record.but(cigar=rng.choice(["", "", "", "2S", "7S"]) + record.cigar + rng.choice(["", "", "", "3S"]))


def awkward_sample(seed, n=2500):
    """Transcripts, and records with clips, overhangs, lost mates and second placements."""
    rng = random.Random(seed)
    loci = [("chr1", 0), ("chr1", 700), ("chr1", 8000), ("chr2", 100)]
    transcripts = [t for chrom, origin in loci for t in toy.random_locus(rng, 5, chrom, origin)]
    records = []
    for i in range(n):
        lost = rng.choice([0, 1, None, None, None])
        for placement in range(rng.choice([1, 1, 1, 2])):
            source, first_is_left = rng.choice(transcripts), rng.random() < 0.5
            both = toy.pair(f"r{i}", source.chrom, *sorted(random_read(rng, source) for _ in "ab"), first_is_left)
            if lost is not None:
                both = [r.but(flag=r.flag | 8) for r in both if r.flag & 64 << lost]
            records += [clipped(rng, r).but(flag=r.flag | 256 * placement) for r in both]
    return transcripts, records


def listed(found, copies=None):
    """Each fragment's entries and their costs. Only differences of costs matter."""
    fragments = []
    for number, (first, end) in enumerate(pairwise(found.bounds)):
        entries = found.entries[first:end]
        costs = entries["cost"] - entries["cost"].min()
        own = sorted(
            (t, a, b, flags & ~TURNED, cost) for (t, a, b, _, flags), cost in zip(entries.tolist(), costs, strict=True)
        )
        fragments += [([e[:4] for e in own], [e[4] for e in own])] * (1 if copies is None else copies[number])
    return fragments


def every_fragment(own: paths.Paths):
    path = np.repeat(np.arange(len(own.well)), np.diff(own.place_bounds))
    start, length = np.divmod(own.places.astype(np.int64), paths.PLACE_UNIT)
    return own.compatibilities(paths.Placed(path, start, length, np.ones(len(path), np.int64)))


@pytest.mark.parametrize(
    ("seed", "settings"),
    [(0, {}), (1, {"bias": "none"}), (2, {"unspliced": False}), (3, {"mate_pairs": True}), (4, {"polya": 30})],
)
def test_the_paths_hold_what_a_sweep_of_each_record_finds(bench, monkeypatch, seed, settings):
    monkeypatch.setattr(chunks, "CHUNK_FRAGMENTS", 900)
    transcripts, records = awkward_sample(seed)
    options = Options(gtf=str(bench.gtf(transcripts)), fragment_mean=200, fragment_std_dev=50, **settings)
    with stages_of(bench.bam(records), options, threads=2) as stages:
        expected = sorted(fragment for own in stages.swept() for part in own.parts for fragment in listed(part))

    matched = stages.matched
    found = sorted(listed(every_fragment(matched.paths)))
    assert len(stages.evidence.reads.chunks) > 2
    assert len(expected) > 300
    assert [entries for entries, _ in found] == [entries for entries, _ in expected]
    for (_, costs), (_, expected_costs) in zip(found, expected, strict=True):
        assert costs == pytest.approx(expected_costs, abs=0.01)
    assert len(found) + matched.other_fates.sum() == len({record.name for record in records})


def test_many_fragments_share_a_path(bench, bam):
    with stages_of(bam, Options(gtf=str(bench.gtf()))) as stages:
        own = stages.matched.paths
    assert len(own.places) == 2000
    assert len(own.well) < 200


def stored(result):
    assert result.status == 0, result.stderr
    return (result.folder / "evidence.npz").read_bytes()


def test_names_order_and_threads_leave_no_trace(bench, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_FRAGMENTS", 500)
    transcripts, records = awkward_sample(0)
    expected = bench.quantify(records, "-t", 1, gtf=transcripts)
    renamed = [record.but(name=f"other:{record.name[::-1]}") for record in records]
    renamed.sort(key=lambda record: (record.chrom, record.start))
    monkeypatch.setattr(buckets, "BATCH_ROWS", 1000)
    result = bench.quantify(renamed, "-t", 3, gtf=transcripts)
    assert stored(result) == stored(expected)
    assert result.tables == expected.tables


def test_it_holds_no_bases(bench, fragments):
    other_genome = {name: toy.random_bases(size, 9) for name, size in toy.SIZES.items()}
    samples = (toy.on_genome(fragments, genome=genome) for genome in (toy.GENOME, other_genome))
    one, other = (read_evidence(bench.quantify(records).folder / "evidence.npz", "sample") for records in samples)
    assert one.reads.chunks == other.reads.chunks


def test_reads_that_fit_no_isoform_stay_in_it(bench, records):
    novel = [toy.Record(f"new{i}", 0, "chr1", 9000 + i, "20M300N30M") for i in range(7)]
    result = bench.quantify(records + novel)
    assert result.fates["assigned"] <= 2000
    assert read_evidence(result.folder / "evidence.npz", "sample").reads.n_fragments == 2007


@pytest.mark.parametrize("learned_from", [1, 700, 10**6])
def test_the_published_result_does_not_depend_on_how_the_work_is_cut(bench, bam, monkeypatch, learned_from):
    flags = ["-m", 200, "-d", 30, "--bias", "none", "--library", "unstranded"]
    expected = bench.quantify(bam, *flags)
    monkeypatch.setattr(chunks, "CHUNK_FRAGMENTS", 300)
    monkeypatch.setattr(paths, "_ENTRIES_PER_PART", 200)
    monkeypatch.setattr(sweep, "MOST_CANDIDATES", 50)
    monkeypatch.setattr(sweeping, "TRAINING_FRAGMENTS", learned_from)
    result = bench.quantify(bam, *flags, "-t", 2)
    assert result.counts == pytest.approx(expected.counts, abs=0.01)
    assert Counter(result.fates) == Counter(expected.fates)
