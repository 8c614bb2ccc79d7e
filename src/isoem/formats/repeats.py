"""Reading annotated repeats, from GTF, GFF3, BED, RepeatMasker's output or UCSC's table of it.

Only their places are kept. `rnaseq.repeats` uses them to leave out the reads that lie in repeats.
"""

import re
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation import COORDINATE_BITS, MAX_COORDINATE, numbered
from isoem.formats.sniff import Kind, wrong_kind
from isoem.formats.text import open_text

_WANTED = "repeats (GTF, BED or RepeatMasker output)"
_REPEATMASKER_HEADER = re.compile(r"\s*(SW|bit|score)\s+(perc|div\.|%)")
_MAX_DIGITS = 12  # read of a coordinate: more than MAX_COORDINATE has, and few enough that int() cannot refuse them


class _Layout(NamedTuple):
    """The lines of one format."""

    pattern: re.Pattern[str]  # captures chromosome, start and end
    first_base: int  # the number that the format gives to a chromosome's first base


_REPEATMASKER = _Layout(re.compile(r"\s*\d+(?:\s+[\d.]+){3}\s+(\S+)\s+(\d+)\s+(\d+)\s+\(-?\d+\)"), first_base=1)
_UCSC_RMSK = _Layout(re.compile(r"(?:\d+\t){5}([^\t]+)\t(\d+)\t(\d+)\t"), first_base=0)
_GFF = _Layout(
    re.compile(r"([^\t]+)\t[^\t]*\t[^\t]*[^\t\d][^\t]*\t(\d+)\t(\d+)\t[^\t]*\t[-+.?](?:\t|$)"),
    first_base=1,
)
_BED = _Layout(re.compile(r"(\S+)\s+(\d+)\s+(\d+)(?:\s|$)"), first_base=0)
_LAYOUTS = (_REPEATMASKER, _UCSC_RMSK, _GFF, _BED)  # tried in this order: BED's pattern is the loosest


class Repeats(NamedTuple):
    """The repeats of one file, in its order. Coordinates are zero-based and half-open."""

    source: str  # the file's name, for messages
    chromosomes: list[str]  # their names
    chromosome: np.ndarray  # per repeat: an index into `chromosomes`
    start: np.ndarray
    end: np.ndarray


def read_repeats(path: str) -> Repeats:
    """The repeats in a file. Its first line of data decides the format."""
    # A genome has millions of repeats. To save memory they share one string for each chromosome, and each one's start
    # and end are packed into one integer.
    shared_names: dict[str, str] = {}
    names = []
    intervals = []
    with open_text(path) as text:
        if text.kind not in (Kind.GFF, Kind.BED, Kind.TEXT):
            raise wrong_kind(text.name, text.kind, _WANTED)
        layout = None
        for number, line in text.lines():
            if line.startswith(">"):  # the sequences at the end of a GFF3 file
                break
            if layout is None:
                layout = _layout_of(line)
            found = layout.pattern.match(line) if layout else None
            if layout is None or found is None:
                if _REPEATMASKER_HEADER.match(line):
                    continue
                raise text.error(number, f"expected {_WANTED}. Mend or remove the line.")
            name, start_digits, end_digits = found.groups()
            start = int(start_digits[:_MAX_DIGITS]) - layout.first_base
            end = int(end_digits[:_MAX_DIGITS])
            if not 0 <= start <= end <= MAX_COORDINATE:
                raise text.error(number, f"expected the repeat to end after its start, within 0 to {MAX_COORDINATE:,}.")
            names.append(shared_names.setdefault(name, name))
            intervals.append(start << COORDINATE_BITS | end)

    packed = np.array(intervals, np.int64)
    chromosomes, chromosome = numbered(names)
    return Repeats(
        source=text.name,
        chromosomes=chromosomes,
        chromosome=chromosome,
        start=packed >> COORDINATE_BITS,
        end=packed & MAX_COORDINATE,
    )


def _layout_of(line: str) -> _Layout | None:
    for layout in _LAYOUTS:
        if layout.pattern.match(line):
            return layout
    return None
