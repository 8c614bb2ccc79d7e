"""The steps that a protocol's training is made of: a first guess at the fragment lengths, and explaining the sample.

To explain the training sample is to run EM on it under the model so far, and so learn where its fragments came from.
`protocols/fragmented.py` takes turns between that and fitting the model to the result.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ClassTable, FragmentWeights
from isoem.jit import kernel
from isoem.log import Log
from isoem.rnaseq.compatibility.compatibilities import PAIRED, Compatibilities
from isoem.rnaseq.model.bias.fitting import NO_PLACED_FRAGMENTS, PlacedFragments
from isoem.rnaseq.model.fragment_lengths import MAX_LENGTH, FragmentLengths, learned_lengths, normal_lengths
from isoem.rnaseq.model.loci import fragment_loci, locus_weights
from isoem.rnaseq.model.pre_mrna import with_pre_mrna_ceilings
from isoem.rnaseq.model.protocols.interface import LibraryModel, TrainingSettings
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.workers import Workers

_ROUGH_EM = em.Settings(prior=False, tolerance=0.05)  # what is learned here averages over many transcripts
_FEWEST_PAIRS = 20  # to learn fragment lengths from
_DEFAULT_MEAN = 200.0  # bases; a usual library, for single reads, which do not show their fragments' lengths
_DEFAULT_STD_DEV = 80.0  # bases; wide, since the mean is a guess
_DEFAULT_SPREAD = 0.25  # standard deviation / mean, when only the mean is given
_MEAN_MISMATCH = 0.25  # a given mean that is off by this share of the observed one draws a warning


class Explained(NamedTuple):
    """The training sample under a model."""

    placed: PlacedFragments  # each fragment on one target, drawn by its posterior
    counts: np.ndarray  # per target
    # In these, the fragments of abundant loci weigh less (see loci.py).
    capped_counts: np.ndarray
    pair_lengths: np.ndarray  # a histogram, in which each pair is shared by its posteriors


def first_fragment_lengths(
    sample: list[Compatibilities], strandedness: str, sequences: TargetSequences, settings: TrainingSettings, log: Log
) -> FragmentLengths:
    """The fragment lengths to start from: those given, or else those of the pairs that have only one length."""
    histogram = np.zeros(MAX_LENGTH + 1)
    weight_of_locus = locus_weights(sample, sequences)
    n_pairs = 0
    for part in sample:
        weights = weight_of_locus[fragment_loci(part, sequences)]
        n_pairs += _count_sure_lengths(part, weights, ALLOWED_SIDES[strandedness], sequences.n_isoforms, histogram)
    learned = learned_lengths(histogram) if n_pairs >= _FEWEST_PAIRS else None
    mean = settings.fragment_mean
    std_dev = settings.fragment_std_dev
    if mean is not None:
        if learned and abs(mean - learned.mean) > _MEAN_MISMATCH * learned.mean:
            log.warn(f"The mean fragment length was given as {mean:g}, but the pairs show {learned.mean:.0f}.")
        if std_dev is None:
            std_dev = learned.std_dev if learned else _DEFAULT_SPREAD * mean
        return normal_lengths(mean, std_dev, "given")
    if learned:
        return learned if std_dev is None else normal_lengths(learned.mean, std_dev, "given")
    if std_dev is None:
        std_dev = _DEFAULT_STD_DEV
    log.note(
        f"There are no or too few pairs to learn fragment lengths from; assuming a mean of {_DEFAULT_MEAN:g} and a "
        f"standard deviation of {std_dev:g}. If you know them, give -m and -d."
    )
    return normal_lengths(_DEFAULT_MEAN, std_dev, "default")


def explain(
    sample: list[Compatibilities], model: LibraryModel, n_lengths: int, start: np.ndarray | None, workers: Workers
) -> Explained:
    """Run EM on the sample, from the counts `start` if given. The histogram of lengths gets `n_lengths` bins."""
    table = ClassTable(len(model.sequences.table))

    def weigh(part: Compatibilities) -> FragmentWeights:
        weights = model.weigh(part).weights
        table.add(weights)
        return weights

    weights = list(workers.map(weigh, sample))
    classes = with_pre_mrna_ceilings(table.classes(), model.sequences.intron_shares)
    estimate = em.estimate(classes, model.effective_lengths(workers, classes.members), _ROUGH_EM, workers, start)

    weight_of_locus = locus_weights(sample, model.sequences)

    def place(number: int) -> tuple[PlacedFragments, np.ndarray]:
        part = sample[number]
        locus = fragment_loci(part, model.sequences)
        draws = np.random.default_rng(number).random(len(part.fragment))
        histogram = np.zeros(n_lengths)
        chosen = np.full(len(part.fragment), -1)
        posteriors = em.posteriors(weights[number], estimate.rates)
        _draw_entries(part, posteriors, draws, weight_of_locus[locus], histogram, chosen)
        entries = part.entries.take(chosen[chosen >= 0])
        placed = PlacedFragments(
            target=entries["target"].astype(np.int64),
            start=entries["start"].astype(np.int64),
            end=entries["end"].astype(np.int64),
            flags=entries["flags"].copy(),
            locus=locus[chosen >= 0],
        )
        return placed, histogram

    parts = [NO_PLACED_FRAGMENTS]
    pair_lengths = np.zeros(n_lengths)
    for placed, histogram in workers.map(place, range(len(sample))):
        parts.append(placed)
        pair_lengths += histogram
    placed = PlacedFragments._make(map(np.concatenate, zip(*parts, strict=True)))
    capped_counts = np.bincount(placed.target, weight_of_locus[placed.locus], len(estimate.counts))
    return Explained(placed, estimate.counts, capped_counts, pair_lengths)


@kernel
def _count_sure_lengths(
    found: Compatibilities, weights: np.ndarray, allowed_sides: int, n_isoforms: int, histogram: np.ndarray
) -> int:
    """Add to the histogram the weights of the pairs that have the same length on every isoform. Returns how many."""
    n_pairs = 0
    for fragment in range(len(found.fragment)):
        shortest = len(histogram)
        longest = 0
        for entry in found.entries[found.bounds[fragment] : found.bounds[fragment + 1]]:
            if entry["flags"] & allowed_sides and entry["flags"] & PAIRED == PAIRED and entry["target"] < n_isoforms:
                shortest = min(shortest, entry["end"] - entry["start"])
                longest = max(longest, entry["end"] - entry["start"])
        if shortest == longest < len(histogram):
            histogram[longest] += weights[fragment]
            n_pairs += 1
    return n_pairs


@kernel
def _draw_entries(
    found: Compatibilities,
    posteriors: np.ndarray,
    draws: np.ndarray,
    weights: np.ndarray,
    histogram: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Choose one entry of each fragment by its draw from 0 to 1, and add the pairs' weights to their lengths."""
    for fragment in range(len(draws)):
        left = draws[fragment]
        for at in range(found.bounds[fragment], found.bounds[fragment + 1]):
            entry = found.entries[at]
            size = entry["end"] - entry["start"]
            if entry["flags"] & PAIRED == PAIRED and size < len(histogram):
                histogram[size] += posteriors[at] * weights[fragment]
            if 0 <= left < posteriors[at]:
                chosen[fragment] = at
            left -= posteriors[at]
