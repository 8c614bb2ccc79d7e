"""The first pass over the fragments: what they cover, where they begin and end, and their junctions.

`steps` surveys each chunk of the evidence and joins the results, which `junctions` and `nodes` then read.
Coordinates are places.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from isoem.rnaseq.compatibility.blocks import Geometry, Read, block_end, block_start
from isoem.rnaseq.compatibility.fitting import read_1_is_reverse
from isoem.rnaseq.compatibility.short_reads import read_of
from isoem.rnaseq.evidence.intervals import TRACK, IntervalSums, on_track, summed
from isoem.rnaseq.evidence.junctions import UNIT, Overhangs, junction_sums
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments
from isoem.runtime.arrays import merged
from isoem.runtime.jit import inline, kernel

TRIM = 5  # bases at each end of a read that are not trusted; the rest is the read's core

_OVERHANGS = Overhangs(counted=TRIM + 1, anchored=12)  # 12 bases rarely match by chance within an intron's length
_MERGE_EVERY = 8  # surveys that may wait to be merged, which bounds the memory that they take


class Survey(NamedTuple):
    """What the cores of a set of fragments show."""

    covered: IntervalSums  # stretches under reads, which neither overlap nor touch; they have no sums
    left_ends: IntervalSums  # of fragments, as intervals of no length; the one sum is WEIGHT
    right_ends: IntervalSums
    junctions: IntervalSums  # introns, with their `junction_sums`


class PlacedReads(NamedTuple):
    """The reads of one placement of a fragment, from left to right. A single read is its own mate."""

    left: Read
    right: Read
    is_reverse: bool  # whether read 1 is on the reverse strand


def survey_of(fragments: Fragments, chromosome_of: np.ndarray, geometry: Geometry) -> Survey:
    """The survey of one chunk. `chromosome_of` has the chromosome of each contig of the alignments' header.

    The library type is not known yet, so the track is 1 where read 1 is reverse. `on_tracks` converts it.
    """
    fragments, weights = weighed(fragments)
    blocks = np.empty((2, len(fragments.rows) + len(fragments.introns)), np.int64)
    ends = np.empty((2, len(weights)), np.int64)
    start, end = blocks[:, : _list_cores(fragments, chromosome_of, geometry, blocks, ends)]
    left, right = ends
    unsorted = Survey(
        covered=IntervalSums(start, end, np.empty((len(start), 0), np.int64)),
        left_ends=IntervalSums(left, left, weights[:, None]),
        right_ends=IntervalSums(right, right, weights[:, None]),
        junctions=junctions_of(fragments, chromosome_of, geometry),
    )
    return joined([unsorted])


def junctions_of(fragments: Fragments, chromosome_of: np.ndarray, geometry: Geometry) -> IntervalSums:
    """The introns in the cores of one chunk's reads, with read 1's direction as the track."""
    return junction_sums(*weighed(fragments), chromosome_of, geometry, _OVERHANGS)


def weighed(fragments: Fragments) -> tuple[Fragments, np.ndarray]:
    """The fragments with up to UNIT placements, and each placement's weight: an equal share of UNIT, rounded down.

    Weights are integers because these add up the same in any order.
    """
    fragment = fragments.placements["fragment"]
    weights = UNIT // np.bincount(fragment)[fragment]
    return fragments._replace(placements=fragments.placements.compress(weights > 0)), weights[weights > 0]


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


def union_of(start: np.ndarray, end: np.ndarray) -> IntervalSums:
    """The stretches that the intervals cover, in order and without sums. Intervals that touch are merged."""
    start, past_end = merged(start, end + 1)
    return IntervalSums(start, past_end - 1, np.empty((len(start), 0), np.int64))


def on_tracks(survey: Survey, library: str) -> Survey:
    """The survey with all its tables `on_track`."""
    return joined([Survey._make(on_track(table, library) for table in survey)])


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
def _list_cores(
    fragments: Fragments, chromosome_of: np.ndarray, geometry: Geometry, blocks: np.ndarray, ends: np.ndarray
) -> int:
    """Write the start and end of each placement's cores to a column of `ends`, and of each block in them to `blocks`.

    Returns the number of blocks.
    """
    n_blocks = 0
    for index, placement in enumerate(fragments.placements):
        left, right, is_reverse = placed_reads(fragments, index, geometry)
        origin = (2 * chromosome_of[fragments.rows[placement["first"]]["contig"]] + is_reverse) * TRACK
        ends[0, index] = origin + left.core_start
        ends[1, index] = origin + max(left.core_end, right.core_end)
        for mate in range(1 + (placement["second"] != NO_MATE)):
            read = right if mate else left
            for block in range(read.core_first_block, read.core_last_block + 1):
                start, end = core_block(read, fragments.introns, block)
                blocks[0, n_blocks] = origin + start
                blocks[1, n_blocks] = origin + end
                n_blocks += 1
    return n_blocks
