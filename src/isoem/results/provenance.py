"""Telling whether an existing file holds alignments, and whether this program wrote them.

`folder` asks before it lets a run replace or remove a file. Only the contents count, never the name. What marks a BAM
file as ours is written by `formats.bam_writing`.
"""

import re
from contextlib import suppress
from enum import Enum
from pathlib import Path

from isoem.errors import IsoemError
from isoem.formats.io.sniff import HEAD_SIZE, Kind, kind_of
from isoem.formats.io.streams import Stream, decompressed, is_bgzf, open_stream

_ALIGNMENT_KINDS = (Kind.BAM, Kind.CRAM, Kind.SAM, Kind.HEADLESS_SAM)
_PIECE_SIZE = 4096  # bytes fetched at a time, so that the start of a file that is cut short is still seen

# The layout of BAM (SAM specification, section 4.2). `formats.bam_fields` has it for kernels, but needs numba.
_INT32_SIZE = 4  # bytes; also those of the magic, and of a reference sequence's length
_FLAG_BYTES = slice(14, 16)  # of a record, after its size
_SUPPLEMENTARY = 0x800

# Our @PG line ends the header. A program that changes the file adds its own line after it.
_OUR_LAST_LINE = re.compile(rb"\n@PG\tID:isoem[.\d]*\tPN:isoem\tVN:[^\t\n]*\n\Z")
# In a posterior BAM, each record but a supplementary one ends in ZW and perhaps ZT.
_OUR_LAST_TAGS = re.compile(rb"ZWf.{4}(ZTZ[ -~]*\0)?\Z", re.DOTALL)


class Alignments(Enum):
    """Where a file's alignments come from. Each value is how a message describes them."""

    POSTERIOR = "the alignments of an earlier --posterior-bam"
    SIMULATED = "simulated alignments"
    FOREIGN = "alignments that another program wrote or changed"
    POSSIBLE = "data that cannot be read, perhaps alignments"


def alignments_in(path: Path) -> Alignments | None:
    """The origin of the alignments in a regular file, or None if it has none."""
    with suppress(IsoemError), open_stream(str(path.absolute())) as stored:  # absolute, since - is standard input
        is_in_blocks = is_bgzf(stored.peek(_PIECE_SIZE))
        plain = decompressed(stored)
        kind = kind_of(_readable_head(plain))
        if kind not in _ALIGNMENT_KINDS:
            return None
        if kind is Kind.BAM and is_in_blocks:
            return _origin_of_bam(plain)
        return Alignments.FOREIGN  # we write no other format
    return Alignments.POSSIBLE


def _readable_head(stream: Stream) -> bytes:
    """The first bytes of a stream, without using them up. A fault after the first piece only shortens them."""
    head = stream.peek(_PIECE_SIZE)
    with suppress(IsoemError):
        for size in range(2 * _PIECE_SIZE, HEAD_SIZE + 1, _PIECE_SIZE):
            head = stream.peek(size)
    return head


def _origin_of_bam(stream: Stream) -> Alignments:
    """Who wrote a BAM file, by its header and its first records. The stream is at the start of the inflated bytes."""
    _take(stream, _INT32_SIZE)  # the magic
    if not _OUR_LAST_LINE.search(_take_sized(stream)):
        return Alignments.FOREIGN
    for _ in range(_take_number(stream)):
        name_size = _take_number(stream)
        _take(stream, name_size + _INT32_SIZE)  # a reference sequence's name and length
    while record := _take_sized(stream):
        flag = int.from_bytes(record[_FLAG_BYTES], "little")
        if not flag & _SUPPLEMENTARY:
            return Alignments.POSTERIOR if _OUR_LAST_TAGS.search(record) else Alignments.SIMULATED
    return Alignments.FOREIGN  # neither command writes a file without reads


def _take_sized(stream: Stream) -> bytes:
    """The next field that begins with its own size; empty at the end of the stream."""
    return _take(stream, _take_number(stream))


def _take_number(stream: Stream) -> int:
    return int.from_bytes(_take(stream, _INT32_SIZE), "little")


def _take(stream: Stream, size: int) -> bytes:
    """The next `size` bytes, or all that are left."""
    data = bytearray()
    while len(data) < size and (more := stream.read(min(size - len(data), HEAD_SIZE))):
        data += more
    return bytes(data)
