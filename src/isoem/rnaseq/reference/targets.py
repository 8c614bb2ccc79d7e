"""The targets laid out for the line sweep (`compatibility/sweep.py`).

Chromosomes lie end to end on one line, each as long as its annotated part. An exon's offset counts its target's bases
from the left, whatever the strand. All coordinates are zero-based and half-open.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MAX_COORDINATE, Isoforms
from isoem.formats.sequences.transcriptome import LONGEST_TRANSCRIPT
from isoem.runtime.arrays import bounds_of, row_of_each, stable_order
from isoem.runtime.paging import on_disk

FLANK_3_PRIME = 3000  # bases past an annotated end in which a real one is looked for; few UTRs are off by more
FLANK_5_PRIME = 300  # the same; a start further off is nearly always another exon

TARGET = np.dtype(
    [
        ("first_exon", "i4"),
        ("last_exon", "i4"),  # inclusive
        ("length", "i4"),  # the bases in its exons
        ("extent", "i4"),  # the length with the poly(A) tail
        ("chromosome", "i4"),
        ("flank_5_prime", "i2"),  # this and the next are 0, but in the table of `flanks.flanked`
        ("flank_3_prime", "i2"),
        ("strand", "i2"),
        ("has_open_ends", "i1"),  # its RNA may run on past both ends; see model/open_ends.py
        ("is_pre_mrna", "i1"),  # also set for an isoform too long for its bases to be held, which is modelled alike
    ],
    align=True,
)
EXON = np.dtype(
    [
        ("start", "i4"),  # on the chromosome, as is the end
        ("end", "i4"),
        ("offset", "i4"),  # the target's bases to the left of this exon
        ("target", "i4"),
    ],
    align=True,
)


class Targets(NamedTuple):
    """The targets and their exons. The isoforms come first, then the pre-mRNAs."""

    table: np.ndarray  # TARGET
    exons: np.ndarray  # EXON, target after target, each from left to right
    line_bounds: np.ndarray  # where each chromosome begins on the line
    sweep_exons: np.ndarray  # the exons' numbers, in order of their start on the line
    sweep_starts: np.ndarray  # on the line; in that order, as is the next
    sweep_sizes: np.ndarray

    @property
    def sweep_ends(self) -> np.ndarray:
        return self.sweep_starts + self.sweep_sizes

    @property
    def sweep_targets(self) -> np.ndarray:
        return self.exons["target"][self.sweep_exons]


def lay_out(molecules: Isoforms, n_chromosomes: int, tails: np.ndarray) -> Targets:
    """The targets for these exon chains. `tails` has each isoform's poly(A) length; later chains are pre-mRNAs."""
    bounds = molecules.exon_bounds
    sizes = (molecules.exon_end - molecules.exon_start).astype(np.int32, copy=False)
    bases_before = bounds_of(sizes)  # per exon, over all targets
    table = np.zeros(len(molecules.strand), TARGET)
    table["first_exon"] = bounds[:-1]
    table["last_exon"] = bounds[1:] - 1
    table["length"] = np.diff(bases_before[bounds])
    table["extent"] = np.minimum(np.pad(tails, (0, len(table) - len(tails))) + table["length"], MAX_COORDINATE)
    table["chromosome"] = molecules.chromosome
    table["strand"] = molecules.strand
    table["is_pre_mrna"] = (np.arange(len(table)) >= len(tails)) | (table["length"] > LONGEST_TRANSCRIPT)

    target = row_of_each(bounds)
    exons = np.empty(len(target), EXON)
    exons["start"] = molecules.exon_start
    exons["end"] = molecules.exon_end
    exons["offset"] = bases_before[:-1] - np.repeat(bases_before[bounds[:-1]], np.diff(bounds))
    exons["target"] = target

    annotated_sizes = np.zeros(n_chromosomes, np.int32)
    np.maximum.at(annotated_sizes, molecules.chromosome, molecules.ends)
    line_bounds = bounds_of(annotated_sizes)
    starts = np.repeat(line_bounds[molecules.chromosome], np.diff(bounds))
    starts += molecules.exon_start
    order = stable_order(starts)
    targets = Targets(
        table=table,
        exons=exons,
        line_bounds=line_bounds,
        sweep_exons=order.astype(np.int32),
        sweep_starts=starts[order],
        sweep_sizes=sizes[order],
    )
    return on_disk(targets)


def with_flanks(targets: Targets, molecules: Isoforms, left: np.ndarray, right: np.ndarray) -> Targets:
    """The targets with their outer exons longer by these bases, so that the sweep finds reads past their ends.

    Lengths and offsets still count the targets' own bases, so a place in a flank is below 0 or past the length.
    """
    left = np.minimum(left, molecules.starts)
    exon_start = molecules.exon_start.copy()
    exon_start[targets.table["first_exon"]] -= left.astype(np.int32)
    exon_end = molecules.exon_end.copy()
    exon_end[targets.table["last_exon"]] = np.minimum(molecules.ends.astype(np.int64) + right, MAX_COORDINATE)
    longer = molecules._replace(exon_start=exon_start, exon_end=exon_end)
    flanked = lay_out(longer, len(targets.line_bounds) - 1, tails=np.zeros(0, np.int64))
    flanked.exons["offset"] -= left[flanked.exons["target"]].astype(np.int32)
    return flanked._replace(table=targets.table)
