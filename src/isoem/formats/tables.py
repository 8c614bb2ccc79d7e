"""Small tables as people and spreadsheets save them: any separator, quoted cells, a title above the rows."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from isoem.formats.sniff import Kind, wrong_kind
from isoem.formats.text import Text

_SEPARATORS = "\t,; "
_LINES_TO_JUDGE = 200
_MOST_TITLE_ROWS = 10
_SEPARATOR_HINT = re.compile(r'"?sep=."?')  # for Excel
_NO_NUMBER = re.compile(r"n/?a|nan|null|[-+]?inf(inity)?|#n/a|#\S+[!?]|[-.?]", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(text: Text, wanted: str) -> list[Row]:
    """The rows from the first one with two or more cells on. A header, if there is one, is among them."""
    if text.kind not in (Kind.TEXT, Kind.BED):
        raise wrong_kind(text.name, text.kind, wanted)
    lines = [(number, line) for number, line in text.lines() if not _SEPARATOR_HINT.fullmatch(line)]
    separator = _separator([line for _, line in lines[-_LINES_TO_JUDGE:]])
    rows = [Row(number, cells) for number, line in lines if (cells := _split(line, separator))]
    rows = [row for row in rows if not row.cells[0].startswith("#")]
    first = next((i for i, row in enumerate(rows) if sum(map(bool, row.cells)) > 1), None)
    if first is None:
        raise text.error(rows[0].line if rows else 1, f"expected {wanted}, with two or more columns.")
    return rows[first:]


def first_data_row(
    text: Text, rows: list[Row], wanted: str, is_title: Callable[[str], object], is_data: Callable[[list[str]], bool]
) -> int:
    """Where title and header end. A damaged first row counts as data, so that it is refused and not skipped."""
    top = [cells for _, cells in rows[:_MOST_TITLE_ROWS]]
    first = next(
        (i for i, cells in enumerate(top) if is_data(cells) or any(map(_NO_NUMBER.fullmatch, cells[1:]))), None
    )
    headers = [i for i, cells in enumerate(top[:first]) if any(is_title(column_key(cell)) for cell in cells)]
    if headers and headers[-1] + 1 < len(rows):
        return headers[-1] + 1
    if first is None:
        raise text.error(rows[0].line, f"expected {wanted}. Check the path and the order of the arguments.")
    return first


def with_row_names_titled(rows: list[Row]) -> list[Row]:
    """R's write.table gives row names no title, so its header is one cell short. Add an empty one."""
    if {len(cells) for _, cells in rows[1:]} != {len(rows[0].cells) + 1}:
        return rows
    return [Row(rows[0].line, ["", *rows[0].cells]), *rows[1:]]


def refuse_thousands(text: Text, line: int, cell: str, marks: str) -> None:
    if (found := re.fullmatch(r"[1-9]\d{0,2}([,.])\d{3}", cell)) and found[1] in marks:
        raise text.error(line, f"{cell} may be a whole number or a decimal. Write it without a '{found[1]}'.")


def column_key(title: str) -> str:
    """A header cell without letter case, blanks and punctuation."""
    return re.sub(r"[\W_]", "", title.lower())


def _separator(lines: list[str]) -> str:
    """The first separator that splits most lines."""
    found = Counter(separator for line in lines for separator in _SEPARATORS if len(_split(line, separator)) > 1)
    return next((separator for separator in _SEPARATORS if 2 * found[separator] > len(lines)), " ")


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = None
    cells = [cell.strip() for cell in cells or line.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells
