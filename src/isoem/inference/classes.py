"""Read classes: fragments with the same items and nearly proportional weights become one row with a multiplicity.

An item is what a fragment can come from: a target (an isoform), or one of a target's sites. A coarse grid of log
weights decides which fragments share a class, and the class then takes the mean of their log weights. All sums are in
integers, so the classes do not depend on the order in which fragments arrive.
"""

import threading
from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, sorted_hashes, stable_order
from isoem.bits import AHEAD, mix, prefetch
from isoem.inference.union_find import roots, union
from isoem.jit import inline, kernel

LEVELS_PER_NAT = 256  # a level is a weight's distance below its fragment's best
DEEPEST = 20  # nats; weights further below the best are dropped
GRID_STEP = 0.3  # in log(1 + nats), so the grid is fine near the best weight and coarse where little is at stake
_GRID = np.round(np.log1p(np.arange(DEEPEST * LEVELS_PER_NAT + 1) / LEVELS_PER_NAT) / GRID_STEP).astype(np.uint8)


class FragmentWeights(NamedTuple):
    """For each fragment, the items that could have given it. An item may repeat; its weights then add up."""

    bounds: np.ndarray
    items: np.ndarray  # int32, ascending within a fragment
    log_weights: np.ndarray  # float32; -inf rules an item out
    multiplicity: np.ndarray  # int64, per fragment


class ReadClasses(NamedTuple):
    """Read classes, ordered by component. Targets are in `members` order wherever a `slot` stands for one."""

    bounds: np.ndarray
    items: np.ndarray  # per entry, as are the next two
    slots: np.ndarray
    weights: np.ndarray  # float32
    counts: np.ndarray  # float64, per class
    members: np.ndarray  # the targets that have any class, component after component
    component_classes: np.ndarray  # bounds in the classes
    component_slots: np.ndarray  # bounds in `members`
    ceilings: np.ndarray  # per slot, the count past which a target's rate does not grow
    n_targets: int


@inline
def mass_of(classes: ReadClasses, row: int, rates: np.ndarray) -> float:
    """A class's sum of weight * rate, for rates by slot."""
    total = 0.0
    for entry in range(np.uint64(classes.bounds[row]), np.uint64(classes.bounds[row + 1])):
        total += classes.weights[entry] * rates[np.uint32(classes.slots[entry])]
    return total


class _Rows(NamedTuple):
    """Classes, or fragments on their way to one."""

    bounds: np.ndarray
    hashes: np.ndarray
    counts: np.ndarray
    items: np.ndarray
    levels: np.ndarray  # summed over the `counts` fragments


def _new_rows(n_rows: int, n_entries: int) -> _Rows:
    bounds, hashes, counts = np.zeros(n_rows + 1, np.int64), np.empty(n_rows, np.int64), np.empty(n_rows, np.int64)
    return _Rows(bounds, hashes, counts, np.empty(n_entries, np.int32), np.empty(n_entries, np.int64))


class ClassTable:
    """Collects classes from any number of threads, and joins targets into components as new classes arrive."""

    def __init__(self, n_targets: int, owner: np.ndarray | None = None) -> None:
        """`owner` is the target of each item, if they differ."""
        self._parent = np.arange(n_targets, dtype=np.int32)
        self._owner = self._parent.copy() if owner is None else owner.astype(np.int32)
        self._rows = _new_rows(0, 0)
        self._index = np.zeros(1, np.int32)  # open addressing; a class's number + 1
        self._size = 0
        self._lock = threading.Lock()

    def add(self, evidence: FragmentWeights) -> None:
        new = _new_rows(len(evidence.multiplicity), len(evidence.items))
        n_new = _normalise(evidence, np.empty(int(np.diff(evidence.bounds).max(initial=0)), np.float64), new)
        with self._lock:
            self._reserve(self._size + n_new, self._rows.bounds[self._size] + new.bounds[n_new])
            self._size = _insert(new, n_new, self._rows, self._size, self._index, self._owner, self._parent)

    def classes(self) -> ReadClasses:
        """The classes so far, in an order that depends on their contents alone."""
        rows, n_targets = self._rows, len(self._parent)
        root = roots(self._parent)
        first_targets = self._owner[rows.items[rows.bounds[: self._size]]]
        has_classes = np.zeros(n_targets, bool)
        has_classes[root[first_targets]] = True
        members = np.flatnonzero(has_classes[root])
        members = members[stable_order(root[members])]
        slot = np.zeros(n_targets, np.int32)
        slot[members] = np.arange(len(members))
        first_slots = slot[first_targets]
        order = sorted_hashes(rows.hashes[: self._size])[1]
        order = order[stable_order(first_slots[order])]
        bounds = bounds_of(np.diff(rows.bounds[: self._size + 1])[order])
        items, slots, weights = (np.empty(bounds[-1], kind) for kind in (np.int32, np.int32, np.float32))
        _copy_in_order(rows, order, slot[self._owner], items, slots, weights)
        component_slots = np.r_[np.flatnonzero(root[members] == members), len(members)]
        component_classes = np.asarray(np.searchsorted(first_slots[order], component_slots))
        counts = rows.counts[order].astype(np.float64)
        components = (members, component_classes, component_slots)
        return ReadClasses(bounds, items, slots, weights, counts, *components, np.full(len(members), np.inf), n_targets)

    def _reserve(self, n_rows: int, n_entries: int) -> None:
        old, size = self._rows, self._size
        if n_rows > len(old.hashes) or n_entries > len(old.items):
            self._rows = _new_rows(2 * n_rows, 2 * n_entries)  # pages that are never written cost nothing
            used = (size + 1, size, size, old.bounds[size], old.bounds[size])
            for new_column, column, n_used in zip(self._rows, old, used, strict=True):
                new_column[:n_used] = column[:n_used]
        if 2 * n_rows > len(self._index):
            self._index = np.zeros(1 << (3 * n_rows).bit_length(), np.int32)
            _reindex(self._rows.hashes, size, self._index)


