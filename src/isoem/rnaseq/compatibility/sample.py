"""One sample's alignments, read and ready to be swept batch by batch, as often as the pipeline needs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isoem.formats.rows import Rows
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.fitting import Batch, FitRule
from isoem.rnaseq.compatibility.sweep import sweep
from isoem.rnaseq.reads.circular import circles_of, with_second_turn
from isoem.rnaseq.reads.filters import Filters, filtered
from isoem.rnaseq.reads.fragments import Fragments
from isoem.rnaseq.reads.grouping import group_fragments
from isoem.rnaseq.reads.lift import lift
from isoem.rnaseq.reads.partitions import Partitions
from isoem.rnaseq.reads.reading import InputSummary
from isoem.rnaseq.reads.scores import by_score
from isoem.rnaseq.reference.index import TranscriptIndex


class SweptBatch(NamedTuple):
    """A batch's fragments and their compatibilities. The fates are up to date once all parts have been taken."""

    fragments: Fragments  # on the genome, and filtered
    parts: Iterable[Compatibilities]


@dataclass(frozen=True)
class Sample:
    """The rows of one sample, with all that is needed to find their compatibilities."""

    input: InputSummary
    partitions: Partitions
    index: TranscriptIndex
    filters: Filters
    geometry: Geometry
    fit_rule: FitRule

    @property
    def chromosome_of(self) -> np.ndarray:
        """The chromosome of each contig of a swept batch's rows, or -1."""
        reference = self.index.reference
        return (
            np.arange(len(reference.chromosomes), dtype=np.int32) if reference.on_transcripts else reference.of_contig
        )

    @property
    def single_reads_are_mates(self) -> bool:
        return self.input.single_reads_are_mates and not self.fit_rule.goes_by_score

    def sweep_batch(self, batch: range) -> SweptBatch:
        """Load one of `partitions.batches()`, and sweep it."""
        return self.sweep_fragments(self.grouped(self.partitions.load(batch)))

    def grouped(self, rows: Rows) -> Fragments:
        """A batch's fragments as the aligner placed them. The rows may be changed."""
        return group_fragments(rows, self.filters.ignore_duplicates, self.input.name, self.single_reads_are_mates)

    def sweep_fragments(self, fragments: Fragments, with_placements: bool = False) -> SweptBatch:
        """Lift the fragments to the genome if they are on transcripts, filter them, and sweep them."""
        reference = self.index.reference
        chromosome_of = self.chromosome_of
        if self.fit_rule.goes_by_score:
            fragments = by_score(fragments, reference.on_transcripts)
        if reference.on_transcripts:
            fragments = lift(fragments, reference.of_contig, self.index.contig_targets)
        fragments = filtered(fragments, chromosome_of, self.filters)
        circles = circles_of(self.input, self.index)
        if circles:
            fragments = with_second_turn(fragments, circles)
        batch = Batch(fragments, self.index.swept_targets, self.geometry)
        return SweptBatch(fragments, sweep(batch, chromosome_of, self.fit_rule, with_placements))
