"""The annotation formats with one transcript a line: BED and genePred (also refFlat and UCSC table dumps).

`genes.read_annotation` calls these parsers, and passes their `Features` on. Both formats are zero-based and half-open,
as the program is.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, dropwhile, islice
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.features import Features
from isoem.formats.annotation.gff_cells import with_plain_numbers
from isoem.formats.annotation.shapes import EXON
from isoem.formats.annotation.transcripts import MAX_COORDINATE, STRANDS
from isoem.formats.io.sniff import HEAD_SIZE, is_remark
from isoem.formats.io.text import Text, decode

# BED's columns, counted from 0
_BED_CHROMOSOME = 0
_BED_START = 1
_BED_END = 2
_BED_NAME = 3
_BED_STRAND = 5
_BED_EXON_COUNT = 9
_BED_EXON_SIZES = 10
_BED_EXON_OFFSETS = 11  # from the transcript's start
_BED_COLUMNS = 12

# genePred's columns, counted from 0
_GENEPRED_NAME = 0
_GENEPRED_CHROMOSOME = 1
_GENEPRED_STRAND = 2
_GENEPRED_START = 3
_GENEPRED_END = 4
_GENEPRED_EXON_COUNT = 7
_GENEPRED_EXON_STARTS = 8
_GENEPRED_EXON_ENDS = 9
_GENEPRED_SCORE = 10  # in the extended format; knownGene has a protein here
_GENEPRED_GENE = 11  # `name2`, in the extended format only
_GENEPRED_COLUMNS = 10
_EXTENDED_GENEPRED_COLUMNS = 15
_REFFLAT_COLUMNS = 11  # a gene name, then genePred

# UCSC's bins, smallest first: the number of each level's first bin, and the log2 of its bins' size in bases
_BIN_LEVELS = ((585, 17), (73, 20), (9, 23), (1, 26), (0, 29))
_LINES_TO_JUDGE = 200  # a round figure, enough to tell bins from genes
_LINES_TO_RECOGNISE = 5  # leaves room for a caption and a header
# A spreadsheet's error in a row's first cell, which would pass for a comment
_ERROR_CELL = re.compile(rb"(?m)^#(N/A|[A-Z/0]+[!?])\t")
_TITLES = {"bin", "name", "chrom", "chromStart", "txStart", "strand"}  # of columns, of which a header has several

_Lines = Iterator[tuple[int, list[str]]]  # each line's number and cells


class _Transcript(NamedTuple):
    """One line of either format."""

    id: str
    gene: str  # "" if the format has none
    chromosome: str
    strand: str  # as written
    exon_starts: list[int]
    exon_ends: list[int]


def read_bed(text: Text) -> Features:
    """The transcripts of a BED file, or a UCSC table dump of one. With fewer than 12 columns, each is a single exon."""
    top, lines = _lines_of(text)
    if top and _is_binned_bed(top[0]):
        lines = ((number, cells[1:]) for number, cells in lines)
    return _features_of(_read_transcripts(text, lines, _parse_bed, _BED_COLUMNS, "BED with 4, 6 or 12 columns"))


def read_genepred(text: Text) -> Features:
    """The transcripts of a genePred file, a refFlat file or a UCSC table dump."""
    top, lines = _lines_of(text)
    if _begin_with_bins(top):
        lines = ((number, cells[1:]) for number, cells in lines)
    wanted = "genePred with 10 or more columns"
    return _features_of(_read_transcripts(text, lines, _parse_genepred, _GENEPRED_COLUMNS, wanted))


def parser_of_table(head: bytes) -> Callable[[Text], Features] | None:
    """The parser for a file with this start, whose first line hides its format by a header, a bin, quotes or damage."""
    lines = (line for line in head[:HEAD_SIZE].split(b"\n") if not is_remark(line.strip()))
    for line in islice(lines, _LINES_TO_RECOGNISE):
        row = _cells_of(decode(with_plain_numbers(line).rstrip()))
        for parse, read, cells in (
            (_parse_genepred, read_genepred, row),
            (_parse_genepred, read_genepred, row[1:]),
            (_parse_bed, read_bed, row[1:] if _is_binned_bed(row) else row),
        ):
            with suppress(ValueError, IndexError):
                if parse(cells).strand in STRANDS and len(cells) > _BED_STRAND:
                    return read
    return None


def _cells_of(line: str) -> list[str]:
    """A line's cells, without the quotes that a spreadsheet may have added."""
    return [cell.strip(' "') for cell in (line.split("\t") if "\t" in line else line.split())]


