"""Candidates for real ends, from where the ends of fragments or long reads thin out.

The first and last exons are cut at all splice sites, where the depth changes for another reason. Binary segmentation
then splits each part for as long as its halves differ by more than counting and roughness explain. Each step down is a
candidate. The bar is low, since the fit gives a poor candidate next to nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from isoem.rnaseq.model.chains import SIDES, Chains
from isoem.rnaseq.model.ends.options import SAME_SITE, Reach, Sites, site_keys
from isoem.rnaseq.model.fit.smoothing import BUMP_LENGTH
from isoem.rnaseq.reference.segments import cut_within, is_within
from isoem.runtime.arrays import bounds_of, counted_from, distinct, first_at_least, merged, row_of_each
from isoem.runtime.jit import inline, kernel

LEAST_GAIN = 4.0  # nats; chance gives as much in about one stretch in ten
_SPLIT = np.dtype([("start", "i8"), ("key", "i8"), ("end", "i8")])  # of a stretch
_WIDTHS = (50, 200, 1 << 32)  # bases on each side of a step: well within a fragment, about one, and all there are
_OVERRUN = 8  # bases by which an aligner may run on past a splice site
_SHOWN_DISTANCE = 50  # bases, at which run.json gives the correlation of bumps
_TINY = 1e-12
_MOST_WAITING = 64  # halves that are still to be split; the smaller is taken first, so this is never reached


class Tally(NamedTuple):
    """The reads' own ends, as the keys of sites just outside them."""

    keys: np.ndarray  # ascending and distinct
    counts: np.ndarray


class Noise(NamedTuple):
    """What varies the log of a stretch's depth besides counting: a variance of per_base / its length + smooth."""

    per_base: float
    smooth: float  # at one end of a fragment

    @property
    def of_bumps(self) -> float:
        """The variance of the smooth part of coverage, to which both ends of the fragments add."""
        return len(SIDES) * self.smooth

    def of_level(self, lengths: np.ndarray) -> np.ndarray:
        """The variance of the log of the mean factor of molecules with these effective lengths."""
        spans = lengths / BUMP_LENGTH
        of_bumps = self.of_bumps * 2 / spans * (1 + np.expm1(-spans) / spans)
        return of_bumps + np.log1p(len(SIDES) * self.per_base / lengths)

    def summary(self) -> dict[str, float]:
        """As run.json has it."""
        return {
            "log_variance": round(self.of_bumps, 5),
            "correlation": round(float(np.exp(-_SHOWN_DISTANCE / BUMP_LENGTH)), 4),
            "base_variance": round(self.per_base, 4),
        }


EVEN = Noise(0.0, 0.0)


@inline
def clumping(noise: Noise) -> float:
    """In bases: the count of fragments that begin in a bump varies by its mean times 1 + this times their density."""
    return noise.per_base + 2 / np.e * BUMP_LENGTH * noise.smooth


