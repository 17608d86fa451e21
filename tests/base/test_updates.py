"""partial_fit and remove: ids never shift, and recall holds."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from skprox import SlackProjectionNeighbors
from tests import naive
from tests.helpers import (
    EXACT_ALGORITHMS,
    N_CORPUS,
    POINT_INDEXES,
    assert_identical,
    assert_radius_recall,
    assert_recall,
    assert_same_neighbors,
    assert_valid_kneighbors,
    assert_valid_radius_neighbors,
    col,
    grid,
    masked,
    normal,
    radius_holding,
    structured,
)


def assert_keeps_its_promises(model, queries, D):
    result = model.kneighbors(queries, 10)
    assert_valid_kneighbors(D, result)
    assert_recall(D, result[1], 0.95)
    radius = radius_holding(D, 10)
    result = model.radius_neighbors(queries, radius)
    assert_valid_radius_neighbors(D, result, radius)
    assert_radius_recall(D, result[1], radius, 0.95)


@pytest.mark.algorithms("auto", "index")
def test_a_first_partial_fit_is_fit(make, corpus):
    X = corpus.X[:2000]
    model = make()
    assert model.partial_fit(X) is model
    assert_identical(model.kneighbors(corpus.queries), make().fit(X).kneighbors(corpus.queries))


@pytest.mark.algorithms("auto", "index", *EXACT_ALGORITHMS)
def test_updates_match_naive(make_exact):
    X = grid(90, 3)
    model = make_exact().fit(X[:1])
    assert model.partial_fit(X[1:50]) is model
    assert model.remove([0, 17, 49]) is model
    model.partial_fit(X[50:], y=np.zeros(40)).remove(np.array([89, 3]))
    remaining = ~np.isin(np.arange(90), [0, 3, 17, 49, 89])
    D = naive.distances(X, X)

    assert model.n_samples_fit_ == 90
    assert_same_neighbors(model.kneighbors(X), naive.kneighbors(D, 5, remaining))
    assert_same_neighbors(model.radius_neighbors(X), naive.radius_neighbors(D, 1.0, remaining))
    assert_same_neighbors(model.kneighbors(), naive.kneighbors_of_fitted(D, 5, remaining))
    np.fill_diagonal(D, np.inf)
    expected = naive.radius_neighbors(D[remaining], 1.0, remaining)
    assert_same_neighbors(model.radius_neighbors(), expected)
    assert model.kneighbors_graph().shape == model.radius_neighbors_graph().shape == (85, 90)
    assert model.transform(X[:2]).shape == (2, 90)


def test_added_rows_are_found_at_once(model, corpus):
    for i, row in enumerate(corpus.queries[:5]):
        model.partial_fit([row])
        assert_same_neighbors(model.kneighbors([row], 1), ([[0]], [[N_CORPUS + i]]))


def test_added_rows_are_not_cast_to_a_narrower_dtype(make):
    model = make(3).fit(col([0, 10]).astype(np.uint8)).partial_fit(col([-300.5]))
    assert_same_neighbors(model.kneighbors([[0]]), ([[0, 10, 300.5]], [[0, 1, 2]]))


@pytest.mark.parametrize("metric", ["cosine", "correlation"])
def test_added_rows_follow_the_metric(make, metric):
    X = normal(200, 20) * col(np.arange(1, 201)) + 3
    result = make(metric=metric).fit(X[:180]).partial_fit(X[180:]).kneighbors(X)
    assert_valid_kneighbors(naive.distances(X, X, metric), result)
    assert_array_equal(result[1][:, 0], np.arange(200))


@pytest.mark.algorithms("auto")
def test_growth(make, corpus):
    model = make().fit(corpus.X[:20])
    for stop in (300, 8000, 10_500, 12_000):
        model.partial_fit(corpus.X[model.n_samples_fit_ : stop])
        assert_keeps_its_promises(model, corpus.queries, corpus.D[:, :stop])
    assert model.algorithm_ == "index"


@pytest.mark.parametrize("algorithm", ["index"])
@pytest.mark.parametrize(
    ("index_class", "n_added"),
    list(zip(POINT_INDEXES, [60, 800], strict=True)),
    ids=["searches harder", "retrains"],
)
def test_drift(make, corpus, n_added):
    model = make().fit(corpus.X[:4000])
    added = 3 * structured(n_added, seed=2, source=1) + 5
    for batch in np.split(added, 2):
        model.partial_fit(batch)
    X = np.vstack([corpus.X[:4000], added])
    for queries in (3 * structured(150, seed=3, source=1) + 5, corpus.queries[:150]):
        assert_keeps_its_promises(model, queries, cdist(queries, X))


@pytest.mark.parametrize("kind", ["few", "most", "region", "nearest"])
@pytest.mark.integration
def test_recall_after_removal(model, corpus, kind):
    draw = np.random.default_rng(0).random(len(corpus.X))
    gone = {
        "few": draw < 0.05,
        "most": draw < 0.9,
        "region": corpus.X[:, 0] > np.quantile(corpus.X[:, 0], 0.78),
        "nearest": (col(corpus.D.min(axis=1)) * 1.1 >= corpus.D).any(axis=0),
    }[kind]
    model.remove(np.flatnonzero(gone))
    assert model.n_samples_fit_ == len(corpus.X)
    assert_keeps_its_promises(model, corpus.queries[:200], masked(corpus.D[:200], ~gone))


def test_k_is_limited_by_the_remaining_rows(make):
    X = normal(10, 3)
    model = make().fit(X).remove(range(6))
    assert set(model.kneighbors(X[:1], 4)[1][0]) == {6, 7, 8, 9}
    for queries, k in ((X, 5), (None, 4)):
        with pytest.raises(ValueError, match="n_neighbors"):
            model.kneighbors(queries, k)


def test_removing_every_row_and_adding_more(make):
    X = normal(10, 3)
    model = make(1).fit(X).remove(np.arange(10))
    assert model.radius_neighbors_graph(X, np.inf).nnz == 0
    assert_array_equal(model.near_neighbor(X, np.inf)[1], -1)
    with pytest.raises(ValueError, match="n_neighbors"):
        model.kneighbors(X)
    assert_array_equal(model.partial_fit(X).kneighbors(X)[1].ravel(), np.arange(10, 20))


def test_a_refused_removal_changes_nothing(make):
    X = normal(20, 3)
    model = make().fit(X).remove([4])
    before = model.kneighbors(X)
    for ids in ([1, 4], [1, 20], [1, -1], [1, 2**40]):
        with pytest.raises(ValueError, match=r"(?i)\bids?\b"):
            model.remove(ids)
    for ids in ([1.5], ["a"]):
        with pytest.raises((ValueError, TypeError), match=r"(?i)\bids?\b"):
            model.remove(ids)
    assert_identical(model.remove([]).kneighbors(X), before)


def test_copies_are_updated_independently(model, corpus):
    model.partial_fit(corpus.queries[:10])
    before = model.kneighbors(corpus.queries)
    copy.deepcopy(model).partial_fit(corpus.queries).remove(np.unique(before[1]))
    assert_identical(model.kneighbors(corpus.queries), before)


@pytest.mark.integration
def test_long_life(corpus):
    """A window of 2,000 rows slides until none of the first rows is left."""
    model = SlackProjectionNeighbors(algorithm="index", random_state=0).fit(corpus.X[:2000])
    first_size = len(pickle.dumps(model))
    for start in range(100, 2001, 100):
        model.partial_fit(corpus.X[start + 1900 : start + 2000])
        model.remove(np.arange(start - 100, start))
        assert model.kneighbors(corpus.queries[:5])[1].min() >= start
        if start % 700 == 0:
            D = masked(corpus.D[:, : start + 2000], np.arange(start + 2000) >= start)
            assert_keeps_its_promises(model, corpus.queries, D)
    assert len(pickle.dumps(model)) < 1.5 * first_size, "twice the ids were given"
