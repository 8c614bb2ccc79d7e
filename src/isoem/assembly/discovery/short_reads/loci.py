"""The known genes with their reads, as the search sees them: one `Locus` at a time.

The genome is tiled with segments, and the fragments are threaded through those as for assembly (`graph.py`). Only
fragments that begin in an inner exon or near a splice site are used. The outer parts of first and last exons tell more
of where molecules end than of how they are spliced.
"""

from typing import NamedTuple

import numpy as np

from isoem.assembly.discovery.junctions import Judged
from isoem.assembly.discovery.odds import LEFT, RIGHT
from isoem.assembly.discovery.short_reads.nascent import nascent_in
from isoem.assembly.graph import SegmentReads, background_of, segment_hashes
from isoem.assembly.junctions import Junctions
from isoem.assembly.nodes import Nodes, nodes_at
from isoem.formats.annotation.transcripts import Isoforms
from isoem.rnaseq.evidence.intervals import TRACK, find_rows, introns_of, origins_of
from isoem.rnaseq.evidence.junctions import UNIT
from isoem.rnaseq.reference.segments import cut_within, is_within
from isoem.runtime.arrays import bounds_of, counted_from, distinct, merged, row_of_each, stable_order, take_rows

NEAR_SITE = 200  # bases, about a fragment's length
_LADDER = np.array([60, 120, 300, 450, 700, 1000, 1400, 1900, 2500, 3200])  # bases from a new site at which it may end
_FLANK = 400  # bases of a locus past its outermost splice sites, which hold the fragments that cross those


class Locus(NamedTuple):
    """Segments and junctions are numbered from 0, from left to right. Positions are places."""

    start: np.ndarray  # per segment, as are the next seven
    end: np.ndarray
    hashes: np.ndarray
    is_exonic: np.ndarray  # in a known isoform
    is_used: np.ndarray
    depth: np.ndarray  # reads over a base
    crossing: np.ndarray  # reads that run on, unspliced, into the next segment
    nascent: np.ndarray  # fragments a base
    read_classes: np.ndarray  # READ_CLASS, sorted by left_first
    background: np.ndarray  # per read class, the rate at which nascent RNA gives it
    tail: np.ndarray  # per junction, as are the next six: the segment on its left
    head: np.ndarray  # and on its right
    reads: np.ndarray
    strand: np.ndarray
    is_known: np.ndarray
    genes: np.ndarray  # see `Judged`, as for the next
    log_odds: np.ndarray
    known: np.ndarray  # (known isoforms, junctions) uint8: a *chain*, with a 1 for each junction that it has
    known_ends: np.ndarray  # (known isoforms, 2): by side
    known_strand: np.ndarray


class _Exons(NamedTuple):
    """The known exons, as places."""

    start: np.ndarray
    end: np.ndarray
    is_inner: np.ndarray


def _exons_of(known: Isoforms, is_stranded: bool) -> _Exons:
    origin = origins_of(known, is_stranded)[row_of_each(known.exon_bounds)]
    is_inner = np.ones(len(origin), bool)
    is_inner[known.exon_bounds[:-1]] = is_inner[known.exon_bounds[1:] - 1] = False
    return _Exons(origin + known.exon_start, origin + known.exon_end, is_inner)


def _read_sites(junctions: Junctions) -> np.ndarray:
    return distinct(np.r_[junctions.start[junctions.reads > 0], junctions.end[junctions.reads > 0]])


def tiling(known: Isoforms, junctions: Junctions, n_chromosomes: int, is_stranded: bool) -> Nodes:
    """Segments that cover every track, cut at all edges of exons, and more finely near the sites that have reads."""
    exons = _exons_of(known, is_stranded)
    sites = _read_sites(junctions)
    near = np.r_[sites - NEAR_SITE, sites + NEAR_SITE]
    is_new = ~junctions.is_known
    rungs = np.r_[(junctions.start[is_new, None] - _LADDER).ravel(), (junctions.end[is_new, None] + _LADDER).ravel()]
    near = near[~is_within(near, *merged(exons.start[exons.is_inner], exons.end[exons.is_inner]))]
    tracks = np.arange(2 * n_chromosomes + 1) * TRACK
    places = np.r_[exons.start, exons.end, junctions.start, junctions.end, near, rungs]
    return nodes_at(*cut_within(tracks[:-1], tracks[1:], places))


