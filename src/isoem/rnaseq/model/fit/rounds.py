"""One round of EM on one locus, and the penalised likelihood that it raises.

A round shares the fragments among the members. It then improves the options' shares and the cells' factors, first at
the start and then at the end, and last the rates.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference.ambiguity import dot
from isoem.inference.squarem import log_prior, pseudo_count
from isoem.rnaseq.model.chains import END
from isoem.rnaseq.model.fit.expectation import (
    TINY,
    expect_members,
    fill_ending,
    fill_reach,
    has_factors,
    length_of,
    pieces_of,
    sum_expected,
)
from isoem.rnaseq.model.fit.priors import flaw_cost, option_cost, site_cost
from isoem.rnaseq.model.fit.problem import Expectation, Parameters, Problem
from isoem.rnaseq.model.fit.smoothing import SMOOTHER, cost_of, fill_smoother, prior_mean, smooth
from isoem.runtime.jit import inline, subroutine

_LEAST_COUNT = 1e-9  # fragments; keeps every rate above 0
_LEAST_SHARE = 1e-7  # the same for the options


class Scratch(NamedTuple):
    """Room for a round."""

    options: np.ndarray  # (3, options): the fragments that it is given, those expected of it, and the slope of its cost
    exons: np.ndarray  # per exon: the change of its members' rates
    sites: np.ndarray  # per site: the root of the sum of its squared shares
    genes: np.ndarray  # (2, genes): the sum of its rates, and the mean slope of its flaws' cost
    cells: np.ndarray  # (4, cells)
    smoother: np.ndarray


def scratch_for(problem: Problem) -> Scratch:
    layout = problem.layout
    return Scratch(
        options=np.zeros((3, len(layout.site))),
        exons=np.zeros(len(layout.exon_side)),
        sites=np.zeros(len(layout.support)),
        genes=np.zeros((2, layout.loci["gene"][-1])),
        cells=np.zeros((4, len(problem.cells.link))),
        smoother=np.zeros(len(problem.cells.link), SMOOTHER),
    )


@subroutine
def improve(problem: Problem, locus: int, parameters: Parameters, now: Expectation, scratch: Scratch) -> float:
    """One round. Returns the penalised log likelihood before it."""
    expect_members(problem, locus, parameters, True, now)
    _sum_sites(problem, locus, parameters, scratch)
    value = _value(problem, locus, parameters, now, scratch)
    for side in range(2):
        if side == END:
            fill_reach(problem, locus, END, now)
        _improve_shares(problem, locus, side, parameters, now, scratch)
        _improve_factors(problem, locus, side, parameters, now, scratch)
    _improve_rates(problem, locus, parameters, now, scratch)
    return value


@subroutine
def _value(problem: Problem, locus: int, parameters: Parameters, now: Expectation, scratch: Scratch) -> float:
    """The penalised log likelihood, as docs/method.md has it."""
    layout = problem.layout
    priors = problem.priors
    here = layout.loci[locus]
    after = layout.loci[locus + 1]
    value = 0.0
    for row in range(here["row"], after["row"]):
        value += problem.rows.counts[row] * np.log(now.mass[row])
    _sum_genes(problem, locus, parameters.rates, scratch)
    for member in range(here["member"], after["member"]):
        count = parameters.rates[member] * now.lengths[member]
        share = parameters.rates[member] / scratch.genes[0, layout.gene[member]]
        value += priors.on_isoforms * log_prior(count) - count - flaw_cost(priors, layout.flaws[member], share)[0]
    for site in range(here["site"], after["site"]):
        value -= site_cost(priors, scratch.sites[site])[0]
    for exon in range(here["exon"], after["exon"]):
        for option in range(layout.option_bounds[exon] + 1, layout.option_bounds[exon + 1]):
            value -= option_cost(priors, layout.extension[option], parameters.shares[option])[0]
    if has_factors(problem, locus):
        value -= cost_of(problem.cells, here["cell"], after["cell"], parameters.log_factors, now.observed)
    return value


@inline
def _sum_sites(problem: Problem, locus: int, parameters: Parameters, scratch: Scratch) -> None:
    """Sum how much each site is used, by all exons and samples for which it is not the annotated end."""
    layout = problem.layout
    here = layout.loci[locus]
    after = layout.loci[locus + 1]
    for site in range(here["site"], after["site"]):
        scratch.sites[site] = layout.support[site]
    for exon in range(here["exon"], after["exon"]):
        for option in range(layout.option_bounds[exon] + 1, layout.option_bounds[exon + 1]):
            scratch.sites[layout.site[option]] += parameters.shares[option] ** 2
    for site in range(here["site"], after["site"]):
        scratch.sites[site] = np.sqrt(scratch.sites[site])


@subroutine
def _sum_genes(problem: Problem, locus: int, rates: np.ndarray, scratch: Scratch) -> None:
    layout = problem.layout
    here = layout.loci[locus]
    after = layout.loci[locus + 1]
    for gene in range(here["gene"], after["gene"]):
        scratch.genes[0, gene] = scratch.genes[1, gene] = 0
    for member in range(here["member"], after["member"]):
        scratch.genes[0, layout.gene[member]] += rates[member]
    for member in range(here["member"], after["member"]):
        share = rates[member] / scratch.genes[0, layout.gene[member]]
        scratch.genes[1, layout.gene[member]] += share * flaw_cost(problem.priors, layout.flaws[member], share)[1]


@subroutine
def _improve_shares(
    problem: Problem, locus: int, side: int, parameters: Parameters, now: Expectation, scratch: Scratch
) -> None:
    """Move each exon's shares on this side toward the fragments that its options are given."""
    layout = problem.layout
    pieces = problem.pieces
    here = layout.loci[locus]
    after = layout.loci[locus + 1]
    for exon in range(here["exon"], after["exon"]):
        if layout.exon_side[exon] == side:
            scratch.options[0, layout.option_bounds[exon] : layout.option_bounds[exon + 1]] = 0
            scratch.options[1, layout.option_bounds[exon] : layout.option_bounds[exon + 1]] = 0
    for member in range(here["member"], after["member"]):
        exon = layout.exon[side, member]
        if layout.option_bounds[exon + 1] - layout.option_bounds[exon] == 1:
            continue
        first = np.uint64(pieces.bounds[member])
        size = np.uint64(pieces.bounds[member + 1]) - first
        for piece in range(first, first + size):  # from here to the end of this function, these are per unit of ending
            now.factor[side, piece] /= now.ending[side, piece]
            now.single[side, piece] = now.given[side, piece] / now.ending[side, piece]
        near = pieces.near[pieces.near_first[side, member] :]
        for option in range(layout.option_bounds[exon], layout.option_bounds[exon + 1]):
            given = 0.0
            expected = 0.0
            for k in range(size):
                given += near[k] * now.single[side, first + k]
                expected += near[k] * now.factor[side, first + k] * now.reach[side, first + k]
            scratch.options[0, option] += parameters.shares[option] * given
            scratch.options[1, option] += parameters.shares[option] * expected
            near = near[size:]

    for exon in range(here["exon"], after["exon"]):
        if layout.exon_side[exon] == side and layout.option_bounds[exon + 1] - layout.option_bounds[exon] > 1:
            scratch.exons[exon] = _next_shares(problem, exon, parameters.shares, scratch)
    for member in range(here["member"], after["member"]):
        exon = layout.exon[side, member]
        if layout.option_bounds[exon + 1] - layout.option_bounds[exon] > 1:
            fill_ending(problem, member, side, parameters, now.ending[side])
            change = scratch.exons[exon]
            parameters.rates[member] *= change
            for piece in range(np.uint64(pieces.bounds[member]), np.uint64(pieces.bounds[member + 1])):
                now.factor[side, piece] *= now.ending[side, piece] * change


