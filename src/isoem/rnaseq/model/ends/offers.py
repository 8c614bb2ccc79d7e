"""The options that each terminal exon of a batch's loci is offered for its end, and what each is charged."""

from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, row_of_each, run_starts, take_rows
from isoem.formats.annotation import MINUS, PLUS
from isoem.jit import kernel
from isoem.rnaseq.model.ends.batch import NO_PLACE, Batch, locus_side_of, locus_sides, nearest, on_line, position_of
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.mixture import ANNOTATED, FIRST_NEW, N_OPTIONS, READ_THROUGH, Options
from isoem.rnaseq.model.ends.signal import LEAST_MOVE, Candidates, EndSignal, MovableExons, Sides
from isoem.rnaseq.model.ends.steps import WINDOW
from isoem.rnaseq.reference.bases import BaseSource, PackedBases, gc_percent
from isoem.rnaseq.reference.ends import LEFT, RIGHT, SIDES

_SHORTEST_EXON = 20  # bases that a terminal exon keeps
_PLACE_CHARGE = 2.5  # nats for choosing a new end's place among the dozen or so that could be told apart
_GC_RICH = 68  # percent, from which PCR loses many fragments
_GC_RICH_TIMES = 10  # the usual bumps, which a step into such a stretch must stand out from


class Settings(NamedTuple):
    """What all loci share."""

    signal: EndSignal
    dispersion: float  # the squared relative size of the bumps of coverage
    charge: float  # nats: the log odds against any one terminal exon ending otherwise than annotated


class Offers(NamedTuple):
    """The terminal exons of a batch, and their options."""

    exons: np.ndarray  # TERMINAL_EXON, by locus side
    locus_side: np.ndarray  # per exon
    of_target: np.ndarray  # (targets, 2): by side, the number of its exon
    position: np.ndarray  # (exons, N_OPTIONS), outward; the annotated end where an option is not offered
    options: Options

    @property
    def locus(self) -> np.ndarray:
        return self.locus_side // len(SIDES)


class _Edges(NamedTuple):
    """Edges of the targets' exons, ascending."""

    place: np.ndarray
    gene: np.ndarray


def offers_of(batch: Batch, is_fixed: np.ndarray, layout: EndLayout, settings: Settings) -> Offers:
    """Offer each terminal exon of the batch's targets, unless it is fixed, the clearest steps in it or in its flank."""
    owner, side, of_target = _distinct_exons(batch, layout)
    target = batch.targets[owner]
    exons = layout.exons[side, target]
    flanks = layout.flanks[side, target]
    locus_side = locus_sides(batch.target_locus[owner], side)
    end = on_line(locus_side, exons["end"])

    shape = (len(exons), N_OPTIONS)
    place = np.repeat(end, N_OPTIONS).reshape(shape)
    place[:, READ_THROUGH] += flanks
    is_offered = np.zeros(shape, bool)
    is_offered[:, ANNOTATED] = True
    is_offered[:, READ_THROUGH] = flanks > 0
    inflation = np.ones(shape)

    own = np.flatnonzero((flanks > 0) & ~is_fixed[owner])
    if len(own):
        inner = on_line(locus_side, exons["inner"])
        movable = MovableExons(locus_side[own], target[own], inner[own], end[own], place[own, READ_THROUGH])
        sides, starts = _sides_of(batch, movable, end, layout)
        steps = settings.signal.candidates(sides, layout, settings.dispersion, settings.charge + _PLACE_CHARGE)
        limit = np.minimum(movable.outer, _next_other_gene(movable.end, layout.gene[movable.target], starts))
        exon, option, step = _new_options(steps, movable, limit)
        chosen = (own[exon], option)
        place[chosen] = steps.place[step]
        is_offered[chosen] = True
        inflation[chosen] = steps.inflation[step]
        if settings.signal.has_bumps and layout.base_source:
            cut_off = (movable.end[exon] - steps.place[step]) * sides.is_5_prime[movable.locus_side[exon]]
            is_gc_rich = _is_gc_rich(layout.base_source, movable.target[exon], cut_off)
            inflation[chosen] += is_gc_rich * (_GC_RICH_TIMES - 1) * (inflation[chosen] - 1)

    place_charge = _PLACE_CHARGE * (nearest(end, place) != place)
    options = Options(is_offered, place, inflation * settings.charge, inflation * (settings.charge + place_charge))
    return Offers(exons, locus_side, of_target, position_of(place), options)


