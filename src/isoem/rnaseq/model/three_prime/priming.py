"""Where a read of a 3' library lies on its molecule.

Oligo(dT) primes at the tail, with a strength of 1, and less well at each run of A (`reference/a_runs.py`). A read lies
at a learned distance before its site. A few stray reads lie anywhere. The sum of all these strengths is the molecule's
yield of reads. Unspliced RNA has no tail.

A read's anchor is its fragment's 3' end where that was read, as in a pair or an antisense read, and else its 5' end.
Each kind of anchor has its own distances. All positions count from a target's 5' end.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import UNKNOWN_STRAND
from isoem.rnaseq.compatibility.compatibilities import KNOWN_END
from isoem.rnaseq.reference.a_runs import RUN_SIZES, ARuns
from isoem.runtime.arrays import first_at_least, row_of_each
from isoem.runtime.jit import inline, kernel

BY_START = 0  # the kinds of anchor
BY_END = 1
NEAREST = -40  # bases from an anchor to its site; cleavage varies, and a clipped tail counts as part of a read
FURTHEST = 1200
DISTANCES = np.arange(NEAREST, FURTHEST)
_BEYOND_END = 1e-3  # of the strength of strays, which is left past a molecule's end, so that no read is impossible
_LEAST_ROOM = 0.05  # of the fragments, that are taken to fit between a molecule's 5' end and any site


class Priming(NamedTuple):
    """The model."""

    density: np.ndarray  # (2, DISTANCES): by kind of anchor, the chance of each distance
    cumulative: np.ndarray  # its running sums
    run_strength: np.ndarray  # per kind of run
    stray: np.ndarray  # the strength of each base: of an isoform, and of a pre-mRNA

    def yields(self, table: np.ndarray, runs: ARuns) -> np.ndarray:
        """The reads that one molecule of each target gives, where its tail alone would give 1."""
        is_pre_mrna = table["is_pre_mrna"].astype(np.intp)
        return 1 - is_pre_mrna + self.run_yields(runs) + self.stray[is_pre_mrna] * table["length"]

    def run_yields(self, runs: ARuns) -> np.ndarray:
        return np.bincount(row_of_each(runs.bounds), self.run_strength[runs.kind], len(runs.bounds) - 1)

    def quantile(self, kind: int, share: float) -> int:
        return int(DISTANCES[np.searchsorted(self.cumulative[kind], share)])


class Anchors(NamedTuple):
    """Reads on targets. All are int64."""

    target: np.ndarray
    position: np.ndarray
    kind: np.ndarray


def anchors_of(target: np.ndarray, start: np.ndarray, end: np.ndarray, flags: np.ndarray) -> Anchors:
    """The anchors of entries with these fields."""
    is_by_end = flags & KNOWN_END != 0
    return Anchors(
        target.astype(np.int64), np.where(is_by_end, end, start).astype(np.int64), is_by_end.astype(np.int64)
    )


def chances(priming: Priming, anchors: Anchors, shift: np.ndarray, table: np.ndarray, runs: ARuns) -> np.ndarray:
    """The strength with which each read's target gives a read at just its place, if its 3' end is shifted so."""
    out = np.empty(len(anchors.target))
    _fill_chances(priming, anchors, shift, table, runs, out)
    return out


@kernel
def _fill_chances(
    priming: Priming, anchors: Anchors, shift: np.ndarray, table: np.ndarray, runs: ARuns, out: np.ndarray
) -> None:
    for read, number in enumerate(anchors.target):
        target = table[number]
        anchor = anchors.position[read]
        kind = anchors.kind[read]
        length = target["length"] + shift[read]
        out[read] = priming.stray[target["is_pre_mrna"]] * (1 if anchor < length - NEAREST else _BEYOND_END)
        out[read] += from_runs(priming, runs, number, anchor, kind, length)
        if not target["is_pre_mrna"]:
            from_tail = from_site(priming, anchor, kind, length)
            if target["strand"] == UNKNOWN_STRAND:  # either end may be the tail
                from_tail = 1 / length
            out[read] += from_tail


@inline
def from_site(priming: Priming, anchor: int, kind: int, site: int) -> float:
    """The chance of a read's place, if it was primed at `site`. No fragment is longer than its molecule."""
    distance = site - anchor
    if not NEAREST <= distance < FURTHEST:
        return 0.0
    room = priming.cumulative[kind, min(max(site, 0), FURTHEST - 1) - NEAREST]
    return priming.density[kind, distance - NEAREST] / max(room, _LEAST_ROOM)


@inline
def from_runs(priming: Priming, runs: ARuns, target: int, anchor: int, kind: int, end: int) -> float:
    """The strength of a read's place from the runs of a molecule that ends so far along the target."""
    total = 0.0
    for run in range(first_run_from(runs, target, anchor + NEAREST), runs.bounds[target + 1]):
        if runs.position[run] >= min(anchor + FURTHEST, end):
            break
        chance = from_site(priming, anchor, kind, runs.position[run])
        total += priming.run_strength[runs.kind[run]] * chance
    return total


@inline
def first_run_from(runs: ARuns, target: int, position: int) -> int:
    """The target's first run at or past a position."""
    return first_at_least(runs.position, position, runs.bounds[target], runs.bounds[target + 1])


def priming_of(density: np.ndarray, run_strength: np.ndarray, stray: np.ndarray) -> Priming:
    """The model, from densities that need not yet sum to 1."""
    assert len(run_strength) == len(RUN_SIZES)
    density = density / density.sum(axis=1, keepdims=True)
    return Priming(density, np.cumsum(density, axis=1), run_strength, stray)
