"""Keeping pre-mRNA targets (`reference/pre_mrna.py`) from taking the reads of mature isoforms."""

import numpy as np

from isoem.inference.classes import ReadClasses
from isoem.rnaseq.model.background.nascent import PSEUDO_FRAGMENTS, Measures, intron_levels
from isoem.rnaseq.model.background.tracks import Stretches
from isoem.runtime.arrays import take_rows

# A pre-mRNA's effective length is stretched by this, so that an isoform wins where the reads cannot tell them apart.
PRE_MRNA_HANDICAP = 1.03


def with_pre_mrna_ceilings(classes: ReadClasses, intron_shares: np.ndarray, gene: np.ndarray) -> ReadClasses:
    """The classes with each pre-mRNA's level of nascent RNA (`background/nascent.py`) as the ceiling on its count.

    Without one, EM would use a pre-mRNA as a second shape of coverage for the exons. Each stands for one intron, which
    is measured by its fragments that fit no isoform. `intron_shares` is per pre-mRNA, and `gene` per target.
    """
    n_isoforms = classes.n_targets - len(intron_shares)
    is_pre_mrna = classes.members >= n_isoforms  # per slot
    if not (is_pre_mrna.any() and len(classes.counts)):
        return classes
    is_intronic = np.logical_and.reduceat(is_pre_mrna[classes.slots], classes.bounds[:-1])  # per class
    bounds, entries = take_rows(classes.bounds, np.flatnonzero(is_intronic))
    counts = np.repeat(classes.counts[is_intronic], np.diff(bounds))
    in_introns = np.bincount(classes.slots[entries], counts, len(is_pre_mrna))[is_pre_mrna]
    gene_of_slot = gene[classes.members]
    gene_of_class = gene_of_slot[classes.slots[classes.bounds[:-1]]]
    in_exons = np.bincount(gene_of_class, classes.counts * ~is_intronic, gene_of_slot.max() + 1)

    own = np.arange(len(in_introns))
    sizes = intron_shares[classes.members[is_pre_mrna] - n_isoforms]
    measures = Measures(Stretches(own, own + 1, own), sizes, in_introns, np.zeros(len(own)))
    use = in_exons[gene_of_slot[is_pre_mrna]] + PSEUDO_FRAGMENTS
    levels = intron_levels(measures, np.array([2 * own, 2 * own + 1]), use, len(own))[0]
    # Those take a gene far above the others for an outlier, but these fragments can be nothing else.
    shown = np.divide(in_introns, sizes, out=np.zeros(len(own)), where=sizes > 0)
    ceilings = np.full(len(is_pre_mrna), np.inf)
    ceilings[is_pre_mrna] = np.maximum(levels, shown)
    return classes._replace(ceilings=ceilings)
