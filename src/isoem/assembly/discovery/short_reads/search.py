"""The search for a locus's new isoforms, and the probability of each.

A candidate's *score* is the log of the odds that it is there: its gain in likelihood, its prior, and the odds of those
of its junctions that nothing else has. The best is accepted and its own edits are tried, until none scores above 0.
Then each is taken out again and set against its rivals. Its probability is its share of their odds and of none at all.
One without a new junction has one more rival: that known isoforms have other ends than annotated.
"""

from typing import NamedTuple

import numpy as np

from isoem.assembly.discovery.odds import LEFT, RIGHT
from isoem.assembly.discovery.short_reads.edits import Graph, Pool, add_chain, add_edits, graph_of, new_pool, outermost
from isoem.assembly.discovery.short_reads.likelihood import Library
from isoem.assembly.discovery.short_reads.loci import Locus
from isoem.assembly.discovery.short_reads.prior import log_prior
from isoem.assembly.discovery.short_reads.trials import (
    FAR_BEHIND,
    Fit,
    accept,
    gain_of,
    gain_over_ends,
    known_fit,
    strand_of,
    template_weights,
    withdraw,
)
from isoem.runtime.jit import allocating, allocating_subroutine, subroutine

# These bound the time that one locus takes.
_MOST_NEW = 12  # isoforms
_MOST_MOVED = 4  # known isoforms with other ends
_MOST_CANDIDATES = 3000
_MOST_REFINED = 10  # of the best candidates at a time, whose unknown ends are looked for
_LEAST_HOST_SHARE = 0.03  # of the molecules, from which a known isoform is edited
_HOPELESS = -30.0  # nats of prior, which no gain makes up for

_MOST_JUNCTION_ODDS = 12.0  # nats; a junction is never surer than that no aligner has a quirk
_MOVED_END_COST = 4.0  # nats; one end in five has moved, and a tenth of those into the bases that are used here
_UNSCORED = np.inf


class Found(NamedTuple):
    """The new isoforms of a locus. One of probability 0 was withdrawn."""

    chains: np.ndarray
    ends: np.ndarray  # (isoforms, 2): as in `Graph`
    strand: np.ndarray
    probability: np.ndarray


class _Candidates(NamedTuple):
    """The arrays are per row of the pool."""

    pool: Pool
    scores: np.ndarray
    ends: np.ndarray
    is_edited: np.ndarray  # whether its own edits are in the pool
    trusted: np.ndarray  # per junction: those of an isoform that was withdrawn, which may go together


@allocating
def search(locus: Locus, library: Library) -> Found:
    n_known = len(locus.known)
    fit = known_fit(locus, library, _MOST_NEW + _MOST_MOVED)
    graph = graph_of(locus, template_weights(fit))
    candidates = _first_candidates(fit, graph)
    pool, scores, ends, _, _ = candidates

    is_rival = np.zeros((_MOST_NEW, len(scores)), np.bool_)
    n_new = 0
    while n_new < _MOST_NEW:
        best = _climb(fit, graph, candidates, 0.0)
        if scores[best] <= 0:
            break
        for row in range(pool.size[0]):
            is_rival[n_new, row] = scores[row] > scores[best] - 2 * FAR_BEHIND
        for row in range(pool.size[0]):
            may_rise = scores[row] == -np.inf and _share_new_junction(pool.chains[row], pool.chains[best], locus)
            if scores[row] > -FAR_BEHIND / 2 or may_rise:
                scores[row] = _UNSCORED
        accept(fit, n_known + n_new, pool.chains[best], ends[best])
        n_new += 1

    chains = fit.templates[n_known : n_known + n_new]
    found = Found(chains, np.zeros((n_new, 2), np.int64), np.zeros(n_new, np.int64), np.zeros(n_new))
    for _ in range(1 + (n_new > 1)):  # the second time, each is judged beside the others' final forms
        for number in range(n_new):
            _judge(fit, graph, pool, is_rival[number], number, found)
    return found


