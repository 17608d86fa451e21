"""The summarised index on data large enough for it to be approximate."""

import copy
import pickle
import tracemalloc
from unittest import mock

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from skprox import DiverseRadiusNeighbors
from skprox._engine.ivf.reranker import DistanceReranker
from skprox.diverse import _reranker, _search
from skprox.diverse._summaries import SummarisedBackend
from tests.helpers import N_CORPUS, assert_identical, assert_same_neighbors, normal, radius_holding


def build(X, algorithm):
    return DiverseRadiusNeighbors(10, radius=6.0, algorithm=algorithm, random_state=0).fit(X)


@pytest.fixture(scope="module")
def index(corpus):
    return build(corpus.X, "index")


@pytest.fixture(scope="module")
def brute(corpus):
    return build(corpus.X, "brute")


def diversity(X, ids):
    return np.mean([pdist(X[row]).min() if len(row) > 1 else 0 for row in ids])


@pytest.mark.integration
@pytest.mark.parametrize(
    ("size", "share"),
    [(30, 1.0), (1000, 1.0), (4000, 1.0), (N_CORPUS, 1.0), (30, 0.2), (4000, 0.2)],
)
def test_nearly_as_diverse_as_brute(corpus, index, brute, size, share):
    queries, D = corpus.queries[:30], corpus.D[:30]
    radius, mask = radius_holding(D, size), np.arange(N_CORPUS) < share * N_CORPUS
    options = {"mask": mask} if share < 1 else {}
    distances, ids = index.radius_neighbors(queries, radius, **options)
    exact = brute.radius_neighbors(queries, radius, **options)[1]
    for row, found, some in zip(D, distances, ids, strict=True):
        assert len(set(some)) == len(some) <= 10
        assert (found <= radius).all()
        assert mask[some].all()
        assert_allclose(found, row[some], rtol=1e-6)
    assert np.mean([list(a[:1]) == list(b[:1]) for a, b in zip(ids, exact, strict=True)]) >= 0.9
    assert diversity(corpus.X, ids) >= 0.93 * diversity(corpus.X, exact)


def test_full_recall_is_brute(corpus, index, brute):
    queries = corpus.queries[:20]
    found = index.radius_neighbors(queries, recall=1.0)
    assert_same_neighbors(found, brute.radius_neighbors(queries))


def test_batch_and_threads_change_nothing(corpus, index):
    queries, radii = corpus.queries[:100], np.linspace(2, 12, 100)
    whole = index.radius_neighbors(queries, radii)
    for n_jobs in (1, 3):
        model = copy.copy(index).set_params(n_jobs=n_jobs)
        assert_identical(model.radius_neighbors(queries, radii), whole)
    for i in range(0, 100, 3):
        alone = index.radius_neighbors(queries[i : i + 1], radii[i])
        assert_identical(alone, [part[i : i + 1] for part in whole])


def test_saved_models_answer_alike(corpus, index, tmp_path):
    joblib.dump(index, tmp_path / "model")
    queries = corpus.queries[:20]
    for model in (pickle.loads(pickle.dumps(index)), joblib.load(tmp_path / "model", "r")):
        assert_identical(model.kneighbors(queries), index.kneighbors(queries))


def test_updates_and_calibration(corpus, index):
    queries, model = corpus.queries[:40], copy.deepcopy(index)
    gone = np.unique(model.kneighbors(queries)[1])
    ids = model.remove(gone).partial_fit(queries).calibrate(corpus.queries).kneighbors(queries)[1]
    assert not np.isin(ids, gone).any()
    assert list(ids[:, 0]) == list(range(N_CORPUS, N_CORPUS + 40))
    assert model.score(queries) >= 0.93


@pytest.mark.parametrize("name", ["index", "brute"])
def test_dense_ball_needs_linear_memory(corpus, name, request):
    model = request.getfixturevalue(name)
    model.radius_neighbors(corpus.queries[:4], 1e3)
    tracemalloc.start()
    try:
        ids = model.radius_neighbors(corpus.queries[:4], 1e3)[1]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert [len(row) for row in ids] == [10] * 4
    assert peak < 10 * corpus.X.nbytes


def test_picks_among_the_nearest_rows_keep_their_diversity(index, brute, corpus):
    ours, exact = (
        copy.copy(model).set_params(n_candidates=100).kneighbors(corpus.queries)
        for model in (index, brute)
    )
    assert diversity(corpus.X, ours[1]) >= 0.97 * diversity(corpus.X, exact[1])
    assert (ours[0].max(axis=1) <= np.sort(corpus.D, axis=1)[:, 200]).all()


