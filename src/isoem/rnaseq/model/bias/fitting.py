"""Fitting the bias curves to the training sample, once EM has put each of its fragments on one target."""

from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, stable_order
from isoem.jit import kernel
from isoem.rnaseq.compatibility.compatibilities import KNOWN_END, KNOWN_START, PAIRED
from isoem.rnaseq.model.bias import factors
from isoem.rnaseq.model.bias.factors import FROM_END, FROM_START, GC, IN_PRE_MRNA, RELATIVE, Bias, Curves
from isoem.rnaseq.model.bias.proportional_fitting import Feature, ProportionalFit
from isoem.rnaseq.model.fragment_lengths import FragmentLengths
from isoem.rnaseq.reference.bases import PackedBases, end_context, gc_percent, start_context
from isoem.rnaseq.reference.sequences import TargetSequences

_FEWEST_FRAGMENTS = 500  # to fit any curve to
_FEWEST_PER_TARGET = 5  # fragments; fewer say next to nothing about differences within a target
_MOST_PER_TARGET = 150  # fragments, so that a few abundant genes cannot set the curve
_MOST_PER_LOCUS = 600  # fragments, so that a gene with many isoforms or copies cannot either
_MOST_TARGETS = 3000  # which bounds the time
_BACKGROUND_TIMES = 4  # background fragments for each observed one, so that they add little noise
_BACKGROUND_LEAST = 24  # and more for each target, so that even a rare one is tiled
_LEAST_KEPT_SHARE = 1e-3  # of a background fragment in repeats, so that no target has a background of 0
_FAR_BINS = 29  # of distance, which reach factors.FURTHEST
_NEAR_BINS = 11  # of distance, which reach about 230 bases: a fragment's length
_PLACE_BINS = 20  # of relative place on isoforms
_PRE_MRNA_BINS = 10  # the same on pre-mRNAs, which have fewer fragments
_LENGTH_BINS = 12  # of fragment length, each with the same probability
_N_TRIAL_LENGTHS = 6  # to choose a single read's fragment length from
_RELATIVE_MARGIN = 0.1  # the share by which relative place must explain more than distance from an end
_LENGTH = "length"


class PlacedFragments(NamedTuple):
    """Fragments that each lie on one target. The first fields are those of a compatibility's entry."""

    target: np.ndarray
    start: np.ndarray
    end: np.ndarray
    flags: np.ndarray
    locus: np.ndarray  # the fragment's, which for a repeated gene need not be its target's (see loci.py)

    def take(self, chosen: np.ndarray) -> "PlacedFragments":
        return PlacedFragments._make(column[chosen] for column in self)


NO_PLACED_FRAGMENTS = PlacedFragments._make(
    np.zeros(0, kind) for kind in (np.int64, np.int64, np.int64, np.uint8, np.int32)
)


class FittedBias(NamedTuple):
    """The curves, and the fragment lengths that go with them."""

    curves: Curves
    lengths: FragmentLengths


class _Contrast(NamedTuple):
    """The fragments that were seen, and those that the same targets would have given without bias."""

    observed: PlacedFragments
    background: PlacedFragments


def fit_bias(placed: PlacedFragments, before: FittedBias, sequences: TargetSequences, with_ends: bool) -> FittedBias:
    """One round of fitting. `before` is the model that the fragments were placed under, and the start of the fit."""
    rng = np.random.default_rng(0)
    bias_before = factors.bias_of(before.curves)

    def start_fit(among: np.ndarray) -> tuple[ProportionalFit, _Contrast] | None:
        chosen = _capped(placed, among, rng)
        if len(chosen) < _FEWEST_FRAGMENTS:
            return None
        observed = _with_far_ends(placed.take(chosen), bias_before, before.lengths, sequences, rng)
        return _against_background(observed, before.lengths, sequences, rng)

    is_pre_mrna = sequences.table["is_pre_mrna"][placed.target] > 0
    fitted = FittedBias({}, before.lengths)
    if on_isoforms := start_fit(~is_pre_mrna):
        fitted = _fit_isoforms(*on_isoforms, before, sequences, with_ends)
    if on_pre_mrnas := start_fit(is_pre_mrna):
        fit, contrast = on_pre_mrnas
        fit.refit(_place_feature(IN_PRE_MRNA, _PRE_MRNA_BINS, contrast, sequences))
        fitted.curves.update(fit.curves)
    return fitted


