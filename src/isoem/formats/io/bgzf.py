"""BGZF, the blocked gzip of BAM files (SAM specification, section 4.1).

Each block is a gzip member of its own that states its size. So `block_groups` can cut a stream into groups of blocks
without inflating them, and `alignments` has threads `inflate` the groups side by side. `compress` makes the blocks of
the BAM files that `bam_writing` and the simulator write.
"""

import ctypes
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import deflate
import numpy as np

from isoem.formats.io.streams import BGZF_END, Stream, damaged
from isoem.runtime.arrays import as_bytes
from isoem.runtime.bits import call_c
from isoem.runtime.jit import kernel

GROUP_SIZE = 1 << 22  # bytes, compressed or inflated, at which a group is closed: a round figure for one thread's task
HEADROOM = 1 << 16  # bytes left free before a group, for the start of a record that began in the group before
MAX_BLOCK = 1 << 16  # bytes in a block, compressed or inflated, by the specification
_READ_SIZE = 1 << 20  # bytes read from the stream at a time
_WRITTEN_BLOCK = 0xFF00  # bytes put into a block: under MAX_BLOCK, to leave room for bytes that do not compress

# A block is a header, extra subfields, the deflated bytes and a footer.
_HEADER = struct.Struct("<4s6xH")  # the magic bytes, and the size of all subfields
_SUBFIELD = struct.Struct("<2sHH")  # its name, the size of its value, and in subfield BC the block's size less 1
_FOOTER = struct.Struct("<II")  # the CRC-32 and the number of the inflated bytes
_BLOCK_SIZE = struct.Struct("<H")  # the value of subfield BC
_SUBFIELD_HEAD = 4  # bytes before a subfield's value
_INFLATED_SIZE_BYTES = 4  # the footer's second field, which ends the block
_MAGIC = BGZF_END[:4]
_WRITTEN_HEADER = BGZF_END[:16]  # all up to the value of BC, which is the same in each block that we write

# The columns of Blocks.bounds.
_COMPRESSED = 0
_INFLATED = 1


class Blocks(NamedTuple):
    """A group of whole blocks, still compressed."""

    data: bytes  # may go on past the last block
    bounds: np.ndarray  # (n + 1, 2): where each block starts in `data` and in the inflated bytes, and then the ends


def block_groups(stream: Stream) -> Iterator[Blocks]:
    """The stream's blocks in order, in groups of about GROUP_SIZE bytes.

    The stream must end with BGZF's empty block, or it may have been cut between two blocks.
    """
    data = b""
    bounds = [(0, 0)]
    at = 0  # where the next block starts in `data`
    inflated = 0  # the inflated size of the group so far
    while more := stream.read(_READ_SIZE):
        data += more
        while True:
            size = _block_size(data, at, stream)
            if not size or at + size > len(data):
                break
            at += size
            inflated += _inflated_size(data, at, stream)
            bounds.append((at, inflated))
            if max(at, inflated) >= GROUP_SIZE:
                yield Blocks(data=data, bounds=np.array(bounds))
                data = data[at:]
                bounds = [(0, 0)]
                at = 0
                inflated = 0
    if len(data) > at or stream.last_bytes != BGZF_END:
        raise damaged(stream.name, f"it ends at byte {stream.position:,}, without BAM's end-of-file block")
    yield Blocks(data=data, bounds=np.array(bounds))


def _block_size(data: bytes, at: int, stream: Stream) -> int:
    """The compressed size of the block that starts at `at`, or 0 if its header is not all in `data` yet."""
    if at + _HEADER.size > len(data):
        return 0
    magic, subfields_size = _HEADER.unpack_from(data, at)
    if magic == _MAGIC:
        subfield = at + _HEADER.size
        subfields_end = subfield + subfields_size
        if subfields_end > len(data):
            return 0
        overhead = _HEADER.size + subfields_size + _FOOTER.size
        while subfield + _SUBFIELD.size <= subfields_end:
            name, value_size, value = _SUBFIELD.unpack_from(data, subfield)
            if name == b"BC" and value_size == _BLOCK_SIZE.size and value >= overhead:
                return value + 1
            subfield += _SUBFIELD_HEAD + value_size
    raise damaged(stream.name, f"no BGZF block starts at byte {stream.position - len(data) + at:,}")


