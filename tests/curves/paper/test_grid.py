"""The table of grid curves."""

import numpy as np
import pytest

from skprox import CurveNeighbors
from skprox._engine.runtime.threads import SERIAL
from tests import helpers, naive
from tests.helpers import normal


def walks(count, lengths, dim, seed=0):
    """Random walks, each of one of these lengths."""
    rng = np.random.default_rng(seed)
    return [
        3 * rng.normal(size=dim) + rng.normal(size=(rng.choice(lengths), dim)).cumsum(axis=0)
        for _ in range(count)
    ]


def grid(**parameters):
    return CurveNeighbors(3, metric="frechet", algorithm="grid", random_state=0, **parameters)


@pytest.mark.parametrize(
    ("dim", "length", "eps", "window"),
    [(1, 1, 0.5, None), (1, 4, 0.5, None), (1, 3, 0.2, 0), (2, 2, 0.5, None), (2, 3, 1.5, None)],
)
def test_answers_are_exact(dim, length, eps, window):
    curves = walks(40, range(1, 7), dim)
    queries = walks(30, range(1, length + 1), dim, seed=1)
    model = grid(eps=eps, max_query_length=length, window=window).fit(curves)
    assert model.algorithm_ == "grid"
    assert model.max_query_length_ == length
    D = naive.curve_distances(queries, curves, np.inf, window)
    helpers.assert_same_neighbors(model.kneighbors(queries), naive.kneighbors(D, 3))
    for radius in 1.0, 2.7, 100.0:
        found = model.radius_neighbors(queries, radius)
        helpers.assert_same_neighbors(found, naive.radius_neighbors(D, radius))


@pytest.mark.parametrize(("dim", "length"), [(1, 4), (2, 2)])
def test_a_bucket_has_every_near_curve_and_no_far_one(dim, length):
    curves = walks(60, range(2, 7), dim)
    queries = walks(100, [length], dim, seed=1)
    model = grid(radius=2.0, max_query_length=length).fit(curves)
    fitted = model._model
    is_listed = np.zeros((len(queries), len(curves)), bool)
    checked = model._check_queries(queries, SERIAL)
    for owners, ids in fitted.backend.ball_candidates(fitted.space, checked, np.full(100, 2.0)):
        is_listed[owners, ids] = True
    D = naive.curve_distances(queries, curves, np.inf)
    assert (D <= 2).sum() > 20
    assert is_listed[D <= 2].all()
    assert not is_listed[D > 3.001].any()


def test_long_curves_serve_short_queries():
    steps = np.linspace(0, 1, 200)[:, None]
    ends = 5 * normal(20, 4).reshape(20, 2, 2)
    curves = ends[:, :1] + 0.1 * steps * (ends[:, 1:] - ends[:, :1])
    model = grid(max_query_length=2).fit(curves)
    assert model.kneighbors(curves[:, [0, -1]], 1)[1].ravel().tolist() == list(range(20))
    with pytest.raises(ValueError, match=r"200 vertices.* max_query_length"):
        model.kneighbors(curves)


def test_short_series_need_no_length():
    X = normal(30, 3)
    model = grid().fit(X)
    D = naive.curve_distances(X[..., None], X[..., None], np.inf)
    helpers.assert_same_neighbors(model.kneighbors(), naive.kneighbors_of_fitted(D, 3))
    mask = np.arange(30) % 2 > 0
    helpers.assert_same_neighbors(model.kneighbors(X, mask=mask), naive.kneighbors(D, 3, mask))
    with pytest.raises(ValueError, match="does not offer partial_fit"):
        model.partial_fit(X)


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_any_scale(scale):
    X = normal(20, 3)
    D = scale * naive.curve_distances(X[..., None], X[..., None], np.inf)
    helpers.assert_valid_kneighbors(D, grid().fit(scale * X).kneighbors(scale * X), atol=0)


@pytest.mark.filterwarnings("ignore:X is read as curves")
@pytest.mark.parametrize(("dim", "length"), [(1, 30), (2, 8), (50, None)])
def test_too_large_a_table_is_refused(dim, length):
    with pytest.raises(ValueError, match=r"limit of .* algorithm='auto'"):
        grid(max_query_length=length).fit(walks(100, [8], dim))


def test_dtw_is_refused():
    with pytest.raises(ValueError, match="metric='frechet'"):
        CurveNeighbors(algorithm="grid").fit(normal(9, 3))
