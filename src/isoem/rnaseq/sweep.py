"""The line sweep, which finds every target that each fragment is compatible with.

Placements and exons are both sorted along the genome. The sweep keeps the exons that cover its position, and tries
each placement on the targets of those alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from isoem.arrays import sort_by_key, stable_order
from isoem.bits import AHEAD, mix, prefetch, wide
from isoem.formats.annotation import EITHER, MINUS
from isoem.formats.rows import REVERSE, SECOND_MATE
from isoem.jit import inline, kernel
from isoem.rnaseq import fates
from isoem.rnaseq.fit import Fit, Geometry, Read, fit_long, fit_short, read_of
from isoem.rnaseq.fragments import NO_MATE, Fragments, prefetch_placements
from isoem.rnaseq.targets import Targets

MOST_HITS = 1 << 22  # at once; a batch with more is swept in parts

# A hit is a fragment on a target. Start and end count from the target's 5' end, and cost is -log Q.
HIT = np.dtype([("target", "i4"), ("start", "i4"), ("end", "i4"), ("cost", "f4"), ("flags", "u1")])
SENSE, ANTISENSE = 1, 2  # read 1 against the target; both are set if the target has no strand
KNOWN_START, KNOWN_END = 4, 8  # which ends of the fragment were read; a single read's other end is the read's own
PAIRED = KNOWN_START | KNOWN_END


class Hits(NamedTuple):
    """The fragments with any hit, in an order that does not depend on the input's."""

    bounds: np.ndarray
    hits: np.ndarray  # HIT, by target within a fragment
    fragment: np.ndarray  # its number in the batch
    placement: np.ndarray  # of each hit, if asked for


class _Active(NamedTuple):
    """The exons under the sweep, by target."""

    exons: np.ndarray
    ends: np.ndarray  # on the line


class _Candidates(NamedTuple):
    """For each step of the sweep, the exons under it. Steps with the same exons share one stretch of them."""

    ranges: np.ndarray
    exons: np.ndarray


