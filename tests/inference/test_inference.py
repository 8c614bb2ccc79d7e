"""Read classes, components and EM, against scipy, hand-worked cases and a slow per-read EM."""

import random

import numpy as np
import pytest
from scipy import sparse

from isoem.inference import em, groups
from isoem.inference.classes import ClassTable, FragmentWeights
from isoem.runtime.workers import Workers

EXACT = em.Settings(prior=False, tolerance=1e-9)


def evidence_of(reads):
    """Each read is a list of (target, weight)."""
    entries = [entry for read in reads for entry in sorted(read)]
    with np.errstate(divide="ignore"):
        log_weights = np.log([weight for _, weight in entries]).astype(np.float32)
    bounds = np.cumsum([0, *map(len, reads)])
    return FragmentWeights(
        bounds, np.array([t for t, _ in entries], np.int32), log_weights, np.ones(len(reads), np.int64)
    )


def classes_of(reads, n_targets, lot=10**9):
    table = ClassTable(n_targets)
    for first in range(0, len(reads), lot):
        table.add(evidence_of(reads[first : first + lot]))
    return table.classes()


def solve(reads, lengths, rule=EXACT):
    return em.estimate(classes_of(reads, len(lengths)), np.array(lengths, float), rule, None).counts


def slow_em(reads, lengths):
    weights = np.zeros((len(reads), len(lengths)))
    for row, read in zip(weights, reads, strict=True):
        for target, weight in read:
            row[target] += weight
    frequencies = np.ones(len(lengths))
    for _ in range(3000):
        shares = weights * frequencies
        counts = (shares / shares.sum(axis=1, keepdims=True)).sum(axis=0)
        frequencies = counts / lengths
    return counts


def random_reads(rng, n, n_targets, weight, widest=4):
    return [[(t, weight()) for t in rng.sample(range(n_targets), rng.randint(1, widest))] for _ in range(n)]


def test_shared_reads_follow_the_unique_ones():
    reads = [[(0, 1)]] * 30 + [[(1, 1)]] * 10 + [[(0, 1), (1, 1)]] * 60
    assert solve(reads, [100, 100]) == pytest.approx([75, 25])


def test_a_nested_isoform_gets_the_excess():
    # The long isoform's own half has 40 reads, so it explains 40 of the 100 in the shared half.
    reads = [[(0, 1)]] * 40 + [[(0, 1), (1, 1)]] * 100
    assert solve(reads, [200, 100]) == pytest.approx([80, 60])


def test_weights_alone_can_tell_isoforms_apart():
    # With a share x of the first isoform, 4/5 x + 1/5 (1 - x) of the reads are of the first kind: 0.65 gives x = 0.75.
    reads = [[(0, 4), (1, 1)]] * 65 + [[(0, 1), (1, 4)]] * 35
    assert solve(reads, [100, 100]) == pytest.approx([75, 25], abs=0.1)


@pytest.mark.parametrize("rule", [EXACT, em.Settings()])
def test_identical_isoforms_get_equal_shares(rule):
    counts = solve([[(0, 1), (1, 1), (2, 0.5)]] * 7 + [[(2, 1)]], [100, 100, 300], rule)
    assert counts[0] == counts[1] > 0
    assert counts.sum() == pytest.approx(8)


