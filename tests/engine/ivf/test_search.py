"""A search in several rounds finds what one round would, and leaves resting queries alone."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skprox import HypercubeLSHNeighbors
from skprox._engine.ivf.scanner import RangeScanner, TopKScanner
from skprox._engine.ivf.search import EVERY_LIST, Search
from tests.helpers import structured

N_QUERIES = 30
N_KEPT = 12
FIRST_ROUND = 2
TOTALS = np.resize([0, 5, FIRST_ROUND, EVERY_LIST, 9], N_QUERIES)


@pytest.fixture(scope="module", params=["learned", "random"])
def search(request):
    """Two cubes, so that a row is in two lists. Random ones route by the rows themselves."""
    X = structured(1000 + N_QUERIES, n_features=16)
    options = {"hashing": request.param, "n_bits": 5, "n_tables": 2, "random_state": 0}
    model = HypercubeLSHNeighbors(algorithm="index", **options).fit(X[N_QUERIES:])
    return Search.project(model._model.backend.index, X[:N_QUERIES])


def top_k_scanner(search):
    index = search.index
    return TopKScanner(index.lists.penalised, N_QUERIES, N_KEPT, index.n_assignments)


def test_resumed_top_k_equals_one_round(search):
    scanner = top_k_scanner(search)
    after_first = search.run_round(scanner, FIRST_ROUND).best(in_order=True)
    after_second = search.run_round(scanner, TOTALS).best(in_order=True)

    at_once = search.run_round(top_k_scanner(search), np.maximum(TOTALS, FIRST_ROUND))
    assert_array_equal(after_second, at_once.best(in_order=True))
    has_rested = TOTALS <= FIRST_ROUND
    assert_array_equal(after_second[has_rested], after_first[has_rested])
    assert (after_second != after_first).any()


def test_a_resumed_range_scan_reads_no_list_twice(search):
    def hits_of(*rounds):
        scanner = RangeScanner(search.index.lists.plain, np.full(N_QUERIES, np.inf))
        batches = [hits.copy() for each in rounds for hits in search.run_round(scanner, each)]
        return sorted(np.hstack(batches).T.tolist())

    in_two_rounds = hits_of(FIRST_ROUND, TOTALS)
    assert in_two_rounds == hits_of(np.maximum(TOTALS, FIRST_ROUND))
    assert len(in_two_rounds) > len(hits_of(FIRST_ROUND))
