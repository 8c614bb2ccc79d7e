"""The options that each terminal exon of a locus is offered for its end, and what each is charged."""

from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, row_of_each
from isoem.formats.annotation import MINUS, PLUS, merge_intervals
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.mixture import ANNOTATED, FIRST_NEW, N_OPTIONS, READ_THROUGH, Options
from isoem.rnaseq.model.ends.signal import LEAST_MOVE, EndSignal, SideEnds
from isoem.rnaseq.model.ends.steps import WINDOW, Steps, steps_down, stretch_of
from isoem.rnaseq.reference.ends import LEFT, RIGHT, SIDES

_SHORTEST_EXON = 20  # bases that a terminal exon keeps
_WIDEST_GAP = 100  # bases by which an end is put past the last fragment, where those are far apart
_PLACE_CHARGE = 2.5  # nats for choosing a new end's place among the dozen or so that could be told apart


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


def offers_of(fragments: np.ndarray, targets: np.ndarray, layout: EndLayout, settings: Settings) -> Offers:
    """Offer each terminal exon of these targets the clearest steps that lie in it or in its flank."""
    exons = layout.exons[:, targets].T.ravel()
    flanks = layout.flanks[:, targets].T.ravel()
    sizes = (exons["end"] - exons["inner"]).astype(np.int64)
    keys = exons["end"].astype(np.int64) << 32 | sizes << 1 | (flanks > 0)
    _, first, of_target = np.unique(keys, return_index=True, return_inverse=True)
    exons = exons[first]
    flanks = flanks[first]

    shape = (len(exons), N_OPTIONS)
    position = np.repeat(exons["end"].astype(np.int64), N_OPTIONS).reshape(shape)
    position[:, READ_THROUGH] += flanks
    is_offered = np.zeros(shape, bool)
    is_offered[:, ANNOTATED] = True
    is_offered[:, READ_THROUGH] = flanks > 0
    inflation = np.ones(shape)
    signal = settings.signal
    for side in SIDES:
        own = np.flatnonzero((exons["side"] == side) & (flanks > 0))
        if len(own):
            is_5_prime = bool(exons["strand"][0] == (PLUS if side == LEFT else MINUS))  # a locus has one strand
            seen = signal.side_ends(fragments, side, is_5_prime)
            seen = seen._replace(ends=np.sort(seen.ends).astype(np.int64))
            outer = position[own, READ_THROUGH]
            steps = _candidates(seen, targets, side, exons["inner"][own], outer, layout, settings.dispersion)
            is_possible = _possible_ends(steps, exons[own], outer, signal.is_misled_by_other_strand)
            option = FIRST_NEW + np.cumsum(is_possible, axis=1) - 1
            exon, step = np.nonzero(is_possible & (option < N_OPTIONS))
            chosen = (own[exon], option[exon, step])
            position[chosen] = steps.position[step]
            is_offered[chosen] = True
            inflation[chosen] = signal.inflation(steps, seen.ends, is_5_prime, settings.dispersion)[step]

    place_charge = _PLACE_CHARGE * ~np.isin(position, exons["end"])
    options = Options(is_offered, position, inflation * settings.charge, inflation * (settings.charge + place_charge))
    return Offers(exons, of_target.reshape(-1, 2), position, options)


def _possible_ends(steps: Steps, exons: np.ndarray, outer: np.ndarray, is_unstranded: bool) -> np.ndarray:
    """Whether each step could be a new end of each exon, of shape (exons, steps). `outer` is where the flanks end."""
    inner = exons["inner"][:, None]
    end = exons["end"][:, None]
    is_possible = (steps.position >= inner + _SHORTEST_EXON) & (steps.position < outer[:, None])
    is_possible &= np.abs(steps.position - end) >= LEAST_MOVE
    if is_unstranded:  # past a rise, the reads are likely those of an unannotated gene on the other strand
        is_past_rise = steps.last_rise > np.maximum(end - WINDOW, inner + WINDOW)
        is_possible &= ~(is_past_rise & (steps.position > end))
    return is_possible


def _candidates(
    seen: SideEnds,
    targets: np.ndarray,
    side: int,
    inner: np.ndarray,
    outer: np.ndarray,
    layout: EndLayout,
    dispersion: float,
) -> Steps:
    """The steps down on one side that no splice site explains, the clearest first. They lie from `inner` to `outer`."""
    splice_sites, inward_edges = _exon_edges(targets, side, layout)
    annotated = np.unique(layout.exons["end"][side, targets])
    sites = np.concatenate([splice_sites, inward_edges])
    if seen.are_own:
        sites = np.concatenate([sites, annotated])

    origin = int(inner.min())
    _, starts, stops = merge_intervals(np.zeros(len(inner), int), inner - origin, outer - origin)
    found = [
        steps_down(stretch_of(seen.ends, sites, origin + start, origin + stop), dispersion)
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True)
    ]
    position, gain, inside, outside, last_rise = map(np.concatenate, zip(*found, strict=True))
    is_unexplained = (np.abs(position[:, None] - splice_sites) >= LEAST_MOVE).all(axis=1)

    # The last fragment lies short of the end, on average by the gap between two fragments.
    gap = np.minimum(1 / inside, _WIDEST_GAP).astype(int) * ~np.isin(position, annotated)
    position = position + seen.unread + gap
    nearest = annotated[np.abs(position[:, None] - annotated).argmin(axis=1)]
    position = np.where(np.abs(position - nearest) < seen.blur + gap, nearest, position)

    order = np.flatnonzero(is_unexplained)
    order = order[np.argsort(-gain[order], kind="stable")]
    order = order[np.sort(np.unique(position[order], return_index=True)[1])]  # each place once
    return Steps(position[order], gain[order], inside[order], outside[order], last_rise[order])


def _exon_edges(targets: np.ndarray, side: int, layout: EndLayout) -> tuple[np.ndarray, np.ndarray]:
    """The targets' splice sites at which an exon ends, seen from inside out, and those at which one begins."""
    table = layout.stretched.table[targets]
    bounds = bounds_of(table["last_exon"] - table["first_exon"])  # of the introns
    before = (table["first_exon"] - bounds[:-1])[row_of_each(bounds)] + np.arange(bounds[-1])  # the exon before each
    intron_starts = np.unique(layout.stretched.exons["end"][before])
    intron_ends = np.unique(layout.stretched.exons["start"][before + 1])
    return (intron_starts, intron_ends) if side == RIGHT else (-intron_ends, -intron_starts)
