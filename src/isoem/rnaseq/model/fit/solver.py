"""The maximum of each locus's penalised likelihood (`problem.py`), by EM with SQUAREM (Varadhan and Roland 2008).

SQUAREM takes three rounds (`rounds.py`), and extrapolates along their path in the logs of all parameters. A step that
lowers the likelihood is taken back. That goes on until the counts of the isoforms and of their
ends have settled.
"""

from typing import NamedTuple

import numpy as np

from isoem.jit import inline, kernel, subroutine
from isoem.rnaseq.model.fit.expectation import TINY, expect
from isoem.rnaseq.model.fit.problem import Expectation, Parameters, Problem, room_for_expectation
from isoem.rnaseq.model.fit.rounds import Scratch, improve, scratch_for

MOST_ROUNDS = 3000  # after these, a locus is left as it is and counted as unconverged
_CALM_CYCLES = 2  # in a row; SQUAREM takes short and long steps by turns
_SLACK = 0.1  # nats by which a step may lower the penalised likelihood
_LONGEST_JUMP = 1.5  # nats by which an extrapolation may move a parameter
_STEP_GROWTH = 3  # of the limit on SQUAREM's step, each time a step reaches it


class Fit(NamedTuple):
    """A solved problem."""

    parameters: Parameters
    expectation: Expectation
    rounds: np.ndarray  # per locus


class _Trail(NamedTuple):
    """What SQUAREM remembers."""

    path: np.ndarray  # (4, parameters of the largest locus): its three points, and their weights
    counts: np.ndarray  # per member, after the cycle before
    at_options: np.ndarray  # the same per option


def solve(problem: Problem, start: Parameters, tolerance: float) -> Fit:
    """A locus has settled when three rounds move no count n by more than `tolerance` times sqrt(n + 1)."""
    loci = problem.layout.loci
    n_parameters = np.diff(loci["member"]) + np.diff(loci["option"]) + 2 * np.diff(loci["cell"])
    trail = _Trail(np.zeros((4, n_parameters.max(initial=0))), np.zeros(len(start.rates)), np.zeros(len(start.shares)))
    fit = Fit(start.copied(), room_for_expectation(problem), np.zeros(len(loci) - 1, np.int64))
    _solve_all(problem, tolerance, scratch_for(problem), trail, fit)
    return fit


@kernel
def _solve_all(problem: Problem, tolerance: float, scratch: Scratch, trail: _Trail, fit: Fit) -> None:
    loci = problem.layout.loci
    for locus in range(len(loci) - 1):
        if loci[locus]["row"] < loci[locus + 1]["row"]:
            fit.rounds[locus] = _solve(problem, locus, tolerance, scratch, trail, fit)
        expect(problem, locus, fit.parameters, True, fit.expectation)


@inline
def _solve(problem: Problem, locus: int, tolerance: float, scratch: Scratch, trail: _Trail, fit: Fit) -> int:
    """Run SQUAREM on one locus, and return the number of rounds."""
    path = trail.path
    longest_step = 1.0
    best = -np.inf
    n_calm = 0
    rounds = 0
    size = 0
    while n_calm < _CALM_CYCLES and rounds < MOST_ROUNDS:
        point = 0
        while point < 3:
            value = improve(problem, locus, fit.parameters, fit.expectation, scratch, point == 1)
            rounds += 1
            if point == 1 and best > -np.inf and not value >= best - _SLACK:  # go back to before the last step
                _from_path(problem, locus, path[2], fit.parameters)
                longest_step = max(longest_step / _STEP_GROWTH**2, 1.0)
                best = -np.inf
                point = 0
                continue
            best = value if point == 1 else best
            size = _to_path(problem, locus, fit, scratch, path, point)
            point += 1

        here = problem.layout.loci[locus]
        after = problem.layout.loci[locus + 1]
        of_members = _largest_move(here["member"], after["member"], fit.expectation.counts, trail.counts)
        of_options = _largest_move(here["option"], after["option"], scratch.options[0], trail.at_options)
        n_calm = n_calm + 1 if max(of_members, of_options) < tolerance else 0
        if n_calm < _CALM_CYCLES:
            step = max(1.0, min(_step_along(path, size), longest_step))
            longest_step = step * _STEP_GROWTH if step == longest_step else longest_step
            _extrapolate(path, size, step)
            _from_path(problem, locus, path[0], fit.parameters)
    return rounds


@inline
def _largest_move(first: int, end: int, counts: np.ndarray, before: np.ndarray) -> float:
    """Of these counts since `before`, which is then brought up to date; in square roots of a count."""
    largest = 0.0
    for at in range(first, end):
        largest = max(largest, abs(counts[at] - before[at]) / np.sqrt(counts[at] + 1))
        before[at] = counts[at]
    return largest


@inline
def _to_path(problem: Problem, locus: int, fit: Fit, scratch: Scratch, path: np.ndarray, point: int) -> int:
    """Copy the logs of the locus's parameters to a point of the path, each with its fragments for a weight."""
    here = problem.layout.loci[locus]
    after = problem.layout.loci[locus + 1]
    at = 0
    for member in range(here["member"], after["member"]):
        path[point, at] = np.log(fit.parameters.rates[member])
        path[3, at] = fit.expectation.counts[member]
        at += 1
    for option in range(here["option"], after["option"]):
        path[point, at] = np.log(fit.parameters.shares[option])
        path[3, at] = scratch.options[0, option]
        at += 1
    for side in range(2):
        for cell in range(here["cell"], after["cell"]):
            path[point, at] = fit.parameters.log_factors[side, cell]
            path[3, at] = fit.expectation.expected[side, cell]
            at += 1
    return at


@subroutine
def _from_path(problem: Problem, locus: int, point: np.ndarray, parameters: Parameters) -> None:
    layout = problem.layout
    here = layout.loci[locus]
    after = layout.loci[locus + 1]
    at = 0
    for member in range(here["member"], after["member"]):
        parameters.rates[member] = np.exp(point[at])
        at += 1
    for exon in range(here["exon"], after["exon"]):
        total = 0.0
        for option in range(layout.option_bounds[exon], layout.option_bounds[exon + 1]):
            parameters.shares[option] = np.exp(point[at])
            total += parameters.shares[option]
            at += 1
        for option in range(layout.option_bounds[exon], layout.option_bounds[exon + 1]):
            parameters.shares[option] /= total
    for side in range(2):
        for cell in range(here["cell"], after["cell"]):
            parameters.log_factors[side, cell] = point[at]
            at += 1


@inline
def _step_along(path: np.ndarray, size: int) -> float:
    """SQUAREM's step: the size of the first move, over that of its difference from the second."""
    squared_change = 0.0
    squared_curvature = TINY
    for at in range(size):
        squared_change += path[3, at] * (path[1, at] - path[0, at]) ** 2
        squared_curvature += path[3, at] * (path[2, at] - 2 * path[1, at] + path[0, at]) ** 2
    return np.sqrt(squared_change / squared_curvature)


@inline
def _extrapolate(path: np.ndarray, size: int, step: float) -> None:
    """Overwrite the path's first point with one further along. A step of 1 gives its third."""
    for at in range(size):
        change = path[1, at] - path[0, at]
        curvature = path[2, at] - 2 * path[1, at] + path[0, at]
        jump = path[0, at] + 2 * step * change + step**2 * curvature - path[2, at]
        path[0, at] = path[2, at] + max(-_LONGEST_JUMP, min(jump, _LONGEST_JUMP))
