"""Fitting a sample's background: its levels and the isoforms' counts in turn, since nascent RNA follows the isoforms.

The result is a fixed mass in each read class, which EM leaves to the background, and a `Background` that says what
that is made of.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MINUS
from isoem.inference import em
from isoem.inference.classes import FragmentWeights, ReadClasses
from isoem.inference.fixed_items import FixedEntries
from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.model.background.dna import Dna, dna_of
from isoem.rnaseq.model.background.entries import Places, WithBackground, places_of, with_background
from isoem.rnaseq.model.background.levels import Foreign, Levels, Mature, levels_of, smoothed_rates
from isoem.rnaseq.model.background.outcome import Background, expressed_chance
from isoem.rnaseq.model.background.passing import passing_levels
from isoem.rnaseq.model.background.tally import UNIT, Counts, Tally
from isoem.rnaseq.model.background.tracks import GeneSegments, gene_segments
from isoem.rnaseq.model.ends.variants import Variants
from isoem.rnaseq.model.library import LibraryModel
from isoem.rnaseq.model.short_reads.model import FragmentedModel
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.runtime.arrays import bounds_of, counted_from, row_of_each
from isoem.runtime.paging import on_disk, release_free_memory
from isoem.runtime.workers import Workers

_ROUGH_EM = em.Settings(tolerance=0.02)


@dataclass(frozen=True)
class BackgroundReads:
    """A sample's reads outside exons, with what is needed to tell their levels."""

    index: TranscriptIndex
    model: FragmentedModel
    segments: GeneSegments
    counts: Counts
    dna: Dna | None
    foreign: Foreign

    @property
    def gene(self) -> np.ndarray:
        """Per target."""
        return self.index.reference.catalogue.gene[self.index.molecules.transcript]

    def levels(self, counts: np.ndarray, variants: Variants, before: Levels | None) -> tuple[Levels, Mature]:
        """The levels that go with these counts of the targets, and with these ends."""
        mature = _mature(self, counts, variants)
        levels = levels_of(self.segments, mature, self.counts, self.foreign, before and before.nascent)
        levels = on_disk(levels)
        release_free_memory()
        return levels, mature

    def guessed(self, counts: np.ndarray, variants: Variants) -> "BackgroundModel":
        """The background under a first guess at those."""
        levels, mature = self.levels(counts, variants, None)
        return BackgroundModel(self, on_disk(places_of(self.segments, mature.densities, len(counts))), levels)


def background_segments(index: TranscriptIndex, is_stranded: bool) -> GeneSegments:
    """`index` has its flanks."""
    gene = index.reference.catalogue.gene[index.reference.isoforms.transcript]
    targets = index.targets._replace(line_bounds=index.swept_targets.line_bounds)
    return on_disk(gene_segments(targets, gene, is_stranded))


def background_reads(
    tally: Tally, segments: GeneSegments, index: TranscriptIndex, model: LibraryModel
) -> BackgroundReads:
    """What a tally holds once all reads are added."""
    assert isinstance(model, FragmentedModel)
    is_stranded = model.strandedness != "unstranded"
    dna = dna_of(tally.counts.in_cells / UNIT, tally.grid, index.targets, index.sequences.n_isoforms, is_stranded)
    counts = on_disk(tally.counts._replace(in_cells=np.zeros((2, 0), int)))
    densities = _dna_densities(segments, dna)
    foreign = Foreign(densities, passing_levels(segments, counts.in_segments / UNIT, densities))
    return BackgroundReads(index, model, segments, counts, dna, on_disk(foreign))


