"""The steps from short reads to new isoforms: two passes over the evidence, and a search in each locus."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from isoem.assembly import graph
from isoem.assembly.discovery.junctions import Judged, pooled
from isoem.assembly.discovery.odds import LEFT, OUTWARD, RIGHT, probability_of
from isoem.assembly.discovery.proposals import Proposal, proposal_at
from isoem.assembly.discovery.short_reads.junctions import judged
from isoem.assembly.discovery.short_reads.library import LEARNING_LOCI, learned_library
from isoem.assembly.discovery.short_reads.loci import Loci, Locus, tiling
from isoem.assembly.discovery.short_reads.search import search
from isoem.assembly.junctions import Guides
from isoem.assembly.reads import Reads
from isoem.assembly.survey import TRIM, junctions_of
from isoem.formats.annotation.transcripts import Annotation
from isoem.log import Log
from isoem.rnaseq.evidence.intervals import IntervalSums, on_track, summed
from isoem.runtime.workers import Workers

_N_SPANS = 9  # quantiles of the fragments' lengths, which stand for all
_FEWEST_SPLICED = 5  # reads of a locus, for it to be searched
_LOCI_PER_TASK = 16
_SHORTEST_END = 50  # bases of a new first or last exon
_EXON_GAIN = 1.0  # nats, that a junction has from the reads of its exons
_TOGETHER = 0.6  # the chance that two far changes are of one isoform, which explains their like shares, and not of two
_FADED = 0.2  # of the reads of a terminal exon's junction; where fewer cover the exon, it has ended


class ShortSample(NamedTuple):
    """A sample of short reads, with what its training has shown."""

    load: Callable[[], Reads]
    strandedness: str
    length_probability: np.ndarray  # of its fragments
    read_length: int | None  # None for pairs


def _libraries(samples: list[ShortSample]) -> list[str]:
    """The library type that each is taken for. One unstranded sample makes all so."""
    own = [sample.strandedness for sample in samples]
    return ["unstranded"] * len(own) if "unstranded" in own else own


def short_read_junctions(samples: list[ShortSample], known: Annotation, guides: Guides, workers: Workers) -> Judged:
    def of_sample(sample: ShortSample, library: str) -> IntervalSums:
        return summed([on_track(table, library) for table in sample.load().map(junctions_of, workers)])

    libraries = _libraries(samples)
    return judged(pooled(map(of_sample, samples, libraries)), known, guides, "unstranded" not in libraries)


def short_read_proposals(
    samples: list[ShortSample], junctions: Judged, guides: Guides, n_chromosomes: int, workers: Workers, log: Log
) -> list[Proposal]:
    """The isoforms that the known ones of the `guides` lack."""
    libraries = _libraries(samples)
    is_stranded = "unstranded" not in libraries
    nodes = tiling(guides.known, junctions.junctions, n_chromosomes, is_stranded)

    def threaded(sample: ShortSample, library: str) -> graph.SegmentReads:
        thread = partial(graph.read_classes_of, library=library, nodes=nodes, junctions=junctions.junctions)
        return graph.joined(sample.load().map(thread, workers))

    length_weights, spans = _lengths(samples)
    reads = graph.joined(map(threaded, samples, libraries))
    loci = Loci(nodes, junctions, reads, guides.known, is_stranded, length_weights, float(spans.mean()))
    del reads
    searched = np.flatnonzero(loci.spliced_reads >= _FEWEST_SPLICED)
    deepest = searched[np.argsort(-loci.spliced_reads[searched], kind="stable")[:LEARNING_LOCI]]
    library = learned_library(length_weights, spans, [loci.locus(number) for number in deepest], workers)

    def search_all(numbers: np.ndarray) -> list[Proposal]:
        proposals = []
        for locus in map(loci.locus, numbers.tolist()):
            for chain, ends, strand, probability in zip(*search(locus, library), strict=True):
                if probability:
                    probability *= _chance_of_junctions(locus, chain, int(library.spans[-1]))
                    proposals.append(proposal_at(_edges(locus, chain, ends), int(strand), float(probability)))
        return proposals

    tasks = np.array_split(searched, len(searched) // _LOCI_PER_TASK + 1)
    proposals = []
    with log.progress("Discovering", len(tasks), "batch") as advance:
        for own in workers.map(search_all, tasks):
            proposals += own
            advance(1)
    return proposals


def _lengths(samples: list[ShortSample]) -> tuple[np.ndarray, np.ndarray]:
    """The `length_weights` and `spans` of a `Library`, from the mean distribution of fragment lengths."""
    size = max(max(len(own.length_probability), (own.read_length or 0) + 1) for own in samples)
    lengths, spans = np.zeros((2, size))
    for sample in sorted(samples, key=lambda own: (own.length_probability.tobytes(), own.read_length or 0)):
        own = np.pad(sample.length_probability, (0, size - len(sample.length_probability))) / len(samples)
        lengths += own
        spans += own if sample.read_length is None else (np.arange(size) == sample.read_length) / len(samples)
    quantiles = np.searchsorted(np.cumsum(spans), (np.arange(_N_SPANS) + 0.5) / _N_SPANS)
    return graph.length_weights_of(lengths), np.maximum(quantiles - 2 * TRIM, 1)


def _chance_of_junctions(locus: Locus, chain: np.ndarray, longest_span: int) -> float:
    """What the search leaves out: coverage says nothing of where a junction is, nor of which far ones go together."""
    junctions = np.flatnonzero(chain)
    is_new = ~locus.is_known[junctions]
    if not is_new.any():
        return 1.0
    exons = locus.end[locus.tail[junctions[1:]]] - locus.start[locus.head[junctions[:-1]]]
    is_far = np.diff(np.r_[0, np.cumsum(exons)][is_new]) > longest_span
    n_unlinked = int((is_far & (np.diff(np.flatnonzero(is_new)) > 1)).sum())
    return probability_of(locus.log_odds[junctions[is_new]].min() + _EXON_GAIN) * _TOGETHER**n_unlinked


def _edges(locus: Locus, chain: np.ndarray, ends: np.ndarray) -> list[int]:
    """The places of the edges of an isoform's exons."""
    junctions = np.flatnonzero(chain)
    sites = np.c_[locus.end[locus.tail[junctions]], locus.start[locus.head[junctions]]].ravel().tolist()
    left = int(ends[LEFT]) if ends[LEFT] != sites[0] else _faded(locus, junctions[0], LEFT)
    right = int(ends[RIGHT]) if ends[RIGHT] != sites[-1] else _faded(locus, junctions[-1], RIGHT)
    return [min(left, sites[0] - 1), *sites, max(right, sites[-1] + 1)]


def _faded(locus: Locus, junction: int, side: int) -> int:
    """Where the coverage past a junction ends, for an end that the search left open. The fit then moves it."""
    segment = (locus.tail if side == LEFT else locus.head)[junction]
    inner, outer = (locus.end, locus.start) if side == LEFT else (locus.start, locus.end)
    site = inner[segment]
    reach = _SHORTEST_END
    while 0 <= segment < len(inner) and locus.depth[segment] >= _FADED * locus.reads[junction]:
        reach = max(reach, abs(outer[segment] - site))
        segment += OUTWARD[side]
    return int(site + OUTWARD[side] * reach)
