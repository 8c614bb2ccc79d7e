"""loci.tsv, the table of how well each locus is fitted. A locus is the isoforms that shared bins join."""

from collections.abc import Iterator

import numpy as np

from isoem.results.tsv import Column, table_bytes
from isoem.rnaseq.model.coverage.bins import BIN_SIZE, CoverageBins, split_keys
from isoem.rnaseq.model.coverage.profile import CoverageFit
from isoem.rnaseq.reference.index import TranscriptIndex


def locus_table(index: TranscriptIndex, bins: CoverageBins, fit: CoverageFit) -> Iterator[bytes]:
    """The bytes of loci.tsv. It has the loci in which any bin has enough fragments."""
    locus = bins.locus
    sums = CoverageFit._make(np.bincount(locus, column) for column in fit)
    n_loci = len(sums.is_used)
    first_bin = np.full(n_loci, len(locus))
    np.minimum.at(first_bin, locus, np.arange(len(locus)))
    last_bin = np.zeros(n_loci, np.int64)
    np.maximum.at(last_bin, locus, np.arange(len(locus)))
    genes = _genes_of_loci(index, bins, n_loci)

    shown = np.flatnonzero(sums.is_used)
    chromosome, is_minus, first_number = split_keys(bins.keys[first_bin[shown]])
    _, _, last_number = split_keys(bins.keys[last_bin[shown]])
    return table_bytes(
        [
            Column("genes", np.array([",".join(genes[i]) for i in shown], object)),
            Column("chromosome", np.array(index.reference.chromosomes, object)[chromosome]),
            Column("start", first_number * BIN_SIZE + 1, 0),
            Column("end", (last_number + 1) * BIN_SIZE, 0),
            Column("strand", np.array(["+", "-"], object)[is_minus]),
            Column("fragments", sums.fragments[shown], 1),
            Column("regions", sums.is_used[shown], 0),
            Column("chi2_uniform", sums.chi2_uniform[shown], 1),
            Column("chi2_learned", sums.chi2_learned[shown], 1),
        ]
    )


def _genes_of_loci(index: TranscriptIndex, bins: CoverageBins, n_loci: int) -> list[list[str]]:
    """The ids of each locus's genes, in the order of their isoforms."""
    catalogue = index.reference.catalogue
    isoforms = np.flatnonzero((index.targets.table["is_pre_mrna"] == 0) & (np.diff(bins.piece_bounds) > 1))  # with bins
    locus_of_target = bins.locus[bins.piece_bin[bins.piece_bounds[isoforms]]]
    gene_of_target = catalogue.gene[index.molecules.transcript[isoforms]]
    genes: list[list[str]] = [[] for _ in range(n_loci)]
    for own_locus, gene in dict.fromkeys(zip(locus_of_target.tolist(), gene_of_target.tolist(), strict=True)):
        genes[own_locus].append(catalogue.gene_ids[gene])
    return genes
