"""Each hash family collides as often as its formula says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, sparse, stats

from skprox._engine.lsh.families import HashFunctions, collision_rate
from skprox._engine.metrics.metric import Metric
from tests import naive
from tests.helpers import normal

COUNT = 6000
WIDTH = 2.5
N_COLUMNS = 37


def spread_out(X):
    """The same values, sparse, in a million columns."""
    rows = sparse.csr_array(X.astype(float))
    return sparse.csr_array((rows.data, rows.indices * 27_001, rows.indptr), (len(X), 10**6))


dense_and_sparse = pytest.mark.parametrize(
    "container", [np.asarray, spread_out], ids=["dense", "sparse"]
)


def metric_of(name, p=None):
    return Metric(name, {"p": p, "w": None} if p else {})


def draw(metric, rows, count=COUNT, seed=0):
    return HashFunctions.draw(metric, count, WIDTH, rows, np.random.default_rng(seed))


def agreement(values):
    """How often each later row has the first row's value."""
    return (values[1:] == values[0]).mean(axis=1)


def assert_rates(measured, expected, count=COUNT):
    expected = np.asarray(expected)
    errors = np.sqrt(expected * (1 - expected) / count)
    assert (np.abs(measured - expected) <= 4.5 * errors + 1e-9).all(), (measured, expected)


def at_distances(lengths, p):
    """A row, followed by one at each p-norm distance from it. Half the values are zero."""
    first = normal(1, N_COLUMNS) * (np.arange(N_COLUMNS) % 2)
    steps = normal(len(lengths), N_COLUMNS, seed=1) * (np.arange(N_COLUMNS) % 4 < 2)
    steps *= (lengths / np.linalg.norm(steps, p, axis=1))[:, None]
    return np.vstack([first, first + steps])


def thinned_sets():
    """A set, followed by sets that differ from it in ever more places, and its complement."""
    rng = np.random.default_rng(0)
    first = rng.random(N_COLUMNS) < 0.4
    flips = rng.permutation(N_COLUMNS) < np.array([[0], [0], [1], [4], [12], [25], [N_COLUMNS]])
    return first ^ flips


LENGTHS = WIDTH * np.array([0.02, 0.1, 0.3, 1.0, 3.0])


def gaussian_rate(lengths):
    """The closed form of Datar, Immorlica, Indyk and Mirrokni (2004)."""
    r = WIDTH / lengths
    return 1 - 2 * stats.norm.cdf(-r) - np.sqrt(2 / np.pi) / r * (1 - np.exp(-(r**2) / 2))


def stable_rate(lengths, p):
    """The mean of the triangle ``1 - |gap| / width``, from the gap's characteristic function."""
    t = np.linspace(0, 600, 60_001)
    triangle = np.sinc(t / (2 * np.pi)) ** 2 / np.pi
    return integrate.simpson(triangle * np.exp(-(np.outer(lengths / WIDTH, t) ** p)), x=t)


@dense_and_sparse
@pytest.mark.parametrize("name", ["euclidean", "sqeuclidean"])
def test_random_lines(name, container):
    rows = container(at_distances(LENGTHS, 2))
    assert_rates(agreement(draw(Metric(name), rows)(rows)), gaussian_rate(LENGTHS))


@dense_and_sparse
@pytest.mark.parametrize("p", [1.1, 1.5, 1.9])
def test_stable_lines(p, container):
    rows = container(at_distances(LENGTHS, p))
    assert_rates(agreement(draw(metric_of("minkowski", p), rows)(rows)), stable_rate(LENGTHS, p))


@dense_and_sparse
def test_shifted_grid(container):
    X = at_distances(LENGTHS, 1)
    along_one_column = X[0] + np.outer([0.5, -0.9, 1.01], np.eye(N_COLUMNS)[2]) * WIDTH
    X = np.vstack([X, along_one_column])
    expected = np.maximum(1 - np.abs(X[1:] - X[0]) / WIDTH, 0).prod(axis=1)
    rows = container(X)
    assert_rates(agreement(draw(Metric("manhattan"), rows)(rows)), expected)


@dense_and_sparse
def test_hyperplanes(container):
    angles = np.array([0, 0, 0.1, 0.7, np.pi / 2, 2.5, np.pi])
    plane = np.linalg.qr(normal(N_COLUMNS, 2))[0].T
    scales = np.array([1, 8, 1e-30, 1e30, 1, 3, 2])[:, None]
    rows = container(np.column_stack([np.cos(angles), np.sin(angles)]) @ plane * scales)
    assert_rates(agreement(draw(Metric("cosine"), rows)(rows)), 1 - angles[1:] / np.pi)


def test_hyperplanes_of_centred_rows():
    X = at_distances(LENGTHS, 2) + 10 * normal(6, 1)
    expected = 1 - np.arccos(np.corrcoef(X)[0, 1:]) / np.pi
    assert_rates(agreement(draw(Metric("correlation"), X)(X)), expected)


