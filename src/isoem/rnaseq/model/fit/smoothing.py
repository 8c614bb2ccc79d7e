"""The prior of the local factors.

A cell's log factor is the sum of two normal parts. One is its own, and stands for the rates of its single bases. The
other is smooth: an autoregressive process along the exons, which stands for bumps. Its precision matrix is tridiagonal.
"""

import numpy as np

from isoem.rnaseq.model.fit.problem import Cells
from isoem.runtime.jit import inline, kernel, subroutine

BUMP_LENGTH = 200  # bases over which the correlation falls to 1/e; no bump can be much narrower than a fragment


@inline
def prior_mean(cells: Cells, cell: int, observed: float) -> float:
    """That of the log of a factor whose own mean is 1, as far as so many fragments reveal it.

    Without this a deep isoform would be measured by the geometric mean of its cells, and a shallow one by their mean.
    """
    own = cells.own_variance[cell]
    return -own / 2 * observed * own / (1 + observed * own)


@subroutine
def smooth(
    cells: Cells, first: int, end: int, weight: np.ndarray, pull: np.ndarray, scratch: np.ndarray, out: np.ndarray
) -> None:
    """Solve (diag(weight) + the prior's precision) · out = pull, over the cells first:end.

    That is the posterior mean, if each cell was measured as pull / weight with a variance of 1 / weight.
    """
    variance = cells.smooth_variance
    # The smooth part, by Thomas's algorithm. A cell's own part only makes its measurement less precise.
    from_before = 0.0  # the term that joins this cell to the one before
    ratio = 0.0
    value = 0.0
    for cell in range(first, end):
        link = cells.link[cell + 1] if cell + 1 < end else 0.0
        to_next = link / (1 - link * link)
        trust = variance / (1 + weight[cell] * cells.own_variance[cell])
        pivot = 1 / (1 + from_before * (cells.link[cell] - ratio) + to_next * link + trust * weight[cell])
        value = (trust * pull[cell] + from_before * value) * pivot
        ratio = to_next * pivot
        scratch[cell] = ratio
        out[cell] = value
        from_before = to_next
    value = 0.0
    for cell in range(end - 1, first - 1, -1):
        value = out[cell] + scratch[cell] * value
        own = cells.own_variance[cell]
        out[cell] = (value + own * pull[cell]) / (1 + weight[cell] * own)


@subroutine
def cost_of(cells: Cells, first: int, end: int, log_factors: np.ndarray, observed: np.ndarray) -> float:
    """Minus the log of the prior's density, by Kalman's filter."""
    cost = 0.0
    mean = 0.0  # of the smooth part, given the cells so far; as is the next
    variance = 0.0
    for cell in range(first, end):
        link = cells.link[cell]
        mean *= link
        variance = link**2 * variance + (1 - link**2) * cells.smooth_variance
        total = variance + cells.own_variance[cell] + 1e-100
        surprise = log_factors[cell] - prior_mean(cells, cell, observed[cell]) - mean
        cost += surprise**2 / total / 2
        mean += surprise * variance / total
        variance -= variance**2 / total
    return cost


def unexplained(cells: Cells, weight: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """For each row of `pulls`, what is left of it once the local factors have explained what they can."""
    out = np.empty(pulls.shape)
    _smooth_rows(cells, weight, pulls, np.empty(len(weight)), out)
    return pulls - weight * out


@kernel
def _smooth_rows(cells: Cells, weight: np.ndarray, pulls: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(pulls)):
        smooth(cells, 0, len(weight), weight, pulls[row], scratch, out[row])
