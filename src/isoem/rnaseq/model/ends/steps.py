"""Steps in the density of fragments' ends along a stretch of the genome. A step down is a candidate for a real end.

The stretch is split at its clearest step, then each half, and so on (binary segmentation). Positions are outward, and a
step at p parts the ends up to p from those past it.
"""

from typing import NamedTuple

import numpy as np

from isoem.jit import allocating, inline

WINDOW = 200  # bases, about a fragment's length: the scale of the bumps of coverage
_LEAST_GAIN = 3.0  # nats, for a step; lenient, since the fit of the whole locus tests it again
_SITE_BONUS = 3.0  # nats for a step at a known exon edge, where no place had to be searched for
_STEEP_RISE = 3.0  # times; more than bumps usually give
_MOST_STEPS = 64  # in one stretch, which bounds the time


class Stretch(NamedTuple):
    """The places at which a stretch may be cut, its two edges included."""

    places: np.ndarray  # ascending
    n_before: np.ndarray  # per place, the fragments' ends up to it
    is_site: np.ndarray  # per place, whether it is a known exon edge


class Steps(NamedTuple):
    """The steps down, from inside out."""

    position: np.ndarray
    gain: np.ndarray  # nats, allowing for bumps
    inside: np.ndarray  # the ends per base just inside it
    outside: np.ndarray  # the same just outside
    last_rise: np.ndarray  # the nearest steep step up inside it that is at no known edge: where other RNA begins


def stretch_of(ends: np.ndarray, sites: np.ndarray, inner: int, outer: int) -> Stretch:
    """The stretch from `inner` to `outer`. `ends` are those of all fragments, ascending."""
    ends = ends[np.searchsorted(ends, inner, "right") : np.searchsorted(ends, outer, "right")]
    sites = sites[(inner < sites) & (sites < outer)]
    is_place = np.zeros(outer - inner + 1, bool)
    is_place[[0, -1]] = True
    is_place[ends - inner] = True
    is_place[ends - inner - 1] = True  # for a step up
    is_place[sites - inner] = True
    places = inner + np.flatnonzero(is_place)
    is_site = np.zeros(len(places), bool)
    is_site[np.searchsorted(places, sites)] = True
    return Stretch(places, np.searchsorted(ends, places, "right"), is_site)


@allocating
def steps_down(stretch: Stretch, dispersion: float) -> Steps:
    """The steps down of a stretch. `dispersion` is the squared relative size of the sample's bumps."""
    cuts = [0, len(stretch.places) - 1]
    at = 0
    while at < len(cuts) - 1 and len(cuts) < _MOST_STEPS:
        best, gain = _best_cut(stretch, cuts[at], cuts[at + 1], dispersion)
        if gain > _LEAST_GAIN:
            cuts.insert(at + 1, best)
        else:
            at += 1

    # An early cut was placed without knowing the later ones, so each is placed again between its neighbours.
    at = 1
    while at < len(cuts) - 1:
        cuts[at], gain = _best_cut(stretch, cuts[at - 1], cuts[at + 1], dispersion)
        if gain > _LEAST_GAIN:
            at += 1
        else:
            cuts.pop(at)

    size = len(cuts)
    steps = Steps(np.empty(size, np.int64), np.empty(size), np.empty(size), np.empty(size), np.empty(size, np.int64))
    last_rise = stretch.places[0]
    n_steps = 0
    for at in range(1, len(cuts) - 1):
        inside = _density(stretch, cuts[at - 1], cuts[at])
        outside = _density(stretch, cuts[at], cuts[at + 1])
        if outside > _STEEP_RISE * inside and not stretch.is_site[cuts[at]]:
            last_rise = stretch.places[cuts[at]]
        if inside > outside:
            steps.last_rise[n_steps] = last_rise
            steps.position[n_steps] = stretch.places[cuts[at]]
            steps.gain[n_steps] = _best_cut(stretch, cuts[at - 1], cuts[at + 1], dispersion)[1]
            steps.inside[n_steps] = inside
            steps.outside[n_steps] = outside
            n_steps += 1
    kept = slice(n_steps)
    return Steps(steps.position[kept], steps.gain[kept], steps.inside[kept], steps.outside[kept], steps.last_rise[kept])


@inline
def _best_cut(stretch: Stretch, first: int, last: int, dispersion: float) -> tuple[int, float]:
    """The place between two others at which a step gains most, and that gain in nats."""
    best = first
    best_score = -np.inf
    best_likelihood = 0.0
    for cut in range(first + 1, last):
        likelihood = _log_likelihood(stretch, first, cut) + _log_likelihood(stretch, cut, last)
        score = likelihood + _SITE_BONUS * stretch.is_site[cut]
        if score > best_score:
            best = cut
            best_score = score
            best_likelihood = likelihood
    if best == first:
        return first, 0.0
    density = (_density(stretch, first, best) + _density(stretch, best, last)) / 2
    return best, (best_likelihood - _log_likelihood(stretch, first, last)) / (1 + dispersion * density * WINDOW)


@inline
def _density(stretch: Stretch, first: int, last: int) -> float:
    return (stretch.n_before[last] - stretch.n_before[first]) / (stretch.places[last] - stretch.places[first])


@inline
def _log_likelihood(stretch: Stretch, first: int, last: int) -> float:
    """That of an even density between two places, less a term that is the same wherever the stretch is cut."""
    n_ends = stretch.n_before[last] - stretch.n_before[first]
    return n_ends * np.log(_density(stretch, first, last)) if n_ends else 0.0
