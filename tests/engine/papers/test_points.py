"""The contract that all four of the papers' structures for points keep."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skprox._engine.core.space import Space
from tests import helpers, naive
from tests.engine.papers.cases import (
    POINT_STRUCTURES,
    growth_exponent,
    in_subspace,
    planted_in_one_direction,
    rows_and_queries,
    share_within,
    structure,
    work_of,
)
from tests.helpers import normal


@pytest.fixture(params=POINT_STRUCTURES, scope="module")
def name(request):
    return request.param


@pytest.fixture(scope="module")
def built(name):
    """A fitted model, its queries, and their true distances to its rows."""
    X, queries = rows_and_queries("structured")
    return structure(name, 5).fit(X), queries, naive.distances(queries, X)


@pytest.mark.integration
@pytest.mark.parametrize(
    ("data", "eps"),
    [("nested", 0.5), ("plane", 3), ("structured", 0.15)],
)
def test_the_first_neighbour_is_within_the_factor(name, data, eps):
    X, queries = rows_and_queries(data)
    model = structure(name, eps=eps).fit(X)
    assert model.algorithm_ == name
    assert share_within(model, queries, naive.distances(queries, X), 1 + eps) >= 0.9


def test_most_rows_are_never_touched(name):
    X, queries = rows_and_queries("planted")
    work = work_of(structure(name).fit(X).kneighbors, queries)
    assert 0 < work.rows < 0.05 * len(X) * len(queries)
    assert work.rows < work.total < 0.5 * len(X) * len(queries)


def test_every_measured_row_is_counted(name, monkeypatch):
    X, queries = rows_and_queries("structured")
    model = structure(name).fit(X)
    measure, counts = Space.measure, []

    def spy(space, rows, owners, ids):
        counts.append(len(ids))
        return measure(space, rows, owners, ids)

    monkeypatch.setattr(Space, "measure", spy)
    assert work_of(model.kneighbors, queries).rows == sum(counts)


@pytest.mark.integration
def test_work_grows_slowly_in_few_intrinsic_dimensions(name):
    sizes = 2000, 16_000
    X, queries = in_subspace(sizes[-1]), in_subspace(200, seed=1)
    works = [work_of(structure(name).fit(X[:size]).kneighbors, queries) for size in sizes]
    assert growth_exponent(sizes, works) <= 0.6


@pytest.mark.integration
def test_every_model_keeps_the_guarantee_with_offsets_in_one_direction(name):
    X, queries, nearest = planted_in_one_direction(1000, n_queries=50)
    for seed in range(50):
        model = structure(name, random_state=seed).fit(X)
        assert np.mean(model.kneighbors(queries)[1][:, 0] == nearest) >= 0.9, seed


@pytest.mark.integration
@pytest.mark.parametrize("metric", ["sqeuclidean", "correlation"])
def test_metrics_without_a_triangle_inequality(name, metric):
    X, queries = (rows.astype(float) for rows in rows_and_queries("structured"))
    model = structure(name, metric=metric, eps=1.0).fit(X[:400])
    assert share_within(model, queries, naive.distances(queries, X[:400], metric), 2) >= 0.9


def test_answers_are_valid_and_do_not_depend_on_the_batch(built):
    model, queries, D = built
    whole = model.kneighbors(queries)
    helpers.assert_valid_kneighbors(D, whole)
    helpers.assert_identical(model.kneighbors(queries[37:40]), [part[37:40] for part in whole])
    helpers.assert_valid_kneighbors(D[:3], model.kneighbors(queries[:3], D.shape[1]))


@pytest.mark.parametrize("radius", [0.01, 3.0, 6.0, 50.0, np.inf])
def test_balls(built, radius):
    model, queries, D = built
    result = model.radius_neighbors(queries, radius)
    helpers.assert_valid_radius_neighbors(D, result, radius)
    helpers.assert_radius_recall(D, result[1], radius, 0.95)


def test_full_recall_is_exact(built):
    model, queries, D = built
    helpers.assert_same_neighbors(model.kneighbors(queries, recall=1.0), naive.kneighbors(D, 5))


def test_masked_and_removed_rows_are_passed_over(built):
    model, queries, D = built
    mask = np.arange(D.shape[1]) >= 100
    allowed = helpers.masked(D, mask)
    found = model.kneighbors(queries, mask=mask)
    helpers.assert_valid_kneighbors(allowed, found)
    assert np.mean(found[0][:, 0] <= 1.5 * allowed.min(axis=1)) >= 0.9
    fewer = copy.deepcopy(model).remove(np.arange(100))
    helpers.assert_identical(fewer.kneighbors(queries), found)


def test_the_graph_of_the_fitted_rows_leaves_each_out(built):
    model, _, _ = built
    ids = model.kneighbors(None, 2, return_distance=False)
    assert not (ids == helpers.col(range(len(ids)))).any()


@pytest.mark.parametrize("operation", ["partial_fit", "calibrate"])
def test_what_is_not_offered_says_so(built, operation):
    model, queries, _ = built
    before = model.kneighbors(queries)
    with pytest.raises(ValueError, match=f"does not offer {operation}.*algorithm='auto'"):
        getattr(model, operation)(queries)
    helpers.assert_identical(model.kneighbors(queries), before)


def test_a_metric_that_is_not_served_is_refused(name):
    with pytest.raises(ValueError, match=f"algorithm='{name}'.*algorithm='auto'"):
        structure(name, metric="canberra").fit(normal(50, 4))


@pytest.mark.parametrize("eps", [0, -1, np.inf, np.nan, "1"])
def test_eps_is_checked(name, eps):
    with pytest.raises(ValueError, match="eps"):
        structure(name, eps=eps).fit(normal(50, 4))


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-200, 0), (1e200, 0), (1e-3, 1e8), (0, 1)], ids=str
)
def test_any_scale(name, scale, shift):
    X = normal(200, 8)
    queries = X[:50] + 0.1 * normal(50, 8, seed=1)
    model = structure(name).fit(scale * X + shift)
    found = model.kneighbors(scale * queries + shift)[0][:, 0]
    assert np.mean(found <= 1.5 * scale * naive.distances(queries, X).min(axis=1)) >= 0.9


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(1, 80), st.integers(1, 6), st.integers(0, 99), st.sampled_from([1, 4, 30]))
def test_few_rows_full_of_ties(name, n_samples, n_features, seed, leaf_size):
    X = helpers.grid(n_samples, n_features, seed)
    queries = helpers.grid(9, n_features, seed + 1)
    model = structure(name, leaf_size=leaf_size).fit(X)
    D = naive.distances(queries, X)
    helpers.assert_valid_kneighbors(D, model.kneighbors(queries, min(n_samples, 4)))
    assert not model.kneighbors(X)[0].any()
    duplicates = model.radius_neighbors(queries, 0.0, return_distance=False)
    assert [len(ids) for ids in duplicates] == (D == 0).sum(axis=1).tolist()