def test_the_prior_drops_a_barely_supported_isoform_but_keeps_a_lone_read():
    reads = [[(0, 1)]] * 19 + [[(0, 1), (1, 1)]] * 21 + [[(2, 1)]]
    assert solve(reads, [200, 100, 100]) == pytest.approx([38, 2, 1], abs=1e-4)
    assert solve(reads, [200, 100, 100], em.Settings()) == pytest.approx([40, 0, 1], abs=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_against_a_per_read_em(seed):
    rng = random.Random(seed)
    lengths = np.array([rng.uniform(100, 400) for _ in range(8)])
    few_weights = random_reads(rng, 500, 8, lambda: rng.choice([1, 0.1]))
    assert solve(few_weights, lengths) == pytest.approx(slow_em(few_weights, lengths), abs=0.02)
    any_weights = random_reads(rng, 3000, 8, lambda: rng.uniform(0.01, 1), widest=3)
    assert solve(any_weights, lengths) == pytest.approx(slow_em(any_weights, lengths), rel=0.005)


def test_proportional_weights_share_a_class_and_repeats_add_up():
    classes = classes_of([[(0, 1), (1, 2)], [(0, 3), (1, 6)], [(0, 1), (1, 1), (1, 1), (2, 0)], [(2, 0)]], 3)
    assert classes.counts.tolist() == [3]
    assert classes.items.tolist() == [0, 1]
    assert classes.weights == pytest.approx([0.5, 1], rel=0.002)


@pytest.mark.parametrize("seed", range(4))
def test_components_against_scipy(seed):
    reads = random_reads(random.Random(seed), 150, 400, lambda: 1, widest=3)
    edges = np.array([(read[0][0], target) for read in reads for target, _ in read]).T
    labels = sparse.csgraph.connected_components(sparse.coo_array((np.ones(edges.shape[1]), edges), (400, 400)))[1]
    expected = {frozenset(np.flatnonzero(labels == labels[target]).tolist()) for target in edges[1]}
    classes = classes_of(reads, 400, lot=7)
    members = np.split(classes.members, classes.component_slots[1:-1])
    assert {frozenset(part.tolist()) for part in members} == expected
    entries = np.split(classes.items, classes.bounds[classes.component_classes[1:-1]])
    assert [set(part) for part in entries] == [set(part) for part in members]


def test_classes_and_counts_do_not_depend_on_order_or_threads():
    rng = random.Random(0)
    reads = random_reads(rng, 3000, 12, rng.random, widest=2)
    first, second = classes_of(reads, 12), classes_of(rng.sample(reads, len(reads)), 12, lot=50)
    assert all(np.array_equal(a, b) for a, b in zip(first, second, strict=True))
    with Workers(3) as workers:
        threaded = em.estimate(first, np.arange(100.0, 112), em.Settings(), workers)
    assert np.array_equal(threaded.counts, em.estimate(second, np.arange(100.0, 112), em.Settings(), None).counts)


def test_posteriors():
    evidence = evidence_of([[(0, 1), (1, 2)], [(0, 0), (1, 5)], [(1, 0)]])
    assert em.posteriors(evidence, np.array([6.0, 1.0])) == pytest.approx([0.75, 0.25, 0, 1, 0])


def tangle(seed, n=120):
    """Genes of three isoforms, joined by a tail that all share and by weak links. The last two targets are twins."""
    rng = random.Random(seed)
    reads = [[(t, rng.choice([1, 0.1])) for t in range(0, n, 3)] + [(n, 1), (n + 1, 1)]] * 900
    for first in range(0, n, 3):
        some = [[(t, rng.choice([1, 0.9])) for t in rng.sample(range(first, first + 3), 2)] for _ in range(6)]
        reads += some * rng.choice([0, 1, 30]) + [[(first + 1, 1.0), ((first + 30) % n, 1e-4)]] * rng.choice([1, 50])
    return reads, [rng.uniform(1, 3) for _ in range(n)] + [1, 1]


def log_likelihood(classes, counts, lengths):
    masses = classes.weights * (counts / lengths)[classes.members][classes.slots]
    return classes.counts @ np.log(np.add.reduceat(masses, classes.bounds[:-1]))


@pytest.mark.parametrize("seed", range(4))
def test_active_sets_of_a_giant_component_find_the_same_maximum(monkeypatch, seed):
    reads, lengths = tangle(seed)
    classes, lengths, rule = classes_of(reads, len(lengths)), np.array(lengths), em.Settings(False, 1e-5)
    plain = em.estimate(classes, lengths, rule, None)
    monkeypatch.setattr(em, "GIANT_TARGETS", 50)
    by_active_sets = em.estimate(classes, lengths, rule, None)
    assert log_likelihood(classes, by_active_sets.counts, lengths) == pytest.approx(
        log_likelihood(classes, plain.counts, lengths), abs=0.01
    )
    assert by_active_sets.counts.sum() == pytest.approx(len(reads))
    assert by_active_sets.counts[-1] == by_active_sets.counts[-2] > 1
    assert by_active_sets.rounds.max() != plain.rounds.max()
    assert not by_active_sets.n_unconverged


def test_a_giant_component_stops_at_the_limit_of_rounds(monkeypatch):
    reads, lengths = tangle(0)
    monkeypatch.setattr(em, "GIANT_TARGETS", 50)
    monkeypatch.setattr(em, "MOST_ROUNDS", 60)
    estimate = em.estimate(classes_of(reads, len(lengths)), np.array(lengths), EXACT, None)
    assert estimate.n_unconverged == 1
    assert estimate.counts.sum() == pytest.approx(len(reads))


def test_groups_in_a_chain_of_60000_targets():
    n = 60_000
    reads = [[(t, 1), (t + 1, 1)] for t in range(0, n, 2)] * 3
    reads += [[(t + i, 1) for i in range(4)] for t in range(0, n - 2, 2)]
    classes, lengths = classes_of(reads, n), np.ones(n)
    solution = em.Solution(classes, lengths, em.estimate(classes, lengths, em.Settings(), None))
    assert len(classes.component_slots) == 2
    assert np.array_equal(groups.groups(solution, n), np.arange(n) & ~1)
