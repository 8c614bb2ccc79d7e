"""Iterative proportional fitting of a product of curves, for `fitting.py`.

Observed fragments are compared with a background of those that their transcripts could have given. Only differences
within a transcript count, so its abundance does not matter.
"""

from typing import NamedTuple

import numpy as np

from isoem.rnaseq.model.bias.factors import Curves

_NOISE = 2.0  # a curve whose mean squared z-score is below this is left level; pure chance gives 1
_NOISE_MARGIN = 4  # times the root of the number of bins, which is about 3 standard deviations of chance
_SLIGHT = 0.02  # a curve that changes the typical fragment's weight by less than this is left level too
_PSEUDO_COUNT = 2.0  # fragments in each bin, which hold an empty bin near level
_STIFFNESS = 100.0  # of a smooth curve: a bin with fewer fragments than about this follows its neighbours
_SLOPE_STIFFNESS = 0.1  # against a slope, as a share of that against a bend
_SMOOTH_STEPS = 30  # of the solver; a curve of position settles slowly, since each transcript sees only part of it
_ROUGH_STEPS = 2  # for triplets, all of which occur in each transcript
_TINY = 1e-300  # keeps logs and ratios finite


class Feature(NamedTuple):
    """One property of fragments, as the bin of each."""

    name: str
    n_bins: int
    observed: np.ndarray  # -1 where a read does not show it
    background: np.ndarray
    is_smooth: bool = True  # whether neighbouring bins are alike


class ProportionalFit:
    """The curves so far, and the background's weights under them."""

    def __init__(self, observed: np.ndarray, background: np.ndarray, weights: np.ndarray, locus: np.ndarray) -> None:
        """`observed` and `background` are the transcript of each fragment, numbered from 0. The latter has weights.

        `locus` is per transcript.
        """
        self.curves: Curves = {}
        self._observed = observed
        self._background = background
        self._weights = weights
        self._locus = np.unique(locus, return_inverse=True)[1]
        self._sizes = np.bincount(observed)
        self._features: dict[str, Feature] = {}

    def copy(self) -> "ProportionalFit":
        other = ProportionalFit(self._observed, self._background, self._weights, self._locus)
        other.curves = dict(self.curves)
        other._features = dict(self._features)
        return other

    def put(self, feature: Feature, curve: np.ndarray | None) -> None:
        """Replace a feature's curve. None is level."""
        old = self.curves.pop(feature.name, None)
        if old is not None or curve is not None:
            level = np.zeros(feature.n_bins)
            change = (level if curve is None else curve) - (level if old is None else old)
            self._weights = self._weights * np.exp(change)[feature.background]
        if curve is not None:
            self.curves[feature.name] = curve
            self._features[feature.name] = feature

    def refit(self, feature: Feature) -> None:
        """Fit one curve while the others are held. It is shrunk, or dropped, as far as the transcripts disagree."""
        n_bins = feature.n_bins
        size = len(self._sizes) * n_bins
        is_shown = feature.observed >= 0
        # Both tables are by transcript and bin.
        observed = np.bincount(self._observed[is_shown] * n_bins + feature.observed[is_shown], minlength=size)
        observed = observed.reshape(-1, n_bins)
        weighed = np.bincount(self._background * n_bins + feature.background, self._weights, size)
        curve = self.curves.get(feature.name, np.zeros(n_bins))
        offered = weighed.reshape(-1, n_bins) * np.exp(-curve) + _TINY  # under all curves but this one
        trust = _trust(observed, offered, self._locus)
        curve = trust * _solve(observed, offered, curve, feature.is_smooth) if trust else np.zeros(n_bins)
        matters = np.average(curve**2, weights=observed.sum(axis=0) + 1e-9) > _SLIGHT**2
        self.put(feature, curve if matters else None)

    def log_likelihood(self) -> float:
        """The log likelihood up to a constant. It holds for curves whose features all reads show."""
        total = sum(curve[self._features[name].observed].sum() for name, curve in self.curves.items())
        offered = np.bincount(self._background, self._weights, len(self._sizes))
        return float(total - (self._sizes * np.log(offered + _TINY)).sum())


def _trust(observed: np.ndarray, offered: np.ndarray, locus: np.ndarray) -> float:
    """From 0 to 1, how far the bins depart from level, against how much loci disagree about that.

    Counting loci, not fragments, keeps the bumps of a few genes from passing for a bias of the library.
    """
    by_transcript = observed - offered * (observed.sum(axis=1) / offered.sum(axis=1))[:, None]
    n_bins = observed.shape[1]
    cell = locus[:, None] * n_bins + np.arange(n_bins)
    excess = np.bincount(cell.ravel(), by_transcript.ravel()).reshape(-1, n_bins)
    variance = (excess**2).sum(axis=0)
    is_used = variance > 1
    signal = (excess.sum(axis=0)[is_used] ** 2 / variance[is_used]).sum()
    noise = _NOISE * is_used.sum() + _NOISE_MARGIN * np.sqrt(is_used.sum())
    return 1 - (noise / signal) ** 2 if signal > noise else 0.0


def _solve(observed: np.ndarray, offered: np.ndarray, curve: np.ndarray, is_smooth: bool) -> np.ndarray:
    """The log factors under which each bin expects what it has, as nearly as a penalty allows. Starts from `curve`."""
    per_transcript = observed.sum(axis=1)
    per_bin = observed.sum(axis=0)
    identity = np.eye(len(curve))
    if is_smooth:
        slopes = np.diff(identity, 1, axis=0)
        bends = np.diff(identity, 2, axis=0)
        penalty = _STIFFNESS * (bends.T @ bends + _SLOPE_STIFFNESS * slopes.T @ slopes)
    else:
        penalty = _PSEUDO_COUNT * identity
    for _ in range(_SMOOTH_STEPS if is_smooth else _ROUGH_STEPS):
        rates = per_transcript / np.einsum("tb,b->t", offered, np.exp(curve))
        expected = np.einsum("tb,t->b", offered, rates) * np.exp(curve)
        weight = (expected + per_bin) / 2 + 1e-6
        goal = curve + np.log((per_bin + _PSEUDO_COUNT) / (expected + _PSEUDO_COUNT))
        curve = np.linalg.solve(np.diag(weight) + penalty, weight * goal)
        curve -= np.average(curve, weights=weight)
    return curve
