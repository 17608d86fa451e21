"""Exact searches among lines against the naive answer, and geometry that is hard on rounding."""

import pickle

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skprox import LineNeighbors
from skprox.lines import _tree
from tests import naive
from tests.helpers import (
    assert_identical,
    assert_same_neighbors,
    assert_valid_kneighbors,
    masked,
    normal,
)

EXTENTS = ["line", "ray", "segment"]


def random_problem(n_lines, n_queries, width):
    """Gaussian anchors, directions and queries."""
    return normal(n_lines, width), normal(n_lines, width, seed=1), normal(n_queries, width, seed=2)


@pytest.fixture(params=[("brute", 2), ("index", 2), ("index", 20)], ids=["brute", "tree", "ivf"])
def solve(request):
    """A function that gives the distances from a query to lines in the plane, in order of id.

    Each backend takes a turn. Columns of zeros make the rows wide enough for the IVF index.
    """
    algorithm, width = request.param

    def padded(rows):
        return np.pad(np.float64(rows), [(0, 0), (0, width - 2)])

    def distances(query, anchors, directions, extent="line"):
        queries = padded([query])
        model = LineNeighbors(len(anchors), extent=extent, algorithm=algorithm, random_state=0)
        model.fit(padded(anchors), directions=padded(directions))
        found, ids = model.kneighbors(queries)

        # Searches that can rule lines out must find the nearest one too.
        nearest = ids[0, 0]
        assert model.kneighbors(queries, 1, return_distance=False)[0, 0] == nearest
        assert nearest in model.radius_neighbors(queries, found[0, 0], return_distance=False)[0]
        return found[0, np.argsort(ids[0])]

    return distances


@pytest.mark.parametrize("algorithm", ["brute", "index"])
@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 1000),
    n_lines=st.integers(1, 400),
    width=st.sampled_from([2, 3, 4, 5, 21]),
    extent=st.sampled_from(EXTENTS),
    length=st.sampled_from([0.01, 1.0, 100.0]),
    offset=st.sampled_from([0.0, 1e4]),
)
def test_matches_the_naive_search(algorithm, seed, n_lines, width, extent, length, offset):
    rng = np.random.default_rng(seed)
    X = normal(n_lines, width, seed + 1) + offset
    queries = normal(7, width, seed + 2) + offset
    directions = length * rng.normal(size=X.shape)
    is_point = rng.random(n_lines) < 0.1
    directions[is_point] = 0
    mask = rng.random(n_lines) < 0.7
    mask[0] = True
    model = LineNeighbors(extent=extent, algorithm=algorithm, recall=1.0, random_state=0)
    model.fit(X, directions=directions)

    D = naive.line_distances(queries, X, directions, extent)
    k = min(mask.sum(), 6)
    assert_same_neighbors(model.kneighbors(queries, k), naive.kneighbors(D, k))
    assert_same_neighbors(model.kneighbors(queries, k, mask=mask), naive.kneighbors(D, k, mask))
    radii = np.quantile(D, 0.2, axis=1) * 1.001
    _, found = model.radius_neighbors(queries, radii, mask=mask)
    for ids, row, radius in zip(found, masked(D, mask), radii, strict=True):
        assert_array_equal(ids, np.flatnonzero(row <= radius))


def test_parallel_identical_and_crossing_lines(solve):
    anchors = [[0, 0], [7, 0], [0, 2], [3, -9]]
    directions = [[1, 0], [-5, 0], [2, 0], [0, 1]]
    assert_allclose(solve([1, 0.5], anchors, directions), [0.5, 0.5, 1.5, 2])
    assert_array_equal(solve([3, 0], anchors, directions), [0, 0, 2, 0])


@pytest.mark.parametrize(
    ("extent", "expected"), [("line", [4, 4, 5]), ("ray", [4, 5, 5]), ("segment", [5, 5, 5])]
)
def test_a_short_direction_is_still_one_and_zero_is_a_point(solve, extent, expected):
    directions = [[1e-200, 0], [-1e-200, 0], [0, 0]]
    assert_allclose(solve([3, 4], np.zeros((3, 2)), directions, extent), expected)


@pytest.mark.parametrize("extent", EXTENTS)
def test_a_far_anchor_does_not_cancel(solve, extent):
    directions = np.array([[3, 4], [4, -3], [1, 0]]) * 4e8
    anchors = np.array([[0, 0], [0, 0], [0, 0.5]]) - directions / 2
    assert_allclose(solve([0.04, -0.03], anchors, directions, extent), [0.05, 0, 0.53], atol=1e-6)


