"""A fragment's entries as background. They take the place of its entries on pre-mRNAs.

Each entry on a target is a path along the genome, and background could have taken that path too:

- A path without a junction may be nascent RNA or DNA. Its level is that of its least used segment, since a fragment
  that reaches into an intron comes from a molecule that still holds that intron.
- A path with a junction may be nascent RNA if it also runs through a splice site into an intron: one intron is gone
  and the next is not. Its level is that of the site.

A place is a segment or a site, numbered in that order. It is the item of the entry, counted from `first_item`.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MINUS
from isoem.inference.classes import FragmentWeights
from isoem.rnaseq.compatibility.compatibilities import (
    CROSSES_END,
    MULTI_MAPPED,
    PAIRED,
    Compatibilities,
)
from isoem.rnaseq.model.background.tracks import GeneSegments, Line, origin_of
from isoem.rnaseq.reference.segments import segment_at
from isoem.rnaseq.reference.targets import Targets
from isoem.runtime.jit import inline, kernel

_NO_PLACE = -1
_NO_PATH = -1
# Where a fragment lies on the tracks. Without a junction, its first block ends at `end` and its last starts at `start`.
_PATH = np.dtype([("start", "i8"), ("first_block_end", "i8"), ("last_block_start", "i8"), ("end", "i8")])


class Places(NamedTuple):
    """What decides the place of a path."""

    line: Line
    segment_use: np.ndarray  # roughly, the abundance of the isoforms that have the segment in an exon; float32
    site_use: np.ndarray  # the same for those that splice at the site
    n_isoforms: int
    first_item: int  # one past the items of targets

    @property
    def n_places(self) -> int:
        return len(self.segment_use) + len(self.site_use)


class WithBackground(NamedTuple):
    """Fragments with their entries on isoforms, and then those as background."""

    weights: FragmentWeights
    source: np.ndarray  # per entry, the entry of the compatibilities that gave it


class _Paths(NamedTuple):
    """The paths of some entries. Neighbouring entries of a fragment mostly share one."""

    of_entry: np.ndarray  # its number among the distinct ones, or _NO_PATH if background cannot have taken it
    distinct: np.ndarray  # _PATH


def places_of(segments: GeneSegments, rates: np.ndarray, first_item: int) -> Places:
    """`rates` is a guess at each isoform's abundance, and is above 0."""
    segment_use = segments.exons.sum_per_segment(rates[segments.exon_isoform], segments.n_segments)
    site_use = np.zeros(2 * segments.n_segments + 2, np.float32)
    site_use[segments.sites] = segments.sum_per_site(segments.intron_use(rates), segments.sites)
    segment_use = (segment_use * segments.line.is_exonic).astype(np.float32)
    return Places(segments.line, segment_use, site_use, len(rates), first_item)


def with_background(
    found: Compatibilities,
    weights: FragmentWeights,
    places: Places,
    targets: Targets,
    log_probability: np.ndarray,
    log_bias: np.ndarray,
) -> WithBackground:
    """`weights` are those of `found`, entry by entry. `log_probability` is by a pair's length.

    The weights and the isoforms' rates leave out the factors of the sequence. The background's levels hold them,
    so each is divided by the mean factor of its locus, whose log is `log_bias` by target.
    """
    room = 2 * len(found.entries)
    out = WithBackground(
        weights._replace(
            bounds=np.zeros(len(found.bounds), np.int64),
            items=np.empty(room, np.int32),
            log_weights=np.empty(room, np.float32),
        ),
        np.empty(room, np.int32),
    )
    paths = _Paths(np.empty(len(found.entries), np.int32), np.empty(len(found.entries), _PATH))
    n_paths = _find_paths(found, weights.log_weights, places.line, targets, paths)
    path_places = np.empty(n_paths, np.int32)
    _place_paths(paths.distinct[:n_paths], places, path_places)
    place_of_entry = np.append(path_places, np.int32(_NO_PLACE))[paths.of_entry]
    _add_entries(found, weights, place_of_entry, places, log_probability, log_bias, out)
    used = out.weights.bounds[-1]
    trimmed = out.weights._replace(items=out.weights.items[:used], log_weights=out.weights.log_weights[:used])
    return WithBackground(trimmed, out.source[:used])


@kernel
def _add_entries(
    found: Compatibilities,
    weights: FragmentWeights,
    place_of_entry: np.ndarray,
    places: Places,
    log_probability: np.ndarray,
    log_bias: np.ndarray,
    out: WithBackground,
) -> None:
    n_entries = 0
    for fragment in range(len(found.fragment)):
        first = found.bounds[fragment]
        end = found.bounds[fragment + 1]
        for at in range(first, end):
            if found.entries[at]["target"] < places.n_isoforms and weights.log_weights[at] > -np.inf:
                _put(out, n_entries, weights.items[at], weights.log_weights[at], at)
                n_entries += 1

        first_background = n_entries
        for at in range(first, end):
            entry = found.entries[at]
            place = place_of_entry[at]
            if place != _NO_PLACE:
                log_weight = -log_bias[entry["target"]] - entry["cost"]
                if entry["flags"] & PAIRED == PAIRED:  # a single read's fragment always fits
                    log_weight += log_probability[entry["end"] - entry["start"]]
                n_entries = _merge(out, first_background, n_entries, places.first_item + place, log_weight, at)
        out.weights.bounds[fragment + 1] = n_entries


