"""Expectation-maximisation (EM): from read classes and effective lengths to each target's count of fragments.

The RNA-Seq and tag models call `estimate` with the `ReadClasses` that they have collected, and `results` reports the
`Solution`. This module spreads the components over threads, and solves giant ones through their active sets. The rounds
themselves are in `squarem`.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference.active_set import active_set_of
from isoem.inference.classes import FragmentWeights, ReadClasses, mass_of
from isoem.inference.squarem import State, solve_components
from isoem.runtime.jit import kernel
from isoem.runtime.workers import Workers

# Bases: every target's effective length where a molecule gives one fragment, however long it is. FPKM then equals CPM.
UNNORMALISED_LENGTH = 1000.0
TOLERANCE = 1e-3  # a component has converged when a round moves no count n by more than this times sqrt(n + 1)
MOST_ROUNDS = 10_000  # after these, a component is left as it is and counted as unconverged

_TASKS_PER_THREAD = 8  # a round figure; with several each, threads finish at about the same time
_WORK_EXPONENT = 1.25  # a component's work is guessed as its entries to this power, to allow for more rounds if large

GIANT_TARGETS = 2000  # targets, from which a component is solved through its active set
_CHECK_ROUNDS = 8  # on a whole giant component, to find what still moves once an active set has converged
_FEWEST_ACTIVE_ROUNDS = 30  # that an active set is allowed before a smaller one is chosen
_MOST_ACTIVE_ROUNDS = 300  # the same, for one that is very small or nearly the whole component
_JUST_OVER_ONE = 1.001  # so that an active set that is the whole component causes no division by 0

_LEAST_START = 0.01  # fragments
_LOWEST_LOG_WEIGHT = -1e30  # finite, so that a fragment whose log weights are all -inf gives 0 and not NaN


class Settings(NamedTuple):
    """What EM maximises, and when it stops."""

    prior: bool = True  # or else plain maximum likelihood
    tolerance: float = TOLERANCE


class Estimate(NamedTuple):
    """What EM found. Targets that are in no class have a count and a rate of 0."""

    counts: np.ndarray  # per target, in fragments
    rates: np.ndarray  # per target, count / effective length with any pseudo-counts; fragments are shared out by these
    rounds: np.ndarray  # per component, how many it took

    @property
    def n_unconverged(self) -> int:
        """The number of components that reached the limit of rounds."""
        return int((self.rounds >= MOST_ROUNDS).sum())


class Solution(NamedTuple):
    """An estimate, with the classes and lengths that it was made from."""

    classes: ReadClasses
    lengths: np.ndarray  # effective, per target
    estimate: Estimate


def estimate(
    classes: ReadClasses,
    lengths: np.ndarray,
    settings: Settings,
    workers: Workers | None,
    start: np.ndarray | None = None,
    pseudo_counts: np.ndarray | None = None,
) -> Estimate:
    """The counts of all targets, by EM on each component. Without `workers`, it runs on the caller's thread.

    Three arrays are per target: `lengths` are effective lengths, `start` is a guess at the counts (above 0; by default
    1), and `pseudo_counts` is pseudo-counts besides the prior's (by default 0).
    """
    state = _first_state(classes, lengths, start, pseudo_counts)
    rounds = np.zeros(len(classes.component_slots) - 1, np.int64)
    is_giant = np.diff(classes.component_slots) >= GIANT_TARGETS

    def solve(components: np.ndarray) -> None:
        for giant in components[is_giant[components]].tolist():
            rounds[giant] = _solve_giant(classes, giant, settings, state)
        others = components[~is_giant[components]]
        rounds[others] = _run_each(classes, others, settings, MOST_ROUNDS, state)

    if workers:
        workers.each(solve, component_chunks(classes, workers.threads))
    else:
        solve(np.arange(len(rounds)))

    counts = np.zeros(classes.n_targets)
    counts[classes.members] = state.counts
    rates = np.zeros(classes.n_targets)
    rates[classes.members] = state.rates
    return Estimate(counts, rates, rounds)


def start_from(counts: np.ndarray) -> np.ndarray:
    """A `start` for counts that are already near their maximum. Those near 0 can still rise."""
    return counts + _LEAST_START


def posteriors(fragments: FragmentWeights, rates: np.ndarray) -> np.ndarray:
    """For each entry, the probability (float32) that its fragment came from it, given a rate per item."""
    out = np.empty(len(fragments.items), np.float32)
    _fill_posteriors(fragments, rates, out)
    return out


def shares(classes: ReadClasses, rates: np.ndarray) -> np.ndarray:
    """For each entry of each class, the number of the class's fragments that it is given, at these rates per target."""
    masses = class_masses(classes, rates)
    given = rates[classes.members][classes.slots]
    given *= classes.weights
    given *= np.repeat(classes.counts / np.where(masses > 0, masses, 1), np.diff(classes.bounds))
    return given


def class_masses(classes: ReadClasses, rates: np.ndarray) -> np.ndarray:
    """For each class, its fixed mass and the sum of weight * rate over its entries, at these rates per target."""
    masses = np.empty(len(classes.counts))
    _fill_masses(classes, rates[classes.members], masses)
    return masses


