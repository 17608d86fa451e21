"""The recall knob: unseen queries meet the target, however the target is stated."""

import functools

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.neighbors import NearestNeighbors

from tests import naive
from tests.helpers import (
    assert_identical,
    assert_radius_recall,
    assert_recall,
    assert_same_neighbors,
    assert_share_reaches,
    assert_valid_radius_neighbors,
    col,
    kth_distance,
    normal,
    radius_holding,
    recall_per_query,
    shared_corpus,
    structured,
)

TARGETS = [0.8, 0.95, 0.99]


@functools.cache
def many_queries():
    """Return so many queries that at 0.95 a recall of 0.94 fails, and their nearest distances."""
    queries = structured(5000, seed=4)
    return queries, NearestNeighbors(n_neighbors=100).fit(shared_corpus().X).kneighbors(queries)[0]


@pytest.mark.parametrize("k", [1, 3, 10, 37, 100])
def test_kneighbors_meets_the_target_and_wastes_little(fitted, k):
    queries, nearest = (table[: 10_000 // k + 400] for table in many_queries())
    # Probes come in whole lists, and at a large k few of them already give more than 0.8.
    lowest = 0.84 if k == 10 else 0.9 if k < 10 else 0.95
    # At k = 1 calibration sees the fewest neighbours, so its margin varies most between indexes,
    # and a BLAS that rounds otherwise builds another index from the same seed.
    middle = 0.99 if k == 1 else 0.985
    for target, most in (0.8, lowest), (0.95, middle), (0.99, 0.9995):
        distances = fitted.kneighbors(queries, k, recall=target)[0]
        n_found = (distances <= nearest[:, k - 1 : k] * (1 + 1e-6)).sum(axis=1)
        assert_share_reaches(n_found, np.full(len(queries), k), target)
        assert n_found.mean() / k <= most


@pytest.mark.parametrize("typical_count", [1, 20, 300])
def test_radius_neighbors_meets_the_target(fitted, corpus, typical_count):
    radius = radius_holding(corpus.D, typical_count)
    for target in TARGETS:
        result = fitted.radius_neighbors(corpus.queries, radius, recall=target)
        if target == 0.95:
            assert_valid_radius_neighbors(corpus.D, result, radius)
        assert_radius_recall(corpus.D, result[1], radius, target)


@pytest.mark.integration
def test_radius_neighbors_wastes_little(fitted, corpus):
    radius = radius_holding(corpus.D, 10)
    n_found = sum(map(len, fitted.radius_neighbors(corpus.queries, radius, recall=0.8)[1]))
    assert n_found / np.count_nonzero(radius >= corpus.D) < 0.85


def test_one_radius_per_query(fitted, corpus):
    radii = 1.0001 * kth_distance(corpus.D, 30) * np.resize([1, 0.9, 0, 1.1], len(corpus.D))
    result = fitted.radius_neighbors(corpus.queries, radii)
    assert_valid_radius_neighbors(corpus.D, result, radii)
    assert_radius_recall(corpus.D, result[1], radii, 0.95)
    exact = fitted.radius_neighbors(corpus.queries, radii, recall=1.0)
    assert_same_neighbors(exact, naive.radius_neighbors(corpus.D, radii))


@pytest.mark.algorithms("index")
@pytest.mark.parametrize("target", [0.8, 1.0])
def test_target_given_to_the_constructor_and_then_another(make, corpus, target):
    model, D = make(10, recall=target).fit(corpus.X[:3000]), corpus.D[:, :3000]
    assert target <= model.recall_ <= 1
    assert_recall(D, model.kneighbors(corpus.queries)[1], target)
    assert_recall(D, model.kneighbors(corpus.queries, recall=0.9)[1], 0.9)


def test_a_low_target_really_is_approximate(fitted, corpus):
    """Without this, an exact search would pass every other test here."""
    low, high = (fitted.kneighbors(corpus.queries, recall=target)[1] for target in (0.8, 0.99))
    assert recall_per_query(corpus.D, low).mean() < 0.97
    assert recall_per_query(corpus.D, low).mean() < recall_per_query(corpus.D, high).mean()
    with pytest.raises(AssertionError, match="misses the target"):
        assert_recall(corpus.D, low, 0.99)


def test_recall_of_one_is_exact(fitted, model, corpus):
    queries, D = corpus.queries[:100], corpus.D[:100]
    expected = naive.kneighbors(D, 50)
    assert_same_neighbors(fitted.kneighbors(queries, 50, recall=1.0), expected)
    assert_same_neighbors(model.set_params(recall=1.0).kneighbors(queries, 50), expected)
    assert_same_neighbors(model.radius_neighbors(queries, 3.3), naive.radius_neighbors(D, 3.3))
    assert model.score(queries) == 1


def test_a_call_overrides_the_constructor_for_that_call_only(model, corpus):
    before = model.kneighbors(corpus.queries)
    low = model.kneighbors(corpus.queries, recall=0.6)
    assert model.recall == 0.95
    assert_identical(model.kneighbors(corpus.queries), before)
    assert_identical(model.set_params(recall=1.0).kneighbors(corpus.queries, recall=0.6), low)


def test_the_target_changes_without_a_refit(fitted, model, corpus):
    for target in (0.6, 0.99):
        result = model.set_params(recall=target).kneighbors(corpus.queries)
        assert_identical(result, fitted.kneighbors(corpus.queries, recall=target))


@pytest.mark.parametrize("target", [0.6, 0.95])
def test_score_is_the_measured_recall(model, corpus, target):
    model.set_params(recall=target)
    measured = recall_per_query(corpus.D, model.kneighbors(corpus.queries)[1]).mean()
    assert model.score(corpus.queries) == pytest.approx(measured, abs=1e-3)


def test_recall_attribute_predicts_unseen_queries(fitted, corpus):
    assert 0.95 <= fitted.recall_ <= 1
    assert fitted.recall_ == pytest.approx(fitted.score(corpus.queries), abs=0.03)


def test_calibrate_on_queries_unlike_the_data(model, corpus):
    queries = structured(600, seed=2, source=1)
    assert model.calibrate(queries[:400]) is model
    D = cdist(queries[400:], corpus.X)
    for target in TARGETS:
        assert_recall(D, model.kneighbors(queries[400:], recall=target)[1], target)


@pytest.mark.parametrize(("n_queries", "target", "n_needed"), [(5, 0.95, 50), (60, 0.99, 200)])
def test_calibrate_on_few_queries_says_so(model, corpus, n_queries, target, n_needed):
    """Fitted rows are as easy as queries can be, and must not lower the effort."""
    with pytest.warns(UserWarning, match=f"too few to tell.* at least {n_needed}"):
        model.set_params(recall=target).calibrate(corpus.X[:n_queries])
    assert_recall(corpus.D, model.kneighbors(corpus.queries)[1], target)
    assert target <= model.recall_ < 1


def test_calibrate_keeps_an_exact_model_exact(index_class):
    X = normal(50, 3)
    assert index_class().fit(X).calibrate(X + 1).score(X + 2) == 1


@pytest.mark.algorithms("index")
def test_noise_meets_the_target(make):
    X, queries = normal(3000, 64), normal(200, 64, seed=1)
    assert_recall(cdist(queries, X), make(10).fit(X).kneighbors(queries)[1], 0.95)


@pytest.mark.algorithms("index")
def test_hubs_and_duplicates_do_not_flatter_the_calibration(make, corpus):
    """A held-out row has an easy twin, which a new query lacks."""
    lengths = col(np.random.default_rng(0).lognormal(0, 0.5, 2400)).astype(np.float32)
    X, queries = np.tile(corpus.X[:2000] * lengths[:2000], (3, 1)), corpus.queries * lengths[2000:]
    D = cdist(queries, X)
    model = make().fit(X)
    for k in (1, 10):
        assert_recall(D, model.kneighbors(queries, k)[1], 0.95)
