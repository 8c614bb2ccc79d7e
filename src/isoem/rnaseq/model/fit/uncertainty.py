"""What the doubt about ends and local factors adds to the covariance of a locus's counts.

The information matrix is the sum over fragments of the outer product of their scores. Its inverse over the counts alone
is what counting and shared reads leave in doubt. Its inverse with the ends' shares and the factors integrated out
(Laplace's approximation) is larger, and the difference is the answer. The factors are too many to invert, so they are
taken out by conjugate gradients.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference.ambiguity import EVEN_SPLIT, SPARE_FRAGMENTS, dot, invert_root
from isoem.rnaseq.model.chains import END, START
from isoem.rnaseq.model.fit.expectation import TINY, expectation_of, has_factors, mass_of
from isoem.rnaseq.model.fit.problem import Cells, Problem
from isoem.rnaseq.model.fit.smoothing import SMOOTHER, fill_smoother, smooth
from isoem.rnaseq.model.fit.solver import Fit
from isoem.runtime.arrays import bounds_of, counted_from, row_of_each
from isoem.runtime.jit import inline, kernel, subroutine

_MOST_COUNTS = 48  # of a locus's members, the most abundant; the work grows with the square
_MOST_SHARES = 24  # the same for its options
_LEAST_COUNT = 0.01  # fragments, at its rate plus a hundredth of its gene's; a member with fewer is not in doubt
_LEAST_SHARE = 0.002
_MOST_STEPS = 60  # of conjugate gradients
_PRECISION = 1e-5  # of the squared residual, relative to the first
_ROUNDING = 1e-7  # of a variance, below which a difference is nothing


class Root(NamedTuple):
    """A sparse matrix R over the members, such that R R' is the added covariance of their counts."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray


class _Unknowns(NamedTuple):
    """The counts and shares that are in doubt. Each locus numbers its own from 0, the counts first."""

    of_member: np.ndarray  # its number, or -1; as is the next
    of_option: np.ndarray
    main_option: np.ndarray  # per exon; a share grows at its cost
    n_counts: np.ndarray  # per locus, as is the next
    n_all: np.ndarray
    first_value: np.ndarray  # per locus, where its part of the root begins
    member_precision: np.ndarray  # of the prior, as is the next
    option_precision: np.ndarray
    member_of_piece: np.ndarray


class _Scratch(NamedTuple):
    information: np.ndarray  # flat square matrices, as is the next
    of_counts: np.ndarray
    score: np.ndarray  # per unknown, as are the next two
    slope: np.ndarray
    touched: np.ndarray
    cross: np.ndarray  # (3, unknowns, 2 cells): the information shared with the factors, its solution, and the residual
    row_cells: np.ndarray  # (rows, 2)
    row_weight: np.ndarray
    vectors: np.ndarray  # (5, 2 cells)
    smoother: np.ndarray  # (2, cells), by side


