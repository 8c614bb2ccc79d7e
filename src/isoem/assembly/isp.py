"""`--method isp`: the iterative shortest path, for one or several samples. `selection` runs it on each locus.

Each round takes the lightest path through the `graph`, rewarded for the fragments whose two ends it holds. Then the
path's reads are removed and the weights worsened, until no path weighs less than 0.

A round is an integer program for HiGHS. Its variables lie between 0 and 1, and are in this order: whether the path
holds each segment, takes each edge, starts at each segment, stops at each segment, and holds each pair of ends.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.special import xlogy

from isoem.assembly.graph import Locus
from isoem.assembly.paths import MIXED, flow_of, strand_of
from isoem.formats.annotation.transcripts import UNKNOWN_STRAND
from isoem.rnaseq.evidence.junctions import UNIT

_MOST_ROUNDS = 12  # and so the most isoforms in a locus
_WORSENING = 1.1  # the factor by which weights worsen in each round, and an edge's again with each use
_PATH_COST = 2.0  # added to the weight of every path
_FULL_SEGMENT = 150  # bases from which a segment has its whole weight
_LEAST_SHARE = 0.03  # of the locus's highest depth, below which a segment only costs
_MOST_PAIRS = 100  # pairs of ends that are rewarded, which bounds the size of the program
_PAIR_REWARD = 0.5  # per unit of the logarithm of a pair's fragments

# Comparing segments across samples, by the Jensen-Shannon distance (0 to 1) between their shares of the samples.
_FEWEST_SAMPLES = 3
_FEWEST_BASES = 10_000  # aligned to a segment in all samples, for it to be compared
_MOST_COMPARED = 100  # segments, since each two of them may add a constraint
_TOGETHER = 0.02  # the distance below which a path holds both segments or neither
_APART = 0.7  # the distance above which a path holds at most one


class _Constraints(NamedTuple):
    """Rows of the program, low <= row @ variables <= high, with a sparse block for each kind of variable they use."""

    n_rows: int
    low: int
    high: int
    segments: sparse.sparray | None = None
    edges: sparse.sparray | None = None
    starts: sparse.sparray | None = None
    stops: sparse.sparray | None = None
    pairs: sparse.sparray | None = None


def choose(locus: Locus, by_sample: np.ndarray) -> np.ndarray:
    """The isoforms of a locus, as (paths, segments) in the order found. They may include known ones.

    `by_sample` is (samples, segments), with the aligned bases.
    """
    n_segments = len(locus.start)
    n_edges = len(locus.edges)
    if not n_edges:
        return np.ones((1, n_segments), np.uint8)
    pairs, pair_fragments = _end_pairs(locus)
    for path in locus.known:
        pair_fragments[path[pairs].all(axis=1)] = 0
    constraints = _constraints(locus, pairs, by_sample)
    length_weight = np.minimum((locus.end - locus.start) / _FULL_SEGMENT, 1)
    neutral_depth = 1 + _LEAST_SHARE * locus.depth.max()

    # The depths, the edges' counts and the pairs' fragments are what the paths so far have left.
    depth = locus.depth
    edges = locus.edges.copy()
    edge_uses = np.zeros(n_edges)
    paths = []
    for n_found in range(_MOST_ROUNDS):
        segment_weights = _segment_weights(depth, neutral_depth, length_weight, n_found)
        move_weights, is_possible = _move_weights(locus._replace(edges=edges), n_found + edge_uses)
        pair_weights = -_PAIR_REWARD * np.log1p(pair_fragments / neutral_depth)
        weights = np.r_[segment_weights, move_weights, pair_weights]
        upper_bounds = np.r_[np.ones(n_segments), is_possible, pair_fragments > 0]
        is_integer = np.arange(len(weights)) < n_segments + n_edges
        solved = milp(weights, constraints=constraints, bounds=Bounds(0, upper_bounds), integrality=is_integer)
        if solved.x is None or solved.fun + _PATH_COST >= 0:
            break
        path = (solved.x[:n_segments] > 0.5).astype(np.uint8)
        is_used = solved.x[n_segments : n_segments + n_edges] > 0.5
        paths.append(path)

        # The path's own depth is that of its weakest junction, which is clear of the ramps at its ends.
        junction_reads = edges["count"][is_used & (edges["is_junction"] > 0)]
        path_depth = junction_reads.min() if len(junction_reads) else np.average(depth, weights=path * length_weight)
        depth = np.maximum(depth - path_depth * path, 0)
        edges["count"] = np.maximum(edges["count"] - path_depth * is_used, 0)
        edge_uses += is_used
        pair_fragments[path[pairs].all(axis=1)] = 0

    on_one_strand = [path for path in paths if strand_of(locus, path) != MIXED]
    return np.array(on_one_strand, np.uint8).reshape(-1, n_segments)


def _end_pairs(locus: Locus) -> tuple[np.ndarray, np.ndarray]:
    """The commonest first and last segments of fragments, as (pairs, 2), and the fragments of each pair.

    Only pairs with another segment between them count.
    """
    classes = locus.read_classes
    pairs, pair_of_class = np.unique(np.c_[classes["left_first"], classes["right_last"]], axis=0, return_inverse=True)
    is_distant = pairs[:, 1] > pairs[:, 0] + 1
    fragments = np.bincount(pair_of_class.ravel(), classes["weight"]) / UNIT * is_distant
    n_kept = min(_MOST_PAIRS, np.count_nonzero(fragments))
    commonest = np.argsort(-fragments, kind="stable")[:n_kept]
    return pairs[commonest], fragments[commonest]


def _segment_weights(depth: np.ndarray, neutral_depth: float, length_weight: np.ndarray, n_found: int) -> np.ndarray:
    """The weight of each segment after `n_found` rounds. It is negative, a gain, where the segment is deep."""
    gains = length_weight * np.log((depth + 1) / neutral_depth)
    worsening = _WORSENING**n_found
    return -np.where(gains > 0, gains / worsening, gains * worsening)


def _move_weights(locus: Locus, times_worsened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each edge, start and stop, in that order, and whether it is possible at all.

    A weight is minus the log of the share of the reads that make the move. `times_worsened` is per edge.
    """
    flow = flow_of(locus, UNKNOWN_STRAND)
    shares = np.r_[flow.forward * flow.backward, flow.starts, flow.stops]
    is_possible = shares > 0
    weights = -np.log(np.where(is_possible, shares, 1))
    weights[: len(locus.edges)] *= _WORSENING**times_worsened
    return weights, is_possible


