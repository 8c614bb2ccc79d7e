"""`Evidence`: all of a sample's compatibilities, at four bytes a fragment.

Fragments that take one way through the exons fit the same targets, at places that differ from target to target by the
same amounts. That much is their *path*, and is held once. What is left of a fragment is its *place*: where it starts on
the path's first target, and its length there. The paths and places are in an order that depends on nothing else.
"""

import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from isoem.arrays import bounds_of, joined_records, run_starts, take_rows
from isoem.bits import PREFETCH_AHEAD, mix, prefetch
from isoem.jit import inline, kernel
from isoem.rnaseq.compatibility.compatibilities import ENTRY, Compatibilities

_BITS = 16  # of a place, for each of its two numbers; any higher bits belong to the path
_MASK = (1 << _BITS) - 1
_PLACE_BITS = 2 * _BITS
_COST_STEPS = 64  # to a nat, so that rounding changes a weight by under 1%
_GROWTH = 1.3  # of a full table
_FRAGMENTS_PER_PART = 1 << 17  # about as many as a batch of the sweep has


class Placed(NamedTuple):
    """Some fragments of the evidence. All are int64, and per distinct fragment."""

    path: np.ndarray
    start: np.ndarray  # as in a place, as is the next
    length: np.ndarray
    copies: np.ndarray


