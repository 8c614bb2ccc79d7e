"""The weight of a short-read fragment on a target: w = Q · F · O · B. Weights are held as their logs.

    Q  how well its bases match: the entry's cost, from `reads/quality.py` and `compatibility/short_reads.py`
    F  the chance of its length on this target, from `fragment_lengths.py`
    O  1 if its strand agrees with the library's, else 0, from `strandedness.py`
    B  its position, sequence and GC bias, from `bias/`

Fragmented libraries call `weigh_fragments`. The other protocols put a chance of their own in the place of F and B, and
call `weighed_by_chance`.
"""

from typing import NamedTuple

import numpy as np

from isoem.inference.classes import FragmentWeights
from isoem.jit import inline, kernel
from isoem.rnaseq.compatibility.compatibilities import KNOWN_START, PAIRED, Compatibilities, prefetch_target
from isoem.rnaseq.model.bias.factors import Bias, Curves, bias_of, position_factor, sequence_factor
from isoem.rnaseq.model.fragment_lengths import FragmentLengths
from isoem.rnaseq.model.strandedness import ALLOWED_SIDES
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reference.bases import PackedBases
from isoem.rnaseq.reference.sequences import TargetSequences

_N_QUANTILES = 1024  # of the fragment lengths, in a table
_N_TRIAL_LENGTHS = 5  # over which a single read's bias is averaged
_MOST_COMPARED = 64  # of a fragment's entries, so that the search for the most alike is not quadratic


class Weighed(NamedTuple):
    """The weights of some compatibilities, entry by entry, and the fate of each of their fragments."""

    weights: FragmentWeights
    fates: np.ndarray
    shared_bin: np.ndarray = np.zeros(0, np.int32)  # per fragment, with a coverage model: see coverage/anchors.py


class WeightTables(NamedTuple):
    """The factors F, O and B as tables for the kernel."""

    allowed_sides: int  # SENSE, ANTISENSE or both
    log_probability: np.ndarray  # by fragment length, as is the next
    cumulative: np.ndarray
    quantiles: np.ndarray  # fragment lengths
    is_biased: bool
    bias: Bias
    has_background: bool  # then a fragment gets more entries later


