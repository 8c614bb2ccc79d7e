"""The fragments that lie in a gene and fit none of its isoforms, as those of an unknown isoform do."""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MINUS, PLUS, position_keys
from isoem.rnaseq.evidence.sweeping import Unfit
from isoem.rnaseq.reference.index import TranscriptIndex
from isoem.runtime.arrays import row_of_each

_IN_INTRON = 1e-4  # the weight of a gene that only spans a fragment, against one that has it in an exon


class _Stretches(NamedTuple):
    """The isoforms' exons, and their spans."""

    isoform: np.ndarray
    start: np.ndarray
    end: np.ndarray
    weight: np.ndarray


def unexplained_by_gene(unfit: Unfit, index: TranscriptIndex, counts: np.ndarray, strandedness: str) -> np.ndarray:
    """Each fragment is shared among the genes over it on its strand, by their fragments. `counts` is per isoform."""
    isoforms = index.reference.isoforms
    catalogue = index.reference.catalogue
    every = np.arange(len(counts))
    of_exon = row_of_each(isoforms.exon_bounds)
    stretches = _Stretches(
        isoform=np.r_[of_exon, every],
        start=np.r_[isoforms.exon_start, isoforms.starts],
        end=np.r_[isoforms.exon_end, isoforms.ends],
        weight=np.r_[counts[of_exon] + 1, _IN_INTRON * (counts + 1)],
    )
    is_minus = (unfit.read_1_is_reverse != (strandedness == "reverse")) & (strandedness != "unstranded")
    of_isoforms = np.zeros(len(counts))
    for is_own, other_strand in ((~is_minus, MINUS), (is_minus, PLUS)):
        is_on = (isoforms.strand != other_strand) | (strandedness == "unstranded")
        keys, at = np.unique(position_keys(unfit.chromosome[is_own], unfit.position[is_own]), return_inverse=True)
        own = _Stretches._make(column[is_on[stretches.isoform]] for column in stretches)
        chromosome = isoforms.chromosome[own.isoform]
        first, end = (np.searchsorted(keys, position_keys(chromosome, edge)) for edge in (own.start, own.end))
        changes = np.bincount(first, own.weight, len(keys) + 1) - np.bincount(end, own.weight, len(keys) + 1)
        total = np.cumsum(changes)[:-1].clip(_IN_INTRON)
        per_weight = np.bincount(at, unfit.weight[is_own], len(keys)) / total
        # Heavy stretches get a running sum of their own, in which the large terms of light ones cannot drown theirs.
        before = np.pad(np.cumsum([per_weight, per_weight * (total > 0.5)], axis=1), ((0, 0), (1, 0)))
        kind = (own.weight >= 1).astype(int)
        of_isoforms += np.bincount(own.isoform, own.weight * (before[kind, end] - before[kind, first]), len(counts))
    return np.bincount(catalogue.gene[isoforms.transcript], of_isoforms, len(catalogue.gene_ids))
