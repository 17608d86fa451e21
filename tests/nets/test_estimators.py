"""The estimator protocol, saved state and reproducibility."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

import skprox
from skprox import ApproxRNet, KCenter, RNetSampler
from tests.helpers import structured
from tests.nets.cases import EUCLIDEAN, Case


@parametrize_with_checks([ApproxRNet(), KCenter(), RNetSampler()])
def test_common_checks(estimator, check):
    check(estimator)


def test_names_are_exported():
    assert set(skprox.nets.__all__) <= set(skprox.__all__)


@pytest.fixture(params=["pickle", "memory map"])
def reload(request, tmp_path):
    """Give a function that saves a model and returns the loaded copy."""

    def through_a_memory_map(model):
        joblib.dump(model, tmp_path / "model")
        return joblib.load(tmp_path / "model", mmap_mode="r")

    if request.param == "pickle":
        return lambda model: pickle.loads(pickle.dumps(model))
    return through_a_memory_map


@pytest.mark.parametrize(
    ("model", "case", "n_samples"),
    [
        (ApproxRNet(3.0), EUCLIDEAN, 200),
        (ApproxRNet(0.5), EUCLIDEAN, 3000),
        (ApproxRNet(2.0), Case("minkowski", is_sparse=True, p=3), 200),
        (KCenter(), Case("cosine", is_sparse=True), 200),
    ],
    ids=str,
)
def test_a_loaded_model_answers_and_grows_alike(model, case, n_samples, reload):
    X = case.given(case.rows(n_samples))
    queries = case.given(case.rows(30, seed=1))
    model = clone(model).set_params(random_state=0, **case.options).fit(X)
    loaded = reload(model)
    assert_array_equal(loaded.predict(queries), model.predict(queries))
    assert_array_equal(loaded.transform(queries), model.transform(queries))
    if hasattr(model, "partial_fit"):
        loaded.partial_fit(queries)
        model.partial_fit(queries)
        assert_array_equal(loaded.weights_, model.weights_)
    assert_array_equal(loaded.center_indices_, model.center_indices_)
    assert_array_equal(loaded.labels_, model.labels_)


def test_a_loaded_sampler_keeps_its_choice(reload):
    sampler = RNetSampler(5.0).fit(structured(100), np.arange(100) % 2)
    assert_array_equal(reload(sampler).sample_indices_, sampler.sample_indices_)


@pytest.mark.parametrize("model", [ApproxRNet(), KCenter(), RNetSampler()], ids=str)
def test_a_saved_model_names_no_private_module(model):
    saved = pickle.dumps(model.fit(structured(20), [0] * 20))
    assert b"skprox._" not in saved
    assert b"skprox.nets._" not in saved


@pytest.mark.parametrize(
    "model", [ApproxRNet(4.0), ApproxRNet(3.0, recall=0.9), KCenter(100, eps=0.2)], ids=str
)
def test_threads_do_not_change_the_centres(model):
    X = structured(6000)
    one = clone(model).set_params(n_jobs=1, random_state=0).fit(X)
    three = clone(model).set_params(n_jobs=3, random_state=0).fit(X)
    assert_array_equal(one.center_indices_, three.center_indices_)
    assert_array_equal(one.labels_, three.labels_)
    assert_array_equal(one.transform(X[:600]), three.transform(X[:600]))


@pytest.mark.parametrize("verbose", [False, True])
def test_nothing_is_printed_to_standard_output(verbose, capsys):
    assert len(ApproxRNet(5.0, verbose=verbose, n_jobs=64).fit(structured(10)).labels_) == 10
    assert len(KCenter(verbose=verbose, n_jobs=64).fit(structured(10)).labels_) == 10
    assert not capsys.readouterr().out
