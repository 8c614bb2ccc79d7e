"""The steps that a protocol's training is made of: a first guess at the fragment lengths, and explaining the sample.

To explain the training sample is to run EM on it under the model so far, and so learn where its fragments came from.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ClassTable, FragmentWeights
from isoem.log import Log
from isoem.rnaseq.compatibility.compatibilities import ENTRY, PAIRED, Compatibilities
from isoem.rnaseq.model.capping import fragment_loci, locus_weights
from isoem.rnaseq.model.library import LibraryModel, PlacedFragments, TrainingSettings
from isoem.rnaseq.model.pre_mrna import with_pre_mrna_ceilings
from isoem.rnaseq.model.short_reads.fragment_lengths import (
    DEFAULT_MEAN,
    DEFAULT_STD_DEV,
    MAX_LENGTH,
    FragmentLengths,
    learned_lengths,
    normal_lengths,
)
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.runtime.jit import kernel
from isoem.runtime.workers import Workers

_ROUGH_EM = em.Settings(prior=False, tolerance=0.05)  # what is learned here averages over many transcripts
_FEWEST_PAIRS = 20  # to learn fragment lengths from
_LEAST_POSTERIOR = 0.02  # of a fragment, that is worth placing
_DEFAULT_SPREAD = 0.25  # standard deviation / mean, when only the mean is given
_MEAN_MISMATCH = 0.25  # a given mean that is off by this share of the observed one draws a warning


class Explained(NamedTuple):
    """The training sample under a model."""

    placed: PlacedFragments  # each fragment on its targets, by its posteriors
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
            log.warn(
                f"The mean fragment length was given as {mean:g}, but the pairs show {learned.mean:.0f}. "
                "Leave out -m to use theirs."
            )
        if std_dev is None:
            std_dev = learned.std_dev if learned else _DEFAULT_SPREAD * mean
        return normal_lengths(mean, std_dev, "given")
    if learned:
        return learned if std_dev is None else normal_lengths(learned.mean, std_dev, "given")
    return normal_lengths(DEFAULT_MEAN, DEFAULT_STD_DEV if std_dev is None else std_dev, "default")


def explain(sample: list[Compatibilities], model: LibraryModel, n_lengths: int, workers: Workers) -> Explained:
    """Run EM on the sample. The histogram of lengths gets `n_lengths` bins."""
    table = ClassTable(len(model.sequences.table))

    def weigh(part: Compatibilities) -> FragmentWeights:
        weights = model.weigh(part).weights
        table.add(weights)
        return weights

    weights = list(workers.map(weigh, sample))
    classes = with_pre_mrna_ceilings(table.classes(), model.sequences.intron_shares, model.sequences.locus)
    estimate = em.estimate(classes, model.effective_lengths(workers), _ROUGH_EM, workers)
    weight_of_locus = locus_weights(sample, model.sequences)

    def place(number: int) -> Explained:
        part = sample[number]
        entries = part.entries
        posteriors = em.posteriors(weights[number], estimate.rates)
        capped = posteriors * np.repeat(weight_of_locus[fragment_loci(part, model.sequences)], np.diff(part.bounds))
        size = np.where(entries["flags"] & PAIRED == PAIRED, entries["end"] - entries["start"], n_lengths)
        likely = np.flatnonzero(posteriors > _LEAST_POSTERIOR)
        return Explained(
            placed=PlacedFragments.of(entries.take(likely), posteriors[likely]),
            capped_counts=np.bincount(entries["target"], capped, len(estimate.counts)),
            pair_lengths=np.bincount(size.clip(0, n_lengths), capped, n_lengths + 1)[:-1],
        )

    nothing = Explained(PlacedFragments.of(np.zeros(0, ENTRY), np.zeros(0)), 0 * estimate.counts, np.zeros(n_lengths))
    placed, capped_counts, pair_lengths = zip(nothing, *workers.map(place, range(len(sample))), strict=True)
    all_placed = PlacedFragments._make(map(np.concatenate, zip(*placed, strict=True)))
    return Explained(all_placed, np.sum(capped_counts, axis=0), np.sum(pair_lengths, axis=0))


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
