"""What a protocol must answer. That is all that the pipeline needs to count its fragments.

The coverage model, the report's curves and assembly need fragment lengths too, and so ask for a `FragmentedModel`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from isoem.inference.em import UNNORMALISED_LENGTH
from isoem.log import Log
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.fitting import FitRule
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.model.bias.fitting import PlacedFragments
from isoem.rnaseq.model.ends.signal import EndSignal
from isoem.rnaseq.model.strandedness import STRANDED_SHARE
from isoem.rnaseq.model.weights import Weighed
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.workers import Workers


class TrainingSettings(NamedTuple):
    """What is known of the model before training. A protocol ignores what does not apply to it."""

    fragment_mean: float | None = None
    fragment_std_dev: float | None = None
    read_length: int = 0  # the mean, as seen
    with_bias: bool = True
    with_end_sequences: bool = True  # off where hexamer weights already correct for them


class Trained(NamedTuple):
    """What training gives."""

    model: "LibraryModel"
    placed: PlacedFragments | None = None  # the training sample, for the report's plot of coverage


@dataclass(frozen=True)
class LibraryModel(ABC):
    """The model of one sample's library. A subclass is a protocol, and answers four questions:

    1. How does a read fit a target?          `fit_rule`, with `geometry_for`
    2. How is the model trained?              `train`, and `end_signal` for the real ends
    3. What does a fit weigh?                 `weigh`
    4. What is a target's effective length?   `effective_lengths`, and `plain_lengths` for the same without bias
    """

    strandedness: str
    sequences: TargetSequences

    name: ClassVar[str]  # as in --protocol
    fit_rule: ClassVar[FitRule]
    counts_molecules: ClassVar[bool]  # whether a molecule gives one fragment, however long it is
    shows_ends: ClassVar[bool] = True  # whether real ends can be found, from its `end_signal`
    stranded_share: ClassVar[float] = STRANDED_SHARE  # of the fragments on one side, from which the others are dropped

    @property
    def is_biased(self) -> bool:
        """Whether the effective lengths hold a learned bias, whose overall scale is arbitrary."""
        return False

    @classmethod
    def geometry_for(cls, sample: Sample) -> Geometry:
        """The sample's geometry, with whatever the rule of fit must learn before the first sweep."""
        return sample.geometry

    @classmethod
    @abstractmethod
    def end_signal(
        cls,
        sample: list[Compatibilities],
        strandedness: str,
        sequences: TargetSequences,
        settings: TrainingSettings,
        workers: Workers,
    ) -> EndSignal:
        """How the fragments show real ends, as far as the training sample tells under the annotated ones."""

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
    ) -> Trained:
        """Learn a model from the training sample."""

    @abstractmethod
    def weigh(self, found: Compatibilities) -> Weighed:
        """The log weight of each entry, and the fate of each fragment."""

    @abstractmethod
    def effective_lengths(self, workers: Workers, wanted: np.ndarray | None = None) -> np.ndarray:
        """For each target, the fragments that one molecule gives, up to a factor that is the same for all targets.

        EM divides counts by it. The tables do too, unless `counts_molecules` is set: they then use `molecule_lengths`.
        If `wanted` lists some targets, the others' lengths may be left rough.
        """

    def plain_lengths(self, lengths: np.ndarray) -> np.ndarray:
        """The effective lengths without bias and repeats of transcripts with these lengths.

        They are all equal, unless a protocol cuts its molecules into fragments.
        """
        return np.full(len(lengths), UNNORMALISED_LENGTH)

    def molecule_lengths(self) -> np.ndarray:
        """Where `counts_molecules` is set, what the tables divide each isoform's count by."""
        return self.plain_lengths(self.sequences.table["extent"][: self.sequences.n_isoforms])
