"""How uncertain shared reads make the estimates, from the curvature of the likelihood and without bootstraps.

The covariance of the counts is the inverse of the Fisher information. Two terms are added to its diagonal. A count that
the reads hold at 0 can rise only as far as the slope of the likelihood lets it. And no count can vary by more than its
gene has, which bounds those that the reads cannot tell apart.

The matrix is inverted block by block. A block is a component, or in a large component a gene.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ReadClasses
from isoem.runtime.arrays import bounds_of, row_of_each, run_starts
from isoem.runtime.jit import kernel, subroutine
from isoem.runtime.workers import Workers

NO_GROUP = -1
_LARGEST_BLOCK = 100  # targets; the time to invert one grows with the cube
EVEN_SPLIT = 6  # N fragments that two targets share at random give each a variance of N^2 / 12; this is half that 12
SPARE_FRAGMENTS = 3  # added to a gene's, so that the bound leaves room for the chance in a small count


class Sums(NamedTuple):
    """The weighted sums of counts whose variances are wanted. All are per target."""

    weight: np.ndarray
    transcript: np.ndarray  # or NO_GROUP, as in the next
    gene: np.ndarray


class _Slots(NamedTuple):
    """All are per slot."""

    rates: np.ndarray
    inverse_lengths: np.ndarray
    bound: np.ndarray  # the inverse of the largest variance
    sums: Sums
    block: np.ndarray
    place: np.ndarray  # in its block
    slope: np.ndarray  # of the log likelihood, plus 1
    # What the slot adds to the variance of its transcript, and of its gene.
    of_transcript: np.ndarray
    of_gene: np.ndarray


class _Blocks(NamedTuple):
    slots: np.ndarray  # block after block
    bounds: np.ndarray  # per block, in those
    cells: np.ndarray  # per block, where its square matrix would begin if all lay end to end
    of_component: np.ndarray  # per component, its first block


def variances(
    solution: em.Solution, sums: Sums, n_transcripts: int, n_genes: int, workers: Workers
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of the sum of weight * count over each transcript's targets, and over each gene's."""
    classes, lengths, estimate = solution
    members = classes.members
    own = Sums._make(column[members] for column in sums)
    blocks, block = _blocks_of(classes, own.gene)
    place = np.empty(len(members), np.int64)
    place[blocks.slots] = np.arange(len(members)) - blocks.bounds[block[blocks.slots]]
    gene_counts = np.bincount(own.gene + 1, estimate.counts[members])[own.gene + 1]
    bound = EVEN_SPLIT / (gene_counts + SPARE_FRAGMENTS) ** 2
    slots = _Slots(
        estimate.rates[members], 1 / lengths[members], bound, own, block, place, *np.zeros((3, len(members)))
    )
    cells = np.diff(blocks.cells[blocks.of_component])  # per component
    widest = int(np.diff(classes.bounds).max(initial=0))

    def add_chunk(components: np.ndarray) -> None:
        matrices = np.empty(cells[components].max(initial=0))
        _add_components(classes, components, blocks, slots, matrices, np.empty(widest, np.int64), np.empty(widest))

    workers.each(add_chunk, em.component_chunks(classes, workers.threads))
    return (
        np.bincount(own.transcript + 1, slots.of_transcript, n_transcripts + 1)[1:],
        np.bincount(own.gene + 1, slots.of_gene, n_genes + 1)[1:],
    )


def _blocks_of(classes: ReadClasses, gene: np.ndarray) -> tuple[_Blocks, np.ndarray]:
    """The blocks, and the block of each slot. `gene` is per slot. A very large gene is cut into several."""
    component = row_of_each(classes.component_slots)
    is_large = (np.diff(classes.component_slots) > _LARGEST_BLOCK)[component]
    order = np.arange(len(gene))
    order[is_large] = order[is_large][np.lexsort((gene[is_large], component[is_large]))]
    starts_group = run_starts(component, gene[order] * is_large)
    in_group = np.arange(len(gene)) - np.flatnonzero(starts_group)[np.cumsum(starts_group) - 1]
    starts_block = in_group % _LARGEST_BLOCK == 0
    bounds = np.r_[np.flatnonzero(starts_block), len(gene)]
    block = np.empty(len(gene), np.int64)
    block[order] = np.cumsum(starts_block) - 1
    return _Blocks(
        order, bounds, bounds_of(np.diff(bounds) ** 2), np.searchsorted(bounds, classes.component_slots)
    ), block


