"""Pairs with a mate in the poly(A) tail of a transcript that was aligned to with its tail.

Such a mate fits anywhere along the tail, and aligners report only one place. It says nothing of its fragment's length.
"""

import numpy as np

from isoem.rnaseq.reads.fragments import NO_MATE, Fragments

_FEWEST_OWN_BASES = 10  # of a mate before the tail, to fix its place; many transcripts end in a few A


def without_mates_in_tails(fragments: Fragments, tail_starts: np.ndarray) -> Fragments:
    """The fragments, where the other mate of each such pair stands alone. `tail_starts` is per contig."""
    rows = fragments.rows
    is_in_tail = rows["start"] > tail_starts[rows["contig"]] - _FEWEST_OWN_BASES
    placements = fragments.placements.copy()
    first = placements["first"]
    second = placements["second"]
    has_mate_in_tail = (second != NO_MATE) & (is_in_tail[first] != is_in_tail[second])
    is_swapped = has_mate_in_tail & is_in_tail[first]
    first[is_swapped] = second[is_swapped]
    second[has_mate_in_tail] = NO_MATE
    return fragments._replace(placements=placements)
