"""A fitted model is plain state that travels."""

import io
import pickle

import joblib
import numpy as np
import pytest

from tests import naive
from tests.helpers import (
    EXACT_ALGORITHMS,
    N_CORPUS,
    assert_identical,
    assert_same_neighbors,
    normal,
)

X = normal(60, 4)


def reloaded(model):
    return pickle.loads(pickle.dumps(model))


def modules_named_by(model):
    modules = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(model))).load()
    return modules


def assert_same_model(model, expected, queries, radius):
    assert model.get_params() == expected.get_params()
    assert (model.algorithm_, model.recall_) == (expected.algorithm_, expected.recall_)
    mask = np.arange(expected.n_samples_fit_) % 2 == 0
    for options in ({}, {"recall": 0.6}, {"recall": 1.0}, {"mask": mask}):
        assert_identical(
            model.kneighbors(queries, **options), expected.kneighbors(queries, **options)
        )
        assert_identical(
            model.radius_neighbors(queries, radius, **options),
            expected.radius_neighbors(queries, radius, **options),
        )


def test_pickle(fitted, corpus):
    assert_same_model(reloaded(fitted), fitted, corpus.queries[:100], 3.3)


@pytest.mark.algorithms("auto", "index", *EXACT_ALGORITHMS)
def test_small_model_from_a_read_only_map(make, tmp_path):
    model = make().fit(X[:50]).partial_fit(X[50:]).remove([3])
    joblib.dump(model, tmp_path / "model")
    assert_same_model(joblib.load(tmp_path / "model", mmap_mode="r"), model, X, 1.0)


@pytest.mark.integration
def test_a_read_only_map_answers_and_takes_updates(model, corpus, tmp_path):
    path, queries = tmp_path / "model", corpus.queries[:100]
    joblib.dump(model.partial_fit(queries[:10]).remove([5]), path)
    saved = path.read_bytes()
    loaded = joblib.load(path, mmap_mode="r")
    assert_same_model(loaded, model, queries, 3.3)
    for each in (loaded, model):
        each.remove([6, N_CORPUS]).partial_fit(queries[10:20])
    assert_same_model(loaded, model, queries, 3.3)
    assert path.read_bytes() == saved


def test_unfitted_model(make):
    assert_identical(reloaded(make(3)).fit(X).kneighbors(X), make(3).fit(X).kneighbors(X))


@pytest.mark.algorithms("auto", "index", *EXACT_ALGORITHMS)
def test_file_names_no_private_module(make):
    modules = modules_named_by(make().fit(X).partial_fit(X).remove([0]))
    assert any(module.startswith("skprox") for module in modules)
    # NumPy's arrays and generators pickle through private modules, which NumPy keeps importable.
    assert not {name for name in modules if "._" in name and not name.startswith("numpy.")}


def test_state_is_arrays_and_scalars(fitted):
    packages = {module.partition(".")[0] for module in modules_named_by(fitted)}
    assert packages <= {"skprox", "numpy", "builtins", "copyreg"}


def test_a_newer_format_is_refused(make, index_class):
    state = dict(make().fit(X).__getstate__())
    version = state["format_version"]
    assert type(version) is int
    state["format_version"] = version + 41
    with pytest.raises(ValueError, match=rf"\b{version + 41}\b") as caught:
        index_class.__new__(index_class).__setstate__(state)
    caught.match(rf"\b{version}\b")


def test_options_take_effect_after_loading(make_exact):
    D = naive.distances(X, X, "cosine")
    model = reloaded(make_exact(3, metric="cosine", radius=0.3, mode="radius").fit(X))
    assert_same_neighbors(model.kneighbors(X), naive.kneighbors(D, 3))
    assert model.transform(X).nnz == (D <= 0.3).sum()
    assert model.set_params(n_neighbors=7, mode="connectivity").transform(X).nnz == 7 * len(X)
