"""Nanopore and PacBio reads: each is one molecule, whole or cut short.

A read fits by its intron chain (`compatibility/long_reads.py`), and weighs by the chance of its two ends on the isoform
(`read_ends.py`). A longer molecule gives no more reads.
"""

from dataclasses import dataclass, replace

import numpy as np

from isoem.arrays import row_of_each, run_starts
from isoem.formats.annotation import UNKNOWN_STRAND
from isoem.log import Log
from isoem.rnaseq.compatibility.blocks import Geometry
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.long_reads import LONG_READ_RULE
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.model.bias.fitting import PlacedFragments
from isoem.rnaseq.model.ends.piles import Piles
from isoem.rnaseq.model.junction_offsets import learned_geometry
from isoem.rnaseq.model.loci import locus_weights
from isoem.rnaseq.model.pre_mrna import PRE_MRNA_HANDICAP
from isoem.rnaseq.model.protocols.interface import LibraryModel, Trained, TrainingSettings
from isoem.rnaseq.model.read_ends import ReadEnds, Spans, fitted_read_ends, guessed_read_ends
from isoem.rnaseq.model.training import explain
from isoem.rnaseq.model.weights import Weighed, weighed_by_chance
from isoem.rnaseq.reference.sequences import TargetSequences
from isoem.workers import Workers

_TURNS = 2  # of EM and fitting the ends; most reads have only one isoform, so a third changes next to nothing
_ENOUGH_READS = 50_000  # to learn about 60 values from


@dataclass(frozen=True)
class LongReadModel(LibraryModel):
    """A library of whole molecules."""

    read_ends: ReadEnds
    # Of the training sample's reads on isoforms; None if there are none.
    mean_length: float | None = None  # the bases of its isoform that a read covers
    full_length_share: float | None = None  # of the reads, that reach both ends

    name = "long"
    fit_rule = LONG_READ_RULE
    counts_molecules = True
    stranded_share = 0.95  # cDNA comes in either orientation, and PCR may favour one without ruling out the other

    @classmethod
    def geometry_for(cls, sample: Sample) -> Geometry:
        return learned_geometry(sample)

    @classmethod
    def end_signal(
        cls,
        sample: list[Compatibilities],
        strandedness: str,
        sequences: TargetSequences,
        settings: TrainingSettings,
        workers: Workers,
    ) -> Piles:
        model = cls.train(sample, strandedness, sequences, settings, workers, Log(silent=True)).model
        assert isinstance(model, LongReadModel)
        return Piles(model.read_ends)

    @classmethod
    def train(
        cls,
        sample: list[Compatibilities],
        strandedness: str,
        sequences: TargetSequences,
        settings: TrainingSettings,
        workers: Workers,
        log: Log,
    ) -> Trained:
        """Learn where reads end, by turns with EM."""
        n_before = np.cumsum([0] + [len(part.fragment) for part in sample])
        sample = sample[: np.searchsorted(n_before, _ENOUGH_READS)]
        weight_of_locus = locus_weights(sample, sequences)
        model = cls(strandedness, sequences, guessed_read_ends())
        counts = None
        for _ in range(_TURNS if settings.with_bias else 1):
            explained = explain(sample, model, 0, counts, workers)
            counts = explained.counts + 1
            placed = explained.placed.take(explained.placed.target < sequences.n_isoforms)
            if settings.with_bias:
                used = placed.take(np.arange(0, len(placed.target), len(placed.target) // _ENOUGH_READS + 1))
                read_ends = fitted_read_ends(model.read_ends, model.spans(used), weight_of_locus[used.locus])
                model = replace(model, read_ends=read_ends)
        if len(placed.target):
            spans = model.spans(placed)
            is_full_length = np.multiply(*model.read_ends.chances_at_ends(spans))
            model = replace(model, mean_length=spans.size.mean(), full_length_share=is_full_length.mean())
        return Trained(model, placed)

    def spans(self, placed: PlacedFragments) -> Spans:
        return self._spans(placed.target, placed.start, placed.end)

    def weigh(self, found: Compatibilities) -> Weighed:
        entries = found.entries
        target = entries["target"]
        spans = self._spans(target, entries["start"], entries["end"])
        is_pre_mrna = target >= self.sequences.n_isoforms
        chance = np.multiply(*self.read_ends.chances(spans, is_pre_mrna))
        has_no_strand = (self.sequences.table["strand"] == UNKNOWN_STRAND)[target]
        if has_no_strand.any():  # either end may then be the tail
            turned = spans._replace(from_5_prime=spans.from_3_prime, from_3_prime=spans.from_5_prime)
            chance += has_no_strand * (np.multiply(*self.read_ends.chances(turned, is_pre_mrna)) - chance) / 2

        out = weighed_by_chance(found, chance, self.strandedness)
        log_weights = out.weights.log_weights
        log_weights[:] = _best_of_each_target(log_weights, target, found.bounds)
        return out

    def effective_lengths(self, workers: Workers, wanted: np.ndarray | None = None) -> np.ndarray:
        effective = self.plain_lengths(self.sequences.table["extent"])
        effective[self.sequences.n_isoforms :] *= PRE_MRNA_HANDICAP
        return effective

    def _spans(self, target: np.ndarray, start: np.ndarray, end: np.ndarray) -> Spans:
        length = self.sequences.table["length"][target]
        return Spans(start, length - end, end - start, length)


def _best_of_each_target(log_weights: np.ndarray, target: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The log weights, with those of one read on one target scaled to add up to the best of them.

    Alignments to sibling transcripts differ by a few bases, and then lift to what is one placement.
    """
    is_first = run_starts(row_of_each(bounds), target)
    if is_first.all():
        return log_weights
    starts = np.flatnonzero(is_first)
    run = np.cumsum(is_first) - 1
    is_best = log_weights == np.maximum.reduceat(log_weights, starts)[run]
    return np.where(is_best, log_weights - np.log(np.add.reduceat(is_best, starts, dtype=float))[run], -np.inf)
