"""greedy_permutation and KCenter against a farthest-first loop."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skprox import KCenter, greedy_permutation
from tests import naive
from tests.helpers import col, normal, structured
from tests.nets.cases import CASES, EUCLIDEAN, Case, seeded, small_rows

pytestmark = pytest.mark.filterwarnings("ignore:Data was converted to boolean")


def assert_farthest_first(order, X, eps, case=EUCLIDEAN):
    """Check each pick after the first, and return the distances from the picks to all rows."""
    picks, radii = order
    assert len(set(picks)) == len(picks)
    assert picks[0] == 0
    assert radii[0] == np.inf
    D = case.distances(X[picks], X)
    to_earlier_picks = np.minimum.accumulate(D, axis=0)[:-1]  # a row for each later pick
    steps = np.arange(len(to_earlier_picks))
    assert_allclose(radii[1:], to_earlier_picks[steps, picks[1:]], atol=1e-12)
    for step, distances in enumerate(to_earlier_picks, 1):
        farthest = np.delete(distances, picks[:step]).max()
        assert (1 + eps) * radii[step] >= farthest - 1e-9
    return D


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("case", CASES, ids=str)
@seeded(max_examples=4)
@given(X=small_rows(), eps=st.sampled_from([0.0, 0.3]))
def test_whole_order(case, X, eps):
    order = greedy_permutation(case.given(X), eps=eps, **case.options)
    D = assert_farthest_first(order, X, eps, case)
    assert_allclose(np.delete(D.min(axis=0), order[0]), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("case", "n_samples", "count", "eps"),
    [
        (EUCLIDEAN, 900, 900, 0.0),
        (EUCLIDEAN, 10_000, 150, 0.2),
        (Case("cosine"), 5200, 60, 0.0),
        (Case("manhattan"), 5200, 60, 0.0),
        (Case("hamming"), 5200, 60, 0.0),
        (Case("jaccard", is_sparse=True), 5200, 60, 0.1),
    ],
    ids=str,
)
def test_many_rows(case, n_samples, count, eps):
    X = case.rows(n_samples)
    order = greedy_permutation(case.given(X), count, eps=eps, random_state=0, **case.options)
    assert len(order[0]) == count
    D = assert_farthest_first(order, X, eps, case)

    model = KCenter(count, eps=eps, random_state=0, **case.options).fit(case.given(X))
    assert_array_equal(model.center_indices_, order[0])
    assert_allclose(D[model.labels_, np.arange(len(X))], D.min(axis=0), atol=1e-12)
    assert model.radius_ == pytest.approx(D.min(axis=0).max())


@pytest.mark.parametrize("n_samples", [200, 10_000])
@pytest.mark.parametrize("init", [None, [150, 3, 77]])
def test_exact_order(n_samples, init):
    X = structured(n_samples, n_features=24)
    picks, radii = naive.farthest_first(X, 100, init or [0])
    order = greedy_permutation(X, 100, init=init, random_state=0)
    assert_array_equal(order[0], picks)
    assert_allclose(order[1], radii, rtol=1e-9)

    model = KCenter(100, init=init, random_state=0).fit(X)
    D = naive.distances(X[picks], X).T
    assert_array_equal(model.center_indices_, picks)
    assert_array_equal(model.cluster_centers_, X[picks])
    assert_array_equal(model.labels_, D.argmin(axis=1))
    assert_array_equal(model.predict(X), model.labels_)
    assert_allclose(model.transform(X[:200]), D[:200], rtol=1e-9)
    assert model.radius_ == pytest.approx(D.min(axis=1).max())


def test_exact_order_where_byte_codes_mislead():
    X = np.float32(normal(5000, 300))
    picks, _ = greedy_permutation(X, 60, random_state=0)
    expected, _ = naive.farthest_first(X, 60)
    assert_array_equal(picks, expected)


@pytest.mark.parametrize("eps", [0.0, 0.5])
def test_radius_is_near_the_least_possible(eps):
    X = normal(16, 2)
    D = naive.distances(X, X)
    choices = itertools.combinations(range(16), 4)
    least = min(D[list(centres)].min(axis=0).max() for centres in choices)
    assert least - 1e-12 <= KCenter(4, eps=eps).fit(X).radius_ <= 2 * (1 + eps) * least


@pytest.mark.parametrize("n_copies", [1, 4, 2000])
def test_more_centres_than_distinct_rows(n_copies):
    X = np.tile(structured(3), (n_copies, 1))
    with pytest.warns(ConvergenceWarning, match="only 3 are distinct"):
        picks, _ = greedy_permutation(X, 5)
    assert sorted(picks % 3) == [0, 1, 2]
    with pytest.warns(ConvergenceWarning, match="only 3 are distinct"):
        model = KCenter(5).fit(X)
    assert len(model.center_indices_) == 3
    assert model.radius_ == 0
    assert_array_equal(model.cluster_centers_[model.labels_], X)


def test_init_may_be_all_the_centres():
    model = KCenter(2, init=np.array([1, 0])).fit(col([0.0, 1.0, 9.0]))
    assert_array_equal(model.labels_, [1, 0, 0])
    assert model.radius_ == 8


@pytest.mark.parametrize("init", [[-1], [4], [1, 1], [0.5], [[0, 1]], [0, 1, 2], "random"])
def test_bad_init(init):
    with pytest.raises(ValueError, match="init"):
        greedy_permutation(normal(4, 2), 2, init=init)
    with pytest.raises(ValueError, match="init"):
        KCenter(2, init=init).fit(normal(4, 2))
