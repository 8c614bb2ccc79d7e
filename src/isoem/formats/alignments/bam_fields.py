"""The layout of a BAM record (SAM specification, section 4.2), and helpers for kernels that check and find its parts.

The decoder (`bam_records`), the writer (`bam_writing`) and the simulator share these. `data` is always an array of
uncompressed bytes, and `at`, `end` and the other offsets count bytes in it.
"""

from typing import NamedTuple

import numpy as np

from isoem.runtime.bits import find_byte, load_i8, load_i16, load_i32, load_u8, load_u16, load_u32
from isoem.runtime.jit import inline

MAGIC = b"BAM\1"  # the first bytes of the uncompressed file
SIZE_BYTES = 4  # a record begins with an int32: the number of bytes that follow it

# Byte offsets from the start of a record, with each field's type and its name in the specification.
REFERENCE = 4  # int32 refID, or -1
POSITION = 8  # int32 pos, zero-based, or -1
NAME_SIZE = 12  # uint8 l_read_name, which counts the closing NUL
MAPPING_QUALITY = 13  # uint8 mapq
N_CIGAR = 16  # uint16 n_cigar_op
FLAG = 18  # uint16 flag
N_BASES = 20  # uint32 l_seq
MATE_REFERENCE = 24  # int32 next_refID, or -1
MATE_POSITION = 28  # int32 next_pos, or -1
TEMPLATE_LENGTH = 32  # int32 tlen
NAME = 36  # read_name, the first part of variable size. The CIGAR, bases, qualities and tags follow it.

# The bits of FLAG.
PAIRED = 0x1
UNMAPPED = 0x4
MATE_UNMAPPED = 0x8
REVERSE = 0x10
MATE_REVERSE = 0x20
FIRST = 0x40  # read 1
LAST = 0x80  # read 2
SECONDARY = 0x100
FAILED_QC = 0x200
DUPLICATE = 0x400
SUPPLEMENTARY = 0x800

# CIGAR operations. Each is stored as a uint32: length << 4 | operation.
MATCH = 0  # M, which may be a mismatch too
INSERTION = 1  # I
DELETION = 2  # D
SKIP = 3  # N, an intron
SOFT_CLIP = 4  # S
HARD_CLIP = 5  # H
PADDING = 6  # P
EQUAL = 7  # =
DIFFERENT = 8  # X
OPERATION_BYTES = 4
_OPERATION_BITS = 4
_OPERATION_MASK = (1 << _OPERATION_BITS) - 1
_ALIGNED_OPERATIONS = 1 << MATCH | 1 << EQUAL | 1 << DIFFERENT  # a set as bits, to be tested without a branch

SAME_AS_REFERENCE = 0  # the code of the base `=`; see `sequences` for the others
NO_QUALITY = 0xFF  # in the place of the qualities of a read that has none
ABSENT = -(2**62)  # our value for a missing integer tag; real ones have at most 32 bits

# A tag is two letters of name, one letter of type, and a value. These count bytes from its start.
TAG_TYPE = 2
TAG_VALUE = 3
_SMALLEST_TAG = 4
# The value of an array (type B) is one letter for the type of its items, a uint32 count, and the items.
_ARRAY_COUNT = 1
_ARRAY_ITEMS = 5

# The bytes in a value of fixed size, by the letter of its type; 0 for all other letters.
_VALUE_BYTES = np.zeros(256, np.int64)
_VALUE_BYTES[list(b"AcC")] = 1
_VALUE_BYTES[list(b"sS")] = 2
_VALUE_BYTES[list(b"iIf")] = 4
_VALUE_BYTES[ord("d")] = 8  # not in the specification, but htslib reads and writes it


def tag_code(name: bytes) -> int:
    """A tag's two letters as the uint16 that a kernel loads from a record."""
    return int.from_bytes(name, "little")


