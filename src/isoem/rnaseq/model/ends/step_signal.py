"""What the signals of short fragments and of long reads share: their candidates are steps in the fragments' ends."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from isoem.rnaseq.model.ends.batch import locus_side_of, nearest
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.signal import LEAST_MOVE, Candidates, EndSignal, Sides
from isoem.rnaseq.model.ends.steps import Steps, steps_down

_WIDEST_GAP = 100  # bases by which an end is put past the last fragment, where those are far apart


class SideEnds(NamedTuple):
    """The fragments' ends in which steps are looked for."""

    ends: np.ndarray  # places
    steep_rise: float  # times by which their density must rise in a flank to show that other RNA begins there
    # Per locus side.
    are_own: np.ndarray  # whether they are the fragments' own ends, and not only those of a read
    unread: np.ndarray  # bases by which a real end lies past its step
    blur: np.ndarray  # bases by which a step may miss an annotated end, and still be that


class StepSignal(EndSignal):
    """A signal whose fragments thin out at a real end."""

    @abstractmethod
    def side_ends(self, sides: Sides) -> SideEnds:
        """Where to look for steps."""

    @abstractmethod
    def inflation(self, steps: Steps, ends: np.ndarray, is_5_prime: np.ndarray, dispersion: float) -> np.ndarray:
        """For each step, the factor on its charge. `ends` ascend, and `is_5_prime` is per step."""

    def candidates(self, sides: Sides, layout: EndLayout, dispersion: float, least_gain: float) -> Candidates:
        """The steps down that no splice site explains."""
        seen = self.side_ends(sides)
        ends = np.sort(seen.ends)
        annotated = sides.annotated
        shown = annotated[seen.are_own[locus_side_of(annotated)]]
        sites = np.concatenate([sides.splice_sites, sides.inward_edges, shown])
        order = sides.exons.inner.argsort()
        steps = steps_down(ends, sites, sides.exons.inner[order], sides.exons.outer[order], dispersion, seen.steep_rise)
        is_unexplained = np.abs(steps.position - nearest(sides.splice_sites, steps.position)) >= LEAST_MOVE
        steps = steps.take(is_unexplained & (steps.gain >= least_gain))

        # The last fragment lies short of the end, on average by the gap between two fragments.
        side = locus_side_of(steps.position)
        gap = np.minimum(1 / steps.inside, _WIDEST_GAP).astype(int)
        gap *= steps.position != nearest(annotated, steps.position)
        place = steps.position + seen.unread[side] + gap
        near_end = nearest(annotated, place)
        place = np.where(np.abs(place - near_end) < seen.blur[side] + gap, near_end, place)

        order = np.lexsort((-steps.gain, side))
        _, clearest = np.unique(place[order], return_index=True)  # of the steps at one place
        order = order[np.sort(clearest)]
        steps = steps._replace(position=place).take(order)
        inflation = self.inflation(steps, ends, sides.is_5_prime[side[order]], dispersion)
        return Candidates(steps.position, inflation, steps.last_rise)
