"""A locus's fit as the search changes it, and the trial of one more chain in it."""

from typing import NamedTuple

import numpy as np

from isoem.assembly.discovery.odds import LEFT
from isoem.assembly.discovery.short_reads.edits import outermost
from isoem.assembly.discovery.short_reads.likelihood import (
    SMALL_SHARE,
    Library,
    Model,
    Path,
    Work,
    new_model,
    new_path,
    new_work,
    weigh_chain,
)
from isoem.assembly.discovery.short_reads.loci import Locus
from isoem.assembly.discovery.short_reads.newton import find_directions, maximise, own_curvature, pull_and_push
from isoem.runtime.jit import allocating_subroutine, subroutine

FAR_BEHIND = 7.0  # nats; such a rival has under a thousandth of the odds
_MOST_UNDERESTIMATE = 3.0  # times; the likelihood is flatter than its parabola where few reads are expected
_FURTHEST_END = 1000  # bases from its splice site, up to which an unknown end is looked for
_END_STEP = 1.2  # each end that is tried lies this many times as far out as the last
_LEAST_END_STEP = 20  # and so many bases more
_WEIGHT_OF_ANY = 0.1  # shared among all templates, so that one which got no reads may be the nearest


class Fit(NamedTuple):
    """The templates are the known isoforms, and then room for the accepted ones. Template t is component t.

    The last component is the one on trial.
    """

    locus: Locus
    library: Library
    model: Model
    work: Work  # as `log_likelihood` left it for these rates
    trial_work: Work
    path: Path  # scratch
    templates: np.ndarray  # (templates, junctions)
    rates: np.ndarray  # per component
    log_likelihood: np.ndarray  # one element, so that kernels can change it
    directions: np.ndarray  # see `find_directions`


@allocating_subroutine
def known_fit(locus: Locus, library: Library, n_spare: int) -> Fit:
    """The known isoforms at their maximum, with room for so many more."""
    n_known = len(locus.known)
    templates = np.zeros((n_known + n_spare, len(locus.tail)), np.uint8)
    templates[:n_known] = locus.known
    rates = np.zeros(len(templates) + 1)
    model = new_model(locus, library, len(rates))
    path = new_path(len(locus.start))
    for row in range(n_known):
        ends = locus.known_ends[row]
        weigh_chain(model, row, locus.known[row], ends, locus.known_strand[row], locus, library, path)
        rates[row] = (model.class_range[row, 1] > 0) * model.small_rate / SMALL_SHARE / n_known
    directions = np.zeros_like(model.weights)
    fit = Fit(locus, library, model, new_work(model), new_work(model), path, templates, rates, np.zeros(1), directions)
    _refit(fit)
    return fit


@allocating_subroutine
def accept(fit: Fit, template: int, chain: np.ndarray, ends: np.ndarray) -> None:
    fit.templates[template] = chain
    _weigh(fit, template, chain, ends)
    fit.rates[template] = fit.rates.max() / 4
    _refit(fit)


@allocating_subroutine
def withdraw(fit: Fit, template: int) -> None:
    fit.templates[template] = 0
    fit.rates[template] = 0
    _clear(fit.model, template)
    _refit(fit)


@allocating_subroutine
def template_weights(fit: Fit) -> np.ndarray:
    """Per template, about its share of the locus's molecules."""
    rates = fit.rates[:-1]
    is_there = fit.model.class_range[:-1, 1] > 0
    is_there[: len(fit.locus.known)] = True
    return (1 - _WEIGHT_OF_ANY) * rates / (rates.sum() + 1e-12) + _WEIGHT_OF_ANY * is_there / is_there.sum()


