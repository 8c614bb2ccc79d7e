"""The store in which rows and fragments wait, against plain lists."""

import errno
import random

import numpy as np
import pytest

from isoem.formats.alignments.rows import N_BUCKETS
from isoem.rnaseq.reads import buckets
from isoem.runtime.arrays import bounds_of
from isoem.runtime.workers import Workers


def add_random(store, rng, expected):
    """Two kinds of array, in a few buckets or in all."""
    used = rng.sample(range(N_BUCKETS), rng.choice([0, 1, 5, N_BUCKETS]))
    arrays, bounds = [], []
    for kind, dtype in enumerate((np.int64, np.int16)):
        values = [[rng.randrange(999) for _ in range(rng.randrange(9) * (own in used))] for own in range(N_BUCKETS)]
        for bucket, own in enumerate(values):
            expected[kind][bucket] += own
        arrays.append(np.array([value for own in values for value in own], dtype))
        bounds.append(bounds_of(np.array(list(map(len, values)))))
    store.add_arrays(arrays, bounds)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("budget", [0, 40_000, 1 << 30], ids=["on disk", "moved to disk", "in memory"])
def test_a_batch_has_its_buckets_in_order_and_each_as_it_came(monkeypatch, budget, threads):
    monkeypatch.setattr(buckets, "STRIPE_SIZE", 20_000)
    rng = random.Random(0)
    expected = [[[] for _ in range(N_BUCKETS)] for _ in range(2)]
    with Workers(threads) as workers, buckets.Buckets(2, budget, workers) as store:
        for _ in range(31):
            add_random(store, rng, expected)
        batches = [range(N_BUCKETS), range(3, 4), range(200, N_BUCKETS), range(7, 7)]
        for batch, (rows, others) in zip(batches, workers.map(store.load_bytes, batches), strict=True):
            assert rows.view(np.int64).tolist() == [value for own in batch for value in expected[0][own]]
            assert others.view(np.int16).tolist() == [value for own in batch for value in expected[1][own]]
        assert store.rows_before(9) == sum(map(len, expected[0][:9]))


def test_an_empty_store_gives_empty_arrays():
    with buckets.Buckets(2, 0) as store:
        assert [len(own) for batch in store.batches() for own in store.load_bytes(batch)] == [0, 0]


def test_a_store_that_is_closed_during_a_load_gives_no_other_bytes(monkeypatch):
    store = buckets.Buckets(1, 1 << 30)
    store.add_arrays([np.arange(N_BUCKETS)], [np.arange(N_BUCKETS + 1)])
    monkeypatch.setattr(store, "_read_ahead", lambda _: store.__exit__())
    assert store.load_bytes(range(N_BUCKETS))[0].view(np.int64).tolist() == list(range(N_BUCKETS))
    with pytest.raises(AssertionError):
        store.load_bytes(range(N_BUCKETS))


def test_a_full_disk_on_a_worker_reaches_the_caller(monkeypatch):
    def no_room():
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(buckets, "STRIPE_SIZE", 1)
    monkeypatch.setattr(buckets.tempfile, "TemporaryFile", no_room)
    with Workers(2) as workers, buckets.Buckets(1, 0, workers) as store:
        store.add_arrays([np.arange(N_BUCKETS)], [np.arange(N_BUCKETS + 1)])
        with pytest.raises(OSError, match="No space"):
            store.load_bytes(range(N_BUCKETS))
