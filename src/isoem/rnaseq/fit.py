"""Whether a read fits an isoform, and where on it.

A short read's core, which is all but a few aligned bases at each end, must run along the isoform without a break. The
bases at its ends may stray from the isoform at a cost each: aligners cannot place so few bases across a junction.
A long read is too noisy for that. Its introns must be the isoform's, each to within a few bases.
"""

from typing import NamedTuple

import numpy as np

from isoem.bits import count_ones, wide
from isoem.formats.rows import COST_UNIT, EDGE_BASES, HAS_QUALITIES
from isoem.jit import inline
from isoem.rnaseq.fragments import TYPICAL_MISMATCH, UNKNOWN_BASE, Fragments

STRAY_BASE = UNKNOWN_BASE
JUNCTION_SLACK = 15  # bases by which a long read's splice site may be off
LONG_OVERHANG = 60  # bases by which a long read without introns may run into an intron
_LONG_MISS = 0.1  # cost per base of either
_LONG_END_MISS = 0.02  # cost per base past the isoform's own ends, which annotations get only roughly right


class Geometry(NamedTuple):
    mates_on_one_strand: bool = False
    long_reads: bool = False
    most_stray: int = EDGE_BASES  # 0 for alignments to transcripts, where the aligner has tried each isoform itself


class Read(NamedTuple):
    """A row's aligned blocks on the genome. Blocks are numbered from 0 and lie between its introns."""

    start: int
    end: int
    first_intron: int
    last_block: int
    size: int  # bases in all blocks
    margin: int  # bases at each end outside the core
    core_start: int
    core_first_block: int
    core_end: int
    core_last_block: int


class Fit(NamedTuple):
    cost: float  # relative to an isoform that holds all aligned and clipped bases; infinite if there is no fit
    left: int  # the read's ends in the target's coordinates, with clipped bases; they may lie outside the target
    right: int


@inline
def block_start(read: Read, introns: np.ndarray, block: int) -> int:
    return introns[read.first_intron + block - 1, 1] if block else read.start


@inline
def block_end(read: Read, introns: np.ndarray, block: int) -> int:
    return introns[read.first_intron + block, 0] if block < read.last_block else read.end


@inline
def _block_size(read: Read, introns: np.ndarray, block: int) -> int:
    return block_end(read, introns, block) - block_start(read, introns, block)


@inline
def _base_number(read: Read, introns: np.ndarray, number: int) -> tuple[int, int]:
    """The genome position and block of an aligned base."""
    block = 0
    while number >= _block_size(read, introns, block):
        block, number = block + 1, number - _block_size(read, introns, block)
    return block_start(read, introns, block) + number, block


@inline
def read_of(fragments: Fragments, index: int, geometry: Geometry) -> Read:
    row, introns = fragments.rows[index], fragments.introns
    first, end = fragments.intron_bounds[index], fragments.intron_bounds[index + 1]
    start, stop = wide(row["start"]), wide(row["end"])
    size = stop - start
    for intron in range(first, end):
        size -= introns[intron, 1] - introns[intron, 0]
    margin = (size - 1) // 2 if geometry.long_reads else min(geometry.most_stray, size // 4)
    read = Read(start, stop, first, end - first, size, margin, start + margin, 0, stop - margin, 0)
    if end == first:
        return read
    if geometry.long_reads:
        return _anchored(read, introns)
    core_start, first_block = _base_number(read, introns, margin)
    core_last, last_block = _base_number(read, introns, size - 1 - margin)
    return Read(start, stop, first, end - first, size, margin, core_start, first_block, core_last + 1, last_block)


