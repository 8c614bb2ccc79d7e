"""Segments: the stretches of the genome between splice sites and transcript ends. Background is level within one.

They lie on tracks, which are copies of the line of `reference/targets.py`: one for each strand, end to end, or one for
both strands if the library is unstranded. A site is a segment's edge as a splice site: number 2 s is the left end of
the introns that begin with segment s, and 2 s + 1 the right end of those that end before it.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MINUS, exons_before_introns
from isoem.rnaseq.reference.segments import Segments, cut_at, segment_at
from isoem.rnaseq.reference.targets import Targets
from isoem.runtime.arrays import bounds_of, counted_from, run_starts
from isoem.runtime.jit import inline, kernel

_LONGEST_IN_INTRON = 1024  # bases; introns are cut further, so that an unknown exon or a snoRNA in one stands out
_BESIDE = np.array([300, 2300])  # bases from a gene without introns: past most UTRs that it may lack, and yet near


class Line(NamedTuple):
    """The segments as kernels look them up."""

    segments: Segments  # of all tracks
    chromosome_bounds: np.ndarray  # on the first track
    minus_origin: int  # where the minus strand's track begins; 0 if there is only one
    is_exonic: np.ndarray  # per segment: whether any isoform has it in an exon


class Stretches(NamedTuple):
    """Exons or introns, each as a run of segments."""

    first: np.ndarray
    end: np.ndarray
    gene: np.ndarray

    def sum_per_segment(self, values: np.ndarray, n_segments: int) -> np.ndarray:
        """For each segment, the sum of the values of the stretches that hold it."""
        sums = np.bincount(self.first, values, n_segments + 1).astype(float, copy=False)
        np.subtract.at(sums, self.end, values.astype(float, copy=False))
        np.cumsum(sums, out=sums)
        return np.maximum(sums, 0, out=sums)[:-1]  # rounding may leave a little below 0

    def among(self, is_kept: np.ndarray) -> "Stretches":
        """The same stretches, as runs of only the segments that are kept."""
        n_before = bounds_of(is_kept)
        return Stretches(n_before[self.first], n_before[self.end], self.gene)

    def sum_per_stretch(self, values: np.ndarray) -> np.ndarray:
        """For each stretch, the sum of the values of its segments."""
        before = np.r_[0, np.cumsum(values)]
        return np.maximum(before[self.end] - before[self.first], 0)


class GeneSegments(NamedTuple):
    """The segments, and the isoforms' exons and introns in terms of them."""

    line: Line
    exons: Stretches  # of all isoforms
    exon_isoform: np.ndarray
    introns: Stretches  # each distinct intron of a gene once
    intron_uses: np.ndarray  # (2, introns of all isoforms): the isoform, and the distinct intron
    sites: np.ndarray  # those that introns have, ascending
    intron_sites: np.ndarray  # (2, introns): the index among those of each one's left end, and of its right
    intronless: Stretches  # the isoforms of one exon
    beside_intronless: tuple[Stretches, Stretches]  # for each, a stretch on its left and one on its right

    @property
    def n_segments(self) -> int:
        return len(self.line.is_exonic)

    def intron_use(self, per_isoform: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """For each intron, the sum over the isoforms that have it, with a factor for each of the `intron_uses`."""
        isoform, intron = self.intron_uses
        return np.bincount(intron, per_isoform[isoform] * factors, len(self.introns.first))

    def sum_per_site(self, per_intron: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """For each of the wanted sites, the sum over the introns that it is an end of."""
        at = np.searchsorted(self.sites, wanted)
        sums = sums_at_sites(self.intron_sites, per_intron)
        return np.append(sums, 0)[at] * (np.append(self.sites, -1)[at] == wanted)


def sites_of(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `sites` and `intron_sites` of some introns, as in `GeneSegments`."""
    sites, numbers = np.unique(np.r_[2 * starts, 2 * ends + 1], return_inverse=True)
    return sites, numbers.reshape(2, -1)


def sums_at_sites(intron_sites: np.ndarray, per_intron: np.ndarray) -> np.ndarray:
    """For each splice site, the sum over its introns. See `GeneSegments.intron_sites`."""
    n_sites = intron_sites.max(initial=-1) + 1
    left, right = (np.bincount(sites, per_intron, n_sites) for sites in intron_sites)
    return left + right


def gene_segments(targets: Targets, gene: np.ndarray, is_stranded: bool) -> GeneSegments:
    """The segments of the isoforms among the targets. `gene` is per isoform."""
    line_length = int(targets.line_bounds[-1])
    minus_origin = line_length if is_stranded else 0
    table = targets.table
    exons = targets.exons[: table["last_exon"][len(gene) - 1] + 1]
    isoform = exons["target"].copy()
    origin = (targets.line_bounds[table["chromosome"]] + minus_origin * (table["strand"] == MINUS))[isoform]
    starts = origin + exons["start"]
    ends = origin + exons["end"]

    before = exons_before_introns(isoform)
    rows = (ends[before], starts[before + 1], gene[isoform[before]])
    order = np.lexsort(rows[::-1])
    is_new = run_starts(*(column[order] for column in rows))
    intron_starts, intron_ends, intron_gene = (column[order[is_new]] for column in rows)
    intron_uses = np.array([isoform[before[order]], np.cumsum(is_new) - 1], np.int32)

    total = line_length + minus_origin
    alone = np.flatnonzero(np.bincount(isoform)[isoform] == 1)
    chromosome_end = origin[alone] + np.diff(targets.line_bounds)[table["chromosome"][isoform[alone]]]
    beside = np.array([starts[alone] - _BESIDE[::-1, None], ends[alone] + _BESIDE[:, None]])  # (side, edge, isoform)
    beside = beside.clip(origin[alone], chromosome_end)
    segments = cut_at(np.r_[starts, ends, _cuts_within(intron_starts, intron_ends), beside.ravel()], total)
    line = Line(segments, targets.line_bounds, minus_origin, is_exonic=np.zeros(0, bool))
    exon_runs = _runs_of(line, starts, ends, gene[isoform])
    intron_runs = _runs_of(line, intron_starts, intron_ends, intron_gene)
    line = line._replace(is_exonic=exon_runs.sum_per_segment(np.ones(len(starts)), len(segments.edges) - 1) > 0)
    sites, intron_sites = sites_of(intron_runs.first, intron_runs.end)
    intronless = Stretches._make(column[alone] for column in exon_runs)
    left, right = (Stretches(first, end, intronless.gene) for first, end in np.searchsorted(segments.edges, beside))
    return GeneSegments(
        line,
        exon_runs,
        isoform,
        intron_runs,
        intron_uses,
        sites,
        intron_sites,
        intronless,
        (left, right),
    )


def _runs_of(line: Line, starts: np.ndarray, ends: np.ndarray, gene: np.ndarray) -> Stretches:
    """Stretches of the tracks that begin and end at edges, as runs of segments."""
    runs = Stretches(np.empty(len(starts), np.int32), np.empty(len(starts), np.int32), gene)
    _find_runs(line, starts, ends, runs)
    return runs


@kernel
def _find_runs(line: Line, starts: np.ndarray, ends: np.ndarray, out: Stretches) -> None:
    for at in range(len(starts)):
        out.first[at] = segment_at(line.segments, starts[at])
        out.end[at] = segment_at(line.segments, ends[at] - 1) + 1


def _cuts_within(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The multiples of _LONGEST_IN_INTRON that lie in any of these stretches, whose starts ascend."""
    end_number = np.maximum.accumulate(ends // _LONGEST_IN_INTRON + 1)
    first_number = np.maximum(starts // _LONGEST_IN_INTRON + 1, np.r_[0, end_number][:-1])
    bounds = bounds_of(np.maximum(end_number - first_number, 0))
    return counted_from(first_number, bounds) * _LONGEST_IN_INTRON


@inline
def origin_of(line: Line, chromosome: int, is_minus: bool) -> int:
    """Where a strand of a chromosome begins on the tracks."""
    return line.chromosome_bounds[chromosome] + line.minus_origin * is_minus
