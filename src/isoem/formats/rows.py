"""The small row that stands for an alignment record from the decoder on. Coordinates are zero-based and half-open."""

from typing import NamedTuple

import numpy as np

ROW = np.dtype(
    [
        ("name", "i8"),  # a hash of the read's name
        ("contig", "i4"),
        ("start", "i4"),  # of the aligned part
        ("end", "i4"),
        ("link", "i4"),  # equal in the two mates of a placement, and not negative
        ("rank", "u2"),  # tells apart placements with one link: BY_HIT_INDEX + HI, or else the template length
        ("flags", "u2"),
        ("n_introns", "u2"),
        ("mismatch_cost", "u2"),  # -log of the mismatches' likelihood by base quality, in COST_UNITs
        ("score", "i2"),  # AS
        ("hexamer", "u2"),  # 1 + the read's first six bases, if asked for and known; else 0
        ("left_clip", "u2"),
        ("right_clip", "u2"),
        ("mismatches", "u1"),
        ("gaps", "u1"),
        ("left_mismatches", "u1"),  # bit i: aligned base i from this end is a mismatch
        ("right_mismatches", "u1"),
    ]
)
BY_HIT_INDEX = 1 << 15
COST_UNIT = 1 / 16  # nats
EDGE_BASES = 8  # the bases at each end that the mismatch bits cover

REVERSE = 1 << 0
SECOND_MATE = 1 << 1
HAS_MATE = 1 << 2  # the mate is said to be aligned
SECONDARY = 1 << 3
UNMAPPED = 1 << 4
FAILED_QC = 1 << 5
DUPLICATE = 1 << 6
HAS_QUALITIES = 1 << 7  # mismatch_cost is known
HAS_MISMATCHES = 1 << 8  # their number is known
HAS_SCORE = 1 << 9
FROM_PLUS = 1 << 10  # the transcript's strand, by the aligner's XS or ts tag
FROM_MINUS = 1 << 11
FILE_SHIFT = 12  # the top four bits hold the input file's number, modulo 16

BUCKET_BITS = 8  # rows are dealt into buckets by the low bits of their name
N_BUCKETS = 1 << BUCKET_BITS


class Rows(NamedTuple):
    rows: np.ndarray
    introns: np.ndarray  # (n, 2) int32: start and end, row after row


class PartitionedRows(NamedTuple):
    """Rows in bucket order. Bucket b is rows[bounds[b, 0]:bounds[b + 1, 0]], and its introns likewise by column 1."""

    rows: np.ndarray
    introns: np.ndarray
    bounds: np.ndarray

    def buckets(self, first: int, end: int) -> Rows:
        (row, intron), (row_end, intron_end) = self.bounds[first].tolist(), self.bounds[end].tolist()
        return Rows(self.rows[row:row_end], self.introns[intron:intron_end])


def join_rows(parts: list[Rows]) -> Rows:
    # Joined as bytes, because numpy copies records field by field.
    rows = np.concatenate([np.empty(0, np.uint8), *(part.rows.view(np.uint8) for part in parts)]).view(ROW)
    return Rows(rows, np.concatenate([np.empty((0, 2), np.int32), *(part.introns for part in parts)]))
