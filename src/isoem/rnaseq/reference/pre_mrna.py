"""Targets for unspliced RNA: a pre-mRNA is one exon that runs from a transcript's start to its end.

A gene's isoforms need not share their ends, and pre-mRNA comes from those that are expressed. So a gene has one
pre-mRNA for each group of isoforms with about the same ends. The groups do not depend on how the annotation names its
genes. `model/pre_mrna.py` limits what these targets may claim.
"""

import numpy as np

from isoem.formats.annotation.transcripts import Isoforms, merge_intervals, single_exons
from isoem.rnaseq.reference.targets import Targets
from isoem.runtime.arrays import bounds_of, run_starts
from isoem.runtime.jit import kernel

# An isoform joins a group if it and the group's leader overlap in more than this share of what they cover together.
_LEAST_OVERLAP = 0.5
# Bases by which a pre-mRNA must be longer than each of its isoforms, or reads cannot tell them apart.
_FEWEST_INTRON_BASES = 50


def pre_mrnas_of(isoforms: Isoforms) -> Isoforms:
    """One pre-mRNA target for each group of isoforms with about the same ends, if any of them is spliced.

    It is labelled with the transcript of the group's leader, the isoform that reaches furthest on the genome.
    """
    starts = isoforms.starts.astype(np.int64)
    ends = isoforms.ends.astype(np.int64)
    locus = overlap_loci(isoforms)
    order = np.lexsort((starts - ends, locus))
    leader = np.empty(len(order), np.int64)
    _find_leaders(run_starts(locus[order]), order, starts, ends, np.empty(len(order), np.int64), leader)

    # From here on, a leader's place in each array describes its whole group.
    longest = np.zeros(len(order), np.int64)
    np.maximum.at(longest, leader, isoforms.lengths)
    np.minimum.at(starts, leader, starts.copy())
    np.maximum.at(ends, leader, ends.copy())
    is_spliced = np.bincount(leader, np.diff(isoforms.exon_bounds) > 1, len(order)) > 0
    kept = np.flatnonzero(is_spliced & (ends - starts - longest >= _FEWEST_INTRON_BASES))
    return single_exons(
        isoforms.transcript[kept], isoforms.chromosome[kept], isoforms.strand[kept], starts[kept], ends[kept]
    )


def intron_shares(targets: Targets, n_isoforms: int) -> np.ndarray:
    """For each pre-mRNA, the share of its bases that are in no exon of either strand."""
    target = targets.sweep_targets
    ends = targets.sweep_ends
    is_pre_mrna = target >= n_isoforms
    exon_starts = targets.sweep_starts[~is_pre_mrna]
    reach = np.maximum.accumulate(ends[~is_pre_mrna])
    # Per exon, all bases to its left that no exon covers. A pre-mRNA begins and ends with an exon.
    uncovered = bounds_of(np.maximum(exon_starts[1:] - reach[:-1], 0))
    start = targets.sweep_starts[is_pre_mrna]
    end = ends[is_pre_mrna]
    in_introns = uncovered[np.searchsorted(exon_starts, end) - 1] - uncovered[np.searchsorted(exon_starts, start)]
    shares = np.empty(len(start))
    shares[target[is_pre_mrna] - n_isoforms] = in_introns / (end - start)
    return shares


def overlap_loci(isoforms: Isoforms) -> np.ndarray:
    """A number for each isoform, equal for those that overlaps on one strand of one chromosome join."""
    starts = isoforms.starts.astype(np.int64)
    ends = isoforms.ends.astype(np.int64)
    _, track = np.unique(isoforms.chromosome.astype(np.int64) * 3 + isoforms.strand + 1, return_inverse=True)
    locus_track, locus_start, _ = merge_intervals(track, starts, ends)
    return np.searchsorted(locus_track << 31 | locus_start, track << 31 | starts, "right")


@kernel
def _find_leaders(
    opens_locus: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    leaders_so_far: np.ndarray,
    leader: np.ndarray,
) -> None:
    """Fill in each isoform's leader, taking each locus from the widest down. One that is like no leader becomes one."""
    n_leaders = 0
    for place in range(len(order)):
        if opens_locus[place]:
            n_leaders = 0
        isoform = order[place]
        leader[isoform] = isoform
        best = _LEAST_OVERLAP
        for other in leaders_so_far[:n_leaders]:
            overlap = min(ends[isoform], ends[other]) - max(starts[isoform], starts[other])
            together = max(ends[isoform], ends[other]) - min(starts[isoform], starts[other])
            if overlap / together > best:
                leader[isoform] = other
                best = overlap / together
        if leader[isoform] == isoform:
            leaders_so_far[n_leaders] = isoform
            n_leaders += 1
