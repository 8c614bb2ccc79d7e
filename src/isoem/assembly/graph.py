"""The second pass over the fragments: the splice graph, and the read classes on it.

`read_classes_of` follows each fragment through the `nodes`. Fragments that run over the same segments form a read
class. `Graph` joins the segments by edges, and hands out one `Locus` at a time to `selection`.

The segments of a read are identified by the sum of their hashes. So with running sums of the hashes along a path,
whether the path holds the read is one comparison.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from isoem.assembly.junctions import Junctions
from isoem.assembly.nodes import Coverage, Nodes
from isoem.assembly.survey import TRIM, core_block, placed_reads, union_of, weighed
from isoem.formats.annotation.transcripts import MINUS, PLUS, UNKNOWN_STRAND, Isoforms
from isoem.rnaseq.compatibility.blocks import Geometry, Read
from isoem.rnaseq.evidence.intervals import TRACK, origins_of
from isoem.rnaseq.evidence.junctions import UNIT
from isoem.rnaseq.reads.fragments import Fragments
from isoem.rnaseq.reference.segments import segment_at
from isoem.runtime.arrays import bounds_of, first_at_least, row_of_each, run_starts, stable_order, take_rows
from isoem.runtime.bits import mix, wide
from isoem.runtime.jit import inline, kernel

# A single read is both the left and the right read of its class.
READ_CLASS = np.dtype(
    [
        ("key", "i8"),  # a hash that identifies the class
        ("weight", "i8"),  # of its fragments, where a fragment is UNIT
        ("left_hash", "i8"),  # the sum of the hashes of the left read's segments
        ("right_hash", "i8"),
        ("left_first", "i4"),  # the left read's first segment
        ("left_last", "i4"),
        ("right_first", "i4"),
        ("right_last", "i4"),
        # The fragment's length, less a path's bases from the start of left_first to the start of right_last; or NO_GAP.
        ("length_offset", "i4"),
        ("is_spliced", "i2"),  # whether either read crosses a junction
        ("has_new_junction", "i2"),  # whether one of those is not annotated
    ]
)
EDGE = np.dtype(
    [
        ("tail", "i4"),  # the segment on its left
        ("head", "i4"),  # the segment on its right
        ("count", "f4"),  # the reads that cross it
        ("strand", "i2"),  # a junction's strand, or UNKNOWN_STRAND
        ("is_junction", "i2"),  # if not, the two segments touch
    ]
)
NO_GAP = -(2**31)  # the length offset where the mates leave no gap in which paths could differ
_LENGTH_BIN = 24  # bases to which length offsets are rounded, so that similar fragments share a class
_UNSPLICED, _KNOWN, _NEW, _FALSE = range(4)  # a read by its junctions
_TRACKS = {"unstranded": (0, 0), "forward": (0, 1), "reverse": (1, 0)}  # where read 1 is forward, and reverse


class SegmentReads(NamedTuple):
    """Fragments on the segments of the whole genome. A fragment weighs UNIT."""

    read_classes: np.ndarray  # READ_CLASS
    bases: np.ndarray  # per segment, the aligned bases times their weights
    crossing: np.ndarray  # per segment, the weight of the reads that run on, unspliced, into the next segment


class Locus(NamedTuple):
    """The splice graph of one locus. Its segments are numbered from 0, from left to right."""

    first: int  # the number of its first segment in the whole graph
    start: np.ndarray  # per segment, as are the next five
    end: np.ndarray
    hashes: np.ndarray
    depth: np.ndarray  # the mean number of reads over a base
    rise: np.ndarray  # as in `Coverage`
    fall: np.ndarray
    edges: np.ndarray  # EDGE, sorted by head
    read_classes: np.ndarray  # READ_CLASS, sorted by left_first
    known: np.ndarray  # (known isoforms, segments) uint8, with a 1 where the isoform holds the segment
    strand: int  # that of its track, or UNKNOWN_STRAND in an unstranded library


class Graph:
    """The splice graph of the whole genome, divided into loci.

    A locus is all that lies under a run of overlapping or touching segments and junctions on one track. Locus i has
    the segments from `bounds[i]` up to `bounds[i + 1]`, and `fragments[i]` fragments.
    """

    def __init__(
        self,
        nodes: Nodes,
        coverage: Coverage,
        junctions: Junctions,
        reads: SegmentReads,
        known: Isoforms,
        stranded: bool,
    ) -> None:
        self.nodes = nodes
        self.coverage = coverage
        self._stranded = stranded
        loci = union_of(np.r_[nodes.start, junctions.start], np.r_[nodes.end, junctions.end])
        self.bounds = np.r_[np.searchsorted(nodes.start, loci.start), len(nodes.start)]

        self._hashes = segment_hashes(len(nodes.start))
        self._depth = reads.bases / UNIT / (nodes.end - nodes.start)
        self._edges = _edges_of(nodes, junctions, reads.crossing)
        self._edge_bounds = np.asarray(np.searchsorted(self._edges["head"], self.bounds))

        self._read_classes, locus_of_class = _classes_by_locus(reads.read_classes, self.bounds)
        n_loci = len(loci.start)
        self._class_bounds = bounds_of(np.bincount(locus_of_class, minlength=n_loci))
        self.fragments = np.bincount(locus_of_class, self._read_classes["weight"], n_loci) / UNIT

        # A known exon is the segments from its first up to, but not including, its end.
        origin = np.repeat(origins_of(known, stranded), np.diff(known.exon_bounds))
        self._exon_first = np.searchsorted(nodes.start, origin + known.exon_start)
        self._exon_end = np.searchsorted(nodes.start, origin + known.exon_end)
        self._exon_bounds = known.exon_bounds
        first_segment = self._exon_first[known.exon_bounds[:-1]]
        self._known_order = stable_order(first_segment)
        self._known_bounds = np.asarray(np.searchsorted(first_segment[self._known_order], self.bounds))

    def locus(self, number: int) -> Locus:
        low, high = self.bounds[number : number + 2].tolist()
        edges = self._edges[self._edge_bounds[number] : self._edge_bounds[number + 1]].copy()
        edges["tail"] -= low
        edges["head"] -= low
        strand = UNKNOWN_STRAND
        if self._stranded:
            strand = MINUS if self.nodes.start[low] & TRACK else PLUS
        return Locus(
            first=low,
            start=self.nodes.start[low:high],
            end=self.nodes.end[low:high],
            hashes=self._hashes[low:high],
            depth=self._depth[low:high],
            rise=self.coverage.rise[low:high],
            fall=self.coverage.fall[low:high],
            edges=edges,
            read_classes=self._read_classes[self._class_bounds[number] : self._class_bounds[number + 1]],
            known=self._known_paths(number, low, high),
            strand=strand,
        )

    def _known_paths(self, number: int, low: int, high: int) -> np.ndarray:
        """`Locus.known` for a locus with the segments from `low` up to `high`."""
        isoforms = self._known_order[self._known_bounds[number] : self._known_bounds[number + 1]]
        changes = np.zeros((len(isoforms), high - low + 1), np.int8)  # 1 where an exon begins, -1 after it
        if len(isoforms):
            bounds, exons = take_rows(self._exon_bounds, isoforms)
            row = row_of_each(bounds)
            changes[row, self._exon_first[exons] - low] += 1
            changes[row, self._exon_end[exons] - low] -= 1
        return np.ascontiguousarray(changes.cumsum(axis=1)[:, :-1], np.uint8)


def _classes_by_locus(classes: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The read classes in order, with segments numbered within their locus, and the locus of each.

    Pairs whose mates lie in different loci are dropped.
    """
    classes = classes[stable_order(classes["left_first"])]
    locus = np.searchsorted(bounds, classes["left_first"], "right") - 1
    is_in_one_locus = np.maximum(classes["right_last"], classes["left_last"]) < bounds[locus + 1]
    classes = classes[is_in_one_locus]
    locus = locus[is_in_one_locus]
    for field in ("left_first", "left_last", "right_first", "right_last"):
        classes[field] -= bounds[locus]
    return classes, locus


