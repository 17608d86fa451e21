"""Learned cubes: their hyperplanes, their vertices, and the lists that rows join."""

import copy
import functools
import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skprox import HypercubeLSHNeighbors, SlackProjectionNeighbors
from skprox._engine.ivf.encoder import NewRows
from skprox._engine.ivf.lists import InvertedLists
from skprox._engine.runtime.threads import SERIAL, Workers
from skprox.hypercube._hyperplanes import Hyperplanes
from skprox.hypercube._kernels.faces import BEAM_WIDTH
from skprox.hypercube._learned_cubes import nearest_centroids
from skprox.hypercube._learning import learn_cubes
from tests import naive
from tests.helpers import assert_recall, assert_valid_kneighbors, structured
from tests.hypercube.cases import make
from tests.saved.cases import CASES
from tests.saved.write import FOLDER

N_BITS = 8  # the fewest with more subcubes than the beam holds
N_POINTS = 24 << N_BITS


def points_like(kind):
    points = structured(N_POINTS, n_features=32).astype(np.float32)
    if kind == "outliers":
        points[::500] *= 1e6
    if kind == "crowd":
        points[::2] = points[0]
    if kind == "offset":
        points += 1e4
    return points


def learn(points, n_bits=N_BITS, n_cubes=1, workers=SERIAL):
    return learn_cubes(points, n_bits, n_cubes, np.random.default_rng(0), workers)


@functools.cache
def deep_model(n_tables="auto"):
    X = structured(N_POINTS, n_features=128)
    return make("learned", n_bits=N_BITS, n_tables=n_tables).fit(X)


@pytest.mark.parametrize("width", [16, 48])
@pytest.mark.parametrize("depth", [0, 1, 3, 4, 9])
def test_near_subcubes_have_the_shortest_detours(depth, width):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((50, width), np.float32)
    normals = rng.standard_normal((2**depth - 1, width), np.float32)
    thresholds = rng.standard_normal(len(normals), np.float32)
    near = Hyperplanes(normals, thresholds).near_subcubes(points)
    for point, subcubes in zip(points, near, strict=True):
        detours = naive.detours(point, normals, thresholds)
        assert_allclose(detours[subcubes], np.sort(detours)[:BEAM_WIDTH], atol=1e-4)
        assert len(set(subcubes)) == len(subcubes)


@pytest.mark.parametrize("value", [0, np.inf, np.nan])
def test_near_subcubes_exist_whatever_the_hyperplanes(value):
    hyperplanes = Hyperplanes(np.full((63, 16), value, np.float32), np.zeros(63, np.float32))
    for subcubes in hyperplanes.near_subcubes(np.eye(16, dtype=np.float32)):
        assert len(set(subcubes) & set(range(64))) == BEAM_WIDTH


def test_a_row_gets_a_list_if_its_near_subcubes_are_empty():
    vectors = np.eye(16, dtype=np.float32)
    subcubes = InvertedLists.of(vectors[:3], vectors[:2], np.ones(3, np.int32), 0)
    found = nearest_centroids(vectors, subcubes, np.zeros((16, 1), np.int32), 2)
    assert_array_equal(found, [[0, -1]] * 16)


@pytest.mark.parametrize("kind", ["plain", "outliers", "crowd", "offset"])
def test_vertices_are_balanced(kind):
    points = points_like(kind)
    _, distinct = np.unique(points, axis=0, return_index=True)
    sizes = np.bincount(learn(points).assignments[distinct, 0])
    assert len(sizes) > 0.9 * 2**N_BITS
    assert sizes.max() < 4 * sizes.mean()


@pytest.mark.parametrize("n_distinct", [1, 2, 3, 40])
def test_there_are_no_more_vertices_than_distinct_points(n_distinct):
    points = np.tile(points_like("plain")[:n_distinct], (20, 1))
    assert n_distinct / 4 < len(learn(points).centroids) <= n_distinct


