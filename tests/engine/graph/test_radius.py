"""Radius graphs by the self-join: symmetric, at true distances, and at their recall."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from tests import helpers
from tests.engine.graph.cases import joined

X = helpers.structured(3000)


def share_found(search, D, radius, recall, with_own=False):
    owners, ids, distances = search.radius_graph(radius, recall, with_own)
    keys = owners * len(D) + ids
    assert (np.diff(keys) > 0).all()
    assert np.array_equal(keys, np.sort(ids * len(D) + owners)), "a pair is there for one row only"
    assert np.count_nonzero(owners == ids) == with_own * len(D)
    assert_allclose(distances, D[owners, ids], rtol=1e-6)
    assert (distances <= radius).all()
    return np.count_nonzero(owners != ids) / (np.count_nonzero(radius >= D) - len(D))


@pytest.fixture(scope="module")
def D():
    return cdist(X, X)


@pytest.mark.parametrize(("size", "recall"), [(3, 0.95), (20, 0.8), (300, 0.95), (20, 1.0)])
def test_the_share_of_all_pairs(D, size, recall):
    found = share_found(joined(X), D, helpers.radius_holding(D, size), recall, with_own=size == 3)
    assert recall <= found <= recall + 0.12


def test_pairs_too_rare_for_the_sample_are_found():
    rows = X.copy()
    rows[:40] = rows[40:80] + 0.1 * helpers.normal(40, X.shape[1])
    assert share_found(joined(rows), cdist(rows, rows), 1.0, 0.95) >= 0.95


def test_a_radius_of_zero_links_exact_copies():
    rows = X[np.arange(1000) // 2]
    assert share_found(joined(rows), cdist(rows, rows), 0.0, 0.95) == 1


def test_an_infinite_radius_links_all_rows(D):
    assert share_found(joined(X[:300]), D[:300, :300], np.inf, 0.9) >= 0.9


@pytest.mark.integration
@pytest.mark.parametrize("size", [5, 400])
def test_rows_behind_an_embedding(size):
    D = cdist(X, X, "cityblock")
    radius = helpers.radius_holding(D, size)
    assert share_found(joined(X, metric="manhattan"), D, radius, 0.95) >= 0.95
