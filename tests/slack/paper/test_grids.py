"""The steps of the grid and the net grid, on which a last exact measurement could hide a fault."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skprox._engine.runtime.memory import frozen
from skprox.slack._paper.kernels import cells_in_balls
from tests import naive
from tests.engine.papers.cases import pairs_measured, rows_and_queries, share_within, structure
from tests.helpers import normal


@pytest.mark.parametrize(("power", "cap"), [(2, np.inf), (1, 1.5)])
@pytest.mark.parametrize("width", [1, 3, 7])
def test_the_walk_lists_the_cells_that_a_ball_intersects(width, power, cap):
    cells = np.floor(2 * normal(300, width)).astype(np.int16)
    cells = frozen(cells[np.lexsort(cells.T[::-1])])
    centres = frozen(2 * normal(40, width, seed=1))
    caps = frozen(np.full(len(centres), cap))
    limits = frozen(np.linspace(0, 2 * width, len(centres)))
    owners, positions = np.empty((2, len(centres) * len(cells)), np.int64)
    count = cells_in_balls(cells, centres, caps, limits, power == 2, owners, positions)

    nearest_in_cells = np.clip(centres[:, None], cells, cells + 1)
    axis_distances = np.minimum(np.abs(nearest_in_cells - centres[:, None]), cap)
    expected = np.nonzero((axis_distances**power).sum(axis=2) <= limits[:, None])
    assert_array_equal((owners[:count], positions[:count]), expected)


def test_the_net_loses_no_row_whose_centre_is_outside_the_ball():
    X = np.r_[normal(400, 20), normal(20, 20) + 1e-3]
    model = structure("net_grid").fit(X)
    assert len(model._model.backend.nets[0].grid.ids) == 400
    assert_array_equal(np.concatenate(model.radius_neighbors(X, 1e-6)[1]), range(420))


def test_the_net_spares_the_measuring_of_a_tight_cluster(monkeypatch):
    X = normal(30, 20).repeat(50, axis=0) + 1e-4 * normal(1500, 20, seed=1)
    model = structure("net_grid").fit(X)
    assert len(model._model.backend.nets[-1].grid.ids) == 30
    queries = normal(20, 20, seed=2)
    radii = naive.distances(queries, X).min(axis=1) * 0.99
    count = pairs_measured(monkeypatch, model, lambda: model.radius_neighbors(queries, radii))
    assert count < len(queries) * 100


@pytest.mark.integration
def test_the_net_grid_under_manhattan_distance():
    X, queries = rows_and_queries("plane")
    model = structure("net_grid", metric="manhattan").fit(X)
    assert share_within(model, queries, naive.distances(queries, X, "manhattan"), 1.5) >= 0.9
