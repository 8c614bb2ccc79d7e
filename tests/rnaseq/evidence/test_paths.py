"""The evidence gives back just the compatibilities that went into it, in an order of its own."""

from collections import Counter

import numpy as np
import pytest

from isoem.rnaseq.compatibility.compatibilities import ENTRY, Compatibilities
from isoem.rnaseq.evidence import paths


def random_fragments(seed, n=3000):
    """Lists of entries. Places lie in flanks too, and past the 16 bits that a place has for each number."""
    rng, fragments = np.random.default_rng(seed), []
    shapes = [(sorted(rng.choice(9, k, replace=False)), rng.integers(-300, 300, (k, 2))) for k in [1, 2, 5] * 8]
    for _ in range(n):
        targets, offsets = shapes[rng.integers(len(shapes))]
        start = int(rng.choice([-200, 10, 65_500, 2_000_000]) + rng.integers(60))
        end = start + int(rng.choice([700, 70_000]) + rng.integers(5))
        costs = [0.0, *rng.choice([0.0, 1.25], len(targets) - 1)]
        fragments.append([(t, start + a, end + b, c, 13) for t, (a, b), c in zip(targets, offsets, costs, strict=True)])
    return fragments


def collected(fragments, part_size):
    table = paths.PathTable()
    for first in range(0, len(fragments), part_size):
        part = fragments[first : first + part_size]
        entries = np.array([entry for fragment in part for entry in fragment], ENTRY)
        bounds = np.cumsum([0, *map(len, part)])
        table.add(Compatibilities(bounds, entries, np.arange(len(part), dtype=np.int32), np.zeros(0, np.int32)))
    return table.evidence()


@pytest.mark.parametrize("seed", range(3))
def test_all_fragments_come_back(seed, monkeypatch):
    monkeypatch.setattr(paths, "_FRAGMENTS_PER_PART", 700)
    fragments = random_fragments(seed)
    evidence, found = collected(fragments, 400), Counter()
    for part in evidence.parts():
        placed = evidence.fragments_in(part)
        own = evidence.compatibilities(placed)
        for number, copies in enumerate(placed.copies):
            found[tuple(own.entries[own.bounds[number] : own.bounds[number + 1]].tolist())] += copies
    assert found == Counter(map(tuple, fragments))
    assert len(evidence.entry_bounds) < len(fragments) / 2


def test_the_order_of_arrival_leaves_no_trace():
    fragments = random_fragments(0)
    for one, other in zip(collected(fragments, 3000), collected(fragments[::-1], 7), strict=True):
        assert np.array_equal(one, other)


def test_a_cost_that_all_entries_share_is_dropped():
    evidence = collected([[(0, 5, 200, cost, 13), (1, 9, 204, cost + 2, 13)] for cost in (0.0, 3.0, 7.5)], 3)
    assert evidence.entries["cost"].tolist() == [0, 2]
    assert evidence.place_bounds.tolist() == [0, 3]


def test_no_fragments():
    evidence = paths.PathTable().evidence()
    assert not len(evidence.places)
    assert list(evidence.parts()) == []
