"""How bias and repeats scale effective lengths: the mean factor of all the fragments that a target can give.

`protocols/fragmented.py` multiplies the plain effective length by it. Every start and every end has its own factor.
They are summed in blocks of about a dozen bases, within which the length and the GC share of a fragment hardly change,
and each block of starts is then paired with the blocks of ends that follow it.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.transcriptome import LONGEST_TRANSCRIPT, chunks_of_sequences
from isoem.jit import inline, kernel
from isoem.rnaseq.model.bias.factors import Bias, at_distance, at_place, bias_of, context_factor
from isoem.rnaseq.model.fragment_lengths import FragmentLengths
from isoem.rnaseq.reference.bases import NO_PACKED_BASES, PackedBases, end_context, gc_between, start_context
from isoem.rnaseq.reference.repeats import RepeatMask
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.workers import Workers

_REACH = 44  # blocks in the longest fragment, which makes a block about a dozen bases
_COARSE_REACH = 12  # the same for the repeats of pre-mRNAs, which have far more bases
_LONGEST_QUANTILE = 1 - 1e-3  # of the fragment lengths; longer ones are left out
_LENGTH_STEP = 1.03  # between the transcript lengths that are worked out where only position matters
_LONGEST_MASKED = 8 * LONGEST_TRANSCRIPT  # bases of a pre-mRNA in which repeats are counted; it bounds the scratch room


# The base by which a fragment is put in a piece, in halves of its length from its 5' end.
AT_START = 0
AT_MIDDLE = 1
AT_END = 2


class Pieces(NamedTuple):
    """Stretches of each target, and what the fragments that are anchored in each add to the target's mean factor."""

    bounds: np.ndarray  # per target
    start: np.ndarray  # from the target's 5' end
    factors: np.ndarray
    anchor: int = AT_MIDDLE
    offset: int = 0  # bases from there to the anchor, towards the 3' end
    share: float = 1.0  # of the fragments, that are anchored so


class _Pairing(NamedTuple):
    """The fragment lengths in terms of blocks. Arrays are by the number of blocks from a start to an end."""

    block: int  # bases
    chance: np.ndarray  # the mean p(k) of a start in one block and an end in the other
    percent: np.ndarray  # 100 / the bases between their centres


class _Dropping(NamedTuple):
    """Which fragments repeats rule out, for one kind of read."""

    bounds: np.ndarray  # per target, in the repeats; empty if there are none
    start: np.ndarray
    end: np.ndarray
    threshold: int
    read_length: int
    by_start: bool  # whether the fragment's 5' end is read
    by_end: bool


class _Scratch(NamedTuple):
    """Room for one target."""

    starts: np.ndarray  # per block, the sum of the factors of fragments' starts
    ends: np.ndarray
    middles: np.ndarray  # per half block, the sum over the fragments whose middle, or other anchor, is in it
    gc: np.ndarray  # per block, the G and C before its centre
    masked: np.ndarray  # per base, the bases in repeats before it


_NO_PIECES = Pieces(np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0, np.float32))
_NOTHING_DROPPED = _Dropping(np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0, np.int32), 0, 0, False, False)


def mean_factors(
    bias: Bias, lengths: FragmentLengths, sequences: TargetSequences, chosen: np.ndarray, workers: Workers
) -> np.ndarray:
    """The mean factor of each of the chosen targets."""
    is_pre_mrna = sequences.table["is_pre_mrna"][chosen] > 0
    means = np.empty(len(chosen))
    means[~is_pre_mrna] = _isoform_means(bias, lengths, sequences, chosen[~is_pre_mrna], workers)
    means[is_pre_mrna] = _pre_mrna_means(bias, lengths, sequences, chosen[is_pre_mrna], workers)
    return means


def add_piece_factors(
    bias: Bias,
    lengths: FragmentLengths,
    sequences: TargetSequences,
    isoforms: np.ndarray,
    pieces: Pieces,
    workers: Workers,
) -> None:
    """Share the mean factor of each of these isoforms among its pieces, adding to `pieces.factors`."""
    extents = sequences.table["extent"][isoforms].astype(np.int64)
    _means(bias, _pairing(lengths, _REACH), sequences.bases, sequences.mask, isoforms, extents, workers, pieces)


def _isoform_means(
    bias: Bias, lengths: FragmentLengths, sequences: TargetSequences, isoforms: np.ndarray, workers: Workers
) -> np.ndarray:
    pairing = _pairing(lengths, _REACH)
    extents = sequences.table["extent"][isoforms].astype(np.int64)
    if bias.has_ends or bias.has_gc or sequences.mask:
        return _means(bias, pairing, sequences.bases, sequences.mask, isoforms, extents, workers)
    if not (bias.has_position and len(isoforms)):
        return np.ones(len(isoforms))
    # The factor then depends on the length alone, and smoothly.
    n_steps = int(np.log(extents.max()) / np.log(_LENGTH_STEP)) + 2
    grid = np.unique((_LENGTH_STEP ** np.arange(n_steps)).astype(np.int64))
    return np.interp(extents, grid, _means(bias, pairing, NO_PACKED_BASES, None, grid, grid, workers))


