"""The kernel that scans the lines of GTF and GFF3. `gff` calls `scan` on each chunk of a file.

Lines that follow one another with the same chromosome, strand and wanted attributes form a group, whose text is copied
out once. So Python handles one string per transcript, not one per exon.

Places in the text are byte offsets into the chunk, and ranges of them are half-open. `fields` is an array of shape
(1 + keys, 2) with such ranges for the current line: first that of the chromosome, then that of each key's value.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.feature_types import (
    KIND_OF_ACCESSION,
    KIND_OF_TYPE,
    MISTYPED,
    N_EXACT_TYPES,
    looks_mistyped,
)
from isoem.formats.annotation.shapes import EXON, INTRON, OTHER
from isoem.formats.annotation.transcripts import MAX_COORDINATE, MINUS, PLUS, UNKNOWN_STRAND, UNUSABLE
from isoem.formats.io.text import decode
from isoem.runtime.arrays import as_bytes, bounds_of, joined_records
from isoem.runtime.bits import find_byte, hash_bytes, is_digit, load_u8, mix, same_bytes, wide
from isoem.runtime.jit import inline, kernel

# What is kept of one line. `line` and `group` count from 0 in the chunk; `start` and `end` are zero-based, half-open.
INTERVAL = np.dtype([("line", "i4"), ("group", "i4"), ("start", "i4"), ("end", "i4"), ("kind", "i1"), ("strand", "i1")])

# Columns, counted from 0
_CHROMOSOME_COLUMN = 0
TYPE_COLUMN = 2
_START_COLUMN = 3
_END_COLUMN = 4
_STRAND_COLUMN = 6
N_FIXED_COLUMNS = 8  # those before the attributes
_SHORTEST_LINE = 9  # bytes: 8 tabs and a newline. A GFF3 row of a type that is not used may leave columns empty

_TAB = ord("\t")
_NEWLINE = ord("\n")
_SPACE = ord(" ")  # this byte and all below it count as blanks
_QUOTE = ord('"')
_HASH = ord("#")
_SEMICOLON = ord(";")
_EQUALS = ord("=")
_GREATER = ord(">")
_COLON = ord(":")
_BACKSLASH = ord("\\")
_EXACT_CASE = 0  # a mask for `_has_word`
_ANY_CASE = 0x20  # the other mask: the bit by which an ASCII letter's cases differ
_ACCESSION_PREFIX = 3  # bytes: the `SO:` of a Sequence Ontology accession
_NOT_A_STRAND = -2  # differs from every strand of `annotation`

# How a scan ended
OK = 0
AT_SEQUENCES = 1  # at the FASTA section that may end a GFF3 file
FEW_COLUMNS = 2
NO_NUMBER = 3
BACKWARDS = 4
TOO_FAR = 5
NO_STRAND = 6
OPEN_QUOTE = 7
QUOTED_CELL = 8
PROBLEMS = {
    FEW_COLUMNS: "expected 9 columns separated by tabs. The line is cut short, or has commas or spaces for tabs.",
    NO_NUMBER: "expected whole numbers from 1 up in columns 4 and 5 (start and end). Mend or remove the line.",
    BACKWARDS: "the end (column 5) is before the start (column 4). Mend or remove the line.",
    TOO_FAR: f"a coordinate is past the limit of {MAX_COORDINATE:,}. Split the chromosome.",
    NO_STRAND: "expected +, -, . or ? in column 7 (strand). Mend or remove the line.",
    OPEN_QUOTE: "expected a closing quote in column 9. The line seems to be cut short.",
    QUOTED_CELL: "a column begins with a quote and does not end with one. Mend or remove the line.",
}

_BROWSER_SETTINGS = ("track ", "track\t", "browser ")  # how the lines meant for a genome browser begin


class Words(NamedTuple):
    """A list of ASCII words that a kernel can read: word i is text[bounds[i]:bounds[i + 1]]."""

    text: np.ndarray
    bounds: np.ndarray


class Dialect(NamedTuple):
    """How to read the attributes in column 9."""

    is_gff3: bool
    keys: Words  # the attributes to copy out
    n_sufficient_keys: int  # the rest of a line is skipped once this many of the first keys are found
    n_exon_keys: int  # exon lines give only this many of the first keys


class Scanned(NamedTuple):
    """What one chunk holds."""

    status: int  # OK, AT_SEQUENCES or a key of PROBLEMS
    n_lines: int  # read without fault
    intervals: np.ndarray  # one INTERVAL for each feature line; of a GTF file, none of kind OTHER
    columns: list[list[str]]  # the chromosome of each group, then for each key its value in each group or ""


class _Vocabulary(NamedTuple):
    """The fixed words that the kernel looks for."""

    types: Words  # of features, in column 3
    kinds: np.ndarray  # per type
    kind_of_accession: np.ndarray  # by its number
    browser_settings: Words


class _ParsedLine(NamedTuple):
    """The last line whose attributes were parsed, as the bytes that decided its group."""

    start: int
    chromosome_size: int  # with its tab
    attributes_start: int
    attributes_size: int  # as far as they were read
    strand: int
    n_keys: int  # that were looked for


def words_of(words: tuple[str, ...]) -> Words:
    sizes = np.array([len(word) for word in words])
    return Words(text=as_bytes("".join(words).encode()), bounds=bounds_of(sizes))


def scan(chunk: bytes, dialect: Dialect) -> Scanned:
    """The intervals and groups in a chunk of whole lines, up to the first line that is faulty."""
    vocabulary = _Vocabulary(
        types=words_of(tuple(KIND_OF_TYPE)),
        kinds=np.array(list(KIND_OF_TYPE.values())),
        kind_of_accession=KIND_OF_ACCESSION,
        browser_settings=words_of(_BROWSER_SETTINGS),
    )
    n_fields = len(dialect.keys.bounds)  # the chromosome and the keys
    fields = np.empty((n_fields, 2), int)
    intervals = np.empty(len(chunk) // _SHORTEST_LINE + 1, INTERVAL)
    text = np.empty(len(chunk) + len(intervals) * n_fields, np.uint8)
    status, n_lines, n_intervals, text_size = _scan(as_bytes(chunk), dialect, vocabulary, fields, intervals, text)
    values = decode(text[:text_size].tobytes()).split("\n")[:-1]
    return Scanned(
        status=status,
        n_lines=n_lines,
        intervals=joined_records([intervals[:n_intervals]]),
        columns=[values[field::n_fields] for field in range(n_fields)],
    )


@kernel
def _scan(
    data: np.ndarray,
    dialect: Dialect,
    vocabulary: _Vocabulary,
    fields: np.ndarray,
    intervals: np.ndarray,
    text: np.ndarray,
) -> tuple[int, int, int, int]:
    """Fill `intervals`, and write the fields of each group to `text`, each followed by a newline.

    Returns a status, the number of lines read without fault, the number of intervals and the bytes of text.
    """
    n_lines = 0
    n_intervals = 0
    text_size = 0
    group = -1
    group_hash = 0
    parsed = _ParsedLine(start=0, chromosome_size=0, attributes_start=0, attributes_size=0, strand=0, n_keys=0)
    at = 0
    while at < len(data):
        newline = find_byte(data, _NEWLINE, at, len(data))
        start, end = _trimmed(data, at, newline)
        if start < end and load_u8(data, start) == _GREATER:
            return AT_SEQUENCES, n_lines, n_intervals, text_size
        if _is_feature_line(data, start, end, vocabulary):
            interval = intervals[n_intervals]
            status, attributes = _read_fixed_columns(data, start, newline, vocabulary, fields, interval)
            if load_u8(data, start) == _QUOTE or load_u8(data, attributes) == _QUOTE:
                status = QUOTED_CELL
            # GFF3 needs the other lines too, for the IDs and names of genes.
            if status == OK and (dialect.is_gff3 or interval["kind"] != OTHER):
                strand = wide(interval["strand"])
                n_keys = dialect.n_exon_keys if interval["kind"] == EXON else len(fields) - 1
                if group < 0 or not _begins_like(data, parsed, start, attributes, strand, n_keys):
                    status, reached = _find_attributes(data, attributes, end, dialect, n_keys, fields)
                    last_byte = reached if reached < end else newline
                    parsed = _ParsedLine(
                        start=start,
                        chromosome_size=find_byte(data, _TAB, start, newline) + 1 - start,
                        attributes_start=attributes,
                        attributes_size=last_byte + 1 - attributes,
                        strand=strand,
                        n_keys=n_keys,
                    )
                    line_hash = _hash_fields(data, fields) ^ strand
                    if group < 0 or line_hash != group_hash:
                        group += 1
                        group_hash = line_hash
                        text_size = _copy_fields(data, fields, text, text_size)
                interval["group"] = group
                interval["line"] = n_lines
                n_intervals += 1
            if status != OK:
                return status, n_lines, n_intervals, text_size
        n_lines += 1
        at = newline + 1
    return OK, n_lines, n_intervals, text_size


@inline
def _is_feature_line(data: np.ndarray, start: int, end: int, vocabulary: _Vocabulary) -> bool:
    """Whether a trimmed line is neither blank, a comment nor a genome browser's setting."""
    if start >= end or load_u8(data, start) == _HASH:
        return False
    settings = vocabulary.browser_settings
    for word in range(len(settings.bounds) - 1):
        if _word_size(settings, word) <= end - start and _has_word(data, start, settings, word, _EXACT_CASE):
            return False
    return True


