"""The reads across each intron, annotated or not.

`crossings` lists them, for `JunctionTally` and for assembly. The fit takes only which isoforms have an unread intron.
"""

import threading
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import Isoforms, exons_before_introns
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments
from isoem.runtime.arrays import row_of_each
from isoem.runtime.bits import PREFETCH_AHEAD, mix, prefetch
from isoem.runtime.jit import inline, kernel

_TELLING_READS = 10  # across a site, from which a rival with a tenth of the molecules should have had one
_LEAST_OVERHANG = 10  # bases of a read on both sides of an intron; aligners place fewer by the annotation
FEWEST_UNANNOTATED = 2  # reads; most introns with one are errors of the aligner
_FEWEST_TO_SUM = 1 << 20  # reads of such introns that may wait to be summed; 16 MB
_FREE = -1  # a place in the hash table
_PLACES_PER_INTRON = 2  # of the isoforms, so that the table stays under half full


class _Introns(NamedTuple):
    """A hash table of the annotated introns, with open addressing."""

    places: np.ndarray  # an intron's row, or _FREE; a power of two of them
    rows: np.ndarray  # (introns, 3): chromosome, start and end


class AnnotatedIntrons(NamedTuple):
    """The distinct introns of an annotation."""

    table: _Introns
    numbers: np.ndarray  # for each intron of each isoform, its row in the table


class JunctionReads(NamedTuple):
    """What a sample's reads cross."""

    annotated: AnnotatedIntrons
    reads: np.ndarray  # per annotated intron
    others: np.ndarray  # (introns, 4): the chromosome, start, end and reads of those that are not annotated

    def all_junctions(self) -> tuple[np.ndarray, np.ndarray]:
        """The chromosome, start and end of each intron that reads cross, and those reads, in any order."""
        is_crossed = self.reads > 0
        rows = np.r_[self.annotated.table.rows[is_crossed], self.others[:, :3]]
        return rows, np.r_[self.reads[is_crossed], self.others[:, 3]]

    def unread(self, isoforms: Isoforms) -> np.ndarray:
        """Per isoform, from 0 to 1: how surely it has an intron that no read crosses, though reads cross its rivals."""
        rows = self.annotated.table.rows.astype(np.int64)
        at_sites = np.zeros(len(rows))
        for edge in (1, 2):
            site = np.unique(rows[:, 0] << 32 | rows[:, edge], return_inverse=True)[1]
            at_sites = np.maximum(at_sites, np.bincount(site, self.reads)[site])
        of_intron = -np.expm1(-at_sites / _TELLING_READS) * np.exp(-self.reads.astype(float))
        unread = np.zeros(len(isoforms.strand))
        isoform = np.repeat(np.arange(len(unread)), np.diff(isoforms.exon_bounds) - 1)
        np.maximum.at(unread, isoform, of_intron[self.annotated.numbers])
        return unread


class JunctionTally:
    """Counts the reads across each intron, from any number of threads."""

    def __init__(self, annotated: AnnotatedIntrons, chromosome_of: np.ndarray) -> None:
        """`chromosome_of` is by the contig of the rows that will be added."""
        self._chromosome_of = chromosome_of
        self._annotated = annotated
        self._introns = annotated.table
        self._reads = np.zeros(len(self._introns.rows), np.int32)
        self._others = [np.zeros((0, 4), np.int32)]  # as in `JunctionReads`
        self._lock = threading.Lock()

    def add(self, fragments: Fragments) -> None:
        """Count the reads of the fragments that have only one placement."""
        is_sole = np.zeros(len(fragments.rows), bool)
        _mark_sole_placements(fragments.placements, is_sole)
        crossed = crossings(fragments, is_sole, self._chromosome_of, _LEAST_OVERHANG)
        numbers = np.empty(len(crossed), np.int32)
        _look_up(self._introns, crossed, numbers)
        is_other = numbers == _FREE
        others = crossed.compress(is_other, axis=0)[:, :4]
        others[:, 3] = 1
        annotated = numbers.compress(~is_other)
        with self._lock:
            np.add.at(self._reads, annotated, np.int32(1))
            self._others.append(others)
            if sum(map(len, self._others[1:])) > max(len(self._others[0]), _FEWEST_TO_SUM):
                self._sum_others()

    def result(self) -> JunctionReads:
        self._sum_others()
        others = self._others[0]
        return JunctionReads(self._annotated, self._reads, others[others[:, 3] >= FEWEST_UNANNOTATED])

    def _sum_others(self) -> None:
        others = np.concatenate(self._others)
        distinct, numbers = _distinct_introns(others[:, :3].copy())
        reads = np.bincount(numbers, others[:, 3], len(distinct.rows)).astype(np.int32)
        self._others = [np.c_[distinct.rows, reads]]


def crossings(fragments: Fragments, is_counted: np.ndarray, chromosome_of: np.ndarray, overhang: int) -> np.ndarray:
    """The introns that the counted rows cross, and reach at least `overhang` bases past on both sides.

    The columns are the chromosome, start and end, the row, and its *anchor*: its aligned bases on the shorter side.
    """
    out = np.empty((len(fragments.introns), 5), np.int32)
    return out[: _list_crossings(fragments, is_counted, chromosome_of, overhang, out)]


