"""Paths that owe the answer of farthest-first picks from the whole ball."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.neighbors import KNeighborsClassifier, RadiusNeighborsClassifier
from sklearn.utils.estimator_checks import check_estimator

from skprox import DiverseRadiusNeighbors
from tests import naive
from tests.diverse.naive import picks
from tests.helpers import col, graph_rows, grid, masked, normal


@pytest.fixture(params=["auto", "index"])
def make(request):
    return functools.partial(
        DiverseRadiusNeighbors, algorithm=request.param, recall=1.0, random_state=0
    )


def lists(ids):
    return [row.tolist() for row in ids]


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_gaps_too_close_for_codes_are_settled_by_true_distance(metric, scale):
    X = np.eye(30) + 1e-9 * normal(30, 30)
    model = DiverseRadiusNeighbors(8, radius=np.inf, metric=metric, algorithm="index", recall=1.0)
    model.fit(X * scale)
    between = naive.distances(X, X, metric)
    for diversity in 1.0, 0.4:
        ids = model.radius_neighbors(X[:5] * scale, diversity=diversity)[1]
        assert lists(ids) == [
            picks(d, between, np.inf, 8, diversity=diversity) for d in between[:5]
        ]


@pytest.mark.parametrize("algorithm", ["brute", "auto", "index"])
@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 1000),
    n_rows=st.integers(1, 40),
    k=st.integers(1, 8),
    eps=st.sampled_from([0.0, 0.5]),
    n_candidates=st.none() | st.integers(1, 12),
    asks_fitted=st.booleans(),
    share=st.sampled_from([1.0, 0.6]),
    diversity=st.sampled_from([1.0, 0.75, 0.5, 0.0]),
)
def test_matches_twin(algorithm, seed, n_rows, k, eps, n_candidates, asks_fitted, share, diversity):
    X, rng = np.float32(grid(n_rows, 2, seed)), np.random.default_rng(seed)
    queries = None if asks_fitted else np.float32(grid(5, 2, seed + 1))
    mask, between = rng.random(n_rows) < share, naive.distances(X, X)
    D = masked(between if asks_fitted else naive.distances(queries, X), mask)
    if asks_fitted:
        np.fill_diagonal(D, np.inf)
    model = DiverseRadiusNeighbors(
        radius=2.0, eps=eps, n_candidates=n_candidates, algorithm=algorithm, recall=1.0
    )
    model.set_params(diversity=diversity, random_state=0).fit(X)
    radii = rng.integers(0, 4, len(D))
    distances, ids = model.radius_neighbors(queries, radii, n_neighbors=k, mask=mask)
    for row, radius, found, some in zip(D, radii, distances, ids, strict=True):
        assert list(some) == picks(
            row, between, radius * (1 + eps), k, n_candidates, False, diversity
        )
        assert_allclose(found, row[some])
    if k + asks_fitted > mask.sum():
        with pytest.raises(ValueError, match="Expected n_neighbors"):
            model.kneighbors(queries, k, mask=mask)
    else:
        reach = np.inf if n_candidates else 2 * (1 + eps)
        expected = [picks(row, between, reach, k, n_candidates, True, diversity) for row in D]
        assert lists(model.kneighbors(queries, k, False, mask=mask)) == expected


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_order_at_any_scale(make, scale):
    model = make(3, radius=2.0 * scale).fit(col(np.float32([0.5, 1, 0]) * np.float32(scale)))
    distances, ids = model.radius_neighbors(col(np.float32([0, 9 * scale])))
    assert lists(ids) == [[2, 1, 0], []]
    assert_allclose(distances[0], scale * np.array([0, 1, 0.5]), rtol=1e-6)
    assert lists(model.radius_neighbors([[0]], sort_results=True)[1]) == [[2, 0, 1]]
    with pytest.raises(ValueError, match="return_distance"):
        model.radius_neighbors([[0]], return_distance=False, sort_results=True)


def test_copies_count_once_until_filling_up(make):
    X = np.ones((200, 2), np.float32)
    model = make(3).fit(X)
    assert lists(model.radius_neighbors(X[:1])[1]) == [[0]]
    assert lists(model.kneighbors(X[:1])[1]) == [[0, 1, 2]]


def test_zero_rows_under_cosine_are_picked_once(make):
    X = np.float32([[0, 0], [1, 0], [0, 1]])
    model = make(5, radius=2.0, metric="cosine").fit(X)
    assert lists(model.radius_neighbors(X[:2])[1]) == [[0, 1, 2], [1, 0, 2]]


def test_updates(make):
    X = col(np.float32([0, 1, 2, 3]))
    model = make(3, radius=9.0).partial_fit(X[:3]).remove([0]).partial_fit(X[3:])
    assert lists(model.kneighbors(X[:1])[1]) == [[1, 3, 2]]
    assert lists(model.radius_neighbors()[1]) == [[2, 3], [1, 3], [2, 1]]
    assert lists(model.near_neighbor(X[:2], 0.5)) == [[np.inf, 0], [-1, 1]]
    assert lists(model.remove([1, 2, 3]).radius_neighbors(X[:1])[1]) == [[]]
    assert model.score(X) == 1
    assert lists(model.partial_fit(X[:2]).radius_neighbors(X[:1])[1]) == [[4, 5]]


@pytest.mark.filterwarnings("ignore:Data was converted to boolean")
@pytest.mark.parametrize("algorithm", ["auto", "index", "coreset", "robust_coreset"])
@pytest.mark.parametrize(
    ("metric", "form"),
    [
        *((name, np.asarray) for name in ["sqeuclidean", "correlation", "manhattan", "hamming"]),
        *((name, sparse.csr_matrix) for name in ["cosine", "jaccard"]),
    ],
)
def test_metrics(metric, form, algorithm):
    X = np.float32(normal(60, 24) > 0 if metric in ("hamming", "jaccard") else normal(60, 24))
    D = naive.distances(X, X, metric)
    np.fill_diagonal(D, 0)
    reach = 1.0001 * np.median(D)
    model = DiverseRadiusNeighbors(
        4, radius=reach / 2.5, eps=1.5, metric=metric, algorithm=algorithm, random_state=0
    )
    exact = model.fit(form(X)).radius_neighbors(form(X[:8]), recall=1.0)[1]
    assert lists(exact) == [picks(row, D, reach, 4) for row in D[:8]]
    if "coreset" not in algorithm:
        nearer = model.radius_neighbors(form(X[:8]), diversity=0.37, recall=1.0)[1]
        assert lists(nearer) == [picks(row, D, reach, 4, diversity=0.37) for row in D[:8]]
    distances, ids = model.radius_neighbors(form(X[:8]))
    for row, found, some in zip(D[:8], distances, ids, strict=True):
        assert_allclose(found, row[some], atol=1e-6)
        assert len(set(some)) == len(some) > 0
        assert found.max() <= reach


@pytest.mark.parametrize(
    ("options", "name", "params"),
    [
        ({"metric": "chebyshev"}, "chebyshev", {}),
        ({"metric": "minkowski", "p": 1.5, "algorithm": "index"}, "minkowski", {"p": 1.5}),
        ({"metric": "canberra"}, "canberra", {}),
        ({"metric": lambda a, b: np.abs(a - b).sum()}, "cityblock", {}),
    ],
)
def test_further_metrics(options, name, params):
    X = np.float32(normal(60, 24))
    D = cdist(X, X, name, **params)
    radius = 1.0001 * np.median(D)
    model = DiverseRadiusNeighbors(4, radius=radius, recall=1.0, **options).fit(X)
    assert lists(model.radius_neighbors(X[:8])[1]) == [picks(row, D, radius, 4) for row in D[:8]]
    nearer = model.radius_neighbors(X[:8], diversity=0.37)[1]
    assert lists(nearer) == [picks(row, D, radius, 4, diversity=0.37) for row in D[:8]]


@pytest.mark.parametrize("mode", ["distance", "radius"])
def test_classifiers_take_the_graphs(make, mode):
    y = np.arange(60) % 2
    X = np.float32(normal(60, 3) + 20 * col(y))
    graph = make(4, radius=3.0, mode=mode).fit_transform(X)
    assert all((np.diff(row) >= 0).all() for row in graph_rows(graph)[0])
    classifier = KNeighborsClassifier(4) if mode == "distance" else RadiusNeighborsClassifier(3.0)
    assert classifier.set_params(metric="precomputed").fit(graph, y).score(graph, y) == 1


@pytest.mark.parametrize(
    "algorithm",
    [
        "auto",
        *(
            pytest.param(name, marks=pytest.mark.integration)
            for name in ("index", "robust_coreset")
        ),
    ],
)
def test_estimator_checks(algorithm):
    check_estimator(DiverseRadiusNeighbors(algorithm=algorithm), on_skip=None)
