"""The junctions of all samples of one kind, and how surely each that the annotation lacks belongs to an isoform."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from isoem.assembly.discovery.odds import LEAST_NOISE, NOISE_SHARE, ODD_MOTIF_COST
from isoem.assembly.junctions import Guides, Junctions, motif_strands
from isoem.formats.annotation.transcripts import Annotation
from isoem.rnaseq.evidence.intervals import IntervalSums, introns_of, summed
from isoem.rnaseq.evidence.junctions import at_busier_site
from isoem.runtime.arrays import numbered

ANY_GENE = -1  # all bits
SAMPLES = -1  # the last column of pooled sums: the samples that have the junction
_GENE_BITS = 63


class Judged(NamedTuple):
    """The arrays are per junction."""

    junctions: Junctions
    genes: np.ndarray  # those that it may belong to, each as one bit; neighbours' bits differ
    log_odds: np.ndarray  # that it is no noise; 0 for a known one


def pooled(by_sample: Iterable[IntervalSums]) -> IntervalSums:
    """The sum of one or more samples' distinct junctions, with the column SAMPLES."""
    total: list[IntervalSums] = []
    for own in by_sample:
        total = [summed([*total, own._replace(values=np.c_[own.values, np.ones(len(own.start), np.int64)])])]
    return total[0]


def noise_at(junctions: Junctions) -> np.ndarray:
    """The reads that each junction would get by mistake, from the busier of its two splice sites."""
    return LEAST_NOISE + NOISE_SHARE * at_busier_site(junctions, junctions.reads)


def motif_costs(junctions: Junctions, guides: Guides) -> np.ndarray:
    """In nats. Without a genome there are none."""
    if guides.genome is None:
        return np.zeros(len(junctions.start))
    return ODD_MOTIF_COST * (motif_strands(junctions, guides.genome) * junctions.strand <= 0)


def genes_of(junctions: Junctions, known: Annotation, is_stranded: bool) -> np.ndarray:
    """For each junction, the genes that have both its sites, as bits. A site that no gene has fits any."""
    isoforms = known.isoforms
    starts, ends, isoform = introns_of(isoforms, is_stranded)
    gene_along_genome = numbered(known.catalogue.gene[isoforms.transcript].astype(np.int64))[1].astype(np.int64)
    bit = 1 << gene_along_genome[isoform] % _GENE_BITS
    genes = np.full(len(junctions.start), ANY_GENE)
    for own, annotated in ((junctions.start, starts), (junctions.end, ends)):
        sites, site = np.unique(annotated, return_inverse=True)
        bits = np.zeros(len(sites) + 1, np.int64)
        np.bitwise_or.at(bits, site, bit)
        at = np.searchsorted(sites, own)
        genes &= np.where(np.append(sites, -1)[at] == own, bits[at], ANY_GENE)
    return genes
