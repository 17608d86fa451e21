"""Metrics, rows and assertions that the tests of nets share."""

import functools
from typing import NamedTuple

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse import csgraph

from tests import naive
from tests.helpers import structured

ALGORITHMS = ["index", "brute"]  # "auto" chooses between those two
ROUNDING = 1e-9  # between two ways to compute one distance

seeded = functools.partial(settings, derandomize=True, deadline=None, database=None)


class Case(NamedTuple):
    """A metric, and whether its rows are given as a sparse array."""

    metric: str
    is_sparse: bool = False
    p: float = 2

    def __str__(self):
        return f"{self.metric}-sparse" if self.is_sparse else self.metric

    @property
    def options(self):
        return {"metric": self.metric, "p": self.p}

    def given(self, X):
        """Return dense rows in the format in which this case passes them."""
        return sparse.csr_array(X) if self.is_sparse else X

    def distances(self, queries, X):
        return naive.distances(queries, X, **self.options)

    def rows(self, n_samples, seed=0):
        """Clustered rows, many of whose values are zero."""
        X = structured(n_samples, seed, n_features=24)
        return np.maximum(np.round(X) if self.metric == "hamming" else X, 0)


EUCLIDEAN = Case("euclidean")
SPARSE_METRICS = ["euclidean", "sqeuclidean", "cosine", "manhattan", "jaccard"]
CASES = [
    *(Case(metric) for metric in [*SPARSE_METRICS, "correlation", "hamming"]),
    *(Case(metric, is_sparse=True) for metric in SPARSE_METRICS),
    Case("minkowski", p=3),
    Case("minkowski", is_sparse=True, p=3),
]
# No index serves a power beyond 2.
INDEXED_CASES = [case._replace(p=1.5) if case.p > 2 else case for case in CASES]


@st.composite
def small_rows(draw, min_samples=1):
    """Float32 rows: real numbers, or whole ones that are full of ties, duplicates and zeros."""
    n_samples = draw(st.integers(min_samples, 60))
    n_features = draw(st.sampled_from([2, 3, 9, 20]))
    shape = (n_samples, n_features)
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    X = rng.integers(-1, 3, shape) if draw(st.booleans()) else rng.normal(size=shape)
    is_kept = rng.random(shape) < 0.7
    return (X * is_kept).astype(np.float32)


def without_diagonal(D):
    return np.where(np.eye(len(D), dtype=bool), np.inf, D)


def nearest_distances(X, case=EUCLIDEAN):
    """Return each row's distance to the nearest other row."""
    if case.metric == "euclidean" and len(X) > 500:
        return naive.nearest_other(naive.euclidean_rows(X), np.arange(len(X)))
    return without_diagonal(case.distances(X, X)).min(axis=1)


def assert_covers(net, X, case=EUCLIDEAN):
    """Check the covering, and that the fitted attributes agree with one another."""
    centres = net.center_indices_
    labels = net.labels_
    assert labels.shape == (len(X),)
    assert (np.diff(centres) > 0).all()
    assert_array_equal(labels[centres], np.arange(len(centres)))
    assert_array_equal(net.weights_, np.bincount(labels))
    assert sparse.issparse(net.cluster_centers_) == case.is_sparse
    assert_array_equal(sparse.csr_array(net.cluster_centers_).toarray(), X[centres])
    absolute_rounding = 0 if case == EUCLIDEAN else 1e-14
    covering_radius = (1 + net.eps) * net.radius * (1 + ROUNDING) + absolute_rounding
    for label, centre in enumerate(centres):
        # Under cosine a zero row is at distance 1 even from itself, so the centre is left out.
        members = np.flatnonzero(labels == label)
        others = members[members != centre]
        assert (case.distances(X[[centre]], X[others]) <= covering_radius).all()


def assert_net(net, X, case=EUCLIDEAN):
    """Check the covering and the packing."""
    assert_covers(net, X, case)
    assert nearest_distances(X[net.center_indices_], case).min() >= net.radius * (1 - ROUNDING)


def assert_pair(result, X, case=EUCLIDEAN):
    """Check that (distance, i, j) names two rows at that distance."""
    distance, i, j = result
    assert i != j
    assert_allclose(distance, case.distances(X[[i]], X[[j]])[0, 0], rtol=ROUNDING, atol=1e-14)


def assert_spans(tree, X, case=EUCLIDEAN):
    """Check that (edges, lengths) joins all rows, by true distances in ascending order."""
    edges, lengths = tree
    assert (edges.shape, lengths.shape) == ((len(X) - 1, 2), (len(X) - 1,))
    assert (edges[:, 0] < edges[:, 1]).all()
    assert (np.diff(lengths) >= 0).all()
    graph = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (len(X), len(X)))
    assert csgraph.connected_components(graph, directed=False)[0] == 1
    expected = [case.distances(X[[i]], X[[j]])[0, 0] for i, j in edges]
    assert_allclose(lengths, expected, rtol=ROUNDING, atol=1e-14)


def assert_duplicates(result, X, radius, case=EUCLIDEAN):
    """Check that each dropped row names a kept row within the radius, at its true distance."""
    assert_array_equal(result.keep, result.duplicate_of == np.arange(len(X)))
    assert result.keep[result.duplicate_of].all()
    assert not result.distance[result.keep].any()
    assert (result.distance <= radius).all()
    dropped = np.flatnonzero(~result.keep)
    true = [case.distances(X[[row]], X[[result.duplicate_of[row]]])[0, 0] for row in dropped]
    assert_allclose(result.distance[dropped], true, rtol=ROUNDING, atol=1e-14)


def planted(case, n_rows, n_copies):
    """Rows, changed copies of some, and a radius that holds the copies, which lie near its rim."""
    rng = np.random.default_rng(0)
    if case.metric in ("jaccard", "hamming"):
        X = (rng.random((n_rows, 96)) < 0.4).astype(np.float32)
        copies = X[: 4 * n_copies].copy()
        for row in copies:
            flipped = rng.choice(96, 6, replace=False)
            row[flipped] = 1 - row[flipped]
    else:
        X = structured(n_rows, n_features=24)
        copies = X[: 4 * n_copies] + 0.2 * rng.normal(size=(4 * n_copies, 24)).astype(np.float32)
    gaps = np.array([case.distances(copies[[i]], X[[i]])[0, 0] for i in range(len(copies))])
    chosen = np.argsort(gaps)[n_copies : 2 * n_copies]
    return X, copies[chosen], gaps[chosen].max() * (1 + 1e-6)
