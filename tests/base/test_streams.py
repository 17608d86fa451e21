"""Updates keep nothing of the caller's, and are whole or absent for other threads."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import skprox
from tests.helpers import assert_identical, normal

Slack = skprox.SlackProjectionNeighbors
STREAMS = {
    "scan": lambda: Slack(),
    "slack": lambda: Slack(algorithm="index", random_state=0),
    "cube": lambda: skprox.HypercubeLSHNeighbors(algorithm="index", random_state=0),
    "diverse": lambda: skprox.DiverseRadiusNeighbors(radius=9.0),
    "lines": skprox.LineNeighbors,
    "curves": skprox.CurveNeighbors,
    "net": skprox.ApproxRNet,
}
every_stream = pytest.mark.parametrize("name", STREAMS)


def add(model, rows):
    extra = {"directions": rows} if isinstance(model, skprox.LineNeighbors) else {}
    return model.partial_fit(rows, **extra)


@pytest.fixture
def quick_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


@every_stream
def test_a_reused_buffer_loses_no_batch(name):
    X, buffer = np.float32(normal(100, 20)), np.empty((20, 20), np.float32)
    reusing, copying = STREAMS[name](), STREAMS[name]()
    for batch in np.split(X, 5):
        buffer[:] = batch
        add(reusing, buffer)
        buffer[:] = 0
        add(copying, batch)
        assert_array_equal(*(sparse_or_dense(m.transform(X[:9])) for m in (reusing, copying)))


def sparse_or_dense(table):
    return table.toarray() if hasattr(table, "toarray") else table


@every_stream
def test_no_update_from_another_thread_is_lost(name, quick_switches):
    X, model = np.float32(10 * normal(120, 20)), STREAMS[name]()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda rows: add(model, rows), np.split(X, 24)))
    if name == "net":
        assert model.weights_.tolist() == [1] * 120
        return
    assert model.n_samples_fit_ == 120
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(model.remove, np.split(np.arange(60), 20)))
    distances = model.kneighbors(X, 1, recall=1.0)[0]
    assert np.count_nonzero(distances < 1e-3) == 60


def meanwhile(model, method_name, update, monkeypatch):
    """Let another thread run an update to its end, in the midst of the next such call."""
    original, done = getattr(type(model), method_name), []

    def interrupted(*args, **kwargs):
        result = original(*args, **kwargs)
        if not done:
            done.append(threading.Thread(target=update))
            done[0].start()
            done[0].join()
        return result

    monkeypatch.setattr(type(model), method_name, interrupted)
    return done


@pytest.mark.parametrize("name", ["scan", "slack", "diverse"])
@pytest.mark.parametrize("method", ["kneighbors_graph", "radius_neighbors_graph", "transform"])
def test_a_query_sees_one_state(monkeypatch, name, method):
    X = np.float32(normal(100, 20))
    model = STREAMS[name]().set_params(radius=6.0).fit(X)
    options = {} if method == "transform" else {"mask": np.arange(100) % 2 == 0}
    before = getattr(model, method)(X, **options)
    done = meanwhile(model, "_request", lambda: model.fit(X[:30, :7]), monkeypatch)
    assert_array_equal(getattr(model, method)(X, **options).toarray(), before.toarray())
    assert done
    assert model.n_features_in_ == 7


def test_a_query_during_a_fit_sees_the_old_model_and_a_setting_survives(monkeypatch):
    X, answers = normal(100, 20), []
    model = Slack().fit(X)
    before = model.kneighbors(X)

    def ask_and_set():
        answers.append(model.kneighbors(X))
        model.set_params(radius=7.0)

    meanwhile(model, "_checked_space", ask_and_set, monkeypatch)
    model.fit(X[:30, :7])
    assert_identical(answers[0], before)
    assert (model.n_samples_fit_, model.radius) == (30, 7.0)
