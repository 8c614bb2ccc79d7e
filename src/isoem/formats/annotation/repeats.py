"""Reading annotated repeats, from GTF, GFF3, BED, RepeatMasker's output or a table such as UCSC's.

Only their places are kept. `rnaseq/reads/filters.py` uses them to leave out the reads that lie in repeats.
"""

import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import COORDINATE_BITS, MAX_COORDINATE, numbered
from isoem.formats.io.sniff import Kind, is_remark, wrong_kind
from isoem.formats.io.text import Text, decode, open_text
from isoem.formats.tables.reading import choose_separator, column_key, find_column, split_cells
from isoem.log import Log

_WANTED = "repeats (GTF, BED or RepeatMasker output)"
_BAD_LINE = f"expected {_WANTED}. Mend or remove the line."
_REPEATMASKER_HEADER = re.compile(r"\s*(SW|bit|score)\s+(perc|div\.|%)")
_TOO_LARGE = 2 * MAX_COORDINATE  # past the limit whether the format counts from 0 or from 1
_MAX_TITLE_LINES = 10  # above the data; a round figure that leaves room for a caption

# Column titles as `column_key` spells them, in order of preference
_CHROMOSOME_TITLES = ("genoname", "chrom", "chr", "chromosome", "seqnames", "seqname", "seqid", "contig", "scaffold")
_START_TITLES = ("genostart", "chromstart", "start", "begin")
_END_TITLES = ("genoend", "chromend", "end", "stop")
_RMSK_SCORE_TITLES = ("bin", "swscore", "millidiv", "millidel", "milliins")
_ONE_BASED_TITLES = {"seqnames", "geneid"}  # of Bioconductor's ranges and featureCounts' SAF; others count as BED does


class _Layout(NamedTuple):
    """The lines of one format, without quotes and with tabs for commas or semicolons."""

    pattern: re.Pattern[str]  # has the groups `name`, `start` and `end`
    first_base: int  # the number that the format gives to a chromosome's first base


# R writes 100000 as 1e+05, and pandas may write 100000.0. A spreadsheet's 1.23E+08 has lost digits, and does not fit.
_COORDINATE = r"\d+(?:\.0+|(?:\.\d+)?e\+\d\d?)?"
_NAME = r"(?P<name>[^\t]+)"
_START = rf"(?P<start>{_COORDINATE})"
_END = rf"(?P<end>{_COORDINATE})"
_PLACE = rf"{_NAME}\t{_START}\t{_END}"
_SPACED_PLACE = rf"(?P<name>\S+)\s+{_START}\s+{_END}"
_REPEATMASKER = _Layout(re.compile(rf"\s*\d+(?:\s+[\d.]+){{3}}\s+{_SPACED_PLACE}\s+\(-?\d+\)"), first_base=1)
# Perhaps a bin, four scores, the place, the bases left, the strand
_UCSC_RMSK = _Layout(re.compile(rf"(?:\d+\t){{4,5}}{_PLACE}\t-?\d+\t[-+]"), first_base=0)
_GFF = _Layout(
    re.compile(rf"{_NAME}\t[^\t]*\t(?!{_COORDINATE}\t)[^\t]+\t{_START}\t{_END}\t[^\t]*\t[-+.?](?:\t|$)"),
    first_base=1,
)
# The first columns of rmsk. In BED whose first five cells are numbers, a strand follows them.
_SHORT_RMSK = _Layout(re.compile(rf"(?:\d+\t){{5}}(?![-+.]\t){_PLACE}(?:\t|$)"), first_base=0)
_BED = _Layout(re.compile(rf"{_SPACED_PLACE}(?:\s|$)"), first_base=0)
_BINNED_BED = _Layout(re.compile(rf"\d+\t{_PLACE}(?:\t|$)"), first_base=0)  # UCSC's other tables, as simpleRepeat
_SURE_LAYOUTS = (_REPEATMASKER, _UCSC_RMSK, _GFF)  # no other table looks like these
_LOOSE_LAYOUTS = (_SHORT_RMSK, _BED, _BINNED_BED)  # tried in this order, if no titles tell the columns


class Repeats(NamedTuple):
    """The repeats of one file, in its order. Coordinates are zero-based and half-open."""

    source: str  # the file's name, for messages
    chromosomes: list[str]  # their names
    chromosome: np.ndarray  # per repeat: an index into `chromosomes`
    start: np.ndarray
    end: np.ndarray


def read_repeats(path: str, log: Log) -> Repeats:
    """The repeats in a file. Its first line of data and any titles above that decide the format."""
    # A genome has millions of repeats. To save memory they share one string for each chromosome, and each one's start
    # and end are packed into one integer.
    shared_names: dict[str, str] = {}
    names = []
    intervals = []
    with open_text(path) as text:
        if text.kind not in (Kind.GFF, Kind.BED, Kind.TEXT):
            raise wrong_kind(text.name, text.kind, _WANTED)
        for number, layout, found in _matched_lines(text):
            name, start_cell, end_cell = found.group("name", "start", "end")
            start = _coordinate(start_cell) - layout.first_base
            end = _coordinate(end_cell)
            if not 0 <= start <= end <= MAX_COORDINATE:
                raise text.error(number, f"expected the repeat to end after its start, within 0 to {MAX_COORDINATE:,}.")
            names.append(shared_names.setdefault(name, name))
            intervals.append(start << COORDINATE_BITS | end)

    packed = np.array(intervals, np.int64)
    chromosomes, chromosome = numbered(names)
    text.guess.warn_if_used(chromosomes, log)
    return Repeats(
        source=text.name,
        chromosomes=chromosomes,
        chromosome=chromosome,
        start=packed >> COORDINATE_BITS,
        end=packed & MAX_COORDINATE,
    )


