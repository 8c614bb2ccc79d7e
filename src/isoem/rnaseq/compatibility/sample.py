"""One sample's alignments, read and ready to be swept batch by batch, as often as the pipeline needs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation import MAX_COORDINATE
from isoem.formats.rows import Rows
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.fitting import Batch, FitRule
from isoem.rnaseq.compatibility.sweep import sweep
from isoem.rnaseq.reads.circular import circles_of, with_second_turn
from isoem.rnaseq.reads.filters import Filters, filtered, without_unlabelled
from isoem.rnaseq.reads.fragments import Fragments
from isoem.rnaseq.reads.grouping import group_fragments
from isoem.rnaseq.reads.lift import lift
from isoem.rnaseq.reads.partitions import Partitions
from isoem.rnaseq.reads.reading import InputSummary
from isoem.rnaseq.reads.scores import by_score
from isoem.rnaseq.reads.tails import without_mates_in_tails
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
    # A bit for each fragment that is a PCR copy. Those of a batch begin at the number of rows before that batch.
    copies: np.ndarray | None = None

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
        return self.sweep_fragments(self.grouped(self.partitions.load(batch), batch))

    def grouped(self, rows: Rows, batch: range | None = None) -> Fragments:
        """A batch's fragments as the aligner placed them, and with `batch` without copies. The rows may be changed."""
        fragments = group_fragments(rows, self.filters.ignore_duplicates, self.input.name, self.single_reads_are_mates)
        is_copy = None
        if batch and self.copies is not None:
            first_byte, first_bit = divmod(self.partitions.rows_before(batch.start), 8)
            end_bit = first_bit + len(fragments.fates)
            is_copy = np.unpackbits(self.copies[first_byte:], count=end_bit, bitorder="little")[first_bit:] > 0
        return without_unlabelled(fragments, self.filters, is_copy)

    def on_genome(self, fragments: Fragments) -> Fragments:
        """The fragments lifted to the genome if they are on transcripts, and filtered."""
        reference = self.index.reference
        if self.fit_rule.goes_by_score:
            fragments = by_score(fragments, reference.on_transcripts)
        if reference.has_tail is not None and self.filters.unplaced_tail:
            has_tail = np.append(reference.has_tail, False)[reference.of_contig]
            tail_starts = np.where(has_tail, self.input.header.lengths - self.filters.unplaced_tail, MAX_COORDINATE)
            fragments = without_mates_in_tails(fragments, tail_starts)
        if reference.on_transcripts:
            fragments = lift(fragments, reference.of_contig, self.index.targets)
        return filtered(fragments, self.chromosome_of, self.filters)

    def sweep_fragments(self, fragments: Fragments, with_placements: bool = False) -> SweptBatch:
        """Sweep the fragments that `grouped` has given."""
        fragments = self.on_genome(fragments)
        circles = circles_of(self.input, self.index)
        if circles:
            fragments = with_second_turn(fragments, circles)
        batch = Batch(fragments, self.index.swept_targets, self.geometry)
        return SweptBatch(fragments, sweep(batch, self.chromosome_of, self.fit_rule, with_placements))
