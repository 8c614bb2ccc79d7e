"""Reading a SAM, BAM or CRAM file: its header, and then its records as rows.

`open_alignments` turns any of the three into groups of BAM bytes, with `bgzf` for BAM and `htslib` for SAM and CRAM.
`AlignmentFile.rows` inflates and decodes (`bam_records`) the groups on threads, and `rnaseq` collects their rows.
"""

import struct
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from isal import isal_zlib

from isoem.errors import IsoemError
from isoem.formats.alignments import bam_records, bam_status
from isoem.formats.alignments.bam_fields import MAGIC
from isoem.formats.alignments.bam_labels import SAMPLED_RECORDS, sign_of_umis
from isoem.formats.alignments.htslib import as_bam
from isoem.formats.alignments.rows import PartitionedRows, Rows, partition
from isoem.formats.io import bgzf
from isoem.formats.io.sniff import HEAD_SIZE, Kind, kind_of, wrong_kind
from isoem.formats.io.streams import INFLATE_ERROR, Stream, damaged, decompressed, is_bgzf, open_stream
from isoem.formats.io.text import decode
from isoem.formats.sequences.fasta import Sequences
from isoem.runtime.arrays import as_bytes
from isoem.runtime.workers import Workers

_MAX_NAME = 1 << 16  # bytes in a reference sequence's name: a round figure, past which the header is taken as damaged
_MAX_INT32 = 2**31 - 1
_PEEK_SIZE = 2 * bgzf.MAX_BLOCK  # bytes that are looked at to recognise BAM: more than its first block
_GZIP_FORMAT = 31  # zlib's `wbits` for data with a gzip header
_WANTED = "alignments (SAM, BAM or CRAM)"

# Gives one group's uncompressed bytes, after bgzf.HEADROOM unused ones. It is a function so that a worker can run it.
Inflater = Callable[[], np.ndarray]
# Makes, from a group's records (as bytes) and their rows, whatever the caller wants to keep of them.
Keeper = Callable[[np.ndarray, Rows], bytes]
# Gives the LABEL of each row, from a group's records, the number of rows, and the file's name.
LabelsOf = Callable[[np.ndarray, int, str], np.ndarray]
# Gives what else the caller wants of a group's records, from them and their rows without introns.
Finder = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Header(NamedTuple):
    """The reference sequences of an alignment file."""

    names: list[str]
    lengths: np.ndarray  # int64, in bases
    text: bytes = b""  # the SAM header; not trusted for anything, not even the sort order

    @property
    def ids(self) -> list[str]:
        """The names without the descriptions that some aligners leave after them."""
        return [name.split()[0] for name in self.names]


class Group(NamedTuple):
    """The decoded records that end in one group of blocks."""

    rows: PartitionedRows
    tallies: np.ndarray  # see bam_records
    kept: bytes  # what the Keeper made of them; empty without one
    found: np.ndarray | None  # the same for the Finder


class _Carry(NamedTuple):
    """What one group of blocks leaves to the next."""

    rest: bytes  # the bytes not yet decoded: the start of a record that goes on in the next group
    n_records: int  # whole records in all groups so far, to number them in messages


class _Task(NamedTuple):
    """One group of blocks, for a worker to inflate and decode."""

    inflate: Inflater
    carry_in: Future[_Carry]  # set by the task before
    carry_out: Future[_Carry]  # set by this task, for the next


