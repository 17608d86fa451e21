"""The whole contract, for each metric, kind of input and structure."""

import copy
import pickle
from typing import NamedTuple

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests import naive
from tests.helpers import (
    assert_identical,
    assert_radius_recall,
    assert_recall,
    assert_share_reaches,
    assert_valid_kneighbors,
    assert_valid_radius_neighbors,
    kth_distance,
    masked,
    radius_holding,
    recall_per_query,
)
from tests.hypercube.cases import (
    N_QUERIES,
    N_ROWS,
    STRUCTURES,
    K,
    as_input,
    corpus_of,
    distances,
    make,
    shared,
    values,
)


class Case(NamedTuple):
    structure: str
    metric: str
    kind: str


# Each metric meets a structure, and each structure meets dense and sparse rows.
CASES = [
    Case("learned", "euclidean", "dense"),
    Case("tables", "minkowski", "dense"),
    Case("learned", "cosine", "sparse"),
    Case("random", "manhattan", "sparse"),
    Case("learned", "hamming", "booleans"),
    Case("random", "hamming", "categories"),
    Case("tables", "jaccard", "sparse"),
]


@pytest.fixture(params=CASES, ids="-".join)
def case(request):
    return request.param


@pytest.fixture
def fitted(case):
    return shared(*case)


@pytest.fixture
def corpus(case):
    return corpus_of(case.metric, case.kind)


def test_recall_of_nearest(case, fitted, corpus):
    assert fitted.algorithm_ == STRUCTURES[case.structure]["algorithm"]
    assert fitted.recall_ >= 0.95
    for k, target in [(K, 0.95), (1, 0.9), (40, 0.8)]:
        result = fitted.kneighbors(corpus.queries, k, recall=target)
        assert_valid_kneighbors(corpus.D, result)
        assert_recall(corpus.D, result[1], target)


def test_a_low_target_is_approximate_and_score_says_so(fitted, corpus):
    model = copy.deepcopy(fitted).set_params(recall=0.5)
    ids = model.kneighbors(corpus.queries, return_distance=False)
    assert_recall(corpus.D, ids, 0.5)
    recall = recall_per_query(corpus.D, ids).mean()
    assert recall < 0.93
    assert model.score(corpus.queries) == pytest.approx(recall, abs=0.002)


def test_recall_one_is_exact(fitted, corpus):
    D, queries = corpus.D[:30], corpus.queries[:30]
    result = fitted.kneighbors(queries, recall=1.0)
    assert_valid_kneighbors(D, result)
    assert_allclose(result[0], naive.kneighbors(D, K)[0], atol=1e-9)
    radius = radius_holding(D, K) + 1e-9
    ids = fitted.radius_neighbors(queries, radius, return_distance=False, recall=1.0)
    assert_array_equal(np.concatenate(ids), np.nonzero(radius >= D)[1])


@pytest.mark.integration
def test_recall_within_a_radius(fitted, corpus):
    for size, target in (2, 0.95), (25, 0.6):
        radius = radius_holding(corpus.D, size) + 1e-9
        result = fitted.radius_neighbors(corpus.queries, radius, recall=target)
        assert_valid_radius_neighbors(corpus.D, result, radius)
        assert_radius_recall(corpus.D, result[1], radius, target)


def test_near_neighbor(fitted, corpus):
    radius = radius_holding(corpus.D, 1) + 1e-9
    for eps in (0.0, 0.2):
        found, ids = fitted.near_neighbor(corpus.queries, radius, eps)
        hit, wanted = ids >= 0, kth_distance(corpus.D, 1) <= radius
        assert_allclose(found[hit], corpus.D[hit, ids[hit]], atol=1e-9)
        assert (found[hit] <= (1 + eps) * radius).all()
        assert np.isinf(found[~hit]).all()
        assert_share_reaches(hit & wanted, wanted, 0.95)


@pytest.mark.parametrize("share", [0.7, 0.01])
def test_mask(fitted, corpus, share):
    mask = np.random.default_rng(0).random(N_ROWS) < share
    D, queries = masked(corpus.D[:80], mask), corpus.queries[:80]
    result = fitted.kneighbors(queries, mask=mask, recall=0.8)
    assert_valid_kneighbors(D, result)
    assert_recall(D, result[1], 0.8)
    radius = radius_holding(D, 3) + 1e-9
    result = fitted.radius_neighbors(queries, radius, mask=mask)
    assert_valid_radius_neighbors(D, result, radius)
    assert_radius_recall(D, result[1], radius, 0.95)


def test_a_fitted_row_finds_itself_at_any_recall(fitted, corpus):
    found = fitted.kneighbors(corpus.X[:1000], 1, recall=0.2)[0][:, 0]
    is_blank = np.asarray(abs(corpus.X[:1000].astype(float)).sum(axis=1) == 0)
    assert_allclose(found[~is_blank], 0, atol=1e-12)


