"""Connected graphs: their edges, and the estimators that take them as they are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist
from sklearn.cluster import HDBSCAN, AgglomerativeClustering, SpectralClustering
from sklearn.datasets import make_blobs
from sklearn.manifold import Isomap
from sklearn.metrics import adjusted_rand_score

from skprox import SlackProjectionNeighbors, kneighbors_graph
from skprox._base import own_neighbors
from tests import naive


def blobs_with_copies():
    """Six far-apart clusters and their numbers. One row has more copies than it has neighbours."""
    X, clusters = make_blobs(360, 16, centers=6, cluster_std=0.5, random_state=0)
    return np.r_[X, X[[0] * 12]], np.r_[clusters, clusters[[0] * 12]]


X, CLUSTERS = blobs_with_copies()


def joining_lengths(D, graph):
    """The lengths of the shortest edges that would join the components of a graph."""
    count, component_of = csgraph.connected_components(graph, directed=False)
    members = [component_of == each for each in range(count)]
    from_each = np.array([D[own].min(axis=0) for own in members])
    between = np.array([from_each[:, own].min(axis=1) for own in members])
    return naive.spanning_lengths(between.__getitem__, count)


def assert_joined(graph, plain, D, rtol):
    """Check that a graph is the plain one in both directions, and the edges that join that."""
    assert (graph != graph.T).nnz == 0
    assert csgraph.connected_components(graph, directed=False)[0] == 1
    edges = graph.tocoo()
    assert_allclose(edges.data, D[edges.row, edges.col], rtol=1e-9, atol=1e-12)
    is_plain = (plain + plain.T).toarray()[edges.row, edges.col] > 0
    assert is_plain.sum() == (plain + plain.T).nnz
    added = np.sort(edges.data[~is_plain & (edges.row < edges.col)])
    assert len(added) > 1
    assert_allclose(added, joining_lengths(D, plain), rtol=rtol, atol=1e-12)


@pytest.mark.parametrize(("k", "include_self"), [(1, False), (1, True), (5, False), (5, True)])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "cityblock", "precomputed", "sparse"])
def test_components_are_joined_by_their_shortest_edges(metric, k, include_self):
    D = cdist(X, X, metric if metric in ("cosine", "cityblock") else "euclidean")
    rows = {"precomputed": D, "sparse": sparse.csr_array(X)}.get(metric, X)
    options = {"metric": metric.replace("sparse", "euclidean"), "include_self": include_self}
    graph = kneighbors_graph(rows, k, mode="distance", connected=True, **options)
    for row in np.split(graph.data, graph.indptr[1:-1]):
        assert len(row) >= k
        assert (np.diff(row) >= 0).all()
    ones = kneighbors_graph(rows, k, connected=True, **options)
    assert_array_equal(ones.indices, graph.indices)
    assert_array_equal(ones.data, 1)
    assert_joined(graph, kneighbors_graph(rows, k, **options), D, rtol=1e-9)


def test_few_rows_outside_the_largest_component_are_joined_exactly(monkeypatch):
    monkeypatch.setattr(own_neighbors, "MIN_JOINED_ROWS", 1000)
    rows, _ = make_blobs([1200, 300, *[50] * 20], 16, random_state=0)
    graph = kneighbors_graph(rows, 8, mode="distance", connected=True, random_state=0)
    assert_joined(graph, kneighbors_graph(rows, 8, random_state=0), cdist(rows, rows), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The default value of `copy`")
def test_hdbscan():
    graph = kneighbors_graph(X, 10, mode="distance", include_self=True, connected=True)
    labels = HDBSCAN(20, min_samples=5, metric="precomputed").fit_predict(graph)
    assert adjusted_rand_score(labels, HDBSCAN(20, min_samples=5).fit_predict(X)) == 1


@pytest.mark.filterwarnings("error")
def test_isomap():
    graph = kneighbors_graph(X, 10, mode="distance", connected=True)
    model = Isomap(n_neighbors=None, radius=np.inf, metric="precomputed").fit(graph)
    assert_allclose(model.dist_matrix_, csgraph.shortest_path(graph))
    assert np.isfinite(model.embedding_).all()


@pytest.mark.filterwarnings("error")
def test_spectral_and_agglomerative_clustering():
    graph = kneighbors_graph(X, 15, connected=True)
    spectral = SpectralClustering(6, affinity="precomputed", random_state=0).fit_predict(graph)
    assert adjusted_rand_score(CLUSTERS, spectral) == 1
    ward = AgglomerativeClustering(6, connectivity=graph).fit_predict(X)
    assert adjusted_rand_score(CLUSTERS, ward) == 1


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (X, {"metric": "inner_product"}, "needs a true distance"),
        (sparse.csr_array(cdist(X, X)), {"metric": "precomputed"}, "distances of all pairs"),
        (SlackProjectionNeighbors().fit(X), {}, "the rows themselves"),
        (X, {"connected": "yes"}, "connected"),
    ],
)
def test_what_cannot_be_joined(rows, options, message):
    with pytest.raises(ValueError, match=message):
        kneighbors_graph(rows, 3, **{"connected": True} | options)
