"""The graph functions have scikit-learn's arguments, results and errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import config_context, neighbors

import skprox
from tests import helpers, naive

X = helpers.normal(60, 20)
FUNCTIONS = [("kneighbors_graph", 4), ("radius_neighbors_graph", 5.5)]
both_functions = pytest.mark.parametrize(("name", "size"), FUNCTIONS)


def assert_same_graph(graph, expected):
    assert type(graph) is type(expected)
    assert graph.dtype == expected.dtype
    assert_array_equal(np.diff(graph.indptr), np.diff(expected.indptr))
    assert_allclose(graph.toarray(), expected.toarray(), atol=1e-6)


@both_functions
@pytest.mark.parametrize("mode", ["connectivity", "distance"])
@pytest.mark.parametrize("include_self", [False, True, "auto"])
def test_small_graphs_are_those_of_scikit_learn(name, size, mode, include_self):
    settings = {"mode": mode, "include_self": include_self}
    expected = getattr(neighbors, name)(X, size, **settings)
    assert_same_graph(getattr(skprox, name)(X, size, **settings), expected)


@both_functions
@pytest.mark.parametrize(
    ("rows", "settings"),
    [
        (X / 4, {"p": 1}),
        (X, {"metric": "minkowski", "p": 3, "metric_params": {"w": np.arange(20.0) / 4}}),
        (X, {"metric": lambda a, b: 2 * np.abs(a - b).max()}),
        (sparse.csr_matrix(X), {"metric": "euclidean"}),
        (cdist(X, X), {"metric": "precomputed"}),
        (X[:, :3].tolist(), {}),
    ],
    ids=["manhattan", "weighted", "callable", "sparse", "precomputed", "list"],
)
def test_metrics_and_containers(name, size, rows, settings):
    expected = getattr(neighbors, name)(rows, size, mode="distance", **settings)
    assert expected.nnz
    assert_same_graph(getattr(skprox, name)(rows, size, mode="distance", **settings), expected)


@both_functions
@pytest.mark.parametrize("fitted", [neighbors.NearestNeighbors, skprox.SlackProjectionNeighbors])
def test_a_fitted_estimator_stands_for_its_rows(name, size, fitted):
    function = getattr(skprox, name)
    for include_self in False, True:
        expected = function(X, size, include_self=include_self)
        assert_same_graph(function(fitted().fit(X), size, include_self=include_self), expected)
    with pytest.raises(ValueError, match="Got cosine for metric, while the estimator has"):
        function(fitted().fit(X), size, metric="cosine")


@both_functions
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mode": "nearest"}, "'mode' parameter of .*_graph must be a str among"),
        ({"include_self": "yes"}, "'include_self' parameter"),
        ({"recall": 0}, "'recall' parameter"),
        ({"metric": "nearness"}, "'metric' parameter"),
        ({"metric": "precomputed"}, "Negative values|must be square"),
        ({"n_jobs": 0}, "'n_jobs' parameter"),
    ],
)
def test_bad_arguments(name, size, settings, message):
    with pytest.raises(ValueError, match=message):
        getattr(skprox, name)(X, size, **settings)


@pytest.mark.parametrize(
    ("name", "size", "include_self"),
    [
        ("kneighbors_graph", 0, False),
        ("kneighbors_graph", 2.0, False),
        ("kneighbors_graph", 60, False),
        ("kneighbors_graph", 61, True),
        ("radius_neighbors_graph", -1.0, False),
    ],
)
def test_an_impossible_size_raises_as_in_scikit_learn(name, size, include_self):
    with pytest.raises(ValueError, match=r"n_neighbors|radius") as theirs:
        getattr(neighbors, name)(X, size, include_self=include_self)
    with pytest.raises(ValueError, match=r"n_neighbors|radius") as ours:
        getattr(skprox, name)(X, size, include_self=include_self)
    assert str(ours.value).partition("range")[0] == str(theirs.value).partition("range")[0]
    assert isinstance(ours.value, TypeError) == isinstance(theirs.value, TypeError)


@both_functions
def test_rows_must_be_finite(name, size):
    with pytest.raises(ValueError, match="NaN"):
        getattr(skprox, name)(np.where(X > 2, np.nan, X), size)


def test_duplicates_are_stored_at_distance_zero():
    rows = helpers.grid(80, 2)
    graph = skprox.kneighbors_graph(rows, 6, mode="distance")
    expected = naive.kneighbors_of_fitted(naive.distances(rows, rows), 6)
    helpers.assert_same_neighbors(helpers.graph_rows(graph), expected)


def test_the_container_follows_the_configuration():
    try:
        with config_context(sparse_interface="sparray"):
            assert isinstance(skprox.kneighbors_graph(X, 2), sparse.csr_array)
    except TypeError:
        pytest.skip("this scikit-learn has no sparse_interface")


def test_a_large_graph_is_joined_and_does_not_depend_on_the_threads(corpus):
    def graph(n_jobs):
        return skprox.kneighbors_graph(
            corpus.X, 8, mode="distance", include_self=True, n_jobs=n_jobs, random_state=0
        )

    distances, ids = map(np.array, helpers.graph_rows(graph(n_jobs=1)))
    helpers.assert_identical(helpers.graph_rows(graph(n_jobs=3)), (distances, ids))
    assert_array_equal(ids[:, 0], np.arange(len(ids)))
    D = cdist(corpus.X[:600], corpus.X)
    helpers.assert_valid_kneighbors(D, (distances[:600], ids[:600].astype(np.int64)))
    helpers.assert_recall(D, ids[:600], 0.95)
    assert helpers.recall_per_query(D, ids[:600]).mean() < 0.99
