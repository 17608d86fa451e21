"""Deduplication across chunks gives what it does in memory."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import skprox
from skprox.distributed import _deduplicate, deduplicate
from tests.distributed.cases import QUERIES, X, chunked
from tests.helpers import col
from tests.nets.cases import Case, assert_duplicates

PRIORITY = np.random.default_rng(0).integers(5, size=len(X))


@pytest.mark.parametrize("priority", [None, PRIORITY, chunked(PRIORITY, (7, 293))], ids=type)
def test_is_the_plain_greedy_result(client, priority):
    result = deduplicate(chunked(X), 1.0, priority=priority, recall=1.0, client=client)
    expected = skprox.deduplicate(X, 1.0, priority=None if priority is None else PRIORITY)
    assert_array_equal(result.keep, expected.keep)
    assert_duplicates(result, X, 1.0)
    assert (result.duplicate_of[150:] < 150).any()


def test_a_dropped_row_drops_none_in_later_chunks(client):
    result = deduplicate(da.from_array(col([0.0, 0.9, 1.8, 2.7]), chunks=1), 1.0, client=client)
    assert_array_equal(result.duplicate_of, [0, 0, 2, 2])


@pytest.mark.parametrize("others", [QUERIES, chunked(QUERIES, (25, 0, 15))], ids=type)
def test_against(client, others):
    result = deduplicate(chunked(X), 1.5, against=others, client=client)
    expected = skprox.deduplicate(X, 1.5, against=QUERIES)
    assert 0 < expected.keep.sum() < len(X)
    for name in expected:
        assert_allclose(result[name], expected[name])


def test_sparse_chunks_and_unknown_sizes():
    case = Case("jaccard")
    rows = case.rows(200)
    lazy = da.from_array(rows, chunks=(60, -1))
    expected = skprox.deduplicate(rows, 0.3, metric="jaccard").keep
    for given in lazy.map_blocks(sparse.coo_array), lazy[lazy[:, 0] >= 0]:
        result = deduplicate(given, 0.3, metric="jaccard")
        assert_array_equal(result.keep, expected)
        assert_duplicates(result, rows, 0.3, case)


def test_no_task_holds_more_than_two_chunks(monkeypatch):
    sizes = []

    def record(rows, against, **options):
        sizes.append(len(rows) + (0 if against is None else len(against)))
        return skprox.deduplicate(rows, against=against, **options)

    monkeypatch.setattr(_deduplicate, "deduplicate_in_memory", record)
    deduplicate(chunked(X, (50,) * 6), 0.5, priority=PRIORITY)
    assert 50 < max(sizes) <= 100


@pytest.mark.integration
def test_in_worker_processes(processes):
    rows = da.random.default_rng(0).normal(size=(12_000, 16), chunks=(6000, 16))
    both = da.concatenate([rows, rows[::2] + 0.01])
    result = deduplicate(both, 0.05, client=processes, random_state=0)
    assert result.keep[:12_000].all()
    is_found = ~result.keep[12_000:]
    assert is_found.mean() >= 0.99
    assert_array_equal(result.duplicate_of[12_000:][is_found], 2 * np.flatnonzero(is_found))


@pytest.mark.parametrize(
    ("rows", "arguments", "message"),
    [
        (X, {"priority": PRIORITY[1:]}, "each of the 300 rows"),
        (X, {"against": X[:, 1:]}, "the 5 columns of X"),
        (X, {"recall": 2}, "recall"),
        (X, {"n_jobs": 0}, "n_jobs"),
        (np.r_[X[1:], X[:1] * np.nan], {}, "NaN"),
        (X[:, 0], {}, "must be a table"),
    ],
)
def test_bad_input(client, rows, arguments, message):
    with pytest.raises(ValueError, match=message):
        deduplicate(chunked(rows), 1.0, client=client, **arguments)
