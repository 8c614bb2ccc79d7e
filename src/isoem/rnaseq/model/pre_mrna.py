"""Keeping pre-mRNA targets (`reference/pre_mrna.py`) from taking the reads of mature isoforms."""

import numpy as np

from isoem.inference.classes import ReadClasses
from isoem.runtime.arrays import take_rows

# A pre-mRNA's effective length is stretched by this, so that an isoform wins where the reads cannot tell them apart.
PRE_MRNA_HANDICAP = 1.03
_CEILING_TIMES = 2  # the level that its reads in introns show, which leaves room for chance and uneven coverage
_CEILING_FRAGMENTS = 0.05  # added to those reads, so that a ceiling is never 0


def with_pre_mrna_ceilings(classes: ReadClasses, intron_shares: np.ndarray) -> ReadClasses:
    """The classes with a ceiling on each pre-mRNA's count, from its fragments that fit no isoform.

    Without one, EM would use a pre-mRNA as a second shape of coverage for the exons. `intron_shares` is per pre-mRNA.
    """
    if not (len(intron_shares) and len(classes.counts)):
        return classes
    n_isoforms = classes.n_targets - len(intron_shares)
    is_pre_mrna = classes.members >= n_isoforms  # per slot
    is_intronic = np.logical_and.reduceat(is_pre_mrna[classes.slots], classes.bounds[:-1])  # per class
    bounds, entries = take_rows(classes.bounds, np.flatnonzero(is_intronic))
    counts = np.repeat(classes.counts[is_intronic], np.diff(bounds))
    in_introns = np.bincount(classes.slots[entries], counts, len(is_pre_mrna))
    share = np.r_[np.zeros(n_isoforms), intron_shares][classes.members]
    with np.errstate(divide="ignore"):  # an isoform has a share of 0, and so no ceiling
        return classes._replace(ceilings=(_CEILING_TIMES * in_introns + _CEILING_FRAGMENTS) / share)
