"""Trying each placement on its candidate targets: the two loops that every rule of fit shares.

A rule (`short_reads.py`, `long_reads.py`) is two inline functions:

    read_of(fragments, row number, geometry) -> Read                which part of a read is its core
    fit(read, row, introns, exons, exon, target, geometry) -> Match   how it fits, if its core starts in that exon

`anchor_loop` and `fitting_loop` build the loops around them, so that the rule is compiled into the loop. A rule wraps
each in a kernel of its own, because numba caches only plain functions on disk, and bundles the two as a `FitRule`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from isoem.formats.alignments.rows import EDGE_BASES, REVERSE, SECOND_MATE
from isoem.formats.annotation.transcripts import MINUS, UNKNOWN_STRAND
from isoem.rnaseq.compatibility.blocks import Geometry, Read
from isoem.rnaseq.compatibility.compatibilities import (
    ANTISENSE,
    CROSSES_END,
    KNOWN_END,
    KNOWN_START,
    PAIRED,
    PAST_END,
    SENSE,
    SPLICED,
    TURNED,
    ByPlacement,
)
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reads.fragments import NO_MATE, Fragments, prefetch_placements
from isoem.rnaseq.reference.targets import Targets
from isoem.runtime.bits import PREFETCH_AHEAD, prefetch, wide
from isoem.runtime.jit import inline

OFF_THE_LINE = -1  # the position of a placement that lies beyond the annotated part of the genome


class Match(NamedTuple):
    """A read or a pair on one target. Its ends include clipped bases, and may lie outside the target."""

    cost: float  # in nats, against a target that holds all aligned and clipped bases; infinite if it does not fit
    left: int  # counted from the target's leftmost base, as is the next
    right: int
    credit: float  # nats of the placement's own cost that this target explains, as by an exon in its clip


NO_FIT = Match(np.inf, 0, 0, 0.0)


class Batch(NamedTuple):
    """What the loops read."""

    fragments: Fragments
    targets: Targets
    geometry: Geometry


class Candidates(NamedTuple):
    """The exons under each step of the sweep. Those of step s are exons[ranges[s, 0]:ranges[s, 1]], by target."""

    ranges: np.ndarray
    exons: np.ndarray


ReadOf = Callable[[Fragments, int, Geometry], Read]
FitOf = Callable[[Read, np.void, np.ndarray, np.ndarray, int, np.void, Geometry], Match]
AnchorLoop = Callable[[Batch, np.ndarray, np.ndarray, np.ndarray], None]
FittingLoop = Callable[[Batch, np.ndarray, Candidates, ByPlacement], int]


class FitRule(NamedTuple):
    """How a protocol's reads fit a target, as the two kernels that the sweep calls."""

    anchor_all: AnchorLoop
    fit_all: FittingLoop
    goes_by_score: bool = False  # whether placements cost what `reads/scores.py` says, and not `reads/quality.py`


def anchor_loop(read_of: ReadOf) -> AnchorLoop:
    """The loop that finds each placement's position on the line: the first base of its leftmost core."""

    @inline
    def anchor_all(batch: Batch, order: np.ndarray, chromosome_of: np.ndarray, positions: np.ndarray) -> None:
        fragments = batch.fragments
        line_bounds = batch.targets.line_bounds
        for number in order:
            prefetch_placements(fragments, order, number)
            placement = fragments.placements[number]
            contig = fragments.rows[placement["first"]]["contig"]
            position = read_of(fragments, placement["first"], batch.geometry).core_start
            if placement["second"] != NO_MATE:
                position = min(position, read_of(fragments, placement["second"], batch.geometry).core_start)
                if fragments.rows[placement["second"]]["contig"] != contig:
                    contig = -1
            positions[number] = OFF_THE_LINE
            chromosome = chromosome_of[contig] if contig >= 0 else -1
            if chromosome >= 0 and line_bounds[chromosome] + position < line_bounds[chromosome + 1]:
                positions[number] = line_bounds[chromosome] + position

    return anchor_all


