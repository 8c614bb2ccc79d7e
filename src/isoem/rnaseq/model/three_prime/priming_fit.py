"""Learning a `Priming` from the reads of the deepest loci.

Many annotated ends are wrong, and their reads would blur the distances. So an isoform weighs by the chance that its
reads were primed at its own end, and not at some other place.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import UNKNOWN_STRAND
from isoem.rnaseq.model.three_prime.priming import (
    BY_END,
    BY_START,
    DISTANCES,
    FURTHEST,
    NEAREST,
    Anchors,
    Priming,
    first_run_from,
    from_runs,
    from_site,
    priming_of,
)
from isoem.rnaseq.reference.a_runs import RUN_SIZES, ARuns
from isoem.runtime.arrays import row_of_each
from isoem.runtime.jit import kernel

# What is assumed before any read is seen.
GUESSED_MEAN = 250.0  # bases from a fragment's 5' end to its site, as in QuantSeq and 10x libraries
_GUESSED_LOG_SPREAD = 0.6  # wide, since the mean is a guess
_GUESSED_AT_PRIMER = 0.5  # of the 3' ends that were read, which lie at the site itself
_AT_PRIMER_SCALE = 5.0  # bases
_GUESSED_RUN_STRENGTH = np.array([0.01, 0.03, 0.1, 0.2, 0.3])
_GUESSED_STRAY = np.array([3e-5, 3e-5])  # a base, so 6% of the reads of a usual isoform
_GUESS_WEIGHT = 10  # reads' worth of trust in the distances
_STRENGTH_GUESS_WEIGHT = 1  # the same for each strength
_LEAST_STRAY = 1e-6  # so that one read in an odd place cannot call for an isoform of its own

# The distances are learned in bins, which are finest where reads can pile up.
_EDGES = np.r_[NEAREST, -20, -10, -5, -2, 1, 4, 8, 14, 20:100:10, 100:400:20, 400:700:50, 700:FURTHEST:100, FURTHEST]
_ROUNDS = 12  # of EM
_ROUNDS_PER_TRUST = 3  # after which the isoforms are weighed again
_MOST_PER_TARGET = 50  # reads' worth; the peak of each gene has a shape of its own, which more would only repeat
_SHIFTS = np.r_[-1000:-100:25, -100:101:10, 125:1001:25]  # bases by which a site may lie past its annotated place
_SHIFT_WIDTHS = np.gradient(_SHIFTS)
_AT_ANNOTATED = 0.5  # the prior chance that an annotated end is the site in use
_MOST_RISE = 1.5  # times, which chance may give
_TINY = 1e-12


class _Origins(NamedTuple):
    """The weights of the reads, summed by what primed them."""

    distances: np.ndarray  # (2, DISTANCES), of those from a tail
    runs: np.ndarray  # per kind of run
    stray: np.ndarray  # of isoforms, and of pre-mRNAs


def guessed_priming(mean: float) -> Priming:
    bases = np.maximum(DISTANCES, 1)
    broad = np.exp(-0.5 * (np.log(bases / mean) / _GUESSED_LOG_SPREAD + _GUESSED_LOG_SPREAD / 2) ** 2) / bases
    broad = broad / broad.sum() + 0.1 / mean * np.exp(-np.abs(DISTANCES) / mean)  # some inserts are very short
    at_primer = 1 / (1 + (DISTANCES / _AT_PRIMER_SCALE) ** 2)
    density = np.empty((2, len(DISTANCES)))
    density[BY_START] = broad
    density[BY_END] = _GUESSED_AT_PRIMER * at_primer / at_primer.sum() + (1 - _GUESSED_AT_PRIMER) * broad
    return priming_of(density, _GUESSED_RUN_STRENGTH, _GUESSED_STRAY)


def fitted_priming(
    model: Priming, guess: Priming, reads: Anchors, weight: np.ndarray, table: np.ndarray, runs: ARuns
) -> Priming:
    """The model that fits these reads, each with its weight on one target, by EM from the given one."""
    weight = weight / np.maximum(np.bincount(reads.target, weight)[reads.target] / _MOST_PER_TARGET, 1)
    weight *= table["strand"][reads.target] != UNKNOWN_STRAND
    n_reads = np.bincount(reads.target, weight, len(table))
    is_pre_mrna = table["is_pre_mrna"].astype(np.intp)
    trust = np.ones(len(table))
    for number in range(_ROUNDS):
        # Under a wrong guess all ends would seem wrong alike, so the first rounds take them as they are.
        if number % _ROUNDS_PER_TRUST == 0 and (number or model is not guess):
            trust = _trust_in_ends(model, reads, weight, table)
        origins = _Origins(np.zeros(model.density.shape), np.zeros(len(RUN_SIZES)), np.zeros(2))
        _sum_origins(model, reads, weight * trust[reads.target], table, runs, origins)

        # A strength is reads per molecule, as a multiple of the tails' own.
        molecules = trust * n_reads / model.yields(table, runs)
        molecules *= (origins.distances.sum() + 1) / (molecules[is_pre_mrna == 0].sum() + 1)
        with_run = np.bincount(runs.kind, molecules[row_of_each(runs.bounds)], len(RUN_SIZES))
        bases = np.bincount(is_pre_mrna, molecules * table["length"], 2)
        model = priming_of(
            density=_smoothed(origins.distances + _GUESS_WEIGHT * guess.density),
            run_strength=_shrunk(origins.runs, with_run, guess.run_strength),
            stray=np.maximum(_shrunk(origins.stray, bases, guess.stray), _LEAST_STRAY),
        )
    return model


def bin_at_peak(model: Priming, kind: int) -> int:
    """The width of the bin in which the likeliest distance of this kind of anchor is learned."""
    peak = DISTANCES[model.density[kind].argmax()]
    return int(np.diff(_EDGES)[np.searchsorted(_EDGES, peak, "right") - 1])


def _shrunk(reads: np.ndarray, exposure: np.ndarray, guess: np.ndarray) -> np.ndarray:
    return (reads + _STRENGTH_GUESS_WEIGHT) / (exposure + _STRENGTH_GUESS_WEIGHT / guess)


def _smoothed(counts: np.ndarray) -> np.ndarray:
    """Densities that run straight, in their logs, from the middle of one bin to that of the next.

    Past their peak they only fall. A second peak further off is that of other sites.
    """
    in_bins = np.add.reduceat(counts, _EDGES[:-1] - NEAREST, axis=1) / np.diff(_EDGES)
    for own in in_bins:
        far_side = own[own.argmax() :]
        far_side[:] = np.minimum(far_side, _MOST_RISE * np.minimum.accumulate(far_side))
    middles = (_EDGES[:-1] + _EDGES[1:] - 1) / 2
    return np.exp([np.interp(DISTANCES, middles, np.log(own + _TINY)) for own in in_bins])


def _trust_in_ends(model: Priming, reads: Anchors, weight: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Per target, the chance that its reads were primed at its own end. It is 1 for a pre-mRNA."""
    targets, own = np.unique(reads.target, return_inverse=True)
    log_likelihood = np.zeros((len(targets), len(_SHIFTS)))
    distance = table["length"][reads.target] - reads.position
    _sum_by_shift(np.log(model.density + _GUESSED_STRAY[0]), own, distance, reads.kind, weight, log_likelihood)
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    as_annotated = _AT_ANNOTATED * likelihood[:, _SHIFTS == 0].ravel()
    elsewhere = (1 - _AT_ANNOTATED) * (likelihood * _SHIFT_WIDTHS).sum(axis=1) / _SHIFT_WIDTHS.sum()
    trust = np.zeros(len(table))
    trust[targets] = as_annotated / (as_annotated + elsewhere)
    # An isoform with no read near its end says nothing of distances, and is hardly primed there.
    trust *= np.bincount(reads.target, distance < FURTHEST, len(table)) > 0
    return np.where(table["is_pre_mrna"], 1, trust)