@inline
def _begins_like(data: np.ndarray, parsed: _ParsedLine, start: int, attributes: int, strand: int, n_keys: int) -> bool:
    """Whether a line repeats all that decided the group of the parsed line.

    Most GTF lines do, and then their attributes need not be parsed.
    """
    return (
        strand == parsed.strand
        and n_keys == parsed.n_keys
        and same_bytes(data, parsed.attributes_start, attributes, parsed.attributes_size)
        and same_bytes(data, parsed.start, start, parsed.chromosome_size)
    )


@inline
def _trimmed(data: np.ndarray, start: int, end: int) -> tuple[int, int]:
    """The range without the blanks at either end."""
    while start < end and load_u8(data, start) <= _SPACE:
        start += 1
    while start < end and load_u8(data, end - 1) <= _SPACE:
        end -= 1
    return start, end


@inline
def _word_size(words: Words, word: int) -> int:
    return words.bounds[word + 1] - words.bounds[word]


@inline
def _has_word(data: np.ndarray, at: int, words: Words, word: int, case_mask: int) -> bool:
    """Whether the word with this index stands at `at`. The caller checks that there is room for it."""
    word_start = words.bounds[word]
    for i in range(_word_size(words, word)):
        if (load_u8(data, at + i) | case_mask) != (load_u8(words.text, word_start + i) | case_mask):
            return False
    return True


