"""The candidates: the chains that one edit makes of another.

An edit leaves a chain at one of its junctions, to the left or to the right. It takes up to two other junctions, and
then ends, comes back to the chain, or follows a template to its end. A *template* is a known isoform, or a new one
that has been accepted.
"""

from typing import NamedTuple

import numpy as np

from isoem.assembly.discovery.odds import LEFT, RIGHT
from isoem.assembly.discovery.short_reads.loci import Locus
from isoem.runtime.bits import mix
from isoem.runtime.jit import allocating_subroutine, inline, subroutine

_LEAST_COVER = 0.15  # of the reads of the weaker of its two junctions, that all parts of a new exon must have
_LONGEST_NEW_EXON = 10_000  # bases


class Graph(NamedTuple):
    """Which junction may follow which."""

    is_exon: np.ndarray  # (junctions, junctions): whether the reads allow an exon from the first to the second
    is_known_exon: np.ndarray  # the same for the annotation
    ends: np.ndarray  # (junctions, 2): by side, where an isoform ends whose outermost junction this is


class Pool(NamedTuple):
    """Distinct chains."""

    chains: np.ndarray  # (rows, junctions)
    hashes: np.ndarray
    size: np.ndarray  # one element, so that kernels can change it


@allocating_subroutine
def new_pool(n_rows: int, n_junctions: int) -> Pool:
    return Pool(np.empty((n_rows + 1, n_junctions), np.uint8), np.empty(n_rows + 1, np.int64), np.zeros(1, np.int64))


@subroutine
def add_chain(pool: Pool, chain: np.ndarray) -> int:
    """Add a chain unless it is there already or the pool is full. Returns its row, or -1."""
    state = 0
    for junction in range(len(chain)):
        if chain[junction]:
            state = mix(state, junction + 1)
    size = pool.size[0]
    for row in range(size):
        if pool.hashes[row] == state:
            return row
    if size == len(pool.hashes):
        return -1
    for junction in range(len(chain)):
        pool.chains[size, junction] = chain[junction]
    pool.hashes[size] = state
    pool.size[0] += 1
    return size


@inline
def next_in(chain: np.ndarray, junction: int, step: int) -> int:
    """The chain's next junction after this one to the left (a step of -1) or the right (1), or -1."""
    junction += step
    while 0 <= junction < len(chain):
        if chain[junction]:
            return junction
        junction += step
    return -1


@inline
def outermost(chain: np.ndarray, side: int) -> int:
    return next_in(chain, -1, 1) if side == LEFT else next_in(chain, len(chain), -1)


@allocating_subroutine
def graph_of(locus: Locus, weights: np.ndarray) -> Graph:
    """`weights` are per known isoform. The weightiest that ends at a splice site says where."""
    n_junctions = len(locus.tail)
    is_known_exon = np.zeros((n_junctions, n_junctions), np.bool_)
    ends = np.empty((n_junctions, 2), np.int64)
    best = np.zeros((n_junctions, 2))
    for junction in range(n_junctions):
        ends[junction, LEFT] = locus.end[locus.tail[junction]]
        ends[junction, RIGHT] = locus.start[locus.head[junction]]
    for row, chain in enumerate(locus.known):
        junction = outermost(chain, LEFT)
        while junction >= 0:
            following = next_in(chain, junction, 1)
            if following >= 0:
                is_known_exon[junction, following] = True
            junction = following
        for side in range(2):
            sites = locus.tail if side == LEFT else locus.head
            last = outermost(chain, side)
            for junction in range(n_junctions if last >= 0 else 0):
                if sites[junction] == sites[last] and weights[row] > best[junction, side]:
                    best[junction, side] = weights[row]
                    ends[junction, side] = locus.known_ends[row, side]

    is_exon = np.zeros((n_junctions, n_junctions), np.bool_)
    for left in range(n_junctions):
        for right in range(left + 1, n_junctions):
            is_exon[left, right] = _is_covered(locus, left, right)
    return Graph(is_exon, is_known_exon, ends)


@inline
def _is_covered(locus: Locus, left: int, right: int) -> bool:
    first = locus.head[left]
    last = locus.tail[right]
    reads = min(locus.reads[left], locus.reads[right])
    if first > last or not reads or locus.strand[left] * locus.strand[right] < 0:
        return False
    if locus.end[last] - locus.start[first] > _LONGEST_NEW_EXON:
        return False
    for segment in range(first, last + 1):
        if locus.depth[segment] < _LEAST_COVER * reads:
            return False
        if segment < last:
            is_joined = locus.crossing[segment] or (locus.is_exonic[segment] and locus.is_exonic[segment + 1])
            if not is_joined or locus.crossing[segment] + 0.5 < _LEAST_COVER * reads:
                return False
    return True


@inline
def _joins(graph: Graph, junction: int, other: int, step: int) -> bool:
    return graph.is_exon[junction, other] if step > 0 else graph.is_exon[other, junction]


@inline
def _copy_past(source: np.ndarray, junction: int, step: int, out: np.ndarray) -> None:
    for other in range(junction + step, len(out) if step > 0 else -1, step):
        out[other] = source[other]


@allocating_subroutine
def add_edits(chain: np.ndarray, templates: np.ndarray, graph: Graph, locus: Locus, pool: Pool) -> None:
    """Add all chains that one edit makes of this one."""
    nothing = np.zeros(len(chain), np.uint8)
    edited = chain.copy()
    for junction in range(len(chain)):
        if not chain[junction]:
            continue
        for step in (-1, 1):
            edited[:] = chain
            _copy_past(nothing, junction, step, edited)
            add_chain(pool, edited)
            usual = next_in(chain, junction, step)
            for first in range(len(chain)):
                if first == usual or not _joins(graph, junction, first, step):
                    continue
                edited[first] = 1
                comes_back = _add_endings(edited, first, step, chain, templates, graph, pool)
                for second in range(len(chain) if not comes_back or not locus.is_known[first] else 0):
                    if _joins(graph, first, second, step):
                        edited[second] = 1
                        _add_endings(edited, second, step, chain, templates, graph, pool)
                        edited[second] = 0
                edited[first] = 0


@subroutine
def _add_endings(
    edited: np.ndarray, last: int, step: int, chain: np.ndarray, templates: np.ndarray, graph: Graph, pool: Pool
) -> bool:
    """Add each way to go on from an edit's last junction. Returns whether one comes back to the chain."""
    add_chain(pool, edited)
    for template in templates:
        if template[last]:
            _copy_past(template, last, step, edited)
            add_chain(pool, edited)
    back = last if chain[last] else next_in(chain, last, step)
    while back >= 0 and back != last and not _joins(graph, last, back, step):
        back = next_in(chain, back, step)
    for other in range(last + step, len(chain) if step > 0 else -1, step):
        edited[other] = chain[other] * (back >= 0 and (other - back) * step >= 0)
    add_chain(pool, edited)
    for other in range(last + step, len(chain) if step > 0 else -1, step):
        edited[other] = 0
    return back >= 0
