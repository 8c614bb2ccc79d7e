"""Partial digestion: the cut probability p, and EM under it. From the read classes of `weights` to counts.

The enzyme cuts each site with probability p, and the cut nearest the 3' end releases the tag. So the site of rank j,
counted from 0 at the 3' end, gives a molecule's tag with probability p (1 - p)^j. The site of rank 0 is the "last".

p is shared by all components. It is found by turns with EM, as the fixed point of the paper's update.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from isoem.dge.sites import Sites
from isoem.inference import em
from isoem.inference.classes import ReadClasses
from isoem.runtime.arrays import row_of_each
from isoem.runtime.workers import Workers

_LOWEST_P = 0.001  # the least that --cut-probability takes
_HIGHEST_P = 1 - 1e-7  # just short of 1, so that tags from upstream sites keep some weight
_FIRST_P = 0.7  # a round figure to start from
_P_TOLERANCE = 1e-4  # the search ends when a turn moves p by less
_MOST_TURNS = 50  # a round figure, in case it never does
_MOST_GAIN = 5  # a turn moves p at most this many times as far as the plain update would
_ROUGH_EM_TOLERANCE = 0.02  # of EM during the search; it can be loose, since p averages over many isoforms
# A first search comes near to p at a small part of the cost.
_GUESS_TOLERANCE = 0.01
_GUESS_EM_TOLERANCE = 0.5
_BISECTIONS = 40  # they narrow p to about 1e-12
_ROUNDING_SLACK = 1e-9  # relative; sums that are equal but for rounding count as equal


class Digestion(NamedTuple):
    """A cut probability, and the result of EM under it."""

    cut_probability: float
    solution: em.Solution  # its lengths are the share of molecules that give a tag, or 1 where there is no site
    tags_by_rank: np.ndarray  # the expected number of tags from the sites of each rank


def fit_digestion(
    classes: ReadClasses, sites: Sites, cut_probability: float | None, prior: bool, workers: Workers
) -> Digestion:
    """The isoforms' counts under the given cut probability, or under an estimated one if it is None.

    The items of `classes` are sites, and their weights hold only the chance of the mismatches so far.
    """
    n_sites = np.diff(sites.bounds)  # per isoform
    rank = sites.rank[classes.items]  # per entry of a class
    # Ranks are counted from each class's lowest, so that no class underflows as a whole.
    lowest_rank = np.minimum.reduceat(rank, classes.bounds[:-1])
    relative_rank = rank - lowest_rank[row_of_each(classes.bounds)]

    def solve(p: float, tolerance: float) -> Digestion:
        uncut_chance = ((1 - p) ** np.arange(relative_rank.max() + 1)).astype(np.float32)
        weighted = classes._replace(weights=classes.weights * uncut_chance[relative_rank])
        effective_lengths = np.where(n_sites > 0, tagged_share(p, n_sites), 1)
        estimate = em.estimate(weighted, effective_lengths, em.Settings(prior, tolerance), workers)
        return Digestion(
            cut_probability=p,
            solution=em.Solution(weighted, effective_lengths, estimate),
            tags_by_rank=np.bincount(rank, em.shares(weighted, estimate.rates)),
        )

    def update(p: float, tolerance: float) -> float:
        rough = solve(p, tolerance)
        return _cut_probability_of(rough.tags_by_rank[0], rough.solution.estimate.counts, n_sites)

    if cut_probability is None:
        guess = _fixed_point(partial(update, tolerance=_GUESS_EM_TOLERANCE), _FIRST_P, _GUESS_TOLERANCE)
        cut_probability = _fixed_point(partial(update, tolerance=_ROUGH_EM_TOLERANCE), guess, _P_TOLERANCE)
    return solve(cut_probability, em.TOLERANCE)


def tagged_share(p: float, n_sites: np.ndarray) -> np.ndarray:
    """The share of molecules that are cut at least once, and so give a tag, for each number of sites."""
    return 1 - (1 - p) ** n_sites


def _fixed_point(update: Callable[[float], float], p: float, tolerance: float) -> float:
    """The cut probability that `update` leaves as it is, searched for from `p`.

    Plain updates creep where many tags are ambiguous, so each step follows the secant through the last two.
    """
    previous_p = p
    previous_step = None
    for _ in range(_MOST_TURNS):
        step = update(p) - p
        gain = 1.0
        if previous_step is not None and previous_step != step:
            gain = np.clip((p - previous_p) / (previous_step - step), 1, _MOST_GAIN)
        previous_p = p
        previous_step = step
        p = float(np.clip(p + gain * step, _LOWEST_P, _HIGHEST_P))
        if abs(p - previous_p) < tolerance:
            break
    return p


def _cut_probability_of(tags_at_last_sites: float, counts: np.ndarray, n_sites: np.ndarray) -> float:
    """The p that solves p = (tags from last sites) / (molecules, cut or not), by bisection.

    `counts` and `n_sites` are per isoform. Isoforms with one site say nothing of p; if there are no others, this gives
    complete digestion.
    """
    tags_by_site_number = np.bincount(n_sites, counts)[1:]  # of the isoforms with 1, 2, ... sites
    site_numbers = np.arange(1, len(tags_by_site_number) + 1)
    low = _LOWEST_P
    high = _HIGHEST_P
    for _ in range(_BISECTIONS):
        p = (low + high) / 2
        expected_at_last_sites = (tags_by_site_number * p / tagged_share(p, site_numbers)).sum()
        if expected_at_last_sites <= tags_at_last_sites * (1 + _ROUNDING_SLACK):
            low = p
        else:
            high = p
    return low