@inline
def _put(out: WithBackground, at: int, item: int, log_weight: float, source: int) -> None:
    out.weights.items[at] = item
    out.weights.log_weights[at] = log_weight
    out.source[at] = source


@inline
def _merge(out: WithBackground, first: int, end: int, item: int, log_weight: float, source: int) -> int:
    """Enter an item among the ascending entries first:end, and return their new end. One that is there counts once."""
    at = end
    while at > first and out.weights.items[at - 1] > item:
        at -= 1
    if at > first and out.weights.items[at - 1] == item:
        if np.float32(log_weight) >= out.weights.log_weights[at - 1]:  # in a tie the later, which is a pre-mRNA
            _put(out, at - 1, item, log_weight, source)
        return end
    for moved in range(end, at, -1):
        _put(out, moved, out.weights.items[moved - 1], out.weights.log_weights[moved - 1], out.source[moved - 1])
    _put(out, at, item, log_weight, source)
    return end + 1


@kernel
def _find_paths(found: Compatibilities, log_weights: np.ndarray, line: Line, targets: Targets, out: _Paths) -> int:
    """Fill in the paths, and return the number of distinct ones."""
    n_paths = 0
    path = _NO_PATH
    for fragment in range(len(found.fragment)):
        known = -1  # the fragment's last entry whose path was worked out
        for at in range(found.bounds[fragment], found.bounds[fragment + 1]):
            entry = found.entries[at]
            if log_weights[at] == -np.inf:
                out.of_entry[at] = _NO_PATH
                continue
            if known < 0 or not _has_same_path(entry, found.entries[known]):
                known = at
                path = _NO_PATH
                target = targets.table[entry["target"]]
                if entry["end"] <= target["length"] + target["flank_3_prime"]:  # and not in the poly(A) tail
                    _set_path(entry, line, targets, out.distinct[n_paths])
                    path = n_paths
                    n_paths += 1
            out.of_entry[at] = path
    return n_paths


@inline
def _has_same_path(entry: np.void, other: np.void) -> bool:
    """Whether two entries of a fragment lie alike on the genome. With one placement, their length and cost tell."""
    is_as_long = entry["end"] - entry["start"] == other["end"] - other["start"]
    is_alike = (entry["cost"] == other["cost"]) & (entry["flags"] == other["flags"])
    return is_as_long & is_alike & (entry["flags"] & (MULTI_MAPPED | CROSSES_END) == 0)


@inline
def _set_path(entry: np.void, line: Line, targets: Targets, path: np.void) -> None:
    target = targets.table[entry["target"]]
    exons = targets.exons
    is_minus = target["strand"] == MINUS
    left = target["length"] - entry["end"] if is_minus else entry["start"]
    right = target["length"] - entry["start"] if is_minus else entry["end"]

    last_exon = target["last_exon"]
    while exons[np.uint64(last_exon)]["offset"] >= right:
        last_exon -= 1
    first_exon = last_exon
    while exons[np.uint64(first_exon)]["offset"] > left:
        first_exon -= 1
    opening = exons[np.uint64(first_exon)]
    closing = exons[np.uint64(last_exon)]
    origin = origin_of(line, target["chromosome"], is_minus)
    path["start"] = origin + opening["start"] + left - opening["offset"]
    path["end"] = origin + closing["start"] + right - closing["offset"]
    path["first_block_end"] = min(origin + opening["end"], path["end"])
    path["last_block_start"] = max(origin + closing["start"], path["start"])


@kernel
def _place_paths(paths: np.ndarray, places: Places, out: np.ndarray) -> None:
    """For each path, the place that sets the level of background on it, or _NO_PLACE if there can be none."""
    for number, path in enumerate(paths):
        if path["first_block_end"] == path["end"]:
            out[number] = _least_used_segment(places, path["start"], path["end"])
            continue
        # Only an intron that leads away from the path's junctions can be in the same molecule.
        on_left = _most_used_site(places, path["start"], path["first_block_end"], 1)
        on_right = _most_used_site(places, path["last_block_start"], path["end"], 0)
        site = on_left if places.site_use[on_left] > places.site_use[on_right] else on_right
        out[number] = len(places.segment_use) + site if places.site_use[site] > 0 else _NO_PLACE


@inline
def _least_used_segment(places: Places, start: int, end: int) -> int:
    segment = segment_at(places.line.segments, start)
    least = segment
    while places.line.segments.edges[segment + 1] < end:
        segment += 1
        if places.segment_use[segment] < places.segment_use[least]:
            least = segment
    return least


@inline
def _most_used_site(places: Places, start: int, end: int, side: int) -> int:
    """The most used site of one side (0 for introns' left ends) inside a stretch; or site 1, which no intron has."""
    segment = segment_at(places.line.segments, start) + 1
    most = 1
    while places.line.segments.edges[segment] < end:
        if places.site_use[2 * segment + side] > places.site_use[most]:
            most = 2 * segment + side
        segment += 1
    return most
