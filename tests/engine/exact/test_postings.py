"""Postings give the naive answer."""

import copy
import functools
import tracemalloc

import joblib
import numpy as np
import pytest
from scipy import sparse

from skprox import SlackProjectionNeighbors
from skprox._engine.exact.postings import PostingLists
from tests import naive
from tests.helpers import (
    assert_identical,
    assert_same_neighbors,
    assert_valid_kneighbors,
    recall_per_query,
)

N_ROWS = 5003
N_TERMS = 60
METRICS = ["euclidean", "sqeuclidean", "manhattan", "minkowski", "cosine", "jaccard"]
P = 1.5

every_metric = pytest.mark.parametrize("metric", METRICS)


def documents(n_samples, seed):
    """Small signed counts, full of ties. A few terms are frequent, and the last is never used."""
    rng = np.random.default_rng(seed)
    used = rng.random((n_samples, N_TERMS)) < 0.6 / np.arange(1, N_TERMS + 1)
    rows = used * rng.choice([-2, -1, 1, 1, 2, 3], used.shape).astype(np.float32)
    rows[::501] = 0
    rows[:, -2:] = 0
    return rows


def wide(X):
    rows = sparse.csr_array(X)
    return sparse.csr_array((rows.data, rows.indices * 16_001, rows.indptr), (len(X), 10**6))


X = documents(N_ROWS, seed=0)
QUERIES = documents(40, seed=1)
X[[77, 5001], -2] = 1  # a term of two rows only
QUERIES[1:4] = 0
QUERIES[1:6, -2:] = [0, 1], [1, 0], [-1, 0], [0, 3], [1, 3]
QUERIES[6:8] = X[[77, 5002]]


def fit(metric, rows):
    model = SlackProjectionNeighbors(metric=metric, p=P).fit(rows)
    assert model.algorithm_ == "brute"
    assert isinstance(model._model.backend, PostingLists)
    return model


@functools.cache
def shared(metric):
    return fit(metric, wide(X))


@functools.cache
def distances(metric):
    return naive.distances(QUERIES, X, metric, P)


def assert_exact(result, metric, mask=None):
    D = distances(metric)
    if metric not in ("cosine", "minkowski"):
        return assert_same_neighbors(result, naive.kneighbors(D, result[1].shape[1], mask))
    # Rounding decides among ties under these two.
    D = D if mask is None else np.where(mask, D, np.inf)
    assert_valid_kneighbors(D, result)
    expected = naive.kneighbors(D, result[1].shape[1])[0]
    np.testing.assert_allclose(result[0], expected, rtol=1e-12, atol=1e-14)


def assert_exact_balls(model, metric, kept=None, **options):
    D = distances(metric)
    radii = naive.kneighbors(D, 20)[0][:, -1] + 1e-9
    result = model.radius_neighbors(wide(QUERIES), radii, **options)
    assert_same_neighbors(result, naive.radius_neighbors(D, radii, kept))


@every_metric
def test_nearest(metric):
    for k in (1, 10, 300):
        assert_exact(shared(metric).kneighbors(wide(QUERIES), k), metric)


@every_metric
def test_fewer_neighbours_are_the_first_of_all(metric):
    """So ties go to the lowest id, among rows that share nothing with the query too."""
    model = shared(metric)
    everything = model.kneighbors(wide(QUERIES), N_ROWS)
    assert_exact(everything, metric)
    for k in (1, 3, 17, 200, 3000):
        assert_identical(model.kneighbors(wide(QUERIES), k), [part[:, :k] for part in everything])


@every_metric
def test_radius(metric):
    assert_exact_balls(shared(metric), metric)


@every_metric
def test_the_edge_of_a_ball_is_inside(metric):
    model = shared(metric)
    found, ids = model.kneighbors(wide(QUERIES), N_ROWS)
    D = np.take_along_axis(found, np.argsort(ids, axis=1), axis=1)
    for radius in (0, found[:, 0], found[:, 30], 1, np.inf):
        result = model.radius_neighbors(wide(QUERIES), radius)
        assert_identical(result, naive.radius_neighbors(D, radius))


