"""The tree over a projection with slack."""

from skprox.datasets import make_planted_neighbors
from tests import naive
from tests.engine.papers.cases import share_within, structure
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
