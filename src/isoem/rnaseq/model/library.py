"""What a protocol must answer, to count its fragments under the annotated ends and without bias.

That is its *plain* model, which for short reads is the published one. A protocol's
`fit.terms.Terms` then adds real ends and bias.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.fitting import FitRule
from isoem.rnaseq.compatibility.sample import HeldRows
from isoem.rnaseq.model.chains import SIDES
from isoem.rnaseq.model.charts import Charts, coverage_of_middles
from isoem.rnaseq.model.ends.change_points import Noise
from isoem.rnaseq.model.fit.priors import USUAL_MOVED_SHARE
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES, STRANDED_SHARE
from isoem.rnaseq.model.weights import Weighed, WeightTables, weigh_fragments
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.runtime.workers import Workers


class TrainingSettings(NamedTuple):
    """What is known of the model before training. A protocol ignores what does not apply to it."""

    fragment_mean: float | None = None
    fragment_std_dev: float | None = None
    with_bias: bool = True


class PlacedFragments(NamedTuple):
    """Fragments on the targets that they may be from. All are per entry."""

    target: np.ndarray
    start: np.ndarray
    end: np.ndarray
    flags: np.ndarray
    weight: np.ndarray  # the fragments that it stands for

    @classmethod
    def of(cls, entries: np.ndarray, weight: np.ndarray) -> "PlacedFragments":
        places = (entries[name].astype(np.int64) for name in ("target", "start", "end"))
        return cls._make([*places, entries["flags"].copy(), weight.astype(float)])

    def take(self, chosen: np.ndarray) -> "PlacedFragments":
        return PlacedFragments._make(column[chosen] for column in self)


class Training(NamedTuple):
    """What training gives."""

    model: "LibraryModel"
    placed: PlacedFragments  # the training sample, for the report's plot of coverage


@dataclass(frozen=True)
class LibraryModel(ABC):
    """The model of one sample's library. A subclass is a protocol, and answers four questions:

    1. How does a read fit a target?          `fit_rule`, with `geometry_for`
    2. How is the model trained?              `train`
    3. What does an entry weigh?              `weigh`, of which `weigh_alignments` is the part that no end changes
    4. What is a target's effective length?   `effective_lengths`, and `plain_lengths` for any transcript's
    """

    strandedness: str
    sequences: TargetSequences
    moved_share: float = field(default=USUAL_MOVED_SHARE, kw_only=True)  # see `fit/priors.py`

    name: ClassVar[str]  # as in --protocol
    fit_rule: ClassVar[FitRule]
    # Whether a molecule gives one read, however long it is. Then pre-mRNAs stand for the background, a count is divided
    # by `molecule_lengths`, and PCR copies need share only a gene.
    counts_molecules: ClassVar[bool]
    shows_ends: ClassVar[bool] = True  # whether real ends can be found
    shows_5_prime_ends: ClassVar[bool] = True  # or only those at the 3' end
    reads_both_ends: ClassVar[bool] = False  # whether a single read's own two ends are those of its fragment
    has_coverage_model: ClassVar[bool] = False  # whether it gets junctions.tsv, and `joint` reports on its coverage
    is_primed_on_a: ClassVar[bool] = False  # whether it needs the genome's runs of A, and gets polya_sites.tsv
    has_long_reads: ClassVar[bool] = False  # as its `fit_rule.goes_by_score`; they cannot be in a study of short ones
    stranded_share: ClassVar[float] = STRANDED_SHARE  # of the fragments on one side, from which the others are dropped

    @classmethod
    def geometry_for(cls, rows: HeldRows) -> Geometry:
        """The sample's geometry, with whatever the rule of fit must learn before the first sweep."""
        return rows.sample.geometry

    @classmethod
    @abstractmethod
    def train(
        cls,
        sample: list[Compatibilities],
        strandedness: str,
        sequences: TargetSequences,
        settings: TrainingSettings,
        workers: Workers,
        log: Log,
    ) -> Training:
        """Learn a model from the training sample."""

    @property
    @abstractmethod
    def shortest_molecule(self) -> float:
        """The bases below which the library keeps next to no molecule, so that no end may cut an isoform to less."""

    @property
    def resolution(self) -> int:
        """The bases within which the fit may take reads' ends for one, where it has no pieces to go by."""
        return 4

    @property
    def local_roughness(self) -> Noise | None:
        """That of the local factors, if the protocol has any."""
        return None

    @abstractmethod
    def weigh(self, found: Compatibilities) -> Weighed:
        """The log weight of each entry, and the fate of each fragment."""

    def weigh_alignments(self, found: Compatibilities) -> Weighed:
        """The same, without all that depends on where the molecule ends."""
        return weigh_fragments(found, WeightTables(ALLOWED_SIDES[self.strandedness]), self.sequences.table)

    @abstractmethod
    def effective_lengths(self, workers: Workers) -> np.ndarray:
        """For each target, the fragments that one molecule gives, up to a factor that is the same for all targets."""

    def length_corrections(self, workers: Workers) -> np.ndarray | float:
        """Per target, the factor on its effective length for what the fit does not know of."""
        return 1.0

    def plain_lengths(self, lengths: np.ndarray) -> np.ndarray:
        """The effective lengths without bias and repeats of transcripts with these lengths.

        They are all equal, unless a protocol cuts its molecules into fragments.
        """
        return np.full(len(lengths), UNNORMALISED_LENGTH)

    def summary(self, geometry: Geometry) -> dict[str, Any]:
        """Those keys of run.json that only this protocol fills in."""
        return {}

    def learned_curves(self) -> Charts:
        """What was learned of the library."""
        return {}

    def read_curves(self, placed: PlacedFragments) -> Charts:
        """How some fragments lie on their isoforms."""
        return coverage_of_middles(placed.target, (placed.start + placed.end) / 2, placed.weight, self.sequences)

    def chance_of_reading(self, n_bases: np.ndarray) -> np.ndarray:
        """That a read goes on for so many bases from its molecule's 3' end, where reads may stop early."""
        return np.ones(len(n_bases))

    def molecule_lengths(self, target: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Where `counts_molecules` is set, what the tables divide a count by, if the 3' end is shifted so."""
        return np.full(len(target), UNNORMALISED_LENGTH)


@dataclass(frozen=True)
class WholeMoleculeModel(LibraryModel):
    """A protocol in which a molecule gives one read. A shift is in bases outward from the annotated end."""

    counts_molecules = True

    @property
    def shortest_molecule(self) -> float:
        return 100  # libraries are cleaned of shorter inserts

    @abstractmethod
    def end_chances(self, side: int, entries: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """For each entry, the chance of the read's place, as far as the molecule's end on this side sets it."""

    @abstractmethod
    def yields(self, target: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The effective length of each of these targets, if its 3' end is shifted so."""

    @abstractmethod
    def refitted(self, placed: PlacedFragments, shifts: np.ndarray) -> Self:
        """The model that fits these reads. `shifts` is (2, reads): those of their molecules' ends, by side."""

    def weigh(self, found: Compatibilities) -> Weighed:
        weighed = self.weigh_alignments(found)
        for side in SIDES:
            weighed.weights.log_weights[:] += np.log(
                self.end_chances(side, found.entries, np.zeros(len(found.entries), int))
            )
        return weighed

    def effective_lengths(self, workers: Workers) -> np.ndarray:
        n_targets = len(self.sequences.table)
        return self.yields(np.arange(n_targets), np.zeros(n_targets, np.int64))
