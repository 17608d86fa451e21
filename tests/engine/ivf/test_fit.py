"""The shortcuts of a fit: a quick truth, one projection of each row, and when to index at all."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skprox import HypercubeLSHNeighbors, SlackProjectionNeighbors
from skprox._engine.calibration.validation import Role
from skprox._engine.core.space import Space
from skprox._engine.ivf.fused import FusedSearch
from skprox._engine.ivf.handover import handing_over
from skprox._engine.ivf.truth import settled_nearest
from skprox._engine.metrics.metric import EUCLIDEAN
from skprox._engine.projection.projection import Frame, Projection, principal_axes, random_axes
from skprox._engine.runtime.threads import SERIAL
from tests.helpers import normal, structured

K = 36


def indexed(X, kind=SlackProjectionNeighbors, **options):
    return kind(algorithm="index", random_state=0, **options).fit(X)


@pytest.fixture
def projected_counts(monkeypatch):
    """The number of rows in each call of a projection."""
    counts = []
    project = Projection.__call__

    def counting(self, rows, *args, **kwargs):
        counts.append(len(rows))
        return project(self, rows, *args, **kwargs)

    monkeypatch.setattr(Projection, "__call__", counting)
    survey = FusedSearch.survey

    def counting_survey(self, queries, *args):
        counts.append(len(queries))
        survey(self, queries, *args)

    monkeypatch.setattr(FusedSearch, "survey", counting_survey)
    return counts


@pytest.mark.parametrize("n_components", ["auto", 8])
def test_a_settled_search_misses_next_to_nothing(n_components):
    """With 8 components the scores rank badly, which the search has to notice."""
    X, queries = structured(10_000), structured(300, seed=1)
    model = indexed(X, n_components=n_components)._model
    found, left = settled_nearest(model.backend.index, model.space, queries, K, SERIAL)
    is_settled = ~np.isin(np.arange(len(queries)), left)
    kth_distances = np.sort(cdist(queries, X), axis=1)[:, K - 1, None]
    assert is_settled.mean() > 0.5
    assert (found.distances <= kth_distances * (1 + 1e-6))[is_settled].mean() > 0.995


def test_a_high_recall_is_calibrated_on_exact_neighbours():
    X = normal(4000, 40) * np.linspace(1, 0.3, 40)
    model = indexed(X, n_components=24)._model
    backend = model.backend
    assert backend.needs_exact_truth(0.99) and not backend.needs_exact_truth(0.95)
    typical = backend.validation_sets(model.space, 32, True, SERIAL)[0]
    assert typical.role is Role.TYPICAL
    distances = cdist(typical.queries, X)
    owners, places = np.nonzero(typical.hidden >= 0)
    distances[owners, typical.hidden[owners, places]] = np.inf
    assert_allclose(typical.truth.distances, np.sort(distances, axis=1)[:, :32], rtol=1e-6)


def test_bounds_hold_for_rows_that_were_projected_in_one_pass():
    rng = np.random.default_rng(0)
    X = normal(500, 64)
    frame = Frame.around(X, EUCLIDEAN)
    projection = Projection.onto(frame, random_axes(64, 64, rng), rng).replace(n_passes=1)
    rows = projection.in_chunks(X, np.arange(len(X)), SERIAL)
    queries = projection(X, n_passes=2)
    errors = np.linalg.norm(rows.vectors - queries.vectors, axis=1)
    assert (errors <= projection.projected_radii(queries, np.zeros(len(X)))).all()
    assert errors.max() > projection.rounding_error(n_passes=2) * 2


def test_a_small_far_cluster_gets_precise_penalties_with_one_pass():
    X = structured(8000)
    far = np.arange(len(X)) % 100 == 0
    X[far] += np.float32(300)
    model = indexed(X)
    assert model._model.backend.index.encoder.projection.n_passes == 1
    lists = model._model.backend.index.lists
    is_far = np.isfinite(lists.squares) & far[lists.ids]
    encoder = model._model.backend.index.encoder
    expected = encoder.penalties(encoder.projection(X[lists.ids[is_far]], n_passes=2).discarded)
    penalties = lists.penalised_squares[is_far] - lists.squares[is_far]
    assert_allclose(penalties, expected, rtol=1e-3, atol=1e-4)


def test_rows_far_from_the_centre_and_near_each_other_get_two_passes():
    X = structured(3000) + 1000 * np.eye(64, dtype=np.float32)[np.arange(3000) % 3]
    assert indexed(X)._model.backend.index.encoder.projection.n_passes == 2


def test_few_axes_of_many_keep_nearly_as_much_as_the_principal_ones():
    X = normal(2000, 200) / np.arange(1, 201)
    frame = Frame.around(X, EUCLIDEAN)
    axes = principal_axes(frame, X, 40, np.random.default_rng(0), SERIAL)
    rows = frame.apply(X)
    assert_allclose(axes.T @ axes, np.eye(40), atol=1e-5)
    best = np.square(np.linalg.svd(rows, compute_uv=False)[:20]).sum()
    assert np.square(rows @ axes[:, :20]).sum() > 0.995 * best


@pytest.mark.parametrize("kind", [SlackProjectionNeighbors, HypercubeLSHNeighbors])
@pytest.mark.parametrize("are_bytes", [False, True])
def test_fit_transform_projects_no_row_again(kind, are_bytes, projected_counts):
    X = structured(3000)
    if are_bytes:
        X = np.rint(np.clip(20 * X + 128, 0, 255))
    indexed(X, kind).transform(X[:2])  # once the fused kernel is compiled, it projects for fits too
    projected_counts.clear()
    model = indexed(X, kind)
    expected = model.transform(X)
    n_in_steps = sum(projected_counts)
    projected_counts.clear()
    graph = model.fit_transform(X)
    assert sum(projected_counts) == n_in_steps - len(X)
    assert_array_equal(graph.indices, expected.indices)
    assert_array_equal(graph.data, expected.data)


def test_other_queries_get_no_vectors_of_the_fit():
    X = structured(3000)
    others = [X[::-1].copy(), X[:1000], X[1000:]]
    with handing_over():
        model = indexed(X)
        found = [model.kneighbors(queries) for queries in others]
    for queries, answer in zip(others, found, strict=True):
        assert_array_equal(answer, model.kneighbors(queries))


@pytest.mark.parametrize(
    ("n_rows", "n_columns", "expected"),
    [(10_000, 64, True), (12_000, 256, False), (25_000, 256, True), (12_000, 1024, True)],
)
def test_auto_waits_for_more_rows_where_a_fit_would_take_longest(n_rows, n_columns, expected):
    space = Space.of(structured(n_rows, n_features=n_columns), EUCLIDEAN)
    assert SlackProjectionNeighbors()._may_be_worth_indexing(space) == expected
