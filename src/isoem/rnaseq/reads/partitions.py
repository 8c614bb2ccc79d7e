"""Rows held by a hash of the read name, so that a batch has whole fragments whatever the order of the input.

`reading.py` adds the rows, and they are loaded batch by batch on their way into the evidence.
"""

import numpy as np

from isoem.formats.alignments.rows import INTRON_COLUMNS, LABEL, ROW, PartitionedRows, Rows
from isoem.rnaseq.reads.buckets import Buckets
from isoem.runtime.workers import Workers

MEMORY_BUDGET = 48 << 20  # bytes, or half a million pairs; the system caches the file of the rest about as cheaply


class Partitions(Buckets):
    """One sample's rows, with their introns and labels."""

    def __init__(self, workers: Workers | None = None) -> None:
        super().__init__(len(Rows._fields), MEMORY_BUDGET, workers)

    def add(self, rows: PartitionedRows) -> None:
        row_bounds, intron_bounds = rows.bounds.T
        self.add_arrays((rows.rows, rows.introns, rows.labels), (row_bounds, intron_bounds, row_bounds))

    def load(self, batch: range) -> Rows:
        """A copy of the batch's rows, which the caller may change."""
        rows, introns, labels = self.load_bytes(batch)
        return Rows(rows.view(ROW), introns.view(np.int32).reshape(-1, INTRON_COLUMNS), labels.view(LABEL))