def _edges_of(nodes: Nodes, junctions: Junctions, crossing: np.ndarray) -> np.ndarray:
    """An EDGE for each pair of touching segments and for each junction, sorted by head."""
    touching = np.flatnonzero(nodes.end[:-1] == nodes.start[1:])
    edges = np.zeros(len(touching) + len(junctions.start), EDGE)
    edges["tail"] = np.r_[touching, np.searchsorted(nodes.end, junctions.start)]
    edges["head"] = np.r_[touching + 1, np.searchsorted(nodes.start, junctions.end)]
    edges["count"] = np.r_[crossing[touching] / UNIT, junctions.reads]
    edges["strand"][len(touching) :] = junctions.strand
    edges["is_junction"][len(touching) :] = 1
    return edges[stable_order(edges["head"])]


def read_classes_of(
    fragments: Fragments,
    chromosome_of: np.ndarray,
    geometry: Geometry,
    library: str,
    nodes: Nodes,
    junctions: Junctions,
) -> SegmentReads:
    """The read classes and coverage of one chunk. Placements with a junction that was judged false are left out."""
    out = SegmentReads(
        read_classes=np.empty(len(fragments.placements), READ_CLASS),
        bases=np.zeros(len(nodes.start), np.int64),
        crossing=np.zeros(len(nodes.start), np.int64),
    )
    tracks = np.array(_TRACKS[library])
    fragments, weights = weighed(fragments)
    n_written = _thread(fragments, weights, chromosome_of, tracks, geometry, nodes, junctions, out)
    return out._replace(read_classes=_merged(out.read_classes[:n_written]))


