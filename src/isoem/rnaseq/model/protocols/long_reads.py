"""Nanopore and PacBio reads: each is one molecule, whole or cut short.

A read fits by its intron chain, and weighs less the more of the isoform it misses. Nothing is learned.
"""

from dataclasses import dataclass

import numpy as np

from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.jit import kernel
from isoem.log import Log
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.long_reads import LONG_READ_RULE
from isoem.rnaseq.model.protocols.interface import LibraryModel, Trained, TrainingSettings
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES
from isoem.rnaseq.model.weights import Weighed, room_for_weights
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.workers import Workers

_TRUNCATION_SCALE = 100  # bases; a read that misses this many at one end of an isoform has half the weight


@dataclass(frozen=True)
class LongReadModel(LibraryModel):
    """A library of whole molecules."""

    fit_rule = LONG_READ_RULE
    counts_molecules = True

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
        log.note(
            "These are long reads. They are assigned by their splice chains, with no length normalisation. "
            "If they are merged pairs, give their mean length as -m."
        )
        return Trained(cls(strandedness, sequences))

    def weigh(self, found: Compatibilities) -> Weighed:
        out = room_for_weights(found)
        _weigh(found, ALLOWED_SIDES[self.strandedness], self.sequences.table, out)
        return out

    def effective_lengths(self, workers: Workers, wanted: np.ndarray | None = None) -> np.ndarray:
        return self.plain_lengths(self.sequences.table["extent"])

    def plain_lengths(self, lengths: np.ndarray) -> np.ndarray:
        return np.full(len(lengths), UNNORMALISED_LENGTH)


@kernel
def _weigh(found: Compatibilities, allowed_sides: int, targets: np.ndarray, out: Weighed) -> None:
    for fragment in range(len(out.fates)):
        out.fates[fragment] = fates.WRONG_STRAND
        for at in range(found.bounds[fragment], found.bounds[fragment + 1]):
            entry = found.entries[at]
            log_weight = -np.inf
            if entry["flags"] & allowed_sides:
                missed_5_prime = entry["start"] / _TRUNCATION_SCALE
                missed_3_prime = (targets[entry["target"]]["extent"] - entry["end"]) / _TRUNCATION_SCALE
                log_weight = -np.log((1 + missed_5_prime) * (1 + missed_3_prime)) - entry["cost"]
                out.fates[fragment] = fates.ASSIGNED
            out.weights.items[at] = entry["target"]
            out.weights.log_weights[at] = log_weight
