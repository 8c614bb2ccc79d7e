"""Read classes: fragments with the same items and nearly proportional weights become one row with a count.

Read classes are what salmon and kallisto call equivalence classes. The RNA-Seq and tag models add `FragmentWeights` to
a `ClassTable`, batch by batch, and `em` takes the `ReadClasses` that come out.

- An item is what a fragment can come from: a target (such as an isoform), or one part of a target (such as a site).
- An entry is one item of one fragment or class, with its weight.
- A level is how far an entry's log weight lies below the best of its fragment, as a whole number.
- A component is a set of targets that are linked by shared classes. EM solves each on its own.

A coarse grid of levels decides which fragments share a class, and the class then takes the mean of their levels. All
sums are in integers, so the classes do not depend on the order in which fragments arrive.
"""

import threading
from typing import NamedTuple

import numpy as np

from isoem.inference.union_find import roots, union
from isoem.runtime.arrays import bounds_of, sorted_hashes, stable_order
from isoem.runtime.bits import PREFETCH_AHEAD, mix, prefetch
from isoem.runtime.jit import inline, kernel

LEVELS_PER_NAT = 256  # a nat is a factor of e, so rounding to a level changes a weight by at most 0.2%
DEEPEST = 20  # nats; a weight further below its fragment's best (a factor of 2e-9) is dropped
GRID_STEP = 0.3  # in log(1 + nats), so the grid is fine near the best weight and coarse where little is at stake
_GRID = np.round(np.log1p(np.arange(DEEPEST * LEVELS_PER_NAT + 1) / LEVELS_PER_NAT) / GRID_STEP).astype(np.uint8)
_GRID_BITS = 8  # _GRID gives each level's step on the grid as one byte
_GROWTH = 1.1  # of a full table; little, since growing is cheap and the spare room takes memory
_LEVELS_PER_CACHE_LINE = 8  # int64 values in 64 bytes


class FragmentWeights(NamedTuple):
    """For each fragment, the items that could have given it, and the weight of each.

    An item may repeat within a fragment; its weights then add up.
    """

    bounds: np.ndarray  # fragment i has the entries bounds[i]:bounds[i + 1]
    items: np.ndarray  # int32, per entry; ascending within a fragment
    log_weights: np.ndarray  # float32, per entry; natural logs, where -inf rules an item out
    multiplicity: np.ndarray  # int64, per fragment: how many times it counts


class ReadClasses(NamedTuple):
    """The read classes of a sample, ordered by component.

    A slot is a target's place in `members`. Each component has consecutive slots and consecutive classes, so EM works
    on one stretch of every array.
    """

    bounds: np.ndarray  # class i has the entries bounds[i]:bounds[i + 1]
    items: np.ndarray  # int32, per entry
    slots: np.ndarray  # int32, per entry: the slot of the item's target
    weights: np.ndarray  # float32, per entry; only their ratios within a class matter
    counts: np.ndarray  # float64, per class: its fragments
    fixed_mass: np.ndarray  # float64, per class: weight * rate of what is no target (see fixed_items.py); mostly 0
    members: np.ndarray  # per slot, its target; targets that are in no class have no slot
    component_classes: np.ndarray  # component c has the classes component_classes[c]:component_classes[c + 1]
    component_slots: np.ndarray  # the same for its slots
    ceilings: np.ndarray  # per slot, the count past which a target's rate does not grow; inf for no limit
    n_targets: int  # with those that have no slot


@inline
def mass_of(classes: ReadClasses, row: int, rates: np.ndarray) -> float:
    """The mass of class `row`: the sum of weight * rate over its entries. `rates` is per slot."""
    total = 0.0
    # Unsigned indices are for speed: they spare numba's test for a negative index.
    for entry in range(np.uint64(classes.bounds[row]), np.uint64(classes.bounds[row + 1])):
        total += classes.weights[entry] * rates[np.uint32(classes.slots[entry])]
    return total


