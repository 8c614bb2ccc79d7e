"""Rows held by a hash of the read name, so that a batch has whole fragments whatever the order of the input.

`reading.py` adds the rows, and each pass over the sample loads them again, batch by batch. Past a memory budget they
move to a temporary file, which has no name and so vanishes with the process.
"""

import os
import tempfile
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np

from isoem.formats.rows import INTRON_COLUMNS, N_BUCKETS, ROW, PartitionedRows, Rows, join_rows, partition

MEMORY_BUDGET = 256 << 20  # bytes; about 2.5 million pairs stay in memory
BATCH_ROWS = 1 << 18  # enough to make Python's share of the time small, and few enough for each thread to hold a batch
_SMALL_PART = 5000  # rows. Long reads come in parts so small that slicing each by bucket would take most of the time.
_PARTS_TO_JOIN = 32
_INTRON_BYTES = 4 * INTRON_COLUMNS  # each is an int32


class _Spilled(NamedTuple):
    """Some of a bucket's rows in the temporary file, followed by their introns."""

    offset: int
    n_rows: int
    n_introns: int


class Partitions:
    """One sample's rows, in buckets by the hash of their name. A batch is a range of buckets."""

    def __init__(self, budget: int | None = None) -> None:
        self._budget = budget or MEMORY_BUDGET
        self._held: list[PartitionedRows] = []
        self._held_bytes = 0
        self._n_small = 0  # of the last parts held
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
        self._held.append(rows)
        self._n_small = self._n_small + 1 if len(rows.rows) < _SMALL_PART else 0
        if self._n_small == _PARTS_TO_JOIN:
            small = self._held[-_PARTS_TO_JOIN:]
            self._held[-_PARTS_TO_JOIN:] = [partition(join_rows([Rows(part.rows, part.introns) for part in small]))]
            self._n_small = 0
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
        from_file = [self._read(spilled) for bucket in batch for spilled in self._spilled[bucket]]
        from_memory = [rows.buckets(batch.start, batch.stop) for rows in self._held]
        return join_rows(from_file + from_memory)

    def _spill(self) -> None:
        """Move all held rows to the file, bucket after bucket."""
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 (closed by __exit__)
        for bucket, spilled in enumerate(self._spilled):
            rows, introns = join_rows([rows.buckets(bucket, bucket + 1) for rows in self._held])
            spilled.append(_Spilled(self._file.tell(), len(rows), len(introns)))
            self._file.write(rows.view(np.uint8).data)
            self._file.write(introns.ravel().data)
        self._file.flush()
        self._held = []
        self._held_bytes = 0
        self._n_small = 0

    def _read(self, spilled: _Spilled) -> Rows:
        assert self._file
        row_bytes = spilled.n_rows * ROW.itemsize
        data = os.pread(self._file.fileno(), row_bytes + _INTRON_BYTES * spilled.n_introns, spilled.offset)
        introns = np.frombuffer(data, np.int32, INTRON_COLUMNS * spilled.n_introns, row_bytes)
        return Rows(np.frombuffer(data, ROW, spilled.n_rows), introns.reshape(-1, INTRON_COLUMNS))
