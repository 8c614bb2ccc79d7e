"""The inner loop of EM: rounds on one component, sped up by SQUAREM (Varadhan and Roland 2008).

`em` prepares the `State` of a sample, and decides which components run where and for how long. `isoem assemble` brings
its own, for the paths of one locus.

What is estimated is each target's count n. A round sets the rate n / L, where L is the effective length, shares each
read class among its targets in proportion to weight * rate, and sums the shares to new counts. The prior adds a
fraction of a fragment to n, or takes one away. SQUAREM does two rounds, extrapolates along the path that they took, and
does a third round from there.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference.classes import ReadClasses, mass_of
from isoem.runtime.jit import inline, kernel, subroutine

# The prior; see pseudo_count.
_MOST_ADDED = 0.3  # fragments that it adds to a large count
_HALF_ADDED_AT = 5.0  # the count at which it adds half of that
_MOST_REMOVED = 0.2  # fragments that it takes from a large count
_HALF_REMOVED_AT = 1.0  # the count at which it takes half of that

_TINY_COUNT = 1e-30  # fragments; keeps each rate above 0, so that no class has a mass of 0 to divide by
_LEAST_KEPT = 0.25  # the share of a count that an extrapolation must keep, since a count of 0 never recovers
_STEP_GROWTH = 2  # the factor by which the limit on SQUAREM's step grows, each time a step reaches it


class State(NamedTuple):
    """EM's working arrays, all float64. Each component has its own stretch of them, so threads can share one State."""

    lengths: np.ndarray  # per slot, the effective length
    pseudo_counts: np.ndarray  # per slot, besides the prior's
    counts: np.ndarray  # per slot, the current estimate
    once: np.ndarray  # per slot, the counts after the first of SQUAREM's two rounds
    twice: np.ndarray  # per slot, the counts after the second
    rates: np.ndarray  # per slot, the f of the latest round
    fixed_mass: np.ndarray  # per class, its own, and the weight * rate of the targets outside the active set


@kernel
def solve_components(
    classes: ReadClasses,
    components: np.ndarray,
    prior: bool,
    tolerance: float,
    most_rounds: int,
    state: State,
    rounds: np.ndarray,
) -> None:
    """Run EM on each of the `components` in `state`, and write the number of rounds that it took to `rounds`."""
    for i, component in enumerate(components):
        rounds[i] = solve_component(classes, component, prior, tolerance, most_rounds, state)


@inline
def solve_component(
    classes: ReadClasses, component: int, prior: bool, tolerance: float, most_rounds: int, state: State
) -> int:
    """Run EM on one component until it converges or has had `most_rounds`, and return the number of rounds."""
    first_slot = classes.component_slots[component]
    end_slot = classes.component_slots[component + 1]
    longest_step = 1.0
    rounds = 0
    while True:
        _em_round(classes, component, prior, state, state.counts, state.once)
        _em_round(classes, component, prior, state, state.once, state.twice)
        rounds += 2

        squared_change, squared_curvature, largest_squared_move = _measure_path(state, first_slot, end_slot)
        if largest_squared_move <= tolerance**2 or rounds >= most_rounds:
            for slot in range(first_slot, end_slot):
                state.counts[slot] = state.twice[slot]
            return rounds

        step = max(1.0, min(np.sqrt(squared_change / squared_curvature), longest_step))
        if step == longest_step:
            longest_step *= _STEP_GROWTH
        _extrapolate(state, first_slot, end_slot, step)
        _em_round(classes, component, prior, state, state.once, state.counts)
        rounds += 1


@inline
def _measure_path(state: State, first_slot: int, end_slot: int) -> tuple[float, float, float]:
    """SQUAREM's |r|^2 and |v|^2 for the path from `counts` over `once` to `twice`, and the largest squared last move.

    r is the change in the first round, and v is how the second round's change differs from it. Each slot's squares are
    divided by its count + 1, so that a move is measured against the count's square root.
    """
    counts = state.counts
    once = state.once
    twice = state.twice
    squared_change = 0.0
    squared_curvature = 0.0
    largest_squared_move = 0.0
    for slot in range(first_slot, end_slot):
        scale = 1 / (twice[slot] + 1)
        squared_change += (once[slot] - counts[slot]) ** 2 * scale
        squared_curvature += (twice[slot] - 2 * once[slot] + counts[slot]) ** 2 * scale
        largest_squared_move = max(largest_squared_move, (twice[slot] - once[slot]) ** 2 * scale)
    return squared_change, squared_curvature, largest_squared_move


@inline
def _extrapolate(state: State, first_slot: int, end_slot: int, step: float) -> None:
    """Overwrite `state.once` with the counts further along the path. A step of 1 gives `state.twice`."""
    counts = state.counts
    once = state.once
    twice = state.twice
    for slot in range(first_slot, end_slot):
        change = once[slot] - counts[slot]
        curvature = twice[slot] - 2 * once[slot] + counts[slot]
        extrapolated = counts[slot] + 2 * step * change + step**2 * curvature
        once[slot] = max(extrapolated, _LEAST_KEPT * twice[slot])


@subroutine
def _em_round(
    classes: ReadClasses, component: int, prior: bool, state: State, counts: np.ndarray, new_counts: np.ndarray
) -> None:
    """One round of EM on a component: set `state.rates` from `counts`, and fill `new_counts`. All are per slot."""
    first_slot = classes.component_slots[component]
    end_slot = classes.component_slots[component + 1]
    rates = state.rates
    slots = classes.slots
    weights = classes.weights

    for slot in range(first_slot, end_slot):
        count = counts[slot]
        if prior:
            count += pseudo_count(count)
        count = min(count + state.pseudo_counts[slot], classes.ceilings[slot])
        rates[slot] = (count + _TINY_COUNT) / state.lengths[slot]
        new_counts[slot] = 0

    # An entry's share is weight * rate * fragments_per_mass. For speed, the rate is multiplied in once for each slot,
    # at the end, and the indices are unsigned, which spares numba's test for a negative index.
    for row in range(classes.component_classes[component], classes.component_classes[component + 1]):
        fragments_per_mass = classes.counts[row] / (state.fixed_mass[row] + mass_of(classes, row, rates))
        for entry in range(np.uint64(classes.bounds[row]), np.uint64(classes.bounds[row + 1])):
            new_counts[np.uint32(slots[entry])] += weights[entry] * fragments_per_mass
    for slot in range(first_slot, end_slot):
        new_counts[slot] *= rates[slot]


@inline
def pseudo_count(count: float) -> float:
    """The fragments that the prior adds to a count: fewer than 0 for a small count, and more for a larger one.

    Most isoforms are either absent or present in some bulk, and maximum likelihood errs on both. It lends absent ones a
    stray fragment or two, so a small count is pushed down. And it drives present ones to 0 where the data barely tell
    them from a sibling, so a larger count is held up.
    """
    added = _MOST_ADDED * count**2 / (count**2 + _HALF_ADDED_AT**2)
    removed = _MOST_REMOVED * count / (count + _HALF_REMOVED_AT)
    return added - removed


@inline
def log_prior(count: float) -> float:
    """The log of the prior whose slope in the log of a count is `pseudo_count`."""
    return _MOST_ADDED / 2 * np.log(count**2 + _HALF_ADDED_AT**2) - _MOST_REMOVED * np.log(count + _HALF_REMOVED_AT)
