"""A row's `name`: a hash that is equal in all records of one fragment. A step of the decoder.

Mates need not have the same name. One may keep the FASTQ's comment, or they may end in a mate mark such as /1 and /2.
But `read_1` and `read_2` can also be two fragments, and one record cannot tell. So the hash is of the name without its
mark, and the mark is kept in a few bits beside it. `rnaseq/reads/mate_marks.py` decides, with all records at hand.
"""

import numpy as np

from isoem.formats.alignments import bam_fields as bam
from isoem.formats.alignments import rows
from isoem.runtime.bits import find_byte, hash_bytes, is_digit, load_u8, mix
from isoem.runtime.jit import inline

NO_MARK = 0
OTHER_DIGIT = 4  # the name ends as a mark would, but in another digit, as where reads are numbered
NO_NAME = -1

_IS_SEPARATOR = np.zeros(256, bool)  # what may stand before a mark's digit, or before the R of R1
_IS_SEPARATOR[list(b"/._:-")] = True
_IS_OF_UMI = np.zeros(256, bool)
_IS_OF_UMI[list(b"ACGTNUMI+-r")] = True


@inline
def read_name(data: np.ndarray, at: int, flag: int, tags: bam.Tags, row: np.void) -> int:
    """Set the row's `name`. Returns its mate mark (1, 2 or 3), NO_MARK, OTHER_DIGIT, or NO_NAME if it has none."""
    start = at + bam.NAME
    comment_end = start + load_u8(data, at + bam.NAME_SIZE) - 1  # without the closing NUL
    if comment_end == start or (comment_end == start + 1 and load_u8(data, start) == ord("*")):
        return NO_NAME
    end = _end_before_comment(data, start, comment_end)
    mark, stem_end = _mark_at_end(data, start, end)
    umi_end = end
    if mark == NO_MARK:  # as in READ/1:ACGT, where a UMI was added after the mark
        before_umi = _end_before_bases(data, start, end)
        mark, stem_end = _mark_at_end(data, start, before_umi)
        end = end if mark == NO_MARK else before_umi
        stem_end = end if mark == NO_MARK else stem_end
    is_alone = not flag & bam.PAIRED
    if is_alone and umi_end < comment_end:
        in_comment = _mark_in_comment(data, umi_end + 1, comment_end)
        has_slash = stem_end < end and load_u8(data, stem_end) == ord("/")
        if NO_MARK < in_comment < OTHER_DIGIT and not has_slash:  # the .2 of `SRR1.2 HWI/1` is the read's number
            mark = in_comment
            stem_end = end
    is_marked = NO_MARK < mark < OTHER_DIGIT

    # `a/2` may be the mate of `a`. Other marks leave their separator in the hash, so that `a_1` and `a.2` stay apart.
    if is_marked and stem_end < end and load_u8(data, stem_end) != ord("/"):
        stem_end = end - 1
    name = hash_bytes(data, start, stem_end if is_marked else umi_end)
    if is_marked and end < umi_end:
        name = mix(name, hash_bytes(data, end, umi_end))
    # Runs that were merged may reuse names. But mates that were aligned one at a time may have a read group each.
    if tags.read_group >= 0 and not (is_marked and is_alone):
        name = mix(name, hash_bytes(data, tags.read_group, tags.read_group_end))
    row["name"] = name & ~rows.MARK_BITS
    if is_marked:
        row["name"] |= mark << rows.MARK_SHIFT | rows.ALIGNED_ALONE * is_alone
    return mark


@inline
def end_of_stem(data: np.ndarray, start: int, end: int) -> int:
    """Where the name data[start:end] ends without its comment and its mate mark."""
    return _mark_at_end(data, start, find_byte(data, ord(" "), start, end))[1]


@inline
def _end_before_comment(data: np.ndarray, start: int, end: int) -> int:
    """Where the name ends, which is at its first space. One such as `read 17` is nothing without its second word."""
    space = find_byte(data, ord(" "), start, end)
    if space == end or _begins_with_mate_number(data, space + 1, end):
        return space
    for at in range(start, space):
        if is_digit(load_u8(data, at)):
            return space
    return end


@inline
def _end_before_bases(data: np.ndarray, start: int, end: int) -> int:
    """Where the name ends without its last fields that hold only a barcode, a UMI or fastp's prefix for one."""
    at = end - 1
    while at > start:
        byte = load_u8(data, at)
        if byte == ord(":") or byte == ord("_"):
            end = at
        elif not _IS_OF_UMI[byte]:
            break
        at -= 1
    return end


@inline
def _mark_at_end(data: np.ndarray, start: int, end: int) -> tuple[int, int]:
    """The mark that data[start:end] ends in, such as /2, .2 or _R2, and where its separator is."""
    separator = end - 2
    if separator > start and load_u8(data, separator) == ord("R"):
        separator -= 1
    if separator <= start or not _IS_SEPARATOR[load_u8(data, separator)] or not is_digit(load_u8(data, end - 1)):
        return NO_MARK, end
    digit = load_u8(data, end - 1) - ord("0")
    return (digit if 1 <= digit <= 3 else OTHER_DIGIT), separator  # read 2 is /3 where the barcode was /2


@inline
def _mark_in_comment(data: np.ndarray, start: int, end: int) -> int:
    """The mate number in a comment such as Illumina's `2:N:0:ACGT`, or the archive's `HWI-ST1:1:1101/2`."""
    if _begins_with_mate_number(data, start, end):
        return load_u8(data, start) - ord("0")
    mark, separator = _mark_at_end(data, start, end)
    return mark if separator < end and load_u8(data, separator) == ord("/") else NO_MARK


@inline
def _begins_with_mate_number(data: np.ndarray, start: int, end: int) -> bool:
    return start + 1 < end and ord("1") <= load_u8(data, start) <= ord("3") and load_u8(data, start + 1) == ord(":")
