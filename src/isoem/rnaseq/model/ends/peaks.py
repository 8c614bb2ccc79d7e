"""The signal of 3' libraries (see `signal.py`): reads form a peak before each poly(A) site, and show no 5' end."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from isoem.arrays import run_starts
from isoem.formats.annotation import PLUS
from isoem.jit import kernel
from isoem.rnaseq.model.ends.batch import NO_PLACE, Batch
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.mixture import N_OPTIONS, READ_THROUGH
from isoem.rnaseq.model.ends.signal import Candidates, EndSignal, Entries, Molecules, Sides
from isoem.rnaseq.model.ends.sites import Reads, find_sites
from isoem.rnaseq.model.priming import FURTHEST, Anchors, Priming, from_runs, from_site, priming_of
from isoem.rnaseq.reference.a_runs import ARuns
from isoem.rnaseq.reference.ends import LEFT, OUTWARD, RIGHT, SIDES

_SHORTEST = 100  # bases; libraries are cleaned of shorter inserts
_STEPS_IN_PEAK = 6  # between its quartiles, in which reads are binned and sites are looked for
_FINEST_STEP = 2  # bases
_SAME_SITE = 2  # steps, within which two candidates are one
# Random priming and fragmentation give each peak a shape of its own. So a second site under a peak must explain about
# this share of its reads, however many those are.
_LEAST_PEAK_SHARE = 0.01


class _Site(NamedTuple):
    gain: float  # nats
    place: int
    n_reads: float  # under its peak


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

    @cached_property
    def _step(self) -> int:
        spread = self.priming.quantile(self.usual_anchor, 0.75) - self.priming.quantile(self.usual_anchor, 0.25)
        return max(spread // _STEPS_IN_PEAK, _FINEST_STEP)

    def candidates(self, sides: Sides, layout: EndLayout, dispersion: float, least_gain: float) -> Candidates:
        """The sites that the reads call for on each distinct last exon, besides its annotated ends and runs of A."""
        exons = sides.exons
        last = np.flatnonzero(sides.is_5_prime[exons.locus_side ^ 1])  # whose other side is the 5' one
        last = last[np.argsort(exons.inner[last], kind="stable")]
        found: dict[int, list[_Site]] = defaultdict(list)
        for own in np.split(last, np.flatnonzero(run_starts(exons.inner[last])))[1:]:
            found[exons.locus_side[own[0]]] += self._sites_of_exon(sides, own, layout, least_gain)
        kept = [site for own_sites in found.values() for site in self._apart(own_sites)]
        place = np.array([site.place for site in kept], np.int64)
        inflation = 1 + _LEAST_PEAK_SHARE * np.array([site.n_reads for site in kept])
        return Candidates(place, inflation, np.full(len(kept), -NO_PLACE))

    def _apart(self, sites: list[_Site]) -> list[_Site]:
        """The sites that have no clearer one next to them, the clearest first."""
        kept: list[_Site] = []
        for site in sorted(sites, reverse=True):
            if all(abs(site.place - other.place) >= _SAME_SITE * self._step for other in kept):
                kept.append(site)
        return kept

    def _sites_of_exon(self, sides: Sides, own: np.ndarray, layout: EndLayout, least_gain: float) -> list[_Site]:
        """The new sites of those of the movable exons that begin at one place."""
        exons = sides.exons
        longest = own[exons.outer[own].argmax()]
        locus, side = divmod(int(exons.locus_side[longest]), len(SIDES))
        target = int(exons.target[longest])
        start = int(layout.flanks[1 - side, target])
        length = int(layout.stretched.table["length"][target]) - start
        origin = int(exons.outer[longest]) - length  # the place of position 0 if there were no introns
        inner = int(exons.inner[longest]) - origin

        fragments = sides.batch.of_locus(locus)
        anchors, is_in_exon = _anchors_on(fragments, np.full(len(fragments), target), layout)
        is_near = is_in_exon & (anchors.position - start > inner - self._reach)
        if is_near.sum() < self.fewest_fragments:
            return []
        cell = self._cell_size
        keys, counts = np.unique(anchors.position[is_near] // cell * 2 + anchors.kind[is_near], return_counts=True)
        reads = Reads(keys // 2 * cell + cell // 2 - start, keys % 2, counts.astype(float))

        runs = layout.a_runs
        known = runs.position[runs.bounds[target] : runs.bounds[target + 1]] - start
        known = np.concatenate([exons.end[own] - origin, known[known > reads.position[0]]])
        sites = find_sites(self.priming, reads, known, inner, length, self._step, least_gain)
        return [_Site(gain, int(position) + origin, n_reads) for position, gain, n_reads in sites.tolist()]

    @cached_property
    def _reach(self) -> int:
        """The bases before a site within which nearly all of its reads lie."""
        return self.priming.quantile(self.usual_anchor, 0.99)

    @property
    def _cell_size(self) -> int:
        return self._step // 2

    def cells(self, batch: Batch, side: int, options: np.ndarray) -> np.ndarray:
        is_known = batch.fragments["known"] >> side & 1
        return batch.fragments["ends"][:, side] // self._cell_size * is_known

    def fits(self, entries: Entries, layout: EndLayout) -> tuple[np.ndarray, np.ndarray | float]:
        """The strength of the read's place under each 3' end, over that under the best; and that best."""
        tail = (np.arange(len(entries.target)), _side_of_tail(entries.target, layout))
        anchors, _ = _anchors_on(entries.fragments, entries.target, layout)
        table = layout.stretched.table
        starts = layout.flanks[1 - tail[1], entries.target]
        ends = table["length"][entries.target, None].astype(np.int64) - entries.cut_off[tail]
        chances = np.empty(ends.shape)
        _fill_chances(self.priming, anchors, table, layout.a_runs, starts, ends, chances)
        best = chances.max(axis=1)
        fits = np.ones(entries.cut_off.shape, np.float32)
        fits[tail] = chances / best[:, None]
        return fits, best

    def effective_lengths(self, molecules: Molecules, layout: EndLayout) -> np.ndarray:
        """The yields. What reads through to the end of the flank has no tail there."""
        side = _side_of_tail(molecules.target, layout)
        table = layout.stretched.table[molecules.target]
        ends = table["length"][:, None].astype(np.int64) - molecules.cut_off[np.arange(len(side)), side]
        has_tail = (np.arange(N_OPTIONS) != READ_THROUGH) & (table["is_pre_mrna"] == 0)[:, None]
        yields = has_tail + self.priming.stray[table["is_pre_mrna"], None] * ends
        _add_run_yields(self.priming, layout.a_runs, molecules.target.astype(np.int64), ends, yields)
        return np.where(side[:, None, None] == LEFT, yields[:, :, None], yields[:, None, :])


def _side_of_tail(targets: np.ndarray, layout: EndLayout) -> np.ndarray:
    """The side of each target's 3' end. One without a strand is offered no end, and so does not get here."""
    return np.where(layout.stretched.table["strand"][targets] == PLUS, RIGHT, LEFT)


def _anchors_on(fragments: np.ndarray, target: np.ndarray, layout: EndLayout) -> tuple[Anchors, np.ndarray]:
    """Each fragment's anchor on a stretched target, and whether it lies in an exon of that."""
    side = _side_of_tail(target, layout)
    kind = fragments["known"] >> side & 1
    anchor_side = np.where(kind, side, 1 - side)
    outward = np.array(OUTWARD)[anchor_side]
    coordinate = outward * fragments["ends"][np.arange(len(kind)), anchor_side]
    from_left = layout.bases_from_left(target, coordinate)
    is_in_exon = layout.bases_from_left(target, coordinate - outward) != from_left
    position = np.where(side == RIGHT, from_left, layout.stretched.table["length"][target] - from_left)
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
    """The strength of each read's place on the molecule from its start up to each of its `ends`."""
    for read, target in enumerate(anchors.target):
        anchor = anchors.position[read]
        kind = anchors.kind[read]
        start = starts[read]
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
