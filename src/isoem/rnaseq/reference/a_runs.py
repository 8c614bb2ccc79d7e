"""Runs of A in the genome, on which oligo(dT) primes as it does on a tail. Only 3' libraries need them.

A run is a stretch that scores at least _LEAST_SCORE, where an A gains 1 and any other base loses 2. Its place is that
of its first A, in the direction of the transcript.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.annotation.transcripts import MINUS, PLUS, Isoforms, merge_intervals, position_keys
from isoem.formats.sequences.fasta import BASE_A, BASE_T, Bases, base_at
from isoem.rnaseq.reference.targets import FLANK_3_PRIME, Targets
from isoem.runtime.arrays import bounds_of, counted_from, first_at_least, row_of_each
from isoem.runtime.jit import inline, kernel
from isoem.runtime.paging import release_pages
from isoem.runtime.workers import Workers

RUN_SIZES = np.array([7, 9, 11, 14, 20])  # the fewest A in each kind of run; each kind primes with its own strength
_LEAST_SCORE = 7  # shorter runs are everywhere, and hardly hold a primer
_MISMATCH = 2  # what a base other than A loses
_LONGEST_DROP = 4  # of the score, which ends a run
_BASES_PER_TASK = 1 << 24  # a round figure, to spread the work over threads


class GenomeRuns(NamedTuple):
    """The runs in and near genes, in order of their keys."""

    keys: np.ndarray  # `position_keys` of a track, which is a chromosome's strand, and the place
    kind: np.ndarray  # an index into RUN_SIZES


class ARuns(NamedTuple):
    """The runs on each target, from its 5' end on."""

    bounds: np.ndarray  # per target
    position: np.ndarray  # int32: the target's bases before the run
    kind: np.ndarray  # uint8

    def on_molecules(self, target: np.ndarray, length: np.ndarray) -> "ARuns":
        """The runs on molecules that are the first `length` bases of these targets."""
        first = self.bounds[target]
        end = np.empty(len(target), np.int64)
        _find_ends(self, target.astype(np.int64), length.astype(np.int64) - _LEAST_SCORE + 1, end)
        bounds = bounds_of(end - first)
        run = counted_from(first, bounds)
        return ARuns(bounds, self.position[run], self.kind[run])


@kernel
def _find_ends(runs: ARuns, target: np.ndarray, limit: np.ndarray, out: np.ndarray) -> None:
    for at, own in enumerate(target):
        out[at] = first_at_least(runs.position, limit[at], runs.bounds[own], runs.bounds[own + 1])


def no_a_runs(n_targets: int) -> ARuns:
    return ARuns(np.zeros(n_targets + 1, np.int64), np.zeros(0, np.int32), np.zeros(0, np.uint8))


def find_a_runs(bases: Bases, isoforms: Isoforms, workers: Workers) -> GenomeRuns:
    """The runs between the ends of the isoforms and in their flanks. `bases` is by their chromosome."""
    isoforms = isoforms.take(np.flatnonzero(np.isin(isoforms.strand, (PLUS, MINUS))))
    lengths = bases.lengths[isoforms.chromosome]
    starts = np.clip(isoforms.starts - FLANK_3_PRIME, 0, lengths)
    ends = np.minimum(isoforms.ends.astype(np.int64) + FLANK_3_PRIME, lengths)
    track, starts, ends = merge_intervals(_tracks(isoforms.chromosome, isoforms.strand), starts, ends)

    def scan(chunk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        room = int((ends - starts)[chunk].sum()) // _LEAST_SCORE + 1
        keys = np.empty(room, np.int64)
        n_a = np.empty(room, np.int32)
        n_runs = _scan(bases, track[chunk], starts[chunk], ends[chunk], keys, n_a)
        release_pages()
        return keys[:n_runs].copy(), n_a[:n_runs].copy()

    task = np.cumsum(ends - starts, dtype=np.int64) // _BASES_PER_TASK
    chunks = np.split(np.arange(len(task)), np.flatnonzero(np.diff(task)) + 1)
    keys, n_a = map(np.concatenate, zip(*workers.map(scan, chunks), strict=True))
    order = np.argsort(keys)
    return GenomeRuns(keys[order], (np.searchsorted(RUN_SIZES, n_a[order], "right") - 1).astype(np.uint8))


def a_runs_on(targets: Targets, runs: GenomeRuns | None) -> ARuns:
    """The runs that lie in the targets' exons. Without `runs` there are none."""
    if runs is None:
        return no_a_runs(len(targets.table))
    exons = targets.exons
    strand = targets.table["strand"][exons["target"]]
    track = _tracks(targets.table["chromosome"][exons["target"]], strand)
    # The A that make a run count must lie in the exon too.
    is_minus = strand == MINUS
    first = np.searchsorted(runs.keys, position_keys(track, exons["start"]) + (_LEAST_SCORE - 1) * is_minus)
    end = np.searchsorted(runs.keys, position_keys(track, exons["end"]) - (_LEAST_SCORE - 1) * ~is_minus)
    bounds = bounds_of(np.maximum(end - first, 0) * np.isin(strand, (PLUS, MINUS)))

    exon = row_of_each(bounds)
    run = counted_from(first, bounds)
    target = exons["target"][exon]
    from_left = runs.keys[run] - position_keys(track[exon], exons["start"][exon]) + exons["offset"][exon]
    position = np.where(is_minus[exon], targets.table["length"][target] - 1 - from_left, from_left)
    order = np.argsort(position_keys(target, position))
    per_target = np.bincount(target, minlength=len(targets.table))
    return ARuns(bounds_of(per_target), position[order].astype(np.int32), runs.kind[run[order]])


def _tracks(chromosome: np.ndarray, strand: np.ndarray) -> np.ndarray:
    return 2 * chromosome.astype(np.int64) + (strand == MINUS)


@kernel
def _scan(
    bases: Bases, tracks: np.ndarray, starts: np.ndarray, ends: np.ndarray, keys: np.ndarray, n_a: np.ndarray
) -> int:
    """Write the key and the number of A of each run in these stretches, and return the number of runs."""
    n_runs = 0
    for stretch, track in enumerate(tracks):
        origin = bases.first[track >> 1]
        step = -1 if track & 1 else 1
        wanted = BASE_T if track & 1 else BASE_A
        at = origin + (ends[stretch] - 1 if track & 1 else starts[stretch])
        stop = at + step * (ends[stretch] - starts[stretch])
        first = at
        score = 0
        while at != stop:
            score = max(score + (1 if base_at(bases.packed, 0, at) == wanted else -_MISMATCH), 0)
            at += step
            first = first if score else at
            if score == _LEAST_SCORE:
                at, n_a[n_runs] = _follow_run(bases, wanted, first, stop, step)
                keys[n_runs] = track << 31 | first - origin
                n_runs += 1
                first = at
                score = 0
    return n_runs


@inline
def _follow_run(bases: Bases, wanted: int, first: int, stop: int, step: int) -> tuple[int, int]:
    """Where the run that begins at `first` has its highest score, and how many A it has up to there."""
    score = 0
    n_a = 0
    best_score = 0
    best = (first, 0)
    for at in range(first, stop, step):
        is_a = base_at(bases.packed, 0, at) == wanted
        score += 1 if is_a else -_MISMATCH
        n_a += is_a
        if score > best_score:
            best_score = score
            best = (at + step, n_a)
        if best_score >= _LEAST_SCORE and score <= best_score - _LONGEST_DROP:
            break
    return best
