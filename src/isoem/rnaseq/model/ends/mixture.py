"""One locus as a mixture over its isoforms and their ends, and the choice of the ends that its fragments call for.

Each terminal exon has a few options for its end, each with a share p of the exon's molecules. A fragment's weight on an
isoform is multiplied, on each side, by the sum of p over the options that can hold it. The effective length is the mean
over the pairs of options. EM fits the isoforms' rates and the shares together.

The fit starts with all options. Each new one is taken out, and put back if the likelihood loses more than its charge.
"""

from typing import NamedTuple

import numpy as np

from isoem.jit import inline, kernel, subroutine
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


class Loci(NamedTuple):
    """The fragments of one locus or of several, in rows of those that fit the same targets and options.

    Each locus numbers its own targets and terminal exons from 0.
    """

    counts: np.ndarray  # per row
    bounds: np.ndarray  # per row, in the entries
    target: np.ndarray  # per entry, as are the next three
    weight: np.ndarray
    fits: np.ndarray  # (entries, 2, N_OPTIONS): by side, the chance that the fragment fits inside each option
    fits_all: np.ndarray  # (entries, 2): whether all of those are 1
    exon: np.ndarray  # (targets, 2): by side, the number of its terminal exon
    lengths: np.ndarray  # (targets, N_OPTIONS, N_OPTIONS): effective, by left and right option


class Extents(NamedTuple):
    """The bounds of each locus."""

    rows: np.ndarray
    targets: np.ndarray
    exons: np.ndarray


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


class _Room(NamedTuple):
    """Scratch room."""

    trial: Fit  # one that lacks some options
    after: Fit  # after one round of EM
    safe: Fit  # the last of those that was not overdone
    counts: np.ndarray  # per target
    exposure: np.ndarray  # in the shape of the shares, as are the next two
    is_dropped: np.ndarray
    is_untested: np.ndarray
    held: np.ndarray  # (entries, 2)


def choose_ends(loci: Loci, extents: Extents, options: Options) -> Fit:
    """Each locus's fit with the options that earn their charge. The others have a share of 0."""
    shape = options.charge.shape
    rates = np.ones((4, len(loci.exon)))
    arrays = np.zeros((9, *shape))
    fit, *other_fits = (Fit(rates[number], arrays[2 * number], arrays[2 * number + 1]) for number in range(4))
    fit.shares[options.is_offered] = 1
    fit.shares[:, READ_THROUGH] *= _READ_THROUGH_START
    marks = np.zeros((2, *shape), bool)
    room = _Room._make([*other_fits, np.empty(len(loci.exon)), arrays[-1], *marks, np.empty((len(loci.target), 2))])
    _choose_in_each(loci, extents, options, fit, room)
    return fit


@kernel
def _choose_in_each(loci: Loci, extents: Extents, options: Options, fit: Fit, room: _Room) -> None:
    """Cut each locus that has rows out of the arrays, and fit it. Those by entry are left whole."""
    for number in range(len(extents.rows) - 1):
        rows = slice(extents.rows[number], extents.rows[number + 1])
        targets = slice(extents.targets[number], extents.targets[number + 1])
        exons = slice(extents.exons[number], extents.exons[number + 1])
        if rows.start == rows.stop:
            continue
        locus = Loci(
            loci.counts[rows],
            loci.bounds[rows.start :],
            loci.target,
            loci.weight,
            loci.fits,
            loci.fits_all,
            loci.exon[targets],
            loci.lengths[targets],
        )
        own_options = Options(
            options.is_offered[exons], options.step[exons], options.charge[exons], options.step_charge[exons]
        )
        own_room = _Room(
            _part_of(room.trial, targets, exons),
            _part_of(room.after, targets, exons),
            _part_of(room.safe, targets, exons),
            room.counts[targets],
            room.exposure[exons],
            room.is_dropped[exons],
            room.is_untested[exons],
            room.held,
        )
        _choose(locus, own_options, _part_of(fit, targets, exons), own_room)


@subroutine
def _part_of(fit: Fit, targets: slice, exons: slice) -> Fit:
    return Fit(fit.rates[targets], fit.shares[exons], fit.fragments[exons])


