"""``Workers`` runs each task once, in parallel, and stops all threads after an error."""

import itertools
import threading
import time

import pytest

from skprox._engine.runtime import threads
from skprox._engine.runtime.interrupts import stop_flag
from skprox._engine.runtime.threads import Workers


def test_threads_work_at_once_and_results_keep_their_order():
    together = threading.Barrier(3, timeout=60)

    def square(task):
        together.wait()
        return task * task

    assert Workers(3).map(square, range(9)) == [task * task for task in range(9)]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("caller_fails", [True, False])
def test_an_error_stops_all_threads(error, caller_fails):
    together = threading.Barrier(2, timeout=60)
    started = []
    caller = threading.current_thread()
    n_threads_before = threading.active_count()

    def work(task):
        started.append(task)
        together.wait()
        is_caller = threading.current_thread() is caller
        if is_caller == caller_fails:
            raise error
        while not stop_flag()[0]:
            time.sleep(0.001)

    with pytest.raises(error):
        Workers(2).map(work, range(100))
    assert sorted(started) == [0, 1]
    assert threading.active_count() <= n_threads_before


def test_no_task_runs_twice_without_the_gil(monkeypatch):
    """Without the GIL, two threads that advance one iterator may both get the same number."""

    class RacingRange:
        """A ``range`` whose iterator has that race under any interpreter."""

        def __init__(self, count):
            self.count = count
            self.at = 0

        def __iter__(self):
            return self

        def __next__(self):
            at = self.at
            time.sleep(1e-4)
            self.at = at + 1
            if at >= self.count:
                raise StopIteration
            return at

    done = []
    monkeypatch.setattr(threads, "range", RacingRange, raising=False)
    Workers(3).map(done.append, range(100))
    assert sorted(done) == list(range(100))


@pytest.mark.parametrize(("count", "largest"), [(0, 5), (1, 0), (31, 7), (1000, 64), (40, 500)])
def test_chunks_cover_the_range(count, largest):
    parts = [range(count)[part] for part in Workers(3).split(count, largest)]
    assert [at for part in parts for at in part] == list(range(count))
    assert all(1 <= len(part) <= max(largest, 1) for part in parts)


@pytest.mark.parametrize("n_jobs", [1, 2, 16])
@pytest.mark.parametrize("count", [0, 1, 129, 10_000])
def test_tapered_slices_cover_the_range_and_never_grow_much(n_jobs, count):
    parts = Workers(n_jobs).tapered(count, largest=3000, smallest=128)
    assert [item for part in parts for item in range(count)[part]] == list(range(count))
    sizes = [part.stop - part.start for part in parts]
    assert max(sizes, default=0) <= 3000
    assert all(later <= earlier + 1 for earlier, later in itertools.pairwise(sizes))


def test_tapered_slices_give_each_thread_the_same_sizes():
    sizes = [part.stop - part.start for part in Workers(2).tapered(10_000, 5000, 128)]
    assert sizes == [4000, 4000, 800, 800, 400]
