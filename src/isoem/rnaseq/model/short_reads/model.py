"""Ordinary RNA-Seq: molecules are broken into fragments, and one or both ends of each are read.

A longer molecule gives more fragments. The plain model is the fragment lengths; `terms.py` has the rest.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from isoem.log import Log
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.short_reads import SHORT_READ_RULE
from isoem.rnaseq.model.charts import Charts
from isoem.rnaseq.model.ends.change_points import EVEN, Noise
from isoem.rnaseq.model.library import LibraryModel, Training, TrainingSettings
from isoem.rnaseq.model.pre_mrna import PRE_MRNA_HANDICAP
from isoem.rnaseq.model.short_reads.charts import bias_charts
from isoem.rnaseq.model.short_reads.contexts import NO_CONTEXTS, tables_of
from isoem.rnaseq.model.short_reads.curves import LENGTHS, LEVEL, Curves
from isoem.rnaseq.model.short_reads.fragment_lengths import (
    DEFAULT_MEAN,
    DEFAULT_STD_DEV,
    FragmentLengths,
    guessed_lengths,
    learned_lengths,
    opportunity,
)
from isoem.rnaseq.model.short_reads.open_ends import places_across_ends
from isoem.rnaseq.model.short_reads.repeat_shares import shares_outside_repeats
from isoem.rnaseq.model.training import Explained, explain, first_fragment_lengths
from isoem.rnaseq.model.weights import Weighed, WeightTables, weigh_fragments, weight_tables
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.runtime.workers import Workers

_LONGEST_QUANTILE = 0.998
_LONGEST_SHOWN = 0.999  # the quantile at which the curve of fragment lengths ends
_LONGEST_GUESSED = 600  # bases; longer fragments hardly form clusters on a flow cell
_SHORTEST_MOLECULE = 1.5  # times the mean fragment length; a shorter one gives few fragments, and so a huge TPM for any


@dataclass(frozen=True)
class FragmentedModel(LibraryModel):
    """The model of IsoEM, with what the fit has learned of the library."""

    fragment_lengths: FragmentLengths
    places_across_ends: np.ndarray | None = None  # per target, where fragments run past open ends
    learns_lengths_from_coverage: bool = False  # as single reads must
    coefficients: np.ndarray = field(default_factory=LEVEL.copy)  # of the curves
    contexts: np.ndarray = field(default_factory=NO_CONTEXTS.copy)
    roughness: Noise = EVEN

    name = "fragments"
    fit_rule = SHORT_READ_RULE
    counts_molecules = False
    has_coverage_model = True

    @cached_property
    def tables(self) -> WeightTables:
        return weight_tables(self.strandedness, self.fragment_lengths)

    @cached_property
    def curves(self) -> Curves:
        return Curves(self.coefficients)

    @cached_property
    def context_tables(self) -> np.ndarray:
        return tables_of(self.contexts)

    @cached_property
    def longest_fragment(self) -> int:
        """The length beyond which fragments are left out of sums, with room for what may yet be learned."""
        usual = self.fragment_lengths.quantile(_LONGEST_QUANTILE)
        return max(usual, _LONGEST_GUESSED) if self.learns_lengths_from_coverage else usual

    @property
    def shortest_molecule(self) -> float:
        return _SHORTEST_MOLECULE * self.fragment_lengths.mean

    @property
    def local_roughness(self) -> Noise:
        return self.roughness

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
        """Learn the fragment lengths from the pairs, if there are any."""
        lengths = first_fragment_lengths(sample, strandedness, sequences, settings, log)
        model = cls(strandedness, sequences, lengths)
        explained = explain(sample, model, len(lengths.probability), workers)
        if lengths.source == "learned":
            model = replace(model, fragment_lengths=model._corrected_lengths(explained))
        across_ends = places_across_ends(explained.placed, model.fragment_lengths, sequences)
        # Past an open end there is no fall in coverage to learn from.
        if (
            lengths.source == "default"
            and settings.with_bias
            and settings.fragment_std_dev is None
            and across_ends is None
        ):
            model = replace(model, learns_lengths_from_coverage=True).with_coefficients(LEVEL)
        elif lengths.source == "default":
            std_dev = DEFAULT_STD_DEV if settings.fragment_std_dev is None else settings.fragment_std_dev
            log.note(
                f"There are no or too few pairs to learn fragment lengths from; assuming a mean of {DEFAULT_MEAN:g} "
                f"and a standard deviation of {std_dev:g}. If you know them, give -m and -d."
            )
        return Training(replace(model, places_across_ends=across_ends), explained.placed)

    def with_coefficients(self, coefficients: np.ndarray) -> Self:
        lengths = (
            guessed_lengths(*coefficients[LENGTHS]) if self.learns_lengths_from_coverage else self.fragment_lengths
        )
        return replace(self, coefficients=coefficients, fragment_lengths=lengths)

    def weigh(self, found: Compatibilities) -> Weighed:
        return weigh_fragments(found, self.tables, self.sequences.table)

    def weigh_alignments(self, found: Compatibilities) -> Weighed:
        return weigh_fragments(found, self.tables._replace(cumulative=np.zeros(0)), self.sequences.table)

    def effective_lengths(self, workers: Workers) -> np.ndarray:
        """The number of places for a fragment on each target."""
        effective = self._with_open_ends()
        effective[self.sequences.n_isoforms :] *= PRE_MRNA_HANDICAP
        if not self.sequences.mask:
            return effective
        # A target that lies wholly in repeats would have next to no length, and a huge TPM.
        shares = shares_outside_repeats(self.fragment_lengths, self.sequences.mask, self.sequences.table, workers)
        return self.fragment_lengths.bounded(effective * shares)

    def length_corrections(self, workers: Workers) -> np.ndarray:
        return self.effective_lengths(workers) / self.plain_lengths(self.sequences.table["extent"])

    def plain_lengths(self, lengths: np.ndarray) -> np.ndarray:
        return self.fragment_lengths.effective_lengths(lengths)

    def summary(self, geometry: Geometry) -> dict[str, Any]:
        lengths = self.fragment_lengths
        return {
            "fragment_length": {
                "source": lengths.source,
                "mean": round(lengths.mean, 2),
                "std_dev": round(lengths.std_dev, 2),
            },
            "local_coverage": self.roughness.summary() if any(self.roughness) else None,
        }

    def learned_curves(self) -> Charts:
        shown = np.arange(1, self.fragment_lengths.quantile(_LONGEST_SHOWN) + 1)
        lengths = {"fragment_length": (shown, self.fragment_lengths.probability[shown])}
        return lengths | bias_charts(self.curves, self.contexts)

    def _with_open_ends(self) -> np.ndarray:
        effective = self.fragment_lengths.start_positions(self.sequences.table["extent"])
        if self.places_across_ends is not None:
            effective += self.places_across_ends
        return self.fragment_lengths.bounded(effective)

    def _corrected_lengths(self, explained: Explained) -> FragmentLengths:
        """The lengths of all pairs, allowing for the transcripts that are too short to give long fragments."""
        extents = self.sequences.table["extent"]
        rates = explained.capped_counts / self.fragment_lengths.effective_lengths(extents)
        return learned_lengths(explained.pair_lengths, opportunity(extents, rates, len(explained.pair_lengths)))
