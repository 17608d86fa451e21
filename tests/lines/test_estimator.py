"""The scikit-learn contract, and bad input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from skprox import LineNeighbors
from tests import naive
from tests.helpers import assert_identical, assert_same_neighbors, normal

X = normal(60, 3)
DIRECTIONS = normal(60, 3, seed=1)


def test_check_estimator():
    check_estimator(LineNeighbors(), on_skip=None)


def test_without_directions_lines_are_points():
    assert_same_neighbors(
        LineNeighbors().fit(X).kneighbors(), NearestNeighbors().fit(X).kneighbors()
    )


@pytest.mark.parametrize("name", ["lineneighbors__directions", "directions"])
def test_directions_pass_through_cross_validation(name):
    y = np.arange(60) % 7
    pipeline = make_pipeline(LineNeighbors(1), KNeighborsClassifier(1, metric="precomputed"))
    with config_context(enable_metadata_routing=name == "directions"):
        predicted = cross_val_predict(pipeline, X, y, cv=KFold(2), params={name: DIRECTIONS})

    # Each half of the anchors gets the label of its nearest line in the other half.
    D = naive.line_distances(X, X, DIRECTIONS)
    first = slice(None, 30)
    second = slice(30, None)
    assert_allclose(predicted[first], y[second][D[first, second].argmin(axis=1)])
    assert_allclose(predicted[second], y[first][D[second, first].argmin(axis=1)])


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(
    ("directions", "message"),
    [
        ([[1, 2, 3]], r"\(2, 3\).*Got \(1, 3\)"),
        ([1, 2, 3], r"Got \(3,\)"),
        ([[1, 2, 3], [1]], "ragged"),
        ([[1, 2, 3], [1, np.nan, 3]], "Got nan in row 1, column 1"),
        ([[1, 2, -np.inf], [1, 2, 3]], "Got -inf in row 0, column 2"),
        (sparse.eye(2, 3), "sparse directions"),
    ],
)
def test_bad_directions_leave_the_model_intact(method, directions, message):
    model = LineNeighbors().fit(X, directions=DIRECTIONS)
    before = model.kneighbors(X)
    with pytest.raises(ValueError, match=message):
        getattr(model, method)(X[:2], directions=directions)
    assert_identical(model.kneighbors(X), before)


@pytest.mark.parametrize(
    ("ids", "message"),
    [([0], "each of the 2"), ([0.5, 1], "float64"), ([0, 60], "unknown"), ([-1, 3], r"\[-1, 3\]")],
)
def test_closest_points_refuses_bad_ids(ids, message):
    model = LineNeighbors().fit(X).remove([3])
    with pytest.raises(ValueError, match=message):
        model.closest_points(X[:2], ids)


@pytest.mark.parametrize("field", ["directions", "nodes", "members", "repeated member"])
def test_a_damaged_model_is_refused(field):
    state = LineNeighbors(algorithm="index").fit(X, directions=DIRECTIONS).__getstate__()
    if field == "directions":
        state["_model"]["space"]["directions"]["rows"] = DIRECTIONS[:5]
    elif field == "repeated member":
        saved_tree = state["_model"]["searcher"]
        saved_tree["members"] = np.where(saved_tree["members"] == 1, 0, saved_tree["members"])
    else:
        saved_tree = state["_model"]["searcher"]
        saved_tree[field] = saved_tree[field][1:]
    with pytest.raises(ValueError, match="damaged"):
        LineNeighbors().__setstate__(state)
