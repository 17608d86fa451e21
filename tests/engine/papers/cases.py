"""Data and measures for the papers' structures."""

import functools

import numpy as np

from skprox import HypercubeLSHNeighbors, SlackProjectionNeighbors
from skprox._engine.papers.work import counting_work
from skprox.datasets import make_planted_neighbors
from tests.helpers import normal, structured

POINT_STRUCTURES = ["projected_tree", "grid", "net_grid", "ring_cover"]


def structure(algorithm, k=1, **parameters):
    """The seeded, unfitted estimator that offers this algorithm for points."""
    kind = HypercubeLSHNeighbors if algorithm == "ring_cover" else SlackProjectionNeighbors
    return kind(k, algorithm=algorithm, **{"random_state": 0} | parameters)


def nested(n_samples, n_features, seed=0):
    """Clusters within clusters, each level a hundredth as wide: many rings, and a vast spread."""
    layout_rng = np.random.default_rng(0)  # the same clusters for every seed
    rng = np.random.default_rng(seed + 1)
    X = np.zeros((n_samples, n_features))
    cluster = np.zeros(n_samples, int)
    for level in range(3):
        cluster = 3 * cluster + rng.integers(3, size=n_samples)
        X += layout_rng.normal(size=(27, n_features))[cluster] * 0.01**level
    return X + rng.normal(size=X.shape) * 0.01**3


@functools.cache
def rows_and_queries(name):
    """The data set "planted", "nested", "plane" or "structured"."""
    if name == "planted":  # any other row is too far
        X, queries, _ = make_planted_neighbors(1500, 40, n_queries=100, eps=0.55, random_state=0)
        return X, queries
    if name == "nested":
        return nested(800, 12), nested(100, 12, seed=1)
    if name == "plane":
        return normal(600, 2), 1.5 * normal(100, 2, seed=1)
    X = structured(1000, n_features=40)  # queries from very near a row to very far from all
    return X, X[:100] + np.geomspace(1e-4, 10, 100)[:, None] * normal(100, 40)


def share_within(model, queries, D, factor):
    """Of the queries, those whose first neighbour is within a factor of the nearest."""
    distances, _ = model.kneighbors(queries, 1)
    return np.mean(distances[:, 0] <= factor * D.min(axis=1) * (1 + 1e-6) + 1e-12)


def work_of(call, *args, **kwargs):
    """What a call touches."""
    with counting_work() as work:
        call(*args, **kwargs)
    return work


def growth_exponent(sizes, works):
    """The power of the size with which the total work grows."""
    return np.polyfit(np.log(sizes), np.log([work.total for work in works]), 1)[0]


def in_subspace(n_samples, seed=0, n_latent=8, n_features=48):
    """Normal rows in a subspace, which is the same for every seed."""
    return normal(n_samples, n_latent, seed=seed + 1) @ normal(n_latent, n_features)


def planted_in_one_direction(n_samples, n_queries):
    """Each query's only answer is offset from it by the same vector, and no row is much further."""
    X, queries, nearest = make_planted_neighbors(
        n_samples, 40, n_queries=n_queries, eps=0.52, spread=0, random_state=0
    )
    X[nearest] = queries + (X[nearest[0]] - queries[0])
    return X, queries, nearest


def two_at_each_scale(n_samples, n_features, n_levels=4, seed=0):
    """Each cluster is two, a fiftieth as wide as it: a ring with half of the rows on each side."""
    layout_rng = np.random.default_rng(0)  # the same clusters for every seed
    leaves = np.arange(n_samples) % 2**n_levels
    X = 0.02**n_levels * normal(n_samples, n_features, seed=seed + 1).astype(float)
    for level in range(n_levels):
        offsets = layout_rng.normal(size=(2 ** (level + 1), n_features))
        X += 0.02**level * offsets[leaves % 2 ** (level + 1)]
    return X
