"""The rule by which a long read fits a target (see `fitting.py`).

A long read is too noisy to follow base by base. Its introns must be the target's, each to within a few bases.
"""

import numpy as np

from isoem.jit import inline, kernel
from isoem.rnaseq.compatibility.blocks import Geometry, Read, block_end, block_size, block_start, whole_read, with_core
from isoem.rnaseq.compatibility.compatibilities import ByPlacement
from isoem.rnaseq.compatibility.fitting import Batch, Candidates, Fit, FitRule, anchor_loop, fitting_loop
from isoem.rnaseq.reads.fragments import Fragments

_JUNCTION_SLACK = 15  # bases by which a splice site may be off, since errors near it mislead the aligner
_MOST_OVERHANG = 60  # bases by which a read without introns may run into an intron, where a short exon went unaligned
_COST_PER_MISSED_BASE = 0.1  # nats, for either of those; so the nearest of several sites wins
_COST_PER_BASE_PAST_END = 0.02  # nats; less, since annotations get transcripts' ends only roughly right


@inline
def _read_of(fragments: Fragments, index: int, geometry: Geometry) -> Read:
    """A row's blocks, with a core of a base or two: its middle, or if spliced a base of its largest block."""
    read = whole_read(fragments, index)
    introns = fragments.introns
    margin = (read.size - 1) // 2
    if not read.last_block:
        return with_core(read, margin, read.start + margin, 0, read.end - margin, 0)
    largest = 0
    for block in range(1, read.last_block + 1):
        if block_size(read, introns, block) > block_size(read, introns, largest):
            largest = block
    # Near a junction, where the exon is surest to be, but clear of the junction's slack.
    inside = min(2 * _JUNCTION_SLACK, block_size(read, introns, largest) // 2)
    base = block_start(read, introns, largest) + inside if largest else block_end(read, introns, 0) - 1 - inside
    return with_core(read, margin, base, largest, base + 1, largest)


@inline
def _fit(read: Read, row: np.void, introns: np.ndarray, exons: np.ndarray, exon: int, target: np.void) -> Fit:
    """The fit of a read whose core lies in the given exon of the target."""
    first = exon - read.core_first_block
    last = first + read.last_block
    if first < target["first_exon"] or last > target["last_exon"]:
        return Fit(np.inf, 0, 0)
    n_missed = 0
    for block in range(read.last_block):
        left_offset = abs(introns[read.first_intron + block, 0] - exons[first + block]["end"])
        right_offset = abs(introns[read.first_intron + block, 1] - exons[first + block + 1]["start"])
        if max(left_offset, right_offset) > _JUNCTION_SLACK:
            return Fit(np.inf, 0, 0)
        n_missed += left_offset + right_offset
    cost = _COST_PER_MISSED_BASE * n_missed
    cost += _overhang_cost(exons[first]["start"] - read.start, first == target["first_exon"], last > first)
    cost += _overhang_cost(read.end - exons[last]["end"], last == target["last_exon"], last > first)
    left = exons[first]["offset"] + read.start - exons[first]["start"]
    right = exons[last]["offset"] + read.end - exons[last]["start"]
    return Fit(cost, left, right)


@inline
def _overhang_cost(size: int, is_terminal_exon: bool, is_spliced: bool) -> float:
    """The cost of a read's end that runs `size` bases out of its exon.

    A matching intron chain vouches for a read, even if it begins or ends where no annotated isoform does.
    """
    if is_terminal_exon:
        return _COST_PER_BASE_PAST_END * max(size, 0)
    if size <= _MOST_OVERHANG:
        return _COST_PER_MISSED_BASE * max(size, 0)
    if is_spliced:
        return _COST_PER_MISSED_BASE * _MOST_OVERHANG + _COST_PER_BASE_PAST_END * size
    return np.inf


_anchor_loop = anchor_loop(_read_of)
_fitting_loop = fitting_loop(_read_of, _fit)


@kernel
def _anchor_all(batch: Batch, order: np.ndarray, chromosome_of: np.ndarray, positions: np.ndarray) -> None:
    _anchor_loop(batch, order, chromosome_of, positions)


@kernel
def _fit_all(batch: Batch, order: np.ndarray, candidates: Candidates, out: ByPlacement) -> int:
    return _fitting_loop(batch, order, candidates, out)


LONG_READ_RULE = FitRule(_anchor_all, _fit_all)
