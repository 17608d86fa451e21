"""Data on which ties or rounding could defeat the bounds and the codes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skprox import SlackProjectionNeighbors


@pytest.mark.parametrize("method", ["brute", "index"])
def test_many_copies_give_the_lowest_ids(method):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(23_000, 24)).astype(np.float32)
    copies = np.sort(rng.permutation(len(rows))[:20_000])
    rows[copies] = rows[copies[0]]
    queries = rows[copies[0]] + rng.normal(size=(40, 24)) * np.linspace(0, 1.5, 40)[:, None]
    queries = queries.astype(np.float32)
    model = SlackProjectionNeighbors(10, algorithm=method, recall=1.0, random_state=0).fit(rows)

    def check(gone, **options):
        truth = cdist(queries, rows)
        truth[:, gone] = np.inf
        distances, ids = model.kneighbors(queries, **options)
        assert_array_equal(ids, np.argsort(truth, kind="stable")[:, :10])
        assert_allclose(distances, np.sort(truth)[:, :10], rtol=1e-12)

    check([])
    assert_array_equal(model.kneighbors(queries[:1], recall=0.9)[1][0], copies[:10])
    assert_array_equal(model.radius_neighbors(queries[:1], 0.0)[1][0], copies)
    check(copies[:15], mask=~np.isin(np.arange(len(rows)), copies[:15]))
    model.remove(copies[:25])
    check(copies[:25])


@pytest.mark.parametrize(("n_clusters", "spread"), [(4, 1e4), (60, 1e3)])
def test_tight_clusters_far_apart_keep_their_recall(n_clusters, spread):
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(n_clusters, 32)) * spread
    rows = centres[rng.integers(n_clusters, size=12_400)] + rng.normal(size=(12_400, 32))
    rows, queries = np.split(rows.astype(np.float32), [12_000])
    model = SlackProjectionNeighbors(10, algorithm="index", random_state=0).fit(rows)
    truth = np.sort(cdist(queries, rows))[:, :10]
    assert np.mean(model.kneighbors(queries)[0] <= truth[:, -1:] * (1 + 1e-12)) >= 0.94
    assert model.recall_ < 1  # the codes did it, and not a retreat to exact search
    assert_allclose(model.kneighbors(queries, recall=1.0)[0], truth, rtol=1e-12)
