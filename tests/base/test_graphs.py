"""The graph methods, transform, and the estimators that consume their output."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.cluster import DBSCAN
from sklearn.neighbors import KNeighborsClassifier, LocalOutlierFactor
from sklearn.pipeline import make_pipeline

from tests import naive
from tests.helpers import (
    assert_identical,
    assert_same_neighbors,
    graph_rows,
    grid,
    normal,
    radius_holding,
)

X, QUERIES = grid(80, 3), grid(12, 3, seed=1)
D = naive.distances(QUERIES, X)


def connectivity(result):
    return [np.ones(len(row)) for row in result[1]], result[1]


def assert_graph(graph, expected):
    assert type(graph) is sparse.csr_matrix
    assert graph.shape == (len(expected[1]), len(X))
    assert graph.dtype == np.float64
    assert_same_neighbors(graph_rows(graph), expected)


def test_kneighbors_graph(make_exact):
    model = make_exact(4).fit(X)
    expected = naive.kneighbors(D, 4)
    assert (expected[0] == 0).any(), "the data must call for stored zeros"
    assert_graph(model.kneighbors_graph(QUERIES), connectivity(expected))
    assert_graph(model.kneighbors_graph(QUERIES, mode="distance"), expected)
    assert_graph(model.kneighbors_graph(QUERIES, 9, "distance"), naive.kneighbors(D, 9))


def test_radius_neighbors_graph(make_exact):
    model = make_exact(radius=1.5).fit(X)
    expected = naive.radius_neighbors(D, 1.5)
    assert_graph(model.radius_neighbors_graph(QUERIES), connectivity(expected))
    assert_graph(model.radius_neighbors_graph(QUERIES, sort_results=True), connectivity(expected))
    assert_graph(model.radius_neighbors_graph(QUERIES, mode="distance"), expected)
    assert_graph(
        model.radius_neighbors_graph(QUERIES, 2.0, "distance", sort_results=True),
        naive.radius_neighbors(D, 2.0, sort_results=True),
    )


def test_graphs_of_the_fitted_rows_have_no_diagonal(make_exact):
    model = make_exact(4).fit(X)
    D = naive.distances(X, X)
    assert_graph(model.kneighbors_graph(mode="distance"), naive.kneighbors_of_fitted(D, 4))
    np.fill_diagonal(D, np.inf)
    assert_graph(model.radius_neighbors_graph(mode="distance"), naive.radius_neighbors(D, 1.0))


def test_graph_without_edges(make):
    graph = make().fit(X).radius_neighbors_graph(QUERIES + 100)
    assert graph.shape == (12, 80)
    assert graph.nnz == 0


@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        ("distance", naive.kneighbors(D, 5)),
        ("connectivity", connectivity(naive.kneighbors(D, 4))),
        ("radius", naive.radius_neighbors(D, 1.5, sort_results=True)),
    ],
)
def test_transform(make_exact, mode, expected):
    assert_graph(make_exact(4, radius=1.5, mode=mode).fit(X).transform(QUERIES), expected)


@pytest.mark.parametrize("mode", ["distance", "connectivity", "radius"])
@pytest.mark.algorithms("auto", "index")
def test_fit_transform_is_fit_then_transform(make, corpus, mode):
    X = corpus.X[:800]
    at_once = make(mode=mode, radius=3.5).fit_transform(X)
    in_steps = make(mode=mode, radius=3.5).fit(X).transform(X)
    assert_identical(graph_rows(at_once), graph_rows(in_steps))
    assert_array_equal(at_once.indices[at_once.indptr[:-1]], np.arange(len(X)))


def test_graphs_take_recall_and_mask(fitted, corpus):
    queries, radius = corpus.queries[:100], radius_holding(corpus.D, 20)
    for options in ({"recall": 0.5}, {"recall": 1.0}, {"mask": corpus.X[:, 0] > 0}):
        graph = fitted.kneighbors_graph(queries, mode="distance", **options)
        assert_identical(graph_rows(graph), fitted.kneighbors(queries, **options))
        graph = fitted.radius_neighbors_graph(queries, radius, "distance", **options)
        assert_identical(graph_rows(graph), fitted.radius_neighbors(queries, radius, **options))


@pytest.mark.skipif("sparse_interface" not in sklearn.get_config(), reason="no such setting")
def test_container_follows_the_setting_at_call_time(make):
    model = make().fit(X)
    for method in (model.kneighbors_graph, model.radius_neighbors_graph, model.transform):
        with sklearn.config_context(sparse_interface="sparray"):
            graph = method(QUERIES)
        assert type(graph) is sparse.csr_array
        assert graph.indices.dtype == graph.indptr.dtype == np.int32, "SpectralClustering needs it"
        assert type(method(QUERIES)) is sparse.csr_matrix


@pytest.mark.filterwarnings("error::sklearn.exceptions.EfficiencyWarning")
def test_consumers_agree_with_their_own_search(make_exact):
    X, queries = normal(200, 3), normal(30, 3, seed=1)
    y = X[:, 0] > 0

    chain = make_pipeline(make_exact(5), KNeighborsClassifier(5, metric="precomputed")).fit(X, y)
    direct = KNeighborsClassifier(5).fit(X, y)
    assert_allclose(chain.predict_proba(queries), direct.predict_proba(queries))

    chain = make_pipeline(make_exact(8), LocalOutlierFactor(8, metric="precomputed"))
    assert_array_equal(chain.fit_predict(X), LocalOutlierFactor(8).fit_predict(X))

    chain = make_pipeline(make_exact(radius=0.6, mode="radius"), DBSCAN(0.6, metric="precomputed"))
    assert_array_equal(chain.fit_predict(X), DBSCAN(0.6).fit_predict(X))
