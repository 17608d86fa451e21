"""Distances, lower bounds and pruned search against a naive implementation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skprox import CurveNeighbors
from skprox._engine.runtime.interrupts import stop_flag
from skprox._kernels.simd.jit import kernel
from skprox.curves._candidates import search_among_all
from skprox.curves._curves import from_list
from skprox.curves._kernels import envelopes
from tests import naive
from tests.curves.cases import table, walks
from tests.helpers import (
    assert_identical,
    assert_valid_kneighbors,
    assert_valid_radius_neighbors,
)

ALGORITHMS = ["brute", "index"]
very_short_curves = pytest.mark.filterwarnings("ignore:X is read as curves of length")
quickly = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@st.composite
def searches(draw):
    """Return (curves, queries, parameters, their distances)."""
    seed = draw(st.integers(1, 10**6))
    dim = draw(st.integers(1, 3))
    shortest = draw(st.integers(1, 20))
    longest = shortest + draw(st.sampled_from([0, 1, 14]))
    curves = walks(draw(st.integers(3, 50)), (shortest, longest), dim, seed)
    queries = [*walks(2, (1, 25), dim), curves[0] + 0.25]
    if draw(st.booleans()):  # rounding makes ties and duplicates
        curves = [np.float32(curve.round()) for curve in curves]
    params = {
        "p": draw(st.sampled_from([1, 1.5, 2, 3, np.inf])),
        "window": draw(st.sampled_from([None, 0, 1, 4])),
    }
    return curves, queries, params, naive.curve_distances(queries, curves, **params)


@very_short_curves
@quickly
@given(searches())
def test_pruned_and_brute_search_equal_the_naive_one(case):
    curves, queries, params, D = case
    pruned = CurveNeighbors(3, algorithm="index", **params).fit(curves)
    brute = CurveNeighbors(3, algorithm="brute", **params).fit(curves)

    distances, ids = pruned.kneighbors(queries)
    assert_valid_kneighbors(D, (distances, ids))
    assert_allclose(distances, np.sort(D)[:, :3], rtol=1e-12)
    assert_identical(brute.kneighbors(queries), (distances, ids))

    # Each radius is exactly a neighbour's distance, so no rounding in a bound may prune it.
    radii = distances[:, -1]
    balls = pruned.radius_neighbors(queries, radii)
    assert_valid_radius_neighbors(D, balls, radii)
    assert_identical(brute.radius_neighbors(queries, radii), balls)
    assert all(set(near) <= set(ball) for near, ball in zip(ids, balls[1], strict=True))


@kernel
def fill_lower_bounds(query, curves, summaries, warping, scratch, coarse, keogh):
    """Write the coarse bounds in the order of ``summaries.ids``, and LB_Keogh by id."""
    envelopes.fill_range_table(query, scratch.range_table)
    envelopes.coarse_bounds(summaries, scratch, len(query), warping, coarse)
    for i in range(len(keogh)):
        start = curves.starts[i]
        length = curves.starts[i + 1] - start
        envelopes.fill_full_envelope(scratch, len(query), length, warping.window)
        keogh[i] = envelopes.lb_keogh(curves.vertices, start, length, scratch.full, warping.power)


def lower_bounds(model, query):
    """Return the coarse bound and LB_Keogh from a query to each fitted curve, by id."""
    space = model._model.space
    summaries = model._model.backend.summaries.arrays
    search = search_among_all(space.curves, space.warping, from_list([query]), summaries, None)
    scratch = search.new_scratch(stop_flag()).envelopes
    by_lane = np.empty(len(summaries.ids))
    keogh = np.empty(len(space))
    fill_lower_bounds(query, space.curves.arrays, summaries, space.warping, scratch, by_lane, keogh)
    is_used = summaries.ids >= 0
    coarse = np.full(len(space), np.nan)
    coarse[summaries.ids[is_used]] = by_lane[is_used]
    return coarse, keogh


@very_short_curves
@quickly
@given(searches())
def test_no_lower_bound_exceeds_the_distance(case):
    curves, queries, params, D = case
    model = CurveNeighbors(algorithm="index", **params)
    model.fit([curve.astype(float) for curve in curves])
    for query, distances in zip(queries, D, strict=True):
        coarse, keogh = lower_bounds(model, query)
        assert np.all(coarse <= distances * (1 + 1e-12))
        assert np.all(keogh <= distances * (1 + 1e-12))
        assert coarse.max() > 0


@pytest.mark.parametrize("algorithm", ALGORITHMS)
class TestKnownValues:
    def test_a_curve_just_inside_the_radius(self, algorithm):
        model = CurveNeighbors(radius=0.2, algorithm=algorithm).fit([[0, 0, 1, 2]])
        assert_allclose(model.radius_neighbors([[0, 1, 2, 2.19]])[0][0], [0.19])

    @pytest.mark.parametrize(
        ("params", "expected"),
        [({}, 5), ({"p": 1}, 7), ({"metric": "frechet", "p": 1}, 4), ({"p": 1000}, 4)],
    )
    def test_one_vertex_is_matched_with_all(self, algorithm, params, expected):
        model = CurveNeighbors(1, algorithm=algorithm, **params).fit([[0.0]])
        assert_allclose(model.kneighbors([[3, 4]])[0], [[expected]])

    @pytest.mark.parametrize(("window", "expected"), [(3, 0), (2, 2**0.5)])
    def test_a_shifted_spike_is_matched_only_within_the_band(self, algorithm, window, expected):
        model = CurveNeighbors(1, window=window, algorithm=algorithm).fit(np.eye(9)[[2]])
        assert_allclose(model.kneighbors(np.eye(9)[[5]])[0], [[expected]])

    def test_a_window_of_zero_gives_euclidean_distance(self, algorithm):
        X = np.hstack(walks(30, (9, 9))).T
        found = CurveNeighbors(30, window=0, algorithm=algorithm).fit(X).kneighbors(X)[0]
        assert_allclose(found, np.sort(naive.distances(X, X)))

    def test_long_curves_are_symmetric(self, algorithm):
        metric = "dtw" if algorithm == "index" else "frechet"
        curves = [*walks(1, (3000, 3000), dim=2), *walks(3, (1, 1500), dim=2, seed=1)]
        model = CurveNeighbors(4, metric=metric, algorithm=algorithm).fit(curves)
        D = model.kneighbors_graph(curves, mode="distance").toarray()
        assert_array_equal(D > 0, ~np.eye(4, dtype=bool))
        assert_allclose(D, D.T, rtol=1e-12)

    @pytest.mark.parametrize("scale", [1e-200, 1e-140, 1e140, 1e200])
    @pytest.mark.parametrize("p", [1, 2, 7, np.inf])
    def test_extreme_scales(self, algorithm, scale, p):
        curves = walks(40, (5, 20), dim=2)
        queries = walks(3, (5, 20), dim=2, seed=1)
        model = CurveNeighbors(p=p, algorithm=algorithm).fit([scale * curve for curve in curves])
        distances, ids = model.kneighbors([scale * query for query in queries])
        D = table(queries, curves, p=p)
        assert_array_equal(ids, D.argsort()[:, :5])
        assert_allclose(distances / scale, np.sort(D)[:, :5], rtol=1e-12)
