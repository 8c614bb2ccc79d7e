"""One sample under a coverage model.

The intensity c of a fragment's bin multiplies its weight, and a target's effective length becomes the sum over its
pieces of c times the piece's part of the length. Arrays of intensities end with that of the neutral bin.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ReadClasses
from isoem.jit import kernel
from isoem.rnaseq.model.assignment import Assignment
from isoem.rnaseq.model.bias.effective_lengths import AT_END, AT_MIDDLE, AT_START, Pieces, add_piece_factors
from isoem.rnaseq.model.coverage.anchors import Anchoring
from isoem.rnaseq.model.coverage.bins import CoverageBins
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.workers import Workers

_LEAST_EXPECTED = 1.0  # fragments in a bin, from which it counts in a chi-squared
_RAREST_ANCHOR = 0.02  # of the fragments; a few lone mates among pairs are not worth a pass of their own
_LEAST_FACTOR = 1e-11  # of each base, so that a target with none has its length spread evenly
# Of one isoform. Reads cannot tell a short isoform in a trough from a deeper trough with far more of that isoform, and
# without a limit it can take most of its gene's TPM. A higher one costs accuracy at the junctions of real samples.
_LEAST_MEAN_INTENSITY = 0.65
_ROUGH_EM = em.Settings(prior=False, tolerance=0.02)  # for the comparison with uniform coverage


class CoverageProfile(NamedTuple):
    """All of a sample that is needed to solve it under any intensities."""

    classes: ReadClasses  # whose items are pieces
    piece_lengths: np.ndarray  # each piece's part of its target's effective length; float32
    in_bins: np.ndarray  # per bin, the fragments whose classes have neutral pieces
    background: np.ndarray  # per bin, the fragments that the background is expected to give; empty if there is none


class BinCounts(NamedTuple):
    """Fragments per bin."""

    observed: np.ndarray
    expected: np.ndarray


class CoverageFit(NamedTuple):
    """How well a sample is fitted with and without the model, per bin."""

    fragments: np.ndarray
    is_used: np.ndarray  # 1 where the bin counts in the chi-squared
    chi2_uniform: np.ndarray
    chi2_learned: np.ndarray


def profile_of(
    assigned: Assignment,
    model: FragmentedModel,
    lengths: np.ndarray,
    bins: CoverageBins,
    anchoring: Anchoring,
    workers: Workers,
) -> CoverageProfile:
    """The profile of a sample whose classes are over pieces. `lengths` are the model's effective lengths."""
    table = model.sequences.table
    classes = assigned.classes
    isoforms = classes.members[(table["is_pre_mrna"] | table["has_open_ends"])[classes.members] == 0]
    piece_lengths = np.zeros(len(bins.piece_start), np.float32)
    single_share = 1 - anchoring.paired_share
    for anchor, offset, share in (
        (AT_MIDDLE, 0, anchoring.paired_share),
        (AT_START, anchoring.read_offset, single_share * anchoring.start_share),
        (AT_END, -anchoring.read_offset, single_share * (1 - anchoring.start_share)),
    ):
        if share > _RAREST_ANCHOR:
            pieces = Pieces(bins.piece_bounds, bins.piece_start, piece_lengths, anchor, offset, share)
            add_piece_factors(model.tables.bias, model.fragment_lengths, model.sequences, isoforms, pieces, workers)
    _scale_to_lengths(table, lengths, bins, piece_lengths)
    return CoverageProfile(classes, piece_lengths, assigned.in_bins, assigned.background_in_bins)


def solve_under(
    profile: CoverageProfile,
    bins: CoverageBins,
    intensity: np.ndarray,
    settings: em.Settings,
    workers: Workers | None,
    start: np.ndarray | None = None,
) -> em.Solution:
    """Run EM on a sample with the weights and effective lengths that these intensities give."""
    weights = np.empty_like(profile.classes.weights)
    lengths = np.zeros(profile.classes.n_targets)
    _apply(profile, bins, intensity, weights, lengths)
    classes = profile.classes._replace(weights=weights)
    return em.Solution(classes, lengths, em.estimate(classes, lengths, settings, workers, start))


