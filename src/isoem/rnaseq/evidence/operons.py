"""Long reads that span several genes, as in operons and mitochondria. Each is cut into one piece for every gene.

Only genes without introns are taken together, and none that lies within another, as a small RNA may.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.alignments.rows import REVERSE
from isoem.formats.annotation.transcripts import MINUS, PLUS, merge_intervals, position_keys
from isoem.rnaseq.evidence.shapes import Weighted
from isoem.rnaseq.reads.fragments import Fragments
from isoem.rnaseq.reference.matching import Reference
from isoem.runtime.arrays import bounds_of, counted_from, joint_keys, row_of_each, run_starts

_LEAST_OVERLAP = 50  # bases of a gene alone that a read must have; fewer may be a neighbour's UTR
_LEAST_COVERED = 0.6  # of a read, in genes; a host's intron with a few small RNAs in it has far less
_CLEARLY_WORSE = 2.0  # nats, from which a read's other placement is no rival


class Cistrons(NamedTuple):
    """One strand's genes, in order. Each begins and ends after the one before."""

    gene: np.ndarray
    start: np.ndarray  # keys of chromosome and position, as is the next
    end: np.ndarray


class Pieces(NamedTuple):
    """What some reads were cut into. All are per piece."""

    gene: np.ndarray
    depth: np.ndarray  # the bases that the machine had read of its molecule when it came to this gene


NO_PIECES = Pieces(np.zeros(0, np.int64), np.zeros(0, np.int64))


def cistrons_of(reference: Reference) -> dict[int, Cistrons]:
    """By strand."""
    isoforms = reference.isoforms
    gene = reference.catalogue.gene[isoforms.transcript]
    is_intronless = np.bincount(gene, np.diff(isoforms.exon_bounds) > 1)[gene] == 0
    by_strand = {}
    for strand in (PLUS, MINUS):
        own = np.flatnonzero(is_intronless & (isoforms.strand == strand))
        _, first, copy = np.unique(joint_keys(gene[own], isoforms.chromosome[own]), True, True)
        copy, start, end = merge_intervals(copy, isoforms.starts[own], isoforms.ends[own])
        isoform = own[first[copy]]
        start, end = (position_keys(isoforms.chromosome[isoform], edge) for edge in (start, end))
        order = np.lexsort((-end, start))
        furthest_before = np.maximum.accumulate(np.r_[0, end[order]])[:-1]
        order = order[(start + end)[order] // 2 >= furthest_before]
        by_strand[strand] = Cistrons(gene[isoform[order]], start[order], end[order])
    return by_strand


def cut_into_genes(
    weighted: Weighted, cistrons: dict[int, Cistrons], chromosome_of: np.ndarray, strandedness: str
) -> tuple[Weighted, Pieces]:
    """The fragments with the pieces in the place of the reads that they were cut from."""
    fragments = weighted.fragments
    placements = _clear_placements(fragments)
    rows = fragments.rows[placements["first"]]
    chromosome = np.append(chromosome_of, -1)[rows["contig"]]
    is_whole = (rows["n_introns"] == 0) & (chromosome >= 0)
    placements, rows, chromosome = placements[is_whole], rows[is_whole], chromosome[is_whole]
    start, end = (position_keys(chromosome, rows[edge]) for edge in ("start", "end"))
    is_minus = (rows["flags"] & REVERSE != 0) != (strandedness == "reverse")

    spans = {strand: _spanned(own, start, end) for strand, own in cistrons.items()}
    if strandedness == "unstranded":
        is_minus = spans[MINUS][2] > spans[PLUS][2]
    parts = []
    for strand, own in cistrons.items():
        first, last, covered = spans[strand]
        is_cut = (is_minus == (strand == MINUS)) & (last - first > 1) & (covered >= _LEAST_COVERED * (end - start))
        bounds = bounds_of((last - first) * is_cut)
        read = row_of_each(bounds)
        cistron = counted_from(first, bounds)
        left = np.maximum(own.start[cistron] - start[read], 0)  # bases that the piece loses, as is the next
        right = np.maximum(end[read] - own.end[cistron], 0)
        parts.append((read, left, right, own.gene[cistron], left if strand == MINUS else right))
    read, left, right, gene, depth = map(np.concatenate, zip(*parts, strict=True))
    if not len(read):
        return weighted, NO_PIECES

    pieces = rows[read]
    pieces["start"] += left
    pieces["end"] -= right
    pieces["left_clip"] = pieces["right_clip"] = 0
    return _with_pieces(weighted, placements[read], pieces), Pieces(gene.astype(np.int64), depth)


def _clear_placements(fragments: Fragments) -> np.ndarray:
    """Each read's best placement, if it has no rival."""
    placements = fragments.placements[np.lexsort((fragments.placements["cost"], fragments.placements["fragment"]))]
    is_best = run_starts(placements["fragment"])
    has_rival = ~np.roll(is_best, -1) & (np.roll(placements["cost"], -1) < placements["cost"] + _CLEARLY_WORSE)
    return placements[is_best & ~has_rival]


def _spanned(cistrons: Cistrons, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each read, the first gene that it overlaps, one past the last, and about how many bases it has in them."""
    own_start = np.maximum(cistrons.start, np.r_[0, cistrons.end][:-1])  # of what a gene shares with no neighbour
    own_end = np.minimum(cistrons.end, np.r_[cistrons.start, cistrons.end[-1:]][1:])
    first = np.searchsorted(own_end, start + _LEAST_OVERLAP)
    last = np.maximum(np.searchsorted(own_start, end - _LEAST_OVERLAP, "right"), first)
    before = bounds_of(cistrons.end - cistrons.start)
    unread = (start - np.append(cistrons.start, 0)[first]).clip(0) + (np.r_[0, cistrons.end][last] - end).clip(0)
    return first, last, (before[last] - before[first] - unread) * (last > first)


def _with_pieces(weighted: Weighted, placements: np.ndarray, rows: np.ndarray) -> Weighted:
    """`placements` and `rows` are per piece, and the former are those of its read."""
    fragments = weighted.fragments
    read = placements["fragment"].copy()
    kept = np.flatnonzero(~np.isin(np.arange(len(fragments.fates)), read))
    others = fragments.placements[~np.isin(fragments.placements["fragment"], read)]
    others["fragment"] = np.searchsorted(kept, others["fragment"])
    placements["fragment"] = len(kept) + np.arange(len(read))
    placements["first"] = len(fragments.rows) + np.arange(len(read))
    placements["cost"] = 0
    source = np.r_[kept, read]
    fragments = fragments._replace(
        rows=np.concatenate([fragments.rows, rows]),
        intron_bounds=np.pad(fragments.intron_bounds, (0, len(read)), "edge"),
        placements=np.concatenate([others, placements]),
        fates=fragments.fates[source],
        labels=fragments.labels[source] if len(fragments.labels) else fragments.labels,
    )
    return Weighted(fragments, weighted.multiplicity[source])
