"""Narrowing a giant component to its unsettled part, so that a few slow genes do not hold up all the rest.

Reads in repeats, or tags that end in the poly(A) tail, can join thousands of genes. The targets left out of the part
keep their rates, and stay in its classes as a fixed mass. Targets that the data treat alike are kept or left together.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference.classes import ReadClasses, mass_of
from isoem.jit import kernel

_FAIR_SHARE = 0.01  # of a target's count, from which a class matters to it


class Standing(NamedTuple):
    """Where EM has got to."""

    counts: np.ndarray  # per slot, as is the next
    rates: np.ndarray
    outside: np.ndarray  # per class, the sum of weight * rate over targets that are left out


class Part(NamedTuple):
    classes: ReadClasses  # one component, without items
    outside: np.ndarray
    slots: np.ndarray  # that its targets had before


def narrowed(classes: ReadClasses, component: int, now: Standing, moving: np.ndarray) -> Part:
    """The moving slots and their rivals: those with which they share a class that matters to both."""
    first, end = classes.component_classes[component : component + 2].tolist()
    is_moving, is_chosen = np.zeros((2, len(classes.members)), bool)
    is_moving[moving] = is_chosen[moving] = True
    _choose_rivals(classes, first, end, now, is_moving, is_chosen)
    slots, room = np.flatnonzero(is_chosen), classes.bounds[end] - classes.bounds[first]
    new_slot = np.full(len(is_chosen), -1, np.int32)
    new_slot[slots] = np.arange(len(slots))
    counts, outside = np.empty((2, end - first))
    out = classes._replace(
        bounds=np.zeros(end - first + 1, np.int64),
        items=classes.items[:0],
        slots=np.empty(room, np.int32),  # pages that are never written cost nothing
        weights=np.empty(room, np.float32),
        counts=counts,
        members=classes.members[slots],
        component_slots=np.array([0, len(slots)]),
        ceilings=classes.ceilings[slots],
    )
    n = _copy_chosen(classes, first, end, now, new_slot, out, outside)
    size = out.bounds[n]
    out = out._replace(bounds=out.bounds[: n + 1], slots=out.slots[:size], weights=out.weights[:size])
    return Part(out._replace(counts=counts[:n], component_classes=np.array([0, n])), outside[:n], slots)


@kernel
def _choose_rivals(
    classes: ReadClasses, first: int, end: int, now: Standing, is_moving: np.ndarray, is_chosen: np.ndarray
) -> None:
    for row in range(first, end):
        share = classes.counts[row] / (now.outside[row] + mass_of(classes, row, now.rates)) / _FAIR_SHARE
        is_contested = False
        for entry in range(classes.bounds[row], classes.bounds[row + 1]):
            slot = classes.slots[entry]
            is_contested |= is_moving[slot] & (classes.weights[entry] * now.rates[slot] * share >= now.counts[slot])
        if is_contested:
            for entry in range(classes.bounds[row], classes.bounds[row + 1]):
                slot = classes.slots[entry]
                is_chosen[slot] |= classes.weights[entry] * now.rates[slot] * share >= now.counts[slot]


@kernel
def _copy_chosen(
    classes: ReadClasses,
    first: int,
    end: int,
    now: Standing,
    new_slot: np.ndarray,
    out: ReadClasses,
    outside: np.ndarray,
) -> int:
    """Returns the number of classes that have a chosen target."""
    n = size = 0
    for row in range(first, end):
        left_out = now.outside[row]
        for entry in range(classes.bounds[row], classes.bounds[row + 1]):
            slot = classes.slots[entry]
            if new_slot[slot] < 0:
                left_out += classes.weights[entry] * now.rates[slot]
            else:
                out.slots[size], out.weights[size] = new_slot[slot], classes.weights[entry]
                size += 1
        if size > out.bounds[n]:
            out.counts[n], outside[n], out.bounds[n + 1] = classes.counts[row], left_out, size
            n += 1
    return n
