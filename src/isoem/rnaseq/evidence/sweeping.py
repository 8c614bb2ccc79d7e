"""Setting the evidence against the targets: the line sweep runs once for each route, and gives the `Paths`."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from isoem.log import Log
from isoem.rnaseq.compatibility.compatibilities import Compatibilities, joined
from isoem.rnaseq.compatibility.sample import Sample
from isoem.rnaseq.evidence.chunks import Chunk
from isoem.rnaseq.evidence.evidence import Evidence
from isoem.rnaseq.evidence.paths import Paths, joined_paths, paths_of
from isoem.rnaseq.evidence.routes import RouteMap, routes_of
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reads.fragments import Fragments
from isoem.runtime.paging import release_pages
from isoem.runtime.workers import Workers

TRAINING_FRAGMENTS = 400_000  # they give the mean length to a tenth of a base
_MOST_TRAINING_ENTRIES = 6_000_000  # bounds the memory where each fragment fits very many targets
_TRAINING_PARTS = 4  # for threads to share


class SweptEvidence(NamedTuple):
    """What the sweep makes of a sample."""

    paths: Paths
    other_fates: np.ndarray  # as in `PlacedReads`, with the fragments that fit no target


def swept_evidence(
    evidence: Evidence,
    sample: Sample,
    where: RouteMap,
    tallies: Sequence[Callable[[Fragments], None]],
    workers: Workers,
    log: Log,
) -> SweptEvidence:
    """Each of the `tallies` is shown all fragments on the way, on any thread."""
    other_fates = evidence.reads.other_fates.copy()

    def sweep_chunk(chunk: Chunk) -> SweptEvidence:
        weighted = evidence.fragments(chunk, sample)
        fragments = weighted.fragments
        for tally in tallies:
            tally(fragments)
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
        return SweptEvidence(paths_of(weighted, routes, parts), unfit)

    def all_paths() -> Iterator[Paths]:
        with log.progress("Matching", len(evidence.reads.chunks), "chunk") as advance:
            for own in workers.map(sweep_chunk, evidence.reads.chunks):
                other_fates[:] += own.other_fates
                advance(1)
                yield own.paths

    return SweptEvidence(joined_paths(all_paths()), other_fates)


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
