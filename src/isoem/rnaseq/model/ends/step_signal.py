"""What the signals of short fragments and of long reads share: their candidates are steps in the fragments' ends."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation import MINUS, PLUS
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.signal import LEAST_MOVE, Candidates, EndSignal, Side
from isoem.rnaseq.model.ends.steps import Steps, steps_down
from isoem.rnaseq.reference.ends import LEFT

_WIDEST_GAP = 100  # bases by which an end is put past the last fragment, where those are far apart
_NO_CANDIDATES = Candidates(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64))


class SideEnds(NamedTuple):
    """The fragments' ends on one side, in which steps are looked for."""

    ends: np.ndarray  # outward
    are_own: bool  # whether they are the fragments' own ends, and not only those of a read
    unread: int  # bases by which a real end lies past its step
    blur: int  # bases by which a step may miss an annotated end, and still be that
    steep_rise: float  # times by which their density must rise in a flank to show that other RNA begins there


class StepSignal(EndSignal):
    """A signal whose fragments thin out at a real end."""

    @abstractmethod
    def side_ends(self, fragments: np.ndarray, side: int, is_5_prime: bool) -> SideEnds:
        """Where to look for steps on one side of a locus."""

    @abstractmethod
    def inflation(self, steps: Steps, ends: np.ndarray, is_5_prime: bool, dispersion: float) -> np.ndarray:
        """For each step, the factor on its charge."""

    def candidates(self, side: Side, layout: EndLayout, dispersion: float, least_gain: float) -> Candidates:
        """The steps down that no splice site explains."""
        is_5_prime = bool(side.exons["strand"][0] == (PLUS if side.side == LEFT else MINUS))
        seen = self.side_ends(side.fragments, side.side, is_5_prime)
        ends = np.sort(seen.ends).astype(np.int64)
        annotated = side.annotated
        sites = np.concatenate([side.splice_sites, side.inward_edges, annotated if seen.are_own else annotated[:0]])

        inner = side.exons["inner"].astype(np.int64)
        order = inner.argsort()
        steps = steps_down(ends, sites, inner[order], side.outer[order], dispersion, seen.steep_rise)
        is_clear = steps.gain >= least_gain
        if not is_clear.any():
            return _NO_CANDIDATES
        position = steps.position
        is_unexplained = (np.abs(position[:, None] - side.splice_sites) >= LEAST_MOVE).all(axis=1)

        # The last fragment lies short of the end, on average by the gap between two fragments.
        gap = np.minimum(1 / steps.inside, _WIDEST_GAP).astype(int) * (position[:, None] != annotated).all(axis=1)
        position = position + seen.unread + gap
        nearest = annotated[np.abs(position[:, None] - annotated).argmin(axis=1)]
        position = np.where(np.abs(position - nearest) < seen.blur + gap, nearest, position)

        order = (is_unexplained & is_clear).nonzero()[0]
        order = order[(-steps.gain[order]).argsort(kind="stable")]
        if len(order) > 1:  # of the steps at one place, keep the clearest
            first_alike = (position[order, None] == position[order]).argmax(axis=1)
            order = order[first_alike == np.arange(len(order))]
        steps = Steps._make(column[order] for column in steps._replace(position=position))
        return Candidates(steps.position, self.inflation(steps, ends, is_5_prime, dispersion), steps.last_rise)