@pytest.mark.parametrize("scale", [1e-200, 1e-25, 1e25, 1e200])
@pytest.mark.parametrize("extent", EXTENTS)
def test_extreme_scales(solve, scale, extent):
    X = normal(60, 2)
    directions = normal(60, 2, seed=1)
    query = np.array([0.3, 0.1])
    expected = naive.line_distances([query], X, directions, extent)[0] * scale
    assert_allclose(solve(query * scale, X * scale, directions * scale, extent), expected)


@pytest.mark.parametrize("algorithm", ["brute", "index"])
def test_equal_anchors_are_not_duplicates_and_ties_go_to_the_lowest_id(algorithm):
    X = np.zeros((9000, 2))
    directions = np.tile([1.0, 0.0], (9000, 1))
    directions[-1] = 0, 1
    model = LineNeighbors(3, algorithm=algorithm).fit(X, directions=directions)
    _, ids = model.kneighbors(np.tile([1.0, 5.0], (600, 1)))
    assert_array_equal(ids, [[8999, 0, 1]] * 600)


@pytest.mark.parametrize("extent", EXTENTS)
def test_tree_follows_updates_and_saving(extent):
    X, directions, queries = random_problem(n_lines=3000, n_queries=40, width=3)
    model = LineNeighbors(extent=extent, algorithm="index")
    model.fit(X[:2500], directions=directions[:2500])
    for start, stop in (2500, 2900), (2900, 2990), (2990, 2991), (2991, 3000):
        model.partial_fit(X[start:stop], directions=directions[start:stop])

    D = naive.line_distances(queries, X, directions, extent)
    alive = np.ones(3000, bool)
    nearest_lines = D.argmin(axis=1)
    half_of_the_lines = np.flatnonzero(D[0] > np.median(D[0]))  # enough to rebuild the tree
    for removed in nearest_lines, half_of_the_lines:
        removed = removed[alive[removed]]
        alive[removed] = False
        model.remove(removed)
        found = pickle.loads(pickle.dumps(model)).kneighbors(queries)
        assert_same_neighbors(found, naive.kneighbors(D, 5, alive))
        distances, _ = found
        in_balls = model.radius_neighbors(queries, distances[:, -1], sort_results=True)
        assert_identical(in_balls, found)


@pytest.mark.parametrize("extent", EXTENTS)
def test_tree_built_in_blocks_is_the_same(monkeypatch, extent):
    X, directions, queries = random_problem(n_lines=3001, n_queries=40, width=2)
    model = LineNeighbors(extent=extent, algorithm="index", random_state=0)
    at_once = joblib.hash(model.fit(X, directions=directions))
    monkeypatch.setattr(_tree, "_LEVELS_IN_CACHE", 2)
    assert joblib.hash(model.fit(X, directions=directions)) == at_once
    D = naive.line_distances(queries, X, directions, extent)
    assert_same_neighbors(model.kneighbors(queries), naive.kneighbors(D, 5))


def test_tree_serves_a_large_k_and_a_narrow_mask():
    X, directions, queries = random_problem(n_lines=2000, n_queries=5, width=2)
    model = LineNeighbors(algorithm="index").fit(X, directions=directions)
    D = naive.line_distances(queries, X, directions)
    mask = np.arange(2000) < 3
    assert_valid_kneighbors(D, model.kneighbors(queries, 900))
    assert_same_neighbors(model.kneighbors(queries, 2, mask=mask), naive.kneighbors(D, 2, mask))


@pytest.mark.parametrize("extent", EXTENTS)
def test_closest_points(extent):
    X, directions, queries = random_problem(n_lines=50, n_queries=6, width=3)
    model = LineNeighbors(4, extent=extent).fit(X, directions=directions).remove(range(20))
    _, table_of_ids = model.kneighbors(queries)
    _, ragged_ids = model.radius_neighbors(queries, 0.6)
    for ids in table_of_ids, table_of_ids[:, 0], ragged_ids:
        found = model.closest_points(queries, ids)
        for query, points, own_ids in zip(queries, found, ids, strict=True):
            expected = naive.closest_points(query, anchors=X, directions=directions, extent=extent)
            assert_allclose(points, expected[own_ids], atol=1e-12)
