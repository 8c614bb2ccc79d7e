import numpy as np
import pytest

from isoem.rnaseq.model.short_reads import fragment_lengths


def test_effective_lengths_follow_the_formula():
    law = fragment_lengths.normal_lengths(200, 40, "given")
    sizes = np.array([1, 100, 200, 999, 1000, 1001, 5000])
    expected = [sum(p * (size - k + 1) for k, p in enumerate(law.probability) if k <= size) for size in sizes]
    assert law.start_positions(sizes) == pytest.approx(expected)


def test_opportunity_follows_the_formula():
    sizes, rates = np.array([3, 10, 20, 50]), np.array([1.0, 2, 3, 4])
    expected = [(rates * np.maximum(sizes - k + 1, 0)).sum() for k in range(20)]
    assert fragment_lengths.opportunity(sizes, rates, 20) == pytest.approx(expected)


def test_a_learned_distribution_keeps_two_peaks():
    rng = np.random.default_rng(0)
    drawn = np.r_[rng.normal(150, 10, 30_000), rng.normal(300, 20, 10_000)].round().astype(int)
    law = fragment_lengths.learned_lengths(np.bincount(drawn).astype(float))
    assert law.probability.sum() == pytest.approx(1)
    assert law.probability[:210].sum() == pytest.approx(0.75, abs=0.01)
    assert law.probability[210] < 1e-5
    assert law.mean == pytest.approx(drawn.mean(), rel=0.01)


@pytest.mark.parametrize("length", [1, 200, 70_000])
def test_fragments_of_one_length(length):
    law = fragment_lengths.learned_lengths(np.bincount([length] * 1000).astype(float))
    assert law.probability.argmax() == pytest.approx(length, rel=0.01)
