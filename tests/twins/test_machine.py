"""Any sequence of fits, updates, settings, saves and queries, against a NumPy model."""

import pickle
import tempfile
from pathlib import Path

import joblib
import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from scipy import sparse

import skprox
from tests import naive
from tests.helpers import (
    assert_same_neighbors,
    assert_valid_kneighbors,
    assert_valid_radius_neighbors,
    grid,
    masked,
)

METRICS = ["euclidean", "sqeuclidean"]  # exact on whole numbers, and served by every route
ROUTES = {
    "scan": (skprox.SlackProjectionNeighbors, {"algorithm": "brute"}, 17, np.asarray),
    "tree": (skprox.SlackProjectionNeighbors, {"leaf_size": 2}, 2, np.asarray),
    "slack": (skprox.SlackProjectionNeighbors, {"algorithm": "index"}, 17, np.asarray),
    "cube": (skprox.HypercubeLSHNeighbors, {"algorithm": "index"}, 5, np.asarray),
    "tables": (skprox.HypercubeLSHNeighbors, {"algorithm": "tables"}, 9, sparse.csr_array),
}
seeds = st.integers(0, 999)


class Life(RuleBasedStateMachine):
    """``X`` holds the row of every id, and ``alive`` tells which are not removed."""

    def __init__(self, route, folder):
        super().__init__()
        kind, options, self.width, self.given = ROUTES[route]
        self.model = kind(3, metric=METRICS[0], random_state=0, **options)
        self.path = Path(tempfile.mkdtemp(dir=folder), "model.joblib")
        self.buffer = np.empty((200, self.width), np.float32)

    def batch(self, count, seed):
        """Rows in a buffer that the next batch overwrites."""
        self.buffer[:] = grid(*self.buffer.shape, seed)
        return self.buffer[:count]

    def start_again(self, rows):
        self.X, self.alive = rows.copy(), np.ones(len(rows), bool)
        self.metric = self.model.metric

    @initialize(count=st.sampled_from([1, 17, 70, 143]), seed=seeds)
    def first_partial_fit(self, count, seed):
        self.model.partial_fit(self.given(rows := self.batch(count, seed)))
        self.start_again(rows)

    @rule(count=st.integers(1, 200), seed=seeds)
    def fit(self, count, seed):
        self.model.fit(self.given(rows := self.batch(count, seed).copy()))
        self.start_again(rows)

    @rule(count=st.sampled_from([1, 2, 16, 60]), seed=seeds)
    def partial_fit(self, count, seed):
        self.model.partial_fit(self.given(rows := self.batch(count, seed)))
        self.X, self.alive = np.vstack([self.X, rows]), np.r_[self.alive, np.ones(count, bool)]

    @rule(share=st.sampled_from([0.05, 0.2, 0.6, 1.0]), seed=seeds)
    def remove(self, share, seed):
        gone = self.alive & (np.random.default_rng(seed).random(len(self.X)) < share)
        self.model.remove(np.flatnonzero(gone))
        self.alive &= ~gone

    @rule(
        params=st.fixed_dictionaries(
            {},
            optional={
                "n_neighbors": st.integers(1, 9),
                "radius": st.sampled_from([0.0, 2.0, 5.0, 30.0]),
                "recall": st.sampled_from([0.5, 0.95, 1.0]),
                "n_jobs": st.sampled_from([1, 3]),
                "metric": st.sampled_from(METRICS),  # for the next fit
            },
        )
    )
    def set_params(self, params):
        self.model.set_params(**params)

    @rule(is_mapped=st.booleans())
    def save_and_load(self, is_mapped):
        if is_mapped:
            skprox.save(self.model, self.path)
            self.model = joblib.load(self.path, mmap_mode="r")
        else:
            self.model = pickle.loads(pickle.dumps(self.model))

    @rule(seed=seeds)
    def refused_updates(self, seed):
        rows = self.batch(5, seed)
        rows[-1, -1] = np.nan
        for update in self.model.fit, self.model.partial_fit:
            with pytest.raises(ValueError, match="NaN"):
                update(self.given(rows))
        with pytest.raises(ValueError, match="unknown"):
            self.model.remove([*np.flatnonzero(self.alive)[:1], len(self.X)])

    @precondition(lambda self: self.alive.sum() > self.model.n_neighbors)
    @rule()
    def query_the_fitted_rows(self):
        D = naive.distances(self.X, self.X, self.metric)
        expected = naive.kneighbors_of_fitted(D, self.model.n_neighbors, self.alive)
        assert_same_neighbors(self.model.kneighbors(recall=1.0), expected)

    @rule(seed=seeds)
    def query_through_a_mask(self, seed):
        self.check_queries(np.random.default_rng(seed).random(len(self.X)) < 0.5)

    @invariant()
    def answers_are_those_of_the_model(self):
        assert self.model.n_samples_fit_ == len(self.X)
        self.check_queries(None)

    def check_queries(self, mask):
        model, rows = self.model, np.vstack([self.X[[0, -1]], self.batch(2, len(self.X))])
        allowed = self.alive if mask is None else self.alive & mask
        D, queries = naive.distances(rows, self.X, self.metric), self.given(rows)
        balls = model.radius_neighbors(queries, mask=mask)
        assert_valid_radius_neighbors(masked(D, allowed), balls, model.radius)
        if model.recall == 1:
            assert_same_neighbors(balls, naive.radius_neighbors(D, model.radius, allowed))
        if allowed.sum() < model.n_neighbors:
            with pytest.raises(ValueError, match="Expected n_neighbors"):
                model.kneighbors(queries, mask=mask)
            return
        assert_valid_kneighbors(masked(D, allowed), model.kneighbors(queries, mask=mask))
        expected = naive.kneighbors(D, model.n_neighbors, allowed)
        assert_same_neighbors(model.kneighbors(queries, mask=mask, recall=1.0), expected)


@pytest.mark.parametrize("route", ROUTES)
def test_life_of_a_model(route, tmp_path):
    seeded = settings(
        max_examples=4, stateful_step_count=25, deadline=None, derandomize=True, database=None
    )
    run_state_machine_as_test(lambda: Life(route, tmp_path), settings=seeded)
