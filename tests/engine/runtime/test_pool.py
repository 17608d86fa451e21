"""Loops in quick succession share their threads, which hold on to nothing and soon end."""

import multiprocessing
import sys
import threading
import weakref

import numpy as np
import pytest

from skprox._engine.runtime import pool
from skprox._engine.runtime.threads import Workers

TIMEOUT = 60


@pytest.fixture
def patient(monkeypatch):
    """Threads that wait for work however busy the machine is."""
    pool.end_idle_threads()
    monkeypatch.setattr(pool, "_IDLE_SECONDS", TIMEOUT)
    yield
    pool.end_idle_threads()


def other_threads(n_jobs):
    """Those that work beside this one, in a loop that needs them all."""
    together = threading.Barrier(n_jobs, timeout=TIMEOUT)

    def meet(_):
        together.wait()
        return threading.current_thread()

    return set(Workers(n_jobs).map(meet, range(n_jobs))) - {threading.current_thread()}


def test_loops_share_their_threads(patient):
    assert other_threads(3) == other_threads(3) > other_threads(2)


def test_loops_may_nest():
    assert Workers(2).map(lambda _: len(other_threads(3)), range(2)) == [2, 2]


def test_idle_threads_end_by_themselves():
    for thread in other_threads(3):
        thread.join(TIMEOUT)
        assert not thread.is_alive()
    assert len(other_threads(3)) == 2


def test_a_thread_that_is_taken_as_its_wait_ends_still_does_the_job(monkeypatch):
    monkeypatch.setattr(pool, "_IDLE_SECONDS", 0)
    assert all(len(other_threads(2)) == 1 for _ in range(200))


def test_a_job_that_is_finished_before_it_begins_never_runs(patient):
    ran = threading.Event()
    job = pool.Job(ran.set)
    job.finish()
    job.start()
    assert not ran.wait(0.05)


def test_an_idle_thread_keeps_no_array_alive(patient):
    together = threading.Barrier(2, timeout=TIMEOUT)
    tasks = [np.zeros(3), np.ones(3)]
    reference = weakref.ref(tasks[0])
    Workers(2).map(lambda _: together.wait(), tasks)
    del tasks
    assert reference() is None


@pytest.mark.skipif(sys.platform != "linux", reason="fork is missing or unsafe")
def test_a_fork_ends_idle_threads_and_the_child_starts_its_own(patient):
    (thread,) = other_threads(2)
    child = multiprocessing.get_context("fork").Process(target=other_threads, args=(2,))
    child.start()
    assert not thread.is_alive()
    child.join(2 * TIMEOUT)
    assert child.exitcode == 0
