"""Learning the coverage model: fitting the bins' intensities and the abundances in turn, for one sample or many.

A bin with log intensity x, in which the abundances lead one to expect e fragments, has Poisson(e exp x) of them. The x
have a Gaussian prior with variance v, in which bins d apart along the genome are correlated by r^d. Both v and r come
from how far the samples depart from the coverage expected so far, so without bumps nothing is learned.

Each round runs EM, and then takes a Newton step for x: a bin with o fragments, and e now with its intensity, counts as
a measurement x + (o - e) / e with precision e. A pass each way along the bins joins those with the prior.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.jit import kernel
from isoem.log import Log
from isoem.rnaseq.model.coverage.bins import CoverageBins
from isoem.rnaseq.model.coverage.profile import BinCounts, CoverageProfile, bin_counts, solve_under
from isoem.workers import Workers

_SHARED_ROUNDS = 20  # each runs EM on every sample
_OWN_ROUNDS = 10  # for one sample, whose abundances and intensities pin each other down less, and settle sooner
_MOMENTUM = 0.8  # the share of its last move that a log intensity makes again, since plain turns creep
_PLAIN_ROUNDS = 3  # without momentum, at the start and at the end
_ROUNDS_BEFORE_WEIGHING = 2  # of the samples by their dispersions, which until then still hold the shared bumps
# However deep a bin is, its counts weigh at most this many times the prior. Reads also clump within bins, and with no
# limit a deep gene would buy a better fit of those clumps with absurd intensities.
_MOST_WEIGHT = 100
_ROUGH_EM = em.Settings(tolerance=0.05)  # each round goes on from the last one's counts
_RESTART_COUNT = 0.01  # fragments added to those, since a count of 0 would never recover
_FULL_WEIGHT = 50  # expected fragments from which a bin's weight in a variance levels off
_STANDARD_DEVIATIONS = 3  # by which the samples must agree beyond chance
_LEAST_VARIANCE = 1e-3  # of log intensity; bumps of 3% are not worth a model
_LEAST_OWN_VARIANCE = 5e-3  # the same for one sample, in which small errors of the other models give up to 5%
_HIDDEN_VARIANCE = 1.5  # times what one sample shows, since its abundances were fitted to the same bumps
_LEAST_CORRELATION = 0.5  # between bins that touch, which share most of their fragments
_MOST_CORRELATION = 0.95  # so that the chain still lets a locus have bumps
# The squared relative error of the background's level in a bin, times the several bins that share that error.
_BACKGROUND_DISPERSION = 3.0
_LAG = 4  # bins, about a fragment's length; bumps are smooth within it, so nearer ones overstate their reach


class Prior(NamedTuple):
    """The prior of log intensity."""

    variance: float
    correlation: float  # between bins that touch

    def summary(self) -> dict[str, float]:
        """As in run.json."""
        return {"log_variance": round(self.variance, 4), "correlation": round(self.correlation, 4)}


class Learned(NamedTuple):
    """What the samples show together."""

    log_intensity: np.ndarray  # per bin, on top of the intensities that were known before
    prior: Prior
    dispersions: np.ndarray  # per sample: the squared relative error that the model leaves, beyond counting noise


def learn_coverage(
    profiles: Sequence[CoverageProfile], bins: CoverageBins, known: np.ndarray, workers: Workers, log: Log
) -> Learned:
    """The intensities that fit the samples best, as factors of the `known` ones."""
    n_bins = len(bins.keys)
    is_alone = len(profiles) == 1
    intensity = known.copy()
    dispersions = np.zeros(len(profiles))
    last_counts: dict[int, np.ndarray] = {}

    def solve(sample: int) -> BinCounts:
        profile = profiles[sample]
        own_workers = workers if is_alone else None
        solution = solve_under(profile, bins, intensity, _ROUGH_EM, own_workers, last_counts.get(sample))
        last_counts[sample] = (solution.estimate.counts + _RESTART_COUNT).astype(np.float32)
        counts = bin_counts(solution, profile, bins, intensity)
        dispersions[sample] = _dispersion(counts)
        return _discounted(counts, profile.background * intensity[:-1]) if len(profile.background) else counts

    def solve_all() -> Iterator[BinCounts]:
        each: Callable[..., Iterator[BinCounts]] = map if is_alone else workers.map
        return each(solve, range(len(profiles)))

    def pooled_counts(least_dispersion: float, weighs_samples: bool) -> BinCounts:
        """The sum over the samples. One that the model fits badly weighs less, as in a negative binomial."""
        observed = np.zeros(n_bins)
        expected = np.zeros(n_bins)
        for sample, counts in enumerate(solve_all()):
            dispersion = max(dispersions[sample] * weighs_samples, least_dispersion)
            weight = 1 / (1 + dispersion * counts.expected)
            observed += weight * counts.observed
            expected += weight * counts.expected
        return BinCounts(observed, expected)

    prior = _estimate_prior(solve_all(), bins.keys, is_alone)
    if prior.variance < (_LEAST_OWN_VARIANCE if is_alone else _LEAST_VARIANCE):
        return Learned(np.zeros(n_bins), prior, dispersions)
    if is_alone:
        prior = prior._replace(variance=_HIDDEN_VARIANCE * prior.variance)

    # The correlation of each bin with the one before, and none past either end.
    has_one_locus = bins.locus[1:] == bins.locus[:-1]
    links = np.r_[0, has_one_locus * prior.correlation ** np.diff(bins.keys).astype(float), 0]
    mean = np.zeros(n_bins)  # of log intensity, counted from the prior's mean
    previous = np.zeros(n_bins)
    n_rounds = _OWN_ROUNDS if is_alone else _SHARED_ROUNDS
    with log.progress("Learning coverage", n_rounds, "round") as advance:
        for done in range(n_rounds):
            weighs_samples = not is_alone and done >= _ROUNDS_BEFORE_WEIGHING
            counts = pooled_counts(prior.variance / _MOST_WEIGHT, weighs_samples)
            fitted, variance = _newton_step(mean, counts, links, bins.locus, prior.variance)
            has_momentum = _PLAIN_ROUNDS <= done < n_rounds - _PLAIN_ROUNDS
            mean = fitted + _MOMENTUM * (fitted - previous) * has_momentum
            previous = fitted
            log_intensity = mean + (variance - prior.variance) / 2  # of the posterior's mean over the prior's
            intensity[:-1] = known[:-1] * np.exp(log_intensity)
            advance(1)
    return Learned(log_intensity, prior, dispersions)


def _discounted(counts: BinCounts, background: np.ndarray) -> BinCounts:
    """The counts at less weight where much of them is background, whose own error would pass for a bump."""
    weight = 1 / (1 + _BACKGROUND_DISPERSION * background**2 / counts.expected)
    return BinCounts(weight * counts.observed, weight * counts.expected)


def _newton_step(
    mean: np.ndarray, counts: BinCounts, links: np.ndarray, locus: np.ndarray, prior_variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The next posterior mean and variance of each bin's log intensity."""
    observed, expected = counts
    precision = np.maximum(expected, (expected + observed) / 2)  # the larger damps the step to a far higher count
    pull = precision * mean + observed - expected
    fitted = np.empty(len(mean))
    variance = np.empty(len(mean))
    _smooth(precision, pull, links, prior_variance, fitted, variance)

    # The counts cannot see a locus's level, since its abundances make up for any. The prior alone sets it, but only
    # slowly by turns, so each locus is moved there at once.
    stiffness = (1 / (1 + links[:-1]) + 1 / (1 + links[1:]) - 1) / prior_variance  # against moving a locus as a whole
    set_by_counts = 1 - variance / prior_variance
    locus_stiffness = np.maximum(np.bincount(locus, stiffness * set_by_counts), 1 / prior_variance)
    shift = np.bincount(locus, pull - precision * fitted) / locus_stiffness
    return fitted - shift[locus] * set_by_counts, variance


