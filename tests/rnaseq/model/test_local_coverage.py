"""The coverage model that a sample learns from itself. That of many samples is in joint/test_joint.py."""

import random

import numpy as np
import pytest
import toy

# Each gene has an isoform with a long middle exon, whose level of coverage competes with the junction reads.
GENES = [
    toy.Transcript(f"g{i}.{k}", f"g{i}", [(8000 * i + a, 8000 * i + b) for a, b in exons], "+-"[i % 2])
    for i in range(12)
    for k, exons in enumerate(([(0, 900), (1200, 1700), (2000, 2900)], [(0, 900), (2000, 2900)]))
]
SIZES = {"chr1": 96_000}
EVEN_SHARES = [1] * len(GENES)


def bumps(seed):
    knots = np.random.default_rng(seed).normal(0, 0.5, 480)
    chance = {t.id: np.exp(np.interp(np.array(t.positions) / 200, np.arange(480), knots) - 1.3) for t in GENES}
    return lambda t, start, end: chance[t.id][(start + end) // 2]


def aligned(bench, fragments, **settings):
    return bench.bam(toy.on_genome(fragments, genome=None, read_length=75, **settings), SIZES)


@pytest.fixture(scope="module")
def bumpy():
    return toy.draw(40_000, GENES, EVEN_SHARES, keep=bumps(0))


@pytest.mark.parametrize("paired", [True, False])
def test_bumps_are_not_taken_for_isoforms(bench, bumpy, paired):
    bam = aligned(bench, bumpy, paired=paired)
    learned = bench.quantify(bam, "-m", 200, "-d", 25, gtf=GENES)
    plain = bench.quantify(bam, "-m", 200, "-d", 25, "--bias", "none", gtf=GENES)

    def error(result):
        return np.mean([abs(share - 0.5) for share in result.column("isoform_share").values()])

    assert error(learned) < 0.8 * error(plain)
    assert learned.run["junction_fit"]["gap"] < plain.run["junction_fit"]["gap"]
    assert learned.run["local_coverage"]["log_variance"] > 0.05
    assert plain.run["local_coverage"] is None
    assert sum(learned.counts.values()) == pytest.approx(len(bumpy), rel=0.002)


def test_an_even_library_gets_the_result_of_no_model(bench):
    bam = aligned(bench, toy.draw(20_000, GENES, EVEN_SHARES))
    result = bench.quantify(bam, gtf=GENES)
    assert result.run["local_coverage"] is None
    assert result.run["real_ends"] == 0
    assert result.counts == pytest.approx(bench.quantify(bam, "--bias", "none", gtf=GENES).counts, rel=0.003)


def test_a_short_isoform_in_a_trough_gets_no_share_from_it(bench, bumpy):
    host = toy.Transcript("host", "H", [(100_000, 101_500), (102_000, 103_500)])
    short = toy.Transcript("short", "H", [(101_200, 101_500), (102_000, 102_300)])

    def has_trough(_, start, end):
        return 0.1 if abs((start + end) // 2 - 1500) < 300 else 1

    fragments = bumpy + toy.draw(8000, [host], [1], keep=has_trough)
    bam = bench.bam(toy.on_genome(fragments, genome=None, read_length=75), {"chr1": 104_000})
    result = bench.quantify(bam, gtf=[*GENES, host, short])
    assert result.run["local_coverage"]
    assert result.column("isoform_share")["short"] < 0.05


def test_the_same_bytes_in_any_order_and_on_any_threads(bench, bumpy):
    records = toy.on_genome(bumpy[:12_000], genome=None)
    first = bench.quantify(bench.bam(records, SIZES), "-t", 1, gtf=GENES)
    random.Random(0).shuffle(records)
    assert first.run["local_coverage"]
    assert bench.quantify(bench.bam(records, SIZES), "-t", 3, gtf=GENES).tables == first.tables
