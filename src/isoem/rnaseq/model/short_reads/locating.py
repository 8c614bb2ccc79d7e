"""Finding the pieces in which a fragment begins and ends, and its weight there once the model is fitted."""

import numpy as np

from isoem.formats.alignments.rows import EDGE_BASES
from isoem.rnaseq.compatibility.compatibilities import KNOWN_START, PAIRED, Compatibilities
from isoem.rnaseq.model.chains import END, START
from isoem.rnaseq.model.fit.problem import BOTH_ENDS, ONLY_END, ONLY_START, ROW_ENTRY
from isoem.rnaseq.model.fit.rows import PieceEdges, piece_at
from isoem.rnaseq.reads.quality import UNKNOWN_BASE
from isoem.runtime.bits import wide
from isoem.runtime.jit import kernel

NO_PIECE = 3  # the kind of an entry that is ruled out, or whose target has no pieces


def located(found: Compatibilities, log_weights: np.ndarray, edges: PieceEdges) -> np.ndarray:
    """The ROW_ENTRY of each entry, without its weight. Those beyond their target's pieces are ruled out in place."""
    out = np.empty(len(found.entries), ROW_ENTRY)
    _locate(found, edges, log_weights, out)
    return out


@kernel
def _locate(found: Compatibilities, edges: PieceEdges, log_weights: np.ndarray, out: np.ndarray) -> None:
    entries = found.entries
    for fragment in range(len(found.fragment)):
        first = found.bounds[fragment]
        size = found.bounds[fragment + 1] - first
        for at in range(first, first + size):
            entry = entries[at]
            target = entry["target"]
            out[at]["kind"] = NO_PIECE
            if edges.first[target] == edges.end[target] or log_weights[at] == -np.inf:
                continue
            before = max(edges.left[edges.first[target]] - entry["start"], 0)
            after = max(entry["end"] - edges.right[edges.end[target] - 1], 0)
            if max(before, after) > EDGE_BASES:
                log_weights[at] = -np.inf
                continue
            log_weights[at] -= UNKNOWN_BASE * (before + after)
            # The fragment before is mostly of the same path, and lies close by.
            is_known = at >= size and entries[at - size]["target"] == target and out[at - size]["kind"] != NO_PIECE
            start = piece_at(edges, target, entry["start"], wide(out[at - size]["start"]) if is_known else -1)
            out[at]["start"] = start
            out[at]["end"] = piece_at(
                edges, target, entry["end"] - 1, wide(out[at - size]["end"]) if is_known else start
            )
            sides = entry["flags"] & PAIRED
            out[at]["kind"] = BOTH_ENDS if sides == PAIRED else ONLY_START if sides == KNOWN_START else ONLY_END


@kernel
def add_factors(pieces: np.ndarray, factors: np.ndarray, log_weights: np.ndarray) -> None:
    """Multiply each entry's weight by the factors of its `pieces`, which are as from `located`."""
    for at, entry in enumerate(pieces):
        if entry["kind"] == BOTH_ENDS:
            log_weights[at] += np.log(factors[entry["start"], START] * factors[entry["end"], END])
        elif entry["kind"] != NO_PIECE:
            log_weights[at] += np.log(factors[entry["end"] if entry["kind"] else entry["start"], 2 + entry["kind"]])
