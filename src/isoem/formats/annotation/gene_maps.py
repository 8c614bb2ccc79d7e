"""The table of transcript and gene that --gene-map names: which column is which, and each transcript's gene.

Titles say which column is which. Without them the contents do, and a table that could be read in two ways is refused.
"""

import re
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from isoem.errors import IsoemError, examples
from isoem.formats.annotation.aliases import places_of_transcripts
from isoem.formats.annotation.transcripts import Catalogue
from isoem.formats.io.names import lookalike_key
from isoem.formats.io.text import Text
from isoem.formats.tables.reading import Row, column_key, with_row_names_titled
from isoem.log import Log

# Column titles of a gene map, as `column_key` spells them
_TRANSCRIPT_TITLE = re.compile(r"(ensembl)?(transcript|tx|isoform|target)(stable)?(ids?|names?)?(version)?")
_GENE_TITLE = re.compile(r"(ens|ensembl)?(gene|cluster)(stable)?(ids?)?(version)?")
_GENE_NAME_TITLE = re.compile(r"(external)?(genename|genesymbol|symbol|hgncsymbol)|extgene")
_MAX_HEADER_ROWS = 5  # rows searched for those titles, since a caption may stand above them

# What a column holds if most of its cells fit a pattern. None of these is a gene.
_NOT_GENES = {
    "decimal numbers": re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?|0"),
    "strands": re.compile(r"[-+.]|[-+]1"),
    "chromosomes or places": re.compile(r"[cC]hr(\d+[LR]?|[IVX]+|[YZWM]|MT)|\S+:\d+(-|\.\.)\d+\S*"),
    "biotypes": re.compile(
        r"protein.coding\w*|\w*pseudogene|(m|t|r|nc|lnc|linc|mi|sn|sno|misc)_?RNA|retained_intron|processed_transcript"
        r"|nonsense_mediated_decay|(non.?)?coding|transcript"
    ),
}
_CELLS_TO_JUDGE = 500  # a round figure; they are taken evenly from the whole column
_MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "NULL", "-", ".")  # as R, spreadsheets and databases leave a gap
_GROUPING = 0.8  # a column groups the transcripts if it has at most this many distinct values for each
_AGREEING = 0.9  # two columns group alike if each has at least this many distinct values for each distinct pair
_HEADER_REMEDY = "Put a header above the table that names the columns transcript_id and gene_id."


class Gene(NamedTuple):
    """The gene of one transcript, as some file gives it."""

    id: str
    name: str  # "" if not given


class _GeneMapLayout(NamedTuple):
    """Which columns of a gene map hold what, and where its data begin. All count from 0."""

    transcript: int
    gene: int
    gene_name: int | None
    first_row: int


def parse_gene_map(text: Text, rows: list[Row], catalogue: Catalogue) -> dict[str, Gene]:
    """The gene of each transcript in the table. The reference's catalogue helps to tell the columns apart."""
    rows = _without_row_numbers(with_row_names_titled(rows))
    layout = _layout_from_titles(rows, catalogue) or _layout_from_contents(text, rows, catalogue)
    gene_of: dict[str, Gene] = {}
    for row in rows[layout.first_row :]:
        transcript = row.cell(layout.transcript)
        gene_id = row.cell(layout.gene)
        if not transcript or not gene_id:
            raise text.error(row.line, "expected a transcript and its gene. Mend or remove the line.")
        if gene_id in _MISSING:
            continue
        gene_id = normalize("NFC", gene_id)  # an accent may be typed as a character of its own
        gene_name = "" if layout.gene_name is None else row.cell(layout.gene_name)
        earlier = gene_of.setdefault(transcript, Gene(id=gene_id, name=gene_name))
        if earlier.id != gene_id:
            raise text.error(row.line, f"{transcript} is in both {earlier.id} and {gene_id}. Keep one of the lines.")
    if not gene_of:
        raise text.error(rows[-1].line, "no row gives a transcript and its gene. Check the step that made the file.")
    return gene_of


