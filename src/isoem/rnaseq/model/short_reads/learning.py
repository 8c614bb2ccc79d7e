"""One turn of learning a fragmented library's curves, fragment lengths and roughness from its deepest loci."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isoem.inference.ambiguity import dot
from isoem.rnaseq.model.chains import SIDES, START
from isoem.rnaseq.model.ends.change_points import Noise
from isoem.rnaseq.model.fit.expectation import expected_of
from isoem.rnaseq.model.fit.problem import Cells, Pieces, Problem
from isoem.rnaseq.model.fit.sample import Switches
from isoem.rnaseq.model.fit.smoothing import unexplained
from isoem.rnaseq.model.fit.solver import Fit
from isoem.rnaseq.model.short_reads import curves
from isoem.rnaseq.model.short_reads.model import FragmentedModel
from isoem.rnaseq.model.short_reads.roughness import CellCounts, roughness_of
from isoem.runtime.arrays import counted_from, row_of_each
from isoem.runtime.jit import kernel
from isoem.runtime.workers import Workers

_NUDGE = 0.02  # of a coefficient, by which the slopes of the cells' expected counts are measured
_LEAST_SHARE = 0.003  # of a locus's fragments; an isoform with less bends no slope, and is left out of them
_GENE_VARIANCE = 0.2**2  # of a coefficient, from gene to gene
_DEGREES_OF_FREEDOM = 30  # of that spread; about one for each coefficient, so that only a far outlier loses its say
_FREE_LEVELS = 12  # of a locus's isoforms, which nearly always hold all its fragments
# Of the log of an isoform's level. It only keeps apart those that are alike: any less would hold the levels, and with
# them the curves that trade against them, where the last turn left them.
_LEVEL_VARIANCE = 1e3
_MOST_EXCESS = 20  # times its expected fragments, beyond which a cell's are of something that the model lacks
_TINY = 1e-9  # fragments


class BatchFit(NamedTuple):
    problem: Problem
    cell_sizes: np.ndarray
    is_telling: np.ndarray  # (2, cells): whether its reads show all the fragments that end in it, and no others
    pieces_under: Callable[[FragmentedModel, bool, np.ndarray], Pieces]
    fit: Fit


def learned_model(
    model: FragmentedModel,
    batches: list[BatchFit],
    turn: int,
    switches: Switches,
    has_bases: bool,
    workers: Workers,
) -> FragmentedModel:
    """When the turn is below 0, only the roughness is learned: under the annotated ends, curves would be bent."""
    expected = list(workers.map(_expected_without_factors, batches))

    def learned_roughness() -> Noise:
        if not switches.local_factors:
            return model.roughness
        return roughness_of(_cell_counts(batches, expected), model.fragment_lengths.std_dev)

    coming_roughness = workers.submit(learned_roughness)
    if turn < 0 or not switches.bias:
        return replace(model, roughness=coming_roughness.result())

    is_free = np.ones(len(curves.LEVEL), bool)
    is_free[curves.GC] = has_bases
    is_free[curves.CONTEXTS] = model.contexts.any()
    is_free[curves.LENGTHS] = model.learns_lengths_from_coverage
    steps = _NUDGE * np.eye(len(is_free))
    nudged = {k: model.with_coefficients(model.coefficients + steps[k]) for k in np.flatnonzero(is_free).tolist()}

    def information_in(number: int) -> np.ndarray:
        slopes = _slopes(batches[number], nudged)  # the longer part, which needs no roughness
        return _information(batches[number], expected[number], *slopes, coming_roughness.result())

    parts = workers.map(information_in, range(len(batches)))
    total = np.concatenate(list(parts)).sum(axis=0)
    information = np.zeros((len(is_free), len(is_free)))
    information[np.ix_(is_free, is_free)] = total[:, :-1]
    score = np.zeros(len(is_free))
    score[is_free] = total[:, -1]
    roughness = coming_roughness.result()
    spikiness = roughness.per_base / (roughness.per_base + 1)
    coefficients = curves.improved(model.coefficients, information, score, is_free, spikiness)
    return replace(model, roughness=roughness).with_coefficients(coefficients)


def _share_read(batch: BatchFit) -> np.ndarray:
    """(2, cells): the share of the fragments in each cell's locus whose end on that side was read."""
    now = batch.fit.expectation
    bounds = batch.problem.layout.loci["cell"]
    read, given = (np.add.reduceat(counts, bounds[:-1], axis=1) for counts in (now.observed, now.imputed))
    return np.repeat(read / (given + _TINY), np.diff(bounds), axis=1) * batch.is_telling


def _observed(batch: BatchFit) -> np.ndarray:
    return batch.fit.expectation.observed * batch.is_telling


def _expected_without_factors(batch: BatchFit) -> np.ndarray:
    """(2, cells)."""
    return expected_of(batch.problem, batch.fit.parameters, np.arange(len(batch.problem.layout.gene)))


def _cell_counts(batches: list[BatchFit], expected: list[np.ndarray]) -> CellCounts:
    observed = np.hstack([_observed(batch) for batch in batches]).ravel()
    read = np.hstack([own * _share_read(batch) for batch, own in zip(batches, expected, strict=True)]).ravel()
    size = np.tile(np.concatenate([batch.cell_sizes for batch in batches]), len(SIDES))
    link = np.tile(np.concatenate([batch.problem.cells.link for batch in batches]), len(SIDES))
    return CellCounts(observed, read, size, np.cumsum(link == 0))


