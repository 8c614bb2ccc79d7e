"""A fragment as the evidence holds it: its *shape*, which many fragments share, and its *place*.

The place is two positions on the genome, the `outer_ends` of its first placement. The shape is all the rest that the
model uses, as a run of whole numbers:

    fragment   its fate so far, its well, its multiplicity, its number of placements; and then each placement
    placement  its cost, its number of rows; if it is not the first, its outer ends less the first's; and then each row
    row        its contig, its bits (below), its number of introns; in a pair its aligned bases; each intron's start,
               size and gained bases; if it has any, its two clips; and if it has any, its two bytes of mismatches at
               the edges, with their mean cost

Each number takes 7 bits of a byte, the lowest first, and the top bit says that more follow. Its sign is its lowest bit.
"""

from typing import NamedTuple

import numpy as np

from isoem.formats.alignments import rows as flags
from isoem.formats.alignments.rows import GAINED, INTRON_COLUMNS, LABEL, ROW
from isoem.formats.annotation.transcripts import MAX_COORDINATE
from isoem.rnaseq.reads import fates
from isoem.rnaseq.reads.fragments import (
    NO_MATE,
    PLACEMENT,
    Fragments,
    direction_of,
    outer_ends,
    prefetch_placements,
)
from isoem.runtime.arrays import sort_by_key
from isoem.runtime.bits import hash_bytes, wide
from isoem.runtime.jit import inline, kernel

# A fragment on its way to its chunk. Its shape's bytes are held beside it.
PLACED = np.dtype([("contig", "i4"), ("first_end", "i4"), ("second_end", "i4"), ("n_bytes", "i4")])

_COST_STEPS = 256  # to a nat: as fine as a read class tells weights apart
_RANK_BITS = 20  # hold a placement's number in its fragment; see `grouping.MAX_RECORDS_PER_READ`
_LONGEST_NUMBER = 5  # bytes, for 32 bits and a sign
_NUMBERS_PER_FRAGMENT = 4
_MOST_PER_PLACEMENT = 4 + 2 * 9  # numbers, without those of introns
_DAMAGED = -1
# A row's bits.
_REVERSE = 1
_SECOND_MATE = 2
_HAS_CLIPS = 4
_HAS_MISMATCHES = 8
_SECONDARY = 16
_FROM_PLUS = 32
_FROM_MINUS = 64


class Encoded(NamedTuple):
    """Some fragments."""

    placed: np.ndarray  # PLACED
    shapes: np.ndarray  # uint8: the bytes of one fragment after another's


class Shaped(NamedTuple):
    """Some fragments by shape. The arrays of places are per fragment, shape after shape."""

    shapes: np.ndarray  # uint8: the bytes of one shape after another's
    n_fragments: np.ndarray  # per shape
    first_end: np.ndarray  # on its contig, as is the next
    second_end: np.ndarray


class Weighted(NamedTuple):
    """Fragments with what each counts for."""

    fragments: Fragments
    multiplicity: np.ndarray  # per fragment: 1, or with -b its weight in the units of `reads/hexamers.py`


def encoded(weighted: Weighted, origins: np.ndarray) -> Encoded:
    """The fragments that have a placement. `origins` is where each contig begins on the line, and last one for none."""
    fragments = weighted.fragments
    placements = fragments.placements
    n_placed = np.bincount(placements["fragment"])
    n_introns = np.append(np.diff(fragments.intron_bounds), 0)
    most_numbers = (_NUMBERS_PER_FRAGMENT + _MOST_PER_PLACEMENT) * len(placements)
    most_numbers += INTRON_COLUMNS * (n_introns[placements["first"]].sum() + n_introns[placements["second"]].sum())
    out = Encoded(np.empty(np.count_nonzero(n_placed), PLACED), np.empty(_LONGEST_NUMBER * most_numbers, np.uint8))
    keys, order = np.empty((2, n_placed.max(initial=0)), np.int64)
    n_bytes = _encode(weighted, np.arange(len(placements)), origins, keys, order, out)
    return out._replace(shapes=out.shapes[:n_bytes])


