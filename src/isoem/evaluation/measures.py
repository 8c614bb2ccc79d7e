"""The papers' measures of accuracy, for `output` to tabulate and plot.

Throughout, `truth` and `estimate` are frequencies with one value per feature (an isoform or a gene), as `comparison`
lines them up. They sum to 1 over all features.
"""

from typing import NamedTuple

import numpy as np

ERROR_THRESHOLD = 0.15  # the relative error from which a feature counts towards EF.15
RANGE_ENDS = (0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1)  # of the ranges of true frequency that are also scored apart
_ROUNDING = 1e-12  # so that an error of just the threshold counts, however it was rounded


class Accuracy(NamedTuple):
    """The measures for one set of features. The fields' names are the titles of the output's columns."""

    features: int  # how many
    r2: float  # the squared Pearson correlation
    mpe: float  # median percent error: the median relative error, in percent
    ef15: float  # error fraction: the percentage of features with a relative error of 15% or more
    spearman: float  # the rank correlation
    mard: float  # mean absolute relative difference: the mean of |estimate - truth| / (estimate + truth)


def relative_errors(truth: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """|estimate - truth| / truth for each feature. It is 0 where both are 0, and infinite where only the truth is."""
    if_truth_is_zero = np.where(estimate > 0, np.inf, 0)
    return np.divide(np.abs(estimate - truth), truth, out=if_truth_is_zero, where=truth > 0)


def accuracy_of(truth: np.ndarray, estimate: np.ndarray) -> Accuracy:
    errors = relative_errors(truth, estimate)
    sums = truth + estimate
    relative_differences = np.abs(estimate - truth) / np.where(sums > 0, sums, 1)
    return Accuracy(
        features=len(truth),
        r2=_correlation(truth, estimate) ** 2,
        mpe=100 * float(np.median(errors)),
        ef15=100 * float(np.mean(errors >= ERROR_THRESHOLD - _ROUNDING)),
        spearman=_correlation(_ranks(truth), _ranks(estimate)),
        mard=float(np.mean(relative_differences)),
    )


def accuracy_by_range(truth: np.ndarray, estimate: np.ndarray) -> dict[str, Accuracy]:
    """The accuracy for "all" features, and for each range of true frequency that has any: "0", "(0,1e-06]", ..."""
    accuracies = {"all": accuracy_of(truth, estimate)}
    range_of_feature = np.searchsorted(RANGE_ENDS[:-1], truth)  # range i ends with RANGE_ENDS[i]
    for i in np.unique(range_of_feature):
        name = f"({RANGE_ENDS[i - 1]:g},{RANGE_ENDS[i]:g}]" if i > 0 else "0"
        in_range = range_of_feature == i
        accuracies[name] = accuracy_of(truth[in_range], estimate[in_range])
    return accuracies


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Pearson's correlation, or NaN if either side is constant."""
    if np.ptp(a) > 0 and np.ptp(b) > 0:
        return float(np.corrcoef(a, b)[0, 1])
    return np.nan


def _ranks(values: np.ndarray) -> np.ndarray:
    """Each value's rank, counting from 1. Equal values share the mean of their ranks."""
    _, distinct_index, n_equal = np.unique(values, return_inverse=True, return_counts=True)
    mean_ranks = np.cumsum(n_equal) - (n_equal - 1) / 2
    return mean_ranks[distinct_index]