@inline
def _next_shares(problem: Problem, exon: int, shares: np.ndarray, scratch: Scratch) -> float:
    """One step for an exon's shares. Returns the change of its rates that keeps its expected fragments the same."""
    layout = problem.layout
    first = layout.option_bounds[exon]
    end = layout.option_bounds[exon + 1]
    given = scratch.options[0]
    expected = scratch.options[1]
    slopes = scratch.options[2]
    all_given = 0.0
    all_expected = TINY
    mean_slope = 0.0
    for option in range(first, end):
        slopes[option] = 0.0
        if option > first:
            use = scratch.sites[layout.site[option]]
            slopes[option] = site_cost(problem.priors, use)[1] * shares[option] / use
            slopes[option] += option_cost(problem.priors, layout.extension[option], shares[option])[1]
        all_given += given[option]
        all_expected += expected[option]
        mean_slope += shares[option] * slopes[option]

    total = 0.0
    now_expected = TINY
    for option in range(first, end):
        share = shares[option]
        asked = given[option] + share * mean_slope
        offered = expected[option] * all_given / all_expected + share * slopes[option]
        damping = share * (slopes[option] + mean_slope) + TINY  # a site's slope grows with the share, and overshoots
        shares[option] = max(share * (asked + damping) / (offered + damping), _LEAST_SHARE)
        total += shares[option]
        now_expected += expected[option] * shares[option] / share
    for option in range(first, end):
        shares[option] /= total
    return total * all_expected / now_expected


