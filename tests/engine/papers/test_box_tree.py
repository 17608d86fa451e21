"""The tree of boxes against all pairs, at sizes around its leaves and its nodes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skprox._engine.papers import box_tree
from skprox._engine.papers.box_tree import BoxTree
from skprox._engine.papers.work import counting_work
from tests.engine.papers.cases import work_of
from tests.helpers import grid, normal

each_size = pytest.mark.parametrize("n_points", [1, 16, 17, 256, 257, 4200])


def listed(tree, centres, *args, **kwargs):
    """Which points each ball lists."""
    table = np.zeros((len(centres), len(tree)), int)
    for owners, points in tree.in_balls(centres, *args, **kwargs):
        assert (np.diff(owners) >= 0).all()
        np.add.at(table, (owners, points), 1)
    assert table.max() <= 1
    return table > 0


def assert_lists_the_balls(is_listed, D, radii):
    assert is_listed[radii[:, None] >= D].all()
    assert not is_listed[1.001 * radii[:, None] + 1e-4 < D].any()


@each_size
def test_balls(n_points):
    points, centres = normal(n_points, 5), normal(130, 5, seed=1)
    radii = np.r_[np.linspace(0, 3, 129), np.inf]
    assert_lists_the_balls(listed(BoxTree(points), centres, radii), cdist(centres, points), radii)


@pytest.mark.parametrize(("power", "cap"), [(2, None), (1, 1.5)])
@pytest.mark.parametrize("width", [1, 3, 7])
def test_the_cells_that_a_ball_intersects(width, power, cap):
    cells, centres = np.floor(2 * normal(300, width)), 2 * normal(40, width, seed=1)
    radii = np.linspace(0, width, len(centres))
    caps = cap and np.full(len(centres), cap)
    gaps = np.abs(np.clip(centres[:, None], cells, cells + 1) - centres[:, None])
    D = np.linalg.norm(np.minimum(gaps, cap or np.inf), power, axis=2)
    assert_lists_the_balls(listed(BoxTree(cells + 0.5, margin=0.5), centres, radii, caps), D, radii)


def test_a_walk_goes_on_when_its_batch_is_full(monkeypatch):
    monkeypatch.setattr(box_tree, "_PAIRS_PER_BATCH", 1000)
    assert listed(BoxTree(normal(500, 3)), normal(70, 3), np.full(70, 100.0)).all()


@pytest.mark.parametrize(("scale", "shift"), [(1e-30, 0), (1e30, 0), (1e-6, 1e3)])
def test_rounding_loses_no_point(scale, shift):
    points, centres = (scale * normal(200, 4, seed=seed).astype(float) + shift for seed in (0, 1))
    D = cdist(centres, points)
    assert listed(BoxTree(points), centres, D.diagonal()).diagonal().all()


def test_a_shorter_reach_opens_the_leaves_within_it():
    tree, centres = BoxTree(normal(3000, 6)), normal(1, 6, seed=1)
    to_leaves = tree.to_leaves_of(np.arange(3000), centres.repeat(3000, axis=0))
    radii = np.array([2.0])
    expected = listed(tree, centres, radii) & (to_leaves <= 0.4 * 2.0)
    assert_array_equal(listed(tree, centres, radii, reach=0.4), expected)
    assert 0 < expected.sum() < listed(tree, centres, radii).sum()


@each_size
@pytest.mark.parametrize("count", [1, 17])
def test_nearest(n_points, count):
    points, centres = normal(n_points, 5), normal(30, 5, seed=1)
    D = cdist(centres, points)
    found = np.take_along_axis(D, BoxTree(points).nearest(centres, count), axis=1)
    assert_allclose(np.sort(found), np.sort(D)[:, :count], rtol=1e-5)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 300), st.integers(1, 5), st.integers(1, 40), st.sampled_from([0, 0.5, 1e300]))
def test_nearest_among_ties_is_within_its_factor(n_points, width, count, eps):
    points, centres = grid(n_points, width, 0), grid(9, width, 1)
    ids = BoxTree(points).nearest(centres, count, eps)
    assert all(len(set(row)) == min(count, n_points) for row in ids)
    D = cdist(centres, points)
    furthest = np.take_along_axis(D, ids, axis=1).max(axis=1)
    np.put_along_axis(D, ids, np.inf, axis=1)
    assert (furthest / (1 + eps) <= D.min(axis=1) + 1e-6).all()


def test_what_is_touched_is_counted():
    tree, centres = BoxTree(normal(1000, 30)), normal(3, 30, seed=1)
    everything = work_of(listed, tree, centres, np.full(3, np.inf))
    assert (everything.points, everything.cells) == (3 * 1000, 3 * (63 + 4))
    assert 3 * 100 <= work_of(tree.nearest, centres, 5, most_points=100).points < 3 * 116


def test_counts_nest_and_end_with_their_block():
    tree = BoxTree(normal(10, 2))
    with counting_work() as outer:
        inner = work_of(tree.nearest, normal(1, 2), 1)
        tree.nearest(normal(1, 2), 1)
    tree.nearest(normal(1, 2), 1)
    assert (inner.points, outer.points) == (10, 20)