@inline
def _read_fixed_columns(
    data: np.ndarray, at: int, line_end: int, vocabulary: _Vocabulary, fields: np.ndarray, interval: np.void
) -> tuple[int, int]:
    """Read columns 1 to 8 into `interval` and fields[0]. Returns a status, and where column 9 begins."""
    first_base = 0  # one-based and inclusive, as in the file
    last_base = 0
    strand = _NOT_A_STRAND
    for column in range(N_FIXED_COLUMNS):
        tab = at
        while tab < line_end and load_u8(data, tab) != _TAB:
            tab += 1
        if tab == line_end:
            return FEW_COLUMNS, at
        start, end = _trimmed(data, at, tab)
        if column == _CHROMOSOME_COLUMN:
            fields[0, 0] = start
            fields[0, 1] = end
        elif column == TYPE_COLUMN:
            interval["kind"] = _parse_kind(data, start, end, vocabulary)
        elif column == _START_COLUMN:
            first_base = _parse_number(data, start, end)
        elif column == _END_COLUMN:
            last_base = _parse_number(data, start, end)
        elif column == _STRAND_COLUMN:
            strand = _parse_strand(data, start, end)
        at = tab + 1

    if strand == _NOT_A_STRAND:
        return NO_STRAND, at
    interval["start"] = first_base - 1
    interval["end"] = last_base
    interval["strand"] = strand
    if interval["kind"] >= INTRON:  # its coordinates are checked only where they are used; FlyBase's may be negative
        return OK, at
    if min(first_base, last_base) < 1:
        return NO_NUMBER, at
    if max(first_base, last_base) > MAX_COORDINATE:
        return TOO_FAR, at
    if last_base < first_base:
        return BACKWARDS, at
    return OK, at


@inline
def _parse_kind(data: np.ndarray, start: int, end: int, vocabulary: _Vocabulary) -> int:
    """The kind of interval that a feature type stands for, in any letter case."""
    for word in range(len(vocabulary.kinds)):
        prefix_size = end - start - _word_size(vocabulary.types, word)
        may_match = prefix_size == 0 or (prefix_size > 0 and word >= N_EXACT_TYPES)
        if may_match and _has_word(data, start + prefix_size, vocabulary.types, word, _ANY_CASE):
            return vocabulary.kinds[word]
    digits = start + _ACCESSION_PREFIX
    if digits < end and load_u8(data, start) | _ANY_CASE == ord("s") and load_u8(data, digits - 1) == _COLON:
        number = _parse_number(data, digits, end)
        if 0 <= number < len(vocabulary.kind_of_accession):
            return wide(vocabulary.kind_of_accession[number])
    return MISTYPED if looks_mistyped(data, start, end) else OTHER


