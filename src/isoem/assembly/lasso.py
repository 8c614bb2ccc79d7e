"""`--method lasso`, IsoLasso: non-negative least squares of the depths on the candidates, with an L1 penalty.

`selection` runs it on each locus, with the candidates from `paths`. A feature is a segment or a junction. Every well
covered feature must stay in some chosen isoform.
"""

import numpy as np
from scipy.optimize import nnls

from isoem.assembly.graph import Locus

_PENALTY = 2.0  # per unit of a new isoform's depth, over the root of the locus's highest depth
_LEAST_SHARE = 0.03  # of the locus's highest depth, from which an isoform is kept
_LEAST_DEPTH = 0.5  # reads, below which none is kept
_WELL_COVERED = 2  # times the least depth of an isoform, from which a feature must stay in one
_BASES_PER_OBSERVATION = 100  # about a read's length, over which a segment's depth counts as one observation
_MOST_OBSERVATIONS = 4  # of one segment
_PENALTY_SCALE = 1e-3  # the small e of `_penalised_system`
_CONSTRAINT_WEIGHT = 1e3  # of a row that holds a feature at the least depth; large, so that the fit must obey it
_CONSTRAINT_MARGIN = 1.1  # such a row aims this many times higher, since it is met only nearly
_ITERATIONS_PER_PATH = 100  # that the solver may take


def choose(locus: Locus, paths: np.ndarray) -> np.ndarray:
    """The new isoforms of a locus, as (paths, segments) by falling depth. `paths` are the candidates.

    Known isoforms take part in the fit, without a penalty.
    """
    paths = np.r_[locus.known, paths]
    is_new = np.arange(len(paths)) >= len(locus.known)
    junctions = locus.edges[locus.edges["is_junction"] > 0]
    design = _design_matrix(paths, junctions)
    depth = np.r_[locus.depth, junctions["count"]]
    rows, targets = _penalised_system(locus, design, depth, is_new)

    least_depth = max(_LEAST_SHARE * depth.max(), _LEAST_DEPTH)
    must_stay = (depth >= _WELL_COVERED * least_depth) & design.any(axis=1)
    is_constrained = np.zeros(len(depth), bool)
    while True:  # constrain the deepest feature that the fit leaves out, until there is none
        constraint_rows = _CONSTRAINT_WEIGHT * design[is_constrained]
        constraint_targets = np.full(len(constraint_rows), _CONSTRAINT_MARGIN * _CONSTRAINT_WEIGHT * least_depth)
        path_depth, _ = nnls(
            np.r_[rows, constraint_rows], np.r_[targets, constraint_targets], maxiter=_ITERATIONS_PER_PATH * len(paths)
        )
        is_left_out = must_stay & ~is_constrained & (design @ path_depth < least_depth)
        if not is_left_out.any():
            break
        is_constrained[np.argmax(is_left_out * depth)] = True

    order = np.argsort(-path_depth, kind="stable")
    is_kept = is_new & (path_depth >= least_depth)
    return paths[order[is_kept[order]]]


def _design_matrix(paths: np.ndarray, junctions: np.ndarray) -> np.ndarray:
    """(features, paths), with 1.0 where the path holds the feature. The segments come first, then the junctions."""
    tail = junctions["tail"]
    head = junctions["head"]
    segments_so_far = np.cumsum(paths, axis=1, dtype=np.int64)
    has_none_between = segments_so_far[:, head] - segments_so_far[:, tail] == 1
    has_junction = paths[:, tail] & paths[:, head] & has_none_between
    return np.c_[paths, has_junction].T.astype(float)


def _penalised_system(
    locus: Locus, design: np.ndarray, depth: np.ndarray, is_new: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and targets of the least squares problem: one for each feature, and a last for the L1 penalty.

    Errors are in units of counting noise. The last row's squared error is (e * sum(x) + penalty / 2e)^2, which goes to
    penalty * sum(x) and a constant as e goes to 0.
    """
    n_junctions = len(depth) - len(locus.start)
    segment_observations = np.minimum((locus.end - locus.start) / _BASES_PER_OBSERVATION, _MOST_OBSERVATIONS)
    weight = np.sqrt(np.r_[segment_observations, np.ones(n_junctions)] / (depth + 1))
    penalty = _PENALTY / np.sqrt(depth.max() + 1)
    rows = np.r_[design * weight[:, None], [_PENALTY_SCALE * is_new]]
    targets = np.r_[depth * weight, -penalty / (2 * _PENALTY_SCALE)]
    return rows, targets