def joined(parts: Iterable[SegmentReads]) -> SegmentReads:
    """The sum of one or more chunks or samples."""
    waiting: list[np.ndarray] = []
    bases = np.zeros(1, np.int64)  # the first sum broadcasts these to one per segment
    crossing = np.zeros(1, np.int64)
    for part in parts:
        bases = bases + part.bases
        crossing = crossing + part.crossing
        waiting.append(part.read_classes)
        # Merge only when the new classes far outnumber the merged ones, so that these are not sorted too often.
        if sum(map(len, waiting[1:])) > 2 * len(waiting[0]):
            waiting = [_merged(np.concatenate(waiting))]
    return SegmentReads(read_classes=_merged(np.concatenate(waiting)), bases=bases, crossing=crossing)


def _merged(classes: np.ndarray) -> np.ndarray:
    """One read class per key, with the total weight, sorted by key."""
    order = np.argsort(classes["key"])
    first = np.flatnonzero(run_starts(classes["key"][order]))
    out = classes[order[first]]
    if len(first):
        out["weight"] = np.add.reduceat(classes["weight"][order], first)
    return out


@kernel
def _thread(
    fragments: Fragments,
    weights: np.ndarray,
    chromosome_of: np.ndarray,
    tracks: np.ndarray,
    geometry: Geometry,
    nodes: Nodes,
    junctions: Junctions,
    out: SegmentReads,
) -> int:
    """Add each usable placement to the coverage in `out`, and write a read class for it. Returns their number."""
    n_written = 0
    introns = fragments.introns
    for index, placement in enumerate(fragments.placements):
        weight = weights[index]
        left, right, is_reverse = placed_reads(fragments, index, geometry)
        contig = fragments.rows[placement["first"]]["contig"]
        origin = (2 * chromosome_of[contig] + tracks[np.int64(is_reverse)]) * TRACK
        kind = max(_junction_kind(left, introns, origin, junctions), _junction_kind(right, introns, origin, junctions))
        if kind == _FALSE or chromosome_of[contig] < 0:
            continue

        left_run = _follow(left, introns, origin, weight, nodes, out)
        is_pair = placement["second"] >= 0
        right_run = _follow(right, introns, origin, weight, nodes, out) if is_pair else left_run
        length_offset = _length_offset(left, right, left_run, right_run, nodes)
        is_spliced = kind != _UNSPLICED

        read_class = out.read_classes[n_written]
        read_class["key"] = mix(mix(mix(0, left_run.hash_sum), right_run.hash_sum), 2 * length_offset + is_spliced)
        read_class["weight"] = weight
        read_class["left_hash"] = left_run.hash_sum
        read_class["right_hash"] = right_run.hash_sum
        read_class["left_first"] = left_run.first
        read_class["left_last"] = left_run.last
        read_class["right_first"] = right_run.first
        read_class["right_last"] = right_run.last
        read_class["length_offset"] = length_offset
        read_class["is_spliced"] = is_spliced
        read_class["has_new_junction"] = kind == _NEW
        n_written += 1
    return n_written


class _SegmentRun(NamedTuple):
    """The segments that one read runs over."""

    first: int
    last: int
    hash_sum: int


