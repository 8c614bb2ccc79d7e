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

from isoem.formats.annotation import MINUS
from isoem.inference.classes import FragmentWeights
from isoem.jit import inline, kernel
from isoem.rnaseq.compatibility.compatibilities import CROSSES_END, MULTI_MAPPED, PAIRED, Compatibilities
from isoem.rnaseq.model.background.segments import Line, Segments, origin_of, segment_at
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.rnaseq.model.weights import WeightTables, bias_factor
from isoem.rnaseq.reference.bases import PackedBases
from isoem.rnaseq.reference.targets import Targets

_NO_PLACE = -1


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


def places_of(segments: Segments, rates: np.ndarray, first_item: int) -> Places:
    """`rates` is a guess at each isoform's abundance, and is above 0."""
    segment_use = segments.exons.sum_per_segment(rates[segments.exon_isoform], segments.n_segments)
    site_use = np.zeros(2 * segments.n_segments + 2, np.float32)
    site_use[segments.sites] = segments.sum_per_site(segments.intron_use(rates), segments.sites)
    segment_use = (segment_use * segments.line.is_exonic).astype(np.float32)
    return Places(segments.line, segment_use, site_use, len(rates), first_item)


def with_background(
    found: Compatibilities, weights: FragmentWeights, places: Places, targets: Targets, model: FragmentedModel
) -> WithBackground:
    """`weights` are those of `found`, entry by entry."""
    room = 2 * len(found.entries)
    out = WithBackground(
        weights._replace(
            bounds=np.zeros(len(found.bounds), np.int64),
            items=np.empty(room, np.int32),
            log_weights=np.empty(room, np.float32),
        ),
        np.empty(room, np.int32),
    )
    _add_entries(found, weights, places, targets, model.tables, model.sequences.bases, out)
    used = out.weights.bounds[-1]
    trimmed = out.weights._replace(items=out.weights.items[:used], log_weights=out.weights.log_weights[:used])
    return WithBackground(trimmed, out.source[:used])


@kernel
def _add_entries(
    found: Compatibilities,
    weights: FragmentWeights,
    places: Places,
    targets: Targets,
    tables: WeightTables,
    bases: PackedBases,
    out: WithBackground,
) -> None:
    n_entries = 0
    known = -1  # the last entry whose place was looked up
    place = _NO_PLACE
    for fragment in range(len(found.fragment)):
        first = found.bounds[fragment]
        end = found.bounds[fragment + 1]
        best = -1  # of the entries on isoforms
        for at in range(first, end):
            if found.entries[at]["target"] < places.n_isoforms and weights.log_weights[at] > -np.inf:
                _put(out, n_entries, weights.items[at], weights.log_weights[at], at)
                n_entries += 1
                if best < 0 or weights.log_weights[at] > weights.log_weights[best]:
                    best = at

        # The genome's bases are not held, so background borrows the sequence bias of that entry.
        log_bias = 0.0
        if best >= 0 and (tables.bias.has_ends or tables.bias.has_gc):
            log_bias = np.log(bias_factor(found.entries[best], False, tables, targets.table, bases))

        first_background = n_entries
        for at in range(first, end):
            entry = found.entries[at]
            if weights.log_weights[at] == -np.inf:
                continue
            if not (known >= first and _has_same_path(entry, found.entries[known])):
                known = at
                place = _place_of(entry, places, targets)
            if place != _NO_PLACE:
                log_weight = log_bias - entry["cost"]
                if entry["flags"] & PAIRED == PAIRED:  # a single read's fragment always fits
                    log_weight += tables.log_probability[entry["end"] - entry["start"]]
                n_entries = _merge(out, first_background, n_entries, places.first_item + place, log_weight, at)
        out.weights.bounds[fragment + 1] = n_entries


@inline
def _has_same_path(entry: np.void, other: np.void) -> bool:
    """Whether two entries of a fragment lie alike on the genome. With one placement, their length and cost tell."""
    is_as_long = entry["end"] - entry["start"] == other["end"] - other["start"]
    is_alike = (entry["cost"] == other["cost"]) & (entry["flags"] == other["flags"])
    return is_as_long & is_alike & (entry["flags"] & (MULTI_MAPPED | CROSSES_END) == 0)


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


@inline
def _place_of(entry: np.void, places: Places, targets: Targets) -> int:
    """The place that sets the level of background on an entry's path, or _NO_PLACE if there can be none."""
    target = targets.table[entry["target"]]
    exons = targets.exons
    if entry["end"] > target["length"]:  # in the poly(A) tail
        return _NO_PLACE
    is_minus = target["strand"] == MINUS
    left = target["length"] - entry["end"] if is_minus else entry["start"]
    right = target["length"] - entry["start"] if is_minus else entry["end"]

    last_exon = target["last_exon"]
    while exons[last_exon]["offset"] >= right:
        last_exon -= 1
    first_exon = last_exon
    while exons[first_exon]["offset"] > left:
        first_exon -= 1
    origin = origin_of(places.line, target["chromosome"], is_minus)
    start = origin + exons[first_exon]["start"] + left - exons[first_exon]["offset"]
    end = origin + exons[last_exon]["start"] + right - exons[last_exon]["offset"]
    if first_exon == last_exon:
        return _least_used_segment(places, start, end)

    # Only an intron that leads away from the path's junctions can be in the same molecule.
    on_left = _most_used_site(places, start, origin + exons[first_exon]["end"], 1)
    on_right = _most_used_site(places, origin + exons[last_exon]["start"], end, 0)
    site = on_left if places.site_use[on_left] > places.site_use[on_right] else on_right
    return len(places.segment_use) + site if places.site_use[site] > 0 else _NO_PLACE


@inline
def _least_used_segment(places: Places, start: int, end: int) -> int:
    segment = segment_at(places.line, start)
    least = segment
    while places.line.edges[segment + 1] < end:
        segment += 1
        if places.segment_use[segment] < places.segment_use[least]:
            least = segment
    return least


@inline
def _most_used_site(places: Places, start: int, end: int, side: int) -> int:
    """The most used site of one side (0 for introns' left ends) inside a stretch; or site 1, which no intron has."""
    segment = segment_at(places.line, start) + 1
    most = 1
    while places.line.edges[segment] < end:
        if places.site_use[2 * segment + side] > places.site_use[most]:
            most = 2 * segment + side
        segment += 1
    return most
