"""The index of the reference's error-free tags, and the search for those within a few mismatches of each read.

It is built from the sites of `sites` and searched with the distinct reads of `collapse`. The matches go to `weights`.

Two seeds, stretches of the tag that follow the enzyme's site and do not overlap, each have a lookup table. A tag with
at most k mismatches has at most k // 2 in one of the two, so only those variants of a seed need be looked up.
"""

from typing import NamedTuple

import numpy as np

from isoem.dge.collapse import Tags
from isoem.dge.layout import SHORTEST_TAG, Layout
from isoem.dge.packed import first_bases, mismatch_bits
from isoem.dge.sites import Sites
from isoem.formats.sequences.tags import MOST_BASES
from isoem.runtime.arrays import bounds_of, run_starts, stable_order
from isoem.runtime.bits import count_ones
from isoem.runtime.jit import inline, kernel
from isoem.runtime.workers import Workers

MOST_UNKNOWN = 4  # bases of a tag that may be N or missing; each one in a seed makes four times the lookups
_N_SEEDS = 2
_LONGEST_SEED = 10  # bases, which gives a table of about a million buckets
_READS_PER_CHUNK = 1 << 16  # distinct reads in one thread's task
_MATCHES_PER_CHUNK = 4 * _READS_PER_CHUNK  # the room that a task starts with
_TAG_NUMBER_BITS = 31  # a reference tag's number is an int32 and not negative
_RARE_CHANCE = 0.05  # chance matches per random read; a round figure, below which a mismatch is allowed by default


class Index(NamedTuple):
    """The distinct error-free tags of the reference. A tag's number is its place in `bases`."""

    bases: np.ndarray  # packed, cut to the tag length, ascending
    site_bounds: np.ndarray  # tag i comes from sites[site_bounds[i] : site_bounds[i + 1]]
    sites: np.ndarray  # places in `Sites`
    layout: Layout


class Matches(NamedTuple):
    """For each distinct read, the reference tags that it matches."""

    bounds: np.ndarray  # read i matches numbers[bounds[i] : bounds[i + 1]]
    numbers: np.ndarray  # of tags in the `Index`, ascending within a read


class _SeedTables(NamedTuple):
    """The reference tags in buckets by the bases of a seed, which are the bucket's key. Each array has a row a seed."""

    size: int  # bases in a seed
    shifts: np.ndarray  # the right shift that brings the seed to the lowest bits of a packed tag
    bounds: np.ndarray  # (seeds, 4^size + 1): where each bucket starts in the next two
    numbers: np.ndarray  # (seeds, tags): the tags' numbers, bucket after bucket
    bases: np.ndarray  # (seeds, tags): their packed bases


def build_index(sites: Sites, layout: Layout) -> Index:
    """The distinct tags that the sites give. A tag with an N in it is left out."""
    usable = np.flatnonzero(sites.readable >= layout.length)
    bases = sites.bases[usable] & first_bases(layout.length)
    order = np.argsort(bases, kind="stable")
    first_of_tag = np.flatnonzero(run_starts(bases[order]))
    return Index(
        bases=bases[order[first_of_tag]],
        site_bounds=np.r_[first_of_tag, len(order)],
        sites=usable[order],
        layout=layout,
    )


def default_mismatches(index: Index) -> int:
    """The mismatches to allow: 1, or 0 if tags are so short that a foreign read would often match by chance."""
    free_bases = index.layout.length - index.layout.site_bases
    within_one_mismatch = 1 + 3 * free_bases  # sequences around each tag, itself included
    chance_matches = len(index.bases) * within_one_mismatch / 4.0**free_bases
    return 1 if chance_matches < _RARE_CHANCE else 0


def is_readable(tags: Tags, length: int) -> np.ndarray:
    """For each distinct read, whether enough of its first `length` bases are known to search for it."""
    known = tags.known & first_bases(length)
    n_known = np.bitwise_count(known.view(np.uint64)) // 2
    return n_known >= max(length - MOST_UNKNOWN, SHORTEST_TAG - 1)


def search(index: Index, tags: Tags, most_mismatches: int, workers: Workers) -> Matches:
    """The reference tags within `most_mismatches` (0 to 3) of each distinct read. An unknown base matches any."""
    seeds = _seed_tables(index)
    length = index.layout.length
    known = np.where(is_readable(tags, length), tags.known & first_bases(length), 0)

    def search_chunk(first: int) -> tuple[np.ndarray, np.ndarray]:
        chunk = slice(first, first + _READS_PER_CHUNK)
        return _search_chunk(seeds, tags.bases[chunk], known[chunk], most_mismatches)

    chunks = workers.map(search_chunk, range(0, len(known), _READS_PER_CHUNK))
    n_matches, numbers = zip(*chunks, strict=True)
    return Matches(bounds=bounds_of(np.concatenate(n_matches)), numbers=np.concatenate(numbers))


