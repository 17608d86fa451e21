"""Each query gets its own effort, and several rounds find what one would."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skprox import HypercubeLSHNeighbors
from skprox._engine.ivf.scanner import RangeScanner
from skprox._engine.ivf.search import EVERY_LIST, Search, of_similar_size
from skprox._engine.runtime.threads import SERIAL
from tests.helpers import structured

N_QUERIES = 30
FIRST_ROUND = 2
TOTALS = np.resize([0, 5, FIRST_ROUND, EVERY_LIST, 9], N_QUERIES)


@pytest.fixture(scope="module", params=["learned", "random"])
def search(request):
    """Two cubes, so that a row is in two lists. Random ones route by the rows themselves."""
    X = structured(1000 + N_QUERIES, n_features=16)
    options = {"hashing": request.param, "n_bits": 5, "n_tables": 2, "random_state": 0}
    model = HypercubeLSHNeighbors(algorithm="index", **options).fit(X[N_QUERIES:])
    return Search.project(model._model.backend.index, X[:N_QUERIES])


def test_each_query_finds_what_it_would_alone(search):
    n_probes = np.resize([1, 5, 40, 2, 9], N_QUERIES)
    n_kept = np.resize([3, 200, 12], N_QUERIES)
    together = search.run_round(search.scanner(n_kept), n_probes).best(in_order=True)
    for query, ids in enumerate(together):
        one = search.subset(np.array([query]))
        alone = one.run_round(one.scanner(n_kept[query]), n_probes[query]).best(in_order=True)
        assert_array_equal(ids[: n_kept[query]], alone[0])
        assert (ids[n_kept[query] :] == -1).all()


def test_a_short_ranking_equals_a_sorted_one(search):
    short, long = (search.run_round(search.scanner(37), 3) for _ in range(2))
    expected = long.ranking()
    ids, scores = short.short_ranking()
    assert_array_equal(np.sort(ids), np.sort(expected.ids))
    assert_allclose(scores, expected.scores, rtol=1e-4)


@pytest.mark.parametrize("size", [1, 300, 5000])
def test_groups_of_similar_size_hold_each_position_once(size):
    sizes = np.random.default_rng(0).lognormal(3, 2, size).astype(np.int64) + 1
    groups = of_similar_size(sizes)
    assert_array_equal(np.sort(np.concatenate(groups)), np.arange(size))
    assert sum(len(each) * sizes[each].max() for each in groups) < 8 * sizes.sum() + 2**15


def test_a_resumed_range_scan_reads_no_list_twice(search):
    def hits_of(*rounds):
        scanner = RangeScanner(search.index.lists.plain, np.full(N_QUERIES, np.inf))
        batches = [hits.copy() for each in rounds for hits in search.run_round(scanner, each)]
        return sorted(np.hstack(batches).T.tolist())

    in_two_rounds = hits_of(FIRST_ROUND, TOTALS)
    assert in_two_rounds == hits_of(np.maximum(TOTALS, FIRST_ROUND))
    assert len(in_two_rounds) > len(hits_of(FIRST_ROUND))


def test_removed_rows_can_be_shown_again_as_they_were():
    model = HypercubeLSHNeighbors(algorithm="index", n_tables=2, random_state=0).fit(
        structured(600)
    )
    space, index = model._model.space, model._model.backend.index
    shown = index.restricted(np.arange(len(space)) % 3 > 0).showing(space, SERIAL)
    assert_array_equal(shown.lists.squares, index.lists.squares)
    assert_array_equal(shown.lists.penalised_squares, index.lists.penalised_squares)
