"""Bad input gets an error that names the cause, and leaves the model as it was."""

import re

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.exceptions import NotFittedError

import skprox
from skprox._base.validation import check_rows
from skprox._engine.runtime.threads import Workers
from tests.helpers import assert_identical, col, normal

X = normal(40, 4)
QUERY_METHODS = [
    "kneighbors",
    "radius_neighbors",
    "kneighbors_graph",
    "radius_neighbors_graph",
    "transform",
    "near_neighbor",
    "score",
]
METHODS_TAKING_ROWS = [*QUERY_METHODS, "calibrate", "partial_fit"]


@pytest.fixture
def small(make):
    """A model on X, which must answer after the test as it did before."""
    model = make().fit(X)
    before = model.kneighbors(X)
    yield model
    assert (model.n_samples_fit_, model.n_features_in_) == X.shape
    assert_identical(model.kneighbors(X), before)


def test_unfitted(make):
    for method in [*QUERY_METHODS, "calibrate"]:
        with pytest.raises(NotFittedError):
            getattr(make(), method)(X)
    with pytest.raises(NotFittedError):
        make().remove([0])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_neighbors", 0),
        ("n_neighbors", 2.5),
        ("radius", -1.0),
        ("radius", np.nan),
        ("recall", 0.0),
        ("recall", 1.5),
        ("recall", np.nan),
        ("recall", "high"),
        ("metric", "nonsense"),
        ("p", 0),
        ("metric_params", 3),
        ("algorithm", "nonsense"),
        ("leaf_size", 0),
        ("mode", "nonsense"),
        ("n_jobs", "many"),
        ("random_state", "nonsense"),
        ("verbose", "loud"),
    ],
)
def test_bad_parameter_is_named_by_fit(make, index_class, name, value):
    message = f"The '{name}' parameter of {index_class.__name__} must be"
    for model in (make(**{name: value}), make().set_params(**{name: value})):
        with pytest.raises(ValueError, match=message) as caught:
            model.fit(X)
        assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize(
    ("k", "error", "message"),
    [
        (0, ValueError, "Expected n_neighbors > 0. Got 0"),
        (-3, ValueError, "Expected n_neighbors > 0. Got -3"),
        (2.0, TypeError, "n_neighbors does not take <class 'float'> value, enter integer value"),
        (
            41,
            ValueError,
            "Expected n_neighbors <= n_samples_fit, but n_neighbors = 41, "
            "n_samples_fit = 40, n_samples = 40",
        ),
    ],
)
def test_impossible_k(small, k, error, message):
    for method in (small.kneighbors, small.kneighbors_graph):
        with pytest.raises(error, match=re.escape(message)):
            method(X, k)


def test_k_must_leave_room_for_the_row_itself(small):
    message = "Expected n_neighbors < n_samples_fit, but n_neighbors = 40, n_samples_fit = 40"
    with pytest.raises(ValueError, match=message):
        small.kneighbors(None, 40)


def test_too_large_a_k_fails_at_the_query_not_in_fit(make):
    model = make(41).fit(X)
    with pytest.raises(ValueError, match="Expected n_neighbors <= n_samples_fit"):
        model.kneighbors(X)


def test_bad_graph_mode(small):
    message = 'Unsupported mode, must be one of "connectivity", or "distance" but got "x" instead'
    for method in (small.kneighbors_graph, small.radius_neighbors_graph):
        with pytest.raises(ValueError, match=message):
            method(X, mode="x")


def test_sorting_needs_distances(small):
    with pytest.raises(ValueError, match="return_distance must be True if sort_results is True"):
        small.radius_neighbors(X, return_distance=False, sort_results=True)


def test_bad_radius(small):
    for radius in (-1.0, np.nan, np.ones(39), np.ones((40, 2)), np.r_[np.ones(39), np.nan]):
        for method in (small.radius_neighbors, small.radius_neighbors_graph, small.near_neighbor):
            with pytest.raises(ValueError, match="radi"):
                method(X, radius)


