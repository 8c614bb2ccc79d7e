"""The BAM decoder against pysam's reading of the same records."""

import gzip
import math
import random
from collections import Counter

import numpy as np
import pysam
import pytest
import toy
from conftest import REAL

from isoem.formats.alignments import rows
from isoem.formats.io import bgzf
from isoem.formats.sequences.fasta import Sequences
from isoem.log import Log
from isoem.rnaseq.reads.partitions import Partitions
from isoem.rnaseq.reads.reading import read_alignments
from isoem.runtime.workers import Workers


def decoded(path, genome=None):
    with Workers(2) as workers, Partitions() as partitions:
        read_alignments([str(path)], genome, partitions, workers, Log())
        table, introns, _ = partitions.load(range(rows.N_BUCKETS))
    pieces = np.split(introns[:, :2], np.cumsum(table["n_introns"])[:-1].astype(int))
    fields = ["contig", "start", "end", "left_clip", "right_clip", "gaps", "mismatches", "mismatch_cost"]
    fields += ["left_mismatches", "right_mismatches"]
    return Counter(
        (*row[fields].item(), bool(row["flags"] & rows.REVERSE), tuple(map(tuple, piece.tolist())))
        for row, piece in zip(table, pieces, strict=True)
        if not row["flags"] & rows.UNMAPPED
    )


def by_pysam(path):
    with pysam.AlignmentFile(str(path)) as file:
        return Counter(expected_row(read) for read in file if not read.is_unmapped and not read.is_supplementary)


def expected_row(read):
    at, introns = read.reference_start, []
    for operation, size in read.cigartuples:
        introns += [(at, at + size)] if operation == pysam.CREF_SKIP else []
        at += size if operation in (0, 2, 3, 7, 8) else 0
    clips = [sum(size for op, size in end if op in (4, 5)) for end in (read.cigartuples[:2], read.cigartuples[-2:])]
    if len(read.cigartuples) <= 3:
        aligned = next(i for i, (op, _) in enumerate(read.cigartuples) if op not in (4, 5))
        clips = [
            sum(s for op, s in part if op in (4, 5))
            for part in (read.cigartuples[:aligned], read.cigartuples[aligned:])
        ]
    pairs = read.get_aligned_pairs(matches_only=True, with_seq=True)
    wrong = [(i, q) for i, (q, _, base) in enumerate(pairs) if base.islower() and read.query_sequence[q] != "N"]
    errors = [min(10 ** (-read.query_qualities[q] / 10) + 0.001, 0.75) for _, q in wrong]
    return (
        read.reference_id,
        read.reference_start,
        read.reference_end,
        *clips,
        sum(operation in (1, 2) for operation, _ in read.cigartuples),
        len(wrong),
        sum(round(-16 * math.log(error / 3 / (1 - error))) for error in errors),
        sum(1 << i for i, _ in wrong if i < 8),
        sum(1 << (len(pairs) - 1 - i) for i, _ in wrong if len(pairs) - 1 - i < 8),
        read.is_reverse,
        tuple(introns),
    )


def random_record(rng, name, explicit=False):
    """A record with every kind of CIGAR operation, and the MD tag that belongs to it."""
    chrom = rng.choice(list(toy.GENOME))
    start = at = rng.randrange(3000)
    genome, cigar, bases, md, run = toy.GENOME[chrom], "", "", "", 0
    for piece in range(rng.randint(1, 4)):
        gap, size = rng.choice("IDN") if piece else "", rng.randint(1, 9)
        cigar += f"{size}{gap}" if gap else ""
        bases += toy.random_bases(size) if gap == "I" else ""
        md, run = (f"{md}{run}^{genome[at : at + size]}", 0) if gap == "D" else (md, run)
        at += size if gap in ("D", "N") else 0
        size = rng.randint(1, 25)
        cigar += "" if explicit else f"{size}M"
        for base in genome[at : at + size]:
            read = rng.choice("ACGTN") if rng.random() < 0.1 else base
            md, run = (md, run + 1) if read == base else (f"{md}{run}{base}", 0)
            cigar += "" if not explicit else "1=" if read == base else "1X"
            bases += read
        at += size
    left, right = rng.choice([0, 0, 3]), rng.choice([0, 0, 7])
    cigar = rng.choice(["", "2H"]) + (f"{left}S" if left else "") + cigar + (f"{right}S" if right else "")
    bases = "A" * left + bases + "C" * right
    qualities = "".join(chr(33 + rng.choice([0, 2, 11, 25, 40])) for _ in bases)
    tags = {"XZ": "text", "XI": rng.choice([-70000, -300, -1, 200, 60000, 2**32 - 1]), "MD": f"{md}{run}"}
    return toy.Record(name, rng.choice([0, 16, 256, 2048]), chrom, start, cigar, -1, bases, qualities, tags)


def random_records(n, explicit=False, seed=0):
    rng = random.Random(seed)
    return [random_record(rng, f"read{i}", explicit) for i in range(n)]


def test_random_records_agree_with_pysam(bench):
    path = bench.bam(random_records(3000))
    assert decoded(path) == by_pysam(path)


def test_the_genome_gives_what_md_gives(bench):
    records = random_records(1000)
    genome = Sequences(str(bench.file(toy.fasta_text())))
    assert decoded(bench.bam([r.but(tags={}) for r in records]), genome) == by_pysam(bench.bam(records))


def test_an_explicit_cigar_gives_what_md_gives(bench):
    records = random_records(1000, explicit=True)
    assert decoded(bench.bam([r.but(tags={}) for r in records])) == by_pysam(bench.bam(records))


def test_records_may_span_blocks_and_groups(bench, monkeypatch):
    path = bench.bam(random_records(400))
    plain, recut = gzip.decompress(path.read_bytes()), bench.path(".bam")
    with pysam.BGZFile(str(recut), "wb") as file:
        for at in range(0, len(plain), 37):
            file.write(plain[at : at + 37])
            file.flush()
    monkeypatch.setattr(bgzf, "GROUP_SIZE", 100)
    assert decoded(recut) == by_pysam(path)


def test_a_cigar_in_the_cg_tag(bench):
    record = toy.Record("long", 0, "chr1", 10, "1M1I" * 35_000 + "5M100N5M", bases="A" * 70_010)
    path = bench.bam([record], {"chr1": 100_000})
    assert b"CGBI" in gzip.decompress(path.read_bytes())
    ((row, _),) = decoded(path).items()
    assert (row[1], row[2], row[-1]) == (10, 35_120, ((35_015, 35_115),))


@pytest.mark.parametrize(
    ("cigar", "start", "end", "introns"),
    [
        ("10M2P10M", 100, 120, ()),
        ("10M0N10M", 100, 120, ()),
        ("10M5N5N10M", 100, 130, ((110, 120),)),
        ("10M5N2I5N10M", 100, 130, ((110, 120),)),
        ("7N10M", 107, 117, ()),
        ("10M7N", 100, 110, ()),
    ],
)
def test_odd_cigars(bench, cigar, start, end, introns):
    ((row, _),) = decoded(bench.bam([toy.Record("r", 0, "chr1", 100, cigar)])).items()
    assert (row[1], row[2], row[-1]) == (start, end, introns)


@pytest.mark.skipif(not REAL.exists(), reason="needs the shared data")
@pytest.mark.parametrize("name", ["fly-hisat2/paired.bam", "chr21-tophat/SRR873822.bam", "human-hisat2-ont/short.bam"])
def test_real_records_agree_with_pysam(name):
    assert decoded(REAL / name) == by_pysam(REAL / name)
