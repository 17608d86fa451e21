"""Data makers, recall measures and assertions that the test modules share."""

import functools
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skprox import HypercubeLSHNeighbors, SlackProjectionNeighbors

POINT_INDEXES = [SlackProjectionNeighbors, HypercubeLSHNeighbors]
ALGORITHMS = ["auto", "index"]
EXACT_ALGORITHMS = ["brute", "kd_tree", "ball_tree"]
INDEXED_METRICS = ["euclidean", "sqeuclidean", "cosine", "correlation"]

N_CORPUS = 12_000  # rows; "auto" indexes from 10,000 on

# A measured recall may fall this many standard errors short of its target.
STANDARD_ERRORS = 3.0


class Corpus(NamedTuple):
    """Rows to fit, unseen queries from the same source, and the distances between them."""

    X: np.ndarray
    queries: np.ndarray
    D: np.ndarray


def col(values):
    return np.reshape(values, (-1, 1))


def normal(n_samples, n_features, seed=0):
    return np.random.default_rng(seed).normal(size=(n_samples, n_features))


def grid(n_samples, n_features, seed=0):
    """Small whole numbers: full of ties and duplicates, and free of rounding."""
    return np.random.default_rng(seed).integers(0, 4, (n_samples, n_features)).astype(float)


def structured(n_samples, seed=0, source=0, n_features=64):
    """Draw float32 rows from overlapping clusters near a 12-dimensional subspace.

    ``source`` fixes the clusters and the subspace; ``seed`` fixes the draw.
    """
    layout = np.random.default_rng([0, source])
    centers = 1.5 * layout.normal(size=(30, 12))
    basis = np.linalg.qr(layout.normal(size=(n_features, 12)))[0].T
    rng = np.random.default_rng([1, seed])
    latent = centers[rng.integers(30, size=n_samples)] + rng.normal(size=(n_samples, 12))
    return (latent @ basis + 0.1 * rng.normal(size=(n_samples, n_features))).astype(np.float32)


@functools.cache
def shared_corpus():
    """Return read-only data that is large enough for ``"auto"`` to choose the index."""
    X, queries = structured(N_CORPUS), structured(400, seed=1)
    corpus = Corpus(X, queries, cdist(queries, X))
    for array in corpus:
        array.flags.writeable = False
    return corpus


@functools.cache
def shared_model(index_class, algorithm):
    """Return a model fitted on the shared corpus. Copy it before changing it."""
    return index_class(10, algorithm=algorithm, random_state=0).fit(shared_corpus().X)


def kth_distance(D, k):
    return np.partition(D, k - 1, axis=1)[:, k - 1]


def radius_holding(D, k):
    """Return a radius within which a typical query has k rows."""
    return float(np.median(kth_distance(D, k)))


def masked(D, mask):
    """Move the rows that the mask drops infinitely far away."""
    return np.where(mask, D, np.inf)


def recall_per_query(D, ids):
    """Return the share of each query's true k nearest that was found, ties counting."""
    limit = kth_distance(D, ids.shape[1])
    limit = limit + 1e-6 * abs(limit)
    return (np.take_along_axis(D, ids, axis=1) <= col(limit)).mean(axis=1)


def assert_share_reaches(found, wanted, target):
    """Compare ``sum(found) / sum(wanted)`` with the target, treating queries as the sample."""
    total = np.sum(wanted)
    share = np.sum(found) / total
    between_queries = np.sqrt(np.sum((found - share * wanted) ** 2)) / total
    binomial = np.sqrt(target * (1 - target) / total)
    error = max(between_queries, binomial)
    assert share >= target - STANDARD_ERRORS * error, (
        f"recall {share:.4f} (standard error {error:.4f}) misses the target {target}"
    )


def assert_recall(D, ids, target):
    k = ids.shape[1]
    assert_share_reaches(k * recall_per_query(D, ids), np.full(len(ids), k), target)


def assert_radius_recall(D, ids, radius, target):
    wanted = (np.reshape(radius, (-1, 1)) >= D).sum(axis=1)
    assert_share_reaches(np.array([len(row) for row in ids]), wanted, target)


def assert_valid_kneighbors(D, result, atol=1e-9):
    """Check what even an approximate answer owes: distinct ids, true distances, order."""
    distances, ids = result
    assert distances.dtype == np.float64
    assert ids.dtype == np.int64
    assert distances.shape == ids.shape
    assert len(ids) == len(D)
    assert ids.min() >= 0
    assert (np.diff(np.sort(ids, axis=1), axis=1) > 0).all(), "an id is repeated"
    assert_allclose(distances, np.take_along_axis(D, ids, axis=1), rtol=1e-6, atol=atol)
    steps = np.diff(distances, axis=1)
    assert (steps >= 0).all(), "distances do not ascend"
    assert (np.diff(ids, axis=1)[steps == 0] > 0).all(), "ties are not in id order"


def assert_valid_radius_neighbors(D, result, radius, atol=1e-9):
    """Check an unsorted radius answer: ascending ids, true distances, none outside."""
    radii = np.broadcast_to(radius, len(D))
    for row, distances, ids, limit in zip(D, *result, radii, strict=True):
        assert distances.dtype == np.float64
        assert ids.dtype == np.int64
        assert (ids >= 0).all()
        assert (np.diff(ids) > 0).all()
        assert (distances <= limit).all()
        assert_allclose(distances, row[ids], rtol=1e-6, atol=atol)


def assert_same_neighbors(result, expected, rtol=1e-6, atol=1e-9):
    """Compare two (distances, ids) answers, rectangular or ragged."""
    for part, expected_part in zip(result, expected, strict=True):
        assert [len(row) for row in part] == [len(row) for row in expected_part]
    assert_array_equal(np.concatenate(result[1]), np.concatenate(expected[1]))
    assert_allclose(np.concatenate(result[0]), np.concatenate(expected[0]), rtol=rtol, atol=atol)


def assert_identical(result, expected):
    assert_same_neighbors(result, expected, rtol=0, atol=0)


def graph_rows(graph):
    """Return a CSR graph as (values, ids), each row in its stored order."""
    return np.split(graph.data, graph.indptr[1:-1]), np.split(graph.indices, graph.indptr[1:-1])


def run_python(*args, **environment):
    """Run a fresh interpreter that can import the tests, and return what it printed."""
    paths = [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]
    process = subprocess.run(
        [sys.executable, *map(str, args)],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths)), **environment},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert process.returncode == 0, process.stdout[-4000:] + process.stderr[-4000:]
    return process.stdout
