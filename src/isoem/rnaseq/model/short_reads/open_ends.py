"""Genes that are annotated by their coding part alone, as in bacteria. Their RNA runs on past both ends.

A fragment across such an end counts for the gene that its middle is in (`compatibility/fitting.py`), so that an
operon's fragments are shared among its genes, and a gene shorter than the fragments gets some. The effective length
must then hold those places too. How many there are depends on UTRs that nobody has annotated, so it is learned.
"""

import numpy as np

from isoem.rnaseq.compatibility.compatibilities import CROSSES_END, KNOWN_START, PAIRED
from isoem.rnaseq.model.library import PlacedFragments
from isoem.rnaseq.model.short_reads.fragment_lengths import FragmentLengths
from isoem.rnaseq.reference.sequences import TargetSequences

_LEAST_CROSSING = 0.005  # of the fragments on such genes; clipped bases alone make fewer seem to cross
_PRIOR_FRAGMENTS = 50  # inside a gene, at which its own reads count as much as the mean of its kind
_PRIOR_WEIGHT = 0.05  # of the mean of all genes in that of a kind; a tenth of what one well covered gene weighs
_TINY_WEIGHT = 1e-3  # so that the mean is 1 in a sample without fragments inside genes


def places_across_ends(
    placed: PlacedFragments, lengths: FragmentLengths, sequences: TargetSequences
) -> np.ndarray | None:
    """For each target, the effective length of the fragments across its ends. None if the sample has hardly any."""
    is_open = sequences.table["has_open_ends"] > 0
    placed = placed.take(np.flatnonzero(is_open[placed.target]))
    crosses = placed.flags & CROSSES_END != 0
    if placed.weight[crosses].sum() <= _LEAST_CROSSING * placed.weight.sum():
        return None
    extent = sequences.table["extent"]
    places_inside = lengths.start_positions(extent)
    places_across = _places_if_endless(extent, lengths)
    chance_inside = _chance_inside(placed, extent, lengths)
    n_inside = np.bincount(placed.target, placed.weight * chance_inside, len(extent))
    n_across = np.bincount(placed.target, placed.weight * (1 - chance_inside), len(extent))

    # The share of the places across the ends that are in use is their density of fragments over that inside.
    like_inside = n_across * places_inside / places_across
    mean_share = _mean_shares(like_inside, n_inside, sequences.n_close_neighbours)
    share = (like_inside + _PRIOR_FRAGMENTS * mean_share) / (n_inside + _PRIOR_FRAGMENTS)
    return is_open * share * places_across


def _mean_shares(like_inside: np.ndarray, n_inside: np.ndarray, n_close_neighbours: np.ndarray) -> np.ndarray:
    """For each target, the mean share of its kind: the genes with as many close neighbours.

    A short gene has few fragments inside, and so takes this mean. Within an operon all places are in use, and at a lone
    gene only those in its UTRs, so one mean for both would raise the short genes of operons.
    """
    weight = 1 / (n_inside + like_inside + _PRIOR_FRAGMENTS)  # so that abundant genes do not set the mean
    across = np.bincount(n_close_neighbours, weight * like_inside)
    inside = np.bincount(n_close_neighbours, weight * n_inside)
    mean_of_all = (across.sum() + _TINY_WEIGHT) / (inside.sum() + _TINY_WEIGHT)
    mean_of_kind = (across + _PRIOR_WEIGHT * mean_of_all) / (inside + _PRIOR_WEIGHT)
    return mean_of_kind[n_close_neighbours]


def _places_if_endless(extent: np.ndarray, lengths: FragmentLengths) -> np.ndarray:
    """For each target, the places for a fragment across its ends if its RNA ran on for ever."""
    return np.maximum(extent - lengths.start_positions(extent), 1)


def _chance_inside(placed: PlacedFragments, extent: np.ndarray, lengths: FragmentLengths) -> np.ndarray:
    """For each fragment, the chance that it ends within its target. Only a single read leaves that in doubt."""
    room = np.where(placed.flags & KNOWN_START, extent[placed.target] - placed.start, placed.end)
    cumulative = np.cumsum(lengths.probability)
    chance = np.where(placed.flags & PAIRED == PAIRED, 1, cumulative[np.minimum(room, len(cumulative) - 1)])
    return np.where(placed.flags & CROSSES_END, 0, chance)
