"""The table of recall against search parameters: how it is counted, and look-ups in a small one."""

import numpy as np
import pytest

from skprox import SlackProjectionNeighbors
from skprox._engine.calibration.table import CalibrationTable, SearchParams, recall_with_bound
from skprox._engine.runtime.threads import SERIAL
from tests.helpers import structured


@pytest.fixture
def table():
    lows = np.float32([[[0.6, 0.9], [0.9, 0.98]], [[0.3, 0.6], [0.7, 0.95]]])
    ks, probes, lengths = np.array([1, 10]), np.array([1, 4]), np.array([10, 40])
    means, n_scanned = lows + np.float32(0.01), probes * 50.0
    return CalibrationTable(ks, probes, lengths, means, lows, n_scanned, probes * 100.0, 1.0)


@pytest.mark.parametrize(
    ("k", "recall", "expected"),
    [(1, 0.5, (1, 10)), (1, 0.85, (1, 40)), (1, 0.905, (4, 40)), (10, 0.65, (4, 10))],
)
def test_cheapest_search_whose_lower_bound_suffices(table, k, recall, expected):
    assert table.cheapest(k, recall)[:2] == expected


def test_price_of_candidates_changes_the_choice(table):
    assert table.replace(candidate_cost=100.0).cheapest(1, 0.85)[:2] == (4, 10)


def test_k_between_rows_uses_the_harder_one(table):
    assert table.cheapest(2, 0.85).n_probes == 4
    assert table.cheapest(2, 0.97) is None


def test_search_grows_beyond_the_table(table):
    params = table.cheapest(100, 0.9)
    assert params.n_probes > 4
    assert params.n_candidates >= 400


def test_probes_for_a_ball(table):
    assert [table.probes_for_ball(10, recall) for recall in (0.5, 0.9, 0.99)] == [1, 4, None]


def test_merged_table_holds_for_both(table):
    other = table.replace(lower_bounds=table.lower_bounds[::-1].copy())
    np.testing.assert_array_equal(
        table.no_better_than(other).lower_bounds, table.lower_bounds[[1, 1]]
    )


def test_margin_shrinks_with_the_sample_and_never_vanishes():
    def low(hits):
        moments = np.array([hits.sum(), (hits**2).sum()], float).reshape(2, 1, 1)
        return recall_with_bound(moments, len(hits), np.array([10]))[1].item()

    assert low(np.tile([8, 10], 50)) < low(np.tile([8, 10], 5000)) < 0.9
    assert 0.98 < low(np.full(100, 10)) < 1


@pytest.mark.integration
@pytest.mark.parametrize("has_groups", [False, True])
def test_counted_table_equals_running_each_search(has_groups):
    rows = structured(8200)
    if has_groups:  # which keep the centres of distant clusters apart
        rows += 1000 * np.eye(64, dtype=np.float32)[np.arange(len(rows)) % 3]
    model = SlackProjectionNeighbors(algorithm="index", random_state=0).fit(rows[200:])._model
    backend, space, queries = model.backend, model.space, rows[:200]
    assert (backend.index.quantizer.groups is not None) == has_groups
    validation = backend.validation_set(space, queries, SERIAL)
    table = backend.sweep_recall(space, validation, SERIAL)
    for row, probe, length in np.ndindex(table.recalls.shape):
        k, params = (
            table.ks[row],
            SearchParams(int(table.probe_counts[probe]), int(table.candidate_counts[length])),
        )
        if row % 7 or probe % 3 or length % 9 or params.n_candidates < k:
            continue
        found = backend.search(space, queries, k, params, SERIAL).ids
        hits = (found[:, :, None] == validation.truth[:, None, :k]).sum(axis=(1, 2))
        mean, low = recall_with_bound(
            np.c_[[hits.sum(), (hits**2).sum()]], len(hits), np.array([k])
        )
        assert table.recalls[row, probe, length] == pytest.approx(mean.item(), abs=0.011)
        assert table.lower_bounds[row, probe, length] <= low.item() + 0.011
