"""Rows held by a hash of the read name, so that a batch has whole fragments whatever the order of the input.

`reading.py` adds the rows, and each pass over the sample loads them again, batch by batch. Past a memory budget they
move to a temporary file, which has no name and so vanishes with the process.
"""

import os
import tempfile
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np

from isoem.formats.rows import INTRON_COLUMNS, N_BUCKETS, ROW, PartitionedRows, Rows

MEMORY_BUDGET = 256 << 20  # bytes; about 2.5 million pairs stay in memory
BATCH_ROWS = 1 << 18  # enough to make Python's share of the time small, and few enough for each thread to hold a batch
_BYTES = np.array([ROW.itemsize, 4 * INTRON_COLUMNS])  # of a row and of an intron


class _Part(NamedTuple):
    """Rows and their introns as plain bytes in order of bucket, which are far quicker to slice than records."""

    data: tuple[memoryview, memoryview]
    bounds: np.ndarray  # (2, N_BUCKETS + 1): where each bucket begins in them


class _Spilled(NamedTuple):
    """Some of a bucket's rows in the temporary file, followed by their introns."""

    offset: int
    row_bytes: int
    intron_bytes: int


class Partitions:
    """One sample's rows, in buckets by the hash of their name. A batch is a range of buckets."""

    def __init__(self, budget: int | None = None) -> None:
        self._budget = budget or MEMORY_BUDGET
        self._held: list[_Part] = []
        self._held_bytes = 0
        self._file: IO[bytes] | None = None
        self._spilled: list[list[_Spilled]] = [[] for _ in range(N_BUCKETS)]
        self._bucket_sizes = np.zeros(N_BUCKETS, np.int64)

    def __enter__(self) -> "Partitions":
        return self

    def __exit__(self, *_: object) -> None:
        self._held = []
        if self._file:
            self._file.close()

    def add(self, rows: PartitionedRows) -> None:
        data = (rows.rows.view(np.uint8).data, rows.introns.ravel().view(np.uint8).data)
        self._held.append(_Part(data, (rows.bounds * _BYTES).T))
        self._held_bytes += rows.rows.nbytes + rows.introns.nbytes
        self._bucket_sizes += np.diff(rows.bounds[:, 0])
        if self._held_bytes > self._budget:
            self._spill()

    def lower_budget(self, budget: int) -> None:
        self._budget = min(self._budget, budget)

    def first_buckets(self, n_rows: int) -> range:
        """The fewest buckets that hold so many rows, or all."""
        return range(min(int(np.searchsorted(np.cumsum(self._bucket_sizes), n_rows)) + 1, N_BUCKETS))

    def batches(self) -> list[range]:
        """Runs of buckets with about BATCH_ROWS rows each. Any of them is a random sample of the fragments."""
        rows_before = np.cumsum(self._bucket_sizes) - self._bucket_sizes
        later_starts = np.flatnonzero(np.diff(rows_before // BATCH_ROWS)) + 1
        return [range(first, end) for first, end in pairwise([0, *later_starts.tolist(), N_BUCKETS])]

    def load(self, batch: range) -> Rows:
        """A copy of the batch's rows, which the caller may change."""
        rows = []
        introns = []
        for bucket in batch:
            for spilled in self._spilled[bucket]:
                assert self._file
                data = os.pread(self._file.fileno(), spilled.row_bytes + spilled.intron_bytes, spilled.offset)
                rows.append(memoryview(data)[: spilled.row_bytes])
                introns.append(memoryview(data)[spilled.row_bytes :])
        for part in self._held:
            for pieces, own, bounds in zip((rows, introns), part.data, part.bounds, strict=True):
                pieces.append(own[bounds[batch.start] : bounds[batch.stop]])
        return Rows(_joined(rows).view(ROW), _joined(introns).view(np.int32).reshape(-1, INTRON_COLUMNS))

    def _spill(self) -> None:
        """Move all held rows to the file, bucket after bucket."""
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 (closed by __exit__)
        by_kind = [[(part.data[kind], part.bounds[kind].tolist()) for part in self._held] for kind in range(2)]
        for bucket, spilled in enumerate(self._spilled):
            rows, introns = (b"".join([data[at[bucket] : at[bucket + 1]] for data, at in parts]) for parts in by_kind)
            spilled.append(_Spilled(self._file.tell(), len(rows), len(introns)))
            self._file.writelines([rows, introns])
        self._file.flush()
        self._held = []
        self._held_bytes = 0


def _joined(pieces: list[memoryview]) -> np.ndarray:
    return np.concatenate([np.empty(0, np.uint8), *(np.frombuffer(piece, np.uint8) for piece in pieces)])