@inline
def _anchored(read: Read, introns: np.ndarray) -> Read:
    """A spliced long read's core is one base of its largest block, clear of the junction's slack."""
    best = 0
    for block in range(1, read.last_block + 1):
        best = block if _block_size(read, introns, block) > _block_size(read, introns, best) else best
    inside = min(2 * JUNCTION_SLACK, _block_size(read, introns, best) // 2)
    at = block_start(read, introns, best) + inside if best else block_end(read, introns, best) - 1 - inside
    return Read(
        read.start, read.end, read.first_intron, read.last_block, read.size, read.margin, at, best, at + 1, best
    )


@inline
def fit_short(read: Read, row: np.void, introns: np.ndarray, exons: np.ndarray, exon: int, target: np.void) -> Fit:
    """Fit a read whose core starts in the given exon."""
    last = exon
    for block in range(read.core_first_block, read.core_last_block):
        if last == target["last_exon"] or not _is_intron_after(exons, last, introns, read.first_intron + block):
            return Fit(np.inf, 0, 0)
        last += 1
    opening, closing = exons[np.uint64(exon)], exons[np.uint64(last)]
    left = opening["offset"] + read.core_start - opening["start"] - read.margin
    is_whole = (read.core_first_block == 0) & (read.core_last_block == read.last_block)
    if is_whole & (opening["start"] < read.start) & (read.end < closing["end"]):  # as most reads are
        return Fit(0.0, left - row["left_clip"], left + read.size + row["right_clip"])
    if read.core_end > closing["end"]:
        return Fit(np.inf, 0, 0)

    block = read.core_first_block
    while (
        block
        and exon > target["first_exon"]
        and _is_intron_after(exons, exon - 1, introns, read.first_intron + block - 1)
    ):
        block, exon = block - 1, exon - 1
    room = block_start(read, introns, block) - exons[exon]["start"]
    stray = max(-room, 0)
    for outer in range(block):
        stray += _block_size(read, introns, outer)
    cost = _end_cost(row, stray, room, row["left_clip"], row["left_mismatches"])

    block = read.core_last_block
    while (
        block < read.last_block
        and last < target["last_exon"]
        and _is_intron_after(exons, last, introns, read.first_intron + block)
    ):
        block, last = block + 1, last + 1
    room = exons[last]["end"] - block_end(read, introns, block)
    stray = max(-room, 0)
    for outer in range(block + 1, read.last_block + 1):
        stray += _block_size(read, introns, outer)
    cost += _end_cost(row, stray, room, row["right_clip"], row["right_mismatches"])
    return Fit(cost, left - row["left_clip"], left + read.size + row["right_clip"])


@inline
def _is_intron_after(exons: np.ndarray, exon: int, introns: np.ndarray, intron: int) -> bool:
    before, after, at = exons[np.uint64(exon)], exons[np.uint64(exon + 1)], np.uint64(intron)
    return (before["end"] == introns[at, 0]) & (after["start"] == introns[at, 1])


@inline
def _end_cost(row: np.void, stray: int, room: int, clip: int, mismatch_bits: int) -> float:
    """The cost of one end, which has `room` bases to its exon's edge.

    Past the edge the isoform has other bases than those that the aligner compared. So each stray base matches by
    chance alone, and mismatches and clips out there no longer count against the read.
    """
    cost = 0.0
    if stray:
        cost = STRAY_BASE * stray
        if mismatch_bits:
            each = (
                COST_UNIT * row["mismatch_cost"] / row["mismatches"]
                if row["flags"] & HAS_QUALITIES
                else TYPICAL_MISMATCH
            )
            cost -= each * count_ones(mismatch_bits & ((1 << stray) - 1))
    if clip and (stray or room == 0):
        cost -= TYPICAL_MISMATCH - UNKNOWN_BASE
    return cost


@inline
def fit_long(read: Read, introns: np.ndarray, exons: np.ndarray, exon: int, target: np.void) -> Fit:
    """Fit a read whose core lies in the given exon."""
    first = exon - read.core_first_block
    last = first + read.last_block
    if first < target["first_exon"] or last > target["last_exon"]:
        return Fit(np.inf, 0, 0)
    missed = 0
    for block in range(read.last_block):
        donor = abs(introns[read.first_intron + block, 0] - exons[first + block]["end"])
        acceptor = abs(introns[read.first_intron + block, 1] - exons[first + block + 1]["start"])
        if max(donor, acceptor) > JUNCTION_SLACK:
            return Fit(np.inf, 0, 0)
        missed += donor + acceptor
    cost = _LONG_MISS * missed
    cost += _overhang_cost(exons[first]["start"] - read.start, first == target["first_exon"], last > first)
    cost += _overhang_cost(read.end - exons[last]["end"], last == target["last_exon"], last > first)
    left = exons[first]["offset"] + read.start - exons[first]["start"]
    return Fit(cost, left, exons[last]["offset"] + read.end - exons[last]["start"])


@inline
def _overhang_cost(size: int, is_terminal: bool, is_spliced: bool) -> float:
    """A matching splice chain vouches for a read, even if it begins or ends where no annotated isoform does."""
    if is_terminal:
        return _LONG_END_MISS * max(size, 0)
    if size <= LONG_OVERHANG:
        return _LONG_MISS * max(size, 0)
    return _LONG_MISS * LONG_OVERHANG + _LONG_END_MISS * size if is_spliced else np.inf
