"""Fitting a sample's background: its levels and the isoforms' counts in turn, since nascent RNA follows the isoforms.

The result is a fixed mass in each read class, which EM leaves to the background, and a `Background` that says what
that is made of.
"""

import numpy as np

from isoem.arrays import bounds_of, row_of_each
from isoem.formats.annotation import MINUS
from isoem.inference import em
from isoem.inference.classes import FragmentWeights, ReadClasses
from isoem.inference.fixed_items import FixedEntries
from isoem.paging import on_disk
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.model.background.dna import Dna, dna_of
from isoem.rnaseq.model.background.entries import Places, WithBackground, places_of, with_background
from isoem.rnaseq.model.background.levels import Levels, Mature, levels_of, smoothed_rates
from isoem.rnaseq.model.background.outcome import Background, expressed_chance
from isoem.rnaseq.model.background.segments import Segments, segments_of
from isoem.rnaseq.model.background.tally import UNIT, Tally
from isoem.rnaseq.model.ends.variants import Variants
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.workers import Workers

_ROUGH_EM = em.Settings(tolerance=0.02)


class BackgroundModel:
    """Tallies the reads outside exons, and gives fragments their entries as background at the levels that shows."""

    # Set by `guess`.
    places: Places
    _dna: Dna | None
    _levels: Levels

    def __init__(self, sample: Sample, model: FragmentedModel, like: "BackgroundModel | None" = None) -> None:
        """It shares the segments of the one that it is `like`, if both samples have the same targets."""
        index = sample.index
        self._index = index
        self._model = model
        self._n_isoforms = index.sequences.n_isoforms
        self._is_stranded = model.strandedness != "unstranded"
        self._gene = index.reference.catalogue.gene[index.molecules.transcript]  # per target
        self._n_genes = len(index.reference.catalogue.gene_ids)
        if like and like._index.swept_targets is index.swept_targets and like._is_stranded == self._is_stranded:
            self._segments: Segments = like._segments
        else:
            on_whole_line = index.targets._replace(line_bounds=index.swept_targets.line_bounds)
            self._segments = segments_of(on_whole_line, self._gene[: self._n_isoforms], self._is_stranded)
        self.tally = Tally(sample, self._segments.line, model.strandedness)

    @property
    def rates(self) -> np.ndarray:
        """Per place."""
        return self._levels.at(np.arange(self.places.n_places)).total

    def guess(self, counts: np.ndarray, variants: Variants) -> None:
        """Set the levels from a first guess at each target's count and ends, once all reads are tallied."""
        in_cells = self.tally.counts.in_cells / UNIT
        self._dna = dna_of(in_cells, self.tally.grid, self._index.targets, self._n_isoforms, self._is_stranded)
        mature = self._mature(counts, variants)
        self.places = places_of(self._segments, mature.densities, first_item=len(counts))
        self._levels = levels_of(self._segments, mature, self.tally.counts, self._dna_densities(), None)

    def move_to_disk(self) -> None:
        """Let the system hold the large arrays in a file, while other samples are worked on."""
        self.tally.counts = on_disk(self.tally.counts)
        if hasattr(self, "places"):
            self.places = on_disk(self.places)
            self._levels = on_disk(self._levels)

    def add_entries(self, found: Compatibilities, weights: FragmentWeights, log_bias: np.ndarray) -> WithBackground:
        log_probability = self._model.tables.log_probability
        return with_background(found, weights, self.places, self._index.swept_targets, log_probability, log_bias)

    def masses(self, found: Compatibilities, weights: FragmentWeights) -> np.ndarray:
        """For each fragment, the rate at which the background gives it."""
        first_item = self.places.first_item
        own = self.add_entries(found, weights, np.zeros(first_item, np.float32)).weights
        entry = np.flatnonzero(own.items >= first_item)
        mass = np.exp(own.log_weights[entry]) * self._levels.at(own.items[entry] - first_item).total
        return np.bincount(row_of_each(own.bounds)[entry], mass, len(found.fragment))

    def fit(
        self,
        classes: ReadClasses,
        entries: FixedEntries,
        lengths: np.ndarray,
        counts: np.ndarray,
        variants: Variants,
        workers: Workers,
    ) -> tuple[ReadClasses, Background]:
        """The classes with a fixed mass for their `entries` as background, at the levels that better `counts` give."""
        n_fragments = float(classes.counts.sum() + entries.emptied_counts.sum())
        n_classes = len(classes.counts)
        mature = self._mature(counts, variants)
        self._levels = levels_of(self._segments, mature, self.tally.counts, self._dna_densities(), self._levels.nascent)
        is_used = np.zeros(self.places.n_places, bool)
        is_used[entries.item] = True
        levels = self._levels.at(np.flatnonzero(is_used))
        entries = entries._replace(item=(np.cumsum(is_used, dtype=np.int32) - 1)[entries.item])
        rates = levels.total
        classes = classes._replace(fixed_mass=entries.mass(rates, n_classes))
        estimate = em.estimate(classes, lengths, _ROUGH_EM, workers, em.start_from(counts))

        coming_in_places = workers.submit(lambda: entries.fragments(classes, estimate.rates, rates))
        foreign_mass = entries.mass(levels.dna + levels.in_introns, n_classes)
        chance = expressed_chance(classes, estimate.rates, foreign_mass, self._gene, self._n_genes)
        in_places = coming_in_places.result()
        dna_counts = in_places * levels.dna / rates
        return classes, Background(
            n_fragments=n_fragments,
            nascent_counts=np.bincount(levels.gene, in_places - dna_counts, self._n_genes),
            dna_count=float(dna_counts.sum()),
            mature_share=self._levels.mature_share,
            expressed_chance=chance,
            dna_fragments=self._dna.n_fragments if self._dna else 0.0,
            fits_an_isoform=n_classes > 0,
        )

    def _mature(self, counts: np.ndarray, variants: Variants) -> Mature:
        gene = self._gene[: self._n_isoforms]
        extents = self._index.targets.table["extent"][variants.isoform] + variants.shift.sum(axis=0)
        # An isoform that is too short for a fragment would have a huge rate, and introns to match.
        lengths = np.maximum(
            variants.mean_of_each(self._model.plain_lengths(extents)), self._model.fragment_lengths.mean
        )
        densities = smoothed_rates(counts[: self._n_isoforms], lengths, gene)
        return Mature(densities, gene, self._n_genes, self._past_ends(densities, variants))

    def _past_ends(self, densities: np.ndarray, variants: Variants) -> np.ndarray:
        """Per segment, the mean fragments a base from the variants' bases beyond their annotated ends."""
        line = self._segments.line
        isoforms = self._index.reference.isoforms
        origin = line.chromosome_bounds[isoforms.chromosome] + line.minus_origin * (isoforms.strand == MINUS)
        shifts = variants.left_and_right(isoforms)
        is_right, variant = np.nonzero(shifts > 0)
        isoform = variants.isoform[variant]
        size = shifts[is_right, variant]
        start = origin[isoform] + np.where(is_right, isoforms.ends[isoform], isoforms.starts[isoform] - size)
        first = np.searchsorted(line.edges, start, "right") - 1
        bounds = bounds_of(np.searchsorted(line.edges, start + size) - first)
        own = row_of_each(bounds)
        segment = first[own] + np.arange(bounds[-1]) - bounds[own]
        overlap = np.minimum(line.edges[segment + 1], (start + size)[own]) - np.maximum(line.edges[segment], start[own])
        fragments = overlap * (densities[isoform] * variants.molecule_share[variant])[own]
        return np.bincount(segment, fragments, self._segments.n_segments) / np.diff(line.edges)

    def _dna_densities(self) -> np.ndarray:
        """The level of DNA on each segment's track, from that of each chromosome."""
        if not self._dna:
            return np.zeros(self._segments.n_segments)
        line = self._segments.line
        on_first_track = line.edges[:-1] % line.chromosome_bounds[-1]
        chromosome = np.searchsorted(line.chromosome_bounds, on_first_track, "right") - 1
        return self._dna.levels[chromosome] / (2 if self._is_stranded else 1)
