"""The factor of the bases around a fragment's end, which priming and ligation prefer or avoid.

It is a product over overlapping triplets. It is learned from how fragments lie within each cell, given how many the
cell has, so nothing else in the model bears on it.
"""

import numpy as np

from isoem.formats.sequences.fasta import NO_BASE
from isoem.rnaseq.model.chains import SIDES, START
from isoem.rnaseq.model.fit.problem import Cells
from isoem.rnaseq.model.fit.smoothing import unexplained
from isoem.runtime.jit import kernel
from isoem.runtime.workers import Workers

OUTSIDE = 3  # bases of the context that are outside the fragment
INSIDE = 10  # those inside it, which cover a hexamer primer and a few more
N_TRIPLETS = 6  # they begin at every second base of the context
N_VALUES = 64
NO_CONTEXTS = np.zeros((len(SIDES), N_TRIPLETS, N_VALUES))  # the log factors, by side, triplet and its bases
# A primer that avoids one base of a fragment may take the next, so what holds within a cell need not hold among cells
# or regions. The mean factors of those have powers of their own, which are learned; these are the guess.
USUAL_POWERS = np.array([1.0, 0.5])
_REGION_VARIANCE = 0.03  # with which `smoothing` averages over about a hundred bases
_SIZE = OUTSIDE + INSIDE
_TRIPLET_BITS = 4  # from one triplet to the next: two bases
_HALF_BITS = 3 * _TRIPLET_BITS  # a context is looked up in two halves, so that its tables stay in the cache
_HALF_VALUES = 4**7
_UNKNOWN = -1
_ROUNDS = 4  # over all triplets; each shares only one base with the next


def windows_of(codes: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """For each base, the context that begins with it, two bits a base. None reaches over one of the `breaks`."""
    windows = np.full(len(codes) + _SIZE, _UNKNOWN, np.int32)
    _fill_windows(codes, np.append(breaks, len(codes)), windows[_SIZE:])
    return windows


def _of_side(windows: np.ndarray, side: int) -> np.ndarray:
    """For each base, the context of a fragment that has it for its first or last."""
    first = _SIZE - (OUTSIDE if side == START else INSIDE - 1)
    return windows[first : len(windows) - _SIZE + first]


def tables_of(log_factors: np.ndarray) -> np.ndarray:
    """(2, 2, values), by side: the factor of each value of a context's first half, and of its second."""
    triplets = [_triplet(np.arange(_HALF_VALUES), number) for number in range(N_TRIPLETS // 2)]
    halves = log_factors.reshape(len(SIDES), 2, -1, N_VALUES)
    return np.exp(sum(halves[:, :, number, own] for number, own in enumerate(triplets))).astype(np.float32, order="C")


def mean_factors(tables: np.ndarray, windows: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """(2, cells): the mean factor of each cell's bases. `bounds` is per cell."""
    means = np.empty((len(SIDES), len(bounds) - 1))
    for side in SIDES:
        _average(tables[side], _of_side(windows, side), bounds, means[side])
    return means


def by_scale(means: np.ndarray, size: np.ndarray, link: np.ndarray) -> np.ndarray:
    """(2, 2, cells): the logs of the cells' `means`, split into what is the cell's own and what its region's."""
    logs = np.log(means)
    own = unexplained(Cells(np.zeros(len(size)), link, _REGION_VARIANCE), size.astype(float), logs * size) / size
    return np.array([own, logs - own])


def learned_contexts(windows: np.ndarray, cell: np.ndarray, counts: np.ndarray, workers: Workers) -> np.ndarray:
    """The log factors. `windows` is (2, bases), by side, as are the fragments' `counts`; `cell` is per base."""

    def of_side(side: int) -> np.ndarray:
        is_used = (windows[side] != _UNKNOWN) & (np.bincount(cell, counts[side])[cell] > 0)
        return (
            _fitted(windows[side, is_used], cell[is_used], counts[side, is_used])
            if is_used.any()
            else NO_CONTEXTS[side]
        )

    return np.array(list(workers.map(of_side, SIDES)))


def both_sides(windows: np.ndarray) -> np.ndarray:
    return np.array([_of_side(windows, side) for side in SIDES])


def _fitted(windows: np.ndarray, cell: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Newton steps for one triplet after another, each shrunk by how far its values differ beyond chance."""
    log_factors = np.zeros((N_TRIPLETS, N_VALUES))
    in_cell = np.bincount(cell, counts)[cell]
    # Single bases have rates of their own, so a deep one says no more than a few fragments do.
    weight = 1 / (1 + in_cell / np.bincount(cell)[cell])
    weighted = weight * counts
    factor = np.ones(len(windows))
    all_seen = [_sum_by_triplet(windows, number, weighted) for number in range(N_TRIPLETS)]
    for _ in range(_ROUNDS):
        expected = weight * in_cell * factor / np.bincount(cell, factor)[cell]
        dispersion = ((weighted - expected) ** 2).sum() / expected.sum()
        for number, (own, seen) in enumerate(zip(log_factors, all_seen, strict=True)):
            offered = _sum_by_triplet(windows, number, expected)
            precision = (offered + seen) / 2 / (dispersion + 1e-9) + 1e-9
            estimate = own + 2 * (seen - offered) / (seen + offered + 1e-9)
            estimate -= precision @ estimate / precision.sum()
            variance = max(precision @ estimate**2 - (offered > 0).sum(), 0) / precision.sum()
            shrunk = estimate * variance * precision / (1 + variance * precision)
            _scale_by_triplet(windows, number, np.exp(shrunk - own), factor, expected)
            own[:] = shrunk
    return log_factors - np.log(factor.mean()) / N_TRIPLETS


def _triplet(windows: np.ndarray, number: int) -> np.ndarray:
    return windows >> _TRIPLET_BITS * number & N_VALUES - 1


def _sum_by_triplet(windows: np.ndarray, number: int, values: np.ndarray) -> np.ndarray:
    sums = np.zeros(N_VALUES)
    _add_by_triplet(windows, number, values, sums)
    return sums


@kernel
def _add_by_triplet(windows: np.ndarray, number: int, values: np.ndarray, out: np.ndarray) -> None:
    for at, window in enumerate(windows):
        out[window >> _TRIPLET_BITS * number & N_VALUES - 1] += values[at]


@kernel
def _scale_by_triplet(
    windows: np.ndarray, number: int, change: np.ndarray, factor: np.ndarray, expected: np.ndarray
) -> None:
    for at, window in enumerate(windows):
        own = change[window >> _TRIPLET_BITS * number & N_VALUES - 1]
        factor[at] *= own
        expected[at] *= own


@kernel
def _fill_windows(codes: np.ndarray, breaks: np.ndarray, out: np.ndarray) -> None:
    for run in range(len(breaks) - 1):
        window = 0
        n_known = 0
        for at in range(breaks[run], breaks[run + 1]):
            window = window >> 2 | (codes[at] & 3) << 2 * (_SIZE - 1)
            n_known = 0 if codes[at] == NO_BASE else n_known + 1
            if n_known >= _SIZE:
                out[at + 1 - _SIZE] = window


@kernel
def _average(tables: np.ndarray, windows: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(out)):
        total = 0.0
        for window in windows[bounds[cell] : bounds[cell + 1]]:
            if window == _UNKNOWN:
                total += 1
            else:
                total += tables[0, np.uint32(window & _HALF_VALUES - 1)] * tables[1, np.uint32(window >> _HALF_BITS)]
        out[cell] = total / (bounds[cell + 1] - bounds[cell]) if bounds[cell] < bounds[cell + 1] else 1.0