def decoded(shaped: Shaped, n_contigs: int, n_wells: int) -> Weighted:
    """The fragments in their order. Raises ValueError if the shapes are not whole and sound."""
    sizes = np.zeros(3, np.int64)
    starts = np.empty(len(shaped.n_fragments), np.int64)
    if not _measure(shaped, n_contigs, n_wells, starts, sizes):
        raise ValueError
    n_placements, n_rows, n_introns = sizes.tolist()
    n_fragments = len(shaped.first_end)
    fragments = Fragments(
        rows=np.zeros(n_rows, ROW),
        introns=np.empty((n_introns, INTRON_COLUMNS), np.int32),
        intron_bounds=np.zeros(n_rows + 1, np.int64),
        placements=np.empty(n_placements, PLACEMENT),
        fates=np.empty(n_fragments, np.uint8),
        name_anomalies=np.zeros(0, np.int64),
        labels=np.zeros(n_fragments if n_wells else 0, LABEL),
    )
    out = Weighted(fragments, np.empty(n_fragments, np.int64))
    if not _decode(shaped, starts, out):
        raise ValueError
    return out


@inline
def _put(out: np.ndarray, at: int, number: int) -> int:
    bits = number << 1 ^ number >> 63
    while bits > 127:
        out[np.uint64(at)] = bits & 127 | 128
        bits >>= 7
        at += 1
    out[np.uint64(at)] = bits
    return at + 1


@inline
def _take(data: np.ndarray, at: int) -> tuple[int, int]:
    """The number at `at`, and where the next begins. That is past the data if this one is not whole."""
    bits = 0
    for k in range(min(_LONGEST_NUMBER, len(data) - at)):
        byte = wide(data[np.uint64(at + k)])
        bits |= (byte & 127) << 7 * k
        if byte < 128:
            return bits >> 1 ^ -(bits & 1), at + k + 1
    return _DAMAGED, len(data) + 1


@kernel
def _encode(
    weighted: Weighted, every: np.ndarray, origins: np.ndarray, keys: np.ndarray, order: np.ndarray, out: Encoded
) -> int:
    """Fill `out`, and return its number of bytes. `every` numbers the placements. `keys` and `order` are scratch."""
    fragments = weighted.fragments
    placements = fragments.placements
    at = 0
    first = 0
    for placed in out.placed:
        prefetch_placements(fragments, every, first)
        fragment = placements[first]["fragment"]
        size = 0
        least_cost = np.inf
        while first + size < len(placements) and placements[first + size]["fragment"] == fragment:
            order[size] = first + size
            least_cost = min(least_cost, placements[first + size]["cost"])
            size += 1
        if size > 1:
            _sort_placements(fragments, origins, least_cost, size, keys, order, out.shapes[at:])
        lead = placements[order[0]]
        first_end, second_end = outer_ends(fragments, lead)

        begin = at
        at = _put(out.shapes, at, fragments.fates[fragment])
        at = _put(out.shapes, at, fragments.labels[fragment]["well"] if len(fragments.labels) else 0)
        at = _put(out.shapes, at, weighted.multiplicity[fragment])
        at = _put(out.shapes, at, size)
        for k in range(size):
            placement = placements[order[k]]
            at = _put(out.shapes, at, int((placement["cost"] - least_cost) * _COST_STEPS + 0.5))
            at = _put(out.shapes, at, 1 + (placement["second"] != NO_MATE))
            if k:
                turn = direction_of(fragments, placement) * direction_of(fragments, lead)
                own_first, own_second = outer_ends(fragments, placement)
                at = _put(out.shapes, at, own_first - turn * first_end)
                at = _put(out.shapes, at, own_second - turn * second_end)
            at = _put_rows(fragments, placement, out.shapes, at)
        placed["contig"] = fragments.rows[lead["first"]]["contig"]
        placed["first_end"] = first_end
        placed["second_end"] = second_end
        placed["n_bytes"] = at - begin
        first += size
    return at


