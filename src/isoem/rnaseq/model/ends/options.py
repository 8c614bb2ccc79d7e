"""The ends that each isoform may have.

A *site* is a place on the genome at which molecules may begin or end. All first or last exons that reach a site have it
as an *option*, so siblings share their sites. A site is held as a key (`chains.py`) of its track and side, and of its
position with the sign that makes outward larger.
"""

from typing import NamedTuple

import numpy as np

from isoem.rnaseq.model.chains import END, SIDES, START, Chains, keys_of
from isoem.rnaseq.reference.segments import is_within
from isoem.runtime.arrays import bounds_of, counted_from, distinct, joint_keys, merged, row_of_each, run_starts

SAME_SITE = 10  # bases; cleavage and the start of transcription vary by about as much
_LEAST_CUT = 24  # bases; most protocols lose some of a molecule's outermost bases, so a smaller cut is no other end
_SHORTEST_EXON = 20  # bases that an end must leave of its exon, for an aligner to place a read across the junction
_MOST_OPTIONS = 8  # of one exon, besides its annotated end; it bounds the work where bumps make many candidates


class Sites(NamedTuple):
    """Candidates for real ends."""

    keys: np.ndarray
    gain: np.ndarray  # nats of evidence, by which they are ranked
    support: np.ndarray  # how much the mean sample of a study uses each: the sum of their squared shares


