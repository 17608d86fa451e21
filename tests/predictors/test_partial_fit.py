"""Adding rows to a predictor."""

import copy

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context

from skprox import LineNeighbors, ProximityClassifier, ProximityRegressor
from tests.predictors.cases import BOTH, LABELS, NUMBERS, QUERIES, X

Y = np.arange(120) % 3


@pytest.mark.parametrize("params", [{}, {"radius": 4.0}])
@pytest.mark.parametrize(
    ("cls", "y"),
    [
        (ProximityClassifier, np.repeat(["pear", "fig", "apricot"], 40)),  # each sorts first
        (ProximityClassifier, LABELS),
        (ProximityRegressor, NUMBERS),
    ],
)
def test_batches_equal_one_fit(cls, y, params):
    model = cls(weights="distance", **params)
    rows, targets = X[:20].copy(), y[:20].copy()
    for start in range(0, 120, 20):  # through the same buffers
        rows[:], targets[:] = X[start : start + 20], y[start : start + 20]
        model.partial_fit(rows, targets)
    whole = cls(weights="distance", **params).fit(X, y)
    assert model.n_samples_fit_ == 120
    assert_array_equal(model.predict(QUERIES), whole.predict(QUERIES), strict=True)


def test_declared_classes_have_their_columns():
    model = ProximityClassifier(1).partial_fit([[0.0]], [5], classes=[9, 5, 1])
    assert_array_equal(model.predict_proba([[0.0]]), [[0, 1, 0]])
    assert_array_equal(model.partial_fit([[1.0]], [3]).classes_, [1, 3, 5, 9])
    several = ProximityClassifier(1).partial_fit([[0.0]], [[5, 2]], classes=[[1, 5], [2, 3, 4]])
    assert [shares.tolist() for shares in several.predict_proba([[0.0]])] == [[[0, 1]], [[1, 0, 0]]]


@pytest.mark.parametrize(
    ("rows", "y", "classes", "message"),
    [
        (X[:2, :3], [7, 8], None, "3 features"),
        (X[:2] * np.nan, [7, 8], None, "NaN"),
        (X[:2], [7], None, "inconsistent numbers"),
        (X[:0], [], None, "0 sample"),
        (X[:2], [[7, 8], [7, 8]], None, "2 outputs"),
        (X[:2], ["a", "b"], None, "string and number"),
        (X[:2], [0.5, 0.7], None, "continuous"),
        (X[:2], [7, 8], [7], r"labels \[8\]"),
        (X[:2], [7, 8], 7, "list of labels"),
    ],
)
def test_a_failure_changes_nothing(rows, y, classes, message):
    model = ProximityClassifier().fit(X, Y)
    before = model.predict_proba(QUERIES)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(rows, y, classes)
    assert model.n_samples_fit_ == model.neighbors_.n_samples_fit_ == 120
    assert_array_equal(model.predict_proba(QUERIES), before)


@pytest.mark.parametrize("cls", BOTH)
def test_copies_grow_apart(cls, algorithm):
    model = cls(1, algorithm=algorithm, recall=1.0).fit(X[:119], Y[:119])
    model.partial_fit(X[119:], Y[119:])  # which leaves spare room in the buffers
    held, twin = model.neighbors_, copy.copy(model)
    model.partial_fit(QUERIES[:1], [7])
    twin.partial_fit(QUERIES[1:2], [8])
    assert (model.predict(QUERIES[:1]), twin.predict(QUERIES[1:2])) == (7, 8)
    assert model.kneighbors(QUERIES[:1])[0] == 0
    assert held.n_samples_fit_ == 120


@pytest.mark.parametrize("cls", BOTH)
def test_a_mapped_model(cls, tmp_path):
    joblib.dump(cls(1).fit(X, Y), tmp_path / "model.joblib")
    model = joblib.load(tmp_path / "model.joblib", mmap_mode="r").partial_fit(QUERIES[:1], [-1])
    assert_array_equal(model.predict(np.r_[X, QUERIES[:1]]), np.r_[Y, -1])


@pytest.mark.parametrize("routing", [False, True])
def test_directions_reach_the_lines(routing):
    model = ProximityRegressor(1, neighbors=LineNeighbors())
    with config_context(enable_metadata_routing=routing):
        model.partial_fit([[0, 0]], [1], directions=[[1, 0]])
        model.partial_fit([[5, 0]], [2], directions=[[0, 1]])
    assert_allclose(model.predict([[99, 1], [4, 99]]), [1, 2])
