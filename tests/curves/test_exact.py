"""Distances, lower bounds and pruned search against the naive twin."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skprox import CurveNeighbors
from skprox._engine.runtime.interrupts import stop_flag
from skprox._kernels.simd.jit import kernel
from skprox.curves._candidates import among_all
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
    """Return (curves, queries, parameters, their distances). Rounding makes ties and twins."""
    seed, dim, shortest = (draw(st.integers(1, most)) for most in (10**6, 3, 20))
    lengths = shortest, shortest + draw(st.sampled_from([0, 1, 14]))
    curves, queries = walks(draw(st.integers(3, 50)), lengths, dim, seed), walks(2, (1, 25), dim)
    queries.append(curves[0] + 0.25)
    if draw(st.booleans()):
        curves = [np.float32(curve.round()) for curve in curves]
    params = {
        "p": draw(st.sampled_from([1, 1.5, 2, 3, np.inf])),
        "window": draw(st.sampled_from([None, 0, 1, 4])),
    }
    return curves, queries, params, naive.curve_distances(queries, curves, **params)


@very_short_curves
@quickly
@given(searches())
def test_search_equals_the_twin(case):
    curves, queries, params, D = case
    pruned, plain = (CurveNeighbors(3, algorithm=a, **params).fit(curves) for a in ALGORITHMS[::-1])
    distances, ids = pruned.kneighbors(queries)
    assert_valid_kneighbors(D, (distances, ids))
    assert_allclose(distances, np.sort(D)[:, :3], rtol=1e-12)
    assert_identical(plain.kneighbors(queries), (distances, ids))
    radii = distances[:, -1]
    balls = pruned.radius_neighbors(queries, radii)
    assert_valid_radius_neighbors(D, balls, radii)
    assert_identical(plain.radius_neighbors(queries, radii), balls)
    assert all(set(near) <= set(ball) for near, ball in zip(ids, balls[1], strict=True))


@kernel
def all_bounds(query, curves, summaries, warping, room, coarse, full):
    envelopes.tabulate_spans(query, room.spans)
    envelopes.coarse_bounds(summaries, room, len(query), warping, coarse)
    for i in range(len(full)):
        start, m = curves.starts[i], curves.starts[i + 1] - curves.starts[i]
        envelopes.spread(room, len(query), m, warping.window)
        full[i] = envelopes.full_bound(curves.vertices, start, m, room.full, warping.power)


@very_short_curves
@quickly
@given(searches())
def test_every_lower_bound_is_one(case):
    curves, queries, params, D = case
    model = CurveNeighbors(algorithm="index", **params).fit([c.astype(float) for c in curves])
    space, summaries = model._model.space, model._model.backend.summaries.arrays
    for query, distances in zip(queries, D, strict=True):
        visits = among_all(
            space.curves, space.warping, model._check_queries([query], None), summaries, None
        )
        coarse, full, ids = np.empty(len(summaries.ids)), np.empty(len(curves)), summaries.ids
        room = visits._scratch(stop_flag()).envelopes
        all_bounds(
            query.astype(float), space.curves.table, summaries, space.warping, room, coarse, full
        )
        assert np.all(coarse[ids >= 0] <= distances[ids[ids >= 0]] * (1 + 1e-12))
        assert np.all(full <= distances * (1 + 1e-12))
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
    def test_one_vertex(self, algorithm, params, expected):
        model = CurveNeighbors(1, algorithm=algorithm, **params).fit([[0.0]])
        assert_allclose(model.kneighbors([[3, 4]])[0], [[expected]])

    @pytest.mark.parametrize(("window", "expected"), [(3, 0), (2, 2**0.5)])
    def test_a_shifted_spike(self, algorithm, window, expected):
        model = CurveNeighbors(1, window=window, algorithm=algorithm).fit(np.eye(9)[[2]])
        assert_allclose(model.kneighbors(np.eye(9)[[5]])[0], [[expected]])

    def test_no_slack_is_euclidean_distance(self, algorithm):
        X = np.hstack(walks(30, (9, 9))).T
        found = CurveNeighbors(30, window=0, algorithm=algorithm).fit(X).kneighbors(X)[0]
        assert_allclose(found, np.sort(naive.distances(X, X)))

    def test_long_curves_are_symmetric(self, algorithm):
        metric = "dtw" if algorithm == "index" else "frechet"
        curves = [*walks(1, (3000, 3000), 2), *walks(3, (1, 1500), 2, 1)]
        model = CurveNeighbors(4, metric=metric, algorithm=algorithm).fit(curves)
        D = model.kneighbors_graph(curves, mode="distance").toarray()
        assert_array_equal(D > 0, ~np.eye(4, dtype=bool))
        assert_allclose(D, D.T, rtol=1e-12)

    @pytest.mark.parametrize("scale", [1e-200, 1e-140, 1e140, 1e200])
    @pytest.mark.parametrize("p", [1, 2, 7, np.inf])
    def test_extreme_scales(self, algorithm, scale, p):
        curves, queries = walks(40, (5, 20), 2), walks(3, (5, 20), 2, 1)
        model = CurveNeighbors(p=p, algorithm=algorithm).fit([scale * curve for curve in curves])
        distances, ids = model.kneighbors([scale * query for query in queries])
        D = table(queries, curves, p=p)
        assert_array_equal(ids, D.argsort()[:, :5])
        assert_allclose(distances / scale, np.sort(D)[:, :5], rtol=1e-12)
