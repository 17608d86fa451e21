"""The bucketing grid, on which a last exact measurement could hide a fault."""

import numpy as np
import pytest

from skprox._engine.papers.lattice import Lattice
from tests import naive
from tests.helpers import normal


@pytest.mark.parametrize("power", [1, 2])
def test_a_cell_holds_all_near_points_and_no_far_one(power):
    points = normal(50, 2)
    queries = normal(400, 2, seed=1)
    lattice = Lattice(origin=np.ones(2), radius=0.7, eps=0.3, power=power)
    stored_points, stored_cells = lattice.cells_near(points)
    is_listed = np.zeros((len(queries), len(points)), bool)
    for query, cell in enumerate(lattice.cell_of(queries)):
        is_listed[query, stored_points[stored_cells == cell]] = True
    D = naive.distances(queries, points, "minkowski", power)
    assert is_listed[D <= 0.7].all()
    assert not is_listed[D > 0.7 * 1.3 + 1e-5].any()
