"""Loci, which are the isoforms that shared bins join, and loci.tsv, the table of how well each is fitted."""

from collections.abc import Iterator

import numpy as np

from isoem.inference.union_find import roots, union
from isoem.jit import kernel
from isoem.results.tsv import Column, table_bytes
from isoem.rnaseq.model.coverage.bins import BIN_SIZE, CoverageBins, split_keys
from isoem.rnaseq.model.coverage.profile import CoverageFit
from isoem.rnaseq.reference.index import TranscriptIndex


def loci_of(bins: CoverageBins) -> np.ndarray:
    """The locus of each bin, numbered along the genome."""
    parent = np.arange(len(bins.keys) + 1, dtype=np.int32)
    _join_bins_of_targets(bins, parent)
    return np.unique(roots(parent)[:-1], return_inverse=True)[1]


def locus_table(index: TranscriptIndex, bins: CoverageBins, locus: np.ndarray, fit: CoverageFit) -> Iterator[bytes]:
    """The bytes of loci.tsv. It has the loci in which any bin has enough fragments."""
    sums = CoverageFit._make(np.bincount(locus, column) for column in fit)
    n_loci = len(sums.is_used)
    first_bin = np.full(n_loci, len(locus))
    np.minimum.at(first_bin, locus, np.arange(len(locus)))
    last_bin = np.zeros(n_loci, np.int64)
    np.maximum.at(last_bin, locus, np.arange(len(locus)))
    genes = _genes_of_loci(index, bins, locus, n_loci)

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


def _genes_of_loci(index: TranscriptIndex, bins: CoverageBins, locus: np.ndarray, n_loci: int) -> list[list[str]]:
    """The ids of each locus's genes, in the order of their isoforms."""
    catalogue = index.reference.catalogue
    locus_of_target = np.append(locus, -1)[bins.piece_bin[bins.piece_bounds[:-1]]]  # -1 for a pre-mRNA
    gene_of_target = catalogue.gene[index.molecules.transcript]
    genes: list[list[str]] = [[] for _ in range(n_loci)]
    for own_locus, gene in dict.fromkeys(zip(locus_of_target.tolist(), gene_of_target.tolist(), strict=True)):
        if own_locus >= 0:
            genes[own_locus].append(catalogue.gene_ids[gene])
    return genes


@kernel
def _join_bins_of_targets(bins: CoverageBins, parent: np.ndarray) -> None:
    for piece in range(1, len(bins.piece_target)):
        if bins.piece_target[piece] == bins.piece_target[piece - 1]:
            union(parent, bins.piece_bin[piece - 1], bins.piece_bin[piece])
