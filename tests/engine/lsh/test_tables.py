"""Hash tables give exactly the rows that share a key with the query."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skprox._engine.lsh import tables as tables_module
from skprox._engine.lsh.families import HashFunctions
from skprox._engine.lsh.tables import HashTables
from skprox._engine.metrics.metric import Metric
from skprox._engine.runtime.threads import SERIAL
from tests.helpers import grid

N_TABLES = 5
KEY_LENGTH = 3
X = grid(400, 20)
QUERIES = np.vstack([grid(20, 20, seed=1), X[:5], np.full((1, 20), 9.0)])  # the last meets nothing
FUNCTIONS = HashFunctions.draw(
    Metric("hamming"), N_TABLES * KEY_LENGTH, 1.0, X, np.random.default_rng(0)
)


@pytest.fixture(scope="module")
def tables():
    return HashTables.empty(FUNCTIONS, N_TABLES).with_rows(X, 0, SERIAL)


@pytest.fixture(scope="module")
def meets():
    """Whether each query meets each row in each table."""
    equal = FUNCTIONS(QUERIES)[:, None] == FUNCTIONS(X)
    return equal.reshape(len(QUERIES), len(X), N_TABLES, KEY_LENGTH).all(axis=3)


def candidates(tables, n_read=N_TABLES, limit=None):
    return np.hstack(list(tables.candidates(tables.keys(QUERIES, SERIAL)[:, :n_read], limit)))


@pytest.mark.parametrize("n_read", [1, 2, N_TABLES])
def test_a_row_that_shares_keys_is_listed_once(tables, meets, n_read):
    assert_array_equal(candidates(tables, n_read), np.nonzero(meets[..., :n_read].any(axis=2)))


def test_bucket_sizes(tables, meets):
    assert_array_equal(tables.buckets(tables.keys(QUERIES, SERIAL))[1], meets.sum(axis=1))


@pytest.mark.parametrize("pairs_at_once", [1, 100])
def test_small_batches_list_the_same_pairs(tables, monkeypatch, pairs_at_once):
    expected = candidates(tables)
    monkeypatch.setattr(tables_module, "_PAIRS_AT_ONCE", pairs_at_once)
    assert len(list(tables.candidates(tables.keys(QUERIES, SERIAL)))) > 3
    assert_array_equal(candidates(tables), expected)


@pytest.mark.parametrize("limit", [1, 12, 10**6])
def test_a_limit_reads_the_first_tables_first(tables, meets, limit):
    owners, ids = candidates(tables, limit=limit)
    for query, met in enumerate(meets):
        places, rows = np.nonzero(met.T)
        in_opened_buckets = rows[np.isin(places, places[:limit])]
        assert set(rows[:limit]) <= set(ids[owners == query]) <= set(in_opened_buckets)


def test_rows_added_in_steps_give_the_same_tables(tables):
    grown = HashTables.empty(FUNCTIONS, N_TABLES)
    for first, stop in [(0, 1), (1, 250), (250, 400)]:
        grown = grown.with_rows(X[:stop], first, SERIAL)
    assert_array_equal(grown.entries, tables.entries)


@pytest.mark.parametrize("share", [0, 0.5])
def test_dropped_rows_are_not_listed(tables, meets, share):
    allowed = np.random.default_rng(0).random(len(X)) < share
    expected = np.nonzero(meets.any(axis=2) & allowed)
    assert_array_equal(candidates(tables.restricted(allowed)), expected)


def test_entries_beyond_the_rows_count_as_damage(tables):
    tables.check_against(*X.shape)
    with pytest.raises(ValueError, match="damaged"):
        tables.check_against(len(X) - 1, X.shape[1])
