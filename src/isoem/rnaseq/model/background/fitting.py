"""Fitting a sample's background: its levels and the isoforms' counts in turn, since nascent RNA follows the isoforms.

The result is a fixed mass in each read class, which EM leaves to the background, and a `Background` that says what
that is made of.
"""

import numpy as np

from isoem.inference import em
from isoem.inference.classes import FragmentWeights, ReadClasses
from isoem.inference.fixed_items import FixedEntries
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.compatibility.training_sample import TrainingSample
from isoem.rnaseq.model.background.dna import dna_of
from isoem.rnaseq.model.background.entries import WithBackground, places_of, with_background
from isoem.rnaseq.model.background.levels import LevelFinder, smoothed_rates
from isoem.rnaseq.model.background.outcome import Background, expressed_chance
from isoem.rnaseq.model.background.segments import segments_of
from isoem.rnaseq.model.background.tally import UNIT, Tally
from isoem.rnaseq.model.coverage.bins import BIN_SIZE, CoverageBins, split_keys
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.rnaseq.reads import fates
from isoem.workers import Workers

_LEAST_SHARE = 0.005  # of the fragments in introns or between genes; with fewer, pre-mRNA targets do as well
_TURNS = 2  # the first has only the training sample's counts; a third changes next to nothing
_ROUGH_EM = em.Settings(tolerance=0.02)


def has_background(training_sample: TrainingSample, counts: np.ndarray, n_isoforms: int) -> bool:
    """Whether enough of the training sample lies outside the isoforms to need this model. `counts` is per target."""
    by_fate = np.zeros(len(fates.NAMES), np.int64)
    for batch in training_sample.whole_batches:
        by_fate += fates.count_fates(batch.fragments.fates)
    outside_share = by_fate[fates.OUTSIDE_EXONS] / max(fates.among_mapped(by_fate).sum(), 1)
    return bool(outside_share + counts[n_isoforms:].sum() / max(counts.sum(), 1) >= _LEAST_SHARE)


class BackgroundModel:
    """Gives fragments their entries as background while they are assigned, and then fits the levels."""

    # Set by `fit`.
    _rates_of_used: tuple[np.ndarray, np.ndarray]  # the places that any fragment has, and their rates
    _densities: np.ndarray  # per segment, in fragments a base

    def __init__(self, sample: Sample, model: FragmentedModel, training_counts: np.ndarray, first_item: int) -> None:
        """`training_counts` is per target. The items of background are numbered from `first_item`."""
        index = sample.index
        self._targets = index.targets
        self._model = model
        self._n_isoforms = index.sequences.n_isoforms
        self._is_stranded = model.strandedness != "unstranded"
        self._gene = index.reference.catalogue.gene[index.molecules.transcript]  # per target
        self._n_genes = len(index.reference.catalogue.gene_ids)
        self._training_counts = training_counts

        isoforms = slice(self._n_isoforms)
        self._segments = segments_of(index.targets, self._gene[isoforms], self._is_stranded)
        rates = smoothed_rates(training_counts[isoforms], index.targets.table["length"][isoforms], self._gene[isoforms])
        self.places = places_of(self._segments, rates, first_item)
        self.tally = Tally(sample, self._segments.line, model.strandedness)

    @property
    def rates(self) -> np.ndarray:
        """Per place, once fitted, on the scale of the targets' rates. It is 0 where no fragment lies."""
        rates = np.zeros(self.places.n_places)
        np.put(rates, *self._rates_of_used)
        return rates

    def add_entries(self, found: Compatibilities, weights: FragmentWeights) -> WithBackground:
        return with_background(found, weights, self.places, self._targets, self._model)

    def fit(
        self, classes: ReadClasses, entries: FixedEntries, lengths: np.ndarray, workers: Workers
    ) -> tuple[ReadClasses, Background]:
        """The classes with a fixed mass for their `entries` as background. `lengths` are effective."""
        n_fragments = float(classes.counts.sum() + entries.emptied_counts.sum())
        coming_finder = workers.submit(
            lambda: LevelFinder(self._segments, self._targets, self._gene, self._n_genes, self._model, lengths)
        )
        n_classes = len(classes.counts)
        is_used = np.zeros(self.places.n_places, bool)
        is_used[entries.item] = True
        used_places = np.flatnonzero(is_used)
        entries = entries._replace(item=(np.cumsum(is_used, dtype=np.int32) - 1)[entries.item])
        tallied = self.tally.counts
        dna = dna_of(tallied.in_cells / UNIT, self.tally.grid, self._targets, self._n_isoforms, self._is_stranded)
        dna_densities = self._per_segment(dna.levels) if dna else np.zeros(self._segments.n_segments)
        finder = coming_finder.result()

        counts = self._training_counts * n_fragments / max(self._training_counts.sum(), 1)
        levels = None
        for _ in range(_TURNS):
            levels = finder.levels(counts[: self._n_isoforms], tallied, dna_densities, used_places, levels)
            rates = levels.total
            classes = classes._replace(fixed_mass=entries.mass(rates, n_classes))
            estimate = em.estimate(classes, lengths, _ROUGH_EM, workers, counts + 1)
            counts = estimate.counts
        assert levels
        self._rates_of_used = (used_places, rates)
        self._densities = levels.per_segment * np.float32(finder.genome_bias)

        coming_in_places = workers.submit(lambda: entries.fragments(classes, estimate.rates, rates))
        foreign_mass = entries.mass(levels.dna + levels.in_introns, n_classes)
        chance = expressed_chance(classes, estimate.rates, foreign_mass, self._gene, self._n_genes)
        in_places = coming_in_places.result()
        dna_counts = in_places * levels.dna / rates
        return classes, Background(
            n_fragments=n_fragments,
            nascent_counts=np.bincount(levels.gene, in_places - dna_counts, self._n_genes),
            dna_count=float(dna_counts.sum()),
            mature_share=levels.mature_share,
            expressed_chance=chance,
            dna_fragments=dna.n_fragments if dna else 0.0,
            fits_an_isoform=n_classes > 0,
        )

    def in_bins(self, bins: CoverageBins) -> np.ndarray:
        """The fragments that the fitted background is expected to give in each bin of a coverage model."""
        line = self._segments.line
        chromosome, is_minus, number = split_keys(bins.keys)
        middle = line.chromosome_bounds[chromosome] + line.minus_origin * is_minus + number * BIN_SIZE + BIN_SIZE // 2
        return BIN_SIZE * self._densities[np.searchsorted(line.edges[:-1], middle, "right") - 1]

    def _per_segment(self, dna_levels: np.ndarray) -> np.ndarray:
        """The level of DNA on each segment's track, from that of each chromosome."""
        line = self._segments.line
        on_first_track = line.edges[:-1] % line.chromosome_bounds[-1]
        chromosome = np.searchsorted(line.chromosome_bounds, on_first_track, "right") - 1
        return dna_levels[chromosome] / (2 if self._is_stranded else 1)
