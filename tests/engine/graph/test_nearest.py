"""Graphs of nearest neighbours by the self-join: valid on any rows, and at their recall."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from skprox._engine.graph import nearest
from skprox._engine.graph.following import Follower
from tests import helpers, naive
from tests.engine.graph.cases import joined, to_others

N_ROWS = 6000
X = helpers.structured(N_ROWS)
SOME = np.arange(0, N_ROWS, 12)


def assert_graph(rows, graph, recall, checked=SOME, metric="euclidean"):
    D = to_others(cdist(rows[checked], rows, metric), checked)
    helpers.assert_valid_kneighbors(D, graph.take(checked))
    helpers.assert_recall(D, graph.ids[checked], recall)
    in_order = np.sort(graph.ids, axis=1)
    assert in_order.min() >= 0
    assert (in_order[:, 1:] > in_order[:, :-1]).all()
    assert (graph.ids != helpers.col(range(len(rows)))).all()
    return helpers.recall_per_query(D, graph.ids[checked]).mean()


@pytest.mark.parametrize(("k", "recall"), [(1, 0.9), (10, 0.8), (10, 0.99), (45, 0.95)])
def test_the_recall_is_met_and_not_far_exceeded(k, recall):
    reached = assert_graph(X, joined(X, k).nearest_graph(k, recall), recall)
    assert reached < recall + 0.08


@pytest.mark.parametrize(("n_rows", "k"), [(2, 1), (17, 16), (129, 3), (400, 170), (700, 7)])
def test_awkward_sizes(n_rows, k):
    rows = X[:n_rows]
    search = joined(rows, k)
    assert_graph(rows, search.nearest_graph(k, 0.95), 0.95, np.arange(n_rows))
    exact = naive.kneighbors_of_fitted(naive.distances(rows, rows), k)
    helpers.assert_same_neighbors(search.nearest_graph(k, 1.0), exact)


def test_angles_with_rows_that_have_none():
    rows = X.copy()
    rows[1:40] = 0
    graph = joined(rows, metric="cosine").nearest_graph(10, 0.95, with_own=True)
    checked = np.r_[:60, 100:N_ROWS:20]
    D = naive.distances(rows[checked], rows, "cosine")
    helpers.assert_recall(D, graph.ids[checked], 0.95)
    true = np.take_along_axis(D, graph.ids[checked], axis=1)
    np.testing.assert_allclose(graph.distances[checked], true, atol=1e-9)


@pytest.mark.integration
@pytest.mark.parametrize(
    "metric", ["sqeuclidean", "correlation", "cityblock", "hamming", "jaccard"]
)
def test_every_indexed_metric(metric):
    rows = X > 0.3 if metric in ("hamming", "jaccard") else X
    name = "manhattan" if metric == "cityblock" else metric
    assert_graph(rows, joined(rows, metric=name).nearest_graph(10, 0.95), 0.95, metric=metric)


@pytest.mark.integration
def test_sparse_rows():
    rows = np.where(X > 0.2, X, 0)
    assert_graph(rows, joined(sparse.csr_array(rows)).nearest_graph(10, 0.95), 0.95)


@pytest.mark.parametrize("n_outliers", [15, 60, 300])
def test_outliers_have_the_recall_too(n_outliers):
    rows = X.copy()
    rows[:n_outliers] = helpers.normal(n_outliers, X.shape[1])
    graph = joined(rows).nearest_graph(10, 0.9)
    assert_graph(rows, graph, 0.9)
    assert_graph(rows, graph, 0.9, checked=np.arange(n_outliers))


def test_without_their_own_search_outliers_would_fall_short(monkeypatch):
    monkeypatch.setattr(nearest, "mend_outliers", lambda *args: None)
    with pytest.raises(AssertionError, match="misses the target"):
        test_outliers_have_the_recall_too(60)


@pytest.mark.parametrize("n_copies", [3, 11, 50, N_ROWS])
def test_duplicates_and_crowds(n_copies):
    rows = X[np.arange(N_ROWS) // n_copies]
    assert_graph(rows, joined(rows).nearest_graph(10, 0.95), 0.95)


def test_one_tight_cluster_far_from_the_rest():
    rows = X.copy()
    rows[:2000] = 30 + rows[:2000] / 1000
    assert_graph(rows, joined(rows).nearest_graph(10, 0.95), 0.95)


@pytest.mark.integration
@pytest.mark.parametrize("spread", [0, 1e-4])
def test_one_huge_cluster_takes_linear_memory(spread):
    def peak(n_rows):
        rows = helpers.structured(n_rows)
        rows[n_rows // 10 :] = rows[0] + spread * rows[n_rows // 10 :]
        search = joined(rows)
        tracemalloc.start()
        graph = search.nearest_graph(10, 0.95)
        n_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert_graph(rows, graph, 0.95, np.arange(0, n_rows, n_rows // 200))
        return n_bytes

    peak(2000)  # compiles
    assert peak(40_000) < 5 * peak(10_000)


def test_neighbours_are_followed_only_where_that_pays(monkeypatch):
    followed = []
    follow = Follower.follow
    monkeypatch.setattr(Follower, "follow", lambda self: followed.append(follow(self)))
    search = joined(X)
    monkeypatch.setattr(nearest, "following_cost", lambda width: np.inf)
    search.nearest_graph(10, 0.95)
    assert not followed
    monkeypatch.setattr(nearest, "following_cost", lambda width: 0)
    assert_graph(X, search.nearest_graph(10, 0.95), 0.95)
    assert len(followed) == 1