@allocating_subroutine
def _new_candidates(trusted: np.ndarray) -> _Candidates:
    pool = new_pool(_MOST_CANDIDATES, len(trusted))
    size = len(pool.hashes)
    return _Candidates(pool, np.full(size, _UNSCORED), np.zeros((size, 2), np.int64), np.zeros(size, np.bool_), trusted)


@allocating_subroutine
def _first_candidates(fit: Fit, graph: Graph) -> _Candidates:
    """Each new junction alone, and the edits of the expressed known isoforms."""
    locus = fit.locus
    candidates = _new_candidates(np.zeros(len(locus.tail), np.uint8))
    alone = np.zeros(len(locus.tail), np.uint8)
    for junction in range(len(alone)):
        alone[junction] = not locus.is_known[junction]
        add_chain(candidates.pool, alone)
        alone[junction] = 0
    weights = template_weights(fit)[: len(locus.known)]
    for row in np.argsort(-weights, kind="mergesort"):
        if weights[row] >= _LEAST_HOST_SHARE:
            add_edits(fit.templates[row], fit.templates, graph, locus, candidates.pool)
    return candidates


@allocating_subroutine
def _judge(fit: Fit, graph: Graph, pool: Pool, is_rival: np.ndarray, number: int, found: Found) -> None:
    """Replace one new isoform by the best of it and its rivals in the pool, or by none."""
    template = len(fit.locus.known) + number
    rivals = _new_candidates(fit.templates[template].copy())
    withdraw(fit, template)
    add_chain(rivals.pool, rivals.trusted)
    for row in range(pool.size[0]):
        if is_rival[row]:
            add_chain(rivals.pool, pool.chains[row])
    best = _climb(fit, graph, rivals, -np.inf)
    found.probability[number] = 0
    if rivals.scores[best] > 0:
        score = rivals.scores[best]
        if not _has_own(rivals.pool.chains[best], fit.locus.is_known):
            score = _against_moved_ends(fit, rivals.pool.chains[best], rivals.ends[best], score)
        odds = np.exp(-score)  # of none, against the best
        for row in range(rivals.pool.size[0]):
            odds += np.exp(rivals.scores[row] - rivals.scores[best])
        found.probability[number] = 1 / odds
        found.ends[number] = rivals.ends[best]
        found.strand[number] = strand_of(rivals.pool.chains[best], fit.locus)
        accept(fit, template, rivals.pool.chains[best], rivals.ends[best])


@allocating_subroutine
def _against_moved_ends(fit: Fit, chain: np.ndarray, ends: np.ndarray, score: float) -> float:
    """A chain's score once it is allowed that known isoforms may have other ends, with or without it."""
    prior = score - gain_of(fit, chain, ends, 0.0)
    first = len(fit.locus.known) + _MOST_NEW
    moved_score = _move_known_ends(fit, first)
    if not moved_score:
        return score
    score_of_both = moved_score + prior + max(gain_of(fit, chain, ends, 0.0), 0.0)
    for template in range(first, len(fit.templates)):
        withdraw(fit, template)
    return np.logaddexp(score, score_of_both) - np.logaddexp(0.0, moved_score)


@allocating_subroutine
def _move_known_ends(fit: Fit, template: int) -> float:
    """Accept the expressed known isoforms with each other end that scores, from this template on. Returns the sum."""
    locus = fit.locus
    total = 0.0
    weights = template_weights(fit)[: len(locus.known)]
    for row in np.argsort(-weights, kind="mergesort"):
        chain = locus.known[row]
        for side in range(2):
            last = outermost(chain, side)
            if weights[row] < _LEAST_HOST_SHARE or last < 0 or template == len(fit.templates):
                break
            ends = locus.known_ends[row].copy()
            ends[side] = locus.end[locus.tail[last]] if side == LEFT else locus.start[locus.head[last]]
            score = gain_over_ends(fit, chain, ends, gain_of(fit, chain, ends, 0.0)) - _MOVED_END_COST
            if score > 0:
                accept(fit, template, chain, ends)
                template += 1
                total += score
    return total


