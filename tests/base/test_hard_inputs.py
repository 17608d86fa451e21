"""Data that is known to break neighbour-search libraries."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from tests import naive
from tests.helpers import (
    INDEXED_METRICS,
    N_CORPUS,
    POINT_INDEXES,
    assert_identical,
    assert_recall,
    assert_same_neighbors,
    assert_valid_kneighbors,
    col,
    grid,
    normal,
)


@pytest.mark.algorithms("auto", "index", "brute")
@pytest.mark.parametrize("n_queries", [1, 2000])
def test_large_common_offset(make, n_queries):
    model = make(3).fit(col(np.float32([139, 5, 0])) + 1e6)
    distances, ids = model.kneighbors(np.full((n_queries, 1), 1e6, dtype=np.float32))
    assert_array_equal(distances, np.tile([0, 5, 139], (n_queries, 1)))
    assert_array_equal(ids, np.tile([2, 1, 0], (n_queries, 1)))


def test_large_common_offset_in_tiled_rows(make):
    model = make().fit(np.tile(col(np.float32([139, 5, 0])) + 1e6, (2000, 1)))
    query = np.float32([[1e6]])
    assert_same_neighbors(model.kneighbors(query, 3), ([[0, 0, 0]], [[2, 5, 8]]))
    assert_array_equal(model.kneighbors(query, 6000)[0][0], np.repeat([0, 5, 139], 2000))


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e6), (np.float64, 1e12)])
def test_large_common_offset_in_many_columns(make, dtype, offset):
    X, queries = (grid(500, 20) + offset).astype(dtype), (grid(60, 20, 1) + offset).astype(dtype)
    D = naive.distances(queries, X)
    model = make().fit(X)
    assert_recall(D, model.kneighbors(queries)[1], 0.95)
    assert_same_neighbors(model.kneighbors(queries, recall=1.0), naive.kneighbors(D, 5))


@pytest.mark.algorithms("auto", "index", "brute")
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_extreme_scale(make, scale):
    model = make(3).fit(col(np.float32([0, 1, 2])) * scale)
    query = np.float32([[0.1 * scale]])
    distances, ids = model.kneighbors(query)
    assert_allclose(distances, [scale * np.array([0.1, 0.9, 1.9])], rtol=1e-6)
    assert_array_equal(ids, [[0, 1, 2]])
    assert_array_equal(model.radius_neighbors(query, scale)[1][0], [0, 1])


@pytest.mark.parametrize(
    ("metric", "scale"), [("euclidean", 1e-25), ("euclidean", 1e25), ("cosine", 1e25)]
)
@pytest.mark.algorithms("auto", "index")
def test_extreme_scale_in_many_columns(make, corpus, metric, scale):
    X, queries = corpus.X[:700] * scale, corpus.queries[:100] * scale
    D = cdist(queries, X, metric)
    result = make(metric=metric).fit(X).kneighbors(queries)
    assert_valid_kneighbors(D, result, atol=1e-6 * D.mean())
    assert_recall(D, result[1], 0.95)


@pytest.mark.parametrize("where", [np.s_[0], np.s_[0, 0], np.s_[::2, 3]], ids=["row", "one", "col"])
def test_outliers_leave_other_rows_their_recall(make, where):
    X, queries = normal(2000, 20).astype(np.float32), normal(200, 20, seed=1).astype(np.float32)
    X[where] = 1e6
    D = cdist(queries, X)
    result = make(10).fit(X).kneighbors(queries)
    assert_valid_kneighbors(D, result)
    assert_recall(D, result[1], 0.95)


def test_lopsided_columns(make):
    rows = normal(2200, 20) * np.logspace(-6, 6, 20)
    D = cdist(rows[2000:], rows[:2000])
    result = make(10).fit(rows[:2000]).kneighbors(rows[2000:])
    assert_valid_kneighbors(D, result)
    assert_recall(D, result[1], 0.95)


def test_a_query_far_outside_the_data(fitted, corpus):
    queries = corpus.queries[:5] * 1e6
    assert_valid_kneighbors(cdist(queries, corpus.X), fitted.kneighbors(queries))


@pytest.mark.integration
@pytest.mark.parametrize("index_class", POINT_INDEXES[:1])  # the other shares the kernels
def test_very_wide_rows(make):
    """The largest squared distance, 255**2 * 34,000, overflows 32 bits."""
    shares = col(np.linspace(0, 1, 12))
    X = (np.random.default_rng(0).random((12, 34_000)) < shares).astype(np.uint8) * 255
    D = cdist(X[[0, 11]], X)
    model = make().fit(X)
    for k in (3, 12):
        assert_same_neighbors(model.kneighbors(X[[0, 11]], k), naive.kneighbors(D, k))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("metric", ["cosine", "correlation"])
def test_parallel_rows_are_never_at_a_negative_distance(make, metric, dtype):
    A = normal(50, 20).astype(dtype)
    distances, ids = make(2, metric=metric).fit(np.vstack([A, 3 * A])).kneighbors(A)
    assert (distances >= 0).all()
    assert_allclose(distances, 0, atol=1e-6)
    assert_array_equal(np.sort(ids, axis=1), col(np.arange(50)) + np.array([0, 50]))


def test_a_zero_row_is_at_cosine_distance_one_from_every_row(make):
    X = np.array([[0.0, 0], [1, 0], [0, 0], [-1, 0], [1, 3]])
    model = make(metric="cosine").fit(X)
    D = naive.distances(X, X, "cosine")
    assert_array_equal(D[0], 1)
    for k in (2, 5):
        assert_same_neighbors(model.kneighbors(X, k), naive.kneighbors(D, k))
    assert_same_neighbors(model.radius_neighbors(X, 1.0), naive.radius_neighbors(D, 1.0))
    assert_same_neighbors(model.radius_neighbors(X, 0.9), naive.radius_neighbors(D, 0.9))


def test_only_zero_rows_under_cosine(make):
    result = make(2, metric="cosine").fit(np.zeros((30, 4))).kneighbors(np.eye(4)[:1])
    assert_same_neighbors(result, ([[1, 1]], [[0, 1]]))


def test_tiny_list_and_large_k(make):
    X = normal(1000, 20)
    X[:3] += 1000
    result = make(50).fit(X).kneighbors(X[:1])
    assert result[1].shape == (1, 50)
    assert_valid_kneighbors(naive.distances(X[:1], X), result)
    assert set(result[1][0, :3]) == {0, 1, 2}


@pytest.mark.parametrize(
    "X",
    [np.ones((200, 2)), np.zeros((200, 20)), np.tile(normal(8, 20), (150, 1))]
    + [normal(n_samples, 20) for n_samples in (1, 2, 15)],
    ids=["ones", "zeros", "copies", "1 row", "2 rows", "15 rows"],
)
def test_degenerate_data_gets_exact_answers(make, X):
    queries, k = np.vstack([X[:8], X[:8] + 0.25]), min(5, len(X))
    D = naive.distances(queries, X)
    model = make().fit(X)
    assert_same_neighbors(model.kneighbors(queries, k), naive.kneighbors(D, k))
    assert_same_neighbors(model.radius_neighbors(queries, 2.0), naive.radius_neighbors(D, 2.0))


def test_self_among_duplicates(make):
    result = make().fit(col([0, 0, 0, 5])).kneighbors(None, 2)
    expected = [[0, 0], [0, 0], [0, 0], [5, 5]], [[1, 2], [0, 2], [0, 1], [0, 1]]
    assert_same_neighbors(result, expected)


@pytest.mark.parametrize("metric", INDEXED_METRICS)
@pytest.mark.algorithms("auto", "index")
def test_a_fitted_row_or_its_twin_comes_first_at_distance_zero(make, corpus, metric):
    X = np.vstack([corpus.X[:600], corpus.X[:150]]) + 10
    distances, ids = make(metric=metric, recall=0.5).fit(X).kneighbors(X.copy())
    assert_array_equal(distances[:, 0], 0)
    assert_array_equal(X[ids[:, 0]], X)


def test_every_row_of_a_large_model_finds_itself(fitted, corpus):
    distances, ids = fitted.kneighbors(corpus.X, 1, recall=0.5)
    assert_array_equal(ids.ravel(), np.arange(len(corpus.X)))
    assert_array_equal(distances, 0)


@pytest.mark.parametrize("n_jobs", [1, 2, 64])
def test_ties(make, n_jobs):
    model = make(3, n_jobs=n_jobs).fit(np.vstack([np.eye(4), -np.eye(4)]))
    for n_queries in (1, 3, 700):
        ids = model.kneighbors(np.zeros((n_queries, 4)), return_distance=False)
        assert_array_equal(ids, np.tile([0, 1, 2], (n_queries, 1)))


def test_radius_boundary(make):
    model = make().fit(col([0.999, 1.001, 50]))
    assert_same_neighbors(model.radius_neighbors([[0]], 1), ([[0.999]], [[0]]))
    ids = model.radius_neighbors(np.zeros((4, 1)), [0.5, 0.999, np.nextafter(50, 0), 50])[1]
    assert [list(row) for row in ids] == [[], [0], [0, 1], [0, 1, 2]]


def test_dense_ball(fitted, corpus):
    queries = corpus.queries[:3]
    for row in fitted.radius_neighbors(queries, 1000.0, return_distance=False, recall=1.0):
        assert_array_equal(row, np.arange(N_CORPUS))
    assert sum(map(len, fitted.radius_neighbors(queries, 1000.0)[1])) >= 0.95 * 3 * N_CORPUS
    assert (fitted.near_neighbor(queries, 1000.0)[1] >= 0).all()


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


LAYOUTS = {
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "reversed": lambda X: X[::-1].copy()[::-1],
    "list": lambda X: X.tolist(),
    "frame": pd.DataFrame,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_same_answers_and_is_not_modified(make, layout):
    metric = "correlation"  # which centres rows, and so might do that in place
    X, queries = normal(100, 20), normal(10, 20, seed=1)
    expected = make(metric=metric).fit(X.copy()).kneighbors(queries.copy())
    given_X, given_queries = LAYOUTS[layout](X.copy()), LAYOUTS[layout](queries.copy())
    model = make(metric=metric).fit(given_X)
    assert_same_neighbors(model.kneighbors(given_queries), expected, rtol=1e-12)
    model.remove([0, 1]).partial_fit(given_queries)
    assert_array_equal(given_X, X)
    assert_array_equal(given_queries, queries)


@pytest.mark.parametrize(
    "dtype",
    [bool, "i1", "u1", "u8", "f2", ">f4", np.longdouble, object],
)
def test_any_real_dtype(make, dtype):
    X = (grid(70, 20) * 40).astype(dtype)
    model = make().fit(X)
    # The second batch does not fit an integer dtype, so it must not be cast to the fitted one.
    for queries in ((grid(10, 20, seed=1) * 40).astype(dtype), grid(10, 20, seed=2) * 99.5 - 20):
        D = naive.distances(queries, X)
        assert_valid_kneighbors(D, model.kneighbors(queries))
        assert_same_neighbors(model.kneighbors(queries, recall=1.0), naive.kneighbors(D, 5))


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32])
def test_integer_extremes_do_not_wrap(make, dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    X = col([low, high]).astype(dtype)
    assert_array_equal(make(2).fit(X).kneighbors(X)[0], [[0, high - low]] * 2)


def test_float64_detail_is_not_rounded_away(make):
    X = 1 + col([3e-12, 2e-12, 0, 1e-12])
    model = make(4).fit(X)
    assert_identical(model.kneighbors([[1.0]]), naive.kneighbors((X - 1).T, 4))
