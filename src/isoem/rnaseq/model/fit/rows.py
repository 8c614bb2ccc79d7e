"""The rows of a batch. Fragments of one path whose ends lie in the same pieces are one row, at their mean place."""

from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, first_at_least, joined_records, row_of_each, take_rows
from isoem.inference.classes import FragmentWeights
from isoem.jit import inline, kernel
from isoem.rnaseq.compatibility.compatibilities import KNOWN_END, KNOWN_START, PAIRED, PAST_END, Compatibilities
from isoem.rnaseq.evidence.paths import Evidence, Placed, start_and_length
from isoem.rnaseq.model.fit.loci import Loci
from isoem.rnaseq.model.fit.problem import Rows
from isoem.rnaseq.model.fit.sample import FitSample

_LENGTH_STEP = 16  # the same for lengths, where they differ from target to target and so tell them apart
_MOST_SEARCHED = 48  # of the latest rows; places ascend, so an earlier one seldom matches
_GROUP = np.dtype([("key", "i8"), ("visit", "i8"), ("start", "i8"), ("length", "i8"), ("copies", "i8")])


class PieceEdges(NamedTuple):
    """Where some targets are cut into pieces."""

    first: np.ndarray  # per target, its first piece; as is the next, which is past its last
    end: np.ndarray
    left: np.ndarray  # per piece, as is the next; places on the target, as int32
    right: np.ndarray


class SampleRows(NamedTuple):
    """One sample's rows, with all their entries."""

    found: Compatibilities
    weights: FragmentWeights  # of their alignments; -inf for the entries in other loci
    locus: np.ndarray  # per row, as is the next: its place in the batch
    counts: np.ndarray


def no_pieces(n_targets: int) -> PieceEdges:
    none = np.zeros(n_targets, np.int64)
    return PieceEdges(none, none, np.zeros(0, np.int32), np.zeros(0, np.int32))


def rows_of(sample: FitSample, number: int, loci: Loci, chosen: np.ndarray, edges: PieceEdges) -> SampleRows:
    """The rows of the sample with this number, in the chosen loci."""
    evidence = sample.evidence
    locus, path, share = loci.visits[number].of(chosen)
    groups = np.empty((evidence.place_bounds[path + 1] - evidence.place_bounds[path]).sum(), _GROUP)
    by_both_ends = sample.model.reads_both_ends
    groups = groups[
        : _group(evidence, path, chosen[locus], loci.of_target, edges, by_both_ends, sample.model.resolution, groups)
    ]
    visit = groups["visit"]
    copies = groups["copies"].copy()
    start = groups["start"] // copies
    end = (groups["start"] + groups["length"]) // copies
    found = evidence.compatibilities(Placed(path[visit], start, end - start, copies))
    weights = sample.model.weigh_alignments(found).weights
    row_locus = locus[visit].astype(np.int64)
    is_elsewhere = loci.of_target[found.entries["target"]] != np.repeat(chosen[row_locus], np.diff(found.bounds))
    weights.log_weights[is_elsewhere] = -np.inf
    return SampleRows(found, weights, row_locus, copies * share[visit])


def kept_rows(
    own: SampleRows, is_kept: np.ndarray, entries: np.ndarray, fixed_mass: np.ndarray
) -> tuple[np.ndarray, Rows]:
    """The rows that have any of the kept entries, and the locus of each. `entries` are the kept ones, as ROW_ENTRY."""
    sizes = np.bincount(row_of_each(own.found.bounds)[is_kept], minlength=len(own.counts))
    used = np.flatnonzero(sizes)
    return own.locus[used], Rows(bounds_of(sizes[used]), own.counts[used], fixed_mass[used], entries)


def joined_rows(parts: list[tuple[np.ndarray, Rows]], n_loci: int) -> tuple[np.ndarray, Rows]:
    """The rows of all samples in order of locus, and where each locus's begin."""
    locus = np.concatenate([own_locus for own_locus, _ in parts])
    rows = parts[0][1]
    if len(parts) > 1:
        order = np.argsort(locus, kind="stable")
        sizes = np.concatenate([np.diff(own.bounds) for _, own in parts])
        bounds, entries = take_rows(bounds_of(sizes), order)
        rows = Rows(
            bounds,
            np.concatenate([own.counts for _, own in parts])[order],
            np.concatenate([own.fixed_mass for _, own in parts])[order],
            joined_records([own.entries for _, own in parts]).take(entries),
        )
    return bounds_of(np.bincount(locus, minlength=n_loci)), rows


@inline
def piece_at(edges: PieceEdges, target: int, place: int) -> int:
    """The target's piece that holds a place, or the nearest."""
    return first_at_least(edges.right, place + 1, edges.first[target], edges.end[target] - 1)


@kernel
def _group(
    evidence: Evidence,
    paths: np.ndarray,
    loci: np.ndarray,
    locus_of: np.ndarray,
    edges: PieceEdges,
    by_both_ends: bool,
    step: int,
    out: np.ndarray,
) -> int:
    """Sum the fragments of each visit into groups, and return their number. `paths` and `loci` are per visit."""
    n_groups = 0
    for visit, path in enumerate(paths):
        entries = evidence.entries[evidence.entry_bounds[path] : evidence.entry_bounds[path + 1]]
        lead = entries[_leading_entry(entries, loci[visit], locus_of, edges)]
        sides = PAIRED if by_both_ends else lead["flags"] & PAIRED
        goes_by_length = False
        for entry in entries:
            goes_by_length |= sides == PAIRED and entry["end"] - entry["start"] != lead["end"] - lead["start"]
        first_group = n_groups
        for place in evidence.places[evidence.place_bounds[path] : evidence.place_bounds[path + 1]]:
            start, length = start_and_length(place)
            key = length // _LENGTH_STEP * goes_by_length
            if sides & KNOWN_START:
                key += _bin_at(edges, lead["target"], lead["start"] + start, step) << 40
            if sides & KNOWN_END:
                key += _bin_at(edges, lead["target"], lead["end"] + start + length - 1, step) << 16
            at = n_groups - 1
            while at >= max(first_group, n_groups - _MOST_SEARCHED) and out[at]["key"] != key:
                at -= 1
            if at < max(first_group, n_groups - _MOST_SEARCHED):
                at = n_groups
                n_groups += 1
                out[at]["key"] = key
                out[at]["visit"] = visit
                out[at]["start"] = out[at]["length"] = out[at]["copies"] = 0
            out[at]["start"] += start
            out[at]["length"] += length
            out[at]["copies"] += 1
    return n_groups


@inline
def _leading_entry(entries: np.ndarray, locus: int, locus_of: np.ndarray, edges: PieceEdges) -> int:
    """The first entry in the locus, and if possible the first that has pieces and is within its annotated ends."""
    lead = -1
    for at in range(len(entries)):
        target = entries[at]["target"]
        if locus_of[target] == locus:
            if edges.first[target] < edges.end[target] and not entries[at]["flags"] & PAST_END:
                return at
            if lead < 0:
                lead = at
    return lead


@inline
def _bin_at(edges: PieceEdges, target: int, place: int, step: int) -> int:
    """A number that is the same for places that count as alike: even within the target's pieces, and else odd."""
    if edges.first[target] < edges.end[target]:
        piece = piece_at(edges, target, place)
        if edges.left[piece] <= place < edges.right[piece]:
            return 2 * (piece - edges.first[target])
    return 2 * (place // step) + 1
