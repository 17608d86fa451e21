"""Awkward and invalid input to nets and the functions beside them."""

import functools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skprox import (
    ApproxRNet,
    KCenter,
    RNetSampler,
    closest_pair,
    far_points,
    greedy_permutation,
    kth_neighbor_distance,
    minimum_spanning_tree,
)
from skprox._engine.runtime import memory
from tests import naive
from tests.helpers import col, grid, normal, structured
from tests.nets.cases import ALGORITHMS, Case, assert_net

ENTRY_POINTS = {
    "ApproxRNet": lambda X, **options: ApproxRNet(**options).fit(X).labels_,
    "KCenter": lambda X, n_clusters=2, **options: KCenter(n_clusters, **options).fit(X).labels_,
    "RNetSampler": lambda X, **options: RNetSampler(**options).fit(X, [0] * len(X)).weights_,
    "closest_pair": closest_pair,
    "far_points": functools.partial(far_points, radius=1.0),
    "greedy_permutation": functools.partial(greedy_permutation, n_points=2),
    "kth_neighbor_distance": functools.partial(kth_neighbor_distance, k=2),
    "minimum_spanning_tree": minimum_spanning_tree,
}
WITHOUT_EPS = {"closest_pair", "minimum_spanning_tree"}
# A parameter, values that it must refuse, and the entry points that take it.
BAD_VALUES = [
    ("radius", [-1, np.nan, "1"], {"ApproxRNet", "RNetSampler", "far_points"}),
    ("eps", [-0.1, np.nan, np.inf], ENTRY_POINTS.keys() - WITHOUT_EPS),
    ("recall", [0, 1.1, np.nan], {"ApproxRNet", "RNetSampler", *WITHOUT_EPS}),
    ("metric", ["unknown", "precomputed"], ENTRY_POINTS.keys()),
    ("algorithm", ["unknown"], {"ApproxRNet", "kth_neighbor_distance"}),
    ("encode", ["unknown"], {"ApproxRNet"}),
    ("k", [0, 5, 1.5], {"kth_neighbor_distance"}),
    ("n_clusters", [0, 1.5], {"KCenter"}),
    ("n_points", [0, 1.5], {"greedy_permutation"}),
]
every_entry_point = pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS.keys())


@pytest.fixture(params=ALGORITHMS)
def make_net(request):
    return functools.partial(ApproxRNet, algorithm=request.param, random_state=0)


def peak_bytes(work):
    """Return the most memory that a second call of the function holds at once."""
    work()  # compiles
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("n_copies", [1, 2000])
def test_large_common_offset(make_net, n_copies):
    X = np.tile(col(np.float32([139, 5, 0])) + np.float32(1e6), (n_copies, 1))
    net = make_net(4.0).fit(X)
    assert_array_equal(net.weights_, [n_copies] * 3)
    assert_array_equal(net.transform(X[2:3]), [[139, 5, 0]])
    assert_array_equal(make_net(6.0).fit(X).weights_, [n_copies, 2 * n_copies])


@pytest.mark.parametrize(("scale", "offset"), [(1e-25, 0), (1e25, 0), (1, 1e6)])
def test_scale_and_offset(make_net, scale, offset):
    X = np.float32(structured(900) * scale + offset)
    net = make_net(5.0 * scale).fit(X)
    assert_net(net, X)
    D = naive.distances(X[:50], net.cluster_centers_)
    assert_array_equal(net.predict(X[:50]), D.argmin(axis=1))


@pytest.mark.parametrize(("scale", "offset"), [(1e-25, 0), (1e25, 0), (1, 1e6)])
def test_scale_and_offset_in_the_functions(scale, offset):
    X = np.float32(col([0, 1, 4]) * scale + offset)
    assert_array_equal(far_points(X, 2 * scale), [False, False, True])
    assert_allclose(closest_pair(X), (scale, 0, 1), rtol=1e-6)
    assert_allclose(kth_neighbor_distance(X, 3), (3 * scale, 2, 1), rtol=1e-6)
    assert_allclose(minimum_spanning_tree(X)[1], [scale, 3 * scale], rtol=1e-6)
    X = np.float32(structured(5000, n_features=16) * scale + offset)
    assert_allclose(greedy_permutation(X, 20)[1], naive.farthest_first(X, 20)[1], rtol=1e-9)


@pytest.mark.parametrize("value", [1e6, 1e30])
def test_outliers(make_net, value):
    X = structured(2000)
    X[[3, 1500]] = value
    X[900] = -value
    net = make_net(5.0).fit(X)
    assert_net(net, X)
    assert_array_equal(net.weights_[net.labels_[[3, 900]]], [2, 1])


def test_farthest_first_takes_outliers_first():
    X = structured(5000, n_features=16)
    X[[3, 1500]] = 1e6
    X[900] = -1e30
    assert_allclose(greedy_permutation(X, 20)[1], naive.farthest_first(X, 20)[1], rtol=1e-9)


def test_very_wide_rows(make_net):
    X = np.tile(np.float32(grid(6, 30_000)), (2, 1))
    assert_array_equal(make_net(10.0).fit(X).labels_, [*range(6)] * 2)


