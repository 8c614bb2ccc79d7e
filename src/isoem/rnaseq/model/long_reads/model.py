"""Nanopore and PacBio reads: each is one molecule, whole or cut short.

A read fits by its intron chain (`compatibility/long_reads.py`), and weighs by the chance of its two ends on the isoform
(`read_ends.py`). A longer molecule gives no more reads.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from isoem.formats.annotation.transcripts import UNKNOWN_STRAND
from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.long_reads import LONG_READ_RULE
from isoem.rnaseq.compatibility.sample import HeldRows
from isoem.rnaseq.model.chains import END, START
from isoem.rnaseq.model.charts import COVERAGE_BINS, Charts, tempered
from isoem.rnaseq.model.library import PlacedFragments, Training, TrainingSettings, WholeMoleculeModel
from isoem.rnaseq.model.long_reads.junction_offsets import learned_geometry
from isoem.rnaseq.model.long_reads.read_ends import ReadEnds, Spans, fitted_read_ends, guessed_read_ends
from isoem.rnaseq.model.pre_mrna import PRE_MRNA_HANDICAP
from isoem.rnaseq.model.training import explain
from isoem.rnaseq.model.weights import Weighed
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.runtime.arrays import row_of_each, run_starts
from isoem.runtime.workers import Workers

_LENGTH_STEP = 50  # bases, in the curve of read lengths
_LONGEST_SHOWN = 0.995  # a quantile, since a few reads are far longer than the rest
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
    has_long_reads = True
    stranded_share = 0.95  # cDNA comes in either orientation, and PCR may favour one without ruling out the other

    @classmethod
    def geometry_for(cls, rows: HeldRows) -> Geometry:
        return learned_geometry(rows)

    @classmethod
    def train(
        cls,
        sample: list[Compatibilities],
        strandedness: str,
        sequences: TargetSequences,
        settings: TrainingSettings,
        workers: Workers,
        log: Log,
    ) -> Training:
        """Start from a guess at where reads end. The fit learns better."""
        model = cls(strandedness, sequences, guessed_read_ends())
        placed = explain(sample, model, 0, workers).placed
        placed = placed.take(placed.target < sequences.n_isoforms)
        return Training(model._described(model.spans(placed), placed.weight), placed)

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

    def chance_of_reading(self, n_bases: np.ndarray) -> np.ndarray:
        return self.read_ends.gets_so_far.take(n_bases, mode="clip")

    def summary(self, geometry: Geometry) -> dict[str, Any]:
        if not self.mean_length or self.full_length_share is None:
            return {}
        return {
            "long_read_model": {
                "mean_length": round(self.mean_length, 1),
                "full_length_share": round(self.full_length_share, 4),
                "furthest_splice_site": len(geometry.offset_costs) - 1,
            }
        }

    def read_curves(self, placed: PlacedFragments) -> Charts:
        """The bases of its isoform that a read covers, and the share of an isoform's reads that cover each part."""
        if not len(placed.target):
            return {}
        spans = self.spans(placed)
        shares = np.bincount(spans.size // _LENGTH_STEP, placed.weight) / placed.weight.sum()
        shown = np.arange(np.searchsorted(np.cumsum(shares), _LONGEST_SHOWN) + 1)
        places = (np.arange(COVERAGE_BINS) + 0.5) / COVERAGE_BINS
        weight = tempered(placed.target, placed.weight)
        start = placed.start / spans.length
        end = placed.end / spans.length
        depth = np.array([weight[(start <= place) & (place < end)].sum() for place in places])
        return {
            "read_length": (shown * _LENGTH_STEP + _LENGTH_STEP // 2, shares[shown] / _LENGTH_STEP),
            "coverage": (100 * places, depth / (depth.mean() or 1)),
        }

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
