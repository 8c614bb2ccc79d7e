"""The first pass over the fragments: what they cover, where they begin and end, and their junctions.

`steps` surveys each chunk of the evidence and joins the results, which `junctions` and `segments` then read.
Coordinates are places, as the package's docstring defines them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from isoem.formats.alignments import rows as flags
from isoem.rnaseq.compatibility.blocks import Geometry, Read, block_end, block_start
from isoem.rnaseq.compatibility.fitting import read_1_is_reverse
from isoem.rnaseq.compatibility.short_reads import read_of
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments
from isoem.runtime.arrays import run_starts, stable_order
from isoem.runtime.jit import inline, kernel

UNIT = 60  # the integer weight of one fragment; 1 to 6 placements can share it exactly
TRIM = 5  # bases at each end of a read that are not trusted; the rest is the read's core
TRACK = 1 << 32  # the bit of a place that holds its track
POSITION_BITS = 31  # enough for any position or length, where one is packed into a sort key

# The columns of a junction's sums.
WEIGHT = 0  # of its reads, where a fragment is UNIT
ANCHORED = 1  # reads that map once and have _ANCHOR bases on each side
TAGGED_PLUS = 2  # reads whose XS or ts tag puts the transcript on the plus strand
TAGGED_MINUS = 3
N_JUNCTION_SUMS = 4

# The columns of the tables that the kernel fills.
_START = 0
_END = 1
_SUMS = 2  # the first of the sums

_ANCHOR = 12  # aligned bases on each side of a junction, from which a read counts as well anchored
_MERGE_EVERY = 8  # surveys that may wait to be merged, which bounds the memory that they take


class IntervalSums(NamedTuple):
    """Intervals, each with a row of integer sums. After `summed` they are distinct, and sorted by start and end."""

    start: np.ndarray
    end: np.ndarray
    values: np.ndarray  # (intervals, sums)


class Survey(NamedTuple):
    """What the cores of a set of fragments show."""

    covered: IntervalSums  # stretches under reads, which neither overlap nor touch; they have no sums
    left_ends: IntervalSums  # of fragments, as intervals of no length; the one sum is WEIGHT
    right_ends: IntervalSums
    junctions: IntervalSums  # introns, with the N_JUNCTION_SUMS columns above


class PlacedReads(NamedTuple):
    """The reads of one placement of a fragment, from left to right. A single read is its own mate."""

    left: Read
    right: Read
    is_reverse: bool  # whether read 1 is on the reverse strand


def survey_of(fragments: Fragments, chromosome_of: np.ndarray, geometry: Geometry) -> Survey:
    """The survey of one chunk. `chromosome_of` has the chromosome of each contig of the alignments' header.

    The library type is not known yet, so the track is 1 where read 1 is reverse. `on_tracks` converts it.
    """
    placements = fragments.placements
    introns_of_row = np.append(fragments.rows["n_introns"].astype(np.int64), 0)  # NO_MATE picks the added 0
    n_introns = int(introns_of_row[placements["first"]].sum() + introns_of_row[placements["second"]].sum())
    blocks = np.empty((2 * len(placements) + n_introns, _SUMS), np.int64)
    ends = np.empty((len(placements), _SUMS + 1), np.int64)
    junctions = np.empty((n_introns, _SUMS + N_JUNCTION_SUMS), np.int64)
    n_ends, n_blocks, n_junctions = _survey(
        fragments, placement_weights(fragments), chromosome_of, geometry, blocks, ends, junctions
    )
    blocks = blocks[:n_blocks]
    ends = ends[:n_ends]
    junctions = junctions[:n_junctions]
    unsorted = Survey(
        covered=IntervalSums(blocks[:, _START], blocks[:, _END], blocks[:, _SUMS:]),
        left_ends=IntervalSums(ends[:, _START], ends[:, _START], ends[:, _SUMS:]),
        right_ends=IntervalSums(ends[:, _END], ends[:, _END], ends[:, _SUMS:]),
        junctions=IntervalSums(junctions[:, _START], junctions[:, _END], junctions[:, _SUMS:]),
    )
    return joined([unsorted])


def placement_weights(fragments: Fragments) -> np.ndarray:
    """The weight of each placement: an equal share of UNIT, rounded down, so 0 past UNIT placements of a fragment.

    Weights are integers because these add up the same in any order.
    """
    fragment = fragments.placements["fragment"]
    return UNIT // np.bincount(fragment)[fragment]


def joined(parts: Iterable[Survey]) -> Survey:
    """One survey of all the fragments in one or more parts."""
    waiting: list[Survey] = []
    for part in parts:
        if len(waiting) >= _MERGE_EVERY:
            waiting = [joined(waiting)]
        waiting.append(part)
    return Survey(
        covered=union_of(
            np.concatenate([part.covered.start for part in waiting]),
            np.concatenate([part.covered.end for part in waiting]),
        ),
        left_ends=summed([part.left_ends for part in waiting]),
        right_ends=summed([part.right_ends for part in waiting]),
        junctions=summed([part.junctions for part in waiting]),
    )


def summed(tables: list[IntervalSums]) -> IntervalSums:
    """The distinct intervals of the tables in order, each with the total of its rows."""
    start = np.concatenate([table.start for table in tables])
    end = np.concatenate([table.end for table in tables])
    values = np.concatenate([table.values for table in tables])
    order = np.argsort(start, kind="stable")
    if (end != start).any():
        # A place and a length do not fit in one int64, but the place's rank and a length do.
        start_rank = np.cumsum(run_starts(start[order]))
        order = order[stable_order(start_rank << POSITION_BITS | (end - start)[order])]
    start = start[order]
    end = end[order]
    first = np.flatnonzero(run_starts(start, end))
    if len(first):
        values = np.add.reduceat(values[order], first)
    return IntervalSums(start[first], end[first], values)


def union_of(start: np.ndarray, end: np.ndarray) -> IntervalSums:
    """The stretches that the intervals cover, in order and without sums. Intervals that touch are merged."""
    start = np.sort(start)
    end = np.sort(end)
    opens = np.ones(len(start), bool)
    opens[1:] = start[1:] > end[:-1]
    closes = np.roll(opens, -1)
    return IntervalSums(start[opens], end[closes], np.empty((opens.sum(), 0), np.int64))


def on_tracks(survey: Survey, library: str) -> Survey:
    """The survey with read 1's direction turned into the transcript's strand, or all on track 0 if "unstranded"."""

    def moved(place: np.ndarray) -> np.ndarray:
        if library == "unstranded":
            return place & ~TRACK
        if library == "reverse":
            return place ^ TRACK
        return place

    def moved_table(table: IntervalSums) -> IntervalSums:
        return IntervalSums(moved(table.start), moved(table.end), table.values)

    unsorted = Survey(
        covered=moved_table(survey.covered),
        left_ends=moved_table(survey.left_ends),
        right_ends=moved_table(survey.right_ends),
        junctions=moved_table(survey.junctions),
    )
    return joined([unsorted])


@inline
def placed_reads(fragments: Fragments, index: int, geometry: Geometry) -> PlacedReads:
    """The reads of the placement with this index."""
    placement = fragments.placements[index]
    is_reverse = read_1_is_reverse(fragments.rows[placement["first"]], geometry.mates_on_one_strand)
    read = read_of(fragments, placement["first"], geometry)
    mate = read if placement["second"] == NO_MATE else read_of(fragments, placement["second"], geometry)
    if read.core_start <= mate.core_start:
        return PlacedReads(read, mate, is_reverse)
    return PlacedReads(mate, read, is_reverse)


@inline
def core_block(read: Read, introns: np.ndarray, block: int) -> tuple[int, int]:
    """The start and end, on the chromosome, of the part of an aligned block that lies in the read's core."""
    start = max(block_start(read, introns, block), read.core_start)
    end = min(block_end(read, introns, block), read.core_end)
    return start, end


