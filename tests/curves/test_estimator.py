"""The forms of input, the scikit-learn contract, and bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from skprox import CurveNeighbors
from tests import naive
from tests.curves.cases import walks
from tests.helpers import assert_identical, normal

LONGEST = 9
CURVES = walks(20, (2, LONGEST))


@pytest.mark.parametrize("algorithm", ["auto", "index"])
def test_check_estimator(algorithm):
    check_estimator(CurveNeighbors(algorithm=algorithm), on_skip=None)


def test_all_forms_of_input_agree():
    expected = CurveNeighbors().fit(CURVES).kneighbors(CURVES)
    padded = np.full((len(CURVES), LONGEST, 1), np.nan)
    for row, curve in zip(padded, CURVES, strict=True):
        row[: len(curve)] = curve
    table = padded[..., 0]
    flat = [curve.ravel() for curve in CURVES]
    for X in padded, list(padded), table, pd.DataFrame(table), flat, pd.Series(flat):
        assert_identical(CurveNeighbors().fit(X).kneighbors(X), expected)


def test_only_a_table_fixes_the_width():
    model = CurveNeighbors().fit(normal(9, 6))
    narrower = normal(2, 4)
    with pytest.raises(ValueError, match="4 features"):
        model.kneighbors(narrower)
    assert_identical(model.kneighbors(list(narrower)), model.kneighbors(narrower[..., None]))

    model.fit(CURVES)
    assert not hasattr(model, "n_features_in_")
    assert model.kneighbors(narrower)[1].shape == (2, 5)


def test_a_pipeline_gives_the_nearest_neighbour_dtw_classifier():
    y = np.arange(20) % 7
    D = naive.curve_distances(CURVES, CURVES)
    # Each half is labelled by its nearest curves in the other.
    nearest_in_second_half = 10 + D[:10, 10:].argmin(axis=1)
    nearest_in_first_half = D[10:, :10].argmin(axis=1)
    expected = y[np.r_[nearest_in_second_half, nearest_in_first_half]]
    pipeline = make_pipeline(CurveNeighbors(1), KNeighborsClassifier(1, metric="precomputed"))
    assert_array_equal(cross_val_predict(pipeline, CURVES, y, cv=KFold(2)), expected)


@pytest.mark.parametrize("method", ["fit", "partial_fit", "kneighbors"])
@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([[1, 2], []], "Curve 1 is empty"),
        ([[1, 2], [np.nan]], "Curve 1 is empty"),
        (np.zeros((2, 0, 1)), "Curve 0 is empty"),
        ([[1], [1, np.nan, 2]], "Curve 1 contains NaN at vertex 1"),
        (np.array([[1, 2], [np.inf, 1]]), "Curve 1 contains infinity at vertex 0"),
        ([[1], [[1, 2]]], "Curve 1 has vertices of dimension 2"),
        ([[1], ["a"]], "Curve 1 must be an array of real numbers"),
        ([1, 2, 3], r"pass \[curve\]"),
        ([], "at least one curve"),
        (sparse.eye(3), "no sparse rows"),
    ],
)
def test_bad_curves_leave_the_model_intact(method, X, message):
    model = CurveNeighbors().fit(CURVES)
    before = model.kneighbors()
    with pytest.raises(ValueError, match=message):
        getattr(model, method)(X)
    assert_identical(model.kneighbors(), before)


def test_queries_must_have_the_fitted_dimension():
    with pytest.raises(ValueError, match="dimension 2, but the fitted curves of dimension 1"):
        CurveNeighbors().fit(CURVES).kneighbors(np.zeros((1, 4, 2)))


@pytest.mark.parametrize(
    ("name", "value"), [("window", -1), ("window", 0.1), ("p", 0.5), ("metric", "l2")]
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        CurveNeighbors(**{name: value}).fit(CURVES)
