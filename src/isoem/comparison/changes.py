"""Tests of change from the linear models: of a feature's level, and of an isoform against the rest of its gene."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from isoem.comparison.linear_models import PRIOR_COUNT, Fits, Moderated, moderated, moderated_by_depth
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

    of_genes: Changes  # the effect is that of the clearest isoform against the rest of its gene
    isoform: np.ndarray  # (genes, contrasts): that isoform


def level_changes(fits: Fits, rows: np.ndarray, prior_count: float) -> Changes:
    """Moderated t-tests. `rows` are the features that were fitted, with this prior count."""
    changes = _t_tests(fits, moderated_by_depth(fits), rows)
    middle = fits.baseline[:, None] + fits.effects / 2

    def with_usual_prior(effect: np.ndarray) -> np.ndarray:
        """The change between the two counts that a fitted change stands for. A larger prior would understate it."""
        effect = np.clip(effect, -_LARGEST_EFFECT, _LARGEST_EFFECT)
        before, after = (np.maximum(2.0 ** (middle + half) - prior_count, 0) for half in (-effect / 2, effect / 2))
        unshrunk = np.log2((after + PRIOR_COUNT) / (before + PRIOR_COUNT))
        return np.where(np.abs(unshrunk) > np.abs(effect), unshrunk, effect)

    effect, low, high = map(with_usual_prior, (changes.effect, changes.low, changes.high))
    return changes._replace(effect=effect, low=low, high=high)


def switches(fits: Fits, rows: np.ndarray, gene: np.ndarray) -> Switches:
    """Moderated t-tests of the isoforms' shares, joined for each gene by Simes's rule.

    `rows` are the isoforms that were fitted, gene by gene. `gene` is per isoform of the annotation.
    """
    of_isoforms = _t_tests(fits, moderated(fits.variances, fits.df), rows)
    is_first = run_starts(gene[rows])
    first = np.flatnonzero(is_first)
    own = np.cumsum(is_first) - 1  # per isoform, its gene among those tested
    rank = np.arange(len(rows)) - first[own] + 1
    ranked = ranked_within(own, of_isoforms.p)
    simes = np.take_along_axis(of_isoforms.p, ranked, axis=0) * (np.bincount(own)[own] / rank)[:, None]
    result = by_clearest(of_isoforms, ranked[first], gene)
    return result._replace(of_genes=result.of_genes._replace(p=np.minimum.reduceat(simes, first)))


def ranked_within(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each column of `values`, the rows in order of their ascending group, and within it of value."""
    return np.stack([np.lexsort((column, group)) for column in values.T], axis=1)


def by_clearest(of_isoforms: Changes, clearest: np.ndarray, gene: np.ndarray) -> Switches:
    """The switches that take their values from these rows of `of_isoforms`, of shape (genes, contrasts)."""
    isoform = of_isoforms.rows[clearest]
    values = (np.take_along_axis(column, clearest, axis=0) for column in of_isoforms[1:])
    return Switches(Changes(gene[isoform[:, 0]], *values), isoform)


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """Those of Benjamini and Hochberg (1995), for one contrast's p-values. Those that are NaN stay so."""
    is_tested = ~np.isnan(p)
    rates = np.full(len(p), np.nan)
    rates[is_tested] = stats.false_discovery_control(p[is_tested])
    return rates


def _t_tests(fits: Fits, posterior: Moderated, rows: np.ndarray) -> Changes:
    variances, df = posterior
    effects = fits.effects
    errors = fits.unscaled_errors * np.sqrt(variances)[:, None]
    distinct_df, which = np.unique(df, return_inverse=True)
    margin = errors * stats.t.ppf((1 + CONFIDENCE) / 2, distinct_df)[which, None]
    p = 2 * stats.t.sf(np.abs(effects / errors), df[:, None])
    return Changes(rows, effects, effects - margin, effects + margin, p, np.full(p.shape, np.nan))
