"""The read classes of a part of a sample, such as one well of a plate."""

import numpy as np

from isoem.inference.classes import ReadClasses
from isoem.runtime.arrays import run_starts, take_rows


def with_counts(classes: ReadClasses, rows: np.ndarray, counts: np.ndarray) -> ReadClasses:
    """Only these classes, which ascend, with these counts and no fixed mass. What is in none of them goes."""
    bounds, entries = take_rows(classes.bounds, rows)
    old_slots = classes.slots[entries]
    is_used = np.zeros(len(classes.members), bool)
    is_used[old_slots] = True
    slots_before = np.r_[0, np.cumsum(is_used)].astype(np.int32)

    component = np.searchsorted(classes.component_classes, rows, "right") - 1
    first_rows = np.flatnonzero(run_starts(component))
    return ReadClasses(
        bounds=bounds,
        items=classes.items[entries],
        slots=slots_before[old_slots],
        weights=classes.weights[entries],
        counts=counts.astype(np.float64),
        fixed_mass=np.zeros(len(rows)),
        members=classes.members[is_used],
        component_classes=np.r_[first_rows, len(rows)],
        component_slots=np.r_[slots_before[classes.component_slots[component[first_rows]]], slots_before[-1]].astype(
            np.int64
        ),
        ceilings=np.full(slots_before[-1], np.inf),
        n_targets=classes.n_targets,
    )