@every_metric
def test_mask(metric):
    model = shared(metric)
    for mask in (np.arange(N_ROWS) % 3 == 1, np.arange(N_ROWS) >= N_ROWS - 10):
        assert_exact(model.kneighbors(wide(QUERIES), 10, mask=mask), metric, mask)
        assert_exact_balls(model, metric, mask, mask=mask)


@every_metric
def test_added_and_removed_rows(metric):
    model = fit(metric, wide(X[:5000])).remove([0, 1, 2])
    kept = np.ones(N_ROWS, bool)
    kept[distances(metric)[8:].argmin(axis=1)] = False
    kept[:3] = False
    model.partial_fit(wide(X[5000:])).remove(np.flatnonzero(~kept)[3:])
    assert_exact(model.kneighbors(wide(QUERIES), 10), metric, kept)
    assert_exact_balls(model, metric, kept)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "minkowski", "cosine"])
@pytest.mark.parametrize(
    ("row_scale", "query_scale", "outlier"),
    [(1e-150, 1e-150, 1), (1e150, 1e150, 1), (1, 1e-6, 1), (1, 1e3, 1), (1, 1e40, 1), (1, 1, 1e25)],
)
def test_extreme_scales(metric, row_scale, query_scale, outlier):
    rows = X * np.random.default_rng(0).uniform(1, 2, X.shape) * row_scale
    rows[7] *= outlier
    queries = QUERIES[:10].astype(float) * query_scale
    D = naive.distances(queries / row_scale, rows / row_scale, metric, P)
    model = fit(metric, sparse.csr_array(rows))
    found, ids = model.kneighbors(sparse.csr_array(queries))
    found /= 1 if metric == "cosine" else row_scale
    np.testing.assert_allclose(found, naive.kneighbors(D, 5)[0], rtol=1e-12, atol=1e-14)
    assert (recall_per_query(D + 1e-8, ids) == 1).all()


@every_metric
def test_rows_that_are_all_empty(metric):
    model = fit(metric, sparse.csr_array((N_ROWS, N_TERMS), dtype=np.float32))
    D = naive.distances(QUERIES[:5], np.zeros((5, N_TERMS)), metric, P)
    assert_same_neighbors(model.kneighbors(sparse.csr_array(QUERIES[:5])), naive.kneighbors(D, 5))


def test_terms_that_nearly_cancel_still_count():
    rows = np.tile([0.0, 0.0, 1.0], (N_ROWS, 1))
    rows[4000] = 1, -1 + 1e-8, 0
    model = fit("cosine", sparse.csr_array(rows))
    assert model.kneighbors(sparse.csr_array([[1.0, 1.0, 0.0]]), 1)[1] == 4000


def test_fitted_rows_as_queries():
    found, ids = shared("jaccard").kneighbors(None, 3)
    some = np.arange(0, N_ROWS, 167)
    D = naive.distances(X[some], X, "jaccard")
    assert (ids != np.arange(N_ROWS)[:, None]).all()
    np.testing.assert_allclose(found[some], naive.kneighbors(D, 4)[0][:, 1:])


def test_a_read_only_map_answers_and_takes_updates(tmp_path):
    model = copy.deepcopy(shared("cosine"))
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    queries = wide(QUERIES)
    assert_identical(loaded.kneighbors(queries), model.kneighbors(queries))
    for each in (loaded, model):
        each.remove([77]).partial_fit(queries[:9])
    assert_identical(loaded.kneighbors(queries), model.kneighbors(queries))


def test_unused_columns_cost_no_memory():
    rows = wide(X)
    queries = wide(QUERIES)
    shared("cosine").kneighbors(queries)  # compiles
    tracemalloc.start()
    try:
        fit("cosine", rows).kneighbors(queries)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8e6, "as much as one dense row"
