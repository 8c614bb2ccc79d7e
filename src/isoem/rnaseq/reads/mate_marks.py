"""Deciding whether names that differ only in a mark such as /1 and /2 are mates, for `grouping.py`.

The decoder (`alignments/read_names.py`) gives them one hash, with the mark in bits of its own. In records that are
flagged as paired, the flags settle it. For reads that were aligned one at a time, the whole sample's names do.
"""

import numpy as np

from isoem.formats.alignments import bam_records
from isoem.formats.alignments.rows import ALIGNED_ALONE, MARK_BITS, MARK_MASK, MARK_SHIFT, REVERSE, SECOND_MATE
from isoem.runtime.arrays import run_starts

_LEAST_MARKED = 0.25  # of the single reads; a few names end in /1 or /2 by chance
_MOST_OTHER_DIGITS = 0.05  # of the marked ones; where reads are numbered, /3 to /9 are as common as /1 and /2
_LEAST_FIRST = 0.1  # reads marked 1 for each marked 2; a library of second reads alone has none
_RANK_SHIFT = 16  # a row's `rank` holds the high bits of its start, and `mates.py` orders by the low ones too


def single_reads_are_mates(tallies: np.ndarray) -> bool:
    """Whether the marks on a sample's single reads are mate numbers, from the decoder's tallies."""
    n_first = tallies[bam_records.ALONE_MARKED_1]
    n_second = tallies[bam_records.ALONE_MARKED_2]
    n_marked = n_first + n_second
    has_first_reads = n_first >= _LEAST_FIRST * n_second or tallies[bam_records.PAIRED_READS] > 0
    return bool(
        n_second > 0
        and has_first_reads
        and n_marked >= _LEAST_MARKED * tallies[bam_records.ALONE]
        and tallies[bam_records.ALONE_OTHER_DIGIT] <= _MOST_OTHER_DIGITS * n_marked
    )


def flag_as_mates(rows: np.ndarray) -> None:
    """Give the marked single reads the mate number and the link that an aligner of pairs would have led to.

    Two are joined if they lie on opposite strands of one contig, in order of position.
    """
    alone = np.flatnonzero(rows["name"] & ALIGNED_ALONE)
    is_second = _mark_of(rows["name"][alone]) > 1
    read_1_is_reverse = (rows["flags"][alone] & REVERSE != 0) != is_second
    rows["flags"][alone[is_second]] |= SECOND_MATE
    rows["link"][alone] = 2 * rows["contig"][alone] + read_1_is_reverse
    rows["rank"][alone] = np.maximum(rows["start"][alone], 0) >> _RANK_SHIFT


def fragment_starts(names: np.ndarray, order: np.ndarray, rows: np.ndarray, singles_are_mates: bool) -> np.ndarray:
    """Where each fragment begins among the sorted `names`, which are those of rows[order].

    Two runs of names with one stem are one fragment if each holds one mate only, and the mate that its mark says.
    """
    starts = np.flatnonzero(run_starts(names))
    name = names[starts]
    has_last_stem = ~run_starts(name & ~MARK_BITS)
    if not has_last_stem.any():
        return starts
    row_is_second = rows["flags"][order] & SECOND_MATE != 0
    is_second = np.logical_and.reduceat(row_is_second, starts)
    is_one_mate = is_second == np.logical_or.reduceat(row_is_second, starts)
    mark = _mark_of(name)
    is_half = is_one_mate & ((mark == 0) | (is_second == (mark > 1)))
    if not singles_are_mates:
        is_half &= name & ALIGNED_ALONE == 0
    joins_last = has_last_stem
    joins_last[1:] &= is_half[1:] & is_half[:-1] & (is_second[1:] != is_second[:-1])
    return starts[~joins_last]


def _mark_of(names: np.ndarray) -> np.ndarray:
    return names >> MARK_SHIFT & MARK_MASK
