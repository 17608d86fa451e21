"""The graph builder, forced on rows of any number."""

import numpy as np

from skprox._base.functions import space_of
from skprox._base.metrics import canonical_metric
from skprox._base.own_neighbors import OwnNeighbors
from skprox._engine.runtime.threads import SERIAL


def joined(X, k=10, metric="euclidean", seed=0):
    space = space_of(X, canonical_metric(metric, {}), SERIAL)
    return OwnNeighbors(space, k, np.random.default_rng(seed), SERIAL, algorithm="index")


def to_others(D, rows):
    """Return the distances from these rows, with each infinitely far from itself."""
    D = D.copy()
    D[np.arange(len(rows)), rows] = np.inf
    return D