_NM = tag_code(b"NM")
_MD = tag_code(b"MD")
_AS = tag_code(b"AS")
_HI = tag_code(b"HI")
_CG = tag_code(b"CG")
_STAR_NM = tag_code(b"nM")
_XS = tag_code(b"XS")
_TS = tag_code(b"TS")
_MINIMAP_TS = tag_code(b"ts")
_RG = tag_code(b"RG")
_NH = tag_code(b"NH")
_ZS = tag_code(b"ZS")
_MINIMAP_S2 = tag_code(b"s2")
_DORADO_DX = tag_code(b"dx")


class Tags(NamedTuple):
    """What the decoder uses of a record's tags. A missing integer tag is ABSENT."""

    valid: bool  # the tags end exactly where the record does
    edits: int  # NM: mismatches, inserted bases and deleted bases
    pair_mismatches: int  # STAR's nM: the mismatches of both mates together
    score: int  # AS
    hit_index: int  # HI: which of the read's alignments this is
    n_hits: int  # NH: how many alignments the aligner reported
    runner_up: int  # the score of the next best alignment: XS of Bowtie 2 and BWA, or ZS of HISAT2
    has_second_chain: bool  # minimap2's s2 is above 0
    is_duplex_parent: bool  # Dorado's dx is -1: the read is one strand of a molecule that also has a read of both
    read_group: int  # the offset of RG's text, or -1
    read_group_end: int
    md: int  # the offset of MD's text, or -1
    long_cigar: int  # the offset of the CG array's value, or -1
    strand: int  # of the transcript: 1 for plus, -1 for minus, 0 if not given
    strand_by_read: bool  # `strand` is relative to the read (ts) and not to the genome (XS, TS)


class Record(NamedTuple):
    """Where a record's parts of variable size are."""

    cigar: int  # the offset of the first operation
    n_operations: int
    bases: int  # the offset of the bases, which are packed two to a byte
    n_bases: int  # 0 if the record leaves them out
    qualities: int  # the offset of the Phred scores, one byte each
    tags: Tags


@inline
def is_aligned(operation: int) -> bool:
    """Whether a CIGAR operation sets bases of the read against bases of the reference: M, = or X."""
    return (_ALIGNED_OPERATIONS >> operation) & 1 != 0


@inline
def operation_at(data: np.ndarray, record: Record, i: int) -> tuple[int, int]:
    """CIGAR operation i, and its length in bases."""
    word = load_u32(data, record.cigar + OPERATION_BYTES * i)
    return word & _OPERATION_MASK, word >> _OPERATION_BITS


@inline
def record_end(data: np.ndarray, at: int) -> int:
    """Where the record that starts at `at` says that it ends."""
    return at + SIZE_BYTES + load_i32(data, at)


@inline
def first_tag(data: np.ndarray, at: int) -> int:
    """Where the tags begin in the record at `at`, which `parse_record` has found valid."""
    n_bases = load_u32(data, at + N_BASES)
    cigar_bytes = OPERATION_BYTES * load_u16(data, at + N_CIGAR)
    return at + NAME + load_u8(data, at + NAME_SIZE) + cigar_bytes + (n_bases + 1) // 2 + n_bases


@inline
def parse_record(data: np.ndarray, at: int, end: int) -> Record:
    """The parts of the record data[at:end], which must have at least its NAME bytes of fixed fields.

    The parts lie inside the record only if `tags.valid`. Check that before reading any of them.
    """
    name_size = load_u8(data, at + NAME_SIZE)
    n_operations = load_u16(data, at + N_CIGAR)
    n_bases = load_u32(data, at + N_BASES)
    cigar = at + NAME + name_size
    bases = cigar + OPERATION_BYTES * n_operations
    qualities = bases + (n_bases + 1) // 2
    # A name has at least its NUL. If not, a start past the end makes the tags, and so the record, invalid.
    tags = _parse_tags(data, qualities + n_bases if name_size else end + 1, end)

    # A CIGAR too long for its field is in the CG tag, and the field then begins by clipping the whole read.
    if tags.valid and tags.long_cigar >= 0 and n_operations:
        whole_read_clipped = n_bases << _OPERATION_BITS | SOFT_CLIP
        if load_u32(data, cigar) == whole_read_clipped:
            cigar = tags.long_cigar + _ARRAY_ITEMS
            n_operations = load_u32(data, tags.long_cigar + _ARRAY_COUNT)
    return Record(cigar=cigar, n_operations=n_operations, bases=bases, n_bases=n_bases, qualities=qualities, tags=tags)


