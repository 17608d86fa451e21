"""The estimator protocol: parameters, fitted attributes, names, tags and the common checks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.neighbors import NearestNeighbors
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

import skprox
from skprox import HypercubeLSHNeighbors, SlackProjectionNeighbors
from tests.helpers import EXACT_ALGORITHMS, POINT_INDEXES, normal, structured

X = normal(30, 3)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


@parametrize_with_checks([POINT_INDEXES[0]()])
def test_common_checks(estimator, check):
    check(estimator)


@pytest.mark.integration
@parametrize_with_checks(
    [
        SlackProjectionNeighbors(algorithm="index"),
        HypercubeLSHNeighbors(algorithm="index"),
        HypercubeLSHNeighbors(algorithm="tables"),
    ]
)
def test_common_checks_of_each_index(estimator, check):
    check(estimator)


def test_class_is_exported(index_class):
    assert index_class.__name__ in skprox.__all__


def test_defaults_extend_those_of_nearest_neighbors(index_class):
    expected = NearestNeighbors().get_params()
    expected.update(recall=0.95, mode="distance", random_state=None, verbose=0)
    params = index_class().get_params()
    assert {name: params[name] for name in expected} == expected


def test_only_n_neighbors_is_positional(index_class):
    assert index_class(7).n_neighbors == 7
    with pytest.raises(TypeError, match="positional"):
        index_class(7, 2.0)


def test_fitted_attributes(make):
    model = make().fit(X)
    assert (model.n_samples_fit_, model.n_features_in_) == X.shape
    assert 0.95 <= model.recall_ <= 1
    assert not hasattr(model, "feature_names_in_")
    assert not hasattr(model, "index_"), "scanpy takes this name to mean pynndescent"
    assert not hasattr(clone(model), "n_samples_fit_")


def test_refit_forgets_the_first_fit(make):
    model = make().fit(FRAME).remove([0]).fit(normal(8, 5))
    assert (model.n_samples_fit_, model.n_features_in_) == (8, 5)
    assert not hasattr(model, "feature_names_in_")
    assert_array_equal(model.kneighbors(normal(8, 5), 1)[1].ravel(), np.arange(8))


def test_feature_names_in(make):
    model = make().fit(FRAME)
    assert_array_equal(model.feature_names_in_, ["a", "b", "c"])
    for method in (model.kneighbors, model.radius_neighbors, model.transform, model.partial_fit):
        with pytest.raises(ValueError, match="feature names should match"):
            method(FRAME[["c", "b", "a"]])
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        model.kneighbors(X)


@pytest.mark.filterwarnings("error")
def test_named_columns_cause_no_warning(make):
    model = make().fit(FRAME).partial_fit(FRAME + 1).calibrate(FRAME)
    assert model.kneighbors()[1].shape == (60, 5)
    assert model.transform(FRAME).shape == (30, 60)
    assert 0 < model.score(FRAME) <= 1


def test_feature_names_out_count_every_id(make, index_class):
    model = make().fit(X).partial_fit(X[:2]).remove([3])
    prefix = index_class.__name__.lower()
    assert list(model.get_feature_names_out()) == [f"{prefix}{i}" for i in range(32)]


def test_pandas_output_is_refused(make):
    with pytest.raises(ValueError, match=r"(?i)sparse"):
        make().set_output(transform="pandas").fit_transform(X)


def test_tags(make, index_class):
    tags = get_tags(make())
    assert not tags.non_deterministic
    assert not tags.input_tags.allow_nan
    assert not tags.input_tags.pairwise
    assert get_tags(index_class()).input_tags.sparse
    assert get_tags(index_class(metric="precomputed")).input_tags.pairwise


def test_large_structured_data_gets_the_index(index_class, corpus):
    assert index_class(random_state=0).fit(corpus.X[:10_000]).algorithm_ == "index"


@pytest.mark.parametrize(
    ("make_data", "expected"),
    [
        pytest.param(lambda: structured(500), "brute", id="small"),
        pytest.param(lambda: normal(12_000, 15), "kd_tree", id="narrow"),
        pytest.param(lambda: normal(12_000, 128), "brute", id="noise"),
    ],
)
def test_auto_is_exact_where_an_index_would_be_slower(index_class, make_data, expected):
    model = index_class(random_state=0).fit(make_data())
    assert model.algorithm_ == expected
    assert model.recall_ == 1


@pytest.mark.algorithms("index", *EXACT_ALGORITHMS)
@pytest.mark.parametrize("n_samples", [1, 30])
def test_a_named_algorithm_is_obeyed(make, algorithm, n_samples):
    assert make().fit(X[:n_samples]).algorithm_ == algorithm
