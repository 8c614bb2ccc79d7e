"""The hexamer weights of `-b` (Hansen, Brenner and Dudoit 2010).

A read counts less the more that priming favours its first six bases. The decoder counts the hexamers, and the weights
become the fragments' multiplicities in their read classes.
"""

import numpy as np

from isoem.formats.alignments.hexamers import AT_START, IN_MIDDLE
from isoem.formats.alignments.rows import SECOND_MATE
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments

_UNIT = 256  # the multiplicity of a fragment of weight 1, since read classes count in integers
_PSEUDO_COUNT = 4  # reads; holds the weights of rare hexamers near 1


def hexamer_weights(counts: np.ndarray) -> np.ndarray:
    """Each hexamer's weight: how common it is in the middle of reads, over how common at their start.

    The result is indexed as a row's `hexamer` is: entry 0 is for reads without one.
    """
    observed = counts[AT_START]
    expected = counts[IN_MIDDLE] * (observed.sum() / max(counts[IN_MIDDLE].sum(), 1))
    return np.r_[1, (expected + _PSEUDO_COUNT) / (observed + _PSEUDO_COUNT)]


def multiplicities(fragments: Fragments, weights: np.ndarray) -> np.ndarray:
    """Each fragment's weight in whole units. Both its ends were primed, so a pair weighs the product of its mates."""
    hexamer = np.zeros((2, len(fragments.fates)), np.uint16)  # by mate and fragment
    for side in ("first", "second"):
        placements = fragments.placements[fragments.placements[side] != NO_MATE]
        row = placements[side]
        mate = (fragments.rows["flags"][row] & SECOND_MATE != 0).astype(int)
        np.maximum.at(hexamer, (mate, placements["fragment"]), fragments.rows["hexamer"][row])
    return np.maximum(np.round(weights[hexamer].prod(axis=0) * _UNIT), 1).astype(np.int64)