def _estimate_prior(samples: Iterable[BinCounts], keys: np.ndarray, is_alone: bool) -> Prior:
    """The prior, from products of two different samples' excesses. Those hold no counting noise, nor one's quirks.

    A sample that is alone is multiplied with itself, and its counting noise is taken off.
    """

    def products(values: np.ndarray) -> np.ndarray:
        """The product of each bin with itself, and with the bin _LAG further on."""
        return np.array([values**2, values * np.roll(values, -_LAG, axis=1)])

    # Each has a row for the excesses and a row for the expected counts.
    sums = np.zeros((2, len(keys)))
    within_samples = np.zeros((2, 2, len(keys)))
    for observed, expected in samples:
        values = np.array([observed - expected, expected]) / (1 + expected / _FULL_WEIGHT)
        sums += values
        if is_alone:
            within_samples[0, 0] += observed / (1 + expected / _FULL_WEIGHT) ** 2
        else:
            within_samples += products(values)
    same_bin, lagged = products(sums) - within_samples
    if same_bin[0].sum() <= _STANDARD_DEVIATIONS * np.sqrt((same_bin[0] ** 2).sum()):
        return Prior(0, 0)
    variance = _log_covariance(same_bin)
    covariance = _log_covariance(lagged[:, np.roll(keys, -_LAG) == keys + _LAG])
    correlation = (covariance / variance) ** (1 / _LAG)
    return Prior(variance, float(np.clip(correlation, _LEAST_CORRELATION, _MOST_CORRELATION)))


def _log_covariance(products: np.ndarray) -> float:
    """The covariance of log-normal intensities, from the products of excesses and of expected counts."""
    excess, expected = products
    return float(np.log1p(max(excess.sum(), 0) / max(expected.sum(), 1e-9)))


def _dispersion(counts: BinCounts) -> float:
    """The squared relative error of a sample's bins, less what counting noise explains."""
    is_used = counts.expected > 1
    observed = counts.observed[is_used]
    expected = counts.expected[is_used]
    weight = (1 + expected / _FULL_WEIGHT) ** -2
    excess_variance = (weight * ((observed - expected) ** 2 - expected)).sum()
    return max(float(excess_variance / max((weight * expected**2).sum(), 1e-9)), 0)


@kernel
def _smooth(
    precision: np.ndarray, pull: np.ndarray, links: np.ndarray, prior: float, mean: np.ndarray, variance: np.ndarray
) -> None:
    """Fill in the posterior of an autoregressive chain with variance `prior`, by a Kalman smoother.

    Bin i is observed at pull[i] / precision[i], and links[i] is its correlation with the bin before.
    """
    centre = 0.0
    spread = 0.0
    for i in range(len(mean)):
        predicted_centre = links[i] * centre
        predicted_spread = links[i] ** 2 * (spread - prior) + prior
        spread = 1 / (1 / predicted_spread + precision[i])
        centre = spread * (predicted_centre / predicted_spread + pull[i])
        mean[i] = centre
        variance[i] = spread
    for i in range(len(mean) - 2, -1, -1):
        predicted_spread = links[i + 1] ** 2 * (variance[i] - prior) + prior
        gain = variance[i] * links[i + 1] / predicted_spread
        mean[i] += gain * (mean[i + 1] - links[i + 1] * mean[i])
        variance[i] += gain**2 * (variance[i + 1] - predicted_spread)
