"""Counting the molecules among the reads of each key.

A UMI may be an error of one that is a base apart and has at least 2n - 1 reads to its n (Smith, Heger and Sudbery
2017). Where many molecules share a key, such a neighbour is often there by chance, and molecules also draw the same
UMI. So of the UMIs with such a neighbour, only the share that errors can explain is merged, and as many further reads
are kept as there must have been collisions.
"""

from typing import NamedTuple

import numpy as np

from isoem.runtime.arrays import first_at_least, run_starts, sort_by_key, sorted_hashes
from isoem.runtime.bits import LOW_BITS, count_ones, mix, shift_down
from isoem.runtime.jit import inline, kernel, subroutine

MOST_COUNTED_READS = 1000  # of a molecule, in the histogram
# The tallies of a `Collapsed`.
SPARSE_READS = 0  # the reads of keys with so few UMIs that most neighbours are errors
SPARSE_ERRORS = 1  # the UMIs there that have a neighbour, less those expected by chance
SATURATED_KEYS = 2
_N_TALLIES = 3

_SPARSE = 0.05  # the chance of a neighbour, up to which a key is sparse
_SATURATED = 0.9  # of all possible UMIs; a key with more cannot be counted well
_FEW_UMIS = 100  # up to which all pairs are compared; with more, each possible neighbour is looked up
_NO_PARENT = -1


class UmiModel(NamedTuple):
    """What is known of a sample's UMIs."""

    n_possible: float  # the number of equally likely UMIs that would collide as often
    neighbour_chance: float  # that two molecules' UMIs are one base apart
    error_rate: float  # new UMIs that errors make, per read


class Collapsed(NamedTuple):
    """What became of some keyed reads."""

    is_kept: np.ndarray  # per read
    molecules_by_reads: np.ndarray  # a histogram of the reads per molecule
    tallies: np.ndarray


class _Umis(NamedTuple):
    """Scratch room for the distinct UMIs of one key, which are numbered in ascending order."""

    umi: np.ndarray
    n_reads: np.ndarray
    best: np.ndarray  # its read of the lowest rank
    parent: np.ndarray  # the UMI that it may be an error of
    place: np.ndarray  # in `by_size`
    by_size: np.ndarray  # their numbers, from the most reads down
    sort_keys: np.ndarray


def collapse(reads: np.ndarray, model: UmiModel) -> Collapsed:
    """Choose the reads that stand for molecules. `reads` are KEYED_READ in any order, and hold all of each key."""
    keys, order = sorted_hashes(np.ascontiguousarray(reads["key"]))
    bounds = np.r_[np.flatnonzero(run_starts(keys)), len(keys)]
    room = _Umis._make(np.empty((len(_Umis._fields), np.diff(bounds).max(initial=0)), np.int64))
    out = Collapsed(np.zeros(len(reads), bool), np.zeros(MOST_COUNTED_READS + 1, np.int64), np.zeros(_N_TALLIES))
    _collapse_all(reads, order, bounds, model, room, out)
    return out


@kernel
def _collapse_all(
    reads: np.ndarray, order: np.ndarray, bounds: np.ndarray, model: UmiModel, umis: _Umis, out: Collapsed
) -> None:
    for key in range(len(bounds) - 1):
        own = order[bounds[key] : bounds[key + 1]]
        n_umis = _list_umis(reads, own, umis)
        n_children, by_chance = _find_parents(umis, n_umis, model.neighbour_chance)
        if by_chance < _SPARSE * n_umis:
            out.tallies[SPARSE_READS] += len(own)
            out.tallies[SPARSE_ERRORS] += n_children - by_chance
        out.tallies[SATURATED_KEYS] += n_umis > _SATURATED * model.n_possible

        n_drawn = _draws_for(n_umis, model.n_possible)
        error_share = min(model.error_rate * len(own) / n_drawn, 1)  # of the draws
        real_children = by_chance * (1 - error_share)
        real_share = real_children / (real_children + error_share * n_umis) if real_children else 0.0
        # The rounding goes by the UMIs, so that reads with several places fare alike in all of them.
        luck = mix(0, umis.umi[0])
        _keep_real_umis(reads, umis, n_umis, _rounded(n_children * real_share, luck), out)
        # A UMI that only shared reads have may be that of another key's molecule, which a collision here cannot hide.
        n_shared = 0
        for best in umis.best[:n_umis]:
            n_shared += reads[best]["is_shared"]
        for is_shared, n_seen in enumerate((n_umis - n_shared, n_shared)):
            n_hidden = (_draws_for(n_seen, model.n_possible) - n_seen) * (1 - error_share)
            _keep_further_reads(reads, own, is_shared, _rounded(n_hidden, mix(0, luck)), umis, n_umis, out)


@inline
def _draws_for(n_distinct: int, n_possible: float) -> float:
    """How many draws from `n_possible` values it takes, on average, to see `n_distinct` different ones."""
    n_unseen = max(n_possible - n_distinct, 0) + 0.5
    return max(n_possible * np.log((n_possible + 0.5) / n_unseen), n_distinct) if n_distinct > 1 else n_distinct


@inline
def _rounded(value: float, random_bits: int) -> int:
    """The value rounded up or down, at random so that the mean is kept."""
    return int(value + shift_down(random_bits, 40) / (1 << 24))


