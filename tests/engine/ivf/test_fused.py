"""The fused kernel answers as the steps that Python calls do, however queries are batched."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skprox import SlackProjectionNeighbors
from skprox._engine.calibration.schedule import fixed_effort
from skprox._engine.core.results import Neighbors
from skprox._engine.ivf import fused
from skprox._engine.ivf.batch import search_and_rerank
from skprox._engine.ivf.reranker import DistanceReranker
from skprox._engine.runtime.threads import SERIAL, Workers
from tests.helpers import normal, structured

K = 5
N_ROWS = 4000
ROWS = structured(N_ROWS + 500)
# Usual queries, fitted rows, and noise that is graded as ever harder.
QUERIES = np.vstack(
    [ROWS[N_ROWS:], ROWS[:20], ROWS[:80] + normal(80, 64) * np.geomspace(0.1, 50, 80)[:, None]],
    dtype=np.float32,
)


def fitted(**options):
    model = SlackProjectionNeighbors(K, algorithm="index", n_components=16, random_state=0)
    return model.set_params(**options).fit(ROWS[:N_ROWS])


@pytest.fixture(scope="module", params=["euclidean", "sqeuclidean", "cosine"])
def model(request):
    return fitted(metric=request.param)


def assert_same(found, expected):
    assert_array_equal(found[0], expected[0])
    assert_array_equal(found[1], expected[1])


SCHEDULES = {
    "calibrated": lambda usual: usual,
    "fixed": lambda usual: fixed_effort(7, 30),
    "all in doubt": lambda usual: usual.replace(alarming_doubt=-1e9, most_candidates=N_ROWS),
    "many rounds": lambda usual: usual.replace(n_candidates=usual.n_candidates + 200),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("size", "n_jobs"), [(1, 1), (37, 1), (129, 2), (len(QUERIES), 3)])
def test_it_answers_as_the_separate_steps_do(model, schedule, size, n_jobs):
    space, backend = model._model.space, model._model.backend
    schedule = SCHEDULES[schedule](backend.schedule_for(space, K, model._request()))
    assert fused.fused_search(backend.index, space, schedule, QUERIES.dtype) is not None
    expected = Neighbors.empty(len(QUERIES), K)
    search_and_rerank(backend.index, schedule, DistanceReranker(space, QUERIES, expected), SERIAL)
    for start in range(0, len(QUERIES), max(size, 7)):
        part = slice(start, start + size)
        found = backend.search(space, QUERIES[part], K, schedule, Workers(n_jobs))
        assert_same(found, expected.take(part))


def test_single_queries_answer_as_a_batch_does_on_several_threads(model):
    expected = model.kneighbors(QUERIES)
    found = Neighbors.empty(len(QUERIES), K)

    def ask(first):
        for row in range(first, len(QUERIES), 3):
            found.put([row], model.kneighbors(QUERIES[row : row + 1]))

    threads = [threading.Thread(target=ask, args=(first,)) for first in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_same(found, expected)


def test_a_single_query_follows_every_change_of_its_settings():
    model = fitted()
    query = QUERIES[560:561]

    def assert_as_in_a_batch(query, *args, **kwargs):
        batch = Neighbors(*model.kneighbors(np.vstack([query, query]), *args, **kwargs))
        for _ in range(2):
            assert_same(model.kneighbors(query, *args, **kwargs), batch.take([0]))

    first = model.kneighbors(query)
    kept = first[0].copy(), first[1].copy()
    assert_as_in_a_batch(query, 9)
    assert_as_in_a_batch(query, recall=0.3)
    assert_as_in_a_batch(query.astype(np.float64) + 1e-9)
    assert_as_in_a_batch(query.astype(np.int8))
    assert_as_in_a_batch(np.repeat(query, 2, axis=1)[:, ::2])
    for change in {"n_neighbors": 7}, {"recall": 0.3}, {"n_candidates": 400}, {"recall": 1.0}:
        model.set_params(**change)
        assert_as_in_a_batch(query)
    model.set_params(recall=0.9, n_candidates="auto")
    model.remove(np.union1d(first[1], np.arange(N_ROWS // 2)))
    assert_as_in_a_batch(query)
    assert_same(first, kept)


@pytest.mark.parametrize("column", [0, 63])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_single_query_is_still_checked(model, column, value):
    query = QUERIES[:1].copy()
    model.kneighbors(query, K)
    with pytest.raises((TypeError, ValueError), match="n_neighbors"):
        model.kneighbors(query, float(K))
    with pytest.raises(ValueError, match="features"):
        model.kneighbors(query[:, :-1], K)
    model.kneighbors(query, K)
    query[0, column] = value
    with pytest.raises(ValueError, match=r"NaN|infinity"):
        model.kneighbors(query, K)


def test_rows_that_lie_deep_in_their_list_are_not_spilled():
    index = fitted()._model.backend.index
    vectors = index.encoder.projection(ROWS[:N_ROWS]).vectors
    spilled = index.quantizer.assign(None, vectors, index.lists.centroids, 2)[:, 1]
    assert 0.75 < np.mean(spilled >= 0) < 0.95
    at_centroids = index.quantizer.assign(None, index.lists.centroids, index.lists.centroids, 2)
    assert (at_centroids[:, 1] == -1).all()


def test_a_fit_does_not_hold_on_to_a_copy_in_bytes_that_it_has_no_room_for(monkeypatch):
    X = np.rint(np.clip(20 * ROWS + 128, 0, 255)).astype(np.float32)
    model = SlackProjectionNeighbors(K, algorithm="index", random_state=0)
    model.fit(X.astype(np.uint8)).kneighbors(X[:2])  # so that fits use the kernel too
    monkeypatch.setattr("skprox._engine.ivf.fit._has_room_for_bytes", lambda *arguments: False)
    monkeypatch.setattr("skprox._engine.ivf.fit._cheapest", lambda layouts, *_: layouts[-1])
    model.fit(X)
    assert model._model.space.rows.dtype == np.float32
    searches = model._model.backend.index.cache.searches
    assert [space.rows.dtype for space, *_ in searches if space.rows.dtype != np.float32] == []
