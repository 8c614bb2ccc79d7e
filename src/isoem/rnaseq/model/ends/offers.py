"""The options that each terminal exon of a locus is offered for its end, and what each is charged."""

from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, row_of_each
from isoem.formats.annotation import MAX_COORDINATE, MINUS, PLUS
from isoem.jit import kernel
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.mixture import ANNOTATED, FIRST_NEW, N_OPTIONS, READ_THROUGH, Options
from isoem.rnaseq.model.ends.signal import LEAST_MOVE, Candidates, EndSignal, Side
from isoem.rnaseq.model.ends.steps import WINDOW
from isoem.rnaseq.reference.bases import PackedBases, gc_percent
from isoem.rnaseq.reference.ends import LEFT, SIDES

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
    """The terminal exons of a locus, and their options."""

    exons: np.ndarray  # TERMINAL_EXON
    of_target: np.ndarray  # (targets, 2): by side, the number of its exon
    position: np.ndarray  # (exons, N_OPTIONS), outward; the annotated end where an option is not offered
    options: Options


def offers_of(
    fragments: np.ndarray, targets: np.ndarray, is_fixed: np.ndarray, layout: EndLayout, settings: Settings
) -> Offers:
    """Offer each terminal exon of these targets, unless it is fixed, the clearest steps in it or in its flank."""
    exons = layout.exons[:, targets].T.ravel()
    flanks = layout.flanks[:, targets].T.ravel()
    sizes = (exons["end"] - exons["inner"]).astype(np.int64)
    keys = exons["end"].astype(np.int64) << 32 | sizes << 1 | (flanks > 0)
    _, first, of_target = np.unique(keys, return_index=True, return_inverse=True)
    exons = exons[first]
    flanks = flanks[first]
    owner = first // len(SIDES)  # per exon, the first of the targets that have it
    gene = layout.gene[targets[owner]]
    may_move = (flanks > 0) & ~is_fixed[owner]

    shape = (len(exons), N_OPTIONS)
    position = np.repeat(exons["end"].astype(np.int64), N_OPTIONS).reshape(shape)
    position[:, READ_THROUGH] += flanks
    is_offered = np.zeros(shape, bool)
    is_offered[:, ANNOTATED] = True
    is_offered[:, READ_THROUGH] = flanks > 0
    inflation = np.ones(shape)
    signal = settings.signal
    splice_sites, intron_gene = _splice_sites(targets, layout)
    # By side, where each exon begins, seen from inside out.
    starts = -np.concatenate([splice_sites, exons["end"][of_target].reshape(-1, 2).T], axis=1)[::-1]
    their_gene = np.concatenate([intron_gene, layout.gene[targets]])
    for side in SIDES:
        own = np.flatnonzero((exons["side"] == side) & may_move)
        if len(own):
            is_5_prime = bool(exons["strand"][0] == (PLUS if side == LEFT else MINUS))  # a locus has one strand
            outer = position[own, READ_THROUGH]
            seen = Side(
                side=side,
                fragments=fragments,
                exons=exons[own],
                target=targets[owner[own]],
                outer=outer,
                splice_sites=splice_sites[side],
                inward_edges=-splice_sites[1 - side],
                annotated=np.sort(exons["end"][exons["side"] == side]).astype(np.int64),
            )
            steps = signal.candidates(seen, layout, settings.dispersion, settings.charge + _PLACE_CHARGE)
            if not len(steps.position):
                continue
            limit = np.minimum(outer, _next_other_gene(exons[own], gene[own], starts[side], their_gene))
            is_possible = _possible_ends(steps, exons[own], limit)
            option = FIRST_NEW + np.cumsum(is_possible, axis=1) - 1
            exon, step = np.nonzero(is_possible & (option < N_OPTIONS))
            chosen = (own[exon], option[exon, step])
            position[chosen] = steps.position[step]
            is_offered[chosen] = True
            inflation[chosen] = steps.inflation[step]
            if is_5_prime and signal.has_bumps and len(layout.bases.first):
                cut_off = exons["end"][chosen[0]] - position[chosen]
                is_gc_rich = np.zeros(len(cut_off), bool)
                _mark_gc_rich(layout.bases, targets[owner[chosen[0]]], cut_off, is_gc_rich)
                inflation[chosen] += is_gc_rich * (_GC_RICH_TIMES - 1) * (inflation[chosen] - 1)

    place_charge = _PLACE_CHARGE * (position[:, :, None] != exons["end"]).all(axis=2)
    options = Options(is_offered, position, inflation * settings.charge, inflation * (settings.charge + place_charge))
    return Offers(exons, of_target.reshape(-1, 2), position, options)


@kernel
def _mark_gc_rich(bases: PackedBases, target: np.ndarray, cut_off: np.ndarray, out: np.ndarray) -> None:
    """Mark the 5' ends that cut so many bases off these targets, if the last fragment's worth of those is GC-rich."""
    for at in range(len(out)):
        end = min(max(cut_off[at], WINDOW), bases.lengths[target[at]])
        first = bases.first[target[at]]
        out[at] = cut_off[at] > 0 and gc_percent(bases, first + max(end - WINDOW, 0), first + end) >= _GC_RICH


def _next_other_gene(exons: np.ndarray, gene: np.ndarray, starts: np.ndarray, their_gene: np.ndarray) -> np.ndarray:
    """For each terminal exon of a gene, the nearest of the `starts` of exons past it that is another gene's, outward.

    No end is put past that. The reads there are that gene's own, or those of its pre-mRNA.
    """
    if (their_gene == gene[0]).all():
        return np.full(len(exons), MAX_COORDINATE)
    is_ahead = (starts >= exons["end"][:, None]) & (their_gene != gene[:, None])
    return np.where(is_ahead, starts, MAX_COORDINATE).min(axis=1)


def _possible_ends(steps: Candidates, exons: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Whether each step could be a new end of each exon, of shape (exons, steps). It must lie inside `outer`."""
    inner = exons["inner"][:, None]
    end = exons["end"][:, None]
    is_possible = (steps.position >= inner + _SHORTEST_EXON) & (steps.position < outer[:, None])
    is_possible &= np.abs(steps.position - end) >= LEAST_MOVE
    # Past a rise, the reads are likely those of an unannotated gene.
    is_past_rise = steps.last_rise > np.maximum(end - WINDOW, inner + WINDOW)
    return is_possible & ~(is_past_rise & (steps.position > end))


def _splice_sites(targets: np.ndarray, layout: EndLayout) -> tuple[np.ndarray, np.ndarray]:
    """By side, the splice sites at which the targets' exons end, outward, of shape (2, introns); and their genes."""
    table = layout.stretched.table[targets]
    exons = layout.stretched.exons
    bounds = bounds_of(table["last_exon"] - table["first_exon"])  # of the introns
    before = (table["first_exon"] - bounds[:-1])[row_of_each(bounds)] + np.arange(bounds[-1])  # the exon before each
    sites = np.array([-exons["start"][before + 1], exons["end"][before]], np.int64)
    return sites, layout.gene[exons["target"][before]]
