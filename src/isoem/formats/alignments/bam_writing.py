"""Writing BAM: a header, and the input's records with two more tags, for `--posterior-bam`.

A `RecordSpool` keeps the records while `alignments` reads them. After EM, `rnaseq` knows each row's posterior
probability (tag ZW) and likeliest transcript (tag ZT), and the spool finds a record's row by its key (`row_keys`).
The simulator uses `header_bytes` and `store` too.
"""

import re
import struct
import tempfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from isal import isal_zlib

from isoem import __version__
from isoem.formats.alignments import bam_fields as bam
from isoem.formats.alignments.reading import Header, Keeper
from isoem.formats.alignments.rows import BUCKET_BITS, N_BUCKETS, Rows
from isoem.formats.io import bgzf
from isoem.formats.io.streams import BGZF_END
from isoem.runtime.arrays import as_bytes, bounds_of
from isoem.runtime.bits import hash_bytes, load_i32, load_u16, mix, shift_down
from isoem.runtime.jit import inline, kernel
from isoem.runtime.workers import Workers

_WEIGHT_TAG = bam.tag_code(b"ZW")
_LABEL_TAG = bam.tag_code(b"ZT")
# The three bytes that begin each, as a little-endian integer: its name, and its type (a float, or text).
_WEIGHT_TAG_HEAD = int.from_bytes(b"ZWf", "little")
_LABEL_TAG_HEAD = int.from_bytes(b"ZTZ", "little")

_KEY_HASH_BITS = 63 - BUCKET_BITS  # a key is a sign bit of 0, the row's bucket, and this many bits of hash
_ROW_COUNT = struct.Struct("<q")  # begins each group in the spool; the rows' keys and the records follow
_SPOOL_COMPRESSION = 1  # a fast level, since the file is only temporary

# From row keys to their float32 weights and their labels, which are indices into a list of names, or -1 for none.
Lookup = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class _LabelNames(NamedTuple):
    """The texts of the ZT tag, for kernels. That of label i is text[bounds[i]:bounds[i + 1]]."""

    text: np.ndarray
    bounds: np.ndarray


class _SpooledGroup(NamedTuple):
    """One group of records in the spool's file."""

    size: int  # compressed bytes
    contigs: np.ndarray  # for each reference sequence of its input file, the number over all input files


def header_bytes(names: list[str], lengths: np.ndarray, text: bytes | None = None, more: bytes = b"") -> bytes:
    """A compressed BAM header for these reference sequences.

    `text` is the SAM header. Without one, one is made that lists the sequences and ends in the lines `more`. Either way
    a @PG line for isoem is added.
    """
    references = [(name.encode(), length) for name, length in zip(names, lengths.tolist(), strict=True)]
    if not text:
        sequence_lines = b"".join(b"@SQ\tSN:%b\tLN:%d\n" % reference for reference in references)
        text = b"@HD\tVN:1.6\tSO:unsorted\n" + sequence_lines + more
    text = text.rstrip(b"\n") + b"\n" + _program_line(text)

    parts = [bam.MAGIC, struct.pack("<i", len(text)), text, struct.pack("<i", len(references))]
    for name, length in references:
        parts += [struct.pack("<i", len(name) + 1), name + b"\0", struct.pack("<i", length)]
    return bgzf.compress(b"".join(parts))


def _program_line(text: bytes) -> bytes:
    """The @PG line to add to a SAM header. IDs must be unique, so it is numbered if isoem has been there before."""
    n_earlier = text.count(b"\tID:isoem")
    identifier = f"isoem.{n_earlier}" if n_earlier else "isoem"
    return f"@PG\tID:{identifier}\tPN:isoem\tVN:{__version__}\n".encode()


def row_keys(rows: Rows) -> np.ndarray:
    """An int64 key for each row: a hash of all its fields and introns. Keys ascend with the rows' buckets."""
    keys = np.empty(len(rows.rows), np.int64)
    row_bytes = as_bytes(rows.rows.view(np.uint8).data)
    _hash_rows(row_bytes, rows, keys)
    return keys


