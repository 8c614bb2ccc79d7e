"""Undoing what spreadsheets, R and pandas do to the cells of an annotation: quotes, and numbers such as 1e+05."""

import re

_QUOTED_CELL = re.compile(rb'(?<![^\t\n]) *"([^\t\n]*)" *(?![^\t\n])')
# A coordinate as R, pandas or a spreadsheet may write it
_RESPELLED_NUMBER = re.compile(rb"(?<=\t)(\d(\.\d{1,9})?[eE]\+0\d|\d{1,10}\.0+)(?=\t)")
# Quotes that the scanner leaves on a value: single, typographic, and in GFF3 also plain ones
_QUOTE_PAIRS = ("''", '""', "\u201c\u201d", "\u2018\u2019")


def without_cell_quotes(lines: bytes) -> bytes:
    """The lines with each quoted cell as it was before it was quoted."""
    return _QUOTED_CELL.sub(_cell_contents, lines)


def with_plain_numbers(lines: bytes) -> bytes:
    """The lines with plain digits for the whole numbers that have an exponent or end in `.0`."""
    return _RESPELLED_NUMBER.sub(_plain_number, lines)


def without_value_quotes(values: list[str]) -> list[str]:
    """One attribute's values without quotes around them, if the first value has some."""
    first = next(filter(None, values), "")
    quotes = first[:1] + first[1:][-1:]
    if quotes not in _QUOTE_PAIRS:
        return values
    return [value[1:-1] if value[:1] + value[1:][-1:] == quotes else value for value in values]


def _plain_number(cell: re.Match[bytes]) -> bytes:
    """The number in plain digits. One that a spreadsheet may have rounded, such as 1.23E+08, stays as it is."""
    number = float(cell[0])
    plain = b"%d" % number
    mantissa, is_of_spreadsheet, _ = cell[0].partition(b"E")
    may_be_rounded = is_of_spreadsheet and mantissa.replace(b".", b"") != plain
    return plain if number.is_integer() and not may_be_rounded else cell[0]


def _cell_contents(cell: re.Match[bytes]) -> bytes:
    """What a quoted cell holds. Spreadsheets double the quotes within it, and R puts a backslash before them."""
    contents = cell[1]
    for escaped in (b'""', b'\\"'):
        if contents.count(b'"') == contents.count(escaped) * escaped.count(b'"'):
            return contents.replace(escaped, b'"')
    return contents
