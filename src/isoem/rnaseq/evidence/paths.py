"""`Paths`: all of a sample's compatibilities with one set of targets, at four bytes a fragment.

Fragments that take one way through the exons fit the same targets, at places that differ from target to target by the
same amounts. That much is their *path*, and is held once. What is left of a fragment is its *place*: where it starts on
the path's first target, and its length there. Each chunk of the evidence has paths of its own.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from isoem.rnaseq.compatibility.compatibilities import ENTRY, TURNED, Compatibilities
from isoem.rnaseq.evidence.routes import STRETCH_BITS, Routes
from isoem.rnaseq.evidence.shapes import Weighted
from isoem.runtime.arrays import bounds_of, joined_records, numbered, take_rows
from isoem.runtime.bits import mix, wide
from isoem.runtime.jit import inline, kernel
from isoem.runtime.paging import GrowingTuple

_BITS = 16  # of a place, for each of its two numbers; the rest of them belongs to the path
_MASK = (1 << _BITS) - 1
PLACE_UNIT = 1 << _BITS  # a place is its start times this, plus its length
_PLACE_BITS = 2 * _BITS
_ROOM = 2 << STRETCH_BITS  # bases by which the fragments of a route may differ in start or length
_COST_STEPS = 256  # to a nat, so that rounding changes a weight by under 0.2%
_NO_PATH = -1
_ENTRIES_PER_PART = 1 << 19  # and as many fragments: some tens of MB for a thread to work on


class Placed(NamedTuple):
    """Some fragments on their paths. All are int64, and per distinct fragment."""

    path: np.ndarray
    start: np.ndarray  # as in a place, as is the next
    length: np.ndarray
    copies: np.ndarray


class Paths(NamedTuple):
    """The paths, and the places of the fragments on each."""

    entry_bounds: np.ndarray  # per path
    entries: np.ndarray  # ENTRY, for a place of 0. Here TURNED says that it runs against the path's first entry.
    place_bounds: np.ndarray  # per path
    places: np.ndarray  # uint32, ascending within a path
    well: np.ndarray  # int32; per path, as is the next
    multiplicity: np.ndarray  # int32: what each of its fragments counts for; see `shapes.Weighted`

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
        places = self.places[(first + end) // 2].astype(np.int64)
        return Placed(paths, places >> _BITS, places & _MASK, end - first)

    def parts(self) -> Iterator[np.ndarray]:
        """All paths, in runs that a thread can hold."""
        first = 0
        while first < len(self.well):
            ends = (
                np.searchsorted(own, own[first] + _ENTRIES_PER_PART) for own in (self.entry_bounds, self.place_bounds)
            )
            end = min(len(self.well), *map(int, ends))
            yield np.arange(first, end)
            first = end


_NO_PATHS = Paths(
    np.zeros(1, np.int64),
    np.zeros(0, ENTRY),
    np.zeros(1, np.int64),
    np.zeros(0, np.uint32),
    *np.zeros((2, 0), np.int32),
)


@inline
def start_and_length(place: int) -> tuple[int, int]:
    return place >> _BITS, place & _MASK


@inline
def ends_on(entry: np.void, start: int, length: int) -> tuple[int, int]:
    """Where a fragment with this place starts and ends on the target of one of its path's entries."""
    if entry["flags"] & TURNED:
        return entry["start"] - start - length, entry["end"] - start
    return entry["start"] + start, entry["end"] + start + length


class _Split(NamedTuple):
    """Some routes' compatibilities, each split into a path and the place of its first fragment."""

    route: np.ndarray
    sizes: np.ndarray  # its entries
    entries: np.ndarray
    hashes: np.ndarray
    places: np.ndarray  # (routes, 3): its start and length, and whether its first entry is TURNED


