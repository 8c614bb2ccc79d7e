"""The prior of the local factors.

A cell's log factor is the sum of two normal parts. One is its own, and stands for the rates of its single bases. The
other is smooth: an autoregressive process along the exons, which stands for bumps. Its precision matrix is tridiagonal.
"""

import numpy as np

from isoem.rnaseq.model.chains import END, START
from isoem.rnaseq.model.fit.problem import Cells
from isoem.runtime.jit import inline, kernel, subroutine

BUMP_LENGTH = 200  # bases over which the correlation falls to 1/e; no bump can be much narrower than a fragment
# Per cell, the factors by which `smooth` goes forth and back. They depend on the weights, and serve for any pulls.
SMOOTHER = np.dtype(
    [(name, "f8") for name in ("pull_to_smooth", "from_before", "from_next", "smooth_kept", "pull_to_own")]
)


@inline
def prior_mean(own_variance: float, observed: float) -> float:
    """That of the log of a factor whose own mean is 1, as far as so many fragments reveal it.

    Without this a deep isoform would be measured by the geometric mean of its cells, and a shallow one by their mean.
    """
    return -own_variance / 2 * observed * own_variance / (1 + observed * own_variance)


@subroutine
def fill_smoother(cells: Cells, first: int, weight: np.ndarray, out: np.ndarray) -> None:
    """The SMOOTHER of the cells from `first` on that have these weights, by Thomas's algorithm."""
    links = cells.link[first : first + len(weight)]
    own_variances = cells.own_variance[first:]
    from_before = 0.0  # the term that joins this cell to the one before
    pivot = 0.0
    for cell in range(len(links)):
        link = links[cell + 1] if cell + 1 < len(links) else 0.0
        to_next = link / (1 - link * link)
        kept = 1 / (1 + weight[cell] * own_variances[cell])  # a cell's own part makes its measurement less precise
        trust = cells.smooth_variance * kept
        diagonal = 1 + from_before * links[cell] + to_next * link + trust * weight[cell]
        pivot = 1 / (diagonal - from_before * from_before * pivot)
        out[cell]["pull_to_smooth"] = trust * pivot
        out[cell]["from_before"] = from_before * pivot
        out[cell]["from_next"] = to_next * pivot
        out[cell]["smooth_kept"] = kept
        out[cell]["pull_to_own"] = own_variances[cell] * kept
        from_before = to_next


@subroutine
def smooth(smoother: np.ndarray, pull: np.ndarray, out: np.ndarray) -> None:
    """Solve (diag(weight) + the prior's precision) · out = pull, over the cells of a SMOOTHER.

    That is the posterior mean, if each cell was measured as pull / weight with a variance of 1 / weight.
    """
    value = 0.0  # of the smooth part
    for cell in range(len(smoother)):
        value = smoother[cell]["pull_to_smooth"] * pull[cell] + smoother[cell]["from_before"] * value
        out[cell] = value
    value = 0.0
    for from_end in range(len(smoother)):
        at = np.uint64(len(smoother) - 1 - from_end)
        value = out[at] + smoother[at]["from_next"] * value
        out[at] = smoother[at]["smooth_kept"] * value + smoother[at]["pull_to_own"] * pull[at]


@subroutine
def cost_of(cells: Cells, first: int, end: int, log_factors: np.ndarray, observed: np.ndarray) -> float:
    """Minus the log of the prior's density, by Kalman's filter. The two arrays are (2, cells), by side."""
    cost = 0.0
    at_start = 0.0  # the mean of the smooth part, given the cells so far; as are the next two
    at_end = 0.0
    variance = 0.0
    for cell in range(np.uint64(first), np.uint64(end)):
        link = cells.link[cell]
        own = cells.own_variance[cell]
        variance = link**2 * variance + (1 - link**2) * cells.smooth_variance
        precision = 1 / (variance + own + 1e-100)
        start_surprise = log_factors[START, cell] - prior_mean(own, observed[START, cell]) - link * at_start
        end_surprise = log_factors[END, cell] - prior_mean(own, observed[END, cell]) - link * at_end
        cost += (start_surprise**2 + end_surprise**2) * precision / 2
        at_start = link * at_start + start_surprise * variance * precision
        at_end = link * at_end + end_surprise * variance * precision
        variance *= own * precision
    return cost


def unexplained(cells: Cells, weight: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """For each row of `pulls`, what is left of it once the local factors have explained what they can."""
    out = np.empty(pulls.shape)
    _smooth_rows(cells, weight, pulls, np.empty(len(weight), SMOOTHER), out)
    return pulls - weight * out


@kernel
def _smooth_rows(cells: Cells, weight: np.ndarray, pulls: np.ndarray, smoother: np.ndarray, out: np.ndarray) -> None:
    fill_smoother(cells, 0, weight, smoother)
    for row in range(len(pulls)):
        smooth(smoother, pulls[row], out[row])
