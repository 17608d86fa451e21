"""deduplicate: against the plain greedy loop, at its recall, and on bad input."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import sparse

from skprox import deduplicate
from skprox._base import covering
from skprox._engine.balls import joined_net, lists
from skprox._engine.core.space import Space
from tests import naive
from tests.helpers import col, grid, normal, structured
from tests.nets.cases import (
    CASES,
    EUCLIDEAN,
    INDEXED_CASES,
    Case,
    assert_duplicates,
    planted,
    seeded,
    small_rows,
)

pytestmark = pytest.mark.filterwarnings("ignore:Data was converted to boolean")
every_case = pytest.mark.parametrize("case", CASES, ids=str)


def radius_between(D, share):
    """A radius amid these distances that is none of them, so that rounding decides nothing."""
    return float(np.quantile(D, share, method="lower")) + 1e-7


@every_case
@seeded(max_examples=6)
@given(X=small_rows(), share=st.sampled_from([0, 0.05, 0.3, 1]), n_levels=st.integers(1, 4))
def test_is_the_plain_greedy_result(case, X, share, n_levels):
    D = case.distances(X, X)
    radius = radius_between(D, share)
    priority = np.random.default_rng(0).integers(n_levels, size=len(X))
    order = np.argsort(-priority, kind="stable")
    result = deduplicate(case.given(X), radius, priority=priority, recall=1.0, **case.options)
    expected = order[naive.greedy_net(D[np.ix_(order, order)], radius)]
    assert_array_equal(np.flatnonzero(result.keep), np.sort(expected))
    assert_duplicates(result, X, radius, case)
    assert (priority[result.duplicate_of] >= priority).all()


@every_case
@pytest.mark.parametrize("n_rows", [40, 5000])
def test_against_gives_the_nearest_within_the_radius(case, n_rows):
    X = case.rows(n_rows)
    others = case.rows(90, seed=1)
    D = case.distances(others, X).T
    radius = radius_between(D.min(axis=1), 0.5)
    result = deduplicate(case.given(X), radius, against=others, recall=1.0, **case.options)
    assert_array_equal(result.keep, D.min(axis=1) > radius)
    assert_array_equal(result.duplicate_of[result.keep], -1)
    assert_allclose(result.distance, np.where(result.keep, np.inf, D.min(axis=1)), atol=1e-12)
    dropped = np.flatnonzero(~result.keep)
    assert_allclose(D[dropped, result.duplicate_of[dropped]], result.distance[dropped], atol=1e-12)


@pytest.fixture
def joins(monkeypatch):
    """Let few rows be joined, with no probes to spare. Lists the sizes of the joins that ran."""
    sizes = []

    def record(n_rows, *arguments):
        sizes.append(n_rows)
        return joined_net.joined_net(n_rows, *arguments)

    monkeypatch.setattr(covering, "joined_net", record)
    monkeypatch.setattr(covering, "MIN_JOINED_ROWS", 5000)
    monkeypatch.setattr(covering, "_WORTH_LISTS", np.inf)
    monkeypatch.setattr(covering, "_WORTH_TABLES", np.inf)
    monkeypatch.setattr(lists, "_LEAST_PROBING_COST", 0)
    monkeypatch.setattr(lists, "_WORTH_PROBING", np.inf)
    monkeypatch.setattr(joined_net, "_FIRST_BLOCK", 100)
    return sizes


@pytest.mark.parametrize("case", INDEXED_CASES, ids=str)
def test_recall_of_duplicates_on_the_rim(case, joins):
    X, copies, radius = planted(case, 5000, 600)
    both = np.r_[X, copies]
    options = {"recall": 0.9, "random_state": 0, **case.options}
    result = deduplicate(case.given(both), radius, **options)
    assert joins == [len(both)]
    assert_duplicates(result, both, radius, case)
    assert np.mean(~result.keep[len(X) :]) >= 0.9

    leaked = deduplicate(case.given(copies), radius, against=case.given(X), **options)
    assert np.mean(~leaked.keep) >= 0.9
    assert (leaked.distance[~leaked.keep] <= radius).all()


def test_recall_of_duplicates_that_all_differ_in_one_way(joins):
    """The lists are thin slices across the first column, so their own rows hardly differ in it."""
    X = normal(6000, 32) * np.r_[30, np.ones(31)]
    copies = X[:3000] + np.r_[3.0, np.zeros(31)]
    result = deduplicate(np.r_[X, copies], 3.001, recall=0.99, random_state=0)
    assert joins
    assert np.mean(~result.keep[len(X) :]) >= 0.99


@pytest.mark.parametrize("case", [EUCLIDEAN, Case("jaccard", is_sparse=True)], ids=str)
def test_threads_and_block_sizes_change_nothing(case, joins, monkeypatch):
    X, copies, radius = planted(case, 5000, 600)
    rows = case.given(np.r_[copies, X])
    options = {"recall": 0.8, "random_state": 0, **case.options}
    one = deduplicate(rows, radius, n_jobs=1, **options)
    assert_equal(dict(deduplicate(rows, radius, n_jobs=3, **options)), dict(one))
    monkeypatch.setattr(joined_net, "_FIRST_BLOCK", 4096)
    assert_array_equal(deduplicate(rows, radius, **options).keep, one.keep)


def peak_megabytes(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_a_dense_ball_among_other_rows_lists_few_pairs(metric, joins, monkeypatch):
    monkeypatch.setattr(joined_net, "_LEAST_BUDGET", 0)
    X = np.r_[structured(3000), 1e-4 * normal(8000, 64)].astype(np.float32)
    deduplicate(X[:5000], 0.2, metric=metric)  # which compiles
    result, peak = peak_megabytes(lambda: deduplicate(X, 0.2, metric=metric, random_state=0))
    assert joins[-1] == len(X)
    assert_array_equal(np.flatnonzero(result.keep), np.arange(3001))
    assert peak < 60  # the pairs of the ball would take 770


def test_near_copies_on_both_sides_are_not_all_measured(monkeypatch):
    measure = Space.measure
    counts = []

    def counted(space, queries, owners, ids):
        counts.append(len(ids))
        return measure(space, queries, owners, ids)

    monkeypatch.setattr(Space, "measure", counted)
    others = normal(3000, 32)
    ball = others[0] + 1e-3 * normal(4000, 32, seed=1)
    result = deduplicate(ball[:2000], 0.5, against=np.r_[others, ball[2000:]], random_state=0)
    assert not result.keep.any()
    assert sum(counts) < 20_000


@pytest.mark.parametrize(
    ("value", "metric", "n_kept"),
    [(1, "euclidean", 1), (1, "chebyshev", 1), (0, "jaccard", 1), (0, "cosine", 100_000)],
)
def test_a_hundred_thousand_copies(value, metric, n_kept):
    X = np.full((100_000, 8), value, np.uint8)
    result = deduplicate(X, 0.1, metric=metric)
    assert result.keep.sum() == n_kept
    assert_array_equal(result.duplicate_of, np.where(result.keep, np.arange(len(X)), 0))
    assert not result.distance.any()
    assert deduplicate(X, 0.1, metric=metric, against=X).keep.all() == (n_kept > 1)


@pytest.mark.parametrize(("metric", "radius"), [("cosine", 0.05), ("russellrao", 0.3)])
def test_crowds_of_rows_that_are_not_at_zero_from_themselves(metric, radius):
    X = grid(1500, 4) // 2
    D = naive.distances(X, X, metric)
    result = deduplicate(X, radius, metric=metric)
    assert_array_equal(np.flatnonzero(result.keep), naive.greedy_net(D, radius))
    true = D[np.arange(len(X)), result.duplicate_of]
    assert_allclose(result.distance, np.where(result.keep, 0, true), atol=1e-12)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
@pytest.mark.parametrize("n_rows", [50, 5000])
def test_radius_zero_drops_exact_copies_only(metric, n_rows, joins):
    X = structured(n_rows)
    nudged = X[:10].copy()
    nudged[:, 0] = np.nextafter(nudged[:, 0], np.inf)
    result = deduplicate(np.r_[X, nudged, X[:10]], 0, metric=metric, random_state=0)
    assert_array_equal(result.duplicate_of, np.r_[: n_rows + 10, :10])


def test_the_edge_of_the_ball_counts_and_nothing_beyond():
    X = col([0.0, 1.0, np.nextafter(1.0, 2)])
    assert_array_equal(deduplicate(X, 1.0).keep, [True, False, True])
    assert_array_equal(deduplicate(X[1:], 1.0, against=X[:1]).keep, [False, True])


@pytest.mark.parametrize(
    "priority",
    [
        [False, True, True],
        np.uint64([2**63, 2**63 + 1, 0]),
        [-np.inf, np.inf, 0],
        np.array(["2020", "2024", "2024"], "datetime64[Y]"),
        pd.Series([1, 3, 2], dtype="Int64", index=[9, 8, 7]),
        pd.Series(pd.to_datetime(["2020", "2024", "2021"], utc=True)),
    ],
    ids=["bool", "uint64", "infinite", "dates", "series", "zoned"],
)
def test_kinds_of_priority(priority):
    assert_array_equal(deduplicate(np.ones((3, 2)), 0, priority=priority).duplicate_of, 1)


FRAME = pd.DataFrame(np.eye(3), columns=list("abc"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priority": [1, 2]}, "one number for each of the 3 rows"),
        ({"priority": np.ones((3, 1))}, "one number for each of the 3 rows"),
        ({"priority": [1, np.nan, 2]}, "NaN or none in row 1"),
        ({"priority": [1, 2, None]}, "NaN or none in row 2"),
        ({"priority": np.ma.masked_equal([1, 2, 3], 1)}, "NaN or none in row 0"),
        ({"priority": pd.Series([1, pd.NA, 2], dtype=object)}, "NaN or none in row 1"),
        ({"priority": pd.Series([1, "b", 2])}, "of one kind"),
        ({"priority": pd.Series(list("abc"))}, "numbers or times"),
        ({"priority": list("abc")}, "numbers or times"),
        ({"against": np.ones((2, 4))}, "the 3 columns of X. Got 4"),
        ({"against": FRAME[list("cba")]}, "in the same order"),
        ({"against": [[1, np.nan, 1]]}, "against must be finite"),
        ({"against": sparse.csr_array([[1, np.inf, 1]])}, "against must be finite"),
        ({"radius": -1}, "radius"),
        ({"radius": np.nan}, "radius"),
        ({"recall": 0}, "recall"),
        ({"metric": "inner_product"}, "needs a true distance"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        deduplicate(FRAME, **{"radius": 1.0} | arguments)
