"""How much the local factors vary: the variance of single bases' rates, and that of smooth bumps.

Both are read from how two cells that lie near each other share their fragments, against what is expected. That does
not depend on the isoforms' levels or on slow trends, and a heavy-tailed fit keeps wrong ends from counting.
"""

from typing import NamedTuple

import numpy as np

from isoem.rnaseq.model.ends.change_points import EVEN, Noise
from isoem.rnaseq.model.fit.smoothing import BUMP_LENGTH

_DEGREES_OF_FREEDOM = 6  # of Student's t
_NORMAL_SCALE = 0.78  # the squared scale of such a t that fits a standard normal distribution best
FEWEST_IN_CELL = 4  # expected in each of two cells, from which the arcsine of their share is about normal
_PAIRS_PER_LOCUS = 100  # at which a locus has half of its greatest weight
_ROUNDS = 20
_SETTLED = 0.01  # of a variance, by which a round may still change it; its standard error is more
_STANDARD_ERRORS = 1.0  # by which each variance is lowered, so that an even library gets none


class CellCounts(NamedTuple):
    """All are per cell of one side."""

    observed: np.ndarray
    expected: np.ndarray  # without local factors
    size: np.ndarray
    line: np.ndarray  # equal for the cells of one strand of one locus, which follow each other


def roughness_of(cells: CellCounts, fragment_spread: float) -> Noise:
    """`fragment_spread` is the standard deviation of the fragment lengths."""
    cells = CellCounts._make(column[cells.expected >= FEWEST_IN_CELL] for column in cells)
    middle = np.cumsum(cells.size) - cells.size / 2
    first = np.tile(np.arange(len(middle)), 2)
    second = np.r_[np.arange(len(middle)) + 1, np.searchsorted(middle, middle + BUMP_LENGTH)]
    is_pair = np.append(cells.line, -1)[second] == cells.line[first]
    first, second = first[is_pair], second[is_pair]
    total = cells.observed[first] + cells.observed[second]
    is_pair = total >= FEWEST_IN_CELL
    first, second, total = first[is_pair], second[is_pair], total[is_pair]
    if not len(total):
        return EVEN

    share = cells.expected[first] / (cells.expected[first] + cells.expected[second])
    apart = middle[second] - middle[first]
    differences = 2 * (np.arcsin(np.sqrt(cells.observed[first] / total)) - np.arcsin(np.sqrt(share)))
    squares = _without_trends(differences, apart * np.sqrt(share * (1 - share)), cells.line[first]) ** 2
    counting = (1 + 1 / (4 * total * share * (1 - share))) / total
    # A cell's count also varies with the factors at its fragments' other ends, which the lengths blur.
    blur = 2 * fragment_spread + (cells.size[first] + cells.size[second]) / 2
    by_other_end = 1 - np.exp(-((apart / blur) ** 2))
    by_base = 1 / cells.size[first] + 1 / cells.size[second] + 2 * by_other_end / (np.sqrt(np.pi) * blur)
    by_bumps = 2 * (1 - np.exp(-apart / BUMP_LENGTH)) * (1 + by_other_end * BUMP_LENGTH / (BUMP_LENGTH + blur))
    design = share * (1 - share) * np.array([by_base, by_bumps])
    variances = _fitted(squares, counting, design, cells.line[first])
    return Noise(float(variances[0]), float(variances[1]))


def _without_trends(differences: np.ndarray, per_slope: np.ndarray, line: np.ndarray) -> np.ndarray:
    """The differences less what each line's own slope gives, as from a gene that is more degraded than the rest.

    That slope is the median of the pairs', each weighed by how well it shows one, so a single step does not tilt it.
    """
    slopes = differences / per_slope
    order = np.lexsort((slopes, line))
    weights = np.bincount(line, per_slope**2)
    middles = np.searchsorted(np.cumsum(per_slope[order] ** 2), (np.cumsum(weights) - weights / 2)[line])
    return differences - per_slope * slopes[order[middles]]


def _fitted(squares: np.ndarray, counting: np.ndarray, design: np.ndarray, line: np.ndarray) -> np.ndarray:
    """The two variances, of 0 or more, under which `squares` are like counting + variances @ design.

    A locus that is far rougher than that throughout has some trouble of its own, and counts for little.
    """
    n_pairs = np.bincount(line)[line]
    noise = np.maximum(np.median(counting) - counting, 0)  # with which a gene that is deeper than most weighs no more
    variances = np.array([1.0, 0.01])  # about those of real libraries
    for _ in range(_ROUNDS):
        before = variances.copy()
        expected = counting + (variances[:, None] * design).sum(axis=0)
        scaled = squares / (_NORMAL_SCALE * expected)
        tamed = expected * scaled * (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + scaled)
        misfit = (np.bincount(line, tamed / expected)[line] + _PAIRS_PER_LOCUS) / (n_pairs + _PAIRS_PER_LOCUS)
        weight = 1 / (1 + n_pairs / _PAIRS_PER_LOCUS) / np.square(np.maximum(misfit, 1) ** 2)
        precision = weight / (expected + noise) ** 2
        information = np.einsum("ik,jk,k->ij", design, design, precision)
        score = np.einsum("ik,k->i", design, precision * (tamed - counting))
        score -= _STANDARD_ERRORS * np.sqrt(2 * np.einsum("ik,k->i", design**2, precision * weight))
        for _ in range(_ROUNDS):
            for k in (0, 1):
                variances[k] = max(score[k] - information[k, 1 - k] * variances[1 - k], 0) / information[k, k]
        if np.allclose(variances, before, _SETTLED, 0):
            break
    return variances