class _Rows(NamedTuple):
    """Classes while they are collected, or fragments on their way to one. The arrays have spare room at their ends."""

    bounds: np.ndarray  # row i has the entries bounds[i]:bounds[i + 1]
    hashes: np.ndarray  # per row, of its items and their steps on the grid
    counts: np.ndarray  # per row, its fragments
    items: np.ndarray  # per entry
    levels: np.ndarray  # per entry, summed over the row's fragments


def _new_rows(n_rows: int, n_entries: int) -> _Rows:
    return _Rows(
        bounds=np.zeros(n_rows + 1, np.int64),
        hashes=np.empty(n_rows, np.int64),
        counts=np.empty(n_rows, np.int64),
        items=np.empty(n_entries, np.int32),
        levels=np.empty(n_entries, np.int64),
    )


class ClassTable:
    """A hash table that collects read classes from any number of threads.

    It joins targets into components as new classes arrive.
    """

    def __init__(self, n_targets: int, owner: np.ndarray | None = None, n_fixed_items: int = 0) -> None:
        """`owner` is the target of each item. Without it, the items are the targets themselves.

        Fixed items (`fixed_items.py`) follow those. They belong to one more target, which joins no component.
        """
        self._parent = np.arange(n_targets + bool(n_fixed_items), dtype=np.int32)  # the union-find of components
        owner = np.arange(n_targets) if owner is None else owner
        self._first_fixed = len(owner)
        self._owner = np.concatenate([owner, np.full(n_fixed_items, n_targets, np.int32)], dtype=np.int32)
        self._rows = _new_rows(0, 0)
        self._n_classes = 0
        # Open addressing by a class's hash. A place holds the class's row + 1, or 0 if it is free.
        self._index = np.zeros(1, np.int32)
        self._lock = threading.Lock()

    def add(self, fragments: FragmentWeights) -> np.ndarray:
        """Count each fragment in its class, which is made if it is new. Returns the class of each that counts.

        Those numbers are in the order in which the classes were made; see `placed_classes`.
        """
        new = _new_rows(len(fragments.multiplicity), len(fragments.items))
        most_entries = int(np.diff(fragments.bounds).max(initial=0))
        n_new = _fragments_to_rows(fragments, np.empty(most_entries, np.float64), new)
        with self._lock:
            n_entries = self._rows.bounds[self._n_classes] + new.bounds[n_new]
            self._reserve(self._n_classes + n_new, n_entries)
            linking_owner = self._owner[: self._first_fixed]
            self._n_classes = _insert(new, n_new, self._rows, self._n_classes, self._index, linking_owner, self._parent)
        return new.hashes[:n_new]

    def classes(self) -> ReadClasses:
        """The classes so far, in an order that depends on their contents alone."""
        return self.placed_classes()[0]

    def placed_classes(self) -> tuple[ReadClasses, np.ndarray]:
        """The `classes`, and the place among them of each number that `add` has returned."""
        rows = self._rows
        n_classes = self._n_classes
        n_targets = len(self._parent)
        first_targets = self._owner[rows.items[rows.bounds[:n_classes]]]  # per class
        members, component_slots = _members_by_component(roots(self._parent), first_targets)
        slot_of_target = np.zeros(n_targets, np.int32)
        slot_of_target[members] = np.arange(len(members))

        # Sort by the slot of the first target, which brings each component together, and then by hash.
        first_slots = slot_of_target[first_targets]
        order = sorted_hashes(rows.hashes[:n_classes])[1]
        order = order[stable_order(first_slots[order])]

        bounds = bounds_of(np.diff(rows.bounds[: n_classes + 1])[order])
        items = np.empty(bounds[-1], np.int32)
        slots = np.empty(bounds[-1], np.int32)
        weights = np.empty(bounds[-1], np.float32)
        _copy_in_order(rows, order, slot_of_target[self._owner], items, slots, weights)
        component_classes = np.asarray(np.searchsorted(first_slots[order], component_slots))
        place = np.empty(n_classes, np.int32)
        place[order] = np.arange(n_classes)
        classes = ReadClasses(
            bounds=bounds,
            items=items,
            slots=slots,
            weights=weights,
            counts=rows.counts[order].astype(np.float64),
            fixed_mass=np.zeros(n_classes),
            members=members,
            component_classes=component_classes,
            component_slots=component_slots,
            ceilings=np.full(len(members), np.inf),
            n_targets=n_targets,
        )
        return classes, place

    def _reserve(self, n_rows: int, n_entries: int) -> None:
        """Make room for this many classes and entries in all, since the kernel that inserts them cannot allocate."""
        rows = self._rows
        if n_rows > len(rows.hashes):
            size = int(_GROWTH * n_rows)
            _grow(rows.bounds, size + 1)
            _grow(rows.hashes, size)
            _grow(rows.counts, size)
        if n_entries > len(rows.items):
            _grow(rows.items, int(_GROWTH * n_entries))
            _grow(rows.levels, int(_GROWTH * n_entries))
        # The index stays at most half full. Its size is a power of two, so that a mask turns a hash into a place.
        if 2 * n_rows > len(self._index):
            self._index = np.zeros(1 << (3 * n_rows).bit_length(), np.int32)
            _reindex(rows.hashes, self._n_classes, self._index)


