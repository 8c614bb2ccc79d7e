"""One locus as a mixture over its isoforms and their ends, and the choice of the ends that its fragments call for.

Each terminal exon has a few options for its end, each with a share p of the exon's molecules. A fragment's weight on an
isoform is multiplied, on each side, by the sum of p over the options that can hold it. The effective length is the mean
over the pairs of options. EM fits the isoforms' rates and the shares together.

The fit starts with all options. Each new one is taken out, and put back if the likelihood loses more than its charge.
"""

from typing import NamedTuple

import numpy as np

from isoem.jit import allocating, allocating_subroutine, inline, subroutine
from isoem.rnaseq.reference.ends import LEFT, RIGHT

# The options of a terminal exon.
ANNOTATED = 0
READ_THROUGH = 1  # to the end of the flank; it is free, takes up DNA and nascent RNA, and is no real end
FIRST_NEW = 2
N_OPTIONS = 8

_READ_THROUGH_START = 0.02  # its share when EM starts
_TOLERANCE = 0.01  # nats that a round must gain for EM to go on
_MOST_ROUNDS = 200
_STEP_GROWTH = 1.6  # of the exponent by which a round is overdone, for as long as that raises the likelihood
_LONGEST_STEP = 30.0
_WIDEST_MOVE = 3.0  # nats by which overdoing may change one rate or share
_REVIVED_SHARE = 1e-3  # of the fragments, that each isoform is given before a new fit, since 0 never recovers
_FEWEST_FRAGMENTS = 2.0  # of a new end; one with fewer is dropped without a test
_TINY = 1e-12


class Locus(NamedTuple):
    """A locus's fragments, in rows of those that fit the same targets and options."""

    counts: np.ndarray  # per row
    bounds: np.ndarray  # per row, in the entries
    target: np.ndarray  # per entry, as are the next three
    weight: np.ndarray
    fits: np.ndarray  # (entries, 2, N_OPTIONS): by side, the chance that the fragment fits inside each option
    fits_all: np.ndarray  # (entries, 2): whether all of those are 1
    exon: np.ndarray  # (targets, 2): by side, the number of its terminal exon
    lengths: np.ndarray  # (targets, N_OPTIONS, N_OPTIONS): effective, by left and right option


class Options(NamedTuple):
    """All are of shape (terminal exons, N_OPTIONS)."""

    is_offered: np.ndarray
    step: np.ndarray  # a number that is equal for new options at the same place
    charge: np.ndarray  # nats that a new option must gain, where other exons end at its place too
    step_charge: np.ndarray  # nats that all options at its place must gain together


class Fit(NamedTuple):
    rates: np.ndarray  # per target
    shares: np.ndarray  # (terminal exons, N_OPTIONS), as is the next
    fragments: np.ndarray


@allocating
def choose_ends(locus: Locus, options: Options) -> Fit:
    """The fit with the options that earn their charge. The others have a share of 0."""
    fit = Fit(np.ones(len(locus.exon)), options.is_offered * 1.0, np.zeros(options.charge.shape))
    fit.shares[:, READ_THROUGH] *= _READ_THROUGH_START
    _normalise(fit.shares)
    _maximise(locus, fit)
    is_new = options.is_offered.copy()
    is_new[:, :FIRST_NEW] = False
    fit, likelihood = _without(locus, fit, is_new & (fit.fragments < _FEWEST_FRAGMENTS))
    is_new &= fit.shares > 0
    if not is_new.any():
        return fit
    as_annotated, annotated_likelihood = _without(locus, fit, is_new)
    if likelihood - annotated_likelihood < np.where(is_new, options.step_charge, np.inf).min():
        return as_annotated  # all together do not earn one charge, as in most loci

    # First each option alone, which settles whose end a step is. Then each step as a whole.
    for as_whole_steps in (False, True):
        is_untested = is_new & (fit.shares > 0)
        while is_untested.any():
            weakest = np.where(is_untested, fit.fragments, np.inf).argmin()
            is_tested = np.arange(is_new.size).reshape(is_new.shape) == weakest
            is_same_step = is_new & (fit.shares > 0) & (options.step == options.step.flat[weakest])
            charge = options.charge.flat[weakest]
            if as_whole_steps:
                is_tested = is_same_step
                charge = options.step_charge.flat[weakest]
            is_untested &= ~is_tested
            if as_whole_steps or is_same_step.sum() > 1:
                trial, trial_likelihood = _without(locus, fit, is_tested)
                if likelihood - trial_likelihood < charge:
                    fit = trial
                    likelihood = trial_likelihood
    return fit


