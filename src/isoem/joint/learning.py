"""Fitting the regions' intensities and the samples' abundances in turn.

Log intensity has a Gaussian prior that correlates neighbours along the genome. Its variance and its correlation come
from how far different samples depart from uniform coverage in the same way, so without a shared pattern nothing is
learned. Each round is a Newton step of a variational posterior, solved by a pass each way along the regions.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.jit import kernel
from isoem.joint.shelf import Shelf
from isoem.log import Log
from isoem.rnaseq.coverage.cells import Cells
from isoem.rnaseq.coverage.profile import Counts, counts_of, under
from isoem.workers import Workers

ROUNDS = 20
MOMENTUM = 0.8
RULE = em.Settings(tolerance=0.05)
_FULL_SAY = 50  # expected fragments from which a region has its full say in a variance
_LEAST_VARIANCE = 1e-3
_LEAST_CORRELATION, _MOST_CORRELATION = 0.5, 0.95
_LAG = 4  # regions, about a fragment's length; bumps are smooth within it, so nearer ones overstate their reach


class Prior(NamedTuple):
    variance: float
    correlation: float  # between regions that touch


class Learned(NamedTuple):
    log_intensity: np.ndarray
    prior: Prior
    dispersions: np.ndarray  # per sample: the squared relative error that the pattern leaves, beyond counting noise


def learn_pattern(shelf: Shelf, cells: Cells, locus: np.ndarray, workers: Workers, log: Log) -> Learned:
    n = len(cells.keys)
    intensity, dispersions = np.ones(n + 1), np.zeros(len(shelf))
    estimates: dict[int, np.ndarray] = {}

    def count(sample: int) -> Counts:
        profile = shelf.take(sample)
        classes, lengths = under(profile, cells, intensity)
        solution = em.Solution(classes, lengths, em.estimate(classes, lengths, RULE, None, estimates.get(sample)))
        estimates[sample] = (solution.estimate.counts + 0.01).astype(np.float32)  # a count of 0 would never recover
        counts = counts_of(solution, profile, cells, intensity)
        dispersions[sample] = _dispersion(counts)
        return counts

    prior = _prior(workers.map(count, range(len(shelf))), cells.keys)
    if prior.variance < _LEAST_VARIANCE:
        return Learned(np.zeros(n), prior, dispersions)
    # The correlation of each region with the one before, and none past either end.
    links = np.r_[0, (locus[1:] == locus[:-1]) * prior.correlation ** np.diff(cells.keys).astype(float), 0]
    stiffness = (1 / (1 + links[:-1]) + 1 / (1 + links[1:]) - 1) / prior.variance  # against moving a locus as a whole
    mean, before, variance = np.zeros((3, n))  # of log intensity, from the prior's mean
    with log.progress("Learning", ROUNDS, "round") as advance:
        for done in range(ROUNDS):
            observed, expected = np.zeros((2, n))
            for sample, counts in enumerate(workers.map(count, range(len(shelf)))):
                say = 1 / (1 + dispersions[sample] * counts.expected * (done > 1))  # as in a negative binomial
                observed += say * counts.observed
                expected += say * counts.expected
            precision = np.maximum(expected, (expected + observed) / 2)
            pull, fitted = precision * mean + observed - expected, np.empty(n)
            _smooth(precision, pull, links, prior.variance, fitted, variance)
            # The counts cannot see a locus's level, which the prior alone then sets, but only slowly by turns.
            seen = np.bincount(locus, stiffness * (1 - variance / prior.variance))
            fitted -= (np.bincount(locus, pull - precision * fitted) / np.maximum(seen, 1 / prior.variance))[locus] * (
                1 - variance / prior.variance
            )
            mean, before = fitted + MOMENTUM * (fitted - before) * (2 < done < ROUNDS - 3), fitted
            intensity[:-1] = np.exp(mean + (variance - prior.variance) / 2)
            advance(1)
    return Learned(np.log(intensity[:-1]), prior, dispersions)


def _prior(samples: Iterable[Counts], keys: np.ndarray) -> Prior:
    """From products of two different samples' excesses, which hold neither counting noise nor one sample's quirks."""

    def products(values: np.ndarray) -> np.ndarray:
        """Of each region with itself and with the one _LAG on, for the excesses and for the expected counts."""
        return np.array([values**2, values * np.roll(values, -_LAG, axis=1)])

    sums, own = np.zeros((2, len(keys))), np.zeros((2, 2, len(keys)))
    for observed, expected in samples:
        values = np.array([observed - expected, expected]) / (1 + expected / _FULL_SAY)
        sums += values
        own += products(values)
    same, lagged = products(sums) - own
    if same[0].sum() <= 3 * np.sqrt((same[0] ** 2).sum()):
        return Prior(0, 0)
    lagged = lagged[:, np.roll(keys, -_LAG) == keys + _LAG]
    variance, covariance = (float(np.log1p(max(x[0].sum(), 0) / max(x[1].sum(), 1e-9))) for x in (same, lagged))
    return Prior(variance, float(np.clip((covariance / variance) ** (1 / _LAG), _LEAST_CORRELATION, _MOST_CORRELATION)))


def _dispersion(counts: Counts) -> float:
    used = counts.expected > 1
    observed, expected = counts.observed[used], counts.expected[used]
    say = (1 + expected / _FULL_SAY) ** -2
    return max(float((say * ((observed - expected) ** 2 - expected)).sum() / max((say * expected**2).sum(), 1e-9)), 0)


@kernel
def _smooth(
    precision: np.ndarray, pull: np.ndarray, links: np.ndarray, prior: float, mean: np.ndarray, variance: np.ndarray
) -> None:
    """The posterior of an autoregressive chain, each of whose regions is observed at pull / precision (Kalman)."""
    centre = spread = 0.0
    for i in range(len(mean)):
        centre, spread = links[i] * centre, links[i] ** 2 * (spread - prior) + prior
        updated = 1 / (1 / spread + precision[i])
        centre, spread = updated * (centre / spread + pull[i]), updated
        mean[i], variance[i] = centre, spread
    for i in range(len(mean) - 2, -1, -1):
        ahead = links[i + 1] ** 2 * (variance[i] - prior) + prior
        gain = variance[i] * links[i + 1] / ahead
        mean[i] += gain * (mean[i + 1] - links[i + 1] * mean[i])
        variance[i] += gain**2 * (variance[i + 1] - ahead)
