"""3' libraries such as QuantSeq, BRB-seq and Prime-seq: each molecule gives one short read, near its poly(A) site.

A read fits as any short read does, and weighs by its distance from the places at which its molecule can be primed
(`priming.py`). A longer molecule gives no more reads, unless it has runs of A.
"""

from dataclasses import dataclass, replace

import numpy as np

from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.short_reads import SHORT_READ_RULE
from isoem.rnaseq.model.ends.peaks import Peaks
from isoem.rnaseq.model.pre_mrna import PRE_MRNA_HANDICAP
from isoem.rnaseq.model.priming import BY_END, BY_START, Priming, anchors_of, chances
from isoem.rnaseq.model.priming_fit import GUESSED_MEAN, fitted_priming, guessed_priming
from isoem.rnaseq.model.protocols.interface import LibraryModel, Trained, TrainingSettings
from isoem.rnaseq.model.training import explain
from isoem.rnaseq.model.weights import Weighed, weighed_by_chance
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.workers import Workers

_TURNS = 3  # of EM and fitting the distances


@dataclass(frozen=True)
class ThreePrimeModel(LibraryModel):
    """A library that was primed with oligo(dT), and read only there."""

    priming: Priming
    usual_anchor: int = BY_START  # that of most reads

    name = "3prime"
    fit_rule = SHORT_READ_RULE
    counts_molecules = True

    @classmethod
    def end_signal(
        cls,
        sample: list[Compatibilities],
        strandedness: str,
        sequences: TargetSequences,
        settings: TrainingSettings,
        workers: Workers,
    ) -> Peaks:
        model = cls.train(sample, strandedness, sequences, settings, workers, Log(silent=True)).model
        assert isinstance(model, ThreePrimeModel)
        return Peaks(model.priming, model.usual_anchor)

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
        """Learn the distances and the strength of runs of A, by turns with EM."""
        guess = guessed_priming(settings.fragment_mean or GUESSED_MEAN)
        model = cls(strandedness, sequences, guess)
        counts = None
        for _ in range(_TURNS):
            explained = explain(sample, model, 0, counts, workers)
            counts = explained.counts + 1
            placed = explained.placed
            reads = anchors_of(placed.target, placed.start, placed.end, placed.flags)
            priming = fitted_priming(model.priming, guess, reads, sequences.table, sequences.runs_of_a)
            usual_anchor = BY_END if 2 * reads.kind.sum() > len(reads.kind) else BY_START
            model = replace(model, priming=priming, usual_anchor=usual_anchor)
        return Trained(model, placed)

    def weigh(self, found: Compatibilities) -> Weighed:
        entries = found.entries
        reads = anchors_of(entries["target"], entries["start"], entries["end"], entries["flags"])
        chance = chances(self.priming, reads, self.sequences.table, self.sequences.runs_of_a)
        return weighed_by_chance(found, chance, self.strandedness)

    def effective_lengths(self, workers: Workers, wanted: np.ndarray | None = None) -> np.ndarray:
        effective = UNNORMALISED_LENGTH * self.priming.yields(self.sequences.table, self.sequences.runs_of_a)
        effective[self.sequences.n_isoforms :] *= PRE_MRNA_HANDICAP
        return effective

    def molecule_lengths(self) -> np.ndarray:
        """Stray reads are left out: many are from sites that were not found, which make no more reads."""
        from_runs = self.priming.run_yields(self.sequences.runs_of_a)
        return UNNORMALISED_LENGTH * (1 + from_runs[: self.sequences.n_isoforms])
