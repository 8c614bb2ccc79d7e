"""Groups of targets that the data cannot tell apart.

Two targets are joined if they fit nearly the same fragments, and giving all their fragments to either one lowers the
log likelihood by less than would be significant.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ReadClasses, mass_of
from isoem.inference.union_find import find, roots, union
from isoem.jit import inline, kernel

_SIGNIFICANT = 1.92  # half the 95% quantile of chi-squared with one degree of freedom
_SAME_FRAGMENTS = 0.02  # the share by which the numbers of fragments that fit each may differ
_FEWEST_FRAGMENTS = 0.5  # of the two together
_MOST_TRIALS = 32  # per target


class _Work(NamedTuple):
    lengths: np.ndarray  # per slot, as are the next five
    counts: np.ndarray
    rates: np.ndarray
    fitting: np.ndarray  # the fragments that fit
    heaviest: np.ndarray  # the class that gives it most
    most: np.ndarray
    totals: np.ndarray  # per class, the sum of weight * rate
    bounds: np.ndarray  # the entries again, slot after slot
    rows: np.ndarray
    weights: np.ndarray


def groups(solution: em.Solution, n_wanted: int) -> np.ndarray:
    """For each of the first targets, the lowest target of its group."""
    classes, lengths, estimate = solution
    members, parent = classes.members, np.arange(classes.n_targets, dtype=np.int32)
    fitting, most = np.zeros((2, len(members)))
    own = (lengths[members].astype(np.float64), estimate.counts[members], estimate.rates[members])
    by_slot = (np.zeros(len(members) + 2, np.int64), np.empty_like(classes.slots), np.empty_like(classes.weights))
    work = _Work(*own, fitting, np.zeros(len(members), np.int64), most, np.zeros(len(classes.counts)), *by_slot)
    _list_by_slot(classes, work)
    _join_all(classes, work, n_wanted, parent)
    return roots(parent)[:n_wanted]


@kernel
def _list_by_slot(classes: ReadClasses, work: _Work) -> None:
    """A counting sort. Place s + 1 of the bounds is slot s's cursor, which ends where the next slot begins."""
    for slot in classes.slots:
        work.bounds[slot + 2] += 1
    for place in range(1, len(work.bounds)):
        work.bounds[place] += work.bounds[place - 1]
    for row in range(len(classes.counts)):
        for entry in range(classes.bounds[row], classes.bounds[row + 1]):
            at = work.bounds[classes.slots[entry] + 1]
            work.rows[at], work.weights[at] = row, classes.weights[entry]
            work.bounds[classes.slots[entry] + 1] = at + 1


@kernel
def _join_all(classes: ReadClasses, work: _Work, n_wanted: int, parent: np.ndarray) -> None:
    for component in range(len(classes.component_slots) - 1):
        first, end = classes.component_classes[component], classes.component_classes[component + 1]
        for row in range(first, end):
            _survey(classes, row, work)
        for slot in range(classes.component_slots[component], classes.component_slots[component + 1]):
            own, row, trials = classes.members[slot], work.heaviest[slot], 0
            for other in classes.slots[classes.bounds[row] : classes.bounds[row + 1]]:
                if max(own, classes.members[other]) >= n_wanted or not _is_candidate(work, slot, other):
                    continue
                if trials < _MOST_TRIALS and find(parent, own) != find(parent, classes.members[other]):
                    trials += 1
                    if _are_alike(classes, work, slot, other):
                        union(parent, own, classes.members[other])


@inline
def _survey(classes: ReadClasses, row: int, work: _Work) -> None:
    work.totals[row] = mass_of(classes, row, work.rates)
    for entry in range(classes.bounds[row], classes.bounds[row + 1]):
        slot, given = classes.slots[entry], classes.counts[row] * classes.weights[entry] / work.totals[row]
        if entry == classes.bounds[row] or slot != classes.slots[entry - 1]:
            work.fitting[slot] += classes.counts[row] * min(1000 * classes.weights[entry], 1)
        if given >= work.most[slot]:
            work.most[slot], work.heaviest[slot] = given, row


@inline
def _is_candidate(work: _Work, slot: int, other: int) -> bool:
    """Each pair is tried from the side that has more fragments."""
    return (
        work.counts[slot] >= work.counts[other]
        and work.counts[slot] + work.counts[other] >= _FEWEST_FRAGMENTS
        and abs(work.fitting[slot] - work.fitting[other]) <= _SAME_FRAGMENTS * work.fitting[slot]
    )


@inline
def _are_alike(classes: ReadClasses, work: _Work, a: int, b: int) -> bool:
    both = work.counts[a] + work.counts[b]
    loss_a = loss_b = apart = 0.0
    at_a, at_b = work.bounds[a], work.bounds[b]
    while at_a < work.bounds[a + 1] or at_b < work.bounds[b + 1]:
        row = min(_next_row(work, a, at_a), _next_row(work, b, at_b))
        on_a, at_a = _weight_on(work, row, a, at_a)
        on_b, at_b = _weight_on(work, row, b, at_b)
        if on_a or on_b:
            rest = max(work.totals[row] - on_a * work.rates[a] - on_b * work.rates[b], 0)
            loss_a -= classes.counts[row] * np.log((rest + on_a * both / work.lengths[a]) / work.totals[row])
            loss_b -= classes.counts[row] * np.log((rest + on_b * both / work.lengths[b]) / work.totals[row])
            apart += classes.counts[row] * (min(on_a, on_b) < max(on_a, on_b) / 1000)
            if apart > 2 * _SAME_FRAGMENTS * work.fitting[a]:
                return False
    return max(loss_a, loss_b) < _SIGNIFICANT


@inline
def _next_row(work: _Work, slot: int, at: int) -> int:
    return work.rows[at] if at < work.bounds[slot + 1] else len(work.totals)


@inline
def _weight_on(work: _Work, row: int, slot: int, at: int) -> tuple[float, int]:
    """The slot's weight in a class, from place `at` of its list, and the place after that class."""
    weight = 0.0
    while _next_row(work, slot, at) == row:
        weight, at = weight + work.weights[at], at + 1
    return weight, at
