"""The labels of a BAM record: its UMI, its cell barcode and the tag of its sample. A second step of the decoder.

It runs only with --umi or --sample-tag, on records that `bam_records` has checked.

A UMI is packed into an int64: a 1, and then two bits for each base. So UMIs of different lengths differ, and 0 is none.
A molecule's id, such as 17 or 17/A in the tag MI, is held in its place with a 1 at ID_BIT, where no UMI has its 1.
"""

import re
import struct
from typing import NamedTuple

import numpy as np

from isoem.formats.alignments import bam_fields as bam
from isoem.formats.alignments.read_names import end_of_stem
from isoem.runtime.bits import find_byte, hash_bytes, is_digit, load_u8, load_u16
from isoem.runtime.jit import inline, kernel

NO_UMI = 0
ID_BIT = 61
NO_TAG = 0
FROM_NAME = -1  # in the place of the UMI's tag

FOUND_LABEL = np.dtype(
    [
        ("umi", "i8"),
        ("cell", "i8"),  # a hash of the cell barcode, or 0
        ("sample", "i8"),  # a hash of the sample tag's text, or 0
        ("text_start", "i4"),  # of that text, in the data
        ("text_end", "i4"),
    ]
)

_FEWEST_BASES = 3  # a shorter field is no UMI
_MOST_BASES = 31  # that fit; further ones are ignored
_CELL_TAG = bam.tag_code(b"CB")
_DROP_SEQ_CELL_TAG = bam.tag_code(b"XC")
_ZUMIS_CELL_TAG = bam.tag_code(b"BC")  # only beside UB; elsewhere it is a library's index, with the errors of its read
_CORRECTED_UMI_TAG = bam.tag_code(b"UB")
_RAW_UMI_TAG = bam.tag_code(b"UR")
# Tags whose integers name molecules. Others count something: XM is Drop-seq's UMI, but Bowtie 2's mismatches.
_ID_TAGS = (bam.tag_code(b"MI"), bam.tag_code(b"UG"))
# The code of each byte of a UMI: that of a base, or one of these.
_SKIPPED = 4  # what joins the two halves of a UMI, and bcl-convert's mark of a reversed half
_UNCALLED = 5
_INVALID = 6
_CODES = np.full(256, _INVALID, np.uint8)
_CODES[list(b"ACGT")] = range(4)
_CODES[list(b"+-_r")] = _SKIPPED
_CODES[ord("N")] = _UNCALLED

SAMPLED_RECORDS = 300  # that are looked at for signs of UMIs
_FEWEST_DISTINCT = 15  # values among those; an index sequence has fewer, even with its errors
_UMI_IN_NAME = re.compile(rb"[_:](r?[ACGTN]{4,}(?:[+-]r?[ACGTN]{4,})?)(?:/[12])?(?: .*)?$")
_UMI_IN_TAG = re.compile(rb"(UB|RX|XM|UR)Z([ACGTN+-]{4,})\0")


class LabelTags(NamedTuple):
    """Where the labels are, as `tag_code`s. Either may be NO_TAG."""

    umi: int  # or FROM_NAME
    sample: int


def find_labels(data: np.ndarray, n_rows: int, tags: LabelTags) -> np.ndarray:
    """The FOUND_LABEL of each row that the records in `data` have given."""
    out = np.zeros(n_rows, FOUND_LABEL)
    _find_labels(data, tags, out)
    return out


def sign_of_umis(records: memoryview) -> str | None:
    """The value of --umi that the first of these records seem to call for, or None."""
    seen: dict[str, list[bytes]] = {}
    at = 0
    n_records = 0
    while at < len(records) and n_records < SAMPLED_RECORDS:
        end = at + bam.SIZE_BYTES + struct.unpack_from("<i", records, at)[0]
        name_end = at + bam.NAME + records[at + bam.NAME_SIZE] - 1
        for tag, umi in _UMI_IN_TAG.findall(records, name_end, end):
            seen.setdefault(tag.decode(), []).append(umi)
        seen.setdefault("name", []).extend(_UMI_IN_NAME.findall(records[at + bam.NAME : name_end]))
        at = end
        n_records += 1
    for source in ("UB", "RX", "XM", "UR", "name"):
        umis = seen.get(source, [])
        if 2 * len(umis) > n_records and len(set(umis)) >= _FEWEST_DISTINCT:
            return source
    return None


@kernel
def _find_labels(data: np.ndarray, tags: LabelTags, out: np.ndarray) -> None:
    at = 0
    n_rows = 0
    while n_rows < len(out):
        end = bam.record_end(data, at)
        flag = load_u16(data, at + bam.FLAG)
        if not flag & bam.SUPPLEMENTARY:
            is_reverse = flag & bam.MATE_REVERSE == 0 if flag & bam.UNMAPPED else flag & bam.REVERSE != 0
            is_turned = flag & bam.PAIRED != 0 and is_reverse == (flag & bam.FIRST != 0)
            if tags.umi == FROM_NAME:
                _from_name(data, at, is_turned, out[n_rows])
            _from_tags(data, bam.first_tag(data, at), end, tags, is_turned, out[n_rows])
            n_rows += 1
        at = end


