"""Weighing the training sample so that no single locus decides what is learned.

rRNA, a globin or the mitochondrion can be most of a sample, with strands, lengths and coverage of their own.
"""

import numpy as np

from isoem.rnaseq.compatibility.compatibilities import Compatibilities
from isoem.rnaseq.reference.sequences import TargetSequences

# The most abundant loci each weigh only as much as the last of them.
_CAPPED_LOCI = 50  # enough for the copies of rRNA and the globins, and few among thousands of genes
_CAPPED_SHARE = 1 / 3  # of the loci at most, where a sample has few
_LEAST_CAP = 10  # fragments, so that a few stray reads do not weigh as much as a gene


def fragment_loci(part: Compatibilities, sequences: TargetSequences) -> np.ndarray:
    """Each fragment's locus: that of its first target, so that all copies of a repeated gene are one."""
    return sequences.locus[part.entries.take(part.bounds[:-1])["target"]]


def locus_weights(sample: list[Compatibilities], sequences: TargetSequences) -> np.ndarray:
    """For each locus, the weight of one of its fragments. It is 1, or less in the most abundant loci."""
    counts = np.zeros(sequences.locus.max(initial=0) + 1)
    for part in sample:
        counts += np.bincount(fragment_loci(part, sequences), minlength=len(counts))
    seen = np.sort(counts[counts > 0])[::-1]
    if len(seen) < 2:
        return np.ones(len(counts))
    n_capped = np.clip(int(np.ceil(_CAPPED_SHARE * len(seen))), 2, _CAPPED_LOCI)
    cap = max(seen[n_capped - 1], _LEAST_CAP)
    return cap / np.maximum(counts, cap)