@pytest.mark.integration
def test_updates(case, fitted, corpus):
    new, queries = values(case.kind, 120, seed=2), values(case.kind, N_QUERIES, seed=1)
    D = np.hstack([corpus.D, distances(queries, new, case.metric)])
    gone = np.unique(np.r_[D.argmin(axis=1), N_ROWS + 1])
    model = copy.deepcopy(fitted).remove(gone[gone < N_ROWS])
    model.partial_fit(as_input(case.kind, new[:1])).partial_fit(as_input(case.kind, new[1:]))
    model.remove(gone[gone >= N_ROWS])
    D[:, gone] = np.inf
    result = model.kneighbors(corpus.queries, recall=0.9)
    assert_valid_kneighbors(D, result)
    assert_recall(D, result[1], 0.9)
    radius = radius_holding(D, 3) + 1e-9
    result = model.radius_neighbors(corpus.queries, radius, recall=0.9)
    assert_valid_radius_neighbors(D, result, radius)
    assert_radius_recall(D, result[1], radius, 0.9)
    kept = new[~np.isin(N_ROWS + np.arange(len(new)), gone)]
    assert_allclose(model.kneighbors(as_input(case.kind, kept), 1, recall=0.5)[0], 0, atol=1e-12)


@pytest.mark.parametrize("case", CASES[::4], ids="-".join)
def test_calibration_on_queries_unlike_the_rows(case, fitted):
    """Each query takes half its columns from one row and half from another."""
    first, second = values(case.kind, 400, seed=3), values(case.kind, 400, seed=4)
    mixed = np.where(np.arange(first.shape[1]) % 2 == 0, first, second)
    model = copy.deepcopy(fitted).set_params(recall=0.7).calibrate(as_input(case.kind, mixed[:250]))
    D = distances(mixed[250:], values(case.kind, N_ROWS, seed=0), case.metric)
    assert_recall(D, model.kneighbors(as_input(case.kind, mixed[250:]))[1], 0.7)


def test_answers_depend_on_neither_batch_nor_threads(fitted, corpus):
    found, ids = fitted.kneighbors(corpus.queries, recall=0.6)
    for part in (slice(0, 1), slice(7, 8), slice(150, 151), slice(20, 53), slice(None, None, -1)):
        result = fitted.kneighbors(corpus.queries[part], recall=0.6)
        assert_identical(result, (found[part], ids[part]))
    threaded = copy.deepcopy(fitted).set_params(n_jobs=2)
    assert_identical(threaded.kneighbors(corpus.queries, recall=0.6), (found, ids))


@pytest.mark.integration
def test_saved_models_answer_alike_and_take_updates(fitted, corpus, tmp_path):
    joblib.dump(fitted, tmp_path / "model")
    copies = pickle.loads(pickle.dumps(fitted)), joblib.load(tmp_path / "model", mmap_mode="r")
    queries = corpus.queries[:40]
    for model in copies:
        assert (model.n_bits_, model.n_tables_) == (fitted.n_bits_, fitted.n_tables_)
        for recall in (0.6, 1.0):
            expected = fitted.kneighbors(queries, recall=recall)
            assert_identical(model.kneighbors(queries, recall=recall), expected)
        model.remove([3]).partial_fit(queries[:5])
    assert_identical(*(model.kneighbors(queries, recall=0.6) for model in copies))


def test_a_failed_partial_fit_changes_nothing(case, fitted, corpus):
    model, bad = copy.deepcopy(fitted), values(case.kind, 5, seed=2).astype(np.float32)
    bad[4, 3] = np.nan
    for rows, message in [(as_input(case.kind, bad), "NaN"), (corpus.queries[:5, :9], "features")]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(rows)
    assert model.n_samples_fit_ == N_ROWS
    queries = corpus.queries[:40]
    assert_identical(model.kneighbors(queries, recall=0.6), fitted.kneighbors(queries, recall=0.6))


@pytest.mark.parametrize(
    "case",
    [
        Case("learned", "jaccard", "booleans"),
        Case("random", "hamming", "booleans"),
        Case("tables", "cosine", "sparse"),
    ],
    ids="-".join,
)
def test_recall_holds_through_retraining(case, corpus):
    model = make(case.structure, case.metric).fit(corpus.X[:600]).remove(np.arange(100))
    model.partial_fit(corpus.X[600:1500])
    D = masked(corpus.D[:, :1500], np.arange(1500) >= 100)
    result = model.kneighbors(corpus.queries)
    assert_valid_kneighbors(D, result)
    assert_recall(D, result[1], 0.95)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("metric", ["hamming", "jaccard"])
def test_bits_are_stored_packed(structure, metric):
    X = np.random.default_rng(0).random((220, 128)) < 0.5
    model = make(structure, metric, n_tables=1).fit(X[:200]).partial_fit(X[200:])
    assert model._model.space.rows.table.words.nbytes == X.size / 8
    D = distances(X, X, metric)
    assert_valid_kneighbors(D, model.kneighbors())


@pytest.mark.parametrize("structure", STRUCTURES)
def test_booleans_take_later_rows_and_queries_that_are_categories(structure):
    X, new = values("booleans", 600, seed=0), 2.0 * values("booleans", 20, seed=1)
    model = make(structure, "hamming").fit(X)
    assert_valid_kneighbors(distances(new, X, "hamming"), model.kneighbors(new))
    result = model.partial_fit(new).kneighbors(new)
    assert_valid_kneighbors(distances(new, np.vstack([X, new]), "hamming"), result)
    assert_array_equal(result[0][:, 0], 0)
