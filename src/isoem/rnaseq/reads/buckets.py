"""A store of records in buckets, so that those of one bucket can be loaded together whatever their order of arrival.

Past a memory budget they move to a temporary file, which has no name and so vanishes with the process.
"""

import os
import tempfile
from collections.abc import Sequence
from itertools import pairwise
from typing import IO, NamedTuple, Self

import numpy as np

from isoem.formats.rows import N_BUCKETS

BATCH_ROWS = 1 << 18  # enough to make Python's share of the time small, and few enough for each thread to hold a batch


class _Part(NamedTuple):
    """One array as plain bytes in order of bucket, which are far quicker to slice than records."""

    data: memoryview
    bounds: np.ndarray  # where each bucket begins


class _Spilled(NamedTuple):
    """Some of a bucket's bytes in the temporary file."""

    offset: int
    size: int


class Buckets:
    """One or more kinds of array, all in the same buckets. The first has the rows. A batch is a range of buckets."""

    def __init__(self, n_kinds: int, budget: int) -> None:
        self._budget = budget  # bytes
        self._held: list[list[_Part]] = [[] for _ in range(n_kinds)]
        self._held_bytes = 0
        self._file: IO[bytes] | None = None
        self._spilled: list[list[list[_Spilled]]] = [[[] for _ in range(N_BUCKETS)] for _ in range(n_kinds)]
        self._bucket_sizes = np.zeros(N_BUCKETS, np.int64)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held = [[] for _ in self._held]
        if self._file:
            self._file.close()

    def add_arrays(self, arrays: Sequence[np.ndarray], bounds: Sequence[np.ndarray]) -> None:
        """Add an array of each kind, in order of bucket, with the index at which each bucket begins in it."""
        for held, array, own_bounds in zip(self._held, arrays, bounds, strict=True):
            if len(array):
                held.append(_Part(array.ravel().view(np.uint8).data, own_bounds * (array.nbytes // len(array))))
                self._held_bytes += array.nbytes
        self._bucket_sizes += np.diff(bounds[0])
        if self._held_bytes > self._budget:
            self._spill()

    def lower_budget(self, budget: int) -> None:
        self._budget = min(self._budget, budget)

    def rows_before(self, bucket: int) -> int:
        return int(self._bucket_sizes[:bucket].sum())

    def first_buckets(self, n_rows: int) -> range:
        """The fewest buckets that hold so many rows, or all."""
        return range(min(int(np.searchsorted(np.cumsum(self._bucket_sizes), n_rows)) + 1, N_BUCKETS))

    def batches(self) -> list[range]:
        """Runs of buckets with about BATCH_ROWS rows each."""
        rows_before = np.cumsum(self._bucket_sizes) - self._bucket_sizes
        later_starts = np.flatnonzero(np.diff(rows_before // BATCH_ROWS)) + 1
        return [range(first, end) for first, end in pairwise([0, *later_starts.tolist(), N_BUCKETS])]

    def load_bytes(self, kind: int, batch: range) -> np.ndarray:
        """A copy of the batch's bytes of one kind, which the caller may change."""
        spilled = [piece for bucket in batch for piece in self._spilled[kind][bucket]]
        held = [data[bounds[batch.start] : bounds[batch.stop]] for data, bounds in self._held[kind]]
        out = np.empty(sum(piece.size for piece in spilled) + sum(map(len, held)), np.uint8)
        view = out.data
        at = 0
        for offset, size in spilled:
            assert self._file
            n_read = os.preadv(self._file.fileno(), [view[at : at + size]], offset)
            assert n_read == size
            at += size
        for data in held:
            view[at : at + len(data)] = data
            at += len(data)
        return out

    def _spill(self) -> None:
        """Move all held arrays to the file, bucket after bucket."""
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 (closed by __exit__)
        for held, spilled in zip(self._held, self._spilled, strict=True):
            parts = [(data, bounds.tolist()) for data, bounds in held]
            for bucket in range(N_BUCKETS if parts else 0):
                joined = b"".join([data[at[bucket] : at[bucket + 1]] for data, at in parts])
                spilled[bucket].append(_Spilled(self._file.tell(), len(joined)))
                self._file.write(joined)
            held.clear()
        self._file.flush()
        self._held_bytes = 0
