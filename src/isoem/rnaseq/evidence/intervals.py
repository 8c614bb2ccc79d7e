"""Intervals of the genome with sums, such as introns with their reads.

A *place* is one int64 for a chromosome, a track and a zero-based position: (2 * chromosome + track) << 32 | position.
So one sorted array can hold the whole genome. The *track* is 1 for the minus strand. Where strands are not told apart,
everything is on track 0. Intervals are half-open.
"""

from typing import NamedTuple, Protocol

import numpy as np

from isoem.formats.annotation.transcripts import MINUS, Isoforms, exons_before_introns
from isoem.runtime.arrays import joint_keys, row_of_each, run_starts, stable_order

TRACK = 1 << 32  # the bit of a place that holds its track


class Intervals(Protocol):
    @property
    def start(self) -> np.ndarray: ...

    @property
    def end(self) -> np.ndarray: ...


class IntervalSums(NamedTuple):
    """Intervals, each with a row of integer sums. After `summed` they are distinct, and sorted by start and end."""

    start: np.ndarray
    end: np.ndarray
    values: np.ndarray  # (intervals, sums)


def summed(tables: list[IntervalSums]) -> IntervalSums:
    """The distinct intervals of the tables in order, each with the total of its rows."""
    start = np.concatenate([table.start for table in tables])
    end = np.concatenate([table.end for table in tables])
    values = np.concatenate([table.values for table in tables])
    order = stable_order(joint_keys(start, end - start))
    start = start[order]
    end = end[order]
    first = np.flatnonzero(run_starts(start, end))
    if len(first):
        values = np.add.reduceat(values[order], first)
    return IntervalSums(start[first], end[first], values)


def find_rows(table: Intervals, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The row of each interval in a sorted table, or -1."""
    keys = joint_keys(np.r_[table.start, start], np.r_[table.end - table.start, end - start])
    known, wanted = np.split(keys, [len(table.start)])
    row = np.searchsorted(known, wanted)
    return np.where(np.append(known, -1)[row] == wanted, row, -1)


def on_track(table: IntervalSums, library: str) -> IntervalSums:
    """The rows with read 1's direction turned into the transcript's strand, or all on track 0 if "unstranded"."""
    kept = ~TRACK if library == "unstranded" else -1
    turned = TRACK * (library == "reverse")
    return IntervalSums(table.start & kept ^ turned, table.end & kept ^ turned, table.values)


def origins_of(isoforms: Isoforms, stranded: bool) -> np.ndarray:
    """For each isoform, the place of position 0 on its chromosome and track."""
    track = (isoforms.strand == MINUS) * stranded
    return (2 * isoforms.chromosome.astype(np.int64) + track) * TRACK


def introns_of(isoforms: Isoforms, stranded: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, the end and the isoform of each intron of each isoform."""
    isoform_of_exon = row_of_each(isoforms.exon_bounds)
    before = exons_before_introns(isoform_of_exon)
    isoform = isoform_of_exon[before]
    origin = origins_of(isoforms, stranded)[isoform]
    return origin + isoforms.exon_end[before], origin + isoforms.exon_start[before + 1], isoform
