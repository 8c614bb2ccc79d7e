"""Tasks that wait on the pool, side by side with their caller."""

import threading

import pytest

from isoem.runtime.workers import Workers


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_tasks_aside_may_use_the_pool_and_come_in_order(threads):
    with Workers(threads) as workers:
        sums = workers.map_aside(lambda n: sum(workers.map(abs, range(-n, 0))), range(20))
        assert list(sums) == [n * (n + 1) // 2 for n in range(20)]


def test_the_next_task_runs_while_the_caller_holds_a_result_and_no_later_one_does():
    has_run = [threading.Event() for _ in range(3)]
    with Workers(2) as workers:
        results = workers.map_aside(threading.Event.set, has_run)
        next(results)
        assert has_run[1].wait(60)
        assert not has_run[2].is_set()


def test_the_error_of_a_task_aside_reaches_the_caller():
    with pytest.raises(ZeroDivisionError), Workers(2) as workers:
        list(workers.map_aside(lambda n: 1 / n, [1, 0, 2]))
