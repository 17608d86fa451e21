"""The steps of the grid and the net grid, on which a last exact measurement could hide a fault."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests import naive
from tests.engine.papers.cases import (
    in_subspace,
    rows_and_queries,
    share_within,
    structure,
    work_of,
)
from tests.helpers import normal


@pytest.mark.parametrize("algorithm", ["grid", "net_grid"])
def test_a_query_walks_few_cells(algorithm):
    X, queries = in_subspace(8000), in_subspace(100, seed=1)
    work = work_of(structure(algorithm).fit(X).kneighbors, queries)
    assert work.rows < work.cells < 0.3 * len(X) * len(queries)


def test_the_net_loses_no_row_whose_centre_is_outside_the_ball():
    X = np.r_[normal(200, 20), normal(200, 20) + 1e-3, normal(20, 20, seed=1)]
    model = structure("net_grid").fit(X)
    assert len(model._model.backend.nets[-1].grid.ids) == 220
    radii = naive.distances(X, X)[np.arange(420), (np.arange(420) + 201) % 420] * (1 + 1e-6)
    expected = [
        np.flatnonzero(row <= r) for row, r in zip(naive.distances(X, X), radii, strict=True)
    ]
    assert_array_equal(
        np.concatenate(model.radius_neighbors(X, radii)[1]), np.concatenate(expected)
    )


def test_the_net_spares_the_measuring_of_a_tight_cluster():
    X = normal(30, 20).repeat(50, axis=0) + 1e-4 * normal(1500, 20, seed=1)
    model = structure("net_grid").fit(X)
    assert len(model._model.backend.nets[-1].grid.ids) == 30
    queries = normal(20, 20, seed=2)
    radii = naive.distances(queries, X).min(axis=1) * 0.99
    assert work_of(model.radius_neighbors, queries, radii).rows < len(queries) * 100


def test_a_centre_answers_for_the_rows_that_it_covers():
    X = normal(10, 20).repeat(200, axis=0) + 0.02 * normal(2000, 20, seed=1)
    queries = X[::100] + 0.3 * normal(20, 20, seed=2)
    with_net, without = (structure(name).fit(X) for name in ("net_grid", "grid"))
    assert share_within(with_net, queries, naive.distances(queries, X), 1.5) == 1
    assert work_of(with_net.kneighbors, queries).rows < 10 * len(queries)
    assert work_of(without.kneighbors, queries).rows > 100 * len(queries)


def test_a_covered_row_is_found_if_its_centre_is_masked_or_not_good_enough():
    X = normal(10, 20).repeat(200, axis=0) + 0.02 * normal(2000, 20, seed=1)
    model = structure("net_grid").fit(X)
    queries = X[::20] + np.geomspace(1e-3, 1, 100)[:, None] * normal(100, 20, seed=2)
    D = naive.distances(queries, X)
    assert share_within(model, queries, D, 1.5) == 1
    mask = np.arange(len(X)) % 200 >= 150  # centres are the first rows of their clusters
    found = model.kneighbors(queries, mask=mask)[0][:, 0]
    assert (found <= 1.5 * D[:, mask].min(axis=1)).all()


def test_no_net_is_built_where_it_would_keep_most_rows():
    X = in_subspace(2000)
    nets = structure("net_grid").fit(X)._model.backend.nets
    assert nets[0].covering_radius == 0
    assert all(net.covering_radius == 0 or len(net.grid.ids) < 0.8 * len(X) for net in nets)
    assert nets[-1].covering_radius > 0


@pytest.mark.integration
def test_the_net_grid_under_manhattan_distance():
    X, queries = rows_and_queries("plane")
    model = structure("net_grid", metric="manhattan").fit(X)
    assert share_within(model, queries, naive.distances(queries, X, "manhattan"), 1.5) >= 0.9
