"""The model of a long read's two ends, against sums over all reads and against simulated ones."""

import numpy as np
import pytest

from isoem.rnaseq.model.long_reads.read_ends import Spans, fitted_read_ends, guessed_read_ends


def simulated(seed, n=30_000):
    """80% begin at the tail; a read stops at 1 in 900 bases, and misses 10 to 14 bases of a 5' end that it reaches."""
    rng = np.random.default_rng(seed)
    length = rng.integers(500, 4000, n)
    from_3_prime = np.where(rng.random(n) < 0.8, rng.integers(0, 3, n), rng.integers(0, length - 20))
    room = length - from_3_prime - rng.integers(10, 15, n)
    size = np.minimum(rng.geometric(1 / 900, n), room)
    return Spans(length - from_3_prime - size, from_3_prime, size, length), size == room


@pytest.fixture(scope="module")
def fitted():
    spans, _ = simulated(0)
    return fitted_read_ends(guessed_read_ends(), spans, np.ones(len(spans.size)))


def test_the_simulated_model_is_found_again(fitted):
    assert fitted.at_tail.sum() == pytest.approx(0.8, abs=0.02)
    assert fitted.gets_so_far[[300, 900, 2000]] == pytest.approx(np.exp(-np.array([300, 900, 2000]) / 900), rel=0.05)
    spans, is_whole = simulated(1)
    assert fitted.chances_at_ends(spans)[0].mean() == pytest.approx(is_whole.mean(), abs=0.01)


@pytest.mark.parametrize("length", [400, 1500])
def test_the_chances_sum_to_1_over_an_isoform(fitted, length):
    from_5_prime, from_3_prime = np.meshgrid(np.arange(-400, length), np.arange(-400, length))
    size = length - from_5_prime - from_3_prime
    spans = Spans(from_5_prime, from_3_prime, size, np.full(size.shape, length))
    chances = np.multiply(*fitted.chances(spans, np.zeros(size.shape, bool)))
    assert chances[size > 0].sum() == pytest.approx(1, abs=0.02)


def test_a_cut_read_is_as_likely_on_a_short_isoform_as_on_a_long_one(fitted):
    length = np.array([1000, 5000])
    spans = Spans(length - 600, np.zeros(2, int), np.full(2, 600), length)
    short, long = np.multiply(*fitted.chances(spans, np.zeros(2, bool)))
    assert short == pytest.approx(long, rel=0.01)
