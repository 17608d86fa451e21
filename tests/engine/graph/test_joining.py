"""The parts of the self-join, against what they should have found."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skprox._engine.core.results import isin_by_row
from skprox._engine.core.space import Space
from skprox._engine.graph.following import Follower
from skprox._engine.graph.joining import Join
from skprox._engine.graph.kernels import tables
from skprox._engine.graph.measuring import nearest_candidates
from skprox._engine.runtime.threads import SERIAL
from tests import helpers, naive
from tests.engine.graph.cases import joined

N_ROWS = 3001
ALL = np.arange(N_ROWS)
K = 5
N_KEPT = 19


@pytest.fixture(scope="module")
def index():
    # In so few columns the projection drops nothing, and the true neighbours are never outranked.
    return joined(helpers.normal(N_ROWS, 16).astype(np.float32), K).index


@pytest.fixture(scope="module")
def truth(index):
    rows = index.space.rows[:]
    return naive.kneighbors_of_fitted(cdist(rows, rows), K)[1]


def new_join(index):
    return Join(index.backend.index.lists, index.routes, N_KEPT, SERIAL)


@pytest.mark.parametrize("mean_probes", [1.5, 6, 25])
def test_a_pair_is_found_by_both_rows_once_either_probes_the_others_list(index, truth, mean_probes):
    routes = index.routes
    threshold = routes.threshold_for(mean_probes, highest=100)
    join = new_join(index)
    join.probe(threshold)
    needs = routes.needs(index.space.rows, ALL.repeat(K), truth.ravel(), SERIAL)
    is_found = isin_by_row(truth, join.candidates(ALL)).ravel()
    assert np.mean(is_found == (needs <= threshold)) > 0.998
    assert 0.3 < is_found.mean() < 1


def test_following_finds_what_it_says_it_would(index, truth):
    join = new_join(index)
    join.probe(index.routes.threshold_for(3, highest=100))
    is_missing = ~isin_by_row(truth, join.candidates(ALL))
    follower = Follower(join)
    promised = follower.would_find(np.nonzero(is_missing)[0], truth[is_missing])
    follower.follow()
    is_found = isin_by_row(truth, join.candidates(ALL))
    assert is_found[~is_missing].all()
    assert promised.mean() > 0.3
    assert np.mean(is_found[is_missing] == promised) > 0.99


def test_no_pair_is_measured_twice(index, monkeypatch):
    join = new_join(index)
    join.probe(index.routes.threshold_for(3, highest=100))
    candidates = join.candidates(ALL)
    pairs = np.sort([ALL.repeat(N_KEPT), candidates.ravel()], axis=0)
    n_distinct = np.unique(pairs[:, pairs[0] >= 0], axis=1).shape[1]
    D = index.space.measure_among(ALL, candidates)

    counts = []
    measure = Space.measure

    def counted(self, queries, owners, ids):
        counts.append(np.count_nonzero(ids >= 0))
        return measure(self, queries, owners, ids)

    monkeypatch.setattr(Space, "measure", counted)
    graph = nearest_candidates(join, index.space, K)
    assert sum(counts) == n_distinct < 0.8 * candidates.size
    nearest = np.argsort(D, axis=1)[:, :K]
    assert_array_equal(graph.ids, np.take_along_axis(candidates, nearest, axis=1))
    assert_allclose(graph.distances, np.take_along_axis(D, nearest, axis=1), rtol=0)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.lists(st.tuples(st.integers(0, 2), st.integers(0, 40)), max_size=120))
def test_a_table_keeps_the_best_distinct_offers(n_kept, offered):
    # Scores as small as the slots, which a table must not take for those.
    score_of = np.random.default_rng(0).permutation(41)
    targets, sources = np.array(offered, np.int32).reshape(-1, 2).T.copy()
    keys = np.full((3, -(-n_kept // 8) * 8), tables.EMPTY)
    offers = tables.Offers(targets[:0], targets, sources, score_of[sources].astype(np.int32))
    tables.accept(offers, 0, 2, tables.Tables(keys, keys.view(np.int32), n_kept))
    for slot in 0, 1:
        best = sorted(set(sources[targets == slot]), key=score_of.take)[:n_kept]
        assert_array_equal(keys[slot][keys[slot] != tables.EMPTY] & tables.SLOT_MASK, best)
    assert (keys[2] == tables.EMPTY).all()