@inline
def _from_name(data: np.ndarray, at: int, is_turned: bool, label: np.void) -> None:
    """Take the UMI from the name's last field.

    Bases in the field before it are a cell barcode where an underscore leads them, as from UMI-tools. Where a colon
    does, they are the first half of the UMI, as from fastp.
    """
    name = at + bam.NAME
    end = end_of_stem(data, name, name + load_u8(data, at + bam.NAME_SIZE) - 1)
    start = _start_of_bases(data, name, end)
    if start == name:
        return
    if load_u8(data, start - 1) == ord("_"):
        earlier = _start_of_bases(data, name, start - 1)
        if name < earlier < start - _FEWEST_BASES:
            if load_u8(data, earlier - 1) == ord("_"):
                label["cell"] = hash_bytes(data, earlier, start - 1)
            else:
                start = earlier
    label["umi"] = _packed(data, start, end, is_turned)


@inline
def _start_of_bases(data: np.ndarray, name: int, end: int) -> int:
    """Where the field that ends at `end` begins, if it holds only bases and follows a separator; or else `name`."""
    for at in range(end - 1, name, -1):
        byte = load_u8(data, at)
        if byte == ord("_") or byte == ord(":"):
            return at + 1
        if _CODES[byte] == _INVALID:
            break
    return name


@inline
def _from_tags(data: np.ndarray, at: int, end: int, tags: LabelTags, is_turned: bool, label: np.void) -> None:
    raw_umi = NO_UMI
    is_withheld = False
    zumis_cell = 0
    while at < end:
        name = load_u16(data, at)
        start = at + bam.TAG_VALUE
        value_type = load_u8(data, at + bam.TAG_TYPE)
        if value_type == ord("Z"):
            stop = find_byte(data, 0, start, end)
            is_given = stop > start + (load_u8(data, start) == ord("-"))  # STARsolo writes - for none
            if name == tags.umi:
                label["umi"] = _packed(data, start, stop, is_turned) or _id_in(data, start, stop)
                is_withheld = not is_given
            elif name == _RAW_UMI_TAG:
                raw_umi = _packed(data, start, stop, is_turned)
            elif is_given and (name == _CELL_TAG) | (name == _DROP_SEQ_CELL_TAG):
                label["cell"] = hash_bytes(data, start, stop)
            elif is_given and name == _ZUMIS_CELL_TAG:
                zumis_cell = hash_bytes(data, start, stop)
            if is_given and name == tags.sample:
                label["sample"] = hash_bytes(data, start, stop) | 1
                label["text_start"] = start
                label["text_end"] = stop
        elif name == tags.umi and name in _ID_TAGS and bam.integer_value(data, start, value_type) >= 0:
            label["umi"] = _as_id(bam.integer_value(data, start, value_type))
        at = bam.tag_end(data, at, end)
    if tags.umi == _CORRECTED_UMI_TAG:
        label["cell"] = label["cell"] or zumis_cell
        if is_withheld and label["cell"]:  # STARsolo corrects only the UMIs of reads in its own genes
            label["umi"] = raw_umi


@inline
def _packed(data: np.ndarray, start: int, end: int, is_turned: bool) -> int:
    """The UMI in data[start:end], or NO_UMI if it is too short or has anything but called bases.

    A molecule's other strand shows the halves of its UMI in the other order. So those of a pair are put in the
    genome's, which differs from the reads' if read 1 `is_turned`.
    """
    umi = 1
    n_bases = 0
    n_in_first_half = 0
    for at in range(start, end):
        code = _CODES[load_u8(data, at)]
        if code > _SKIPPED:
            return NO_UMI
        if code == _SKIPPED:
            n_in_first_half = n_in_first_half or n_bases
        elif n_bases < _MOST_BASES:
            umi = umi << 2 | code
            n_bases += 1
    if is_turned and n_in_first_half:
        n_second_bits = 2 * (n_bases - n_in_first_half)
        first_half = umi >> n_second_bits ^ 1 << 2 * n_in_first_half
        umi = (umi & (1 << n_second_bits) - 1 | 1 << n_second_bits) << 2 * n_in_first_half | first_half
    return umi if n_bases >= _FEWEST_BASES else NO_UMI


@inline
def _id_in(data: np.ndarray, start: int, end: int) -> int:
    """The id in a text such as 17, or 17/A for one strand of the molecule; or else NO_UMI."""
    end = find_byte(data, ord("/"), start, end)
    number = 0
    for at in range(start, end):
        if not is_digit(load_u8(data, at)):
            return NO_UMI
        number = 10 * number + load_u8(data, at) - ord("0")
    return _as_id(number) if start < end else NO_UMI


@inline
def _as_id(number: int) -> int:
    return 1 << ID_BIT | number & (1 << ID_BIT) - 1
