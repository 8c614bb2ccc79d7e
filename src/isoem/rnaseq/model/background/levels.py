"""The level of background at each place of `entries.py`, from the tallies and the isoforms' counts."""

from typing import NamedTuple

import numpy as np

from isoem.rnaseq.model.background.nascent import PSEUDO_FRAGMENTS, Nascent, Observed, nascent_of
from isoem.rnaseq.model.background.tally import UNIT, Counts
from isoem.rnaseq.model.background.tracks import GeneSegments, Stretches
from isoem.runtime.jit import kernel

_MOST_SPLICED = 0.6  # of nascent RNA's introns. A molecule that lacks more of them is counted as the isoform.
_MOST_NASCENT = 0.5  # of an isoform's fragments, that are taken for the spliced parts of nascent RNA
_LEAST_LEVEL = 1e-12  # so that every fragment has some mass


class Shares(NamedTuple):
    """The background at some places, in fragments a base."""

    dna: np.ndarray
    in_introns: np.ndarray  # nascent RNA that holds an intron here, or passes over a gene without any
    in_exons: np.ndarray  # nascent RNA that has an exon here, and holds the introns beside it
    gene: np.ndarray  # the gene with the most nascent RNA there

    @property
    def total(self) -> np.ndarray:
        return self.dna + self.in_introns + self.in_exons + _LEAST_LEVEL


class Levels(NamedTuple):
    """The background of a sample. The first three and `gene` are as in `Shares`, per segment."""

    dna: np.ndarray
    in_introns: np.ndarray
    in_exons: np.ndarray
    sites: np.ndarray  # those that introns have, ascending
    at_sites: np.ndarray  # per one of those, and then a 0
    gene: np.ndarray
    mature_share: np.ndarray  # per isoform, of its fragments: those that are no spliced part of nascent RNA
    nascent: Nascent

    def at(self, places: np.ndarray) -> Shares:
        site = places - len(self.dna)
        is_segment = site < 0
        segment = np.where(is_segment, places, site // 2 - site % 2)  # a site has the gene on its intron's side
        at_sites = self.at_sites[np.searchsorted(self.sites, site)]
        dna, in_introns, in_exons = (own.take(segment, mode="clip").astype(float) * is_segment for own in self[:3])
        return Shares(dna, np.where(is_segment, in_introns, at_sites), in_exons, self.gene[segment])


def smoothed_rates(counts: np.ndarray, lengths: np.ndarray, gene: np.ndarray) -> np.ndarray:
    """Each isoform's count over its length, with a pseudo-count. All arrays are per isoform."""
    return (counts + PSEUDO_FRAGMENTS / np.bincount(gene)[gene]) / lengths


class Mature(NamedTuple):
    """The mature RNA that nascent RNA follows."""

    densities: np.ndarray  # per isoform, in fragments a base; above 0
    gene: np.ndarray  # per isoform
    n_genes: int
    past_ends: np.ndarray  # per segment: the fragments a base of isoforms that run on past their annotated ends


class Foreign(NamedTuple):
    """The background that does not follow the isoforms' counts, in fragments a base by segment."""

    dna: np.ndarray
    passing: np.ndarray  # see `passing.py`


def levels_of(
    segments: GeneSegments, mature: Mature, tallied: Counts, foreign: Foreign, before: Nascent | None
) -> Levels:
    dna, passing = foreign
    n_segments = segments.n_segments
    evidence = Observed(
        counts=tallied.in_segments / UNIT,
        at_next_site=tallied.at_next_site,
        dna=dna,
        mature=segments.exons.sum_per_segment(mature.densities[segments.exon_isoform], n_segments),
        past_ends=mature.past_ends,
        use=segments.intron_use(mature.densities),
    )
    nascent = nascent_of(segments, evidence, mature.n_genes, before)
    del evidence  # its arrays are large

    n_introns = np.bincount(segments.exon_isoform) - 1
    ratios = nascent.ratios[mature.gene]
    exon_levels = (mature.densities * (n_introns > 0) * ratios)[segments.exon_isoform]
    return Levels(
        dna=dna.astype(np.float32),
        in_introns=(segments.introns.sum_per_segment(nascent.levels, n_segments) + passing).astype(np.float32),
        in_exons=segments.exons.sum_per_segment(exon_levels, n_segments).astype(np.float32),
        sites=segments.sites,
        at_sites=np.append(nascent.spliced_share * segments.sum_per_site(nascent.levels, segments.sites), 0),
        gene=_gene_of_segments(segments, nascent.levels, exon_levels),
        mature_share=_mature_share(nascent.spliced_share, ratios, n_introns),
        nascent=nascent,
    )


def _mature_share(spliced_share: float, ratios: np.ndarray, n_introns: np.ndarray) -> np.ndarray:
    """Per isoform, the share of its fragments that are not from the spliced parts of nascent molecules.

    Those parts look just like the isoform. An intron's level shows only the molecules that still hold it, 1 - s of
    them. The other s are nascent too, but for the s^n that have lost all their n introns.
    """
    gone = min(spliced_share, _MOST_SPLICED)
    spliced_parts = (gone - gone ** np.maximum(n_introns, 1)) / (1 - gone)
    return 1 - np.minimum(ratios * spliced_parts, _MOST_NASCENT)


def _gene_of_segments(segments: GeneSegments, intron_levels: np.ndarray, exon_levels: np.ndarray) -> np.ndarray:
    gene = np.zeros(segments.n_segments + 1, np.int32)
    highest = np.full(len(gene), -1.0)
    _mark_highest(segments.introns, intron_levels, highest, gene)
    _mark_highest(segments.exons, exon_levels, highest, gene)
    return gene


@kernel
def _mark_highest(stretches: Stretches, levels: np.ndarray, highest: np.ndarray, gene: np.ndarray) -> None:
    """Give each segment the gene of the stretch over it with the highest level, if that is above `highest`."""
    for number, level in enumerate(levels):
        for segment in range(stretches.first[number], stretches.end[number]):
            if level > highest[segment]:
                highest[segment] = level
                gene[segment] = stretches.gene[number]
