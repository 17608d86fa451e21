"""Trees give the answers of a scan, however they round."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from skprox import SlackProjectionNeighbors
from skprox._engine.exact.spatial import SpatialTree
from tests import naive
from tests.helpers import normal


def test_ties_survive_a_tree_whose_two_searches_round_apart(monkeypatch):
    """A ball tree takes roots with NumPy for the nearest rows, but with libm for a ball."""
    propose = SpatialTree.propose

    def propose_one_bit_short(tree, points, count):
        lengths, places = propose(tree, points, count)
        return np.nextafter(lengths, 0), places

    monkeypatch.setattr(SpatialTree, "propose", propose_one_bit_short)
    X, queries = np.tile(normal(30, 4), (2, 1)), normal(40, 4, seed=1)  # every row has a duplicate
    model = SlackProjectionNeighbors(3, metric="canberra", algorithm="ball_tree").fit(X)

    distances, ids = model.kneighbors(queries)
    expected = naive.kneighbors(naive.distances(queries, X, metric="canberra"), 3)
    assert_array_equal(ids, expected[1])
    assert_allclose(distances, expected[0])
