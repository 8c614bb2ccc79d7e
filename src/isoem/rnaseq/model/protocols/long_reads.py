"""Nanopore and PacBio reads: each is one molecule, whole or cut short.

A read fits by its intron chain (`compatibility/long_reads.py`), and weighs by the chance of its two ends on the isoform
(`read_ends.py`). A longer molecule gives no more reads.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from isoem.arrays import row_of_each, run_starts
from isoem.formats.annotation import UNKNOWN_STRAND
from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.long_reads import LONG_READ_RULE
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.model.chains import END, START
from isoem.rnaseq.model.junction_offsets import learned_geometry
from isoem.rnaseq.model.pre_mrna import PRE_MRNA_HANDICAP
from isoem.rnaseq.model.protocols.interface import PlacedFragments, Trained, TrainingSettings, WholeMoleculeModel
from isoem.rnaseq.model.read_ends import ReadEnds, Spans, fitted_read_ends, guessed_read_ends
from isoem.rnaseq.model.training import explain
from isoem.rnaseq.model.weights import Weighed
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.workers import Workers

_READS_PER_GENE = 200  # at which a gene has half of its greatest weight, since each has piles of its own shape


@dataclass(frozen=True)
class LongReadModel(WholeMoleculeModel):
    """A library of whole molecules."""

    read_ends: ReadEnds
    # Of the reads on isoforms that it was learned from; None if there are none.
    mean_length: float | None = None  # the bases of its isoform that a read covers
    full_length_share: float | None = None  # of the reads, that reach both ends

    name = "long"
    fit_rule = LONG_READ_RULE
    reads_both_ends = True
    stranded_share = 0.95  # cDNA comes in either orientation, and PCR may favour one without ruling out the other

    @classmethod
    def geometry_for(cls, sample: Sample) -> Geometry:
        return learned_geometry(sample)

    @classmethod
    def train(
        cls,
        sample: list[Compatibilities],
        strandedness: str,
        sequences: TargetSequences,
        settings: TrainingSettings,
        workers: Workers,
        log: Log,
    ) -> Trained:
        """Start from a guess at where reads end. The fit learns better."""
        model = cls(strandedness, sequences, guessed_read_ends())
        placed = explain(sample, model, 0, workers).placed
        placed = placed.take(placed.target < sequences.n_isoforms)
        return Trained(model._described(model.spans(placed), placed.weight), placed)

    def refitted(self, placed: PlacedFragments, shifts: np.ndarray) -> Self:
        is_used = placed.target < self.sequences.n_isoforms
        placed = placed.take(is_used)
        spans = self.spans(placed, shifts[:, is_used])
        gene = self.sequences.locus[placed.target]
        weight = placed.weight / (1 + np.bincount(gene, placed.weight)[gene] / _READS_PER_GENE)
        return replace(self, read_ends=fitted_read_ends(self.read_ends, spans, weight))._described(spans, placed.weight)

    def spans(self, placed: PlacedFragments, shifts: np.ndarray | tuple[int, int] = (0, 0)) -> Spans:
        length = self.sequences.table["length"][placed.target] + shifts[END]
        return Spans(placed.start + shifts[START], length - placed.end, placed.end - placed.start, length)

    def weigh_alignments(self, found: Compatibilities) -> Weighed:
        out = super().weigh_alignments(found)
        log_weights = out.weights.log_weights
        log_weights[:] = _best_of_each_target(log_weights, found.entries["target"], found.bounds)
        return out

    def end_chances(self, side: int, entries: np.ndarray, shift: np.ndarray) -> np.ndarray:
        target = entries["target"]
        length = self.sequences.table["length"][target] + shift
        offset = length - entries["end"] if side == END else entries["start"] + shift
        spans = Spans(offset, offset, entries["end"] - entries["start"], length)
        chances = self.read_ends.chances(spans, target >= self.sequences.n_isoforms)
        has_no_strand = self.sequences.table["strand"][target] == UNKNOWN_STRAND  # either end may then be the tail
        return np.where(has_no_strand, np.mean(chances, axis=0), chances[side])

    def yields(self, target: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return UNNORMALISED_LENGTH * np.where(target < self.sequences.n_isoforms, 1, PRE_MRNA_HANDICAP)

    def _described(self, spans: Spans, weight: np.ndarray) -> Self:
        if not len(weight):
            return self
        is_full_length = np.multiply(*self.read_ends.chances_at_ends(spans))
        mean_length, full_length_share = (
            float(np.average(own, weights=weight)) for own in (spans.size, is_full_length)
        )
        return replace(self, mean_length=mean_length, full_length_share=full_length_share)


def _best_of_each_target(log_weights: np.ndarray, target: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The log weights, with those of one read on one target scaled to add up to the best of them.

    Alignments to sibling transcripts differ by a few bases, and then lift to what is one placement.
    """
    is_first = run_starts(row_of_each(bounds), target)
    if is_first.all():
        return log_weights
    starts = np.flatnonzero(is_first)
    run = np.cumsum(is_first) - 1
    is_best = log_weights == np.maximum.reduceat(log_weights, starts)[run]
    return np.where(is_best, log_weights - np.log(np.add.reduceat(is_best, starts, dtype=float))[run], -np.inf)