def _pre_mrna_means(
    bias: Bias, lengths: FragmentLengths, sequences: TargetSequences, pre_mrnas: np.ndarray, workers: Workers
) -> np.ndarray:
    """Sequence bias from the stretches that are held, times the share outside repeats. Position has a mean of 1."""
    means = np.ones(len(pre_mrnas))
    level = bias_of({})
    if bias.has_ends or bias.has_gc:
        by_sequence = level._replace(contexts=bias.contexts, gc=bias.gc, has_ends=bias.has_ends, has_gc=bias.has_gc)
        held = sequences.bases.lengths[pre_mrnas]
        means = _means(by_sequence, _pairing(lengths, _REACH), sequences.bases, None, pre_mrnas, held, workers)
    if sequences.mask:
        extents = np.minimum(sequences.table["extent"][pre_mrnas].astype(np.int64), _LONGEST_MASKED)
        means *= _means(
            level, _pairing(lengths, _COARSE_REACH), NO_PACKED_BASES, sequences.mask, pre_mrnas, extents, workers
        )
    return means


def _pairing(lengths: FragmentLengths, reach: int) -> _Pairing:
    block = int(np.searchsorted(np.cumsum(lengths.probability), _LONGEST_QUANTILE)) // reach + 1
    # Between two blocks, block - |offset| pairs of bases are each offset further apart than the blocks are.
    offsets = np.arange(1 - block, block)
    sizes = np.clip(block * np.arange(reach + 2)[:, None] + offsets + 1, 0, len(lengths.probability))
    chance = (np.append(lengths.probability, 0)[sizes] * (block - np.abs(offsets))).sum(axis=1) / block**2
    percent = np.float32(100) / np.maximum(block * np.arange(reach + 2, dtype=np.float32), 1)
    return _Pairing(block, chance.astype(np.float32), percent)


def _kinds_of_read(mask: RepeatMask | None) -> list[tuple[float, _Dropping]]:
    """The share of each kind of fragment that repeats treat differently: pairs, and single reads at either end."""
    if not mask:
        return [(1.0, _NOTHING_DROPPED)]
    repeats = mask.repeats
    pairs = _Dropping(repeats.bounds, repeats.start, repeats.end, mask.threshold, mask.read_length, True, True)
    single_share = 1 - mask.paired_share
    kinds = [
        (mask.paired_share, pairs),
        (single_share * mask.sense_share, pairs._replace(by_end=False)),
        (single_share * (1 - mask.sense_share), pairs._replace(by_start=False)),
    ]
    return [(float(share), dropping) for share, dropping in kinds if share]


