"""The thread pool that a run's steps share, and its default size.

A command opens one `Workers` and hands it to each step. Threads are enough to use several CPUs, because the kernels
that do the work release the GIL.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

MOST_DEFAULT_THREADS = 8  # each thread holds a batch in memory, and reading the input limits the gain from more
# The environment variables in which cluster schedulers give a job's number of CPUs.
_JOB_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "NSLOTS",  # Grid Engine
    "LSB_DJOB_NUMPROC",  # LSF
    "PBS_NUM_PPN",  # Torque
    "NCPUS",  # PBS Pro
)
_CGROUP = Path("/sys/fs/cgroup")
# The files in it that hold a container's CPU quota and the period that it is for, both in microseconds.
_QUOTA_FILES = (
    ("cpu.max",),  # cgroup version 2
    ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"),  # version 1
)
_PENDING_PER_THREAD = 2  # tasks of `map`: one that runs and one that waits, so that few results are held in memory
_ITEMS_AHEAD = 4  # that `ahead` makes; with only one, the two threads wake each other in turn and end up on one core

Item = TypeVar("Item")
Result = TypeVar("Result")


def default_threads() -> int:
    """The number of CPUs that this job was given, up to MOST_DEFAULT_THREADS.

    It is the least of what the machine has, and what the CPU affinity, the scheduler and the container allow.
    """
    limits = [MOST_DEFAULT_THREADS, os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    limits += _scheduler_limits()
    limits += _container_limits()
    return min(limit for limit in limits if limit > 0)  # cgroup version 1 writes "no quota" as -1


def _scheduler_limits() -> list[int]:
    values = [os.environ.get(name, "") for name in _JOB_VARIABLES]
    return [int(value) for value in values if value.isdecimal()]


def _container_limits() -> list[int]:
    """The CPU quotas that are set for this container, rounded up to whole CPUs."""
    limits = []
    for files in _QUOTA_FILES:
        with suppress(OSError, ValueError):  # no such file, or a quota of "max"
            text = " ".join((_CGROUP / name).read_text() for name in files)
            quota, period = map(int, text.split())
            limits.append(math.ceil(quota / period))
    return limits


class Workers:
    """A pool of threads, for use in a `with` block.

    Leaving the block cancels the tasks that have not started. It waits for those that run, except after an error.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or default_threads()
        self._pool = ThreadPoolExecutor(self.threads)
        self._aside = ThreadPoolExecutor(1)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        for pool in (self._aside, self._pool):
            pool.shutdown(wait=failure is None, cancel_futures=True)

    def submit(self, task: Callable[[], Result]) -> Future[Result]:
        """The future result of a task, which may wait only for tasks given to the pool before it. Or see `aside`."""
        return self._pool.submit(task)

    def aside(self, task: Callable[[], Result]) -> Future[Result]:
        """The future result of a task that itself waits on the pool, and so runs on a thread of its own.

        With a pool of one thread it runs at once, on the caller's, so that the run keeps to about one CPU.
        """
        if self.threads > 1:
            return self._aside.submit(task)
        done: Future[Result] = Future()
        done.set_result(task())
        return done

    def map_aside(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """As `map`, for tasks that wait on the pool. One runs `aside` while the caller makes an item or uses a result.

        So where either has a step that needs only one thread, the other keeps the pool busy.
        """
        return self._in_order(self.aside, task, items, 1)

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield task(item) for each item, in order. Tasks start in that order too, and only a few are under way."""
        return self._in_order(self.submit, task, items, _PENDING_PER_THREAD * self.threads)

    def _in_order(
        self,
        start: Callable[[Callable[[], Result]], Future[Result]],
        task: Callable[[Item], Result],
        items: Iterable[Item],
        most_pending: int,
    ) -> Iterator[Result]:
        if self.threads == 1:  # handing each task to another thread would only cost time
            yield from map(task, items)
            return
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(start(partial(task, item)))
            if len(pending) > most_pending:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def ahead(self, items: Iterator[Item]) -> Iterator[Item]:
        """Yield the items, made on a thread of their own while the caller works on earlier ones. None ends them."""
        producer = ThreadPoolExecutor(1)
        try:
            upcoming = deque(producer.submit(next, items, None) for _ in range(_ITEMS_AHEAD))
            while True:
                item = upcoming.popleft().result()
                if item is None:
                    return
                upcoming.append(producer.submit(next, items, None))
                yield item
        finally:
            producer.shutdown(wait=False, cancel_futures=True)

    def each(self, task: Callable[[Item], object], items: Iterable[Item]) -> None:
        """Run the task on every item for its effects, and wait until all are done."""
        for _ in self.map(task, items):
            pass
