"""Choosing the paths of every locus, on threads, and turning them into isoforms.

`steps` passes in the `graph` and a method (`cem`, `lasso` or `isp`). The isoforms go on to `naming`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from isoem.assembly.graph import Graph, Locus
from isoem.assembly.paths import candidates, outline, strand_of
from isoem.assembly.survey import TRIM
from isoem.formats.annotation.transcripts import UNKNOWN_STRAND, Isoforms, position_keys
from isoem.rnaseq.evidence.intervals import TRACK
from isoem.runtime.arrays import bounds_of, row_of_each
from isoem.runtime.workers import Workers

FEWEST_FRAGMENTS = 3  # in a locus, for it to be assembled
SHORTEST_TRANSCRIPT = 200  # bases
_LOCI_PER_CHUNK = 64  # at most, in one task for a worker

# A method. It returns a locus's paths, best first, and whether the locus had more candidates than were tried.
Chooser = Callable[[Locus], tuple[np.ndarray, bool]]


class Selection(NamedTuple):
    """The isoforms chosen in all loci."""

    isoforms: Isoforms  # by chromosome, start and end; their transcript numbers are not set yet
    n_loci: int  # that had enough fragments
    capped: list[int]  # the first places of the loci with more paths than were tried


class _ChosenPath(NamedTuple):
    strand: int
    segments: np.ndarray  # their numbers in the whole graph, ascending


def best_path(locus: Locus) -> tuple[np.ndarray, bool]:
    """The Chooser for a quick draft: only the best supported path."""
    paths, _ = candidates(locus, most=1)
    return paths, False


def select(graph: Graph, choose: Chooser, sizes: np.ndarray, workers: Workers, keep_known: bool = False) -> Selection:
    """The isoforms that `choose` finds in the graph. `sizes` are the chromosomes' lengths.

    Paths that repeat a known transcript are dropped, unless `keep_known` is set.
    """

    def solve(chunk: np.ndarray) -> tuple[list[_ChosenPath], list[int]]:
        chosen = []
        capped = []
        for number in chunk.tolist():
            locus = graph.locus(number)
            paths, is_capped = choose(locus)
            for path in _distinct(locus, paths, keep_known):
                chosen.append(_ChosenPath(strand_of(locus, path), locus.first + np.flatnonzero(path)))
            if is_capped:
                capped.append(int(locus.start[0]))
        return chosen, capped

    loci = np.flatnonzero(graph.fragments >= FEWEST_FRAGMENTS)
    chunks = np.array_split(loci, len(loci) // _LOCI_PER_CHUNK + 1)
    all_chosen = []
    all_capped = []
    for chosen, capped in workers.map(solve, chunks):
        all_chosen += chosen
        all_capped += capped

    isoforms = _isoforms_of(all_chosen, graph, sizes)
    isoforms = isoforms.take(np.flatnonzero(isoforms.lengths >= SHORTEST_TRANSCRIPT))
    order = np.lexsort((isoforms.ends, isoforms.starts, isoforms.chromosome))
    return Selection(isoforms=isoforms.take(order), n_loci=len(loci), capped=all_capped)


def _distinct(locus: Locus, paths: np.ndarray, keep_known: bool) -> list[np.ndarray]:
    """The first path with each intron chain, and then those without introns that overlap no other.

    Unless `keep_known` is set, the known isoforms count as already taken.
    """
    known = locus.known[:0] if keep_known else locus.known
    taken_chains = {outline(locus, path).chain for path in known}
    is_covered = known.any(axis=0)
    kept = []
    unspliced = []
    for path in paths:
        chain = outline(locus, path).chain
        if not chain:
            unspliced.append(path)
        elif chain not in taken_chains:
            taken_chains.add(chain)
            kept.append(path)
            is_covered |= path > 0
    for path in unspliced:
        if not (is_covered & path).any():
            kept.append(path)
            is_covered |= path > 0
    return kept


def _isoforms_of(paths: list[_ChosenPath], graph: Graph, sizes: np.ndarray) -> Isoforms:
    """The paths as isoforms on their chromosomes, with touching segments joined into exons."""
    segment_bounds = bounds_of(np.array([len(path.segments) for path in paths], np.int64))
    first_segment = segment_bounds[:-1]
    segments = np.concatenate([path.segments for path in paths]) if paths else np.zeros(0, np.int64)
    start = graph.nodes.start[segments]
    end = graph.nodes.end[segments]
    chromosome = start[first_segment] // (2 * TRACK)

    opens_exon = start != np.roll(end, 1)
    opens_exon[first_segment] = True
    closes_exon = np.roll(opens_exon, -1)
    exon_bounds = bounds_of(opens_exon)[segment_bounds]
    exon_start = start[opens_exon] % TRACK
    exon_end = end[closes_exon] % TRACK

    # Give back the bases that were trimmed from the outermost reads, as far as the chromosome goes.
    first_exon = exon_bounds[:-1]
    last_exon = exon_bounds[1:] - 1
    exon_start[first_exon] = np.maximum(exon_start[first_exon] - TRIM, 0)
    untrimmed_end = np.minimum(exon_end[last_exon] + TRIM, sizes[chromosome])
    exon_end[last_exon] = np.maximum(untrimmed_end, exon_end[last_exon])
    return Isoforms(
        transcript=np.zeros(len(paths), np.int32),
        chromosome=chromosome.astype(np.int32),
        strand=np.array([path.strand for path in paths], np.int8),
        exon_bounds=exon_bounds,
        exon_start=exon_start.astype(np.int32),
        exon_end=exon_end.astype(np.int32),
    )


def without_strandless_copies(new: Isoforms, known: Isoforms) -> Isoforms:
    """The new isoforms that are no copy of a known transcript without a strand. The graph is not told of those.

    A spliced isoform is a copy if it has the same intron chain, and an unspliced one if it overlaps an exon.
    """
    strandless = known.take(np.flatnonzero(known.strand == UNKNOWN_STRAND))
    if not len(strandless.strand):
        return new
    chains = {_intron_chain(strandless, i) for i in range(len(strandless.strand))}
    has_known_chain = np.array([_intron_chain(new, i) in chains for i in range(len(new.strand))], bool)
    is_spliced = np.diff(new.exon_bounds) > 1
    is_copy = np.where(is_spliced, has_known_chain, _overlaps_exons(new, strandless))
    return new.take(np.flatnonzero(~is_copy))


def _intron_chain(isoforms: Isoforms, i: int) -> tuple[int, ...]:
    """The chromosome of isoform i, and its introns' starts and ends."""
    return (int(isoforms.chromosome[i]), *isoforms.edges(i)[1:-1])


def _overlaps_exons(new: Isoforms, known: Isoforms) -> np.ndarray:
    """Whether a known exon has a base between each new isoform's start and end, on either strand."""
    chromosome = known.chromosome[row_of_each(known.exon_bounds)]
    start = np.sort(position_keys(chromosome, known.exon_start))
    end = np.sort(position_keys(chromosome, known.exon_end))
    n_begun_before_end = np.searchsorted(start, position_keys(new.chromosome, new.ends))
    n_ended_by_start = np.searchsorted(end, position_keys(new.chromosome, new.starts), "right")
    return n_begun_before_end > n_ended_by_start
