"""A batch of loci whose ends are searched at once, since most loci are too small to be worth a call to numpy.

Each locus has two sides, which are numbered 2 * locus + side. All of them lie far apart on one *line*, in that order.
A *place* is an outward position on that line, so one sort or one binary search serves all loci.
"""

from typing import NamedTuple

import numpy as np

from isoem.arrays import distinct, row_of_each, stable_order, take_rows
from isoem.inference.classes import ReadClasses
from isoem.rnaseq.reference.ends import SIDES

_SPACING = 1 << 34  # between two sides on the line; positions lie within 2^31 of 0, so none is near another side's
NO_PLACE = np.iinfo(np.int64).max // 2  # past all sides, and safe to add to


class Batch(NamedTuple):
    """Loci are numbered from 0 within it, and none is empty."""

    fragments: np.ndarray  # FRAGMENT, locus after locus
    bounds: np.ndarray  # per locus, in the fragments
    locus: np.ndarray  # per fragment
    targets: np.ndarray  # those that the fragments fit; locus after locus, and ascending in each
    target_locus: np.ndarray

    @property
    def n_loci(self) -> int:
        return len(self.bounds) - 1

    def of_locus(self, locus: int) -> np.ndarray:
        return self.fragments[self.bounds[locus] : self.bounds[locus + 1]]

    def places(self, side: int) -> np.ndarray:
        """Each fragment's end on one side."""
        return on_line(locus_sides(self.locus, side), self.fragments["ends"][:, side])

    def numbers_of(self, targets: np.ndarray) -> np.ndarray:
        """Where each of these is among the batch's `targets`."""
        order = np.argsort(self.targets)
        return order[np.searchsorted(self.targets[order], targets)]


def batch_of(
    fragments: np.ndarray, bounds: np.ndarray, loci: np.ndarray, classes: ReadClasses, locus_of_target: np.ndarray
) -> Batch:
    """The batch of some `loci`, which ascend. `bounds` are those of all loci in the `fragments`."""
    bounds, chosen = take_rows(bounds, loci)
    fragments = fragments.take(chosen)
    _, entries = take_rows(classes.bounds, distinct(fragments["read_class"]))
    targets = distinct(classes.items[entries])
    target_locus = np.searchsorted(loci, locus_of_target[targets])
    order = stable_order(target_locus)
    return Batch(fragments, bounds, row_of_each(bounds), targets[order], target_locus[order])


def locus_sides(locus: np.ndarray, side: np.ndarray | int) -> np.ndarray:
    return len(SIDES) * locus.astype(np.int64) + side


def on_line(locus_side: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The places of outward positions."""
    return locus_side * _SPACING + position


def locus_side_of(place: np.ndarray) -> np.ndarray:
    return (place + _SPACING // 2) // _SPACING


def position_of(place: np.ndarray) -> np.ndarray:
    return place - locus_side_of(place) * _SPACING


def nearest(known: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each place, the nearest of the `known` ones, which ascend; of two, the inner. It may be another side's."""
    known = np.concatenate([[-NO_PLACE], known, [NO_PLACE]])
    after = np.searchsorted(known, places)
    inner = known[after - 1]
    outer = known[after]
    return np.where(places - inner <= outer - places, inner, outer)
