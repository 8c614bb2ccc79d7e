"""How bias and repeats scale effective lengths: the mean factor of all the fragments that a target can give.

Every start and every end has its own factor. They are summed in blocks of about a dozen bases, within which the length
and the GC share of a fragment hardly change, and blocks are then paired.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.transcriptome import LONGEST_TRANSCRIPT, chunks_of_sequences
from isoem.jit import inline, kernel
from isoem.rnaseq.bias.bases import NO_TARGET_BASES, TargetBases, end_context, gc_upto, start_context
from isoem.rnaseq.bias.model import Bias, at_distance, at_place, bias_of, context_factor
from isoem.rnaseq.lengths import FragmentLengths
from isoem.rnaseq.repeats import Mask
from isoem.rnaseq.templates import Templates
from isoem.workers import Workers

_REACH = 44  # blocks in the longest fragment
_COARSE_REACH = 12  # for the repeats of spans
_LONGEST = 1 - 1e-3  # the quantile of fragment lengths that counts as the longest
_LENGTH_STEP = 1.03


class Parts(NamedTuple):
    """Stretches of each target, and what the fragments whose middle is in each add to its mean factor."""

    bounds: np.ndarray
    start: np.ndarray
    factors: np.ndarray


class _Pairing(NamedTuple):
    block: int
    chance: np.ndarray  # the mean p(k) from a start to an end that is this many blocks on
    percent: np.ndarray  # 100 / the bases between them


class _Dropping(NamedTuple):
    """Which starts and ends repeats rule out."""

    bounds: np.ndarray
    start: np.ndarray
    end: np.ndarray
    threshold: int
    read_length: int
    by_start: bool
    by_end: bool


class _Scratch(NamedTuple):
    starts: np.ndarray  # per block, the sum of the factors of fragments' starts
    ends: np.ndarray
    middles: np.ndarray  # per half block
    gc: np.ndarray  # up to each block's centre
    masked: np.ndarray  # per base, the bases in repeats before it


_NO_PARTS = Parts(np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0, np.float32))
_NOTHING_DROPPED = _Dropping(np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0, np.int32), 0, 0, False, False)


def mean_factors(
    bias: Bias, lengths: FragmentLengths, templates: Templates, chosen: np.ndarray, workers: Workers
) -> np.ndarray:
    """For the chosen targets."""
    table, out = templates.table, np.ones(len(chosen))
    is_span, fine = table["is_span"][chosen] > 0, _pairing(lengths, _REACH)
    isoforms, spans = chosen[~is_span], chosen[is_span]
    extents = table["extent"].astype(np.int64)
    uses_bases = bias.has_ends or bias.has_gc
    if uses_bases or templates.mask:
        out[~is_span] = _over_reads(bias, fine, templates.bases, templates.mask, isoforms, extents[isoforms], workers)
    elif bias.has_position and len(isoforms):  # the factor then depends on the length alone, and smoothly
        n_steps = int(np.log(extents[isoforms].max()) / np.log(_LENGTH_STEP)) + 2
        grid = np.unique((_LENGTH_STEP ** np.arange(n_steps)).astype(np.int64))
        out[~is_span] = np.interp(
            extents[isoforms], grid, _over_reads(bias, fine, NO_TARGET_BASES, None, grid, grid, workers)
        )
    if uses_bases:
        level = bias_of({})._replace(contexts=bias.contexts, gc=bias.gc, has_ends=bias.has_ends, has_gc=bias.has_gc)
        out[is_span] = _over_reads(level, fine, templates.bases, None, spans, templates.bases.lengths[spans], workers)
    if templates.mask:
        coarse, sizes = _pairing(lengths, _COARSE_REACH), np.minimum(extents[spans], 8 * LONGEST_TRANSCRIPT)
        out[is_span] *= _over_reads(bias_of({}), coarse, NO_TARGET_BASES, templates.mask, spans, sizes, workers)
    return out


def add_parts(
    bias: Bias, lengths: FragmentLengths, templates: Templates, chosen: np.ndarray, parts: Parts, workers: Workers
) -> None:
    """For the chosen targets, which are no spans."""
    extents = templates.table["extent"][chosen].astype(np.int64)
    _over_reads(bias, _pairing(lengths, _REACH), templates.bases, templates.mask, chosen, extents, workers, parts)


def _pairing(lengths: FragmentLengths, reach: int) -> _Pairing:
    block = int(np.searchsorted(np.cumsum(lengths.probability), _LONGEST)) // reach + 1
    offsets = np.arange(1 - block, block)
    sizes = np.clip(block * np.arange(reach + 2)[:, None] + offsets + 1, 0, len(lengths.probability))
    chance = (np.append(lengths.probability, 0)[sizes] * (block - np.abs(offsets))).sum(axis=1) / block**2
    return _Pairing(
        block,
        chance.astype(np.float32),
        np.float32(100) / np.maximum(block * np.arange(reach + 2, dtype=np.float32), 1),
    )


def _over_reads(
    bias: Bias,
    pairing: _Pairing,
    bases: TargetBases,
    mask: Mask | None,
    targets: np.ndarray,
    extents: np.ndarray,
    workers: Workers,
    parts: Parts = _NO_PARTS,
) -> np.ndarray:
    """The mean factors, averaged over pairs and the two kinds of single read where repeats treat them differently."""
    kinds = [(1.0, _NOTHING_DROPPED)]
    if mask:
        repeats = _Dropping(
            mask.cover.bounds, mask.cover.start, mask.cover.end, mask.threshold, mask.read_length, True, True
        )
        single = 1 - mask.paired_share
        kinds = [
            (mask.paired_share, repeats),
            (single * mask.sense_share, repeats._replace(by_end=False)),
            (single * (1 - mask.sense_share), repeats._replace(by_start=False)),
        ]

    def solve(lot: np.ndarray) -> np.ndarray:
        longest = int(extents[lot].max(initial=0))
        starts, ends, middles, gc = np.empty((4, 2 * (longest // pairing.block + 1)), np.float32)
        scratch, out = _Scratch(starts, ends, middles, gc, np.empty(longest + 1, np.int32)), np.zeros(len(lot))
        for share, dropping in kinds:
            if share:
                _add_means(
                    bias, pairing, bases, dropping, targets[lot], extents[lot], float(share), scratch, parts, out
                )
        return out

    return np.concatenate(list(workers.map(solve, chunks_of_sequences(extents))))


@kernel
def _add_means(
    bias: Bias,
    pairing: _Pairing,
    bases: TargetBases,
    dropping: _Dropping,
    targets: np.ndarray,
    extents: np.ndarray,
    share: float,
    scratch: _Scratch,
    parts: Parts,
    out: np.ndarray,
) -> None:
    block = pairing.block
    for i in range(len(targets)):
        n_blocks = (extents[i] + block - 1) // block
        _sum_blocks(bias, block, bases, dropping, targets[i], extents[i], scratch)
        _pair_blocks(bias, pairing, n_blocks, scratch)
        total = plain = 0.0
        for half in range(2 * n_blocks):
            scratch.middles[half] *= at_place(bias, 0, (half + 1) * block / 2, extents[i])
            total += scratch.middles[half]
        last = extents[i] - (n_blocks - 1) * block  # the bases in the last block
        for apart in range(min(len(pairing.chance), n_blocks)):
            plain += pairing.chance[apart] * ((n_blocks - apart - 1) * block**2 + last * (block if apart else last))
        out[i] += share * (total / plain if plain > 0 else 1)
        if len(parts.factors) and plain > 0:
            _share_out(scratch.middles, block, extents[i], share / plain, parts, targets[i])


@inline
def _sum_blocks(
    bias: Bias, block: int, bases: TargetBases, dropping: _Dropping, target: int, extent: int, scratch: _Scratch
) -> None:
    """A fragment's end is in the block of its last base."""
    first = bases.first[target] if bias.has_ends or bias.has_gc else 0
    drops = len(dropping.bounds) > 0 and dropping.bounds[target] < dropping.bounds[target + 1]
    if drops:
        _count_masked(dropping, target, extent, scratch.masked)
    for number in range((extent + block - 1) // block):
        starts = ends = 0.0
        low, high = number * block, min((number + 1) * block, extent)
        for at in range(low, high):
            start, end = at_distance(bias.from_start, at), at_distance(bias.from_end, extent - 1 - at)
            if bias.has_ends:
                start *= context_factor(bias, 0, start_context(bases, first + at))
                end *= context_factor(bias, 1, end_context(bases, first + at + 1))
            if drops:
                ahead = scratch.masked[min(at + dropping.read_length, extent)] - scratch.masked[at]
                behind = scratch.masked[at + 1] - scratch.masked[max(at + 1 - dropping.read_length, 0)]
                start = 0.0 if dropping.by_start and ahead > dropping.threshold else start
                end = 0.0 if dropping.by_end and behind > dropping.threshold else end
            starts, ends = starts + start, ends + end
        scratch.starts[number], scratch.ends[number] = starts, ends
        if bias.has_gc:
            centre = low + block // 2  # it may lie past the end, where half the bases count as G or C
            scratch.gc[number] = gc_upto(bases, first + min(centre, high)) + max(centre - high, 0) / 2


@inline
def _count_masked(dropping: _Dropping, target: int, extent: int, masked: np.ndarray) -> None:
    repeat, masked[0] = dropping.bounds[target], 0
    for at in range(extent):
        while repeat < dropping.bounds[target + 1] and dropping.end[repeat] <= at:
            repeat += 1
        masked[at + 1] = masked[at] + (repeat < dropping.bounds[target + 1] and dropping.start[repeat] <= at)


@inline
def _pair_blocks(bias: Bias, pairing: _Pairing, n_blocks: int, scratch: _Scratch) -> None:
    """Sum the fragments by the half block that their middle is in."""
    for half in range(2 * n_blocks):
        scratch.middles[half] = 0
    for number in range(n_blocks):
        first, reach = np.uint64(number), np.uint64(min(len(pairing.chance), n_blocks - number))
        starts, gc_before = scratch.starts[first], scratch.gc[first]
        for apart in range(reach):
            mass = starts * scratch.ends[first + apart] * pairing.chance[apart]
            if bias.has_gc:
                percent = (scratch.gc[first + apart] - gc_before) * pairing.percent[apart] + np.float32(0.5)
                mass *= bias.gc[np.uint32(np.int32(percent))]
            scratch.middles[first + first + apart] += mass


@inline
def _share_out(middles: np.ndarray, block: int, extent: int, scale: float, parts: Parts, target: int) -> None:
    """Each half block's fragments are spread evenly over it, and go to the parts that it overlaps."""
    part, last = parts.bounds[target], parts.bounds[target + 1] - 1
    for half in range(2 * ((extent + block - 1) // block)):
        low, high = (half + 0.5) * block / 2, (half + 1.5) * block / 2
        while low < high:
            edge = min(high, parts.start[part + 1]) if part < last else high
            parts.factors[part] += scale * middles[half] * max(edge - low, 0) * 2 / block
            part, low = part + (edge < high), max(low, edge)
