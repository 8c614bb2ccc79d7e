"""EM on each component, sped up by SQUAREM (Varadhan and Roland 2008).

The state is each target's count n. A round sets the rate f = n / L, shares each class among its targets in proportion
to weight * f, and sums the shares to new counts. The prior adds a fraction of a fragment to n, or takes one away.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference.active_set import Standing, narrowed
from isoem.inference.classes import FragmentWeights, ReadClasses, mass_of
from isoem.jit import inline, kernel
from isoem.workers import Workers

UNNORMALISED_LENGTH = 1000.0  # the effective length of all where a molecule gives one fragment; FPKM is then CPM
TOLERANCE = 1e-3  # a component has converged when a round moves no count by more than this times its square root
MOST_ROUNDS = 10_000
_LIFT, _LIFT_COUNT = 0.3, 5.0  # fragments, and the count at which half of them apply
_DRAG, _DRAG_COUNT = 0.2, 1.0
_VANISHED = 1e-30
_MOST_SHRINKAGE = 0.25  # an extrapolation keeps at least this share of a count, since a count of 0 never recovers
_STEP_GROWTH = 2
_TASKS_PER_THREAD = 8
GIANT = 2000  # targets, from which a component is narrowed to its unsettled part
_CHECK_ROUNDS, _PART_ROUNDS, _MOST_PART_ROUNDS = 8, 30, 300  # in one go


class Settings(NamedTuple):
    prior: bool = True  # or else maximum likelihood
    tolerance: float = TOLERANCE


class Estimate(NamedTuple):
    counts: np.ndarray  # per target
    rates: np.ndarray  # the f that shares out the fragments
    rounds: np.ndarray  # per component

    @property
    def n_unconverged(self) -> int:
        return int((self.rounds >= MOST_ROUNDS).sum())


class Solution(NamedTuple):
    classes: ReadClasses
    lengths: np.ndarray  # effective, per target
    estimate: Estimate


class _State(NamedTuple):
    """Arrays by slot. Each component works on its own stretch of them."""

    lengths: np.ndarray
    extra: np.ndarray  # pseudo-counts besides the prior's
    counts: np.ndarray
    once: np.ndarray  # the counts after one round
    twice: np.ndarray
    rates: np.ndarray
    outside: np.ndarray  # per class: the mass that it has in targets that are left out


def estimate(
    classes: ReadClasses,
    lengths: np.ndarray,
    rule: Settings,
    workers: Workers | None,
    start: np.ndarray | None = None,
    extra: np.ndarray | None = None,
) -> Estimate:
    """Counts of all targets, given their effective lengths. `start` is a guess above 0; `extra` is pseudo-counts."""
    members = classes.members
    first = np.ones(len(members)) if start is None else start[members].astype(np.float64)
    once, twice, rates, added = np.zeros((4, len(members)))
    added, outside = added if extra is None else extra[members], np.zeros(len(classes.counts))
    state = _State(lengths[members].astype(np.float64), added, first, once, twice, rates, outside)
    rounds = np.zeros(len(classes.component_slots) - 1, np.int64)
    is_giant = np.diff(classes.component_slots) >= GIANT

    def solve(components: np.ndarray) -> None:
        for giant in components[is_giant[components]].tolist():
            rounds[giant] = _solve_giant(classes, giant, rule, state)
        others = components[~is_giant[components]]
        rounds[others] = _run(classes, others, rule, MOST_ROUNDS, state)

    if workers:
        workers.each(solve, _tasks(classes, workers.threads))
    else:
        solve(np.arange(len(rounds)))
    counts, rates = np.zeros((2, classes.n_targets))
    counts[members], rates[members] = state.counts, state.rates
    return Estimate(counts, rates, rounds)


def posteriors(evidence: FragmentWeights, rates: np.ndarray) -> np.ndarray:
    """The probability of each entry within its fragment, given a rate per item."""
    out = np.empty(len(evidence.items), np.float32)
    _posteriors(evidence, rates, out)
    return out


def shares(classes: ReadClasses, rates: np.ndarray) -> np.ndarray:
    """The fragments that each entry of each class is given, at these rates of the targets."""
    mass = classes.weights * rates[classes.members][classes.slots]
    totals = np.add.reduceat(mass, classes.bounds[:-1])
    return mass * np.repeat(classes.counts / np.where(totals > 0, totals, 1), np.diff(classes.bounds))


def _tasks(classes: ReadClasses, threads: int) -> list[np.ndarray]:
    """The components in lots of about equal work, the largest first."""
    work = np.diff(classes.bounds[classes.component_classes])
    order = np.argsort(-work)
    lot = np.cumsum(work[order] ** 1.25) * (threads * _TASKS_PER_THREAD / max((work**1.25).sum(), 1))
    return np.split(order, np.flatnonzero(np.diff(lot.astype(int))) + 1)


def _solve_giant(classes: ReadClasses, component: int, rule: Settings, state: _State) -> int:
    """Settle its slow parts and check the whole, by turns, until it meets the rule like any other component.

    Returns the work done, in rounds over the whole.
    """
    work = _run(classes, np.array([component]), rule, _PART_ROUNDS, state)[0]
    while len(_moving(classes, component, state, rule.tolerance)) and work < MOST_ROUNDS:
        work += _settle_parts(classes, component, rule, state, MOST_ROUNDS - work)
        work += _run(classes, np.array([component]), rule, _CHECK_ROUNDS, state)[0]
    return work


def _settle_parts(classes: ReadClasses, component: int, rule: Settings, whole: _State, most_work: int) -> int:
    """Narrow it again and again, until nothing moves in what is left. Only the counts of `whole` are updated."""
    size = np.diff(classes.bounds[classes.component_classes[component : component + 2]])[0]
    state, slots, work = whole, np.arange(len(classes.members)), 0
    while len(_moving(classes, component, state, rule.tolerance)) and work < most_work:
        moving = _moving(classes, component, state, rule.tolerance / 2)
        part = narrowed(classes, component, Standing(state.counts, state.rates, state.outside), moving)
        classes, component, slots = part.classes, 0, slots[part.slots]
        state = _State._make([*(column[part.slots] for column in state[:-1]), part.outside])
        # Narrowing again soon gains little if the part is cheap, or if it is nearly the whole.
        share = len(classes.slots) / size
        most = int(np.clip(_CHECK_ROUNDS / min(share, 1.001 - share), _PART_ROUNDS, _MOST_PART_ROUNDS))
        work += int(np.ceil(share * _run(classes, np.array([component]), rule, most, state)[0]))
        whole.counts[slots] = state.counts
    return work


def _moving(classes: ReadClasses, component: int, state: _State, tolerance: float) -> np.ndarray:
    """The slots that the last round moved by more than the tolerance."""
    low, high = classes.component_slots[component : component + 2]
    once, twice = state.once[low:high], state.twice[low:high]
    return low + np.flatnonzero((twice - once) ** 2 * (1 / (twice + 1)) > tolerance**2)


def _run(classes: ReadClasses, components: np.ndarray, rule: Settings, most: int, state: _State) -> np.ndarray:
    """Returns the rounds that each component took."""
    rounds = np.empty(len(components), np.int64)
    _solve_all(classes, components, bool(rule.prior), float(rule.tolerance), most, state, rounds)
    return rounds


@kernel
def _solve_all(
    classes: ReadClasses,
    components: np.ndarray,
    prior: bool,
    tolerance: float,
    most: int,
    state: _State,
    rounds: np.ndarray,
) -> None:
    for i, component in enumerate(components):
        rounds[i] = _solve(classes, component, prior, tolerance, most, state)


@inline
def _solve(classes: ReadClasses, component: int, prior: bool, tolerance: float, most: int, state: _State) -> int:
    low, high = classes.component_slots[component], classes.component_slots[component + 1]
    counts, once, twice = state.counts, state.once, state.twice
    longest_step = 1.0
    rounds = 0
    while True:
        _round(classes, component, prior, state, counts, once)
        _round(classes, component, prior, state, once, twice)
        rounds += 2
        speed = bend = largest = 0.0
        for slot in range(low, high):
            scale = 1 / (twice[slot] + 1)
            speed += (once[slot] - counts[slot]) ** 2 * scale
            bend += (twice[slot] - 2 * once[slot] + counts[slot]) ** 2 * scale
            largest = max(largest, (twice[slot] - once[slot]) ** 2 * scale)
        if largest <= tolerance**2 or rounds >= most:
            for slot in range(low, high):
                counts[slot] = twice[slot]
            return rounds
        step = max(1.0, min(np.sqrt(speed / bend), longest_step))
        longest_step *= _STEP_GROWTH if step == longest_step else 1
        for slot in range(low, high):
            move, turn = once[slot] - counts[slot], twice[slot] - 2 * once[slot] + counts[slot]
            leap = counts[slot] + 2 * step * move + step**2 * turn
            once[slot] = max(leap, _MOST_SHRINKAGE * twice[slot])
        _round(classes, component, prior, state, once, counts)
        rounds += 1


@kernel
def _round(
    classes: ReadClasses, component: int, prior: bool, state: _State, counts: np.ndarray, out: np.ndarray
) -> None:
    low, high = classes.component_slots[component], classes.component_slots[component + 1]
    rates, slots, weights = state.rates, classes.slots, classes.weights
    for slot in range(low, high):
        mass = counts[slot] + _pseudo_count(counts[slot]) if prior else counts[slot]
        mass = min(mass + state.extra[slot], classes.ceilings[slot])
        rates[slot], out[slot] = (mass + _VANISHED) / state.lengths[slot], 0
    for row in range(classes.component_classes[component], classes.component_classes[component + 1]):
        share = classes.counts[row] / (state.outside[row] + mass_of(classes, row, rates))
        for entry in range(np.uint64(classes.bounds[row]), np.uint64(classes.bounds[row + 1])):
            out[np.uint32(slots[entry])] += weights[entry] * share
    for slot in range(low, high):
        out[slot] *= rates[slot]


@inline
def _pseudo_count(count: float) -> float:
    """Most isoforms are either absent or present in some bulk, and maximum likelihood errs on both.

    It lends absent ones a stray fragment or two, so a small count is pushed down. And it drives present ones to 0 where
    the data barely tell them from a sibling, so a larger count is held up.
    """
    return _LIFT * count**2 / (count**2 + _LIFT_COUNT**2) - _DRAG * count / (count + _DRAG_COUNT)


@kernel
def _posteriors(evidence: FragmentWeights, rates: np.ndarray, out: np.ndarray) -> None:
    for fragment in range(len(evidence.multiplicity)):
        first, end = evidence.bounds[fragment], evidence.bounds[fragment + 1]
        best, total = np.float32(-1e30), 0.0
        for entry in range(first, end):
            best = max(best, evidence.log_weights[entry])
        for entry in range(first, end):
            out[entry] = np.exp(evidence.log_weights[entry] - best)
            total += out[entry] * rates[evidence.items[entry]]
        for entry in range(first, end):
            out[entry] = out[entry] * rates[evidence.items[entry]] / total if total else 0
