"""ApproxRNet: covering and packing against all pairs, and what a fitted net answers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skprox import ApproxRNet
from skprox._engine.subsets import exact, greedy_net, quantized
from skprox.nets import _centre_set
from tests import naive
from tests.helpers import col, grid, structured
from tests.nets.cases import (
    ALGORITHMS,
    CASES,
    Case,
    assert_covers,
    assert_net,
    nearest_distances,
    seeded,
    small_rows,
)

pytestmark = pytest.mark.filterwarnings("ignore:Data was converted to boolean")

every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)
every_case = pytest.mark.parametrize("case", CASES, ids=str)


def typical_radius(X, case, share=0.03):
    """Return a radius whose balls hold about this share of the rows."""
    return float(np.quantile(case.distances(X[:20], X[20:500]), share))


@every_algorithm
@every_case
@seeded(max_examples=5)
@given(
    X=small_rows(),
    share=st.sampled_from([0.2, 0.05, 0.5, 0, 1]),
    eps=st.sampled_from([0.0, 0.1, 1.0]),
    n_batches=st.integers(1, 3),
)
def test_covering_and_packing(case, algorithm, X, share, eps, n_batches):
    radius = float(np.quantile(case.distances(X, X), share, method="lower"))
    net = ApproxRNet(radius, eps=eps, algorithm=algorithm, random_state=0, **case.options)
    for batch in np.array_split(X, min(n_batches, len(X))):
        net.partial_fit(case.given(batch))
    assert_net(net, X, case)


@every_algorithm
@every_case
def test_rows_that_are_halved_twice(case, algorithm, monkeypatch):
    for subsets in exact.Subsets, quantized.QuantizedSubsets:
        monkeypatch.setattr(subsets, "most_joined", 100)
    X = case.rows(250)
    net = ApproxRNet(typical_radius(X, case), algorithm=algorithm, random_state=0, **case.options)
    assert_net(net.fit(case.given(X)), X, case)
    assert net.center_indices_[-1] > 100


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (Case("euclidean"), "index"),
        (Case("cosine"), "index"),
        (Case("jaccard"), "brute"),
        (Case("cosine", is_sparse=True), "brute"),
    ],
    ids=str,
)
def test_auto_on_many_rows(case, expected):
    X = case.rows(5200)
    net = ApproxRNet(typical_radius(X, case), random_state=0, **case.options).fit(case.given(X))
    assert net.algorithm_ == expected
    assert_net(net, X, case)


def test_few_columns_get_a_tree():
    X = structured(5200)[:, :3]
    net = ApproxRNet(0.3).fit(X)
    assert net.algorithm_ == "kd_tree"
    assert_net(net, X)


def test_metrics_without_a_kernel():
    X = structured(100, n_features=12)
    case = Case("chebyshev")
    net = ApproxRNet(2.5, metric="chebyshev").fit(X)
    assert_net(net, X, case)
    by_callable = ApproxRNet(2.5, metric=lambda a, b: np.abs(a - b).max()).fit(X)
    assert_array_equal(by_callable.labels_, net.labels_)
    with pytest.raises(ValueError, match="algorithm='auto'"):
        net.set_params(algorithm="index").fit(X)


def test_metric_params_take_effect():
    net = ApproxRNet(metric="minkowski", metric_params={"w": np.array([1.0, 1e-4])})
    assert_array_equal(net.fit([[0, 0], [0, 5], [5, 0]]).center_indices_, [0, 2])


@pytest.mark.parametrize("recall", [1.0, 0.9])
def test_centres_in_inverted_lists(recall, monkeypatch):
    choose = greedy_net.GreedyNet._sufficient_probe_factor
    probe_factors = []

    def record(self, subset, *arguments):
        probe_factor = choose(self, subset, *arguments)
        has_several_lists = subset.n_probes(1) > 1
        if has_several_lists:
            probe_factors.append(probe_factor)
        return probe_factor

    monkeypatch.setattr(greedy_net.GreedyNet, "_sufficient_probe_factor", record)
    monkeypatch.setattr(quantized.QuantizedSubsets, "most_joined", 768)
    monkeypatch.setattr(quantized, "_PAIRS_WORTH_LISTS", 0)
    monkeypatch.setattr(quantized, "_FEWEST_IN_LISTS", 1500)
    X = structured(8000, n_features=24)
    net = ApproxRNet(2.5, eps=0.02, recall=recall, random_state=0).fit(X)
    assert probe_factors, "no subset was split into inverted lists"
    assert any(probe_factors) == (recall < 1), "only a recall below 1 may rely on guesses"
    assert_covers(net, X)
    assert 1500 < len(net.center_indices_) < 0.9 * len(X)
    is_too_close = nearest_distances(X[net.center_indices_]) < net.radius
    assert is_too_close.mean() <= 1 - recall


@every_algorithm
def test_stream_keeps_its_centres_and_numbers_all_rows(algorithm):
    X = structured(2500)
    net = ApproxRNet(4.5, algorithm=algorithm, random_state=0)
    centres = []
    labels = []
    start = 0
    for stop in (1, 300, 301, 2000, 2500):
        assert net.partial_fit(X[start:stop]) is net
        assert_array_equal(net.center_indices_[: len(centres)], centres)
        assert_array_equal(net.labels_[:start], labels)
        assert_net(net, X[:stop])
        centres = net.center_indices_.copy()
        labels = net.labels_.copy()
        start = stop
    assert_array_equal(net.partial_fit(X[:500]).center_indices_, centres)
    assert net.weights_.sum() == 3000
    assert_net(net.fit(X[:50]), X[:50])


def test_stream_may_change_dtype_and_format():
    net = ApproxRNet(0.2).fit(np.uint8([[0], [200]]))
    net.partial_fit([[-0.5], [0.1]]).partial_fit(sparse.csr_array([[300.25], [200.0]]))
    assert_array_equal(net.cluster_centers_, col([0, 200, -0.5, 300.25]))
    assert_array_equal(net.labels_, [0, 1, 2, 0, 3, 1])


@every_case
def test_predict_and_the_encodings_use_the_nearest_centre(case):
    X = case.rows(200)
    queries = case.rows(40, seed=1)
    net = ApproxRNet(typical_radius(X, case), **case.options).fit(case.given(X))
    centres = X[net.center_indices_]
    D = case.distances(queries, centres)
    queries = case.given(queries)
    labels = net.predict(queries)
    assert_allclose(D[np.arange(40), labels], D.min(axis=1), atol=1e-12)

    table = net.transform(queries)
    assert table.dtype == np.float64
    assert_allclose(table, D, atol=1e-12)
    assert len(net.get_feature_names_out()) == len(centres)

    onehot = net.set_params(encode="onehot").transform(queries)
    assert_array_equal(onehot.toarray(), np.eye(len(centres))[labels])

    replaced = net.set_params(encode="center").transform(queries)
    assert_array_equal(replaced.toarray() if case.is_sparse else replaced, centres[labels])
    assert len(net.get_feature_names_out()) == X.shape[1]


@pytest.mark.parametrize("threshold", [0, np.inf], ids=["quantized", "scan"])
def test_many_centres_give_ties_to_the_first(threshold, monkeypatch):
    monkeypatch.setattr(_centre_set, "_PRODUCTS_WORTH_CODES", threshold)
    X = np.float32(grid(2100, 64))
    queries = np.float32(grid(100, 64, seed=1))
    net = ApproxRNet(0.0).fit(X)
    D = naive.distances(queries, X)
    assert_array_equal(net.predict(queries), D.argmin(axis=1))
    assert_allclose(net.transform(queries), D, rtol=1e-12)


def test_fit_predict_gives_a_covering_centre_and_predict_the_nearest():
    X = col([0.0, 0.9, 1.5])
    net = ApproxRNet(1.0)
    assert_array_equal(net.fit_predict(X), [0, 0, 1])
    assert_array_equal(net.predict(X), [0, 1, 1])
