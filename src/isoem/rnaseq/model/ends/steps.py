"""Steps in the density of fragments' ends along a stretch of the genome. A step down is a candidate for a real end.

The stretch is split at its clearest step, then each half, and so on (binary segmentation). Positions are outward, and a
step at p parts the ends up to p from those past it.
"""

from typing import NamedTuple

import numpy as np

from isoem.jit import allocating, allocating_subroutine, inline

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


@allocating
def steps_down(
    ends: np.ndarray, sites: np.ndarray, inner: np.ndarray, outer: np.ndarray, dispersion: float, steep_rise: float
) -> Steps:
    """The steps down in the stretches from each `inner`, which ascend, to its `outer`. Those that overlap are one.

    `ends` are those of all fragments, ascending. `dispersion` is the squared relative size of the sample's bumps. A
    rise of `steep_rise` times is remembered.
    """
    size = _MOST_STEPS * len(inner)
    steps = Steps(np.empty(size, np.int64), np.empty(size), np.empty(size), np.empty(size), np.empty(size, np.int64))
    n_steps = 0
    start = inner[0]
    stop = outer[0]
    for number in range(1, len(inner) + 1):
        if number == len(inner) or inner[number] > stop:
            n_steps = _add_steps(_stretch_of(ends, sites, start, stop), dispersion, steep_rise, steps, n_steps)
            start = inner[min(number, len(inner) - 1)]
        stop = max(stop, outer[min(number, len(inner) - 1)])
    kept = slice(n_steps)
    return Steps(steps.position[kept], steps.gain[kept], steps.inside[kept], steps.outside[kept], steps.last_rise[kept])


@allocating_subroutine
def _stretch_of(ends: np.ndarray, sites: np.ndarray, inner: int, outer: int) -> Stretch:
    """The stretch from `inner` to `outer`, which may be cut at each end, just before one, and at each site."""
    size = outer - inner + 1
    n_ends = np.zeros(size + 1, np.int64)  # by base, as is the next
    is_site = np.zeros(size, np.bool_)
    for end in ends:
        if inner < end <= outer:
            n_ends[end - inner] += 1
    for site in sites:
        if inner < site < outer:
            is_site[site - inner] = True

    stretch = Stretch(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.bool_))
    n_places = 0
    n_before = 0
    for at in range(size):
        n_before += n_ends[at]
        if at == 0 or at == size - 1 or n_ends[at] or n_ends[at + 1] or is_site[at]:
            stretch.places[n_places] = inner + at
            stretch.n_before[n_places] = n_before
            stretch.is_site[n_places] = is_site[at]
            n_places += 1
    return Stretch(stretch.places[:n_places], stretch.n_before[:n_places], stretch.is_site[:n_places])


@allocating_subroutine
def _add_steps(stretch: Stretch, dispersion: float, steep_rise: float, steps: Steps, n_steps: int) -> int:
    """Add a stretch's steps down to the first `n_steps`, and return their new number."""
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
