"""Unspliced RNA: targets of one exon that run from a transcript's start to its end.

A gene's isoforms need not share their ends, and pre-mRNA comes from those that are expressed. So a gene has a span for
each group of isoforms with about the same ends. The groups do not depend on how the annotation names its genes.
"""

import numpy as np

from isoem.arrays import bounds_of, run_starts, take_rows
from isoem.formats.annotation import Isoforms, merge_intervals, single_exons
from isoem.inference.classes import ReadClasses
from isoem.jit import kernel
from isoem.rnaseq.targets import Targets

SAME_SPAN = 0.5  # an isoform joins a span if their overlap is this share of what they cover together
FEWEST_INTRON_BASES = 50  # by which a span must be longer than each isoform in it, or reads cannot tell them apart
_CEILING_TIMES, _CEILING_FRAGMENTS = 2, 0.05  # of a span's fragments that fit no isoform, and added to them


def spans_of(isoforms: Isoforms) -> Isoforms:
    """Each span has the `transcript` of its longest isoform."""
    starts, ends = isoforms.starts.astype(np.int64), isoforms.ends.astype(np.int64)
    track = isoforms.chromosome.astype(np.int64) * 3 + isoforms.strand + 1
    track = np.unique(track, return_inverse=True)[1]
    owner, first, _ = merge_intervals(track, starts, ends)
    locus = np.searchsorted(owner << 31 | first, track << 31 | starts, "right")
    order = np.lexsort((starts - ends, locus))
    leader = np.empty(len(order), np.int64)
    _group(run_starts(locus[order]), order, starts, ends, SAME_SPAN, np.empty(len(order), np.int64), leader)
    longest = np.zeros(len(order), np.int64)
    np.maximum.at(longest, leader, isoforms.lengths)
    np.minimum.at(starts, leader, starts.copy())
    np.maximum.at(ends, leader, ends.copy())
    spliced = np.bincount(leader, np.diff(isoforms.exon_bounds) > 1, len(order)) > 0
    kept = np.flatnonzero(spliced & (ends - starts - longest >= FEWEST_INTRON_BASES))
    labels = (isoforms.transcript[kept], isoforms.chromosome[kept], isoforms.strand[kept])
    return single_exons(*labels, starts[kept], ends[kept])


def intron_shares(targets: Targets, n_isoforms: int) -> np.ndarray:
    """For each span, the share of its bases that are in no exon of either strand."""
    is_span = targets.sweep_targets >= n_isoforms
    starts, reach = targets.sweep_starts[~is_span], np.maximum.accumulate(targets.sweep_ends[~is_span])
    gaps = bounds_of(np.maximum(starts[1:] - reach[:-1], 0))  # before each exon; a span begins and ends with exons
    first, end = targets.sweep_starts[is_span], targets.sweep_ends[is_span]
    shares = np.empty(len(first))
    shares[targets.sweep_targets[is_span] - n_isoforms] = (
        gaps[np.searchsorted(starts, end) - 1] - gaps[np.searchsorted(starts, first)]
    ) / (end - first)
    return shares


def held_to_introns(classes: ReadClasses, shares: np.ndarray) -> ReadClasses:
    """Limit each span to what its introns show, or EM would use it as a second shape of coverage for the exons."""
    n_isoforms = classes.n_targets - len(shares)
    if not (len(shares) and len(classes.counts)):
        return classes
    is_span = classes.members >= n_isoforms
    only_spans = np.logical_and.reduceat(is_span[classes.slots], classes.bounds[:-1])
    rows, entries = take_rows(classes.bounds, np.flatnonzero(only_spans))
    seen = np.bincount(classes.slots[entries], np.repeat(classes.counts[only_spans], np.diff(rows)), len(is_span))
    share = np.r_[np.zeros(n_isoforms), shares][classes.members]
    with np.errstate(divide="ignore"):
        return classes._replace(ceilings=(_CEILING_TIMES * seen + _CEILING_FRAGMENTS) / share)


@kernel
def _group(
    opens_locus: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    least_share: float,
    leaders: np.ndarray,
    leader: np.ndarray,
) -> None:
    """Take each locus's isoforms from the widest down. One that is like no leader so far becomes one."""
    n = 0
    for place in range(len(order)):
        isoform, n = order[place], 0 if opens_locus[place] else n
        leader[isoform], best = isoform, least_share
        for other in leaders[:n]:
            overlap = min(ends[isoform], ends[other]) - max(starts[isoform], starts[other])
            share = overlap / (max(ends[isoform], ends[other]) - min(starts[isoform], starts[other]))
            if share > best:
                leader[isoform], best = other, share
        if leader[isoform] == isoform:
            leaders[n] = isoform
            n += 1