@kernel
def _survey(
    fragments: Fragments,
    weights: np.ndarray,
    chromosome_of: np.ndarray,
    geometry: Geometry,
    blocks: np.ndarray,
    ends: np.ndarray,
    junctions: np.ndarray,
) -> tuple[int, int, int]:
    """Write a row of `ends` per placement, and of `blocks` and `junctions` for each one in a read's core.

    Returns the numbers of rows written to `ends`, `blocks` and `junctions`.
    """
    n_ends = 0
    n_blocks = 0
    n_junctions = 0
    for index, weight in enumerate(weights):
        if not weight:
            continue
        placed = placed_reads(fragments, index, geometry)
        placement = fragments.placements[index]
        row = fragments.rows[placement["first"]]
        is_pair = placement["second"] != NO_MATE
        mate_flags = fragments.rows[placement["second"]]["flags"] if is_pair else 0
        pair_flags = row["flags"] | mate_flags
        origin = (2 * chromosome_of[row["contig"]] + placed.is_reverse) * TRACK

        ends[n_ends, _START] = origin + placed.left.core_start
        ends[n_ends, _END] = origin + max(placed.left.core_end, placed.right.core_end)
        ends[n_ends, _SUMS + WEIGHT] = weight
        n_ends += 1
        for mate in range(1 + is_pair):
            read = placed.right if mate else placed.left
            n_blocks = _add_blocks(read, fragments.introns, origin, blocks, n_blocks)
            n_junctions = _add_junctions(read, fragments.introns, origin, weight, pair_flags, junctions, n_junctions)
    return n_ends, n_blocks, n_junctions


@inline
def _add_blocks(read: Read, introns: np.ndarray, origin: int, out: np.ndarray, n_rows: int) -> int:
    """Append the blocks of a read's core to the first `n_rows` rows of `out`. Returns the new number of rows."""
    for block in range(read.core_first_block, read.core_last_block + 1):
        start, end = core_block(read, introns, block)
        out[n_rows, _START] = origin + start
        out[n_rows, _END] = origin + end
        n_rows += 1
    return n_rows


@inline
def _add_junctions(
    read: Read, introns: np.ndarray, origin: int, weight: int, pair_flags: int, out: np.ndarray, n_rows: int
) -> int:
    """Append the introns in a read's core to the first `n_rows` rows of `out`. Returns the new number of rows."""
    bases_before = 0
    for block in range(read.core_last_block):
        bases_before += block_end(read, introns, block) - block_start(read, introns, block)
        if block < read.core_first_block:
            continue
        intron = read.first_intron + block
        anchor = min(bases_before, read.size - bases_before)
        out[n_rows, _START] = origin + introns[intron, 0]
        out[n_rows, _END] = origin + introns[intron, 1]
        out[n_rows, _SUMS + WEIGHT] = weight
        out[n_rows, _SUMS + ANCHORED] = weight == UNIT and anchor >= _ANCHOR
        out[n_rows, _SUMS + TAGGED_PLUS] = pair_flags & flags.FROM_PLUS != 0
        out[n_rows, _SUMS + TAGGED_MINUS] = pair_flags & flags.FROM_MINUS != 0
        n_rows += 1
    return n_rows
