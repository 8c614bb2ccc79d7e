"""Rows held by a hash of the read name, so that a batch has whole fragments whatever the order of the input.

Past a memory budget the rows move to a temporary file, which has no name and so vanishes with the process.
"""

import os
import tempfile
from itertools import pairwise
from typing import IO

import numpy as np

from isoem.formats.rows import N_BUCKETS, ROW, PartitionedRows, Rows, join_rows

MEMORY_BUDGET = 512 << 20  # bytes
BATCH_ROWS = 1 << 18


class Partitions:
    def __init__(self, budget: int | None = None) -> None:
        self._budget = budget or MEMORY_BUDGET
        self._held: list[PartitionedRows] = []
        self._held_bytes = 0
        self._file: IO[bytes] | None = None
        self._spilled: list[list[tuple[int, int, int]]] = [[] for _ in range(N_BUCKETS)]  # offset, rows, introns
        self._sizes = np.zeros(N_BUCKETS, np.int64)

    def __enter__(self) -> "Partitions":
        return self

    def __exit__(self, *_: object) -> None:
        self._held = []
        if self._file:
            self._file.close()

    def add(self, rows: PartitionedRows) -> None:
        self._held.append(rows)
        self._held_bytes += rows.rows.nbytes + rows.introns.nbytes
        self._sizes += np.diff(rows.bounds[:, 0])
        if self._held_bytes > self._budget:
            self._spill()

    def batches(self) -> list[range]:
        """Runs of buckets with about BATCH_ROWS rows each. Any of them is a random sample of the fragments."""
        batch = (np.cumsum(self._sizes) - self._sizes) // BATCH_ROWS
        edges = [0, *(np.flatnonzero(np.diff(batch)) + 1).tolist(), N_BUCKETS]
        return [range(first, end) for first, end in pairwise(edges)]

    def load(self, buckets: range) -> Rows:
        parts = [self._read(*place) for bucket in buckets for place in self._spilled[bucket]]
        return join_rows(parts + [rows.buckets(buckets.start, buckets.stop) for rows in self._held])

    def _spill(self) -> None:
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 (closed by __exit__)
        for bucket, places in enumerate(self._spilled):
            rows, introns = join_rows([rows.buckets(bucket, bucket + 1) for rows in self._held])
            places.append((self._file.tell(), len(rows), len(introns)))
            self._file.write(rows.view(np.uint8).data)
            self._file.write(introns.ravel().data)
        self._file.flush()
        self._held, self._held_bytes = [], 0

    def _read(self, offset: int, n_rows: int, n_introns: int) -> Rows:
        assert self._file
        row_bytes = n_rows * ROW.itemsize
        data = os.pread(self._file.fileno(), row_bytes + 8 * n_introns, offset)
        introns = np.frombuffer(data, np.int32, 2 * n_introns, row_bytes).reshape(-1, 2)
        return Rows(np.frombuffer(data, ROW, n_rows), introns)