def stretches_of(chains: Chains, reach: Reach, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts of these targets' movable exons, with their flanks, between one splice site and the next.

    They begin a little past the splice sites, where reads that the aligner could not follow across them pile up.
    """
    annotated = reach.annotated[:, targets]
    is_movable = reach.inward[:, targets] + reach.outward[:, targets] > 0
    inner = (annotated - reach.exon_size[:, targets])[is_movable]
    starts, ends = merged(inner, (annotated + reach.outward[:, targets])[is_movable])

    n_exons = chains.bounds[targets + 1] - chains.bounds[targets]
    bounds = bounds_of(n_exons - 1)
    owner = row_of_each(bounds)
    before_intron = counted_from(chains.bounds[targets], bounds)
    splice_sites = np.r_[chains.end[before_intron], chains.start[before_intron + 1]]
    track = np.tile(chains.track[targets][owner], 2)
    cuts = [site_keys(track, side, sign * splice_sites) for side, sign in zip(SIDES, (-1, 1), strict=True)]
    splice_keys = distinct(np.concatenate(cuts))
    low, high = cut_within(starts, ends, splice_keys)
    low += _OVERRUN * is_within(low, splice_keys, splice_keys + 1)
    return low[low < high], high[low < high]


def steps_down(
    tally: Tally,
    starts: np.ndarray,
    ends: np.ndarray,
    noise: Noise,
    bumps_before: Callable[[np.ndarray], np.ndarray] = np.zeros_like,
    least_gain: float = LEAST_GAIN,
) -> Sites:
    """The candidates in these stretches. `bumps_before` some keys gives the variance that is added there."""
    before = np.r_[0.0, np.cumsum(tally.counts)]
    splits = np.empty(len(tally.keys), _SPLIT)
    waiting = np.empty((_MOST_WAITING, 2), np.int64)
    splits = splits[: _split_all(tally.keys, before, starts, ends, noise.per_base, least_gain, waiting, splits)]

    # A bump can fall as far as an end does, but not as sharply. So each step is judged over several widths.
    key = splits["key"]
    bumps = bumps_before(key)
    gain = np.zeros(len(key))
    for width in _WIDTHS:
        edges = np.array([np.maximum(splits["start"], key - width), key, np.minimum(splits["end"], key + width)])
        counts = np.diff(before[np.searchsorted(tally.keys, edges, "right")], axis=0)
        gain = np.maximum(gain, _gain_of_fall(counts, np.diff(edges, axis=0), noise, bumps))
    is_kept = gain >= least_gain
    return Sites(key[is_kept], gain[is_kept], np.zeros(is_kept.sum()))


def _gain_of_fall(counts: np.ndarray, sizes: np.ndarray, noise: Noise, added: np.ndarray) -> np.ndarray:
    """The nats of evidence that the depth falls. Both arrays have a row for the inner side, and one for the outer."""
    expected = counts.sum(axis=0) * sizes / sizes.sum(axis=0)
    by_counting = (counts * np.log((counts + _TINY) / (expected + _TINY))).sum(axis=0)
    inner, outer = np.log((counts + 0.5 * sizes / sizes.max(axis=0)) / sizes)
    bumps = 2 * noise.of_bumps * -np.expm1(-sizes.sum(axis=0) / (6 * BUMP_LENGTH))  # their variance over this width
    bumps += added
    by_roughness = np.maximum(inner - outer, 0) ** 2 / 2 / (noise.per_base * (1 / sizes).sum(axis=0) + bumps + _TINY)
    return by_counting * by_roughness / (by_counting + by_roughness + _TINY)


@kernel
def _split_all(
    keys: np.ndarray,
    before: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    per_base: float,
    least_gain: float,
    waiting: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write all splits to `out`, and return their number. `before` is the running sum of the counts."""
    n_splits = 0
    for number in range(len(starts)):
        waiting[0, 0] = starts[number]
        waiting[0, 1] = ends[number]
        n_waiting = 1
        while n_waiting:
            n_waiting -= 1
            start = waiting[n_waiting, 0]
            end = waiting[n_waiting, 1]
            key, gain = _best_split(keys, before, start, end, per_base)
            if gain < least_gain or n_splits == len(out):
                continue
            out[n_splits]["start"] = start
            out[n_splits]["key"] = key
            out[n_splits]["end"] = end
            n_splits += 1
            is_inner_smaller = key - start < end - key
            waiting[n_waiting + is_inner_smaller, 0] = start
            waiting[n_waiting + is_inner_smaller, 1] = key
            waiting[n_waiting + 1 - is_inner_smaller, 0] = key
            waiting[n_waiting + 1 - is_inner_smaller, 1] = end
            n_waiting += 2
    return n_splits


@inline
def _best_split(keys: np.ndarray, before: np.ndarray, start: int, end: int, per_base: float) -> tuple[int, float]:
    """The likeliest step of a stretch, and its gain. One down lies just past a read's end, and one up just before."""
    first = first_at_least(keys, start + 1, 0, len(keys))
    last = first_at_least(keys, end + 1, first, len(keys))
    total = before[last] - before[first]
    density = total / (end - start)
    best_key = start
    best_gain = 0.0
    for at in range(first, last):
        is_down = before[at + 1] - before[first] > density * (keys[at] - start)
        key = keys[at] - 1 + is_down
        if start + SAME_SITE < key < end - SAME_SITE:
            inside = before[at + is_down] - before[first]
            gain = _deviance(inside, density * (key - start)) + _deviance(total - inside, density * (end - key))
            if gain > best_gain:
                best_key = key
                best_gain = gain
    return best_key, best_gain / (1 + density * per_base)


@inline
def _deviance(observed: float, expected: float) -> float:
    return observed * np.log(observed / expected) if observed > 0 else 0.0