def _seed_tables(index: Index) -> _SeedTables:
    site_bases = index.layout.site_bases
    size = min((index.layout.length - site_bases) // _N_SEEDS, _LONGEST_SEED)
    n_buckets = 4**size
    seed_ends = site_bases + size * np.arange(1, _N_SEEDS + 1)
    shifts = 2 * (MOST_BASES - seed_ends)
    keys = (index.bases >> shifts[:, None]) & (n_buckets - 1)  # (seeds, tags)
    numbers = np.array([stable_order(row) for row in keys])
    bounds = np.array([bounds_of(np.bincount(row, minlength=n_buckets)) for row in keys], np.int32)
    return _SeedTables(size=size, shifts=shifts, bounds=bounds, numbers=numbers, bases=index.bases[numbers])


def _search_chunk(
    seeds: _SeedTables, bases: np.ndarray, known: np.ndarray, most_mismatches: int
) -> tuple[np.ndarray, np.ndarray]:
    """How many matches each read has, and the numbers of the matching tags: read after read, each ascending."""
    n_matches = np.zeros(len(known), np.int64)
    numbers = np.empty(_MATCHES_PER_CHUNK, np.int32)
    while _find_matches(seeds, bases, known, most_mismatches, n_matches, numbers) > len(numbers):
        numbers = np.empty(4 * len(numbers), np.int32)  # a kernel cannot allocate, so it runs again with more room
    numbers = numbers[: n_matches.sum()]
    read = np.repeat(np.arange(len(n_matches)), n_matches)
    return n_matches, numbers[stable_order((read << _TAG_NUMBER_BITS) | numbers)]


@kernel
def _find_matches(
    seeds: _SeedTables,
    bases: np.ndarray,
    known: np.ndarray,
    most_mismatches: int,
    n_matches: np.ndarray,
    out: np.ndarray,
) -> int:
    """Fill `n_matches` per read, and `out` with as many matches as fit. Returns how many there are in all.

    A read with no known base is skipped.
    """
    n_found = 0
    for read in range(len(bases)):
        n_before = n_found
        if known[read]:
            for seed in range(_N_SEEDS):
                n_found = _search_seed(seeds, seed, bases[read], known[read], most_mismatches, out, n_found)
        n_matches[read] = n_found - n_before
    return n_found


@inline
def _search_seed(
    seeds: _SeedTables, seed: int, bases: int, known: int, most_mismatches: int, out: np.ndarray, n_found: int
) -> int:
    """Append the matches of one read that one seed leads to. Returns the new `n_found`."""
    key_mask = (1 << 2 * seeds.size) - 1
    unknown = (~known >> seeds.shifts[seed]) & key_mask
    key = (bases >> seeds.shifts[seed]) & key_mask & ~unknown
    n_variants = 1 + 3 * seeds.size * (most_mismatches // 2)
    for variant in range(n_variants):
        substitution = _substitution(variant)
        if substitution & unknown:
            continue  # all four bases are tried at that place anyway
        filling = 0  # runs through every choice of the unknown bases, and then comes back to 0
        while True:
            bucket = (key ^ substitution) | filling
            n_found = _search_bucket(seeds, seed, bucket, bases, known, most_mismatches, out, n_found)
            filling = (filling - unknown) & unknown
            if not filling:
                break
    return n_found


@inline
def _substitution(variant: int) -> int:
    """The bits to flip in a seed. Variant 0 is the seed itself; then come the three other bases at each place."""
    if variant == 0:
        return 0
    place = (variant - 1) // 3
    flip = (variant - 1) % 3 + 1
    return flip << 2 * place


@inline
def _search_bucket(
    seeds: _SeedTables,
    seed: int,
    bucket: int,
    bases: int,
    known: int,
    most_mismatches: int,
    out: np.ndarray,
    n_found: int,
) -> int:
    """Append the tags of one bucket that match the whole read. Returns the new `n_found`."""
    first_seed_mask = ((1 << 2 * seeds.size) - 1) << seeds.shifts[0]
    for at in range(seeds.bounds[seed, bucket], seeds.bounds[seed, bucket + 1]):
        wrong = mismatch_bits(seeds.bases[seed, at], bases, known)
        if count_ones(wrong) > most_mismatches:
            continue
        if seed > 0 and count_ones(wrong & first_seed_mask) <= most_mismatches // 2:
            continue  # the first seed has found this tag already
        if n_found < len(out):
            out[n_found] = seeds.numbers[seed, at]
        n_found += 1
    return n_found