def test_bad_recall(small):
    for recall in (0.0, -0.5, 1.01, np.nan):
        for method in QUERY_METHODS[:4]:
            with pytest.raises(ValueError, match="recall"):
                getattr(small, method)(X, recall=recall)


def test_bad_eps(small):
    for eps in (-0.1, np.nan):
        with pytest.raises(ValueError, match="eps"):
            small.near_neighbor(X, eps=eps)


def test_bad_mask(small):
    for mask in (np.ones(39, bool), np.ones(41, bool), np.ones((40, 2), bool), np.arange(40)):
        for method in QUERY_METHODS[:4]:
            with pytest.raises((ValueError, TypeError), match="mask"):
                getattr(small, method)(X, mask=mask)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (X[:, :3], "X has 3 features"),
        (X[:0], "0 sample"),
        (X[0], "2D array"),
        (X.reshape(10, 4, 4), "dim 3"),
        (X + 1j, "Complex"),
    ],
    ids=["narrow", "empty", "1-D", "3-D", "complex"],
)
def test_bad_rows(small, rows, message):
    for method in METHODS_TAKING_ROWS:
        with pytest.raises(ValueError, match=message):
            getattr(small, method)(rows)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (np.inf, "inf"), (-np.inf, "inf")])
def test_values_that_are_not_finite(small, dtype, value, message):
    rows = X.astype(dtype)
    rows[-1, -1] = value
    for method in [*METHODS_TAKING_ROWS, "fit"]:
        for batch in (rows, rows[-1:]):
            with pytest.raises(ValueError, match=message):
                getattr(small, method)(batch)
    with pytest.raises(ValueError, match=message):
        small.fit(rows[:, 1:])


@pytest.mark.parametrize("n_jobs", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.filterwarnings("ignore:invalid value encountered in reduce")  # scikit-learn's sum
def test_many_values_are_checked_even_where_their_sum_overflows(dtype, n_jobs):
    rows = np.full((40_001, 64), np.finfo(dtype).max / 100, dtype)
    assert check_rows(None, rows, Workers(n_jobs), reset=True) is rows
    for scale in 1, 0:
        for place, value in (0, np.nan), (rows.size // 2, np.inf), (rows.size - 1, -np.inf):
            spoilt = scale * rows
            spoilt.flat[place] = value
            with pytest.raises(ValueError, match=r"NaN|infinity"):
                check_rows(None, spoilt, Workers(n_jobs), reset=True)


@pytest.mark.algorithms("auto")
def test_oversized_result_is_refused_with_its_size(make):
    """Either result would take four terabytes."""
    model = make(49_999).fit(col(np.arange(50_000, dtype=np.float32)))
    queries = np.zeros((5_000_000, 1), dtype=np.float32)
    for method in (model.kneighbors, model.kneighbors_graph, model.transform):
        with pytest.raises(MemoryError, match=r"\d\s*([GT]i?B|bytes)") as caught:
            method(queries)
        assert "Unable to allocate" not in str(caught.value), "NumPy was asked for the memory"
    assert model.kneighbors(queries[:1], 1)[1] == 0


WARNING_CALLS = {
    "p twice": lambda: skprox.SlackProjectionNeighbors(metric_params={"p": 3}).fit(X),
    "sparse tree": lambda: skprox.HypercubeLSHNeighbors(algorithm="kd_tree").fit(csr_array(X)),
    "few distinct": lambda: skprox.KCenter(3).fit(X[[0, 0, 0, 1]]),
    "column of labels": lambda: skprox.ProximityClassifier().fit(X, X[:, :1] > 0),
}


@pytest.mark.parametrize("name", WARNING_CALLS)
def test_a_warning_points_at_the_users_line(name):
    with pytest.warns(Warning) as caught:
        WARNING_CALLS[name]()
    assert [warning.filename for warning in caught] == [__file__]
