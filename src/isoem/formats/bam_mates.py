"""The fields of a row by which its mate is found later: `name`, `link` and `rank`. A step of the decoder.

All rows of a fragment have one name. A pair may be aligned in several places, and the two rows of each such placement
have one link. `bam_records` calls these helpers with the offset `at` of a record in `data`; `rnaseq` joins the rows.
"""

import numpy as np

from isoem.bits import hash_bytes, is_digit, load_i32, load_u8, mix
from isoem.formats import bam_fields as bam
from isoem.formats import rows
from isoem.jit import inline

_SUFFIX_SIZE = 2  # characters in /1, /2, .1 and .2
_SRA_PREFIX_SIZE = 3  # characters in SRR, ERR and DRR
_SHORTEST_SRA_NAME = 6  # characters, as in SRR1.1
_LOW_32_BITS = 0xFFFFFFFF
_LINK_MASK = 0x7FFFFFFF  # a link is an int32 that is not negative
_RANK_MASK = rows.BY_HIT_INDEX - 1


@inline
def read_name(data: np.ndarray, at: int, flag: int, row: np.void) -> bool:
    """Set the row's `name` to a hash of the read's name. Returns False if the record has no name.

    A suffix that tells the mates of a pair apart is left out, so that both get one hash.
    """
    start = at + bam.NAME
    end = start + load_u8(data, at + bam.NAME_SIZE) - 1  # without the closing NUL
    if _has_mate_suffix(data, start, end):
        if flag & bam.PAIRED:
            end -= _SUFFIX_SIZE
        elif load_u8(data, end - 1) == ord("2"):  # an orphan that was aligned as a single read
            row["flags"] |= rows.SECOND_MATE
    row["name"] = hash_bytes(data, start, end)
    size = end - start
    return size > 1 or (size == 1 and load_u8(data, start) != ord("*"))


@inline
def _has_mate_suffix(data: np.ndarray, start: int, end: int) -> bool:
    """Whether the name data[start:end] ends in /1 or /2, or in the .1 or .2 that `fastq-dump -I` adds."""
    if end - start <= _SUFFIX_SIZE or not ord("1") <= load_u8(data, end - 1) <= ord("2"):
        return False
    suffix_start = end - _SUFFIX_SIZE
    separator = load_u8(data, suffix_start)
    return separator == ord("/") or (separator == ord(".") and _is_sra_name(data, start, suffix_start))


@inline
def _is_sra_name(data: np.ndarray, start: int, end: int) -> bool:
    """Whether data[start:end] is like SRR123.45: a run of the Sequence Read Archive, a dot, and a spot's number."""
    if end - start < _SHORTEST_SRA_NAME:
        return False
    if load_u8(data, start + 1) != ord("R") or load_u8(data, start + 2) != ord("R"):
        return False
    n_dots = 0
    n_non_digits = 0
    for at in range(start + _SRA_PREFIX_SIZE, end):
        n_dots += load_u8(data, at) == ord(".")
        n_non_digits += not is_digit(load_u8(data, at))
    return n_dots == 1 and n_non_digits == 1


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
