"""Reading the tags of a DGE library from FASTQ, FASTA or a table of tag and count.

`read_tags` gives chunks of `Reads`, which `dge` collapses into distinct tags. A read's first 32 bases are packed into
an int64, two bits each (A, C, G and T are 0 to 3), with the first base in the highest bits.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.io.sniff import Kind
from isoem.formats.io.text import MAX_LINE, Text
from isoem.formats.tables.tag_tables import read_tag_table
from isoem.runtime.arrays import as_bytes
from isoem.runtime.bits import find_byte, load_u8
from isoem.runtime.jit import inline, kernel

MOST_BASES = 32  # kept of each read: as many as an int64 holds
MAX_COUNT = 10**12  # reads in a table, in all: a round figure that is far past any library

# The two-bit code of each byte in a line of bases, or one of these two, which are single bits above those codes.
_UNKNOWN = 4
_INVALID = 8
_BASE_MASK = 0b11
_CODES = np.full(256, _INVALID, np.uint8)
_CODES[list(b"RYSWKMBDHVNXryswkmbdhvnx.")] = _UNKNOWN
_CODES[list(b"ACGTU")] = [0, 1, 2, 3, 3]
_CODES[list(b"acgtu")] = [0, 1, 2, 3, 3]

_NEWLINE = ord("\n")
_SPACE = ord(" ")  # all bytes up to this one count as blanks
_SHORTEST_FASTQ_RECORD = len("@\n\n+\n\n")
_SHORTEST_FASTA_RECORD = len(">\n")

# A quality character is a score plus one of two offsets.
_SANGER_OFFSET = 33
_OLD_ILLUMINA_OFFSET = 64
_LOWEST_SOLEXA_SCORE = -5  # Solexa's scores have the offset 64, and go below 0
_HIGHEST_LIKELY_SCORE = 50  # a round figure that is above what short-read sequencers give

# The status that a parsing kernel returns.
_OK = 0
_NO_HEADER = 1
_NO_PLUS = 2
_UNEQUAL_LENGTHS = 3
_BAD_BASE = 4
_BAD_QUALITY = 5
_PROBLEMS = {
    _NO_HEADER: "expected a header line that begins with '@'",
    _NO_PLUS: "expected four lines, the third beginning with '+'; the record is cut short or wrapped",
    _UNEQUAL_LENGTHS: "its bases and its qualities differ in length",
    _BAD_BASE: "expected bases (A, C, G, T or N)",
    _BAD_QUALITY: "its qualities hold a character that is no Phred score",
}


class Reads(NamedTuple):
    """A chunk of n reads, each cut to its first MOST_BASES bases."""

    bases: np.ndarray  # (n,) int64, packed
    known: np.ndarray  # (n,) int64: both bits set for each base that is not an N and not past the read's end
    counts: np.ndarray  # (n,) int64: from a table, or else 1
    qualities: np.ndarray  # (n, width) characters as in the file, 0 past a read's end; no columns if there are none


def read_tags(text: Text) -> Iterator[Reads]:
    """The reads of an open file, a chunk at a time. A table is one chunk."""
    if text.kind in (Kind.FASTQ, Kind.FASTA):
        return _read_records(text)
    return iter([_read_count_table(text)])


def phred_offset(lowest: int, highest: int) -> int:
    """The offset of a file's quality characters, 33 or 64, from the lowest and the highest of them."""
    fits_old_illumina = lowest >= _OLD_ILLUMINA_OFFSET + _LOWEST_SOLEXA_SCORE
    too_high_for_sanger = highest > _SANGER_OFFSET + _HIGHEST_LIKELY_SCORE
    return _OLD_ILLUMINA_OFFSET if fits_old_illumina and too_high_for_sanger else _SANGER_OFFSET


def _read_records(text: Text) -> Iterator[Reads]:
    """The reads of a FASTQ or FASTA file, a chunk at a time."""
    is_fastq = text.kind is Kind.FASTQ
    closing = [] if is_fastq else [b">\n"]  # one more header ends FASTA's last record
    rest = b""  # the start of a record that goes on in the next chunk
    n_records = 0
    for chunk in chain(text.chunks, closing):
        data = rest + chunk
        status, reads, end = _parse(data, is_fastq)
        n_records += len(reads.bases)
        rest = data[end:]
        if status != _OK or len(rest) > MAX_LINE:
            problem = _PROBLEMS.get(status, f"it is longer than the limit of {MAX_LINE >> 20} MB")
            raise IsoemError(f"{text.name}, record {n_records + 1:,}: {problem}. Mend the file, or make it again.")
        yield reads
    if is_fastq and rest.strip():
        raise IsoemError(f"{text.name}, record {n_records + 1:,}: the record is cut short. Copy the file again.")


def _parse(data: bytes, is_fastq: bool) -> tuple[int, Reads, int]:
    """A status, the whole records of FASTQ or FASTA up to the first faulty one, and the offset at which they end."""
    shortest_record = _SHORTEST_FASTQ_RECORD if is_fastq else _SHORTEST_FASTA_RECORD
    most_reads = len(data) // shortest_record + 1
    out = Reads(
        bases=np.empty(most_reads, np.int64),
        known=np.empty(most_reads, np.int64),
        counts=np.empty(most_reads, np.int64),
        qualities=np.empty((most_reads, MOST_BASES if is_fastq else 0), np.uint8),
    )
    if is_fastq:
        status, n_reads, end, width = _parse_fastq(as_bytes(data), out)
        qualities = np.ascontiguousarray(out.qualities[:n_reads, :width])
    else:
        status, n_reads, end = _parse_fasta(as_bytes(data), out)
        qualities = np.empty((n_reads, 0), np.uint8)
    reads = Reads(
        bases=out.bases[:n_reads],
        known=out.known[:n_reads],
        counts=out.counts[:n_reads],
        qualities=qualities,
    )
    return status, reads, end