def _distinct_exons(batch: Batch, layout: EndLayout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each distinct terminal exon, the first of the batch's targets that has it, and its side; and `of_target`.

    They come in the order of their ends on the line.
    """
    exons = layout.exons[:, batch.targets].T
    end = on_line(locus_sides(batch.target_locus[:, None], np.array(SIDES)), exons["end"]).ravel()
    size = (exons["end"] - exons["inner"]).ravel()
    has_flank = layout.flanks[:, batch.targets].T.ravel() > 0
    order = np.lexsort((has_flank, size, end))
    is_first = run_starts(end[order], size[order], has_flank[order])
    of_target = np.empty(len(order), np.int64)
    of_target[order] = np.cumsum(is_first) - 1
    owner, side = np.divmod(order[is_first], len(SIDES))
    return owner, side, of_target.reshape(-1, len(SIDES))


def _sides_of(batch: Batch, movable: MovableExons, annotated: np.ndarray, layout: EndLayout) -> tuple[Sides, _Edges]:
    """What a signal is shown of the loci; and where each of their exons begins, seen from inside out."""
    table = layout.stretched.table[batch.targets]
    bounds = bounds_of(table["last_exon"] - table["first_exon"])  # of the introns
    owner = row_of_each(bounds)
    before = (table["first_exon"] - bounds[:-1])[owner] + np.arange(bounds[-1])  # the exon before each intron
    exons = layout.stretched.exons
    splice_sites = np.array([-exons["start"][before + 1], exons["end"][before]])  # by side, where an exon ends
    intron_sides = locus_sides(batch.target_locus[owner], np.array(SIDES)[:, None])
    target_sides = locus_sides(batch.target_locus, np.array(SIDES)[:, None])

    # Where an exon ends on one side, it begins on the other.
    inward_edges = on_line(intron_sides, -splice_sites[::-1])
    target_starts = on_line(target_sides, -layout.exons["end"][::-1, batch.targets])
    starts = np.concatenate([inward_edges, target_starts], axis=1).ravel()
    gene = layout.gene[batch.targets]
    their_gene = np.tile(np.concatenate([gene[owner], gene]), len(SIDES))
    order = np.argsort(starts)

    is_5_prime = np.zeros((batch.n_loci, len(SIDES)), bool)  # a locus has one strand
    is_5_prime[batch.target_locus, LEFT] = table["strand"] == PLUS
    is_5_prime[batch.target_locus, RIGHT] = table["strand"] == MINUS
    sides = Sides(
        batch=batch,
        is_5_prime=is_5_prime.ravel(),
        exons=movable,
        splice_sites=np.sort(on_line(intron_sides, splice_sites), axis=None),
        inward_edges=inward_edges.ravel(),
        annotated=annotated,
    )
    return sides, _Edges(starts[order], their_gene[order])


def _next_other_gene(end: np.ndarray, gene: np.ndarray, starts: _Edges) -> np.ndarray:
    """For each end of a gene, the nearest of the `starts` of exons past it that is another gene's.

    No end is put past that. The reads there are that gene's own, or those of its pre-mRNA.
    """
    place = np.append(starts.place, NO_PLACE)
    their_gene = np.append(starts.gene, -1)
    ahead = np.searchsorted(place, end)
    changes = np.flatnonzero(run_starts(their_gene))
    is_own = their_gene[ahead] == gene
    ahead[is_own] = changes[np.searchsorted(changes, ahead[is_own], "right")]
    return place[ahead]


def _new_options(
    steps: Candidates, exons: MovableExons, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The exon, option and step of each new end that is offered. It must lie inside the exon's `limit`."""
    n_steps = np.bincount(locus_side_of(steps.place), minlength=exons.locus_side.max() + 1)
    bounds, step = take_rows(bounds_of(n_steps), exons.locus_side)  # all pairs of an exon and a step of its side
    exon = row_of_each(bounds)
    place = steps.place[step]
    inner = exons.inner[exon]
    end = exons.end[exon]
    is_possible = (place >= inner + _SHORTEST_EXON) & (place < limit[exon]) & (np.abs(place - end) >= LEAST_MOVE)
    # Past a rise, the reads are likely those of an unannotated gene.
    is_past_rise = steps.last_rise[step] > np.maximum(end - WINDOW, inner + WINDOW)
    is_possible &= ~(is_past_rise & (place > end))

    exon = exon[is_possible]
    step = step[is_possible]
    option = FIRST_NEW + np.arange(len(exon)) - np.searchsorted(exon, exon)
    has_room = option < N_OPTIONS
    return exon[has_room], option[has_room], step[has_room]


def _is_gc_rich(source: BaseSource, target: np.ndarray, cut_off: np.ndarray) -> np.ndarray:
    """For 5' ends that cut so many bases off these targets, whether the last fragment's worth of those is GC-rich."""
    is_cut = cut_off > 0
    percent = np.empty(np.count_nonzero(is_cut), np.int64)
    _fill_gc_percent(source.of_some(target[is_cut]), cut_off[is_cut], percent)
    is_gc_rich = np.zeros(len(target), bool)
    is_gc_rich[is_cut] = percent >= _GC_RICH
    return is_gc_rich


@kernel
def _fill_gc_percent(bases: PackedBases, cut_off: np.ndarray, out: np.ndarray) -> None:
    for target in range(len(out)):
        end = min(max(cut_off[target], WINDOW), bases.lengths[target])
        first = bases.first[target]
        out[target] = gc_percent(bases, first + max(end - WINDOW, 0), first + end)