def _means(
    bias: Bias,
    pairing: _Pairing,
    bases: PackedBases,
    mask: RepeatMask | None,
    targets: np.ndarray,
    extents: np.ndarray,
    workers: Workers,
    pieces: Pieces = _NO_PIECES,
) -> np.ndarray:
    """The mean factor over the first `extents` bases of each of the targets."""

    def solve(chunk: np.ndarray) -> np.ndarray:
        longest = int(extents[chunk].max(initial=0))
        n_halves = 2 * (longest // pairing.block + 1)
        scratch = _Scratch(
            starts=np.empty(n_halves, np.float32),
            ends=np.empty(n_halves, np.float32),
            middles=np.empty(n_halves, np.float32),
            gc=np.empty(n_halves, np.float32),
            masked=np.empty(longest + 1, np.int32),
        )
        means = np.zeros(len(chunk))
        for share, dropping in _kinds_of_read(mask):
            _add_means(bias, pairing, bases, dropping, targets[chunk], extents[chunk], share, scratch, pieces, means)
        return means

    return np.concatenate(list(workers.map(solve, chunks_of_sequences(extents))))


@kernel
def _add_means(
    bias: Bias,
    pairing: _Pairing,
    bases: PackedBases,
    dropping: _Dropping,
    targets: np.ndarray,
    extents: np.ndarray,
    share: float,
    scratch: _Scratch,
    pieces: Pieces,
    out: np.ndarray,
) -> None:
    """Add `share` times each target's mean factor to `out`, and to its pieces if there are any."""
    block = pairing.block
    for i in range(len(targets)):
        n_blocks = (extents[i] + block - 1) // block
        _sum_blocks(bias, block, bases, dropping, targets[i], extents[i], scratch)
        _pair_blocks(bias, pairing, n_blocks, pieces.anchor, scratch)
        biased = 0.0
        for half in range(2 * n_blocks):
            scratch.middles[half] *= at_place(bias, 0, (half + 1) * block / 2, extents[i])
            biased += scratch.middles[half]
        plain = _plain_sum(pairing, n_blocks, extents[i])
        out[i] += share * (biased / plain if plain > 0 else 1)
        if len(pieces.factors) and plain > 0:
            _share_among_pieces(scratch.middles, block, extents[i], pieces.share * share / plain, pieces, targets[i])


@inline
def _plain_sum(pairing: _Pairing, n_blocks: int, extent: int) -> float:
    """What the paired blocks would add up to if every factor were 1."""
    block = pairing.block
    in_last_block = extent - (n_blocks - 1) * block
    total = 0.0
    for apart in range(min(len(pairing.chance), n_blocks)):
        n_pairs = (n_blocks - apart - 1) * block**2 + in_last_block * (block if apart else in_last_block)
        total += pairing.chance[apart] * n_pairs
    return total


@inline
def _sum_blocks(
    bias: Bias, block: int, bases: PackedBases, dropping: _Dropping, target: int, extent: int, scratch: _Scratch
) -> None:
    """Fill in the starts, ends and gc of the scratch. A fragment's end is in the block of its last base."""
    first_base = bases.first[target] if bias.has_ends or bias.has_gc else 0
    has_repeats = len(dropping.bounds) > 0 and dropping.bounds[target] < dropping.bounds[target + 1]
    if has_repeats:
        _count_masked(dropping, target, extent, scratch.masked)
    n_gc = 0
    counted_to = first_base
    for number in range((extent + block - 1) // block):
        starts = 0.0
        ends = 0.0
        low = number * block
        high = min(low + block, extent)
        for at in range(low, high):
            as_start = at_distance(bias.from_start, at)
            as_end = at_distance(bias.from_end, extent - 1 - at)
            if bias.has_ends:
                as_start *= context_factor(bias, 0, start_context(bases, first_base + at))
                as_end *= context_factor(bias, 1, end_context(bases, first_base + at + 1))
            if has_repeats:
                masked_ahead = scratch.masked[min(at + dropping.read_length, extent)] - scratch.masked[at]
                masked_behind = scratch.masked[at + 1] - scratch.masked[max(at + 1 - dropping.read_length, 0)]
                if dropping.by_start and masked_ahead > dropping.threshold:
                    as_start = 0.0
                if dropping.by_end and masked_behind > dropping.threshold:
                    as_end = 0.0
            starts += as_start
            ends += as_end
        scratch.starts[number] = starts
        scratch.ends[number] = ends
        if bias.has_gc:
            centre = low + block // 2  # it may lie past the end, where half the bases count as G or C
            n_gc += gc_between(bases, counted_to, first_base + min(centre, high))
            counted_to = first_base + min(centre, high)
            scratch.gc[number] = n_gc + max(centre - high, 0) / 2


@inline
def _count_masked(dropping: _Dropping, target: int, extent: int, masked: np.ndarray) -> None:
    repeat = dropping.bounds[target]
    end = dropping.bounds[target + 1]
    masked[0] = 0
    for at in range(extent):
        while repeat < end and dropping.end[repeat] <= at:
            repeat += 1
        masked[at + 1] = masked[at] + (repeat < end and dropping.start[repeat] <= at)


@inline
def _pair_blocks(bias: Bias, pairing: _Pairing, n_blocks: int, anchor: int, scratch: _Scratch) -> None:
    """Sum the fragments by the half block that their anchor is in. Unsigned indices let the loop be vectorised."""
    for half in range(2 * n_blocks):
        scratch.middles[half] = 0
    for number in range(n_blocks):
        first = np.uint64(number)
        starts = scratch.starts[first]
        gc_before = scratch.gc[first]
        for apart in range(np.uint64(min(len(pairing.chance), n_blocks - number))):
            mass = starts * scratch.ends[first + apart] * pairing.chance[apart]
            if bias.has_gc:
                percent = (scratch.gc[first + apart] - gc_before) * pairing.percent[apart] + np.float32(0.5)
                mass *= bias.gc[np.uint32(np.int32(percent))]
            if anchor == AT_MIDDLE:
                scratch.middles[first + first + apart] += mass
            else:
                scratch.middles[first + first + apart * np.uint64(anchor)] += mass


@inline
def _share_among_pieces(
    middles: np.ndarray, block: int, extent: int, scale: float, pieces: Pieces, target: int
) -> None:
    """Spread each half block's fragments evenly over it, and add them to the pieces that it overlaps."""
    piece = pieces.bounds[target]
    last_piece = pieces.bounds[target + 1] - 1
    stride = 1 if pieces.anchor == AT_MIDDLE else 2  # starts and ends are only known by their whole block
    width = stride * block / 2
    for half in range(0, 2 * ((extent + block - 1) // block), stride):
        low = (half + 1) * block / 2 - width / 2 + pieces.offset
        high = low + width
        while low < high:
            edge = min(high, pieces.start[piece + 1]) if piece < last_piece else high
            pieces.factors[piece] += scale * middles[half] * max(edge - low, 0) / width
            piece += edge < high
            low = max(low, edge)