def _constraints(locus: Locus, pairs: np.ndarray, by_sample: np.ndarray) -> LinearConstraint:
    """The constraints that make the variables one path, and keep it in line with the samples."""
    n_segments = len(locus.start)

    def picking(segments: np.ndarray) -> sparse.csr_array:
        """A matrix whose row i has a 1 in column segments[i]."""
        rows = np.arange(len(segments))
        return sparse.csr_array((np.ones(len(segments)), (rows, segments)), (len(segments), n_segments))

    each_segment = sparse.eye_array(n_segments)
    each_pair = sparse.eye_array(len(pairs))
    entering = picking(locus.edges["head"]).T
    leaving = picking(locus.edges["tail"]).T
    no_edges = sparse.csr_array((1, len(locus.edges)))
    all_segments = sparse.csr_array(np.ones((1, n_segments)))
    together, apart = _related_segments(by_sample)
    groups = [
        # A segment of the path is entered by one edge or is the start, and is left by one edge or is the stop.
        _Constraints(n_segments, low=0, high=0, segments=-each_segment, edges=entering, starts=each_segment),
        _Constraints(n_segments, low=0, high=0, segments=-each_segment, edges=leaving, stops=each_segment),
        # There is one start.
        _Constraints(1, low=1, high=1, edges=no_edges, starts=all_segments),
        # A pair is rewarded only if the path holds its first segment, and its last.
        _Constraints(len(pairs), low=-1, high=0, segments=-picking(pairs[:, 0]), pairs=each_pair),
        _Constraints(len(pairs), low=-1, high=0, segments=-picking(pairs[:, 1]), pairs=each_pair),
        # The path holds both or neither of two segments that move together, and at most one of two that move apart.
        _Constraints(len(together), low=0, high=0, segments=picking(together[:, 0]) - picking(together[:, 1])),
        _Constraints(len(apart), low=0, high=1, segments=picking(apart[:, 0]) + picking(apart[:, 1])),
    ]
    blocks = [[group.segments, group.edges, group.starts, group.stops, group.pairs] for group in groups]
    low = np.concatenate([np.full(group.n_rows, group.low) for group in groups])
    high = np.concatenate([np.full(group.n_rows, group.high) for group in groups])
    return LinearConstraint(sparse.block_array(blocks), low, high)


def _related_segments(by_sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The well covered segments that move together across the samples, and those that move apart; both (pairs, 2)."""
    most_compared = _MOST_COMPARED if len(by_sample) >= _FEWEST_SAMPLES else 0
    compared = np.flatnonzero(by_sample.sum(axis=0) >= _FEWEST_BASES)[:most_compared]
    shares = by_sample[:, compared] / by_sample[:, compared].sum(axis=0)
    first, second = np.triu_indices(len(compared), 1)

    entropy = _entropy(shares)
    entropy_of_mean = _entropy((shares[:, first] + shares[:, second]) / 2)
    divergence = entropy_of_mean - (entropy[first] + entropy[second]) / 2
    distance = np.sqrt(np.maximum(divergence, 0) / np.log(2))
    pairs = np.c_[compared[first], compared[second]]
    return pairs[distance < _TOGETHER], pairs[distance > _APART]


def _entropy(shares: np.ndarray) -> np.ndarray:
    """The entropy of each column, in nats."""
    return -xlogy(shares, shares).sum(axis=0)
