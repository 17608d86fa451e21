"""The thread pool, and the hold on BLAS."""

import threading

import pytest
from threadpoolctl import threadpool_limits

from skprox._engine import threads
from skprox._engine.threads import Workers, serial_blas


def test_threads_work_at_once_and_results_keep_their_order():
    together = threading.Barrier(3, timeout=60)

    def square(task):
        together.wait()
        return task * task

    assert Workers(3).map(square, range(9)) == [task * task for task in range(9)]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("caller_fails", [True, False])
def test_an_error_stops_all_threads(monkeypatch, error, caller_fails):
    stop, together, started = threading.Event(), threading.Barrier(2, timeout=60), []
    caller, n_before = threading.current_thread(), threading.active_count()
    monkeypatch.setattr(threads, "threading", type("Threading", (), {"Event": lambda: stop}))

    def work(task):
        started.append(task)
        together.wait()
        if (threading.current_thread() is caller) == caller_fails:
            raise error
        stop.wait(60)

    with pytest.raises(error):
        Workers(2).map(work, range(100))
    assert sorted(started) == [0, 1]
    assert threading.active_count() <= n_before


@pytest.mark.parametrize(("count", "largest"), [(0, 5), (1, 0), (31, 7), (1000, 64), (40, 500)])
def test_chunks_cover_the_range(count, largest):
    parts = [range(count)[part] for part in Workers(3).split(count, largest)]
    assert [at for part in parts for at in part] == list(range(count))
    assert all(1 <= len(part) <= max(largest, 1) for part in parts)


def test_last_user_restores_blas_even_after_an_error():
    def counts():
        return {pool["num_threads"] for pool in threads._native_pools("blas").info()}

    with threadpool_limits(2, "blas"):
        if counts() != {2}:
            pytest.skip("this BLAS takes no thread limit")
        with pytest.raises(ZeroDivisionError), serial_blas:
            with serial_blas:
                assert counts() == {1}
            assert counts() == {1}
            raise ZeroDivisionError
        assert counts() == {2}
