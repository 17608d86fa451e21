"""The tree over a projection with slack."""

import numpy as np
import pytest

from skprox.datasets import make_planted_neighbors
from tests import naive
from tests.engine.papers.cases import planted_in_one_direction, share_within, structure, work_of
from tests.helpers import normal


def share_within_the_factor(X, queries, **parameters):
    model = structure("projected_tree", **parameters).fit(X)
    return share_within(model, queries, naive.distances(queries, X), 1.5)


def test_the_tree_needs_its_slack():
    X, queries, _ = make_planted_neighbors(3000, 100, n_queries=50, eps=0.6, random_state=0)
    assert share_within_the_factor(X, queries, n_candidates=1) < 0.8
    assert share_within_the_factor(X, queries, n_candidates=54) >= 0.9  # the root of n


def test_the_tree_goes_on_where_the_root_of_n_is_too_few():
    X = normal(2500, 100)
    queries = X[:100] + 0.7 * normal(100, 100, seed=1)
    assert share_within_the_factor(X, queries, n_candidates=50) < 0.8
    assert share_within_the_factor(X, queries) >= 0.9


def test_the_plain_method_has_the_papers_dimension_and_measures_its_candidates():
    X, queries = normal(2500, 100), normal(10, 100, seed=1)
    model = structure("projected_tree", n_candidates=50).fit(X)
    assert model.n_components_ == 4
    assert work_of(model.kneighbors, queries).rows == 50 * len(queries)
    assert structure("projected_tree").fit(X).n_components_ > 4


def test_the_sample_spares_most_leaves_that_a_ball_touches():
    X, queries = np.split(normal(6100, 40) / np.arange(1, 41) ** 0.3, [6000])
    model = structure("projected_tree").fit(X)
    tree = model._model.backend
    assert len(tree.forest.trees) > 1
    sized = work_of(model.kneighbors, queries)
    model._model = model._model.replace(backend=tree.replace(reach=1.0))
    assert sized.points < work_of(model.kneighbors, queries).points / 2


def test_tight_clusters_need_a_longer_reach():
    loose = normal(4000, 40)
    tight = np.r_[loose[:2400], loose[-25:].repeat(64, axis=0) + 1e-3 * normal(1600, 40, seed=1)]
    short, long = (structure("projected_tree").fit(X)._model.backend.reach for X in (loose, tight))
    assert short + 0.2 < long


@pytest.mark.integration
def test_one_query_amid_rows_that_are_all_just_too_far():
    X, queries, nearest = planted_in_one_direction(5000, n_queries=1)
    for seed in range(20):
        model = structure("projected_tree", random_state=seed).fit(X)
        assert model.kneighbors(queries)[1].item() == nearest.item(), seed


@pytest.mark.integration
def test_offsets_along_the_widest_axis():
    X = normal(8000, 64) / np.sqrt(np.arange(1, 65))
    queries = X[:200] + 0.9 * np.eye(64)[0]
    D = naive.distances(queries, X)
    for seed in range(20):
        model = structure("projected_tree", random_state=seed).fit(X)
        assert share_within(model, queries, D, 1.5) >= 0.9, seed
