"""The bins of the coverage model.

A bin is a short stretch of one strand of the genome. It has one intensity, which all its isoforms share. (The output
files call it a region.) A piece is the part of one target that lies in one bin, and a fragment belongs to the piece
of its middle.
"""

from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, row_of_each
from isoem.formats.annotation import MINUS
from isoem.inference.classes import FragmentWeights
from isoem.jit import inline, kernel
from isoem.rnaseq.compatibility.compatibilities import KNOWN_START, PAIRED, Compatibilities
from isoem.rnaseq.reference.targets import Targets

BIN_SIZE = 50  # bases; well below a fragment's length, within which coverage is smooth
_CHROMOSOME_SHIFT = 33  # in a bin's key, above the bit of its strand
_STRAND_SHIFT = 32


class CoverageBins(NamedTuple):
    """The bins that hold any exon, and each target's pieces from 5' to 3'."""

    piece_bounds: np.ndarray  # per target
    piece_start: np.ndarray  # per piece, as are the next two; from the target's 5' end
    piece_target: np.ndarray
    piece_bin: np.ndarray  # a pre-mRNA is one piece, whose bin is one past the last and always has intensity 1
    keys: np.ndarray  # per bin, ascending; see `bin_keys`


def bin_keys(chromosome: np.ndarray, is_minus: np.ndarray, number: np.ndarray) -> np.ndarray:
    """One int64 for each bin, which sorts along each strand. `number` is its start divided by BIN_SIZE."""
    return chromosome.astype(np.int64) << _CHROMOSOME_SHIFT | is_minus.astype(np.int64) << _STRAND_SHIFT | number


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chromosome, the strand (1 for minus) and the number of each key."""
    return keys >> _CHROMOSOME_SHIFT, keys >> _STRAND_SHIFT & 1, keys & (1 << _STRAND_SHIFT) - 1


def coverage_bins(targets: Targets) -> CoverageBins:
    exons = targets.exons
    table = targets.table
    in_pre_mrna = table["is_pre_mrna"][exons["target"]] > 0
    first_number = exons["start"] // BIN_SIZE
    n_pieces = np.where(in_pre_mrna, exons["offset"] == 0, (exons["end"] - 1) // BIN_SIZE - first_number + 1)
    exon_bounds = bounds_of(n_pieces)
    bounds = exon_bounds[np.r_[table["first_exon"], len(exons)]]

    # From here on, arrays are per piece. `from_left` is its place if each target's pieces ran from left to right.
    target = row_of_each(bounds)
    is_minus = table["strand"][target] == MINUS
    from_left = np.arange(bounds[-1])
    from_left = np.where(is_minus, bounds[target] + bounds[target + 1] - 1 - from_left, from_left)
    exon = row_of_each(exon_bounds)[from_left]
    number = first_number[exon] + from_left - exon_bounds[exon]
    edge_5_prime = np.clip((number + is_minus) * BIN_SIZE, exons["start"][exon], exons["end"][exon])
    offset = edge_5_prime - exons["start"][exon] + exons["offset"][exon]
    start = np.where(is_minus, table["length"][target] - offset, offset)
    start[in_pre_mrna[exon]] = 0

    key = bin_keys(table["chromosome"][target], is_minus, number)
    keys = np.unique(key[~in_pre_mrna[exon]])
    piece_bin = np.where(in_pre_mrna[exon], len(keys), np.searchsorted(keys, key))
    return CoverageBins(bounds, start.astype(np.int32), target, piece_bin.astype(np.int32), keys)


def by_piece(
    weights: FragmentWeights, found: Compatibilities, bins: CoverageBins, targets: np.ndarray, usual_length: int
) -> FragmentWeights:
    """The same weights, entry by entry, with pieces for items. A single read is taken to be of a usual fragment."""
    pieces = np.empty_like(weights.items)
    _find_pieces(found.entries, bins, targets, usual_length, pieces)
    return weights._replace(items=pieces)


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
    entries: np.ndarray, bins: CoverageBins, targets: np.ndarray, usual_length: int, out: np.ndarray
) -> None:
    for at in range(len(entries)):
        entry = entries[at]
        middle = _middle(entry, targets[entry["target"]]["extent"], usual_length)
        piece = bins.piece_bounds[entry["target"]]
        size = bins.piece_bounds[entry["target"] + 1] - piece
        while size > 1:  # a binary search without branches
            piece += size // 2 if bins.piece_start[piece + size // 2] <= middle else 0
            size -= size // 2
        out[at] = piece


@inline
def _middle(entry: np.void, extent: int, usual_length: int) -> int:
    """The middle of an entry's fragment, in bases from the target's 5' end."""
    start = np.int64(entry["start"])
    end = np.int64(entry["end"])
    if entry["flags"] & PAIRED != PAIRED:
        if entry["flags"] & KNOWN_START:
            end = max(end, min(start + usual_length, np.int64(extent)))
        else:
            start = min(start, max(end - usual_length, np.int64(0)))
    return int((start + end) // 2)
