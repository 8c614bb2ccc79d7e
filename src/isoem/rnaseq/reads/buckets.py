"""A store of records in buckets, so that those of one bucket can be loaded together whatever their order of arrival.

What is added is merged into *stripes*, each of which holds a part of every bucket. Once they pass a memory budget, all
go to a temporary file, which has no name and so vanishes with the process.
"""

import os
import tempfile
import threading
from collections.abc import Sequence
from concurrent.futures import Future, wait
from functools import partial
from itertools import pairwise
from typing import IO, NamedTuple, Self

import numpy as np

from isoem.formats.alignments.rows import N_BUCKETS
from isoem.formats.io.streams import ask_ahead
from isoem.runtime.arrays import bounds_of
from isoem.runtime.bits import copy_bytes
from isoem.runtime.jit import kernel
from isoem.runtime.paging import discard
from isoem.runtime.workers import Workers

BATCH_ROWS = 1 << 18  # enough to make Python's share of the time small, and few enough for each thread to hold a batch
STRIPE_SIZE = 1 << 24  # bytes; a bucket's part is then read at about the cost of copying it
_READ_AHEAD = 8  # buckets that the system is asked for at a time, in case it has dropped them from its cache


class _Added(NamedTuple):
    """One array of each kind, as bytes."""

    data: list[np.ndarray]
    bounds: np.ndarray  # (kinds, N_BUCKETS + 1), in those


class _Stripe(NamedTuple):
    """Bytes in order of bucket, and within that of kind."""

    sizes: np.ndarray  # (N_BUCKETS, kinds)
    bounds: list[int]  # of the buckets, in `data` or else in the file
    data: np.ndarray | None