def _capped(placed: PlacedFragments, among: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random choice of the fragments in the mask `among`, by target, in which no target or locus has too many."""
    chosen = rng.permutation(np.flatnonzero(among))
    chosen = chosen[_rank_within(placed.target[chosen]) < _MOST_PER_TARGET]
    chosen = chosen[_rank_within(placed.locus[chosen]) < _MOST_PER_LOCUS]
    sizes = np.bincount(placed.target[chosen])
    is_used = np.zeros(len(sizes), bool)
    is_used[rng.permutation(np.flatnonzero(sizes >= _FEWEST_PER_TARGET))[:_MOST_TARGETS]] = True
    chosen = chosen[is_used[placed.target[chosen]]]
    return chosen[stable_order(placed.target[chosen])]


def _rank_within(group: np.ndarray) -> np.ndarray:
    """For each value, the number of equal ones before it."""
    order = stable_order(group)
    rank = np.empty(len(group), np.int64)
    rank[order] = np.arange(len(group)) - bounds_of(np.bincount(group))[group[order]]
    return rank


def _with_far_ends(
    placed: PlacedFragments, bias: Bias, lengths: FragmentLengths, sequences: TargetSequences, rng: np.random.Generator
) -> PlacedFragments:
    """Give each single read the far end of a fragment, drawn from the model so far. Changes `placed` in place."""
    single = np.flatnonzero(placed.flags & PAIRED != PAIRED)
    reads = placed.take(np.repeat(single, _N_TRIAL_LENGTHS))
    knows_start = reads.flags & KNOWN_START != 0
    size = lengths.draw(np.where(knows_start, sequences.table["extent"][reads.target] - reads.start, reads.end), rng)
    trials = reads._replace(
        start=np.where(knows_start, reads.start, reads.end - size),
        end=np.where(knows_start, reads.start + size, reads.end),
    )
    odds = np.empty(len(size))
    _bias_factors(bias, sequences.table, sequences.bases, trials, odds)
    # The largest of odds over exponential noise is a draw in proportion to the odds.
    winner = (odds / rng.exponential(size=len(odds))).reshape(-1, _N_TRIAL_LENGTHS).argmax(axis=1)
    chosen = _N_TRIAL_LENGTHS * np.arange(len(single)) + winner
    placed.start[single] = trials.start[chosen]
    placed.end[single] = trials.end[chosen]
    return placed


def _against_background(
    observed: PlacedFragments, lengths: FragmentLengths, sequences: TargetSequences, rng: np.random.Generator
) -> tuple[ProportionalFit, _Contrast]:
    """Draw the fragments that each target would give without bias, with starts spread evenly along it."""
    targets, first, observed_group, n_observed = np.unique(
        observed.target, return_index=True, return_inverse=True, return_counts=True
    )
    locus = observed.locus[first]
    n_drawn = n_observed * _BACKGROUND_TIMES + _BACKGROUND_LEAST
    group = np.repeat(np.arange(len(targets)), n_drawn)
    extent = sequences.table["extent"][targets][group].astype(np.int64)
    size = lengths.draw(extent, rng)
    n_places = extent - size + 1
    step = np.arange(len(group)) - bounds_of(n_drawn)[group] + rng.random(len(group))
    start = np.minimum((n_places * step / n_drawn[group]).astype(np.int64), n_places - 1)
    background = PlacedFragments(
        targets[group], start, start + size, np.full(len(group), PAIRED, np.uint8), locus[group]
    )
    weights = n_places.astype(float)  # a length with more places on its target gives more fragments
    if sequences.mask:
        weights *= sequences.mask.kept_share(background.target, background.start, background.end) + _LEAST_KEPT_SHARE
    return ProportionalFit(observed_group, group, weights, locus), _Contrast(observed, background)


def _fit_isoforms(
    fit: ProportionalFit, contrast: _Contrast, before: FittedBias, sequences: TargetSequences, with_ends: bool
) -> FittedBias:
    """The curves of position, then those of sequence, and last the fragment lengths under them."""
    by_sequence = _sequence_features(contrast, sequences.bases, with_ends) if sequences.has_bases else []
    for feature in by_sequence:
        fit.put(feature, before.curves.get(feature.name))
    fit = _fit_position(fit, contrast, sequences)
    for _ in range(1 if before.curves else 2):  # from a level start, the overlapping triplets need two passes
        for feature in by_sequence:
            fit.refit(feature)
    lengths = before.lengths
    if fit.curves and lengths.source == "learned":
        lengths = _refit_lengths(fit, contrast, lengths)
    return FittedBias(fit.curves, lengths)


def _refit_lengths(fit: ProportionalFit, contrast: _Contrast, lengths: FragmentLengths) -> FragmentLengths:
    """The fragment lengths before bias. Bias changes which lengths are seen, so the first estimate holds some of it."""
    scale = np.cumsum(lengths.probability) * _LENGTH_BINS

    def bins_of(fragments: PlacedFragments) -> np.ndarray:
        size = np.minimum(fragments.end - fragments.start, len(scale) - 1)
        return np.minimum(scale[size].astype(int), _LENGTH_BINS - 1)

    observed = np.where(contrast.observed.flags & PAIRED == PAIRED, bins_of(contrast.observed), -1)
    fit.refit(Feature(_LENGTH, _LENGTH_BINS, observed, bins_of(contrast.background)))
    curve = fit.curves.pop(_LENGTH, None)
    if curve is None:
        return lengths
    tilted = lengths.probability * np.exp(np.interp(scale, np.arange(_LENGTH_BINS) + 0.5, curve))
    return lengths._replace(probability=tilted / tilted.sum())


def _fit_position(fit: ProportionalFit, contrast: _Contrast, sequences: TargetSequences) -> ProportionalFit:
    """The fit with one curve for the whole length, and short ones for the ends.

    Coverage cannot tell some long curves apart, though they scale short against long transcripts differently. Decay and
    priming act from one end, so the curve runs from the better covered end, unless relative place fits much better.
    """
    bin_at = factors.distance_scale(np.arange(factors.FURTHEST + 1)).astype(np.int8)
    extent = sequences.table["extent"]
    distance_bins = {
        FROM_START: [bin_at[np.minimum(side.start, factors.FURTHEST)] for side in contrast],
        FROM_END: [bin_at[np.minimum(extent[side.target] - side.end, factors.FURTHEST)] for side in contrast],
    }
    level_likelihood = fit.log_likelihood()

    def by_distance(name: str, n_bins: int) -> Feature:
        observed, background = distance_bins[name]
        return Feature(name, n_bins, np.minimum(observed, n_bins - 1), np.minimum(background, n_bins - 1))

    def trial_with(*features: Feature) -> tuple[ProportionalFit, float]:
        """A fit with these curves, and its gain in log likelihood."""
        trial = fit.copy()
        for feature in features:
            trial.refit(feature)
        if len(trial.curves) > len(fit.curves) + 1:  # several new curves must settle among themselves
            for feature in features:
                trial.refit(feature)
        return trial, trial.log_likelihood() - level_likelihood

    by_place = _place_feature(RELATIVE, _PLACE_BINS, contrast, sequences)
    leans_to_3_prime = by_place.observed.mean() >= (_PLACE_BINS - 1) / 2
    better_end = FROM_END if leans_to_3_prime else FROM_START
    near_other_end = by_distance(FROM_START if leans_to_3_prime else FROM_END, _NEAR_BINS)
    anchored, anchored_gain = trial_with(by_distance(better_end, _FAR_BINS), near_other_end)
    relative, relative_gain = trial_with(by_place, by_distance(better_end, _NEAR_BINS), near_other_end)
    return relative if relative_gain > anchored_gain * (1 + _RELATIVE_MARGIN) + _PLACE_BINS else anchored


def _place_feature(name: str, n_bins: int, contrast: _Contrast, sequences: TargetSequences) -> Feature:
    """The relative place of each fragment's middle on its target."""

    def bins_of(fragments: PlacedFragments) -> np.ndarray:
        extent = sequences.table["extent"][fragments.target]
        return ((fragments.start + fragments.end) * (n_bins / 2) / extent).astype(np.int8)

    return Feature(name, n_bins, bins_of(contrast.observed), bins_of(contrast.background))


class _SequenceTraits(NamedTuple):
    """Per fragment."""

    contexts: np.ndarray  # (2, n): around its 5' end and its 3' end
    gc_percent: np.ndarray


def _sequence_features(contrast: _Contrast, bases: PackedBases, with_ends: bool) -> list[Feature]:
    """GC, and then each triplet of each end. A single read shows the triplets of its own end only."""
    observed = _traits_of(contrast.observed, bases)
    background = _traits_of(contrast.background, bases)
    gc_bin = factors.GC_BIN
    features = [Feature(GC, 100 // gc_bin + 1, observed.gc_percent // gc_bin, background.gc_percent // gc_bin)]
    if not with_ends:
        return features
    for end, known in enumerate((KNOWN_START, KNOWN_END)):
        for number, name in enumerate(factors.TRIPLETS[end]):
            seen = factors.triplet_of(observed.contexts[end], number).astype(np.int8)
            seen = np.where(contrast.observed.flags & known, seen, -1)
            offered = factors.triplet_of(background.contexts[end], number).astype(np.int8)
            features.append(Feature(name, factors.N_TRIPLET_VALUES, seen, offered, is_smooth=False))
    return features


def _traits_of(placed: PlacedFragments, bases: PackedBases) -> _SequenceTraits:
    traits = _SequenceTraits(np.empty((2, len(placed.target)), np.int32), np.empty(len(placed.target), np.int32))
    _fill_traits(placed, bases, traits)
    return traits


@kernel
def _fill_traits(placed: PlacedFragments, bases: PackedBases, out: _SequenceTraits) -> None:
    for i in range(len(placed.target)):
        start = bases.first[placed.target[i]] + placed.start[i]
        end = bases.first[placed.target[i]] + placed.end[i]
        out.contexts[0, i] = start_context(bases, start)
        out.contexts[1, i] = end_context(bases, end)
        out.gc_percent[i] = gc_percent(bases, start, end)


@kernel
def _bias_factors(
    bias: Bias, targets: np.ndarray, bases: PackedBases, placed: PlacedFragments, out: np.ndarray
) -> None:
    for i in range(len(out)):
        target = placed.target[i]
        out[i] = factors.position_factor(bias, targets[target], placed.start[i], placed.end[i])
        if not targets[target]["is_pre_mrna"]:
            out[i] *= factors.sequence_factor(bias, bases, target, placed.start[i], placed.end[i])