def _inflated_size(data: bytes, end: int, stream: Stream) -> int:
    """The inflated size that the block which ends at `end` states in its footer."""
    size = int.from_bytes(data[end - _INFLATED_SIZE_BYTES : end], "little")
    if size > MAX_BLOCK:
        raise damaged(stream.name, f"a block near byte {stream.position:,} has an impossible size")
    return size


def inflate(blocks: Blocks, name: str) -> np.ndarray:
    """The blocks' inflated bytes, after HEADROOM unused ones. Their CRCs are checked; `name` is for the message."""
    out = np.empty(HEADROOM + blocks.bounds[-1, _INFLATED], np.uint8)
    inflate_into = _inflate_in_kernel if _libdeflate() else _inflate_in_python
    if not inflate_into(blocks, out[HEADROOM:]):
        raise damaged(name, "a block fails its checksum")
    return out


@cache
def _libdeflate() -> ctypes.CDLL | None:
    """The C library inside the `deflate` package, or None if its functions are not visible.

    A kernel that calls them does not need the GIL between blocks, which other threads would hold for much longer than
    a block takes.
    """
    with suppress(OSError, AttributeError, KeyError):
        extension_module = sys.modules[deflate.gzip_decompress.__module__]
        library = ctypes.CDLL(extension_module.__file__)
        library.libdeflate_alloc_decompressor.restype = ctypes.c_void_p
        library.libdeflate_free_decompressor.argtypes = [ctypes.c_void_p]
        return library if library.libdeflate_gzip_decompress else None
    return None


def _inflate_in_kernel(blocks: Blocks, out: np.ndarray) -> bool:
    """Inflate the blocks into `out` without the GIL. Returns False if one is damaged."""
    library = _libdeflate()
    assert library
    decompressor = library.libdeflate_alloc_decompressor()
    if not decompressor:
        raise MemoryError
    try:
        gzip_decompress = ctypes.cast(library.libdeflate_gzip_decompress, ctypes.c_void_p).value or 0
        source = as_bytes(blocks.data).ctypes.data
        return _call_libdeflate(gzip_decompress, decompressor, source, out.ctypes.data, blocks.bounds)
    finally:
        library.libdeflate_free_decompressor(decompressor)


@kernel
def _call_libdeflate(gzip_decompress: int, decompressor: int, source: int, out: int, bounds: np.ndarray) -> bool:
    """Inflate each block, and return whether all were sound. All arguments but `bounds` are addresses."""
    # With no place to report the inflated size, libdeflate fails unless that size is the one given.
    no_size_report = np.int64(0)
    failed = 0
    for i in range(len(bounds) - 1):
        block = source + bounds[i, _COMPRESSED]
        block_size = bounds[i + 1, _COMPRESSED] - bounds[i, _COMPRESSED]
        destination = out + bounds[i, _INFLATED]
        inflated_size = bounds[i + 1, _INFLATED] - bounds[i, _INFLATED]
        failed |= call_c(gzip_decompress, (decompressor, block, block_size, destination, inflated_size, no_size_report))
    return not failed


def _inflate_in_python(blocks: Blocks, out: np.ndarray) -> bool:
    """Inflate the blocks into `out` with one Python call each. Returns False if one is damaged."""
    try:
        for (start, out_start), (end, out_end) in pairwise(blocks.bounds.tolist()):
            block = blocks.data[start:end]
            if block != BGZF_END:
                out.data[out_start:out_end] = deflate.gzip_decompress(block)
    except (deflate.DeflateError, ValueError):
        return False
    return True


def compress(data: bytes | memoryview, level: int = 3) -> bytes:
    """The data as BGZF blocks. The end-of-file block is not added, so that results can be joined."""
    parts: list[bytes | bytearray] = []
    for at in range(0, len(data), _WRITTEN_BLOCK):
        plain = data[at : at + _WRITTEN_BLOCK]
        deflated = deflate.deflate_compress(plain, level)
        block_size = len(_WRITTEN_HEADER) + _BLOCK_SIZE.size + len(deflated) + _FOOTER.size
        footer = _FOOTER.pack(deflate.crc32(plain), len(plain))
        parts += [_WRITTEN_HEADER, _BLOCK_SIZE.pack(block_size - 1), deflated, footer]
    return b"".join(parts)