def warn_of_lookalikes(mapped: Catalogue, original: Catalogue, source: str, log: Log) -> None:
    """Warn of genes in the map `source` that differ only by letter case, width or a last full stop.

    Fly genes do differ by case, so nothing is said where the `original` genes are apart as well.
    """
    has_genes = original.gene_ids != original.transcript_ids
    _, first_transcript = np.unique(mapped.gene, return_index=True)
    first_spellings: dict[tuple[str, int], str] = {}
    pairs = []
    for gene_id, original_gene in zip(mapped.gene_ids, original.gene[first_transcript].tolist(), strict=True):
        key = (lookalike_key(gene_id), original_gene if has_genes else 0)
        first = first_spellings.setdefault(key, gene_id)
        if first != gene_id:
            pairs.append(f"{first} and {gene_id}")
    if pairs:
        log.warn(
            f"{source}: some genes are spelled almost alike ({examples(pairs)}). If they are one, use one spelling."
        )


def _without_row_numbers(rows: list[Row]) -> list[Row]:
    """The rows without the untitled first column of numbers that R writes, if they have one."""
    header = rows[0].cells
    has_untitled_column = len(header) > 2 and not header[0]
    if has_untitled_column and all(row.cells[0].isdecimal() for row in rows[1:]):
        return [Row(line=row.line, cells=row.cells[1:]) for row in rows]
    return rows


def _layout_from_titles(rows: list[Row], catalogue: Catalogue) -> _GeneMapLayout | None:
    """The layout that the table's header gives, or None if it has no header that we know."""
    for i, row in enumerate(rows[:_MAX_HEADER_ROWS]):
        transcript_columns = _columns_titled(row, _TRANSCRIPT_TITLE)
        name_columns = _columns_titled(row, _GENE_NAME_TITLE)
        gene_columns = _columns_titled(row, _GENE_TITLE) or name_columns  # without ids, the names serve as ids
        if not transcript_columns or not gene_columns:
            continue
        transcript_column = transcript_columns[0]
        if len(transcript_columns) > 1:
            transcript_column = max(transcript_columns, key=lambda column: _count_matches(rows, column, catalogue))
        return _GeneMapLayout(
            transcript=transcript_column,
            gene=gene_columns[0],
            gene_name=name_columns[0] if name_columns else None,
            first_row=i + 1,
        )
    return None


def _layout_from_contents(text: Text, rows: list[Row], catalogue: Catalogue) -> _GeneMapLayout:
    """The layout of a table without a header. The column that fits the reference best has the transcripts.

    Most tools put the transcript first, but RSEM and Trinity put the gene first.
    """
    columns = range(max(len(row.cells) for row in rows))
    known = set(catalogue.transcript_ids)
    n_matches = [len(known.intersection(_column_cells(rows, column))) for column in columns]
    if 2 * max(n_matches) <= min(len(rows), len(known)):  # only then try other spellings, which is slow
        n_matches = [_count_matches(rows, column, catalogue) for column in columns]
    transcript = int(np.argmax(n_matches))
    others = [column for column in columns if column != transcript]
    # A table of other transcripts is refused later, for that reason.
    gene = _gene_column(text, rows, transcript, others, catalogue) if max(n_matches) else others[0]
    return _GeneMapLayout(transcript=transcript, gene=gene, gene_name=None, first_row=0)


