"""Ordinary RNA-Seq: molecules are broken into fragments, and one or both ends of each are read.

A longer molecule gives more fragments. The model is the fragment lengths and the bias curves.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from isoem.log import Log
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.short_reads import SHORT_READ_RULE
from isoem.rnaseq.model.bias.effective_lengths import mean_factors
from isoem.rnaseq.model.bias.factors import Curves
from isoem.rnaseq.model.bias.fitting import FittedBias, fit_bias
from isoem.rnaseq.model.ends.slopes import Slopes
from isoem.rnaseq.model.fragment_lengths import FragmentLengths, learned_lengths, opportunity
from isoem.rnaseq.model.open_ends import places_across_ends, wholly_inside
from isoem.rnaseq.model.pre_mrna import PRE_MRNA_HANDICAP
from isoem.rnaseq.model.protocols.interface import LibraryModel, Trained, TrainingSettings
from isoem.rnaseq.model.training import Explained, explain, first_fragment_lengths
from isoem.rnaseq.model.weights import Weighed, WeightTables, weigh_fragments, weight_tables
from isoem.rnaseq.reference.bases import NO_PACKED_BASES
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.workers import Workers

_BIAS_ROUNDS = 6  # turns of EM and fitting the curves; the far end of a curve of decay takes that many to settle
_LEAST_EFFECTIVE_LENGTH = 1e-6  # so that EM never divides by 0


@dataclass(frozen=True)
class FragmentedModel(LibraryModel):
    """The model of IsoEM, with bias."""

    fragment_lengths: FragmentLengths
    curves: Curves = field(default_factory=dict)  # of the bias; empty if there is none
    places_across_ends: np.ndarray | None = None  # per target, where fragments run past open ends
    has_background: bool = False  # whether the fragments' weights will be compared with those in `background/`

    name = "fragments"
    fit_rule = SHORT_READ_RULE
    counts_molecules = False

    @property
    def is_biased(self) -> bool:
        return bool(self.curves)

    @cached_property
    def tables(self) -> WeightTables:
        return weight_tables(self.strandedness, self.fragment_lengths, self.curves, self.has_background)

    @classmethod
    def end_signal(
        cls,
        sample: list[Compatibilities],
        strandedness: str,
        sequences: TargetSequences,
        settings: TrainingSettings,
        workers: Workers,
    ) -> Slopes:
        lengths = first_fragment_lengths(sample, strandedness, sequences, settings, Log(silent=True))
        return Slopes(lengths, settings.read_length, strandedness == "unstranded")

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
        """Learn the fragment lengths first, and then the bias, by turns with EM."""
        lengths = first_fragment_lengths(sample, strandedness, sequences, settings, log)
        model = cls(strandedness, sequences, lengths)
        explained = model._explain(sample, None, workers)
        if lengths.source == "learned":
            lengths = model._corrected_lengths(explained)
        across_ends = places_across_ends(explained.placed, lengths, sequences)
        model = replace(model, places_across_ends=across_ends)

        fitted = FittedBias({}, lengths)
        for turn in range(_BIAS_ROUNDS if settings.with_bias else 0):
            if turn:
                explained = model._with(fitted)._explain(sample, explained.counts + 1, workers)
            placed = explained.placed
            if across_ends is not None:
                placed = wholly_inside(placed, across_ends, lengths, sequences)
            fitted = fit_bias(placed, fitted, sequences, settings.with_end_sequences)
            if not fitted.curves:
                break
        model = model._with(fitted)
        if not (model.tables.bias.has_ends or model.tables.bias.has_gc):  # then their memory can be freed
            model = replace(model, sequences=sequences._replace(bases=NO_PACKED_BASES))
        return Trained(model, explained.placed)

    def weigh(self, found: Compatibilities) -> Weighed:
        return weigh_fragments(found, self.tables, self.sequences)

    def effective_lengths(self, workers: Workers, wanted: np.ndarray | None = None) -> np.ndarray:
        """The number of places for a fragment on each target, times the mean bias of those fragments."""
        sequences = self.sequences
        effective = self.fragment_lengths.start_positions(sequences.table["extent"])
        if self.places_across_ends is not None:
            effective += self.places_across_ends
        effective = self.fragment_lengths.bounded(effective)
        if self.curves or sequences.mask:
            if wanted is None:
                wanted = np.arange(len(effective))
            effective[wanted] *= mean_factors(self.tables.bias, self.fragment_lengths, sequences, wanted, workers)
        effective[sequences.n_isoforms :] *= PRE_MRNA_HANDICAP
        if sequences.mask:  # a target that lies wholly in repeats would have next to no length, and a huge TPM
            return self.fragment_lengths.bounded(effective)
        return np.maximum(effective, _LEAST_EFFECTIVE_LENGTH)

    def plain_lengths(self, lengths: np.ndarray) -> np.ndarray:
        return self.fragment_lengths.effective_lengths(lengths)

    def _with(self, fitted: FittedBias) -> Self:
        return replace(self, fragment_lengths=fitted.lengths, curves=fitted.curves)

    def _explain(self, sample: list[Compatibilities], start: np.ndarray | None, workers: Workers) -> Explained:
        return explain(sample, self, len(self.fragment_lengths.probability), start, workers)

    def _corrected_lengths(self, explained: Explained) -> FragmentLengths:
        """The lengths of all pairs, allowing for the transcripts that are too short to give long fragments."""
        extents = self.sequences.table["extent"]
        rates = explained.capped_counts / self.fragment_lengths.effective_lengths(extents)
        return learned_lengths(explained.pair_lengths, opportunity(extents, rates, len(explained.pair_lengths)))
