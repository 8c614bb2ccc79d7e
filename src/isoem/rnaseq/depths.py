"""The depth of reads along the genome, for the profile that `isoem plot` draws (`results/profile.py`).

It changes no estimate. Each fragment counts once, at its primary alignment.
"""

import threading
from typing import NamedTuple

import numpy as np

from isoem.bits import PREFETCH_AHEAD, prefetch, wide
from isoem.formats.annotation import MINUS, PLUS, Isoforms
from isoem.formats.rows import SECONDARY
from isoem.jit import inline, kernel
from isoem.results.profile import packed_arrays, packed_depths, profile_bytes
from isoem.rnaseq.compatibility.fitting import read_1_is_reverse
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.junctions import JunctionTally
from isoem.rnaseq.model.ends.variants import Variants
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments

_EXON_STEP = 40  # bases between points, which is less than a read
_MOST_POINTS = 250  # in a part of an exon
_MOST_INTRON_POINTS = 6  # an intron is drawn short
_LEAST_PAGE_BITS = 9  # a table has the segment at every 512th base of the line
_MOST_PAGES = 1 << 22  # on a longer line the pages are longer
_SEGMENTS_PER_CACHE_LINE = 4  # of 64 bytes
_TABULATED_DEPTHS = 1 << 16
_FEWEST_FRAGMENTS = 0.01  # of an isoform with one pair of ends, for it to be kept

ReadProfile = dict[str, np.ndarray]  # packed, so that `joint` can hold one for each sample
_SEGMENT = np.dtype([("start", "i8"), ("first_point", "i4"), ("points_per_base", "f4")])


class _Points(NamedTuple):
    """The points of the line."""

    segments: np.ndarray  # _SEGMENT, and then several that start at the end of the line
    segment_of_page: np.ndarray
    page_bits: int
    line_bounds: np.ndarray
    changes: np.ndarray  # per point: its depth less that of the one before


class _Library(NamedTuple):
    minus_origin: int  # where the minus strand begins on the line; 0 for an unstranded library
    is_reverse: bool  # whether read 1 is antisense
    mates_on_one_strand: bool


