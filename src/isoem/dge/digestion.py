"""Partial digestion: site j from the 3' end (from 0) gives a molecule's tag with probability p (1 - p)^j.

p is shared by all components. It is found by turns with EM, as the fixed point of the paper's update.
"""

from typing import NamedTuple

import numpy as np

from isoem.arrays import row_of_each
from isoem.dge.sites import Sites
from isoem.inference import em
from isoem.inference.classes import ReadClasses
from isoem.workers import Workers

LOWEST, _HIGHEST = 0.001, 1 - 1e-7
_FIRST_GUESS = 0.7
_TOLERANCE = 1e-4
_MOST_TURNS = 50
_ROUGH_TOLERANCE = 0.02  # p averages over many isoforms


class Digest(NamedTuple):
    cut_probability: float
    solution: em.Solution  # its lengths are the share of molecules that give a tag, or 1 where there is no site
    by_rank: np.ndarray  # expected tags


def digest(classes: ReadClasses, sites: Sites, fixed: float | None, rule: em.Settings, workers: Workers) -> Digest:
    n_sites, rank, row = np.diff(sites.bounds), sites.rank[classes.items], row_of_each(classes.bounds)
    # Counted from each class's best site, so that no class underflows as a whole.
    further = rank - np.minimum.reduceat(rank, classes.bounds[:-1])[row]

    def solve(p: float, rule: em.Settings) -> Digest:
        weights = classes.weights * ((1 - p) ** np.arange(further.max() + 1)).astype(np.float32)[further]
        weighted, tagged = classes._replace(weights=weights), np.where(n_sites > 0, tagged_share(p, n_sites), 1)
        estimate = em.estimate(weighted, tagged, rule, workers)
        return Digest(
            p, em.Solution(weighted, tagged, estimate), np.bincount(rank, em.shares(weighted, estimate.rates))
        )

    if fixed is not None:
        return solve(fixed, rule)
    p, before = _FIRST_GUESS, None
    for _ in range(_MOST_TURNS):
        found = solve(p, rule._replace(tolerance=_ROUGH_TOLERANCE))
        step = _updated(found.by_rank[0], found.solution.estimate.counts, n_sites) - p
        # The update creeps where many tags are ambiguous, so follow the secant through the last two.
        gain = np.clip((p - before[0]) / (before[1] - step), 1, 5) if before and before[1] != step else 1
        before, p = (p, step), float(np.clip(p + gain * step, LOWEST, _HIGHEST))
        if abs(p - before[0]) < _TOLERANCE:
            break
    return solve(p, rule)


def tagged_share(p: float, n_sites: np.ndarray) -> np.ndarray:
    return 1 - (1 - p) ** n_sites


def _updated(at_last_site: float, counts: np.ndarray, n_sites: np.ndarray) -> float:
    """The p that solves p = (tags from last sites) / (molecules, cut or not), by bisection.

    Isoforms with one site say nothing of p; if there are no others, this gives complete digestion.
    """
    by_sites = np.bincount(n_sites, counts)[1:]
    low, high = LOWEST, _HIGHEST
    for _ in range(40):
        p = (low + high) / 2
        expected = (by_sites * p / tagged_share(p, np.arange(1, len(by_sites) + 1))).sum()
        low, high = (p, high) if expected <= at_last_site * (1 + 1e-9) else (low, p)
    return low
