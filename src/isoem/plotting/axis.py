"""The horizontal axis of a gene's plot: the genome, with the stretches between exons shrunk."""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import merge_intervals

_GAP_SHARE = 0.3  # of the exons' width, which all gaps together may have
_MARGIN_SHARE = 0.015  # of that width, at each end
_TICK_SHARE = 0.14  # of the axis, that a tick's label needs


class GenomeAxis(NamedTuple):
    """Knots, between which coordinates and places on the axis are linear."""

    coordinates: np.ndarray
    places: np.ndarray  # from 0 to 1

    def place_of(self, coordinates: np.ndarray | float) -> np.ndarray:
        return np.interp(coordinates, self.coordinates, self.places)

    def ticks(self) -> dict[int, int]:
        """Some exons' edges whose labels do not overlap, each with its exon's base there, counted from 1."""
        chosen = [1]
        for knot in range(2, len(self.places) - 1):
            if self.places[knot] - self.places[chosen[-1]] >= _TICK_SHARE and self.places[knot] < 1 - _TICK_SHARE / 4:
                chosen.append(knot)
        return {int(self.coordinates[knot]): int(self.coordinates[knot]) + knot % 2 for knot in chosen}


def genome_axis(exons: np.ndarray) -> GenomeAxis:
    """The axis for these exons, of shape (exons, 2). A gap is as wide as the root of its size, and never stretched."""
    _, starts, ends = merge_intervals(np.zeros(len(exons), int), exons[:, 0], exons[:, 1])
    edges = np.c_[starts, ends].ravel().astype(float)
    widths = np.diff(edges)
    in_exons = widths[::2].sum()
    roots = np.sqrt(widths[1::2])
    widths[1::2] = np.minimum(widths[1::2], roots * _GAP_SHARE * in_exons / max(roots.sum(), 1))
    margin = _MARGIN_SHARE * in_exons
    places = np.cumsum(np.r_[0, margin, widths, margin])
    return GenomeAxis(np.r_[edges[0] - margin, edges, edges[-1] + margin], places / places[-1])
