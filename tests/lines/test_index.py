"""The calibrated index of lines in many dimensions."""

import copy
import functools
import pickle

import numpy as np
import pytest

from skprox import LineNeighbors
from skprox._engine.ivf.search import Search
from tests import naive
from tests.helpers import (
    assert_identical,
    assert_radius_recall,
    assert_recall,
    assert_valid_kneighbors,
    assert_valid_radius_neighbors,
    masked,
    radius_holding,
    structured,
)

X, QUERIES = structured(10_000, n_features=32), structured(70, seed=1, n_features=32)
DIRECTIONS = structured(10_000, seed=2, n_features=32) - X


@functools.cache
def case(extent):
    model = LineNeighbors(10, extent=extent, algorithm="index", random_state=0)
    D = naive.line_distances(QUERIES, X, DIRECTIONS, extent)
    return model.fit(X, directions=DIRECTIONS), D


def share_scanned(model):
    backend = model._model.backend
    schedule = backend.schedule_for(model._model.space, 10, model._request())
    search = Search.project(backend.index, QUERIES)
    difficulties = search.graded(schedule.look)
    return schedule.effort(difficulties).n_probes.mean() / backend.index.n_lists


@pytest.mark.parametrize("extent", ["line", "segment"])
def test_recall_is_met_in_a_part_of_the_lists(extent):
    model, D = case(extent)
    for k, recall in (1, 0.9), (10, 0.95), (50, 0.99):
        found = model.kneighbors(QUERIES, k, recall=recall)
        assert_valid_kneighbors(D, found)
        assert_recall(D, found[1], recall)
    assert share_scanned(model) < 0.25


@pytest.mark.integration
def test_radius_and_mask():
    (model, D), mask = case("line"), np.arange(len(X)) % 2 == 0
    found = model.radius_neighbors(QUERIES, radius := radius_holding(D, 10))
    assert_valid_radius_neighbors(D, found, radius)
    assert_radius_recall(D, found[1], radius, 0.95)
    assert_recall(masked(D, mask), model.kneighbors(QUERIES, mask=mask)[1], 0.95)


def test_routing_ignores_where_the_anchor_lies():
    shifts = np.random.default_rng(0).normal(scale=1e6, size=(len(X), 1))
    model = LineNeighbors(10, random_state=0).fit(X + shifts * DIRECTIONS, directions=DIRECTIONS)
    assert model.algorithm_ == "index"
    assert_recall(case("line")[1], model.kneighbors(QUERIES)[1], 0.95)
    assert share_scanned(model) < 0.25


def test_far_queries_keep_their_recall_before_and_after_calibrate():
    far, model = 30 * structured(400, seed=3, n_features=32), copy.copy(case("line")[0])
    D = naive.line_distances(far[:100], X, DIRECTIONS)
    assert_recall(D, model.kneighbors(far[:100])[1], 0.99)
    assert_recall(D, model.calibrate(far[100:]).kneighbors(far[:100])[1], 0.95)


def test_answers_depend_on_neither_batch_nor_threads_nor_saving():
    model = pickle.loads(pickle.dumps(case("ray")[0])).set_params(n_jobs=1)
    singles = [model.kneighbors(query[None]) for query in QUERIES[:30]]
    together = [part[:30] for part in case("ray")[0].kneighbors(QUERIES)]
    assert_identical([np.vstack(part) for part in zip(*singles, strict=True)], together)


def test_an_anchor_finds_its_line():
    distances, ids = case("line")[0].kneighbors(X[:300], 1)
    assert not distances.any()
    assert ids[:, 0].tolist() == list(range(300))


def test_updates():
    D = case("segment")[1]
    model = LineNeighbors(10, extent="segment", algorithm="index", random_state=0)
    model.partial_fit(X[:8500], directions=DIRECTIONS[:8500])
    for part in slice(8500, 9990), slice(9990, None):
        model.partial_fit(X[part], directions=DIRECTIONS[part])
    alive = np.ones(len(X), bool)
    for removed in np.arange(300), np.arange(300, 3000):  # the second retrains
        alive[removed] = False
        found = model.remove(removed).kneighbors(QUERIES)
        assert_valid_kneighbors(masked(D, alive), found)
        assert_recall(masked(D, alive), found[1], 0.95)
