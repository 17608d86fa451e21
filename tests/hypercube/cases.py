"""Data for each metric and kind of input, and models that the tests share."""

import functools

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from skprox import HypercubeLSHNeighbors
from tests.helpers import Corpus, structured

K, N_ROWS, N_QUERIES, P = 10, 3000, 200, 1.5
STRUCTURES = {
    "learned": {"algorithm": "index"},
    "random": {"algorithm": "index", "hashing": "random"},
    "tables": {"algorithm": "tables"},
}
INPUTS = [
    ("euclidean", "dense"),
    ("euclidean", "sparse"),
    ("cosine", "dense"),
    ("cosine", "sparse"),
    ("manhattan", "dense"),
    ("manhattan", "sparse"),
    ("minkowski", "dense"),
    ("minkowski", "sparse"),
    ("hamming", "booleans"),
    ("hamming", "categories"),
    ("jaccard", "booleans"),
    ("jaccard", "sparse"),
]


def values(kind, n_samples, seed):
    """Dense rows that hold the values of this kind of input."""
    X = structured(n_samples, seed, n_features=75 if kind == "booleans" else 43)
    if kind == "booleans":
        return X > 0.2
    if kind == "categories":
        return np.digitize(X, [-0.6, 0.6]).astype(np.float32)
    return X * (X > 0.3) if kind == "sparse" else X


def as_input(kind, X):
    """Sparse rows are spread over a million columns."""
    if kind != "sparse":
        return X
    rows = sparse.csr_array(X)
    return sparse.csr_array((rows.data, rows.indices * 13_001, rows.indptr), (len(X), 10**6))


def distances(queries, X, metric):
    if metric == "jaccard":
        return cdist(queries != 0, X != 0, metric)
    options = {"p": P} if metric == "minkowski" else {}
    D = cdist(queries, X, metric.replace("manhattan", "cityblock"), **options)
    return np.nan_to_num(D, nan=1.0)  # the angle to a zero row


@functools.cache
def corpus_of(metric, kind):
    X, queries = values(kind, N_ROWS, seed=0), values(kind, N_QUERIES, seed=1)
    return Corpus(as_input(kind, X), as_input(kind, queries), distances(queries, X, metric))


def make(structure, metric="euclidean", **options):
    defaults = {"n_neighbors": K, "metric": metric, "p": P, "random_state": 0, "n_jobs": 1}
    return HypercubeLSHNeighbors(**defaults | STRUCTURES[structure] | options)


@functools.cache
def shared(structure, metric="euclidean", kind="dense"):
    """A fitted model. Copy it before changing it."""
    return make(structure, metric).fit(corpus_of(metric, kind).X)