@subroutine
def _improve_factors(
    problem: Problem, locus: int, side: int, parameters: Parameters, now: Expectation, scratch: Scratch
) -> None:
    """One Newton step for the cells' factors on this side, together with the level that all rates share."""
    loci = problem.layout.loci
    first = loci[locus]["cell"]
    end = loci[locus + 1]["cell"]
    cells = problem.cells
    if not has_factors(problem, locus):
        return
    sum_expected(problem, locus, side, now)
    log_factors = parameters.log_factors[side, first:end]
    means = scratch.cells[0, first:end]
    weight = scratch.cells[1, first:end]
    pull = scratch.cells[2, first:end]
    fitted = scratch.cells[3, first:end]
    smoother = scratch.smoother[first:end]
    total_weight = TINY
    total_pull = 0.0
    for cell in range(len(weight)):
        at = np.uint64(first + cell)
        excess = now.imputed[side, at] - now.expected[side, at]
        means[cell] = prior_mean(cells.own_variance[at], now.observed[side, at])
        weight[cell] = now.expected[side, at] + max(excess, 0.0)  # the larger of the two, which damps a step up
        pull[cell] = weight[cell] * (log_factors[cell] - means[cell]) + excess
        total_weight += weight[cell]
        total_pull += pull[cell]
    fill_smoother(cells, first, weight, smoother)
    smooth(smoother, pull, fitted)
    smooth(smoother, weight, pull)  # what the factors would make of a level of 1
    total_pull -= dot(weight, fitted, 0, len(weight))
    total_weight -= dot(weight, pull, 0, len(weight))
    level = total_pull / (total_weight + 1)

    for cell in range(len(weight)):
        log_factor = means[cell] + fitted[cell] - level * pull[cell]
        fitted[cell] = np.exp(log_factor + level - log_factors[cell])
        log_factors[cell] = log_factor
    change = np.exp(level)
    for member in range(loci[locus]["member"], loci[locus + 1]["member"]):
        parameters.rates[member] *= change
    first_piece, end_piece = pieces_of(problem, locus)
    for piece in range(np.uint64(first_piece), np.uint64(end_piece)):
        now.factor[side, piece] *= scratch.cells[3, problem.pieces.cell[piece]]


@subroutine
def _improve_rates(problem: Problem, locus: int, parameters: Parameters, now: Expectation, scratch: Scratch) -> None:
    layout = problem.layout
    rates = parameters.rates
    _sum_genes(problem, locus, rates, scratch)
    for member in range(layout.loci[locus]["member"], layout.loci[locus + 1]["member"]):
        molecules = scratch.genes[0, layout.gene[member]]
        mean_slope = scratch.genes[1, layout.gene[member]]
        share = rates[member] / molecules
        slope = flaw_cost(problem.priors, layout.flaws[member], share)[1]
        count = now.counts[member] + _LEAST_COUNT
        count += problem.priors.on_isoforms * pseudo_count(count)
        length = length_of(problem, member, END, parameters, now)
        rates[member] = (count + share * mean_slope) / (length + slope / molecules)
