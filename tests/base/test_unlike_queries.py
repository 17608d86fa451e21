"""The recall holds without ``calibrate`` on queries that are harder than the fitted rows."""

import functools

import dask.array as da
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from skprox import (
    CurveNeighbors,
    DiverseRadiusNeighbors,
    LineNeighbors,
    ProximityRegressor,
    SlackProjectionNeighbors,
)
from skprox.distributed import ShardedNeighbors
from tests import naive
from tests.helpers import (
    assert_identical,
    assert_radius_recall,
    assert_recall,
    assert_valid_kneighbors,
    masked,
    normal,
    radius_holding,
    shared_corpus,
    structured,
)

N_QUERIES = 200
TOLERANCE = 0.02  # under the target, for queries of another kind

SHIFTS = {
    "other source": lambda rows: structured(len(rows), seed=2, source=1),
    "noisy": lambda rows: rows + normal(*rows.shape),
    "midpoints": lambda rows: (rows + rows[::-1]) / 2,
    "mirrored": lambda rows: -rows,
    "noise": lambda rows: normal(*rows.shape),
    "far": lambda rows: 1e4 * rows,
    "central": lambda rows: 0.2 * rows,
    "zero": lambda rows: 0 * rows,
}


@functools.cache
def shifted(name):
    corpus = shared_corpus()
    queries = SHIFTS[name](corpus.queries[:N_QUERIES]).astype(np.float32)
    return queries, cdist(queries, corpus.X)


def with_copies(n_copies, noise, n_rows=6000):
    rows = np.repeat(structured(n_rows // n_copies), n_copies, axis=0)
    return rows + np.float32(noise * normal(*rows.shape))


@pytest.mark.parametrize("shift", SHIFTS)
def test_shifted_queries(fitted, shift):
    queries, D = shifted(shift)
    for k, target in (1, 0.8), (10, 0.8), (10, 0.95):
        found = fitted.kneighbors(queries, k, recall=target)
        assert_valid_kneighbors(D, found)
        if shift != "zero":  # those are all one query, and recall is a mean over many
            assert_recall(D, found[1], target - TOLERANCE)


@pytest.mark.parametrize("shift", ["other source", "midpoints"])
@pytest.mark.integration
def test_their_balls_and_near_neighbors(fitted, shift):
    queries, D = shifted(shift)
    radius = radius_holding(D, 10)
    assert_radius_recall(D, fitted.radius_neighbors(queries, radius)[1], radius, 0.95 - TOLERANCE)
    only_the_nearest = D.min(axis=1) * (1 + 1e-6)
    assert np.mean(fitted.near_neighbor(queries, only_the_nearest, eps=0)[1] >= 0) > 0.89


def test_a_hard_query_gets_the_same_answer_in_any_batch(fitted):
    queries = np.vstack([shifted(name)[0][:12] for name in SHIFTS])
    distances, ids = fitted.kneighbors(queries)
    for size in 1, 7, 40:
        for start in range(0, len(queries), size):
            rows = slice(start, start + size)
            assert_identical(fitted.kneighbors(queries[rows]), (distances[rows], ids[rows]))


@pytest.mark.algorithms("index")
@pytest.mark.parametrize(("n_copies", "noise"), [(3, 0.02), (12, 0.02), (20, 0), (600, 0.02)])
def test_rows_in_near_copies(make, corpus, n_copies, noise):
    X = with_copies(n_copies, noise)
    model, D = make(10).fit(X), cdist(corpus.queries, X)
    for k in 1, 10:
        assert_recall(D, model.kneighbors(corpus.queries, k)[1], 0.95 - TOLERANCE)


@pytest.mark.algorithms("index")
@pytest.mark.integration
def test_queries_between_clusters(make):
    """Their few nearest lists look like those of a typical query."""
    centres = 2 * normal(30, 24, seed=9)
    rows = np.float32(centres[np.arange(8200) % 30] + normal(8200, 24))
    X, queries = rows[N_QUERIES:], 0.1 * rows[:N_QUERIES]
    ids = make(10).fit(X).kneighbors(queries)[1]
    assert_recall(cdist(queries, X), ids, 0.95 - TOLERANCE)


def test_queries_whose_neighborhood_is_gone(fitted, model, corpus):
    queries, D = corpus.queries[:60], corpus.D[:60]
    is_kept = np.ones(len(corpus.X), bool)
    is_kept[np.argpartition(D, 40, axis=1)[:, :40]] = False
    model.remove(np.flatnonzero(~is_kept))
    for ids in model.kneighbors(queries)[1], fitted.kneighbors(queries, mask=is_kept)[1]:
        assert_recall(masked(D, is_kept), ids, 0.95 - TOLERANCE)


@pytest.mark.integration
class TestOtherEstimators:
    """On rows in near copies, where a held-out row is as easy as a query can be."""

    X = with_copies(12, 0.02, n_rows=3600)
    QUERIES = structured(N_QUERIES, seed=1)
    OPTIONS = {"algorithm": "index", "recall": 0.95, "random_state": 0}  # noqa: RUF012

    def test_lines(self):
        directions = np.repeat(structured(300, seed=3), 12, axis=0)
        model = LineNeighbors(5, **self.OPTIONS).fit(self.X, directions=directions)
        D = naive.line_distances(self.QUERIES, self.X, directions, "line")
        assert_recall(D, model.kneighbors(self.QUERIES)[1], 0.95 - TOLERANCE)

    def test_curves(self):
        model = CurveNeighbors(5, window=2, **self.OPTIONS).fit(self.X[:, :16].cumsum(axis=1))
        assert model.score(self.QUERIES[:, :16].cumsum(axis=1)) > 0.9

    def test_diverse_search_begins_with_the_nearest(self):
        model = DiverseRadiusNeighbors(3, radius=5.0, **self.OPTIONS).fit(self.X)
        assert_recall(cdist(self.QUERIES, self.X), model.kneighbors(self.QUERIES)[1][:, :1], 0.93)

    def test_a_predictor(self):
        neighbors = SlackProjectionNeighbors(**self.OPTIONS)
        model = ProximityRegressor(1, neighbors=neighbors).fit(self.X, np.arange(len(self.X)))
        ids = model.predict(self.QUERIES).astype(int)[:, None]
        assert_recall(cdist(self.QUERIES, self.X), ids, 0.95 - TOLERANCE)

    def test_shards(self):
        model = ShardedNeighbors(SlackProjectionNeighbors(**self.OPTIONS))
        ids = model.fit(da.from_array(self.X, (1800, -1))).kneighbors(self.QUERIES)[1]
        assert_recall(cdist(self.QUERIES, self.X), ids, 0.95 - TOLERANCE)
