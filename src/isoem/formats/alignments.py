"""Reading SAM, BAM and CRAM: a header, then rows, inflated and decoded on threads."""

import struct
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from isal import isal_zlib

from isoem.arrays import as_bytes
from isoem.errors import IsoemError
from isoem.formats import bam_records, bgzf
from isoem.formats.htslib import as_bam
from isoem.formats.rows import PartitionedRows, Rows
from isoem.formats.sequences import Sequences
from isoem.formats.sniff import HEAD_SIZE, Kind, kind_of, wrong_kind
from isoem.formats.streams import INFLATE_ERROR, Stream, damaged, decompressed, is_bgzf, open_stream
from isoem.formats.text import decode
from isoem.workers import Workers

_MAX_NAME = 1 << 16
_WANTED = "alignments (SAM, BAM or CRAM)"

Inflater = Callable[[], np.ndarray]  # gives bytes after bgzf.HEADROOM
Keeper = Callable[[np.ndarray, Rows], bytes]


class Header(NamedTuple):
    names: list[str]
    lengths: np.ndarray
    text: bytes = b""  # not trusted for anything, not even the sort order


class Group(NamedTuple):
    rows: PartitionedRows
    tallies: np.ndarray
    kept: bytes


class _Carry(NamedTuple):
    """What one group of blocks leaves to the next."""

    rest: bytes  # the start of a record that goes on there
    n_records: int  # whole ones, in all groups so far


class AlignmentFile:
    def __init__(self, source: Stream, groups: Iterator[Inflater]) -> None:
        self.name = source.name
        self._source = source
        self._groups = groups
        self._data = bytearray()
        self._at = 0
        self.header = self._read_header()

    @property
    def position(self) -> int:
        return self._source.position

    def rows(self, context: bam_records.Context, workers: Workers, keep: Keeper | None = None) -> Iterator[Group]:
        """A group of blocks at a time. `keep` is given each group's records and rows, on the thread that has them."""
        carries: list[Future[_Carry]] = [Future()]
        carries[0].set_result(_Carry(bytes(self._data[self._at :]), 0))

        def tasks() -> Iterator[tuple[Inflater, Future[_Carry], Future[_Carry]]]:
            nothing: list[Inflater] = [partial(_with_headroom, b"")]  # for the records that came with the header
            for inflate in chain(nothing, self._groups):
                before, carries[0] = carries[0], Future()
                yield inflate, before, carries[0]

        yield from workers.map(lambda task: self._decode(*task, context, keep), tasks())
        if (last := carries[0].result()).rest:
            raise damaged(self.name, f"it ends inside record {last.n_records + 1:,}")

    def _decode(
        self,
        inflate: Inflater,
        before: Future[_Carry],
        after: Future[_Carry],
        context: bam_records.Context,
        keep: Keeper | None,
    ) -> Group:
        """Records may span groups, so only the quick search for their bounds waits for the group before."""
        try:
            inflated = inflate()
            carry = before.result()
            if (first := bgzf.HEADROOM - len(carry.rest)) >= 0:
                inflated[first : bgzf.HEADROOM] = as_bytes(carry.rest)
                data = as_bytes(inflated[first:].data)
            else:
                data = as_bytes(carry.rest + inflated[bgzf.HEADROOM :].tobytes())
            status, n_records, end = bam_records.whole_records(data, 0)
            self._check(status, carry.n_records + n_records)
            after.set_result(_Carry(data[end:].tobytes(), carry.n_records + n_records))
        except BaseException as error:
            after.set_exception(error)
            raise
        decoded = bam_records.decode(data, 0, n_records, context)
        self._check(decoded.status, carry.n_records + decoded.tallies[bam_records.RECORDS])
        return Group(
            bam_records.partition(decoded.rows), decoded.tallies, keep(data[:end], decoded.rows) if keep else b""
        )

    def _check(self, status: int, n_before: int) -> None:
        if status != bam_records.OK:
            problem = bam_records.PROBLEMS[status]
            raise IsoemError(f"{self.name}, record {n_before + 1:,}: {problem}. Make the file again.")

    def _take(self, size: int) -> bytearray:
        while self._at + size > len(self._data):
            if (inflate := next(self._groups, None)) is None:
                raise damaged(self.name, "it ends inside its header")
            self._data, self._at = self._data[self._at :] + inflate()[bgzf.HEADROOM :].data, 0
        self._at += size
        return self._data[self._at - size : self._at]

    def _take_size(self, most: int = 2**31 - 1) -> int:
        (size,) = struct.unpack("<i", self._take(4))
        if not 0 <= size <= most:
            raise damaged(self.name, "its header holds an impossible size")
        return size

    def _read_header(self) -> Header:
        self._take(4)
        text_size, text = self._take_size(), bytearray()
        while len(text) < text_size:
            text += self._take(min(text_size - len(text), bgzf.GROUP_SIZE))
        names, lengths = [], []
        for _ in range(self._take_size()):
            names.append(decode(bytes(self._take(self._take_size(_MAX_NAME))).rstrip(b"\0")))
            lengths.append(self._take_size())
        if not names:
            raise IsoemError(f"{self.name}: the header lists no reference sequences (@SQ). Are the reads aligned?")
        if not all(map(str.strip, names)) or len(set(names)) < len(names):
            raise damaged(self.name, "its header has an empty or repeated sequence name")
        return Header(names, np.array(lengths, np.int64), bytes(text).rstrip(b"\0"))


@contextmanager
def open_alignments(path: str, genome: Sequences | None) -> Iterator[AlignmentFile]:
    with ExitStack() as stack:
        source = stack.enter_context(open_stream(path))
        if _is_blocked_bam(source.peek(1 << 17)):
            yield AlignmentFile(source, _inflaters(source))
            return
        plain = decompressed(source)
        kind = kind_of(plain.peek(HEAD_SIZE))
        if kind is Kind.BAM:
            pieces = iter(lambda: plain.read(bgzf.GROUP_SIZE), b"")
            yield AlignmentFile(source, (partial(_with_headroom, piece) for piece in pieces))
        elif kind in (Kind.SAM, Kind.CRAM):
            yield AlignmentFile(source, _inflaters(stack.enter_context(as_bam(plain, kind is Kind.CRAM, genome))))
        else:
            raise wrong_kind(source.name, kind, _WANTED)


def _with_headroom(data: bytes) -> np.ndarray:
    return np.concatenate([np.empty(bgzf.HEADROOM, np.uint8), as_bytes(data)])


def _is_blocked_bam(head: bytes) -> bool:
    try:
        return is_bgzf(head) and isal_zlib.decompressobj(31).decompress(head, 4) == b"BAM\1"
    except INFLATE_ERROR:
        return False


def _inflaters(stream: Stream) -> Iterator[Inflater]:
    return (partial(bgzf.inflate, blocks, stream.name) for blocks in bgzf.block_groups(stream))
