"""A metric is one entry of the table: all else follows from it, and what it declares is true."""

import ast
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import skprox
from skprox._base import metrics
from skprox._engine.core.space import Space
from skprox._engine.exact.bounds import true_distances
from skprox._engine.lsh.families import HashFunctions
from skprox._engine.metrics import table
from skprox._engine.metrics.definition import (
    Definition,
    Guarantee,
    HashFamily,
    Kernels,
    Parameter,
    RowsAre,
)
from skprox._engine.metrics.metric import Metric
from skprox._engine.projection.embedding import Embedding
from skprox._kernels.simd.jit import kernel
from tests import naive
from tests.helpers import assert_recall, assert_same_neighbors, assert_valid_kneighbors, normal

X = normal(600, 5)
QUERIES = normal(60, 5, seed=1)
D = np.log1p(np.abs(QUERIES[:, None].astype(np.float64) - X)).sum(axis=2)


def lorentzian(queries, rows):
    return np.log1p(np.abs(queries.astype(np.float64) - rows)).sum(axis=1)


@kernel
def measure_lorentzian(rows, queries, code, power, owners, ids, work, query_bytes, out):
    for pair in range(len(ids)):
        distance = 0.0
        for column in range(rows.shape[1]):
            value = np.float64(rows[max(ids[pair], 0), column])
            distance += math.log1p(abs(value - queries[owners[pair], column]))
        out[pair] = distance if ids[pair] >= 0 else np.inf


IN_NUMPY = Definition(
    "lorentzian", aliases=("log_l1",), guarantees=Guarantee.TRUE_DISTANCE, formula=lorentzian
)
INDEXED = IN_NUMPY.replace(kernels=Kernels(measure_lorentzian), hash_family=HashFamily.GRID)


@pytest.fixture
def add(monkeypatch):
    return lambda entry: monkeypatch.setitem(table.METRICS, entry.name, entry)


def assert_exact(model):
    assert_same_neighbors(model.kneighbors(QUERIES), naive.kneighbors(D, 5))
    radius = 1.0001 * np.quantile(D, 0.05)
    expected = naive.radius_neighbors(D, radius)
    assert_same_neighbors(model.radius_neighbors(QUERIES, radius), expected)


def test_a_name_is_refused_until_it_has_an_entry():
    with pytest.raises(ValueError, match=r"'euclidean'.*Got 'lorentzian'"):
        skprox.SlackProjectionNeighbors(metric="lorentzian").fit(X)


@pytest.mark.parametrize("name", ["lorentzian", "log_l1"])
def test_an_entry_with_a_formula_is_searched_exactly(add, name):
    add(IN_NUMPY)
    model = skprox.SlackProjectionNeighbors(metric=name).fit(X)
    assert model.algorithm_ == "brute"
    assert_exact(model)
    assert_exact(pickle.loads(pickle.dumps(model)))


def test_nets_follow_an_entry(add):
    add(IN_NUMPY)
    centres = X[skprox.ApproxRNet(2.0, eps=0, metric="lorentzian").fit(X).center_indices_]
    nearest = np.min([lorentzian(X, centre) for centre in centres], axis=0)
    assert len(centres) < len(X)
    assert nearest.max() <= 2.0


@pytest.mark.parametrize(
    ("options", "container", "message"),
    [
        ({"algorithm": "index"}, np.asarray, "serves.*Got metric 'lorentzian'"),
        ({"algorithm": "ball_tree"}, np.asarray, "not valid for algorithm"),
        ({"metric_params": {"w": np.ones(5)}}, np.asarray, "no parameter 'w'"),
        ({}, sparse.csr_array, "not valid for sparse input"),
    ],
)
def test_what_an_entry_does_not_declare_is_refused(add, options, container, message):
    add(IN_NUMPY)
    with pytest.raises(ValueError, match=message):
        skprox.HypercubeLSHNeighbors(metric="lorentzian", **options).fit(container(X))


def test_an_entrys_map_reaches_its_embedding_and_its_hashes(add):
    def embedded_and_hashed(entry, rows):
        add(entry)
        metric = Metric(entry.name)
        functions = HashFunctions.draw(metric, 8, 1.0, rows, np.random.default_rng(0))
        return Embedding(metric)(rows), functions(rows)

    with_map = embedded_and_hashed(INDEXED.replace(map_rows=np.tanh), X)
    np.testing.assert_equal(with_map, embedded_and_hashed(INDEXED, np.tanh(X)))


def test_an_entry_with_a_kernel_is_scanned_by_it(add, monkeypatch):
    add(INDEXED.replace(formula=None))
    monkeypatch.setattr(metrics, "MIN_COMPILED_ROWS", 0)
    assert_exact(skprox.SlackProjectionNeighbors(metric="lorentzian").fit(X))


