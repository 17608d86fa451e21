"""Kernels against NumPy, on inputs that Hypothesis shapes."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skprox._engine.core.results import Neighbors
from skprox._engine.core.space import Space
from skprox._engine.ivf.lists import InvertedLists
from skprox._engine.ivf.reranker import keep_nearest
from skprox._engine.ivf.scanner import EVERY_QUERY, RangeScanner, Route, TopKScanner
from skprox._engine.metrics.metric import Metric
from skprox._kernels import selection
from skprox._kernels.answers import MOST_COUNTED, add_duplicates, keep_nearest_of_many
from skprox._kernels.probes import buckets_for, pack_probes, sort_probes
from skprox._kernels.projection import Projected
from skprox._kernels.simd.jit import kernel

examples = settings(deadline=None, max_examples=100, derandomize=True, database=None)
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
widths = st.sampled_from([16, 48, 128, 1024])
scales = st.sampled_from([0, 1e-30, 1e-17, 1e-9, 1, 1e11])


def awkward_points(rng, count, width, scale):
    """Normal points, spiky ones, flat ones, and ones that fill only one half of a code."""
    points = rng.normal(size=(count, width))
    points[1::4] *= rng.random(points[1::4].shape) < 3 / width
    points[2::4] = np.sign(points[2::4])
    points[3::4] = np.sign(points[3::4]) * (np.arange(width) % 4 < 2)
    return (points * scale * 10 ** rng.uniform(-2, 0, (count, 1))).astype(np.float32)


def in_lists(rng, points, n_lists):
    centroids = points[rng.integers(len(points), size=n_lists)]
    centroids[0] = 0
    labels = rng.integers(n_lists, size=len(points), dtype=np.int32)
    return InvertedLists.of(points, centroids, labels, 0), labels


@examples
@given(generators, widths, scales)
def test_codes_are_short_enough_and_faithful(rng, width, scale):
    points = awkward_points(rng, 32, width, scale)
    lists, _ = in_lists(rng, points, 1)
    words = np.ascontiguousarray(lists.codes.transpose(0, 2, 1)).reshape(32, -1)
    codes = words.view(np.int8)[:, :width].astype(np.int64)
    halves = codes.reshape(32, -1, 2, 2)
    assert (halves**2).sum(axis=(1, 3)).max() < 2**15
    assert_array_equal(words.view(np.int16)[:, -2:], halves.sum(axis=(1, 3)))
    assert np.abs(codes - points / lists.steps[:, None].astype(float)).max() <= 0.501


@examples
@given(generators, widths, scales, st.integers(1, 400), st.integers(1, 9), st.integers(1, 4))
def test_scan_below_misses_nothing(rng, width, scale, n_points, n_queries, n_lists):
    points = awkward_points(rng, n_points, width, scale)
    queries = awkward_points(rng, n_queries, width, scale)
    queries[::2] = points[rng.integers(n_points, size=len(queries[::2]))]
    lists, labels = in_lists(rng, points, n_lists)
    distances = cdist(queries, points)
    ranks = rng.integers(min(n_points, 8), size=n_queries)
    lengths = np.sort(distances)[np.arange(n_queries), ranks]
    is_probed, found = rng.random((n_lists, n_queries)) < 0.8, np.zeros(distances.shape, bool)
    probes = np.where(is_probed.T, np.arange(n_lists, dtype=np.int32), -1)
    for owners, ids in RangeScanner(lists.plain, lengths).scan(
        queries, [Route(EVERY_QUERY, probes)]
    ):
        found[owners, ids] = True
    assert found[(distances <= lengths[:, None]) & is_probed[labels].T].all()
    assert not found[~is_probed[labels].T].any()


@examples
@given(generators, st.integers(1, 700), st.integers(1, 9), st.integers(1, 80), st.integers(1, 300))
def test_scan_best_keeps_the_best_of_the_probed_lists(rng, n_points, n_queries, keep, n_levels):
    # Points on one axis have exact codes, so scores rank as distances do, with many ties.
    points, queries = (np.zeros((count, 16), np.float32) for count in (n_points, n_queries))
    points[:, 5] = rng.integers(n_levels, size=n_points)
    queries[:, 5] = rng.integers(n_levels, size=n_queries)
    lists, labels = in_lists(rng, points, 4)
    probes = np.array([rng.permutation(5)[:3] - 1 for _ in queries], np.int32)
    scanner = TopKScanner(lists.penalised, n_queries, keep)
    best = scanner.scan(queries, [Route(EVERY_QUERY, probes)]).best(in_order=True)
    for distances, probed, ids in zip(cdist(queries, points), probes, best, strict=True):
        scanned = np.flatnonzero(np.isin(labels, probed))
        count = min(keep, len(scanned))
        assert len(np.intersect1d(ids, scanned)) == count
        assert_array_equal(distances[ids[:count]], np.sort(distances[scanned])[:count])
        assert (ids[count:] == -1).all()


@examples
@given(
    generators,
    st.integers(1, 2),
    st.sampled_from([1, 3, 50, selection.INFINITY]),
    st.booleans(),
)
def test_a_selection_keeps_the_best_distinct_ids(rng, n_assignments, n_levels, is_short):
    keeps = rng.integers(1, selection.MOST_ORDERED + 1, size=5)
    scanner = TopKScanner(None, len(keeps), keeps, n_assignments)
    lists, entered = scanner.shortlists, []
    for query, start in enumerate(lists.starts):
        count = lists.counts[query] = rng.integers(2 * keeps[query] * n_assignments + 17)
        ids = rng.permutation(count) // n_assignments
        # A short ranking rounds off the lowest bits.
        scores = rng.integers(n_levels, size=count) * selection.MOST_ORDERED % selection.INFINITY
        lists.ids[start : start + count], lists.scores[start : start + count] = ids, scores
        entered.append((ids, scores))
    best = scanner.short_ranking().ids if is_short else scanner.best()
    for (ids, scores), keep, row in zip(entered, keeps, best, strict=True):
        least = np.full(len(ids), np.inf)
        np.minimum.at(least, ids, scores)
        expected, kept = np.sort(least[np.isfinite(least)])[:keep], row[row >= 0]
        assert len(set(kept)) == len(kept)
        assert_array_equal(least[kept] if is_short else np.sort(least[kept]), expected)
        assert_array_equal(least[kept[:1]], expected[:1])


@kernel
def sort_in_kernel(probes, n_lists, spare, buckets):
    sort_probes(probes, n_lists, spare, buckets)


@examples
@given(generators, st.integers(0, 18), st.integers(-1, 1), st.integers(1, 50))
def test_probes_are_sorted_as_numpy_would(rng, n_bits, offset, n_queries):
    n_lists = max(2**n_bits + offset, 1)
    list_ids = rng.integers(-1, n_lists, size=(n_queries, 7), dtype=np.int32)
    list_ids[0] = n_lists - 1
    counts = rng.integers(8, size=n_queries)
    probes = np.empty(list_ids.size, np.int64)
    probes = probes[: pack_probes(list_ids, np.arange(n_queries), counts, probes)]
    assert len(probes) == np.count_nonzero((list_ids >= 0) & (np.arange(7) < counts[:, None]))
    expected = np.sort(probes)
    sort_in_kernel(probes, n_lists, probes.copy(), np.empty(buckets_for(n_lists), np.int64))
    assert_array_equal(probes, expected)


@examples
@given(generators, st.sampled_from([20, 70, MOST_COUNTED]), st.integers(1, 300), st.integers(1, 50))
def test_keep_nearest_orders_by_distance_then_id(rng, width, k, n_levels):
    counts = [rng.integers(width), width + 1, 0, width]
    bounds = np.cumsum([0, *counts])
    candidates = np.concatenate([rng.permutation(count) for count in counts], dtype=np.int32)
    measured = rng.integers(n_levels, size=len(candidates)).astype(float)
    absent = rng.random(len(candidates)) < 0.2
    candidates[absent], measured[absent] = -1, np.inf
    owners, found = rng.permutation(4), Neighbors.empty(4, k)
    keep_nearest(candidates, bounds, measured, owners, found)
    for owner, start, stop in zip(owners, bounds, bounds[1:], strict=False):
        expected = sorted(zip(measured[start:stop], candidates[start:stop], strict=True))
        expected += [(np.inf, -1)] * k
        assert list(zip(*found.take(owner), strict=True)) == expected[:k]


@kernel
def keep_nearest_by_insertion(candidates, measured, distances, ids):
    keep_nearest_of_many(candidates, measured, 0, distances, ids)


@examples
@given(generators, st.integers(1, MOST_COUNTED), st.integers(0, 600), st.integers(1, 50))
def test_keep_nearest_of_many_orders_by_distance_then_id(rng, k, n_spare, n_levels):
    candidates = rng.permutation(k + n_spare).astype(np.int32)
    measured = rng.integers(n_levels, size=len(candidates)).astype(float)
    measured[measured > 30] = np.inf  # as a squared distance may overflow
    found = Neighbors.empty(1, k)
    keep_nearest_by_insertion(candidates, measured, *found)
    expected = sorted(zip(measured, candidates, strict=True))[:k]
    assert list(zip(*found.take(0), strict=True)) == expected


@examples
@given(generators, st.sampled_from([0, 1, 17, 5000]), st.sampled_from([3, 2**16, 2**32]))
def test_duplicates_are_found_however_the_fingerprints_are_spread(rng, n_rows, spread):
    fingerprints = rng.integers(spread, size=n_rows).astype(np.uint32)
    fingerprints[rng.random(n_rows) < rng.random()] = rng.choice([0, 2**31, 2**32 - 1])  # a crowd
    keys = np.sort(fingerprints.astype(np.uint64) << 32 | np.arange(n_rows, dtype=np.uint64))
    wanted = np.r_[fingerprints[:30], rng.integers(2**32, size=5), 0, 2**32 - 1].astype(np.uint32)
    zeros = np.zeros((len(wanted), 1), np.float32)
    table = np.full((len(wanted), 2), -1, np.int32)
    add_duplicates(keys, Projected(zeros, zeros[:, 0].copy(), wanted), 2, table)
    for fingerprint, found in zip(wanted, table, strict=True):
        assert_array_equal(found, np.r_[np.flatnonzero(fingerprints == fingerprint), -1, -1][:2])


@examples
@given(
    generators,
    st.integers(2, 100),
    st.sampled_from(["euclidean", "sqeuclidean", "cosine", "correlation"]),
    st.sampled_from([np.uint8, np.float32]),
    st.sampled_from([0, 0.5, -300]),
)
def test_measure_agrees_with_scipy(rng, width, metric, dtype, shift):
    table = np.array([rng.permutation(256)[:width] for _ in range(12)])
    rows, queries = table[:9].astype(dtype), (table[8:] + shift).astype(np.float32)
    owners, ids = rng.integers(4, size=40), rng.integers(-1, 9, size=40)
    expected = np.where(ids < 0, np.inf, cdist(queries, rows, metric)[owners, ids])
    space = Space.of(rows, Metric(metric, {}), compiled=True)
    assert_allclose(space.measure(queries, owners, ids), expected, rtol=1e-13, atol=1e-13)
