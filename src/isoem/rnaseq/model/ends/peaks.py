"""The signal of 3' libraries (see `signal.py`): reads form a peak before each poly(A) site, and show no 5' end."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from isoem.formats.annotation import MAX_COORDINATE, MINUS, PLUS, UNKNOWN_STRAND
from isoem.jit import kernel
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.mixture import N_OPTIONS, READ_THROUGH
from isoem.rnaseq.model.ends.signal import Candidates, EndSignal, Entries, Molecules, Side
from isoem.rnaseq.model.ends.sites import Reads, find_sites
from isoem.rnaseq.model.priming import FURTHEST, Anchors, Priming, from_runs, from_site, priming_of
from isoem.rnaseq.reference.a_runs import ARuns
from isoem.rnaseq.reference.ends import LEFT, OUTWARD, RIGHT

_SHORTEST = 100  # bases; libraries are cleaned of shorter inserts
_STEPS_IN_PEAK = 6  # between its quartiles, in which reads are binned and sites are looked for
_FINEST_STEP = 2  # bases
_SAME_SITE = 2  # steps, within which two candidates are one
# Random priming and fragmentation give each peak a shape of its own. So a second site under a peak must explain about
# this share of its reads, however many those are.
_LEAST_PEAK_SHARE = 0.01


@dataclass(frozen=True)
class Peaks(EndSignal):
    priming: Priming
    usual_anchor: int

    shows_both_ends = False
    has_bumps = False
    fewest_fragments = 3

    @classmethod
    def pooled(cls, signals: Sequence[Self]) -> Self:
        tables = zip(*(signal.priming for signal in signals), strict=True)
        mean = Priming._make(np.mean(table, axis=0) for table in tables)
        return cls(priming_of(mean.density, mean.run_strength, mean.stray), signals[0].usual_anchor)

    @property
    def shortest(self) -> int:
        return _SHORTEST

    @property
    def log_pair_lengths(self) -> np.ndarray:
        return np.zeros(FURTHEST)  # a pair weighs by its 3' end alone

    @property
    def _step(self) -> int:
        spread = self.priming.quantile(self.usual_anchor, 0.75) - self.priming.quantile(self.usual_anchor, 0.25)
        return max(spread // _STEPS_IN_PEAK, _FINEST_STEP)

    def candidates(self, side: Side, layout: EndLayout, dispersion: float, least_gain: float) -> Candidates:
        """The sites that the reads call for on each distinct last exon, besides its annotated ends and runs of A."""
        is_3_prime = side.exons["strand"][0] == (PLUS if side.side == RIGHT else MINUS)
        found = []
        for inner in np.unique(side.exons["inner"]).tolist() if is_3_prime else ():
            own = np.flatnonzero(side.exons["inner"] == inner)
            found += self._sites_of_exon(side, own, layout, least_gain)
        kept: list[tuple[float, int, float]] = []
        for gain, position, n_reads in sorted(found, reverse=True):
            if all(abs(position - other) >= _SAME_SITE * self._step for _, other, _ in kept):
                kept.append((gain, position, n_reads))
        _, position, n_reads = np.array(kept).reshape(-1, 3).T
        no_rise = np.full(len(kept), -MAX_COORDINATE)
        return Candidates(position.astype(np.int64), 1 + _LEAST_PEAK_SHARE * n_reads, no_rise)

    def _sites_of_exon(
        self, side: Side, own: np.ndarray, layout: EndLayout, least_gain: float
    ) -> list[tuple[float, int, float]]:
        """The gain, outward position and nearby reads of each new site, for exons that begin at one place."""
        longest = own[side.outer[own].argmax()]
        target = int(side.target[longest])
        start = int(layout.flanks[1 - side.side, target])
        length = int(layout.stretched.table["length"][target]) - start
        origin = int(side.outer[longest]) - length  # outward, of position 0 if there were no introns
        inner = int(side.exons["inner"][longest]) - origin

        anchors, is_in_exon = _anchors_on(side.fragments, np.full(len(side.fragments), target), side.side, layout)
        is_near = is_in_exon & (anchors.position - start > inner - self.priming.quantile(self.usual_anchor, 0.99))
        if is_near.sum() < self.fewest_fragments:
            return []
        cell = self._cell_size
        keys, counts = np.unique(anchors.position[is_near] // cell * 2 + anchors.kind[is_near], return_counts=True)
        reads = Reads(keys // 2 * cell + cell // 2 - start, keys % 2, counts.astype(float))

        runs = layout.a_runs
        known = runs.position[runs.bounds[target] : runs.bounds[target + 1]] - start
        known = np.r_[side.exons["end"][own] - origin, known[known > reads.position[0]]].astype(np.int64)
        sites = find_sites(self.priming, reads, known, inner, length, self._step, least_gain)
        return [(gain, int(position) + origin, n_reads) for position, gain, n_reads in sites.tolist()]

    @property
    def _cell_size(self) -> int:
        return self._step // 2

    def cells(self, fragments: np.ndarray, side: int, options: np.ndarray) -> np.ndarray:
        ends = fragments["ends"][:, side]
        is_known = fragments["known"] >> side & 1
        return np.unique(ends // self._cell_size * is_known, return_inverse=True)[1]

    def fits(self, entries: Entries, layout: EndLayout) -> tuple[np.ndarray, np.ndarray | float]:
        """The strength of the read's place under each 3' end, over that under the best; and that best."""
        fits = np.ones(entries.cut_off.shape, np.float32)
        side = _side_of_tail(entries.target, layout)
        if side is None:
            return fits, 1.0
        anchors, _ = _anchors_on(entries.fragments, entries.target, side, layout)
        table = layout.stretched.table
        ends = table["length"][entries.target, None] - entries.cut_off[:, side]
        chances = np.empty(ends.shape)
        _fill_chances(self.priming, anchors, table, layout.a_runs, layout.flanks[1 - side], ends, chances)
        best = chances.max(axis=1)
        fits[:, side] = chances / best[:, None]
        return fits, best

    def effective_lengths(self, molecules: Molecules, layout: EndLayout) -> np.ndarray:
        """The yields. What reads through to the end of the flank has no tail there."""
        side = _side_of_tail(molecules.target, layout)
        if side is None:
            return molecules.lengths.astype(float)
        table = layout.stretched.table[molecules.target]
        ends = table["length"][:, None] - molecules.cut_off[:, side]
        has_tail = (np.arange(N_OPTIONS) != READ_THROUGH) & (table["is_pre_mrna"] == 0)[:, None]
        yields = has_tail + self.priming.stray[table["is_pre_mrna"], None] * ends
        _add_run_yields(self.priming, layout.a_runs, molecules.target.astype(np.int64), ends, yields)
        return np.broadcast_to(np.expand_dims(yields, 2 - side), molecules.lengths.shape).copy()


def _side_of_tail(targets: np.ndarray, layout: EndLayout) -> int | None:
    """The side of the 3' ends of one locus's targets; None if they have no strand."""
    strand = layout.stretched.table["strand"][targets[0]]
    if strand == UNKNOWN_STRAND:
        return None
    return RIGHT if strand == PLUS else LEFT


def _anchors_on(fragments: np.ndarray, target: np.ndarray, side: int, layout: EndLayout) -> tuple[Anchors, np.ndarray]:
    """Each fragment's anchor on a stretched target whose tail is on `side`, and whether it lies in an exon of that."""
    kind = (fragments["known"] >> side & 1).astype(np.int64)
    anchor_side = np.where(kind, side, 1 - side)
    outward = np.array(OUTWARD)[anchor_side]
    coordinate = outward * fragments["ends"][np.arange(len(kind)), anchor_side]
    from_left = layout.bases_from_left(target, coordinate)
    is_in_exon = layout.bases_from_left(target, coordinate - outward) != from_left
    position = from_left if side == RIGHT else layout.stretched.table["length"][target] - from_left
    return Anchors(target.astype(np.int64), position.astype(np.int64), kind), is_in_exon


@kernel
def _fill_chances(
    priming: Priming,
    anchors: Anchors,
    table: np.ndarray,
    runs: ARuns,
    starts: np.ndarray,
    ends: np.ndarray,
    out: np.ndarray,
) -> None:
    """The strength of each read's place on the molecule from its target's start up to each of its `ends`."""
    for read, target in enumerate(anchors.target):
        anchor = anchors.position[read]
        kind = anchors.kind[read]
        start = starts[target]
        is_pre_mrna = table[target]["is_pre_mrna"]
        for option in range(N_OPTIONS):
            end = ends[read, option]
            chance = priming.stray[is_pre_mrna] * (anchor <= end)
            chance += from_runs(priming, runs, target, anchor, kind, start, end)
            if option != READ_THROUGH and not is_pre_mrna:
                chance += from_site(priming, anchor - start, kind, end - start)
            out[read, option] = chance


@kernel
def _add_run_yields(priming: Priming, runs: ARuns, targets: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    for row, target in enumerate(targets):
        for run in range(runs.bounds[target], runs.bounds[target + 1]):
            for option in range(N_OPTIONS):
                out[row, option] += priming.run_strength[runs.kind[run]] * (runs.position[run] < ends[row, option])
