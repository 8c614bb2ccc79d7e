"""Anderson's acceleration (1965) of rounds that each raise a likelihood a little.

A round maps a point x to g(x). The last few rounds show how g(x) - x changes with x in the directions that they took,
which is the likelihood's curvature there, against that of one round. So one Newton step can be made in the space that
they span. Where the curvature has the wrong sign, its size is used (Dauphin and others 2014), so that it still climbs.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference.ambiguity import dot
from isoem.runtime.jit import inline, subroutine

MEMORY = 8  # rounds; with more, the oldest show a curvature that no longer holds
_LEAST_CURVATURE = 1e-3  # so that a step is worth at most a thousand rounds
_ROUNDING = 1e-8  # of a direction's squared length; with less of its own, it is one of the others
_DIAGONAL = 1e-6  # a matrix is diagonal when no product of two entries is more than this of those on its diagonal
_MOST_SWEEPS = 10  # of Jacobi's method, which needs about four


class Trail(NamedTuple):
    """What is remembered of the latest rounds. A vector is scaled so that its unit is about a standard error."""

    point: np.ndarray  # x of the latest round
    image: np.ndarray  # its g(x)
    point_changes: np.ndarray  # (MEMORY, size): from one round to the next, in a ring; as is the next
    image_changes: np.ndarray
    lengths: np.ndarray  # (MEMORY, MEMORY): the products of the points' changes with each other
    curvature: np.ndarray  # those less their products with the images' changes
    squares: np.ndarray  # (2, MEMORY, MEMORY): scratch, as is the next
    vectors: np.ndarray  # (2, MEMORY)


def trail_for(size: int) -> Trail:
    point, image = np.zeros((2, size))
    point_changes, image_changes = np.zeros((2, MEMORY, size))
    lengths, curvature = np.zeros((2, MEMORY, MEMORY))
    scratch = np.zeros((2, MEMORY, MEMORY)), np.zeros((2, MEMORY))
    return Trail(point, image, point_changes, image_changes, lengths, curvature, *scratch)


@subroutine
def remember(trail: Trail, n_before: int, point: np.ndarray, image: np.ndarray) -> None:
    """Add a round to a trail that has `n_before`."""
    size = len(point)
    slot = (n_before - 1) % MEMORY
    for at in range(size):
        trail.point_changes[slot, at] = point[at] - trail.point[at]
        trail.image_changes[slot, at] = image[at] - trail.image[at]
        trail.point[at] = point[at]
        trail.image[at] = image[at]
    for other in range(min(n_before, MEMORY)):
        length = dot(trail.point_changes[slot], trail.point_changes[other], 0, size)
        kept = dot(trail.point_changes[slot], trail.image_changes[other], 0, size)
        kept += dot(trail.point_changes[other], trail.image_changes[slot], 0, size)
        trail.lengths[slot, other] = trail.lengths[other, slot] = length
        trail.curvature[slot, other] = trail.curvature[other, slot] = length - kept / 2


@subroutine
def fill_step(trail: Trail, n_rounds: int, step: np.ndarray) -> None:
    """The step from the latest image, on a trail of so many rounds."""
    size = len(step)
    n_changes = min(n_rounds - 1, MEMORY)
    basis = trail.squares[0]  # each row is a direction, as a sum of the points' changes
    n_directions = _fill_basis(trail, n_rounds, basis)
    curvature = trail.squares[1]
    for row in range(n_directions):
        for change in range(n_changes):
            trail.vectors[0, change] = dot(trail.curvature[change], basis[row], 0, n_changes)
        for column in range(n_directions):
            curvature[row, column] = dot(trail.vectors[0], basis[column], 0, n_changes)
    _diagonalise(curvature, n_directions, basis)

    slopes = trail.vectors[0]
    amounts = trail.vectors[1]
    for at in range(size):
        step[at] = trail.image[at] - trail.point[at]
    for change in range(n_changes):
        slopes[change] = dot(trail.point_changes[change], step, 0, size)
        amounts[change] = 0
    for row in range(n_directions):
        distance = dot(basis[row], slopes, 0, n_changes) / max(abs(curvature[row, row]), _LEAST_CURVATURE)
        for change in range(n_changes):
            amounts[change] += distance * basis[row, change]
    step[:] = 0
    for change in range(n_changes):
        for at in range(size):
            step[at] += amounts[change] * trail.image_changes[change, at]


@inline
def _fill_basis(trail: Trail, n_rounds: int, basis: np.ndarray) -> int:
    """Orthonormal directions by Gram and Schmidt, from the newest change to the oldest. Returns their number."""
    n_changes = min(n_rounds - 1, MEMORY)
    n_directions = 0
    for age in range(n_changes):
        slot = (n_rounds - 2 - age) % MEMORY
        own = basis[n_directions]
        own[:] = 0
        own[slot] = 1
        rest = trail.lengths[slot, slot]
        for earlier in range(n_directions):
            shared = dot(basis[earlier], trail.lengths[slot], 0, n_changes)
            rest -= shared**2
            for change in range(n_changes):
                own[change] -= shared * basis[earlier, change]
        if rest > _ROUNDING * trail.lengths[slot, slot]:
            for change in range(n_changes):
                own[change] /= np.sqrt(rest)
            n_directions += 1
    return n_directions


@inline
def _diagonalise(matrix: np.ndarray, size: int, basis: np.ndarray) -> None:
    """Jacobi's method for a symmetric matrix, whose rotations are also made on the rows of `basis`."""
    for _ in range(_MOST_SWEEPS):
        is_diagonal = True
        for i in range(size):
            for j in range(i):
                if matrix[i, j] ** 2 <= _DIAGONAL * (abs(matrix[i, i] * matrix[j, j]) + _LEAST_CURVATURE**2):
                    continue
                is_diagonal = False
                cotangent = (matrix[j, j] - matrix[i, i]) / (2 * matrix[i, j])
                tangent = np.copysign(1.0, cotangent) / (abs(cotangent) + np.sqrt(cotangent**2 + 1))
                cosine = 1 / np.sqrt(tangent**2 + 1)
                sine = tangent * cosine
                for k in range(MEMORY):
                    basis[i, k], basis[j, k] = _rotated(basis[i, k], basis[j, k], cosine, sine)
                    matrix[i, k], matrix[j, k] = _rotated(matrix[i, k], matrix[j, k], cosine, sine)
                for k in range(size):
                    matrix[k, i], matrix[k, j] = _rotated(matrix[k, i], matrix[k, j], cosine, sine)
        if is_diagonal:
            return


@inline
def _rotated(x: float, y: float, cosine: float, sine: float) -> tuple[float, float]:
    return cosine * x - sine * y, sine * x + cosine * y