def fitting_loop(read_of: ReadOf, fit_of: FitOf, keeps_overhangs: bool = False) -> FittingLoop:
    """The loop that tries the placements in `order` on their candidates, and returns the number of entries found.

    It also raises the fate of the fragments that touch an exon. With `keeps_overhangs`, entries are not cut to their
    targets, so a start may be negative.
    """

    @inline
    def fit_placement(batch: Batch, placement: np.void, candidates: np.ndarray, out: np.ndarray, n_entries: int) -> int:
        fragments = batch.fragments
        exons = batch.targets.exons
        on_one_strand = batch.geometry.mates_on_one_strand
        is_paired = placement["second"] != NO_MATE
        index = placement["first"]
        mate_index = placement["second"] if is_paired else index
        first_is_reverse = read_1_is_reverse(fragments.rows[index], on_one_strand)
        first_points_left = fragments.rows[index]["flags"] & REVERSE != 0
        read = read_of(fragments, index, batch.geometry)
        mate = read_of(fragments, mate_index, batch.geometry)
        if mate.core_start < read.core_start:  # from here on, `read` is the left one
            index, mate_index = mate_index, index
            read, mate = mate, read
        row = fragments.rows[index]
        mate_row = fragments.rows[mate_index]
        points_left = row["flags"] & REVERSE != 0
        if is_paired and (points_left == (mate_row["flags"] & REVERSE != 0)) != on_one_strand:
            return n_entries
        spliced = SPLICED if read.last_block or mate.last_block else 0

        # Unsigned indices spare numba's test for negative ones, in the hottest loop of the sweep.
        for k in range(len(candidates)):
            exon = wide(candidates[k])
            target_number = exons[np.uint64(exon)]["target"]
            target = batch.targets.table[np.uint32(target_number)]
            fit = fit_of(read, row, fragments.introns, exons, exon, target, batch.geometry)
            if is_paired and fit.cost < np.inf:
                while exon < target["last_exon"] and exons[np.uint64(exon)]["end"] <= mate.core_start:
                    exon += 1
                under_mate = exons[np.uint64(exon)]
                if (mate.core_start < under_mate["start"]) | (under_mate["end"] <= mate.core_start):
                    continue
                mate_fit = fit_of(mate, mate_row, fragments.introns, exons, exon, target, batch.geometry)
                fit = _pair_fit(fit, mate_fit, points_left, on_one_strand)
            start, end = _from_5_prime_end(fit, target)
            if not keeps_overhangs:
                start = max(start, -target["flank_5_prime"])
                end = min(end, target["extent"] + target["flank_3_prime"])
            if fit.cost < np.inf and start < end:
                flags = _entry_flags(target, is_paired, points_left, first_is_reverse)
                if target["has_open_ends"] and (fit.left < 0 or fit.right > target["length"]):
                    if not 0 <= (fit.left + fit.right) // 2 < target["length"]:
                        continue
                    flags = flags & ~PAIRED | CROSSES_END | (KNOWN_END if start else KNOWN_START)
                elif max(-start, end - target["extent"]) > EDGE_BASES:
                    flags |= PAST_END
                entry = out[np.uint64(n_entries)]
                entry["target"] = target_number
                entry["start"] = start
                entry["end"] = end
                entry["cost"] = placement["cost"] + fit.cost - min(fit.credit, max(placement["cost"], 0))
                entry["flags"] = flags | spliced | TURNED * (first_points_left != (target["strand"] == MINUS))
                n_entries += 1
        return n_entries

    @inline
    def fit_all(batch: Batch, order: np.ndarray, candidates: Candidates, out: ByPlacement) -> int:
        n_entries = 0
        n_prefetched = 0
        for step in range(len(order)):
            prefetch_placements(batch.fragments, order, step)
            later = min(step + PREFETCH_AHEAD, len(order) - 1)
            prefetch(out.ranges, order[later])
            while n_prefetched < candidates.ranges[later, 1]:
                prefetch(batch.targets.exons, candidates.exons[np.uint64(n_prefetched)])
                prefetch(batch.targets.exons, candidates.exons[np.uint64(n_prefetched)] + 2)  # for the mate
                n_prefetched += 1
            first = candidates.ranges[step, 0]
            end = candidates.ranges[step, 1]
            if first < end:
                placement = batch.fragments.placements[order[step]]
                batch.fragments.fates[placement["fragment"]] = fates.NO_FITTING_ISOFORM
                out.ranges[order[step], 0] = n_entries
                n_entries = fit_placement(batch, placement, candidates.exons[first:end], out.entries, n_entries)
                out.ranges[order[step], 1] = n_entries
        return n_entries

    return fit_all


@inline
def read_1_is_reverse(row: np.void, mates_on_one_strand: bool) -> bool:
    """Whether read 1 of this row's fragment lies on the genome's minus strand."""
    faces_read_1 = row["flags"] & SECOND_MATE != 0 and not mates_on_one_strand
    return (row["flags"] & REVERSE != 0) != faces_read_1


@inline
def _pair_fit(left: Match, right: Match, left_points_left: bool, mates_on_one_strand: bool) -> Match:
    """The fit of a pair. It runs from one mate's 5' end to the other's, so reading on into adapter does no harm."""
    cost = left.cost + right.cost
    if mates_on_one_strand:
        return Match(cost, min(left.left, right.left), max(left.right, right.right), 0.0)
    if left_points_left:
        return Match(cost, right.left, left.right, 0.0)
    return Match(cost, left.left, right.right, 0.0)


@inline
def _from_5_prime_end(fit: Match, target: np.void) -> tuple[int, int]:
    """The start and end of a fit in the target's own direction."""
    is_minus = target["strand"] == MINUS
    start = target["length"] - fit.right if is_minus else fit.left
    end = target["length"] - fit.left if is_minus else fit.right
    return start, end


@inline
def _entry_flags(target: np.void, is_paired: bool, points_left: bool, first_is_reverse: bool) -> int:
    is_minus = target["strand"] == MINUS
    single_end = KNOWN_START if points_left == is_minus else KNOWN_END
    side = SENSE if first_is_reverse == is_minus else ANTISENSE
    return (PAIRED if is_paired else single_end) | (SENSE | ANTISENSE if target["strand"] == UNKNOWN_STRAND else side)
