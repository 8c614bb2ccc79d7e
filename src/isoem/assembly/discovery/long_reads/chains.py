"""The long reads of all samples, by their chain of real junctions."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isoem.assembly.discovery.long_reads.junctions import FALSE, Resolved
from isoem.assembly.discovery.long_reads.molecules import Molecules
from isoem.assembly.discovery.odds import LEFT, RIGHT
from isoem.assembly.graph import segment_hashes
from isoem.rnaseq.compatibility.long_reads import STRAY_BLOCK
from isoem.rnaseq.evidence.intervals import Intervals, IntervalSums, find_rows, summed
from isoem.runtime.arrays import bounds_of, joint_keys, numbered, row_of_each, run_starts, stable_order

Junctions = tuple[int, ...]  # rows of the real junctions, from left to right
NOWHERE = 1 << 62  # past all places
_INTO_INTRON = 60  # bases from a splice site, further than an aligner runs on by mistake
_CHAIN, _READS = 0, 3  # columns of `Counted.rows`, with the two ends between them


@dataclass
class Observed:
    """The reads with one chain. The arrays have a row for each pair of ends."""

    junctions: Junctions
    ends: np.ndarray  # (rows, 2), by side
    reads: np.ndarray
    unexplained: np.ndarray  # those of them that fit no isoform so far
    n_samples: int


class Counted(NamedTuple):
    """Some reads."""

    chains: list[Junctions]
    rows: np.ndarray  # (rows, 4): an index into those, the left and the right end, and the reads
    unspliced: IntervalSums  # with the reads, and the sum of their directions
    held: np.ndarray  # (real junctions, 2): by side, the reads that run into it as if it were exon


class Chains:
    """Chains by their junctions. A value is whatever is kept of one: its `Observed` reads, or an isoform."""

    def __init__(self, start: list[int], end: list[int]) -> None:
        """The places of the real junctions."""
        self.sites = (start, end)  # by side: that of the exon on this side of each junction
        self._by_junction: dict[int, list] = defaultdict(list)
        self._by_first: dict[int, list] = defaultdict(list)

    def add(self, value: "Observed | Template") -> None:
        self._by_first[value.junctions[0]].append(value)
        for junction in value.junctions:
            self._by_junction[junction].append(value)

    def across(self, junction: int) -> list:
        return self._by_junction.get(junction, [])

    def around(self, chain: Junctions) -> Iterator[tuple]:
        """Each value whose chain holds all of this one, with the junctions that it has beyond it, by side."""
        for value in min(map(self.across, chain), key=len):
            own = value.junctions
            first = own.index(chain[0]) if chain[0] in own else len(own)
            if own[first : first + len(chain)] == chain:
                yield value, (own[:first], own[first + len(chain) :])

    def within(self, chain: Junctions) -> Iterator[tuple]:
        """Each value whose chain is a part of this one, with the junctions of this one beyond it, by side."""
        for first, junction in enumerate(chain):
            for value in self._by_first.get(junction, ()):
                end = first + len(value.junctions)
                if chain[first:end] == value.junctions:
                    yield value, (chain[:first], chain[end:])

    def edge(self, beyond: Junctions, side: int) -> int:
        """The outer edge of the exon from which these junctions lead on to one side."""
        if side == LEFT:
            return self.sites[RIGHT][beyond[-1]] if beyond else -NOWHERE
        return self.sites[LEFT][beyond[0]] if beyond else NOWHERE


class Template(NamedTuple):
    """A known isoform, or a new one that has been accepted."""

    junctions: Junctions
    ends: tuple[int, int]


def counted(molecules: Molecules, resolved: Resolved) -> Counted:
    """A read with a false junction is left out, unless only a stray block lies beyond that."""
    junctions = resolved.judged.junctions
    read = row_of_each(molecules.bounds)
    real = resolved.real[find_rows(resolved.read, molecules.intron_start, molecules.intron_end)]
    real[(molecules.gained > resolved.most_gained) & (real[:, 1] == FALSE)] = FALSE
    ends = np.c_[molecules.start, molecules.end]
    is_false = real[:, 0] == FALSE
    inner_edges = (molecules.intron_end, molecules.intron_start)
    for side, outer_block in enumerate(molecules.outer_blocks()):
        is_stray = is_false & (outer_block <= STRAY_BLOCK)
        ends[read[is_stray], side] = inner_edges[side][is_stray]
        is_false &= ~is_stray
    is_used = np.bincount(read[is_false], minlength=len(ends)) == 0

    # The exons, in which each read has one more than it has junctions.
    junction = real[real != FALSE]
    read = np.repeat(read, (real != FALSE).sum(axis=1))
    bounds = bounds_of(np.bincount(read, minlength=len(ends)))
    exon_start = np.insert(junctions.end[junction], bounds[:-1], ends[:, LEFT])
    exon_end = np.insert(junctions.start[junction], bounds[1:], ends[:, RIGHT])
    of_exon = np.repeat(np.arange(len(ends)), np.diff(bounds) + 1)
    is_used[of_exon[exon_end <= exon_start]] = False
    exon_start = np.sort(exon_start[is_used[of_exon]])
    exon_end = np.sort(exon_end[is_used[of_exon]])
    inside = inside_introns(junctions)
    held = np.subtract(np.searchsorted(exon_start, inside), np.searchsorted(exon_end, inside))

    spliced = np.flatnonzero(is_used & (np.diff(bounds) > 0))
    hashes = np.diff(bounds_of(segment_hashes(len(junctions.start))[junction])[bounds])
    firsts, chain = numbered(hashes[spliced])
    listed = junction.tolist()
    chains = [tuple(listed[bounds[own] : bounds[own + 1]]) for own in spliced[firsts].tolist()]
    plain = np.flatnonzero(is_used & (np.diff(bounds) == 0))
    sums = np.c_[np.ones(len(plain), np.int64), molecules.direction[plain]]
    unspliced = summed([IntervalSums(ends[plain, LEFT], ends[plain, RIGHT], sums)])
    return Counted(chains, _merged(np.c_[chain, ends[spliced], np.ones(len(chain), np.int64)]), unspliced, held)


def inside_introns(introns: Intervals) -> np.ndarray:
    """(introns, 2): by side, the place at which a read is taken to hold each."""
    return np.c_[introns.start + _INTO_INTRON, introns.end - _INTO_INTRON]


def _merged(rows: np.ndarray) -> np.ndarray:
    """The distinct rows in order, with the sums of their reads."""
    keys = joint_keys(*rows.T[:_READS])
    order = stable_order(keys)
    is_first = run_starts(keys[order])
    merged = rows[order[is_first]]
    merged[:, _READS] = np.bincount(np.cumsum(is_first) - 1, rows[order, _READS])
    return merged


def observed(by_sample: Iterable[Iterable[Counted]]) -> tuple[list[Observed], IntervalSums, np.ndarray]:
    """The chains of all chunks of all samples, in order. Then `unspliced` and `held`, as in `Counted`."""
    numbers: dict[Junctions, int] = {}
    n_samples: Counter[int] = Counter()
    rows = np.zeros((0, _READS + 1), np.int64)
    unspliced: list[IntervalSums] = []
    held = np.zeros(1, np.int64)  # the first sum broadcasts it
    for chunks in by_sample:
        own_rows = [rows[:0]]
        for chunk in chunks:
            renumbered = np.array([numbers.setdefault(chain, len(numbers)) for chain in chunk.chains], np.int64)
            chunk.rows[:, _CHAIN] = renumbered[chunk.rows[:, _CHAIN]]
            own_rows.append(chunk.rows)
            unspliced.append(chunk.unspliced)
            held = held + chunk.held
        n_samples.update(np.unique(np.concatenate([own[:, _CHAIN] for own in own_rows])).tolist())
        rows = _merged(np.concatenate([rows, *own_rows]))
        unspliced = [summed(unspliced)] if unspliced else []

    bounds = np.searchsorted(rows[:, _CHAIN], np.arange(len(numbers) + 1)).tolist()
    unexplained = rows[:, _READS].copy()
    chains = []
    for junctions, number in sorted(numbers.items()):
        own = slice(bounds[number], bounds[number + 1])
        chains.append(Observed(junctions, rows[own, 1:_READS], rows[own, _READS], unexplained[own], n_samples[number]))
    return chains, unspliced[0], held
