"""Reading tags from FASTQ, FASTA or a table of tag and count.

A read's first 32 bases are packed two bits each into an int64, the first base highest. A second word has both bits set
for each base that is known: not an N, and not past the read's end.
"""

import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from isoem.arrays import as_bytes
from isoem.bits import find_byte, load_u8
from isoem.errors import IsoemError
from isoem.formats.sniff import Kind, wrong_kind
from isoem.formats.tables import Row, column_key, first_data_row, read_table, refuse_thousands
from isoem.formats.text import MAX_LINE, Text
from isoem.jit import inline, kernel

MOST_BASES = 32
MAX_COUNT = 10**12
_WANTED = "tags (FASTQ, FASTA or a table of tag and count)"
_UNKNOWN, _INVALID = 4, 8
_CODES = np.full(256, _INVALID, np.uint8)
_CODES[list(b"RYSWKMBDHVNXryswkmbdhvnx.")] = _UNKNOWN
_CODES[list(b"ACGTUacgtu")] = [0, 1, 2, 3, 3] * 2
_NEWLINE, _SPACE = b"\n "
_BAD_ROW = "expected a tag and its count, a whole number. Mend or remove the line."
_TAG = re.compile(r"(?i)[ACGTUN.]{4,}")
_COUNT = re.compile(r"\d{1,13}([.,]0*)?|\d(\.\d+)?[eE]\+?\d{1,2}")
_COUNT_TITLE = re.compile(r"(tag|read|raw)?(counts?|freq(uency)?|reads)")

_OK, _NO_HEADER, _NO_PLUS, _UNEQUAL, _BAD_BASE, _BAD_QUALITY = range(6)
_PROBLEMS = {
    _NO_HEADER: "expected a header line that begins with '@'",
    _NO_PLUS: "expected four lines, the third beginning with '+'; the record is cut short or wrapped",
    _UNEQUAL: "its bases and its qualities differ in length",
    _BAD_BASE: "expected bases (A, C, G, T or N)",
    _BAD_QUALITY: "its qualities hold a character that is no Phred score",
}


class Reads(NamedTuple):
    bases: np.ndarray
    known: np.ndarray
    counts: np.ndarray
    qualities: np.ndarray  # (n, width) characters as in the file, 0 past a read's end; no columns if there are none


def read_tags(text: Text) -> Iterator[Reads]:
    if text.kind in (Kind.FASTQ, Kind.FASTA):
        return _records(text)
    if text.kind in (Kind.TEXT, Kind.BED):
        return iter([_table(text)])
    raise wrong_kind(text.name, text.kind, _WANTED)


def phred_offset(lowest: int, highest: int) -> int:
    """33 or 64, from the range of a file's quality characters. Solexa's scores go down to -5."""
    return 64 if lowest >= 64 - 5 and highest > 33 + 50 else 33


def _records(text: Text) -> Iterator[Reads]:
    is_fastq, rest, n_before = text.kind is Kind.FASTQ, b"", 0
    for chunk in chain(text.chunks, [] if is_fastq else [b">\n"]):  # a last header ends FASTA's last record
        data = rest + chunk
        status, reads, used = _parse(data, is_fastq)
        n_before, rest = n_before + len(reads.bases), data[used:]
        if status != _OK or len(rest) > MAX_LINE:
            problem = _PROBLEMS.get(status, f"it is longer than the limit of {MAX_LINE >> 20} MB")
            raise IsoemError(f"{text.name}, record {n_before + 1:,}: {problem}. Mend the file, or make it again.")
        yield reads
    if is_fastq and rest.strip():
        raise IsoemError(f"{text.name}, record {n_before + 1:,}: the record is cut short. Copy the file again.")


def _parse(data: bytes, is_fastq: bool) -> tuple[int, Reads, int]:
    room = len(data) // len("@\n\n+\n\n" if is_fastq else ">\n") + 1  # for the shortest records
    bases, known, counts = np.empty((3, room), np.int64)
    out = Reads(bases, known, counts, np.empty((room, MOST_BASES * is_fastq), np.uint8))
    status, n, used, width = (_parse_fastq if is_fastq else _parse_fasta)(as_bytes(data), out)
    qualities = out.qualities[:n, :width] if is_fastq else np.empty((n, 0), np.uint8)
    return status, Reads(out.bases[:n], out.known[:n], out.counts[:n], qualities), used