def _gene_column(text: Text, rows: list[Row], transcript: int, others: list[int], catalogue: Catalogue) -> int:
    """Which of the `others` has the genes: the first that may, unless the contents speak for a later one."""
    transcripts = [row.cell(transcript) for row in rows]
    cells = {column: [row.cell(column) for row in rows] for column in others}
    contents = {column: _other_contents(cells[column], transcripts, catalogue) for column in others}
    candidates = [column for column in others if not contents[column]]
    if not candidates:
        found = f"column {others[0] + 1} has {contents[others[0]]} ({examples(cells[others[0]])})"
        raise text.error(rows[0].line, f"expected a column of genes, but {found}. {_HEADER_REMEDY}")
    if len(candidates) == 1:
        return candidates[0]

    if catalogue.gene_ids != catalogue.transcript_ids:
        known = {*catalogue.gene_ids, *catalogue.gene_names}
        if _mostly([cell in known for cell in cells[candidates[0]]]):
            return candidates[0]
    first, *later = candidates
    if _mostly([cell.isdecimal() for cell in cells[first]]):  # Entrez ids and clusters, or else lengths and counts
        worded = [column for column in later if not _mostly([cell.isdecimal() for cell in cells[column]])]
        if worded and _group_alike(cells[first], cells[worded[0]]) and _has_repeats(cells[first]):
            return first
        if worded and not _groups(cells[first]):
            first = worded[0]
            later = worded[1:]
        elif worded:
            raise _two_readings(text, rows, first, worded[0])
    for column in later:
        if _groups(cells[column]) and not _has_repeats(cells[first]) and len(set(cells[column])) > 1:
            raise _two_readings(text, rows, first, column)
    return first


def _other_contents(cells: list[str], transcripts: list[str], catalogue: Catalogue) -> str:
    """What a column holds if that is plainly not genes, and else "". `transcripts` has the transcript of each cell."""
    filled = [cell for cell in cells if cell not in _MISSING]
    for contents, pattern in _NOT_GENES.items():
        if _mostly([bool(pattern.fullmatch(cell)) for cell in filled[:: len(filled) // _CELLS_TO_JUDGE + 1]]):
            return contents
    if _mostly([cell.isdecimal() for cell in filled]):
        places = places_of_transcripts(catalogue, transcripts).tolist()
        pairs = zip(places, catalogue.lengths.tolist(), strict=True)
        if _mostly([cells[place] == str(length) for place, length in pairs if place >= 0]):
            return "the transcripts' lengths"
    return ""


def _two_readings(text: Text, rows: list[Row], one: int, other: int) -> IsoemError:
    """An error, for the caller to raise, that either of two columns may have the genes."""
    row = rows[-1]
    choices = f"column {one + 1} ({row.cell(one)}) or column {other + 1} ({row.cell(other)})"
    return text.error(row.line, f"the gene may be in {choices}. {_HEADER_REMEDY}")


def _mostly(holds: list[bool]) -> bool:
    return 2 * sum(holds) > len(holds)


def _has_repeats(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell not in _MISSING]
    return len(set(filled)) < len(filled)


def _groups(cells: list[str]) -> bool:
    """Whether a column's values recur more than by chance, as genes do in a table with isoforms."""
    filled = [cell for cell in cells if cell not in _MISSING]
    return bool(filled) and len(set(filled)) <= _GROUPING * len(filled)


def _group_alike(one: list[str], other: list[str]) -> bool:
    """Whether two columns put about the same rows together, as a gene's id and its name do."""
    pairs = {pair for pair in zip(one, other, strict=True) if pair[0] not in _MISSING and pair[1] not in _MISSING}
    return all(len({pair[side] for pair in pairs}) >= _AGREEING * len(pairs) for side in (0, 1))


def _columns_titled(header: Row, title: re.Pattern[str]) -> list[int]:
    return [column for column, cell in enumerate(header.cells) if title.fullmatch(column_key(cell))]


def _column_cells(rows: list[Row], column: int) -> list[str]:
    """The cells of one column, from the rows that are long enough to have it."""
    return [row.cells[column] for row in rows if column < len(row.cells)]


def _count_matches(rows: list[Row], column: int, catalogue: Catalogue) -> int:
    """How many of the reference's transcripts are in a column, by any name."""
    return int((places_of_transcripts(catalogue, _column_cells(rows, column)) >= 0).sum())