@inline
def _sort_placements(
    fragments: Fragments,
    origins: np.ndarray,
    least_cost: float,
    size: int,
    keys: np.ndarray,
    order: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Put the first placements of `order` in order of position, and those at one position by a hash of all the rest."""
    for k in range(size):
        placement = fragments.placements[order[k]]
        at = _put(scratch, 0, int((placement["cost"] - least_cost) * _COST_STEPS + 0.5))
        at = _put(scratch, at, outer_ends(fragments, placement)[1])
        keys[k] = hash_bytes(scratch, 0, _put_rows(fragments, placement, scratch, at))
    sort_by_key(keys, order, size)
    for k in range(size):
        placement = fragments.placements[order[k]]
        position = origins[fragments.rows[placement["first"]]["contig"]] + outer_ends(fragments, placement)[0]
        keys[k] = position << _RANK_BITS | k
    sort_by_key(keys, order, size)


@inline
def _put_rows(fragments: Fragments, placement: np.void, out: np.ndarray, at: int) -> int:
    is_paired = placement["second"] != NO_MATE
    for mate in range(1 + is_paired):
        index = placement["second"] if mate else placement["first"]
        row = fragments.rows[index]
        introns = fragments.introns[fragments.intron_bounds[index] : fragments.intron_bounds[index + 1]]
        has_clips = row["left_clip"] | row["right_clip"] != 0
        has_mismatches = row["left_mismatches"] | row["right_mismatches"] != 0
        bits = _REVERSE * (row["flags"] & flags.REVERSE != 0) | _SECOND_MATE * (row["flags"] & flags.SECOND_MATE != 0)
        bits |= _SECONDARY * (row["flags"] & flags.SECONDARY != 0)
        bits |= _HAS_CLIPS * has_clips | _HAS_MISMATCHES * has_mismatches
        if len(introns):  # some aligners also tag unspliced reads, by the annotation
            bits |= _FROM_PLUS * (row["flags"] & flags.FROM_PLUS != 0)
            bits |= _FROM_MINUS * (row["flags"] & flags.FROM_MINUS != 0)
        at = _put(out, at, row["contig"])
        at = _put(out, at, bits)
        at = _put(out, at, len(introns))
        if is_paired:
            n_aligned = wide(row["end"]) - row["start"]
            for intron in range(len(introns)):
                n_aligned -= introns[intron, 1] - introns[intron, 0]
            at = _put(out, at, n_aligned)
        for intron in range(len(introns)):
            at = _put(out, at, introns[intron, 0])
            at = _put(out, at, introns[intron, 1] - introns[intron, 0])
            at = _put(out, at, introns[intron, GAINED])
        if has_clips:
            at = _put(out, at, row["left_clip"])
            at = _put(out, at, row["right_clip"])
        if has_mismatches:
            has_cost = row["flags"] & flags.HAS_QUALITIES != 0
            at = _put(out, at, row["left_mismatches"])
            at = _put(out, at, row["right_mismatches"])
            at = _put(out, at, round(row["mismatch_cost"] / row["mismatches"]) if has_cost else -1)
    return at


@kernel
def _measure(shaped: Shaped, n_contigs: int, n_wells: int, starts: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether the shapes can be decoded. Notes where each `starts`, and the `sizes`: placements, rows and introns."""
    data = shaped.shapes
    at = 0
    for shape, n_fragments in enumerate(shaped.n_fragments):
        starts[shape] = at
        fate, at = _take(data, at)
        well, at = _take(data, at)
        multiplicity, at = _take(data, at)
        n_placements, at = _take(data, at)
        if not (0 <= fate < fates.ASSIGNED and 0 <= well <= n_wells and multiplicity > 0 and n_placements > 0):
            return False
        sizes[0] += n_fragments * n_placements
        for k in range(n_placements):
            at = _take(data, at)[1]
            n_rows, at = _take(data, at)
            if n_rows != 1 and n_rows != 2:
                return False
            at = _skip(data, at, 2 * (k > 0))
            sizes[1] += n_fragments * n_rows
            for _ in range(n_rows):
                contig, at = _take(data, at)
                bits, at = _take(data, at)
                n_introns, at = _take(data, at)
                if not (-1 <= contig < n_contigs and 0 <= n_introns < len(data)):
                    return False
                sizes[2] += n_fragments * n_introns
                n_numbers = n_rows - 1 + INTRON_COLUMNS * n_introns
                at = _skip(data, at, n_numbers + 2 * (bits & _HAS_CLIPS != 0) + 3 * (bits & _HAS_MISMATCHES != 0))
    return at == len(data)


@inline
def _skip(data: np.ndarray, at: int, n_numbers: int) -> int:
    for _ in range(n_numbers):
        at = _take(data, at)[1]
    return at


@kernel
def _decode(shaped: Shaped, starts: np.ndarray, out: Weighted) -> bool:
    """Fill `out` with shapes that `_measure` has passed. Returns whether all rows have their blocks in order."""
    fragments = out.fragments
    fragment = 0
    n_placements = 0
    n_rows = 0
    is_sound = True
    for shape, n_fragments in enumerate(shaped.n_fragments):
        if not n_fragments:
            continue
        first_placement = n_placements
        first_row = n_rows
        size, own_rows = _decode_first(shaped, starts[shape], fragment, first_placement, first_row, out)
        for k in range(n_fragments):
            if k:
                _copy_shifted(shaped, fragment - k, fragment, first_placement, size, own_rows, out)
            for row in range(n_rows, n_rows + own_rows):
                is_sound &= _is_in_order(fragments, row)
            fragment += 1
            n_placements += size
            n_rows += own_rows
    return is_sound


@inline
def _decode_first(
    shaped: Shaped, at: int, fragment: int, first_placement: int, first_row: int, out: Weighted
) -> tuple[int, int]:
    """Decode the first fragment of the shape at `at`. Returns its numbers of placements and of rows."""
    data = shaped.shapes
    fragments = out.fragments
    fragments.fates[fragment], at = _take(data, at)
    well, at = _take(data, at)
    if len(fragments.labels):
        fragments.labels[fragment]["well"] = well
    out.multiplicity[fragment], at = _take(data, at)
    size, at = _take(data, at)
    index = first_row
    for k in range(size):
        cost, at = _take(data, at)
        n_rows, at = _take(data, at)
        first_end = 0
        second_end = 0
        if k:
            first_end, at = _take(data, at)
            second_end, at = _take(data, at)
        placement = fragments.placements[first_placement + k]
        placement["fragment"] = fragment
        placement["cost"] = cost / _COST_STEPS
        placement["first"] = index
        placement["second"] = index + 1 if n_rows == 2 else NO_MATE
        for _ in range(n_rows):
            at = _take_row(data, at, n_rows == 2, fragments, index)
            index += 1
        turn = direction_of(fragments, placement) * direction_of(fragments, fragments.placements[first_placement])
        first_end += turn * shaped.first_end[fragment]
        second_end += turn * shaped.second_end[fragment]
        was_first, was_second = outer_ends(fragments, placement)
        _shift(fragments, placement, first_end - was_first, second_end - was_second)
    return size, index - first_row


@inline
def _take_row(data: np.ndarray, at: int, is_paired: bool, fragments: Fragments, index: int) -> int:
    """Decode a row as if it started at 0, and return where the next number begins."""
    row = fragments.rows[index]
    row["contig"], at = _take(data, at)
    bits, at = _take(data, at)
    n_introns, at = _take(data, at)
    row["flags"] = flags.REVERSE * (bits & _REVERSE != 0) | flags.SECOND_MATE * (bits & _SECOND_MATE != 0)
    row["flags"] |= flags.FROM_PLUS * (bits & _FROM_PLUS != 0) | flags.FROM_MINUS * (bits & _FROM_MINUS != 0)
    row["flags"] |= flags.SECONDARY * (bits & _SECONDARY != 0)
    row["n_introns"] = n_introns
    if is_paired:
        row["end"], at = _take(data, at)
    first_intron = fragments.intron_bounds[index]
    fragments.intron_bounds[index + 1] = first_intron + n_introns
    for intron in range(first_intron, first_intron + n_introns):
        start, at = _take(data, at)
        size, at = _take(data, at)
        fragments.introns[intron, GAINED], at = _take(data, at)
        fragments.introns[intron, 0] = start
        fragments.introns[intron, 1] = start + size
        row["end"] += size * is_paired
    if bits & _HAS_CLIPS:
        row["left_clip"], at = _take(data, at)
        row["right_clip"], at = _take(data, at)
    if bits & _HAS_MISMATCHES:
        row["left_mismatches"], at = _take(data, at)
        row["right_mismatches"], at = _take(data, at)
        cost, at = _take(data, at)
        row["mismatches"] = 1
        row["mismatch_cost"] = max(cost, 0)
        row["flags"] |= flags.HAS_QUALITIES * (cost >= 0)
    return at


@inline
def _copy_shifted(
    shaped: Shaped, source: int, fragment: int, first_placement: int, size: int, n_rows: int, out: Weighted
) -> None:
    """Make a fragment from the first of its shape, `source`, which has `size` placements from `first_placement` on."""
    fragments = out.fragments
    steps = fragment - source
    fragments.fates[fragment] = fragments.fates[source]
    out.multiplicity[fragment] = out.multiplicity[source]
    if len(fragments.labels):
        fragments.labels[fragment] = fragments.labels[source]
    lead = fragments.placements[first_placement]
    first_row = lead["first"]
    first_intron = fragments.intron_bounds[first_row]
    n_introns = fragments.intron_bounds[first_row + n_rows] - first_intron
    for row in range(first_row, first_row + n_rows):
        fragments.rows[np.uint64(row + steps * n_rows)] = fragments.rows[np.uint64(row)]
        fragments.intron_bounds[row + steps * n_rows + 1] = fragments.intron_bounds[row + 1] + steps * n_introns
    for intron in range(first_intron, first_intron + n_introns):
        for column in range(INTRON_COLUMNS):
            fragments.introns[np.uint64(intron + steps * n_introns), column] = fragments.introns[intron, column]
    first_shift = shaped.first_end[fragment] - shaped.first_end[source]
    second_shift = shaped.second_end[fragment] - shaped.second_end[source]
    for number in range(first_placement, first_placement + size):
        fragments.placements[number + steps * size] = fragments.placements[number]
        placement = fragments.placements[number + steps * size]
        placement["fragment"] = fragment
        placement["first"] += steps * n_rows
        placement["second"] += steps * n_rows * (placement["second"] != NO_MATE)
        turn = direction_of(fragments, placement) * direction_of(fragments, lead)
        _shift(fragments, placement, turn * first_shift, turn * second_shift)


@inline
def _shift(fragments: Fragments, placement: np.void, first_shift: int, second_shift: int) -> None:
    """Move a placement's `outer_ends`. A mate keeps its aligned bases, and a single read grows or shrinks."""
    row = fragments.rows[placement["first"]]
    if placement["second"] != NO_MATE:
        mate = fragments.rows[placement["second"]]
        row["start"] += first_shift
        row["end"] += first_shift
        mate["start"] += second_shift
        mate["end"] += second_shift
    elif row["flags"] & flags.REVERSE:
        row["end"] += first_shift
        row["start"] += second_shift
    else:
        row["start"] += first_shift
        row["end"] += second_shift


@inline
def _is_in_order(fragments: Fragments, index: int) -> bool:
    """Whether a row's blocks ascend and hold a base."""
    row = fragments.rows[index]
    position = wide(row["start"])
    n_aligned = wide(row["end"]) - position
    is_in_order = position >= 0
    for intron in range(fragments.intron_bounds[index], fragments.intron_bounds[index + 1]):
        is_in_order &= position <= fragments.introns[intron, 0] <= fragments.introns[intron, 1]
        position = wide(fragments.introns[intron, 1])
        n_aligned -= position - fragments.introns[intron, 0]
    return is_in_order & (position <= row["end"] <= MAX_COORDINATE) & (n_aligned > 0)
