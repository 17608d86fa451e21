"""Recall, masks, updates and saving."""

import copy
import pickle

import numpy as np
import pytest

from skprox import CurveNeighbors
from tests.curves.cases import table, walks
from tests.helpers import (
    assert_identical,
    assert_radius_recall,
    assert_recall,
    assert_valid_kneighbors,
    assert_valid_radius_neighbors,
    masked,
    radius_holding,
)

CURVES, QUERIES = walks(1000, (10, 16), 2), walks(200, (10, 16), 2, seed=1)


@pytest.fixture(scope="module", params=[("dtw", 0.9), ("frechet", 1.0)], ids=str)
def case(request):
    metric, recall = request.param
    model = CurveNeighbors(10, recall=recall, metric=metric, algorithm="index", random_state=0)
    return model.fit(CURVES), table(QUERIES, CURVES, metric=metric)


def test_recall_is_met(case):
    model, D = case
    found, radius = model.kneighbors(QUERIES), radius_holding(D, 5)
    assert_valid_kneighbors(D, found)
    assert_recall(D, found[1], model.recall)
    assert (model.score(QUERIES) < 1) == (model.recall_ < 1) == (model.recall < 1)
    assert_recall(D, model.kneighbors(QUERIES, recall=1.0)[1], 1.0)
    balls = model.radius_neighbors(QUERIES, radius)
    assert_valid_radius_neighbors(D, balls, radius)
    assert_radius_recall(D, balls[1], radius, model.recall)


def test_a_fitted_curve_finds_itself(case):
    assert not case[0].kneighbors(CURVES[:300], 1)[0].any()


def test_answers_depend_on_neither_batch_nor_saving(case):
    distances, ids = case[0].kneighbors(QUERIES)
    loaded = pickle.loads(pickle.dumps(case[0])).set_params(n_jobs=1)
    for i in range(20):
        assert_identical(loaded.kneighbors([QUERIES[i]]), (distances[[i]], ids[[i]]))


@pytest.mark.parametrize("share", [0.02, 0.7])
def test_mask(case, share):
    model, D = case
    mask = np.random.default_rng(0).random(len(CURVES)) < share
    found = model.kneighbors(QUERIES, mask=mask)
    assert_valid_kneighbors(masked(D, mask), found)
    assert_recall(masked(D, mask), found[1], model.recall)


@pytest.mark.parametrize("n_removed", [50, 300])
def test_updates(case, n_removed):
    model, more = copy.deepcopy(case[0]), walks(45, (1, 60), 2, seed=2)
    model.partial_fit(more[:3]).remove(np.arange(n_removed)).partial_fit(more[3:])
    D = np.hstack([case[1], table(QUERIES, more, metric=model.metric)])
    D[:, :n_removed] = np.inf
    found = model.calibrate(walks(100, (10, 16), 2, seed=3)).kneighbors(QUERIES)
    assert_valid_kneighbors(D, found)
    assert_recall(D, found[1], model.recall)
    assert model.kneighbors(more, 1)[1].ravel().tolist() == list(range(1000, 1045))


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_degenerate_curves_are_indexed(scale):
    curves = [scale * curve for curve in CURVES[:128]]
    model = CurveNeighbors(recall=0.9, algorithm="index", random_state=0).fit(curves)
    assert model.score([scale * query for query in QUERIES[:60]]) >= 0.87


@pytest.mark.parametrize(
    "path",
    [
        "space rows starts",
        "space rows vertices",
        "searcher exact summaries points",
        "searcher exact summaries ids",
        "searcher search projection embedding axes",
    ],
)
def test_a_damaged_model_is_refused(path):
    state = CurveNeighbors(recall=0.9, algorithm="index").fit(CURVES[:200]).__getstate__()
    *parents, field = path.split()
    record = state["_model"]
    for name in parents:
        record = record[name]
    record[field] = record[field][:-1]
    with pytest.raises(ValueError, match="damaged"):
        CurveNeighbors().__setstate__(state)
