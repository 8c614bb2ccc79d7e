"""The reads across each intron, annotated or not.

`junction_sums` counts them, for `JunctionTally` and for assembly. The fit asks only which introns no read crosses.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.alignments import rows as flags
from isoem.formats.annotation.transcripts import Isoforms
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.fitting import read_1_is_reverse
from isoem.rnaseq.evidence.intervals import TRACK, Intervals, IntervalSums, find_rows, introns_of, on_track, summed
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments
from isoem.runtime.bits import mix, wide
from isoem.runtime.jit import inline, kernel

UNIT = 60  # the integer weight of one fragment; 1 to 6 placements can share it exactly

# The columns of a junction's sums.
WEIGHT = 0  # of its reads
ANCHORED = 1  # reads that have all of their fragment's weight, and are well anchored
TAGGED = 2  # the sum of the strands in its reads' XS or ts tags, where plus is 1 and minus -1
GAINED = 3  # the bases that its reads have inserted beside it, less those deleted
N_SUMS = 4

FEWEST_UNANNOTATED = 2  # reads; most introns with one are errors of the aligner
_TELLING_READS = 10  # across a site, from which a rival with a tenth of the molecules should have had one


class Overhangs(NamedTuple):
    """The aligned bases that a read needs on both sides of an intron."""

    counted: int
    anchored: int


_FOR_TALLY = Overhangs(10, 10)  # aligners place fewer by the annotation


class AnnotatedIntrons(NamedTuple):
    """The distinct introns of an annotation, in order and on track 0."""

    start: np.ndarray
    end: np.ndarray
    numbers: np.ndarray  # for each intron of each isoform, which of those it is

    @property
    def rows(self) -> np.ndarray:
        """(introns, 3): the chromosome, start and end."""
        return _rows_of(self.start, self.end)


class JunctionReads(NamedTuple):
    """What a sample's reads cross."""

    annotated: AnnotatedIntrons
    reads: np.ndarray  # per annotated intron
    others: np.ndarray  # (introns, 4): the chromosome, start, end and reads of those that are not annotated

    def all_junctions(self) -> tuple[np.ndarray, np.ndarray]:
        """The chromosome, start and end of each intron that reads cross, and those reads, in any order."""
        is_crossed = self.reads > 0
        rows = np.r_[self.annotated.rows[is_crossed], self.others[:, :3]]
        return rows, np.r_[self.reads[is_crossed], self.others[:, 3]]

    def unread(self, isoforms: Isoforms) -> np.ndarray:
        """Per isoform, from 0 to 1: how surely it has an intron that no read crosses, though reads cross its rivals."""
        at_sites = at_busier_site(self.annotated, self.reads)
        of_intron = -np.expm1(-at_sites / _TELLING_READS) * np.exp(-self.reads.astype(float))
        unread = np.zeros(len(isoforms.strand))
        isoform = np.repeat(np.arange(len(unread)), np.diff(isoforms.exon_bounds) - 1)
        np.maximum.at(unread, isoform, of_intron[self.annotated.numbers])
        return unread


class JunctionTally:
    """Counts the reads across each intron, from any number of threads."""

    def __init__(self, annotated: AnnotatedIntrons, chromosome_of: np.ndarray, geometry: Geometry) -> None:
        """`chromosome_of` is by the contig of the rows that will be added."""
        self._annotated = annotated
        self._chromosome_of = chromosome_of
        self._geometry = geometry
        none = np.zeros(0, np.int64)
        self._parts = [IntervalSums(none, none, none[:, None])]  # chunks lie along the genome, so few rows repeat

    def add(self, fragments: Fragments) -> None:
        """Count the reads of the fragments that have only one placement."""
        fragment = fragments.placements["fragment"]
        weights = UNIT * (np.bincount(fragment) == 1)[fragment]
        found = junction_sums(fragments, weights, self._chromosome_of, self._geometry, _FOR_TALLY)
        self._parts.append(on_track(found._replace(values=found.values[:, [ANCHORED]]), "unstranded"))

    def result(self) -> JunctionReads:
        found = summed(self._parts)
        reads = found.values[:, 0].astype(np.int32)
        row = find_rows(found, self._annotated.start, self._annotated.end)
        is_other = reads >= FEWEST_UNANNOTATED
        is_other[row[row >= 0]] = False
        others = np.c_[_rows_of(found.start, found.end), reads][is_other]
        return JunctionReads(self._annotated, np.append(reads, np.int32(0))[row], others)  # row -1 picks the added 0


