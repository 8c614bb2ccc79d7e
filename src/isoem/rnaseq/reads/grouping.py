"""From a batch of rows to `Fragments`: rows are grouped by read name, and each fragment gets its placements."""

import numpy as np

from isoem.errors import IsoemError
from isoem.formats.alignments import rows as flags
from isoem.formats.alignments.rows import Rows
from isoem.rnaseq.reads import fates, name_anomalies
from isoem.rnaseq.reads.fragments import NO_MATE, PLACEMENT, Fragments, prefetch_row
from isoem.rnaseq.reads.mate_marks import flag_as_mates, fragment_starts
from isoem.rnaseq.reads.mates import join_mates
from isoem.rnaseq.reads.name_anomalies import count_name_anomalies
from isoem.rnaseq.reads.quality import alignment_cost
from isoem.runtime.arrays import bounds_of, sorted_hashes
from isoem.runtime.bits import PREFETCH_AHEAD
from isoem.runtime.jit import inline, kernel

MAX_RECORDS_PER_READ = 1_000_000  # far more than an aligner reports; past it, all reads must have been given one name


def group_fragments(batch: Rows, ignore_duplicates: bool, source: str, singles_are_mates: bool = False) -> Fragments:
    """The fragments of a batch that holds all rows of each of its read names.

    `source` names the input in messages. With `singles_are_mates`, the rows' mate fields are filled in, in place.
    """
    rows = batch.rows
    if singles_are_mates:
        flag_as_mates(rows)
    names, order = sorted_hashes(np.ascontiguousarray(rows["name"]))
    bounds = np.r_[fragment_starts(names, order, rows, singles_are_mates), len(names)]
    most_rows = int(np.diff(bounds).max(initial=0))
    if most_rows > MAX_RECORDS_PER_READ:
        raise IsoemError(
            f"{source}: one read name has {most_rows:,} records, past the limit of {MAX_RECORDS_PER_READ:,}. "
            "Each read or pair needs its own name."
        )
    fragments = Fragments(
        rows=rows,
        introns=batch.introns,
        intron_bounds=bounds_of(rows["n_introns"]),
        placements=np.empty(len(rows), PLACEMENT),
        fates=np.empty(len(bounds) - 1, np.uint8),
        name_anomalies=np.zeros(name_anomalies.N_KINDS, np.int64),
        labels=_labels_of_fragments(batch.labels, order, bounds),
    )
    keys = np.empty(most_rows, np.int64)
    usable = np.empty(most_rows, np.int64)
    n_placements = _place_all(order, bounds, bool(ignore_duplicates), keys, usable, fragments)
    return fragments._replace(placements=fragments.placements[:n_placements])


def _labels_of_fragments(labels: np.ndarray, order: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Each fragment's label, from whichever of its rows has one. Some tools tag only read 1, or the primary record."""
    if not len(labels):
        return labels
    out = np.empty(len(bounds) - 1, labels.dtype)
    for field in labels.dtype.names or ():
        out[field] = np.maximum.reduceat(labels[field][order], bounds[:-1])
    return out


@kernel
def _place_all(
    order: np.ndarray, bounds: np.ndarray, ignore_duplicates: bool, keys: np.ndarray, usable: np.ndarray, out: Fragments
) -> int:
    """Fill in the placements and first fates, and return the number of placements.

    Fragment f has the rows order[bounds[f]:bounds[f + 1]]. `keys` and `usable` are scratch room for one fragment.
    """
    n_placements = 0
    for fragment in range(len(out.fates)):
        n_usable = 0
        fate = fates.UNMAPPED
        shared_flags = -1  # those of all usable rows
        primary_flags = 0  # those of any primary row
        for at in range(bounds[fragment], bounds[fragment + 1]):
            prefetch_row(out, order[min(at + 2 * PREFETCH_AHEAD, len(order) - 1)])
            row = out.rows[order[at]]
            row_fate = _first_fate(row, ignore_duplicates)
            fate = max(fate, row_fate)
            primary_flags |= 0 if row["flags"] & flags.SECONDARY else row["flags"]
            if row_fate == fates.OUTSIDE_EXONS:
                usable[n_usable] = order[at]
                n_usable += 1
                shared_flags &= row["flags"]
        count_name_anomalies(out.rows, usable[:n_usable], primary_flags & flags.HAS_MATE != 0, out.name_anomalies)
        if ignore_duplicates and primary_flags & flags.DUPLICATE:  # duplicate markers leave secondary records unmarked
            n_usable = 0
            fate = min(fate, fates.DUPLICATE)
        out.fates[fragment] = fate

        first = n_placements
        n_placements = join_mates(out, keys, usable, n_usable, first)
        if n_placements == first:  # with no pair anywhere, each read stands alone
            for index in usable[:n_usable]:
                out.placements[n_placements]["first"] = index
                out.placements[n_placements]["second"] = NO_MATE
                n_placements += 1
        _label(out.placements[first:n_placements], fragment, out.rows, shared_flags)
    return n_placements


@inline
def _first_fate(row: np.void, ignore_duplicates: bool) -> int:
    """The fate of a row that is left out. A usable row is OUTSIDE_EXONS until the sweep finds better."""
    if row["flags"] & flags.FAILED_QC:
        return fates.DUPLICATE if row["flags"] & flags.REPLACED == flags.REPLACED else fates.FAILED_QC
    if row["flags"] & flags.UNMAPPED:
        return fates.UNMAPPED
    if ignore_duplicates and row["flags"] & flags.DUPLICATE:
        return fates.DUPLICATE
    return fates.OUTSIDE_EXONS


@inline
def _label(placements: np.ndarray, fragment: int, rows: np.ndarray, shared_flags: int) -> None:
    """Give one fragment's placements its number, and their costs."""
    for placement in placements:
        cost = alignment_cost(rows[placement["first"]], shared_flags)
        if placement["second"] != NO_MATE:
            cost += alignment_cost(rows[placement["second"]], shared_flags)
        placement["fragment"] = fragment
        placement["cost"] = cost if len(placements) > 1 else 0