@kernel
def _sum_by_shift(
    log_density: np.ndarray,
    row: np.ndarray,
    distance: np.ndarray,
    kind: np.ndarray,
    weight: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each read's log chance under each shift of its site to its row of `out`."""
    for read in range(len(row)):
        for column, shift in enumerate(_SHIFTS):
            at = distance[read] + shift - NEAREST
            out[row[read], column] += weight[read] * log_density[kind[read], at if 0 <= at < len(DISTANCES) else -1]


@kernel
def _sum_origins(
    model: Priming, reads: Anchors, weight: np.ndarray, table: np.ndarray, runs: ARuns, out: _Origins
) -> None:
    """The E-step: share each read's weight among what may have primed it."""
    for read, number in enumerate(reads.target):
        length = table[number]["length"]
        is_pre_mrna = table[number]["is_pre_mrna"]
        anchor = reads.position[read]
        kind = reads.kind[read]
        from_tail = 0.0 if is_pre_mrna else from_site(model, anchor, kind, length)
        total = from_tail + from_runs(model, runs, number, anchor, kind, length) + model.stray[is_pre_mrna]
        scale = weight[read] / total
        out.stray[is_pre_mrna] += scale * model.stray[is_pre_mrna]
        if from_tail:
            out.distances[kind, length - anchor - NEAREST] += scale * from_tail
        for run in range(first_run_from(runs, number, anchor + NEAREST), runs.bounds[number + 1]):
            if runs.position[run] >= anchor + FURTHEST:
                break
            chance = from_site(model, anchor, kind, runs.position[run])
            out.runs[runs.kind[run]] += scale * model.run_strength[runs.kind[run]] * chance
