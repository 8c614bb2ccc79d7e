"""Bit operations on packed tags, for all the steps of this package.

`formats.tags` packs up to 32 bases into an int64, two bits each (A, C, G and T are 0 to 3), with the first base in the
highest bits. A second word, `known`, has both bits set for each base that is neither an N nor past the read's end.
"""

import numpy as np

from isoem.formats.sequences.tags import MOST_BASES
from isoem.runtime.bits import LOW_BITS, shift_down
from isoem.runtime.jit import inline


def first_bases(n: int) -> np.int64:
    """The mask that keeps the first n bases of a packed tag."""
    if n == 0:
        return np.int64(0)
    return np.int64(-1 << 2 * (MOST_BASES - n))


def bits_at(packed: np.ndarray, cycle: int) -> np.ndarray:
    """The two bits that each packed word holds for one base, counted from 0."""
    return (packed >> 2 * (MOST_BASES - 1 - cycle)) & 3


@inline
def mismatch_bits(a: int, b: int, known: int) -> int:
    """A word with one bit, the lower of the base's two, for each known base in which two packed tags differ."""
    different = (a ^ b) & known
    return (different | shift_down(different, 1)) & LOW_BITS
