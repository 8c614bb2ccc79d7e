"""A `Sample`: all that is needed to find the compatibilities of its fragments. `HeldRows` adds its rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isoem.formats.alignments.rows import Rows
from isoem.formats.annotation.transcripts import MAX_COORDINATE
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


class Swept(NamedTuple):
    """Some fragments and their compatibilities. The fates are up to date once all parts have been taken."""

    fragments: Fragments  # on the genome, and filtered
    parts: Iterable[Compatibilities]


@dataclass(frozen=True)
class Sample:
    """One sample's alignments, set against one index."""

    input: InputSummary
    index: TranscriptIndex
    filters: Filters
    geometry: Geometry
    fit_rule: FitRule

    @property
    def chromosome_of(self) -> np.ndarray:
        """The chromosome of each contig of the fragments on the genome, or -1."""
        reference = self.index.reference
        return (
            np.arange(len(reference.chromosomes), dtype=np.int32) if reference.on_transcripts else reference.of_contig
        )

    @property
    def single_reads_are_mates(self) -> bool:
        return self.input.single_reads_are_mates and not self.fit_rule.goes_by_score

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

    def around_circles(self, fragments: Fragments) -> Fragments:
        """Fragments on the genome, with a second placement for those that may be past a circle's origin."""
        circles = circles_of(self.input, self.index)
        return with_second_turn(fragments, circles) if circles else fragments

    def compatibilities(self, fragments: Fragments, with_placements: bool = False) -> Iterable[Compatibilities]:
        """Run the line sweep on what `around_circles` has given."""
        batch = Batch(fragments, self.index.swept_targets, self.geometry)
        return sweep(batch, self.chromosome_of, self.fit_rule, with_placements)

    def swept(self, fragments: Fragments, with_placements: bool = False) -> Swept:
        """All three steps, for fragments as the aligner placed them."""
        fragments = self.around_circles(self.on_genome(fragments))
        return Swept(fragments, self.compatibilities(fragments, with_placements))


@dataclass(frozen=True)
class HeldRows:
    """A sample whose rows are still held, in batches by read name."""

    sample: Sample
    partitions: Partitions
    # A bit for each fragment that is a PCR copy. Those of a batch begin at the number of rows before that batch.
    copies: np.ndarray | None = None

    def fragments(self, batch: range) -> Fragments:
        """Those of one of `partitions.batches()`, as the aligner placed them, and without copies."""
        return self.grouped(self.partitions.load(batch), batch)

    def grouped(self, rows: Rows, batch: range | None = None) -> Fragments:
        """The same from its rows, which may be changed. Without `batch`, copies stay."""
        sample = self.sample
        filters = sample.filters
        fragments = group_fragments(rows, filters.ignore_duplicates, sample.input.name, sample.single_reads_are_mates)
        is_copy = None
        if batch and self.copies is not None:
            first_byte, first_bit = divmod(self.partitions.rows_before(batch.start), 8)
            end_bit = first_bit + len(fragments.fates)
            is_copy = np.unpackbits(self.copies[first_byte:], count=end_bit, bitorder="little")[first_bit:] > 0
        return without_unlabelled(fragments, filters, is_copy)