def _information(
    batch: BatchFit, expected: np.ndarray, slopes: list[np.ndarray], of_main_isoforms: np.ndarray, roughness: Noise
) -> np.ndarray:
    """For each locus, the products of the coefficients' slopes with each other and, last, with the residual.

    The local factors and the isoforms' levels are integrated out, so only the shape of coverage counts. Both sides show
    the same pairs, so each then counts half.
    """
    problem = batch.problem
    now = batch.fit.expectation
    weight = now.expected * _share_read(batch)

    observed = _observed(batch)
    residual = _log_ratio(now.expected, expected) + (observed - weight) / np.maximum(
        weight, observed / _MOST_EXCESS + _TINY
    )
    weight *= of_main_isoforms / (expected + _TINY)
    side_level = np.array([[1], [-1]]) * np.ones(len(batch.cell_sizes))  # the two sides may be read unequally
    values = np.array([*slopes, residual, side_level, *_isoform_shares(batch)])
    cells = Cells(roughness.per_base / batch.cell_sizes, problem.cells.link, roughness.of_bumps)
    left = np.stack([unexplained(cells, weight[side], weight[side] * values[:, side]) for side in SIDES], axis=1)

    bounds = problem.layout.loci["cell"]
    products = np.empty((len(bounds) - 1, len(values), len(values)))
    _fill_products(values, left, bounds.copy(), products)
    n_read = np.add.reduceat(now.observed.sum(axis=0), bounds[:-1])
    products *= ((np.add.reduceat(now.imputed[START], bounds[:-1]) + _TINY) / (n_read + _TINY))[:, None, None]
    own = len(slopes) + 1
    precision = products[:, own:, own:] + np.eye(len(values) - own) / _LEVEL_VARIANCE
    products = products[:, :own, :own] - products[:, :own, own:] @ np.linalg.solve(precision, products[:, own:, :own])
    # Each locus has curves of its own around the library's, so none can say more than that allows.
    bounded = np.linalg.solve(np.eye(own - 1) + _GENE_VARIANCE * products[:, :-1, :-1], products[:, :-1])
    return bounded * _trust(bounded)[:, None, None]


@kernel
def _fill_products(values: np.ndarray, left: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
    """For each locus, the sums over its cells of each of the `values` times what is `left` of each. It is symmetric."""
    for locus in range(len(out)):
        for row in range(len(values)):
            for column in range(row + 1):
                total = 0.0
                for side in range(2):
                    total += dot(values[row, side], left[column, side], bounds[locus], bounds[locus + 1])
                out[locus, row, column] = out[locus, column, row] = total


def _slopes(batch: BatchFit, nudged: dict[int, FragmentedModel]) -> tuple[list[np.ndarray], np.ndarray]:
    """By coefficient, the slope of the log of what each cell expects of the main isoforms; and that count itself."""
    problem = batch.problem
    parameters = batch.fit.parameters
    counts = batch.fit.expectation.counts
    locus = row_of_each(problem.layout.loci["member"])
    members = np.flatnonzero(counts > _LEAST_SHARE * np.bincount(locus, counts)[locus])
    expected = expected_of(problem, parameters, members)
    slopes = []
    for number, model in nudged.items():
        own = problem._replace(pieces=batch.pieces_under(model, number >= curves.GC[0], members))
        slopes.append(_log_ratio(expected_of(own, parameters, members), expected) / _NUDGE)
    return slopes, expected


def _log_ratio(counts: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.log((counts + _TINY) / (others + _TINY))


def _trust(products: np.ndarray) -> np.ndarray:
    """Each locus's weight under Student's t, so that one whose curves lie far from the library's says little."""
    information = products[:, :, :-1]
    solved = np.linalg.solve(information + np.eye(information.shape[1]), products)
    n_directions = np.trace(solved[:, :, :-1], axis1=1, axis2=2)
    distance = (products[:, :, -1] * solved[:, :, -1]).sum(axis=1)
    return (_DEGREES_OF_FREEDOM + n_directions) / (_DEGREES_OF_FREEDOM + distance)


def _isoform_shares(batch: BatchFit) -> np.ndarray:
    """(isoforms, 2, cells): the share of each cell's fragments that is from its locus's first, second, ... isoform.

    The last has all that are left.
    """
    problem = batch.problem
    now = batch.fit.expectation
    bounds = problem.layout.loci["member"]
    locus = row_of_each(bounds)
    rank = np.empty(len(locus), np.int64)
    rank[np.lexsort((-now.counts, locus))] = counted_from(0, bounds)
    n_cells = len(problem.cells.link)
    slot = np.repeat(rank.clip(0, _FREE_LEVELS - 1), np.diff(problem.pieces.bounds)) * n_cells + problem.pieces.cell
    sums = [np.bincount(slot, own, _FREE_LEVELS * n_cells).reshape(-1, n_cells) for own in now.factor * now.reach]
    return np.stack(sums, axis=1) / (now.expected + _TINY)
