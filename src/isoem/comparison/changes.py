"""Tests of change from the linear models: of a feature's level, and of an isoform against the rest of its gene."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from isoem.comparison.linear_models import PRIOR_COUNT, Fits, Moderated, moderated, moderated_by_depth
from isoem.comparison.normalising import Tested
from isoem.runtime.arrays import run_starts

CONFIDENCE = 0.95  # of the intervals
_LARGEST_EFFECT = 100  # so that a power of 2 is finite


class Changes(NamedTuple):
    """Log2 fold changes against the reference. All but `rows` are of shape (rows, contrasts), with NaN for none."""

    rows: np.ndarray  # the features that were tested, ascending
    effect: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p: np.ndarray
    support: np.ndarray  # only without replicates, where there is no p


class Switches(NamedTuple):
    """The genes in which any share was tested."""

    of_genes: Changes  # the effect is that of the rising or the falling isoform against the rest of its gene
    isoform: np.ndarray  # (genes, contrasts): that isoform


def level_changes(fits: Fits, rows: np.ndarray, prior_count: float) -> Changes:
    """Moderated t-tests. `rows` are the features that were fitted, with this prior count."""
    changes = t_tests(fits, moderated_by_depth(fits), rows)
    middle = fits.baseline[:, None] + fits.effects / 2

    def with_usual_prior(effect: np.ndarray) -> np.ndarray:
        """The change between the two counts that a fitted change stands for. A larger prior would understate it."""
        effect = np.clip(effect, -_LARGEST_EFFECT, _LARGEST_EFFECT)
        before, after = (np.maximum(2.0 ** (middle + half) - prior_count, 0) for half in (-effect / 2, effect / 2))
        unshrunk = np.log2((after + PRIOR_COUNT) / (before + PRIOR_COUNT))
        return np.where(np.abs(unshrunk) > np.abs(effect), unshrunk, effect)

    effect, low, high = map(with_usual_prior, (changes.effect, changes.low, changes.high))
    return changes._replace(effect=effect, low=low, high=high)


def switches(fits: Fits, fits_of_named: Fits, tested: Tested, gene: np.ndarray) -> Switches:
    """Moderated t-tests of the isoforms' shares, joined for each gene by Simes's rule.

    The fits are of `tested.shares` and of `tested.named`. The second only give a change to a leader with too few reads,
    which so has no say in the others' variances. `gene` is per isoform of the annotation.
    """
    of_shares = t_tests(fits, moderated(fits.variances, fits.df), tested.shares)
    of_isoforms = t_tests(fits_of_named, moderated(fits_of_named.variances, fits_of_named.df), tested.named)
    has_enough = np.isin(tested.named, tested.shares)
    for column, own in zip(of_isoforms, of_shares, strict=True):
        column[has_enough] = own
    p = of_shares.p
    is_first = run_starts(gene[tested.shares])
    first = np.flatnonzero(is_first)
    own = np.cumsum(is_first) - 1  # per isoform, its gene among those tested
    rank = np.arange(len(own)) - first[own] + 1
    ranked = np.stack([np.lexsort((column, own)) for column in p.T], axis=1)
    simes = np.take_along_axis(p, ranked, axis=0) * (np.bincount(own)[own] / rank)[:, None]
    result = by_clearer_leader(of_isoforms, -of_isoforms.p, tested, gene)
    return result._replace(of_genes=result.of_genes._replace(p=np.minimum.reduceat(simes, first)))


def by_clearer_leader(of_isoforms: Changes, clarity: np.ndarray, tested: Tested, gene: np.ndarray) -> Switches:
    """The switches that take their values from each gene's rising isoform or its falling one, by their `clarity`."""
    genes = np.unique(gene[of_isoforms.rows])
    row_of = np.zeros(len(gene), np.int64)
    row_of[of_isoforms.rows] = np.arange(len(of_isoforms.rows))
    rising, falling = row_of[tested.leaders[:, genes]]
    is_rising = np.take_along_axis(clarity, rising, axis=0) >= np.take_along_axis(clarity, falling, axis=0)
    clearer = np.where(is_rising, rising, falling)
    values = (np.take_along_axis(column, clearer, axis=0) for column in of_isoforms[1:])
    return Switches(Changes(genes, *values), of_isoforms.rows[clearer])


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """Those of Benjamini and Hochberg (1995), for one contrast's p-values. Those that are NaN stay so."""
    is_tested = ~np.isnan(p)
    rates = np.full(len(p), np.nan)
    rates[is_tested] = stats.false_discovery_control(p[is_tested])
    return rates


def t_tests(fits: Fits, posterior: Moderated, rows: np.ndarray) -> Changes:
    variances, df = posterior
    effects = fits.effects
    errors = fits.unscaled_errors * np.sqrt(variances)[:, None]
    distinct_df, which = np.unique(df, return_inverse=True)
    margin = errors * stats.t.ppf((1 + CONFIDENCE) / 2, distinct_df)[which, None]
    p = 2 * stats.t.sf(np.abs(effects / errors), df[:, None])
    return Changes(rows, effects, effects - margin, effects + margin, p, np.full(p.shape, np.nan))