@subroutine
def _choose(locus: Loci, options: Options, fit: Fit, room: _Room) -> None:
    _normalise(fit.shares)
    _maximise(locus, fit, room)
    _mark_new(fit, _FEWEST_FRAGMENTS, room.is_dropped)
    likelihood = _try_without(locus, fit, room)
    _copy(room.trial, fit)
    if not _mark_new(fit, np.inf, room.is_dropped):
        return
    least_charge = options.step_charge[_least_marked(options.step_charge, room.is_dropped)]
    if likelihood - _try_without(locus, fit, room) < least_charge:
        _copy(room.trial, fit)  # all together do not earn one charge, as in most loci
        return

    # First each option alone, which settles whose end a step is. Then each step as a whole.
    for as_whole_steps in range(2):
        n_untested = _mark_new(fit, np.inf, room.is_untested)
        while n_untested:
            weakest = _least_marked(fit.fragments, room.is_untested)
            n_at_step = _mark_new(fit, np.inf, room.is_dropped)
            for exon in range(len(fit.shares)):
                for option in range(FIRST_NEW, N_OPTIONS):
                    is_at_step = room.is_dropped[exon, option] and options.step[exon, option] == options.step[weakest]
                    n_at_step -= room.is_dropped[exon, option] and not is_at_step
                    is_tested = is_at_step if as_whole_steps else exon == weakest[0] and option == weakest[1]
                    n_untested -= is_tested and room.is_untested[exon, option]
                    room.is_untested[exon, option] &= not is_tested
                    room.is_dropped[exon, option] = is_tested
            if as_whole_steps or n_at_step > 1:
                trial_likelihood = _try_without(locus, fit, room)
                if likelihood - trial_likelihood < (options.step_charge if as_whole_steps else options.charge)[weakest]:
                    _copy(room.trial, fit)
                    likelihood = trial_likelihood


@subroutine
def _mark_new(fit: Fit, most_fragments: float, out: np.ndarray) -> int:
    """Mark the new options that are still in the fit and have fewer than so many fragments. Returns their number."""
    n_marked = 0
    for exon in range(len(out)):
        for option in range(FIRST_NEW, N_OPTIONS):
            out[exon, option] = fit.shares[exon, option] > 0 and fit.fragments[exon, option] < most_fragments
            n_marked += out[exon, option]
    return n_marked


@subroutine
def _least_marked(values: np.ndarray, is_marked: np.ndarray) -> tuple[int, int]:
    """The first of the marked options that have the least value."""
    least = np.inf
    place = (0, 0)
    for exon in range(len(values)):
        for option in range(N_OPTIONS):
            if is_marked[exon, option] and values[exon, option] < least:
                least = values[exon, option]
                place = (exon, option)
    return place


@subroutine
def _try_without(locus: Loci, fit: Fit, room: _Room) -> float:
    """Make the room's trial a fit that lacks its dropped options, and return the log likelihood of that."""
    trial = room.trial
    _copy(fit, trial)
    for exon in range(len(trial.shares)):
        for option in range(N_OPTIONS):
            if room.is_dropped[exon, option]:
                _take_out(trial, exon, option)
    n_fragments = 0.0
    for count in locus.counts:
        n_fragments += count
    for target in range(len(trial.rates)):
        trial.rates[target] += _REVIVED_SHARE * n_fragments / _length(locus, trial.shares, target)
    return _maximise(locus, trial, room)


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


@subroutine
def _maximise(locus: Loci, fit: Fit, room: _Room) -> float:
    """Run EM in place, and return the log likelihood. Rounds are overdone (Salakhutdinov and Roweis 2003)."""
    _, after, safe, counts, exposure, _, _, held = room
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
        for exon in range(len(fit.shares)):
            _overdo(fit.shares[exon], after.shares[exon], step)
        _normalise(fit.shares)
        step = min(step * _STEP_GROWTH, _LONGEST_STEP)
    return likelihood


@subroutine
def _expect(locus: Loci, fit: Fit, held: np.ndarray, counts: np.ndarray) -> float:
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
def _held(locus: Loci, shares: np.ndarray, entry: int, side: int) -> float:
    exon = locus.exon[locus.target[entry], side]
    total = 0.0
    for option in range(N_OPTIONS):
        total += shares[exon, option] * locus.fits[entry, side, option]
    return total


@subroutine
def _update(locus: Loci, fit: Fit, counts: np.ndarray, exposure: np.ndarray) -> None:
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
def _length(locus: Loci, shares: np.ndarray, target: int) -> float:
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
            fit.fragments[exon, option] = source.fragments[exon, option]
