"""Paths through a locus: the best supported maximal ones, and what is known of any one.

A path is a uint8 row with a 1 for each of its segments. It is maximal if it begins and ends at a dead end of the
`graph` or at a step in coverage. Its support is the depth at its start, times the share of the reads that start there,
take each of its edges and stop at its end. `cem` and `lasso` choose among the `candidates`.
"""

from typing import NamedTuple

import numpy as np

from isoem.assembly.graph import Locus
from isoem.formats.annotation.transcripts import MINUS, PLUS, UNKNOWN_STRAND
from isoem.runtime.jit import allocating, allocating_subroutine, kernel, subroutine

MOST_PATHS = 32  # of the best supported in a locus; the best through each other junction come on top
MOST_CANDIDATES = 96  # of both kinds together
MIXED = 2  # the strand of a path with junctions of both strands
NO_SEGMENT = -1
_PSEUDOCOUNT = 0.2  # reads added to each edge, so that one without reads can still be taken
_START_RAMP = 200  # bases from a transcript's start, over which its depth may still be rising
_PSEUDO_DEPTH = 1e-3  # added to the depth at a start, so that a path from a segment without reads has some support


class Flow(NamedTuple):
    """The reads as a random walk through a locus, from left to right or back.

    The walk ends at dead ends, and in part at steps in coverage.
    """

    forward: np.ndarray  # per edge, the chance that a walk to the right takes it from its tail
    backward: np.ndarray  # per edge, the chance that a walk to the left takes it from its head
    starts: np.ndarray  # per segment, the chance that a walk to the left ends there
    stops: np.ndarray  # per segment, the chance that a walk to the right ends there


class Outline(NamedTuple):
    """The segments at the ends of a path's outer exons, and its intron chain."""

    first: int
    last: int
    before_introns: int  # the last segment of the first exon; NO_SEGMENT without introns, as is the next
    after_introns: int  # the first segment of the last exon
    chain: int  # a hash of the intron chain; 0 without introns


def candidates(locus: Locus, most: int = MOST_PATHS) -> tuple[np.ndarray, bool]:
    """Distinct maximal paths by falling support, as (paths, segments), and whether the locus has more.

    They are the `most` best supported, and the best through each junction that these lack. If `most` is 1, there is
    only the best. An unstranded locus with junctions of both strands is searched once for each strand.
    """
    edge_strands = locus.edges["strand"]
    has_both_strands = locus.strand == UNKNOWN_STRAND and PLUS in edge_strands and MINUS in edge_strands
    paths_by_strand = []
    supports_by_strand = []
    n_maximal = 0.0
    for strand in (PLUS, MINUS) if has_both_strands else (UNKNOWN_STRAND,):
        paths, supports, n_paths = _best_paths(locus, flow_of(locus, strand), most)
        paths_by_strand.append(paths)
        supports_by_strand.append(supports)
        n_maximal += n_paths
    paths = np.concatenate(paths_by_strand)
    order = np.argsort(-np.concatenate(supports_by_strand), kind="stable")
    distinct = {paths[row].tobytes(): row for row in order.tolist()}
    limit = MOST_CANDIDATES if most > 1 else 1
    kept = list(distinct.values())[:limit]
    is_capped = most <= len(kept) < n_maximal
    return paths[kept], is_capped


@allocating
def flow_of(locus: Locus, strand: int) -> Flow:
    """The flow of a locus's reads. Unless `strand` is UNKNOWN_STRAND, junctions of the other strand get none."""
    n_segments = len(locus.start)
    n_edges = len(locus.edges)
    reads = np.zeros(n_edges)
    leaving = np.zeros(n_segments)
    entering = np.zeros(n_segments)
    for i in range(n_edges):
        edge = locus.edges[i]
        is_allowed = edge["strand"] * strand >= 0
        reads[i] = (edge["count"] + _PSEUDOCOUNT) * is_allowed
        leaving[edge["tail"]] += reads[i]
        entering[edge["head"]] += reads[i]

    forward = np.zeros(n_edges)
    backward = np.zeros(n_edges)
    for i in range(n_edges):
        if reads[i]:
            tail = locus.edges[i]["tail"]
            head = locus.edges[i]["head"]
            forward[i] = reads[i] / leaving[tail] * (1 - locus.fall[tail])
            backward[i] = reads[i] / entering[head] * (1 - locus.rise[head])

    starts = np.empty(n_segments)
    stops = np.empty(n_segments)
    for segment in range(n_segments):
        starts[segment] = locus.rise[segment] if entering[segment] else 1.0
        stops[segment] = locus.fall[segment] if leaving[segment] else 1.0
    return Flow(forward=forward, backward=backward, starts=starts, stops=stops)


