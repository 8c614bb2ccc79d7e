"""Tables of tag and count: which column is which, and what their cells may hold.

`tables` splits the lines into cells, and `tags` packs the tags that are found here.
"""

import re

from isoem.formats.io.text import Text
from isoem.formats.tables.reading import NAME_TITLE, PROPERTY_TITLE, Table, read_rows, refuse_thousands, titled_table

_WANTED = "tags (FASTQ, FASTA or a table of tag and count)"
_TAG = re.compile(r"(?i)[ACGTUN.]{4,}")
_COUNT = re.compile(r"\d{1,13}([.,]0*)?|\d(\.\d+)?[eE]\+?\d{1,2}")  # such as 12, 12.0, 12,0 or 1.2e+05
_NUMBER = re.compile(r"[-\d.,eE+]*\d")  # anything like a number, whether or not it is a valid count
# Column titles as `column_key` spells them
_TAG_TITLE = re.compile(r"(sage|dge)?tags?(seq(uence)?)?|seq(uence)?")
_COUNT_TITLE = re.compile(r"(tag|read|raw|num|n)?(counts?|freq(uency)?|reads)")
_BAD_ROW = "expected a tag and its count, a whole number. Mend or remove the line."


def read_tag_table(text: Text) -> tuple[list[str], list[float]]:
    """The tag and the count in each row of a table."""
    rows = read_rows(text, _WANTED)
    table = titled_table(text, rows, _WANTED, _is_title, _has_tag)
    header = table.doubtful_header
    if header and len(header.cells) == len(table.rows[0].cells) and _is_row_without_tag(header.cells):
        raise text.error(header.line, _BAD_ROW)
    tag_column = _tag_column(text, table)
    count_column = _count_column(text, table)
    tags = []
    counts = []
    for row in table.rows:
        tag = row.cell(tag_column)
        count = row.cell(count_column)
        if not _TAG.fullmatch(tag) or not _COUNT.fullmatch(count):
            raise text.error(row.line, _BAD_ROW)
        refuse_thousands(text, row.line, count, ",.")
        tags.append(tag)
        counts.append(float(count.replace(",", ".")))
    return tags, counts


def _is_title(title: str) -> bool:
    return bool(_COUNT_TITLE.fullmatch(title) or _TAG_TITLE.fullmatch(title))


def _has_tag(cells: list[str]) -> bool:
    return any(map(_TAG.fullmatch, cells))


def _is_row_without_tag(cells: list[str]) -> bool:
    """Whether cells hold a count beside a word, as a row with a damaged tag does. The titles of pandas are 0 and 1."""
    is_count = [bool(_COUNT.fullmatch(cell)) for cell in cells if cell]
    return any(is_count) and not all(is_count)


def _tag_column(text: Text, table: Table) -> int:
    """The column of tags. Among several of bases it is the one so titled, or else the only one that varies."""
    columns = [i for i in range(table.width) if table.mostly(i, _TAG)]
    if not columns:
        raise text.error(table.rows[0].line, _BAD_ROW)
    columns = [i for i in columns if _TAG_TITLE.fullmatch(table.title(i))] or columns
    if len(columns) > 1:
        columns = [i for i in columns if len(set(table.column(i))) > 1]  # an enzyme's site is the same in every row
    if len(columns) != 1:
        raise text.error(table.rows[0].line, "several columns hold bases. Give that of the tags the title 'tag'.")
    return columns[0]


def _count_column(text: Text, table: Table) -> int:
    """The column of counts: the one so titled, or else the only one of numbers that are not something else."""
    line = table.rows[0].line
    numeric = [i for i in range(table.width) if table.mostly(i, _NUMBER)]
    titled = [i for i in range(table.width) if _COUNT_TITLE.fullmatch(table.title(i))]
    if not numeric:
        raise text.error(line, _BAD_ROW)
    columns = [i for i in titled if i in numeric] or titled or [i for i in numeric if _may_hold_counts(table, i)]
    if len(columns) > 1:
        raise text.error(
            line, "expected one column of counts, or one with the title 'count'. Give each sample its own table."
        )
    if not columns:
        raise text.error(line, "none of its columns of numbers seems to hold counts. Give one the title 'count'.")
    return columns[0]


def _may_hold_counts(table: Table, column: int) -> bool:
    """Whether a column of numbers is not one of ids, of row numbers or of some property, such as the tags' lengths."""
    title = table.title(column)
    if NAME_TITLE.fullmatch(title) or PROPERTY_TITLE.fullmatch(title):
        return False
    has_row_names = column == 0 and table.titles[:1] == [""]  # R and pandas give them no title
    return not has_row_names and not (table.width > 2 and table.numbers_rows(column))