def annotated_introns(isoforms: Isoforms) -> AnnotatedIntrons:
    isoform = row_of_each(isoforms.exon_bounds)
    before = exons_before_introns(isoform)
    rows = np.empty((len(before), 3), np.int32)
    rows[:, 0] = isoforms.chromosome[isoform[before]]
    rows[:, 1] = isoforms.exon_end[before]
    rows[:, 2] = isoforms.exon_start[before + 1]
    introns, numbers = _distinct_introns(rows)
    # A second table is far smaller, since isoforms share introns.
    return AnnotatedIntrons(_distinct_introns(introns.rows)[0], numbers)


def _distinct_introns(rows: np.ndarray) -> tuple[_Introns, np.ndarray]:
    """A table of the distinct rows, and the number in it of each row. The rows are overwritten."""
    places = np.full(1 << (_PLACES_PER_INTRON * len(rows)).bit_length(), _FREE, np.int32)
    numbers = np.empty(len(rows), np.int32)
    n_distinct = _enter(_Introns(places, rows), numbers)
    return _Introns(places, rows[:n_distinct].copy()), numbers


@inline
def _first_place(introns: _Introns, chromosome: int, start: int, end: int) -> int:
    return mix(mix(0, chromosome), start << 32 | end) & (len(introns.places) - 1)


@inline
def _place_of(introns: _Introns, chromosome: int, start: int, end: int) -> int:
    """The place of an intron in the table, or the free one where it would be."""
    mask = len(introns.places) - 1
    place = _first_place(introns, chromosome, start, end)
    while introns.places[place] != _FREE:
        row = introns.places[place]
        if introns.rows[row, 1] == start and introns.rows[row, 2] == end and introns.rows[row, 0] == chromosome:
            break
        place = (place + 1) & mask
    return place


@kernel
def _enter(introns: _Introns, numbers: np.ndarray) -> int:
    """Enter all rows in the table, and move the distinct ones to the front. Returns how many those are."""
    rows = introns.rows
    n_distinct = 0
    for row in range(len(rows)):
        place = _place_of(introns, rows[row, 0], rows[row, 1], rows[row, 2])
        if introns.places[place] == _FREE:
            for column in range(3):
                rows[n_distinct, column] = rows[row, column]
            introns.places[place] = n_distinct
            n_distinct += 1
        numbers[row] = introns.places[place]
    return n_distinct


@kernel
def _mark_sole_placements(placements: np.ndarray, is_marked: np.ndarray) -> None:
    """Mark the rows of the fragments that have only one placement."""
    for at, placement in enumerate(placements):
        follows_another = at > 0 and placements[at - 1]["fragment"] == placement["fragment"]
        precedes_another = at + 1 < len(placements) and placements[at + 1]["fragment"] == placement["fragment"]
        if not (follows_another or precedes_another):
            is_marked[placement["first"]] = True
            if placement["second"] != NO_MATE:
                is_marked[placement["second"]] = True


@kernel
def _list_crossings(
    fragments: Fragments, is_counted: np.ndarray, chromosome_of: np.ndarray, overhang: int, out: np.ndarray
) -> int:
    """Fill `out`, and return the number of crossings."""
    introns = fragments.introns
    size = 0
    for index, row in enumerate(fragments.rows):
        own_introns = range(np.uint64(fragments.intron_bounds[index]), np.uint64(fragments.intron_bounds[index + 1]))
        skipped_before = 0
        skipped_after = 0
        for own in own_introns:
            skipped_after += introns[own, 1] - introns[own, 0]
        for own in own_introns:
            start = introns[own, 0]
            end = introns[own, 1]
            chromosome = chromosome_of[row["contig"]] if row["contig"] >= 0 else -1
            left = start - row["start"]
            right = row["end"] - end
            skipped_after -= end - start
            crossing = out[np.uint64(size)]
            crossing[0] = chromosome
            crossing[1] = start
            crossing[2] = end
            crossing[3] = index
            crossing[4] = min(left - skipped_before, right - skipped_after)
            skipped_before += end - start
            size += is_counted[index] & (chromosome >= 0) & (min(left, right) >= overhang)
    return size


@kernel
def _look_up(introns: _Introns, rows: np.ndarray, numbers: np.ndarray) -> None:
    """The number of each row in the table, or _FREE."""
    last = len(rows) - 1
    for at in range(len(rows)):
        later = min(at + 4 * PREFETCH_AHEAD, last)
        prefetch(introns.places, _first_place(introns, rows[later, 0], rows[later, 1], rows[later, 2]))
        sooner = min(at + 2 * PREFETCH_AHEAD, last)
        prefetch(introns.rows, introns.places[_first_place(introns, rows[sooner, 0], rows[sooner, 1], rows[sooner, 2])])
        numbers[at] = introns.places[_place_of(introns, rows[at, 0], rows[at, 1], rows[at, 2])]