@allocating
def _best_paths(locus: Locus, flow: Flow, most: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The candidates under one flow, their supports, and the number of all maximal paths."""
    n_segments = len(locus.start)
    support = np.zeros((n_segments + 1, most))
    came_from = np.zeros((n_segments + 1, most), np.int64)
    n_maximal = _rank_paths(locus, flow, support, came_from)

    paths = np.zeros((most + MOST_CANDIDATES, n_segments), np.uint8)
    supports = np.zeros(len(paths))
    n_paths = 0
    for rank in range(most):
        if support[n_segments, rank]:
            supports[n_paths] = support[n_segments, rank]
            _trace_back(came_from, rank, paths[n_paths])
            n_paths += 1

    to_left, to_right = likeliest_neighbours(locus, flow)
    while most > 1 and n_paths < len(paths):
        missing = _strongest_missing_junction(locus, flow, paths[:n_paths])
        if missing < 0:
            break
        junction = locus.edges[missing]
        path = paths[n_paths]
        walk(path, junction["tail"], to_left, path)
        walk(path, junction["head"], to_right, path)
        supports[n_paths] = junction["count"]
        n_paths += 1
    return paths[:n_paths], supports[:n_paths], n_maximal


@allocating_subroutine
def _rank_paths(locus: Locus, flow: Flow, support: np.ndarray, came_from: np.ndarray) -> float:
    """Find the k best paths by dynamic programming. Returns the number of all maximal paths.

    Both tables are (segments + 1, k). Row s gets the k best paths from a start to segment s, and the last row the k
    best whole paths. `came_from` holds the cell before, as segment * k + rank, or -1 at a path's start.
    """
    whole = len(locus.start)  # the last row
    most = support.shape[1]
    edges = locus.edges
    n_paths = np.zeros(whole + 1)  # floats, since the number can grow exponentially
    edge = 0
    for segment in range(len(locus.start)):
        if flow.starts[segment]:
            _offer(support[segment], came_from[segment], flow.starts[segment] * _starting_depth(locus, segment), -1)
            n_paths[segment] = 1
        while edge < len(edges) and edges[edge]["head"] == segment:
            tail = edges[edge]["tail"]
            share = flow.forward[edge]
            n_paths[segment] += n_paths[tail] * (share > 0)
            for rank in range(most):
                _offer(support[segment], came_from[segment], support[tail, rank] * share, tail * most + rank)
            edge += 1
        share = flow.stops[segment]
        if share:
            for rank in range(most):
                _offer(support[whole], came_from[whole], support[segment, rank] * share, segment * most + rank)
        n_paths[whole] += n_paths[segment] * (share > 0)
    return n_paths[whole]


@subroutine
def _starting_depth(locus: Locus, first: int) -> float:
    """The depth of a transcript that starts at a segment: the highest just after it, since depth ramps up."""
    depth = locus.depth[first]
    for segment in range(first + 1, len(locus.start)):
        if locus.start[segment] != locus.end[segment - 1] or locus.start[segment] - locus.start[first] >= _START_RAMP:
            break
        depth = max(depth, locus.depth[segment])
    return depth + _PSEUDO_DEPTH


@subroutine
def _offer(values: np.ndarray, labels: np.ndarray, value: float, label: int) -> None:
    """Insert a value and its label into a list in falling order, if it beats the last, which then drops out."""
    at = len(values) - 1
    if value > values[at]:
        while at and values[at - 1] < value:
            values[at] = values[at - 1]
            labels[at] = labels[at - 1]
            at -= 1
        values[at] = value
        labels[at] = label


@subroutine
def _trace_back(came_from: np.ndarray, rank: int, path: np.ndarray) -> None:
    """Mark the segments of the whole path of this rank, from the table of `_rank_paths`."""
    most = came_from.shape[1]
    cell = came_from[len(path), rank]
    while cell >= 0:
        segment = cell // most
        path[segment] = 1
        cell = came_from[segment, cell % most]


@subroutine
def _strongest_missing_junction(locus: Locus, flow: Flow, paths: np.ndarray) -> int:
    """The number of the junction edge with most reads that is in none of the paths, or -1."""
    best = -1
    most_reads = 0.0
    for i in range(len(locus.edges)):
        edge = locus.edges[i]
        is_stronger = edge["is_junction"] != 0 and flow.forward[i] != 0 and edge["count"] > most_reads
        if is_stronger and not _is_in_any(paths, edge["tail"], edge["head"]):
            best = i
            most_reads = edge["count"]
    return best


@subroutine
def _is_in_any(paths: np.ndarray, tail: int, head: int) -> bool:
    found = False
    for row in range(len(paths)):  # numba cannot compile any() of a generator
        found = found or has_edge(paths[row], tail, head)
    return found


@subroutine
def has_edge(path: np.ndarray, tail: int, head: int) -> bool:
    """Whether the path goes straight from segment `tail` to segment `head`."""
    if not (path[tail] and path[head]):
        return False
    following = tail + 1
    while not path[following]:
        following += 1
    return following == head


@allocating_subroutine
def likeliest_neighbours(locus: Locus, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
    """For each segment the likeliest next one to its left, and to its right; NO_SEGMENT where an end is likeliest."""
    to_left = np.full(len(locus.start), NO_SEGMENT)
    to_right = np.full(len(locus.start), NO_SEGMENT)
    left_chance = flow.starts.copy()
    right_chance = flow.stops.copy()
    for i in range(len(locus.edges)):
        tail = locus.edges[i]["tail"]
        head = locus.edges[i]["head"]
        if flow.backward[i] > left_chance[head]:
            left_chance[head] = flow.backward[i]
            to_left[head] = tail
        if flow.forward[i] > right_chance[tail]:
            right_chance[tail] = flow.forward[i]
            to_right[tail] = head
    return to_left, to_right


@subroutine
def walk(path: np.ndarray, segment: int, neighbours: np.ndarray, until: np.ndarray) -> int:
    """Add a segment to the path, then its neighbour and so on, up to the first that is in the path `until`.

    Returns that one, which is not added, or NO_SEGMENT if the walk ended first.
    """
    while segment >= 0 and not until[segment]:
        path[segment] = 1
        segment = neighbours[segment]
    return segment


@kernel
def strand_of(locus: Locus, path: np.ndarray) -> int:
    """The strand of the locus, or else of the path's junctions: PLUS, MINUS, UNKNOWN_STRAND or MIXED."""
    strand = locus.strand
    if strand != UNKNOWN_STRAND:
        return strand
    for i in range(len(locus.edges)):
        edge = locus.edges[i]
        if edge["strand"] != UNKNOWN_STRAND and has_edge(path, edge["tail"], edge["head"]):
            strand = edge["strand"] if strand == UNKNOWN_STRAND or strand == edge["strand"] else MIXED
    return strand


@kernel
def outline(locus: Locus, path: np.ndarray) -> Outline:
    first = NO_SEGMENT
    last = NO_SEGMENT
    before_introns = NO_SEGMENT
    after_introns = NO_SEGMENT
    chain = 0
    for segment in range(len(path)):
        if not path[segment]:
            continue
        if first == NO_SEGMENT:
            first = segment
        elif locus.end[last] < locus.start[segment]:  # an intron
            if before_introns == NO_SEGMENT:
                before_introns = last
            after_introns = segment
            chain += locus.hashes[last] + 3 * locus.hashes[segment]  # the factor tells an intron's two sides apart
        last = segment
    return Outline(first=first, last=last, before_introns=before_introns, after_introns=after_introns, chain=chain)