def test_threads_do_not_change_a_cube():
    points = points_like("plain")
    alone, together = (learn(points, workers=Workers(n_jobs)) for n_jobs in (1, 3))
    assert_array_equal(alone.cubes[0].hyperplanes.normals, together.cubes[0].hyperplanes.normals)
    assert_array_equal(alone.centroids, together.centroids)


def test_several_cubes_differ():
    first, second = learn(points_like("plain"), n_cubes=2).cubes
    assert not np.array_equal(first.hyperplanes.normals, second.hyperplanes.normals)


@pytest.mark.parametrize(("n_tables", "n_assignments"), [("auto", 1), ("auto", 2), (3, 3)])
def test_a_row_joins_distinct_lists_whatever_its_batch(n_tables, n_assignments):
    model = deep_model(n_tables)._model
    index, space = model.backend.index, model.space
    lists = index.assign(NewRows(space), n_assignments, SERIAL)
    assert lists.shape == (N_POINTS, n_assignments)
    assert (np.diff(np.sort(lists), axis=1) > 0).all()
    for row in range(0, N_POINTS, 500):
        alone = NewRows(space.subset(np.array([row])))
        assert_array_equal(index.assign(alone, n_assignments, SERIAL)[0], lists[row])


def test_a_spilled_cube_counts_as_one():
    model = deep_model()
    assert model._model.backend.index.n_assignments == 2
    assert (model.n_bits_, model.n_tables_) == (N_BITS, 1)


def test_a_cube_leaves_residuals_about_as_short_as_kmeans():
    X = structured(64 << N_BITS, n_features=32)

    def mean_square(kind):
        lists = kind(algorithm="index", random_state=0).fit(X)._model.backend.index.lists
        return lists.squares[lists.primary_slots()[1]].mean()

    assert mean_square(HypercubeLSHNeighbors) < 1.1 * mean_square(SlackProjectionNeighbors)


def test_a_saved_cube_assigns_new_rows_alike():
    new = structured(200, seed=1, n_features=128)
    models = copy.copy(deep_model()), pickle.loads(pickle.dumps(deep_model()))
    tables = [
        model.partial_fit(new)._model.backend.index.lists.assignments(N_POINTS + len(new), 2)
        for model in models
    ]
    assert_array_equal(*tables)


@pytest.mark.parametrize(
    ("record", "key", "damage"),
    [
        ("hyperplanes", "normals", lambda normals: normals[:-1]),
        ("hyperplanes", "normals", lambda normals: normals[:, :-1]),
        ("hyperplanes", "thresholds", lambda thresholds: thresholds[:-1]),
        ("subcubes", "ids", lambda ids: ids + 1),
        (None, "first_list", lambda first: first + 1),
        (None, "first_list", lambda first: first - 1),
    ],
)
def test_a_damaged_cube_is_refused(record, key, damage):
    def cube_in(state):
        if state.get("kind") == "conditional_cube":
            return state
        inner = (cube_in(value) for value in state.values() if isinstance(value, dict))
        return next(filter(None, inner), None)

    state = deep_model().__getstate__()
    cube = cube_in(state)
    entries = cube[record] if record else cube
    entries[key] = damage(entries[key])
    with pytest.raises(ValueError, match="damaged"):
        HypercubeLSHNeighbors().__setstate__(state)


def test_fixed_axes_put_rows_where_they_were_and_take_new_ones():
    model, case = joblib.load(FOLDER / "v1" / "cube.joblib"), CASES["cube"]
    index, space = model._model.backend.index, model._model.space
    lists = index.assign(NewRows(space), index.n_assignments, SERIAL)
    has_moved = lists != index.lists.assignments(*lists.shape)
    assert has_moved.sum() <= model.n_bits_  # each hyperplane passes through its median row

    new, queries = np.split(case.queries(220), [20])
    model = pickle.loads(pickle.dumps(model.partial_fit(new)))
    D, result = cdist(queries, np.vstack([case.rows, new])), model.kneighbors(queries)
    assert_valid_kneighbors(D, result)
    assert_recall(D, result[1], model.recall)
