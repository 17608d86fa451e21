"""An answer depends on the data, the parameters, the seed and the query, and on nothing else."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tests.helpers import assert_identical, normal

# A low target shows up any change of route: a high one tends to find the same rows anyway.
LOW = 0.6


def search(model, queries):
    return model.kneighbors(queries, recall=LOW)


def radius_search(model, queries):
    return model.radius_neighbors(queries, 3.3, recall=LOW)


def joined(results):
    return [[row for result in results for row in result[part]] for part in (0, 1)]


@pytest.mark.parametrize("ask", [search, radius_search])
def test_batch_size_and_order(fitted, corpus, ask):
    expected = ask(fitted, corpus.queries)
    batches = np.split(corpus.queries, [*range(1, 60), *range(60, 200, 3), *range(201, 400, 33)])
    assert_identical(joined([ask(fitted, batch) for batch in batches]), expected)
    backwards = ask(fitted, np.tile(corpus.queries[::-1], (10, 1)))
    assert_identical([part[::-1][:400] for part in backwards], expected)


@pytest.mark.parametrize("ask", [search, radius_search])
def test_threads_of_a_query(fitted, model, corpus, ask):
    expected = ask(fitted, corpus.queries)
    for n_jobs in (1, 2, 5, -1):
        assert_identical(ask(model.set_params(n_jobs=n_jobs), corpus.queries), expected)


def test_threads_of_fit(make, fitted, corpus):
    again = make(10, n_jobs=3).fit(corpus.X)
    assert again.recall_ == fitted.recall_
    assert_identical(search(again, corpus.queries), search(fitted, corpus.queries))


def test_the_seed_matters(index_class, corpus):
    def answers(random_state):
        model = index_class(10, algorithm="index", random_state=random_state).fit(corpus.X[:2000])
        return search(model, corpus.queries)[1].tolist()

    first = answers(np.random.RandomState(1))
    assert answers(np.random.RandomState(1)) == first
    assert answers(2) != first


def test_queries_do_not_change_the_model(model, corpus):
    before, attributes = pickle.dumps(model), dict(vars(model))
    queries = corpus.queries[:20]
    model.kneighbors(queries, 200, recall=0.99)
    model.kneighbors(queries, mask=corpus.X[:, 0] > 0)
    model.radius_neighbors(queries, 3.3)
    model.near_neighbor(queries, 3.3)
    model.score(queries)
    assert pickle.dumps(model) == before
    assert vars(model).keys() == attributes.keys()
    assert all(vars(model)[name] is value for name, value in attributes.items())


def test_four_threads_share_one_model(fitted, corpus):
    with ThreadPoolExecutor(4) as pool:
        for ask in (search, radius_search):
            futures = [pool.submit(ask, fitted, batch) for batch in np.split(corpus.queries, 20)]
            results = [future.result(timeout=120) for future in futures]
            assert_identical(joined(results), ask(fitted, corpus.queries))


@pytest.mark.parametrize(
    "backend", ["threading", pytest.param("loky", marks=pytest.mark.integration)]
)
def test_joblib_workers(fitted, corpus, backend):
    expected = search(fitted, corpus.queries)
    parallel = joblib.Parallel(n_jobs=2, backend=backend, timeout=300)
    results = parallel(joblib.delayed(search)(fitted, part) for part in np.split(corpus.queries, 4))
    assert_identical(joined(results), expected)


@pytest.mark.parametrize("n_jobs", [1, 64])
def test_thread_settings_end_unchanged(make, n_jobs):
    def settings():
        pools = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
        return {**pools, "numba": numba.config.NUMBA_NUM_THREADS}

    queries = np.float32(normal(400, 64))
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        before = settings()
        model = make(n_jobs=n_jobs).fit(queries[:10])
        results = list(pool.map(model.kneighbors, np.split(queries, 20)))
        assert settings().items() >= before.items()
    assert_identical(joined(results), model.kneighbors(queries))
