"""The evidence for real ends: for each fragment, its two ends on the genome and the stretched targets that it fits.

The targets are held as a read class, so a fragment takes only 13 bytes. One that fits several loci is drawn into one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, joined_records, stable_order
from isoem.bits import mix, wide
from isoem.formats.annotation import MINUS
from isoem.inference.classes import ClassTable, FragmentWeights, ReadClasses
from isoem.jit import inline, kernel
from isoem.rnaseq.compatibility.compatibilities import (
    KNOWN_END,
    KNOWN_START,
    MULTI_MAPPED,
    PAIRED,
    Compatibilities,
    prefetch_target,
)
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.compatibility.training_sample import ENOUGH_FRAGMENTS
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.signal import EndSignal
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES
from isoem.rnaseq.reference.ends import LEFT, RIGHT
from isoem.rnaseq.reference.targets import Targets
from isoem.workers import Workers

FRAGMENT = np.dtype(
    [
        ("read_class", "i4"),
        ("ends", "i4", 2),  # outward, by side; where only a read's end is known, that one
        ("known", "u1"),  # bit 1 << side is set if the fragment's own end was read on that side
    ]
)
_UNANNOTATED_HANDICAP = 12.0  # nats; so a flank or a pre-mRNA gets a fragment only if no other locus's exons fit it
_PSEUDO_FRAGMENTS = 0.5  # in a locus, so that one without fragments of its own can still be drawn
_DRAW_BITS = 24  # of a hash, for one random number
_NO_LOCUS = -1


class Library(NamedTuple):
    """What is known of a sample before its ends are."""

    strandedness: str
    signal: EndSignal
    log_abundance: np.ndarray  # per locus, roughly


class Limits(NamedTuple):
    """The fragments after which no further batch is taken."""

    per_locus: int
    in_all: int


class LocusFragments(NamedTuple):
    """All fragments, locus after locus."""

    classes: ReadClasses  # over the stretched targets
    fragments: np.ndarray  # FRAGMENT
    bounds: np.ndarray  # per locus
    multi_mapped_share: np.ndarray  # per target, of the fragments that fit it

    def of_locus(self, locus: int) -> np.ndarray:
        return self.fragments[self.bounds[locus] : self.bounds[locus + 1]]


class _Drawn(NamedTuple):
    """Some compatibilities, with each fragment in one locus."""

    weights: FragmentWeights  # -inf outside that locus
    fragments: np.ndarray  # FRAGMENT, still without their classes
    locus: np.ndarray
    by_target: np.ndarray  # (2, targets): the entries of all fragments, and of those with several placements


def library_of(
    training_sample: list[Compatibilities],
    strandedness: str,
    signal: EndSignal,
    layout: EndLayout,
) -> Library:
    """A sample's `Library`. A locus's abundance is the number of training fragments that fit it alone."""
    counts = np.full(layout.n_loci, _PSEUDO_FRAGMENTS)
    for part in training_sample:
        if len(part.entries):
            is_allowed = part.entries["flags"] & ALLOWED_SIDES[strandedness] != 0
            locus = layout.locus[part.entries["target"]]
            highest = np.maximum.reduceat(np.where(is_allowed, locus, _NO_LOCUS), part.bounds[:-1])
            lowest = np.minimum.reduceat(np.where(is_allowed, locus, len(counts)), part.bounds[:-1])
            counts += np.bincount(highest[highest == lowest], minlength=len(counts))
    return Library(strandedness, signal, np.log(counts))


class Evidence:
    """Collects the fragments of one or more samples."""

    def __init__(self, layout: EndLayout) -> None:
        self.layout = layout
        self._table = ClassTable(len(layout.locus))
        self._fragments = [np.zeros(0, FRAGMENT)]
        self._loci = [np.zeros(0, np.int32)]
        self._by_target = np.zeros((2, len(layout.locus)), np.int64)

    def add(self, sample: Sample, library: Library, batches: list[range], limits: Limits, workers: Workers) -> int:
        """Add the fragments of these batches, until a limit is reached. Returns the number of batches used."""
        stretched = replace(sample, index=sample.index._replace(swept_targets=self.layout.stretched))

        def draw(batch: range) -> list[_Drawn]:
            return [_drawn(part, library, self.layout) for part in stretched.sweep_batch(batch).parts]

        n_taken = np.zeros(self.layout.n_loci, np.int64)
        # Work that is under way at the limit is wasted, which matters only if the limit is a few batches away.
        map_batches = workers.map_sparingly if limits.in_all <= ENOUGH_FRAGMENTS else workers.map
        for n_used, parts in enumerate(map_batches(draw, batches), start=1):
            has_room = np.append(n_taken < limits.per_locus, False)  # the last is for _NO_LOCUS
            for weights, fragments, locus, by_target in parts:
                self._by_target += by_target
                is_taken = has_room[locus]
                fragments = fragments.take(np.flatnonzero(is_taken))
                fragments["read_class"] = self._table.add(weights._replace(multiplicity=is_taken.astype(np.int64)))
                self._fragments.append(fragments)
                self._loci.append(locus[is_taken])
                n_taken += np.bincount(locus[is_taken], minlength=len(n_taken))
            if n_taken.sum() >= limits.in_all:
                return n_used
        return len(batches)

    def by_locus(self) -> LocusFragments:
        locus = np.concatenate(self._loci)
        self._loci = [locus]
        self._fragments = [joined_records(self._fragments)]
        fragments = self._fragments[0].take(stable_order(locus))  # many times as fast as indexing records
        classes, place = self._table.placed_classes()
        fragments["read_class"] = place[fragments["read_class"]]
        bounds = bounds_of(np.bincount(locus, minlength=self.layout.n_loci))
        return LocusFragments(classes, fragments, bounds, self._by_target[1] / np.maximum(self._by_target[0], 1))


def _drawn(found: Compatibilities, library: Library, layout: EndLayout) -> _Drawn:
    n_fragments = len(found.fragment)
    weights = FragmentWeights(
        bounds=found.bounds,
        items=np.ascontiguousarray(found.entries["target"]),
        log_weights=np.empty(len(found.entries), np.float32),
        multiplicity=np.ones(n_fragments, np.int64),
    )
    by_target = np.zeros((2, len(layout.locus)), np.int32)
    out = _Drawn(weights, np.zeros(n_fragments, FRAGMENT), np.empty(n_fragments, np.int32), by_target)
    _weigh(found.entries, ALLOWED_SIDES[library.strandedness], library.signal.log_pair_lengths, weights.log_weights)
    _draw(found, layout.stretched, layout.flanks, layout.locus, library.log_abundance, out)
    if library.signal.shows_both_ends:
        out.fragments["known"] = 1 << LEFT | 1 << RIGHT
    return out


@kernel
def _weigh(entries: np.ndarray, allowed_sides: int, log_probability: np.ndarray, out: np.ndarray) -> None:
    """The log weights without what depends on a target's ends: bias, and whether a single read's fragment fits."""
    for at, entry in enumerate(entries):
        size = entry["end"] - entry["start"]
        if not entry["flags"] & allowed_sides:
            out[at] = -np.inf
        elif entry["flags"] & PAIRED != PAIRED:
            out[at] = -entry["cost"]
        else:
            out[at] = log_probability[size] - entry["cost"] if size < len(log_probability) else -np.inf


@kernel
def _draw(
    found: Compatibilities,
    targets: Targets,
    flanks: np.ndarray,
    locus: np.ndarray,
    log_abundance: np.ndarray,
    out: _Drawn,
) -> None:
    """Draw each fragment's locus by weight times abundance, and take its ends from its best entry there."""
    log_weights = out.weights.log_weights
    for fragment in range(len(out.locus)):
        first = found.bounds[fragment]
        end = found.bounds[fragment + 1]
        best = first
        best_score = -np.inf
        own_locus = _NO_LOCUS
        log_odds = 0.0
        for at in range(first, end):
            prefetch_target(found.entries, at, targets.table)
            entry = found.entries[at]
            out.by_target[0, entry["target"]] += 1
            out.by_target[1, entry["target"]] += entry["flags"] & MULTI_MAPPED != 0
            if locus[entry["target"]] != own_locus:
                own_locus = locus[entry["target"]]
                log_odds = log_abundance[own_locus] + _gumbel(mix(found.fragment[fragment], own_locus))
            score = log_weights[at] + log_odds
            if not _touches_annotated_exons(entry, targets.table[entry["target"]], flanks):
                score -= _UNANNOTATED_HANDICAP
            if score > best_score:
                best = at
                best_score = score

        out.locus[fragment] = locus[found.entries[best]["target"]] if best_score > -np.inf else _NO_LOCUS
        _set_ends(found.entries[best], targets, out.fragments[fragment])
        for at in range(first, end):
            if locus[found.entries[at]["target"]] != out.locus[fragment]:
                log_weights[at] = -np.inf