@pytest.mark.parametrize(
    ("metric", "n_candidates"),
    [("euclidean", 60), ("sqeuclidean", 4), ("cosine", 60), ("correlation", 4)],
)
def test_one_pass_gives_what_the_steps_give(corpus, monkeypatch, metric, n_candidates):
    X = corpus.X[:2500].copy()
    X[100:200], X[200:230], X[300:600] = X[0], 0, X[600:900]  # ties, and balls of duplicates
    queries = np.vstack([corpus.queries[:50], X[[0, 200, 300]]])
    model = DiverseRadiusNeighbors(
        10, n_candidates=n_candidates, metric=metric, algorithm="index", random_state=0
    ).fit(X)
    radius = np.median(model.kneighbors(queries)[0])
    # Only the steps know the nearest rows, and so would search again for a doubtful answer.
    monkeypatch.setattr(DistanceReranker, "finds_nearest", False)
    monkeypatch.setattr("skprox._engine.ivf.nearest.fused_search", lambda *arguments: None)

    def answers():
        asked = model.kneighbors(queries), model.kneighbors()
        return *asked, model.radius_neighbors(queries, radius)

    with mock.patch.object(_search, "_gather_and_pick", wraps=_search._gather_and_pick) as in_steps:
        at_once = answers()
        in_steps.reset_mock()
        model.radius_neighbors(queries, np.inf)
    assert sum(len(call.args[0].radii) for call in in_steps.mock_calls) < 15
    monkeypatch.setattr(SummarisedBackend, "quick_picks", lambda *arguments: None)
    for found, expected in zip(at_once, answers(), strict=True):
        assert_identical(found, expected)


def test_memory_does_not_grow_with_queries_times_ball(index, corpus):
    queries = corpus.X[:3000]  # their whole balls would take 0.9 GB
    index.radius_neighbors(queries[:10], np.inf)
    tracemalloc.start()
    ids = copy.copy(index).set_params(n_jobs=1).radius_neighbors(queries, np.inf)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert {len(row) for row in ids} == {10}
    assert peak < 200e6


# At 0.8 the score is mostly the share of diversity, of which the index need reach only 0.93.
@pytest.mark.parametrize(
    ("diversity", "least"), [(0.0, 0.96), (0.3, 0.96), (0.5, 0.96), (0.8, 0.94)]
)
def test_a_large_ball_keeps_its_near_rows(corpus, index, diversity, least):
    queries = corpus.queries[:20]
    model = copy.copy(index).set_params(radius=radius_holding(corpus.D[:20], 2000))
    assert least <= model.set_params(diversity=diversity).score(queries) <= 1.04
    if diversity <= 0.3:
        ids, exact = (model.kneighbors(queries, recall=recall)[1] for recall in (None, 1.0))
        assert np.mean(ids == exact) >= 0.9


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_batch_that_codes_all_rows_gives_the_same_answers(corpus, monkeypatch, metric):
    X = corpus.X[:2500].copy()
    X[100:200], X[200:203], X[300:600] = X[0], 0, X[600:900]
    X[901] *= 50  # beyond the reach of the codes
    queries = np.vstack([corpus.queries[:100], X[[0, 200, 300, 901]], 50 * corpus.queries[:2]])
    model = DiverseRadiusNeighbors(10, n_candidates=60, metric=metric, algorithm="index")
    model.set_params(random_state=0).fit(X)
    radii = model.kneighbors(queries)[0][:, 5]  # some row lies exactly on each

    def answers():
        for diversity in 0.0, 0.5, 1.0:
            yield model.kneighbors(queries, diversity=diversity)
            yield model.radius_neighbors(queries, radii, diversity=diversity)

    with mock.patch.object(_reranker._CodedRows, "of", wraps=_reranker._CodedRows.of) as coding:
        from_codes = list(answers())
    assert coding.call_count == 6
    monkeypatch.setattr(_reranker, "_LEAST_USES_PER_ROW", np.inf)
    for found, expected in zip(from_codes, answers(), strict=True):
        assert_identical(found, expected)


def test_changes_that_wait_are_picked_from(corpus, index):
    queries = corpus.queries[:30]
    model = copy.deepcopy(index).set_params(n_candidates=50, diversity=0.5)
    nearest = model.kneighbors(queries, diversity=0.0)[1]
    gone = np.unique(np.r_[nearest[:, 0], nearest[1]])
    crowd = queries[0] + np.float32(normal(30, queries.shape[1])) / 100  # more than a query lists
    model.remove(gone).partial_fit(np.vstack([queries, crowd]))
    assert model._model.recent is not None

    for options in {}, {"n_candidates": None, "radius": radius_holding(corpus.D, 2000)}:
        ids = model.set_params(**options).kneighbors(queries)[1]
        assert not np.isin(ids, gone).any()
        assert list(ids[:, 0]) == list(range(N_CORPUS, N_CORPUS + 30))
        assert model.score(queries) >= 0.95
    assert (model.kneighbors(queries[:1], diversity=0.0, n_candidates=50)[1] >= N_CORPUS).all()


def test_a_spread_keeps_to_each_querys_filter(corpus, index):
    queries = corpus.queries[:6]
    masks = np.arange(N_CORPUS) % 3 == np.arange(6)[:, None] % 3
    ids = index.radius_neighbors(queries, np.inf, mask=masks, diversity=0.8)[1]
    for number, (mask, some) in enumerate(zip(masks, ids, strict=True)):
        assert len(some) == 10
        assert mask[some].all()
        alone = index.radius_neighbors(queries[[number]], np.inf, mask=mask, diversity=0.8)[1]
        assert list(alone[0]) == list(some)
