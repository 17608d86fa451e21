"""Models of every released format open, and travel."""

import copy
import pickle

import joblib
import numpy as np
import pytest

import skprox
from skprox._base import estimator
from tests.base.test_saved_state import modules_named_by
from tests.saved.write import FOLDER, answers

PATHS = sorted(FOLDER.glob("v*/*.joblib"))
OF_ANY_LENGTH = "outline", "held_out", "long_ids", "retired"
each_path = pytest.mark.parametrize("path", PATHS, ids=lambda p: f"{p.parent.name}-{p.stem}")


def arrays_in(state):
    """Yield (container, key) for each array of a model's state."""
    if hasattr(state, "get_params"):
        return
    for key, value in state.items() if isinstance(state, dict) else ():
        if isinstance(value, np.ndarray):
            yield state, key
        yield from arrays_in(value)


def test_every_class_has_a_model_in_the_current_format():
    current = [path for path in PATHS if path.parent.name == f"v{estimator.FORMAT_VERSION}"]
    classes = {name for name in skprox.__all__ if name[0].isupper()} | {"ShardedNeighbors"}
    assert {type(joblib.load(path)).__name__ for path in current} == classes


@each_path
@pytest.mark.integration
def test_a_model_answers_alike_however_it_is_opened(path):
    mapped = joblib.load(path, mmap_mode="r")
    expected = answers(mapped, path.stem)
    for model in joblib.load(path), pickle.loads(pickle.dumps(mapped)):
        np.testing.assert_equal(answers(model, path.stem), expected)
    assert not {
        name for name in modules_named_by(mapped) if name.startswith("skprox.") and "._" in name
    }


@each_path
def test_a_mapped_model_is_not_copied(path):
    state = joblib.load(path, mmap_mode="r").__getstate__()
    for record, key in arrays_in(state.get("_model")):
        array = record[key]
        while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
            array = array.base
        assert isinstance(array, np.memmap) or not record[key].size, key


@each_path
@pytest.mark.parametrize("damage", [lambda a: a[:-1], lambda a: np.zeros(a.shape, np.complex64)])
def test_arrays_that_disagree_never_reach_a_kernel(path, damage):
    model = joblib.load(path)
    state = model.__getstate__()
    for record, key in arrays_in(state.get("_model")):
        whole, record[key] = record[key], damage(record[key])
        if whole.size and key not in OF_ANY_LENGTH:
            with pytest.raises(ValueError, match="damaged"):
                type(model)().__setstate__(state)
                pytest.fail(f"{record['kind']}.{key} is not checked")
        record[key] = whole


@each_path
def test_a_newer_format_is_refused(path):
    model = joblib.load(path)
    with pytest.raises(ValueError, match=f"version 99, .* up to {estimator.FORMAT_VERSION}"):
        copy.copy(model).__setstate__(model.__getstate__() | {"format_version": 99})


def test_a_migration_runs(monkeypatch):
    saved, version = pickle.dumps(skprox.KCenter(3)), estimator.FORMAT_VERSION
    monkeypatch.setattr(estimator, "FORMAT_VERSION", version + 1)
    monkeypatch.setitem(estimator.MIGRATIONS, version, lambda state: state | {"n_clusters": 4})
    assert pickle.loads(saved).n_clusters == 4
