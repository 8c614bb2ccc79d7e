"""Small tables as people and spreadsheets save them: any separator, quoted cells, a caption above the rows.

This module splits the lines of a `Text` into cells. The readers of gene maps, abundances, tag counts and sample sheets
decide what the cells mean.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from isoem.formats.sniff import Kind, wrong_kind
from isoem.formats.text import Text

_SEPARATORS = "\t,; "  # in order of preference
_LINES_TO_JUDGE = 200  # the separator is chosen on this many lines, taken from the end, where no caption is
_MAX_TITLE_ROWS = 10  # rows searched for the header and the first data; a round figure that leaves room for a caption
_SEPARATOR_HINT = re.compile(r'"?sep=."?')  # a line that tells Excel the separator
# What R and spreadsheets write in place of a number
_MISSING_NUMBER = re.compile(r"n/?a|nan|null|[-+]?inf(inity)?|#n/a|#\S+[!?]|[-.?]", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?P<mark>[,.])\d{3}")


class Row(NamedTuple):
    """One line of a table."""

    line: int  # its number in the file, from 1
    cells: list[str]  # without the empty ones at its end

    def cell(self, column: int) -> str:
        """The cell in a column, or "" if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""


def read_table(text: Text, wanted: str) -> list[Row]:
    """The rows of a table, from the first that has two or more cells filled. A header, if there is one, is among them.

    `wanted` describes the table in error messages.
    """
    if text.kind not in (Kind.TEXT, Kind.BED):  # a name and two whole numbers look like BED
        raise wrong_kind(text.name, text.kind, wanted)
    lines = [(number, line) for number, line in text.lines() if not _SEPARATOR_HINT.fullmatch(line)]
    separator = _choose_separator([line for _, line in lines[-_LINES_TO_JUDGE:]])
    rows = []
    for number, line in lines:
        cells = _split(line, separator)
        if cells and not cells[0].startswith("#"):  # a comment in quotes shows only now
            rows.append(Row(line=number, cells=cells))
    for i, row in enumerate(rows):
        n_filled = sum(map(bool, row.cells))
        if n_filled > 1:
            return rows[i:]
    raise text.error(rows[0].line if rows else 1, f"expected {wanted}, with two or more columns.")


def first_data_row(
    text: Text, rows: list[Row], wanted: str, is_title: Callable[[str], object], is_data: Callable[[list[str]], bool]
) -> int:
    """The index of the first row below any caption and header.

    `is_title` knows a header by the `column_key` of one of its cells, and `is_data` knows data by a row's cells.
    A damaged first row counts as data, so that it is refused and not skipped.
    """
    first_data = None
    last_header = None
    for i, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        if is_data(row.cells) or any(map(_MISSING_NUMBER.fullmatch, row.cells[1:])):
            first_data = i
            break
        if any(is_title(column_key(cell)) for cell in row.cells):
            last_header = i
    if last_header is not None and last_header + 1 < len(rows):
        return last_header + 1
    if first_data is None:
        raise text.error(rows[0].line, f"expected {wanted}. Check the path and the order of the arguments.")
    return first_data


def with_row_names_titled(rows: list[Row]) -> list[Row]:
    """The rows, with an empty title put in front of a header that is one cell shorter than all other rows.

    R's write.table gives its row names no title.
    """
    header = rows[0]
    widths = {len(row.cells) for row in rows[1:]}
    if widths != {len(header.cells) + 1}:
        return rows
    return [Row(line=header.line, cells=["", *header.cells]), *rows[1:]]


def refuse_thousands(text: Text, line: int, cell: str, marks: str) -> None:
    """Raise an error at a number such as 1,234, where one of `marks` may set off either thousands or decimals."""
    found = _MAYBE_THOUSANDS.fullmatch(cell)
    if found and found["mark"] in marks:
        raise text.error(line, f"{cell} may be a whole number or a decimal. Write it without a '{found['mark']}'.")


def column_key(title: str) -> str:
    """A header cell in lower case, without blanks and punctuation: `Gene_ID` gives `geneid`."""
    return re.sub(r"[\W_]", "", title.lower())


def _choose_separator(lines: list[str]) -> str:
    """The first of _SEPARATORS that splits more than half of the lines, or else a space."""
    n_split = Counter(separator for line in lines for separator in _SEPARATORS if len(_split(line, separator)) > 1)
    for separator in _SEPARATORS:
        if 2 * n_split[separator] > len(lines):
            return separator
    return " "


def _split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes, surrounding blanks and the empty cells at its end."""
    if separator == " ":
        line = " ".join(line.split())
    cells: list[str] = []
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    if not cells:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