@kernel
def _parse_fastq(data: np.ndarray, out: Reads) -> tuple[int, int, int, int]:
    """Parse whole records. Returns a status, their number, where they end, and the most bases kept of any."""
    n = at = width = 0
    size = len(data)
    while at < size:
        header_end = find_byte(data, _NEWLINE, at, size)
        if load_u8(data, at) != ord("@"):
            if load_u8(data, at) != ord("#") and _stripped(data, at, header_end) > at:
                return _NO_HEADER, n, at, width
            at = header_end + 1
            continue
        bases_end = find_byte(data, _NEWLINE, min(header_end + 1, size), size)
        plus_end = find_byte(data, _NEWLINE, min(bases_end + 1, size), size)
        end = find_byte(data, _NEWLINE, min(plus_end + 1, size), size)
        if end == size:
            break
        if load_u8(data, bases_end + 1) != ord("+"):
            return _NO_PLUS, n, at, width
        length = _stripped(data, header_end + 1, bases_end) - (header_end + 1)
        if length != _stripped(data, plus_end + 1, end) - (plus_end + 1):
            return _UNEQUAL, n, at, width
        length = min(length, MOST_BASES)
        out.bases[n], out.known[n], out.counts[n] = 0, 0, 1
        if not _pack(data, header_end + 1, length, 0, out, n):
            return _BAD_BASE, n, at, width
        odd = False
        for i in range(MOST_BASES):
            out.qualities[n, i] = 0
        for i in range(length):
            score = load_u8(data, plus_end + 1 + i)
            out.qualities[n, i], odd = score, odd | (score < ord("!")) | (score > ord("~"))
        if odd:
            return _BAD_QUALITY, n, at, width
        n, at, width = n + 1, end + 1, max(width, length)
    return _OK, n, at, width


@kernel
def _parse_fasta(data: np.ndarray, out: Reads) -> tuple[int, int, int, int]:
    """As _parse_fastq. A record is whole once the next header has begun."""
    n, at, used, length = -1, 0, 0, 0
    while at < len(data):
        end = find_byte(data, _NEWLINE, at, len(data))
        while at < end - 1 and load_u8(data, at) <= _SPACE:
            at += 1
        mark = load_u8(data, at)
        if mark == ord(">"):
            n, used, length = n + 1, at, 0
            out.bases[n], out.known[n], out.counts[n] = 0, 0, 1
        elif n >= 0 and mark != ord("#") and mark != ord(";"):
            more = min(_stripped(data, at, end) - at, MOST_BASES - length)
            if not _pack(data, at, more, length, out, n):
                return _BAD_BASE, n, used, 0
            length += more
        at = end + 1
    return _OK, max(n, 0), used, 0


@inline
def _stripped(data: np.ndarray, start: int, end: int) -> int:
    while end > start and load_u8(data, end - 1) <= _SPACE:
        end -= 1
    return end


@inline
def _pack(data: np.ndarray, at: int, size: int, n_before: int, out: Reads, n: int) -> bool:
    bases = known = seen = 0
    for i in range(size):
        code = _CODES[load_u8(data, at + i)]
        bases, known, seen = bases << 2 | code & 3, known << 2 | (3 if code < _UNKNOWN else 0), seen | code
    if size:
        spare = 2 * (MOST_BASES - n_before - size)
        out.bases[n] |= bases << spare
        out.known[n] |= known << spare
    return not seen & _INVALID


def _table(text: Text) -> Reads:
    rows = read_table(text, _WANTED)
    first = first_data_row(text, rows, _WANTED, _COUNT_TITLE.fullmatch, lambda cells: any(map(_TAG.fullmatch, cells)))
    tag, count = _columns(text, rows, first)
    tags, counts = [], []
    for line, cells in rows[first:]:
        if len(cells) <= max(tag, count) or not _TAG.fullmatch(cells[tag]) or not _COUNT.fullmatch(cells[count]):
            raise text.error(line, _BAD_ROW)
        refuse_thousands(text, line, cells[count], ",.")
        tags.append(cells[tag])
        counts.append(float(cells[count].replace(",", ".")))
    if sum(counts) > MAX_COUNT:
        raise IsoemError(f"{text.name}: the counts add up to more than the limit of {MAX_COUNT:,}. Check the table.")
    reads = _parse("".join(f">\n{tag}\n" for tag in [*tags, ""]).encode(), False)[1]
    return reads._replace(counts=np.round(counts).astype(np.int64))


def _columns(text: Text, rows: list[Row], first: int) -> tuple[int, int]:
    """The columns of tag and count."""
    cells = rows[first].cells
    tag = next((i for i, cell in enumerate(cells) if _TAG.fullmatch(cell)), None)
    numeric = [i for i, cell in enumerate(cells) if re.fullmatch(r"[-\d.,eE+]*\d", cell)]
    if tag is None or not numeric:
        raise text.error(rows[first].line, _BAD_ROW)
    titles = rows[first - 1].cells if first else []
    shift = len(cells) - len(titles)  # R leaves its row names without a title
    named = [i + shift for i, title in enumerate(titles) if _COUNT_TITLE.fullmatch(column_key(title))]
    if len(numeric) > 1 and len(numeric := [i for i in numeric if i in named]) != 1:
        problem = "expected one column of counts, or one with the title 'count'. Give each sample its own table."
        raise text.error(rows[first].line, problem)
    return tag, numeric[0]