@inline
def _parse_number(data: np.ndarray, start: int, end: int) -> int:
    """The whole number in a range, or -1 if it is none. It is capped at MAX_COORDINATE + 1, so it cannot overflow."""
    value = 0 if start < end else -1
    for at in range(start, end):
        byte = load_u8(data, at)
        if not is_digit(byte):
            return -1
        value = min(value * 10 + byte - ord("0"), MAX_COORDINATE + 1)
    return value


@inline
def _parse_strand(data: np.ndarray, start: int, end: int) -> int:
    if end != start + 1:
        return _NOT_A_STRAND
    symbol = load_u8(data, start)
    if symbol == ord("+"):
        return PLUS
    if symbol == ord("-"):
        return MINUS
    if symbol == ord("."):
        return UNKNOWN_STRAND
    if symbol == ord("?"):
        return UNUSABLE
    return _NOT_A_STRAND


@inline
def _find_attributes(
    data: np.ndarray, at: int, end: int, dialect: Dialect, n_keys: int, fields: np.ndarray
) -> tuple[int, int]:
    """Set fields[1 + i] to the first value of key i, for the first `n_keys` keys. The rest become (0, 0).

    An attribute is `key "value";`, `key value;` or `key=value;`. Returns a status, and the last place that mattered.
    """
    for field in range(1, len(fields)):
        fields[field, 0] = 0
        fields[field, 1] = 0
    n_missing = dialect.n_sufficient_keys
    while at < end and n_missing:
        byte = load_u8(data, at)
        if byte <= _SPACE or byte == _SEMICOLON:
            at += 1
            continue
        if byte == _HASH and not dialect.is_gff3:  # a GTF line may end in a comment
            break

        key_start = at
        while at < end and _is_in_key(load_u8(data, at)):
            at += 1
        key_size = at - key_start
        while at < end and (load_u8(data, at) <= _SPACE or load_u8(data, at) == _EQUALS):
            at += 1

        if not dialect.is_gff3 and at < end and load_u8(data, at) == _QUOTE:
            value_start = at + 1
            value_end = _closing_quote(data, value_start, end)
            if value_end == end:
                return OPEN_QUOTE, end
        else:
            value_start = at
            value_end = find_byte(data, _SEMICOLON, value_start, end)

        for key in range(n_keys):
            field = 1 + key
            may_match = _word_size(dialect.keys, key) == key_size and fields[field, 1] == 0  # and not yet found
            if may_match and _has_word(data, key_start, dialect.keys, key, _EXACT_CASE):
                fields[field, 0], fields[field, 1] = _trimmed(data, value_start, value_end)
                if key < dialect.n_sufficient_keys:
                    n_missing -= 1
        at = value_end + 1
    return OK, at


@inline
def _is_in_key(byte: int) -> bool:
    return byte > _SPACE and byte != _EQUALS and byte != _SEMICOLON and byte != _QUOTE


@inline
def _closing_quote(data: np.ndarray, at: int, end: int) -> int:
    """Where the quoted value that begins at `at` is closed, or `end` if it is not.

    A backslash escapes the next byte, unless that is the line's last or a semicolon follows it: a value may end in a
    backslash.
    """
    while at < end and load_u8(data, at) != _QUOTE:
        is_escape = load_u8(data, at) == _BACKSLASH and at + 2 < end and load_u8(data, at + 2) != _SEMICOLON
        at += 2 if is_escape else 1
    return at


@inline
def _hash_fields(data: np.ndarray, fields: np.ndarray) -> int:
    """A 64-bit hash of the fields' text, by which lines of one group are recognised."""
    combined = 0
    for field in range(len(fields)):
        start = fields[field, 0]
        end = fields[field, 1]
        if start < end:
            combined ^= mix(hash_bytes(data, start, end), field)
    return combined


@inline
def _copy_fields(data: np.ndarray, fields: np.ndarray, text: np.ndarray, size: int) -> int:
    """Append each field and a newline to the first `size` bytes of `text`. Returns its new size."""
    for field in range(len(fields)):
        for at in range(fields[field, 0], fields[field, 1]):
            text[size] = load_u8(data, at)
            size += 1
        text[size] = _NEWLINE
        size += 1
    return size
