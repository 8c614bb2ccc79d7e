"""The evidence's fragments in order along the genome, cut into *chunks* that are each compressed on their own.

The order and the cuts depend only on where the fragments lie, and not on their names or on the order of the input. A
chunk lists its distinct shapes (`shapes.py`), each with its fragments' places, which takes a few bytes a fragment.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from isoem.formats.alignments.rows import N_BUCKETS
from isoem.formats.io.archives import packed, unpacked
from isoem.rnaseq.evidence.shapes import PLACED, Encoded, Shaped
from isoem.rnaseq.reads.buckets import Buckets
from isoem.runtime.arrays import bounds_of, joined_records, numbered, sort_by_key, stable_order
from isoem.runtime.bits import copy_bytes, hash_bytes
from isoem.runtime.jit import kernel
from isoem.runtime.workers import Workers

CHUNK_FRAGMENTS = 1 << 17  # enough to make Python's share of the time small, and few enough for a thread to hold
_MEMORY_BUDGET = 32 << 20  # bytes of fragments that wait to be sorted; a million stay in memory
_NUMBER = "<i4"


class Chunk(NamedTuple):
    """All are `archives.packed`."""

    shapes: bytes
    n_fragments: bytes  # per shape, as are the next two
    least_first_end: bytes  # less that of the shape before
    least_span: bytes  # of its fragments' second ends less their first
    step: bytes  # per fragment: its first end less that of the one before in its shape
    span: bytes  # per fragment: less its shape's least


class _Sorted(NamedTuple):
    """Fragments in order of their first ends on the line."""

    fragments: Encoded
    positions: np.ndarray

    def cut(self, at: int) -> tuple["_Sorted", "_Sorted"]:
        placed, shapes = self.fragments
        n_bytes = placed["n_bytes"][:at].sum()
        before = _Sorted(Encoded(placed[:at], shapes[:n_bytes]), self.positions[:at])
        return before, _Sorted(Encoded(placed[at:], shapes[n_bytes:]), self.positions[at:])


class Sorter(Buckets):
    """Takes a sample's fragments in batches that are each a random part of them, and gives them back as chunks."""

    def __init__(self, origins: np.ndarray, workers: Workers) -> None:
        """`origins` is where each contig begins on the line."""
        super().__init__(len(Encoded._fields), _MEMORY_BUDGET, workers)
        self._origins = origins
        self._map = workers.map
        self._cuts: np.ndarray | None = None  # the positions between one bucket and the next

    def in_order(self, fragments: Encoded) -> _Sorted:
        """A batch as `add` takes it. Any thread may call this."""
        positions = self._origins[fragments.placed["contig"]] + fragments.placed["first_end"]
        order = stable_order(positions)
        return _Sorted(taken(fragments, order), positions[order])

    def add(self, batch: _Sorted) -> None:
        if not len(batch.positions):
            return
        if self._cuts is None:  # so that the buckets are about equally full
            self._cuts = batch.positions[len(batch.positions) * np.arange(1, N_BUCKETS) // N_BUCKETS]
        bounds = np.r_[0, np.searchsorted(batch.positions, self._cuts), len(batch.positions)]
        self.add_arrays(batch.fragments, (bounds, bounds_of(batch.fragments.placed["n_bytes"])[bounds]))

    def chunks(self) -> list[Chunk]:
        def load(batch: range) -> _Sorted:
            placed, shapes = self.load_bytes(batch)
            return self.in_order(Encoded(placed.view(PLACED), shapes))

        return list(self._map(_chunk_of, _in_equal_parts(self._map(load, self.batches()))))


def _in_equal_parts(parts: Iterable[_Sorted]) -> Iterator[_Sorted]:
    """The same fragments, CHUNK_FRAGMENTS at a time. Those at one position stay together."""
    rest = _Sorted(Encoded(np.zeros(0, PLACED), np.zeros(0, np.uint8)), np.zeros(0, np.int64))
    for part in parts:
        joined = Encoded._make(joined_records(list(own)) for own in zip(rest.fragments, part.fragments, strict=True))
        rest = _Sorted(joined, np.concatenate([rest.positions, part.positions]))
        while len(rest.positions) >= CHUNK_FRAGMENTS:
            whole, rest = rest.cut(int(np.searchsorted(rest.positions, rest.positions[CHUNK_FRAGMENTS - 1], "right")))
            yield whole
    if len(rest.positions):
        yield rest


def _chunk_of(part: _Sorted) -> Chunk:
    placed, data = part.fragments
    hashes = hashes_of(data, bounds_of(placed["n_bytes"]))
    firsts, shape = numbered(hashes)
    shape_order = np.lexsort((hashes[firsts], part.positions[firsts]))
    firsts = firsts[shape_order]
    n_fragments = np.bincount(shape)[shape_order]
    bounds = bounds_of(n_fragments)

    next_place = np.empty(len(firsts), np.int64)
    next_place[shape_order] = bounds[:-1]
    first_end, span = np.empty((2, len(placed)), np.int64)
    _fill_places(placed, shape, next_place, bounds, first_end, span)
    least_span = np.minimum.reduceat(span, bounds[:-1])
    step = np.diff(first_end, prepend=0)
    step[bounds[:-1]] = 0

    distinct = taken(part.fragments, firsts)
    least_first_end = np.diff(first_end[bounds[:-1]], prepend=0)
    numbers = (n_fragments, least_first_end, least_span, step, span - np.repeat(least_span, n_fragments))
    return Chunk(packed(distinct.shapes), *(packed(own.astype(_NUMBER)) for own in numbers))


def taken(fragments: Encoded, chosen: np.ndarray) -> Encoded:
    """The chosen fragments, in that order."""
    n_bytes = fragments.placed["n_bytes"]
    out = Encoded(np.empty(len(chosen), PLACED), np.empty(n_bytes[chosen].sum(), np.uint8))
    _take(fragments, bounds_of(n_bytes), chosen, out)
    return out


def hashes_of(data: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """One for each run of bytes."""
    hashes = np.empty(len(bounds) - 1, np.int64)
    _hash_each(data, bounds, hashes)
    return hashes


def opened(chunk: Chunk, every: int = 1) -> Shaped:
    """A chunk's fragments, or one in `every` so many. Raises ValueError if it is damaged."""
    n_fragments, least_first_end, least_span, step, span = (unpacked(own, _NUMBER) for own in chunk[1:])
    if (n_fragments <= 0).any() or not n_fragments.sum() == len(step) == len(span):
        raise ValueError
    if not len(n_fragments) == len(least_first_end) == len(least_span):
        raise ValueError
    bounds = bounds_of(n_fragments)
    first_end = np.cumsum(step)
    first_end += np.repeat(np.cumsum(least_first_end) - first_end[bounds[:-1]], n_fragments)
    second_end = (first_end + (span + np.repeat(least_span, n_fragments))).astype(np.int32).astype(np.int64)
    kept = slice(every - 1, None, every)
    shapes = unpacked(chunk.shapes, "u1")
    return Shaped(shapes, np.diff(bounds // every), first_end[kept].copy(), second_end[kept].copy())


@kernel
def _take(fragments: Encoded, byte_bounds: np.ndarray, chosen: np.ndarray, out: Encoded) -> None:
    at = 0
    for number, own in enumerate(chosen):
        out.placed[number] = fragments.placed[own]
        size = byte_bounds[own + 1] - byte_bounds[own]
        copy_bytes(fragments.shapes, byte_bounds[own], out.shapes, at, size)
        at += size


@kernel
def _hash_each(data: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
    for number in range(len(out)):
        out[number] = hash_bytes(data, bounds[number], bounds[number + 1])


@kernel
def _fill_places(
    placed: np.ndarray,
    shape: np.ndarray,
    next_place: np.ndarray,
    bounds: np.ndarray,
    first_end: np.ndarray,
    span: np.ndarray,
) -> None:
    """List the fragments' places shape after shape, in order of first end and then of span. `next_place` is used up."""
    for number, own in enumerate(placed):
        at = next_place[shape[number]]
        next_place[shape[number]] += 1
        first_end[at] = own["first_end"]
        span[at] = own["second_end"] - own["first_end"]
    for number in range(len(bounds) - 1):
        first = bounds[number]
        for end in range(bounds[number] + 1, bounds[number + 1] + 1):
            if end == bounds[number + 1] or first_end[end] != first_end[first]:
                sort_by_key(span[first:], first_end[first:], end - first)
                first = end
