"""The fragment length distribution p(k), and the effective lengths that follow from it alone.

It gives the factor F of a weight (`weights.py`). Arrays here are indexed by a length in bases.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

MAX_LENGTH = 100_000  # bases; far past any mate-pair library
DEFAULT_MEAN = 200.0  # bases; a usual library, for single reads, which do not show their fragments' lengths
DEFAULT_STD_DEV = 80.0  # bases; wide, since the mean is a guess
_USUAL_SPREAD = 0.33  # of the log length, within one library
_LEAST_RANGE = 1000  # bases; fragments up to this length are always possible
_OUTLIERS = 1e-4  # the share of fragments that may have any length in range, so that an odd pair is not lost
_SHORTEST_EFFECTIVE = 0.1  # of the mean fragment length; bounds the TPM of transcripts shorter than the fragments
_QUANTILES = 1 << 14  # steps in which lengths are drawn
_NORMAL_REACH = 8  # standard deviations, past which a normal density is nothing
_LEAST_STD_DEV = 0.25  # bases; `-d 0` then puts nearly all on one length
_LEAST_OPPORTUNITY = 0.05  # of that at the lower quartile, so that no rare long fragment counts more than 20-fold
_LEAST_LOG_SPREAD = 0.05  # for smoothing, where nearly all fragments have one length
_LOG_STEP = 0.005  # of the grid that lengths are smoothed on
_BELL_REACH = 6  # standard deviations of the smoothing kernel


@dataclass(frozen=True)
class FragmentLengths:
    """A distribution of fragment lengths."""

    probability: np.ndarray
    source: str  # learned (from pairs), coverage (learned from that), given or default

    @cached_property
    def mean(self) -> float:
        return float((self.probability * np.arange(len(self.probability))).sum())

    @cached_property
    def std_dev(self) -> float:
        return float(np.sqrt((self.probability * (np.arange(len(self.probability)) - self.mean) ** 2).sum()))

    @cached_property
    def places(self) -> np.ndarray:
        """`start_positions` by length, as far as fragments go. From there it grows by 1 for each base."""
        return np.cumsum(np.cumsum(self.probability))

    def quantile(self, share: float) -> int:
        return int(np.searchsorted(np.cumsum(self.probability), share))

    def effective_lengths(self, lengths: np.ndarray) -> np.ndarray:
        """The effective lengths without bias of transcripts with these lengths."""
        return self.bounded(self.start_positions(lengths))

    def start_positions(self, lengths: np.ndarray) -> np.ndarray:
        """The mean number of places for a fragment on a transcript of length l: the sum of p(k) (l - k + 1)."""
        table = self.places
        longest = len(table) - 1
        return table[np.minimum(lengths, longest)] + np.maximum(lengths - longest, 0)

    def bounded(self, effective_lengths: np.ndarray) -> np.ndarray:
        """The effective lengths, raised to the least that is allowed before bias."""
        return np.maximum(effective_lengths, _SHORTEST_EFFECTIVE * self.mean)

    def draw(self, longest: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random length up to each of the given ones."""
        cumulative = np.cumsum(self.probability)
        share = cumulative[np.minimum(longest, len(cumulative) - 1)] * rng.random(len(longest))
        quantiles = np.searchsorted(cumulative, (np.arange(_QUANTILES + 1) + 0.5) / _QUANTILES)
        quantiles = quantiles.clip(1, len(cumulative) - 1)
        return np.minimum(quantiles[(share * _QUANTILES).astype(np.intp)], longest)


def normal_lengths(mean: float, std_dev: float, source: str) -> FragmentLengths:
    lengths = np.arange(max(_LEAST_RANGE, int(mean + _NORMAL_REACH * std_dev)) + 1)
    return _with_outliers(np.exp(-0.5 * ((lengths - mean) / max(std_dev, _LEAST_STD_DEV)) ** 2), source)


def guessed_lengths(log_mean: float, log_spread: float) -> FragmentLengths:
    """A log-normal distribution, whose mean and spread differ from the usual ones by these logs."""
    spread = _USUAL_SPREAD * np.exp(log_spread)
    lengths = np.arange(_LEAST_RANGE + 1).clip(1)
    deviates = (np.log(lengths / DEFAULT_MEAN) - log_mean) / spread + spread / 2
    return _with_outliers(np.exp(-(deviates**2) / 2) / lengths, "coverage")


def learned_lengths(observed: np.ndarray, opportunity: np.ndarray | None = None) -> FragmentLengths:
    """A smooth distribution from a histogram of lengths.

    Short transcripts cannot give long fragments, so what is observed leans short. `opportunity`, the number of places
    in the sample for a fragment of each length, undoes that.
    """
    share = np.cumsum(observed) / observed.sum()
    lower_quartile, upper_quartile, top_percentile = np.maximum(np.searchsorted(share, [0.25, 0.75, 0.99]), 1)
    size = min(max(_LEAST_RANGE, 2 * top_percentile), MAX_LENGTH) + 1
    counts = np.zeros(size)
    counts[: len(observed)] = observed[:size]
    if opportunity is not None:
        places = opportunity[np.minimum(np.arange(size), len(opportunity) - 1)]
        counts /= np.maximum(places, _LEAST_OPPORTUNITY * places[lower_quartile])
    # Silverman's rule on log lengths, which smooths the sparse long tail more than the peak.
    spread = max(0.9 * np.log(upper_quartile / lower_quartile) / 1.34, _LEAST_LOG_SPREAD)
    return _with_outliers(_smoothed(counts, spread * observed.sum() ** -0.2), "learned")


def opportunity(lengths: np.ndarray, rates: np.ndarray, size: int) -> np.ndarray:
    """For each fragment length k below `size`, the sum of rate * (l - k + 1) over the transcripts with l >= k."""
    rate_at_least = np.cumsum(np.bincount(np.minimum(lengths, size), rates, size + 1)[::-1])[::-1]
    beyond_table = (rates * np.maximum(lengths - size, 0)).sum()
    return np.cumsum(rate_at_least[::-1])[::-1][:size] + beyond_table


def _smoothed(counts: np.ndarray, width: float) -> np.ndarray:
    """The histogram blurred by a Gaussian kernel, whose standard deviation is `width` in log length."""
    edges = np.log(np.arange(len(counts)) + 0.5)
    grid = np.arange(edges[0], edges[-1] + _LOG_STEP, _LOG_STEP)
    mass = np.diff(np.interp(grid, edges, np.cumsum(counts)))
    reach = int(min(_BELL_REACH * width / _LOG_STEP, len(mass) // 2 - 1))
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) * _LOG_STEP / width) ** 2)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(mass, reach), len(bell))
    smooth = (windows * bell).sum(axis=1)
    return np.diff(np.interp(edges, grid, np.r_[0, np.cumsum(smooth)]), prepend=0)


def _with_outliers(density: np.ndarray, source: str) -> FragmentLengths:
    """The distribution with this shape, and a small even chance of every other length but 0."""
    density[0] = 0
    probability = (1 - _OUTLIERS) * density / density.sum() + _OUTLIERS / (len(density) - 1)
    probability[0] = 0
    return FragmentLengths(probability, source)
