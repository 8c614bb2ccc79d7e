"""`--method cem`: component elimination EM, and a local search after it. `selection` runs it on each locus.

The known isoforms and the candidates from `paths` begin as the components of a `mixture`. Then:

1. Eliminate. The weakest candidate goes while it has under a few fragments, as under a negative Dirichlet prior.
2. Prune. Each component must pay its cost in likelihood, as `scoring` sets it.
3. Search. `variants` of those that stay are added, and all are pruned again. This finds what the maximal paths lack.
"""

import numpy as np

from isoem.assembly.graph import Locus
from isoem.assembly.mixture import (
    KNOWN,
    NEW,
    Mixture,
    PathModel,
    Tuning,
    classes_of,
    copy_counts,
    log_likelihood,
    new_mixture,
    run_em,
    set_expected,
    store_counts,
)
from isoem.assembly.paths import Flow, flow_of, likeliest_neighbours
from isoem.assembly.scoring import credited_gain, end_costs_of, inflation_and_unique, set_up_component
from isoem.assembly.variants import add_variants, has_room_for_variants
from isoem.formats.annotation.transcripts import UNKNOWN_STRAND
from isoem.runtime.jit import allocating, allocating_subroutine, subroutine

_SPARE_ROWS = 48  # of the mixture, for variants
_MOST_WORK = 3e8  # read classes and segments visited in the search of one locus, which bounds its time

# Rounds of EM, about; it may settle sooner.
_FIRST_ROUNDS = 30  # from equal counts
_ELIMINATION_ROUNDS = 3  # between two eliminations
_FIT_ROUNDS = 60  # before pruning
_TRIAL_ROUNDS = 20  # without a component that is on trial

_LEAST_LENGTH_FOR_NOISE = 500.0  # bases; a shorter component counts as this long, so that it cannot inflate the noise
_TAKEOVER_SHARE = 0.02  # of the count of a component on trial, given to each other, so that a weak one can take over
_SAFE_MARGIN = 3  # a component whose unique fragments pay its cost more than this many times is kept without a trial


def choose(locus: Locus, paths: np.ndarray, library: PathModel, background: np.ndarray, tuning: Tuning) -> np.ndarray:
    """The new isoforms of a locus, as (paths, segments) by falling count. `paths` are the candidates, best first.

    `background` has the fragments a base of nascent RNA and DNA, for each segment of the whole graph.
    """
    mixture = new_mixture(locus, library, background[locus.first :], len(locus.known) + len(paths) + _SPARE_ROWS)
    _choose(mixture, locus, flow_of(locus, UNKNOWN_STRAND), paths, library, tuning)
    components = mixture.components[: mixture.size[0]]
    order = np.argsort(-components["count"], kind="stable")
    is_new = components["kind"][order] == NEW
    return mixture.paths[order[is_new]]


@allocating
def _choose(
    mixture: Mixture, locus: Locus, flow: Flow, candidates: np.ndarray, library: PathModel, tuning: Tuning
) -> None:
    """Fill an empty mixture with the chosen components."""
    end_costs = end_costs_of(locus, flow, tuning)
    _add_first_components(mixture, candidates, locus, library, end_costs, tuning)
    _eliminate(mixture, tuning)
    _prune(mixture, locus, library, tuning)

    to_left, to_right = likeliest_neighbours(locus, flow)
    work = 0.0
    for _ in range(tuning.rounds):
        n_parents = mixture.size[0]
        set_expected(mixture, copy_counts(mixture))
        for parent in range(n_parents):
            component = mixture.components[parent]
            if component["needs_variants"] and work < _MOST_WORK and has_room_for_variants(mixture):
                component["needs_variants"] = 0
                work += add_variants(mixture, parent, n_parents, locus, library, end_costs, to_left, to_right, tuning)
        if mixture.size[0] == n_parents:
            break
        _prune(mixture, locus, library, tuning)


@subroutine
def _add_first_components(
    mixture: Mixture, candidates: np.ndarray, locus: Locus, library: PathModel, end_costs: np.ndarray, tuning: Tuning
) -> None:
    """Add the known isoforms and the candidates."""
    for row in range(len(locus.known)):
        _append(mixture, locus.known[row], KNOWN, locus, library, end_costs, tuning)
    for row in range(len(candidates)):
        _append(mixture, candidates[row], NEW, locus, library, end_costs, tuning)


