"""scikit-learn's search parameters on the predictors, alone and beside ``neighbors``."""

import inspect

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import neighbors as theirs
from sklearn.base import clone
from sklearn.metrics import pairwise_distances
from sklearn.model_selection import GridSearchCV, cross_val_predict

from skprox import CurveNeighbors, LineNeighbors, ProximityClassifier, ProximityRegressor
from skprox import HypercubeLSHNeighbors as Cube
from skprox import SlackProjectionNeighbors as Slack
from tests.predictors.cases import LABELS, NUMBERS, QUERIES, X
from tests.saved.write import FOLDER

Y = NUMBERS[:, 0]


@pytest.mark.parametrize("kind", ["KNeighbors", "RadiusNeighbors"])
@pytest.mark.parametrize(
    ("cls", "task"), [(ProximityClassifier, "Classifier"), (ProximityRegressor, "Regressor")]
)
def test_every_argument_has_the_default_of_scikit_learn(kind, cls, task):
    parameters = inspect.signature(getattr(theirs, kind + task)).parameters
    defaults = {name: each.default for name, each in parameters.items() if name != "radius"}
    assert defaults.items() <= cls().get_params().items()


def test_a_grid_for_scikit_learn():
    grid = [
        {"algorithm": ["ball_tree", "kd_tree", "brute"], "p": [1, 3], "leaf_size": [7]},
        {"metric": ["cosine", "chebyshev"], "weights": ["distance"]},
        {"metric": ["seuclidean"], "metric_params": [{"V": np.arange(1.0, 5.0)}]},
    ]
    ours, expected = (
        GridSearchCV(model, grid, cv=2, error_score="raise").fit(X, Y).cv_results_
        for model in (ProximityRegressor(), theirs.KNeighborsRegressor())
    )
    assert_allclose(ours["mean_test_score"], expected["mean_test_score"], rtol=1e-5)


def test_precomputed_distances_are_split_by_rows_and_columns():
    model = ProximityRegressor(metric="precomputed")
    expected = cross_val_predict(ProximityRegressor(), X, Y, cv=2)
    assert_allclose(cross_val_predict(model, pairwise_distances(X), Y, cv=2), expected)
    assert not hasattr(model, "partial_fit")
    with pytest.raises(TypeError, match="explicit zeros"):
        model.fit(sparse.bsr_array(pairwise_distances(X)), Y)


def test_fitted_attributes():
    model = ProximityClassifier(p=1, radius=1.0, outlier_label="most_frequent")
    peer = theirs.RadiusNeighborsClassifier(p=1, outlier_label="most_frequent").fit(X, LABELS)
    names = ["effective_metric_", "effective_metric_params_", "outputs_2d_", "outlier_label_"]
    assert not any(hasattr(model, name) for name in names)
    model.fit(X, LABELS)
    assert [getattr(model, name) for name in names] == [getattr(peer, name) for name in names]


@pytest.mark.parametrize(
    ("params", "rows", "index_class", "recall"),
    [
        ({}, X, Slack, 0.995),
        ({"metric": "cosine", "recall": 0.9}, X, Slack, 0.9),
        ({"radius": 1.0}, X, Slack, 1.0),
        ({"radius": 1.0, "p": 1}, X, Cube, 0.995),
        ({"p": 1.5}, X, Cube, 0.995),
        ({"metric": "jaccard"}, X > 0, Cube, 0.995),
        ({}, sparse.csr_array(X), Cube, 0.995),
        ({"neighbors": Slack()}, X, Slack, 0.95),
        ({"neighbors": Cube(), "radius": 1.0}, X, Cube, 0.95),
        ({"neighbors": CurveNeighbors()}, X, CurveNeighbors, 1.0),
        ({"neighbors": Slack(recall=0.5), "recall": 0.9}, X, Slack, 0.9),
    ],
)
def test_the_index_and_its_recall(params, rows, index_class, recall):
    model = ProximityRegressor(**params).fit(rows, Y)
    assert type(model.neighbors_) is index_class
    assert model.neighbors_.recall == model._neighbors_for(rows).recall == recall


def test_stated_search_parameters_replace_those_of_neighbors():
    model = ProximityRegressor(neighbors=Slack(algorithm="ball_tree", leaf_size=7))
    assert (model.fit(X, Y).neighbors_.algorithm_, model.neighbors_.leaf_size) == ("ball_tree", 7)
    model.set_params(algorithm="kd_tree", leaf_size=9)
    assert (model.fit(X, Y).neighbors_.algorithm_, model.neighbors_.leaf_size) == ("kd_tree", 9)


@pytest.mark.parametrize(
    ("params", "neighbors"),
    [
        ({}, Slack(metric="cosine")),
        ({"metric": "euclidean"}, Slack()),
        ({"p": 1}, Cube(metric="cityblock")),
        ({"metric_params": {"w": [1, 2, 3, 4]}}, Slack(metric_params={"w": np.arange(1, 5)})),
        ({"metric": "dtw"}, CurveNeighbors()),
    ],
)
def test_a_metric_that_agrees_with_neighbors(params, neighbors):
    model = ProximityRegressor(neighbors=neighbors, **params).fit(X, Y)
    assert_array_equal(model.kneighbors(QUERIES), neighbors.fit(X).kneighbors(QUERIES))


@pytest.mark.parametrize(
    ("params", "neighbors", "both"),
    [
        ({"metric": "cosine"}, Slack(), "'cosine'.*neighbors=Slack.*'minkowski'"),
        ({"metric": "euclidean"}, Cube(metric="cosine"), "'euclidean'.*neighbors=Hyper.*'cosine'"),
        ({"p": 3}, Slack(p=4), "p=3.*p=4"),
        ({"metric_params": {"w": [1, 2, 3, 4]}}, Slack(), "metric_params.*neighbors=Slack"),
        ({"metric": "cosine"}, CurveNeighbors(), "'cosine'.*'dtw'"),
        ({"metric": "cosine"}, LineNeighbors(), "'cosine'.*neighbors=Line"),
    ],
)
def test_a_metric_that_contradicts_neighbors(params, neighbors, both):
    with pytest.raises(ValueError, match=both):
        ProximityRegressor(neighbors=neighbors, **params).fit(X, Y)


def test_nested_parameters_keep_the_metric_and_the_default_recall():
    model = ProximityRegressor().set_params(neighbors__n_bits=4, metric="manhattan")
    assert repr(model.neighbors) == repr(Cube(metric="manhattan", n_bits=4, recall=0.995))
    later = clone(model).set_params(metric="cosine").fit(X, Y)
    assert later.effective_metric_ == "cosine"
    for changes in {"neighbors__metric": "cosine"}, {"neighbors": Cube(), "metric": "cosine"}:
        with pytest.raises(ValueError, match="contradicts"):
            clone(model).set_params(**changes).fit(X, Y)


def test_a_released_model_keeps_its_default_recall_until_it_is_refitted():
    model = joblib.load(FOLDER / "v1" / "regressor.joblib")
    assert model._neighbors_for(None).recall == 0.95
    assert model.fit(X, Y)._neighbors_for(None).recall == 0.995
