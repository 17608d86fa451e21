"""The predictors with a radius, against scikit-learn's radius estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.neighbors import (
    KNeighborsRegressor,
    RadiusNeighborsClassifier,
    RadiusNeighborsRegressor,
)

from skprox import (
    CurveNeighbors,
    DiverseRadiusNeighbors,
    LineNeighbors,
    ProximityClassifier,
    ProximityRegressor,
    SlackProjectionNeighbors,
)
from skprox._engine.runtime.memory import TooLargeError
from skprox.predictors import _votes
from tests.helpers import structured
from tests.predictors.cases import LABELS, NUMBERS, QUERIES, X

RADIUS = 1.1  # leaves some queries, and some fitted rows, without a neighbour
NO_NEIGHBORS = "no neighbors within specified radius"


def by_share_of_the_farthest(distances):
    """Written for scikit-learn's array of arrays, and dependent on each whole ball."""
    weights = np.empty(len(distances), object)
    for query, ball in enumerate(distances):
        weights[query] = 2 - ball / (1 + ball.max(initial=0))
    return weights


WEIGHTS = ["uniform", "distance", by_share_of_the_farthest]


@pytest.fixture(autouse=True)
def several_batches(monkeypatch):
    monkeypatch.setattr(_votes, "_PAIRS_AT_ONCE", 500)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize(
    ("y", "label"), [(LABELS[:, 0], "most_frequent"), (LABELS, ["bee", "cat", "ant"])]
)
def test_classifier_matches(weights, y, label, algorithm):
    params = {"radius": RADIUS, "weights": weights, "outlier_label": label}
    ours = ProximityClassifier(algorithm=algorithm, **params).fit(X, y)
    theirs = RadiusNeighborsClassifier(**params).fit(X, y)
    for queries in QUERIES, None:
        assert_array_equal(ours.predict(queries), theirs.predict(queries), strict=True)
        assert_allclose(ours.predict_proba(queries), theirs.predict_proba(queries))


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("y", [NUMBERS[:, 0], NUMBERS])
def test_regressor_matches(weights, y):
    ours = ProximityRegressor(radius=RADIUS, weights=weights).fit(X, y)
    theirs = RadiusNeighborsRegressor(RADIUS, weights=weights).fit(X, y.astype(float))
    with pytest.warns(UserWarning, match=NO_NEIGHBORS):
        expected = theirs.predict(QUERIES)
    with pytest.warns(UserWarning, match=NO_NEIGHBORS):
        predicted = ours.predict(QUERIES)
    assert predicted.shape == expected.shape
    assert_allclose(predicted, expected)
    assert (ours.radius_neighbors_graph() != theirs.radius_neighbors_graph()).nnz == 0


def test_the_queries_are_those_of_the_kind_of_predictor():
    for method in "kneighbors", "kneighbors_graph", "radius_neighbors", "radius_neighbors_graph":
        assert hasattr(ProximityRegressor(), method) == hasattr(KNeighborsRegressor, method)
        assert hasattr(ProximityRegressor(radius=1), method) != hasattr(KNeighborsRegressor, method)


def test_outliers():
    model = ProximityClassifier(radius=9.0).fit(X, LABELS[:, 0])
    queries = np.vstack([X[:20], [[99] * 4]])
    with pytest.raises(ValueError, match=r"No neighbors found for test samples array\(\[20\]"):
        model.predict(queries)
    model.set_params(outlier_label="unknown")
    with pytest.warns(UserWarning, match="not in training classes"):
        assert model.predict(queries)[-1] == "unknown"
    with pytest.warns(UserWarning, match="not in training classes"):
        assert_allclose(model.predict_proba(queries).sum(axis=1), [1] * 20 + [0])


def test_a_ball_without_weight_is_empty():
    model = ProximityRegressor(radius=2.0, weights=lambda distances: distances < 1)
    with pytest.warns(UserWarning, match=NO_NEIGHBORS):
        assert_array_equal(model.fit([[0.0]], [7]).predict([[0.5], [1.5]]), [7, np.nan])


def test_a_miss_of_the_index_makes_no_outlier():
    rows, queries = np.split(structured(3300), [3000])
    exact = SlackProjectionNeighbors(1, algorithm="brute").fit(rows).kneighbors(queries)[0][:, 0]
    radius = np.median(exact)
    model = ProximityRegressor(radius=radius, recall=0.3, algorithm="index", random_state=0)
    model.fit(rows, np.ones(len(rows)))
    is_missed = (model.radius_neighbors_graph(queries).getnnz(axis=1) == 0) & (exact <= radius)
    assert is_missed.any()
    with pytest.warns(UserWarning, match=NO_NEIGHBORS):
        assert_array_equal(np.isnan(model.predict(queries)), exact > radius)


def test_batches_follow_the_size_of_the_balls(monkeypatch):
    n_pairs = []

    def balls_in_little_memory(*args, search=_votes._balls):
        pairs = search(*args)
        if len(pairs.ids) > 1000:
            raise TooLargeError
        n_pairs.append(len(pairs.ids))
        return pairs

    monkeypatch.setattr(_votes, "_balls", balls_in_little_memory)
    rows = np.r_[np.arange(1, 101), np.zeros(100)][:, None]  # lone rows, and then a crowd
    predicted = ProximityRegressor(radius=0.5).fit(rows, rows[:, 0]).predict(rows)
    assert_allclose(predicted, rows[:, 0])
    assert len(n_pairs) < 40


@pytest.mark.parametrize("neighbors", [CurveNeighbors(), LineNeighbors(), DiverseRadiusNeighbors()])
def test_any_estimator_serves(neighbors):
    model = ProximityRegressor(radius=4.0, neighbors=neighbors).fit(X, NUMBERS)
    for queries in QUERIES, None:
        balls = model.neighbors_.radius_neighbors(queries, 4.0)[1]
        assert_allclose(
            model.predict(queries), [NUMBERS[ids].mean(axis=0) for ids in balls], 0, 1e-6
        )
