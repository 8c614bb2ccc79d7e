"""A store of records in buckets, so that those of one bucket can be loaded together whatever their order of arrival.

Each bucket fills a page. Once they pass a memory budget, all full pages go to a temporary file, which has no name and
so vanishes with the process.
"""

import mmap
import os
import tempfile
from collections.abc import Sequence
from itertools import pairwise
from typing import IO, NamedTuple, Self

import numpy as np

from isoem.formats.alignments.rows import N_BUCKETS
from isoem.runtime.bits import copy_bytes
from isoem.runtime.jit import kernel

BATCH_ROWS = 1 << 18  # enough to make Python's share of the time small, and few enough for each thread to hold a batch
PAGE_SIZE = 1 << 16  # bytes; the open pages of one kind then take 16 MB
_WRITE_SIZE = 1 << 21  # bytes; the system takes large writes at far less cost


class _Pages(NamedTuple):
    """The bytes of one kind of array."""

    open: np.ndarray  # (N_BUCKETS, PAGE_SIZE): the pages that are being filled
    filled: np.ndarray  # per bucket, the bytes in that page
    full: list[list[bytes | int]]  # per bucket: each full page, or its offset in the file


def _empty_pages() -> _Pages:
    """The open pages are mapped, since numpy would ask for huge pages of memory, which a small sample only touches."""
    memory = mmap.mmap(-1, N_BUCKETS * PAGE_SIZE, flags=mmap.MAP_PRIVATE)
    open_pages = np.frombuffer(memory, np.uint8).reshape(N_BUCKETS, PAGE_SIZE)
    return _Pages(open_pages, np.zeros(N_BUCKETS, int), [[] for _ in range(N_BUCKETS)])


class Buckets:
    """One or more kinds of array, all in the same buckets. The first has the rows. A batch is a range of buckets."""

    def __init__(self, n_kinds: int, budget: int) -> None:
        self._room = budget  # bytes that full pages may still take in memory
        self._kinds = [_empty_pages() for _ in range(n_kinds)]
        self._file: IO[bytes] | None = None
        self._bucket_sizes = np.zeros(N_BUCKETS, np.int64)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._kinds = []
        if self._file:
            self._file.close()

    def add_arrays(self, arrays: Sequence[np.ndarray], bounds: Sequence[np.ndarray]) -> None:
        """Add an array of each kind, in order of bucket, with the index at which each bucket begins in it."""
        for pages, array, own_bounds in zip(self._kinds, arrays, bounds, strict=True):
            data = array.ravel().view(np.uint8)
            byte_bounds = own_bounds * (len(data) // max(len(array), 1))
            at = 0
            while at < len(data):
                at = _fill_pages(data, at, byte_bounds, pages.open, pages.filled)
                for bucket in np.flatnonzero(pages.filled == pages.open.shape[1]).tolist():
                    pages.full[bucket].append(self._stored(pages.open[bucket]))
                    pages.filled[bucket] = 0
        self._bucket_sizes += np.diff(bounds[0])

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

    def load_bytes(self, kind: int, batch: range) -> np.ndarray:
        """A copy of the batch's bytes of one kind, which the caller may change."""
        if self._file:
            self._file.flush()
        pages = self._kinds[kind]
        page_size = pages.open.shape[1]
        out = np.empty(sum(len(pages.full[bucket]) * page_size + pages.filled[bucket] for bucket in batch), np.uint8)
        view = out.data
        at = 0
        for bucket in batch:
            for page in pages.full[bucket]:
                if isinstance(page, bytes):
                    view[at : at + page_size] = page
                else:
                    assert self._file
                    n_read = os.preadv(self._file.fileno(), [view[at : at + page_size]], page)
                    assert n_read == page_size
                at += page_size
            out[at : at + pages.filled[bucket]] = pages.open[bucket, : pages.filled[bucket]]
            at += pages.filled[bucket]
        return out

    def _stored(self, page: np.ndarray) -> bytes | int:
        """A full page as it is kept."""
        if self._room >= len(page):
            self._room -= len(page)
            return page.tobytes()
        if not self._file:  # the sample is large, and later steps need the memory more
            for pages in self._kinds:
                for full in pages.full:
                    full[:] = [self._written(earlier) for earlier in full if isinstance(earlier, bytes)]
        return self._written(page.data)

    def _written(self, page: bytes | memoryview) -> int:
        self._file = self._file or tempfile.TemporaryFile(buffering=_WRITE_SIZE)  # noqa: SIM115 (closed by __exit__)
        self._file.write(page)
        return self._file.tell() - len(page)


@kernel
def _fill_pages(data: np.ndarray, at: int, bounds: np.ndarray, pages: np.ndarray, filled: np.ndarray) -> int:
    """Copy the data from `at` on to the buckets' pages, until one is too full. Returns how far that got."""
    for bucket in range(N_BUCKETS):
        size = min(max(bounds[bucket + 1] - at, 0), pages.shape[1] - filled[bucket])
        copy_bytes(data, at, pages[bucket], filled[bucket], size)
        filled[bucket] += size
        at += size
        if at < bounds[bucket + 1]:
            break
    return at
