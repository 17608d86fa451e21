"""A mask restricts one call to some of the fitted rows."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skprox._engine.ivf import filter_plan
from skprox._engine.ivf.backend import IVFBackend
from tests import naive
from tests.helpers import (
    EXACT_ALGORITHMS,
    assert_identical,
    assert_radius_recall,
    assert_recall,
    assert_same_neighbors,
    assert_valid_kneighbors,
    assert_valid_radius_neighbors,
    grid,
    masked,
    normal,
    radius_holding,
    recall_per_query,
)


def mask_of(corpus, kind, share):
    key = np.random.default_rng(0).random(len(corpus.X)) if kind == "random" else corpus.X[:, 0]
    return key <= np.quantile(key, share)


@pytest.mark.parametrize("share", [0.9, 0.3, 0.001])
@pytest.mark.parametrize("kind", ["random", "by position"])
def test_recall_holds_under_a_mask(fitted, corpus, kind, share):
    mask, queries = mask_of(corpus, kind, share), corpus.queries[:200]
    D = masked(corpus.D[:200], mask)

    result = fitted.kneighbors(queries, mask=mask)
    assert_valid_kneighbors(D, result)
    assert_recall(D, result[1], 0.95)

    radius = radius_holding(D, 10)
    result = fitted.radius_neighbors(queries, radius, mask=mask)
    assert_valid_radius_neighbors(D, result, radius)
    assert_radius_recall(D, result[1], radius, 0.95)


@pytest.mark.parametrize(
    ("kind", "share"), [("random", 0.1), ("random", 0.03), ("by position", 0.1)]
)
@pytest.mark.parametrize("in_scan", [True, False], ids=["in the scan", "after it"])
def test_recall_holds_under_a_narrow_mask_on_the_index(
    fitted, corpus, monkeypatch, kind, share, in_scan
):
    """On so few rows exact search is the cheaper, as it would not be on millions."""
    monkeypatch.setattr(IVFBackend, "exact_cost", lambda *arguments: np.inf)
    monkeypatch.setattr(IVFBackend, "filters_in_scan", lambda *arguments: in_scan)
    monkeypatch.setattr(filter_plan, "_WORTH_EXACT", 0)
    fitted = copy.copy(fitted)  # a copy has empty caches, so it plans with the patches above
    mask = mask_of(corpus, kind, share)
    D, result = masked(corpus.D, mask), fitted.kneighbors(corpus.queries, mask=mask, recall=0.8)
    assert_valid_kneighbors(D, result)
    assert_recall(D, result[1], 0.8)
    assert recall_per_query(D, result[1]).mean() < 1, "the index must have answered"


def test_a_masked_answer_does_not_depend_on_the_batch(fitted, corpus):
    for mask in (corpus.X[:, 0] > 0, np.arange(len(corpus.X)) % 20 == 0):
        distances, ids = fitted.kneighbors(corpus.queries, mask=mask, recall=0.8)
        for rows in (np.s_[:1], np.s_[1:40]):
            result = fitted.kneighbors(corpus.queries[rows], mask=mask, recall=0.8)
            assert_identical(result, (distances[rows], ids[rows]))


@pytest.mark.algorithms("auto", "index", *EXACT_ALGORITHMS)
def test_mask_matches_naive(make_exact):
    X, queries = grid(100, 3), grid(10, 3, seed=1)
    D, mask = naive.distances(queries, X), np.arange(100) % 3 == 1
    model = make_exact().fit(X)
    assert_same_neighbors(model.kneighbors(queries, mask=list(mask)), naive.kneighbors(D, 5, mask))
    expected = naive.radius_neighbors(D, 1.0, mask)
    assert_same_neighbors(model.radius_neighbors(queries, mask=mask), expected)
    assert_same_neighbors(model.kneighbors(queries), naive.kneighbors(D, 5))


def test_no_query_answers_for_every_row_among_the_kept_ones(make_exact):
    X, mask = normal(40, 3), np.arange(40) % 2 == 0
    D = naive.distances(X, X)
    np.fill_diagonal(D, np.inf)
    model = make_exact().fit(X)
    assert_same_neighbors(model.kneighbors(mask=mask), naive.kneighbors(D, 5, mask))
    assert_same_neighbors(model.radius_neighbors(mask=mask), naive.radius_neighbors(D, 1.0, mask))


def test_mask_counts_every_id_and_revives_none(make):
    X = normal(30, 3)
    model = make().fit(X[:20]).remove([0, 1]).partial_fit(X[20:])
    mask = np.isin(np.arange(30), [0, 1, 2, 29])
    assert set(model.kneighbors(X[:1], 2, mask=mask)[1][0]) == {2, 29}
    assert_array_equal(np.flatnonzero(mask), [0, 1, 2, 29])
    with pytest.raises(ValueError, match="n_neighbors"):
        model.kneighbors(X, 3, mask=mask)
    with pytest.raises(ValueError, match="mask"):
        model.kneighbors(X, mask=np.ones(28, dtype=bool))


def test_a_mask_that_keeps_nothing(fitted, corpus):
    mask = np.zeros(len(corpus.X), dtype=bool)
    assert fitted.radius_neighbors_graph(corpus.queries, np.inf, mask=mask).nnz == 0
    with pytest.raises(ValueError, match="n_neighbors"):
        fitted.kneighbors(corpus.queries, 1, mask=mask)
