"""The weight of a fragment on a target in the published IsoEM: w = Q · f · O. Weights are held as their logs.

    Q  how well its bases match: the entry's cost, from `reads/quality.py` and `compatibility/`
    f  the chance of its length on this target, from `fragment_lengths.py`
    O  1 if its strand agrees with the library's, else 0, from `strandedness.py`

The fit (`fit/`) multiplies Q, O and a pair's f by the factors of the fragment's two ends.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference.classes import FragmentWeights
from isoem.rnaseq.compatibility.compatibilities import KNOWN_START, PAIRED, PAST_END, Compatibilities, prefetch_target
from isoem.rnaseq.model.short_reads.fragment_lengths import FragmentLengths
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES
from isoem.rnaseq.reads import fates
from isoem.runtime.jit import inline, kernel


class Weighed(NamedTuple):
    """The weights of some compatibilities, entry by entry, and the fate of each of their fragments."""

    weights: FragmentWeights
    fates: np.ndarray


class WeightTables(NamedTuple):
    """The factors f and O as tables for the kernel. Without the tables f is 1."""

    allowed_sides: int  # SENSE, ANTISENSE or both
    log_probability: np.ndarray = np.zeros(0)  # for pairs; by fragment length, as is the next
    cumulative: np.ndarray = np.zeros(0)  # for single reads


def weight_tables(strandedness: str, lengths: FragmentLengths) -> WeightTables:
    with np.errstate(divide="ignore"):
        return WeightTables(ALLOWED_SIDES[strandedness], np.log(lengths.probability), np.cumsum(lengths.probability))


def weigh_fragments(found: Compatibilities, tables: WeightTables, targets: np.ndarray) -> Weighed:
    weights = FragmentWeights(
        bounds=found.bounds,
        items=np.empty(len(found.entries), np.int32),
        log_weights=np.empty(len(found.entries), np.float32),
        multiplicity=np.ones(len(found.fragment), np.int64),
    )
    out = Weighed(weights, np.empty(len(found.fragment), np.uint8))
    _weigh(found, tables, targets, out)
    return out


def with_fates(weighed: Weighed, found: Compatibilities, targets: np.ndarray) -> Weighed:
    """The same, with the fates of the fragments that fit only in flanks which their isoforms do not reach."""
    _mend_fates(found, targets, weighed)
    return weighed


@kernel
def _weigh(found: Compatibilities, tables: WeightTables, targets: np.ndarray, out: Weighed) -> None:
    for fragment in range(len(out.fates)):
        fate = fates.WRONG_STRAND
        for at in range(found.bounds[fragment], found.bounds[fragment + 1]):
            prefetch_target(found.entries, at, targets)
            entry = found.entries[at]
            log_weight = -np.inf
            if entry["flags"] & tables.allowed_sides:  # O
                log_weight = _log_length_factor(entry, targets, tables)  # f
                log_weight -= entry["cost"]  # Q
                fate = max(fate, fates.ASSIGNED if log_weight > -np.inf else fates.TOO_LONG)
            out.weights.items[at] = entry["target"]
            out.weights.log_weights[at] = log_weight
        out.fates[fragment] = fate


@inline
def _log_length_factor(entry: np.void, targets: np.ndarray, tables: WeightTables) -> float:
    """log f: for a pair the chance of its length, and for a single read the chance that its fragment fits."""
    if entry["flags"] & PAIRED == PAIRED:
        size = entry["end"] - entry["start"]
        if size < len(tables.log_probability):
            return tables.log_probability[size]
        return -np.inf if len(tables.log_probability) else 0.0
    if not len(tables.cumulative):
        return 0.0
    room = targets[entry["target"]]["extent"] - entry["start"] if entry["flags"] & KNOWN_START else entry["end"]
    return np.log(np.float32(tables.cumulative[min(room, len(tables.cumulative) - 1)]))


@kernel
def _mend_fates(found: Compatibilities, targets: np.ndarray, out: Weighed) -> None:
    for fragment in range(len(out.fates)):
        fate = fates.OUTSIDE_EXONS
        for at in range(found.bounds[fragment], found.bounds[fragment + 1]):
            entry = found.entries[at]
            if out.weights.log_weights[at] > -np.inf:
                fate = fates.ASSIGNED
                break
            if not entry["flags"] & PAST_END and out.fates[fragment] != fates.ASSIGNED:
                fate = max(fate, out.fates[fragment])
            elif entry["end"] > 0 and entry["start"] < targets[entry["target"]]["extent"]:
                fate = max(fate, fates.NO_FITTING_ISOFORM)
        out.fates[fragment] = fate
