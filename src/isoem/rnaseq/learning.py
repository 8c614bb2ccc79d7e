"""Learning the library's model from a sample of its fragments: their lengths first, then the bias, by turns with EM."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isoem.inference import em
from isoem.inference.classes import ClassTable, FragmentWeights
from isoem.jit import kernel
from isoem.log import Log
from isoem.rnaseq import lengths as fragment_lengths
from isoem.rnaseq.bias.fitting import Fitted, Placed, fit_bias
from isoem.rnaseq.lengths import FEWEST_PAIRS, MAX_LENGTH, FragmentLengths
from isoem.rnaseq.library import STRANDS
from isoem.rnaseq.options import Options
from isoem.rnaseq.sweep import HIT, PAIRED, Hits
from isoem.rnaseq.templates import Templates
from isoem.rnaseq.unspliced import held_to_introns
from isoem.rnaseq.weights import Model, effective_lengths, weigh
from isoem.workers import Workers

BIAS_ROUNDS = 4
_ROUGH_RULE = em.Settings(prior=False, tolerance=0.05)  # what is learned here averages over many transcripts
_MEAN_MISMATCH = 0.25  # a given mean that is off by this share of the observed one draws a warning


class Learned(NamedTuple):
    model: Model
    placed: Placed  # the sample's fragments, each on one target


class _Explained(NamedTuple):
    """The sample under a model."""

    placed: Placed
    counts: np.ndarray
    lengths: np.ndarray  # a histogram of the pairs, by their posteriors


def learn(
    sample: list[Hits], library: str, templates: Templates, options: Options, workers: Workers, log: Log
) -> Learned:
    lengths = _first_lengths(sample, library, templates.n_isoforms, options, log)
    model = Model(library, lengths, options.endseq)
    explained = _explain(sample, model, templates, None, workers)
    if lengths.source == "learned":
        extents = templates.table["extent"]
        rates = explained.counts / lengths.bounded(lengths.start_positions(extents))
        places = fragment_lengths.opportunity(extents, rates, len(explained.lengths))
        lengths = fragment_lengths.learned_lengths(explained.lengths, places)
    fitted = Fitted({}, lengths)
    for done in range(BIAS_ROUNDS if options.bias != "none" else 0):
        if done:
            model = replace(model, lengths=fitted.lengths, curves=fitted.curves)
            explained = _explain(sample, model, templates, explained.counts + 1, workers)
        fitted = fit_bias(explained.placed, fitted, templates, with_ends=not options.hexamer_weights)
        if not fitted.curves:
            break
    return Learned(replace(model, lengths=fitted.lengths, curves=fitted.curves), explained.placed)


def _explain(
    sample: list[Hits], model: Model, templates: Templates, start: np.ndarray | None, workers: Workers
) -> _Explained:
    assert model.lengths
    table, size = ClassTable(len(templates.table)), len(model.lengths.probability)

    def add(hits: Hits) -> FragmentWeights:
        table.add(evidence := weigh(hits, model, templates)[0])
        return evidence

    evidence = list(workers.map(add, sample))
    classes = held_to_introns(table.classes(), templates.intron_shares)
    effective = effective_lengths(model, templates, workers, classes.members)
    estimate = em.estimate(classes, effective, _ROUGH_RULE, workers, start)

    def observe(part: int) -> tuple[np.ndarray, np.ndarray]:
        hits, histogram = sample[part], np.zeros(size)
        draws, chosen = np.random.default_rng(part).random(len(hits.fragment)), np.empty(len(hits.fragment), HIT)
        n = _observe(hits, em.posteriors(evidence[part], estimate.rates), draws, histogram, chosen)
        return chosen[:n], histogram

    parts = list(workers.map(observe, range(len(sample))))
    fields = {"target": np.int64, "start": np.int64, "end": np.int64, "flags": np.uint8}
    placed = Placed(
        *(np.concatenate([np.empty(0, kind), *(hits[name] for hits, _ in parts)]) for name, kind in fields.items())
    )
    return _Explained(placed, estimate.counts, sum((histogram for _, histogram in parts), np.zeros(size)))


def _first_lengths(sample: list[Hits], library: str, n_isoforms: int, options: Options, log: Log) -> FragmentLengths:
    """From the options, or else from the pairs that have only one length."""
    histogram = np.zeros(MAX_LENGTH + 1)
    for hits in sample:
        _count_sure_lengths(hits, STRANDS[library], n_isoforms, histogram)
    learned = fragment_lengths.learned_lengths(histogram) if histogram.sum() >= FEWEST_PAIRS else None
    mean, std_dev = options.fragment_mean, options.fragment_std_dev
    if mean is not None:
        if learned and abs(mean - learned.mean) > _MEAN_MISMATCH * learned.mean:
            log.warn(f"The mean fragment length was given as {mean:g}, but the pairs show {learned.mean:.0f}.")
        if std_dev is None:
            std_dev = learned.std_dev if learned else fragment_lengths.DEFAULT_SPREAD * mean
        return fragment_lengths.normal_lengths(mean, std_dev, "given")
    if learned:
        return learned if std_dev is None else fragment_lengths.normal_lengths(learned.mean, std_dev, "given")
    mean, std_dev = fragment_lengths.DEFAULT_MEAN, fragment_lengths.DEFAULT_STD_DEV if std_dev is None else std_dev
    log.note(
        f"There are no or too few pairs to learn fragment lengths from; assuming a mean of {mean:g} and a standard "
        f"deviation of {std_dev:g}. If you know them, give -m and -d."
    )
    return fragment_lengths.normal_lengths(mean, std_dev, "default")


@kernel
def _count_sure_lengths(hits: Hits, strands: int, n_isoforms: int, histogram: np.ndarray) -> None:
    """Count the pairs that have the same length on every isoform."""
    for fragment in range(len(hits.fragment)):
        shortest, longest = len(histogram), 0
        for hit in hits.hits[hits.bounds[fragment] : hits.bounds[fragment + 1]]:
            if hit["flags"] & strands and hit["flags"] & PAIRED == PAIRED and hit["target"] < n_isoforms:
                shortest, longest = min(shortest, hit["end"] - hit["start"]), max(longest, hit["end"] - hit["start"])
        if shortest == longest < len(histogram):
            histogram[longest] += 1


@kernel
def _observe(hits: Hits, posteriors: np.ndarray, draws: np.ndarray, histogram: np.ndarray, chosen: np.ndarray) -> int:
    """Count the pairs' lengths, and draw one hit of each fragment. Returns the number drawn."""
    n = 0
    for fragment in range(len(draws)):
        left = draws[fragment]
        for at in range(hits.bounds[fragment], hits.bounds[fragment + 1]):
            hit = hits.hits[at]
            if hit["flags"] & PAIRED == PAIRED and hit["end"] - hit["start"] < len(histogram):
                histogram[hit["end"] - hit["start"]] += posteriors[at]
            if 0 <= left < posteriors[at]:
                chosen[n] = hit
                n += 1
            left -= posteriors[at]
    return n