@inline
def _gumbel(random_bits: int) -> float:
    """Noise such that the largest of several log odds plus noise is a draw in proportion to the odds."""
    uniform = ((mix(0, random_bits) & (1 << _DRAW_BITS) - 1) + 0.5) / (1 << _DRAW_BITS)
    return -np.log(-np.log(uniform))


@inline
def _from_left(entry: np.void, target: np.void) -> tuple[int, int]:
    """An entry's start and end, counted from its target's leftmost base."""
    if target["strand"] == MINUS:
        return wide(target["length"] - entry["end"]), wide(target["length"] - entry["start"])
    return wide(entry["start"]), wide(entry["end"])


@inline
def _touches_annotated_exons(entry: np.void, target: np.void, flanks: np.ndarray) -> bool:
    left, right = _from_left(entry, target)
    is_inside = right > flanks[LEFT, entry["target"]] and left < target["length"] - flanks[RIGHT, entry["target"]]
    return is_inside and not target["is_pre_mrna"]


@inline
def _set_ends(entry: np.void, targets: Targets, fragment: np.void) -> None:
    target = targets.table[entry["target"]]
    left, right = _from_left(entry, target)
    fragment["ends"][LEFT] = -_coordinate(left, target, targets.exons)
    fragment["ends"][RIGHT] = _coordinate(right - 1, target, targets.exons) + 1
    side_of_start = RIGHT if target["strand"] == MINUS else LEFT
    knows_start = entry["flags"] & KNOWN_START != 0
    knows_end = entry["flags"] & KNOWN_END != 0
    fragment["known"] = knows_start << side_of_start | knows_end << 1 - side_of_start


@inline
def _coordinate(from_left: int, target: np.void, exons: np.ndarray) -> int:
    """Where a base of a target is on the genome."""
    exon = target["last_exon"]
    while exon > target["first_exon"] and exons[exon]["offset"] > from_left:
        exon -= 1
    return exons[exon]["start"] + from_left - exons[exon]["offset"]