class Evidence(NamedTuple):
    """The paths, and the places of the fragments on each."""

    entry_bounds: np.ndarray  # per path
    entries: np.ndarray  # ENTRY, for a fragment with a start and a length of 0
    place_bounds: np.ndarray  # per path
    places: np.ndarray  # uint32, ascending within a path

    def compatibilities(self, fragments: Placed) -> Compatibilities:
        """The entries of these fragments, as the sweep gave them."""
        bounds = bounds_of(self.entry_bounds[fragments.path + 1] - self.entry_bounds[fragments.path])
        entries = np.empty(bounds[-1], ENTRY)
        _fill_entries(self, fragments, entries)
        return Compatibilities(bounds, entries, np.arange(len(bounds) - 1, dtype=np.int32), np.zeros(0, np.int32))

    def typical_fragments(self, paths: np.ndarray) -> Placed:
        """For each of these paths its middle fragment, which stands for all on it."""
        first = self.place_bounds[paths]
        end = self.place_bounds[paths + 1]
        return Placed(paths, *_unpacked(self.places[(first + end) // 2]), end - first)

    def parts(self) -> Iterator[range]:
        """All fragments, as ranges for `fragments_in`."""
        for first in range(0, len(self.places), _FRAGMENTS_PER_PART):
            yield range(first, min(first + _FRAGMENTS_PER_PART, len(self.places)))

    def fragments_in(self, part: range) -> Placed:
        places = self.places[part.start : part.stop]
        path = np.searchsorted(self.place_bounds, np.arange(part.start, part.stop), "right") - 1
        firsts = np.flatnonzero(run_starts(path, places))
        return Placed(path[firsts], *_unpacked(places[firsts]), np.diff(firsts, append=len(places)))


def _unpacked(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (places >> _BITS).astype(np.int64), (places & _MASK).astype(np.int64)


@inline
def start_and_length(place: int) -> tuple[int, int]:
    return place >> _BITS, place & _MASK


class _Paths(NamedTuple):
    """The paths so far. The arrays have spare room at their ends."""

    slots: np.ndarray  # open addressing by hash: a path's number + 1, or 0
    hashes: np.ndarray
    bounds: np.ndarray


class PathTable:
    """A hash table that collects the evidence from any number of threads."""

    def __init__(self) -> None:
        self._paths = _Paths(np.zeros(1, np.int32), np.zeros(0, np.int64), np.zeros(1, np.int64))
        self._n_paths = 0
        self._entries = [np.zeros(0, ENTRY)]
        self._keys = np.zeros(0, np.int64)  # per fragment: its path's number, and its place
        self._n_fragments = 0
        self._lock = threading.Lock()

    def add(self, found: Compatibilities) -> None:
        n_new = len(found.fragment)
        entries = np.empty(len(found.entries), ENTRY)
        hashes = np.empty(n_new, np.int64)
        keys = np.empty(n_new, np.int64)
        _split(found, entries, hashes, keys)
        with self._lock:
            self._reserve(n_new)
            n_before = self._n_paths
            self._n_paths = _look_up(hashes, found.bounds, entries, self._paths, n_before, keys)
            n_entries = self._paths.bounds[self._n_paths] - self._paths.bounds[n_before]
            self._entries.append(joined_records([entries[:n_entries]]))
            self._keys[self._n_fragments : self._n_fragments + n_new] = keys
            self._n_fragments += n_new

    def evidence(self) -> Evidence:
        """All that was added. The table is then used up."""
        bounds = self._paths.bounds[: self._n_paths + 1]
        entries = joined_records(self._entries)
        self._entries.clear()
        order = np.lexsort((self._paths.hashes[: self._n_paths], entries["target"][bounds[:-1]]))
        bounds, old_entries = take_rows(bounds, order)
        entries = entries.take(old_entries)
        del old_entries

        rank = np.empty(len(order), np.int64)
        rank[order] = np.arange(len(order))
        keys = self._keys[: self._n_fragments]
        self._keys = np.zeros(0, np.int64)
        _renumber(rank, keys)
        keys.sort()
        place_bounds = np.asarray(np.searchsorted(keys, np.arange(len(order) + 1) << _PLACE_BITS))
        return Evidence(bounds, entries, place_bounds, keys.astype(np.uint32))

    def _reserve(self, n_new: int) -> None:
        """Make room for so many more fragments, each on a new path, since kernels cannot allocate."""
        if self._n_fragments + n_new > len(self._keys):
            self._keys.resize(int(_GROWTH * (self._n_fragments + n_new)), refcheck=False)
        n_paths = self._n_paths + n_new
        if n_paths > len(self._paths.hashes):
            size = int(_GROWTH * n_paths)
            self._paths.hashes.resize(size, refcheck=False)
            self._paths.bounds.resize(size + 1, refcheck=False)
            self._paths = self._paths._replace(slots=np.zeros(1 << (2 * size).bit_length(), np.int32))
            _reindex(self._paths, self._n_paths)


@kernel
def _split(found: Compatibilities, entries: np.ndarray, hashes: np.ndarray, places: np.ndarray) -> None:
    """Split each fragment into the entries of its path, with their hash, and its place."""
    for fragment in range(len(hashes)):
        first = found.bounds[fragment]
        end = found.bounds[fragment + 1]
        start = np.int64(found.entries[first]["start"]) & _MASK
        length = np.int64(found.entries[first]["end"]) - found.entries[first]["start"] & _MASK
        least_cost = np.inf
        for at in range(first, end):
            least_cost = min(least_cost, found.entries[at]["cost"])
        state = 0
        for at in range(first, end):
            entries[at] = found.entries[at]
            entry = entries[at]
            steps = int((entry["cost"] - least_cost) * _COST_STEPS + 0.5)
            entry["start"] -= start
            entry["end"] -= start + length
            entry["cost"] = steps / _COST_STEPS
            state = mix(state, np.int64(entry["target"]) << 32 ^ steps << 8 ^ entry["flags"])
            state = mix(state, np.int64(entry["start"]) << 32 ^ entry["end"])
        hashes[fragment] = state
        places[fragment] = start << _BITS | length


@kernel
def _look_up(
    hashes: np.ndarray, bounds: np.ndarray, entries: np.ndarray, paths: _Paths, n_paths: int, keys: np.ndarray
) -> int:
    """Add each fragment's path number to its key, and return the new number of paths.

    The entries of the new paths are moved to the front of `entries`.
    """
    mask = len(paths.slots) - 1
    n_moved = 0
    for fragment in range(len(hashes)):
        prefetch(paths.slots, hashes[min(fragment + 2 * PREFETCH_AHEAD, len(hashes) - 1)] & mask)
        prefetch(paths.hashes, paths.slots[hashes[min(fragment + PREFETCH_AHEAD, len(hashes) - 1)] & mask] - 1)
        at = hashes[fragment] & mask
        while paths.slots[at] and paths.hashes[paths.slots[at] - 1] != hashes[fragment]:
            at = (at + 1) & mask
        if not paths.slots[at]:
            paths.hashes[n_paths] = hashes[fragment]
            paths.bounds[n_paths + 1] = paths.bounds[n_paths] + bounds[fragment + 1] - bounds[fragment]
            for entry in range(bounds[fragment], bounds[fragment + 1]):
                entries[n_moved] = entries[entry]
                n_moved += 1
            n_paths += 1
            paths.slots[at] = n_paths
        keys[fragment] |= np.int64(paths.slots[at] - 1) << _PLACE_BITS
    return n_paths


@kernel
def _reindex(paths: _Paths, n_paths: int) -> None:
    mask = len(paths.slots) - 1
    for path in range(n_paths):
        at = paths.hashes[path] & mask
        while paths.slots[at]:
            at = (at + 1) & mask
        paths.slots[at] = path + 1


@kernel
def _renumber(rank: np.ndarray, keys: np.ndarray) -> None:
    for at, key in enumerate(keys):
        keys[at] = rank[key >> _PLACE_BITS] << _PLACE_BITS | key & (1 << _PLACE_BITS) - 1


@kernel
def _fill_entries(evidence: Evidence, fragments: Placed, out: np.ndarray) -> None:
    n_entries = 0
    for number, path in enumerate(fragments.path):
        for at in range(evidence.entry_bounds[path], evidence.entry_bounds[path + 1]):
            out[n_entries] = evidence.entries[at]
            out[n_entries]["start"] += fragments.start[number]
            out[n_entries]["end"] += fragments.start[number] + fragments.length[number]
            n_entries += 1
