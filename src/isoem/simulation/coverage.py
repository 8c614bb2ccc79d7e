"""Uneven coverage: the spikes and bumps by which some places of the genome give more fragments than others.

A fragment's rate is the product of three log-normal factors: a spike at each of its outermost bases, and a bump at its
middle one. They come from hashes of the genome position alone, so all isoforms and all seeds share them.
"""

import numpy as np

from isoem.formats.annotation.transcripts import MINUS, Isoforms
from isoem.runtime.bits import mix
from isoem.runtime.jit import inline, kernel

_KNOT_SPACING = 300  # bases between the bumps' independent values; their correlation falls to 1/e in about 270
_NORMALS = np.random.default_rng(0).standard_normal(1 << 14)  # a hash picks one; enough for a spread within 1% of 1
_LEFT_END, _RIGHT_END, _KNOT = range(3)  # part of each hash, so that the three factors are independent


def chosen_by_rate(log_rates: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """n indices, each as often on average as its rate says.

    The picks are evenly spaced along the summed rates, so an index repeats only if it has over 1/n of their sum.
    """
    cumulative_rates = np.cumsum(np.exp(log_rates))
    return np.searchsorted(cumulative_rates, (np.arange(n) + rng.random()) / n * cumulative_rates[-1])


@kernel
def fill_log_rates(
    isoforms: Isoforms, lengths: np.ndarray, fragments: tuple, spikes: float, bumps: float, out: np.ndarray
) -> None:
    """The natural log of the rate of each of the `libraries.Fragments`. `lengths` are without the poly(A) tail."""
    molecules, starts, ends = fragments
    for fragment, molecule in enumerate(molecules):
        size = ends[fragment] - starts[fragment]
        left = lengths[molecule] - ends[fragment] if isoforms.strand[molecule] == MINUS else starts[fragment]
        chromosome = isoforms.chromosome[molecule]
        at_left = _normal(_LEFT_END, chromosome, _on_genome(isoforms, molecule, left))
        at_right = _normal(_RIGHT_END, chromosome, _on_genome(isoforms, molecule, left + size - 1))
        at_middle = _bump(chromosome, _on_genome(isoforms, molecule, left + size // 2))
        out[fragment] = spikes * (at_left + at_right) + bumps * at_middle


@inline
def _on_genome(isoforms: Isoforms, molecule: int, offset: int) -> int:
    """The position of the base `offset` along the joined exons from their left. A tail runs on past the outer exon."""
    exon = isoforms.exon_bounds[molecule]
    position = isoforms.exon_start[exon] + offset
    while position >= isoforms.exon_end[exon] and exon + 1 < isoforms.exon_bounds[molecule + 1]:
        position += isoforms.exon_start[exon + 1] - isoforms.exon_end[exon]
        exon += 1
    return position


@inline
def _bump(chromosome: int, position: int) -> float:
    """A smooth field that is standard normal at every position: a blend of the two nearest knots."""
    knot = position // _KNOT_SPACING
    share = position / _KNOT_SPACING - knot
    blend = (1 - share) * _normal(_KNOT, chromosome, knot) + share * _normal(_KNOT, chromosome, knot + 1)
    return blend / np.sqrt((1 - share) ** 2 + share**2)


@inline
def _normal(kind: int, chromosome: int, place: int) -> float:
    """A standard normal value that is always the same for these arguments."""
    return _NORMALS[mix(mix(mix(0, kind), chromosome), place) % len(_NORMALS)]
