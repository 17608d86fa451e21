"""The decision query: any row within (1 + eps) * radius, or (inf, -1)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import EXACT_ALGORITHMS, assert_share_reaches, col, radius_holding


def assert_valid_witnesses(D, result, limit):
    distances, ids = result
    assert distances.shape == ids.shape == (len(D),)
    assert (distances.dtype, ids.dtype) == (np.float64, np.int64)
    found = ids >= 0
    assert_array_equal(ids[~found], -1)
    assert_array_equal(distances[~found], np.inf)
    assert_allclose(distances[found], D[found, ids[found]], rtol=1e-6)
    assert (distances <= limit)[found].all()


@pytest.mark.parametrize("eps", [0.0, 0.2])
def test_witnesses_meet_the_recall(fitted, corpus, eps):
    radius = radius_holding(corpus.D, 1)
    result = fitted.near_neighbor(corpus.queries, radius, eps=eps)
    assert_valid_witnesses(corpus.D, result, (1 + eps) * radius)
    owed = corpus.D.min(axis=1) <= radius
    assert_share_reaches(owed & (result[1] >= 0), owed, 0.95)


def test_an_exact_model_misses_no_witness(model, corpus):
    radii = corpus.D.min(axis=1) * np.resize([1.001, 0.999], len(corpus.D))
    result = model.set_params(recall=1.0).near_neighbor(corpus.queries, radii)
    assert_valid_witnesses(corpus.D, result, radii)
    assert_array_equal(result[1] >= 0, np.resize([True, False], len(corpus.D)))


def test_the_witness_does_not_depend_on_the_batch(fitted, corpus):
    radius = radius_holding(corpus.D, 20)
    together = fitted.near_neighbor(corpus.queries, radius)[1]
    alone = [fitted.near_neighbor([query], radius)[1][0] for query in corpus.queries[:30]]
    assert_array_equal(alone, together[:30])


@pytest.mark.algorithms("auto", "index", *EXACT_ALGORITHMS)
def test_boundary_default_radius_and_removal(make):
    model = make(radius=2.0).fit(col([0.0, 10.0]))
    queries = col([2.0, 5.0, 9.0])
    assert_array_equal(model.near_neighbor(queries), [[2, np.inf, 1], [0, -1, 1]])
    assert_array_equal(model.near_neighbor(queries, 1.5)[1], [-1, -1, 1])
    assert_array_equal(model.remove([1]).near_neighbor(queries)[1], [0, -1, -1])