def _is_header(cells: list[str]) -> bool:
    """Whether a line has the columns' titles, or is a comment in quotes."""
    return cells[0].startswith("#") or len(_TITLES.intersection(cells)) > 2


def _lines_of(text: Text) -> tuple[list[list[str]], _Lines]:
    """The cells of the first lines of data, and all lines of data."""
    text = text._replace(chunks=map(with_plain_numbers, _without_error_cells(text)))
    lines = dropwhile(lambda line: _is_header(line[1]), ((number, _cells_of(line)) for number, line in text.lines()))
    top = list(islice(lines, _LINES_TO_JUDGE))
    return [cells for _, cells in top], chain(top, lines)


def _without_error_cells(text: Text) -> Iterator[bytes]:
    """The file's chunks. Raises an error at a row that begins with a cell such as #N/A."""
    first_line = 1
    for chunk in text.chunks:
        found = _ERROR_CELL.search(chunk) if b"#" in chunk else None
        if found:
            line = first_line + chunk.count(b"\n", 0, found.start())
            raise text.error(line, "the first cell holds a spreadsheet's error. Mend or remove the line.")
        first_line += chunk.count(b"\n")
        yield chunk


def _is_binned_bed(cells: list[str]) -> bool:
    """Whether a line is a bin followed by BED. A chromosome may be a number too, and then the strand's place tells."""
    if len(cells) <= _BED_NAME + 1 or not all(cells[i].isdecimal() for i in (0, _BED_START + 1, _BED_END + 1)):
        return False
    return not cells[_BED_START].isdecimal() or (len(cells) > _BED_STRAND + 1 and cells[_BED_STRAND + 1] in ("+", "-"))


def _begin_with_bins(top: list[list[str]]) -> bool:
    """Whether these lines of genePred have a bin in front. refFlat has a gene there, which may be a number too."""
    whole = [cells for cells in top if len(cells) >= _REFFLAT_COLUMNS and cells[_GENEPRED_STRAND] not in STRANDS]
    if not whole or not all(cells[0].isdecimal() for cells in whole):
        return False
    if len(whole[0]) > _REFFLAT_COLUMNS:
        return True
    n_right = 0
    places = set()
    for number, *cells in whole:
        with suppress(ValueError):
            n_right += int(number) == _bin_of(int(cells[_GENEPRED_START]), int(cells[_GENEPRED_END]))
        places.add((number, cells[_GENEPRED_CHROMOSOME], cells[_GENEPRED_STRAND]))
    # Bins go stale when coordinates are lifted. They still span both strands, which genes do not.
    n_numbers = len({cells[0] for cells in whole})
    return 2 * n_right >= len(whole) or 2 * len(places) >= 3 * n_numbers


def _bin_of(start: int, end: int) -> int:
    """The smallest of UCSC's bins that holds a range, or -1 past the reach of the standard bins."""
    for first_bin, bits in _BIN_LEVELS:
        if start >> bits == (end - 1) >> bits:
            return first_bin + (start >> bits)
    return -1


