"""Every metric on every route that takes it, with one thread and with several."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import DistanceMetric
from sklearn.neighbors import VALID_METRICS

import skprox
from skprox._base import metrics
from tests import naive
from tests.diverse.naive import picks
from tests.helpers import assert_identical, assert_valid_kneighbors, normal

WIDTH, N_ROWS, N_QUERIES = 6, 110, 35
WEIGHTS = np.array([0.0, 0.5, 1, 2, 3, 4])
COVARIANCE = np.cov(normal(12, WIDTH).T)
SINGULAR = np.linalg.pinv(np.cov(normal(4, WIDTH).T))
OF_SETS = [
    "jaccard",
    "dice",
    "rogerstanimoto",
    "russellrao",
    "sokalmichener",
    "sokalsneath",
    "yule",
]
ALIASES = ["l1", "l2", "cityblock", "infinity", "p"]


def largest_gap(a, b, scale=1.0):
    return scale * np.abs(a - b).max()


class Case(NamedTuple):
    """A metric as the estimators take it, and the routes beside a scan that must take it."""

    metric: object
    params: dict
    routes: str
    twin: dict | None = None  # where the twin names it otherwise

    def __str__(self):
        name = getattr(self.metric, "__name__", self.metric)
        name = name if isinstance(name, str) else type(name).__name__
        return "-".join([name, *(key + f"={v}" * np.isscalar(v) for key, v in self.params.items())])

    @property
    def options(self):
        return {"metric": self.metric, "metric_params": self.params or None, "p": None}

    def rows(self, n_samples, seed):
        X = normal(n_samples, WIDTH, seed) * (normal(n_samples, WIDTH, seed + 9) > -0.7)
        X[[1, 20]], X[[4, 30]] = 0, X[5]
        if self.metric == "haversine":
            return X[:, :2]
        if self.metric == "nan_euclidean":
            X[normal(*X.shape, seed + 5) > 1] = self.params.get("missing_values", np.nan)
        return np.float32(X.round() if self.metric == "hamming" else X)

    def distances(self, queries, X):
        return naive.distances(queries, X, **self.twin or {"metric": self.metric, **self.params})


EVERYWHERE = "kd_tree ball_tree sparse index"
CASES = [
    *(Case(name, {}, EVERYWHERE) for name in ["euclidean", "sqeuclidean", "manhattan"]),
    Case("minkowski", {"p": 1.5}, EVERYWHERE),
    Case("minkowski", {"p": 3}, "kd_tree ball_tree sparse"),
    Case("minkowski", {"p": 0.5}, ""),
    *(Case("minkowski", {"p": p, "w": WEIGHTS}, "ball_tree") for p in (1, 2, np.inf)),
    Case("chebyshev", {}, "kd_tree ball_tree"),
    Case("cosine", {}, "sparse index"),
    Case("correlation", {}, "index"),
    Case("hamming", {}, "ball_tree index"),
    Case("jaccard", {}, "ball_tree sparse index"),
    *(Case(name, {}, "ball_tree" * (name != "yule")) for name in OF_SETS[1:]),
    *(Case(name, {}, "ball_tree") for name in ["canberra", "braycurtis", "haversine"]),
    Case("canberra", {"w": WEIGHTS}, "ball_tree"),
    Case("seuclidean", {"V": list(WEIGHTS + 1)}, "ball_tree"),
    Case("mahalanobis", {"V": COVARIANCE}, "ball_tree"),
    Case("mahalanobis", {"VI": SINGULAR}, "ball_tree"),
    Case("nan_euclidean", {}, ""),
    Case("nan_euclidean", {"missing_values": -9, "squared": True}, ""),
    Case("euclidean", {"squared": True}, "kd_tree", {"metric": "sqeuclidean"}),
    Case("pyfunc", {"func": largest_gap}, "", {"metric": "chebyshev"}),
    Case(largest_gap, {"scale": 1.0}, "ball_tree", {"metric": "chebyshev"}),
    *(
        Case(DistanceMetric.get_metric(name, **params), {}, "ball_tree", {"metric": name, **params})
        for name, params in [
            ("manhattan", {}),
            ("minkowski", {"p": 3}),
            ("minkowski", {"p": 3, "w": WEIGHTS}),
            ("seuclidean", {"V": WEIGHTS + 1}),
            ("mahalanobis", {"V": COVARIANCE}),
        ]
    ),
]
every_case = pytest.mark.parametrize("case", CASES, ids=str)
pytestmark = pytest.mark.filterwarnings("error")


def test_no_metric_of_scikit_learn_is_left_out():
    tested = {case.metric for case in CASES} | {"precomputed", *ALIASES}
    assert tested >= set().union(*VALID_METRICS.values())


def models_of(case, X, monkeypatch):
    """Yield a fitted model of each route, and how it is to be given rows."""
    options = case.options | {"recall": 1.0, "random_state": 0}
    containers = [np.asarray, *[sparse.csr_array] * ("sparse" in case.routes)]
    for algorithm in "auto", "brute", "kd_tree", "ball_tree":
        if algorithm in f"auto brute {case.routes}":
            model = skprox.SlackProjectionNeighbors(algorithm=algorithm, leaf_size=4, **options)
            yield model.fit(X), np.asarray
    for given in containers[1:]:
        yield skprox.SlackProjectionNeighbors(**options).fit(given(X)), given
    if "sparse" in case.routes or "index" in case.routes:
        monkeypatch.setattr(metrics, "MIN_COMPILED_ROWS", 0)
        for given in containers:
            yield skprox.SlackProjectionNeighbors(algorithm="brute", **options).fit(given(X)), given
    if "index" in case.routes:
        for algorithm in "index", "tables":
            yield skprox.HypercubeLSHNeighbors(algorithm=algorithm, **options).fit(X), np.asarray


@every_case
def test_neighbours(small_blocks, monkeypatch, case):
    X, queries = case.rows(N_ROWS, 0), case.rows(N_QUERIES, 1)
    queries[-5:] = X[:5]
    D = case.distances(queries, X)
    radius = np.quantile(D[np.isfinite(D)], 0.2) + 1e-7
    for model, given in models_of(case, X, monkeypatch):
        found = model.set_params(n_jobs=1).kneighbors(given(queries), 7)
        assert_valid_kneighbors(D, found, atol=1e-7)
        assert_allclose(found[0], np.sort(D)[:, :7], atol=1e-7, err_msg=repr(model))
        balls = model.set_params(n_jobs=3).radius_neighbors(given(queries), radius)
        expected = naive.radius_neighbors(D, radius)[1]
        assert list(map(list, balls[1])) == list(map(list, expected)), model
        assert_identical(model.kneighbors(given(queries), 7), found)


@pytest.mark.parametrize("case", [c for c in CASES if c.metric != "nan_euclidean"], ids=str)
def test_nets_pairs_and_diverse_neighbours(case):
    X = case.rows(40, 0)
    D = case.distances(X, X)
    radius = np.quantile(D, 0.2) + 1e-7
    net = skprox.ApproxRNet(radius, eps=0.0, n_jobs=2, **case.options).fit(X)
    assert list(net.center_indices_) == list(naive.greedy_net(D, radius))
    assert_allclose(net.transform(X), D[:, net.center_indices_], atol=1e-7)
    lengths = skprox.minimum_spanning_tree(X, recall=1.0, **case.options)[1]
    assert_allclose(lengths, naive.spanning_lengths(D.__getitem__, len(X)), atol=1e-7)
    model = skprox.DiverseRadiusNeighbors(2, radius=radius, **case.options).fit(X)
    for row, ids in zip(D[5:15], model.radius_neighbors(X[5:15])[1], strict=True):
        expected = picks(row, D, radius, 2)
        assert_allclose(D[ids[:1], ids], D[expected[:1], expected], atol=1e-7)


@pytest.mark.parametrize("case", [c for c in CASES if "func" not in c.params], ids=str)
def test_a_large_column_cancels_nothing(case):
    """A column of Unix times dwarfs the gaps between rows."""
    if case.metric in ("haversine", "hamming", *OF_SETS) or "VI" in case.params:
        pytest.skip("a common offset means nothing here, or the form itself cancels")
    X = case.rows(N_ROWS, 0).astype(np.float64)
    X[:, 2] += 1.7e9
    D = case.distances(X[:12], X)
    containers = [np.asarray, *[sparse.csr_array] * ("sparse" in case.routes)]
    for algorithm in ["brute", *["index"] * ("index" in case.routes)]:
        for given in containers[: 1 if algorithm == "index" else 2]:
            model = skprox.HypercubeLSHNeighbors(algorithm=algorithm, recall=1.0, **case.options)
            found = model.fit(given(X)).kneighbors(given(X[:12]))[0]
            assert_allclose(found, np.sort(D)[:, :5], rtol=1e-5, atol=1e-27)
