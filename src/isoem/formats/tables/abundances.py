"""Tables of abundances: ours, salmon's, kallisto's or RSEM's, or two columns of name and amount.

`tables` splits them into cells. `isoem evaluate` compares such tables, and simulation can draw reads from one.
"""

import math
import os
import re
from itertools import chain
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.io.text import Text, open_text
from isoem.formats.tables.reading import (
    NAME_TITLE,
    PROPERTY_TITLE,
    Row,
    Table,
    find_column,
    read_rows,
    refuse_thousands,
    titled_table,
)
from isoem.log import Log

_WANTED = "a table of names and abundances"
# The table in an output folder: of our quantifier, our simulator, salmon and kallisto
_TABLES_IN_FOLDERS = ("isoforms.tsv", "truth.tsv", "quant.sf", "abundance.tsv")
# Column titles as `column_key` spells them, in order of preference
_VALUE_TITLES = ("tpm", "frequency", "abundance", "fpkm", "rpkm", "amount")
_GENE_TITLES = ("geneid", "gene")
_GENE_NAME_TITLES = ("genename",)
_TRANSCRIPT_TITLES = (
    "transcriptid",
    "targetid",  # kallisto, eXpress
    "tname",  # StringTie's tables for Ballgown
    "txname",
    "isoformid",
    "ensembltranscriptid",
    "transcriptstableid",
    "transcript",
    "isoform",
    "tx",
)
_REMARK_TITLE = re.compile(r"sample(id|name)?|condition|description|.*type")  # text that names no feature
_AMOUNT_TITLE = re.compile(r"value|(est|expected|num|read)?(counts?|reads)")  # numbers that name no feature
_TOTAL_NAME = re.compile(r"(?i)(grand )?(total|sum):?")
_TOTAL_TOLERANCE = 0.01  # relative; a spreadsheet adds the numbers up before it rounds them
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


def read_abundances(path: str, log: Log) -> Abundances:
    """The abundances in a table, or in a quantifier's output folder."""
    if os.path.isdir(path):
        path = _table_in_folder(path)
    with open_text(path) as text:
        rows = read_rows(text, _WANTED)
    table = _titled(text, rows)
    value_column = _value_column(text, table)
    name_column = _name_column(text, table, value_column)
    if table.doubtful_header:
        line, cells = table.doubtful_header
        log.note(
            f"{text.name}, line {line}: taken for a heading and left out, since it has no amount: {examples(cells)}"
        )
    table = _without_total(text, table, name_column, value_column, log)
    genes = _gene_labels(table.rows, find_column(table.titles, _GENE_TITLES), name_column)
    gene_names = _gene_labels(table.rows, find_column(table.titles, _GENE_NAME_TITLES), name_column)
    text.guess.warn_if_used(chain(table.column(name_column), genes or [], gene_names or []), log)
    return Abundances(
        source=text.name,
        names=_distinct_names(text, table.rows, name_column),
        values=np.array([_amount(text, row, value_column) for row in table.rows]),
        genes=genes,
        gene_names=gene_names,
        of_genes=table.title(name_column) in _GENE_TITLES,
    )


def _table_in_folder(folder: str) -> str:
    """The path of the table of abundances in an output folder."""
    paths = [os.path.join(folder, name) for name in _TABLES_IN_FOLDERS]
    for path in paths:
        if os.path.isfile(path):
            return path
    shown = os.path.dirname(paths[0])  # without a trailing slash
    raise IsoemError(f"{shown}: it holds none of {', '.join(_TABLES_IN_FOLDERS)}. Name the table.")


def _titled(text: Text, rows: list[Row]) -> Table:
    """The table's titles and data. A row of data has a number, which is its first cell only if the last row's is."""
    first_searched = 1 if any(map(_NUMBER.fullmatch, rows[-1].cells[1:])) else 0

    def has_number(cells: list[str]) -> bool:
        return any(map(_NUMBER.fullmatch, cells[first_searched:]))

    return titled_table(text, rows, _WANTED, _is_title, has_number)


def _is_title(title: str) -> bool:
    is_listed = title in (*_VALUE_TITLES, *_TRANSCRIPT_TITLES)
    return is_listed or bool(NAME_TITLE.fullmatch(title) or _AMOUNT_TITLE.fullmatch(title))


def _without_total(text: Text, table: Table, name_column: int, value_column: int, log: Log) -> Table:
    """The table without a last row that is called a total and holds the sum of the others."""
    *others, last = table.rows
    if not others or not _TOTAL_NAME.fullmatch(last.cell(name_column) or last.cell(0)):
        return table
    total = sum(_amount(text, row, value_column) for row in others)
    if not math.isclose(_amount(text, last, value_column), total, rel_tol=_TOTAL_TOLERANCE):
        return table
    log.note(f"{text.name}, line {last.line}: left out, since it holds the total of the other rows.")
    return table._replace(rows=others)


def _value_column(text: Text, table: Table) -> int:
    """The column of abundances: one with a known title, or that of two whose title and cells allow it."""
    line = table.rows[0].line
    column = find_column(table.titles, _VALUE_TITLES)
    if column is not None:
        title = table.title(column)
        if table.titles.count(title) > 1:
            raise text.error(line, f"several columns have the title '{title}'. Give each sample its own table.")
        return column
    if len(table.rows[0].cells) > 2:
        raise text.error(line, "expected two columns, or one with the title 'tpm'. Keep name and amount.")

    has_names_second = NAME_TITLE.fullmatch(table.title(1)) or not table.mostly(1, _NUMBER)
    may_have_amounts_first = table.mostly(0, _NUMBER) and not NAME_TITLE.fullmatch(table.title(0))
    column = 0 if has_names_second and may_have_amounts_first else 1
    title = table.title(column)
    if NAME_TITLE.fullmatch(title) or PROPERTY_TITLE.fullmatch(title):
        raise text.error(line, f"expected amounts, but the column's title is '{title}'. Give a column titled 'tpm'.")
    return column


def _name_column(text: Text, table: Table, value_column: int) -> int:
    """The column of names: that of transcript ids, or the first that its title and cells speak for."""
    column = find_column(table.titles, _TRANSCRIPT_TITLES)
    if column is not None:
        return column
    possible = [i for i in range(max(table.width, 2)) if i != value_column and _may_hold_names(table.title(i))]
    if not possible:
        raise text.error(table.rows[0].line, "expected a column of names. Give it the title 'transcript_id'.")
    likely = [i for i in possible if _looks_like_names(table, i)]
    first = (likely or possible)[0]
    if _is_distinct(table, first):
        return first
    # The first names groups, such as genes, and the rows' own names come later.
    return next((i for i in likely if NAME_TITLE.fullmatch(table.title(i)) and _is_distinct(table, i)), first)


def _may_hold_names(title: str) -> bool:
    other_titles = (_AMOUNT_TITLE, PROPERTY_TITLE, _REMARK_TITLE)
    return title not in _VALUE_TITLES and not any(pattern.fullmatch(title) for pattern in other_titles)


def _looks_like_names(table: Table, column: int) -> bool:
    """Whether a column holds words, or numbers that its title calls ids and that do not just count the rows."""
    if not table.mostly(column, _NUMBER):
        return True
    return bool(NAME_TITLE.fullmatch(table.title(column))) and not table.numbers_rows(column)


def _is_distinct(table: Table, column: int) -> bool:
    return len(set(table.column(column))) == len(table.rows)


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
