"""The table and the plot that `isoem evaluate` writes, from the estimates that `comparison` has lined up."""

import math
from collections.abc import Iterator

import numpy as np

from isoem.evaluation.comparison import Comparison
from isoem.evaluation.measures import Accuracy, accuracy_by_range, relative_errors
from isoem.results.charts import Series, chart_sheet, line_chart
from isoem.results.expression import TPM_TOTAL
from isoem.results.tsv import Column, table_bytes

_DECIMALS = {"features": 0, "r2": 4, "mpe": 2, "ef15": 2, "spearman": 4, "mard": 4}
_ERROR_THRESHOLDS = np.linspace(0, 1, 51)  # the relative errors at which the curves are drawn: every 2%
_MOST_DOTS = 3000  # per scatter plot; a round figure that keeps the file small
_TPM_OFFSET = 0.01  # added before taking logarithms, so that 0 can be drawn
_LEGEND_CHARACTERS = 16  # of an estimate's path, to fit in a legend
_TITLE_CHARACTERS = 40  # the same, to fit in a title


def accuracy_table(comparisons: list[Comparison]) -> Iterator[bytes]:
    """A table of the measures, with a row for each estimate, level and range of true frequency."""
    rows = []
    for comparison in comparisons:
        for range_name, accuracy in accuracy_by_range(comparison.truth, comparison.estimate).items():
            labels = {"estimate": comparison.estimate_name, "level": comparison.level, "range": range_name}
            rows.append(labels | _formatted(accuracy))
    columns = []
    for title in ("estimate", "level", "range", *Accuracy._fields):
        cells = np.array([row[title] for row in rows], object)
        columns.append(Column(title, cells, trusted=title != "estimate"))  # only the path is the user's text
    return table_bytes(columns)


def _formatted(accuracy: Accuracy) -> dict[str, str]:
    """Each measure as text, by its name."""
    cells = {}
    for name, value in accuracy._asdict().items():
        cells[name] = "NA" if math.isnan(value) else f"{value:.{_DECIMALS[name]}f}"
    return cells


def accuracy_plot(comparisons: list[Comparison]) -> str:
    """An SVG file: the error fraction curves of each level, and then a scatter plot of each comparison."""
    paths = [comparison.estimate_name for comparison in comparisons]
    legend_labels = _short_labels(paths, _LEGEND_CHARACTERS)
    title_labels = _short_labels(paths, _TITLE_CHARACTERS)
    charts = {}
    levels = dict.fromkeys(comparison.level for comparison in comparisons)  # each once, in order
    for level in levels:
        at_level = [comparison for comparison in comparisons if comparison.level == level]
        curves = [_error_fraction_curve(comparison, legend_labels[comparison.estimate_name]) for comparison in at_level]
        chart = line_chart(curves, "Relative error, percent", "Percent with a larger error")
        charts[f"Error fraction of {level}s"] = chart
    for comparison in comparisons:
        title = f"{title_labels[comparison.estimate_name]}: {comparison.level}s"
        charts[title] = _scatter_plot(comparison)
    return chart_sheet(charts)


def _short_labels(paths: list[str], size: int) -> dict[str, str]:
    """A label of about `size` characters for each path, all different.

    It is the end of the path. If two of those are alike, each gets its estimate's number in front.
    """
    ends = {path: path[-size:] for path in paths}
    if len(set(ends.values())) == len(ends):
        return ends
    return {path: f"{number}: {end}" for number, (path, end) in enumerate(ends.items(), 1)}


def _error_fraction_curve(comparison: Comparison, label: str) -> Series:
    """The percentage of features whose relative error is above each threshold."""
    errors = np.sort(relative_errors(comparison.truth, comparison.estimate))
    n_within = np.searchsorted(errors, _ERROR_THRESHOLDS, side="right")
    percent_above = 100 - 100 * n_within / len(errors)
    return Series(name=label, x=100 * _ERROR_THRESHOLDS, y=percent_above)


def _scatter_plot(comparison: Comparison) -> str:
    """The estimated against the true TPM on logarithmic scales, for evenly spaced features."""
    step = len(comparison.truth) // _MOST_DOTS + 1
    log_truth = np.log10(TPM_TOTAL * comparison.truth[::step] + _TPM_OFFSET)
    log_estimate = np.log10(TPM_TOTAL * comparison.estimate[::step] + _TPM_OFFSET)
    dots = Series(name="", x=log_truth, y=log_estimate, style="dots")
    return line_chart([dots], "log10 of the true TPM", "log10 of the estimate", from_zero=False)
