"""The line sweep of the IsoEM paper, which finds every target that each fragment is compatible with.

Placements and exons are both sorted along the genome. The sweep keeps the exons that cover its position, and each
placement is then tried on the targets of those alone (`fitting.py`).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from isoem.rnaseq.compatibility.compatibilities import ENTRY, ByPlacement, Compatibilities, by_fragment
from isoem.rnaseq.compatibility.fitting import Batch, Candidates, FitRule
from isoem.rnaseq.reference.targets import Targets
from isoem.runtime.arrays import stable_order
from isoem.runtime.jit import inline, kernel

MOST_CANDIDATES = 1 << 22  # at once, which bounds a thread's memory; a batch with more is swept in parts
_TOO_MANY = -1
_END_OF_LINE = 2**62


class _ActiveExons(NamedTuple):
    """The exons under the sweep, in order of target."""

    exons: np.ndarray
    ends: np.ndarray  # on the line


def sweep(
    batch: Batch, chromosome_of: np.ndarray, rule: FitRule, with_placements: bool = False
) -> Iterator[Compatibilities]:
    """The compatibilities of a batch's fragments, in one or more parts. `chromosome_of` is by the rows' contig.

    The fates of fragments that touch an exon are raised in place as the parts are taken.
    """
    fragments = batch.fragments
    n_placements = len(fragments.placements)
    n_targets = len(batch.targets.table)
    positions = np.empty(n_placements, np.int64)
    rule.anchor_all(batch, np.arange(n_placements), chromosome_of, positions)
    fragment_of = np.ascontiguousarray(fragments.placements["fragment"])
    active = _ActiveExons(np.empty(n_targets, np.int32), np.empty(n_targets, np.int64))

    room = MOST_CANDIDATES
    waiting = [(0, n_placements)]  # ranges of placements, each with whole fragments
    while waiting:
        first, end = waiting.pop()
        order = first + np.flatnonzero(positions[first:end] >= 0)
        order = order[stable_order(positions[order])]
        candidates = Candidates(np.empty((len(order), 2), np.int64), np.empty(room, np.int32))
        n_candidates = _sweep(positions[order], batch.targets, active, candidates)
        if n_candidates != _TOO_MANY:
            found = ByPlacement(np.empty(n_candidates, ENTRY), np.zeros((n_placements, 2), np.int64))
            n_entries = rule.fit_all(batch, order, candidates, found)
            found = found._replace(entries=found.entries[:n_entries])
            part = by_fragment(found, fragment_of, order, len(fragments.fates), with_placements)
            del candidates, found, order  # their memory serves the caller's work on the part
            yield part
        elif fragment_of[first] == fragment_of[end - 1]:  # one fragment cannot be split
            room *= 2
            waiting.append((first, end))
        else:
            middle_fragment = (int(fragment_of[first]) + fragment_of[end - 1] + 1) // 2
            middle = int(np.searchsorted(fragment_of, middle_fragment))
            waiting += [(middle, end), (first, middle)]


@kernel
def _sweep(positions: np.ndarray, targets: Targets, active: _ActiveExons, out: Candidates) -> int:
    """List the exons under each of the ascending positions. Steps with the same exons share one copy of the list.

    Returns the number of candidates over all steps, or _TOO_MANY if that is more than `out` has room for.
    """
    n_candidates = 0
    n_listed = 0
    n_active = 0
    upcoming = 0  # the next exon to begin, in the sweep's order
    next_change = 0  # the position at which an exon next begins or ends
    for step in range(len(positions)):
        if positions[step] >= next_change:
            n_active, upcoming = _advance(targets, active, n_active, upcoming, positions[step])
            if n_candidates + n_active > len(out.exons):
                return _TOO_MANY
            next_change = targets.sweep_starts[upcoming] if upcoming < len(targets.sweep_starts) else _END_OF_LINE
            for k in range(np.uint64(n_active)):
                out.exons[np.uint64(n_listed) + k] = active.exons[k]
                next_change = min(next_change, active.ends[k])
            n_listed += n_active
        out.ranges[step, 0] = n_listed - n_active
        out.ranges[step, 1] = n_listed
        n_candidates += n_active
    return n_candidates if n_candidates <= len(out.exons) else _TOO_MANY


@inline
def _advance(targets: Targets, active: _ActiveExons, n_active: int, upcoming: int, position: int) -> tuple[int, int]:
    """Move the sweep to a position. Returns the new number of active exons, and the new upcoming exon."""
    # Drop the exons that have ended. Copying each and counting only some needs no branch.
    n_kept = 0
    for k in range(np.uint64(n_active)):
        active.exons[np.uint64(n_kept)] = active.exons[k]
        active.ends[np.uint64(n_kept)] = active.ends[k]
        n_kept += active.ends[k] > position
    # Insert those that have begun, in order.
    while upcoming < len(targets.sweep_starts) and targets.sweep_starts[np.uint64(upcoming)] <= position:
        end = targets.sweep_starts[np.uint64(upcoming)] + targets.sweep_sizes[np.uint64(upcoming)]
        if end > position:
            exon = targets.sweep_exons[upcoming]
            at = n_kept
            while at and active.exons[at - 1] > exon:
                active.exons[at] = active.exons[at - 1]
                active.ends[at] = active.ends[at - 1]
                at -= 1
            active.exons[at] = exon
            active.ends[at] = end
            n_kept += 1
        upcoming += 1
    return n_kept, upcoming