@allocating_subroutine
def gain_of(fit: Fit, chain: np.ndarray, ends: np.ndarray, least: float) -> float:
    """What the log-likelihood would gain by one more isoform; minus infinity if that would get no reads.

    A gain that is clearly under the `least` of any use is only estimated.
    """
    fewest_reads = np.inf
    for junction in range(len(chain)):
        if chain[junction]:
            fewest_reads = min(fewest_reads, fit.locus.reads[junction])
    row = len(fit.rates) - 1
    _weigh(fit, row, chain, ends)
    pull, push = pull_and_push(fit.model, row, np.inf, fit.work)
    if pull <= push:
        return -np.inf
    if least > 0:
        estimate = (pull - push) ** 2 / (2 * own_curvature(fit.model, fit.rates, fit.work, fit.directions))
        if _MOST_UNDERESTIMATE * estimate + _gain_on_unexplained(fit, row) < least:
            return estimate
    rates = fit.rates.copy()
    rates[row] = max(fewest_reads / fit.library.mean_span / 2, fit.model.small_rate / 10)  # only a start
    gain = maximise(fit.model, rates, fit.trial_work) - fit.log_likelihood[0]
    return gain if rates[row] else -np.inf


@subroutine
def _gain_on_unexplained(fit: Fit, row: int) -> float:
    """The most that a component gains on classes that it would own even at a small rate, where no parabola fits."""
    model = fit.model
    gain = 0.0
    for at in range(model.class_range[row, 0], model.class_range[row, 1]):
        ratio = model.small_rate * model.weights[row, at] / fit.work.expected[at]
        if ratio > 0.5:
            gain += model.observed[at] * np.log(ratio / SMALL_SHARE)
    return gain


@allocating_subroutine
def gain_over_ends(fit: Fit, chain: np.ndarray, ends: np.ndarray, gain: float) -> float:
    """The log of the mean likelihood ratio over the places of the chain's unknown ends, which are moved to the best.

    `gain` is that with the ends as they are.
    """
    locus = fit.locus
    cost = 0.0
    for side in range(2):
        last = outermost(chain, side)
        segment = locus.tail[last] if side == LEFT else locus.head[last]
        site = locus.end[segment] if side == LEFT else locus.start[segment]
        if ends[side] != site:
            continue
        tried = ends.copy()
        odds = 1.0  # of all that were tried, against the best
        n_tried = 1
        reach = 0
        is_last = False
        while 0 <= segment < len(locus.start) and reach < _FURTHEST_END and not is_last:
            tried[side] = locus.start[segment] if side == LEFT else locus.end[segment]
            is_last = not locus.crossing[segment - (side == LEFT)] or not locus.is_used[segment]
            segment += -1 if side == LEFT else 1
            if abs(tried[side] - site) <= reach * _END_STEP + _LEAST_END_STEP and not is_last:
                continue
            reach = abs(tried[side] - site)
            own = gain_of(fit, chain, tried, 0.0)
            n_tried += 1
            if own > gain:
                odds = 1 + odds * np.exp(gain - own)
                gain = own
                ends[side] = tried[side]
            elif own > -np.inf:
                odds += np.exp(own - gain)
            is_last |= own < gain - FAR_BEHIND
        cost += np.log(n_tried / odds)
    return gain - cost


@subroutine
def strand_of(chain: np.ndarray, locus: Locus) -> int:
    votes = 0
    for junction in range(len(chain)):
        votes += chain[junction] * locus.strand[junction]
    return np.sign(votes)


@subroutine
def _weigh(fit: Fit, row: int, chain: np.ndarray, ends: np.ndarray) -> None:
    weigh_chain(fit.model, row, chain, ends, strand_of(chain, fit.locus), fit.locus, fit.library, fit.path)


@allocating_subroutine
def _refit(fit: Fit) -> None:
    """Every component gets a new chance, since Newton's method leaves some at 0."""
    _clear(fit.model, len(fit.rates) - 1)
    for row in range(len(fit.rates)):
        if fit.model.class_range[row, 1]:
            fit.rates[row] += fit.model.small_rate / 2
    fit.log_likelihood[0] = maximise(fit.model, fit.rates, fit.work)
    find_directions(fit.model, fit.rates, fit.work, fit.directions)


@subroutine
def _clear(model: Model, row: int) -> None:
    for at in range(model.class_range[row, 0], model.class_range[row, 1]):
        model.weights[row, at] = 0
    model.class_range[row, 0] = model.class_range[row, 1] = 0
