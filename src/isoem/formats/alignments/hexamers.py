"""Counting the hexamers at the start and in the middle of reads. A step of the decoder, `bam_records`.

`rnaseq` turns the counts into the weights of Hansen, Brenner and Dudoit (2010). Positions and hexamers follow the read
as it was sequenced, so a record on the reverse strand is reverse-complemented. A hexamer's code has two bits a base
(A, C, G and T are 0 to 3), the first base highest.
"""

import numpy as np

from isoem.formats.alignments import bam_fields as bam
from isoem.formats.sequences.fasta import NO_BASE, TWO_BIT, base_at
from isoem.runtime.jit import inline

_HEXAMER_SIZE = 6  # bases
N_HEXAMERS = 4**_HEXAMER_SIZE

# The two halves of the counts.
AT_START = 0
IN_MIDDLE = 1

# Counted from 1, in a read of l bases, hexamers are taken at positions 1 and 2, and at l/2 - 2 to l/2 + 3.
_N_AT_START = 2
_N_IN_MIDDLE = 6
_SHORTEST_READ = 18  # bases; the middle hexamers of such a read end inside it


@inline
def count_hexamers(data: np.ndarray, record: bam.Record, flag: int, counts: np.ndarray) -> int:
    """Add a read's hexamers to `counts`, and return the row's `hexamer`: 1 + the code of the first, or 0 if unknown.

    `counts` is (2, N_HEXAMERS), flattened. Secondary records and short reads add nothing, and give 0.
    """
    if record.n_bases < _SHORTEST_READ or flag & bam.SECONDARY:
        return 0
    for start in range(_N_AT_START):
        hexamer = _hexamer_at(data, record, flag, start)
        if hexamer >= 0:
            counts[AT_START * N_HEXAMERS + hexamer] += 1
    first_in_middle = record.n_bases // 2 - _N_IN_MIDDLE // 2
    for i in range(_N_IN_MIDDLE):
        hexamer = _hexamer_at(data, record, flag, first_in_middle + i)
        if hexamer >= 0:
            counts[IN_MIDDLE * N_HEXAMERS + hexamer] += 1
    return 1 + _hexamer_at(data, record, flag, 0)


@inline
def _hexamer_at(data: np.ndarray, record: bam.Record, flag: int, start: int) -> int:
    """The code of the hexamer at the zero-based `start` in the read, or -1 if one of its bases is not A, C, G or T."""
    is_reverse = int(flag & bam.REVERSE != 0)
    hexamer = 0
    for in_read in range(start, start + _HEXAMER_SIZE):
        in_record = record.n_bases - 1 - in_read if is_reverse else in_read
        code = TWO_BIT[is_reverse, base_at(data, record.bases, in_record)]
        if code == NO_BASE:
            return -1
        hexamer = hexamer << 2 | code
    return hexamer