class AlignmentFile:
    """An open alignment file whose header has been read. Its records can be read once."""

    def __init__(self, source: Stream, groups: Iterator[Inflater]) -> None:
        self.name = source.name
        self._source = source
        self._groups = groups
        reader = _HeaderReader(self.name, groups)
        self.header = reader.read()
        self._after_header = reader.rest()
        self.sign_of_umis: str | None = None  # set once the first records are read; see bam_labels.py

    @property
    def position(self) -> int:
        """The bytes read so far from the file as it is stored, for showing progress."""
        return self._source.position

    def rows(
        self,
        context: bam_records.Context,
        workers: Workers,
        keep: Keeper | None = None,
        labels_of: LabelsOf | None = None,
        find: Finder | None = None,
    ) -> Iterator[Group]:
        """The decoded records in the file's order, a group of blocks at a time.

        `keep` and `find` are given each group's records and rows, on the thread that has them.
        """
        newest_carry: Future[_Carry] = Future()
        newest_carry.set_result(_Carry(rest=self._after_header, n_records=0))

        groups = workers.ahead(self._groups) if workers.threads > 1 else self._groups

        def tasks() -> Iterator[_Task]:
            nonlocal newest_carry
            # An empty group comes first, to decode the records that were inflated with the header.
            empty_group: Inflater = partial(_with_headroom, b"")
            for inflate in chain([empty_group], groups):
                task = _Task(inflate=inflate, carry_in=newest_carry, carry_out=Future())
                newest_carry = task.carry_out
                yield task

        yield from workers.map(lambda task: self._decode_group(task, context, keep, labels_of, find), tasks())
        last = newest_carry.result()
        if last.rest:
            raise damaged(self.name, f"it ends inside record {last.n_records + 1:,}")

    def _decode_group(
        self,
        task: _Task,
        context: bam_records.Context,
        keep: Keeper | None,
        labels_of: LabelsOf | None,
        find: Finder | None,
    ) -> Group:
        """Inflate and decode one group, on a worker's thread.

        A record may begin in one group and end in the next. Only the quick search for the records' bounds waits for the
        group before, so that inflating and decoding run side by side.
        """
        try:
            inflated = task.inflate()
            carry = task.carry_in.result()
            data = _prepend(carry.rest, inflated)
            status, n_records, end = bam_records.whole_records(data, 0)
            n_so_far = carry.n_records + n_records
            self._check(status, n_so_far)
            task.carry_out.set_result(_Carry(rest=data[end:].tobytes(), n_records=n_so_far))
        except BaseException as error:
            task.carry_out.set_exception(error)  # or the next task would wait for ever
            raise
        decoded = bam_records.decode(data, 0, n_records, context)
        self._check(decoded.status, carry.n_records + decoded.tallies[bam_records.RECORDS])
        rows = decoded.rows
        if labels_of:
            rows = rows._replace(labels=labels_of(data, len(rows.rows), self.name))
        if carry.n_records < SAMPLED_RECORDS <= n_so_far or (n_records and not carry.n_records):
            self.sign_of_umis = sign_of_umis(data[:end].data) or self.sign_of_umis
        return Group(
            rows=partition(rows),
            tallies=decoded.tallies,
            kept=keep(data[:end], decoded.rows) if keep else b"",
            found=find(data, decoded.rows.rows) if find else None,
        )

    def _check(self, status: int, n_before: int) -> None:
        """Raise the error that a decoder's status stands for, if any. `n_before` records precede the faulty one."""
        if status != bam_status.OK:
            problem = bam_status.PROBLEMS[status]
            raise IsoemError(f"{self.name}, record {n_before + 1:,}: {problem}. Make the file again.")


