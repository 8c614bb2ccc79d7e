"""Items whose rates EM does not estimate, such as a background that was measured elsewhere.

A `ClassTable` collects them like any other, after the items of targets. Here they are taken out of the classes, so that
they can come back as one `fixed_mass` for each class.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ReadClasses
from isoem.runtime.arrays import bounds_of, row_of_each


class FixedEntries(NamedTuple):
    """The entries that were taken out. Classes that had no others are numbered after those that are left."""

    row: np.ndarray  # per entry, its class
    item: np.ndarray  # counted from the first fixed item
    weight: np.ndarray
    emptied_counts: np.ndarray  # per class that had no others, its fragments

    def mass(self, rates: np.ndarray, n_classes: int) -> np.ndarray:
        """For each of the first classes, the sum of weight * rate. `rates` is per fixed item."""
        sums = np.bincount(self.row, self.weight * rates[self.item], n_classes)
        return sums[:n_classes].astype(float, copy=False)  # the sums of no entries at all are integers

    def fragments(self, classes: ReadClasses, target_rates: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The fragments that each fixed item is given, if the classes' `fixed_mass` is from the same `rates`."""
        counts = np.r_[classes.counts, self.emptied_counts]
        masses = self.mass(rates, len(counts))
        masses[: len(classes.counts)] = em.class_masses(classes, target_rates)
        per_mass = np.divide(counts, masses, out=np.zeros(len(counts)), where=masses > 0)
        return rates * np.bincount(self.item, self.weight * per_mass[self.row], len(rates))


def split_fixed_items(classes: ReadClasses, first_item: int) -> tuple[ReadClasses, FixedEntries]:
    """The classes without the items from `first_item` on, and without the last target, which stood for those."""
    n_targets = classes.n_targets - 1
    n_slots = int(np.searchsorted(classes.members == n_targets, True))  # if it has a slot, that is the last
    n_components = int(np.searchsorted(classes.component_slots, n_slots))
    n_classes = classes.component_classes[n_components]

    fixed_entries = np.flatnonzero(classes.items >= first_item)
    row = row_of_each(classes.bounds)[fixed_entries]
    fixed = FixedEntries(
        row, classes.items[fixed_entries] - first_item, classes.weights[fixed_entries], classes.counts[n_classes:]
    )
    n_fixed = np.bincount(row, minlength=n_classes)[:n_classes]
    is_kept = classes.items < first_item
    rest = ReadClasses(
        bounds=classes.bounds[: n_classes + 1] - bounds_of(n_fixed),
        items=classes.items[is_kept],
        slots=classes.slots[is_kept],
        weights=classes.weights[is_kept],
        counts=classes.counts[:n_classes],
        fixed_mass=np.zeros(n_classes),
        members=classes.members[:n_slots],
        component_classes=classes.component_classes[: n_components + 1],
        component_slots=classes.component_slots[: n_components + 1],
        ceilings=classes.ceilings[:n_slots],
        n_targets=n_targets,
    )
    return rest, fixed