def added_doubt(problem: Problem, cells: Cells, fit: Fit) -> Root:
    layout = problem.layout
    loci = layout.loci
    fit = _with_siblings_ends(problem, fit)
    unknowns = _unknowns_of(problem, fit)
    most = int(unknowns.n_all.max(initial=0))
    most_cells = 2 * int(np.diff(loci["cell"]).max(initial=0))
    most_rows = int(np.diff(loci["row"]).max(initial=0))
    scratch = _Scratch(
        information=np.zeros(most * most),
        of_counts=np.zeros(most * most),
        score=np.zeros(most),
        slope=np.zeros(most),
        touched=np.zeros(most, np.int64),
        cross=np.zeros((3, most, most_cells)),
        row_cells=np.zeros((most_rows, 2), np.uint32),
        row_weight=np.zeros(most_rows),
        vectors=np.zeros((5, most_cells)),
        smoother=np.zeros((2, most_cells // 2), SMOOTHER),
    )
    values = np.zeros(unknowns.first_value[-1])
    _add_all(problem._replace(cells=cells), fit, unknowns, scratch, values)

    at = np.flatnonzero(values)
    locus = np.searchsorted(unknowns.first_value, at, "right") - 1
    row, column = np.divmod(at - unknowns.first_value[locus], unknowns.n_counts[locus])
    members = np.flatnonzero(unknowns.of_member >= 0)
    first_member = bounds_of(unknowns.n_counts)[locus]
    return Root(members[first_member + row], members[first_member + column], values[at])


def _with_siblings_ends(problem: Problem, fit: Fit) -> Fit:
    """The fit in which an exon without fragments ends where its siblings do.

    The prior leaves it at its annotated end. If that is wrong, its isoforms would seem surely absent.
    """
    layout = problem.layout
    shares = fit.parameters.shares
    exon = row_of_each(layout.option_bounds)
    counts = layout.per_exon(fit.expectation.counts)[exon]
    at_site = np.bincount(layout.site, counts * shares)[layout.site]
    of_siblings = (at_site + shares) / np.bincount(exon, at_site + shares)[exon]
    parameters = fit.parameters._replace(shares=(counts * shares + of_siblings) / (counts + 1))
    return fit._replace(parameters=parameters, expectation=expectation_of(problem, parameters, with_fragments=True))


def _unknowns_of(problem: Problem, fit: Fit) -> _Unknowns:
    layout = problem.layout
    loci = layout.loci
    shares = fit.parameters.shares
    counts = fit.expectation.counts
    gene_counts = np.bincount(layout.gene, counts)[layout.gene]
    size = counts + gene_counts / 100
    of_member, n_counts = _largest(size, size > _LEAST_COUNT, loci["member"], _MOST_COUNTS)

    exon = row_of_each(layout.option_bounds)
    main_option = np.lexsort((-shares, exon))[layout.option_bounds[:-1]]
    exon_counts = layout.per_exon(counts)[exon]
    is_open = (shares > _LEAST_SHARE) & (np.arange(len(shares)) != main_option[exon]) & (exon_counts > 1)
    of_option, n_shares = _largest(shares * exon_counts, is_open, loci["option"], _MOST_SHARES)
    of_option[of_option >= 0] += np.repeat(n_counts, n_shares)
    return _Unknowns(
        of_member=of_member,
        of_option=of_option,
        main_option=main_option,
        n_counts=n_counts,
        n_all=n_counts + n_shares,
        first_value=bounds_of(n_counts**2),
        member_precision=EVEN_SPLIT / (gene_counts + SPARE_FRAGMENTS) ** 2,
        option_precision=2 / (shares * (1 - shares) + _LEAST_SHARE),  # that of a flat beta distribution with this mean
        member_of_piece=np.repeat(np.arange(len(counts)), np.diff(problem.pieces.bounds)),
    )


def _largest(size: np.ndarray, is_open: np.ndarray, bounds: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Number each locus's largest open values in their order, and the rest -1. Also returns how many each locus has."""
    locus = row_of_each(bounds)
    rank = np.empty(len(size), np.int64)
    rank[np.lexsort((-size * is_open, locus))] = counted_from(0, bounds)
    is_kept = is_open & (rank < most)
    n_kept = np.bincount(locus[is_kept], minlength=len(bounds) - 1)
    return np.where(is_kept, np.cumsum(is_kept) - 1 - bounds_of(n_kept)[locus], -1), n_kept


@kernel
def _add_all(problem: Problem, fit: Fit, unknowns: _Unknowns, scratch: _Scratch, out: np.ndarray) -> None:
    loci = problem.layout.loci
    for locus in range(len(loci) - 1):
        n_counts = unknowns.n_counts[locus]
        size = unknowns.n_all[locus]
        if size < 2 or not (has_factors(problem, locus) or size > n_counts):
            continue
        _sum_information(problem, locus, fit, unknowns, scratch)
        for row in range(n_counts):
            for column in range(row + 1):
                scratch.of_counts[row * n_counts + column] = scratch.information[row * size + column]
        # The priors and the fitted ends hold an absent isoform at 0 in every bootstrap, so all its doubt is added.
        for member in range(loci[locus]["member"], loci[locus + 1]["member"]):
            if unknowns.of_member[member] >= 0:
                scratch.of_counts[unknowns.of_member[member] * (n_counts + 1)] += np.exp(
                    -fit.expectation.counts[member]
                )
        if has_factors(problem, locus):
            _take_out_factors(problem, locus, size, scratch)
        invert_root(scratch.information, size)
        invert_root(scratch.of_counts, n_counts)
        _root_of_difference(scratch.information, size, scratch.of_counts, n_counts, out[unknowns.first_value[locus] :])


@subroutine
def _sum_information(problem: Problem, locus: int, fit: Fit, unknowns: _Unknowns, scratch: _Scratch) -> None:
    """Fill in the lower triangle of the information, and what it shares with the factors."""
    here = problem.layout.loci[locus]
    after = problem.layout.loci[locus + 1]
    size = unknowns.n_all[locus]
    n_cells = after["cell"] - here["cell"]
    information = scratch.information
    score = scratch.score
    information[: size * size] = 0
    scratch.slope[:size] = 0
    for unknown in range(size):
        scratch.cross[0, unknown, : 2 * n_cells] = 0

    for row in range(here["row"], after["row"]):
        count = problem.rows.counts[row]
        best, on_members = _fill_score(problem, row, fit, unknowns, score[:size])
        start_cell = problem.pieces.cell[problem.rows.entries[best]["start"]] - here["cell"]
        end_cell = problem.pieces.cell[problem.rows.entries[best]["end"]] - here["cell"] + n_cells
        scratch.row_cells[row - here["row"], START] = start_cell
        scratch.row_cells[row - here["row"], END] = end_cell
        scratch.row_weight[row - here["row"]] = count * on_members**2
        n_touched = 0
        for unknown in range(size):
            if score[unknown]:
                scratch.touched[n_touched] = unknown
                n_touched += 1
                weighted = count * score[unknown]
                scratch.slope[unknown] += weighted
                scratch.cross[0, unknown, start_cell] += weighted * on_members
                scratch.cross[0, unknown, end_cell] += weighted * on_members
                for other in scratch.touched[:n_touched]:
                    information[unknown * size + other] += weighted * score[other]

    # A count that the reads hold at 0 can rise only as far as the slope of the likelihood lets it.
    for member in range(here["member"], after["member"]):
        unknown = unknowns.of_member[member]
        if unknown >= 0:
            held_down = min(scratch.slope[unknown] - 1, 0) ** 2
            information[unknown * size + unknown] += held_down + unknowns.member_precision[member]
    for option in range(here["option"], after["option"]):
        unknown = unknowns.of_option[option]
        if unknown >= 0:
            information[unknown * size + unknown] += unknowns.option_precision[option]


@inline
def _fill_score(problem: Problem, row: int, fit: Fit, unknowns: _Unknowns, score: np.ndarray) -> tuple[int, float]:
    """The slope of a fragment's log rate in each unknown. Returns its best entry, and its share that is on members."""
    layout = problem.layout
    pieces = problem.pieces
    rows = problem.rows
    now = fit.expectation
    best = rows.bounds[row]
    on_members = 0.0
    for at in range(rows.bounds[row], rows.bounds[row + 1]):
        on_members += mass_of(rows.entries[at], now)
        if mass_of(rows.entries[at], now) > mass_of(rows.entries[best], now):
            best = at
    mass = on_members + rows.fixed_mass[row] + TINY
    score[:] = 0
    for entry in rows.entries[rows.bounds[row] : rows.bounds[row + 1]]:
        posterior = mass_of(entry, now) / mass
        member = unknowns.member_of_piece[entry["start"]]
        if unknowns.of_member[member] >= 0:
            score[unknowns.of_member[member]] += posterior / (fit.parameters.rates[member] * now.lengths[member])
        n_pieces = pieces.bounds[member + 1] - pieces.bounds[member]
        for side in range(2):
            exon = layout.exon[side, member]
            first_option = layout.option_bounds[exon]
            piece = entry["end"] if side == END else entry["start"]
            first = pieces.near_first[side, member] + piece - pieces.bounds[member]
            of_main = pieces.near[first + (unknowns.main_option[exon] - first_option) * n_pieces]
            for option in range(first_option, layout.option_bounds[exon + 1]):
                if unknowns.of_option[option] >= 0:
                    change = pieces.near[first + (option - first_option) * n_pieces] - of_main
                    ending = max(now.ending[side, piece], _LEAST_SHARE * abs(change))
                    score[unknowns.of_option[option]] += posterior * change / ending
    return best, on_members / mass


@subroutine
def _take_out_factors(problem: Problem, locus: int, size: int, scratch: _Scratch) -> None:
    """Lower the information by what the factors could explain as well. An inexact solution errs toward less doubt."""
    here = problem.layout.loci[locus]
    after = problem.layout.loci[locus + 1]
    n_cells = after["cell"] - here["cell"]
    n_factors = 2 * n_cells
    n_rows = after["row"] - here["row"]
    diagonal = scratch.vectors[0]
    diagonal[:n_factors] = 0
    for row in range(n_rows):
        diagonal[scratch.row_cells[row, START]] += scratch.row_weight[row]
        diagonal[scratch.row_cells[row, END]] += scratch.row_weight[row]
    for side in range(2):
        fill_smoother(problem.cells, here["cell"], diagonal[side * n_cells :][:n_cells], scratch.smoother[side])
    cross = scratch.cross
    for unknown in range(size):
        _solve_factors(n_cells, n_rows, cross[0, unknown], cross[1, unknown], cross[2, unknown], scratch)
    for row in range(size):
        for column in range(row + 1):
            explained = dot(cross[0, row], cross[1, column], 0, n_factors)
            explained += dot(cross[1, row], cross[2, column], 0, n_factors)
            scratch.information[row * size + column] -= explained


@subroutine
def _solve_factors(
    n_cells: int, n_rows: int, given: np.ndarray, solution: np.ndarray, residual: np.ndarray, scratch: _Scratch
) -> None:
    """Solve (the factors' information + their prior's precision) · solution = given, by conjugate gradients.

    Each side alone is solved exactly by `smooth`, which serves as the preconditioner. What is left joins the two sides.
    """
    size = 2 * n_cells
    smoothed = scratch.vectors[1]
    direction = scratch.vectors[2]
    within_sides = scratch.vectors[3]  # the preconditioner's matrix times the direction
    product = scratch.vectors[4]  # the whole matrix times it
    for at in range(size):
        solution[at] = direction[at] = within_sides[at] = 0
        residual[at] = given[at]
    first_norm = 0.0
    norm = 1.0
    for step in range(_MOST_STEPS):
        for side in range(2):
            smooth(scratch.smoother[side, :n_cells], residual[side * n_cells :], smoothed[side * n_cells :])
        new_norm = dot(residual, smoothed, 0, size)
        first_norm = first_norm if step else new_norm
        if new_norm <= _PRECISION * first_norm:
            return
        for at in range(size):
            direction[at] = smoothed[at] + new_norm / norm * direction[at]
            within_sides[at] = residual[at] + new_norm / norm * within_sides[at]
            product[at] = within_sides[at]
        norm = new_norm
        for row in range(np.uint64(n_rows)):
            start_cell = scratch.row_cells[row, START]
            end_cell = scratch.row_cells[row, END]
            product[start_cell] += scratch.row_weight[row] * direction[end_cell]
            product[end_cell] += scratch.row_weight[row] * direction[start_cell]
        distance = norm / dot(direction, product, 0, size)
        for at in range(size):
            solution[at] += distance * direction[at]
            residual[at] -= distance * product[at]


@subroutine
def _root_of_difference(whole: np.ndarray, size: int, of_counts: np.ndarray, n_counts: int, out: np.ndarray) -> None:
    """Cholesky's root of the difference of two covariances, each given as by `invert_root`. It may be singular."""
    for row in range(n_counts):
        own = out[row * n_counts :]
        for column in range(row + 1):
            covariance = dot(whole[row * size :], whole[column * size :], row, size)
            rest = covariance - dot(of_counts[row * n_counts :], of_counts[column * n_counts :], row, n_counts)
            rest -= dot(own, out[column * n_counts :], 0, column)
            if column == row:
                own[row] = np.sqrt(rest) if rest > _ROUNDING * covariance else 0.0
            elif out[column * n_counts + column]:
                own[column] = rest / out[column * n_counts + column]
