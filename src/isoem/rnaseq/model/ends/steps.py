"""Steps in the density of fragments' ends along a stretch of the genome. A step down is a candidate for a real end.

The stretch is split at its clearest step, then each half, and so on (binary segmentation). Positions are outward, and a
step at p parts the ends up to p from those past it.
"""

from typing import NamedTuple

import numpy as np

from isoem.arrays import first_at_least
from isoem.jit import inline, kernel, subroutine

WINDOW = 200  # bases, about a fragment's length: the scale of the bumps of coverage
_LEAST_GAIN = 3.0  # nats, for a step; lenient, since the fit of the whole locus tests it again
_SITE_BONUS = 3.0  # nats for a step at a known exon edge, where no place had to be searched for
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

    def take(self, chosen: np.ndarray | slice) -> "Steps":
        return Steps._make(column[chosen] for column in self)


def steps_down(
    ends: np.ndarray, sites: np.ndarray, inner: np.ndarray, outer: np.ndarray, dispersion: float, steep_rise: float
) -> Steps:
    """The steps down in the stretches from each `inner`, which ascend, to its `outer`. Those that overlap are one.

    `ends` are those of all fragments, ascending. `dispersion` is the squared relative size of the sample's bumps. A
    rise of `steep_rise` times is remembered.
    """
    size = _MOST_STEPS * len(inner)
    steps = Steps(np.empty(size, np.int64), np.empty(size), np.empty(size), np.empty(size), np.empty(size, np.int64))
    most_places = 2 * len(ends) + len(sites) + 2
    room = Stretch(np.empty(most_places, np.int64), np.empty(most_places, np.int64), np.empty(most_places, bool))
    cuts = np.empty(_MOST_STEPS, np.int64)
    n_steps = _find_steps(ends, np.sort(sites), inner, outer, float(dispersion), steep_rise, room, cuts, steps)
    return steps.take(slice(n_steps))


@kernel
def _find_steps(
    ends: np.ndarray,
    sites: np.ndarray,
    inner: np.ndarray,
    outer: np.ndarray,
    dispersion: float,
    steep_rise: float,
    room: Stretch,
    cuts: np.ndarray,
    steps: Steps,
) -> int:
    """Fill in the `steps`, and return their number. `sites` ascend, and `room` and `cuts` are scratch."""
    n_steps = 0
    start = inner[0]
    stop = outer[0]
    for number in range(1, len(inner) + 1):
        if number == len(inner) or inner[number] > stop:
            n_places = _list_places(ends, sites, start, stop, room)
            n_cuts = _cut(room, n_places, dispersion, cuts)
            n_steps = _add_steps(room, cuts[:n_cuts], dispersion, steep_rise, steps, n_steps)
            start = inner[min(number, len(inner) - 1)]
        stop = max(stop, outer[min(number, len(inner) - 1)])
    return n_steps


@subroutine
def _list_places(ends: np.ndarray, sites: np.ndarray, inner: int, outer: int, out: Stretch) -> int:
    """List the places from `inner` to `outer`: each end, the base before one, and each site. Returns their number."""
    first_end = first_at_least(ends, inner + 1, 0, len(ends))
    next_end = first_end
    next_site = first_at_least(sites, inner, 0, len(sites))
    place = inner
    for n_places in range(len(out.places)):
        while next_end < len(ends) and ends[next_end] <= place:
            next_end += 1
        while next_site < len(sites) and sites[next_site] <= place:
            next_site += 1
        out.places[n_places] = place
        out.n_before[n_places] = next_end - first_end
        out.is_site[n_places] = inner < place < outer and next_site > 0 and sites[next_site - 1] == place
        if place >= outer:
            break
        upcoming = min(outer, sites[next_site]) if next_site < len(sites) else outer
        if next_end < len(ends) and ends[next_end] <= outer:
            upcoming = min(upcoming, max(ends[next_end] - 1, place + 1))
        place = upcoming
    return n_places + 1


@subroutine
def _cut(stretch: Stretch, n_places: int, dispersion: float, cuts: np.ndarray) -> int:
    """Fill in the places at which the stretch is cut, with its two edges, and return their number."""
    cuts[0] = 0
    cuts[1] = n_places - 1
    n_cuts = 2
    at = 0
    while at < n_cuts - 1 and n_cuts < _MOST_STEPS:
        best, gain = _best_cut(stretch, cuts[at], cuts[at + 1], dispersion)
        if gain > _LEAST_GAIN:
            for moved in range(n_cuts, at + 1, -1):
                cuts[moved] = cuts[moved - 1]
            cuts[at + 1] = best
            n_cuts += 1
        else:
            at += 1

    # An early cut was placed without knowing the later ones, so each is placed again between its neighbours.
    n_kept = 1
    for at in range(1, n_cuts - 1):
        cuts[n_kept], gain = _best_cut(stretch, cuts[n_kept - 1], cuts[at + 1], dispersion)
        n_kept += gain > _LEAST_GAIN
    cuts[n_kept] = n_places - 1
    return n_kept + 1


@subroutine
def _add_steps(
    stretch: Stretch, cuts: np.ndarray, dispersion: float, steep_rise: float, steps: Steps, n_steps: int
) -> int:
    """Add a stretch's steps down to the first `n_steps`, and return their new number."""
    last_rise = stretch.places[0]
    for at in range(1, len(cuts) - 1):
        inside = _density(stretch, cuts[at - 1], cuts[at])
        outside = _density(stretch, cuts[at], cuts[at + 1])
        if outside / steep_rise > inside and not stretch.is_site[cuts[at]]:
            last_rise = stretch.places[cuts[at]]
        if inside > outside:
            steps.last_rise[n_steps] = last_rise
            steps.position[n_steps] = stretch.places[cuts[at]]
            steps.gain[n_steps] = _best_cut(stretch, cuts[at - 1], cuts[at + 1], dispersion)[1]
            steps.inside[n_steps] = inside
            steps.outside[n_steps] = outside
            n_steps += 1
    return n_steps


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
