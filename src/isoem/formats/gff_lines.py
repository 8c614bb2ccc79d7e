"""The kernel that scans GTF and GFF3 lines.

Lines that follow one another with the same chromosome, strand and wanted attributes form a group, whose text is copied
out once. So Python handles one string per transcript, not one per exon.
"""

from typing import NamedTuple

import numpy as np

from isoem.arrays import as_bytes, bounds_of
from isoem.bits import find_byte, hash_bytes, is_digit, load_u8, mix, same_bytes
from isoem.formats.annotation import CODING, EITHER, EXON, MAX_COORDINATE, MINUS, OTHER, PLUS, SPAN, UNUSABLE
from isoem.formats.text import decode
from isoem.jit import inline, kernel

INTERVAL = np.dtype([("line", "i4"), ("group", "i4"), ("start", "i4"), ("end", "i4"), ("kind", "i1"), ("strand", "i1")])
_TAB, _NEWLINE, _SPACE, _QUOTE, _HASH, _SEMICOLON, _EQUALS, _GREATER, _BACKSLASH = b'\t\n "#;=>\\'
_SHORTEST_LINE = 14

FINISHED, AT_SEQUENCES, FEW_COLUMNS, NO_NUMBER, BACKWARDS, TOO_FAR, NO_STRAND, OPEN_QUOTE = range(8)
PROBLEMS = {
    FEW_COLUMNS: "expected 9 columns separated by tabs. The line is cut short, or has spaces for tabs.",
    NO_NUMBER: "expected whole numbers from 1 up in columns 4 and 5 (start and end). Mend or remove the line.",
    BACKWARDS: "the end (column 5) is before the start (column 4). Mend or remove the line.",
    TOO_FAR: f"a coordinate is past the limit of {MAX_COORDINATE:,}. Split the chromosome.",
    NO_STRAND: "expected +, -, . or ? in column 7 (strand). Mend or remove the line.",
    OPEN_QUOTE: "expected a closing quote in column 9. The line seems to be cut short.",
}
_KINDS = {"cds": CODING, "stop_codon": CODING, "exon": EXON, "utr": CODING, "transcript": SPAN, "rna": SPAN}
_N_EXACT_KINDS = 2  # the other words match as endings: pseudogenic_exon, five_prime_UTR, lnc_RNA
_REMARKS = ("track ", "track\t", "browser ")


class Words(NamedTuple):
    text: np.ndarray
    bounds: np.ndarray


class Dialect(NamedTuple):
    is_gff3: bool
    keys: Words  # the attributes to copy out
    n_enough: int  # a line is left once this many of the first keys are found
    n_exon_keys: int  # exon lines give only this many of the first keys


class Scanned(NamedTuple):
    status: int
    n_lines: int  # read without fault
    intervals: np.ndarray
    columns: list[list[str]]  # per group: the chromosome, then each key's value or ""


class _Parsed(NamedTuple):
    """The bytes that decided the last group: column 1, and column 9 as far as it was read."""

    line: int
    chromosome_size: int
    attributes: int
    attributes_size: int
    setting: int  # the strand, and the keys looked for


def words_of(words: tuple[str, ...]) -> Words:
    return Words(as_bytes("".join(words).encode()), bounds_of(np.array([len(word) for word in words])))