def _coordinate(cell: str) -> int:
    """The number in a cell that fits _COORDINATE. Any that is too large comes out as _TOO_LARGE."""
    return int(min(float(cell), _TOO_LARGE))


def _matched_lines(text: Text) -> Iterator[tuple[int, _Layout, re.Match[str]]]:
    """The number of each line of data, the file's layout, and the line's match with that."""
    lines = text.lines()
    first = _find_first_repeat(text, lines)
    if first is None:
        return
    first_line, separator, layout = first
    for number, line in chain([first_line], lines):
        found = layout.pattern.match(_plain(line, separator))
        if found:
            yield number, layout, found
        elif line.startswith(">"):  # the sequences at the end of a GFF3 file
            return
        elif line.strip(",;") and not _REPEATMASKER_HEADER.match(line):
            raise text.error(number, _BAD_LINE)


def _find_first_repeat(text: Text, lines: Iterator[tuple[int, str]]) -> tuple[tuple[int, str], str, _Layout] | None:
    """The first line of data with its number, its separator and its layout. `lines` is used up as far as that line.

    A line above it that has a whole number is taken for a damaged repeat, unless titles follow. The result is None
    for a file with nothing but RepeatMasker's header.
    """
    header = _last_opening_remark(text)  # UCSC writes its titles as a comment
    skipped: list[int] = []
    damaged: list[int] = []
    for number, line in lines:
        if _REPEATMASKER_HEADER.match(line):
            continue
        separator = choose_separator([line])
        for tried in dict.fromkeys(["\t", separator]):  # a comma or semicolon may be part of a cell
            layout = _layout_of(line, tried, header)
            if layout and _lacks_chromosomes(_titles_in(header)):
                raise text.error(number, "the table has genoStart but no genoName. Export it again with that column.")
            if layout and damaged:
                raise text.error(damaged[0], _BAD_LINE)
            if layout:
                return (number, line), tried, layout
        skipped.append(number)
        if len(skipped) > _MAX_TITLE_LINES:
            break
        if _titled_columns(_titles_in(line)) or _lacks_chromosomes(_titles_in(line)):
            header = line
            damaged.clear()
        elif any(map(str.isdecimal, split_cells(line, separator))):
            damaged.append(number)
    if skipped:
        raise text.error((damaged or skipped)[0], _BAD_LINE)
    return None


def _last_opening_remark(text: Text) -> str:
    """The last comment above the first other line, without its '#', or "" if there is none."""
    remark = b""
    for line in map(bytes.strip, text.head.split(b"\n")):
        if not is_remark(line):
            break
        if line.startswith(b"#"):
            remark = line
    return decode(remark).lstrip("# ")


def _plain(line: str, separator: str) -> str:
    """The line without quotes, and with tabs in the place of its separator."""
    if separator == "\t":
        return line.replace('"', "")
    return "\t".join(split_cells(line, separator))


def _layout_of(line: str, separator: str, header: str) -> _Layout | None:
    """The layout that a line fits, if any, under a header that may be empty or mere prose."""
    line = _plain(line, separator)
    titles = _titles_in(header)
    cells = line.split("\t") if "\t" in line else line.split()
    if len(cells) == len(titles) + 1 and cells[0].isdecimal() and header.startswith('"'):
        titles = ["", *titles]  # R gives its row numbers no title
    titled = _titled_layout(titles)
    if titled and len(cells) == len(titles):
        layouts = [*_SURE_LAYOUTS, titled]
    else:
        layouts = [*_SURE_LAYOUTS, *_LOOSE_LAYOUTS, *([titled] if titled else [])]
    return next((layout for layout in layouts if layout.pattern.match(line)), None)


def _lacks_chromosomes(titles: list[str]) -> bool:
    """Whether these are rmsk's titles without the chromosome's, so that a score would pass for its name."""
    before_start = titles[titles.index("genostart") - 1] if "genostart" in titles[1:] else ""
    return before_start in _RMSK_SCORE_TITLES and _titled_columns(titles) is None


def _titles_in(header: str) -> list[str]:
    return [column_key(cell) for cell in split_cells(header, choose_separator([header]))]


def _titled_columns(titles: list[str]) -> list[int] | None:
    """The columns of chromosome, start and end, or None unless the titles name all three."""
    columns = [find_column(titles, wanted) for wanted in (_CHROMOSOME_TITLES, _START_TITLES, _END_TITLES)]
    found = [column for column in columns if column is not None]
    return found if len(found) == len(columns) else None


def _titled_layout(titles: list[str]) -> _Layout | None:
    """The layout of a table with these titles, or None if they do not tell it."""
    columns = _titled_columns(titles)
    if columns is None:
        return None
    cells = [r"[^\t]*"] * (max(columns) + 1)
    for column, cell in zip(columns, (_NAME, _START, _END), strict=True):
        cells[column] = cell
    first_base = 1 if _ONE_BASED_TITLES.intersection(titles) else 0
    return _Layout(re.compile(r" *\t *".join(cells) + r"(?:\s|$)"), first_base)
