"""Cells: the short stretches of a locus's exons that each have one local factor for starts, and one for ends.

The exons are cut at every splice site and possible end, and then halved for as long as each half keeps enough fragments
to show a rate of its own. That sets only how finely the factors are followed: their prior is per base.
"""

from typing import NamedTuple

import numpy as np

from isoem.rnaseq.model.chains import END, OUTWARD, START, keys_of, split_keys
from isoem.rnaseq.model.fit.smoothing import BUMP_LENGTH
from isoem.rnaseq.model.fit.terms import Study
from isoem.rnaseq.model.short_reads.curves import PILE
from isoem.rnaseq.reference.segments import cut_within, equal_parts
from isoem.runtime.arrays import bounds_of, counted_from, merged, row_of_each, take_rows

_NARROWEST = 24  # bases; fragment lengths vary by far more, so finer cells would tell nothing new
_WIDEST = 128  # bases, within which the GC share of a fragment changes little
_FEWEST_FRAGMENTS = 16  # in a cell; with fewer, the prior outweighs them
_MOST_HALVINGS = 12  # bounds the cells of an exon as long as a chromosome


class Grid(NamedTuple):
    """The cells of some loci, and their targets' pieces."""

    keys: np.ndarray  # per cell, as are the next three: of its first base, on a line for each strand of each locus
    size: np.ndarray
    track: np.ndarray
    link: np.ndarray  # see `problem.Cells`
    targets: np.ndarray
    piece_bounds: np.ndarray  # per one of those
    cell: np.ndarray  # per piece, as is the next
    place: np.ndarray  # of its first base

    @property
    def locus(self) -> np.ndarray:
        """Per cell, its locus's place in the batch."""
        return split_keys(self.keys)[0] // 2

    @property
    def track_keys(self) -> np.ndarray:
        """Per cell, the key of its first base on its track."""
        return keys_of(self.track, split_keys(self.keys)[1])


def grid_of(study: Study, chosen: np.ndarray) -> Grid:
    chains = study.molecules.chains
    ends = study.ends
    targets, locus = study.loci.targets_of(chosen)
    line = 2 * locus + chains.track[targets] % 2
    exon_bounds, exons = take_rows(chains.bounds, targets)
    owner = row_of_each(exon_bounds)
    starts = keys_of(line[owner], chains.start[exons])
    stops = keys_of(line[owner], chains.end[exons])

    at_ends = []
    furthest = ends.furthest[:, targets]
    for side, edges, exon in ((START, starts, exon_bounds[:-1]), (END, stops, exon_bounds[1:] - 1)):
        option_bounds, options = take_rows(ends.option_bounds, ends.exon[side, targets])
        sites = np.repeat(edges[exon], np.diff(option_bounds)) + OUTWARD[side] * ends.shift[options]
        at_ends += [sites, sites - OUTWARD[side] * PILE]
        edges[exon] += OUTWARD[side] * furthest[side]
    left, right = cut_within(*merged(starts, stops), np.concatenate([starts, stops, *at_ends]))

    counts = sum(sample.counts[targets] for sample in study.samples)
    per_kilobase = np.round(1000 * counts / chains.lengths[targets].clip(BUMP_LENGTH))[owner]  # whole, to sum exactly
    opening, closing = (np.bincount(np.searchsorted(left, own), per_kilobase, len(left) + 1) for own in (starts, stops))
    keys, size = _halved(left, right - left, np.cumsum(opening - closing)[:-1])

    first_cell = np.searchsorted(keys, starts)
    bounds = bounds_of(np.searchsorted(keys, stops) - first_cell)
    cell = counted_from(first_cell, bounds)
    piece_bounds = bounds[exon_bounds]
    bases_before = bounds_of(size[cell])
    place = bases_before[:-1] - np.repeat(bases_before[piece_bounds[:-1]] + furthest[START], np.diff(piece_bounds))

    track = np.empty(len(keys), np.int64)
    track[cell] = np.repeat(chains.track[targets], np.diff(piece_bounds))
    link = np.exp(-(size + np.roll(size, 1)) / (2 * BUMP_LENGTH)) * (np.diff(split_keys(keys)[0], prepend=-1) == 0)
    return Grid(keys, size, track, link, targets, piece_bounds, cell, place)


def _halved(starts: np.ndarray, sizes: np.ndarray, per_kilobase: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and size of the cells that these stretches are cut into."""
    wanted = np.minimum(sizes / _NARROWEST, sizes * per_kilobase / 1000 / _FEWEST_FRAGMENTS)
    halvings = np.maximum(np.floor(np.log2(np.maximum(wanted, 1))), np.ceil(np.log2(sizes / _WIDEST)))
    left, right = equal_parts(starts, sizes, 1 << halvings.clip(0, _MOST_HALVINGS).astype(np.int64))
    return left, right - left
