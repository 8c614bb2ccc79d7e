"""`Terms`: what a protocol gives the fit. One is made for each batch of loci."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.model.ends.options import Ends, Sites
from isoem.rnaseq.model.fit.loci import Batch, Loci
from isoem.rnaseq.model.fit.problem import Cells, Problem
from isoem.rnaseq.model.fit.rows import PieceEdges
from isoem.rnaseq.model.fit.sample import FitSample, Molecules
from isoem.rnaseq.model.fit.solver import Fit
from isoem.rnaseq.model.library import LibraryModel
from isoem.rnaseq.model.stored import SharedFactors
from isoem.rnaseq.model.weights import Weighed
from isoem.runtime.workers import Workers


class Study(NamedTuple):
    """What is fitted: one sample or, in `joint`, many, with the ends that their isoforms may have."""

    molecules: Molecules
    samples: list[FitSample]
    sites: Sites  # the candidates, of which the `ends` have the clearest
    ends: Ends
    loci: Loci
    shared: SharedFactors | None = None  # local factors that other samples have shown


class FittedWeights(NamedTuple):
    """The model at its maximum, as the read classes need it."""

    weigh: Callable[[Compatibilities], Weighed]
    log_bias: np.ndarray  # per target: the mean of the sequence's factors in its locus, which the weights leave out
    edges: PieceEdges | None = None  # of the pieces within which a fragment's place changes no weight


class Terms(ABC):
    """The likelihood of one batch under one protocol."""

    fits_pre_mrnas: ClassVar[bool]  # or else the background stands for them
    learning_loci: ClassVar[int]  # the deepest loci, from which what holds for the whole library is learned
    turns: ClassVar[tuple[int, int]]  # of fitting those loci and learning: under the annotated ends, and under all

    problem: Problem

    def __init__(self, study: Study, batch: Batch) -> None:
        self.study = study
        self.batch = batch

    @abstractmethod
    def use(self, study: Study) -> None:
        """Build the `problem` anew after the library's model has changed. The study's ends and loci are the same."""

    @classmethod
    @abstractmethod
    def candidates(cls, study: Study, chosen: np.ndarray) -> Sites:
        """Where the reads of the chosen loci suggest real ends."""

    @classmethod
    @abstractmethod
    def learned(cls, fits: Sequence[tuple[Self, Fit]], turn: int, workers: Workers) -> LibraryModel:
        """The model of the study's one sample, improved by these fits. Turns under the annotated ends are below 0."""

    @classmethod
    def has_settled(cls, before: LibraryModel, after: LibraryModel) -> bool:
        """Whether a turn has changed so little that the remaining ones can be left out."""
        return False

    @abstractmethod
    def kept(self, fit: Fit) -> Any:
        """What `fitted_weights` needs of this batch, as a named tuple of arrays, or None."""

    @classmethod
    @abstractmethod
    def fitted_weights(cls, study: Study, shares: np.ndarray, kept: Any) -> FittedWeights:
        """The weights of the study's one sample. `shares` is per option, and `kept` has all batches' end to end."""

    @property
    def without_shared_factors(self) -> Problem:
        return self.problem

    @property
    def doubtful_cells(self) -> Cells:
        """The prior of all that is uncertain about the local factors."""
        return self.problem.cells

    def level_variances(self, lengths: np.ndarray) -> np.ndarray:
        """The variance of the log of the mean local factor of genes with these effective lengths."""
        return np.zeros(len(lengths))

    def local_factors(self, fit: Fit) -> SharedFactors | None:
        """The fitted local factors, if the protocol has any."""
        return None
