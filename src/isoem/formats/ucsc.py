"""The annotation formats with one transcript a line: BED and genePred (also refFlat and UCSC table dumps).

`genes.read_annotation` calls these parsers, and passes their `Features` on. Both formats are zero-based and half-open,
as the program is.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation import MAX_COORDINATE, STRANDS
from isoem.formats.features import EXON, Features
from isoem.formats.text import Text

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
_GENEPRED_EXON_COUNT = 7
_GENEPRED_EXON_STARTS = 8
_GENEPRED_EXON_ENDS = 9
_GENEPRED_GENE = 11  # `name2`, in the extended format only
_GENEPRED_COLUMNS = 10
_EXTENDED_GENEPRED_COLUMNS = 15
_REFFLAT_COLUMNS = 11  # a gene name, then genePred


class _Transcript(NamedTuple):
    """One line of either format."""

    id: str
    gene: str  # "" if the format has none
    chromosome: str
    strand: str  # as written
    exon_starts: list[int]
    exon_ends: list[int]


def read_bed(text: Text) -> Features:
    """The transcripts of a BED file. With fewer than 12 columns, each is a single exon."""
    transcripts = _read_transcripts(text, _parse_bed, _BED_COLUMNS, "BED with 4, 6 or 12 columns")
    return _features_of(transcripts)


def read_genepred(text: Text) -> Features:
    """The transcripts of a genePred file, a refFlat file or a UCSC table dump."""
    transcripts = _read_transcripts(text, _parse_genepred, _GENEPRED_COLUMNS, "genePred with 10 or more columns")
    return _features_of(transcripts)


def _read_transcripts(
    text: Text, parse: Callable[[list[str]], _Transcript], n_standard_columns: int, wanted: str
) -> list[_Transcript]:
    """One checked transcript for each line. `parse` raises ValueError or IndexError at cells that it cannot read.

    Every line needs as many of the format's standard columns as the first has, so that one cut short is noticed.
    """
    transcripts = []
    min_columns = 0
    for number, line in text.lines():
        cells = [cell.strip() for cell in line.split("\t")] if "\t" in line else line.split()
        if not min_columns:
            min_columns = min(len(cells), n_standard_columns)
        try:
            transcript = parse(cells)
            is_valid = len(cells) >= min_columns and transcript.strand in STRANDS and transcript.id != ""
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
    if cells[_GENEPRED_STRAND] not in STRANDS:  # there is a column in front: a table dump's bin or refFlat's gene
        is_bin = re.fullmatch(r"\d+", cells[0]) and len(cells) > _REFFLAT_COLUMNS
        if not is_bin:
            gene = cells[0]
        cells = cells[1:]
    if len(cells) >= _EXTENDED_GENEPRED_COLUMNS:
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
    numbers = [int(part) for part in cell.strip('"').rstrip(",").split(",")]
    if len(numbers) != count:
        raise ValueError
    return numbers
