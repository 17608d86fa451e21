"""Validation queries: what is hidden from them, and those that are pushed off the data."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from skprox._engine.calibration.pushed import pushed_off
from skprox._engine.calibration.validation import Role, RowQueries
from skprox._engine.core.backend import Request
from skprox._engine.core.space import Space
from skprox._engine.exact.brute import Brute
from skprox._engine.metrics.metric import EUCLIDEAN
from tests.helpers import normal, structured

DEPTH = 8


def sets_of(X, n_queries=120):
    space = Space.of(X, EUCLIDEAN)

    def exact_nearest(queries, k):
        return Brute().nearest(space, queries, k, Request())

    rows = np.random.default_rng(0).choice(len(X), n_queries, replace=False)
    return RowQueries(space, exact_nearest, DEPTH, 0.0).sets(Role.TYPICAL, X[rows])


def n_hidden(validation):
    return np.count_nonzero(validation.hidden >= 0, axis=1)


@pytest.mark.parametrize(("n_copies", "noise"), [(1, 0), (3, 0.02), (40, 0.02), (40, 0)])
def test_copies_are_hidden_and_the_truth_is_what_remains(n_copies, noise):
    X = np.repeat(structured(2000 // n_copies), n_copies, axis=0)
    X = X + noise * normal(*X.shape)
    new, with_copies, isolated = sets_of(X)
    assert np.mean(n_hidden(new) == n_copies) > 0.95
    assert with_copies.size == pytest.approx(60 if noise else 0, abs=3)
    assert (n_hidden(with_copies) == 1).all()
    assert n_hidden(isolated).min() >= n_copies
    assert n_hidden(isolated).max() > 200
    for validation in new, isolated:
        for row, hidden, found in zip(
            cdist(validation.queries, X), validation.hidden, validation.truth.distances, strict=True
        ):
            row[hidden[hidden >= 0]] = np.inf
            np.testing.assert_allclose(found, np.sort(row)[:DEPTH], atol=1e-9)


def test_blends_lie_further_from_the_rows_than_new_rows_do():
    X = structured(2000)
    blends = pushed_off(X[:200], 100, EUCLIDEAN, np.random.default_rng(0))
    assert blends.dtype == X.dtype
    usual = cdist(structured(100, seed=1), X).min(axis=1).max()
    assert np.mean(cdist(blends, X).min(axis=1) > usual) > 0.3


def test_a_splice_takes_each_value_from_its_column():
    X = np.arange(1, 201.0).reshape(10, 20) * (normal(10, 20) > 0)
    rows = sparse.csr_array(X)
    spliced = pushed_off(rows, 30, EUCLIDEAN, np.random.default_rng(0))
    assert spliced.has_canonical_format
    assert_array_equal((spliced.data - 1) % 20, spliced.indices)
    assert np.mean(cdist(spliced.toarray(), X).min(axis=1) > 0) > 0.8
    assert_array_equal(rows.toarray(), X)
