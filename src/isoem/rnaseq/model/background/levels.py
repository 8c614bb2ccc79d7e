"""The level of background at each place of `entries.py`, from the tallies and the isoforms' counts."""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation import MINUS
from isoem.jit import kernel
from isoem.rnaseq.model.background.nascent import Evidence, Nascent, nascent_of
from isoem.rnaseq.model.background.segments import Segments, Stretches
from isoem.rnaseq.model.background.tally import UNIT, Counts
from isoem.rnaseq.model.pre_mrna import PRE_MRNA_HANDICAP
from isoem.rnaseq.model.protocols.fragmented import FragmentedModel
from isoem.rnaseq.reference.targets import Targets

_PSEUDO_FRAGMENTS = 1.0  # in each gene, shared by its isoforms, so that one without mature RNA can have nascent RNA
_MOST_SPLICED = 0.6  # of nascent RNA's introns. A molecule that lacks more of them is counted as the isoform.
_MOST_NASCENT = 0.5  # of an isoform's fragments, that are taken for the spliced parts of nascent RNA
_LEAST_LEVEL = 1e-12  # so that every fragment has some mass


class Levels(NamedTuple):
    """The background of a sample. The first three are per place that was asked for, on the targets' scale."""

    dna: np.ndarray
    in_introns: np.ndarray  # nascent RNA that holds an intron here
    in_exons: np.ndarray  # nascent RNA that has an exon here, and holds the introns beside it
    gene: np.ndarray  # per place, the gene with the most nascent RNA there
    mature_share: np.ndarray  # per isoform, of its fragments: those that are no spliced part of nascent RNA
    nascent: Nascent
    per_segment: np.ndarray  # the `total` of all segments; float32

    @property
    def total(self) -> np.ndarray:
        return self.dna + self.in_introns + self.in_exons + _LEAST_LEVEL


def smoothed_rates(counts: np.ndarray, lengths: np.ndarray, gene: np.ndarray) -> np.ndarray:
    """Each isoform's count over its length, with a pseudo-count. All arrays are per isoform."""
    return (counts + _PSEUDO_FRAGMENTS / np.bincount(gene)[gene]) / lengths


