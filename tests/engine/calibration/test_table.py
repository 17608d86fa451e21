"""Look-ups in a small calibration table of format version 1."""

import numpy as np
import pytest

from skprox._engine.calibration.table import CalibrationTable


def effort(schedule):
    return schedule.n_probes.item(), schedule.n_candidates.item()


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
    assert effort(table.cheapest(k, recall)) == expected


def test_price_of_candidates_changes_the_choice(table):
    assert effort(table.replace(candidate_cost=100.0).cheapest(1, 0.85)) == (4, 10)


def test_k_between_rows_uses_the_harder_one(table):
    assert table.cheapest(2, 0.85).n_probes == 4
    assert table.cheapest(2, 0.97) is None


def test_nothing_is_extrapolated(table):
    assert [table.covers(k) for k in (10, 11)] == [True, False]