@inline
def _parse_tags(data: np.ndarray, at: int, end: int) -> Tags:
    """The tags in data[at:end]. The forms `x = new if wanted else x` and `|` spare this hot loop some branches."""
    edits = ABSENT
    pair_mismatches = ABSENT
    score = ABSENT
    hit_index = ABSENT
    n_hits = ABSENT
    runner_up = ABSENT
    has_second_chain = False
    is_duplex_parent = False
    read_group = -1
    read_group_end = -1
    md = -1
    long_cigar = -1
    strand = 0
    strand_by_read = False
    while at + _SMALLEST_TAG <= end:
        name = load_u16(data, at)
        value_type = load_u8(data, at + TAG_TYPE)
        value_at = at + TAG_VALUE
        at = tag_end(data, at, end)
        if at > end:
            break
        if value_type == ord("Z"):  # text
            md = value_at if name == _MD else md
            if name == _RG:
                read_group = value_at
                read_group_end = at - 1
        elif value_type == ord("B"):  # an array
            if name == _CG and _VALUE_BYTES[load_u8(data, value_at)] == OPERATION_BYTES:
                long_cigar = value_at
        elif value_type == ord("A"):  # one character
            sign = load_u8(data, value_at)
            if ((name == _XS) | (name == _TS) | (name == _MINIMAP_TS)) and (sign == ord("+") or sign == ord("-")):
                strand = 1 if sign == ord("+") else -1
                strand_by_read = name == _MINIMAP_TS
        else:
            number = integer_value(data, value_at, value_type)
            edits = number if name == _NM else edits
            pair_mismatches = number if name == _STAR_NM else pair_mismatches
            score = number if name == _AS else score
            hit_index = number if name == _HI else hit_index
            n_hits = number if name == _NH else n_hits
            runner_up = number if (name == _XS) | (name == _ZS) else runner_up
            has_second_chain |= (name == _MINIMAP_S2) & (number > 0)
            is_duplex_parent |= (name == _DORADO_DX) & (number == -1)
    return Tags(
        valid=at == end,
        edits=edits,
        pair_mismatches=pair_mismatches,
        score=score,
        hit_index=hit_index,
        n_hits=n_hits,
        runner_up=runner_up,
        has_second_chain=has_second_chain,
        is_duplex_parent=is_duplex_parent,
        read_group=read_group,
        read_group_end=read_group_end,
        md=md,
        long_cigar=long_cigar,
        strand=strand,
        strand_by_read=strand_by_read,
    )


@inline
def tag_end(data: np.ndarray, at: int, end: int) -> int:
    """Where the tag at `at` ends, or an offset past the record's `end` if it is damaged. Four bytes must be left."""
    value_type = load_u8(data, at + TAG_TYPE)
    value_at = at + TAG_VALUE
    if _VALUE_BYTES[value_type]:
        return value_at + _VALUE_BYTES[value_type]
    if value_type == ord("Z") or value_type == ord("H"):  # text or hexadecimal digits, closed by a NUL
        return find_byte(data, 0, value_at, end) + 1
    if value_type == ord("B") and value_at + _ARRAY_ITEMS <= end:
        item_bytes = _VALUE_BYTES[load_u8(data, value_at)]
        if item_bytes:
            return value_at + _ARRAY_ITEMS + item_bytes * load_u32(data, value_at + _ARRAY_COUNT)
    return end + 1


@inline
def integer_value(data: np.ndarray, at: int, value_type: int) -> int:
    """The tag value at `at`, or ABSENT if its type is not one of the integers."""
    if value_type == ord("C"):
        return load_u8(data, at)
    if value_type == ord("c"):
        return load_i8(data, at)
    if value_type == ord("S"):
        return load_u16(data, at)
    if value_type == ord("s"):
        return load_i16(data, at)
    if value_type == ord("I"):
        return load_u32(data, at)
    if value_type == ord("i"):
        return load_i32(data, at)
    return ABSENT
