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

from isoem.formats.io.sniff import is_comment, may_be_table, wrong_kind
from isoem.formats.io.text import Text

_SEPARATORS = "\t,; "  # in order of preference
_LINES_TO_JUDGE = 200  # the separator is chosen on this many lines, taken from the end, where no caption is
_MAX_TITLE_ROWS = 10  # rows searched for the header and the first data; a round figure that leaves room for a caption
_SEPARATOR_HINT = re.compile(r'"?sep=."?')  # a line that tells Excel the separator
# What R and spreadsheets write in place of a number
_MISSING_NUMBER = re.compile(r"n/?a|nan|null|[-+]?inf(inity)?|#n/a|#\S+[!?]|[-.?]", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?P<mark>[,.])\d{3}")

# Column titles as `column_key` spells them. A column with either kind holds no amounts, even if it holds numbers.
NAME_TITLE = re.compile(r"(.*(gene|transcript|entrez|target|tag|feature|tracking))?(ids?|names?)|gene|symbol|entrez")
PROPERTY_TITLE = re.compile(
    r".*(length|pvalue|foldchange)|(eff|tx)?len|width|start|end|pos(ition)?|chr(om(osome)?)?|strand|gc(content)?"
    r"|rank|index|row|[pq]val|padj|qvalue|fdr|log(2|10)?(fc|tpm|cpm|fpkm|rpkm|counts?)"
)


class Row(NamedTuple):
    """One line of a table."""

    line: int  # its number in the file, from 1
    cells: list[str]  # without the empty ones at its end

    def cell(self, column: int) -> str:
        """The cell in a column, or "" if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""


class Table(NamedTuple):
    """The data of a table, and the titles of its columns."""

    titles: list[str]  # as `column_key` spells them; none if there is no header
    rows: list[Row]  # one or more
    doubtful_header: Row | None  # the line just above the data, if it has no title that we know

    @property
    def width(self) -> int:
        """The number of columns, going by the titles and the first row."""
        return max(len(self.titles), len(self.rows[0].cells))

    def title(self, column: int) -> str:
        """The title of a column, or "" if it has none."""
        return self.titles[column] if column < len(self.titles) else ""

    def column(self, column: int) -> list[str]:
        """The cell of each row in a column."""
        return [row.cell(column) for row in self.rows]

    def mostly(self, column: int, pattern: re.Pattern[str]) -> bool:
        """Whether at least half of a column's first cells fit a pattern. A few damaged rows do not change that."""
        rows = self.rows[:_LINES_TO_JUDGE]
        return 2 * sum(bool(pattern.fullmatch(row.cell(column))) for row in rows) >= len(rows)

    def numbers_rows(self, column: int) -> bool:
        """Whether a column is the first and only counts the rows, from 1 as R does or from 0 as pandas does."""
        if column != 0:
            return False
        cells = self.column(column)
        return any(all(cell == str(number) for number, cell in enumerate(cells, start)) for start in (0, 1))


def read_table(text: Text, wanted: str) -> list[Row]:
    """The rows of a table, from the first that has two or more cells filled. A header, if there is one, is among them.

    `wanted` describes the table in error messages.
    """
    rows = read_rows(text, wanted)
    return rows[_caption_size(rows) :]


def read_rows(text: Text, wanted: str) -> list[Row]:
    """All the rows of a table, with any caption. At least one has two or more cells filled."""
    if not may_be_table(text.kind, text.head):
        raise wrong_kind(text.name, text.kind, wanted)
    lines = [(number, line) for number, line in text.lines(is_comment) if not _SEPARATOR_HINT.fullmatch(line)]
    separator = choose_separator([line for _, line in lines[-_LINES_TO_JUDGE:]])
    rows = []
    for number, line in lines:
        cells = split_cells(line, separator)
        if cells:
            rows.append(Row(line=number, cells=cells))
    if _caption_size(rows) == len(rows):
        raise text.error(rows[0].line if rows else 1, f"expected {wanted}, with two or more columns.")
    return rows


def _caption_size(rows: list[Row]) -> int:
    """The number of rows above the first that has two or more cells filled."""
    return next((i for i, row in enumerate(rows) if sum(map(bool, row.cells)) > 1), len(rows))


