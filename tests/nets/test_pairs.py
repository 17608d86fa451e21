"""Far points, close pairs and spanning trees against all pairs."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skprox import (
    closest_pair,
    far_points,
    kth_neighbor_distance,
    minimum_spanning_tree,
)
from skprox._base import exits
from skprox._base.own_neighbors import OwnNeighbors
from skprox._engine.exact.spatial import SpatialTree
from skprox.nets import _pairs
from tests import naive
from tests.helpers import col, structured
from tests.nets.cases import (
    ALGORITHMS,
    CASES,
    ROUNDING,
    assert_pair,
    assert_spans,
    nearest_distances,
    seeded,
    small_rows,
)

pytestmark = pytest.mark.filterwarnings("ignore:Data was converted to boolean")

N_MANY = 4000
every_case = pytest.mark.parametrize("case", CASES, ids=str)


def assert_far(is_far, nearest, radius, eps):
    """Check both promises of far_points against each row's true nearest distance."""
    assert is_far.dtype == bool
    assert is_far[nearest > (1 + eps) * radius + ROUNDING].all()
    assert not is_far[nearest <= radius - ROUNDING].any()


def assert_kth(distance, nearest, k, eps):
    """Check that a distance is within 1 + eps of the k-th smallest true nearest distance."""
    expected = np.sort(nearest)[k - 1]
    assert expected - ROUNDING <= distance <= (1 + eps) * expected + ROUNDING


@every_case
@seeded(max_examples=4)
@given(X=small_rows(min_samples=2), share=st.floats(0, 1), eps=st.sampled_from([0.0, 0.2]))
def test_few_rows(case, X, share, eps):
    rows = case.given(X)
    D = case.distances(X, X)
    nearest = nearest_distances(X, case)
    radius = float(np.quantile(nearest, share))
    k = 1 + int(share * (len(X) - 1))
    assert_far(far_points(rows, radius, eps=eps, **case.options), nearest, radius, eps)

    result = kth_neighbor_distance(rows, k, eps=eps, **case.options)
    assert_pair(result, X, case)
    assert_kth(result[0], nearest, k, eps)

    for y in (None, np.arange(len(X)) % (2 + k % 5)):
        result = closest_pair(rows, y, **case.options)
        distance, i, j = result
        assert_pair(result, X, case)
        assert i < j
        assert y is None or y[i] != y[j]
        candidates = nearest if y is None else D[col(y) != y]
        assert distance == pytest.approx(candidates.min(), abs=1e-12)

    tree = minimum_spanning_tree(rows, recall=1.0, **case.options)
    assert_spans(tree, X, case)
    assert_allclose(tree[1], naive.spanning_lengths(D.__getitem__, len(X)), atol=1e-12)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_kth_under_each_algorithm(algorithm):
    X = structured(600)
    result = kth_neighbor_distance(X, 300, eps=0.0, algorithm=algorithm, random_state=0)
    assert_pair(result, X)
    assert_kth(result[0], nearest_distances(X), 300, 0.0)


def test_a_row_exactly_at_the_radius_is_near():
    assert_array_equal(far_points(col([0, 1, 5]), 1.0, eps=0.0), [False, False, True])
    assert_array_equal(far_points(col([0, 0, 5]), 0.0), [False, False, True])


def test_one_row():
    assert_array_equal(far_points([[1.0]], 1.0), [True])
    assert_spans(minimum_spanning_tree([[1.0]]), np.ones((1, 1)))
    with pytest.raises(ValueError, match="at least 2 rows"):
        closest_pair([[1.0]])
    with pytest.raises(ValueError, match="at least 2 rows"):
        kth_neighbor_distance([[1.0]], 1)


@pytest.mark.parametrize("y", [["a", "a", "a"], [0, 1], [0, 1, np.nan]])
def test_bad_classes(y):
    with pytest.raises(ValueError, match=r"\by\b"):
        closest_pair(col([0, 1, 5]), y)


def far_clusters(sizes, n_duplicates):
    """Shuffled clusters that lie far apart, and copies of one row."""
    parts = [structured(size, seed) for seed, size in enumerate(sizes)]
    for axis, part in enumerate(parts):
        part[:, axis] += 60 + 10 * axis
    X = np.vstack([*parts, np.tile(parts[0][0], (n_duplicates, 1))])
    return np.random.default_rng(0).permutation(X)


def test_tree_joins_far_clusters_and_duplicates():
    X = far_clusters([300, 200, 128, 127, 64, 17, 16, 1], n_duplicates=150)
    tree = minimum_spanning_tree(X, recall=1.0)
    assert_spans(tree, X)
    assert_allclose(tree[1], naive.spanning_lengths(naive.euclidean_rows(X), len(X)), atol=1e-4)


def assert_is_shortest(X, **options):
    _, lengths = minimum_spanning_tree(X, **options)
    expected = naive.spanning_lengths(
        lambda row: naive.distances(X[[row]], X, **options)[0], len(X)
    )
    assert_allclose(lengths, expected, rtol=1e-9)


def many_clusters(n_features):
    """Forty clusters of 17 to 60 rows, and one crowd."""
    rng = np.random.default_rng(0)
    centres = rng.uniform(-1, 1, (40, n_features)).repeat(rng.integers(17, 60, 40), axis=0)
    return rng.permutation(np.r_[rng.normal(centres, 0.002), centres[:1].repeat(40, axis=0)])


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "manhattan", "chebyshev"])
@pytest.mark.parametrize("scale", [1.0, 1e-100])
def test_tree_of_clusters_in_few_dimensions(metric, scale, monkeypatch):
    monkeypatch.setattr(exits, "_FEWEST_FOR_KERNEL", 0)
    monkeypatch.setattr(exits, "is_worth_compiling", lambda space: True)
    monkeypatch.setattr(exits.ExitSearch, "_by_depth", None)  # so only the kernel can search
    assert_is_shortest(scale * many_clusters(3), metric=metric)