class RecordSpool:
    """The input's records with the keys of their rows, in a temporary file, since a pipe cannot be read again.

    Call `begin` for each input file and `add` for each of its groups, and at the end `tagged`.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by __exit__)
        self._header_texts: list[bytes] = []  # one for each input file
        self._groups: list[_SpooledGroup] = []

    def __enter__(self) -> "RecordSpool":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def begin(self, header: Header, contigs: np.ndarray) -> Keeper:
        """Begin an input file, and return the function that packs its groups for `add`.

        `contigs` gives each reference sequence of the file its number over all input files.
        """
        self._header_texts.append(header.text)
        self._contigs = contigs
        return _pack_group

    def add(self, kept: bytes) -> None:
        """Store a packed group of the current input file."""
        self._file.write(kept)
        self._groups.append(_SpooledGroup(size=len(kept), contigs=self._contigs))

    def tagged(self, header: Header, lookup: Lookup, names: list[str], workers: Workers) -> Iterator[bytes]:
        """The bytes of a BAM file of the records in their order, with the weight as ZW and the label's name as ZT.

        `header` has the reference sequences of all input files, and `names` the name of each label.
        """
        label_names = _label_names(names)
        yield self._output_header(header)

        def tag(task: tuple[bytes, np.ndarray]) -> bytes:
            packed, contigs = task
            return _tagged_group(packed, contigs, lookup, label_names)

        self._file.seek(0)
        tasks = ((self._file.read(group.size), group.contigs) for group in self._groups)
        yield from workers.map(tag, tasks)
        yield BGZF_END

    def _output_header(self, header: Header) -> bytes:
        """The input's own header if there is one file and it has @SQ lines; else a new one with all read groups."""
        texts = self._header_texts
        if len(texts) == 1 and b"@SQ" in texts[0]:
            return header_bytes(header.names, header.lengths, text=texts[0])
        read_group_lines = {}
        for text in texts:
            for line in re.findall(rb"(?m)^@RG\t.*\n", text):
                identifier = line.split(b"\tID:")[-1].split(b"\t")[0]
                read_group_lines[identifier] = line
        return header_bytes(header.names, header.lengths, more=b"".join(read_group_lines.values()))


def _label_names(names: list[str]) -> _LabelNames:
    """The names as tag text, which allows only printable ASCII. Any other character becomes `?`."""
    encoded = [re.sub("[^ -~]", "?", name).encode() for name in names]
    sizes = np.array([len(name) for name in encoded])
    return _LabelNames(text=as_bytes(b"".join(encoded)), bounds=bounds_of(sizes))


def _pack_group(records: np.ndarray, rows: Rows) -> bytes:
    """A group as the spool stores it: the number of rows, their keys and the records' bytes, all compressed."""
    parts = (_ROW_COUNT.pack(len(rows.rows)), row_keys(rows).data, records.data)
    return isal_zlib.compress(b"".join(parts), _SPOOL_COMPRESSION)


def _tagged_group(packed: bytes, contigs: np.ndarray, lookup: Lookup, label_names: _LabelNames) -> bytes:
    """The records of a packed group with their new tags, as BGZF blocks."""
    data = isal_zlib.decompress(packed)
    (n_rows,) = _ROW_COUNT.unpack_from(data)
    keys = np.frombuffer(data, np.int64, count=n_rows, offset=_ROW_COUNT.size)
    first_record = _ROW_COUNT.size + keys.nbytes
    weights, labels = lookup(keys)

    # Apart from the label's name, the new tags are smaller than any record, so twice the input is room enough.
    name_sizes = np.append(np.diff(label_names.bounds), 0)  # the last is for label -1
    out = np.empty(2 * len(data) + int(name_sizes[labels].sum()), np.uint8)
    size = _rewrite_records(as_bytes(data), first_record, contigs, weights.view(np.int32), labels, label_names, out)
    return bgzf.compress(out[:size].data)


