"""loci.tsv, the table of how well each locus is fitted. A locus is the isoforms that overlap."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from isoem.formats.annotation.transcripts import MINUS
from isoem.results.tsv import Column, table_bytes
from isoem.rnaseq.model.fit.misfit import Misfit
from isoem.rnaseq.reference.index import TranscriptIndex


class MisfitSums:
    """The misfit of each locus in which any cell has enough fragments, summed over the samples."""

    def __init__(self) -> None:
        self._sums: dict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros(len(Misfit._fields) - 1))

    def add(self, misfit: Misfit | None) -> None:
        if not misfit:
            return
        for locus in np.flatnonzero(misfit.n_terms).tolist():
            self._sums[tuple(misfit.targets[locus].tolist())] += [column[locus] for column in misfit[1:]]

    @property
    def totals(self) -> np.ndarray:
        """Of each column of `Misfit` after the first."""
        return sum(self._sums.values(), np.zeros(len(Misfit._fields) - 1))

    def table(self, index: TranscriptIndex) -> Iterator[bytes]:
        """The bytes of loci.tsv."""
        return _table(index, self._sums)


def _table(index: TranscriptIndex, sums: dict[tuple[int, ...], np.ndarray]) -> Iterator[bytes]:
    isoforms = index.reference.isoforms
    catalogue = index.reference.catalogue
    starts = isoforms.starts
    ends = isoforms.ends
    gene = catalogue.gene[isoforms.transcript]
    loci = sorted(map(list, sums), key=lambda own: (isoforms.chromosome[own[0]], starts[own].min()))
    first = np.array([own[0] for own in loci], np.int64)
    genes = [",".join(catalogue.gene_ids[i] for i in dict.fromkeys(gene[own].tolist())) for own in loci]
    fragments, n_terms, uniform, learned = np.reshape([sums[tuple(own)] for own in loci], (-1, 4)).T
    return table_bytes(
        [
            Column("genes", np.array(genes, object)),
            Column("chromosome", np.array(index.reference.chromosomes, object)[isoforms.chromosome[first]]),
            Column("start", np.array([starts[own].min() + 1 for own in loci], np.int64), 0),
            Column("end", np.array([ends[own].max() for own in loci], np.int64), 0),
            Column("strand", np.where(isoforms.strand[first] == MINUS, "-", "+").astype(object)),
            Column("fragments", fragments, 1),
            Column("regions", n_terms, 0),
            Column("chi2_uniform", uniform, 1),
            Column("chi2_learned", learned, 1),
        ]
    )