def test_tree_of_clusters_beside_a_huge_outlier(monkeypatch):
    monkeypatch.setattr(exits, "_FEWEST_FOR_KERNEL", 0)
    monkeypatch.setattr(exits, "is_worth_compiling", lambda space: True)
    X = many_clusters(2)
    _, lengths = minimum_spanning_tree(np.r_[X, [[1e170, 0]]])
    assert_allclose(lengths[:-1], minimum_spanning_tree(X)[1])


@pytest.mark.parametrize("metric", ["hamming", "jaccard"])
def test_tree_of_crowds_of_bits(on_the_index, metric):
    distinct = np.random.default_rng(0).random((20, 64)) < 0.5
    _, lengths = minimum_spanning_tree(distinct.repeat(100, axis=0), metric=metric, recall=1.0)
    D = naive.distances(distinct, distinct, metric)
    assert_allclose(lengths, np.r_[np.zeros(1980), naive.spanning_lengths(D.__getitem__, 20)])


def test_trees_are_not_built_for_each_component(monkeypatch):
    monkeypatch.setattr(exits, "_LARGE_COMPONENT", 0)
    init = SpatialTree.__init__
    built = []
    monkeypatch.setattr(SpatialTree, "__init__", lambda *given: built.append(init(*given)))
    assert_is_shortest(many_clusters(3), metric="minkowski", p=3)
    assert 0 < len(built) < 40


@functools.cache
def many_rows():
    """Return enough rows for an index, and each one's true nearest distance."""
    X = structured(N_MANY)
    return X, nearest_distances(X)


@pytest.fixture
def on_the_index(monkeypatch):
    """Keep the search on the graph builder, whatever "auto" makes of its cost."""
    init = OwnNeighbors.__init__
    were_indexed = []

    def init_index(self, space, k, rng, workers, algorithm="auto"):
        init(self, space, k, rng, workers, "index")
        were_indexed.append(not self.is_exact)

    monkeypatch.setattr(OwnNeighbors, "__init__", init_index)
    yield
    assert set(were_indexed) == {True}


@pytest.fixture
def poor_guesses(on_the_index, monkeypatch):
    """Leave many first guesses wrong, so that the answer depends on correcting them."""
    monkeypatch.setattr(_pairs, "GUESS_RECALL", 0.3)


@pytest.mark.parametrize("eps", [0.0, 0.1])
def test_far_points_of_many(eps, poor_guesses):
    X, nearest = many_rows()
    radius = float(np.median(nearest))
    assert_far(far_points(X, radius, eps=eps, random_state=0), nearest, radius, eps)


@pytest.mark.parametrize(("k", "eps"), [(3, 0.0), (2000, 0.0), (2000, 0.01), (N_MANY, 0.1)])
def test_kth_of_many(k, eps, poor_guesses):
    X, nearest = many_rows()
    result = kth_neighbor_distance(X, k, eps=eps, random_state=0)
    assert_pair(result, X)
    assert_kth(result[0], nearest, k, eps)


@pytest.mark.parametrize(("recall", "rank"), [(1.0, 0), (0.9, 10)])
def test_closest_pair_of_many(recall, rank, poor_guesses):
    X, nearest = many_rows()
    result = closest_pair(X, recall=recall, random_state=0)
    assert_pair(result, X)
    assert result[0] <= np.sort(nearest)[rank] + ROUNDING


@pytest.mark.parametrize("n_copies", [1, 2])
def test_closest_pair_of_many_across_classes(n_copies, poor_guesses):
    """With copies, no row's nearest neighbour is of another class."""
    X = np.tile(structured(N_MANY // n_copies), (n_copies, 1))
    y = np.digitize(X[:, 0], [-1, -0.3, 0.3, 1])
    result = closest_pair(X, y, random_state=0)
    distance, i, j = result
    assert_pair(result, X)
    assert y[i] != y[j]
    assert distance == pytest.approx(naive.nearest_other(naive.euclidean_rows(X), y).min())


@pytest.mark.integration
def test_tree_of_many(on_the_index):
    X = far_clusters([2500, 1200, 400, 100, 20, 1], n_duplicates=150)
    expected = naive.spanning_lengths(naive.euclidean_rows(X), len(X))
    tree = minimum_spanning_tree(X, recall=1.0, random_state=0)
    assert_spans(tree, X)
    assert_allclose(tree[1], expected, atol=1e-4)
    tree = minimum_spanning_tree(X, random_state=0)
    assert_spans(tree, X)
    assert tree[1].sum() <= 1.005 * expected.sum()


def test_tree_of_many_clusters(on_the_index, monkeypatch):
    monkeypatch.setattr(exits, "_FEWEST_SAMPLED", 64)
    X = many_clusters(12)
    bridges = naive.spanning_lengths(naive.euclidean_rows(X), len(X))[-39:]
    tree = minimum_spanning_tree(X, random_state=0)
    assert_spans(tree, X)
    assert_allclose(tree[1][-39:], bridges, rtol=0.01)


def test_threads_do_not_change_the_tree(on_the_index):
    X = structured(3000)
    one = minimum_spanning_tree(X, n_jobs=1, random_state=0)
    three = minimum_spanning_tree(X, n_jobs=3, random_state=0)
    np.testing.assert_equal(one, three)
