"""The local search of `cem`: variants of a component that may explain the reads better.

A variant has another end than its parent, or takes a detour over one edge, or crosses over to another isoform. Each
is scored without EM, by moving fragments to it from the parent alone. The best are added to the `mixture`, and `cem`
then prunes it.
"""

from typing import NamedTuple

import numpy as np

from isoem.assembly.graph import Locus
from isoem.assembly.mixture import NEW, Mixture, PathModel, Tuning, copy_row
from isoem.assembly.paths import NO_SEGMENT, Outline, has_edge, outline, walk
from isoem.assembly.scoring import LEFT, ONLY_NOISE, RIGHT, credited_gain, inflation_and_unique, set_up_component
from isoem.runtime.jit import allocating_subroutine, subroutine

# A parent gets at most one variant for each slot: another LEFT end, another RIGHT end, and any other change.
_OTHER = 2
_N_SLOTS = 3

_FURTHEST_EXTENSION = 12  # segments by which an isoform's end may move outward

# Finding the share of the parent's fragments to move. Slope squared over curvature is about twice the gain to be had.
_LEAST_SCORE = 0.5  # of slope squared over curvature, for a variant to be fitted at all
_CONVERGED_SCORE = 0.02  # of the same, below which Newton's method stops
_NEWTON_STEPS = 6  # at most
_MOST_SHARE = 0.99  # below 1, so that a read class which fits only the parent keeps some rate

# What a variant must gain to be proposed.
_REPLACING_SHARE = 0.7  # of the parent's fragments, above which the variant is likely to replace it
_REPLACING_COST = 1  # nats that it must then gain, besides what it costs more than the parent
_ADDING_COST_SHARE = 0.7  # of its own cost, otherwise; pruning later asks for all of it


class _Search(NamedTuple):
    """The state of the search around one parent. Each variant is built in the mixture's last row."""

    mixture: Mixture
    locus: Locus
    library: PathModel
    tuning: Tuning
    end_costs: np.ndarray
    parent: int  # its row
    inflation: float  # of gains in likelihood where it lies
    best_gain: np.ndarray  # per slot, the net gain of the best variant so far, which waits in row size + slot


@subroutine
def has_room_for_variants(mixture: Mixture) -> bool:
    """Whether there is a free row for each slot, and one more to build variants in."""
    return mixture.size[0] + _N_SLOTS < len(mixture.components)


@allocating_subroutine
def add_variants(
    mixture: Mixture,
    parent: int,
    n_parents: int,
    locus: Locus,
    library: PathModel,
    end_costs: np.ndarray,
    to_left: np.ndarray,
    to_right: np.ndarray,
    tuning: Tuning,
) -> float:
    """Add the most promising variants of the component in row `parent`. Returns the work done (see `_consider`).

    It may cross over to any isoform in the first `n_parents` rows. `to_left` and `to_right` are the segments' likeliest
    neighbours. The mixture's expected rates must be set.
    """
    inflation, _ = inflation_and_unique(mixture, parent, mixture.components[parent]["count"], locus, library)
    best_gain = np.zeros(_N_SLOTS)
    search = _Search(
        mixture=mixture,
        locus=locus,
        library=library,
        tuning=tuning,
        end_costs=end_costs,
        parent=parent,
        inflation=inflation,
        best_gain=best_gain,
    )
    work = _try_variants(search, n_parents, to_left, to_right)
    first_slot_row = mixture.size[0]
    for slot in range(_N_SLOTS):
        if best_gain[slot]:
            copy_row(mixture, first_slot_row + slot, mixture.size[0])
            mixture.size[0] += 1
    return work


@subroutine
def _try_variants(search: _Search, n_parents: int, to_left: np.ndarray, to_right: np.ndarray) -> float:
    """Build and consider each variant of the parent. Returns the work done."""
    mixture = search.mixture
    locus = search.locus
    original = mixture.paths[search.parent]
    variant = mixture.paths[len(mixture.paths) - 1]
    ends = outline(locus, original)
    work = 0.0

    for side in (LEFT, RIGHT):
        outward = to_right if side == RIGHT else to_left
        for end in range(len(original)):
            if _with_end(variant, original, ends, side, end, outward):
                work += _consider(search, side)

    for i in range(len(locus.edges)):
        edge = locus.edges[i]
        if edge["count"] and _with_detour(variant, original, edge["tail"], edge["head"], to_left, to_right):
            work += _consider(search, _OTHER)

    for other in range(n_parents):
        for meeting in range(1, len(original)):
            if _with_crossover(variant, original, mixture.paths[other], meeting):
                work += _consider(search, _OTHER)
    return work


@subroutine
def _consider(search: _Search, slot: int) -> int:
    """Score the variant in the last row, and keep it if it is the best of its slot so far.

    Returns the work done: the number of read classes and segments visited.
    """
    mixture = search.mixture
    row = len(mixture.components) - 1
    if not set_up_component(mixture, row, NEW, search.locus, search.library, search.end_costs, search.tuning):
        return 0
    gain = _net_gain(mixture, row, search.parent, search.inflation, search.locus, search.tuning)
    if gain > search.best_gain[slot]:
        search.best_gain[slot] = gain
        copy_row(mixture, row, mixture.size[0] + slot)
    return mixture.components[row]["high"] - mixture.components[row]["low"] + len(search.locus.start)


