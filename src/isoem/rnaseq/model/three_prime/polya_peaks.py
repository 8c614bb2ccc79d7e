"""Poly(A) sites from the peaks of reads on one last exon: the candidates of 3' libraries.

The reads are a mixture of one peak for each site, and of strays. New sites are added one at a time where they gain
most, and all are then moved and weighed again by EM. Positions count from the molecule's 5' end.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from isoem.rnaseq.model.chains import END, Chains
from isoem.rnaseq.model.ends.change_points import LEAST_GAIN
from isoem.rnaseq.model.ends.options import Reach, Sites
from isoem.rnaseq.model.library import PlacedFragments
from isoem.rnaseq.model.three_prime.model import ThreePrimeModel
from isoem.rnaseq.model.three_prime.priming import Priming, anchors_of, from_site
from isoem.runtime.arrays import joint_keys, run_starts
from isoem.runtime.jit import allocating, allocating_subroutine, subroutine

# Random priming and fragmentation give each peak a shape of its own. So a second site under a peak must explain about
# this share of its reads, however many those are.
_LEAST_PEAK_SHARE = 0.01
_MOST_NEW = 4  # sites of one exon
_FIRST_SHARE = 0.2  # of the reads, with which a new site is tried
_ROUNDS = 10  # of EM after each new site; the fit of the whole locus follows
_NEARBY = 0.1  # of a peak's height, from which a read counts as under it
_STRAYS = 0  # the mixture's first part


class Reads(NamedTuple):
    """Rows of reads whose anchors are at about one place."""

    position: np.ndarray
    kind: np.ndarray
    counts: np.ndarray


class _Mixture(NamedTuple):
    """The strays, the known sites and the new ones. The arrays have room for all that may come."""

    site: np.ndarray
    share: np.ndarray
    chances: np.ndarray  # (parts, rows)
    mass: np.ndarray  # per row: the sum of share * chance


def sites_of_exons(
    model: ThreePrimeModel, reads: PlacedFragments, targets: np.ndarray, chains: Chains, reach: Reach
) -> Iterator[Sites]:
    """The sites that the reads call for on each distinct last exon, besides its annotated ends and runs of A."""
    priming = model.priming
    runs = model.sequences.runs_of_a
    step = model.site_step
    peak = priming.quantile(model.usual_anchor, 0.99)
    reads = reads.take(np.argsort(reads.target, kind="stable"))
    anchors = anchors_of(*reads[:4])
    first, end = (np.searchsorted(reads.target, targets, side) for side in ("left", "right"))
    weight_before = np.r_[0, np.cumsum(reads.weight)]
    n_reads = weight_before[end] - weight_before[first]

    used = np.flatnonzero((n_reads > 0) & ((reach.inward + reach.outward)[END, targets] > 0))
    inner_keys = (reach.annotated - reach.exon_size)[END, targets]
    used = used[np.lexsort((-n_reads[used].round(3), inner_keys[used]))]
    for siblings in np.split(used, np.flatnonzero(run_starts(inner_keys[used])))[1:]:
        own = siblings[0]  # it fits the most reads
        target = targets[own]
        inner = int(chains.place[chains.bounds[target + 1] - 1])
        origin = inner_keys[own] - inner  # the key of place 0, if there were no introns
        near = first[own] + np.flatnonzero(anchors.position[first[own] : end[own]] > inner - peak)
        if reads.weight[near].sum() < 2:
            continue
        position = anchors.position[near] // (step // 2) * (step // 2) + step // 4
        _, firsts, row = np.unique(joint_keys(position, anchors.kind[near]), return_index=True, return_inverse=True)
        rows = Reads(position[firsts], anchors.kind[near][firsts], np.bincount(row, reads.weight[near]))
        of_runs = runs.position[runs.bounds[target] : runs.bounds[target + 1]]
        known = np.r_[reach.annotated[END, target] - origin, of_runs[of_runs > rows.position[0]]]
        outer = int(reach.annotated[END, target] + reach.outward[END, target] - origin)
        place, gain, under_peak = find_sites(priming, rows, known, inner, outer, step, LEAST_GAIN).T
        gain = gain / (1 + _LEAST_PEAK_SHARE * under_peak)
        yield Sites(
            origin + place.astype(np.int64)[gain >= LEAST_GAIN], gain[gain >= LEAST_GAIN], 0 * gain[gain >= LEAST_GAIN]
        )


@allocating
def find_sites(
    priming: Priming, reads: Reads, known: np.ndarray, inner: int, outer: int, step: int, least_gain: float
) -> np.ndarray:
    """The new sites between `inner` and `outer`, as rows of position, gain in nats, and reads under the peak."""
    first_new = 1 + len(known)
    room = first_new + _MOST_NEW
    n_rows = len(reads.counts)
    mixture = _Mixture(np.zeros(room, np.int64), np.zeros(room), np.zeros((room, n_rows)), np.zeros(n_rows))
    for row in range(n_rows):
        mixture.chances[_STRAYS, row] = 1 / (outer - min(inner, reads.position[0]))
    for part in range(first_new):
        mixture.share[part] = 1 / first_new
        if part != _STRAYS:
            _place(priming, reads, mixture, part, known[part - 1])
    likelihood = _maximise(priming, reads, mixture, first_new, first_new, step)

    found = np.zeros((_MOST_NEW, 3))
    n_new = 0
    while n_new < _MOST_NEW:
        new = first_new + n_new
        _place(priming, reads, mixture, new, _best_place(priming, reads, mixture.mass, inner, outer, step))
        mixture.share[new] = _FIRST_SHARE / (1 - _FIRST_SHARE)
        with_new = _maximise(priming, reads, mixture, first_new, new + 1, step)
        if with_new - likelihood < least_gain:
            break
        found[n_new, 1] = with_new - likelihood
        likelihood = with_new
        n_new += 1
        for number in range(n_new):
            found[number, 0] = mixture.site[first_new + number]
            found[number, 2] = _reads_under(reads, mixture.chances[first_new + number])
    return found[:n_new]


@subroutine
def _place(priming: Priming, reads: Reads, mixture: _Mixture, part: int, site: int) -> None:
    mixture.site[part] = site
    for row in range(len(reads.counts)):
        mixture.chances[part, row] = from_site(priming, reads.position[row], reads.kind[row], site)


@subroutine
def _best_place(priming: Priming, reads: Reads, mass: np.ndarray, inner: int, outer: int, step: int) -> int:
    """Where a new site with a fixed share would gain most."""
    best = inner
    best_gain = 0.0
    for site in range(inner + step, outer, step):
        gain = 0.0
        for row in range(len(mass)):
            chance = from_site(priming, reads.position[row], reads.kind[row], site)
            if chance:
                gain += reads.counts[row] * np.log1p(_FIRST_SHARE * chance / mass[row])
        if gain > best_gain:
            best = site
            best_gain = gain
    return best


@allocating_subroutine
def _maximise(priming: Priming, reads: Reads, mixture: _Mixture, first_new: int, n_parts: int, step: int) -> float:
    """Run EM on the shares, move the new sites in ever smaller steps, and return the log likelihood."""
    for number in range(_ROUNDS):
        _sum_masses(mixture, n_parts)
        for part in range(n_parts):
            given = 0.0
            for row in range(len(reads.counts)):
                given += reads.counts[row] * mixture.chances[part, row] / mixture.mass[row]
            mixture.share[part] *= given
        for part in range(first_new, n_parts):
            _sum_masses(mixture, n_parts)
            _move(priming, reads, mixture, part, max(2 * step * (_ROUNDS - number) ** 2 // _ROUNDS**2, 1))
    _sum_masses(mixture, n_parts)
    likelihood = 0.0
    for row in range(len(reads.counts)):
        likelihood += reads.counts[row] * np.log(mixture.mass[row])
    return likelihood


@subroutine
def _sum_masses(mixture: _Mixture, n_parts: int) -> None:
    """Scale the shares to a sum of 1, and fill in the masses."""
    total = 0.0
    for part in range(n_parts):
        total += mixture.share[part]
    mixture.mass[:] = 1e-30  # so that no read is impossible
    for part in range(n_parts):
        mixture.share[part] /= total
        for row in range(len(mixture.mass)):
            mixture.mass[row] += mixture.share[part] * mixture.chances[part, row]


@subroutine
def _move(priming: Priming, reads: Reads, mixture: _Mixture, part: int, step: int) -> None:
    """Move a site by one step in a direction that raises the likelihood, if there is one."""
    for site in (mixture.site[part] - step, mixture.site[part] + step):
        gain = 0.0
        for row in range(len(reads.counts)):
            change = from_site(priming, reads.position[row], reads.kind[row], site) - mixture.chances[part, row]
            if change:
                gain += reads.counts[row] * np.log(max(1 + mixture.share[part] * change / mixture.mass[row], 1e-30))
        if gain > 0:
            _place(priming, reads, mixture, part, site)
            return


@subroutine
def _reads_under(reads: Reads, chances: np.ndarray) -> float:
    height = 0.0
    for chance in chances:
        height = max(height, chance)
    n_reads = 0.0
    for row in range(len(chances)):
        n_reads += reads.counts[row] * (chances[row] > _NEARBY * height)
    return n_reads
