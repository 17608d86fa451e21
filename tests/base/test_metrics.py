"""Every kind of metric: indexed, left to exact search, callable and precomputed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.neighbors import NearestNeighbors

from tests import naive
from tests.helpers import (
    POINT_INDEXES,
    assert_radius_recall,
    assert_recall,
    assert_same_neighbors,
    assert_valid_kneighbors,
    assert_valid_radius_neighbors,
    grid,
    normal,
    radius_holding,
)

X = normal(70, 6) + 0.5
QUERIES = normal(10, 6, seed=1)
WEIGHTS = np.arange(1.0, 7.0)


def largest_gap(a, b, scale=1.0):
    return scale * np.abs(a - b).max()


def assert_exact(model, queries, D):
    """Compare both queries with the naive ones, at a radius that no pair lies on."""
    assert_same_neighbors(model.kneighbors(queries, 6), naive.kneighbors(D, 6))
    radius = 1.0001 * np.quantile(D, 0.2)
    expected = naive.radius_neighbors(D, radius)
    assert_same_neighbors(model.radius_neighbors(queries, radius), expected)


@pytest.mark.parametrize("algorithm", ["index"])
@pytest.mark.parametrize(
    ("index_class", "metric"),
    [
        (POINT_INDEXES[0], "sqeuclidean"),
        (POINT_INDEXES[0], "cosine"),
        *((cls, "correlation") for cls in POINT_INDEXES),
    ],
)
def test_indexed_metric_meets_its_recall(make, corpus, metric):
    # Unequal lengths and an offset make these metrics rank rows unlike each other.
    X = (corpus.X[:4000] + 0.2) * np.linspace(0.5, 2, 4000, dtype=np.float32)[:, None]
    X, queries = np.delete(X, np.s_[::16], axis=0), X[::16]
    D = cdist(queries, X, metric)
    model = make(10, metric=metric).fit(X)

    result = model.kneighbors(queries)
    assert_valid_kneighbors(D, result, atol=1e-7)
    assert_recall(D, result[1], 0.95)

    radius = radius_holding(D, 10)
    result = model.radius_neighbors(queries, radius)
    assert_valid_radius_neighbors(D, result, radius, atol=1e-7)
    assert_radius_recall(D, result[1], radius, 0.95)


@pytest.mark.parametrize(
    ("metric", "p"),
    [(name, 2) for name in ("l2", "cityblock", "l1", "infinity")]
    + [("minkowski", 1), ("minkowski", np.inf), ("p", 3)],
)
def test_other_names_of_norms(index_class, metric, p):
    model = index_class(metric=metric, p=p).fit(X)
    assert_exact(model, QUERIES, naive.distances(QUERIES, X, metric, p))


@pytest.mark.algorithms("auto", "brute", "ball_tree")
@pytest.mark.parametrize("metric", ["hamming", "jaccard", "manhattan", "chebyshev"])
def test_discrete_data_gives_ties_to_the_lowest_id(make, metric):
    X = grid(120, 8)
    queries = grid(10, 8, seed=1)
    X[[5, 9]] = queries[0] = 0
    if metric == "jaccard":
        X = X > 1
        queries = queries > 1
    assert_exact(make(metric=metric).fit(X), queries, naive.distances(queries, X, metric))


@pytest.mark.parametrize(
    "options",
    [{"p": p} for p in (1, 2, 3, np.inf)]
    + [{"metric": name} for name in ("l2", "l1", "cosine", "sqeuclidean", largest_gap)]
    + [{"metric_params": {"w": WEIGHTS}}],
)
def test_effective_metric_is_that_of_nearest_neighbors(index_class, options):
    model = index_class(**options).fit(X)
    reference = NearestNeighbors(**options).fit(X)
    assert model.effective_metric_ == reference.effective_metric_
    np.testing.assert_equal(model.effective_metric_params_, reference.effective_metric_params_)


def test_p_in_metric_params_wins(index_class):
    params = {"p": 3}
    with pytest.warns(SyntaxWarning, match="metric_params"):
        model = index_class(p=1, metric_params=params).fit(X)
    assert params == {"p": 3}
    assert_exact(model, QUERIES, naive.distances(QUERIES, X, "minkowski", p=3))


@pytest.mark.parametrize("metric", ["chebyshev", "canberra", "precomputed", largest_gap])
def test_index_refuses_a_metric_and_lists_those_it_serves(index_class, metric):
    with pytest.raises(ValueError, match=r"(?i)euclidean"):
        index_class(metric=metric, algorithm="index").fit(naive.distances(X, X))


def test_index_does_not_ignore_weights(index_class):
    with pytest.raises(ValueError, match=r"(?i)metric"):
        index_class(metric_params={"w": WEIGHTS}, algorithm="index").fit(X)


@pytest.mark.algorithms("kd_tree", "ball_tree")
def test_trees_refuse_cosine(make):
    with pytest.raises(ValueError, match="cosine"):
        make(metric="cosine").fit(X)


@pytest.mark.algorithms("auto", "brute")
def test_dense_precomputed(make):
    X = grid(50, 3)
    queries = grid(8, 3, seed=1)
    square = naive.distances(X, X)
    D = naive.distances(queries, X)
    model = make(metric="precomputed").fit(square)
    assert_exact(model, D, D)
    assert_same_neighbors(model.kneighbors(), naive.kneighbors_of_fitted(square, 5))
    mask = np.arange(50) % 3 == 0
    assert_same_neighbors(model.kneighbors(D, mask=mask), naive.kneighbors(D, 5, mask))


def test_sparse_precomputed_sees_only_stored_entries(index_class):
    search = NearestNeighbors(n_neighbors=8).fit(X)
    graph = search.kneighbors_graph(QUERIES, mode="distance")
    model = index_class(metric="precomputed").fit(search.kneighbors_graph(X, mode="distance"))
    assert_same_neighbors(model.kneighbors(graph), search.kneighbors(QUERIES, 5))
    assert_same_neighbors(model.kneighbors(), search.kneighbors(None, 5))
    distances, _ = model.radius_neighbors(graph, np.inf, sort_results=True)
    assert_allclose(np.stack(distances), search.kneighbors(QUERIES)[0])
    with pytest.raises(ValueError, match="9 neighbors per samples are required"):
        model.kneighbors(graph, 9)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_bad_precomputed(index_class, container):
    with pytest.raises(ValueError, match="square"):
        index_class(metric="precomputed").fit(container(np.ones((6, 4))))
    with pytest.raises(ValueError, match="Negative values"):
        index_class(metric="precomputed").fit(container(-np.ones((6, 6))))
