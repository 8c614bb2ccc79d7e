"""A whole GTF or GFF3 file as groups of neighbouring lines with the same attributes.

`gff_lines` scans each chunk, and this module joins the chunks. `gff` and `gff3` then say which transcript each group
belongs to.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation import gff_lines
from isoem.formats.annotation.feature_types import MISTYPED
from isoem.formats.annotation.features import Features
from isoem.formats.annotation.gff_cells import with_plain_numbers, without_cell_quotes, without_value_quotes
from isoem.formats.annotation.shapes import OTHER
from isoem.formats.annotation.transcripts import UNUSABLE
from isoem.formats.io.text import Text, decode
from isoem.runtime.arrays import joined_records, run_starts, take_rows

_TRANS_SPLICED = "trans-splicing"  # in NCBI's `exception` attribute
_LINES_ALIKE = 5  # a fault in this many lines running is the file's own way, and no slip
_LINE_REMEDY = "Mend or remove the line."
_FILE_REMEDY = "The next lines are alike, so write the whole file again as standard GTF or GFF3."

Columns = dict[str, list[str]]  # for "chromosome" and each attribute, its value in each group or ""


class Groups(NamedTuple):
    """A whole file as scanned. A group is a run of lines with the same chromosome, strand and wanted attributes."""

    intervals: np.ndarray  # one gff_lines.INTERVAL per line kept
    bounds: np.ndarray  # group i has intervals[bounds[i]:bounds[i + 1]]
    strands: np.ndarray  # per group
    columns: Columns
    mistyped: list[str]  # see `Features`

    def best_kinds(self) -> np.ndarray:
        """For each group, the lowest kind among its intervals."""
        if not len(self.intervals):
            return np.zeros(0, np.int8)
        return np.minimum.reduceat(self.intervals["kind"], self.bounds[:-1])


def scan_groups(text: Text, keys: tuple[str, ...], dialect: gff_lines.Dialect) -> Groups:
    """The file's groups of lines, with their values of the attributes `keys`, which are those of the dialect."""
    intervals, columns, mistyped = _scan_chunks(text, keys, dialect)
    columns = {key: without_value_quotes(values) for key, values in columns.items()}
    first_interval = np.flatnonzero(run_starts(intervals["group"]))
    strands = intervals["strand"][first_interval]
    if any(columns["exception"]):
        is_trans_spliced = [_TRANS_SPLICED in exception for exception in columns["exception"]]
        strands[is_trans_spliced] = UNUSABLE
    bounds = np.r_[first_interval, len(intervals)]
    return Groups(intervals=intervals, bounds=bounds, strands=strands, columns=columns, mistyped=mistyped)


def _scan_chunks(
    text: Text, keys: tuple[str, ...], dialect: gff_lines.Dialect
) -> tuple[np.ndarray, Columns, list[str]]:
    """The intervals, columns and mistyped lines of all chunks. Groups and lines are numbered through the whole file."""
    columns: Columns = {key: [] for key in ("chromosome", *keys)}
    chunk_intervals: list[np.ndarray] = []
    mistyped: list[str] = []
    first_line = 1
    for chunk in text.chunks:
        scanned = gff_lines.scan(chunk, dialect)
        if scanned.status in gff_lines.PROBLEMS:  # such cells stop the scan, so other files pay nothing for them
            chunk = with_plain_numbers(without_cell_quotes(chunk))
            scanned = gff_lines.scan(chunk, dialect)
        if scanned.status in gff_lines.PROBLEMS:
            raise text.error(first_line + scanned.n_lines, _problem(chunk, scanned, dialect))
        mistyped += _set_aside_mistyped(chunk, scanned.intervals, first_line)
        n_shared_groups = 0
        if chunk_intervals and _continues_last_group(scanned, chunk_intervals[-1], columns):
            n_shared_groups = 1
        scanned.intervals["group"] += len(columns["chromosome"]) - n_shared_groups
        scanned.intervals["line"] += first_line
        chunk_intervals.append(scanned.intervals)
        for column, new_values in zip(columns.values(), scanned.columns, strict=True):
            column.extend(new_values[n_shared_groups:])
        first_line += scanned.n_lines
        if scanned.status == gff_lines.AT_SEQUENCES:
            break
    return joined_records(chunk_intervals), columns, mistyped


def _set_aside_mistyped(chunk: bytes, intervals: np.ndarray, first_line: int) -> list[str]:
    """Each of a chunk's types that looks mistyped, with its line number. Their intervals get the kind OTHER."""
    mistyped = np.flatnonzero(intervals["kind"] == MISTYPED)
    if not len(mistyped):
        return []
    intervals["kind"][mistyped] = OTHER
    lines = chunk.split(b"\n")
    described = []
    for line in intervals["line"][mistyped].tolist():
        feature_type = decode(lines[line].strip().split(b"\t")[gff_lines.TYPE_COLUMN])
        described.append(f"'{feature_type}' on line {first_line + line}")
    return described


def _continues_last_group(scanned: gff_lines.Scanned, earlier_intervals: np.ndarray, columns: Columns) -> bool:
    """Whether a chunk's first group is the rest of the last group of the chunk before."""
    if not len(scanned.intervals) or not len(earlier_intervals):
        return False
    if scanned.intervals["strand"][0] != earlier_intervals["strand"][-1]:
        return False
    pairs = zip(columns.values(), scanned.columns, strict=True)
    return all(column[-1] == new_values[0] for column, new_values in pairs)


def _problem(chunk: bytes, scanned: gff_lines.Scanned, dialect: gff_lines.Dialect) -> str:
    """What is wrong with the line at which the scan of a chunk stopped, and what to do about it."""
    problem = gff_lines.PROBLEMS[scanned.status]
    lines = islice(chunk.split(b"\n"), scanned.n_lines, scanned.n_lines + _LINES_ALIKE)
    statuses = [gff_lines.scan(line + b"\n", dialect).status for line in lines]
    return problem.replace(_LINE_REMEDY, _FILE_REMEDY) if statuses == [scanned.status] * _LINES_ALIKE else problem


def has_sound_coordinates(intervals: np.ndarray) -> np.ndarray:
    """Whether each interval has a start and an end in order. The scanner checks that only of some kinds."""
    return (intervals["start"] >= 0) & (intervals["start"] < intervals["end"])


def features_of(
    groups: Groups,
    chosen: np.ndarray,
    transcript_ids: list[str],
    gene_ids: list[str],
    gene_names: list[str],
    chromosomes: list[str],
) -> Features:
    """The features of the chosen groups, which may repeat. Each list has one label per chosen group."""
    bounds, rows = take_rows(groups.bounds, chosen)
    group = np.repeat(np.arange(len(chosen)), np.diff(bounds))
    is_wanted = groups.intervals["kind"][rows] != OTHER
    is_wanted &= has_sound_coordinates(groups.intervals)[rows]
    rows = rows[is_wanted]
    return Features(
        transcript_ids=transcript_ids,
        gene_ids=gene_ids,
        gene_names=gene_names,
        chromosomes=chromosomes,
        strands=groups.strands[chosen],
        group=group[is_wanted],
        kind=groups.intervals["kind"][rows],
        start=groups.intervals["start"][rows],
        end=groups.intervals["end"][rows],
        mistyped=groups.mistyped,
    )