@kernel
def _normalise(evidence: FragmentWeights, sums: np.ndarray, out: _Rows) -> int:
    """Sum repeated items, turn weights to levels and hash each fragment. Fragments with no item are left out."""
    n = 0
    for fragment in range(len(evidence.multiplicity)):
        first, size, best = out.bounds[n], 0, -np.inf
        for entry in range(evidence.bounds[fragment], evidence.bounds[fragment + 1]):
            item, weight = evidence.items[entry], np.float64(evidence.log_weights[entry])
            if weight == -np.inf:
                continue
            if size and out.items[first + size - 1] == item:
                size -= 1
                weight = np.float64(_log_of_sum(weight, sums[size]))
            out.items[first + size], sums[size] = item, weight
            size, best = size + 1, max(best, weight)
        count, end, digest = evidence.multiplicity[fragment], first, 0
        for i in range(size):
            if best - sums[i] <= DEEPEST:
                level = int((best - sums[i]) * LEVELS_PER_NAT + 0.5)
                out.items[end], out.levels[end] = out.items[first + i], level * count
                digest ^= mix(0, out.items[end] << 8 | _GRID[level])
                end += 1
        if size and count:
            out.hashes[n], out.counts[n], out.bounds[n + 1] = digest, count, end
            n += 1
    return n


@inline
def _log_of_sum(a: float, b: float) -> float:
    return max(a, b) + np.log1p(np.exp(-abs(a - b)))


@kernel
def _insert(
    new: _Rows, n_new: int, table: _Rows, size: int, index: np.ndarray, owner: np.ndarray, parent: np.ndarray
) -> int:
    mask = len(index) - 1
    for row in range(n_new):
        prefetch(index, new.hashes[min(row + 3 * AHEAD, n_new - 1)] & mask)
        later = index[new.hashes[min(row + 2 * AHEAD, n_new - 1)] & mask] - 1
        prefetch(table.hashes, later)
        prefetch(table.bounds, later)
        prefetch(table.counts, later)
        sooner = table.bounds[max(index[new.hashes[min(row + AHEAD, n_new - 1)] & mask] - 1, 0)]
        prefetch(table.levels, sooner)
        prefetch(table.levels, sooner + 8)
        first, n_items = new.bounds[row], new.bounds[row + 1] - new.bounds[row]
        place = new.hashes[row] & mask
        while index[place] and not _is_same(table, index[place] - 1, new.hashes[row], n_items):
            place = (place + 1) & mask
        if not index[place]:
            at = table.bounds[size]
            table.hashes[size], table.counts[size], table.bounds[size + 1] = new.hashes[row], 0, at + n_items
            for i in range(n_items):
                table.items[at + i], table.levels[at + i] = new.items[first + i], 0
                union(parent, owner[new.items[first]], owner[new.items[first + i]])
            size += 1
            index[place] = size
        found = index[place] - 1
        table.counts[found] += new.counts[row]
        at = table.bounds[found]
        for i in range(n_items):
            table.levels[at + i] += new.levels[first + i]
    return size


@inline
def _is_same(table: _Rows, row: int, digest: int, n_items: int) -> bool:
    return table.hashes[row] == digest and table.bounds[row + 1] - table.bounds[row] == n_items


@kernel
def _reindex(hashes: np.ndarray, size: int, index: np.ndarray) -> None:
    mask = len(index) - 1
    for row in range(size):
        place = hashes[row] & mask
        while index[place]:
            place = (place + 1) & mask
        index[place] = row + 1


@kernel
def _copy_in_order(
    rows: _Rows, order: np.ndarray, slot_of: np.ndarray, items: np.ndarray, slots: np.ndarray, weights: np.ndarray
) -> None:
    at = 0
    for step, row in enumerate(order):
        later, sooner = order[min(step + 2 * AHEAD, len(order) - 1)], order[min(step + AHEAD, len(order) - 1)]
        prefetch(rows.bounds, later)
        prefetch(rows.counts, later)
        prefetch(rows.items, rows.bounds[sooner])
        prefetch(rows.levels, rows.bounds[sooner])
        for entry in range(rows.bounds[row], rows.bounds[row + 1]):
            items[at], slots[at] = rows.items[entry], slot_of[rows.items[entry]]
            weights[at] = np.exp(-rows.levels[entry] / rows.counts[row] / LEVELS_PER_NAT) if rows.levels[entry] else 1
            at += 1
