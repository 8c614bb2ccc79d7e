"""The depth of reads along the genome, for the profile that `isoem plot` draws (`results/profile.py`).

Each fragment counts once, at its primary alignment.
"""

import threading
from typing import NamedTuple

import numpy as np

from isoem.formats.alignments.rows import SECONDARY
from isoem.formats.annotation.transcripts import MINUS, PLUS, Isoforms
from isoem.results.profile import packed_arrays, packed_depths, profile_bytes
from isoem.rnaseq.compatibility.fitting import read_1_is_reverse
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.evidence.junctions import JunctionReads
from isoem.rnaseq.model.ends.variants import Variants
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.rnaseq.reference.segments import Segments, cut_at, is_within, segment_near
from isoem.runtime.arrays import bounds_of, merged
from isoem.runtime.jit import inline, kernel

_EXON_STEP = 40  # bases between points, which is less than a read
_MOST_POINTS = 250  # in a part of an exon
_MOST_INTRON_POINTS = 6  # an intron is drawn short
_TABULATED_DEPTHS = 1 << 16
_FEWEST_FRAGMENTS = 0.01  # of an isoform with one pair of ends, for it to be kept

ReadProfile = dict[str, np.ndarray]  # packed, so that `joint` can hold one for each sample


class Points(NamedTuple):
    """The points at which depth is kept, on a line that has each strand in turn if the library is stranded."""

    segments: Segments
    first_point: np.ndarray  # per segment, as is the next
    points_per_base: np.ndarray
    line_bounds: np.ndarray
    minus_origin: int  # where the minus strand begins; 0 for an unstranded library


class _Orientation(NamedTuple):
    read_1_is_antisense: bool
    mates_on_one_strand: bool


