"""Groups of targets that the data cannot tell apart.

They are found from a finished `em.Solution`, and `results` names them in the `group` column of the isoform table.

Two targets are joined if they fit nearly the same fragments, and giving all their fragments to either one lowers the
log likelihood by less than would be significant. A target is tested only against the others in its main read class.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ReadClasses, mass_of
from isoem.inference.union_find import find, roots, union
from isoem.runtime.jit import inline, kernel

_SIGNIFICANT_LOSS = 1.92  # in log likelihood: half the 95% quantile of chi-squared with one degree of freedom
_SAME_FRAGMENTS = 0.02  # the share by which the numbers of fragments that fit each of two targets may differ
_POOR_FIT_RATIO = 1000  # a fragment hardly fits a target where its weight is this many times below another's
_FEWEST_FRAGMENTS = 0.5  # that two targets must have together, so that absent ones are not grouped
_MOST_TESTS = 32  # per target; a round figure that bounds the work in classes with very many targets


class _Summary(NamedTuple):
    """What the tests need to know of each target and each class."""

    lengths: np.ndarray  # per slot, the effective length
    counts: np.ndarray  # per slot, EM's estimate
    rates: np.ndarray  # per slot, EM's estimate
    n_fitting: np.ndarray  # per slot, the fragments that fit the target; those that hardly fit count in part
    main_class: np.ndarray  # per slot, the class that gives it the most fragments
    main_share: np.ndarray  # per slot, those fragments divided by its rate
    class_mass: np.ndarray  # per class, the sum of weight * rate


class _EntriesBySlot(NamedTuple):
    """The entries of the read classes, transposed: for each slot, the classes that it is in."""

    bounds: np.ndarray  # slot s has the entries bounds[s]:bounds[s + 1]; one more place is needed while sorting
    rows: np.ndarray  # per entry, its class; ascending within a slot, and repeated if it has several items there
    weights: np.ndarray  # per entry
    n_classes: int


def groups(solution: em.Solution, n_wanted: int) -> np.ndarray:
    """For each of the first `n_wanted` targets, the lowest target of its group. Later targets join no group."""
    classes, lengths, estimate = solution
    members = classes.members
    summary = _Summary(
        lengths=lengths[members].astype(np.float64),
        counts=estimate.counts[members],
        rates=estimate.rates[members],
        n_fitting=np.zeros(len(members)),
        main_class=np.zeros(len(members), np.int64),
        main_share=np.zeros(len(members)),
        class_mass=np.zeros(len(classes.counts)),
    )
    by_slot = _EntriesBySlot(
        bounds=np.zeros(len(members) + 2, np.int64),
        rows=np.empty_like(classes.slots),
        weights=np.empty_like(classes.weights),
        n_classes=len(classes.counts),
    )
    _transpose(classes, by_slot)
    parent = np.arange(classes.n_targets, dtype=np.int32)
    _join_alike_targets(classes, summary, by_slot, n_wanted, parent)
    return roots(parent)[:n_wanted]


@kernel
def _transpose(classes: ReadClasses, by_slot: _EntriesBySlot) -> None:
    """Fill `by_slot` by a counting sort.

    Place s + 1 of its bounds is slot s's cursor. That ends where the next slot begins, which is the bound to be there.
    """
    for slot in classes.slots:
        by_slot.bounds[slot + 2] += 1
    for place in range(1, len(by_slot.bounds)):
        by_slot.bounds[place] += by_slot.bounds[place - 1]
    for row in range(len(classes.counts)):
        for entry in range(classes.bounds[row], classes.bounds[row + 1]):
            cursor = classes.slots[entry] + 1
            at = by_slot.bounds[cursor]
            by_slot.rows[at] = row
            by_slot.weights[at] = classes.weights[entry]
            by_slot.bounds[cursor] = at + 1


@kernel
def _join_alike_targets(
    classes: ReadClasses, summary: _Summary, by_slot: _EntriesBySlot, n_wanted: int, parent: np.ndarray
) -> None:
    """Complete the summary, and join the targets that are alike in the union-find `parent`."""
    for component in range(len(classes.component_slots) - 1):
        for row in range(classes.component_classes[component], classes.component_classes[component + 1]):
            _add_to_summary(classes, row, summary)
        for slot in range(classes.component_slots[component], classes.component_slots[component + 1]):
            target = classes.members[slot]
            row = summary.main_class[slot]
            n_tests = 0
            for other_slot in classes.slots[classes.bounds[row] : classes.bounds[row + 1]]:
                other_target = classes.members[other_slot]
                if max(target, other_target) >= n_wanted or not _is_worth_testing(summary, slot, other_slot):
                    continue
                if n_tests < _MOST_TESTS and find(parent, target) != find(parent, other_target):
                    n_tests += 1
                    if _are_alike(classes, summary, by_slot, slot, other_slot):
                        union(parent, target, other_target)


@inline
def _add_to_summary(classes: ReadClasses, row: int, summary: _Summary) -> None:
    """Note the mass of class `row`, and what it means for each of its targets."""
    summary.class_mass[row] = classes.fixed_mass[row] + mass_of(classes, row, summary.rates)
    for entry in range(classes.bounds[row], classes.bounds[row + 1]):
        slot = classes.slots[entry]
        weight = classes.weights[entry]
        share = classes.counts[row] * weight / summary.class_mass[row]
        is_first_of_target = entry == classes.bounds[row] or slot != classes.slots[entry - 1]
        if is_first_of_target:
            summary.n_fitting[slot] += classes.counts[row] * min(_POOR_FIT_RATIO * weight, 1)
        if share >= summary.main_share[slot]:
            summary.main_share[slot] = share
            summary.main_class[slot] = row


@inline
def _is_worth_testing(summary: _Summary, slot: int, other: int) -> bool:
    """Whether two targets have fragments, and about as many fit each. A pair is tested from the side that has more."""
    return (
        summary.counts[slot] >= summary.counts[other]
        and summary.counts[slot] + summary.counts[other] >= _FEWEST_FRAGMENTS
        and abs(summary.n_fitting[slot] - summary.n_fitting[other]) <= _SAME_FRAGMENTS * summary.n_fitting[slot]
    )


@inline
def _are_alike(classes: ReadClasses, summary: _Summary, by_slot: _EntriesBySlot, a: int, b: int) -> bool:
    """Whether the targets in slots `a` and `b` fit the same fragments, and either could have given those of both."""
    count_of_both = summary.counts[a] + summary.counts[b]
    loss_a = 0.0  # of log likelihood, if `a` had the fragments of both
    loss_b = 0.0
    n_fitting_only_one = 0.0
    # Walk through the two targets' lists of classes together.
    at_a = by_slot.bounds[a]
    at_b = by_slot.bounds[b]
    while at_a < by_slot.bounds[a + 1] or at_b < by_slot.bounds[b + 1]:
        row = min(_class_at(by_slot, a, at_a), _class_at(by_slot, b, at_b))
        weight_a, at_a = _weight_in_class(by_slot, row, a, at_a)
        weight_b, at_b = _weight_in_class(by_slot, row, b, at_b)
        if weight_a or weight_b:
            n_fragments = classes.counts[row]
            mass = summary.class_mass[row]
            mass_of_others = max(mass - weight_a * summary.rates[a] - weight_b * summary.rates[b], 0)
            mass_with_a = mass_of_others + weight_a * count_of_both / summary.lengths[a]
            mass_with_b = mass_of_others + weight_b * count_of_both / summary.lengths[b]
            loss_a -= n_fragments * np.log(mass_with_a / mass)
            loss_b -= n_fragments * np.log(mass_with_b / mass)
            fits_only_one = min(weight_a, weight_b) < max(weight_a, weight_b) / _POOR_FIT_RATIO
            n_fitting_only_one += n_fragments * fits_only_one  # a product, to spare a branch
            if n_fitting_only_one > 2 * _SAME_FRAGMENTS * summary.n_fitting[a]:  # each of the two may have its share
                return False
    return max(loss_a, loss_b) < _SIGNIFICANT_LOSS


@inline
def _class_at(by_slot: _EntriesBySlot, slot: int, at: int) -> int:
    """The class at place `at` of a slot's list. Past the list's end, a number above that of any class."""
    return by_slot.rows[at] if at < by_slot.bounds[slot + 1] else by_slot.n_classes


@inline
def _weight_in_class(by_slot: _EntriesBySlot, row: int, slot: int, at: int) -> tuple[float, int]:
    """A slot's summed weight in class `row`, read from place `at` of its list, and the place after that class."""
    weight = 0.0
    while _class_at(by_slot, slot, at) == row:
        weight += by_slot.weights[at]
        at += 1
    return weight, at
