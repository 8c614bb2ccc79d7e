"""The bins of the coverage model.

A bin is a short stretch of one strand of the genome. It has one intensity, which all its targets share. (The output
files call it a region.) A piece is the part of one target that lies in one bin.

Each target has one more piece, its last, in the *neutral* bin, whose intensity is always 1. It holds a pre-mRNA's
introns, and stands in the read classes of the fragments whose intensity cancels (`anchors.py`). A gene with open ends
lies wholly in it: it has no sibling to be told from, and its fragments reach past its bins.
"""

from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, row_of_each
from isoem.formats.annotation import MAX_COORDINATE, MINUS, merge_intervals
from isoem.inference.union_find import roots, union
from isoem.jit import kernel
from isoem.rnaseq.reference.targets import Targets

BIN_SIZE = 50  # bases; well below a fragment's length, within which coverage is smooth
_CHROMOSOME_SHIFT = 33  # in a bin's key, above the bit of its strand
_STRAND_SHIFT = 32
_NUMBER_MASK = (1 << _STRAND_SHIFT) - 1


class CoverageBins(NamedTuple):
    """The bins that hold any isoform's exon, and each target's pieces from 5' to 3'."""

    piece_bounds: np.ndarray  # per target
    piece_start: np.ndarray  # per piece, as are the next two; from the target's 5' end
    piece_size: np.ndarray  # bases; 0 for the neutral piece
    piece_bin: np.ndarray  # the neutral bin is one past the last
    keys: np.ndarray  # per bin, ascending; see `bin_keys`
    locus: np.ndarray  # per bin: equal for those that isoforms join, and numbered along the genome

    @property
    def piece_target(self) -> np.ndarray:
        return row_of_each(self.piece_bounds)


def bin_keys(chromosome: np.ndarray, is_minus: np.ndarray, number: np.ndarray) -> np.ndarray:
    """One int64 for each bin, which sorts along each strand. `number` is its start divided by BIN_SIZE."""
    return chromosome.astype(np.int64) << _CHROMOSOME_SHIFT | is_minus.astype(np.int64) << _STRAND_SHIFT | number


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chromosome, the strand (1 for minus) and the number of each key."""
    return keys >> _CHROMOSOME_SHIFT, keys >> _STRAND_SHIFT & 1, keys & _NUMBER_MASK


def coverage_bins(targets: Targets) -> CoverageBins:
    exons = targets.exons
    table = targets.table
    track = bin_keys(table["chromosome"], table["strand"] == MINUS, np.zeros(len(table), np.int64))[exons["target"]]
    first_number = exons["start"] // BIN_SIZE
    end_number = (exons["end"] - 1) // BIN_SIZE + 1
    has_pieces = table["has_open_ends"][exons["target"]] == 0
    is_mature = has_pieces & (table["is_pre_mrna"][exons["target"]] == 0)
    keys = _keys_under(track[is_mature], first_number[is_mature], end_number[is_mature])

    exon_bins = np.column_stack([np.searchsorted(keys, track | number) for number in (first_number, end_number)])
    exon_bins[~has_pieces] = 0
    n_pieces = np.bincount(exons["target"], exon_bins[:, 1] - exon_bins[:, 0], len(table)).astype(np.int64) + 1
    bounds = bounds_of(n_pieces)
    bins = CoverageBins(
        piece_bounds=bounds,
        piece_start=np.empty(bounds[-1], np.int32),
        piece_size=np.empty(bounds[-1], np.uint8),
        piece_bin=np.empty(bounds[-1], np.int32),
        keys=keys,
        locus=np.arange(len(keys), dtype=np.int32),  # a union-find, until it is numbered below
    )
    _cut_into_pieces(table, exons, exon_bins, bins)
    root = roots(bins.locus)
    is_first_of_locus = root == np.arange(len(keys))
    return bins._replace(locus=(np.cumsum(is_first_of_locus, dtype=np.int32) - 1)[root])


def _keys_under(track: np.ndarray, first_number: np.ndarray, end_number: np.ndarray) -> np.ndarray:
    """The ascending keys of the bins in any of these runs. `track` is the key of bin 0 on a run's strand."""
    track, first_number, end_number = merge_intervals(track >> _STRAND_SHIFT, first_number, end_number)
    bounds = bounds_of(end_number - first_number)
    first_key = track << _STRAND_SHIFT | first_number
    return np.repeat(first_key - bounds[:-1], np.diff(bounds)) + np.arange(bounds[-1])


@kernel
def _cut_into_pieces(targets: np.ndarray, exons: np.ndarray, exon_bins: np.ndarray, out: CoverageBins) -> None:
    """Fill in the pieces, and join the bins of each isoform. `exon_bins` is each exon's first bin and its end."""
    for number, target in enumerate(targets):
        first = out.piece_bounds[number]
        neutral = out.piece_bounds[number + 1] - 1
        is_minus = target["strand"] == MINUS
        n_cut = 0
        for at in range(target["first_exon"], target["last_exon"] + 1):
            exon = exons[at]
            for own_bin in range(exon_bins[at, 0], exon_bins[at, 1]):
                bin_start = (out.keys[own_bin] & _NUMBER_MASK) * BIN_SIZE
                left = exon["offset"] + max(bin_start, exon["start"]) - exon["start"]
                right = exon["offset"] + min(bin_start + BIN_SIZE, exon["end"]) - exon["start"]
                piece = neutral - 1 - n_cut if is_minus else first + n_cut
                out.piece_start[piece] = target["length"] - right if is_minus else left
                out.piece_size[piece] = right - left
                out.piece_bin[piece] = own_bin
                n_cut += 1
                if not target["is_pre_mrna"]:
                    union(out.locus, exon_bins[target["first_exon"], 0], own_bin)
        out.piece_start[neutral] = MAX_COORDINATE
        out.piece_size[neutral] = 0
        out.piece_bin[neutral] = len(out.keys)
