"""The classifier and the regressor, against scikit-learn's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.utils.estimator_checks import check_estimator

from skprox import (
    CurveNeighbors,
    DiverseRadiusNeighbors,
    HypercubeLSHNeighbors,
    LineNeighbors,
    ProximityClassifier,
    ProximityRegressor,
    SlackProjectionNeighbors,
)
from tests import naive
from tests.curves.cases import walks
from tests.helpers import structured
from tests.predictors.cases import BOTH, LABELS, NUMBERS, QUERIES, WEIGHTS, X


@pytest.mark.parametrize("cls", BOTH)
def test_check_estimator(cls):
    check_estimator(cls(), on_skip=None)


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:One or more samples have no neighbors")
@pytest.mark.parametrize("cls", BOTH)
@pytest.mark.parametrize(
    "params", [{"radius": 1.0}, {"metric": "precomputed"}, {"algorithm": "index"}], ids=str
)
def test_check_estimator_with_other_settings(cls, params):
    check_estimator(cls(**params), on_skip=None)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("y", [LABELS[:, 0], LABELS, NUMBERS > 0, pd.Series(LABELS[:, 1])])
def test_classifier_matches(weights, y, algorithm):
    neighbors = SlackProjectionNeighbors(99, recall=1.0, algorithm=algorithm)
    ours = ProximityClassifier(4, neighbors=neighbors, weights=weights).fit(X, y)
    theirs = KNeighborsClassifier(4, weights=weights).fit(X, y)
    assert_array_equal(ours.classes_, theirs.classes_)
    for queries in QUERIES, None:
        assert_array_equal(ours.predict(queries), theirs.predict(queries), strict=True)
        assert_allclose(ours.predict_proba(queries), theirs.predict_proba(queries))
    assert not hasattr(neighbors, "n_samples_fit_")


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("y", [NUMBERS[:, 0], NUMBERS[:, :1], NUMBERS, np.arange(120)])
def test_regressor_matches(weights, y):
    ours = ProximityRegressor(4, weights=weights).fit(X, y)
    theirs = KNeighborsRegressor(4, weights=weights).fit(X, y)
    assert ours.predict(QUERIES).shape == theirs.predict(QUERIES).shape
    assert_allclose(ours.predict(QUERIES), theirs.predict(QUERIES))


@pytest.mark.parametrize(
    "neighbors", [HypercubeLSHNeighbors(p=1), DiverseRadiusNeighbors(radius=2)]
)
def test_any_point_estimator_serves(neighbors):
    ids = neighbors.fit(X).kneighbors(QUERIES, 3)[1]
    model = ProximityRegressor(3, neighbors=neighbors).fit(X, NUMBERS)
    assert_allclose(model.predict(QUERIES), NUMBERS[ids].mean(axis=1))


def nearest_in_other_fold(D):
    """Return each row's nearest row in the other half, given all distances."""
    half = len(D) // 2
    return np.r_[half + D[:half, half:].argmin(1), D[half:, :half].argmin(1)]


@pytest.mark.parametrize("routing", [False, True])
def test_directions_reach_the_lines(routing):
    model = ProximityRegressor(1, neighbors=LineNeighbors())
    params = {"directions": X[::-1]}
    with config_context(enable_metadata_routing=routing):
        predicted = cross_val_predict(model, X, np.arange(120), cv=KFold(2), params=params)
    assert_array_equal(predicted, nearest_in_other_fold(naive.line_distances(X, X, X[::-1])))


def test_unequal_curves():
    curves = walks(20, (2, 9))
    model = ProximityRegressor(1, neighbors=CurveNeighbors())
    predicted = cross_val_predict(model, curves, np.arange(20), cv=KFold(2))
    assert_array_equal(predicted, nearest_in_other_fold(naive.curve_distances(curves, curves)))


def test_nested_parameters_in_a_grid_search():
    grid = {"n_neighbors": [1, 7], "neighbors__metric": ["cosine", "manhattan"]}
    ours = GridSearchCV(ProximityClassifier(), grid).fit(X, LABELS[:, 0]).cv_results_
    for params, score in zip(ours["params"], ours["mean_test_score"], strict=True):
        peer = KNeighborsClassifier(params["n_neighbors"], metric=params["neighbors__metric"])
        assert_allclose(score, GridSearchCV(peer, {}).fit(X, LABELS[:, 0]).best_score_)


def test_settings_change_without_a_refit():
    rows = structured(3000)
    y = np.arange(3000.0)
    neighbors = SlackProjectionNeighbors(recall=0.5, algorithm="index")
    model = ProximityRegressor(9, neighbors=neighbors, random_state=0).fit(rows, y)
    expected = KNeighborsRegressor(7).fit(rows, y).predict(None)
    assert not np.allclose(model.set_params(n_neighbors=7).predict(None), expected)
    assert_allclose(model.set_params(neighbors__recall=1.0).predict(None), expected)


@pytest.mark.parametrize("cls", BOTH)
def test_a_failed_fit_changes_nothing(cls):
    model = cls().fit(X, np.arange(120) % 3)
    before = model.predict(QUERIES)
    bad_inputs = [(X, np.zeros(5)), (X * np.nan, np.zeros(120)), (X, np.full(120, np.nan))]
    for rows, y in bad_inputs:
        with pytest.raises(ValueError, match=r"inconsistent numbers|NaN"):
            model.fit(rows, y)
    assert_array_equal(model.predict(QUERIES), before)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"weights": np.zeros_like}, "zero weight"),
        ({"weights": np.sum}, "a number for each distance"),
        ({"weights": "near"}, "weights"),
        ({"neighbors": SlackProjectionNeighbors}, "a neighbour estimator"),
        ({"n_neighbors": 121}, "n_samples_fit = 120"),
        ({"n_neighbors": 1.5}, "pass a radius by name"),
        ({"radius": -1}, "'radius' parameter of ProximityClassifier"),
        ({"recall": 0}, "'recall' parameter of ProximityClassifier"),
        ({"metric": "near"}, "'metric' parameter of ProximityClassifier"),
        ({"metric_params": 3}, "'metric_params' parameter of ProximityClassifier"),
        ({"outlier_label": 3}, "inconsistent with classes"),
        ({"outlier_label": ["ant"]}, "inconsistent with the output length"),
        ({"leaf_size": 9, "neighbors": LineNeighbors()}, "leaf_size=9, but .* no such parameter"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(TypeError if "with classes" in message else ValueError, match=message):
        ProximityClassifier(**params).fit(X, LABELS).predict(QUERIES)