@allocating_subroutine
def _climb(fit: Fit, graph: Graph, candidates: _Candidates, least: float) -> int:
    """Score the unscored, and the edits of the best for as long as that changes. Returns the best one's row.

    It stops once the best is far behind the `least` score that is of use.
    """
    pool, scores, ends, is_edited, trusted = candidates
    weights = template_weights(fit)
    is_held = fit.locus.is_known.copy()
    for template in fit.templates:
        for junction in range(len(template)):
            is_held[junction] |= template[junction] > 0
    is_refined = np.zeros(len(scores), np.bool_)
    while True:
        for row in range(pool.size[0]):
            if scores[row] == _UNSCORED:
                chain = pool.chains[row]
                scores[row] = _prior(fit, chain, graph, weights, is_held, trusted)
                if scores[row] > -np.inf:
                    ends[row, LEFT] = graph.ends[outermost(chain, LEFT), LEFT]
                    ends[row, RIGHT] = graph.ends[outermost(chain, RIGHT), RIGHT]
                    least_gain = 0.0 if _has_own(chain, is_held) else -FAR_BEHIND / 2 - scores[row]
                    scores[row] += gain_of(fit, chain, ends[row], least_gain)
        order = np.argsort(-scores[: pool.size[0]], kind="mergesort")
        near_top = max(scores[order[0]], least) - FAR_BEHIND
        for row in order[:_MOST_REFINED]:
            if scores[row] > near_top and not is_refined[row]:
                is_refined[row] = True
                prior = _prior(fit, pool.chains[row], graph, weights, is_held, trusted)
                scores[row] = prior + gain_over_ends(fit, pool.chains[row], ends[row], scores[row] - prior)
        best = int(np.argmax(scores[: pool.size[0]]))
        if is_edited[best] or scores[best] < least - FAR_BEHIND / 2:
            return best
        is_edited[best] = True
        add_edits(pool.chains[best].copy(), fit.templates, graph, fit.locus, pool)


@subroutine
def _prior(
    fit: Fit, chain: np.ndarray, graph: Graph, weights: np.ndarray, is_held: np.ndarray, trusted: np.ndarray
) -> float:
    """The log prior, with the odds of the chain's own junctions as far as the likelihood has not counted their reads.

    New junctions far apart are not tried together, since nothing short reads show would link them.
    """
    locus = fit.locus
    junction_odds = 0.0
    n_runs = 0
    is_in_run = has_untrusted = False
    for junction in range(len(chain)):
        if chain[junction]:
            n_runs += not is_held[junction] and not is_in_run
            is_in_run = not is_held[junction]
            if is_in_run:
                has_untrusted |= not trusted[junction]
                uncounted = 1 - fit.model.trust[locus.tail[junction]] * (locus.log_odds[junction] > 0)
                junction_odds += min(uncounted * locus.log_odds[junction], _MOST_JUNCTION_ODDS)
    if n_runs > 1 and has_untrusted:
        return -np.inf
    prior = log_prior(chain, fit.templates, weights, is_held, graph, locus)
    return prior + junction_odds if prior > _HOPELESS else -np.inf


@subroutine
def _has_own(chain: np.ndarray, is_held: np.ndarray) -> bool:
    n_own = 0
    for junction in range(len(chain)):
        n_own += chain[junction] and not is_held[junction]
    return n_own > 0


@subroutine
def _share_new_junction(chain: np.ndarray, other: np.ndarray, locus: Locus) -> bool:
    n_shared = 0
    for junction in range(len(chain)):
        n_shared += chain[junction] and other[junction] and not locus.is_known[junction]
    return n_shared > 0
