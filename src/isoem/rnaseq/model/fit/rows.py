"""The rows of a batch. Fragments of one path whose ends lie in the same pieces are one row, at their mean place."""

from typing import NamedTuple

import numpy as np

from isoem.inference.classes import FragmentWeights
from isoem.rnaseq.compatibility.compatibilities import KNOWN_END, KNOWN_START, PAIRED, PAST_END, Compatibilities
from isoem.rnaseq.evidence.paths import PLACE_UNIT, Paths, Placed, ends_on, start_and_length
from isoem.rnaseq.model.fit.loci import Loci
from isoem.rnaseq.model.fit.problem import Rows
from isoem.rnaseq.model.fit.sample import FitSample
from isoem.runtime.arrays import bounds_of, first_at_least, joined_records, row_of_each, run_starts, take_rows
from isoem.runtime.jit import inline, kernel

_LENGTH_STEP = (
    16  # bases within which lengths count as alike, where they differ from target to target and so tell them apart
)
_MOST_SEARCHED = 48  # of the latest rows; places ascend, so an earlier one seldom matches
_OUTER_STEP = 4  # the same for places in a flank past all pieces, where a few bases decide whether they may stray
_UNCUT_STEP = 256  # and on a pre-mRNA, whose background is level over a thousand bases
_ANY_LOCUS = -1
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


class _Alike(NamedTuple):
    """Which fragments of a path count as alike: those whose ends lie in the same pieces, or else in the same steps."""

    edges: PieceEdges
    by_both_ends: bool  # of a single read too
    outer_step: int  # bases, past a target's pieces
    uncut_step: int  # bases, on a target that has none


def no_pieces(n_targets: int) -> PieceEdges:
    none = np.zeros(n_targets, np.int64)
    return PieceEdges(none, none, np.zeros(0, np.int32), np.zeros(0, np.int32))


def rows_of(sample: FitSample, number: int, loci: Loci, chosen: np.ndarray, edges: PieceEdges) -> SampleRows:
    """The rows of the sample with this number, in the chosen loci."""
    locus, path, share = loci.visits[number].of(chosen)
    step = sample.model.resolution
    rule = _Alike(edges, sample.model.reads_both_ends, step, step)
    visit, fragments = _grouped(sample.paths, path, chosen[locus], loci.of_target, rule)
    found = sample.paths.compatibilities(fragments)
    weights = sample.model.weigh_alignments(found).weights
    row_locus = locus[visit].astype(np.int64)
    is_elsewhere = loci.of_target[found.entries["target"]] != np.repeat(chosen[row_locus], np.diff(found.bounds))
    weights.log_weights[is_elsewhere] = -np.inf
    return SampleRows(found, weights, row_locus, fragments.copies * share[visit])


def fragments_alike(paths: Paths, chosen: np.ndarray, edges: PieceEdges | None) -> Placed:
    """The fragments of the chosen paths, as rows on the pieces of all loci. Without those, only copies are alike."""
    if edges:
        rule = _Alike(edges, False, _OUTER_STEP, _UNCUT_STEP)
        return _grouped(paths, chosen, np.full(len(chosen), _ANY_LOCUS), np.zeros(0, np.int64), rule)[1]
    bounds = paths.place_bounds[chosen[0] : chosen[-1] + 2]
    places = paths.places[bounds[0] : bounds[-1]].astype(np.int64)
    path = np.repeat(chosen, np.diff(bounds))
    firsts = np.flatnonzero(run_starts(path, places))
    return Placed(path[firsts], *np.divmod(places[firsts], PLACE_UNIT), np.diff(firsts, append=len(places)))


def _grouped(
    paths: Paths, path: np.ndarray, locus: np.ndarray, locus_of: np.ndarray, rule: _Alike
) -> tuple[np.ndarray, Placed]:
    """For each row, its visit, and its mean fragment. `path` and `locus` are per visit."""
    groups = np.empty((paths.place_bounds[path + 1] - paths.place_bounds[path]).sum(), _GROUP)
    groups = groups[: _group(paths, path, locus, locus_of, rule, groups)]
    copies = groups["copies"].copy()
    start = groups["start"] // copies
    end = (groups["start"] + groups["length"]) // copies
    return groups["visit"], Placed(path[groups["visit"]], start, end - start, copies)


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
def piece_at(edges: PieceEdges, target: int, place: int, guess: int) -> int:
    """The target's piece that holds a place, or the nearest. `guess` is one of its pieces close by, or -1."""
    if guess < 0:
        return first_at_least(edges.right, place + 1, edges.first[target], edges.end[target] - 1)
    while place >= edges.right[np.uint64(guess)] and guess < edges.end[target] - 1:
        guess += 1
    while place < edges.left[np.uint64(guess)] and guess > edges.first[target]:
        guess -= 1
    return guess


@kernel
def _group(
    paths: Paths, path_of: np.ndarray, loci: np.ndarray, locus_of: np.ndarray, rule: _Alike, out: np.ndarray
) -> int:
    """Sum the fragments of each visit into groups, and return their number. `path_of` and `loci` are per visit."""
    n_groups = 0
    for visit, path in enumerate(path_of):
        entries = paths.entries[paths.entry_bounds[path] : paths.entry_bounds[path + 1]]
        lead = entries[_leading_entry(entries, loci[visit], locus_of, rule.edges)]
        sides = PAIRED if rule.by_both_ends else lead["flags"] & PAIRED
        goes_by_length = False
        for entry in entries:
            goes_by_length |= sides == PAIRED and entry["end"] - entry["start"] != lead["end"] - lead["start"]
        first_group = n_groups
        start_piece = -1
        end_piece = -1
        for place in paths.places[paths.place_bounds[path] : paths.place_bounds[path + 1]]:
            start, length = start_and_length(place)
            own_start, own_end = ends_on(lead, start, length)
            key = (own_end - own_start) // _LENGTH_STEP * goes_by_length
            if sides & KNOWN_START:
                number, start_piece = _bin_at(rule, lead["target"], own_start, start_piece)
                key += number << 40
            if sides & KNOWN_END:
                number, end_piece = _bin_at(rule, lead["target"], own_end - 1, end_piece)
                key += number << 16
            oldest = max(first_group, n_groups - _MOST_SEARCHED)
            at = n_groups - 1
            while at >= oldest and out[np.uint64(at)]["key"] != key:
                at -= 1
            if at < oldest:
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
        if locus == _ANY_LOCUS or locus_of[target] == locus:
            if edges.first[target] < edges.end[target] and not entries[at]["flags"] & PAST_END:
                return at
            if lead < 0:
                lead = at
    return lead


@inline
def _bin_at(rule: _Alike, target: int, place: int, guess: int) -> tuple[int, int]:
    """A number that is the same for places that count as alike, and the nearest piece as the next `guess`."""
    edges = rule.edges
    if edges.first[target] == edges.end[target]:
        return place // rule.uncut_step, guess
    piece = piece_at(edges, target, place, guess)
    if edges.left[piece] <= place < edges.right[piece]:
        return 2 * (piece - edges.first[target]), piece
    return 2 * (place // rule.outer_step) + 1, piece
