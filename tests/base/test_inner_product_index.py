"""Indexes of inner products: recall on unlike queries, long rows, updates and saving."""

import copy
import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import skprox
from skprox import HypercubeLSHNeighbors, SlackProjectionNeighbors
from skprox._engine.exact.brute import Brute
from skprox._engine.ivf import fused
from tests import naive
from tests.helpers import (
    N_CORPUS,
    POINT_INDEXES,
    assert_identical,
    assert_radius_recall,
    assert_same_neighbors,
    assert_share_reaches,
    assert_valid_kneighbors,
    assert_valid_radius_neighbors,
    col,
    graph_rows,
    kth_distance,
    masked,
    normal,
    structured,
)

K = 10
METRIC = {"metric": "inner_product"}
ROUTES = {
    "auto": (SlackProjectionNeighbors, {}),
    "learned": (HypercubeLSHNeighbors, {"algorithm": "index"}),
    "random": (HypercubeLSHNeighbors, {"algorithm": "index", "hashing": "random", "n_tables": 2}),
    "tables": (HypercubeLSHNeighbors, {"algorithm": "tables"}),
    "sparse cubes": (HypercubeLSHNeighbors, {"algorithm": "index"}),
    "sparse tables": (HypercubeLSHNeighbors, {"algorithm": "tables"}),
}
every_route = pytest.mark.parametrize("route", ROUTES)
pytestmark = pytest.mark.filterwarnings("error")


def of_many_lengths(X):
    return np.float32(X * np.exp(0.3 * normal(len(X), 1, seed=5)))


@functools.cache
def rows_of(route):
    X = of_many_lengths(structured(N_CORPUS if route == "auto" else 1500))
    return X * (np.abs(X) > 1) if "sparse" in route else X


@functools.cache
def model_of(route):
    """Return a fitted model. Copy it before changing it."""
    estimator, options = ROUTES[route]
    X = sparse.csr_array(rows_of(route)) if "sparse" in route else rows_of(route)
    return estimator(K, random_state=0, **METRIC, **options).fit(X)


def distances(queries, X):
    return 0.0 - np.float64(queries) @ np.float64(X).T


def assert_recall(D, ids, target=0.95):
    limits = kth_distance(D, ids.shape[1])
    is_found = np.take_along_axis(D, ids, axis=1) <= col(limits + 1e-9 * np.abs(limits))
    assert_share_reaches(is_found.sum(axis=1), np.full(len(ids), ids.shape[1]), target)


QUERIES = structured(120, seed=1)
UNLIKE = {
    "other clusters": structured(150, seed=1, source=1),
    "noise": normal(150, 64, seed=2),
    "one column": np.eye(64),
    "negated": -QUERIES,
}


@every_route
def test_recall_and_true_distances(route):
    model = model_of(route)
    assert model.algorithm_ == ("tables" if "tables" in route else "index")
    D = distances(QUERIES, rows_of(route))
    found = model.kneighbors(QUERIES)
    assert_valid_kneighbors(D, found)
    assert_recall(D, found[1])
    expected = naive.kneighbors(naive.distances(QUERIES[:9], rows_of(route), **METRIC), K)
    assert_same_neighbors(model.kneighbors(QUERIES[:9], recall=1.0), expected)


@pytest.mark.parametrize("route", ["auto", "learned"])
@pytest.mark.parametrize("kind", UNLIKE)
def test_recall_holds_on_queries_of_another_source(route, kind):
    queries = np.float32(UNLIKE[kind])
    assert_recall(distances(queries, rows_of(route)), model_of(route).kneighbors(queries)[1])


def test_the_index_answers_typical_queries_itself_in_one_kernel(monkeypatch):
    model = model_of("auto")
    batch = model.kneighbors(QUERIES)
    calls = []
    search = fused.SingleSearch.__call__
    monkeypatch.setattr(fused.SingleSearch, "__call__", lambda *a: calls.append(0) or search(*a))
    monkeypatch.delattr(Brute, "nearest")
    model = copy.deepcopy(model)
    alone = [model.kneighbors(query[None]) for query in QUERIES[:20]]
    assert_identical(tuple(map(np.vstack, zip(*alone, strict=True))), [a[:20] for a in batch])
    assert len(calls) >= len(alone) - 1


@every_route
def test_the_length_of_a_query_changes_no_neighbour(route):
    model = model_of(route)
    distances, ids = model.kneighbors(QUERIES[:20])
    for factor in np.float32([2.0**-90, 2.0**90]):
        assert_identical(model.kneighbors(QUERIES[:20] * factor), (distances * factor, ids))


@every_route
def test_a_query_of_zeros_gets_the_lowest_ids(route):
    queries = np.vstack([QUERIES[:2], np.zeros((1, 64), np.float32)])
    distances, ids = model_of(route).kneighbors(queries)
    assert_array_equal(ids[2], np.arange(K))
    assert distances[2].tobytes() == np.zeros(K).tobytes()


