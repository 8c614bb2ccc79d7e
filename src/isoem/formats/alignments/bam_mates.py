"""The fields of a row by which its mate is found later: `link` and `rank`. A step of the decoder.

A pair may be aligned in several places, and the two rows of each such placement have one link. `bam_records` calls
`link_mates` with the offset `at` of a record in `data`; `rnaseq/reads/mates.py` joins the rows.
"""

import numpy as np

from isoem.formats.alignments import bam_fields as bam
from isoem.formats.alignments import rows
from isoem.runtime.bits import load_i32, mix
from isoem.runtime.jit import inline

_LOW_32_BITS = 0xFFFFFFFF
_LINK_MASK = 0x7FFFFFFF  # a link is an int32 that is not negative
_RANK_MASK = rows.BY_HIT_INDEX - 1


@inline
def link_mates(data: np.ndarray, at: int, tags: bam.Tags, contigs: np.ndarray, row: np.void) -> None:
    """Set the row's `link` and `rank` to the values that its mate's row will get.

    The link is a hash of the contig and both mates' positions, or of the contig and the HI tag where the mate's
    position is not given. A mate on another contig counts as no mate.
    """
    position = load_i32(data, at + bam.POSITION)
    mate_position = load_i32(data, at + bam.MATE_POSITION)
    mate_reference = load_i32(data, at + bam.MATE_REFERENCE)
    if mate_reference >= 0 and contigs[mate_reference] != row["contig"]:
        row["flags"] &= ~rows.HAS_MATE

    if mate_reference < 0 or mate_position < 0:
        placement = -1 - (tags.hit_index & _LOW_32_BITS)  # negative, so unlike any pair of positions
    elif row["flags"] & rows.SECOND_MATE:
        placement = mate_position << 32 | position  # read 1's position is the high half in both rows
    else:
        placement = position << 32 | mate_position
    row["link"] = mix(mix(0, row["contig"]), placement) & _LINK_MASK

    if tags.hit_index == bam.ABSENT:
        row["rank"] = abs(load_i32(data, at + bam.TEMPLATE_LENGTH)) & _RANK_MASK
    else:
        row["rank"] = (tags.hit_index & _RANK_MASK) | rows.BY_HIT_INDEX
