"""Sparse rows get the dense answers, and are never made dense."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.utils import get_tags

from skprox import HypercubeLSHNeighbors, KCenter
from tests import naive
from tests.helpers import assert_same_neighbors, assert_valid_kneighbors, grid, normal


def mostly_zero(n_samples, seed):
    X = normal(n_samples, 12, seed) * (grid(n_samples, 12, seed + 100) < 2)
    X[::7] = 0
    return X


def untidy(X):
    """Return CSR with the columns of each row reversed, and column 0 stored even if zero."""
    stored = X != 0
    stored[1::2, 0] = True
    rows, flipped = np.nonzero(stored[:, ::-1])
    columns = X.shape[1] - 1 - flipped
    indptr = np.r_[0, np.cumsum(stored.sum(axis=1))]
    return sparse.csr_matrix((X[rows, columns], columns, indptr), shape=X.shape)


X = mostly_zero(60, seed=0)
QUERIES = mostly_zero(10, seed=1)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "cosine"])
@pytest.mark.parametrize(
    "container", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, untidy]
)
def test_sparse_rows_give_the_dense_answers(index_class, metric, container):
    D = naive.distances(QUERIES, X, metric)
    model = index_class(metric=metric).fit(container(X))
    assert_same_neighbors(model.kneighbors(container(QUERIES)), naive.kneighbors(D, 5))
    radius = 1.0001 * np.quantile(D, 0.2)
    expected = naive.radius_neighbors(D, radius)
    assert_same_neighbors(model.radius_neighbors(container(QUERIES), radius), expected)


def test_sparse_and_dense_mix(index_class):
    X = normal(40, 20)
    queries = normal(5, 20, seed=1)
    expected = naive.kneighbors(naive.distances(queries, X), 5)
    assert_same_neighbors(index_class().fit(sparse.csr_array(X)).kneighbors(queries), expected)
    assert_same_neighbors(index_class().fit(X).kneighbors(sparse.csr_array(queries)), expected)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "cosine"])
def test_untidy_rows_are_not_tidied_in_place(index_class, metric):
    rows = untidy(X)
    index_class(metric=metric).fit(rows).kneighbors(rows)
    assert_array_equal(rows.indices, untidy(X).indices)
    assert_array_equal(rows.data, untidy(X).data)


def test_sparse_updates(index_class):
    model = index_class().fit(sparse.csr_array(X[:30])).partial_fit(sparse.csr_array(X[30:]))
    model.remove([0, 31])
    expected = naive.kneighbors(naive.distances(QUERIES, X), 5, ~np.isin(range(60), [0, 31]))
    assert_same_neighbors(model.kneighbors(sparse.csr_array(QUERIES)), expected)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_million_columns(index_class, metric):
    narrow = normal(300, 12)
    rows = sparse.csr_array(narrow)
    wide = sparse.csr_array((rows.data, rows.indices * 90_000, rows.indptr), shape=(300, 10**6))
    tracemalloc.start()
    try:
        result = index_class(metric=metric).fit(wide).kneighbors(wide)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6, "the dense rows would take 2.4 GB"
    assert_same_neighbors(result, naive.kneighbors(naive.distances(narrow, narrow, metric), 5))


def test_the_sparse_tag_is_truthful(make):
    model = make()
    if get_tags(model).input_tags.sparse:
        result = model.fit(sparse.csr_array(X)).kneighbors(sparse.csr_array(QUERIES))
        assert_valid_kneighbors(naive.distances(QUERIES, X), result)
    else:
        with pytest.raises((TypeError, ValueError), match=r"(?i)sparse"):
            model.fit(sparse.csr_array(X))


def with_long_indices(X, n_columns):
    rows = sparse.csr_array(X)
    columns = rows.indices.astype(np.int64) * (n_columns // X.shape[1])
    return sparse.csr_array((rows.data, columns, rows.indptr.astype(np.int64)), (len(X), n_columns))


@pytest.mark.parametrize("n_columns", [12, 2**40])
@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "cosine", "jaccard"])
def test_64_bit_indices(metric, n_columns):
    rows = with_long_indices(X, n_columns)
    queries = with_long_indices(QUERIES, n_columns)
    D = naive.distances(QUERIES, X, metric)
    algorithms = ["auto", "index", "tables"] if metric == "cosine" else ["auto"]
    for algorithm in algorithms:
        model = HypercubeLSHNeighbors(metric=metric, algorithm=algorithm, recall=1.0)
        model.fit(rows[:50]).partial_fit(rows[50:])
        assert_same_neighbors(model.kneighbors(queries), naive.kneighbors(D, 5))
    net = KCenter(metric=metric).fit(rows)
    assert_allclose(net.transform(queries), D[:, net.center_indices_], atol=1e-12)
    assert_array_equal(net.predict(queries), D[:, net.center_indices_].argmin(axis=1))
