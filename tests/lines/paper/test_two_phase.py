"""The two-phase structure for lines."""

import numpy as np
import pytest

from skprox import LineNeighbors
from skprox.lines._paper.two_phase import NO_BUNDLE
from tests import helpers, naive
from tests.engine.papers.cases import growth_exponent, share_within, work_of
from tests.helpers import normal


def fitted(anchors, directions, **parameters):
    model = LineNeighbors(1, algorithm="two_phase", random_state=0, **parameters)
    return model.fit(anchors, directions=directions)


def lines(kind, n_lines=12, width=5):
    """The anchors and directions of one kind of arrangement."""
    anchors = normal(n_lines, width)
    directions = normal(n_lines, width, seed=1)
    tilts = np.geomspace(1e-7, 0.1, n_lines)[:, None]
    return {
        "random": (anchors, directions),
        "parallel": (anchors, np.ones_like(anchors)),
        "nearly parallel": (1e-3 * anchors, 1 + tilts * directions),
        "a tight bundle": (
            np.r_[1e-3 * anchors[:8], anchors[8:]],
            np.r_[1 + 1e-3 * directions[:8], directions[8:]],
        ),
        "through one point": (directions, directions),
        "duplicates and points": (anchors[np.arange(n_lines) % 7], directions * (tilts > 1e-5)),
        "far anchors": (anchors + 1e6 * directions, directions),
    }[kind]


def queries_near(anchors, directions, count=200):
    """Points from very near a line to far from all lines."""
    ids = np.arange(count) % len(anchors)
    units = directions / np.maximum(np.linalg.norm(directions, axis=1), 1e-300)[:, None]
    feet = anchors - np.sum(anchors * units, axis=1)[:, None] * units
    noise = np.geomspace(1e-5, 10, count)[:, None] * normal(count, anchors.shape[1], seed=3)
    return feet[ids] + 2 * normal(count, 1, seed=2) * units[ids] + noise


@pytest.mark.parametrize(("width", "eps"), [(2, 0.1), (5, 0.1), (40, 0.5)])
@pytest.mark.parametrize(
    "kind",
    [
        "random",
        "parallel",
        "nearly parallel",
        "a tight bundle",
        "through one point",
        "duplicates and points",
        "far anchors",
    ],
)
def test_the_first_line_is_within_the_factor(kind, width, eps):
    anchors, directions = lines(kind, width=width)
    model = fitted(anchors, directions, eps=eps)
    queries = queries_near(anchors, directions)
    assert model.algorithm_ == "two_phase"
    D = naive.line_distances(queries, anchors, directions)
    assert share_within(model, queries, D + 1e-9, 1 + eps) >= 0.99


def test_nearly_parallel_lines_need_the_second_phase():
    anchors, directions = lines("a tight bundle")
    model = fitted(anchors, directions)
    queries = queries_near(anchors, directions)
    backend = model._model.backend
    one_phase = backend.replace(bundle_of=np.full_like(backend.bundle_of, NO_BUNDLE))
    model._model = model._model.replace(backend=one_phase)
    D = naive.line_distances(queries, anchors, directions)
    assert share_within(model, queries, D, 1.5) < 0.9


def test_few_lines_are_measured():
    anchors, directions = lines("random", 100)
    model = fitted(anchors, directions)
    queries = queries_near(anchors, directions)
    assert work_of(model.kneighbors, queries).rows < 5 * len(queries)


def test_the_point_index_finds_the_best_line_and_touches_ever_fewer_of_the_points():
    sizes = 100, 600
    anchors, directions = lines("random", sizes[-1], width=40)
    queries = anchors[: sizes[0]] + 0.3 * normal(sizes[0], 40, seed=2)
    works = []
    for size in sizes:
        model = fitted(anchors[:size], directions[:size])
        D = naive.line_distances(queries, anchors[:size], directions[:size])
        assert share_within(model, queries, D, 1.5) == 1
        works.append(work_of(model.kneighbors, queries))
    assert 0 < works[-1].points < len(queries) * len(model._model.backend.sample_points) / 3
    assert growth_exponent(sizes, works) <= 0.7


def test_the_point_index_finds_a_line_that_is_only_just_the_best():
    """All other lines pass the query at 1.52 times its distance."""
    anchors, directions = lines("random", 300, width=40)
    along = np.sum(anchors * directions, axis=1) / np.sum(directions**2, axis=1)
    feet = anchors - along[:, None] * directions
    feet *= 1.52 / np.linalg.norm(feet, axis=1)[:, None]
    for best in range(5):
        moved = feet.copy()
        moved[best] /= 1.52
        assert fitted(moved, directions).kneighbors(np.zeros((1, 40)))[1] == best


def test_the_shared_contract():
    anchors, directions = lines("random", 30)
    model = fitted(anchors, directions)
    queries = np.r_[queries_near(anchors, directions), 1e9 * normal(3, 5)]
    D = naive.line_distances(queries, anchors, directions)
    mask = np.arange(30) % 3 > 0
    helpers.assert_valid_kneighbors(D, model.kneighbors(queries, 30))
    helpers.assert_valid_kneighbors(
        helpers.masked(D, mask), model.kneighbors(queries, 3, mask=mask)
    )
    helpers.assert_same_neighbors(
        model.radius_neighbors(queries, 1.5), naive.radius_neighbors(D, 1.5)
    )
    assert model.remove([0]).kneighbors(anchors[:1])[1] != 0
    with pytest.raises(ValueError, match="does not offer partial_fit"):
        model.partial_fit(anchors, directions=directions)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_any_scale(scale):
    anchors, directions = lines("random")
    queries = queries_near(anchors, directions)
    found = fitted(scale * anchors, directions).kneighbors(scale * queries)[0][:, 0] / scale
    assert (found <= 1.5 * naive.line_distances(queries, anchors, directions).min(axis=1)).all()


def test_one_line():
    assert fitted([[0.0, 1.0]], [[1.0, 0.0]]).kneighbors([[5.0, 3.0]])[0] == 2


@pytest.mark.parametrize("extent", ["ray", "segment"])
def test_only_whole_lines(extent):
    with pytest.raises(ValueError, match="whole lines only"):
        fitted(*lines("random"), extent=extent)


@pytest.mark.parametrize(("n_lines", "width"), [(100_000, 10), (8000, 2)])
def test_too_many_lines_are_refused(n_lines, width):
    with pytest.raises(ValueError, match=r"limit of .* algorithm='auto'"):
        fitted(*lines("random", n_lines, width))