def scan(chunk: bytes, dialect: Dialect) -> Scanned:
    """Scan whole lines, up to the first that is faulty."""
    width = len(dialect.keys.bounds)
    intervals = np.empty(len(chunk) // _SHORTEST_LINE + 1, INTERVAL)
    text = np.empty(len(chunk) + len(intervals) * width, np.uint8)
    vocabulary = (words_of(tuple(_KINDS)), np.array(list(_KINDS.values())), words_of(_REMARKS))
    status, n_lines, n, size = _scan(as_bytes(chunk), dialect, vocabulary, np.empty((width, 2), int), intervals, text)
    cells = decode(text[:size].tobytes()).split("\n")[:-1]
    return Scanned(status, n_lines, intervals[:n].copy(), [cells[i::width] for i in range(width)])


@kernel
def _scan(
    data: np.ndarray, dialect: Dialect, vocabulary: tuple, spans: np.ndarray, intervals: np.ndarray, text: np.ndarray
) -> tuple[int, int, int, int]:
    kind_words, kinds, remarks = vocabulary
    n = size = n_lines = last_hash = at = 0
    group, parsed = -1, _Parsed(0, 0, 0, 0, 0)
    while at < len(data):
        end = find_byte(data, _NEWLINE, at, len(data))
        start, stop = _trimmed(data, at, end)
        if start < stop and load_u8(data, start) == _GREATER:
            return AT_SEQUENCES, n_lines, n, size
        if start < stop and load_u8(data, start) != _HASH and not _begins_with_any(data, start, stop, remarks):
            interval = intervals[n]
            status, attributes = _read_columns(data, start, end, kind_words, kinds, spans, interval)
            if status == FINISHED and (dialect.is_gff3 or interval["kind"] != OTHER):
                n_keys = dialect.n_exon_keys if interval["kind"] == EXON else len(spans) - 1
                setting = n_keys << 8 | interval["strand"] & 0xFF
                if group < 0 or not _repeats(data, parsed, start, attributes, setting):
                    status, reached = _find_attributes(data, attributes, stop, dialect, n_keys, spans)
                    used = (reached if reached < stop else end) + 1 - attributes
                    parsed = _Parsed(start, find_byte(data, _TAB, start, end) + 1 - start, attributes, used, setting)
                    identity = _identity(data, spans) ^ interval["strand"]
                    if group < 0 or identity != last_hash:
                        group, last_hash, size = group + 1, identity, _copy_out(data, spans, text, size)
                interval["group"], interval["line"] = group, n_lines
                n += 1
            if status != FINISHED:
                return status, n_lines, n, size
        n_lines += 1
        at = end + 1
    return FINISHED, n_lines, n, size


@inline
def _repeats(data: np.ndarray, parsed: _Parsed, line: int, attributes: int, setting: int) -> bool:
    """A GTF line mostly begins its attributes as the line before did, and then they need not be read again."""
    return (
        setting == parsed.setting
        and same_bytes(data, parsed.attributes, attributes, parsed.attributes_size)
        and same_bytes(data, parsed.line, line, parsed.chromosome_size)
    )


@inline
def _trimmed(data: np.ndarray, start: int, end: int) -> tuple[int, int]:
    while start < end and load_u8(data, start) <= _SPACE:
        start += 1
    while start < end and load_u8(data, end - 1) <= _SPACE:
        end -= 1
    return start, end


@inline
def _has_word(data: np.ndarray, at: int, words: Words, i: int, case_mask: int) -> bool:
    first = words.bounds[i]
    for k in range(words.bounds[i + 1] - first):
        if load_u8(data, at + k) | case_mask != load_u8(words.text, first + k) | case_mask:
            return False
    return True


@inline
def _begins_with_any(data: np.ndarray, start: int, end: int, words: Words) -> bool:
    for i in range(len(words.bounds) - 1):
        if words.bounds[i + 1] - words.bounds[i] <= end - start and _has_word(data, start, words, i, 0):
            return True
    return False


@inline
def _read_columns(
    data: np.ndarray, at: int, end: int, words: Words, kinds: np.ndarray, spans: np.ndarray, interval: np.void
) -> tuple[int, int]:
    """Read columns 1 to 8. Returns a status and where column 9 begins."""
    first = last = strand = 0
    for column in range(8):
        tab = at
        while tab < end and load_u8(data, tab) != _TAB:
            tab += 1
        if tab == end:
            return FEW_COLUMNS, at
        start, stop = _trimmed(data, at, tab)
        if column == 0:
            spans[0, 0], spans[0, 1] = start, stop
        elif column == 2:
            interval["kind"] = _kind(data, start, stop, words, kinds)
        elif column == 3 or column == 4:
            first, last = last, _number(data, start, stop)
        elif column == 6:
            strand = load_u8(data, start) if stop == start + 1 else 0
        at = tab + 1
    if strand != ord("+") and strand != ord("-") and strand != ord(".") and strand != ord("?"):
        return NO_STRAND, at
    signs = PLUS if strand == ord("+") else MINUS if strand == ord("-") else EITHER if strand == ord(".") else UNUSABLE
    interval["start"], interval["end"], interval["strand"] = first - 1, last, signs
    if interval["kind"] == OTHER:  # its place is not used, and FlyBase's may be negative
        return FINISHED, at
    if min(first, last) < 1:
        return NO_NUMBER, at
    if max(first, last) > MAX_COORDINATE:
        return TOO_FAR, at
    return (BACKWARDS if last < first else FINISHED), at


@inline
def _kind(data: np.ndarray, start: int, end: int, words: Words, kinds: np.ndarray) -> int:
    for i in range(len(kinds)):
        spare = end - start - (words.bounds[i + 1] - words.bounds[i])
        if (spare == 0 or (spare > 0 and i >= _N_EXACT_KINDS)) and _has_word(data, start + spare, words, i, 0x20):
            return kinds[i]
    return OTHER


@inline
def _number(data: np.ndarray, start: int, end: int) -> int:
    value = 0 if start < end else -1
    for at in range(start, end):
        if not is_digit(load_u8(data, at)):
            return -1
        value = min(value * 10 + load_u8(data, at) - ord("0"), MAX_COORDINATE + 1)
    return value


@inline
def _find_attributes(
    data: np.ndarray, at: int, end: int, dialect: Dialect, n_keys: int, spans: np.ndarray
) -> tuple[int, int]:
    """Set spans[1 + i] to the first value of key i, from `key "value";`, `key value;` or `key=value;`.

    Returns a status, and the last place that mattered.
    """
    for i in range(1, len(spans)):
        spans[i, 0] = spans[i, 1] = 0
    missing = dialect.n_enough
    while at < end and missing:
        byte = load_u8(data, at)
        if byte <= _SPACE or byte == _SEMICOLON:
            at += 1
            continue
        if byte == _HASH and not dialect.is_gff3:
            break
        key = at
        while at < end and _is_in_key(load_u8(data, at)):
            at += 1
        key_size = at - key
        while at < end and (load_u8(data, at) <= _SPACE or load_u8(data, at) == _EQUALS):
            at += 1
        if not dialect.is_gff3 and at < end and load_u8(data, at) == _QUOTE:
            value, at = at + 1, _closing_quote(data, at + 1, end)
            if at == end:
                return OPEN_QUOTE, at
        else:
            value, at = at, find_byte(data, _SEMICOLON, at, end)
        for i in range(n_keys):
            size = dialect.keys.bounds[i + 1] - dialect.keys.bounds[i]
            if size == key_size and spans[1 + i, 1] == 0 and _has_word(data, key, dialect.keys, i, 0):
                spans[1 + i, 0], spans[1 + i, 1] = _trimmed(data, value, at)
                missing -= i < dialect.n_enough
        at += 1
    return FINISHED, at


@inline
def _is_in_key(byte: int) -> bool:
    return byte > _SPACE and byte != _EQUALS and byte != _SEMICOLON and byte != _QUOTE


@inline
def _closing_quote(data: np.ndarray, at: int, end: int) -> int:
    while at < end and load_u8(data, at) != _QUOTE:
        at += 2 if load_u8(data, at) == _BACKSLASH and at + 2 < end and load_u8(data, at + 2) != _SEMICOLON else 1
    return at


@inline
def _identity(data: np.ndarray, spans: np.ndarray) -> int:
    identity = 0
    for i in range(len(spans)):
        if spans[i, 0] < spans[i, 1]:
            identity ^= mix(hash_bytes(data, spans[i, 0], spans[i, 1]), i)
    return identity


@inline
def _copy_out(data: np.ndarray, spans: np.ndarray, text: np.ndarray, size: int) -> int:
    for i in range(len(spans)):
        for at in range(spans[i, 0], spans[i, 1]):
            text[size] = load_u8(data, at)
            size += 1
        text[size] = _NEWLINE
        size += 1
    return size
