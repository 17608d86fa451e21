"""The steps of the point structures, on which a last exact measurement could hide a fault."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skprox._engine.core.backend import Request
from skprox._engine.core.space import Space
from skprox._engine.metrics.metric import EUCLIDEAN, Metric
from skprox._engine.papers.construction import CONFIDENCE
from skprox._engine.papers.lattice import Lattice, names_of
from skprox._engine.runtime.memory import frozen
from skprox.datasets import make_planted_neighbors
from skprox.hypercube._paper.ring_cover import COVER, RING
from skprox.slack._paper.kernels import cells_in_balls
from skprox.slack._paper.random_projection import CAUCHY_CAP, RandomProjection
from tests import naive
from tests.engine.papers.cases import pairs_measured, rows_and_queries, share_within, structure
from tests.helpers import normal


@pytest.mark.integration
@pytest.mark.parametrize("metric", [EUCLIDEAN, Metric("manhattan", {})], ids=["l2", "l1"])
def test_a_shadow_stays_below_its_stretch_as_often_as_promised(metric):
    gap, rng, is_short = np.eye(2, 30), np.random.default_rng(0), []
    space = Space.of(gap, metric)
    stretch = RandomProjection.draw(space, 6, rng).stretch
    for _ in range(2000):
        shadow = RandomProjection.draw(space, 6, rng)
        length = shadow.lengths(metric.measure(gap[:1], gap[1:]))
        gaps = np.abs(np.diff(shadow.cast(gap), axis=0)) / length
        size = np.minimum(gaps, CAUCHY_CAP).sum() if shadow.is_cauchy else np.linalg.norm(gaps)
        is_short.append(size <= stretch)
    assert np.mean(is_short) == pytest.approx(CONFIDENCE, abs=0.01)


@pytest.mark.parametrize(("power", "cap"), [(2, np.inf), (1, 1.5)])
@pytest.mark.parametrize("width", [1, 3, 7])
def test_the_walk_lists_the_cells_that_a_ball_meets(width, power, cap):
    cells = np.floor(2 * normal(300, width)).astype(np.int16)
    cells, centres = cells[np.lexsort(cells.T[::-1])], 2 * normal(40, width, seed=1)
    limits, (owners, places) = np.linspace(0, 2 * width, 40), np.empty((2, 40 * 300), np.int64)
    balls = map(frozen, (centres, np.full(40, cap), limits))
    count = cells_in_balls(frozen(cells), *balls, power == 2, owners, places)
    gaps = np.abs(np.clip(centres[:, None], cells, cells + 1) - centres[:, None])
    expected = np.nonzero((np.minimum(gaps, cap) ** power).sum(axis=2) <= limits[:, None])
    assert_array_equal((owners[:count], places[:count]), expected)


@pytest.mark.parametrize("power", [1, 2])
def test_a_lattice_cell_holds_all_near_points_and_no_far_one(power):
    points, queries, lattice = (
        normal(50, 2),
        normal(400, 2, 1),
        Lattice(np.ones(2), 0.7, 0.3, power),
    )
    owners, names = lattice.cells_near(points)
    is_listed = np.zeros((400, 50), bool)
    for query, name in enumerate(names_of(lattice.cells(queries))):
        is_listed[query, owners[names == name]] = True
    D = naive.distances(queries, points, "minkowski", power)
    assert is_listed[D <= 0.7].all()
    assert not is_listed[D > 0.7 * 1.3 + 1e-5].any()


def test_the_tree_needs_its_slack():
    X, queries, _ = make_planted_neighbors(3000, 100, n_queries=50, eps=0.6, random_state=0)
    shares = [
        share_within(model.fit(X), queries, naive.distances(queries, X), 1.5)
        for model in (structure("projected_tree", n_candidates=count) for count in (1, 54))
    ]
    assert shares[0] < 0.8
    assert shares[1] >= 0.9


def test_the_tree_goes_on_where_the_root_of_n_is_too_few():
    X = normal(2500, 100)
    queries = X[:100] + 0.7 * normal(100, 100, seed=1)
    D = naive.distances(queries, X)
    assert share_within(structure("projected_tree", n_candidates=50).fit(X), queries, D, 1.5) < 0.8
    assert share_within(structure("projected_tree").fit(X), queries, D, 1.5) >= 0.9


def test_the_net_loses_no_row_whose_centre_is_outside_the_ball():
    X = np.r_[normal(400, 20), normal(20, 20) + 1e-3]
    model = structure("net_grid").fit(X)
    assert len(model._model.backend.nets[0].grid.ids) == 400
    assert_array_equal(np.concatenate(model.radius_neighbors(X, 1e-6)[1]), range(420))


def test_dimensions_follow_the_rows_or_their_doubling_dimension():
    sheet = normal(1500, 2) @ normal(2, 60, seed=1)
    widths = {name: structure(name).fit(sheet).n_components_ for name in ("projected_tree", "grid")}
    assert widths == {"projected_tree": 4, "grid": 22}
    assert structure("net_grid").fit(sheet).n_components_ <= 10
    assert structure("net_grid").fit(normal(1500, 60)).n_components_ == 22
    assert structure("grid", n_components=9).fit(sheet).n_components_ == 9


def test_the_net_spares_the_measuring_of_a_clump(monkeypatch):
    X = normal(30, 20).repeat(50, axis=0) + 1e-4 * normal(1500, 20, seed=1)
    model = structure("net_grid").fit(X)
    assert len(model._model.backend.nets[-1].grid.ids) == 30
    queries = normal(20, 20, seed=2)
    radii = naive.distances(queries, X).min(axis=1) * 0.99
    count = pairs_measured(monkeypatch, model, lambda: model.radius_neighbors(queries, radii))
    assert count < 20 * 100


@pytest.mark.integration
@pytest.mark.parametrize(
    ("data", "kind"),
    [("nested", RING), ("planted", COVER), ("plane", COVER)],
)
def test_the_descent_alone_is_within_the_factor(data, kind):
    X, queries = rows_and_queries(data)
    model = structure("ring_cover").fit(X)._model
    assert kind in model.backend.nodes[:, 0]
    found, _ = model.backend.seek(model.space, queries, 1, Request(recall=0.9))
    assert np.mean(found.distances[:, 0] <= 1.5 * naive.distances(queries, X).min(axis=1)) >= 0.9


@pytest.mark.parametrize(("data", "is_grid"), [("plane", True), ("planted", False)])
def test_few_dimensions_take_the_bucketing_grid(data, is_grid):
    balls = structure("ring_cover").fit(rows_and_queries(data)[0])._model.backend.balls
    assert ((balls[:, 1] == 1) & (balls[:, 2] == 0)).all() == is_grid


def test_a_tree_of_too_many_instances_is_refused():
    with pytest.raises(ValueError, match=r"limit of .* algorithm='auto'"):
        structure("ring_cover", eps=1e-7).fit(normal(5000, 10))
