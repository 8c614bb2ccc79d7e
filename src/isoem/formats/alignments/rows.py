"""The row: 44 bytes that stand for one alignment record in all steps after the decoder.

`bam_records` makes rows from BAM records. `partition` sorts them into buckets by a hash of the read name, so that all
rows of one fragment are in one bucket whatever the order of the input. `rnaseq` stores the buckets and joins their rows
into fragments. Coordinates are zero-based and half-open; left and right are as on the reference.
"""

from typing import NamedTuple

import numpy as np

from isoem.runtime.jit import kernel

ROW = np.dtype(
    [
        ("name", "i8"),  # a hash of the read's name and read group, with MARK_BITS set aside
        ("contig", "i4"),  # the reference sequence, numbered over all input files
        ("start", "i4"),  # of the aligned part, without clips
        ("end", "i4"),
        # In a record that is not flagged as paired, the next two hold other things (see bam_scores.py).
        ("link", "i4"),  # equal in the two mates of one placement of a pair, and not negative
        ("rank", "u2"),  # tells apart placements with one link: BY_HIT_INDEX + the HI tag, or else the template length
        ("flags", "u2"),  # the bits below, which are not those of SAM
        ("n_introns", "u2"),  # their coordinates are in Rows.introns
        ("mismatch_cost", "u2"),  # -log of the mismatches' likelihood by base quality, in COST_UNITs
        ("score", "i2"),  # the aligner's AS tag
        ("hexamer", "u2"),  # 1 + the code of the read's first six bases, if asked for and known; else 0
        ("left_clip", "u2"),  # bases, soft and hard clips together
        ("right_clip", "u2"),
        ("mismatches", "u1"),  # their number
        ("gaps", "u1"),  # the number of insertions and deletions
        ("left_mismatches", "u1"),  # bit i: aligned base i from this end is a mismatch
        ("right_mismatches", "u1"),
    ]
)
# An intron has its start, its end, and in a single read the bases inserted less those deleted beside it.
INTRON_COLUMNS = 3
GAINED = 2

# With --umi or --sample-tag, each row has one of these beside it.
LABEL = np.dtype(
    [
        ("umi", "i8"),  # see bam_labels.py
        ("origin", "u4"),  # a hash of its cell barcode and its well's name
        ("well", "i4"),  # of a pooled plate
    ]
)
NO_WELL = 0
NO_LABELS = np.zeros(0, LABEL)

BY_HIT_INDEX = 1 << 15  # the top bit of `rank`: the other bits are from the HI tag
COST_UNIT = 1 / 16  # nats; costs are kept as whole numbers of this
EDGE_BASES = 8  # the bases at each end that `left_mismatches` and `right_mismatches` have bits for

# The bits of `flags`.
REVERSE = 1 << 0
SECOND_MATE = 1 << 1
HAS_MATE = 1 << 2  # the record says that its mate is aligned, and not that it is on another contig
SECONDARY = 1 << 3
UNMAPPED = 1 << 4
FAILED_QC = 1 << 5
DUPLICATE = 1 << 6
REPLACED = FAILED_QC | DUPLICATE  # both bits: a duplicate that never counts, as a parent of a duplex read
HAS_QUALITIES = 1 << 7  # `mismatch_cost` is known
HAS_MISMATCHES = 1 << 8  # `mismatches` is known, though it may be 0
HAS_SCORE = 1 << 9
FROM_PLUS = 1 << 10  # the transcript is on the plus strand, by the aligner's XS, TS or ts tag
FROM_MINUS = 1 << 11
FILE_SHIFT = 12  # the top four bits hold the input file's number, modulo 16
FILE_MASK = 0xF  # those four bits, before the shift

BUCKET_BITS = 8  # a row's bucket is this many low bits of its `name`
N_BUCKETS = 1 << BUCKET_BITS

# The next bits of `name` tell of a mate mark such as /2, which the hash leaves out (see read_names.py).
MARK_SHIFT = BUCKET_BITS
MARK_MASK = 3  # before the shift: the mark's digit, or 0 if there is none
ALIGNED_ALONE = 4 << MARK_SHIFT  # there is a mark, and the record is not flagged as paired
MARK_BITS = MARK_MASK << MARK_SHIFT | ALIGNED_ALONE

# The columns of PartitionedRows.bounds.
_ROWS = 0
_INTRONS = 1


class Rows(NamedTuple):
    """Rows with their introns."""

    rows: np.ndarray  # (n,) ROW
    introns: np.ndarray  # (sum of n_introns, INTRON_COLUMNS) int32, row after row
    labels: np.ndarray = NO_LABELS  # (n,) LABEL, or none


class PartitionedRows(NamedTuple):
    """Rows and their introns, in order of bucket."""

    rows: np.ndarray
    introns: np.ndarray
    labels: np.ndarray
    bounds: np.ndarray  # (N_BUCKETS + 1, 2): each bucket's first row and first intron, and then the totals


def partition(source: Rows) -> PartitionedRows:
    """A copy of the rows, sorted by bucket. Within a bucket they keep their order."""
    out = PartitionedRows(
        rows=np.empty_like(source.rows),
        introns=np.empty_like(source.introns),
        labels=np.empty_like(source.labels),
        bounds=np.zeros((N_BUCKETS + 1, 2), np.int64),
    )
    _sort_by_bucket(source, out, np.empty_like(out.bounds))
    return out


@kernel
def _sort_by_bucket(source: Rows, out: PartitionedRows, cursors: np.ndarray) -> None:
    """A counting sort. `cursors` is scratch in the shape of `out.bounds`, for each bucket's next row and intron."""
    for row in source.rows:
        bucket = row["name"] & (N_BUCKETS - 1)
        out.bounds[bucket + 1, _ROWS] += 1
        out.bounds[bucket + 1, _INTRONS] += row["n_introns"]

    for bucket in range(N_BUCKETS):
        for column in range(2):
            cursors[bucket, column] = out.bounds[bucket, column]
            out.bounds[bucket + 1, column] += out.bounds[bucket, column]

    intron = 0
    for number, row in enumerate(source.rows):
        bucket = row["name"] & (N_BUCKETS - 1)
        out.rows[cursors[bucket, _ROWS]] = row
        if len(source.labels):
            out.labels[cursors[bucket, _ROWS]] = source.labels[number]
        cursors[bucket, _ROWS] += 1
        for _ in range(row["n_introns"]):
            destination = cursors[bucket, _INTRONS]
            # All are loaded before any is stored, which is faster.
            start = source.introns[intron, 0]
            end = source.introns[intron, 1]
            gained = source.introns[intron, GAINED]
            out.introns[destination, 0] = start
            out.introns[destination, 1] = end
            out.introns[destination, GAINED] = gained
            cursors[bucket, _INTRONS] = destination + 1
            intron += 1
