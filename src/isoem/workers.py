"""The thread pool that a run's steps share."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

MOST_DEFAULT_THREADS = 8  # each thread holds a batch in memory, and reading the input limits the gain from more
_JOB_VARIABLES = ("SLURM_CPUS_PER_TASK", "NSLOTS", "LSB_DJOB_NUMPROC", "PBS_NUM_PPN", "NCPUS")
_CGROUP = Path("/sys/fs/cgroup")
_ITEMS_AHEAD = 4  # with only one, the two threads wake each other in turn and end up on one core

Item = TypeVar("Item")
Result = TypeVar("Result")


def default_threads() -> int:
    """The CPUs that this job was given: the least of its affinity, its container's quota and its scheduler's word."""
    limits = [MOST_DEFAULT_THREADS, os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    limits += [int(value) for name in _JOB_VARIABLES if (value := os.environ.get(name, "")).isdecimal()]
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = map(int, " ".join((_CGROUP / name).read_text() for name in files).split())
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


class Workers:
    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or default_threads()
        self._pool = ThreadPoolExecutor(self.threads)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._pool.shutdown(wait=failure is None, cancel_futures=True)

    def submit(self, task: Callable[[], Result]) -> Future[Result]:
        return self._pool.submit(task)

    def aside(self, task: Callable[[], Result]) -> Future[Result]:
        """For one task that itself waits on the pool. With a single thread that would never end, so it runs now."""
        if self.threads > 1:
            return self._pool.submit(task)
        done: Future[Result] = Future()
        done.set_result(task())
        return done

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in the order of the items, with only a few under way at once. Tasks start in that order too."""
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(self._pool.submit(task, item))
            if len(pending) > 2 * self.threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def ahead(self, items: Iterator[Item]) -> Iterator[Item]:
        """The items, made on a thread of their own while the caller works on earlier ones."""
        maker = ThreadPoolExecutor(1)
        try:
            upcoming = deque(maker.submit(next, items, None) for _ in range(_ITEMS_AHEAD))
            while (item := upcoming.popleft().result()) is not None:
                upcoming.append(maker.submit(next, items, None))
                yield item
        finally:
            maker.shutdown(wait=False, cancel_futures=True)

    def each(self, task: Callable[[Item], object], items: Iterable[Item]) -> None:
        for _ in self.map(task, items):
            pass