@subroutine
def _with_end(
    variant: np.ndarray, original: np.ndarray, ends: Outline, side: int, end: int, outward: np.ndarray
) -> bool:
    """Write the original path, cut back or extended on one side to the segment `end`. False if that cannot be done.

    An isoform is extended along `outward`, the segments' likeliest neighbours on that side.
    """
    if side == RIGHT:
        old_end = ends.last
        first = ends.first
        last = end
    else:
        old_end = ends.first
        first = end
        last = ends.last
    is_in_intron = not original[end] and ends.first <= end <= ends.last
    if end == old_end or is_in_intron or first > last:
        return False

    if not original[end] and not _is_within_reach(old_end, end, outward):
        return False
    for segment in range(len(variant)):
        variant[segment] = original[segment] if first <= segment <= last else 0
    reached = old_end
    while not variant[end]:
        reached = outward[reached]
        variant[reached] = 1
    return True


@subroutine
def _is_within_reach(segment: int, goal: int, neighbours: np.ndarray) -> bool:
    """Whether a walk from neighbour to neighbour comes to the goal in at most _FURTHEST_EXTENSION steps."""
    for _ in range(_FURTHEST_EXTENSION):
        segment = neighbours[segment]
        if segment in (goal, NO_SEGMENT):
            break
    return segment == goal


@subroutine
def _with_detour(
    variant: np.ndarray, original: np.ndarray, tail: int, head: int, to_left: np.ndarray, to_right: np.ndarray
) -> bool:
    """Write the original path with a detour over an edge. False if it has that edge, or neither of its segments.

    On each side of the edge, the detour follows the reads until it is back on the path or ends.
    """
    if not (original[tail] or original[head]) or has_edge(original, tail, head):
        return False
    for segment in range(len(variant)):
        variant[segment] = 0
    leaves_at = walk(variant, tail, to_left, original)
    rejoins_at = walk(variant, head, to_right, original)
    for segment in range(len(variant)):
        is_outside_detour = segment <= leaves_at or 0 <= rejoins_at <= segment
        variant[segment] |= original[segment] and is_outside_detour
    return True


@subroutine
def _with_crossover(variant: np.ndarray, original: np.ndarray, other: np.ndarray, meeting: int) -> bool:
    """Write the original path up to the segment `meeting`, and the other path from there on.

    False unless both hold that segment, only one holds the segment before, and the result differs from the original.
    """
    if not (original[meeting] and other[meeting] and original[meeting - 1] != other[meeting - 1]):
        return False
    differs = False
    for segment in range(len(variant)):
        variant[segment] = original[segment] if segment < meeting else other[segment]
        differs |= variant[segment] != original[segment]
    return differs


@subroutine
def _net_gain(mixture: Mixture, row: int, parent: int, inflation: float, locus: Locus, tuning: Tuning) -> float:
    """The nats gained by moving the best share of the parent's fragments to the variant in `row`, less a cost.

    Also sets the variant's count to that share. The gain of a share is the sum over read classes of
    observed * log(1 + share * change), where `change` is the relative change in the class's rate if all of them move.
    """
    variant = mixture.components[row]
    original = mixture.components[parent]
    low = min(variant["low"], original["low"])
    high = max(variant["high"], original["high"])
    changes = mixture.scratch
    slope, curvature, rescued = _set_changes(mixture, row, parent, low, high, changes)
    if slope <= 0 or (slope**2 < _LEAST_SCORE * curvature and rescued < 1):
        return 0.0
    share = _best_share(mixture.observed, changes, low, high, slope / curvature)
    variant["count"] = share * original["count"]

    gain = 0.0
    unique = 0.0
    for at in range(low, high):
        gain += mixture.observed[at] * np.log1p(share * changes[at])
        is_spliced = locus.read_classes[at]["is_spliced"]
        if changes[at] > 0 and is_spliced and mixture.expected[at] < ONLY_NOISE * mixture.noise[0]:
            unique += mixture.observed[at]

    if share > _REPLACING_SHARE and original["kind"] == variant["kind"]:
        cost = max(variant["cost"] - original["cost"], 0.0) + _REPLACING_COST
    else:
        cost = _ADDING_COST_SHARE * variant["cost"]
    return credited_gain(gain, inflation, unique, tuning) - cost


@subroutine
def _set_changes(
    mixture: Mixture, row: int, parent: int, low: int, high: int, changes: np.ndarray
) -> tuple[float, float, float]:
    """Set `changes`, as `_net_gain` defines them, for the read classes from `low` up to `high`.

    Returns the gain's slope and its curvature (as a positive number) at a share of 0, and the fragments that fit the
    variant and so far have only noise to explain them.
    """
    variant = mixture.components[row]
    original = mixture.components[parent]
    variant_rate = original["count"] / variant["effective_length"]
    original_rate = original["count"] / original["effective_length"]
    slope = 0.0
    curvature = 0.0
    rescued = 0.0
    for at in range(low, high):
        gained = variant_rate * mixture.weights[row, at] if variant["low"] <= at < variant["high"] else 0.0
        lost = original_rate * mixture.weights[parent, at] if original["low"] <= at < original["high"] else 0.0
        change = (gained - lost) / mixture.expected[at]
        changes[at] = change
        slope += mixture.observed[at] * change
        curvature += mixture.observed[at] * change**2
        if gained and mixture.expected[at] < ONLY_NOISE * mixture.noise[0]:
            rescued += mixture.observed[at]
    return slope, curvature, rescued


@subroutine
def _best_share(observed: np.ndarray, changes: np.ndarray, low: int, high: int, first_guess: float) -> float:
    """The share that maximises the gain of `_net_gain`, by Newton's method. A step may at most halve it."""
    share = min(first_guess, _MOST_SHARE)
    for _ in range(_NEWTON_STEPS):
        slope = 0.0
        curvature = 0.0
        for at in range(low, high):
            ratio = changes[at] / (1 + share * changes[at])
            slope += observed[at] * ratio
            curvature += observed[at] * ratio**2
        share = min(max(share + slope / curvature, share / 2), _MOST_SHARE)
        if slope**2 < _CONVERGED_SCORE * curvature or share == _MOST_SHARE:
            break
    return share