@pytest.mark.parametrize("route", ["auto", "sparse cubes"])
def test_negative_radii(route):
    model = model_of(route)
    D = distances(QUERIES, rows_of(route))
    radii = kth_distance(D, 15) + 1e-6
    assert radii.max() < 0
    balls = model.radius_neighbors(QUERIES, radii)
    assert_valid_radius_neighbors(D, balls, radii)
    assert_radius_recall(D, balls[1], radii, 0.95)
    near, ids = model.near_neighbor(QUERIES, radii, eps=0.0)
    assert (near[ids >= 0] <= radii[ids >= 0]).all()
    assert np.mean(ids >= 0) > 0.95


@pytest.mark.parametrize("route", ["auto", "tables", "sparse cubes"])
def test_rows_longer_than_any_seen_are_found_until_removed(route):
    X = rows_of(route)
    long_rows = np.float32(normal(20, 64, seed=3) * col(np.geomspace(10, 100, 20)))
    model = copy.deepcopy(model_of(route)).partial_fit(long_rows)
    model = model.calibrate(QUERIES)  # which puts waiting rows in the index
    model = pickle.loads(pickle.dumps(model))
    D = distances(QUERIES, np.vstack([X, long_rows]))
    found = model.kneighbors(QUERIES)
    assert_valid_kneighbors(D, found)
    assert_array_equal(found[1][:, 0], D.argmin(axis=1))
    assert_recall(D, found[1])
    for query, best in zip(QUERIES[:3], D.argmin(axis=1), strict=False):
        assert model.kneighbors(query[None])[1][0, 0] == best

    model.remove(len(X) + np.arange(20))
    assert_recall(D[:, : len(X)], model.kneighbors(QUERIES)[1])


def test_many_long_rows_make_the_model_retrain():
    X = rows_of("learned")
    long_rows = 30 * structured(100, seed=4)
    model = copy.deepcopy(model_of("learned")).partial_fit(long_rows)
    assert not model._model.backend.long_rows
    assert_recall(distances(QUERIES, np.vstack([X, long_rows])), model.kneighbors(QUERIES)[1])


def test_recall_holds_without_the_longest_rows():
    X = rows_of("auto")
    lengths = np.linalg.norm(X, axis=1)
    is_kept = lengths < np.quantile(lengths, 0.8)
    D = masked(distances(QUERIES, X), is_kept)
    assert_recall(D, model_of("auto").kneighbors(QUERIES, mask=is_kept)[1])
    model = copy.deepcopy(model_of("auto")).remove(np.flatnonzero(~is_kept))
    assert model.score(QUERIES) >= model_of("auto").score(QUERIES)
    assert_recall(D, model.kneighbors(QUERIES)[1])


HARD_ROWS = {
    "an outlier": lambda X: np.vstack([np.full((1, 64), -1e20, np.float32), X]),
    "an offset": lambda X: X + np.float32(1e4),
    "tiny": lambda X: np.float64(X) * 1e-200,
    "huge": lambda X: np.float64(X[:300]) * 1e302,
    "mostly zeros": lambda X: X * (col(np.arange(len(X))) % 3 == 0),
    "copies": lambda X: np.ones_like(X[:300]),
    "two columns": lambda X: X[:, :2],
    "fifteen rows": lambda X: X[:15],
}


@pytest.mark.parametrize("kind", HARD_ROWS)
def test_hard_rows(kind):
    X = HARD_ROWS[kind](rows_of("learned"))
    queries = QUERIES[:, : X.shape[1]]
    model = SlackProjectionNeighbors(K, algorithm="index", random_state=0, **METRIC).fit(X)
    found = model.kneighbors(queries)
    D = distances(queries, X)
    assert_allclose(found[0], np.take_along_axis(D, found[1], axis=1), rtol=1e-9)
    assert_recall(D, found[1])


@pytest.mark.parametrize("algorithm", ["projected_tree", "grid", "net_grid", "ring_cover"])
def test_the_papers_structures_refuse(algorithm):
    estimator = POINT_INDEXES[algorithm == "ring_cover"]
    with pytest.raises(ValueError, match=f"algorithm='{algorithm}' needs a true distance"):
        estimator(algorithm=algorithm, **METRIC).fit(normal(9, 2))


@pytest.mark.parametrize("include_self", [False, True])
def test_graph_functions(include_self):
    X = of_many_lengths(normal(60, 3))
    D = naive.distances(X, X, **METRIC)
    assert (D.argmin(axis=1) != np.arange(len(X))).any()
    if not include_self:
        np.fill_diagonal(D, np.inf)
    options = METRIC | {"mode": "distance", "include_self": include_self}
    graph = skprox.kneighbors_graph(X, 3, **options)
    assert_same_neighbors(graph_rows(graph), naive.kneighbors(D, 3))
    graph = skprox.radius_neighbors_graph(X, -1.0, **options)
    assert_same_neighbors(graph_rows(graph), naive.radius_neighbors(D, -1.0))
