"""One sample under a coverage pattern.

The intensity c of a fragment's region multiplies its weight, and a target's effective length becomes the sum over its
cells of c times the cell's part of the plain length.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ReadClasses
from isoem.jit import kernel
from isoem.rnaseq.coverage.cells import Cells

_LEAST_EXPECTED = 1.0  # fragments in a region, from which it counts in a chi-squared
_ROUGH_RULE = em.Settings(prior=False, tolerance=0.02)


class Profile(NamedTuple):
    classes: ReadClasses  # whose items are cells
    parts: np.ndarray  # per cell, float32


class Counts(NamedTuple):
    """Fragments per region."""

    observed: np.ndarray
    expected: np.ndarray


class Fit(NamedTuple):
    """Per region."""

    fragments: np.ndarray
    used: np.ndarray  # in the chi-squared
    uniform: np.ndarray
    learned: np.ndarray


def under(profile: Profile, cells: Cells, intensity: np.ndarray) -> tuple[ReadClasses, np.ndarray]:
    """The classes and the effective lengths."""
    weights, lengths = np.empty_like(profile.classes.weights), np.zeros(profile.classes.n_targets)
    _apply(profile, cells, intensity, weights, lengths)
    return profile.classes._replace(weights=weights), lengths


def counts_of(solution: em.Solution, profile: Profile, cells: Cells, intensity: np.ndarray) -> Counts:
    observed, expected = np.zeros((2, len(intensity)))
    rates = solution.estimate.rates[solution.classes.members]
    _count(
        solution.classes, rates, solution.estimate.counts / solution.lengths, profile.parts, cells, observed, expected
    )
    return Counts(observed[:-1], (expected * intensity)[:-1])


def fit_of(solution: em.Solution, profile: Profile, cells: Cells, intensity: np.ndarray) -> Fit:
    """Pearson's chi-squared with uniform and with learned coverage, each at its own estimate."""
    level = np.ones(len(intensity))
    classes, lengths = under(profile, cells, level)
    plain = em.Solution(
        classes, lengths, em.estimate(classes, lengths, _ROUGH_RULE, None, solution.estimate.counts + 1)
    )
    both = counts_of(plain, profile, cells, level), counts_of(solution, profile, cells, intensity)
    used = both[0].expected + both[1].expected >= 2 * _LEAST_EXPECTED
    uniform, learned = (used * (o - e) ** 2 / np.maximum(e, _LEAST_EXPECTED / 2) for o, e in both)
    return Fit(both[1].observed, used.astype(float), uniform, learned)


@kernel
def _apply(profile: Profile, cells: Cells, intensity: np.ndarray, weights: np.ndarray, lengths: np.ndarray) -> None:
    for entry in range(len(weights)):
        region = cells.region[np.uint32(profile.classes.items[entry])]
        weights[entry] = profile.classes.weights[entry] * intensity[np.uint32(region)]
    for target in range(len(lengths)):
        total = 0.0
        for cell in range(cells.bounds[target], cells.bounds[target + 1]):
            total += profile.parts[cell] * intensity[np.uint32(cells.region[cell])]
        lengths[target] = total


@kernel
def _count(
    classes: ReadClasses,
    rates: np.ndarray,
    densities: np.ndarray,
    parts: np.ndarray,
    cells: Cells,
    observed: np.ndarray,
    expected: np.ndarray,
) -> None:
    for row in range(len(classes.counts)):
        first, end, total = np.uint64(classes.bounds[row]), np.uint64(classes.bounds[row + 1]), 0.0
        for entry in range(first, end):
            total += classes.weights[entry] * rates[np.uint32(classes.slots[entry])]
        share = classes.counts[row] / total
        for entry in range(first, end):
            region = np.uint32(cells.region[np.uint32(classes.items[entry])])
            observed[region] += share * classes.weights[entry] * rates[np.uint32(classes.slots[entry])]
    for target in classes.members:
        for cell in range(cells.bounds[target], cells.bounds[target + 1]):
            expected[np.uint32(cells.region[cell])] += densities[target] * parts[cell]