@allocating_subroutine
def _without(locus: Locus, fit: Fit, is_dropped: np.ndarray) -> tuple[Fit, float]:
    """A new fit that lacks these options, and its log likelihood."""
    trial = Fit(fit.rates.copy(), fit.shares.copy(), fit.fragments.copy())
    for exon in range(len(is_dropped)):
        for option in range(N_OPTIONS):
            if is_dropped[exon, option]:
                _take_out(trial, exon, option)
    revived = _REVIVED_SHARE * locus.counts.sum()
    for target in range(len(trial.rates)):
        trial.rates[target] += revived / _length(locus, trial.shares, target)
    return trial, _maximise(locus, trial)


@inline
def _take_out(fit: Fit, exon: int, option: int) -> None:
    """Spread an option's share evenly over the exon's others, but for read-through."""
    shares = fit.shares[exon]
    freed = shares[option]
    shares[option] = 0
    fit.fragments[exon, option] = 0
    n_others = 0
    for other in range(N_OPTIONS):
        n_others += shares[other] > 0 and other != READ_THROUGH
    for other in range(N_OPTIONS):
        if shares[other] > 0 and other != READ_THROUGH:
            shares[other] += freed / n_others


@allocating_subroutine
def _maximise(locus: Locus, fit: Fit) -> float:
    """Run EM in place, and return the log likelihood. Rounds are overdone (Salakhutdinov and Roweis 2003)."""
    after = Fit(fit.rates.copy(), fit.shares.copy(), fit.fragments)
    safe = Fit(fit.rates.copy(), fit.shares.copy(), fit.fragments)
    counts = np.empty(len(fit.rates))
    exposure = np.empty(fit.shares.shape)
    held = np.empty((len(locus.target), 2))
    likelihood = -np.inf
    step = 1.0
    for _ in range(_MOST_ROUNDS):
        now = _expect(locus, fit, held, counts)
        if now < likelihood and step > 1:  # it was overdone too far
            _copy(safe, fit)
            step = 1.0
            continue
        gain = now - likelihood
        likelihood = now
        if gain < _TOLERANCE:
            break
        _copy(fit, after)
        _update(locus, after, counts, exposure)
        _copy(after, safe)
        _overdo(fit.rates, after.rates, step)
        _overdo(fit.shares.reshape(-1), after.shares.reshape(-1), step)
        _normalise(fit.shares)
        step = min(step * _STEP_GROWTH, _LONGEST_STEP)
    return likelihood


