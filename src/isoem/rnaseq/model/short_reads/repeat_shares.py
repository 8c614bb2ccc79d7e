"""The share of each target's fragments that `--repeats` does not drop, which scales its effective length.

Starts and ends are summed in blocks of about a dozen bases, within which a fragment's length hardly changes. Each block
of starts is then paired with the blocks of ends that follow it.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.sequences.transcriptome import LONGEST_TRANSCRIPT, chunks_of_sequences
from isoem.rnaseq.model.short_reads.fragment_lengths import FragmentLengths
from isoem.rnaseq.reference.repeats import RepeatMask
from isoem.runtime.jit import inline, kernel
from isoem.runtime.workers import Workers

_REACH = 44  # blocks in the longest fragment, which makes a block about a dozen bases
_COARSE_REACH = 12  # the same for pre-mRNAs, which have far more bases
_LONGEST_QUANTILE = 1 - 1e-3  # of the fragment lengths; longer ones are left out
_LONGEST_MASKED = 8 * LONGEST_TRANSCRIPT  # bases of a pre-mRNA in which repeats are counted; it bounds the scratch room


class _Pairing(NamedTuple):
    """The fragment lengths in terms of blocks."""

    block: int  # bases
    chance: np.ndarray  # by the blocks from a start to an end: the mean p(k)


class _Dropping(NamedTuple):
    """Which fragments repeats rule out, for one kind of read."""

    bounds: np.ndarray  # per target, in the repeats
    start: np.ndarray
    end: np.ndarray
    threshold: int
    read_length: int
    by_start: bool  # whether the fragment's 5' end is read
    by_end: bool


class _Scratch(NamedTuple):
    """Room for one target."""

    starts: np.ndarray  # per block, the bases at which a fragment may start
    ends: np.ndarray
    masked: np.ndarray  # per base, the bases in repeats before it


def shares_outside_repeats(
    lengths: FragmentLengths, mask: RepeatMask, table: np.ndarray, workers: Workers
) -> np.ndarray:
    """Per target of the `table`."""
    shares = np.empty(len(table))
    extents = np.minimum(table["extent"].astype(np.int64), _LONGEST_MASKED)
    for is_pre_mrna, reach in ((False, _REACH), (True, _COARSE_REACH)):
        targets = np.flatnonzero(table["is_pre_mrna"] == is_pre_mrna)
        shares[targets] = _shares(_pairing(lengths, reach), mask, targets, extents[targets], workers)
    return shares


def _pairing(lengths: FragmentLengths, reach: int) -> _Pairing:
    block = lengths.quantile(_LONGEST_QUANTILE) // reach + 1
    # Between two blocks, block - |offset| pairs of bases are each offset further apart than the blocks are.
    offsets = np.arange(1 - block, block)
    sizes = np.clip(block * np.arange(reach + 2)[:, None] + offsets + 1, 0, len(lengths.probability))
    return _Pairing(
        block, (np.append(lengths.probability, 0)[sizes] * (block - np.abs(offsets))).sum(axis=1) / block**2
    )


def _kinds_of_read(mask: RepeatMask) -> list[tuple[float, _Dropping]]:
    """The share of each kind of fragment that repeats treat differently: pairs, and single reads at either end."""
    repeats = mask.repeats
    pairs = _Dropping(repeats.bounds, repeats.start, repeats.end, mask.threshold, mask.read_length, True, True)
    single_share = 1 - mask.paired_share
    kinds = [
        (mask.paired_share, pairs),
        (single_share * mask.sense_share, pairs._replace(by_end=False)),
        (single_share * (1 - mask.sense_share), pairs._replace(by_start=False)),
    ]
    return [(float(share), dropping) for share, dropping in kinds if share]


def _shares(
    pairing: _Pairing, mask: RepeatMask, targets: np.ndarray, extents: np.ndarray, workers: Workers
) -> np.ndarray:
    def solve(chunk: np.ndarray) -> np.ndarray:
        longest = int(extents[chunk].max(initial=0))
        n_blocks = longest // pairing.block + 1
        scratch = _Scratch(np.empty(n_blocks), np.empty(n_blocks), np.empty(longest + 1, np.int32))
        shares = np.zeros(len(chunk))
        for share, dropping in _kinds_of_read(mask):
            _add_shares(pairing, dropping, targets[chunk], extents[chunk], share, scratch, shares)
        return shares

    return np.concatenate(list(workers.map(solve, chunks_of_sequences(extents))))


@kernel
def _add_shares(
    pairing: _Pairing,
    dropping: _Dropping,
    targets: np.ndarray,
    extents: np.ndarray,
    share: float,
    scratch: _Scratch,
    out: np.ndarray,
) -> None:
    """Add `share` times each target's share of fragments that are kept to `out`."""
    block = pairing.block
    for i, extent in enumerate(extents):
        n_blocks = (extent + block - 1) // block
        _sum_blocks(block, dropping, targets[i], extent, scratch)
        kept = 0.0
        possible = 0.0
        for start in range(n_blocks):
            for end in range(start, min(start + len(pairing.chance), n_blocks)):
                chance = pairing.chance[end - start]
                kept += chance * scratch.starts[start] * scratch.ends[end]
                possible += chance * min(block, extent - start * block) * min(block, extent - end * block)
        out[i] += share * (kept / possible if possible > 0 else 1)


@inline
def _sum_blocks(block: int, dropping: _Dropping, target: int, extent: int, scratch: _Scratch) -> None:
    """Fill in the starts and ends of the scratch. A fragment's end is in the block of its last base."""
    masked = scratch.masked
    repeat = dropping.bounds[target]
    end = dropping.bounds[target + 1]
    masked[0] = 0
    for at in range(extent):
        while repeat < end and dropping.end[repeat] <= at:
            repeat += 1
        masked[at + 1] = masked[at] + (repeat < end and dropping.start[repeat] <= at)
    for number in range((extent + block - 1) // block):
        n_starts = 0
        n_ends = 0
        for at in range(number * block, min((number + 1) * block, extent)):
            masked_ahead = masked[min(at + dropping.read_length, extent)] - masked[at]
            masked_behind = masked[at + 1] - masked[max(at + 1 - dropping.read_length, 0)]
            n_starts += not (dropping.by_start and masked_ahead > dropping.threshold)
            n_ends += not (dropping.by_end and masked_behind > dropping.threshold)
        scratch.starts[number] = n_starts
        scratch.ends[number] = n_ends
