"""The coverage model that a sample learns from itself. That of many samples is in joint/test_joint.py."""

import random

import numpy as np
import pytest
import toy

from isoem.formats.genes import read_annotation
from isoem.inference.classes import FragmentWeights
from isoem.log import Log
from isoem.rnaseq.model.coverage.anchors import sorted_by_item
from isoem.rnaseq.model.coverage.bins import BIN_SIZE, coverage_bins
from isoem.rnaseq.model.coverage.learning import _smooth
from isoem.rnaseq.reference.targets import lay_out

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
    assert result.counts == pytest.approx(bench.quantify(bam, "--bias", "none", gtf=GENES).counts, abs=0.5)


def test_a_short_isoform_in_a_trough_keeps_most_of_its_length(bench, bumpy):
    host = toy.Transcript("host", "H", [(100_000, 101_500), (102_000, 103_500)])
    short = toy.Transcript("short", "H", [(101_200, 101_500), (102_000, 102_300)])

    def has_trough(_, start, end):
        return 0.1 if abs((start + end) // 2 - 1500) < 300 else 1

    fragments = bumpy + toy.draw(8000, [host], [1], keep=has_trough)
    bam = bench.bam(toy.on_genome(fragments, genome=None, read_length=75), {"chr1": 104_000})
    result = bench.quantify(bam, gtf=[*GENES, host, short])
    lengths = result.column("effective_length")
    assert result.run["local_coverage"]
    assert lengths["short"] / 400 > 0.5 * lengths["host"] / 2800
    assert result.column("isoform_share")["short"] < 0.05


def test_the_same_bytes_in_any_order_and_on_any_threads(bench, bumpy):
    records = toy.on_genome(bumpy[:12_000], genome=None)
    first = bench.quantify(bench.bam(records, SIZES), "-t", 1, gtf=GENES)
    random.Random(0).shuffle(records)
    assert first.run["local_coverage"]
    assert bench.quantify(bench.bam(records, SIZES), "-t", 3, gtf=GENES).tables == first.tables


def test_pieces_against_each_base(bench):
    transcripts = {t.id: t for t in toy.random_locus(random.Random(3), 12)}
    catalogue, _, isoforms = read_annotation(str(bench.gtf(list(transcripts.values()))), None, Log())
    bins = coverage_bins(lay_out(isoforms, 1, np.zeros(12, int)))
    for target, row in enumerate(isoforms.transcript):
        t = transcripts[catalogue.transcript_ids[row]]
        own = slice(*bins.piece_bounds[target : target + 2])
        piece = np.searchsorted(bins.piece_start[own], np.arange(t.length), "right") - 1
        positions = t.positions[::-1] if t.strand == "-" else t.positions
        assert bins.keys[bins.piece_bin[own][piece]].tolist() == [
            (t.strand == "-") << 32 | at // BIN_SIZE for at in positions
        ]
        assert bins.piece_size[own].sum() == t.length
        assert bins.piece_bin[own][-1] == len(bins.keys)


def test_entries_are_sorted_within_their_fragments():
    weights = FragmentWeights(np.array([0, 3, 5]), np.array([7, 4, 9, 2, 1]), np.arange(5.0), np.ones(2, int))
    ordered = sorted_by_item(weights)
    assert ordered.items.tolist() == [4, 7, 9, 1, 2]
    assert ordered.log_weights.tolist() == [1, 0, 2, 4, 3]


def test_the_smoother_against_a_matrix_inverse():
    rng = np.random.default_rng(0)
    precision = rng.exponential(size=9)
    pull = rng.normal(size=9)
    links = np.r_[0, rng.random(8), 0]
    prior = 0.4 * np.array([[np.prod(links[min(i, j) + 1 : max(i, j) + 1]) for j in range(9)] for i in range(9)])
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.diag(precision))
    mean, variance = np.empty((2, 9))
    _smooth(precision, pull, links, 0.4, mean, variance)
    assert mean == pytest.approx(posterior @ pull)
    assert variance == pytest.approx(np.diag(posterior))
