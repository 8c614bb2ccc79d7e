"""The labels of a BAM record: its UMI, its cell barcode and the tag of its sample. A second step of the decoder.

It runs only with --umi or --sample-tag, on records that `bam_records` has checked.

A UMI is packed into an int64: a 1, and then two bits for each base. So UMIs of different lengths differ, and 0 is none.
"""

import re
import struct
from typing import NamedTuple

import numpy as np

from isoem.formats.alignments import bam_fields as bam
from isoem.formats.alignments.read_names import end_of_stem
from isoem.runtime.bits import find_byte, hash_bytes, load_u8, load_u16
from isoem.runtime.jit import inline, kernel

NO_UMI = 0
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
        if not load_u16(data, at + bam.FLAG) & bam.SUPPLEMENTARY:
            if tags.umi == FROM_NAME:
                _from_name(data, at, out[n_rows])
            _from_tags(data, bam.first_tag(data, at), end, tags, out[n_rows])
            n_rows += 1
        at = end


@inline
def _from_name(data: np.ndarray, at: int, label: np.void) -> None:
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
    label["umi"] = _packed(data, start, end)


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
def _from_tags(data: np.ndarray, at: int, end: int, tags: LabelTags, label: np.void) -> None:
    while at < end:
        name = load_u16(data, at)
        start = at + bam.TAG_VALUE
        if load_u8(data, at + bam.TAG_TYPE) == ord("Z"):
            stop = find_byte(data, 0, start, end)
            is_given = stop > start + (load_u8(data, start) == ord("-"))  # STARsolo writes - for none
            if name == tags.umi:
                label["umi"] = _packed(data, start, stop)
            elif is_given and (name == _CELL_TAG) | (name == _DROP_SEQ_CELL_TAG):
                label["cell"] = hash_bytes(data, start, stop)
            if is_given and name == tags.sample:
                label["sample"] = hash_bytes(data, start, stop) | 1
                label["text_start"] = start
                label["text_end"] = stop
        at = bam.tag_end(data, at, end)


@inline
def _packed(data: np.ndarray, start: int, end: int) -> int:
    """The UMI in data[start:end], or NO_UMI if it is too short or has anything but called bases."""
    umi = 1
    n_bases = 0
    for at in range(start, end):
        code = _CODES[load_u8(data, at)]
        if code > _SKIPPED:
            return NO_UMI
        if code < _SKIPPED and n_bases < _MOST_BASES:
            umi = umi << 2 | code
            n_bases += 1
    return umi if n_bases >= _FEWEST_BASES else NO_UMI
