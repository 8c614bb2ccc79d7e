"""What one sample's output folder has of a gene: its isoforms' shares, and its reads if there is a profile."""

from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.annotation.transcripts import MINUS, UNKNOWN_STRAND
from isoem.plotting.gene import Gene, Structure
from isoem.plotting.implied import ReadLayout, library_of
from isoem.results import alleles
from isoem.results.columns import StoredTable, as_read_back
from isoem.results.overdispersion import read_overdispersion
from isoem.results.profile import Profile, read_profile, unpacked_depths
from isoem.results.reading import read_run
from isoem.runtime.arrays import bounds_of, counted_from, row_of_each

_NORMAL_QUANTILE = 1.96  # for intervals of 95%
_FLANK = 3500  # bases to either side of a gene in which reads are taken; real ends lie within it


class Variant(NamedTuple):
    """An isoform with one pair of its ends."""

    isoform: int  # its place in the `Gene`
    exons: np.ndarray
    fragments: float
    direction: int  # -1 on the minus strand, or else 1


class Reads(NamedTuple):
    """A sample's reads on the gene's strand."""

    edges: np.ndarray  # of stretches of the genome, ascending
    depths: np.ndarray  # at the middle of each
    junctions: Counter[tuple[int, int]]  # the reads across each intron
    variants: list[Variant]
    implied: list[np.ndarray]  # per variant, the depth at each of its bases from left to right


class GeneInSample(NamedTuple):
    """The arrays are per isoform."""

    tpm: float
    fragments: float
    shares: np.ndarray  # NaN if the gene has no reads
    intervals: np.ndarray | None  # (2, isoforms)
    reads: Reads | None
    alleles: np.ndarray | None  # (3, isoforms + 1): the first haplotype's share with its interval; last the gene's


class SampleFolder:
    """An opened output folder, from which any number of genes can be taken."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.run = read_run(path)
        self.isoforms = StoredTable(path / "isoforms.tsv")
        self.profile = read_profile(path)
        self._overdispersion = read_overdispersion(path, self.isoforms.n_rows)

    def take(self, gene: Gene, structure: Structure) -> GeneInSample:
        rows = self.isoforms.rows_where("gene_id", gene.id)
        cells = list(rows.values())
        if [row["transcript_id"] for row in cells] != gene.transcript_ids:
            raise IsoemError(f"{self.isoforms.path}: it has other transcripts of {gene.name}. Quantify it again.")
        tpm = np.nan_to_num(self.isoforms.floats_of(cells, "tpm"))
        counts = self.isoforms.floats_of(cells, "count")
        shares = tpm / (tpm.sum() or np.nan)
        intervals = None
        if "tpm_low" in self.isoforms.titles:
            bounds = [self.isoforms.floats_of(cells, title) for title in ("tpm_low", "tpm_high")]
            intervals = np.minimum(np.array(bounds) / (tpm.sum() or np.nan), 1)
        if self._overdispersion:
            lengths = self.isoforms.floats_of(cells, "effective_length")
            intervals = _share_intervals(shares, counts, lengths, self._overdispersion.isoforms[list(rows)])
        return GeneInSample(
            float(tpm.sum()), float(counts.sum()), shares, intervals, self._reads(gene, structure), self._alleles(gene)
        )

    def _alleles(self, gene: Gene) -> np.ndarray | None:
        if "alleles" not in self.run:
            return None
        of_genes, of_isoforms = (StoredTable(self.path / name) for name in alleles.FILES[:2])
        rows = [*of_isoforms.rows_where("gene_id", gene.id).values()]
        rows += [
            row
            for row in of_genes.rows_where("gene_name", gene.name).values()
            if row["gene_id"] == as_read_back(gene.id)
        ]
        if len(rows) != len(gene.rows) + 1:
            raise IsoemError(f"{of_isoforms.path}: it has other transcripts of {gene.name}. Quantify it again.")
        return np.array([of_isoforms.floats_of(rows, title) for title in ("share_1", "share_1_low", "share_1_high")])

    @cached_property
    def _library(self) -> ReadLayout:
        assert self.profile
        return library_of(self.path, self.run, *self.profile.reads.tolist())

    def _reads(self, gene: Gene, structure: Structure) -> Reads | None:
        profile = self.profile
        if not profile or structure.chromosome not in profile.chromosome_names:
            return None
        chromosome = profile.chromosome_names.index(structure.chromosome)
        origin, limit = profile.line_bounds[chromosome : chromosome + 2]
        left = max(origin + structure.span[0] - _FLANK, origin)
        right = min(origin + structure.span[1] + _FLANK, limit)
        minus_origin = profile.line_bounds[-1] * profile.is_stranded
        edges, depths = _depths(profile, left, right, minus_origin * (structure.strand == MINUS))
        if structure.strand == UNKNOWN_STRAND and profile.is_stranded:
            other_edges, others = _depths(profile, left, right, minus_origin)
            depths += np.interp(edges[:-1] + edges[1:], other_edges[:-1] + other_edges[1:], others)

        near = slice(*np.searchsorted(profile.junction_start, [left, right]))
        starts = profile.junction_start[near] - origin
        introns = zip(starts.tolist(), (starts + profile.junction_size[near]).tolist(), strict=True)
        junctions = Counter(dict(zip(introns, profile.junction_reads[near].tolist(), strict=True)))
        variants = _variants(profile, gene, structure, chromosome)
        library = self._library
        implied = [library.depths(np.diff(own.exons).sum(), own.fragments)[:: own.direction] for own in variants]
        return Reads(edges - origin, depths, junctions, variants, implied)


def _depths(profile: Profile, left: int, right: int, shift: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges and depths of the points' stretches between two places on the line, on the strand at `shift`."""
    first = np.searchsorted(profile.segment_start, left + shift, "right") - 1
    end = np.searchsorted(profile.segment_start, right + shift)
    n_points = profile.n_points[first:end]
    bounds = bounds_of(n_points)
    segment = row_of_each(bounds)
    starts = profile.segment_start[first : end + 1] - shift
    edges = starts[segment] + counted_from(0, bounds) * (np.diff(starts) / n_points)[segment]
    first_point = profile.n_points[:first].sum()
    return np.r_[edges, starts[-1]], unpacked_depths(profile.depth[first_point : first_point + bounds[-1]])


