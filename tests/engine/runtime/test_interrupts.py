"""Long work notices that it has been stopped. ``examples/benchmarks/hard_inputs.py`` times that."""

import signal
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import skprox
from skprox._engine.runtime import interrupts
from skprox._engine.runtime.interrupts import (
    Pace,
    Stopped,
    check_stop,
    obeying,
    run_stoppable,
    stop_flag,
)
from skprox._engine.runtime.threads import Workers
from skprox.curves import _candidates
from tests.helpers import normal

Slack = skprox.SlackProjectionNeighbors


def test_ctrl_c_reaches_a_helper_in_the_midst_of_its_task():
    together = threading.Barrier(2, timeout=60)
    gave_up = []

    def endless(task):
        together.wait()
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        with pytest.raises(Stopped):
            for _ in range(60_000):
                time.sleep(0.001)
                check_stop()
        gave_up.append(task)

    with pytest.raises(KeyboardInterrupt):
        Workers(2).map(endless, range(2))
    assert len(gave_up) == 1
    check_stop()  # the flag ended with its loop, so this does not raise


def test_ctrl_c_reaches_a_compiled_call_of_the_main_thread():
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals go to the main thread")
    noticed = threading.Event()

    def kernel(stop):
        signal.raise_signal(signal.SIGINT)
        for _ in range(60_000):
            if stop[0]:
                return noticed.set()
            time.sleep(0.001)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_stoppable(kernel, may_be_long=True)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert noticed.wait(60)


@pytest.mark.parametrize("seconds_per_query", [1e-6, 0.004, 5.0])
def test_steps_cover_their_part_and_settle_at_a_tenth_of_a_second(monkeypatch, seconds_per_query):
    clock = SimpleNamespace(now=0.0)
    sizes = []
    monkeypatch.setattr(interrupts.time, "perf_counter", lambda: clock.now)
    for step in Pace(worst_cost=5e9).steps(slice(7, 1007)):
        assert step.start == 7 + sum(sizes)
        sizes.append(step.stop - step.start)
        clock.now += sizes[-1] * seconds_per_query
    assert sum(sizes) == 1000
    assert max(sizes) <= max(0.1 / seconds_per_query, 1)
    assert len(sizes) <= 5 + min(1000, 1000 * seconds_per_query / 0.09)


X = normal(300, 4)
SEARCHES = {
    "scan": lambda: Slack(algorithm="brute", metric="canberra").fit(X),
    "tree": lambda: Slack(algorithm="ball_tree", metric="canberra").fit(X),
    "sparse": lambda: Slack(p=3).fit(sparse.csr_array(X)),
    "ivf": lambda: Slack(algorithm="index", recall=1.0).fit(np.float32(X)),
    "lines": lambda: skprox.LineNeighbors(algorithm="index").fit(X, directions=X),
    "curves": lambda: skprox.CurveNeighbors(algorithm="index").fit(X),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_every_search_obeys_the_flag(name):
    model = SEARCHES[name]()
    stop = stop_flag()
    stop[0] = True
    for search in model.kneighbors, model.radius_neighbors:
        with pytest.raises(Stopped), obeying(stop):
            search(np.float32(X[:2]))


def test_the_warping_kernel_returns_once_the_flag_is_set(monkeypatch):
    model = SEARCHES["curves"]()
    monkeypatch.setattr(
        _candidates, "run_stoppable", lambda call, may_be_long: call(np.ones(1, bool))
    )
    _, ids = model.kneighbors(X[:3])
    assert (ids == -1).all()