class Buckets:
    """One or more kinds of array, all in the same buckets. The first has the rows. A batch is a range of buckets.

    One thread adds. After that, any number may load.
    """

    def __init__(self, n_kinds: int, budget: int, workers: Workers | None = None) -> None:
        """With `workers` of several threads, a stripe is stored while the caller goes on."""
        self._n_kinds = n_kinds
        self._room = budget  # bytes that stripes may still take in memory
        self._workers = workers
        self._waiting: list[_Added] = []
        self._n_waiting = 0  # bytes
        self._storing: Future[None] | None = None
        self._stripes: list[_Stripe] = []
        self._scratch = np.zeros(0, np.uint8)  # for stripes on their way to the file, since fresh pages are slow
        self._file: IO[bytes] | None = None
        self._bucket_sizes = np.zeros(N_BUCKETS, np.int64)
        self._is_closed = False
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed = True
        if self._storing and not self._storing.cancel():
            wait([self._storing])
        self._waiting = []
        self._stripes = []
        if self._file:
            discard(self._file)

    def add_arrays(self, arrays: Sequence[np.ndarray], bounds: Sequence[np.ndarray]) -> None:
        """Add an array of each kind, in order of bucket, with the index at which each bucket begins in it.

        They must not be changed afterwards.
        """
        data = [array.ravel().view(np.uint8) for array in arrays]
        item_sizes = [len(own) // max(len(array), 1) for own, array in zip(data, arrays, strict=True)]
        self._waiting.append(_Added(data, np.array(bounds) * np.array(item_sizes)[:, None]))
        self._n_waiting += sum(map(len, data)) + self._waiting[-1].bounds.nbytes
        self._bucket_sizes += np.diff(bounds[0])
        if self._n_waiting >= STRIPE_SIZE:
            store = partial(self._store, self._next_stripe())
            if self._workers and self._workers.threads > 1:
                self._storing = self._workers.submit(store)
            else:
                store()

    def rows_before(self, bucket: int) -> int:
        return int(self._bucket_sizes[:bucket].sum())

    def first_buckets(self, n_rows: int) -> range:
        """The fewest buckets that hold so many rows, or all."""
        return range(min(int(np.searchsorted(np.cumsum(self._bucket_sizes), n_rows)) + 1, N_BUCKETS))

    def batches(self) -> list[range]:
        """Runs of buckets with about BATCH_ROWS rows each."""
        rows_before = np.cumsum(self._bucket_sizes) - self._bucket_sizes
        later_starts = np.flatnonzero(np.diff(rows_before // BATCH_ROWS)) + 1
        return [range(first, end) for first, end in pairwise([0, *later_starts.tolist(), N_BUCKETS])]

    def load_bytes(self, batch: range) -> list[np.ndarray]:
        """A copy of the batch's bytes of each kind, which the caller may change."""
        self._finish()
        stripes = self._stripes  # a run that is stopped closes the store under its workers
        assert not self._is_closed
        sizes = np.zeros((len(batch), len(stripes), self._n_kinds), np.int64)
        for number, stripe in enumerate(stripes):
            sizes[:, number] = stripe.sizes[batch.start : batch.stop]
        out = [np.empty(size, np.uint8) for size in sizes.sum(axis=(0, 1))]
        places = [
            [own.data[first:end] for first, end in pairwise(bounds_of(sizes[..., kind].ravel()).tolist())]
            for kind, own in enumerate(out)
        ]
        by_part = zip(*places, strict=True)
        for bucket in batch:
            self._read_ahead(bucket)
            for stripe in stripes:
                self._read(stripe, bucket, next(by_part))
        return out

    def _next_stripe(self) -> list[_Added]:
        """All that waits, once the stripe before it is stored."""
        if self._storing:
            self._storing.result()
        waiting = self._waiting
        self._waiting = []
        self._n_waiting = 0
        return waiting

    def _finish(self) -> None:
        with self._lock:
            if waiting := self._next_stripe():
                self._store(waiting)
            self._scratch = np.zeros(0, np.uint8)

    def _store(self, added: list[_Added]) -> None:
        sizes = np.diff([own.bounds for own in added]).T  # (N_BUCKETS, kinds, added)
        starts = bounds_of(sizes.ravel())[:-1].reshape(sizes.shape)
        size = int(sizes.sum())
        self._room -= size
        if self._room < 0 and len(self._scratch) < size:
            self._scratch = np.empty(size + STRIPE_SIZE // 2, np.uint8)
        merged = self._scratch[:size] if self._room < 0 else np.empty(size, np.uint8)
        for number, own in enumerate(added):
            for kind, data in enumerate(own.data):
                _spread(data, own.bounds[kind], starts[:, kind, number].copy(), merged)
        self._stripes.append(_Stripe(sizes.sum(axis=2), [*starts[:, 0, 0].tolist(), size], merged))
        if self._room < 0:  # the sample is large, and later steps need the memory more
            self._stripes = list(map(self._written, self._stripes))

    def _written(self, stripe: _Stripe) -> _Stripe:
        if stripe.data is None:
            return stripe
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 (closed by __exit__)
        offset = self._file.tell()
        self._file.write(stripe.data.data)
        self._file.flush()
        return _Stripe(stripe.sizes, [offset + bound for bound in stripe.bounds], None)

    def _read(self, stripe: _Stripe, bucket: int, places: Sequence[memoryview]) -> None:
        """Copy a stripe's part of a bucket to one place for each kind."""
        at = stripe.bounds[bucket]
        if stripe.data is None:
            assert self._file
            n_read = os.preadv(self._file.fileno(), places, at)
            assert at + n_read == stripe.bounds[bucket + 1]
            return
        for place in places:
            place[:] = stripe.data[at : at + len(place)].data
            at += len(place)

    def _read_ahead(self, bucket: int) -> None:
        first = bucket + _READ_AHEAD
        if self._file and bucket % _READ_AHEAD == 0 and first < N_BUCKETS:
            for stripe in self._stripes:
                if size := stripe.bounds[first + _READ_AHEAD] - stripe.bounds[first]:
                    ask_ahead(self._file, stripe.bounds[first], size)


@kernel
def _spread(data: np.ndarray, bounds: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    """Copy each bucket's bytes to its start in `out`."""
    for bucket in range(N_BUCKETS):
        copy_bytes(data, bounds[bucket], out, starts[bucket], bounds[bucket + 1] - bounds[bucket])
