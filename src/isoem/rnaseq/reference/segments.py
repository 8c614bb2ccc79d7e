"""A line cut into *segments* at some edges, such as splice sites, and how a kernel finds a position's segment."""

from typing import NamedTuple

import numpy as np

from isoem.runtime.arrays import distinct, row_of_each
from isoem.runtime.bits import wide
from isoem.runtime.jit import inline

_BLOCK_BITS = 11  # a block of the look-up table is 2,048 bases, and holds few segments
_MOST_BLOCKS = 1 << 22  # on a longer line the blocks are longer


class Segments(NamedTuple):
    """Segment s is edges[s]:edges[s + 1]."""

    edges: np.ndarray  # from 0 to the line's length
    first_in_block: np.ndarray  # per block of the line, the segment that holds its first base
    block_bits: int


def cut_at(edges: np.ndarray, length: int) -> Segments:
    """The edges may come in any order, repeat, and lie off the line."""
    edges = distinct(np.r_[0, length, edges.clip(0, length)])
    block_bits = max(_BLOCK_BITS, (length // _MOST_BLOCKS).bit_length())
    blocks_before = -(-edges >> block_bits)  # per edge, those that begin before it
    return Segments(edges, row_of_each(blocks_before), block_bits)


@inline
def segment_at(segments: Segments, position: int) -> int:
    """The segment that holds a position of the line."""
    segment = wide(segments.first_in_block[np.uint64(position >> segments.block_bits)])
    while segments.edges[np.uint64(segment + 1)] <= position:
        segment += 1
    return segment


@inline
def segment_near(segments: Segments, position: int, guess: int) -> int:
    """The same, and quicker if it is the `guess`, as it mostly is for one read after another along the genome."""
    if (segments.edges[np.uint64(guess)] <= position) & (position < segments.edges[np.uint64(guess + 1)]):
        return guess
    return segment_at(segments, position)


def merged(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intervals, in order, that are left when those that overlap are joined."""
    order = np.argsort(starts, kind="stable")
    starts = starts[order]
    furthest = np.maximum.accumulate(ends[order])
    is_first = np.ones(len(starts), bool)
    is_first[1:] = starts[1:] >= furthest[:-1]
    return starts[is_first], furthest[np.roll(is_first, -1)]


def is_within(keys: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Whether each key lies in one of some `merged` intervals."""
    return np.searchsorted(starts, keys, "right") > np.searchsorted(ends, keys, "right")