@pytest.mark.parametrize("n_samples", [1, 10, 1000])
def test_duplicates_get_one_centre(make_net, n_samples):
    assert_array_equal(make_net().fit(np.ones((n_samples, 3), np.float32)).weights_, [n_samples])


def test_zero_radius_keeps_one_of_each_distinct_row(make_net):
    X = structured(700)[np.random.default_rng(0).integers(700, size=2000)]
    X[-1, 0] = np.nextafter(X[-1, 0], np.float32(np.inf))
    firsts = np.sort(np.unique(X, axis=0, return_index=True)[1])
    assert_array_equal(make_net(0.0).fit(X).center_indices_, firsts)


def test_infinite_radius_keeps_the_first_row(make_net):
    assert_array_equal(make_net(np.inf).fit(structured(900)).weights_, [900])


def test_cosine_of_multiples_and_zero_rows(make_net):
    A = structured(500)
    X = np.vstack([A, 3 * A, np.zeros((2, 64), np.float32)])
    net = make_net(1e-6, metric="cosine").fit(X)
    assert_array_equal(net.labels_, [*range(500), *range(502)])
    assert net.transform(X[-20:]).min() >= 0


def test_untidy_sparse_rows(make_net):
    """Empty rows, unsorted indices, stored zeros and a million columns."""
    data = np.float32([2, 1, 0, 1, 2, 9])
    columns = [999_999, 3, 7, 3, 999_999, 5]
    X = sparse.csr_array((data, columns, [0, 2, 2, 3, 5, 6]), (5, 10**6))
    net = make_net(0.5).fit(X)
    assert_array_equal(net.labels_, [0, 1, 1, 0, 2])
    assert_array_equal(net.predict(X), net.labels_)
    assert_array_equal(X.indices, columns)


@pytest.mark.parametrize("dtype", [bool, np.uint8])
@pytest.mark.parametrize(("metric", "radius"), [("hamming", 0.2), ("euclidean", 2.0)])
def test_bits_and_bytes(make_net, dtype, metric, radius):
    X = (structured(900, n_features=24) > 0).astype(dtype)
    assert_net(make_net(radius, metric=metric).fit(X), X, Case(metric))


@every_entry_point
def test_any_layout_gives_the_same_answer(call):
    X = grid(40, 5)
    expected = call(X.copy())
    X.flags.writeable = False
    strided = X.repeat(2, axis=1)[:, ::2]
    for rows in (X, X.tolist(), np.asfortranarray(X), strided, np.int16(X)):
        np.testing.assert_equal(call(rows), expected)


def test_the_callers_rows_are_neither_changed_nor_kept(make_net):
    X = structured(900)
    X.flags.writeable = False
    net = make_net(0.0, metric="cosine").fit(X)
    assert_array_equal(net.cluster_centers_, structured(900))
    assert not np.shares_memory(net.cluster_centers_, X)


@every_entry_point
@pytest.mark.parametrize(
    ("X", "message"),
    [
        (col([0, 1, np.nan]), "NaN"),
        (col([0, 1, np.inf]), "infinity"),
        (np.empty((0, 2)), "0 sample"),
        (np.arange(3.0), "2D"),
    ],
)
def test_bad_rows(call, X, message):
    with pytest.raises(ValueError, match=message):
        call(X)


@pytest.mark.parametrize(
    ("name", "values", "owner"),
    [(name, values, owner) for name, values, owners in BAD_VALUES for owner in sorted(owners)],
)
def test_bad_parameters(name, values, owner):
    for value in values:
        with pytest.raises(ValueError, match=rf"\b{name}\b"):
            ENTRY_POINTS[owner](normal(4, 4), **{name: value})


@pytest.mark.parametrize("model", [ApproxRNet(), KCenter()], ids=str)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_refused_rows_leave_the_state_intact(model, value):
    X = normal(50, 3)
    expected = model.fit_transform(X)
    labels = model.labels_.copy()
    for method in ("fit", "partial_fit", "predict", "transform"):
        if not hasattr(model, method):
            continue
        for width in (3, 4):
            with pytest.raises(ValueError, match=r"NaN|infinity|features"):
                getattr(model, method)(np.vstack([normal(5, width), [value] * width]))
    assert_array_equal(model.labels_, labels)
    assert_array_equal(model.transform(X), expected)


def test_a_dense_ball_needs_linear_memory(make_net):
    X = structured(20_000, n_features=16)
    net = make_net(100.0, n_jobs=1)
    assert peak_bytes(lambda: net.fit(X)) < 100 * 2**20  # a byte per pair is 380 MiB
    assert_array_equal(net.weights_, [20_000])


@pytest.mark.parametrize(
    ("model", "way_out"), [(ApproxRNet(0.0), "onehot"), (KCenter(100), "predict")], ids=str
)
def test_a_table_that_cannot_fit_is_refused(model, way_out, monkeypatch):
    model.fit(normal(100, 1))
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**27)
    with pytest.raises(MemoryError, match=rf"400,000 rows to 100 centres.* 0\.3 GiB.*{way_out}"):
        model.transform(normal(400_000, 1))