def sweep(
    fragments: Fragments, chromosome_of: np.ndarray, targets: Targets, geometry: Geometry, with_placements: bool = False
) -> Iterator[Hits]:
    """The hits of all fragments, in one or more parts. Also raises the fate of fragments that touch an exon."""
    positions = np.empty(len(fragments.placements), np.int64)
    _anchor(fragments, np.arange(len(positions)), chromosome_of, targets, geometry, positions)
    owner = np.ascontiguousarray(fragments.placements["fragment"])
    active = _Active(np.empty(len(targets.table), np.int32), np.empty(len(targets.table), np.int64))
    room, parts = MOST_HITS, [(0, len(owner))]
    while parts:
        low, high = parts.pop()
        order = low + np.flatnonzero(positions[low:high] >= 0)
        order = order[stable_order(positions[order])]
        candidates = _Candidates(np.empty((len(order), 2), np.int64), np.empty(room, np.int32))
        if (n := _sweep(positions[order], targets, active, candidates)) >= 0:
            found, ranges = np.empty(n, HIT), np.zeros((len(owner), 2), np.int64)
            n = _try_all(fragments, order, candidates, targets, geometry, found, ranges)
            yield _by_fragment(owner, order, found[:n], ranges, len(fragments.fates), with_placements)
        elif owner[low] == owner[high - 1]:
            room *= 2
            parts.append((low, high))
        else:
            middle = int(np.searchsorted(owner, (int(owner[low]) + owner[high - 1] + 1) // 2))
            parts += [(middle, high), (low, middle)]


def _by_fragment(
    owner: np.ndarray, order: np.ndarray, found: np.ndarray, ranges: np.ndarray, n_all: int, with_placements: bool
) -> Hits:
    out = Hits(
        np.zeros(n_all + 1, np.int64),
        np.empty(len(found), HIT),
        np.empty(n_all, np.int32),
        np.empty(len(found) * with_placements, np.int32),
    )
    scratch = np.empty((2, len(found)), np.int64)
    n = _gather(owner, order, found, ranges, np.zeros(n_all, bool), scratch[0], scratch[1], out)
    return Hits(out.bounds[: n + 1], out.hits[: out.bounds[n]], out.fragment[:n], out.placement[: out.bounds[n]])


@kernel
def _anchor(
    fragments: Fragments,
    order: np.ndarray,
    chromosome_of: np.ndarray,
    targets: Targets,
    geometry: Geometry,
    positions: np.ndarray,
) -> None:
    """Each placement's position on the line: the first base of a read's core. -1 if it is off the annotated part."""
    for i in order:
        prefetch_placements(fragments, order, i)
        placement = fragments.placements[i]
        contig = fragments.rows[placement["first"]]["contig"]
        at = read_of(fragments, placement["first"], geometry).core_start
        if placement["second"] != NO_MATE:
            at = min(at, read_of(fragments, placement["second"], geometry).core_start)
            contig = contig if fragments.rows[placement["second"]]["contig"] == contig else -1
        positions[i] = -1
        chromosome = chromosome_of[contig] if contig >= 0 else -1
        if chromosome >= 0:
            at += targets.line_bounds[chromosome]
            positions[i] = at if at < targets.line_bounds[chromosome + 1] else -1


@kernel
def _sweep(positions: np.ndarray, targets: Targets, active: _Active, out: _Candidates) -> int:
    """Returns the number of candidates over all steps, or -1 if that is more than `out` has room for."""
    total = size = n_active = upcoming = next_change = 0
    for step in range(len(positions)):
        if positions[step] >= next_change:
            n_active, upcoming = _advance(targets, active, n_active, upcoming, positions[step])
            if total + n_active > len(out.exons):
                return -1
            next_change = targets.sweep_starts[upcoming] if upcoming < len(targets.sweep_starts) else 2**62
            for k in range(np.uint64(n_active)):
                out.exons[np.uint64(size) + k], next_change = active.exons[k], min(next_change, active.ends[k])
            size += n_active
        out.ranges[step, 0], out.ranges[step, 1] = size - n_active, size
        total += n_active
    return total if total <= len(out.exons) else -1


@inline
def _advance(targets: Targets, active: _Active, n_active: int, upcoming: int, position: int) -> tuple[int, int]:
    """Move the sweep: drop the exons that have ended and take up those that have begun."""
    kept = 0
    for k in range(np.uint64(n_active)):
        active.exons[np.uint64(kept)], active.ends[np.uint64(kept)] = active.exons[k], active.ends[k]
        kept += active.ends[k] > position
    while upcoming < len(targets.sweep_starts) and targets.sweep_starts[np.uint64(upcoming)] <= position:
        end = targets.sweep_ends[np.uint64(upcoming)]
        if end > position:
            exon, at = targets.sweep_exons[upcoming], kept
            while at and active.exons[at - 1] > exon:
                active.exons[at], active.ends[at] = active.exons[at - 1], active.ends[at - 1]
                at -= 1
            active.exons[at], active.ends[at] = exon, end
            kept += 1
        upcoming += 1
    return kept, upcoming


@kernel
def _try_all(
    fragments: Fragments,
    order: np.ndarray,
    candidates: _Candidates,
    targets: Targets,
    geometry: Geometry,
    out: np.ndarray,
    ranges: np.ndarray,
) -> int:
    """Write each placement's hits to out[ranges[i, 0]:ranges[i, 1]]. Returns their number."""
    n = fetched = 0
    for step in range(len(order)):
        prefetch_placements(fragments, order, step)
        later = min(step + AHEAD, len(order) - 1)
        prefetch(ranges, order[later])
        while fetched < candidates.ranges[later, 1]:
            prefetch(targets.exons, candidates.exons[np.uint64(fetched)])
            prefetch(targets.exons, candidates.exons[np.uint64(fetched)] + 2)
            fetched += 1
        first, end = candidates.ranges[step, 0], candidates.ranges[step, 1]
        if first < end:
            placement = fragments.placements[order[step]]
            fragments.fates[placement["fragment"]] = fates.NO_FITTING_ISOFORM
            ranges[order[step], 0] = n
            n = _try_targets(fragments, placement, targets, geometry, candidates.exons[first:end], out, n)
            ranges[order[step], 1] = n
    return n


@inline
def _try_targets(
    fragments: Fragments,
    placement: np.void,
    targets: Targets,
    geometry: Geometry,
    candidates: np.ndarray,
    out: np.ndarray,
    n: int,
) -> int:
    paired = placement["second"] != NO_MATE
    index, mate_index = placement["first"], placement["second"] if paired else placement["first"]
    read, mate = read_of(fragments, index, geometry), read_of(fragments, mate_index, geometry)
    own_flags = fragments.rows[index]["flags"]
    reverse = (own_flags & REVERSE != 0) != (own_flags & SECOND_MATE != 0 and not geometry.mates_on_one_strand)
    if mate.core_start < read.core_start:
        index, mate_index, read, mate = mate_index, index, mate, read
    row, mate_row = fragments.rows[index], fragments.rows[mate_index]
    leftward = row["flags"] & REVERSE != 0
    if paired and (leftward == (mate_row["flags"] & REVERSE != 0)) != geometry.mates_on_one_strand:
        return n
    for k in range(len(candidates)):
        exon = wide(candidates[k])
        number = targets.exons[np.uint64(exon)]["target"]
        target = targets.table[np.uint32(number)]
        fit = _fit(read, row, fragments.introns, targets.exons, exon, target, geometry)
        if paired and fit.cost < np.inf:
            while exon < target["last_exon"] and targets.exons[np.uint64(exon)]["end"] <= mate.core_start:
                exon += 1
            under = targets.exons[np.uint64(exon)]
            if (mate.core_start < under["start"]) | (under["end"] <= mate.core_start):
                continue
            fit = _joined(
                fit, _fit(mate, mate_row, fragments.introns, targets.exons, exon, target, geometry), leftward, geometry
            )
        minus = target["strand"] == MINUS
        start, end = (target["length"] - fit.right, target["length"] - fit.left) if minus else (fit.left, fit.right)
        start, end = max(start, 0), min(end, target["extent"])
        if fit.cost < np.inf and start < end:
            ends = PAIRED if paired else KNOWN_START if leftward == minus else KNOWN_END
            sides = SENSE | ANTISENSE if target["strand"] == EITHER else SENSE if reverse == minus else ANTISENSE
            hit = out[np.uint64(n)]
            hit["target"], hit["cost"], hit["flags"] = number, placement["cost"] + fit.cost, ends | sides
            hit["start"], hit["end"] = start, end
            n += 1
    return n


@inline
def _fit(
    read: Read, row: np.void, introns: np.ndarray, exons: np.ndarray, exon: int, target: np.void, geometry: Geometry
) -> Fit:
    if geometry.long_reads:
        return fit_long(read, introns, exons, exon, target)
    return fit_short(read, row, introns, exons, exon, target)


@inline
def _joined(fit: Fit, mate: Fit, leftward: bool, geometry: Geometry) -> Fit:
    """A pair runs from one mate's 5' end to the other's, so a mate that reads through into adapter does no harm."""
    if geometry.mates_on_one_strand:
        return Fit(fit.cost + mate.cost, min(fit.left, mate.left), max(fit.right, mate.right))
    return Fit(fit.cost + mate.cost, mate.left if leftward else fit.left, fit.right if leftward else mate.right)


@kernel
def _gather(
    owner: np.ndarray,
    order: np.ndarray,
    found: np.ndarray,
    ranges: np.ndarray,
    done: np.ndarray,
    keys: np.ndarray,
    indices: np.ndarray,
    out: Hits,
) -> int:
    """Bring each fragment's hits together. Placements that put it on the same stretch of a target count once."""
    n = end = 0
    for step in range(len(order)):
        i, later = order[step], order[min(step + AHEAD, len(order) - 1)]
        prefetch(owner, later)
        prefetch(ranges, later)
        fragment = owner[i]
        if ranges[i, 0] == ranges[i, 1] or done[fragment]:
            continue
        done[fragment] = True
        low, high = i, i + 1
        while low and owner[low - 1] == fragment:
            low -= 1
        while high < len(owner) and owner[high] == fragment:
            high += 1
        if high == low + 1:
            for at in range(ranges[i, 0], ranges[i, 1]):
                out.hits[end] = found[at]
                if len(out.placement):
                    out.placement[end] = i
                end += 1
        else:
            size = 0
            for placement in range(low, high):
                for at in range(ranges[placement, 0], ranges[placement, 1]):
                    hit = found[at]
                    stretch = mix(mix(0, hit["flags"]), np.int64(hit["start"]) << 32 | hit["end"])
                    keys[size], indices[size] = (
                        np.int64(hit["target"]) << 32 | stretch & 0xFFFFFFFF,
                        placement << 32 | at,
                    )
                    size += 1
            sort_by_key(keys, indices, size)
            for k in range(size):
                hit, is_new = found[indices[k] & 0xFFFFFFFF], k == 0 or keys[k] != keys[k - 1]
                end += is_new
                if is_new or hit["cost"] < out.hits[end - 1]["cost"]:
                    out.hits[end - 1] = hit
                    if len(out.placement):
                        out.placement[end - 1] = indices[k] >> 32
        out.fragment[n], out.bounds[n + 1] = fragment, end
        n += 1
    return n
