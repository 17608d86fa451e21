"""From what validation queries need to a schedule, on made-up needs and on those of an index."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skprox import HypercubeLSHNeighbors, SlackProjectionNeighbors
from skprox._engine.calibration.confidence import clearly_misses, surely_reaches
from skprox._engine.calibration.planning import plan
from skprox._engine.calibration.schedule import EXACT, Look
from skprox._engine.calibration.sweep import NEVER, Needs, Prices, Sweep
from skprox._engine.calibration.validation import Role, ValidationSet
from skprox._engine.core.backend import Request
from skprox._engine.runtime.threads import SERIAL
from tests.helpers import structured

K = 8
N_TYPICAL, N_HARD = 1000, 200
PRICES = Prices(0, 100, 10, 50, fewest_probes=1, most_probes=5000)


def made_up(difficulties, rng):
    """A neighbour's list is about e to the difficulty away, and it ranks as it should."""
    probe_ranks = rng.exponential(np.exp(difficulties)[:, None], (len(difficulties), K))
    candidate_ranks = np.tile(np.arange(K), (len(difficulties), 1))
    return Needs(difficulties, probe_ranks.astype(np.int32), candidate_ranks.astype(np.int32))


@pytest.fixture
def sweep():
    rng = np.random.default_rng(0)
    needs = made_up(np.r_[rng.normal(1, 0.5, N_TYPICAL), rng.uniform(1, 4, N_HARD)], rng)
    sets = [(Role.TYPICAL, slice(0, N_TYPICAL)), (Role.HARD, slice(N_TYPICAL, N_TYPICAL + N_HARD))]
    return Sweep(Look(1, 1, K, K), PRICES, np.arange(K), np.zeros((0, K)), sets, needs)


@pytest.mark.parametrize("target", [0.8, 0.95, 0.99])
def test_new_queries_reach_the_recall_however_hard(sweep, target):
    schedule, rng = plan(sweep, K, target), np.random.default_rng(1)

    def recall_at(mean_difficulty):
        needs = made_up(rng.normal(mean_difficulty, 0.5, 4000), rng)
        return needs.recalls(schedule.effort(needs.difficulties), K).mean()

    assert target <= recall_at(1) <= target + 0.04
    assert min(recall_at(difficulty) for difficulty in (0, 2, 3, 5)) >= target - 0.01


def test_effort_rises_with_difficulty_up_to_exact_search(sweep):
    schedule = plan(sweep, K, 0.9)
    assert (np.diff(schedule.n_probes[:-1]) >= 0).all()
    assert (np.diff(schedule.n_candidates) >= 0).all()
    assert_array_equal(schedule.effort(np.array([50, np.inf, np.nan])).n_probes, EXACT)
    within_budget = schedule.within_budget(2000, candidate_cost=10)
    assert schedule.costs[within_budget.n_probes != EXACT].max() <= 2000


def test_by_inner_product_easy_grades_get_what_unlike_queries_needed(sweep):
    rng = np.random.default_rng(1)

    def deceptive():
        needs = made_up(np.full(N_HARD, 2.0), rng)
        return needs._replace(difficulties=rng.normal(0, 0.2, N_HARD))

    needs = Needs.join([sweep.needs.take(np.arange(N_TYPICAL)), deceptive()])
    schedule = plan(sweep._replace(needs=needs, look=sweep.look.replace(by_product=True)), K, 0.9)
    new = deceptive()
    assert new.recalls(schedule.effort(new.difficulties), K).mean() >= 0.9


def test_by_inner_product_hopeless_queries_that_look_typical_slow_no_others_much(sweep):
    sweep = sweep._replace(look=sweep.look.replace(by_product=True))
    usual_cost = plan(sweep, K, 0.9).cost
    sweep.needs.candidate_ranks[N_TYPICAL:] = 10**5
    assert plan(sweep, K, 0.9).mean_cost(100 * usual_cost) < 3 * usual_cost


def test_given_queries_raise_the_effort_until_they_reach_it(sweep):
    given = slice(0, 200)
    sweep.needs.probe_ranks[given] *= 3
    sets = [(Role.GIVEN, given), (Role.TYPICAL, slice(200, N_TYPICAL))]
    schedule = plan(sweep._replace(sets=sets), K, 0.9)
    recalls = sweep.needs.recalls(schedule.effort(sweep.needs.difficulties), K)
    assert 0.9 < schedule.recall == recalls[given].mean() < recalls[200:N_TYPICAL].mean()


def test_neighbors_that_are_never_found_leave_it_to_exact_search(sweep):
    sweep.needs.candidate_ranks[:, -2:] = NEVER
    assert plan(sweep, K, 0.9) is None
    assert plan(sweep, K, 0.7) is not None


def test_margins_shrink_with_the_sample():
    few, many = np.tile([0.8, 1], 5), np.tile([0.8, 1], 5000)
    assert [surely_reaches(each, 0.88) for each in (few, many)] == [False, True]
    assert [clearly_misses(each, 0.92) for each in (few, many)] == [False, True]


@pytest.mark.parametrize(
    ("model", "has_groups"),
    [
        (SlackProjectionNeighbors(algorithm="index"), False),
        pytest.param(
            SlackProjectionNeighbors(algorithm="index"), True, marks=pytest.mark.integration
        ),
        (HypercubeLSHNeighbors(algorithm="index", hashing="random"), False),
        (HypercubeLSHNeighbors(algorithm="tables"), False),
    ],
)
def test_the_counted_recall_is_that_of_searching(model, has_groups):
    rows = structured(8300 if has_groups else 3300)
    if has_groups:  # which keep the centres of distant clusters apart
        rows += 1000 * np.eye(64, dtype=np.float32)[np.arange(len(rows)) % 3]
    queries = rows[:300]
    fitted = model.set_params(n_neighbors=K, random_state=0).fit(rows[300:])._model
    backend, space = fitted.backend, fitted.space
    truth = backend.exact.nearest(space, queries, 16, Request())
    needs = backend.sweep(space, [ValidationSet.of(Role.TYPICAL, queries, truth)], K, SERIAL).needs
    for target in 0.7, 0.9:
        schedule = backend.calibrated_for(space, (K, target, None), SERIAL)
        found = backend.search(space, queries, K, schedule.replace(alarming_doubt=None), SERIAL)
        recalls = np.mean(found.distances <= truth.distances[:, K - 1 : K], axis=1)
        recalls[found.ids[:, -1] < 0] = 1  # left to exact search
        counted = needs.recalls(schedule.effort(needs.difficulties), K)
        assert counted.mean() == pytest.approx(recalls.mean(), abs=0.015)
