"""Which columns of a sample sheet hold the samples and their alignments, and what the others say about pooled rows.

Besides our own sheet, those of nf-core and Snakemake are known. `sheet` reads the rows that are laid out here.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple

from isoem.errors import IsoemError, examples
from isoem.formats.io.text import Text
from isoem.formats.tables.factors import SAMPLE_TITLES, SHOWN_TITLES, TITLE_ROWS
from isoem.formats.tables.reading import Row, column_key, find_column, with_row_names_titled
from isoem.results.folder import read_manifest

ALIGN_FIRST = "Align the reads first, and list the BAM files in a column titled 'alignments'."
# Column titles as `column_key` spells them, in order of preference
_FILE_TITLES = ("alignments", "alignment", "bam", "file", "path", "bamfile", "bampath", "cram", "sam", "folder")
_NF_CORE_TITLES = ("genomebam", "transcriptomebam")

_ALIGNMENT_FILE = re.compile(r"(?i).*\.(bam|cram|sam)(\.\w+)?")
_READS_FILE = re.compile(r"(?i).*\.(fastq|fq)(\.(gz|bz2|xz|zst))?")
_NO_VALUE = ("", "NA", "auto")  # the last is nf-core's word for an unknown strandedness

# Words of a title. The first kind marks what differs between the runs of one sample, unless the second is there too.
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_TECHNICAL_WORD = re.compile(
    r"(lane|unit|run|file|path|flowcell|library|lib|read|adapter|barcode|platform|chunk|part)s?(id|name)?"
    r"|tech(nical)?(rep(licate)?)?|fastq|fq|r|bam|bai|crai|index|md|checksum|size|bytes|bases|spots|mapped"
    r"|sra|srr|rg|readgroup|instrument|sequencer|seq|sequencing|fragment|layout"
)
_BIOLOGICAL_WORD = re.compile(r"bio(logical)?(rep(licate)?|sample)?|condition|donor|patient|subject|treatment|tissue")
# A cell such as rep1 or donor_2, which Snakemake's column of units often has
_REPLICATE_CELL = re.compile(r"(?i)(bio(logical)?[-_ ]?)?(rep(licate)?|donor|patient|mouse|animal)[-_ .]?(\d+|[a-z])")


class Sheet(NamedTuple):
    """The rows of a sheet, and where they have what."""

    titles: list[str]  # as written; empty strings for a sheet without a header
    rows: list[Row]
    sample_column: int
    file_column: int


def lay_out(text: Text, rows: list[Row], has_annotation: bool) -> Sheet:
    """The sheet in a table's rows. Of nf-core's two kinds of alignments, those to the genome need an annotation."""
    nf_core_titles = _NF_CORE_TITLES if has_annotation else _NF_CORE_TITLES[::-1]
    for number, header in enumerate(rows[:TITLE_ROWS]):
        keys = [column_key(cell) for cell in header.cells]
        sample_column = find_column(keys, SAMPLE_TITLES)
        file_columns = [keys.index(title) for title in (*_FILE_TITLES, *nf_core_titles) if title in keys]
        if sample_column is not None and file_columns:
            return _titled_sheet(text, rows[number:], sample_column, file_columns)
    return _untitled_sheet(text, rows)


def lists_reads(cells: list[str]) -> bool:
    """Whether any of the cells names a FASTQ file."""
    return any(map(_READS_FILE.fullmatch, cells))


def is_filled(cell: str) -> bool:
    """Whether a cell has a value."""
    return cell not in _NO_VALUE


def telling_columns(sheet: Sheet, rows: list[Row]) -> list[str]:
    """The titles of the columns in which one sample's rows differ, other than as lanes, runs and files do."""
    titles = []
    for column, title in enumerate(sheet.titles):
        if not title or column in (sheet.sample_column, sheet.file_column):
            continue
        values = {row.cell(column) for row in rows if is_filled(row.cell(column))}
        if len(values) > 1 and not _is_technical(title, list(values)):
            titles.append(title)
    return titles


def _is_technical(title: str, cells: list[str]) -> bool:
    """Whether a column is of files, or of something else that differs between the runs of one sample."""
    if _lists_files(cells):
        return True
    words = [word.lower() for word in _WORD.findall(title)]
    if all(map(_REPLICATE_CELL.fullmatch, cells)):
        return any(word.startswith("tech") for word in words)
    return any(map(_TECHNICAL_WORD.fullmatch, words)) and not any(map(_BIOLOGICAL_WORD.fullmatch, words))


def _lists_files(cells: list[str]) -> bool:
    return lists_reads(cells) or any(map(_ALIGNMENT_FILE.fullmatch, cells))


def _titled_sheet(text: Text, rows: list[Row], sample_column: int, file_columns: list[int]) -> Sheet:
    """The sheet under the header `rows[0]`. Of the `file_columns`, the first with the most alignments is taken."""
    header, *data = rows
    # Rows that are longer than the header have R's row names in front, unless their files stand under the title.
    if data and not _lists_files([data[0].cell(column) for column in file_columns[:1]]):
        header = with_row_names_titled(rows)[0]
    shift = len(header.cells) - len(rows[0].cells)

    def count_alignments(column: int) -> int:
        cells = [row.cell(column) for row in data]
        return sum(is_filled(cell) and not lists_reads([cell]) for cell in cells)

    file_column = max((column + shift for column in file_columns), key=count_alignments)
    sample_column += shift
    keys = [column_key(cell) for cell in header.cells]
    for column in (sample_column, file_column):
        if keys.count(keys[column]) > 1:
            problem = f"several columns have the title '{header.cells[column]}'. Give each file its own row."
            raise text.error(header.line, problem)
    return Sheet(titles=header.cells, rows=data, sample_column=sample_column, file_column=file_column)


def _untitled_sheet(text: Text, rows: list[Row]) -> Sheet:
    """A sheet without a header: a sample and its file or folder in each row, in either order."""
    first = rows[0]
    is_file = [_is_file(text, first.cell(column)) for column in range(2)]
    if not any(is_file):
        is_file = [bool(read_manifest(Path(text.name).parent / first.cell(column))) for column in range(2)]
    if not any(is_file) and not _lists_files(first.cells):
        raise _unknown_columns(text, rows)
    file_column = 0 if is_file == [True, False] else 1
    return Sheet(titles=["", ""], rows=rows, sample_column=1 - file_column, file_column=file_column)


def _is_file(text: Text, cell: str) -> bool:
    """Whether a cell is named like a file of reads or alignments, or leads to a file or pipe beside the sheet."""
    path = os.path.join(os.path.dirname(text.name), cell)
    return _lists_files([cell]) or (os.path.exists(path) and not os.path.isdir(path))


def _unknown_columns(text: Text, rows: list[Row]) -> IsoemError:
    """An error, for the caller to raise, that lists the columns of a sheet whose titles we do not know."""
    width = len(rows[-1].cells)
    header = next((row for row in rows[:TITLE_ROWS] if len(row.cells) >= width - 1), rows[0])  # below any caption
    cells = [cell for row in rows for cell in row.cells]
    if lists_reads(cells) and not any(map(_ALIGNMENT_FILE.fullmatch, cells)):
        remedy = f"It lists FASTQ files. {ALIGN_FIRST}"
    else:
        remedy = "Title the column of names 'sample' and that of the BAM files 'alignments'."
    titles = examples([cell for cell in header.cells if cell], SHOWN_TITLES)
    return text.error(header.line, f"expected the columns sample and alignments, but the sheet has {titles}. {remedy}")