@kernel
def _parse_fastq(data: np.ndarray, out: Reads) -> tuple[int, int, int, int]:
    """Fill `out` with the whole records. Returns a status, their number, their end, and the most bases kept of any."""
    n_reads = 0
    at = 0
    width = 0
    while at < len(data):
        header_end = find_byte(data, _NEWLINE, at, len(data))
        if load_u8(data, at) != ord("@"):  # only comments and blank lines may come between records
            if load_u8(data, at) != ord("#") and _stripped_size(data, at, header_end) > 0:
                return _NO_HEADER, n_reads, at, width
            at = header_end + 1
            continue

        bases_end = _next_line_end(data, header_end)
        plus_end = _next_line_end(data, bases_end)
        qualities_end = _next_line_end(data, plus_end)
        if qualities_end == len(data):  # the record goes on in the next chunk
            break
        bases_start = header_end + 1
        qualities_start = plus_end + 1
        if load_u8(data, bases_end + 1) != ord("+"):
            return _NO_PLUS, n_reads, at, width
        length = _stripped_size(data, bases_start, bases_end)
        if length != _stripped_size(data, qualities_start, qualities_end):
            return _UNEQUAL_LENGTHS, n_reads, at, width

        n_kept = min(length, MOST_BASES)
        _begin_read(out, n_reads)
        if not _append_bases(data, bases_start, n_kept, 0, out, n_reads):
            return _BAD_BASE, n_reads, at, width
        if not _copy_qualities(data, qualities_start, n_kept, out, n_reads):
            return _BAD_QUALITY, n_reads, at, width
        n_reads += 1
        at = qualities_end + 1
        width = max(width, n_kept)
    return _OK, n_reads, at, width


@kernel
def _parse_fasta(data: np.ndarray, out: Reads) -> tuple[int, int, int]:
    """Fill `out` with the whole records. Returns a status, their number and their end.

    A record may have several lines, so it is whole only once the next header has begun.
    """
    read = -1  # the record that is being read, and so the number of whole ones; -1 before the first header
    record_start = 0
    n_kept = 0  # of its bases
    at = 0
    while at < len(data):
        line_end = find_byte(data, _NEWLINE, at, len(data))
        while at < line_end - 1 and load_u8(data, at) <= _SPACE:
            at += 1
        first_character = load_u8(data, at)
        if first_character == ord(">"):
            read += 1
            record_start = at
            n_kept = 0
            _begin_read(out, read)
        elif read >= 0 and first_character != ord("#") and first_character != ord(";"):
            n_more = min(_stripped_size(data, at, line_end), MOST_BASES - n_kept)
            if not _append_bases(data, at, n_more, n_kept, out, read):
                return _BAD_BASE, read, record_start
            n_kept += n_more
        at = line_end + 1
    return _OK, max(read, 0), record_start


@inline
def _next_line_end(data: np.ndarray, line_end: int) -> int:
    """The offset of the first newline after `line_end`, or len(data) if there is none."""
    return find_byte(data, _NEWLINE, min(line_end + 1, len(data)), len(data))


@inline
def _stripped_size(data: np.ndarray, start: int, end: int) -> int:
    """The length of data[start:end] without its trailing blanks."""
    while end > start and load_u8(data, end - 1) <= _SPACE:
        end -= 1
    return end - start


@inline
def _begin_read(out: Reads, read: int) -> None:
    """Give a read no bases yet, and a count of 1."""
    out.bases[read] = 0
    out.known[read] = 0
    out.counts[read] = 1


@inline
def _append_bases(data: np.ndarray, at: int, size: int, n_before: int, out: Reads, read: int) -> bool:
    """Pack the `size` letters at `at` into a read, after the `n_before` bases that it has. False if one is no base."""
    bases = 0
    known = 0
    all_codes = 0  # ORed together, so that the loop needs no branch for an invalid letter
    for i in range(size):
        code = _CODES[load_u8(data, at + i)]
        bases = bases << 2 | (code & _BASE_MASK)
        known = known << 2 | (_BASE_MASK if code < _UNKNOWN else 0)
        all_codes |= code
    if size:
        unused_bits = 2 * (MOST_BASES - n_before - size)
        out.bases[read] |= bases << unused_bits
        out.known[read] |= known << unused_bits
    return not all_codes & _INVALID


@inline
def _copy_qualities(data: np.ndarray, at: int, size: int, out: Reads, read: int) -> bool:
    """Copy the `size` quality characters at `at` to a read, padded with 0. False if one is no quality character."""
    for i in range(MOST_BASES):
        out.qualities[read, i] = 0
    any_invalid = False
    for i in range(size):
        character = load_u8(data, at + i)
        out.qualities[read, i] = character
        any_invalid |= (character < ord("!")) | (character > ord("~"))  # `|` and not `or`, to avoid branches
    return not any_invalid


def _read_count_table(text: Text) -> Reads:
    """The tags of a table, with their counts and without qualities."""
    tags, counts = read_tag_table(text)
    if sum(counts) > MAX_COUNT:
        raise IsoemError(f"{text.name}: the counts add up to more than the limit of {MAX_COUNT:,}. Check the table.")

    # The FASTA parser packs the tags. An empty record at the end makes the last tag's record whole.
    fasta = "".join(f">\n{tag}\n" for tag in [*tags, ""]).encode()
    _, reads, _ = _parse(fasta, is_fastq=False)
    return reads._replace(counts=np.round(counts).astype(np.int64))
