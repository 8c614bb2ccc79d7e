"""The sorts, against numpy's, and ragged rows."""

import numpy as np
import pytest

from isoem.runtime.arrays import counted_from, joint_keys, sorted_hashes, stable_order


@pytest.mark.parametrize("size", [0, 1, 2047, 2048, 10_000])
@pytest.mark.parametrize("bits", [0, 1, 11, 12, 31, 49, 50, 62])
def test_stable_order(size, bits):
    keys = np.random.default_rng(size + bits).integers(0, 1 << bits, size).astype(np.int32 if bits < 32 else np.int64)
    before = keys.copy()
    assert np.array_equal(stable_order(keys), np.argsort(keys, kind="stable"))
    assert np.array_equal(keys, before)


@pytest.mark.parametrize("low_bits", [0, 4, 40])
def test_hashes_that_repeat_or_share_their_top_bits(low_bits):
    rng = np.random.default_rng(low_bits)
    hashes = rng.choice(rng.integers(-(2**63), 2**63, 3000), 9000) ^ rng.integers(0, 1 << low_bits, 9000)
    ordered, order = sorted_hashes(hashes)
    assert np.array_equal(order, np.argsort(hashes, kind="stable"))
    assert np.array_equal(ordered, np.sort(hashes))


@pytest.mark.parametrize("bits", [3, 25, 60])
def test_joint_keys_sort_as_their_rows_do(bits):
    rng = np.random.default_rng(bits)
    columns = rng.choice(rng.integers(-(1 << bits), 1 << bits, 6), (3, 500))
    keys = joint_keys(*columns)
    assert keys.min() >= 0
    assert np.array_equal(np.argsort(keys, kind="stable"), np.lexsort(columns[::-1]))
    assert len(set(keys)) == len(set(zip(*columns, strict=True)))


def test_rows_count_up_from_their_firsts():
    bounds = np.array([0, 2, 2, 5])
    assert counted_from(np.array([7, 99, -1]), bounds).tolist() == [7, 8, -1, 0, 1]
    assert counted_from(0, bounds).tolist() == [0, 1, 0, 1, 2]
