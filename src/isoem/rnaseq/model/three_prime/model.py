"""3' libraries such as QuantSeq, BRB-seq and Prime-seq: each molecule gives one short read, near its poly(A) site.

A read fits as any short read does, and weighs by its distance from the places at which its molecule can be primed
(`priming.py`). A longer molecule gives no more reads, unless it has runs of A.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.short_reads import SHORT_READ_RULE
from isoem.rnaseq.model.chains import END
from isoem.rnaseq.model.charts import Charts
from isoem.rnaseq.model.library import PlacedFragments, Training, TrainingSettings, WholeMoleculeModel
from isoem.rnaseq.model.pre_mrna import PRE_MRNA_HANDICAP
from isoem.rnaseq.model.three_prime.priming import BY_END, BY_START, DISTANCES, Priming, anchors_of, chances
from isoem.rnaseq.model.three_prime.priming_fit import GUESSED_MEAN, bin_at_peak, fitted_priming, guessed_priming
from isoem.rnaseq.model.training import explain
from isoem.rnaseq.reference.a_runs import RUN_SIZES, ARuns
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.runtime.workers import Workers

_STEPS_IN_PEAK = 6  # between its quartiles, in which sites are looked for
# Reads that are taken together count at their mean place. With fewer such places to a bin of the distances, some bins
# stay empty, and the first of those past the peak is learned as its end.
_PLACES_IN_BIN = 2
_FURTHEST_SHOWN = 0.99  # the quantile at which the curve of distances ends
_LEAST_STEP = 2  # bases; cleavage varies by more


@dataclass(frozen=True)
class ThreePrimeModel(WholeMoleculeModel):
    """A library that was primed with oligo(dT), and read only there."""

    priming: Priming
    guess: Priming
    usual_anchor: int = BY_START  # that of most reads

    name = "3prime"
    fit_rule = SHORT_READ_RULE
    shows_5_prime_ends = False
    is_primed_on_a = True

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
        """Start from a guess at the distances and at the strength of runs of A. The fit learns better."""
        guess = guessed_priming(settings.fragment_mean or GUESSED_MEAN)
        model = cls(strandedness, sequences, guess, guess)
        placed = explain(sample, model, 0, workers).placed
        return Training(replace(model, usual_anchor=_usual_anchor(placed)), placed)

    @property
    def site_step(self) -> int:
        """The bases between the places at which a new site is tried."""
        spread = self.priming.quantile(self.usual_anchor, 0.75) - self.priming.quantile(self.usual_anchor, 0.25)
        return max(spread // _STEPS_IN_PEAK, _LEAST_STEP)

    @property
    def resolution(self) -> int:
        for_learning = max(bin_at_peak(self.priming, self.usual_anchor) // _PLACES_IN_BIN, _LEAST_STEP)
        return min(self.site_step, for_learning)

    def refitted(self, placed: PlacedFragments, shifts: np.ndarray) -> Self:
        (target, shift), molecule = np.unique([placed.target, shifts[END]], axis=1, return_inverse=True)
        reads = anchors_of(molecule.ravel(), placed.start, placed.end, placed.flags)
        priming = fitted_priming(self.priming, self.guess, reads, placed.weight, *self._molecules(target, shift))
        return replace(self, priming=priming, usual_anchor=_usual_anchor(placed))

    def end_chances(self, side: int, entries: np.ndarray, shift: np.ndarray) -> np.ndarray:
        if side != END:
            return np.ones(len(entries))
        reads = anchors_of(entries["target"], entries["start"], entries["end"], entries["flags"])
        return chances(self.priming, reads, shift.astype(np.int64), self.sequences.table, self.sequences.runs_of_a)

    def yields(self, target: np.ndarray, shift: np.ndarray) -> np.ndarray:
        handicap = np.where(target < self.sequences.n_isoforms, 1, PRE_MRNA_HANDICAP)
        return UNNORMALISED_LENGTH * handicap * self.priming.yields(*self._molecules(target, shift))

    def molecule_lengths(self, target: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Stray reads are left out: many are from sites that were not found, which make no more reads."""
        return UNNORMALISED_LENGTH * (1 + self.priming.run_yields(self._molecules(target, shift)[1]))

    def summary(self, geometry: Geometry) -> dict[str, Any]:
        """Its `fragment_length` is the distance of reads from their site."""
        density = self.priming.density[self.usual_anchor]
        mean = float((density * DISTANCES).sum())
        std_dev = float(np.sqrt((density * (DISTANCES - mean) ** 2).sum()))
        strengths = dict(zip(map(str, RUN_SIZES), self.priming.run_strength.round(4).tolist(), strict=True))
        return {
            "fragment_length": {"source": "learned", "mean": round(mean, 2), "std_dev": round(std_dev, 2)},
            "priming": {
                "median_distance": self.priming.quantile(self.usual_anchor, 0.5),
                "runs_of_a": strengths if self.sequences.a_runs else None,
            },
        }

    def learned_curves(self) -> Charts:
        shown = np.arange(np.searchsorted(self.priming.cumulative[self.usual_anchor], _FURTHEST_SHOWN) + 1)
        return {"site_distance": (DISTANCES[shown], self.priming.density[self.usual_anchor, shown])}

    def _molecules(self, target: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, ARuns]:
        """The table and the runs of A of these targets, with their 3' ends shifted."""
        table = self.sequences.table.take(target)
        table["length"] += shift
        return table, self.sequences.runs_of_a.on_molecules(target, table["length"])


def _usual_anchor(placed: PlacedFragments) -> int:
    kind = anchors_of(placed.target, placed.start, placed.end, placed.flags).kind
    return BY_END if 2 * (kind * placed.weight).sum() > placed.weight.sum() else BY_START