@kernel
def _hash_rows(row_bytes: np.ndarray, rows: Rows, keys: np.ndarray) -> None:
    """Fill `keys`. `row_bytes` is `rows.rows` seen as bytes."""
    row_size = len(row_bytes) // max(len(keys), 1)
    intron = 0
    for i in range(len(keys)):
        row = rows.rows[i]
        digest = hash_bytes(row_bytes, i * row_size, (i + 1) * row_size)
        for _ in range(row["n_introns"]):
            start_and_end = np.int64(rows.introns[intron, 0]) << 32 | rows.introns[intron, 1]
            digest = mix(digest, start_and_end)
            intron += 1
        bucket = row["name"] & (N_BUCKETS - 1)
        keys[i] = bucket << _KEY_HASH_BITS | shift_down(digest, 64 - _KEY_HASH_BITS)


@kernel
def _rewrite_records(
    data: np.ndarray,
    at: int,
    contigs: np.ndarray,
    weight_bits: np.ndarray,
    labels: np.ndarray,
    label_names: _LabelNames,
    out: np.ndarray,
) -> int:
    """Copy the records in data[at:] to `out` with new tags and reference numbers, and return the bytes written.

    `weight_bits` (float32 seen as int32) and `labels` have an entry for each row. Supplementary records have no row,
    and get no tags. The decoder has checked all these records.
    """
    size = 0
    row = 0
    while at < len(data):
        end = bam.record_end(data, at)
        copy_start = size
        size = _copy_without_our_tags(data, at, end, out, size)
        if not load_u16(data, at + bam.FLAG) & bam.SUPPLEMENTARY:
            size = _write_our_tags(weight_bits[row], labels[row], label_names, out, size)
            row += 1
        for field in (bam.REFERENCE, bam.MATE_REFERENCE):
            reference = load_i32(data, at + field)
            if reference >= 0:
                store(out, copy_start + field, contigs[reference], 4)
        store(out, copy_start, size - copy_start - bam.SIZE_BYTES, bam.SIZE_BYTES)
        at = end
    return size


@inline
def _copy_without_our_tags(data: np.ndarray, at: int, end: int, out: np.ndarray, size: int) -> int:
    """Copy the record data[at:end] to out[size:], less any ZW and ZT that it has. Returns where the copy ends."""
    record = bam.parse_record(data, at, end)
    tag = record.qualities + record.n_bases
    size = copy_bytes(data, at, tag, out, size)
    while tag < end:
        name = load_u16(data, tag)
        next_tag = bam.tag_end(data, tag, end)
        if name != _WEIGHT_TAG and name != _LABEL_TAG:
            size = copy_bytes(data, tag, next_tag, out, size)
        tag = next_tag
    return size


@inline
def _write_our_tags(weight_bits: int, label: int, label_names: _LabelNames, out: np.ndarray, size: int) -> int:
    """Write ZW to out[size:], and ZT unless the label is -1. Returns where they end."""
    size = store(out, size, _WEIGHT_TAG_HEAD, bam.TAG_VALUE)
    size = store(out, size, weight_bits, 4)
    if label >= 0:
        size = store(out, size, _LABEL_TAG_HEAD, bam.TAG_VALUE)
        size = copy_bytes(label_names.text, label_names.bounds[label], label_names.bounds[label + 1], out, size)
        size = store(out, size, 0, 1)  # the text's closing NUL
    return size


@inline
def copy_bytes(data: np.ndarray, start: int, end: int, out: np.ndarray, size: int) -> int:
    """Copy data[start:end] to out[size:], and return where the copy ends."""
    for i in range(end - start):
        out[np.uint64(size + i)] = data[np.uint64(start + i)]  # unsigned for speed: no test for a negative index
    return size + end - start


@inline
def store(out: np.ndarray, at: int, value: int, n_bytes: int) -> int:
    """Write a little-endian integer of `n_bytes` to out[at:], and return where it ends."""
    for i in range(n_bytes):
        out[at + i] = (value >> (8 * i)) & 0xFF
    return at + n_bytes