class BackgroundModel(NamedTuple):
    """Gives fragments their entries as background, at some levels."""

    reads: BackgroundReads
    places: Places
    levels: Levels

    @property
    def rates(self) -> np.ndarray:
        """Per place."""
        return self.levels.at(np.arange(self.places.n_places)).total

    def refitted(self, counts: np.ndarray, variants: Variants) -> "BackgroundModel":
        """The same at the levels that better counts and ends give."""
        return self._replace(levels=self.reads.levels(counts, variants, self.levels)[0])

    def add_entries(self, found: Compatibilities, weights: FragmentWeights, log_bias: np.ndarray) -> WithBackground:
        log_probability = self.reads.model.tables.log_probability
        return with_background(found, weights, self.places, self.reads.index.swept_targets, log_probability, log_bias)

    def masses(self, found: Compatibilities, weights: FragmentWeights) -> np.ndarray:
        """For each fragment, the rate at which the background gives it."""
        first_item = self.places.first_item
        own = self.add_entries(found, weights, np.zeros(first_item, np.float32)).weights
        entry = np.flatnonzero(own.items >= first_item)
        mass = np.exp(own.log_weights[entry]) * self.levels.at(own.items[entry] - first_item).total
        return np.bincount(row_of_each(own.bounds)[entry], mass, len(found.fragment))

    def fit(
        self,
        classes: ReadClasses,
        entries: FixedEntries,
        lengths: np.ndarray,
        counts: np.ndarray,
        workers: Workers,
    ) -> tuple[ReadClasses, Background]:
        """The classes with a fixed mass for their `entries` as background. `counts` is a guess at EM's."""
        n_fragments = float(classes.counts.sum() + entries.emptied_counts.sum())
        n_classes = len(classes.counts)
        n_genes = len(self.reads.index.reference.catalogue.gene_ids)
        is_used = np.zeros(self.places.n_places, bool)
        is_used[entries.item] = True
        levels = self.levels.at(np.flatnonzero(is_used))
        entries = entries._replace(item=(np.cumsum(is_used, dtype=np.int32) - 1)[entries.item])
        rates = levels.total
        classes = classes._replace(fixed_mass=entries.mass(rates, n_classes))
        estimate = em.estimate(classes, lengths, _ROUGH_EM, workers, em.start_from(counts))

        coming_in_places = workers.submit(lambda: entries.fragments(classes, estimate.rates, rates))
        foreign_mass = entries.mass(levels.dna + levels.in_introns, n_classes)
        chance = expressed_chance(classes, estimate.rates, foreign_mass, self.reads.gene, n_genes)
        in_places = coming_in_places.result()
        dna_counts = in_places * levels.dna / rates
        return classes, Background(
            n_fragments=n_fragments,
            nascent_counts=np.bincount(levels.gene, in_places - dna_counts, n_genes),
            dna_count=float(dna_counts.sum()),
            mature_share=self.levels.mature_share,
            expressed_chance=chance,
            dna_fragments=self.reads.dna.n_fragments if self.reads.dna else 0.0,
            fits_an_isoform=n_classes > 0,
            dna_mass=on_disk(entries.mass(levels.dna, n_classes)),
            foreign_mass=on_disk(foreign_mass),
        )


def _mature(reads: BackgroundReads, counts: np.ndarray, variants: Variants) -> Mature:
    n_isoforms = reads.index.sequences.n_isoforms
    gene = reads.gene[:n_isoforms]
    extents = reads.index.targets.table["extent"][variants.isoform] + variants.shift.sum(axis=0)
    # An isoform that is too short for a fragment would have a huge rate, and introns to match.
    lengths = np.maximum(variants.mean_of_each(reads.model.plain_lengths(extents)), reads.model.fragment_lengths.mean)
    densities = smoothed_rates(counts[:n_isoforms], lengths, gene)
    return Mature(
        densities, gene, len(reads.index.reference.catalogue.gene_ids), _past_ends(reads, densities, variants)
    )


def _past_ends(reads: BackgroundReads, densities: np.ndarray, variants: Variants) -> np.ndarray:
    """Per segment, the mean fragments a base from the variants' bases beyond their annotated ends."""
    line = reads.segments.line
    isoforms = reads.index.reference.isoforms
    origin = line.chromosome_bounds[isoforms.chromosome] + line.minus_origin * (isoforms.strand == MINUS)
    shifts = variants.left_and_right(isoforms)
    is_right, variant = np.nonzero(shifts > 0)
    isoform = variants.isoform[variant]
    size = shifts[is_right, variant]
    start = origin[isoform] + np.where(is_right, isoforms.ends[isoform], isoforms.starts[isoform] - size)
    first = np.searchsorted(line.segments.edges, start, "right") - 1
    bounds = bounds_of(np.searchsorted(line.segments.edges, start + size) - first)
    own = row_of_each(bounds)
    segment = counted_from(first, bounds)
    overlap = np.minimum(line.segments.edges[segment + 1], (start + size)[own]) - np.maximum(
        line.segments.edges[segment], start[own]
    )
    fragments = overlap * (densities[isoform] * variants.molecule_share[variant])[own]
    return np.bincount(segment, fragments, reads.segments.n_segments) / np.diff(line.segments.edges)


def _dna_densities(segments: GeneSegments, dna: Dna | None) -> np.ndarray:
    """The level of DNA on each segment's track, from that of each chromosome."""
    if not dna:
        return np.zeros(segments.n_segments)
    line = segments.line
    on_first_track = line.segments.edges[:-1] % line.chromosome_bounds[-1]
    chromosome = np.searchsorted(line.chromosome_bounds, on_first_track, "right") - 1
    return dna.levels[chromosome] / (2 if line.minus_origin else 1)
