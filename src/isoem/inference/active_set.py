"""The active set of a giant component: the targets that have not converged, and those that they compete with.

Reads in repeats, or tags that end in the poly(A) tail, can join thousands of genes into one component, where a few slow
genes would hold up all the rest. So `em` asks here for the active set, as a small problem of its own, and runs on that.

The targets outside the active set keep their rates, and stay in its read classes as a fixed mass. Targets that the data
treat alike are in it, or outside it, together.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference.classes import ReadClasses, mass_of
from isoem.inference.squarem import State
from isoem.runtime.jit import inline, kernel

_SHARE_THAT_MATTERS = 0.01  # a class matters to a target if it gives at least this share of its count; a round figure
_INACTIVE = -1  # in the place of a new slot


class ActiveSet(NamedTuple):
    """Some targets of a component, with all that EM needs to run on them alone."""

    classes: ReadClasses  # those with an active target, as one component with slots of its own; `items` is empty
    state: State  # a copy, for those slots and classes
    old_slots: np.ndarray  # per slot, the slot that its target had in the classes that it was taken from


def active_set_of(classes: ReadClasses, component: int, state: State, moving_slots: np.ndarray) -> ActiveSet:
    """The moving targets of a component, and their competitors: those that share a class that matters to both.

    `classes` and `state` may themselves be those of an active set.
    """
    first_class, end_class = classes.component_classes[component : component + 2].tolist()
    is_moving = np.zeros(len(classes.members), bool)
    is_moving[moving_slots] = True
    is_active = is_moving.copy()
    _mark_competitors(classes, first_class, end_class, state, is_moving, is_active)
    old_slots = np.flatnonzero(is_active)

    active_classes, fixed_mass = _restricted_classes(classes, first_class, end_class, state, old_slots)
    active_state = State(
        lengths=state.lengths[old_slots],
        pseudo_counts=state.pseudo_counts[old_slots],
        counts=state.counts[old_slots],
        once=state.once[old_slots],
        twice=state.twice[old_slots],
        rates=state.rates[old_slots],
        fixed_mass=fixed_mass,
    )
    return ActiveSet(active_classes, active_state, old_slots)


def _restricted_classes(
    classes: ReadClasses, first_class: int, end_class: int, state: State, old_slots: np.ndarray
) -> tuple[ReadClasses, np.ndarray]:
    """The classes first_class:end_class with only their entries in `old_slots`, and each one's mass in the others."""
    new_slot = np.full(len(classes.members), _INACTIVE, np.int32)
    new_slot[old_slots] = np.arange(len(old_slots))

    # There is room for the whole component, since pages that are never written cost nothing.
    most_classes = end_class - first_class
    most_entries = classes.bounds[end_class] - classes.bounds[first_class]
    fixed_mass = np.empty(most_classes)
    out = classes._replace(
        bounds=np.zeros(most_classes + 1, np.int64),
        items=classes.items[:0],
        slots=np.empty(most_entries, np.int32),
        weights=np.empty(most_entries, np.float32),
        counts=np.empty(most_classes),
        members=classes.members[old_slots],
        component_slots=np.array([0, len(old_slots)]),
        ceilings=classes.ceilings[old_slots],
    )
    n_classes = _copy_active_entries(classes, first_class, end_class, state, new_slot, out, fixed_mass)

    n_entries = out.bounds[n_classes]
    trimmed = out._replace(
        bounds=out.bounds[: n_classes + 1],
        slots=out.slots[:n_entries],
        weights=out.weights[:n_entries],
        counts=out.counts[:n_classes],
        component_classes=np.array([0, n_classes]),
    )
    return trimmed, fixed_mass[:n_classes]


@kernel
def _mark_competitors(
    classes: ReadClasses, first_class: int, end_class: int, state: State, is_moving: np.ndarray, is_active: np.ndarray
) -> None:
    """Wherever a class matters to a moving target, set `is_active` for all to which it matters. Masks are per slot."""
    for row in range(first_class, end_class):
        mass = state.fixed_mass[row] + mass_of(classes, row, state.rates)
        scale = classes.counts[row] / mass / _SHARE_THAT_MATTERS
        # `|=` and `&` in the place of `if` and `and` keep these loops free of branches, for speed.
        matters_to_moving = False
        for entry in range(classes.bounds[row], classes.bounds[row + 1]):
            slot = classes.slots[entry]
            matters_to_moving |= is_moving[slot] & _matters(state, slot, classes.weights[entry], scale)
        if matters_to_moving:
            for entry in range(classes.bounds[row], classes.bounds[row + 1]):
                slot = classes.slots[entry]
                is_active[slot] |= _matters(state, slot, classes.weights[entry], scale)


@inline
def _matters(state: State, slot: int, weight: float, scale: float) -> bool:
    """Whether a class matters to a target. `scale` is its fragments per unit of mass, over _SHARE_THAT_MATTERS."""
    return weight * state.rates[slot] * scale >= state.counts[slot]


@kernel
def _copy_active_entries(
    classes: ReadClasses,
    first_class: int,
    end_class: int,
    state: State,
    new_slot: np.ndarray,
    out: ReadClasses,
    fixed_mass: np.ndarray,
) -> int:
    """Copy the classes that have an active target to `out`, and return their number.

    The entries of other targets are not copied, but summed into each class's `fixed_mass`.
    """
    n_classes = 0
    n_entries = 0
    for row in range(first_class, end_class):
        inactive_mass = state.fixed_mass[row]
        for entry in range(classes.bounds[row], classes.bounds[row + 1]):
            slot = classes.slots[entry]
            weight = classes.weights[entry]
            if new_slot[slot] == _INACTIVE:
                inactive_mass += weight * state.rates[slot]
            else:
                out.slots[n_entries] = new_slot[slot]
                out.weights[n_entries] = weight
                n_entries += 1
        if n_entries > out.bounds[n_classes]:
            out.counts[n_classes] = classes.counts[row]
            out.bounds[n_classes + 1] = n_entries
            fixed_mass[n_classes] = inactive_mass
            n_classes += 1
    return n_classes