@inline
def _follow(read: Read, introns: np.ndarray, origin: int, weight: int, nodes: Nodes, out: SegmentReads) -> _SegmentRun:
    """The segments of a read's core. Also adds the read to the coverage in `out`."""
    first = 0
    segment = 0
    hash_sum = 0
    for block in range(read.core_first_block, read.core_last_block + 1):
        start, end = core_block(read, introns, block)
        start += origin
        end += origin
        segment = wide(nodes.number[segment_at(nodes.line, start)])
        if block == read.core_first_block:
            first = segment
        while True:
            overlap = min(end, nodes.end[segment]) - max(start, nodes.start[segment])
            out.bases[segment] += weight * overlap
            hash_sum += _segment_hash(segment)
            if end <= nodes.end[segment]:
                break
            out.crossing[segment] += weight
            segment += 1
    return _SegmentRun(first, segment, hash_sum)


@inline
def _length_offset(left: Read, right: Read, left_run: _SegmentRun, right_run: _SegmentRun, nodes: Nodes) -> int:
    """The `length_offset` of a pair's READ_CLASS, at the middle of its bin."""
    if right_run.first <= left_run.last:
        return NO_GAP
    if right_run.first == left_run.last + 1 and nodes.end[left_run.last] >= nodes.start[right_run.first]:
        return NO_GAP
    length_on_genome = right.core_end - left.core_start + 2 * TRIM
    offset = length_on_genome - (nodes.start[right_run.last] - nodes.start[left_run.first])
    return offset // _LENGTH_BIN * _LENGTH_BIN + _LENGTH_BIN // 2


@inline
def _junction_kind(read: Read, introns: np.ndarray, origin: int, junctions: Junctions) -> int:
    """The kind of the most doubtful intron in the read's core. One that the real junctions lack is _FALSE."""
    kind = _UNSPLICED
    for intron in range(read.first_intron + read.core_first_block, read.first_intron + read.core_last_block):
        start = origin + introns[intron, 0]
        end = origin + introns[intron, 1]
        at = first_at_least(junctions.start, start, 0, len(junctions.start))
        while at < len(junctions.start) and junctions.start[at] == start and junctions.end[at] != end:
            at += 1
        if at == len(junctions.start) or junctions.start[at] != start:
            return _FALSE
        kind = max(kind, _KNOWN if junctions.is_known[at] else _NEW)
    return kind


@inline
def weight_on_path(
    read_class: np.void, hashes_before: np.ndarray, bases_before: np.ndarray, length_weights: np.ndarray
) -> float:
    """The weight of the fragment length that a path implies; 0 if the class does not fit it.

    The first two arrays are per segment and one more: the sums of the path's hashes and bases before the segment.
    """
    left_hash = hashes_before[read_class["left_last"] + 1] - hashes_before[read_class["left_first"]]
    right_hash = hashes_before[read_class["right_last"] + 1] - hashes_before[read_class["right_first"]]
    if left_hash != read_class["left_hash"] or right_hash != read_class["right_hash"]:
        return 0.0
    if read_class["length_offset"] == NO_GAP:
        return 1.0
    between = bases_before[read_class["right_last"]] - bases_before[read_class["left_first"]]
    return length_weights[max(min(between + read_class["length_offset"], len(length_weights) - 1), 0)]


def length_weights_of(probability: np.ndarray) -> np.ndarray:
    """By fragment length, its probability over that of the commonest. The last is 0, and stands for all longer ones."""
    return np.append(np.trim_zeros(probability, "b"), 0) / probability.max()


def background_of(
    classes: np.ndarray, start: np.ndarray, levels: np.ndarray, length_weights: np.ndarray, spliced_share: float = 0.0
) -> np.ndarray:
    """Each read class's rate as a piece of the genome, whose segments have these `levels`.

    One with known junctions gets the `spliced_share` of that, and one with a new junction nothing.
    """
    first = classes["left_first"]
    last = classes["right_last"]
    length = start[last] - start[first] + classes["length_offset"]
    weight = np.where(classes["length_offset"] == NO_GAP, 1, length_weights.take(length, mode="clip"))
    weight = np.where(classes["is_spliced"], spliced_share * (classes["has_new_junction"] == 0), weight)
    return (np.minimum(levels[first], levels[last]) * weight).astype(np.float32)


def segment_hashes(n_segments: int) -> np.ndarray:
    hashes = np.empty(n_segments, np.int64)
    _hash_segments(hashes)
    return hashes


@inline
def _segment_hash(segment: int) -> int:
    return mix(0, segment)


@kernel
def _hash_segments(out: np.ndarray) -> None:
    for segment in range(len(out)):
        out[segment] = _segment_hash(segment)
