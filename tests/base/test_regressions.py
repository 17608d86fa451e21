"""Inputs at the edge of floating point, and models that share memory."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from skprox import SlackProjectionNeighbors
from skprox._engine.core.space import Space
from skprox._engine.exact import brute
from tests.helpers import assert_identical, assert_recall, normal, structured


@pytest.mark.parametrize(("p", "outlier"), [(60, 1e6), (3, 1e120)])
def test_an_outlier_hides_no_minkowski_neighbour(monkeypatch, p, outlier):
    monkeypatch.setattr(brute, "_SCORES_AT_ONCE", 2**13)  # so that not every block holds it
    X, queries = normal(600, 4), normal(64, 4, seed=1)
    expected = cdist(queries, X[:-1], "minkowski", p=p).argsort(axis=1)[:, :5]
    X[-1] = outlier
    model = SlackProjectionNeighbors(5, p=p, algorithm="brute", n_jobs=1).fit(X)
    assert_array_equal(model.kneighbors(queries)[1], expected)


def test_squared_distances_that_underflow_still_give_valid_ids(make_exact):
    X = normal(3000, 16) * 1e-170
    ids = make_exact(5, metric="sqeuclidean").fit(X).kneighbors(X[:20])[1]
    assert ids.min() >= 0
    assert (np.diff(np.sort(ids), axis=1) > 0).all()


def test_growing_a_model_leaves_its_shallow_copy_whole(make):
    X = structured(3000)
    model = make().fit(X).partial_fit(X[:2] + 0.02)
    before, twin = model.kneighbors(X[:50]), copy.copy(model)
    model.partial_fit(X[:5] + 0.01)
    assert_identical(pickle.loads(pickle.dumps(twin)).kneighbors(X[:50]), before)
    assert 0 not in twin.remove([0]).kneighbors(X[:1])[1]


@pytest.mark.algorithms("index")
@pytest.mark.integration
def test_a_crowd_of_duplicates_does_not_flatter_the_calibration(make):
    X, queries = structured(8000), structured(600, seed=1)
    X[::2] = X[0] + 50
    assert_recall(cdist(queries, X), make(10).fit(X).kneighbors(queries)[1], 0.95)


def test_brute_force_measures_few_rows_for_far_queries(monkeypatch):
    """In float32, all their scores seem to tie."""
    X, queries = structured(20_000), 1e4 * structured(600, seed=1)
    n_measured, measure = [], Space.measure
    monkeypatch.setattr(
        Space, "measure", lambda *args: n_measured.append(len(args[-1])) or measure(*args)
    )
    ids = SlackProjectionNeighbors(1, algorithm="brute").fit(X).kneighbors(queries)[1]
    assert_recall(cdist(queries[:50], X), ids[:50], 1.0)
    assert sum(n_measured) < 20 * len(queries)