def _first_state(
    classes: ReadClasses, lengths: np.ndarray, start: np.ndarray | None, pseudo_counts: np.ndarray | None
) -> State:
    """The state before the first round, with the arrays that are per target put in the order of the slots."""
    members = classes.members
    n_slots = len(members)
    return State(
        lengths=lengths[members].astype(np.float64),
        pseudo_counts=np.zeros(n_slots) if pseudo_counts is None else pseudo_counts[members],
        counts=np.ones(n_slots) if start is None else start[members].astype(np.float64),
        once=np.zeros(n_slots),
        twice=np.zeros(n_slots),
        rates=np.zeros(n_slots),
        fixed_mass=classes.fixed_mass,
    )


def component_chunks(classes: ReadClasses, threads: int) -> list[np.ndarray]:
    """The numbers of the components, in chunks of about equal work, the largest components first."""
    n_entries = np.diff(classes.bounds[classes.component_classes])
    order = np.argsort(-n_entries)
    work = n_entries**_WORK_EXPONENT
    chunks_per_work = threads * _TASKS_PER_THREAD / max(work.sum(), 1)
    chunk = (np.cumsum(work[order]) * chunks_per_work).astype(int)
    return np.split(order, np.flatnonzero(np.diff(chunk)) + 1)


def _solve_giant(classes: ReadClasses, component: int, settings: Settings, state: State) -> int:
    """Solve a giant component, and return the work that it took, in rounds over the whole component.

    Its active sets are solved and the whole is checked, by turns, until the whole meets the tolerance like any other.
    """
    work = _run_one(classes, component, settings, _FEWEST_ACTIVE_ROUNDS, state)
    while len(_moving_slots(classes, component, state, settings.tolerance)) and work < MOST_ROUNDS:
        work += _solve_active_sets(classes, component, settings, state, MOST_ROUNDS - work)
        work += _run_one(classes, component, settings, _CHECK_ROUNDS, state)
    return work


def _solve_active_sets(classes: ReadClasses, component: int, settings: Settings, whole: State, most_work: int) -> int:
    """Run EM on an active set, then on an active set of that, and so on until nothing moves in the last.

    Returns the work done, in rounds over the whole component. Of the state `whole`, only the counts are updated.
    """
    first_entry, end_entry = classes.bounds[classes.component_classes[component : component + 2]]
    state = whole
    slots_in_whole = np.arange(len(classes.members))
    work = 0
    while len(_moving_slots(classes, component, state, settings.tolerance)) and work < most_work:
        moving = _moving_slots(classes, component, state, settings.tolerance / 2)  # with those that only just pass
        classes, state, old_slots = active_set_of(classes, component, state, moving)
        component = 0  # an active set has only one
        slots_in_whole = slots_in_whole[old_slots]

        share_of_entries = len(classes.slots) / (end_entry - first_entry)
        rounds = _run_one(classes, component, settings, _rounds_for_active_set(share_of_entries), state)
        work += int(np.ceil(share_of_entries * rounds))
        whole.counts[slots_in_whole] = state.counts
    return work


def _rounds_for_active_set(share_of_entries: float) -> int:
    """The rounds that an active set with this share of its component's entries may run before the next is chosen.

    Choosing again soon gains little if the active set is cheap, or if it is nearly the whole.
    """
    distance_from_extremes = min(share_of_entries, _JUST_OVER_ONE - share_of_entries)
    return int(np.clip(_CHECK_ROUNDS / distance_from_extremes, _FEWEST_ACTIVE_ROUNDS, _MOST_ACTIVE_ROUNDS))


def _moving_slots(classes: ReadClasses, component: int, state: State, tolerance: float) -> np.ndarray:
    """The slots of a component that its last round moved by more than the tolerance."""
    first_slot, end_slot = classes.component_slots[component : component + 2]
    once = state.once[first_slot:end_slot]
    twice = state.twice[first_slot:end_slot]
    squared_moves = (twice - once) ** 2 * (1 / (twice + 1))  # in the same steps as in `squarem`, so that both agree
    return first_slot + np.flatnonzero(squared_moves > tolerance**2)


def _run_one(classes: ReadClasses, component: int, settings: Settings, most_rounds: int, state: State) -> int:
    """Run EM on one component, and return the rounds that it took."""
    return _run_each(classes, np.array([component]), settings, most_rounds, state)[0]


def _run_each(
    classes: ReadClasses, components: np.ndarray, settings: Settings, most_rounds: int, state: State
) -> np.ndarray:
    """Run EM on each of the components, and return the rounds that each took."""
    rounds = np.empty(len(components), np.int64)
    # The casts keep the kernel from being compiled again for other types.
    solve_components(classes, components, bool(settings.prior), float(settings.tolerance), most_rounds, state, rounds)
    return rounds


@kernel
def _fill_masses(classes: ReadClasses, rates: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        out[row] = classes.fixed_mass[row] + mass_of(classes, row, rates)


@kernel
def _fill_posteriors(fragments: FragmentWeights, rates: np.ndarray, out: np.ndarray) -> None:
    for fragment in range(len(fragments.multiplicity)):
        first = fragments.bounds[fragment]
        end = fragments.bounds[fragment + 1]
        best = np.float32(_LOWEST_LOG_WEIGHT)
        for entry in range(first, end):
            best = max(best, fragments.log_weights[entry])
        mass = 0.0
        for entry in range(first, end):
            out[entry] = np.exp(fragments.log_weights[entry] - best)  # relative to the best, so that it is in range
            mass += out[entry] * rates[fragments.items[entry]]
        for entry in range(first, end):
            out[entry] = out[entry] * rates[fragments.items[entry]] / mass if mass else 0
