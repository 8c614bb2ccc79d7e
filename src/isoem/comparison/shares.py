"""Tests of a share between 0 and 1, such as an event's Ψ or the use of far 3' ends, and their columns in a table."""

from typing import NamedTuple

import numpy as np
from scipy import special

from isoem.comparison.changes import Changes, false_discovery_rates, t_tests
from isoem.comparison.design import Design
from isoem.comparison.linear_models import fit_shares, moderated
from isoem.comparison.normalising import has_enough_reads
from isoem.comparison.results import Table
from isoem.comparison.support import supported_odds

_FEWEST_IN_GROUP = 10  # fragments of both sides together, without which a group has no share
_LEAST_WEIGHT = 1e-6  # of a sample without reads, so that every model has a solution
_SLIGHT_CHANGE = 0.02  # of a share
_SIDE_WEIGHT = 2  # a side needs half the reads of a feature: it is tested against the other side, which has its own


class ShareChanges(NamedTuple):
    """The features that were tested, which are `odds.rows`."""

    odds: Changes  # of the log2 odds; its p is NaN where either group has too few reads
    shares: np.ndarray  # (rows, levels), in an average block
    is_tested: np.ndarray  # (rows, contrasts)

    def columns(self, contrast: int, title: str) -> Table:
        """Of all rows. `title` names the share."""
        before, after = self.shares[:, 0], self.shares[:, contrast + 1]
        middle = special.logit(np.clip((before + after) / 2, 0.005, 0.995))
        effect, low, high = (
            special.expit(middle + half) - special.expit(middle - half)
            for half in (own[:, contrast] * np.log(2) / 2 for own in (self.odds.effect, self.odds.low, self.odds.high))
        )
        # The odds have a prior count, and the shares have none. Scaling keeps 0 in the interval just where p says so.
        scale = (np.abs(after - before) + _SLIGHT_CHANGE) / (np.abs(effect) + _SLIGHT_CHANGE)
        low, high = np.clip([low * scale, high * scale], -1, 1)
        return {
            f"reference_{title}": before,
            title: after,
            f"delta_{title}": after - before,
            "low": np.minimum(low, after - before),
            "high": np.maximum(high, after - before),
            "p": self.odds.p[:, contrast],
            "fdr": false_discovery_rates(self.odds.p[:, contrast]),
            "support": self.odds.support[:, contrast],
        }


def share_changes(
    shares: np.ndarray, totals: np.ndarray, sizes: np.ndarray, design: Design, doubt: np.ndarray | None = None
) -> ShareChanges:
    """Both are of shape (features, samples). Each share is as sure as if it were counted among its total.

    `doubt` is of shape (features, contrasts): a further standard error of the change in log2 odds.
    """
    totals = np.where(np.isnan(shares), 0, totals)
    shares = np.nan_to_num(shares)
    smallest_group = int(np.bincount(design.level).min())
    is_kept = has_enough_reads(_SIDE_WEIGHT * shares * totals, sizes, smallest_group)
    is_kept &= has_enough_reads(_SIDE_WEIGHT * (1 - shares) * totals, sizes, smallest_group)
    rows = np.flatnonzero(is_kept)
    shares = shares[rows]
    totals = totals[rows]

    if design.residual_df:
        fits = fit_shares(shares * totals, totals, design)
        posterior = moderated(fits.variances, fits.df)
        if doubt is not None:
            errors = np.hypot(fits.unscaled_errors, doubt[rows] / np.sqrt(posterior.variances)[:, None])
            fits = fits._replace(unscaled_errors=errors)
        odds = t_tests(fits, posterior, rows)
    else:
        odds = supported_odds(shares * totals, totals, design, rows)
    has_reads = by_level(totals, design) >= _FEWEST_IN_GROUP
    is_tested = has_reads[:, :1] & has_reads[:, 1:]
    odds.p[~is_tested] = np.nan
    return ShareChanges(odds, np.clip(level_means(shares, totals, design), 0, 1), is_tested)


def by_level(values: np.ndarray, design: Design) -> np.ndarray:
    """The sums over each level's samples, which are the last axis."""
    return np.stack([values[..., design.level == level].sum(axis=-1) for level in range(len(design.levels))], axis=-1)


def level_means(values: np.ndarray, totals: np.ndarray, design: Design) -> np.ndarray:
    """Of shape (features, levels): the means, weighted by the totals and freed of the blocks."""
    matrix = design.matrix
    weights = totals + _LEAST_WEIGHT
    at_levels = np.tile(matrix.mean(axis=0), (len(design.levels), 1))
    at_levels[:, : design.n_contrasts] = np.eye(len(design.levels))[:, 1:]
    means = np.empty((len(values), len(design.levels)))
    products = (matrix[:, :, None] * matrix[:, None, :]).reshape(len(matrix), -1)
    for rows in design.chunks(len(values)):
        information = (weights[rows] @ products).reshape(-1, matrix.shape[1], matrix.shape[1])
        means[rows] = (
            np.linalg.solve(information, ((weights[rows] * values[rows]) @ matrix)[..., None])[..., 0] @ at_levels.T
        )
    return means