def points_of(index: TranscriptIndex, is_stranded: bool) -> Points:
    targets = index.targets
    length = int(targets.line_bounds[-1])
    minus_origin = length * is_stranded
    target = targets.sweep_targets
    is_exon = target < index.sequences.n_isoforms
    tracks = [(0, is_exon)]
    if is_stranded:  # an exon without a strand lies on both
        strand = targets.table["strand"][target]
        tracks = [(0, is_exon & (strand != MINUS)), (minus_origin, is_exon & (strand != PLUS))]
    starts = np.concatenate([origin + targets.sweep_starts[is_on] for origin, is_on in tracks])
    ends = starts + np.concatenate([targets.sweep_sizes[is_on] for _, is_on in tracks])
    segments = cut_at(np.r_[starts, ends], minus_origin + length)
    sizes = np.diff(segments.edges)
    most_points = np.where(is_within(segments.edges[:-1], *merged(starts, ends)), _MOST_POINTS, _MOST_INTRON_POINTS)
    n_points = np.minimum((sizes - 1) // _EXON_STEP + 1, most_points)
    first_point = bounds_of(n_points).astype(np.int32)
    return Points(segments, first_point, (n_points / sizes).astype(np.float32), targets.line_bounds, minus_origin)


class DepthTally:
    """Counts the reads over each point, from any number of threads."""

    def __init__(self, points: Points, sample: Sample, strandedness: str) -> None:
        self._points = points
        self._sample = sample
        self._orientation = _Orientation(strandedness == "reverse", bool(sample.geometry.mates_on_one_strand))
        self._changes = np.zeros(points.first_point[-1] + 1, np.int32)  # per point: its depth less the one before's
        self._lock = threading.Lock()

    def add(self, fragments: Fragments) -> None:
        edges = np.empty(2 * (len(fragments.rows) + len(fragments.introns)), np.int32)
        guesses = np.zeros(4, np.int64)
        n_edges = _list_edges(fragments, self._sample.chromosome_of, self._orientation, self._points, guesses, edges)
        with self._lock:
            _count(edges[:n_edges], self._changes)

    def profile(self, junctions: JunctionReads) -> ReadProfile:
        """The part of the sample's profile that the reads alone give."""
        index = self._sample.index
        reads = self._sample.input
        isoforms = index.reference.isoforms
        line_bounds = self._points.line_bounds
        depths = np.cumsum(self._changes[:-1], dtype=np.int32)
        packed = packed_depths(np.arange(_TABULATED_DEPTHS)).take(depths, mode="clip")
        deep = np.flatnonzero(depths >= _TABULATED_DEPTHS)
        packed[deep] = packed_depths(depths[deep])
        introns, n_reads = junctions.all_junctions()
        junction_start = line_bounds[introns[:, 0]] + introns[:, 1]
        is_on_line = line_bounds[introns[:, 0]] + introns[:, 2] <= line_bounds[introns[:, 0] + 1]
        order = np.flatnonzero(is_on_line)[np.lexsort((introns[is_on_line, 2], junction_start[is_on_line]))]
        return packed_arrays(
            chromosomes=np.frombuffer("\n".join(index.reference.chromosomes).encode(errors="replace"), np.uint8),
            line_bounds=line_bounds,
            transcript=isoforms.transcript,
            chromosome=isoforms.chromosome,
            strand=isoforms.strand,
            exon_bounds=isoforms.exon_bounds,
            exon_start=isoforms.exon_start,
            exon_size=isoforms.exon_end - isoforms.exon_start,
            segment_start=self._points.segments.edges,
            n_points=np.diff(self._points.first_point),
            depth=packed,
            junction_start=junction_start[order],
            junction_size=(introns[:, 2] - introns[:, 1])[order],
            junction_reads=n_reads[order],
            reads=np.array([reads.read_length, reads.paired_share]),
        )


def profile_of(of_reads: ReadProfile, isoforms: Isoforms, variants: Variants, counts: np.ndarray) -> bytes:
    """The bytes of the profile's file. `counts` is per isoform."""
    counts = counts[variants.isoform] * variants.fragment_share
    shown = np.flatnonzero(counts >= _FEWEST_FRAGMENTS)
    left, right = variants.left_and_right(isoforms)[:, shown].astype(np.int32)
    of_estimates = packed_arrays(
        variant_isoform=variants.isoform[shown], variant_left=left, variant_right=right, variant_count=counts[shown]
    )
    return profile_bytes(of_reads | of_estimates)


@kernel
def _list_edges(
    fragments: Fragments,
    chromosome_of: np.ndarray,
    orientation: _Orientation,
    points: Points,
    guesses: np.ndarray,
    out: np.ndarray,
) -> int:
    """List the first point of each aligned block and the first past it, in turns, and return their number.

    A fragment counts at its primary placement, or at its first if that was dropped. `guesses` is scratch for segments.
    """
    placements = fragments.placements
    size = 0
    chosen = 0
    for at, placement in enumerate(placements):
        is_primary = not fragments.rows[placement["first"]]["flags"] & SECONDARY
        if is_primary or placement["fragment"] != placements[chosen]["fragment"]:
            chosen = at
        if at + 1 < len(placements) and placements[at + 1]["fragment"] == placement["fragment"]:
            continue
        for mate in range(1 + (placements[chosen]["second"] != NO_MATE)):
            index = placements[chosen]["second"] if mate else placements[chosen]["first"]
            row = fragments.rows[index]
            chromosome = chromosome_of[row["contig"]] if row["contig"] >= 0 else -1
            if chromosome < 0:
                continue
            is_minus = read_1_is_reverse(row, orientation.mates_on_one_strand) != orientation.read_1_is_antisense
            origin = points.line_bounds[chromosome] + points.minus_origin * is_minus
            length = points.line_bounds[chromosome + 1] - points.line_bounds[chromosome]
            out[size] = _point_at(points, origin + min(row["start"], length), guesses[2 * mate :])
            for intron in range(fragments.intron_bounds[index], fragments.intron_bounds[index + 1]):
                for side in range(2):
                    size += 1
                    position = origin + min(fragments.introns[intron, side], length)
                    out[size] = _point_at(points, position, guesses[2 * mate + side :])
            out[size + 1] = _point_at(points, origin + min(row["end"], length), guesses[2 * mate + 1 :])
            size += 2
    return size


@inline
def _point_at(points: Points, position: int, guess: np.ndarray) -> int:
    """The first point past a position."""
    segment = segment_near(points.segments, min(position, points.segments.edges[-1] - 1), guess[0])
    guess[0] = segment
    offset = (position - points.segments.edges[np.uint64(segment)]) * points.points_per_base[np.uint64(segment)]
    return points.first_point[np.uint64(segment)] + int(offset + 0.5)


@kernel
def _count(points: np.ndarray, changes: np.ndarray) -> None:
    """Raise the depth from the first point of each pair on, and lower it from the second."""
    for at in range(0, len(points), 2):
        changes[np.uint32(points[at])] += 1
        changes[np.uint32(points[at + 1])] -= 1
