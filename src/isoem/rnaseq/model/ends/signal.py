"""How a protocol's fragments show where their molecules end. The rest of this package is the same for all protocols.

`slopes.py` is the signal of short fragments, `piles.py` that of long reads, and `peaks.py` that of 3' libraries.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from isoem.rnaseq.model.ends.batch import Batch
from isoem.rnaseq.model.ends.layout import EndLayout

LEAST_MOVE = 10  # bases; aligners run a few bases past an edge, and poly(A) sites vary by as much


class MovableExons(NamedTuple):
    """The terminal exons whose ends may move, by locus side (see `batch.py`)."""

    locus_side: np.ndarray
    target: np.ndarray  # one that has it
    inner: np.ndarray  # the place of its other edge
    end: np.ndarray  # as annotated
    outer: np.ndarray  # where its flank ends


class Sides(NamedTuple):
    """Both sides of a batch's loci."""

    batch: Batch
    is_5_prime: np.ndarray  # per locus side
    exons: MovableExons
    # The places of the edges of all exons. One may be there many times.
    splice_sites: np.ndarray  # at which an exon ends, ascending
    inward_edges: np.ndarray  # at which one begins
    annotated: np.ndarray  # the transcripts' ends, ascending


class Candidates(NamedTuple):
    """The places at which molecules may end: by locus side, and on each the clearest first."""

    place: np.ndarray
    inflation: np.ndarray  # the factor on its charge, since deep coverage tells less than its counts suggest
    last_rise: np.ndarray  # the nearest place inside it at which other RNA seems to begin


class Molecules(NamedTuple):
    """Targets under each pair of options for their ends."""

    target: np.ndarray
    cut_off: np.ndarray  # (targets, 2, options): by side, the bases that each option cuts off the stretched target
    lengths: np.ndarray  # (targets, options, options), by left and right option


class Entries(NamedTuple):
    """Fragments on the stretched targets. All are per entry."""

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
    def candidates(self, sides: Sides, layout: EndLayout, dispersion: float, least_gain: float) -> Candidates:
        """The new ends that would gain at least so many nats on their own, and are worth a fit of the whole locus."""

    @abstractmethod
    def cells(self, batch: Batch, side: int, options: np.ndarray) -> np.ndarray:
        """A number for each fragment, equal for those of a locus that the ascending places of `options` treat alike."""

    @abstractmethod
    def fits(self, entries: Entries, layout: EndLayout) -> tuple[np.ndarray, np.ndarray | float]:
        """How well each entry fits each option, from 0 to 1, of shape (entries, 2, options); and a factor for each."""

    @abstractmethod
    def effective_lengths(self, molecules: Molecules, layout: EndLayout) -> np.ndarray:
        """In the shape of `molecules.lengths`."""
