"""A batch of loci, from its fragments to its real ends: `offers.py` makes the options, and `mixture.py` chooses."""

from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, distinct, joint_keys, row_of_each, run_starts, stable_order, take_rows
from isoem.inference.classes import ReadClasses
from isoem.rnaseq.model.ends.batch import Batch, on_line
from isoem.rnaseq.model.ends.layout import EndLayout
from isoem.rnaseq.model.ends.mixture import ANNOTATED, FIRST_NEW, READ_THROUGH, Extents, Loci, choose_ends
from isoem.rnaseq.model.ends.offers import Offers, Settings, offers_of
from isoem.rnaseq.model.ends.signal import EndSignal, Entries, Molecules
from isoem.rnaseq.reference.ends import LEFT, NO_REAL_ENDS, RIGHT, SIDES, RealEnds

_LEAST_FIT = 1e-4  # of a fragment past an end, so that a stray one cannot rule the end out
# Of one locus's rows; each takes about 250 bytes. It takes hundreds of isoforms to get there, whose ends are left as
# annotated.
_MOST_ENTRIES = 1_000_000
_WELL_COVERED = 100  # fragments of a terminal exon's isoforms, from which most wrong ends would show


class BatchEnds(NamedTuple):
    """What a batch of loci shows."""

    real_ends: RealEnds
    n_well_covered: int  # terminal exons
    n_moved: int  # of those


class _Rows(NamedTuple):
    """The kinds of fragments that fit the same targets and options, locus after locus."""

    example: np.ndarray  # FRAGMENT
    locus: np.ndarray
    counts: np.ndarray


def batch_ends(
    batch: Batch, classes: ReadClasses, is_fixed: np.ndarray, layout: EndLayout, settings: Settings
) -> BatchEnds:
    """The real ends that a batch's fragments show. `is_fixed` marks the targets whose ends may not move."""
    offers = offers_of(batch, is_fixed[batch.targets], layout, settings)
    has_offers = np.zeros(batch.n_loci, bool)
    has_offers[offers.locus[offers.options.is_offered[:, FIRST_NEW]]] = True
    n_plain_exons = len(SIDES) * int(np.count_nonzero(np.diff(batch.bounds)[~has_offers] >= _WELL_COVERED))
    if not has_offers.any():
        return BatchEnds(NO_REAL_ENDS, n_plain_exons, 0)
    rows = _rows(batch, has_offers, offers, settings.signal)
    read_class = rows.example["read_class"]
    n_entries = np.bincount(rows.locus, classes.bounds[read_class + 1] - classes.bounds[read_class], batch.n_loci)
    is_fitted = has_offers & (n_entries <= _MOST_ENTRIES)
    if not is_fitted.any():
        return BatchEnds(NO_REAL_ENDS, n_plain_exons, 0)
    rows = _Rows._make(column.compress(is_fitted[rows.locus]) for column in rows)
    fit = choose_ends(*_mixtures(rows, batch, classes, offers, layout, settings.signal), offers.options)

    is_real = (fit.shares > 0) & is_fitted[offers.locus, None]
    has_moved = is_real[:, FIRST_NEW:].any(axis=1)
    is_real[:, ANNOTATED] = has_moved  # it stays, so that no read which fitted before is lost
    is_real[:, READ_THROUGH] = False
    exon, option = np.nonzero(is_real)
    real_ends = RealEnds(offers.exons[exon], offers.position[exon, option].astype(np.int32), settings.signal.shortest)
    is_well_covered = fit.fragments.sum(axis=1) >= _WELL_COVERED
    is_well_covered &= offers.options.is_offered[:, READ_THROUGH]
    return BatchEnds(real_ends, n_plain_exons + int(is_well_covered.sum()), int((is_well_covered & has_moved).sum()))


def _rows(batch: Batch, is_wanted: np.ndarray, offers: Offers, signal: EndSignal) -> _Rows:
    """The rows of the loci that are wanted."""
    options = distinct(on_line(offers.locus_side[:, None], offers.position))
    cells = [signal.cells(batch, side, options) for side in SIDES]
    wanted = np.flatnonzero(is_wanted[batch.locus])
    columns = [batch.fragments["read_class"], batch.fragments["known"], *cells]
    kind = joint_keys(*(column[wanted] for column in columns))
    order = stable_order(kind)
    starts = np.flatnonzero(run_starts(kind[order]))
    first = wanted[order[starts]]
    counts = np.diff(starts, append=len(order)).astype(float)
    by_locus = stable_order(batch.locus[first])
    first = first[by_locus]
    return _Rows(batch.fragments.take(first), batch.locus[first], counts[by_locus])


def _mixtures(
    rows: _Rows, batch: Batch, classes: ReadClasses, offers: Offers, layout: EndLayout, signal: EndSignal
) -> tuple[Loci, Extents]:
    """The mixtures of the loci that have rows."""
    n_rows = np.bincount(rows.locus, minlength=batch.n_loci)
    has_rows = n_rows[batch.target_locus] > 0
    batch = batch._replace(targets=batch.targets[has_rows], target_locus=batch.target_locus[has_rows])
    exon = offers.of_target[has_rows]
    extents = Extents(
        rows=bounds_of(n_rows),
        targets=bounds_of(np.bincount(batch.target_locus, minlength=batch.n_loci)),
        exons=bounds_of(np.bincount(offers.locus, minlength=batch.n_loci)),
    )

    # By target, side and option: the option's end, and the bases that it cuts off the stretched target.
    position = offers.position[exon].astype(np.int32)
    cut_off = position[:, :, READ_THROUGH, None] - position
    length = layout.stretched.table["length"][batch.targets, None, None]
    length = length - cut_off[:, LEFT, :, None] - cut_off[:, RIGHT, None, :]
    length = np.maximum(length, np.minimum(signal.shortest, length[:, :1, :1]))

    bounds, entries = take_rows(classes.bounds, rows.example["read_class"])
    target = batch.numbers_of(classes.items[entries])
    fragments = rows.example.take(row_of_each(bounds))
    entries_seen = Entries(fragments, batch.targets[target], position.take(target, 0), cut_off.take(target, 0))
    fits, factor = signal.fits(entries_seen, layout)
    loci = Loci(
        counts=rows.counts,
        bounds=bounds,
        target=target - extents.targets[batch.target_locus[target]],
        weight=(classes.weights[entries] * factor).astype(np.float32),
        fits=np.maximum(fits, np.float32(_LEAST_FIT)),
        fits_all=_all_options(fits > 1 - 10 * _LEAST_FIT),
        exon=exon - extents.exons[batch.target_locus, None],
        lengths=signal.effective_lengths(Molecules(batch.targets, cut_off, length), layout),
    )
    return loci, extents


def _all_options(holds: np.ndarray) -> np.ndarray:
    """As holds.all(axis=2), which is slow on so short an axis: the 8 options' bytes are read as one number."""
    return np.ascontiguousarray(holds).view(np.uint64)[:, :, 0] == np.ones(8, bool).view(np.uint64)
