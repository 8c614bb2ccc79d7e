"""Finding the fragments that take one way through the segments, so that the line sweep need see only one of them.

The genome is cut at every edge of every target's exons. Short reads with the same junctions, whose ends lie in the same
segments, fit the same targets at the same costs. They differ only in where they begin and end there, by as much as they
do on the genome. A read's end that lies so near an edge that bases may stray over it counts by its exact position.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.alignments import rows as flags
from isoem.formats.alignments.rows import EDGE_BASES
from isoem.rnaseq.compatibility.blocks import Geometry, block_size, whole_read
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.evidence.shapes import Weighted
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments, direction_of, outer_ends
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.rnaseq.reference.segments import Segments, cut_at, is_within, segment_at, segment_near
from isoem.runtime.arrays import merged, numbered
from isoem.runtime.bits import mix, wide
from isoem.runtime.jit import inline, kernel

STRETCH_BITS = 13  # the ends of one route's fragments lie within 2^13 bases, which lets a place be held in 4 bytes
_COST_STEPS = 1 << 12  # to a nat; finer than the evidence holds them
_ODD = 0x2545F4914F6CDD1D  # a multiplier that spreads bits upward; `mix` finishes the hash


class Routes(NamedTuple):
    """The routes of some fragments."""

    first_fragment: np.ndarray  # per route
    route: np.ndarray  # per fragment
    shifts: (
        np.ndarray
    )  # (fragments, 2): its two outer ends less those of its route's first, in the direction of reading


class RouteMap(NamedTuple):
    """The line, cut wherever the fit of a read can change."""

    segments: Segments
    is_past_open_end: np.ndarray  # per segment. There a fit goes by the fragment's middle, and so by both exact ends.
    line_bounds: np.ndarray


class _Layout(NamedTuple):
    map: RouteMap
    chromosome_of: np.ndarray
    geometry: Geometry


def route_map(index: TranscriptIndex) -> RouteMap:
    swept = index.swept_targets
    molecules = index.molecules
    origin = swept.line_bounds[molecules.chromosome]
    starts = origin + molecules.starts
    ends = origin + molecules.ends
    is_open = swept.table["has_open_ends"] > 0
    outer_starts = (origin + swept.exons["start"][swept.table["first_exon"]])[is_open]
    outer_ends = (origin + swept.exons["end"][swept.table["last_exon"]])[is_open]
    past_open_ends = merged(np.r_[outer_starts, ends[is_open]], np.r_[starts[is_open], outer_ends])
    edges = [swept.line_bounds, swept.sweep_starts, swept.sweep_ends, starts - EDGE_BASES, ends + EDGE_BASES]
    segments = cut_at(np.concatenate([*edges, *past_open_ends]), int(swept.line_bounds[-1]))
    return RouteMap(segments, is_within(segments.edges, *past_open_ends), swept.line_bounds)


def routes_of(weighted: Weighted, sample: Sample, where: RouteMap) -> Routes:
    """The routes of fragments that each have a placement."""
    n_fragments = len(weighted.multiplicity)
    # The fit of a long read, or of mates on one strand, changes from base to base.
    if sample.fit_rule.goes_by_score or sample.geometry.mates_on_one_strand:
        return Routes(np.arange(n_fragments), np.arange(n_fragments, dtype=np.int32), np.zeros((n_fragments, 2), int))
    hashes = np.empty(n_fragments, np.int64)
    ends = np.empty((n_fragments, 2), np.int64)
    layout = _Layout(where, sample.chromosome_of, sample.geometry)
    _hash_routes(weighted, layout, np.zeros(4, np.int64), hashes, ends)
    first_fragment, route = numbered(hashes)
    return Routes(first_fragment, route, ends - ends.take(first_fragment, axis=0).take(route, axis=0))


@inline
def _with(state: int, value: int) -> int:
    """A quick step of a hash."""
    state = (state ^ value) * _ODD
    return state ^ state >> 29


@kernel
def _hash_routes(
    weighted: Weighted, layout: _Layout, guesses: np.ndarray, hashes: np.ndarray, ends: np.ndarray
) -> None:
    """`guesses` is scratch, for the latest segment of each end of each mate."""
    fragments = weighted.fragments
    fragment = -1
    state = 0
    for placement in fragments.placements:
        direction = direction_of(fragments, placement)
        first_end, second_end = outer_ends(fragments, placement)
        first_end *= direction
        second_end *= direction
        if placement["fragment"] != fragment:
            fragment = placement["fragment"]
            ends[fragment, 0] = first_end
            ends[fragment, 1] = second_end
            well = fragments.labels[fragment]["well"] if len(fragments.labels) else 0
            state = _with(1, weighted.multiplicity[fragment] << 24 | well << 8 | fragments.fates[fragment])
            state = _with(state, first_end >> STRETCH_BITS << 32 ^ second_end >> STRETCH_BITS)
        else:
            state = _with(_with(state, first_end - ends[fragment, 0]), second_end - ends[fragment, 1])
        state = _with(state, int(placement["cost"] * _COST_STEPS) << 32 ^ min(second_end - first_end, 1))
        for mate in range(1 + (placement["second"] != NO_MATE)):
            index = placement["second"] if mate else placement["first"]
            state, is_past_open_end = _with_row(state, fragments, index, layout, guesses[2 * mate :])
            if is_past_open_end:
                state = _with(state, first_end << 32 ^ second_end)
        hashes[fragment] = mix(0, state)


@inline
def _with_row(state: int, fragments: Fragments, index: int, layout: _Layout, guesses: np.ndarray) -> tuple[int, bool]:
    """The hash with all that decides a row's fit, and whether the row reaches past an open end."""
    where = layout.map
    row = fragments.rows[index]
    chromosome = layout.chromosome_of[row["contig"]] if row["contig"] >= 0 else -1
    state = _with(state, wide(chromosome) << 8 | row["flags"] & (flags.REVERSE | flags.SECOND_MATE))
    if chromosome < 0 or where.line_bounds[chromosome] == where.line_bounds[chromosome + 1]:
        return state, False
    read = whole_read(fragments, index)
    for intron in range(read.first_intron, read.first_intron + read.last_block):
        state = _with(state, wide(fragments.introns[intron, 0]) << 32 | fragments.introns[intron, 1])

    margin = layout.geometry.most_stray
    origin = where.line_bounds[chromosome]
    length = where.line_bounds[chromosome + 1] - origin
    is_past_open_end = False
    for side in range(2):
        position = read.end if side else read.start
        clip = wide(row["right_clip"] if side else row["left_clip"])
        reach = clip * layout.geometry.with_clips
        low = position - 1 - (margin if side else reach)
        high = position + (reach if side else margin)
        segment = segment_near(where.segments, origin + max(0, min(low, length - 1)), guesses[side])
        guesses[side] = segment
        is_near_edge = (low < 0) | (where.segments.edges[segment + 1] <= origin + high)
        is_past_open_end |= where.is_past_open_end[segment]
        is_past_open_end |= (
            is_near_edge and where.is_past_open_end[segment_at(where.segments, origin + min(high, length - 1))]
        )
        if is_near_edge or block_size(read, fragments.introns, side * read.last_block) <= margin:
            mismatches = wide(row["right_mismatches"] if side else row["left_mismatches"])
            cost = wide(row["mismatch_cost"]) << 16 | row["flags"] & flags.HAS_QUALITIES if mismatches else 0
            state = _with(state, -1 - (position << 24 | clip << 8 | mismatches))
            state = _with(state, cost << 8 | min(margin, read.size // 4))
        else:
            state = _with(state, segment << 16 | reach)
    return state, is_past_open_end
