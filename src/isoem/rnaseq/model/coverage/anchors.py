"""Which bin a fragment is in: that of its anchor, which is the middle of a pair, or a base within a single read.

An intensity that all of a fragment's entries share cancels when EM shares the fragment out. So such a fragment is only
counted in its bin, and joins the read class of its targets' neutral pieces. That keeps the classes few.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference.classes import FragmentWeights
from isoem.jit import inline, kernel
from isoem.rnaseq.compatibility.compatibilities import KNOWN_START, PAIRED, Compatibilities
from isoem.rnaseq.model.coverage.bins import CoverageBins

# Of a single read's length, from its own end of the fragment to its anchor. Inside the read, so that reads across
# rival junctions share bins; past its middle, towards the fragment's.
_ANCHOR_IN_READ = 0.75
_NEGLIGIBLE = 8.0  # nats below a fragment's best entry, from which an entry's own bin does not matter


class Anchoring(NamedTuple):
    """Where a sample's fragments have their anchors."""

    read_offset: int  # bases from a single read's own end
    paired_share: float  # of the fragments
    start_share: float  # of the single reads, those that are at their fragment's 5' end


def anchoring_of(read_length: int, mean_length: float, paired_share: float, start_share: float) -> Anchoring:
    return Anchoring(round(min(_ANCHOR_IN_READ * read_length, mean_length / 2)), float(paired_share), start_share)


def by_piece(
    weights: FragmentWeights, found: Compatibilities, bins: CoverageBins, targets: np.ndarray, anchoring: Anchoring
) -> tuple[FragmentWeights, np.ndarray]:
    """The same weights, entry by entry, with pieces for items; and the bin of each fragment whose intensity cancels.

    The other fragments get the neutral bin.
    """
    pieces = np.empty_like(weights.items)
    shared_bin = np.empty(len(found.fragment), np.int32)
    _find_pieces(found, weights.log_weights, bins, targets, anchoring.read_offset, pieces, shared_bin)
    return weights._replace(items=pieces), shared_bin


def sorted_by_item(weights: FragmentWeights) -> FragmentWeights:
    """The weights in the order that read classes need. Two entries on one target may have left theirs out of it."""
    opens_fragment = np.zeros(len(weights.items) + 1, bool)
    opens_fragment[weights.bounds] = True
    if (opens_fragment[1:-1] | (weights.items[1:] >= weights.items[:-1])).all():
        return weights
    order = np.argsort(np.cumsum(opens_fragment[:-1]) << 32 | weights.items, kind="stable")
    return weights._replace(items=weights.items[order], log_weights=weights.log_weights[order])


@kernel
def _find_pieces(
    found: Compatibilities,
    log_weights: np.ndarray,
    bins: CoverageBins,
    targets: np.ndarray,
    read_offset: int,
    pieces: np.ndarray,
    shared_bin: np.ndarray,
) -> None:
    neutral_bin = len(bins.keys)
    for fragment in range(len(shared_bin)):
        first = found.bounds[fragment]
        end = found.bounds[fragment + 1]
        best = first
        for at in range(first, end):
            entry = found.entries[at]
            pieces[at] = _piece_at(_anchor(entry, read_offset), entry["target"], targets[entry["target"]], bins)
            if log_weights[at] > log_weights[best]:
                best = at

        own_bin = bins.piece_bin[pieces[best]]
        cancels = log_weights[best] > -np.inf
        for at in range(first, end):
            cancels &= bins.piece_bin[pieces[at]] == own_bin or log_weights[at] < log_weights[best] - _NEGLIGIBLE
        shared_bin[fragment] = own_bin if cancels else neutral_bin
        if cancels:
            for at in range(first, end):
                pieces[at] = bins.piece_bounds[found.entries[at]["target"] + 1] - 1


@inline
def _anchor(entry: np.void, read_offset: int) -> int:
    """In bases from the target's 5' end."""
    start = np.int64(entry["start"])
    end = np.int64(entry["end"])
    if entry["flags"] & PAIRED == PAIRED:
        return int((start + end) // 2)
    return int(start + read_offset if entry["flags"] & KNOWN_START else end - 1 - read_offset)


@inline
def _piece_at(anchor: int, number: int, target: np.void, bins: CoverageBins) -> int:
    """The piece of a target that holds an anchor. One past an isoform's end goes to the piece at that end."""
    piece = bins.piece_bounds[number]
    neutral = bins.piece_bounds[number + 1] - 1
    size = neutral - piece
    while size > 1:  # a binary search without branches
        piece += size // 2 if bins.piece_start[piece + size // 2] <= anchor else 0
        size -= size // 2
    is_in_intron = target["is_pre_mrna"] and not 0 <= anchor - bins.piece_start[piece] < bins.piece_size[piece]
    return neutral if is_in_intron else piece
