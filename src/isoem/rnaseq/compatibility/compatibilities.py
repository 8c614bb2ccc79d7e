"""`Compatibilities`: for each fragment, the targets that it fits. The sweep makes them, and the model weighs them."""

from typing import NamedTuple

import numpy as np

from isoem.runtime.arrays import bounds_of, joined_records, sort_by_key
from isoem.runtime.bits import PREFETCH_AHEAD, mix, prefetch
from isoem.runtime.jit import inline, kernel

# One fragment at one place on one target.
ENTRY = np.dtype(
    [
        ("target", "i4"),
        ("start", "i4"),  # from the target's 5' end, as is the end
        ("end", "i4"),
        ("cost", "f4"),  # -log Q in nats: that of the alignment, and that of bases which stray from the target
        ("flags", "u2"),
    ]
)
SENSE = 1  # read 1 has the target's sequence
ANTISENSE = 2  # read 1 has its reverse complement; both are set if the target has no strand
KNOWN_START = 4  # the fragment's 5' end was read; without this, `start` is only where the read begins
KNOWN_END = 8  # the same for its 3' end
PAIRED = KNOWN_START | KNOWN_END
CROSSES_END = 16  # the fragment runs past an open end, and is cut there. It then passes for a single read.
SPLICED = 32  # a read of the fragment has a junction
MULTI_MAPPED = 64  # the fragment has other placements
PAST_END = 128  # it reaches into a flank, by more bases than may stray
TURNED = 256  # the placement's first row is read toward the target's 5' end

_ENTRIES_AHEAD = 6 * PREFETCH_AHEAD  # a fragment has about six
_LOW_HALF = 0xFFFFFFFF  # of a 64-bit key


class Compatibilities(NamedTuple):
    """The fragments that fit any target, in an order that does not depend on the input's."""

    bounds: np.ndarray  # per fragment, in the entries
    entries: np.ndarray  # ENTRY, by target within a fragment
    fragment: np.ndarray  # per fragment, its number in the batch
    placement: np.ndarray  # per entry, the placement that gave it; empty unless asked for


class ByPlacement(NamedTuple):
    """Entries as the sweep finds them. Those of placement p are entries[ranges[p, 0]:ranges[p, 1]]."""

    entries: np.ndarray
    ranges: np.ndarray


@inline
def prefetch_target(entries: np.ndarray, at: int, table: np.ndarray) -> None:
    """For a loop over the entries, start to load a later one's row of a table of the targets."""
    prefetch(table, entries[np.uint64(min(at + _ENTRIES_AHEAD, len(entries) - 1))]["target"])


def joined(parts: list[Compatibilities]) -> Compatibilities:
    """The fragments of one or more parts, numbered anew."""
    sizes = np.concatenate([np.diff(part.bounds) for part in parts])
    entries = joined_records([part.entries for part in parts])
    return Compatibilities(bounds_of(sizes), entries, np.arange(len(sizes), dtype=np.int32), np.zeros(0, np.int32))


def by_fragment(
    found: ByPlacement, fragment_of: np.ndarray, order: np.ndarray, n_fragments: int, with_placements: bool
) -> Compatibilities:
    """The entries of the placements in `order`, brought together by fragment. `fragment_of` is by placement."""
    n_entries = len(found.entries)
    out = Compatibilities(
        bounds=np.zeros(n_fragments + 1, np.int64),
        entries=np.empty(n_entries, ENTRY),
        fragment=np.empty(n_fragments, np.int32),
        placement=np.empty(n_entries if with_placements else 0, np.int32),
    )
    most_of_one = int(np.bincount(fragment_of, found.ranges[:, 1] - found.ranges[:, 0]).max(initial=0))
    keys = np.empty(most_of_one, np.int64)
    sources = np.empty(most_of_one, np.int64)
    n_kept = _gather(found, fragment_of, order, np.zeros(n_fragments, bool), keys, sources, out)
    end = out.bounds[n_kept]
    return Compatibilities(out.bounds[: n_kept + 1], out.entries[:end], out.fragment[:n_kept], out.placement[:end])


@kernel
def _gather(
    found: ByPlacement,
    fragment_of: np.ndarray,
    order: np.ndarray,
    is_done: np.ndarray,
    keys: np.ndarray,
    sources: np.ndarray,
    out: Compatibilities,
) -> int:
    """Fill `out`, taking each fragment when its first placement comes up. Returns the number of fragments."""
    n_fragments = 0
    n_entries = 0
    for step in range(len(order)):
        later = order[min(step + PREFETCH_AHEAD, len(order) - 1)]
        prefetch(fragment_of, later)
        prefetch(found.ranges, later)
        placement = order[step]
        fragment = fragment_of[placement]
        if found.ranges[placement, 0] == found.ranges[placement, 1] or is_done[fragment]:
            continue
        is_done[fragment] = True
        first = placement
        while first and fragment_of[first - 1] == fragment:
            first -= 1
        end = placement + 1
        while end < len(fragment_of) and fragment_of[end] == fragment:
            end += 1
        if end == first + 1:  # one placement, whose entries are in order and distinct already
            for at in range(found.ranges[placement, 0], found.ranges[placement, 1]):
                _put(out, n_entries, found.entries[at], placement)
                n_entries += 1
        else:
            n_entries = _merge_placements(found, first, end, keys, sources, out, n_entries)
        out.fragment[n_fragments] = fragment
        n_fragments += 1
        out.bounds[n_fragments] = n_entries
    return n_fragments


@inline
def _merge_placements(
    found: ByPlacement,
    first: int,
    end: int,
    keys: np.ndarray,
    sources: np.ndarray,
    out: Compatibilities,
    n_entries: int,
) -> int:
    """Add the entries of placements first:end in order of target, and return the new number of entries.

    Placements that put the fragment on the same stretch of a target count once, at the least cost.
    """
    size = 0
    for placement in range(first, end):
        for at in range(found.ranges[placement, 0], found.ranges[placement, 1]):
            entry = found.entries[at]
            stretch = mix(mix(0, entry["flags"] & ~SPLICED), np.int64(entry["start"]) << 32 | entry["end"])
            keys[size] = np.int64(entry["target"]) << 32 | stretch & _LOW_HALF
            sources[size] = placement << 32 | at
            size += 1
    sort_by_key(keys, sources, size)
    for i in range(size):
        entry = found.entries[sources[i] & _LOW_HALF]
        is_new = i == 0 or keys[i] != keys[i - 1]
        n_entries += is_new
        if is_new or entry["cost"] < out.entries[n_entries - 1]["cost"]:
            _put(out, n_entries - 1, entry, sources[i] >> 32)
            out.entries[n_entries - 1]["flags"] |= MULTI_MAPPED
    return n_entries


@inline
def _put(out: Compatibilities, at: int, entry: np.void, placement: int) -> None:
    out.entries[at] = entry
    if len(out.placement):
        out.placement[at] = placement