def test_bit_sampling():
    X = thinned_sets()
    assert_rates(agreement(draw(Metric("hamming"), X)(X)), agreement(X))


@pytest.mark.parametrize("labels", [[0, 1, 2, 3], [0.25, 0.5, -0.5, 2.0**40]])
def test_sampling_of_categories(labels):
    shifts = thinned_sets() != thinned_sets()[0]
    X = np.array(labels)[(np.arange(N_COLUMNS) + 2 * shifts) % 4]
    assert_rates(agreement(draw(Metric("hamming"), X)(X)), agreement(X))


def test_a_category_hashes_alike_in_any_dtype():
    X = thinned_sets()
    functions = draw(Metric("hamming"), X, 64)
    for same in (X.astype(np.uint8), X.astype(np.float32), np.where(X, 1.0, -0.0)):
        assert_array_equal(functions(same), functions(X))


@dense_and_sparse
def test_minhash(container):
    X = thinned_sets()
    resemblance = (X[0] & X[1:]).sum(axis=1) / (X[0] | X[1:]).sum(axis=1)
    rows = container(X)
    assert_rates(agreement(draw(Metric("jaccard"), rows)(rows)), resemblance)


def test_minhash_of_empty_sets_stored_zeros_and_weights():
    rows = sparse.csr_array(([0.0, 1.0, 0.0, -7.0], [3, 5, 3, 5], [0, 0, 1, 2, 4]), (4, 9))
    empty, stored_zero, member, weighted = draw(Metric("jaccard"), rows)(rows)
    assert_array_equal(empty, stored_zero)
    assert_array_equal(member, weighted)
    assert (empty != member).all()


@pytest.mark.parametrize(("name", "p"), [("euclidean", 2), ("manhattan", 1)])
def test_a_common_offset_changes_no_rate(name, p):
    X = at_distances(LENGTHS, p)
    near, far = (agreement(draw(Metric(name), rows)(rows)) for rows in (X, X + 1e10))
    assert_allclose(far, near, atol=0.002)


def test_a_random_bit_of_unequal_values_is_a_fair_coin():
    X = at_distances(LENGTHS, 2)
    bits = draw(Metric("euclidean"), X).bits(X, are_binary=False)
    assert_rates(agreement(bits), (1 + gaussian_rate(LENGTHS)) / 2)


def test_two_valued_functions_are_their_own_bits():
    X = thinned_sets()
    assert_rates(agreement(draw(Metric("hamming"), X).bits(X, are_binary=True)), agreement(X))


@pytest.mark.parametrize("length", [1, 3, 6])
def test_a_key_collides_when_all_its_values_do(length):
    X = thinned_sets()
    keys = draw(Metric("hamming"), X).keys(X, COUNT // length)
    assert_rates(agreement(keys), agreement(X) ** length, COUNT // length)


EVERY_FAMILY = [
    ("euclidean", None),
    ("sqeuclidean", None),
    ("minkowski", 1.5),
    ("manhattan", None),
    ("cosine", None),
    ("hamming", None),
    ("jaccard", None),
]


def rows_for(name, p):
    if name in ("hamming", "jaccard"):
        return thinned_sets()
    return at_distances(LENGTHS, p or (1 if name == "manhattan" else 2))


@pytest.mark.parametrize(("name", "p"), EVERY_FAMILY)
def test_the_rate_that_tuning_assumes_is_the_real_one(name, p):
    X = rows_for(name, p)
    metric = metric_of(name, p)
    assumed = collision_rate(metric, naive.distances(X[:1], X[1:], name, p)[0], WIDTH)
    assert_allclose(assumed, agreement(draw(metric, X)(X)), atol=0.035)


@pytest.mark.parametrize(("name", "p"), EVERY_FAMILY)
def test_values_depend_on_the_seed_and_not_on_the_batch(name, p):
    X = rows_for(name, p)
    metric = metric_of(name, p)
    values = draw(metric, X, 45)(X)
    assert values.shape == (len(X), 45)
    assert_array_equal(np.vstack([draw(metric, X, 45)(row[None]) for row in X]), values)
    assert (draw(metric, X, 45, seed=1)(X) != values).any()


@pytest.mark.parametrize("name", ["euclidean", "cosine", "manhattan", "hamming", "jaccard"])
@pytest.mark.parametrize("tables", [range(3), range(3, 10), range(10, 11)], ids=str)
def test_the_keys_of_some_tables_are_those_that_all_give(name, tables):
    X = np.round(normal(20, N_COLUMNS))
    functions = draw(Metric(name), X, count=7 * 11)
    assert_array_equal(functions.keys(X, 11, tables), functions.keys(X, 11)[:, list(tables)])