def weight_tables(
    strandedness: str, lengths: FragmentLengths, curves: Curves, has_background: bool = False
) -> WeightTables:
    cumulative = np.cumsum(lengths.probability)
    with np.errstate(divide="ignore"):
        log_probability = np.log(lengths.probability)
    return WeightTables(
        allowed_sides=ALLOWED_SIDES[strandedness],
        log_probability=log_probability,
        cumulative=cumulative,
        quantiles=np.maximum(np.searchsorted(cumulative, (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES), 1),
        is_biased=bool(curves),
        bias=bias_of(curves),
        has_background=has_background,
    )


def room_for_weights(found: Compatibilities) -> Weighed:
    """Arrays for a kernel to fill in: each entry's target and log weight, and each fragment's fate."""
    weights = FragmentWeights(
        bounds=found.bounds,
        items=np.empty(len(found.entries), np.int32),
        log_weights=np.empty(len(found.entries), np.float32),
        multiplicity=np.ones(len(found.fragment), np.int64),
    )
    return Weighed(weights, np.empty(len(found.fragment), np.uint8))


def weighed_by_chance(found: Compatibilities, chance: np.ndarray, strandedness: str) -> Weighed:
    """The weights Q · O · `chance`, which is per entry and above 0."""
    out = room_for_weights(found)
    entries = found.entries
    if len(entries):
        is_allowed = entries["flags"] & ALLOWED_SIDES[strandedness] != 0
        out.weights.items[:] = entries["target"]
        out.weights.log_weights[:] = np.where(is_allowed, np.log(chance) - entries["cost"], -np.inf)
        out.fates[:] = np.where(
            np.logical_or.reduceat(is_allowed, found.bounds[:-1]), fates.ASSIGNED, fates.WRONG_STRAND
        )
    return out


def weigh_fragments(found: Compatibilities, tables: WeightTables, sequences: TargetSequences) -> Weighed:
    out = room_for_weights(found)
    _weigh(found, tables, sequences.table, sequences.bases, out)
    return out


@kernel
def _weigh(found: Compatibilities, tables: WeightTables, targets: np.ndarray, bases: PackedBases, out: Weighed) -> None:
    for fragment in range(len(out.fates)):
        fate = fates.WRONG_STRAND
        first = found.bounds[fragment]
        end = found.bounds[fragment + 1]
        for at in range(first, end):
            prefetch_target(found.entries, at, targets)
            entry = found.entries[at]
            log_weight = -np.inf
            if entry["flags"] & tables.allowed_sides:  # O
                log_weight = _log_length_factor(entry, targets[entry["target"]]["extent"], tables)  # F
                log_weight -= entry["cost"]  # Q
                fate = max(fate, fates.ASSIGNED if log_weight > -np.inf else fates.TOO_LONG)
            # Only ratios within a fragment matter, so one with a single entry needs no B.
            if tables.is_biased and (end > first + 1 or tables.has_background) and log_weight > -np.inf:
                factor = bias_factor(entry, True, tables, targets, bases)  # B
                if targets[entry["target"]]["is_pre_mrna"] and (tables.bias.has_ends or tables.bias.has_gc):
                    alike = _most_alike_on_isoform(found.entries, first, end, at, targets)
                    factor *= bias_factor(found.entries[alike], False, tables, targets, bases)
                log_weight += np.log(np.float32(factor))
            out.weights.items[at] = entry["target"]
            out.weights.log_weights[at] = log_weight
        out.fates[fragment] = fate


@inline
def _log_length_factor(entry: np.void, extent: int, tables: WeightTables) -> float:
    """log F: for a pair the chance of its length, and for a single read the chance that its fragment fits."""
    if entry["flags"] & PAIRED == PAIRED:
        size = entry["end"] - entry["start"]
        return tables.log_probability[size] if size < len(tables.log_probability) else -np.inf
    return np.log(np.float32(_share_up_to(_longest_fragment(entry, extent), tables)))


@inline
def _longest_fragment(entry: np.void, extent: int) -> int:
    """The bases from a single read's own end of its fragment to the far end of the target."""
    return extent - entry["start"] if entry["flags"] & KNOWN_START else entry["end"]


@inline
def _share_up_to(length: int, tables: WeightTables) -> float:
    return tables.cumulative[min(length, len(tables.cumulative) - 1)]


@inline
def bias_factor(
    entry: np.void, with_position: bool, tables: WeightTables, targets: np.ndarray, bases: PackedBases
) -> float:
    """B, which for a single read is the mean over the lengths that its fragment may have."""
    target = targets[entry["target"]]
    start = entry["start"]
    end = entry["end"]
    longest = _longest_fragment(entry, target["extent"])
    n_trials = 1 if entry["flags"] & PAIRED == PAIRED else _N_TRIAL_LENGTHS
    total = 0.0
    for trial in range(n_trials):
        if n_trials > 1:
            share = _share_up_to(longest, tables) * (trial + 0.5) / n_trials
            size = min(tables.quantiles[int(share * _N_QUANTILES)], longest)
            if entry["flags"] & KNOWN_START:
                end = start + size
            else:
                start = end - size
        factor = position_factor(tables.bias, target, start, end) if with_position else 1.0
        if not target["is_pre_mrna"]:
            factor *= sequence_factor(tables.bias, bases, entry["target"], start, end)
        total += factor
    return total / n_trials


@inline
def _most_alike_on_isoform(entries: np.ndarray, first: int, end: int, own: int, targets: np.ndarray) -> int:
    """Of a fragment's entries on isoforms, the one nearest in length to entry `own`; or `own` if it has none.

    A pre-mRNA's bases are not held, so its entry borrows the sequence bias of that one.
    """
    own_size = entries[own]["end"] - entries[own]["start"]
    best = own
    least_difference = 2**62
    for at in range(first, min(end, first + _MOST_COMPARED)):
        difference = abs(entries[at]["end"] - entries[at]["start"] - own_size)
        if difference < least_difference and not targets[entries[at]["target"]]["is_pre_mrna"]:
            best = at
            least_difference = difference
    return best