def titled_table(
    text: Text, rows: list[Row], wanted: str, is_title: Callable[[str], object], is_data: Callable[[list[str]], bool]
) -> Table:
    """The rows of `read_rows` parted into titles and data, without any caption.

    `is_title` knows a header by the `column_key` of one of its cells, and `is_data` knows data by a row's cells.
    """
    top = _caption_size(rows)
    while top and is_data(rows[top - 1].cells):  # no caption, but a row that has lost a cell
        top -= 1
    first = top + _first_data_row(text, rows[top:], wanted, is_title, is_data)
    titles = []
    if first > top:
        header = with_row_names_titled(rows[first - 1 :])[0]
        titles = [column_key(cell) for cell in header.cells]
    adjoins_data = first > 0 and rows[first - 1].line + 1 == rows[first].line
    is_doubtful = adjoins_data and not any(map(is_title, titles))
    return Table(titles=titles, rows=rows[first:], doubtful_header=rows[first - 1] if is_doubtful else None)


def _first_data_row(
    text: Text, rows: list[Row], wanted: str, is_title: Callable[[str], object], is_data: Callable[[list[str]], bool]
) -> int:
    """The index of the first row below any caption and header.

    A damaged first row counts as data, so that it is refused and not skipped.
    """
    top = rows[:_MAX_TITLE_ROWS]
    first_data = None
    last_header = None
    for i, row in enumerate(top):
        if is_data(row.cells) or any(map(_MISSING_NUMBER.fullmatch, row.cells[1:])):
            if first_data is None:
                first_data = i
            if last_header is not None or len(row.cells) == len(rows[-1].cells):  # else it may be a caption
                break
        elif any(is_title(column_key(cell)) for cell in row.cells):
            last_header = i
    if last_header is not None and last_header + 1 < len(rows):
        return last_header + 1
    if first_data is None:
        raise text.error(rows[0].line, f"expected {wanted}. Check the path and the order of the arguments.")
    return first_data


def with_row_names_titled(rows: list[Row]) -> list[Row]:
    """The rows, with an empty title put in front of a header that is one cell shorter than most other rows.

    R's write.table gives its row names no title.
    """
    header = rows[0]
    widths = [len(row.cells) for row in rows[1:]]
    full_width = len(header.cells) + 1
    if 2 * widths.count(full_width) <= len(widths) or max(widths) > full_width:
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


def find_column(titles: list[str], wanted: tuple[str, ...]) -> int | None:
    """The column with the first of the wanted titles that the table has, or None."""
    for title in wanted:
        if title in titles:
            return titles.index(title)
    return None


def choose_separator(lines: list[str]) -> str:
    """The first of _SEPARATORS that splits more than half of the lines, or else a space.

    Commas give way to semicolons where they seem to be part of the cells.
    """
    separator = next((separator for separator in _SEPARATORS if _splits_most(lines, separator)), " ")
    if separator == "," and _splits_most(lines, ";") and _has_commas_in_cells(lines):
        return ";"
    return separator


def _splits_most(lines: list[str], separator: str) -> bool:
    n_split = sum(len(split_cells(line, separator)) > 1 for line in lines)
    return 2 * n_split > len(lines)


def _has_commas_in_cells(lines: list[str]) -> bool:
    """Whether semicolons give more even rows than commas do, or the commas are those of decimals."""
    by_comma = _n_of_usual_width(lines, ",")
    by_semicolon = _n_of_usual_width(lines, ";")
    if by_comma != by_semicolon:
        return by_semicolon > by_comma
    return not _splits_most([_DECIMAL_COMMA.sub(".", line) for line in lines], ",")


def _n_of_usual_width(lines: list[str], separator: str) -> int:
    """How many of the lines have the commonest number of cells, empty ones at their end included."""
    return max(Counter(len(_all_cells(line, separator)) for line in lines).values())


def split_cells(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes, surrounding blanks and the empty cells at its end."""
    cells = _all_cells(line, separator)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _all_cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    cells: list[str] = []
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    if not cells:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]
