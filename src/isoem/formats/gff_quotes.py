"""Taking off the quotes that spreadsheets and R put around the cells of a GTF or GFF3 file, or around its values."""

import re

_QUOTED_CELL = re.compile(rb'(?<![^\t\n]) *"([^\t\n]*)" *(?![^\t\n])')
# Quotes that the scanner leaves on a value: single, typographic, and in GFF3 also plain ones
_QUOTE_PAIRS = ("''", '""', "\u201c\u201d", "\u2018\u2019")


def without_cell_quotes(lines: bytes) -> bytes:
    """The lines with each quoted cell as it was before it was quoted."""
    return _QUOTED_CELL.sub(_cell_contents, lines)


def without_value_quotes(values: list[str]) -> list[str]:
    """One attribute's values without quotes around them, if the first value has some."""
    first = next(filter(None, values), "")
    quotes = first[:1] + first[1:][-1:]
    if quotes not in _QUOTE_PAIRS:
        return values
    return [value[1:-1] if value[:1] + value[1:][-1:] == quotes else value for value in values]


def _cell_contents(cell: re.Match[bytes]) -> bytes:
    """What a quoted cell holds. Spreadsheets double the quotes within it, and R puts a backslash before them."""
    contents = cell[1]
    for escaped in (b'""', b'\\"'):
        if contents.count(b'"') == contents.count(escaped) * escaped.count(b'"'):
            return contents.replace(escaped, b'"')
    return contents
