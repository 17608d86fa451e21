"""Crowds of equal rows, and trees that cannot prune, cost no more than they must.

These count the pairs that are measured. ``examples/benchmarks/hard_inputs.py`` times them.
"""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import skprox
from skprox._engine.core import duplicates
from skprox._engine.core.space import Space
from skprox._engine.exact import trees
from skprox._engine.exact.brute import Brute
from skprox.curves._curves import from_list
from tests import naive
from tests.helpers import assert_identical, assert_same_neighbors, normal

Slack = skprox.SlackProjectionNeighbors
N_ROWS = 6000
LABELS = np.random.default_rng(0).integers(9, size=N_ROWS)


@pytest.fixture
def measured(monkeypatch):
    """A list that grows by the number of pairs whenever some are measured."""
    counts, measure = [], Space.measure

    def counting(space, queries, owners, ids):
        counts.append(len(ids))
        return measure(space, queries, owners, ids)

    monkeypatch.setattr(Space, "measure", counting)
    return counts


@pytest.mark.parametrize(
    ("width", "algorithm", "given"),
    [(2, "auto", np.asarray), (20, "brute", np.asarray), (20, "auto", sparse.csr_array)],
)
def test_the_graph_of_crowds_is_linear(measured, width, algorithm, given):
    X = normal(9, width)[LABELS]
    distances, ids = Slack(3, algorithm=algorithm).fit(given(X)).kneighbors()
    assert not distances.any()
    assert sum(measured) < 2 * N_ROWS
    some = np.r_[:40, N_ROWS - 5 : N_ROWS]
    for row in some:
        first = np.flatnonzero(LABELS[row] == LABELS)[:4]
        assert_array_equal(ids[row], first[first != row] if row in first else first[1:])


@pytest.mark.parametrize("algorithm", ["kd_tree", "ball_tree"])
def test_distinct_queries_among_crowds_meet_few_copies(measured, algorithm):
    X, queries, mask = normal(9, 2)[LABELS], normal(200, 2, seed=1), np.arange(N_ROWS) > 500
    D, model = naive.distances(queries, X), Slack(algorithm=algorithm).fit(X)
    for k, allowed in (1, None), (5, None), (5, mask):
        expected = naive.kneighbors(D, k, allowed)
        assert_same_neighbors(model.kneighbors(queries, k, mask=allowed), expected)
    assert sum(measured) < 50 * len(queries)
    assert_same_neighbors(model.radius_neighbors(queries[:9]), naive.radius_neighbors(D[:9], 1.0))


@pytest.mark.parametrize("k", [1, 2, 5])
def test_a_scan_keeps_k_copies_of_a_crowd_that_begins_in_a_later_block(monkeypatch, k):
    monkeypatch.setattr(
        "skprox._engine.exact.brute._SCORES_AT_ONCE", 200
    )  # so that blocks are small
    X = normal(2, 20).repeat(400, axis=0)
    ids = Slack(k, algorithm="brute").fit(X).kneighbors(X[[0, -1]])[1]
    assert_array_equal(ids, [np.arange(k), 400 + np.arange(k)])


@pytest.mark.parametrize("n_candidates", [None, 40])
@pytest.mark.parametrize("asks_fitted", [False, True])
def test_equal_diverse_queries_share_their_search(measured, monkeypatch, n_candidates, asks_fitted):
    X = np.vstack([normal(9, 2)[LABELS[:1100]], normal(20, 2, seed=1)])
    model = skprox.DiverseRadiusNeighbors(4, radius=0.8, n_candidates=n_candidates).fit(X)
    found = model.kneighbors(None if asks_fitted else X)
    n_measured = sum(measured)
    monkeypatch.setattr(duplicates, "_FEWEST_ROWS", np.inf)
    assert_identical(found, model.kneighbors(None if asks_fitted else X))
    assert n_measured < 0.3 * sum(measured)


def test_the_closest_pair_across_two_crowds_is_one_pair(measured):
    X = normal(2, 20)[LABELS % 2]
    distance, i, j = skprox.closest_pair(X, LABELS % 2)
    assert (i, j) == (0, np.argmax(LABELS[0] % 2 != LABELS % 2))
    assert distance == pytest.approx(np.linalg.norm(X[i] - X[j]))
    assert sum(measured) < 100
    assert skprox.closest_pair(X, np.arange(N_ROWS) == 77)[::2] == (0, 77)


@pytest.mark.parametrize(
    "given", [np.asarray, sparse.csr_array, lambda X: from_list([row[row != 0] for row in X])]
)
@pytest.mark.parametrize("width", [2, 30])
def test_equal_rows_and_only_those_are_grouped(given, width):
    rows = np.tril(np.ones((9, width)))
    rows[:, 0] = np.arange(1, 10)
    X = given(rows[LABELS])
    firsts = np.array([np.argmax(label == LABELS) for label in range(9)])
    assert duplicates.is_crowded(X)
    assert_array_equal(duplicates.first_occurrences(X), firsts[LABELS])
    assert duplicates.duplicate_ranks(X)[LABELS == 4].tolist() == list(range(np.sum(LABELS == 4)))
    assert not duplicates.is_crowded(given(normal(N_ROWS // 2, width).repeat(2, axis=0)))


@pytest.mark.parametrize(
    ("extent", "length", "expected"), [("line", 1.0, "brute"), ("segment", 0.02, "index")]
)
def test_auto_builds_no_tree_of_lines_that_cannot_prune(extent, length, expected):
    X, directions = normal(80_000, 4), length * normal(80_000, 4, seed=1)
    model = skprox.LineNeighbors(extent=extent).fit(X, directions=directions)
    assert model.algorithm_ == expected
    D = naive.line_distances(X[:14] + 0.1, X, directions, extent)
    for count in 1, 14:  # a few queries are measured line by line
        assert_same_neighbors(model.kneighbors(X[:count] + 0.1), naive.kneighbors(D[:count], 5))


@pytest.fixture
def scans(monkeypatch):
    calls, nearest = [], Brute.nearest
    monkeypatch.setattr(Brute, "nearest", lambda *args: calls.append(1) or nearest(*args))
    return calls


@pytest.mark.parametrize(("extent", "length", "n_scans"), [("line", 1, 1), ("segment", 0.02, 0)])
def test_a_batch_leaves_a_tree_of_lines_that_loses_to_the_scan(scans, extent, length, n_scans):
    X, directions = normal(20_000, 4), length * normal(20_000, 4, seed=1)
    model = skprox.LineNeighbors(extent=extent).fit(X, directions=directions)
    queries = normal(40, 4, seed=2)
    few = model.kneighbors(queries[:3])
    assert not scans
    many = model.kneighbors(queries)
    assert len(scans) == n_scans
    assert_identical([part[:3] for part in many], few)


@pytest.mark.parametrize(
    ("metric", "width", "tree"), [("euclidean", 8, "kd_tree"), ("haversine", 2, "ball_tree")]
)
def test_a_tree_that_loses_gives_way_under_auto_alone(scans, monkeypatch, metric, width, tree):
    X, queries, answers = normal(5000, width), normal(300, width, seed=1), []
    for algorithm, margin, n_scans in ("auto", np.inf, 0), (tree, 0, 0), ("auto", 0, 1):
        monkeypatch.setattr(trees, "_SCAN_COST_FACTOR", margin)  # so that no clock decides
        answers.append(Slack(algorithm=algorithm, metric=metric).fit(X).kneighbors(queries))
        assert len(scans) == n_scans
        assert_identical(answers[-1], answers[0])