class Loci:
    """A locus is a run of overlapping junctions and inner exons, with the known isoforms that reach into it."""

    def __init__(
        self,
        nodes: Nodes,
        judged: Judged,
        reads: SegmentReads,
        known: Isoforms,
        is_stranded: bool,
        length_weights: np.ndarray,
        mean_span: float,
    ) -> None:
        self._nodes = nodes
        self._judged = judged
        junctions = judged.junctions
        exons = _exons_of(known, is_stranded)
        self._set_segments(exons, reads)
        self._tail = np.searchsorted(nodes.end, junctions.start)
        self._head = np.searchsorted(nodes.start, junctions.end)

        intron_start, intron_end, _ = introns_of(known, is_stranded)
        self._introns = find_rows(junctions, intron_start, intron_end)
        self._intron_bounds = bounds_of(np.diff(known.exon_bounds) - 1)
        self._known_ends = np.c_[exons.start[known.exon_bounds[:-1]], exons.end[known.exon_bounds[1:] - 1]]
        self._known_strand = known.strand.astype(np.int64)

        # A terminal exon with a new junction near it may be an inner one of another isoform.
        is_new = ~junctions.is_known
        near_new = merged(*(np.r_[junctions.start[is_new], junctions.end[is_new]] + own for own in (-_FLANK, _FLANK)))
        joins = exons.is_inner | is_within(exons.start, *near_new) | is_within(exons.end, *near_new)
        starts = np.r_[exons.start[joins], junctions.start - NEAR_SITE]
        start, end = merged(starts, np.r_[exons.end[joins], junctions.end + NEAR_SITE])
        self._junction_bounds = np.r_[np.searchsorted(junctions.start, start), len(junctions.start)]
        self._first = np.searchsorted(nodes.end, start + NEAR_SITE - _FLANK, "right")
        self._end = np.searchsorted(nodes.start, end - NEAR_SITE + _FLANK)
        self._set_members(start, end)

        classes = reads.read_classes[self._is_used[reads.read_classes["left_first"]]]
        self._read_classes = classes[stable_order(classes["left_first"])]
        self._class_bounds = np.searchsorted(self._read_classes["left_first"], [self._first, self._end])
        self._nascent, spliced = nascent_in(
            nodes, self._is_exonic, reads.read_classes, junctions, self._first, mean_span
        )
        self._background = background_of(self._read_classes, nodes.start, self._nascent, length_weights, spliced)
        spliced_before = np.r_[0, np.cumsum(junctions.reads)]
        self.spliced_reads = np.diff(spliced_before[self._junction_bounds]) * (np.diff(self._member_bounds) > 0)

    def _set_segments(self, exons: _Exons, reads: SegmentReads) -> None:
        start, end, *_ = self._nodes
        sites = _read_sites(self._judged.junctions)
        is_near_site = np.searchsorted(sites, end + NEAR_SITE) > np.searchsorted(sites, start - NEAR_SITE, "right")
        is_inner = is_within(start, *merged(exons.start[exons.is_inner], exons.end[exons.is_inner]))
        self._is_used = is_inner | is_near_site
        self._is_exonic = is_within(start, *merged(exons.start, exons.end))
        self._hashes = segment_hashes(len(start))
        self._depth = reads.bases / UNIT / (end - start)
        self._crossing = reads.crossing / UNIT

    def _set_members(self, start: np.ndarray, end: np.ndarray) -> None:
        """List for each locus the known isoforms that overlap it."""
        first = np.searchsorted(end, self._known_ends[:, LEFT], "right")
        bounds = bounds_of(np.searchsorted(start, self._known_ends[:, RIGHT]) - first)
        isoform = row_of_each(bounds)
        locus = counted_from(first, bounds)
        self._members = isoform[stable_order(locus)]
        self._member_bounds = bounds_of(np.bincount(locus, minlength=len(start)))

    def junctions_of(self, number: int) -> slice:
        return slice(*self._junction_bounds[number : number + 2].tolist())

    def locus(self, number: int) -> Locus:
        first = int(self._first[number])
        own = slice(first, int(self._end[number]))
        introns = self.junctions_of(number)
        junctions, genes, log_odds = self._judged
        start = self._nodes.start[own]
        end = self._nodes.end[own]

        begin_here = slice(*self._class_bounds[:, number].tolist())
        classes = self._read_classes[begin_here]
        ends_here = np.maximum(classes["left_last"], classes["right_last"]) < own.stop
        classes = classes[ends_here]
        for field in ("left_first", "left_last", "right_first", "right_last"):
            classes[field] -= first

        members = self._members[slice(*self._member_bounds[number : number + 2].tolist())]
        bounds, uses = take_rows(self._intron_bounds, members)
        junction = self._introns[uses] - introns.start
        is_here = (junction >= 0) & (junction < introns.stop - introns.start)  # or else only a last exon reaches in
        known = np.zeros((len(members), introns.stop - introns.start), np.uint8)
        known[row_of_each(bounds)[is_here], junction[is_here]] = 1
        return Locus(
            start=start,
            end=end,
            hashes=self._hashes[own],
            is_exonic=self._is_exonic[own],
            is_used=self._is_used[own],
            depth=self._depth[own],
            crossing=self._crossing[own],
            nascent=self._nascent[own],
            read_classes=classes,
            background=self._background[begin_here][ends_here],
            tail=self._tail[introns] - first,
            head=self._head[introns] - first,
            reads=junctions.reads[introns],
            strand=junctions.strand[introns],
            is_known=junctions.is_known[introns],
            genes=genes[introns],
            log_odds=log_odds[introns],
            known=known,
            known_ends=self._known_ends[members],
            known_strand=self._known_strand[members],
        )