@kernel
def _add_components(
    classes: ReadClasses,
    components: np.ndarray,
    blocks: _Blocks,
    slots: _Slots,
    matrices: np.ndarray,
    members: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Fill in the slots of these components. The last three arguments are scratch room."""
    for component in components:
        first_block = blocks.of_component[component]
        end_block = blocks.of_component[component + 1]
        origin = blocks.cells[first_block]
        matrices[: blocks.cells[end_block] - origin] = 0
        for row in range(classes.component_classes[component], classes.component_classes[component + 1]):
            _add_class(classes, row, blocks, slots, matrices, origin, members, shares)
        for block in range(first_block, end_block):
            own = blocks.slots[blocks.bounds[block] : blocks.bounds[block + 1]]
            matrix = matrices[blocks.cells[block] - origin : blocks.cells[block + 1] - origin]
            for place, slot in enumerate(own):
                matrix[place * len(own) + place] += min(slots.slope[slot] - 1, 0) ** 2 + slots.bound[slot]
            invert_root(matrix, len(own))
            _add_variances(matrix, own, slots)


@subroutine
def _add_class(
    classes: ReadClasses,
    row: int,
    blocks: _Blocks,
    slots: _Slots,
    matrices: np.ndarray,
    origin: int,
    members: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Add a class to the slopes, and to the lower triangles of the information. Its slots ascend, and may repeat."""
    mass = classes.fixed_mass[row]
    size = 0
    for entry in range(classes.bounds[row], classes.bounds[row + 1]):
        slot = np.uint64(classes.slots[entry])
        mass += classes.weights[entry] * slots.rates[slot]
        if not size or members[size - 1] != slot:
            members[size] = slot
            shares[size] = 0
            size += 1
        shares[size - 1] += classes.weights[entry] * slots.inverse_lengths[slot]
    inverse_mass = 1 / mass
    for at in range(size):
        slot = np.uint64(members[at])
        block = slots.block[slot]
        slope = classes.counts[row] * shares[at] * inverse_mass
        slots.slope[slot] += slope
        first_cell = (
            blocks.cells[block] - origin + slots.place[slot] * (blocks.bounds[block + 1] - blocks.bounds[block])
        )
        factor = slope * inverse_mass
        for other in range(np.uint64(max(at - _LARGEST_BLOCK, 0)), np.uint64(at + 1)):
            other_slot = np.uint64(members[other])
            if slots.block[other_slot] == block:
                matrices[np.uint64(first_cell + slots.place[other_slot])] += factor * shares[other]


@subroutine
def invert_root(matrix: np.ndarray, size: int) -> None:
    """Cholesky's method in place: from A in the lower triangle to U in the upper, such that U U' is A's inverse."""
    for row in range(size):
        own = matrix[row * size : (row + 1) * size]
        least_pivot = 1e-12 * own[row]  # against rounding
        for column in range(row + 1):
            rest = own[column] - dot(own, matrix[column * size :], 0, column)
            own[column] = rest * matrix[column * size + column] if column < row else max(rest, least_pivot) ** -0.5
    # The diagonal now holds the inverse's. Row r of U is column r of the root's inverse.
    for row in range(size):
        own = matrix[row * size : (row + 1) * size]
        for column in range(row + 1, size):
            own[column] = -dot(own, matrix[column * size :], row, column) * matrix[column * size + column]


@subroutine
def _add_variances(root: np.ndarray, own: np.ndarray, slots: _Slots) -> None:
    size = len(own)
    sums = slots.sums
    for a in range(size):
        for b in range(a + 1):
            if sums.gene[own[a]] == sums.gene[own[b]]:
                covariance = dot(root[a * size :], root[b * size :], a, size)
                term = (1 if a == b else 2) * sums.weight[own[a]] * sums.weight[own[b]] * covariance
                slots.of_gene[own[a]] += term
                slots.of_transcript[own[a]] += term * (sums.transcript[own[a]] == sums.transcript[own[b]])


@subroutine
def dot(a: np.ndarray, b: np.ndarray, start: int, end: int) -> float:
    total = 0.0
    for at in range(np.uint64(start), np.uint64(end)):
        total += a[at] * b[at]
    return total
