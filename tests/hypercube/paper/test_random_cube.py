"""The random cube's dimension, and the thesis's (c, r) query."""

import numpy as np
import pytest

from skprox import HypercubeLSHNeighbors
from tests import helpers, naive
from tests.engine.papers.cases import in_subspace, work_of

X = in_subspace(20_000)
QUERIES = in_subspace(400, seed=1)


def cube(**parameters):
    defaults = {"algorithm": "index", "hashing": "random", "recall": 0.9, "random_state": 0}
    return HypercubeLSHNeighbors(1, **defaults | parameters)


@pytest.fixture(scope="module")
def model():
    return cube().fit(X)


@pytest.fixture(scope="module")
def to_nearest():
    return HypercubeLSHNeighbors(1, algorithm="brute").fit(X).kneighbors(QUERIES)[0][:, 0]


def share_scanned(call, *args):
    return work_of(call, QUERIES, *args).points / len(QUERIES) / len(X)


def test_bits_that_halve_the_rows_are_as_many_as_in_the_thesis():
    noise = helpers.normal(3000, 200)
    assert cube(metric="cosine").fit(noise).n_bits_ == 12
    assert cube().fit(noise).n_bits_ > 24  # a bit of a wide bucket tells less than half as much


def test_it_scans_far_fewer_rows_than_a_small_cube(model):
    small = cube(n_bits=8).fit(X)
    assert model.n_tables_ == 1
    assert share_scanned(model.kneighbors) < min(0.25, share_scanned(small.kneighbors) / 2)


@pytest.mark.parametrize("eps", [0, 0.5])
def test_a_row_on_the_edge_of_the_radius_is_found(model, to_nearest, eps):
    radii = to_nearest * (1 + 1e-6)
    distances, ids = model.near_neighbor(QUERIES, radii, eps)
    is_found = ids >= 0
    assert is_found.mean() >= (0.97 if eps else 0.87)  # the recall, less two standard errors
    assert (distances[is_found] <= (1 + eps) * radii[is_found]).all()
    true = np.linalg.norm(QUERIES.astype(float) - X[ids], axis=1)
    np.testing.assert_allclose(distances[is_found], true[is_found])


def test_it_stops_at_the_first_row_and_at_the_hamming_radius(model, to_nearest):
    none_is_near = share_scanned(model.near_neighbor, 0.9 * to_nearest)
    assert share_scanned(model.near_neighbor, to_nearest, 0.5) < none_is_near / 3
    assert share_scanned(model.near_neighbor, 0.001 * to_nearest) < none_is_near / 3


def test_max_candidates_stops_the_search(to_nearest):
    limited = cube(max_candidates=200).fit(X)
    assert 100 < len(X) * share_scanned(limited.near_neighbor, 0.9 * to_nearest) < 400


def test_answers_do_not_depend_on_the_batch(model, to_nearest):
    whole = model.near_neighbor(QUERIES, 1.1 * to_nearest)
    for part in slice(7, 8), slice(100, 140):
        alone = model.near_neighbor(QUERIES[part], 1.1 * to_nearest[part])
        np.testing.assert_array_equal(alone, [table[part] for table in whole])


@pytest.mark.parametrize(
    ("metric", "n_tables"), [("manhattan", 1), ("cosine", 3), ("hamming", 1), ("jaccard", 2)]
)
def test_near_copies_are_found_under_every_family(metric, n_tables):
    rows = helpers.normal(3000, 100)
    queries = rows[:300] + 0.1 * helpers.normal(300, 100, seed=1)
    if metric in ("hamming", "jaccard"):
        rows, queries = rows > 0.5, queries > 0.5
    radii = naive.distances(queries, rows, metric).min(axis=1) * (1 + 1e-6)
    _, ids = cube(metric=metric, n_tables=n_tables).fit(rows).near_neighbor(queries, radii)
    assert np.mean(ids == np.arange(300)) >= 0.9
