"""The sample sheet of `isoem joint`: a table with the columns `sample` and `alignments`."""

import os
import unicodedata
from typing import NamedTuple

from isoem.errors import IsoemError
from isoem.formats.tables import Row, column_key, read_table, with_row_names_titled
from isoem.formats.text import Text, open_text

_WANTED = "a sample sheet (a table with the columns sample and alignments)"
_SAMPLE_TITLES = ("sample", "sampleid", "samplename", "name")
_FILE_TITLES = ("alignments", "alignment", "bam", "file", "path")
_TITLE_ROWS = 5  # among which the titles are looked for, since spreadsheets often have a heading above them
_LONGEST_NAME = 200  # bytes; file systems allow 255


class _Layout(NamedTuple):
    """Where a sheet has what."""

    sample_column: int = 0
    file_column: int = 1
    n_columns: int = 2
    first_row: int = 0


def read_sheet(path: str, reserved: tuple[str, ...]) -> dict[str, list[str]]:
    """Each sample's files. A name becomes a folder, so it may be neither a path nor one of the `reserved` names."""
    with open_text(path) as text:
        rows = with_row_names_titled(read_table(text, _WANTED))
    layout = _layout_of(rows)
    samples: dict[str, list[str]] = {}
    line_of_file: dict[str, int] = {}
    spelling = {name.casefold(): "" for name in reserved}
    for line, cells in rows[layout.first_row :]:
        cells = cells + [""] * (layout.n_columns - len(cells))
        if not cells[layout.sample_column] or not cells[layout.file_column]:
            raise text.error(line, "expected a sample and its alignments. Mend or remove the line.")
        if len(cells) > layout.n_columns:
            raise text.error(line, "the row has more cells than the sheet has columns. Give each file its own row.")
        name = _folder_name(cells[layout.sample_column], spelling, text, line)
        file = os.path.join(os.path.dirname(path), cells[layout.file_column])
        if "\0" in file or not os.path.exists(file):
            raise text.error(line, f"there is no file {file}. Paths are relative to the sheet.")
        first_line = line_of_file.setdefault(os.path.realpath(file), line)
        if first_line != line:
            raise text.error(line, f"{cells[layout.file_column]} is also on line {first_line}. List each file once.")
        samples.setdefault(name, []).append("./-" if file == "-" else file)  # a bare - would be standard input
    if len(samples) < 2:
        raise IsoemError(f"{text.name}: a coverage model needs two or more samples. For one, use isoem quantify.")
    return samples


def _layout_of(rows: list[Row]) -> _Layout:
    """The columns by their titles. A sheet without titles has the sample first and the file second."""
    for number, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        keys = [column_key(cell) for cell in cells]
        sample_columns = [keys.index(title) for title in _SAMPLE_TITLES if title in keys]
        file_columns = [keys.index(title) for title in _FILE_TITLES if title in keys]
        if sample_columns and file_columns:
            return _Layout(sample_columns[0], file_columns[0], len(cells), number + 1)
    return _Layout()


def _folder_name(cell: str, spelling: dict[str, str], text: Text, line: int) -> str:
    """A sample's name, if it can name a folder. `spelling` has the names so far by their case-folded form."""
    name = unicodedata.normalize("NFC", cell)  # an accent has two spellings that look the same
    if name.startswith(".") or not name.isprintable() or set(name) & set("/\\") or len(name.encode()) > _LONGEST_NAME:
        raise text.error(line, f"'{name[:60]}' cannot name a folder. Use a short name without / or a leading dot.")
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        raise text.error(line, f"'{name}' cannot name a folder in this locale. Set PYTHONUTF8=1.") from None
    other = spelling.setdefault(name.casefold(), name)
    if other != name:
        clash = f"differs from '{other}' only in letter case" if other else "is the name of one of our files"
        raise text.error(line, f"'{name}' {clash}. Rename the sample.")
    return name