@pytest.mark.parametrize("algorithm", ["index", "tables"])
def test_an_entry_with_a_kernel_and_a_hash_family_is_indexed(add, algorithm):
    add(INDEXED)
    model = skprox.HypercubeLSHNeighbors(metric="lorentzian", algorithm=algorithm, random_state=0)
    found = model.fit(X).kneighbors(QUERIES)
    assert model.algorithm_ == algorithm
    assert_valid_kneighbors(D, found, atol=1e-7)
    assert_recall(D, found[1], 0.95)
    assert "lorentzian" in table.compiled_in_words().partition("on dense rows")[2]


@pytest.mark.parametrize(
    "change",
    [
        {"guarantees": Guarantee.TRUE_DISTANCE & ~Guarantee.NON_NEGATIVE},
        {"guarantees": Guarantee.TRUE_DISTANCE & ~Guarantee.OWN_NEAREST},
        {"guarantees": Guarantee.TRUE_DISTANCE & ~Guarantee.ZERO_MEANS_DUPLICATE},
        {"map_queries": np.negative},
    ],
)
def test_an_entry_without_what_indexes_assume_is_only_searched_exactly(add, change):
    add(INDEXED.replace(**change))
    with pytest.raises(ValueError, match="Use algorithm='auto'"):
        skprox.HypercubeLSHNeighbors(metric="lorentzian", algorithm="index").fit(X)
    assert_exact(skprox.HypercubeLSHNeighbors(metric="lorentzian").fit(X))


def test_no_name_is_taken_twice():
    names = table.accepted_names()
    assert len(names) == len(set(names))


def test_a_metric_outside_the_table_keeps_its_parameters_and_claims_no_route():
    metric = Metric("dtw", {"p": 2.0, "window": None})
    assert not (metric.is_euclidean or metric.has_formula or metric.has_kernel(False))
    assert (metric.power, metric.degree, metric.diameter) == (None, 1, math.inf)
    assert pickle.loads(pickle.dumps(metric)).params == metric.params


COMPUTED = [
    entry
    for entry in table.METRICS.values()
    if not entry.is_function and entry.rows_are is not RowsAre.DISTANCES
]


@pytest.mark.parametrize("entry", COMPUTED, ids=lambda entry: entry.name)
def test_what_an_entry_guarantees_holds(entry):
    width = len(entry.columns) or 5
    rows = np.random.default_rng(0).integers(0, 3, (70, width)) / 2
    required = {
        Parameter.POWER: 3,
        Parameter.VARIANCES: np.arange(1.0, width + 1),
        Parameter.INVERSE_COVARIANCE: np.eye(width) + 1,
    }
    params = {key: required[kind] for key, kind in entry.parameters.items() if kind in required}
    space = Space.of(rows, Metric(entry.name, params))
    distances = true_distances(space, rows, slice(0, len(rows)))

    assert distances.max() <= entry.diameter
    if Guarantee.NON_NEGATIVE in entry.guarantees:
        assert distances.min() >= 0
    if Guarantee.OWN_NEAREST in entry.guarantees:
        assert_allclose(distances.diagonal(), distances.min(axis=1), atol=1e-12)
    if Guarantee.ZERO_MEANS_DUPLICATE in entry.guarantees:
        first, second = np.nonzero(distances == 0)
        assert_allclose(distances[first], distances[second], atol=1e-12)
    if Guarantee.TRIANGLE in entry.guarantees:
        lengths = distances ** (1 / entry.degree)
        assert np.all(lengths[:, None, :] <= lengths[:, :, None] + lengths + 1e-7)


ROOT = Path(skprox.__file__).parent
TABLE = "_engine/metrics/table.py"
NAMES = set(table.accepted_names()) - {"p"}  # which is a parameter too


def is_a_name(node):
    """Whether an expression is a metric's name, spelled out or read from a metric."""
    if isinstance(node, ast.Constant):
        return node.value in NAMES
    return isinstance(node, ast.Attribute) and ast.unparse(node).endswith("metric.name")


def decides_by_name(node):
    """Whether a node compares a name, looks one up, or lists some."""
    if isinstance(node, ast.Compare):
        return any(map(is_a_name, [node.left, *node.comparators]))
    if isinstance(node, ast.Subscript):
        return is_a_name(node.slice)
    if isinstance(node, ast.Dict):
        return any(map(is_a_name, node.keys))
    return isinstance(node, ast.Tuple | ast.List | ast.Set) and any(map(is_a_name, node.elts))


def asks_by_name(source):
    return any(map(decides_by_name, ast.walk(ast.parse(source))))


def test_only_the_table_knows_a_metric_by_its_name():
    paths = [path for path in ROOT.rglob("*.py") if asks_by_name(path.read_bytes())]
    assert {path.relative_to(ROOT).as_posix() for path in paths} == {TABLE}


@pytest.mark.parametrize(
    "source",
    [
        "space.metric.name == wanted",
        "name != 'cosine'",
        "name in ('l1', 'l2')",
        "CODES[self.metric.name]",
        "{'hamming': 1}",
    ],
)
def test_asking_by_name_is_seen(source):
    assert asks_by_name(source)
