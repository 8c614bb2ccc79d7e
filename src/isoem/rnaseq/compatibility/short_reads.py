"""The rule by which a short read fits a target (see `fitting.py`).

Its core, which is all but a few aligned bases at each end, must run along the target without a break. The bases at its
ends may stray from the target at a cost each, since aligners cannot place so few bases across a junction.
"""

import numpy as np

from isoem.formats.alignments.rows import COST_UNIT, HAS_QUALITIES
from isoem.rnaseq.compatibility.blocks import Geometry, Read, block_end, block_size, block_start, whole_read, with_core
from isoem.rnaseq.compatibility.compatibilities import ByPlacement
from isoem.rnaseq.compatibility.fitting import NO_FIT, Batch, Candidates, FitRule, Match, anchor_loop, fitting_loop
from isoem.rnaseq.reads.fragments import Fragments
from isoem.rnaseq.reads.quality import TYPICAL_MISMATCH, UNKNOWN_BASE
from isoem.runtime.bits import count_ones
from isoem.runtime.jit import inline, kernel


@inline
def read_of(fragments: Fragments, index: int, geometry: Geometry) -> Read:
    """A row's blocks, with a core that leaves out the bases that may stray. It is at least half of the read."""
    read = whole_read(fragments, index)
    margin = min(geometry.most_stray, read.size // 4)
    if not read.last_block:
        return with_core(read, margin, read.start + margin, 0, read.end - margin, 0)
    first_base, first_block = _locate_base(read, fragments.introns, margin)
    last_base, last_block = _locate_base(read, fragments.introns, read.size - 1 - margin)
    return with_core(read, margin, first_base, first_block, last_base + 1, last_block)


@inline
def _locate_base(read: Read, introns: np.ndarray, number: int) -> tuple[int, int]:
    """The genome position and the block of the read's aligned base with this number."""
    block = 0
    while number >= block_size(read, introns, block):
        number -= block_size(read, introns, block)
        block += 1
    return block_start(read, introns, block) + number, block


@inline
def _fit(
    read: Read, row: np.void, introns: np.ndarray, exons: np.ndarray, exon: int, target: np.void, geometry: Geometry
) -> Match:
    """The fit of a read whose core starts in the given exon of the target."""
    last_exon = exon
    for block in range(read.core_first_block, read.core_last_block):
        if last_exon == target["last_exon"] or not _is_intron_after(
            exons, last_exon, introns, read.first_intron + block
        ):
            return NO_FIT
        last_exon += 1
    opening = exons[np.uint64(exon)]
    closing = exons[np.uint64(last_exon)]
    aligned_left = opening["offset"] + read.core_start - opening["start"] - read.margin
    left = aligned_left - row["left_clip"] * geometry.with_clips
    right = aligned_left + read.size + row["right_clip"] * geometry.with_clips

    # Most reads lie well inside their exons. `&` in the place of `and` spares branches.
    core_has_all_blocks = (read.core_first_block == 0) & (read.core_last_block == read.last_block)
    if core_has_all_blocks & (opening["start"] < read.start) & (read.end < closing["end"]):
        return Match(0.0, left, right, 0.0)
    if read.core_end > closing["end"]:
        return NO_FIT
    cost = _left_end_cost(read, row, introns, exons, exon, target)
    cost += _right_end_cost(read, row, introns, exons, last_exon, target)
    return Match(cost, left, right, 0.0)


@inline
def _left_end_cost(
    read: Read, row: np.void, introns: np.ndarray, exons: np.ndarray, exon: int, target: np.void
) -> float:
    """The cost of the bases left of the core, which follow the target for as long as their introns are its own."""
    block = read.core_first_block
    while (
        block
        and exon > target["first_exon"]
        and _is_intron_after(exons, exon - 1, introns, read.first_intron + block - 1)
    ):
        block -= 1
        exon -= 1
    room = block_start(read, introns, block) - exons[exon]["start"]
    n_stray = max(-room, 0)
    for outer in range(block):
        n_stray += block_size(read, introns, outer)
    return _end_cost(row, n_stray, room, row["left_clip"], row["left_mismatches"])


@inline
def _right_end_cost(
    read: Read, row: np.void, introns: np.ndarray, exons: np.ndarray, exon: int, target: np.void
) -> float:
    """The mirror image of `_left_end_cost`."""
    block = read.core_last_block
    while (
        block < read.last_block
        and exon < target["last_exon"]
        and _is_intron_after(exons, exon, introns, read.first_intron + block)
    ):
        block += 1
        exon += 1
    room = exons[exon]["end"] - block_end(read, introns, block)
    n_stray = max(-room, 0)
    for outer in range(block + 1, read.last_block + 1):
        n_stray += block_size(read, introns, outer)
    return _end_cost(row, n_stray, room, row["right_clip"], row["right_mismatches"])


@inline
def _is_intron_after(exons: np.ndarray, exon: int, introns: np.ndarray, intron: int) -> bool:
    """Whether the read's intron is just the one between this exon and the next."""
    before = exons[np.uint64(exon)]
    after = exons[np.uint64(exon + 1)]
    return (before["end"] == introns[np.uint64(intron), 0]) & (after["start"] == introns[np.uint64(intron), 1])


@inline
def _end_cost(row: np.void, n_stray: int, room: int, clip: int, mismatch_bits: int) -> float:
    """The cost of one end of a read, which has `room` bases to its exon's edge. It may be below 0.

    Past the edge the target has other bases than those that the aligner compared. So each stray base matches by
    chance alone, and mismatches and clips out there no longer count against the read.
    """
    cost = 0.0
    if n_stray:
        cost = UNKNOWN_BASE * n_stray
        if mismatch_bits:
            cost -= _mean_mismatch_cost(row) * count_ones(mismatch_bits & ((1 << n_stray) - 1))
    if clip and (n_stray or room == 0):
        cost -= TYPICAL_MISMATCH - UNKNOWN_BASE
    return cost


@inline
def _mean_mismatch_cost(row: np.void) -> float:
    if row["flags"] & HAS_QUALITIES:
        return COST_UNIT * row["mismatch_cost"] / row["mismatches"]
    return TYPICAL_MISMATCH


_anchor_loop = anchor_loop(read_of)
_fitting_loop = fitting_loop(read_of, _fit)


@kernel
def _anchor_all(batch: Batch, order: np.ndarray, chromosome_of: np.ndarray, positions: np.ndarray) -> None:
    _anchor_loop(batch, order, chromosome_of, positions)


@kernel
def _fit_all(batch: Batch, order: np.ndarray, candidates: Candidates, out: ByPlacement) -> int:
    return _fitting_loop(batch, order, candidates, out)


SHORT_READ_RULE = FitRule(_anchor_all, _fit_all)