def paths_of(weighted: Weighted, routes: Routes, swept: Iterable[Compatibilities]) -> Paths:
    """The paths of some fragments, from the compatibilities of each route's first fragment."""
    well = weighted.fragments.wells
    kinds = weighted.multiplicity << _BITS | well
    parts = [_split(part, routes.route, kinds) for part in swept]
    route, sizes, hashes, places = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("route", "sizes", "hashes", "places")
    )
    entries = joined_records([part.entries for part in parts])
    bounds = bounds_of(sizes)

    # The paths' order depends on their contents alone.
    firsts, path = numbered(hashes)
    order = np.lexsort((hashes[firsts], entries["target"][bounds[firsts]]))
    firsts = firsts[order]
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    of_routes = np.full((len(routes.first_fragment), 4), _NO_PATH)
    of_routes[route] = np.c_[rank[path], places]
    keys = np.empty(len(routes.route), np.int64)
    keys = keys[: _fill_keys(routes, of_routes, keys)]
    keys.sort()

    entry_bounds, kept = take_rows(bounds, firsts)
    fragment = routes.first_fragment[route[firsts]]
    return Paths(
        entry_bounds=entry_bounds,
        entries=entries.take(kept),
        place_bounds=bounds_of(np.bincount(keys >> _PLACE_BITS)),
        places=keys.astype(np.uint32),
        well=well[fragment],
        multiplicity=weighted.multiplicity[fragment].astype(np.int32),
    )


def joined_paths(parts: Iterable[Paths]) -> Paths:
    """The paths of all chunks, on disk if they are many."""
    whole = GrowingTuple()
    whole.append(_NO_PATHS)
    n_entries = 0
    n_places = 0
    for part in parts:
        whole.append(
            part._replace(entry_bounds=part.entry_bounds[1:] + n_entries, place_bounds=part.place_bounds[1:] + n_places)
        )
        n_entries += len(part.entries)
        n_places += len(part.places)
    return whole.whole()


def _split(found: Compatibilities, route: np.ndarray, kinds: np.ndarray) -> _Split:
    n_found = len(found.fragment)
    places = np.empty((n_found, 3), np.int64)
    out = _Split(route[found.fragment], np.diff(found.bounds), found.entries, kinds[found.fragment], places)
    _split_in_place(found.bounds, out)
    return out


@kernel
def _split_in_place(bounds: np.ndarray, out: _Split) -> None:
    """Take each fragment's place off its entries, and add them to its hash."""
    for fragment in range(len(out.hashes)):
        entries = out.entries[bounds[fragment] : bounds[fragment + 1]]
        start = wide(entries[0]["start"]) % _ROOM + _ROOM
        length = (wide(entries[0]["end"]) - entries[0]["start"]) % _ROOM + _ROOM
        turned = entries[0]["flags"] & TURNED
        least_cost = np.inf
        for entry in entries:
            least_cost = min(least_cost, entry["cost"])
        state = mix(0, out.hashes[fragment])
        for entry in entries:
            steps = int((entry["cost"] - least_cost) * _COST_STEPS + 0.5)
            entry["flags"] ^= turned
            entry["start"], entry["end"] = ends_on(entry, -start, -length)
            entry["cost"] = steps / _COST_STEPS
            state = mix(state, wide(entry["target"]) << 32 ^ steps << 10 ^ entry["flags"])
            state = mix(state, wide(entry["start"]) << 32 ^ entry["end"])
        out.hashes[fragment] = state
        out.places[fragment, 0] = start
        out.places[fragment, 1] = length
        out.places[fragment, 2] = turned


@kernel
def _fill_keys(routes: Routes, of_routes: np.ndarray, keys: np.ndarray) -> int:
    """List the path and the place of each fragment that has one, and return their number."""
    n_keys = 0
    for fragment, route in enumerate(routes.route):
        path = of_routes[route, 0]
        first_shift = routes.shifts[fragment, 0]
        second_shift = routes.shifts[fragment, 1]
        start = of_routes[route, 1] + (-second_shift if of_routes[route, 3] else first_shift)
        length = of_routes[route, 2] + second_shift - first_shift
        keys[n_keys] = path << _PLACE_BITS | start << _BITS | length
        n_keys += path != _NO_PATH
    return n_keys


@kernel
def _fill_entries(paths: Paths, fragments: Placed, out: np.ndarray) -> None:
    n_entries = 0
    for number, path in enumerate(fragments.path):
        for entry in paths.entries[paths.entry_bounds[path] : paths.entry_bounds[path + 1]]:
            out[np.uint64(n_entries)] = entry
            own = out[np.uint64(n_entries)]
            own["start"], own["end"] = ends_on(entry, fragments.start[number], fragments.length[number])
            n_entries += 1