@subroutine
def _list_umis(reads: np.ndarray, own: np.ndarray, umis: _Umis) -> int:
    """Fill in the distinct UMIs of one key's reads, in both orders, and return their number."""
    for at in range(len(own)):
        umis.sort_keys[at] = reads[own[at]]["umi"]
    sort_by_key(umis.sort_keys, own, len(own))
    n_umis = 0
    for read in own:
        if not n_umis or reads[read]["umi"] != umis.umi[n_umis - 1]:
            umis.umi[n_umis] = reads[read]["umi"]
            umis.n_reads[n_umis] = 0
            umis.best[n_umis] = read
            n_umis += 1
        umis.n_reads[n_umis - 1] += 1
        if _order_of(reads[read]) < _order_of(reads[umis.best[n_umis - 1]]):
            umis.best[n_umis - 1] = read

    for number in range(n_umis):
        umis.sort_keys[number] = -(umis.n_reads[number] << 36) + shift_down(mix(0, umis.umi[number]), 28)
        umis.by_size[number] = number
    sort_by_key(umis.sort_keys, umis.by_size, n_umis)
    for place in range(n_umis):
        umis.place[umis.by_size[place]] = place
    return n_umis


@inline
def _order_of(read: np.void) -> int:
    return np.int64(read["rank"]) << 32 | read["fragment"] & 0xFFFFFFFF


@subroutine
def _find_parents(umis: _Umis, n_umis: int, neighbour_chance: float) -> tuple[int, float]:
    """Give each UMI its parent. Returns how many have one, and how many would by chance alone."""
    n_children = 0
    by_chance = 0.0
    n_larger = 0  # the first UMIs by size, which have enough reads to be this one's parent
    for place in range(n_umis):
        number = umis.by_size[place]
        while n_larger < place and umis.n_reads[umis.by_size[n_larger]] >= 2 * umis.n_reads[number] - 1:
            n_larger += 1
        parent_place = _first_neighbour(umis, n_umis, umis.umi[number], n_larger)
        umis.parent[number] = umis.by_size[parent_place] if parent_place < n_larger else _NO_PARENT
        n_children += parent_place < n_larger
        by_chance += -np.expm1(-neighbour_chance * n_larger)
    return n_children, by_chance


@inline
def _first_neighbour(umis: _Umis, n_umis: int, umi: int, n_larger: int) -> int:
    """The first place by size of a UMI that is one base from this one; `n_larger` if there is none before that."""
    if n_larger <= _FEW_UMIS:
        for place in range(n_larger):
            other = umis.umi[umis.by_size[place]]
            difference = umi ^ other
            if difference < min(umi, other) and count_ones((difference | difference >> 1) & LOW_BITS) == 1:
                return place
        return n_larger
    first_place = n_larger
    shift = 0
    while umi >> shift > 1:
        for change in range(1, 4):
            number = _number_of(umis, n_umis, umi ^ change << shift)
            if number < n_umis:
                first_place = min(first_place, umis.place[number])
        shift += 2
    return first_place


@inline
def _number_of(umis: _Umis, n_umis: int, umi: int) -> int:
    """The number of a UMI; `n_umis` if the key does not have it."""
    number = first_at_least(umis.umi, umi, 0, n_umis)
    return number if number < n_umis and umis.umi[number] == umi else n_umis


@subroutine
def _keep_real_umis(reads: np.ndarray, umis: _Umis, n_umis: int, n_real_children: int, out: Collapsed) -> None:
    """Keep one read of each UMI without a parent, and of the largest of the others. The rest join their parents."""
    for number in umis.by_size[:n_umis]:
        if n_real_children and umis.parent[number] != _NO_PARENT:
            umis.parent[number] = _NO_PARENT
            n_real_children -= 1
    for place in range(n_umis - 1, -1, -1):
        number = umis.by_size[place]
        if umis.parent[number] == _NO_PARENT:
            _keep(reads, umis.best[number], umis.n_reads[number], out)
        else:
            umis.n_reads[umis.parent[number]] += umis.n_reads[number]


@subroutine
def _keep_further_reads(
    reads: np.ndarray, own: np.ndarray, is_shared: int, n_wanted: int, umis: _Umis, n_umis: int, out: Collapsed
) -> None:
    """Keep so many of one key's other reads, the best first, for the molecules that collisions have hidden.

    They, and the best reads of their UMIs, are all shared with other keys or all not.
    """
    if not n_wanted:
        return
    for at in range(len(own)):
        umis.sort_keys[at] = _order_of(reads[own[at]])
    sort_by_key(umis.sort_keys, own, len(own))
    for read in own:
        if n_wanted and not out.is_kept[read] and reads[read]["is_shared"] == is_shared:
            best = umis.best[_number_of(umis, n_umis, reads[read]["umi"])]
            if reads[best]["is_shared"] == is_shared:
                _keep(reads, read, 1, out)
                n_wanted -= 1


@inline
def _keep(reads: np.ndarray, read: int, n_reads: int, out: Collapsed) -> None:
    out.is_kept[read] = True
    out.molecules_by_reads[min(n_reads, MOST_COUNTED_READS)] += reads[read]["is_first"]
