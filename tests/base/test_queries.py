"""kneighbors and radius_neighbors: shapes, types, order, ties and X=None."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests import naive
from tests.helpers import (
    EXACT_ALGORITHMS,
    assert_recall,
    assert_same_neighbors,
    assert_valid_kneighbors,
    assert_valid_radius_neighbors,
    col,
    grid,
    normal,
    radius_holding,
)

X, QUERIES = normal(60, 20), normal(9, 20, seed=1)
D = naive.distances(QUERIES, X)


@pytest.mark.parametrize("k", [1, 7, 60])
def test_kneighbors_matches_naive(make_exact, k):
    result = make_exact().fit(X).kneighbors(QUERIES, k)
    assert_valid_kneighbors(D, result)
    assert_same_neighbors(result, naive.kneighbors(D, k))


@pytest.mark.parametrize("sort_results", [False, True])
@pytest.mark.parametrize("radius", [0.0, 5.5, np.inf])
def test_radius_neighbors_matches_naive(make_exact, radius, sort_results):
    result = make_exact().fit(X).radius_neighbors(QUERIES, radius, sort_results=sort_results)
    assert_same_neighbors(result, naive.radius_neighbors(D, radius, sort_results=sort_results))


def test_constructor_supplies_k_and_radius(make_exact):
    model = make_exact(3, radius=5.5).fit(X)
    assert_same_neighbors(model.kneighbors(QUERIES), naive.kneighbors(D, 3))
    assert_same_neighbors(model.radius_neighbors(QUERIES), naive.radius_neighbors(D, 5.5))


def test_k_and_radius_may_be_left_to_the_query(make_exact):
    model = make_exact(None, radius=None).fit(X)
    assert_same_neighbors(model.kneighbors(QUERIES, np.int32(3)), naive.kneighbors(D, 3))
    assert_same_neighbors(model.radius_neighbors(QUERIES, 6), naive.radius_neighbors(D, 6))


def test_ids_alone(make):
    model = make(radius=5.5).fit(X)
    ids = model.kneighbors(QUERIES, return_distance=False)
    assert_array_equal(ids, model.kneighbors(QUERIES)[1], strict=True)
    rows = model.radius_neighbors(QUERIES, return_distance=False)
    for row, expected in zip(rows, model.radius_neighbors(QUERIES)[1], strict=True):
        assert_array_equal(row, expected, strict=True)


@pytest.mark.parametrize(("radius", "length"), [(0.0, 0), (np.inf, 60)])
@pytest.mark.parametrize("n_queries", [1, 9])
def test_rows_of_equal_length_stay_object_arrays(make, radius, length, n_queries):
    result = make().fit(X).radius_neighbors(QUERIES[:n_queries], radius)
    for part in result:
        assert part.dtype == object
        assert part.shape == (n_queries,)
        assert {row.shape for row in part} == {(length,)}
    assert_valid_radius_neighbors(D[:n_queries], result, radius)


def test_results_are_fresh_and_writable(make):
    model = make().fit(X)
    distances, ids = model.kneighbors(QUERIES)
    expected = distances.copy(), ids.copy()
    distances[:], ids[:] = np.inf, -1
    assert_same_neighbors(model.kneighbors(QUERIES), expected)


def test_a_pair_has_one_distance(fitted, corpus):
    queries = corpus.queries[:50]
    distances, ids = fitted.kneighbors(queries, recall=1.0)
    for recall in (None, 1.0):
        found = fitted.radius_neighbors(queries, distances[:, -1], recall=recall)
        for row, row_ids, ball, ball_ids in zip(distances, ids, *found, strict=True):
            _, in_row, in_ball = np.intersect1d(row_ids, ball_ids, return_indices=True)
            assert_array_equal(row[in_row], ball[in_ball])
            assert recall is None or len(in_row) == len(row)


@pytest.mark.algorithms("auto", "index", *EXACT_ALGORITHMS)
def test_exact_paths_give_ties_to_the_lowest_id(make_exact):
    X, queries = grid(300, 3), grid(20, 3, seed=1)
    D = naive.distances(queries, X)
    model = make_exact(leaf_size=4).fit(X)
    for k in (1, 6, 40):
        assert_same_neighbors(model.kneighbors(queries, k), naive.kneighbors(D, k))
    for sort_results in (False, True):
        assert_same_neighbors(
            model.radius_neighbors(queries, 2.0, sort_results=sort_results),
            naive.radius_neighbors(D, 2.0, sort_results=sort_results),
        )


@pytest.mark.algorithms("auto", "index", *EXACT_ALGORITHMS)
def test_no_query_drops_only_the_row_itself(make_exact):
    X = grid(150, 2)
    D = naive.distances(X, X)
    model = make_exact().fit(X)
    for k in (2, 20, 149):
        assert_same_neighbors(model.kneighbors(None, k), naive.kneighbors_of_fitted(D, k))
    np.fill_diagonal(D, np.inf)
    assert_same_neighbors(model.radius_neighbors(), naive.radius_neighbors(D, 1.0))


def test_no_query_drops_the_first_column_when_duplicates_push_the_row_out(make):
    distances, ids = make(1).fit(np.ones((3, 1))).kneighbors()
    assert_array_equal(ids, col([1, 0, 1]))
    assert_array_equal(distances, np.zeros((3, 1)))


def test_no_query_on_a_large_model(fitted, corpus):
    distances, ids = fitted.kneighbors()
    assert ids.shape == (len(corpus.X), 10)
    assert (ids != col(np.arange(len(ids)))).all()
    sample = np.arange(0, len(ids), 200)
    D = naive.distances(corpus.X[sample], corpus.X)
    D[np.arange(len(sample)), sample] = np.inf
    assert_valid_kneighbors(D, (distances[sample], ids[sample]))
    assert_recall(D, ids[sample], 0.95)


def test_sorting_an_approximate_answer_only_reorders_it(fitted, corpus):
    radius = radius_holding(corpus.D, 20)
    distances, ids = fitted.radius_neighbors(corpus.queries, radius)
    orders = [np.argsort(row, kind="stable") for row in distances]
    expected = [[row[o] for row, o in zip(part, orders, strict=True)] for part in (distances, ids)]
    result = fitted.radius_neighbors(corpus.queries, radius, sort_results=True)
    assert_same_neighbors(result, expected)