class DepthTally:
    """Counts the reads over each point."""

    def __init__(self, sample: Sample, strandedness: str) -> None:
        self._sample = sample
        targets = sample.index.targets
        length = int(targets.line_bounds[-1])
        minus_origin = 0 if strandedness == "unstranded" else length
        self._library = _Library(minus_origin, strandedness == "reverse", bool(sample.geometry.mates_on_one_strand))

        # An exon without a strand lies on both.
        target = targets.sweep_targets
        strand = targets.table["strand"][target]
        is_exon = target < sample.index.sequences.n_isoforms
        tracks = [(0, is_exon)]
        if minus_origin:
            tracks = [(0, is_exon & (strand != MINUS)), (minus_origin, is_exon & (strand != PLUS))]
        starts = np.concatenate([origin + targets.sweep_starts[is_on] for origin, is_on in tracks])
        ends = starts + np.concatenate([targets.sweep_sizes[is_on] for _, is_on in tracks])
        ends.sort(kind="stable")  # a merge sort, quick on what is nearly sorted
        segments = np.empty(2 * len(starts) + 2, _SEGMENT)
        page_bits = max(_LEAST_PAGE_BITS, ((minus_origin + length) // _MOST_PAGES).bit_length())
        pages = np.empty(((minus_origin + length) >> page_bits) + 1, np.int32)
        self._n_segments = _cut_segments(starts, ends, minus_origin + length, segments, pages, page_bits)
        segments.resize(self._n_segments + _SEGMENTS_PER_CACHE_LINE, refcheck=False)
        segments[self._n_segments :] = segments[self._n_segments - 1]
        changes = np.zeros(segments["first_point"][-1] + 1, np.int32)
        self._points = _Points(segments, pages, page_bits, targets.line_bounds, changes)
        self._lock = threading.Lock()

    def add(self, fragments: Fragments) -> None:
        is_counted = np.zeros(len(fragments.rows), bool)
        _mark_primary_placements(fragments, is_counted)
        changes = np.empty((2 * (len(fragments.rows) + len(fragments.introns))), np.int64)
        n_changes = _list_changes(
            fragments, is_counted, self._sample.chromosome_of, self._library, self._points, changes
        )
        _find_points(self._points, changes[:n_changes])
        with self._lock:
            _count(changes[:n_changes], self._points.changes)

    def profile(self, junctions: JunctionTally) -> ReadProfile:
        """The part of the sample's profile that the reads alone give."""
        index = self._sample.index
        reads = self._sample.input
        isoforms = index.reference.isoforms
        segments, _, _, line_bounds, changes = self._points
        segments = segments[: self._n_segments]
        depths = np.cumsum(changes[:-1], dtype=np.int32)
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
            segment_start=segments["start"],
            n_points=np.diff(segments["first_point"]),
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
def _cut_segments(
    starts: np.ndarray, ends: np.ndarray, length: int, out: np.ndarray, pages: np.ndarray, page_bits: int
) -> int:
    """Cut the line at the exons' ascending starts and ends. Returns the number of segments, with the one at its end."""
    n_segments = 0
    n_points = 0
    n_started = 0
    n_ended = 0
    at = 0
    while at < length:
        while n_started < len(starts) and starts[n_started] <= at:
            n_started += 1
        while n_ended < len(ends) and ends[n_ended] <= at:
            n_ended += 1
        end = starts[n_started] if n_started < len(starts) else length
        end = min(end, ends[n_ended] if n_ended < len(ends) else length)
        own_points = min((end - at - 1) // _EXON_STEP + 1, _MOST_POINTS if n_started > n_ended else _MOST_INTRON_POINTS)
        out[n_segments]["start"] = at
        out[n_segments]["first_point"] = n_points
        out[n_segments]["points_per_base"] = own_points / (end - at)
        pages[(at + (1 << page_bits) - 1) >> page_bits : (end >> page_bits) + 1] = n_segments
        n_segments += 1
        n_points += own_points
        at = end
    out[n_segments]["start"] = length
    out[n_segments]["first_point"] = n_points
    return n_segments + 1


@kernel
def _mark_primary_placements(fragments: Fragments, is_marked: np.ndarray) -> None:
    """Mark the rows of one placement of each fragment: the primary one, or the first if that was dropped."""
    placements = fragments.placements
    chosen = 0
    for at, placement in enumerate(placements):
        if placement["fragment"] != placements[chosen]["fragment"] or (
            at != chosen and not fragments.rows[placement["first"]]["flags"] & SECONDARY
        ):
            chosen = at
        if at + 1 == len(placements) or placements[at + 1]["fragment"] != placement["fragment"]:
            is_marked[placements[chosen]["first"]] = True
            if placements[chosen]["second"] != NO_MATE:
                is_marked[placements[chosen]["second"]] = True


@kernel
def _list_changes(
    fragments: Fragments,
    is_counted: np.ndarray,
    chromosome_of: np.ndarray,
    library: _Library,
    points: _Points,
    out: np.ndarray,
) -> int:
    """List where on the line each aligned block starts and ends, in turns. Returns the number of those places."""
    size = 0
    for index, row in enumerate(fragments.rows):
        chromosome = chromosome_of[row["contig"]] if is_counted[index] and row["contig"] >= 0 else -1
        if chromosome >= 0:
            is_minus = read_1_is_reverse(row, library.mates_on_one_strand) != library.is_reverse
            origin = points.line_bounds[chromosome] + library.minus_origin * is_minus
            length = points.line_bounds[chromosome + 1] - points.line_bounds[chromosome]
            out[size] = origin + min(row["start"], length)
            for intron in range(fragments.intron_bounds[index], fragments.intron_bounds[index + 1]):
                out[size + 1] = origin + min(fragments.introns[intron, 0], length)
                out[size + 2] = origin + min(fragments.introns[intron, 1], length)
                size += 2
            out[size + 1] = origin + min(row["end"], length)
            size += 2
    return size


@kernel
def _find_points(points: _Points, places: np.ndarray) -> None:
    """Replace each place on the line by the first point past it. They are the starts and ends of blocks, in turns."""
    last = len(places) - 2
    for at in range(0, len(places), 2):
        prefetch(points.segment_of_page, places[np.uint64(min(at + 8 * PREFETCH_AHEAD, last))] >> points.page_bits)
        sooner = _segment_of_page(points, places[np.uint64(min(at + 4 * PREFETCH_AHEAD, last))])
        prefetch(points.segments, sooner)
        prefetch(points.segments, sooner + _SEGMENTS_PER_CACHE_LINE)
        segment = _segment_of_page(points, places[np.uint64(at)])
        for own in (at, at + 1):
            segment = _segment_from(points.segments, segment, places[np.uint64(own)])
            found = points.segments[np.uint64(segment)]
            offset = (places[np.uint64(own)] - found["start"]) * found["points_per_base"]
            places[np.uint64(own)] = found["first_point"] + int(offset + 0.5)


@inline
def _segment_of_page(points: _Points, place: int) -> int:
    return wide(points.segment_of_page[np.uint64(place >> points.page_bits)])


@inline
def _segment_from(segments: np.ndarray, segment: int, place: int) -> int:
    """The last segment that starts before a place, from one that is no later. Several are tried at once, for speed."""
    while True:
        n_passed = 0
        for step in range(1, _SEGMENTS_PER_CACHE_LINE + 1):
            n_passed += segments[np.uint64(segment + step)]["start"] < place
        segment += n_passed
        if n_passed < _SEGMENTS_PER_CACHE_LINE:
            return segment


@kernel
def _count(points: np.ndarray, changes: np.ndarray) -> None:
    """Raise the depth from the first point of each pair on, and lower it from the second."""
    for at in range(0, len(points), 2):
        prefetch(changes, points[min(at + 4 * PREFETCH_AHEAD, len(points) - 1)])
        changes[np.uint64(points[at])] += 1
        changes[np.uint64(points[at + 1])] -= 1