NO_SITES = Sites(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


class Reach(NamedTuple):
    """How far each target's ends may move. All are of shape (2, targets), by side."""

    annotated: np.ndarray  # the key of its annotated end
    inward: np.ndarray  # bases, as is the next
    outward: np.ndarray
    exon_size: np.ndarray


class Ends(NamedTuple):
    """The distinct first and last exons, and their options. An exon's first option is its annotated end."""

    exon: np.ndarray  # (2, targets), by side
    option_bounds: np.ndarray  # per exon
    shift: np.ndarray  # per option, as is the next: bases outward from the annotated end
    site: np.ndarray
    site_keys: np.ndarray  # per site, as is the next
    support: np.ndarray
    furthest: np.ndarray  # (2, targets): the shift of each target's outermost option

    def are_moved(self, option: np.ndarray) -> np.ndarray:
        """Whether each of these options is another than its exon's annotated end."""
        return self.option_bounds[np.searchsorted(self.option_bounds, option)] != option


def site_keys(track: np.ndarray, side: np.ndarray | int, outward: np.ndarray) -> np.ndarray:
    return keys_of(len(SIDES) * track + side, outward)


def reach_of(chains: Chains, flanks: np.ndarray, is_movable: np.ndarray, shortest: float) -> Reach:
    """`flanks` and `is_movable` are of shape (2, targets). No end may cut an isoform to under `shortest` bases."""
    annotated = np.empty(flanks.shape, np.int64)
    exon_size = np.empty(flanks.shape, np.int64)
    for side in SIDES:
        inner, outer = (edges[chains.terminal_exons(side)] for edges in chains.outward_edges(side))
        annotated[side] = site_keys(chains.track, side, outer)
        exon_size[side] = outer - inner
    spare = np.maximum(chains.lengths - int(shortest), 0)
    inward = np.clip(exon_size - _SHORTEST_EXON, 0, spare) * is_movable
    # Where both ends together could cut more than is spare, the 3' end goes first: it is wrong by far more.
    inward[START] = np.minimum(inward[START], np.maximum(spare - inward[END], spare // 4))
    inward[END] = np.minimum(inward[END], spare - inward[START])
    return Reach(annotated, inward, flanks * is_movable, exon_size)


def ends_of(reach: Reach, sites: Sites) -> Ends:
    """Give each exon the clearest of the sites within its reach."""
    annotated = reach.annotated.ravel()
    _, first_user, exon = np.unique(
        joint_keys(np.unique(annotated, return_inverse=True)[1], reach.exon_size.ravel(), reach.outward.ravel() > 0),
        return_index=True,
        return_inverse=True,
    )
    inward, outward = (_least_of_each(exon, values.ravel()) for values in (reach.inward, reach.outward))
    annotated = annotated[first_user]
    as_annotated = annotated + np.minimum(_blurred(annotated) - annotated, outward)
    sites = _distinct_sites(sites, distinct(as_annotated))

    first = np.searchsorted(sites.keys, annotated - inward)
    bounds = bounds_of(np.searchsorted(sites.keys, annotated + outward, "right") - first)
    owner = row_of_each(bounds)
    site = counted_from(first, bounds)
    by_gain = np.lexsort((-sites.gain[site], owner))
    site = site[by_gain]
    is_kept = counted_from(0, bounds) < _MOST_OPTIONS
    shift = sites.keys[site] - as_annotated[owner]
    is_kept &= (shift > SAME_SITE) | (shift < -_LEAST_CUT)

    owner = np.r_[np.arange(len(annotated)), owner[is_kept]]
    keys = np.r_[as_annotated, sites.keys[site[is_kept]]]
    order = np.argsort(owner, kind="stable")
    all_keys, site_of_option = np.unique(keys[order], return_inverse=True)
    support = np.zeros(len(all_keys))
    support[np.searchsorted(all_keys, sites.keys[site[is_kept]])] = sites.support[site[is_kept]]
    shift = (keys - annotated[owner])[order]
    exon = exon.reshape(reach.annotated.shape)
    bounds = bounds_of(np.bincount(owner))
    return Ends(exon, bounds, shift, site_of_option, all_keys, support, np.maximum.reduceat(shift, bounds[:-1])[exon])


def _blurred(keys: np.ndarray) -> np.ndarray:
    """For each annotated end, the outermost of those that no read can tell from it.

    A few bases' difference would otherwise decide between two isoforms, by whether a read happens to reach so far.
    """
    inward, end = np.unique(-keys, return_inverse=True)
    opens_cluster = np.diff(inward, prepend=inward[:1] - 2 * SAME_SITE) > SAME_SITE
    outermost = inward[opens_cluster][np.cumsum(opens_cluster) - 1]
    opens_site = run_starts(outermost, (inward - outermost) // (SAME_SITE + 1))
    return -inward[opens_site][np.cumsum(opens_site) - 1][end]


def _least_of_each(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    least = np.full(group.max(initial=-1) + 1, values.max(initial=0))
    np.minimum.at(least, group, values)
    return least


def _distinct_sites(sites: Sites, annotated: np.ndarray) -> Sites:
    """The sites in order. One next to an annotated end is that end, and of several together the clearest stands."""
    after = np.minimum(np.searchsorted(annotated, sites.keys), len(annotated) - 1)
    before = np.maximum(after - 1, 0)
    nearest = annotated[np.where(sites.keys - annotated[before] < annotated[after] - sites.keys, before, after)]
    keys = np.where(np.abs(nearest - sites.keys) <= SAME_SITE, nearest, sites.keys)
    order = np.argsort(keys, kind="stable")
    cluster = np.cumsum(np.diff(keys[order], prepend=0) > SAME_SITE)
    ranked = np.lexsort((-sites.gain[order], cluster))
    kept = order[ranked[run_starts(cluster[ranked])]]
    return Sites(keys[kept], sites.gain[kept], sites.support[kept])


def joined_sites(parts: list[Sites]) -> Sites:
    return Sites._make(map(np.concatenate, zip(NO_SITES, *parts, strict=True)))


def ends_in_inner_exons(chains: Chains, n_isoforms: int) -> np.ndarray:
    """Per target, how many of its two ends lie in an exon that another isoform splices on from.

    That is the mark of an incomplete transcript, which was annotated only as far as some clone was read.
    """
    target = row_of_each(chains.bounds)
    n_ends = np.zeros(len(chains.track))
    for side in SIDES:
        inner, outer = (keys_of(chains.track[target], edges) for edges in chains.outward_edges(side))
        goes_on = target < n_isoforms
        goes_on[chains.terminal_exons(side)] = False
        n_ends += is_within(outer[chains.terminal_exons(side)] - 1, *merged(inner[goes_on], outer[goes_on]))
    n_ends[n_isoforms:] = 0
    return n_ends
