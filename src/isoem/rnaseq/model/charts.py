"""The curves that a model shows in curves.tsv and in the report. Each protocol adds its own."""

import numpy as np

from isoem.rnaseq.reference.sequences import TargetSequences

Charts = dict[str, tuple[np.ndarray, np.ndarray]]  # the x and y of each curve, by its name

COVERAGE_BINS = 25  # from 5' to 3'
_SHORTEST_COVERED = 1000  # bases; on shorter isoforms the fall at both ends hides the shape of coverage


def coverage_of_middles(
    target: np.ndarray, middle: np.ndarray, weight: np.ndarray, sequences: TargetSequences
) -> Charts:
    """Fragments' middles along long isoforms from 5' to 3', with a mean of 1; nothing if there are none."""
    extent = sequences.table["extent"][target]
    is_kept = (target < sequences.n_isoforms) & (extent >= _SHORTEST_COVERED)
    if not is_kept.any():
        return {}
    place = (middle / extent)[is_kept]
    mass = np.bincount((place * COVERAGE_BINS).astype(int), tempered(target, weight)[is_kept], COVERAGE_BINS)
    return {"coverage": ((np.arange(COVERAGE_BINS) + 0.5) * 100 / COVERAGE_BINS, mass / mass.mean())}


def tempered(target: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Weights under which each isoform weighs the root of its count, so that a few abundant ones set no curve."""
    return weight / np.sqrt(np.bincount(target, weight)[target] + 1)
