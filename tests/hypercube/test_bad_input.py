"""Unserved metrics, impossible parameters and degenerate rows."""

import copy

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from skprox import HypercubeLSHNeighbors
from skprox._engine.ivf.index import IVFIndex
from skprox._engine.lsh.tables import HashTables
from tests import naive
from tests.helpers import (
    assert_identical,
    assert_recall,
    assert_same_neighbors,
    assert_valid_kneighbors,
    normal,
)
from tests.hypercube.cases import (
    INPUTS,
    N_ROWS,
    STRUCTURES,
    as_input,
    corpus_of,
    distances,
    make,
    shared,
    values,
)

every_structure = pytest.mark.parametrize("structure", STRUCTURES)
unserved = pytest.mark.parametrize(
    ("metric", "options"), [("chebyshev", {}), ("canberra", {}), ("minkowski", {"p": 3})]
)


def assert_answers(model, metric, kind, X, queries):
    D = distances(queries, X, metric)
    result = model.fit(as_input(kind, X)).kneighbors(as_input(kind, queries))
    assert_valid_kneighbors(D, result)
    assert_recall(D, result[1], 0.95)


@unserved
def test_a_metric_without_a_family_is_exact_under_auto(metric, options):
    X, queries = values("dense", 10_000, seed=0), values("dense", 5, seed=1)
    model = HypercubeLSHNeighbors(metric=metric, recall=0.3, **options).fit(X)
    assert (model.algorithm_, model.recall_) == ("brute", 1)
    expected = naive.kneighbors(cdist(queries, X, metric, **options), 5)
    assert_same_neighbors(model.kneighbors(queries), expected)


@unserved
@pytest.mark.parametrize("algorithm", ["index", "tables"])
def test_a_forced_index_lists_the_served_metrics(metric, options, algorithm):
    with pytest.raises(ValueError, match=metric) as caught:
        HypercubeLSHNeighbors(metric=metric, algorithm=algorithm, **options).fit(normal(20, 3))
    for served, _ in INPUTS:
        caught.match(served)


def test_sparse_hamming_is_refused():
    with pytest.raises(ValueError, match="dense rows"):
        make("learned", "hamming").fit(sparse.csr_array(np.eye(20)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_bits", 0),
        ("n_bits", 65),
        ("n_bits", 2.5),
        ("n_tables", 0),
        ("n_tables", "many"),
        ("max_candidates", 0),
        ("max_candidates", None),
        ("hashing", "pca"),
    ],
)
def test_impossible_parameters_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        HypercubeLSHNeighbors(**{name: value}).fit(normal(20, 3))


@every_structure
@pytest.mark.parametrize("kind", ["booleans", "sparse"])
@pytest.mark.parametrize("step", [1, 3], ids=["all", "some"])
def test_empty_sets(structure, kind, step):
    X, queries = values(kind, 90, seed=0), values(kind, 30, seed=1)
    X[::step] = queries[::3] = 0
    assert_answers(make(structure, "jaccard"), "jaccard", kind, X, queries)


@every_structure
@pytest.mark.parametrize(("metric", "kind"), [INPUTS[i] for i in (0, 3, 4, 7, 9, 10)])
def test_all_rows_on_one_vertex(structure, metric, kind):
    queries = values(kind, 10, seed=1)
    assert_answers(make(structure, metric), metric, kind, queries[[0] * 100], queries)


@every_structure
@pytest.mark.parametrize(("metric", "kind"), [INPUTS[0], INPUTS[5], INPUTS[8], INPUTS[11]])
def test_more_bits_than_the_rows_can_fill(structure, metric, kind):
    n_samples = 300 if kind == "dense" else 10
    X, queries = values(kind, n_samples, seed=0), values(kind, 60, seed=1)
    assert_answers(make(structure, metric, n_bits=64, n_tables=2), metric, kind, X, queries)


@every_structure
def test_more_bits_than_columns(structure):
    X, queries = (values("dense", 300, seed)[:, :2].copy() for seed in (0, 1))
    assert_answers(make(structure, n_bits=20), "euclidean", "dense", X, queries)


@every_structure
def test_queries_on_vertices_that_are_empty_or_emptied(structure):
    X, queries, _ = corpus_of("euclidean", "dense")
    queries = np.vstack([queries[:10], -40 * queries[:10], 1e30 * queries[:2]])
    D, model = cdist(queries, X), copy.deepcopy(shared(structure)).set_params(max_candidates=1)
    gone = np.argsort(D[0])[:600]
    D[:, gone] = np.inf
    assert_valid_kneighbors(D, model.remove(gone).kneighbors(queries, 30))


@every_structure
def test_rows_can_all_be_removed_and_others_added(structure):
    X = values("booleans", 230, seed=0)
    model = make(structure, "jaccard").fit(X[:200]).remove(np.arange(200))
    assert model.near_neighbor(X[:1], 1.0)[1] == -1
    D = distances(X[:9], X, "jaccard")
    D[:, :200] = np.inf
    assert_valid_kneighbors(D, model.partial_fit(X[200:]).kneighbors(X[:9]))


@every_structure
def test_a_partial_fit_that_fails_midway_changes_nothing(structure, monkeypatch):
    def fail(*args):
        raise MemoryError

    queries, model = corpus_of("euclidean", "dense").queries, copy.deepcopy(shared(structure))
    with monkeypatch.context() as patch:
        patch.setattr(IVFIndex, "add", fail)
        patch.setattr(HashTables, "with_rows", fail)
        with pytest.raises(MemoryError):
            model.partial_fit(queries)
    assert model.n_samples_fit_ == N_ROWS
    assert_identical(model.kneighbors(queries), shared(structure).kneighbors(queries))