class LevelFinder:
    """Holds what stays the same while the levels and the isoforms' counts are fitted in turn."""

    def __init__(
        self,
        segments: Segments,
        targets: Targets,
        gene: np.ndarray,
        n_genes: int,
        model: FragmentedModel,
        lengths: np.ndarray,
    ) -> None:
        """`gene` and the effective `lengths` are per target."""
        n_isoforms = model.sequences.n_isoforms
        self._segments = segments
        self._gene = gene[:n_isoforms]
        self._n_genes = n_genes
        self._n_introns = np.bincount(segments.exon_isoform) - 1

        # The tallies hold the sequence bias of unspliced fragments. Rates and the entries' weights keep that apart.
        plain = model.plain_lengths(targets.table["extent"])
        plain[n_isoforms:] *= PRE_MRNA_HANDICAP
        self.genome_bias = (lengths[n_isoforms:].sum() + 1) / (plain[n_isoforms:].sum() + 1)
        biased = np.bincount(gene[n_isoforms:], lengths[n_isoforms:], n_genes) + self.genome_bias
        self._gene_bias = biased / (np.bincount(gene[n_isoforms:], plain[n_isoforms:], n_genes) + 1)

        # An isoform that is too short for a fragment would have a huge rate, and introns to match.
        self._plain_lengths = np.maximum(plain[:n_isoforms], model.fragment_lengths.mean)
        self._coverage_factors = lengths[:n_isoforms] / plain[:n_isoforms] / self._gene_bias[self._gene]
        self._along_exons, self._along_introns = _along_genes(segments, targets, model.tables.bias.relative[1])

    def levels(
        self, counts: np.ndarray, tallied: Counts, dna: np.ndarray, places: np.ndarray, before: Levels | None
    ) -> Levels:
        """The levels at these ascending places. `counts` is per isoform, and `dna` the fragments a base by segment."""
        segments = self._segments
        n_segments = segments.n_segments
        densities = smoothed_rates(counts, self._plain_lengths, self._gene)
        molecules = densities / self._coverage_factors
        evidence = Evidence(
            counts=tallied.in_segments / UNIT,
            at_next_site=tallied.at_next_site,
            dna=dna,
            mature=segments.exons.sum_per_segment(densities[segments.exon_isoform], n_segments),
            use=segments.intron_use(molecules, self._along_introns),
        )
        nascent = nascent_of(segments, evidence, self._n_genes, before.nascent if before else None)

        intron_levels = nascent.levels / self._gene_bias[segments.introns.gene]
        unspliced = molecules * (self._n_introns > 0) * (nascent.ratios / self._gene_bias)[self._gene]
        exon_levels = unspliced[segments.exon_isoform] * self._along_exons
        del evidence  # its arrays are large
        segment, site = np.split(places, [np.searchsorted(places, n_segments)])
        at_sites = nascent.spliced_share * segments.sum_per_site(intron_levels, site - n_segments)
        in_introns = segments.introns.sum_per_segment(intron_levels, n_segments)
        in_exons = segments.exons.sum_per_segment(exon_levels, n_segments)
        return Levels(
            dna=np.pad(dna[segment] / self.genome_bias, (0, len(site))),
            in_introns=np.r_[in_introns[segment], at_sites],
            in_exons=np.pad(in_exons[segment], (0, len(site))),
            gene=_gene_of_places(segments, intron_levels, exon_levels, segment, site - n_segments),
            mature_share=self._mature_share(nascent),
            nascent=nascent,
            per_segment=(dna / self.genome_bias + in_introns + in_exons + _LEAST_LEVEL).astype(np.float32),
        )

    def _mature_share(self, nascent: Nascent) -> np.ndarray:
        """Per isoform, the share of its fragments that are not from the spliced parts of nascent molecules.

        Those parts look just like the isoform. An intron's level shows only the molecules that still hold it, 1 - s of
        them. The other s are nascent too, but for the s^n that have lost all their n introns.
        """
        gone = min(nascent.spliced_share, _MOST_SPLICED)
        spliced_parts = (gone - gone ** np.maximum(self._n_introns, 1)) / (1 - gone)
        return 1 - np.minimum(nascent.ratios[self._gene] / self._coverage_factors * spliced_parts, _MOST_NASCENT)


def _along_genes(segments: Segments, targets: Targets, curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pre-mRNAs' curve of coverage from 5' to 3', at the middle of each isoform's exons and of its introns."""
    edges = segments.line.edges
    table = targets.table[: segments.exon_isoform[-1] + 1]
    start = edges[segments.exons.first[table["first_exon"]]]
    size = edges[segments.exons.end[table["last_exon"]]] - start

    def at_middle(first: np.ndarray, end: np.ndarray, isoform: np.ndarray) -> np.ndarray:
        from_left = ((edges[first] + edges[end]) / 2 - start[isoform]) / size[isoform]
        place = np.where(table["strand"][isoform] == MINUS, 1 - from_left, from_left)
        return curve[(place * len(curve)).astype(np.int64)]

    isoform, intron = segments.intron_uses
    return (
        at_middle(segments.exons.first, segments.exons.end, segments.exon_isoform),
        at_middle(segments.introns.first[intron], segments.introns.end[intron], isoform),
    )


def _gene_of_places(
    segments: Segments, intron_levels: np.ndarray, exon_levels: np.ndarray, segment: np.ndarray, site: np.ndarray
) -> np.ndarray:
    gene = np.zeros(segments.n_segments + 1, np.int32)
    highest = np.full(len(gene), -1.0)
    _mark_highest(segments.introns, intron_levels, highest, gene)
    _mark_highest(segments.exons, exon_levels, highest, gene)
    return gene[np.r_[segment, site // 2 - site % 2]]  # a site has that of the segment on the intron's side


@kernel
def _mark_highest(stretches: Stretches, levels: np.ndarray, highest: np.ndarray, gene: np.ndarray) -> None:
    """Give each segment the gene of the stretch over it with the highest level, if that is above `highest`."""
    for number, level in enumerate(levels):
        for segment in range(stretches.first[number], stretches.end[number]):
            if level > highest[segment]:
                highest[segment] = level
                gene[segment] = stretches.gene[number]
