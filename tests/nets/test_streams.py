"""A net that grows in batches, with an index of its centres."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from skprox import ApproxRNet
from skprox._base import metrics
from skprox._engine.balls.lists import BallLists
from skprox._engine.balls.tiers import Tier
from skprox.nets import _centre_set
from tests import naive
from tests.helpers import col, grid, normal, structured
from tests.nets.cases import CASES, EUCLIDEAN, INDEXED_CASES, Case, assert_covers, planted

pytestmark = pytest.mark.filterwarnings("ignore:Data was converted to boolean")
both_indexes = pytest.mark.parametrize("case", [EUCLIDEAN, Case("jaccard", True)], ids=str)
INDEX = {"eps": 0.0, "algorithm": "index", "random_state": 0}


@pytest.mark.parametrize("case", INDEXED_CASES, ids=str)
def test_recall_of_a_stream(case):
    X, copies, radius = planted(case, 1200, 300)
    net = ApproxRNet(radius, recall=0.9, **INDEX, **case.options)
    for batch in *np.split(X, [300, 900, 905]), copies:
        net.partial_fit(case.given(batch))
    assert net.algorithm_ == "index"
    assert net.weights_.sum() == len(X) + len(copies)
    assert np.sum(net.center_indices_ >= len(X)) <= 0.1 * len(copies)


def test_any_batches_give_the_plain_greedy_net():
    X = grid(1500, 8)
    net = ApproxRNet(2.0, **INDEX)
    for batch in np.split(X, [1, 2, 40, 41, 42, 300, 310, 311, 1400]):
        net.partial_fit(batch)
    assert_array_equal(net.center_indices_, naive.greedy_net(naive.distances(X, X), 2.0))
    assert_covers(net, X)


def test_centres_are_indexed_anew_only_as_they_multiply(monkeypatch):
    build = BallLists.build
    sizes = []
    monkeypatch.setattr(
        BallLists, "build", lambda space, *rest: sizes.append(len(space)) or build(space, *rest)
    )
    net = ApproxRNet(0.01, **INDEX)
    for batch in np.split(structured(3000), 30):
        net.partial_fit(batch)
    assert sizes == [100, 400, 1600]


@both_indexes
def test_a_saved_stream_goes_on_as_it_would_have(case):
    X, copies, radius = planted(case, 1200, 300)
    net = ApproxRNet(radius, recall=0.6, **INDEX | {"eps": 0.3}, **case.options)
    net.fit(case.given(X[:600])).partial_fit(case.given(X[600:]))
    saved = pickle.dumps(net)
    net.predict(copies)
    assert pickle.dumps(net) == saved
    for other in pickle.loads(saved), copy.copy(net):
        assert_array_equal(
            other.partial_fit(copies).labels_, copy.copy(net).partial_fit(copies).labels_
        )
    assert_array_equal(net.partial_fit(copies).labels_, other.labels_)


@both_indexes
def test_new_settings_take_effect(case):
    X, copies, radius = planted(case, 1200, 300)
    net = ApproxRNet(radius / 100, recall=0.5, **INDEX, **case.options)
    net.fit(case.given(X[:600])).partial_fit(case.given(X[600:]))
    net.set_params(radius=radius, recall=1.0).partial_fit(copies)
    assert net.center_indices_.max() < len(X)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_is_covered(case):
    X = case.rows(200)
    queries = case.rows(100, seed=1)
    radius = float(np.median(case.distances(queries, X).min(axis=1))) + 1e-7
    net = ApproxRNet(radius, eps=0.07, **case.options).fit(case.given(X))
    nearest = case.distances(queries, X[net.center_indices_]).min(axis=1)
    is_covered = net.is_covered(queries)
    assert_array_equal(is_covered, nearest <= 1.07 * radius)
    assert 0 < is_covered.sum() < len(queries)
    assert len(net.labels_) == len(X)


def test_the_edge_is_covered():
    net = ApproxRNet(2.0, eps=0.5).fit([[0.0]])
    assert_array_equal(net.is_covered(col([3.0, np.nextafter(3.0, 4)])), [True, False])


@pytest.mark.parametrize("n_features", [3, 12])
def test_queries_between_batches_are_exact(n_features, monkeypatch):
    """Whole numbers tie often, across tiers too. Twelve columns get codes, and three a tree."""
    monkeypatch.setattr(metrics, "MIN_COMPILED_ROWS", 200)
    monkeypatch.setattr(_centre_set, "_MIN_COMPILED_VALUES", 0)
    monkeypatch.setattr(BallLists, "exact_cost", lambda *arguments: 0)
    X, queries = np.split(grid(1560, n_features) + 4 * grid(1560, n_features, 1), [1500])
    net = ApproxRNet(1.0, eps=0.0, random_state=0)
    for batch in np.split(X, [600, 1300, 1400, 1490]):
        D = naive.distances(queries, net.partial_fit(batch).cluster_centers_)
        assert_array_equal(net.predict(queries), D.argmin(axis=1))
        assert_array_equal([net.predict([row])[0] for row in queries[:15]], D[:15].argmin(axis=1))
        radius = float(np.median(D.min(axis=1)))
        net.set_params(radius=radius)
        assert_array_equal(net.is_covered(queries), D.min(axis=1) <= radius)
        assert [net.is_covered([row])[0] for row in queries[:15]] == list(
            D[:15].min(axis=1) <= radius
        )
        net.set_params(radius=1.0)

    tiers = net._model._cache.tiers
    assert len(tiers) > 1
    assert (tiers[0].lists is not None) == (n_features == 12)
    monkeypatch.setattr(Tier, "in_codes", None)
    net.partial_fit(queries[:1] + 100).predict(queries)
    assert net._model._cache.tiers[0] is tiers[0]


def test_queries_that_no_bound_helps_are_scanned(monkeypatch):
    search = BallLists.exact_search
    sizes = []

    def record(lists, space, queries, *arguments):
        sizes.append(len(queries))
        return search(lists, space, queries, *arguments)

    X = (normal(6000, 64) * 0.8 ** np.arange(64)).astype(np.float32)
    net = ApproxRNet(0.0, random_state=0).fit(X)
    monkeypatch.setattr(BallLists, "exact_search", record)
    assert_array_equal(net.predict(X[:100]), np.arange(100))
    far = normal(200, 64)
    assert_array_equal(net.predict(far), cdist(far, X).argmin(axis=1))
    assert sizes == [100]