def _read_transcripts(
    text: Text, lines: _Lines, parse: Callable[[list[str]], _Transcript], n_standard_columns: int, wanted: str
) -> list[_Transcript]:
    """One checked transcript for each line. `parse` raises ValueError or IndexError at cells that it cannot read.

    Every line needs as many of the format's standard columns as the first has, so that one cut short is noticed.
    """
    transcripts = []
    min_columns = 0
    for number, cells in lines:
        if not min_columns:
            min_columns = min(len(cells), n_standard_columns)
        try:
            transcript = parse(cells)
            has_names = transcript.id != "" and transcript.chromosome != ""
            is_valid = len(cells) >= min_columns and transcript.strand in STRANDS and has_names
        except (ValueError, IndexError):
            is_valid = False
        if not is_valid:
            raise text.error(number, f"expected {wanted}. Mend or remove the line.")
        exons = zip(transcript.exon_starts, transcript.exon_ends, strict=True)
        if not all(0 <= start < end <= MAX_COORDINATE for start, end in exons):
            raise text.error(number, f"expected each exon to end after its start, within 0 to {MAX_COORDINATE:,}.")
        transcripts.append(transcript)
    return transcripts


def _features_of(transcripts: list[_Transcript]) -> Features:
    """Each transcript as one group of exons."""
    exon_counts = [len(transcript.exon_starts) for transcript in transcripts]
    genes = [transcript.gene for transcript in transcripts]
    return Features(
        transcript_ids=[transcript.id for transcript in transcripts],
        gene_ids=genes,
        gene_names=genes,
        chromosomes=[transcript.chromosome for transcript in transcripts],
        strands=np.array([STRANDS[transcript.strand] for transcript in transcripts]),
        group=np.repeat(np.arange(len(transcripts)), exon_counts),
        kind=np.full(sum(exon_counts), EXON, np.int8),
        start=np.array([start for transcript in transcripts for start in transcript.exon_starts], np.int32),
        end=np.array([end for transcript in transcripts for end in transcript.exon_ends], np.int32),
        groups_are_loci=True,
    )


def _parse_bed(cells: list[str]) -> _Transcript:
    start = int(cells[_BED_START])
    end = int(cells[_BED_END])
    if len(cells) >= _BED_COLUMNS:
        n_exons = int(cells[_BED_EXON_COUNT])
        offsets = _parse_numbers(cells[_BED_EXON_OFFSETS], n_exons)
        sizes = _parse_numbers(cells[_BED_EXON_SIZES], n_exons)
        exon_starts = [start + offset for offset in offsets]
        exon_ends = [exon_start + size for exon_start, size in zip(exon_starts, sizes, strict=True)]
    else:
        exon_starts = [start]
        exon_ends = [end]
    return _Transcript(
        id=cells[_BED_NAME],
        gene="",
        chromosome=cells[_BED_CHROMOSOME],
        strand=cells[_BED_STRAND] if len(cells) > _BED_STRAND else ".",
        exon_starts=exon_starts,
        exon_ends=exon_ends,
    )


def _parse_genepred(cells: list[str]) -> _Transcript:
    gene = ""
    if cells[_GENEPRED_STRAND] not in STRANDS:  # refFlat has the gene in front
        gene, *cells = cells
    has_score = len(cells) > _GENEPRED_GENE and cells[_GENEPRED_SCORE].isdecimal()
    if has_score or len(cells) >= _EXTENDED_GENEPRED_COLUMNS:
        gene = cells[_GENEPRED_GENE]
    n_exons = int(cells[_GENEPRED_EXON_COUNT])
    return _Transcript(
        id=cells[_GENEPRED_NAME],
        gene=gene,
        chromosome=cells[_GENEPRED_CHROMOSOME],
        strand=cells[_GENEPRED_STRAND],
        exon_starts=_parse_numbers(cells[_GENEPRED_EXON_STARTS], n_exons),
        exon_ends=_parse_numbers(cells[_GENEPRED_EXON_ENDS], n_exons),
    )


def _parse_numbers(cell: str, count: int) -> list[int]:
    """The one or more numbers in a cell such as `10,250,`. Raises ValueError unless there are `count` of them."""
    numbers = [int(part) for part in cell.rstrip(",").split(",")]
    if len(numbers) != count:
        raise ValueError
    return numbers