@subroutine
def _append(
    mixture: Mixture,
    path: np.ndarray,
    kind: int,
    locus: Locus,
    library: PathModel,
    end_costs: np.ndarray,
    tuning: Tuning,
) -> None:
    """Add a path as a component with one fragment, unless it mixes strands."""
    row = mixture.size[0]
    for segment in range(len(path)):
        mixture.paths[row, segment] = path[segment]
    if set_up_component(mixture, row, kind, locus, library, end_costs, tuning):
        mixture.components[row]["count"] = 1
        mixture.size[0] += 1


@allocating_subroutine
def _eliminate(mixture: Mixture, tuning: Tuning) -> None:
    """Set the noise from a first fit. Then remove the candidates with too few fragments, one at a time between fits."""
    classes = classes_of(mixture)
    counts = copy_counts(mixture)
    mixture.noise[0] = tuning.noise
    run_em(mixture, classes, counts, _FIRST_ROUNDS)
    highest_rate = 0.0
    for row in range(len(counts)):
        length = max(mixture.components[row]["effective_length"], _LEAST_LENGTH_FOR_NOISE)
        highest_rate = max(highest_rate, counts[row] / length)
    mixture.noise[0] = tuning.noise + tuning.noise_share * highest_rate

    while True:
        run_em(mixture, classes, counts, _ELIMINATION_ROUNDS)
        weakest = _weakest_candidate(mixture, counts, tuning.least_count)
        if weakest < 0:
            break
        counts[weakest] = 0
    store_counts(mixture, counts)


@subroutine
def _weakest_candidate(mixture: Mixture, counts: np.ndarray, limit: float) -> int:
    """The row of the new isoform with the lowest count between 0 and the limit, or -1."""
    weakest = -1
    lowest = limit
    for row in range(len(counts)):
        if mixture.components[row]["kind"] == NEW and 0 < counts[row] < lowest:
            weakest = row
            lowest = counts[row]
    return weakest


@allocating_subroutine
def _prune(mixture: Mixture, locus: Locus, library: PathModel, tuning: Tuning) -> None:
    """From the weakest up, refit without each component, and drop it if its gain in likelihood is below its cost."""
    classes = classes_of(mixture)
    counts = copy_counts(mixture)
    run_em(mixture, classes, counts, _FIT_ROUNDS)
    likelihood = log_likelihood(mixture, counts)
    tried = np.zeros(len(counts), np.uint8)
    for _ in range(len(counts)):
        row = _next_on_trial(counts, tried)
        tried[row] = 1
        component = mixture.components[row]
        if component["kind"] == KNOWN or not counts[row]:
            continue
        inflation, unique = inflation_and_unique(mixture, row, counts[row], locus, library)
        if unique * tuning.unique_gain > _SAFE_MARGIN * component["cost"]:
            continue
        counts_without = _counts_without(counts, row)
        run_em(mixture, classes, counts_without, _TRIAL_ROUNDS)
        likelihood_without = log_likelihood(mixture, counts_without)
        if credited_gain(likelihood - likelihood_without, inflation, unique, tuning) < component["cost"]:
            counts = counts_without
            likelihood = likelihood_without
        else:
            set_expected(mixture, counts)
    store_counts(mixture, counts)


@subroutine
def _next_on_trial(counts: np.ndarray, tried: np.ndarray) -> int:
    """The row of the untried component with the lowest count."""
    chosen = -1
    for row in range(len(counts)):
        if not tried[row] and (chosen < 0 or counts[row] < counts[chosen]):
            chosen = row
    return chosen


@allocating_subroutine
def _counts_without(counts: np.ndarray, row: int) -> np.ndarray:
    """The counts from which EM starts when one component is left out."""
    start = counts.copy()
    start[row] = 0
    for other in range(len(start)):
        if start[other] > 0:
            start[other] += _TAKEOVER_SHARE * counts[row]
    return start
