"""The counts that the background's levels are learned from. Each chunk of the evidence adds to them.

A read counts where its middle base is. The two mates of a pair, and a fragment's placements, share one fragment.
"""

import threading
from typing import NamedTuple

import numpy as np

from isoem.rnaseq.compatibility.blocks import Read, block_end, block_size, block_start, whole_read
from isoem.rnaseq.compatibility.fitting import read_1_is_reverse
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.model.background.tracks import Line, origin_of
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments
from isoem.rnaseq.reference.segments import segment_near
from isoem.runtime.arrays import bounds_of
from isoem.runtime.jit import inline, kernel

UNIT = 240  # one fragment. Sums are whole numbers, which do not depend on their order; this has many divisors.
_CELL_BITS = 11  # a cell is 2,048 bases
_MOST_CELLS = 1 << 22  # on a larger genome the cells are longer
_LEAST_OVERHANG = 10  # bases of a read past a splice site, from which the aligner can tell intron from exon


class Counts(NamedTuple):
    """Strands are those of the RNA that a read would come from, or of read 1 if the library is unstranded."""

    in_segments: np.ndarray  # in UNITs, as is the next
    in_cells: np.ndarray  # (strands, cells): the reads without a junction, in equal cells of all contigs
    # (segments, 2): of the fragments that begin in an intron, pass an exon and show its far splice site, those that
    # are spliced there and those that are not. The segment is the first after that site.
    at_next_site: np.ndarray


class Grid(NamedTuple):
    """How reads are put on strands and into cells."""

    cell_bounds: np.ndarray  # per contig
    cell_bits: int
    chromosome_of: np.ndarray  # per contig, or -1
    read_1_is_antisense: bool
    mates_on_one_strand: bool


class Tally:
    """Collects the `counts` from any number of threads."""

    def __init__(self, sample: Sample, line: Line, strandedness: str) -> None:
        lengths = np.maximum(sample.input.header.lengths, 1)
        cell_bits = max(_CELL_BITS, int(lengths.sum() // _MOST_CELLS).bit_length())
        cell_bounds = bounds_of((lengths - 1 >> cell_bits) + 1)
        on_one_strand = bool(sample.geometry.mates_on_one_strand)
        self.grid = Grid(cell_bounds, cell_bits, sample.chromosome_of, strandedness == "reverse", on_one_strand)
        self.counts = Counts(
            in_segments=np.zeros(len(line.is_exonic), np.int64),
            in_cells=np.zeros((2, cell_bounds[-1]), np.int64),
            at_next_site=np.zeros((len(line.is_exonic), 2), np.int32),
        )
        self._line = line
        self._lock = threading.Lock()

    def add(self, fragments: Fragments) -> None:
        fragment = np.ascontiguousarray(fragments.placements["fragment"])
        n_placements = np.bincount(fragment)[fragment]
        with self._lock:
            _count(fragments, n_placements, self._line, self.grid, self.counts)


@kernel
def _count(fragments: Fragments, n_placements: np.ndarray, line: Line, grid: Grid, out: Counts) -> None:
    """`n_placements` is per placement, and is that of its fragment."""
    first_segment = 0  # this and the next two are those of the placement before
    left_segment = 0
    right_segment = 0
    for step, placement in enumerate(fragments.placements):
        row = fragments.rows[placement["first"]]
        contig = row["contig"]
        is_paired = placement["second"] != NO_MATE
        second = placement["second"] if is_paired else placement["first"]  # a single read counts as both mates
        if contig < 0 or fragments.rows[second]["contig"] != contig:
            continue
        is_minus = read_1_is_reverse(row, grid.mates_on_one_strand) != grid.read_1_is_antisense
        weight = UNIT // 2 // n_placements[step]
        left = whole_read(fragments, placement["first"])
        right = whole_read(fragments, second)
        if right.start < left.start:
            left, right = right, left

        for read in (left, right):
            cell = grid.cell_bounds[contig] + ((read.start + read.end) // 2 >> grid.cell_bits)
            if not read.last_block and cell < grid.cell_bounds[contig + 1]:
                out.in_cells[np.int64(is_minus), cell] += weight

        chromosome = grid.chromosome_of[contig]
        if chromosome < 0:
            continue
        origin = origin_of(line, chromosome, is_minus)
        if max(left.end, right.end) < line.chromosome_bounds[chromosome + 1] - line.chromosome_bounds[chromosome]:
            left_segment = segment_near(line.segments, origin + _middle_base(left, fragments.introns), left_segment)
            right_segment = segment_near(line.segments, origin + _middle_base(right, fragments.introns), right_segment)
            out.in_segments[left_segment] += weight
            out.in_segments[right_segment] += weight
            if n_placements[step] == 1 and block_size(left, fragments.introns, 0) > _LEAST_OVERHANG:
                first_segment = segment_near(line.segments, origin + left.start + _LEAST_OVERHANG, first_segment)
                if not line.is_exonic[first_segment]:
                    _count_next_site(left, right, first_segment, fragments.introns, line, origin, out.at_next_site)


@inline
def _middle_base(read: Read, introns: np.ndarray) -> int:
    number = read.size // 2
    block = 0
    while block < read.last_block and number >= block_size(read, introns, block):
        number -= block_size(read, introns, block)
        block += 1
    return block_start(read, introns, block) + number


@inline
def _count_next_site(
    left: Read, right: Read, segment: int, introns: np.ndarray, line: Line, origin: int, out: np.ndarray
) -> None:
    """For a fragment that begins in this segment of an intron, count what it shows at the far end of the next exon."""
    end = origin + max(left.end, right.end)
    while not line.is_exonic[segment] and line.segments.edges[segment + 1] < end:
        segment += 1
    while line.is_exonic[segment] and line.segments.edges[segment + 1] < end:
        segment += 1
        site = line.segments.edges[segment] - origin
        for read in (left, right):
            if read.start + _LEAST_OVERHANG <= site:
                first_block_end = block_end(read, introns, 0)
                if first_block_end == site and read.size - (site - read.start) >= _LEAST_OVERHANG:
                    out[segment, 0] += 1
                    return
                if first_block_end >= site + _LEAST_OVERHANG:
                    out[segment, 1] += 1
                    break
