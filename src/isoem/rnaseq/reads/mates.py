"""Joining the rows of one fragment's read 1 and read 2 into placements, for `grouping.py`.

Each row gets a sort key of three parts, so that sorting brings mates together:

    bits 32 and up   a link, equal in rows that belong together
    bit 31           set for read 2
    bits 0 to 30     the order in which the rows of one link and one read are paired
"""

import numpy as np

from isoem.formats.alignments import rows as flags
from isoem.rnaseq.reads.fragments import Fragments, alignment_hash
from isoem.runtime.arrays import sort_by_key
from isoem.runtime.bits import mix
from isoem.runtime.jit import inline

_LINK_SHIFT = 32
_MATE_SHIFT = 31
_UNPAIRED = -1  # the key of a row that takes no part
_SECONDARY_WITH_MATE = flags.SECONDARY | flags.HAS_MATE


@inline
def join_mates(out: Fragments, keys: np.ndarray, usable: np.ndarray, n_usable: int, n_placements: int) -> int:
    """Add a placement for each pair among the rows usable[:n_usable]. Returns the new number of placements."""
    for i in range(n_usable):
        row = out.rows[usable[i]]
        tie_break = alignment_hash(out, usable[i]) & 0xFFFF if n_usable > 2 else 0
        is_alone = row["name"] & flags.ALIGNED_ALONE != 0
        if is_alone:  # its rank has the high bits of its start
            tie_break = row["start"] & 0xFFFF
        order = (row["rank"] & ~flags.BY_HIT_INDEX) << 16 | tie_break
        keys[i] = _key(row, row["link"], order) if is_alone or row["flags"] & flags.HAS_MATE else _UNPAIRED
    n_with_pairs, n_left = _pair_up(out, keys, usable, n_usable, n_placements)
    # BWA may put the primary records on two contigs, and point a secondary record to the mate that it belongs with.
    takes_primaries = False
    for i in range(n_left * (n_with_pairs == n_placements)):
        takes_primaries |= out.rows[usable[i]]["flags"] & _SECONDARY_WITH_MATE == _SECONDARY_WITH_MATE
    if (n_with_pairs == n_placements and not takes_primaries) or n_left < 2:
        return n_with_pairs

    # By the specification, a secondary record's mate fields point to the primary mate. Join these by HI or by position.
    for i in range(n_left):
        row = out.rows[usable[i]]
        hit_index = row["rank"] if row["rank"] & flags.BY_HIT_INDEX else 0
        link = mix(mix(0, row["contig"]), hit_index) & 0x7FFFFFFF
        keys[i] = _key(row, link, row["start"]) if takes_primaries or row["flags"] & flags.SECONDARY else _UNPAIRED
    return _pair_up(out, keys, usable, n_left, n_with_pairs)[0]


@inline
def _key(row: np.void, link: int, order: int) -> int:
    is_second = row["flags"] & flags.SECOND_MATE != 0
    return link << _LINK_SHIFT | is_second << _MATE_SHIFT | order


@inline
def _pair_up(out: Fragments, keys: np.ndarray, usable: np.ndarray, n_rows: int, n_placements: int) -> tuple[int, int]:
    """Pair the rows of each link in order, reusing those of the read that has fewer.

    Returns the new number of placements, and the number of rows left over, which move to the front of `usable`.
    """
    sort_by_key(keys, usable, n_rows)
    n_left = 0
    first = 0
    while first < n_rows:
        # A link with both reads has read 1 in first:middle and read 2 in middle:end.
        middle = first
        while middle < n_rows and keys[middle] >> _MATE_SHIFT == keys[first] >> _MATE_SHIFT:
            middle += 1
        end = middle
        while end < n_rows and keys[end] >> _LINK_SHIFT == keys[first] >> _LINK_SHIFT:
            end += 1
        if end > middle:
            for i in range(max(middle - first, end - middle)):
                out.placements[n_placements]["first"] = usable[first + i % (middle - first)]
                out.placements[n_placements]["second"] = usable[middle + i % (end - middle)]
                n_placements += 1
        else:
            for i in range(first, end):
                usable[n_left] = usable[i]
                n_left += 1
        first = end
    return n_placements, n_left
