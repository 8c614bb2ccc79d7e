"""The tables `pairs` and `near` of the likelihood (`fit/problem.py`), summed over the bases of the pieces."""

from typing import NamedTuple

import numpy as np

from isoem.rnaseq.model.chains import END, START
from isoem.rnaseq.model.fit.problem import Layout, Pieces
from isoem.rnaseq.model.short_reads.curves import FURTHEST, N_PLACES
from isoem.runtime.jit import inline, kernel


class Stretches(NamedTuple):
    """What the tables are made of."""

    left: np.ndarray  # per piece, as is the next; places
    right: np.ndarray
    length: np.ndarray  # per member, as annotated
    shift: np.ndarray  # per option
    gc: np.ndarray  # per cell: its share of G and C


class PairFactors(NamedTuple):
    """One sample's factors of a pair of pieces."""

    places: np.ndarray  # by the length of a stretch, up to some limit: the sum of p(k) over the fragments that fit it
    of_cell: np.ndarray  # (2, cells), by side
    gc: np.ndarray


@kernel
def fill_pairs(
    members: np.ndarray, stretches: Stretches, factors: PairFactors, pieces: Pieces, sums: np.ndarray
) -> None:
    """Fill in these members' pairs. `sums` is (2, members): their sum without the sequence's factors, and with them."""
    left = stretches.left
    right = stretches.right
    for member in members:
        plain = 0.0
        with_sequence = 0.0
        for start in range(pieces.bounds[member], pieces.bounds[member + 1]):
            at_start = factors.of_cell[START, pieces.cell[start]]
            first_pair = pieces.pair_bounds[start]
            # These two run from the middle of the start to that of the end.
            n_bases = (right[start] - left[start]) / 2
            n_gc = n_bases * stretches.gc[pieces.cell[start]]
            before = 0.0  # the fragments from the start that end before this end
            for k in range(pieces.pair_bounds[start + 1] - first_pair):
                end = np.uint64(start + k)
                end_cell = pieces.cell[end]
                half = (right[end] - left[end]) / 2 * (k > 0)
                n_bases += half
                n_gc += half * stretches.gc[end_cell]
                so_far = _places(factors, right[end] - left[start]) - _places(factors, right[end] - right[start])
                chance = max(so_far - before, 0.0)
                before = so_far
                of_sequence = (
                    at_start * factors.of_cell[END, end_cell] * factors.gc[np.uint64(100 * n_gc / n_bases + 0.5)]
                )
                pieces.pairs[np.uint64(first_pair + k)] = chance * of_sequence
                plain += chance
                with_sequence += chance * of_sequence
                n_bases += half
                n_gc += half * stretches.gc[end_cell]
        sums[0, member] = plain
        sums[1, member] = with_sequence


@inline
def _places(factors: PairFactors, length: int) -> float:
    longest = len(factors.places) - 1
    return factors.places[np.uint64(min(max(length, 0), longest))] + max(length - longest, 0)


@kernel
def fill_near(
    members: np.ndarray, stretches: Stretches, sums: np.ndarray, relative: np.ndarray, layout: Layout, pieces: Pieces
) -> None:
    """Fill in these members' `near`. `sums` is (2, FURTHEST + 1): the running sums of the curves of distance.

    Each end of a fragment has the root of the factor of its `relative` place.
    """
    for member in members:
        left = stretches.left[pieces.bounds[member] : pieces.bounds[member + 1]]
        right = stretches.right[pieces.bounds[member] : pieces.bounds[member + 1]]
        length = stretches.length[member]
        for side in range(2):
            exon = layout.exon[side, member]
            shifts = stretches.shift[layout.option_bounds[exon] : layout.option_bounds[exon + 1]]
            out = pieces.near[pieces.near_first[side, member] :]
            for piece in range(len(left)):
                size = right[piece] - left[piece]
                place = int(N_PLACES * (left[piece] + size / 2) / length)
                per_base = np.sqrt(relative[min(max(place, 0), N_PLACES - 1)]) / size
                inside = length - right[piece] if side == END else left[piece]
                for option, shift in enumerate(shifts):
                    total = _sum_up_to(sums[side], inside + shift + size) - _sum_up_to(sums[side], inside + shift)
                    out[np.uint64(option * len(left) + piece)] = total * per_base


@inline
def _sum_up_to(sums: np.ndarray, distance: int) -> float:
    beyond = max(distance - FURTHEST, 0) * (sums[FURTHEST] - sums[FURTHEST - 1])
    return sums[np.uint64(min(max(distance, 0), FURTHEST))] + beyond
