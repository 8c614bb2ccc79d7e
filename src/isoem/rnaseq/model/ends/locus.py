"""One locus, from its fragments to its real ends: `offers.py` makes the options, and `mixture.py` chooses."""

from typing import NamedTuple

import numpy as np

from isoem.arrays import distinct, row_of_each, take_rows
from isoem.inference.classes import ReadClasses
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.mixture import ANNOTATED, FIRST_NEW, READ_THROUGH, Locus, choose_ends
from isoem.rnaseq.model.ends.offers import Offers, Settings, offers_of
from isoem.rnaseq.model.ends.signal import EndSignal, Entries, Molecules
from isoem.rnaseq.reference.ends import LEFT, NO_REAL_ENDS, RIGHT, SIDES, RealEnds

_LEAST_FIT = 1e-4  # of a fragment past an end, so that a stray one cannot rule the end out
_WELL_COVERED = 100  # fragments of a terminal exon's isoforms, from which most wrong ends would show


class LocusEnds(NamedTuple):
    """What one locus shows."""

    real_ends: RealEnds
    n_well_covered: int  # terminal exons
    n_moved: int  # of those


def locus_ends(
    fragments: np.ndarray, classes: ReadClasses, is_fixed: np.ndarray, layout: EndLayout, settings: Settings
) -> LocusEnds:
    """The real ends that one locus's fragments show. `is_fixed` marks the targets whose ends may not move."""
    class_numbers, own_class = np.unique(fragments["read_class"], return_inverse=True)
    targets = distinct(classes.items[take_rows(classes.bounds, class_numbers)[1]])
    offers = offers_of(fragments, targets, is_fixed[targets], layout, settings)
    if not offers.options.is_offered[:, FIRST_NEW:].any():
        return LocusEnds(NO_REAL_ENDS, 2 * (len(fragments) >= _WELL_COVERED), 0)
    examples, counts = _rows(fragments, own_class, offers, settings.signal)
    fit = choose_ends(_locus(examples, counts, classes, targets, offers, layout, settings), offers.options)

    is_real = fit.shares > 0
    has_moved = is_real[:, FIRST_NEW:].any(axis=1)
    is_real[:, ANNOTATED] = has_moved  # it stays, so that no read which fitted before is lost
    is_real[:, READ_THROUGH] = False
    exon, option = np.nonzero(is_real)
    real_ends = RealEnds(offers.exons[exon], offers.position[exon, option].astype(np.int32), settings.signal.shortest)
    is_well_covered = fit.fragments.sum(axis=1) >= _WELL_COVERED
    is_well_covered &= offers.options.is_offered[:, READ_THROUGH]
    return LocusEnds(real_ends, int(is_well_covered.sum()), int((is_well_covered & has_moved).sum()))


def _rows(
    fragments: np.ndarray, own_class: np.ndarray, offers: Offers, signal: EndSignal
) -> tuple[np.ndarray, np.ndarray]:
    """One of each kind of fragment that fits the same targets and options, and the number of each kind."""
    key = own_class.astype(np.int64) << 2 | fragments["known"]
    for side in SIDES:
        cell = signal.cells(fragments, side, distinct(offers.position[offers.exons["side"] == side]))
        key = key * (cell.max() + 1) + cell
    _, first, counts = np.unique(key, return_index=True, return_counts=True)
    return fragments[first], counts.astype(float)


def _locus(
    examples: np.ndarray,
    counts: np.ndarray,
    classes: ReadClasses,
    targets: np.ndarray,
    offers: Offers,
    layout: EndLayout,
    settings: Settings,
) -> Locus:
    """The mixture of a locus, from one example of each row."""
    bounds, entries = take_rows(classes.bounds, examples["read_class"])
    target = np.searchsorted(targets, classes.items[entries])
    fragments = examples[row_of_each(bounds)]
    # By target, side and option, the bases that the option cuts off the stretched target.
    cut_off = (offers.position[:, READ_THROUGH, None] - offers.position)[offers.of_target]
    full_length = layout.stretched.table["length"][targets]

    position = offers.position[offers.of_target[target]]
    fits, factor = settings.signal.fits(Entries(fragments, targets[target], position, cut_off[target]), layout)

    length = full_length[:, None, None] - cut_off[:, LEFT, :, None] - cut_off[:, RIGHT, None, :]
    length = np.maximum(length, np.minimum(settings.signal.shortest, length[:, :1, :1]))
    return Locus(
        counts=counts,
        bounds=bounds,
        target=target,
        weight=(classes.weights[entries] * factor).astype(np.float32),
        fits=np.maximum(fits, np.float32(_LEAST_FIT)),
        fits_all=fits.min(axis=2) > 1 - 10 * _LEAST_FIT,
        exon=offers.of_target,
        lengths=settings.signal.effective_lengths(Molecules(targets, cut_off, length), layout),
    )