class _HeaderReader:
    """Reads a BAM header (SAM specification, section 4.2) from as many groups as it takes up."""

    def __init__(self, name: str, groups: Iterator[Inflater]) -> None:
        self._name = name
        self._groups = groups
        self._data = bytearray()
        self._at = 0  # the first unread byte of _data

    def read(self) -> Header:
        self._take(len(MAGIC))
        text = self._take_text()
        n_references = self._take_size()
        names = []
        lengths = []
        for _ in range(n_references):
            name_size = self._take_size(_MAX_NAME)
            name = bytes(self._take(name_size)).rstrip(b"\0")
            names.append(decode(name))
            lengths.append(self._take_size())
        if not names:
            raise IsoemError(f"{self._name}: the header lists no reference sequences (@SQ). Are the reads aligned?")
        if not all(name.strip() for name in names) or len(set(names)) < len(names):
            raise damaged(self._name, "its header has an empty or repeated sequence name")
        return Header(names=names, lengths=np.array(lengths, np.int64), text=text)

    def rest(self) -> bytes:
        """The bytes that were inflated with the header, and follow it."""
        return bytes(self._data[self._at :])

    def _take_text(self) -> bytes:
        """The SAM header's text. It is taken in pieces, since `_take` copies all unread bytes for each new group."""
        size = self._take_size()
        text = bytearray()
        while len(text) < size:
            text += self._take(min(size - len(text), bgzf.GROUP_SIZE))
        return bytes(text).rstrip(b"\0")

    def _take_size(self, most: int = _MAX_INT32) -> int:
        """The next int32, which must lie between 0 and `most`."""
        (size,) = struct.unpack("<i", self._take(4))
        if not 0 <= size <= most:
            raise damaged(self._name, "its header holds an impossible size")
        return size

    def _take(self, size: int) -> bytearray:
        """The next `size` bytes."""
        while self._at + size > len(self._data):
            inflate = next(self._groups, None)
            if inflate is None:
                raise damaged(self._name, "it ends inside its header")
            self._data = self._data[self._at :] + inflate()[bgzf.HEADROOM :].data
            self._at = 0
        start = self._at
        self._at += size
        return self._data[start : self._at]


@contextmanager
def open_alignments(path: str, genome: Sequences | None) -> Iterator[AlignmentFile]:
    """Open a SAM, BAM or CRAM file, which is told by its content. Only CRAM uses the genome."""
    with ExitStack() as stack:
        source = stack.enter_context(open_stream(path))
        if _is_bgzf_bam(source.peek(_PEEK_SIZE)):
            yield AlignmentFile(source, _bgzf_groups(source))
            return
        plain = decompressed(source)
        kind = kind_of(plain.peek(HEAD_SIZE))
        if kind is Kind.BAM:  # uncompressed, or compressed in another way than BGZF
            yield AlignmentFile(source, _plain_groups(plain))
        elif kind in (Kind.SAM, Kind.CRAM):
            converted = stack.enter_context(as_bam(plain, kind is Kind.CRAM, genome))
            yield AlignmentFile(source, _bgzf_groups(converted))
        else:
            raise wrong_kind(source.name, kind, _WANTED)


def _is_bgzf_bam(head: bytes) -> bool:
    """Whether a file that begins with `head` is ordinary BAM, in BGZF blocks."""
    try:
        return is_bgzf(head) and isal_zlib.decompressobj(_GZIP_FORMAT).decompress(head, len(MAGIC)) == MAGIC
    except INFLATE_ERROR:
        return False


def _bgzf_groups(stream: Stream) -> Iterator[Inflater]:
    """The groups of a stream of BGZF blocks."""
    for blocks in bgzf.block_groups(stream):
        yield partial(bgzf.inflate, blocks, stream.name)


def _plain_groups(stream: Stream) -> Iterator[Inflater]:
    """The groups of a stream that needs no inflating."""
    while piece := stream.read(bgzf.GROUP_SIZE):
        yield partial(_with_headroom, piece)


def _with_headroom(data: bytes) -> np.ndarray:
    """The bytes as an Inflater gives them: after bgzf.HEADROOM unused ones."""
    return np.concatenate([np.empty(bgzf.HEADROOM, np.uint8), as_bytes(data)])


def _prepend(rest: bytes, inflated: np.ndarray) -> np.ndarray:
    """`rest`, and then a group's own bytes. The group is not copied if `rest` fits into its headroom."""
    start = bgzf.HEADROOM - len(rest)
    if start < 0:
        return as_bytes(rest + inflated[bgzf.HEADROOM :].tobytes())
    inflated[start : bgzf.HEADROOM] = as_bytes(rest)
    return as_bytes(inflated[start:].data)
