"""How bumpy a sample's coverage is, measured before its ends or its isoforms' levels are known."""

import numpy as np

from isoem.arrays import bounds_of, row_of_each, stable_order
from isoem.formats.annotation import exons_before_introns
from isoem.rnaseq.model.ends.evidence import LocusFragments
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.steps import WINDOW
from isoem.rnaseq.reference.ends import RIGHT

_FEWEST_IN_WINDOWS = 20  # fragments in two windows that are compared
_FEWEST_WINDOW_PAIRS = 8  # to tell from
_MANY_WINDOW_PAIRS = 200  # from which half of them are enough
_STANDARD_ERRORS = 1.0  # of the median's rank, by which it is raised
_MEDIAN_CHI2 = 0.455  # of one degree of freedom


def dispersion_of(held: LocusFragments, loci: np.ndarray, layout: EndLayout) -> float | None:
    """The squared relative size of the bumps in these loci, or None if they have too few fragments to tell.

    Neighbouring windows with no exon's edge in them should have equal counts. The dispersion is the one at which their
    median chi-squared is as chance would have it, so the few windows with a real end hardly count. It errs on the
    high side, so that a sample with few windows does not pass for even by chance.
    """
    exons = layout.stretched.exons
    exons = exons[np.isin(layout.locus, loci)[exons["target"]]]
    exon_locus = layout.locus[exons["target"]]
    exons = exons[stable_order(exon_locus)]
    bounds = bounds_of(np.bincount(exon_locus, minlength=layout.n_loci))
    pairs = [np.zeros((2, 0))]
    for locus in loci:
        own = exons[bounds[locus] : bounds[locus + 1]]
        left_ends, right_ends = np.abs(layout.exons["end"][:, own["target"]])
        before = exons_before_introns(own["target"])
        splice_sites = np.r_[own["end"][before], own["start"][before + 1]]
        ends = np.sort(held.of_locus(locus)["ends"][:, RIGHT])
        pairs.append(_window_pairs(ends, np.r_[splice_sites, left_ends, right_ends], np.sort(left_ends)))

    counts = np.concatenate(pairs, axis=1)
    first, second = counts[:, (counts.sum(axis=0) >= _FEWEST_IN_WINDOWS) & counts.all(axis=0)]
    if len(first) < _FEWEST_WINDOW_PAIRS:
        return None
    total = first + second
    if len(total) >= _MANY_WINDOW_PAIRS:  # counting noise hides the bumps in the shallower half
        is_deep = total >= np.median(total)
        first, second, total = np.array([first, second, total])[:, is_deep]
    # Each pair's own solution of (first - second)^2 / (total + dispersion * total^2 / 2) = _MEDIAN_CHI2.
    solutions = ((first - second) ** 2 / _MEDIAN_CHI2 - total) * 2 / total**2
    upper_median = 0.5 + _STANDARD_ERRORS * 0.5 / np.sqrt(len(solutions))
    return max(float(np.quantile(solutions, upper_median)), 0.0)


def _window_pairs(ends: np.ndarray, edges: np.ndarray, left_ends: np.ndarray) -> np.ndarray:
    """The fragments' right ends in each two neighbouring windows between the edges, of shape (2, pairs).

    They take a while to reach their level after a splice site, and longer after a transcript's left end.
    """
    edges = np.unique(edges)
    last_left_end = left_ends[np.searchsorted(left_ends, edges[:-1], "right") - 1]
    first_starts = np.maximum(edges[:-1] + WINDOW // 2, last_left_end + 2 * WINDOW)
    bounds = bounds_of(np.maximum((edges[1:] - first_starts) // WINDOW - 1, 0))
    gap = row_of_each(bounds)
    starts = first_starts[gap] + WINDOW * (np.arange(bounds[-1]) - bounds[gap])
    return np.diff(np.searchsorted(ends, starts + WINDOW * np.arange(3)[:, None]), axis=0)
