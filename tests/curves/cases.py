"""Curves for tests."""

import numpy as np

from skprox import CurveNeighbors


def walks(count, lengths, dim=1, seed=0):
    """Return random walks whose lengths lie in a closed range."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(lengths[0], lengths[1] + 1, count)
    return [rng.normal(size=(size, dim)).cumsum(axis=0) for size in sizes]


def table(queries, curves, **params):
    """Return all distances by the unpruned scan, which test_exact checks against the twin."""
    model = CurveNeighbors(len(curves), algorithm="brute", **params).fit(curves)
    return model.kneighbors_graph(queries, mode="distance").toarray()
