"""The distance kernels agree with NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from skprox._engine.metrics.distances import measure
from skprox._engine.metrics.metric import Metric
from skprox._engine.storage.bits import Bits
from skprox._engine.storage.rows import SparseRows, store_of
from tests import naive

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
generators = st.integers(0, 2**32).map(np.random.default_rng)
widths = st.sampled_from([1, 2, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 129, 300])
densities = st.sampled_from([0.05, 0.5, 1.0])

NORMS = [
    ("euclidean", None),
    ("manhattan", None),
    ("minkowski", 1.01),
    ("minkowski", 1.5),
    ("minkowski", 7.5),
]
COMMON = [*NORMS, ("sqeuclidean", None), ("cosine", None)]


def measured(rows, queries, name, p=None):
    """Every distance, with the pairs in no order."""
    shape = queries.shape[0], rows.shape[0]
    order = np.random.default_rng(0).permutation(shape[0] * shape[1])
    metric = Metric(name, {"p": p, "w": None} if p else {})
    out = np.empty(len(order))
    out[order] = measure(store_of(rows), metric, queries, *np.divmod(order, shape[1]))
    return out.reshape(shape)


def rows_and_queries(rng, width, density, dtype=np.float64):
    """Both hold an empty row, and they have a further row in common."""
    X = rng.normal(size=(11, width)) * (rng.random((11, width)) < density)
    X[0], X[-1], X[-2] = 0, 0, X[1]
    return X[:7].astype(dtype), X[7:].astype(dtype)


def assert_matches(found, queries, X, name, p=None):
    atol = 1e-14 if name in ("cosine", "correlation") else 0
    assert_allclose(found, naive.distances(queries, X, name, p), rtol=1e-12, atol=atol)


@pytest.mark.parametrize(("name", "p"), [*COMMON, ("correlation", None), ("hamming", None)])
@seeded
@given(generators, widths, densities, st.sampled_from([np.float32, np.float64]))
def test_dense_rows(name, p, rng, width, density, dtype):
    X, queries = rows_and_queries(rng, width, density, dtype)
    assert_matches(measured(X, queries, name, p), queries, X, name, p)


@pytest.mark.parametrize(("name", "p"), [*COMMON, ("jaccard", None)])
@seeded
@given(generators, widths, densities, st.sampled_from([np.float32, np.float64]))
def test_sparse_rows(name, p, rng, width, density, dtype):
    X, queries = rows_and_queries(rng, width, density, dtype)
    rows = sparse.csr_array(X)
    others = sparse.csr_array(queries)
    rows.data[::5] = others.data[::7] = 0  # stored zeros
    assert_matches(measured(rows, others, name, p), others.toarray(), rows.toarray(), name, p)


@pytest.mark.parametrize(("name", "p"), [("manhattan", None), NORMS[3], ("hamming", None)])
@pytest.mark.parametrize("dtype", [np.uint8, np.int8, bool])
@seeded
@given(generators, widths)
def test_bytes_against_queries_that_are_bytes_or_not(name, p, dtype, rng, width):
    X = rng.choice([0, 1, 127, 128, 255], (6, width)).astype(dtype)
    queries = X[::-1].astype(np.float32)
    queries[1:5, rng.integers(width)] = 0.5, -1, 256, 255
    assert_matches(measured(X, queries, name, p), queries, X, name, p)


def test_very_wide_bytes_do_not_overflow():
    X = np.repeat(np.uint8([[0], [255]]), 70_001, axis=1)
    assert_array_equal(measured(X, X, "manhattan"), 255 * 70_001 * (1 - np.eye(2)))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("name", "p"), [*NORMS, ("cosine", None)])
@seeded
@given(generators, widths, st.sampled_from([-1000, -520, -140, 130, 520, 1000]))
def test_extreme_scales(name, p, container, rng, width, exponent):
    X, queries = rows_and_queries(rng, width, 0.5)
    scale = 2.0**exponent
    found = measured(container(X * scale), container(queries * scale), name, p)
    assert_matches(found / (1 if name == "cosine" else scale), queries, X, name, p)


@seeded
@given(generators, widths, st.floats(1.001, 8))
def test_any_power_of_lopsided_columns(rng, width, p):
    X, queries = rows_and_queries(rng, width, 0.7)
    scales = 10 ** rng.uniform(-15, 15, width)
    expected = cdist(queries * scales, X * scales, "minkowski", p=p)
    assert_allclose(measured(X * scales, queries * scales, "minkowski", p), expected, rtol=1e-12)


def test_categories_that_barely_differ_are_unequal():
    X = np.array([[0.0], [5e-324], [1.0], [1 + 2.0**-52], [1.7e308], [-1.7e308]])
    assert_array_equal(measured(X, X, "hamming"), 1 - np.eye(6))


@pytest.mark.parametrize("name", ["hamming", "jaccard"])
@seeded
@given(generators, widths, densities)
def test_packed_bits(name, rng, width, density):
    X, queries = rows_and_queries(rng, width, density / 2, bool)
    assert_allclose(measured(Bits.of(X), queries, name), cdist(queries, X, name), rtol=1e-15)


@pytest.mark.parametrize("name", ["hamming", "jaccard"])
@seeded
@given(generators, widths)
def test_packed_bits_against_queries_that_are_not_binary(name, rng, width):
    X = rng.random((6, width)) < 0.5
    queries = rng.choice([0, -0.0, 1, 1, -1, 2, 0.5, 1e-300, 1e300, 1 + 2.0**-52], (5, width))
    assert_allclose(measured(Bits.of(X), queries, name), naive.distances(queries, X, name))


@seeded
@given(generators, widths)
def test_packing_loses_nothing(rng, width):
    X = rng.random((9, width)) < 0.5
    bits = Bits.of(X)
    assert bits.shape == X.shape
    assert bits.words.nbytes < 9 * (width / 8 + 8)
    for rows in (slice(None), slice(2, 5), np.array([8, 0, 8])):
        assert_array_equal(bits[rows], X[rows])


@pytest.mark.parametrize(
    ("name", "container"),
    [("manhattan", np.asarray), ("hamming", Bits.of), ("jaccard", sparse.csr_array)],
)
def test_an_empty_place_is_infinitely_far(name, container):
    X = np.eye(3)
    queries = X if name == "hamming" else container(X)
    store = store_of(container(X))
    found = measure(store, Metric(name), queries, np.arange(3), np.array([-1, 1, -1]))
    assert_array_equal(found, [np.inf, 0, np.inf])


def test_a_later_segment_may_hold_the_longest_sparse_row():
    X = np.vstack([np.eye(2, 300), np.ones((1, 300))])
    store = SparseRows(sparse.csr_array(X[:2]), sparse.csr_array(X[2:]))
    assert store.longest_row == 300
    owners = np.zeros(3, np.int64)
    found = measure(store, Metric("manhattan"), sparse.csr_array(X[:1]), owners, np.arange(3))
    assert_array_equal(found, [0, 2, 299])