@subroutine
def _expect(locus: Locus, fit: Fit, held: np.ndarray, counts: np.ndarray) -> float:
    """The E-step: fill in the targets' `counts` and `fit.fragments`, and return the log likelihood.

    `held` is scratch room: by entry and side, the share of the molecules that can hold the fragment.
    """
    counts[:] = 0
    fit.fragments[:] = 0
    likelihood = 0.0
    for row in range(len(locus.counts)):
        mass = 0.0
        for entry in range(locus.bounds[row], locus.bounds[row + 1]):
            target = locus.target[entry]
            for side in (LEFT, RIGHT):
                held[entry, side] = 1.0 if locus.fits_all[entry, side] else _held(locus, fit.shares, entry, side)
            mass += locus.weight[entry] * fit.rates[target] * held[entry, LEFT] * held[entry, RIGHT]
        likelihood += locus.counts[row] * np.log(mass)

        for entry in range(locus.bounds[row], locus.bounds[row + 1]):
            target = locus.target[entry]
            own_mass = locus.weight[entry] * fit.rates[target] * held[entry, LEFT] * held[entry, RIGHT]
            given = locus.counts[row] * own_mass / mass
            counts[target] += given
            for side in (LEFT, RIGHT):
                if not locus.fits_all[entry, side]:  # here, only how it differs from a fragment that fits all
                    exon = locus.exon[target, side]
                    scale = 1 / held[entry, side]
                    for option in range(N_OPTIONS):
                        fit.fragments[exon, option] += given * (locus.fits[entry, side, option] * scale - 1)

    for target in range(len(counts)):
        likelihood -= fit.rates[target] * _length(locus, fit.shares, target)
        for side in (LEFT, RIGHT):
            for option in range(N_OPTIONS):
                fit.fragments[locus.exon[target, side], option] += counts[target]
    for exon in range(len(fit.shares)):
        for option in range(N_OPTIONS):
            fit.fragments[exon, option] = max(fit.fragments[exon, option], 0) * fit.shares[exon, option]
    return likelihood


@inline
def _held(locus: Locus, shares: np.ndarray, entry: int, side: int) -> float:
    exon = locus.exon[locus.target[entry], side]
    total = 0.0
    for option in range(N_OPTIONS):
        total += shares[exon, option] * locus.fits[entry, side, option]
    return total


@subroutine
def _update(locus: Locus, fit: Fit, counts: np.ndarray, exposure: np.ndarray) -> None:
    """The M-step: the shares, and then the rates. `exposure` is scratch room: each option's fragments if it had all."""
    exposure[:] = _TINY
    for target in range(len(counts)):
        left_exon = locus.exon[target, LEFT]
        right_exon = locus.exon[target, RIGHT]
        for left in range(N_OPTIONS):
            if fit.shares[left_exon, left] > 0:
                for right in range(N_OPTIONS):
                    fragments = fit.rates[target] * locus.lengths[target, left, right]
                    exposure[left_exon, left] += fragments * fit.shares[right_exon, right]
                    exposure[right_exon, right] += fragments * fit.shares[left_exon, left]
    for exon in range(len(exposure)):
        for option in range(N_OPTIONS):
            if fit.shares[exon, option] > 0:
                fit.shares[exon, option] = fit.fragments[exon, option] / exposure[exon, option] + _TINY
    _normalise(fit.shares)
    for target in range(len(counts)):
        fit.rates[target] = (counts[target] + _TINY) / _length(locus, fit.shares, target)


@subroutine
def _length(locus: Locus, shares: np.ndarray, target: int) -> float:
    """A target's effective length: the mean over the pairs of its options."""
    total = 0.0
    for left in range(N_OPTIONS):
        left_share = shares[locus.exon[target, LEFT], left]
        if left_share > 0:
            for right in range(N_OPTIONS):
                total += left_share * shares[locus.exon[target, RIGHT], right] * locus.lengths[target, left, right]
    return total


@subroutine
def _overdo(values: np.ndarray, after: np.ndarray, step: float) -> None:
    """Move the values to `after`, and on in the same direction to `step` times as far in their logs."""
    for i in range(len(values)):
        if after[i] > 0:
            further = (step - 1) * np.log(after[i] / values[i])
            values[i] = after[i] * np.exp(max(-_WIDEST_MOVE, min(further, _WIDEST_MOVE)))


@subroutine
def _normalise(shares: np.ndarray) -> None:
    for exon in range(len(shares)):
        total = 0.0
        for option in range(N_OPTIONS):
            total += shares[exon, option]
        for option in range(N_OPTIONS):
            shares[exon, option] /= total


@subroutine
def _copy(source: Fit, fit: Fit) -> None:
    for target in range(len(fit.rates)):
        fit.rates[target] = source.rates[target]
    for exon in range(len(fit.shares)):
        for option in range(N_OPTIONS):
            fit.shares[exon, option] = source.shares[exon, option]
