"""A metric's parameters are checked once, in fit, whatever the route."""

import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import DistanceMetric

import skprox
from tests import naive
from tests.helpers import assert_identical, assert_same_neighbors, col, normal

Slack = skprox.SlackProjectionNeighbors


def plain_gap(a, b):
    return np.abs(a - b).sum()


def bad_parameters(width):
    """Return (metric, metric_params, a pattern of the parameter and of what was received)."""
    ones = np.ones(width)
    eye = np.eye(width)
    return [
        ("mahalanobis", {"VI": np.eye(width - 1)}, rf"'VI'.*shape \({width - 1}, {width - 1}\)"),
        ("mahalanobis", {"VI": ones}, rf"'VI'.*shape \({width},\)"),
        ("mahalanobis", {"VI": -eye}, "'VI'.*semi-definite.*-1"),
        ("mahalanobis", {"VI": eye * np.nan}, "'VI'.*nan"),
        ("mahalanobis", {"V": np.outer(ones, ones)}, "'V'.*singular"),
        ("mahalanobis", None, "'V'.*'VI'.*neither"),
        ("seuclidean", {"V": np.ones(width + 1)}, rf"'V'.*shape \({width + 1},\)"),
        ("seuclidean", {"V": eye[0]}, "'V'.*0.0 for column 1"),
        ("seuclidean", {}, "'V'.*None"),
        ("minkowski", {"w": -ones}, "'w'.*-1"),
        ("minkowski", {"w": ones[1:]}, rf"'w'.*shape \({width - 1},\)"),
        ("minkowski", {"w": "heavy"}, "'w'.*heavy"),
        ("minkowski", {"w": np.ma.masked_equal(eye[0], 1)}, "'w'.*nan"),
        ("minkowski", {"q": 3}, "'q'.* = 3"),
        ("hamming", {"w": ones[1:]}, "'w'.*shape"),
        ("euclidean", {"w": ones}, "no parameter 'w'"),
        ("cosine", {"V": ones}, "no parameter 'V'"),
        ("haversine", None, f"haversine.*{width} columns"),
        ("pyfunc", None, "'func'.*None"),
        (plain_gap, {"scale": 2}, "'scale': 2"),
        (DistanceMetric.get_metric("seuclidean", V=ones[1:]), None, "'V'.*shape"),
        (DistanceMetric.get_metric("matching"), None, "MatchingDistance.*not served"),
    ]


@pytest.mark.parametrize("width", [4, 20])
@pytest.mark.parametrize(
    "kind", [Slack, skprox.DiverseRadiusNeighbors, skprox.ApproxRNet, skprox.KCenter]
)
def test_what_cannot_work_is_named_by_fit_and_spares_the_model(kind, width):
    X = normal(30, width)
    model = kind().fit(X[:, :3])
    before = dict(vars(model))
    for metric, params, message in bad_parameters(width):
        with pytest.raises(ValueError, match=message):
            model.set_params(metric=metric, metric_params=params).fit(X)
        assert all(vars(model)[name] is before[name] for name in before if name[:6] != "metric")


def test_the_functions_and_the_sampler_check_too():
    X = normal(30, 4)
    for metric, params, message in bad_parameters(4):
        options = {"metric": metric, "metric_params": params}
        for function in skprox.closest_pair, skprox.greedy_permutation:
            with pytest.raises(ValueError, match=message):
                function(X, **options)
        with pytest.raises(ValueError, match=message):
            skprox.RNetSampler(**options).fit(X, np.arange(30) % 2)


@pytest.mark.parametrize("width", [1, 4, 20])
def test_a_covariance_works_at_any_width_and_is_not_kept(width):
    X = normal(200, width) * np.logspace(-4, 4, width)
    covariance = np.cov(X.T)
    D = cdist(X, X, "mahalanobis", VI=np.linalg.inv(np.atleast_2d(covariance)))
    model = Slack(metric="mahalanobis", metric_params={"V": covariance}).fit(X)
    covariance *= 0
    assert_same_neighbors(model.kneighbors(X), naive.kneighbors(D, 5))


@pytest.mark.parametrize("as_object", [False, True])
def test_mahalanobis_on_two_threads(as_object):
    X = normal(3000, 6)
    queries = normal(1500, 6, seed=1)
    inverse = np.diag(np.arange(1.0, 7))
    options = {"metric": "mahalanobis", "metric_params": {"VI": inverse}}
    if as_object:
        options = {"metric": DistanceMetric.get_metric("mahalanobis", VI=inverse)}
    model = Slack(n_jobs=2, **options).fit(X)
    assert model.algorithm_ == "ball_tree"
    scales = np.sqrt(np.diagonal(inverse))
    expected = Slack().fit(X * scales).kneighbors(queries * scales)
    assert_same_neighbors(model.kneighbors(queries), expected)


@pytest.mark.parametrize("algorithm", ["brute", "ball_tree"])
def test_a_function_is_never_called_from_two_threads_at_once(monkeypatch, algorithm):
    buffer = np.empty(2)
    callers = set()

    def with_a_buffer(a, b):
        callers.add(threading.get_ident())
        np.subtract(a, b, out=buffer)
        time.sleep(0)  # lets another thread in
        return np.abs(buffer).sum()

    X = normal(24, 2)
    model = Slack(metric=with_a_buffer, algorithm=algorithm).fit(X)
    answers = []
    threads = [threading.Thread(target=lambda: answers.append(model.kneighbors(X))) for _ in "ab"]
    for step in threading.Thread.start, threading.Thread.join:
        for thread in threads:
            step(thread)
    assert len(answers) == 2 <= len(callers)
    for answer in answers:
        assert_identical(answer, Slack(metric="manhattan").fit(X).kneighbors(X))


@pytest.mark.parametrize("algorithm", ["auto", "brute"])
def test_a_haversine_radius_beyond_the_antipode_holds_every_row(algorithm):
    X = np.random.default_rng(0).uniform(-1, 1, (300, 2)) * [np.pi / 2, np.pi]
    antipodes = X[:60] * [-1, 1] + [0, np.pi]
    model = Slack(metric="haversine", algorithm=algorithm).fit(X)
    for radius in np.pi, 3.2, 7.0, np.inf:
        assert model.radius_neighbors_graph(antipodes, radius).nnz == 60 * 300
    distances, ids = model.kneighbors(antipodes, 300)
    assert_array_equal(ids[:, -1], np.arange(60))
    assert_allclose(distances[:, -1], np.pi)
    assert len(skprox.ApproxRNet(3.2, metric="haversine").fit(X).center_indices_) == 1


@pytest.mark.parametrize("algorithm", ["index", "tables"])
@pytest.mark.parametrize(
    ("metric", "radius", "given"),
    [("cosine", 2, np.asarray), ("hamming", 1, np.asarray), ("jaccard", 1.5, sparse.csr_array)],
)
def test_a_radius_beyond_a_metrics_range_holds_every_row(algorithm, metric, radius, given):
    X = given(np.float32(normal(400, 40) + col(np.arange(400) % 4) > 2))
    model = skprox.HypercubeLSHNeighbors(metric=metric, algorithm=algorithm, recall=0.5)
    assert model.fit(X).radius_neighbors_graph(X[:20], radius).nnz == 20 * 400
