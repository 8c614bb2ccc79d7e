"""Setting the evidence against the targets: the line sweep runs once for each route, and gives the `Paths`."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from isoem.formats.alignments.rows import REVERSE, SECOND_MATE
from isoem.log import Log
from isoem.rnaseq.compatibility.compatibilities import Compatibilities, joined
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.evidence.chunks import Chunk
from isoem.rnaseq.evidence.evidence import Evidence
from isoem.rnaseq.evidence.operons import NO_PIECES, Pieces, cistrons_of, cut_into_genes
from isoem.rnaseq.evidence.paths import Paths, joined_paths, paths_of
from isoem.rnaseq.evidence.routes import RouteMap, routes_of
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reads.fragments import Fragments
from isoem.runtime.paging import GrowingTuple, release_pages
from isoem.runtime.workers import Workers

TRAINING_FRAGMENTS = 400_000  # they give the mean length to a tenth of a base
_MOST_TRAINING_ENTRIES = 6_000_000  # bounds the memory where each fragment fits very many targets
_TRAINING_PARTS = 4  # for threads to share


class Unfit(NamedTuple):
    """Where the fragments lie that touch a target and fit none. All are per placement of a route."""

    chromosome: np.ndarray
    position: np.ndarray  # of an aligned base of its first row
    read_1_is_reverse: np.ndarray
    weight: np.ndarray  # in fragments; the placements of one share it


class SweptEvidence(NamedTuple):
    """What the sweep makes of a sample."""

    paths: Paths
    other_fates: np.ndarray  # as in `PlacedReads`, with the fragments that fit no target
    unfit: Unfit
    pieces: Pieces


def swept_evidence(
    evidence: Evidence,
    sample: Sample,
    strandedness: str,
    where: RouteMap,
    tallies: Sequence[Callable[[Fragments], None]],
    workers: Workers,
    log: Log,
) -> SweptEvidence:
    """Each of the `tallies` is shown all fragments on the way, on any thread."""
    other_fates = evidence.reads.other_fates.copy()
    cistrons = cistrons_of(sample.index.reference) if evidence.has_long_reads else None
    all_pieces = GrowingTuple()
    all_pieces.append(NO_PIECES)
    all_unfit = GrowingTuple()
    all_unfit.append(Unfit(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, bool), np.zeros(0)))

    def sweep_chunk(chunk: Chunk) -> SweptEvidence:
        weighted = evidence.fragments(chunk, sample)
        for tally in tallies:
            tally(weighted.fragments)
        pieces = NO_PIECES
        if cistrons:
            weighted, pieces = cut_into_genes(weighted, cistrons, sample.chromosome_of, strandedness)
        fragments = weighted.fragments
        routes = routes_of(weighted, sample, where)
        is_first = np.zeros(len(fragments.fates), bool)
        is_first[routes.first_fragment] = True
        firsts = fragments._replace(
            placements=fragments.placements.compress(is_first[fragments.placements["fragment"]])
        )
        parts = list(sample.compatibilities(firsts))
        for part in parts:
            is_first[part.fragment] = False
        first = routes.first_fragment
        n_unfit = np.bincount(routes.route) * is_first[first]
        unfit = fates.count_by_well(fragments.fates[first], fragments.wells[first], n_unfit, len(other_fates))
        release_pages()
        in_genes = np.zeros(len(is_first))
        in_genes[first] = n_unfit * (fragments.fates[first] == fates.NO_FITTING_ISOFORM)
        return SweptEvidence(paths_of(weighted, routes, parts), unfit, _unfit(firsts, in_genes, sample), pieces)

    def all_paths() -> Iterator[Paths]:
        with log.progress("Matching", len(evidence.reads.chunks), "chunk") as advance:
            for own in workers.map(sweep_chunk, evidence.reads.chunks):
                other_fates[:] += own.other_fates
                all_unfit.append(own.unfit)
                all_pieces.append(own.pieces)
                advance(1)
                yield own.paths

    paths = joined_paths(all_paths())
    return SweptEvidence(paths, other_fates, all_unfit.whole(), all_pieces.whole())


def _unfit(fragments: Fragments, counts: np.ndarray, sample: Sample) -> Unfit:
    """The places of the fragments that have `counts`: the middle of an inner block, or else of the first."""
    placements = fragments.placements[counts[fragments.placements["fragment"]] > 0]
    fragment = placements["fragment"]
    rows = fragments.rows[placements["first"]]
    introns = np.vstack([fragments.introns, np.zeros(fragments.introns.shape[1], np.int32)]).astype(np.int64)
    block = rows["n_introns"].astype(np.int64) // 2
    after = fragments.intron_bounds[placements["first"]] + block  # the intron after that block
    start = np.where(block > 0, introns[after - 1, 1], rows["start"])
    end = np.where(block < rows["n_introns"], introns[after, 0], rows["end"])
    faces_read_1 = (rows["flags"] & SECOND_MATE != 0) & (not sample.geometry.mates_on_one_strand)
    chromosome = np.append(sample.chromosome_of, -1)[rows["contig"]]
    count = counts[fragment] / np.bincount(fragment)[fragment]
    unfit = Unfit(chromosome, (start + end) // 2, (rows["flags"] & REVERSE != 0) != faces_read_1, count)
    return Unfit._make(column[chromosome >= 0] for column in unfit)


def training_sample(evidence: Evidence, sample: Sample, workers: Workers) -> list[Compatibilities]:
    """The compatibilities of every so many fragments along the genome, from which the library's type is learned."""
    chunks = evidence.reads.chunks
    every = max(evidence.reads.n_fragments // TRAINING_FRAGMENTS, 1)

    def sweep_chunk(chunk: Chunk) -> list[Compatibilities]:
        parts: list[Compatibilities] = []
        for part in sample.compatibilities(evidence.fragments(chunk, sample, every).fragments):
            parts.append(part)
            if sum(len(own.entries) for own in parts) * len(chunks) > _MOST_TRAINING_ENTRIES:
                break
        return parts

    parts = [part for own in workers.map(sweep_chunk, chunks) for part in own]
    return [joined(parts[first::_TRAINING_PARTS]) for first in range(min(_TRAINING_PARTS, len(parts)))]
