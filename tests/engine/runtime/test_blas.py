"""BLAS is held to one thread in all of our threads, and its limits end as they began."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_limits

from skprox._engine.runtime import blas
from skprox._engine.runtime.blas import serial_blas
from skprox._engine.runtime.threads import Workers


def limits():
    """The thread limits of all BLAS libraries, as the calling thread sees them."""
    return {pool.num_threads for pool in blas.native_pools("blas")}


class PerThreadPool:
    """A stand-in for MKL and the OpenMP builds, in which each thread has its own limit."""

    def __init__(self):
        self.local = threading.local()

    @property
    def num_threads(self):
        return getattr(self.local, "limit", 2)

    def set_num_threads(self, limit):
        self.local.limit = limit


@pytest.fixture(params=["installed", "per thread"])
def two_threads(request, monkeypatch):
    """Start with a limit of two threads, in the installed BLAS or in the stand-in."""
    if request.param == "per thread":
        pools = [PerThreadPool()]
        monkeypatch.setattr(blas, "native_pools", lambda api: pools)
    with threadpool_limits(2, "blas"):
        if limits() != {2}:
            pytest.skip("this BLAS takes no thread limit")
        yield


def test_the_outermost_hold_restores_even_after_an_error(two_threads):
    with pytest.raises(ZeroDivisionError), serial_blas:
        with serial_blas:
            assert limits() == {1}
        assert limits() == {1}
        raise ZeroDivisionError
    assert limits() == {2}


def test_holds_that_overlap_leave_no_limit_behind(two_threads):
    with ThreadPoolExecutor(1) as other:
        with serial_blas:
            other.submit(serial_blas.__enter__).result()
        assert other.submit(limits).result() == {1}
        other.submit(serial_blas.__exit__).result()
        assert other.submit(limits).result() == limits() == {2}


def test_helper_threads_are_held_too(two_threads):
    together = threading.Barrier(3, timeout=60)

    def seen(task):
        together.wait()
        return limits()

    with serial_blas:
        assert Workers(3).map(seen, range(3)) == [{1}] * 3
    assert limits() == {2}


def test_another_thread_can_set_a_limit_after_a_hold():
    def limited():
        with threadpool_limits(3, "blas"):
            return limits()

    with ThreadPoolExecutor(1) as other:
        expected = other.submit(limited).result()
        with threadpool_limits(2, "blas"), serial_blas:
            pass
        assert other.submit(limited).result() == expected
