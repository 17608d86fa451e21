"""Another k, recall or radius is calibrated at its first use, and that leaves no trace."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest

import skprox
from skprox._engine.ivf.recall_sweep import Sweeper
from tests.helpers import assert_identical, assert_recall, structured

X = structured(2000)
QUERIES = structured(60, seed=1)
UNCALIBRATED = {
    "k": lambda model: model.kneighbors(QUERIES, 20, recall=0.7),
    "radius": lambda model: model.radius_neighbors(QUERIES, 3.6, recall=0.7),
}
UPDATES = {
    "partial_fit": lambda model: model.partial_fit(structured(15, seed=2)),
    "remove": lambda model: model.remove(np.flatnonzero(X[:, 0] > np.quantile(X[:, 0], 0.8))),
}
MODELS = {
    "slack": lambda: skprox.SlackProjectionNeighbors(algorithm="index", random_state=0),
    "tables": lambda: skprox.HypercubeLSHNeighbors(algorithm="tables", random_state=0),
}


@pytest.fixture(scope="module", params=MODELS)
def saved(request):
    """A model that has answered nothing yet."""
    return pickle.dumps(MODELS[request.param]().fit(X))


@pytest.fixture
def depths(monkeypatch):
    """The depths to which an IVF index has been swept."""
    swept, sweep = [], Sweeper.sweep
    monkeypatch.setattr(Sweeper, "sweep", lambda s, *args: swept.append(s.depth) or sweep(s, *args))
    return swept


def test_fit_measures_only_what_is_in_use_and_each_step_once(depths):
    model = MODELS["slack"]().fit(X)
    model.kneighbors(QUERIES, recall=0.8)
    model.kneighbors()
    assert depths == [8]
    for _ in range(2):
        model.kneighbors(QUERIES, 100)
        model.remove([len(depths) + model._model.n_changed])
    assert depths == [8, 128]


def test_an_exact_fit_and_a_loaded_model_measure_nothing(depths):
    MODELS["slack"]().set_params(recall=1.0).fit(X).kneighbors(QUERIES)
    assert not depths
    loaded = pickle.loads(pickle.dumps(MODELS["slack"]().fit(X)))
    loaded.kneighbors(QUERIES)
    assert len(depths) == 1


@pytest.mark.integration
def test_a_large_k_is_measured_and_not_extrapolated(fitted, corpus):
    ids = fitted.kneighbors(corpus.queries[:100], 500, recall=0.8)[1]
    assert_recall(corpus.D[:100], ids, 0.8)


@pytest.mark.parametrize("update", UPDATES.values(), ids=UPDATES)
@pytest.mark.parametrize("ask", UNCALIBRATED.values(), ids=UNCALIBRATED)
def test_a_query_before_an_update_changes_no_answer_after_it(saved, ask, update):
    early, late = pickle.loads(saved), pickle.loads(saved)
    ask(early)
    assert_identical(ask(update(early)), ask(update(late)))


def test_the_k_of_the_fit_changes_no_answer():
    few, many = (MODELS["slack"]().set_params(n_neighbors=k).fit(X) for k in (2, 40))
    assert_identical(few.kneighbors(QUERIES, 40), many.kneighbors(QUERIES))
    assert_identical(few.kneighbors(QUERIES), many.kneighbors(QUERIES, 2))


@pytest.mark.parametrize("ask", UNCALIBRATED.values(), ids=UNCALIBRATED)
def test_threads_on_a_map_agree_and_change_no_saved_byte(saved, ask, tmp_path):
    skprox.save(pickle.loads(saved), tmp_path / "model.joblib")
    mapped = joblib.load(tmp_path / "model.joblib", mmap_mode="r")
    before = joblib.hash(mapped, coerce_mmap=True)
    expected = ask(pickle.loads(saved))
    with ThreadPoolExecutor(4) as pool:
        for answer in pool.map(ask, [mapped] * 4):
            assert_identical(answer, expected)
    assert joblib.hash(mapped, coerce_mmap=True) == before


def test_the_users_queries_count_in_every_later_calibration(fitted):
    model = copy.deepcopy(fitted).calibrate(structured(80, seed=2, source=1))
    loaded = pickle.loads(pickle.dumps(model))._model
    sets = loaded.backend.validation_sets(loaded.space, 20, False, model._workers())
    assert [each.size for each in sets if each.role.name == "GIVEN"] == [80]
