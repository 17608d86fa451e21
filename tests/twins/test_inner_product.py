"""Exact answers under the inner product, on every route, against the slow twin."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import skprox
from skprox._base import metrics
from tests import naive
from tests.helpers import assert_identical, assert_same_neighbors, col, grid, normal

METRIC = {"metric": "inner_product"}
ROUTES = ["dense", "sparse", "postings"]
every_route = pytest.mark.parametrize("route", ROUTES)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def fit(route, monkeypatch):
    """Return a function that fits an exact model on this route."""
    if route == "postings":
        monkeypatch.setattr(metrics, "MIN_COMPILED_ROWS", 0)

    def fitted(X):
        rows = sparse.csr_array(X) if route in ("sparse", "postings") else X
        return skprox.SlackProjectionNeighbors(recall=1.0, **METRIC).fit(rows)

    return fitted


def signed_grid(n_samples, seed):
    """Small whole numbers, half of them zero, with some rows of zeros."""
    X = (grid(n_samples, 6, seed) - 1) * (normal(n_samples, 6, seed) > 0)
    X[[1, 20]] = 0
    return X


@every_route
@pytest.mark.parametrize("signs", [np.abs, np.asarray], ids=["non-negative", "signed"])
def test_ties_go_to_the_lowest_id(small_blocks, fit, signs):
    X, queries = signs(signed_grid(230, 0)), signs(signed_grid(25, 1))
    D = naive.distances(queries, X, **METRIC)
    model = fit(X)
    for k in 7, 200:
        found = model.kneighbors(queries, k)
        assert_identical(found, naive.kneighbors(D, k))
        assert not np.signbit(found[0][found[0] == 0]).any()
    assert_identical(model.radius_neighbors(queries, 0.0), naive.radius_neighbors(D, 0.0))


@every_route
@pytest.mark.parametrize(
    ("row_scale", "query_scale"), [(1e-25, 1e-25), (1e25, 1e25), (1e200, 1e-190), (1e-300, 1e305)]
)
def test_extreme_scales(fit, row_scale, query_scale):
    dtype = np.float32 if row_scale == query_scale else np.float64
    X = (normal(90, 5) * row_scale).astype(dtype)
    queries = (normal(8, 5, seed=1) * query_scale).astype(dtype)
    expected = naive.kneighbors(naive.distances(queries, X, **METRIC), 4)
    assert_same_neighbors(fit(X).kneighbors(queries, 4), expected, rtol=1e-12, atol=0)


@every_route
def test_terms_that_overflow_and_cancel(fit):
    X = np.array([[2.0**600, -(2.0**600) * (1 - 2.0**-40)], [-(2.0**600), 0], [1, 1]])
    query = np.full(2, 2.0**440)
    first = -float(sum(Fraction(a) * Fraction(b) for a, b in zip(X[0], query, strict=True)))
    distances, ids = fit(X).kneighbors([query], 3)
    assert_array_equal(ids, [[0, 2, 1]])
    assert_array_equal(distances, [[first, -(2.0**441), np.inf]])


@every_route
@pytest.mark.parametrize("trouble", ["offset", "long row", "tiny values"])
def test_rounding_rules_no_neighbour_out(fit, trouble):
    X, queries = np.abs(normal(300, 8)), np.abs(normal(12, 8, seed=1))
    if trouble == "offset":
        X += 1e7
    elif trouble == "long row":
        X[5] *= -1e9
    else:
        X[:, :4] = 0
        X[250:, :4] = np.abs(normal(50, 4)) * 1e-60
        queries[:, 4:] = 0
    expected = naive.kneighbors(naive.distances(queries, X, **METRIC), 5)
    assert_same_neighbors(fit(X).kneighbors(queries, 5), expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize("algorithm", ["kd_tree", "ball_tree"])
def test_trees_refuse(algorithm):
    with pytest.raises(ValueError, match=f"inner_product.*not valid for algorithm='{algorithm}'"):
        skprox.SlackProjectionNeighbors(algorithm=algorithm, **METRIC).fit(normal(9, 2))


@pytest.mark.parametrize(
    "call",
    [
        lambda X: skprox.ApproxRNet(1.0, **METRIC).fit(X),
        lambda X: skprox.KCenter(2, **METRIC).fit(X),
        lambda X: skprox.RNetSampler(1.0, **METRIC).fit(X, np.arange(len(X)) % 2),
        lambda X: skprox.minimum_spanning_tree(X, **METRIC),
        lambda X: skprox.closest_pair(X, **METRIC),
    ],
)
def test_what_needs_a_true_distance_says_so(call):
    with pytest.raises(ValueError, match=r"needs a true distance.*may be negative.*cosine"):
        call(normal(9, 2))


def test_a_longer_row_beats_the_row_itself():
    model = skprox.SlackProjectionNeighbors(1, **METRIC).fit(col([1.0, 2.0, -3.0]))
    distances, ids = model.kneighbors(col([1.0, 2.0, -3.0]))
    assert_array_equal(ids, col([1, 1, 2]))
    assert_allclose(distances, col([-2, -4, -9]))
