"""A line cut into *segments* at some edges, such as splice sites, and how a kernel finds a position's segment."""

from typing import NamedTuple

import numpy as np

from isoem.runtime.arrays import bounds_of, counted_from, distinct, first_at_least, row_of_each
from isoem.runtime.bits import wide
from isoem.runtime.jit import inline

_BLOCKS_PER_SEGMENT = 4  # of the look-up table, at most; most blocks then lie in one segment


class Segments(NamedTuple):
    """Segment s is edges[s]:edges[s + 1]."""

    edges: np.ndarray  # from 0 to the line's length
    first_in_block: np.ndarray  # per block of the line, the segment that holds its first base; then the last segment
    block_bits: int


def cut_at(edges: np.ndarray, length: int) -> Segments:
    """The edges may come in any order, repeat, and lie off the line."""
    edges = distinct(np.r_[0, length, edges.clip(0, length)])
    block_bits = (length // (_BLOCKS_PER_SEGMENT * len(edges))).bit_length()
    blocks_before = -(-edges >> block_bits)  # per edge, those that begin before it
    return Segments(edges, np.append(row_of_each(blocks_before), np.int32(len(edges) - 2)), block_bits)


@inline
def segment_at(segments: Segments, position: int) -> int:
    """The segment that holds a position of the line."""
    block = position >> segments.block_bits
    first = wide(segments.first_in_block[np.uint64(block)])
    last = wide(segments.first_in_block[np.uint64(block + 1)])
    return first_at_least(segments.edges, position + 1, first + 1, last + 1) - 1


@inline
def segment_near(segments: Segments, position: int, guess: int) -> int:
    """The same, and quicker if it is the `guess`, as it mostly is for one read after another along the genome."""
    if (segments.edges[np.uint64(guess)] <= position) & (position < segments.edges[np.uint64(guess + 1)]):
        return guess
    return segment_at(segments, position)


def equal_parts(starts: np.ndarray, sizes: np.ndarray, n_parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of the segments that each interval is cut into, if it gets so many of about one size."""
    bounds = bounds_of(n_parts)
    interval = row_of_each(bounds)
    number = counted_from(0, bounds)
    low, high = (sizes[interval] * own // n_parts[interval] for own in (number, number + 1))
    return starts[interval] + low, starts[interval] + high


def cut_within(starts: np.ndarray, ends: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The segments that some `merged` intervals are cut into by the places that lie inside them."""
    edges = distinct(np.r_[starts, ends, places])
    inside = np.flatnonzero(is_within(edges, starts, ends))
    return edges[inside], edges[inside + 1]


def is_within(keys: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Whether each key lies in one of some `merged` intervals."""
    return np.searchsorted(starts, keys, "right") > np.searchsorted(ends, keys, "right")