def _variants(profile: Profile, gene: Gene, structure: Structure, chromosome: int) -> list[Variant]:
    place_of = {row: place for place, row in enumerate(gene.rows.tolist())}
    isoform = profile.variant_isoform
    variants = []
    for own in np.flatnonzero(
        np.isin(profile.transcript[isoform], gene.rows) & (profile.chromosome[isoform] == chromosome)
    ):
        place = place_of[profile.transcript[isoform[own]]]
        if (
            place in structure.exons
            and structure.exons[place][0, 0] == profile.exon_start[profile.exon_bounds[isoform[own]]]
        ):
            exons = structure.exons[place].copy()
            exons[0, 0] -= profile.variant_left[own]
            exons[-1, 1] += profile.variant_right[own]
            direction = -1 if profile.strand[isoform[own]] == MINUS else 1
            variants.append(Variant(place, exons, float(profile.variant_count[own]), direction))
    return variants


def _share_intervals(
    shares: np.ndarray, counts: np.ndarray, lengths: np.ndarray, overdispersion: np.ndarray
) -> np.ndarray:
    """Normal intervals, of shape (2, isoforms). Chance in the whole gene's count moves no share, and is left out."""
    variances = np.maximum(overdispersion * (counts + 1) - shares * counts, 1) * (len(shares) > 1)
    margin = _NORMAL_QUANTILE * np.sqrt(variances) / lengths / ((counts / lengths).sum() or np.nan)
    # What one isoform may gain, the others lose in proportion to their shares.
    is_other = ~np.eye(len(shares), dtype=bool)
    margin = np.maximum(margin, shares * (is_other * margin / np.maximum(1 - shares, 1e-9)).max(axis=1).clip(max=1))
    return np.clip([shares - margin, shares + margin], 0, 1)
