"""The planted and Gaussian models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skprox.datasets import make_planted_neighbors
from tests import naive


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("n_features", [2, 50])
def test_one_row_is_planted_and_the_others_keep_off(n_features, spread):
    X, queries, nearest = make_planted_neighbors(
        503, n_features, n_queries=5, radius=1.5, eps=0.2, spread=spread, random_state=0
    )
    D = naive.distances(queries, X)
    assert X.shape == (503, n_features)
    assert_array_equal(D.argmin(axis=1), nearest)
    ordered = np.sort(D, axis=1)
    assert_allclose(ordered[:, 0], 1.5)
    assert (ordered[:, 1] >= 1.8).all()
    assert_allclose(ordered[:, 99], 1.8 * (1 + spread), rtol=0.05)


def test_gaussian_rows_surround_their_query():
    X, queries, nearest = make_planted_neighbors(
        2000, 60, n_queries=10, model="gaussian", random_state=0
    )
    D = naive.distances(queries, X)
    assert_array_equal(D.argmin(axis=1), nearest)
    variances = np.mean(np.sort(D, axis=1)[:, :200] ** 2, axis=1) / 60
    assert ((variances > 14) & (variances < 26)).all()
    assert np.abs(queries).max() <= 20


def test_the_seed_decides():
    def rows(seed):
        return make_planted_neighbors(200, 9, random_state=seed)[0]

    assert_array_equal(rows(0), rows(0))
    assert not np.array_equal(rows(0), rows(1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_samples": 5}, "n_samples"),
        ({"n_features": 0}, "n_features"),
        ({"n_features": 1}, "do not fit"),
        ({"model": "uniform"}, "model"),
        ({"radius": 0}, "radius"),
        ({"eps": -1}, "eps"),
        ({"n_samples": 10**12}, "fewer"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_planted_neighbors(**arguments)
