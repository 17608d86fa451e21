"""The ring-cover tree, and those of its steps on which an exact measurement could hide a fault."""

import numpy as np
import pytest
from scipy import sparse

from skprox._engine.core.backend import Request
from skprox._engine.core.space import Space
from skprox._engine.lsh.families import collision_rate
from skprox._engine.metrics.metric import EUCLIDEAN
from skprox.hypercube._paper.equal_balls import PointLocator
from skprox.hypercube._paper.ring_cover import COVER, INSTANCE_COLUMNS, RING
from tests import naive
from tests.engine.papers.cases import (
    rows_and_queries,
    share_within,
    structure,
    two_at_each_scale,
    work_of,
)
from tests.helpers import normal


@pytest.mark.integration
@pytest.mark.parametrize(("data", "kind"), [("nested", RING), ("planted", COVER), ("plane", COVER)])
def test_the_descent_alone_is_within_the_factor(data, kind):
    X, queries = rows_and_queries(data)
    model = structure("ring_cover").fit(X)._model
    tree = model.backend
    assert kind in {tree.node(number).kind for number in range(len(tree.nodes))}
    found = tree.initial_search(model.space, queries, 1, Request(recall=0.9)).found
    assert np.mean(found.distances[:, 0] <= 1.5 * naive.distances(queries, X).min(axis=1)) >= 0.9


def test_scales_that_lie_far_apart_make_rings_which_spare_a_query_most_rows():
    X = two_at_each_scale(1600, 12)
    scales = np.geomspace(1e-8, 1, 160)[:, None]
    queries = two_at_each_scale(160, 12, seed=1) + scales * normal(160, 12)
    model = structure("ring_cover").fit(X)
    tree = model._model.backend
    kinds = [tree.node(number).kind for number in range(len(tree.nodes))]
    assert kinds[-1] == RING
    assert kinds.count(RING) >= 15
    assert share_within(model, queries, naive.distances(queries, X), 1.5) >= 0.95
    assert work_of(model.kneighbors, queries).rows < 0.1 * len(X) * len(queries)


def test_keys_and_tables_grow_with_the_rows_as_in_theorem_5():
    space = Space.of(normal(2, 8), EUCLIDEAN)
    locator = PointLocator.draw(space, 0.5, np.random.default_rng(0))
    far_rate, near_rate = collision_rate(EUCLIDEAN, np.array([4.0, 1.0]), width=4.0)
    shapes = []
    for n_rows in 4000, 40_000, 400_000:
        radii = np.array([1.0, 100.0, 200.0])  # no row is far from the last two
        plans = locator.plans(space, np.zeros(n_rows, int), radii, np.full(100, 4.0))
        _, _, n_tables, key_length, *_ = plans[0].instance
        assert (
            n_rows * far_rate**key_length <= key_length < n_rows * far_rate ** (key_length - 1) + 1
        )
        misses = (1 - near_rate**key_length) ** np.array([n_tables, n_tables - 1])
        assert misses[0] <= 0.002 < misses[1]
        assert plans[-1].instance.key_length == 1
        shapes.append((n_tables, key_length))
    assert (np.diff(shapes, axis=0) > 0).all()


def test_a_cover_never_has_more_entries_than_its_estimate():
    space = Space.of(normal(2, 8), EUCLIDEAN)
    locator = PointLocator.draw(space, 0.5, np.random.default_rng(0))
    plans = locator.plans(space, np.zeros(10**6, int), np.ones(5), np.full(100, 1.6))
    assert np.mean([plan.n_entries for plan in plans]) <= locator.most_entries(space, 10**6)


@pytest.mark.parametrize(("data", "takes_grids"), [("plane", True), ("planted", False)])
def test_few_dimensions_take_the_bucketing_grid(data, takes_grids):
    X, _ = rows_and_queries(data)
    tree = structure("ring_cover").fit(X)._model.backend
    columns = dict(zip(INSTANCE_COLUMNS, tree.instances.T, strict=True))
    is_grid = (columns["n_tables"] == 1) & (columns["key_length"] == 0)
    assert is_grid.all() == takes_grids


@pytest.mark.integration
def test_manhattan():
    X, queries = rows_and_queries("planted")
    model = structure("ring_cover", metric="manhattan").fit(X)
    assert share_within(model, queries, naive.distances(queries, X, "manhattan"), 1.5) >= 0.9


@pytest.mark.parametrize(
    ("metric", "storage"),
    [("hamming", np.asarray), ("jaccard", np.asarray), ("jaccard", sparse.csr_matrix)],
)
def test_bits_and_sets(metric, storage):
    X = normal(400, 200) > 0.5
    queries = X[:80] ^ (normal(80, 200, seed=1) > 1.5)
    model = structure("ring_cover", metric=metric).fit(storage(X))
    assert share_within(model, storage(queries), naive.distances(queries, X, metric), 1.5) >= 0.9


@pytest.mark.integration
def test_no_model_misses_all_queries_that_differ_from_their_rows_in_the_same_bits():
    rng = np.random.default_rng(0)
    queries = rng.random((10, 256)) < 0.5
    others = [queries ^ (rng.random((10, 256)).argsort(axis=1) < 31) for _ in range(15)]
    X = np.vstack([queries ^ (np.arange(256) < 20), *others])
    for seed in range(200):
        model = structure("ring_cover", metric="hamming", random_state=seed).fit(X)
        assert np.mean(model.kneighbors(queries)[1][:, 0] == np.arange(10)) >= 0.9, seed


def test_a_tree_of_too_many_instances_is_refused():
    with pytest.raises(ValueError, match=r"limit of .* algorithm='auto'"):
        structure("ring_cover", eps=1e-7).fit(normal(5000, 10))
