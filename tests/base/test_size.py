"""Offsets into the fitted rows are 64-bit."""

import sys

import numpy as np
import pytest

from skprox import SlackProjectionNeighbors
from tests import naive
from tests.helpers import assert_same_neighbors


@pytest.mark.integration
@pytest.mark.skipif(sys.platform != "linux", reason="relies on untouched pages costing no memory")
def test_more_than_two_to_the_31_values():
    n_features = 4096
    first = 2**31 // n_features
    X = np.zeros((first + 8, n_features), dtype=np.uint8)
    X[first:] = 200 + np.random.default_rng(0).integers(0, 50, (8, n_features))
    distances, ids = naive.kneighbors(naive.distances(X[first:], X[first:]), 1)

    model = SlackProjectionNeighbors(1, algorithm="index", random_state=0).fit(X)
    assert_same_neighbors(model.kneighbors(X[first:]), (distances, first + ids))
    assert_same_neighbors(model.kneighbors(X[-1:], recall=1.0), ([[0]], [[len(X) - 1]]))