def _grow(array: np.ndarray, size: int) -> None:
    """Lengthen an array of which there is no view. The system moves a large one without copying it."""
    array.resize(size, refcheck=False)


def _members_by_component(root: np.ndarray, first_targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `members` and `component_slots` of ReadClasses, from each target's root and each class's first target."""
    has_classes = np.zeros(len(root), bool)
    has_classes[root[first_targets]] = True
    members = np.flatnonzero(has_classes[root])
    members = members[stable_order(root[members])]
    component_starts = np.flatnonzero(root[members] == members)  # a root is the lowest member, so it comes first
    return members, np.r_[component_starts, len(members)]


@kernel
def _fragments_to_rows(fragments: FragmentWeights, log_weights: np.ndarray, out: _Rows) -> int:
    """Write each fragment to `out` as a row of levels with a hash, and return the number of rows.

    Fragments with no possible item, or a multiplicity of 0, are left out. `log_weights` is scratch space for one.
    """
    n_rows = 0
    for fragment in range(len(fragments.multiplicity)):
        first = out.bounds[n_rows]

        # List the possible items once each, adding up the weights of those that repeat.
        n_items = 0
        best = -np.inf
        for entry in range(fragments.bounds[fragment], fragments.bounds[fragment + 1]):
            item = fragments.items[entry]
            log_weight = np.float64(fragments.log_weights[entry])
            if log_weight == -np.inf:
                continue
            if n_items and out.items[first + n_items - 1] == item:
                n_items -= 1
                log_weight = np.float64(_log_of_sum(log_weight, log_weights[n_items]))
            out.items[first + n_items] = item
            log_weights[n_items] = log_weight
            n_items += 1
            best = max(best, log_weight)

        # Keep those near enough to the best, and hash them with their steps on the grid.
        count = fragments.multiplicity[fragment]
        end = first
        row_hash = 0
        for i in range(n_items):
            nats_below_best = best - log_weights[i]
            if nats_below_best <= DEEPEST:
                level = int(nats_below_best * LEVELS_PER_NAT + 0.5)
                out.items[end] = out.items[first + i]
                out.levels[end] = level * count
                row_hash ^= mix(0, out.items[end] << _GRID_BITS | _GRID[level])
                end += 1

        if n_items and count:
            out.hashes[n_rows] = row_hash
            out.counts[n_rows] = count
            out.bounds[n_rows + 1] = end
            n_rows += 1
    return n_rows


@inline
def _log_of_sum(a: float, b: float) -> float:
    """log(exp(a) + exp(b)), without overflow."""
    return max(a, b) + np.log1p(np.exp(-abs(a - b)))


@kernel
def _insert(
    new: _Rows, n_new: int, table: _Rows, n_classes: int, index: np.ndarray, owner: np.ndarray, parent: np.ndarray
) -> int:
    """Add the first `n_new` rows of `new` to their classes in `table`, and return its new number of classes.

    Each row's hash in `new` is replaced by the number of its class. Items past the end of `owner` join nothing.
    """
    mask = len(index) - 1
    for row in range(n_new):
        _prefetch_classes(new.hashes, row, n_new - 1, table, index)
        first = new.bounds[row]
        n_items = new.bounds[row + 1] - first

        place = new.hashes[row] & mask
        while index[place] and not _is_same_class(table, index[place] - 1, new.hashes[row], n_items):
            place = (place + 1) & mask

        if not index[place]:  # start an empty class, and join its targets into one component
            at = table.bounds[n_classes]
            table.hashes[n_classes] = new.hashes[row]
            table.counts[n_classes] = 0
            table.bounds[n_classes + 1] = at + n_items
            for i in range(n_items):
                table.items[at + i] = new.items[first + i]
                table.levels[at + i] = 0
                if new.items[first + i] < len(owner):
                    union(parent, owner[new.items[first]], owner[new.items[first + i]])
            n_classes += 1
            index[place] = n_classes

        found = index[place] - 1
        new.hashes[row] = found
        table.counts[found] += new.counts[row]
        at = table.bounds[found]
        for i in range(n_items):
            table.levels[at + i] += new.levels[first + i]
    return n_classes


@inline
def _prefetch_classes(hashes: np.ndarray, row: int, last_row: int, table: _Rows, index: np.ndarray) -> None:
    """Start to load what the rows after `row` will need. This is only for speed.

    A look-up is three reads at random places, each of which needs the one before: the index, the class, its levels.
    So each is fetched for a row at a different distance ahead.
    """
    mask = len(index) - 1
    prefetch(index, hashes[min(row + 3 * PREFETCH_AHEAD, last_row)] & mask)

    later_class = index[hashes[min(row + 2 * PREFETCH_AHEAD, last_row)] & mask] - 1
    prefetch(table.hashes, later_class)
    prefetch(table.bounds, later_class)
    prefetch(table.counts, later_class)

    sooner_class = max(index[hashes[min(row + PREFETCH_AHEAD, last_row)] & mask] - 1, 0)
    first_entry = table.bounds[sooner_class]
    prefetch(table.levels, first_entry)
    prefetch(table.levels, first_entry + _LEVELS_PER_CACHE_LINE)


@inline
def _is_same_class(table: _Rows, row: int, row_hash: int, n_items: int) -> bool:
    """Whether class `row` has this hash and this many items. The 64-bit hash stands in for the items themselves."""
    return table.hashes[row] == row_hash and table.bounds[row + 1] - table.bounds[row] == n_items


@kernel
def _reindex(hashes: np.ndarray, n_classes: int, index: np.ndarray) -> None:
    """Enter the first `n_classes` classes in an empty index."""
    mask = len(index) - 1
    for row in range(n_classes):
        place = hashes[row] & mask
        while index[place]:
            place = (place + 1) & mask
        index[place] = row + 1


@kernel
def _copy_in_order(
    rows: _Rows, order: np.ndarray, slot_of_item: np.ndarray, items: np.ndarray, slots: np.ndarray, weights: np.ndarray
) -> None:
    """Fill `items`, `slots` and `weights` with the entries of the rows in `order`. A weight is that of a mean level."""
    at = 0
    for step, row in enumerate(order):
        # The rows are read in no order of memory, so those to come are prefetched, for speed.
        later_row = order[min(step + 2 * PREFETCH_AHEAD, len(order) - 1)]
        sooner_row = order[min(step + PREFETCH_AHEAD, len(order) - 1)]
        prefetch(rows.bounds, later_row)
        prefetch(rows.counts, later_row)
        prefetch(rows.items, rows.bounds[sooner_row])
        prefetch(rows.levels, rows.bounds[sooner_row])
        for entry in range(rows.bounds[row], rows.bounds[row + 1]):
            item = rows.items[entry]
            slot = slot_of_item[item]
            items[at] = item
            slots[at] = slot
            if rows.levels[entry]:
                weights[at] = np.exp(-rows.levels[entry] / rows.counts[row] / LEVELS_PER_NAT)
            else:
                weights[at] = 1  # spares the exponential
            at += 1
