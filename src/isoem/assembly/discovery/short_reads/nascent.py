"""The nascent RNA that candidates must stand out from: `model/background/nascent.py`, on the segments of `loci`."""

import numpy as np

from isoem.assembly.junctions import Junctions
from isoem.assembly.nodes import Nodes
from isoem.rnaseq.evidence.junctions import UNIT
from isoem.rnaseq.model.background.nascent import PSEUDO_FRAGMENTS, Measures, intron_levels, least_spliced_share
from isoem.rnaseq.model.background.tracks import Stretches, sites_of


def nascent_in(
    nodes: Nodes,
    is_exonic: np.ndarray,
    read_classes: np.ndarray,
    junctions: Junctions,
    first_of_locus: np.ndarray,
    mean_span: float,
) -> tuple[np.ndarray, float]:
    """Per segment the fragments a base, and the chance that an intron of a nascent molecule is already gone.

    A locus stands for a gene, and a known junction's reads for the use of its intron. An intron's own relative
    retention is left to the local factors, since it would explain away an isoform that retains the intron.
    """
    n_segments = len(nodes.start)
    locus = np.searchsorted(first_of_locus[1:], np.arange(n_segments), "right")
    first, end = np.searchsorted(nodes.start, np.array([junctions.start, junctions.end])[:, junctions.is_known])
    introns = Stretches(first, end, locus[first])
    _, sites = sites_of(first, end)
    use = (junctions.reads[junctions.is_known] + PSEUDO_FRAGMENTS / np.bincount(introns.gene)[introns.gene]) / mean_span

    is_measured = ~is_exonic & (introns.sum_per_segment(np.ones(len(first)), n_segments) > 0)
    unspliced = read_classes["weight"] * (read_classes["is_spliced"] == 0) / UNIT
    counts = np.bincount(read_classes["left_first"], unspliced, n_segments)[is_measured]
    sizes = (nodes.end - nodes.start)[is_measured]
    measures = Measures(introns.among(is_measured), sizes, counts, np.zeros(len(counts)))
    n_loci = max(len(first_of_locus), 1)
    _, ratios, retention_variance = intron_levels(measures, sites, use, n_loci)
    levels = introns.sum_per_segment(use * ratios[introns.gene], n_segments)

    # The molecules that hold an intron hold the exons too, and run on past them. So there the level is the highest's.
    highest = np.zeros(n_loci)
    np.maximum.at(highest, introns.gene, levels[first])
    return np.where(is_measured, levels, np.maximum(levels, highest[locus])), least_spliced_share(retention_variance)
