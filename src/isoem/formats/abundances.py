"""Tables of abundances: ours, salmon's, kallisto's or RSEM's, or two columns of name and amount.

`tables` splits them into cells. `isoem evaluate` compares such tables, and simulation can draw reads from one.
"""

import math
import os
import re
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.tables import Row, column_key, first_data_row, read_table, refuse_thousands, with_row_names_titled
from isoem.formats.text import Text, open_text

_WANTED = "a table of names and abundances"
# The table in an output folder: of our quantifier, our simulator, salmon and kallisto
_TABLES_IN_FOLDERS = ("isoforms.tsv", "truth.tsv", "quant.sf", "abundance.tsv")
# Column titles as `column_key` spells them, in order of preference
_VALUE_TITLES = ("tpm", "frequency", "abundance", "fpkm", "rpkm")
_GENE_TITLES = ("geneid", "gene")
_GENE_NAME_TITLES = ("genename",)
_TRANSCRIPT_TITLE = "transcriptid"
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")  # with a decimal point or comma
_SHOWN_CHARACTERS = 30  # of a faulty cell, in a message


class Abundances(NamedTuple):
    """One table. Each list and array has a value for each of its rows."""

    source: str  # the file's name, for messages
    names: list[str]  # all different
    values: np.ndarray  # 0 or more, in the table's own unit
    genes: list[str] | None  # gene ids, if a column beside the names has them
    gene_names: list[str] | None
    of_genes: bool = False  # the header says that the names are those of genes


def read_abundances(path: str) -> Abundances:
    """The abundances in a table, or in a quantifier's output folder."""
    if os.path.isdir(path):
        path = _table_in_folder(path)
    with open_text(path) as text:
        rows = with_row_names_titled(read_table(text, _WANTED))
    first = first_data_row(text, rows, _WANTED, lambda title: title in _VALUE_TITLES, _has_number)
    titles = [column_key(cell) for cell in rows[first - 1].cells] if first else []
    rows = rows[first:]

    value_column = _value_column(text, titles, rows[0])
    name_column = _name_column(titles, rows[0], value_column)
    names = _distinct_names(text, rows, name_column)
    values = np.array([_amount(text, row, value_column) for row in rows])
    return Abundances(
        source=text.name,
        names=names,
        values=values,
        genes=_gene_labels(rows, _find_column(titles, _GENE_TITLES), name_column),
        gene_names=_gene_labels(rows, _find_column(titles, _GENE_NAME_TITLES), name_column),
        of_genes=name_column < len(titles) and titles[name_column] in _GENE_TITLES,
    )


def _table_in_folder(folder: str) -> str:
    """The path of the table of abundances in an output folder."""
    paths = [os.path.join(folder, name) for name in _TABLES_IN_FOLDERS]
    for path in paths:
        if os.path.isfile(path):
            return path
    shown = os.path.dirname(paths[0])  # without a trailing slash
    raise IsoemError(f"{shown}: it holds none of {', '.join(_TABLES_IN_FOLDERS)}. Name the table.")


def _has_number(cells: list[str]) -> bool:
    """Whether any cell after the first is a number."""
    return any(map(_NUMBER.fullmatch, cells[1:]))


def _find_column(titles: list[str], wanted: tuple[str, ...]) -> int | None:
    """The column with the first of the wanted titles that the table has, or None."""
    for title in wanted:
        if title in titles:
            return titles.index(title)
    return None


def _value_column(text: Text, titles: list[str], first_row: Row) -> int:
    """The column of abundances: one with a known title, or the second of two."""
    column = _find_column(titles, _VALUE_TITLES)
    if column is not None:
        return column
    if len(first_row.cells) > 2:
        raise text.error(first_row.line, "expected two columns, or one with the title 'tpm'. Keep name and amount.")
    return 1


def _name_column(titles: list[str], first_row: Row, value_column: int) -> int:
    """The column of names: that of transcript ids, or the first that has neither abundances nor R's row numbers."""
    if _TRANSCRIPT_TITLE in titles:
        return titles.index(_TRANSCRIPT_TITLE)
    has_row_numbers = titles[:1] == [""] and value_column > 1 and first_row.cells[0] == "1"
    return 1 if value_column == 0 or has_row_numbers else 0


def _gene_labels(rows: list[Row], column: int | None, name_column: int) -> list[str] | None:
    """The cells of a column of gene ids or gene names, or None if there is no such column beside the names.

    A row that ends before the column gives its own name.
    """
    if column is None or column == name_column:
        return None
    return [row.cells[column] if column < len(row.cells) else row.cells[name_column] for row in rows]


def _distinct_names(text: Text, rows: list[Row], column: int) -> list[str]:
    """The name in each row. One that is missing or repeated is an error."""
    names = []
    seen = set()
    for row in rows:
        name = row.cell(column)
        if not name:
            raise text.error(row.line, "expected a name and its amount. Mend or remove the line.")
        if name in seen:
            raise text.error(row.line, f"{name} is listed twice. Keep one of the lines.")
        names.append(name)
        seen.add(name)
    return names


def _amount(text: Text, row: Row, column: int) -> float:
    """The abundance in a row, which must be a finite number of 0 or more."""
    cell = row.cell(column)
    refuse_thousands(text, row.line, cell, ",")
    if _NUMBER.fullmatch(cell):
        amount = float(cell.replace(",", "."))
        if 0 <= amount < math.inf:
            return amount
    shown = cell[:_SHOWN_CHARACTERS]
    raise text.error(row.line, f"expected an amount of 0 or more, not '{shown}'. Mend or remove the line.")
