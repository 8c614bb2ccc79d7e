"""How a protocol's fragments show where their molecules end. The rest of this package is the same for all protocols.

`slopes.py` is the signal of short fragments, and `piles.py` that of long reads.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.steps import Steps

LEAST_MOVE = 10  # bases; aligners run a few bases past an edge, and poly(A) sites vary by as much


class SideEnds(NamedTuple):
    """The fragments' ends on one side, in which steps are looked for."""

    ends: np.ndarray  # outward
    are_own: bool  # whether they are the fragments' own ends, and not only those of a read
    unread: int  # bases by which a real end lies past its step
    blur: int  # bases by which a step may miss an annotated end, and still be that
    steep_rise: float  # times by which their density must rise in a flank to show that other RNA begins there


class Entries(NamedTuple):
    """A locus's fragments on its stretched targets. All are per entry."""

    fragments: np.ndarray  # FRAGMENT
    target: np.ndarray
    position: np.ndarray  # (entries, 2, options): by side, each option's end on the genome, outward
    cut_off: np.ndarray  # in that shape: the bases that the option cuts off the stretched target


class EndSignal(ABC):
    """What a sample's fragments can show, as far as it is known before its real ends are."""

    shows_both_ends: ClassVar[bool]  # whether a single read is the whole fragment
    has_bumps: ClassVar[bool]  # whether uneven coverage can pass for an end
    fewest_fragments: ClassVar[int]  # in a locus; fewer cannot earn any charge

    @classmethod
    @abstractmethod
    def pooled(cls, signals: Sequence[Self]) -> Self:
        """The signal of several samples together."""

    @property
    @abstractmethod
    def shortest(self) -> int:
        """The bases to which an end may cut an isoform."""

    @property
    @abstractmethod
    def log_pair_lengths(self) -> np.ndarray:
        """The log probability of each length of a pair."""

    @abstractmethod
    def side_ends(self, fragments: np.ndarray, side: int, is_5_prime: bool) -> SideEnds:
        """Where to look for steps on one side of a locus."""

    @abstractmethod
    def inflation(self, steps: Steps, ends: np.ndarray, is_5_prime: bool, dispersion: float) -> np.ndarray:
        """For each step, the factor on its charge, since deep coverage tells less than its counts suggest."""

    @abstractmethod
    def cells(self, fragments: np.ndarray, side: int, options: np.ndarray) -> np.ndarray:
        """A number from 0 for each fragment, equal for those that the ascending `options` of a side treat alike."""

    @abstractmethod
    def fits(self, entries: Entries, layout: EndLayout) -> tuple[np.ndarray, np.ndarray | float]:
        """How well each entry fits each option, from 0 to 1, of shape (entries, 2, options); and a factor for each."""

    @abstractmethod
    def effective_lengths(self, lengths: np.ndarray) -> np.ndarray:
        """Those of molecules with these lengths."""