def annotated_introns(isoforms: Isoforms) -> AnnotatedIntrons:
    start, end, _ = introns_of(isoforms, stranded=False)
    distinct = summed([IntervalSums(start, end, np.empty((len(start), 0), np.int64))])
    return AnnotatedIntrons(distinct.start, distinct.end, find_rows(distinct, start, end).astype(np.int32))


def at_busier_site(introns: Intervals, reads: np.ndarray) -> np.ndarray:
    """For each intron, the reads of all that share the busier of its two splice sites."""
    most = np.zeros(len(reads))
    for sites in (introns.start, introns.end):
        site = np.unique(sites, return_inverse=True)[1]
        most = np.maximum(most, np.bincount(site, reads)[site])
    return most


def junction_sums(
    fragments: Fragments, weights: np.ndarray, chromosome_of: np.ndarray, geometry: Geometry, overhangs: Overhangs
) -> IntervalSums:
    """The distinct introns that a chunk's reads cross, in no order, with read 1's direction as the track.

    `weights` is per placement, and those with 0 are left out. They are integers, which add up the same in any order.
    """
    most = len(fragments.introns)
    out = IntervalSums(np.empty(most, np.int64), np.empty(most, np.int64), np.empty((most, N_SUMS), np.int64))
    table = np.zeros(1 << (2 * most).bit_length(), np.int32)
    size = _sum_junctions(fragments, weights, chromosome_of, geometry.mates_on_one_strand, overhangs, table, out)
    return IntervalSums._make(column[:size].copy() for column in out)


def _rows_of(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return np.c_[start // (2 * TRACK), start % TRACK, end % TRACK].astype(np.int32)


@kernel
def _sum_junctions(
    fragments: Fragments,
    weights: np.ndarray,
    chromosome_of: np.ndarray,
    mates_on_one_strand: bool,
    overhangs: Overhangs,
    table: np.ndarray,
    out: IntervalSums,
) -> int:
    """Fill `out`, and return its number of rows. `table` is scratch for `_row_of`."""
    introns = fragments.introns
    size = 0
    for number, placement in enumerate(fragments.placements):
        for mate in range((weights[number] > 0) * (1 + (placement["second"] != NO_MATE))):
            index = placement["second"] if mate else placement["first"]
            row = fragments.rows[index]
            own_introns = range(fragments.intron_bounds[index], fragments.intron_bounds[index + 1])
            if not len(own_introns) or row["contig"] < 0 or chromosome_of[row["contig"]] < 0:
                continue
            origin = (2 * wide(chromosome_of[row["contig"]]) + read_1_is_reverse(row, mates_on_one_strand)) * TRACK
            n_aligned = wide(row["end"]) - row["start"]
            for own in own_introns:
                n_aligned -= introns[own, 1] - introns[own, 0]
            n_before = 0
            block_start = row["start"]
            for own in own_introns:
                n_before += introns[own, 0] - block_start
                block_start = introns[own, 1]
                overhang = min(n_before, n_aligned - n_before)
                if overhang >= overhangs.counted:
                    at = _row_of(origin + introns[own, 0], origin + introns[own, 1], table, size, out)
                    size += at == size
                    out.values[at, WEIGHT] += weights[number]
                    out.values[at, ANCHORED] += (weights[number] == UNIT) & (overhang >= overhangs.anchored)
                    out.values[at, TAGGED] += row["flags"] & flags.FROM_PLUS != 0
                    out.values[at, TAGGED] -= row["flags"] & flags.FROM_MINUS != 0
                    out.values[at, GAINED] += introns[own, flags.GAINED]
    return size


@inline
def _row_of(start: int, end: int, table: np.ndarray, size: int, out: IntervalSums) -> int:
    """An intron's row of `out`, where a new one is put at `size`. `table` has open addressing, and holds rows + 1."""
    mask = len(table) - 1
    slot = mix(mix(0, start), end) & mask
    while table[slot]:
        at = wide(table[slot]) - 1
        if out.start[at] == start and out.end[at] == end:
            return at
        slot = (slot + 1) & mask
    table[slot] = size + 1
    out.start[size] = start
    out.end[size] = end
    for column in range(N_SUMS):
        out.values[size, column] = 0
    return size