def bin_counts(solution: em.Solution, profile: CoverageProfile, bins: CoverageBins, intensity: np.ndarray) -> BinCounts:
    """The fragments that a solution puts in each bin, and those that its abundances lead one to expect there."""
    counts = BinCounts(np.zeros(len(intensity)), np.zeros(len(intensity)))
    rates = solution.estimate.rates[solution.classes.members]
    densities = solution.estimate.counts / solution.lengths
    _count(solution.classes, rates, densities, profile.piece_lengths, bins, counts)
    counts.expected[: len(profile.background)] += profile.background
    return BinCounts(counts.observed[:-1] + profile.in_bins, (counts.expected * intensity)[:-1])


def coverage_fit(
    solution: em.Solution, profile: CoverageProfile, bins: CoverageBins, intensity: np.ndarray
) -> CoverageFit:
    """Pearson's chi-squared with uniform coverage and with `intensity`, each at its own estimate near `solution`."""

    def counts_under(assumed: np.ndarray) -> BinCounts:
        refitted = solve_under(profile, bins, assumed, _ROUGH_EM, None, solution.estimate.counts + 1)
        return bin_counts(refitted, profile, bins, assumed)

    uniform = counts_under(np.ones(len(intensity)))
    learned = counts_under(intensity)
    is_used = uniform.expected + learned.expected >= 2 * _LEAST_EXPECTED

    def chi2(counts: BinCounts) -> np.ndarray:
        return is_used * (counts.observed - counts.expected) ** 2 / np.maximum(counts.expected, _LEAST_EXPECTED / 2)

    return CoverageFit(learned.observed, is_used.astype(float), chi2(uniform), chi2(learned))


@kernel
def _scale_to_lengths(targets: np.ndarray, lengths: np.ndarray, bins: CoverageBins, factors: np.ndarray) -> None:
    """Turn the pieces' factors into their parts of the effective lengths. A pre-mRNA's fragments are spread evenly."""
    for number, target in enumerate(targets):
        first = bins.piece_bounds[number]
        neutral = bins.piece_bounds[number + 1] - 1
        total = 0.0
        for piece in range(first, neutral):
            factors[piece] += bins.piece_size[piece] * (1.0 if target["is_pre_mrna"] else _LEAST_FACTOR)
            total += factors[piece]
        if target["is_pre_mrna"] or target["has_open_ends"]:
            factors[neutral] = target["length"] - total
            total = target["length"]
        for piece in range(first, neutral + 1):
            factors[piece] *= lengths[number] / total


@kernel
def _apply(
    profile: CoverageProfile, bins: CoverageBins, intensity: np.ndarray, weights: np.ndarray, lengths: np.ndarray
) -> None:
    for entry in range(len(weights)):
        own_bin = bins.piece_bin[np.uint32(profile.classes.items[entry])]
        weights[entry] = profile.classes.weights[entry] * intensity[np.uint32(own_bin)]
    for target in range(len(lengths)):
        plain = 0.0
        total = 0.0
        for piece in range(bins.piece_bounds[target], bins.piece_bounds[target + 1]):
            plain += profile.piece_lengths[piece]
            total += profile.piece_lengths[piece] * intensity[np.uint32(bins.piece_bin[piece])]
        lengths[target] = max(total, _LEAST_MEAN_INTENSITY * plain)


@kernel
def _count(
    classes: ReadClasses,
    rates: np.ndarray,
    densities: np.ndarray,
    piece_lengths: np.ndarray,
    bins: CoverageBins,
    out: BinCounts,
) -> None:
    """`rates` are by slot, and `densities`, in fragments a base, by target. What is expected lacks the intensity."""
    for row in range(len(classes.counts)):
        first = np.uint64(classes.bounds[row])
        end = np.uint64(classes.bounds[row + 1])
        total = classes.fixed_mass[row]
        for entry in range(first, end):
            total += classes.weights[entry] * rates[np.uint32(classes.slots[entry])]
        share = classes.counts[row] / total
        for entry in range(first, end):
            own_bin = np.uint32(bins.piece_bin[np.uint32(classes.items[entry])])
            out.observed[own_bin] += share * classes.weights[entry] * rates[np.uint32(classes.slots[entry])]
    for target in classes.members:
        for piece in range(bins.piece_bounds[target], bins.piece_bounds[target + 1]):
            out.expected[np.uint32(bins.piece_bin[piece])] += densities[target] * piece_lengths[piece]
