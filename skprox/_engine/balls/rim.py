"""How far rows must probe to find what lies on the rims of their balls.

Each sampled row gets an imaginary partner, a whole radius away among the projected vectors. No real
duplicate is further, as the projection lengthens no distance. The step follows the difference of
two rows in the sampled row's list: rows vary in few directions, and so do the borders of lists,
which a step in a random direction would seldom cross.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..._kernels.projection import MAX_COORDINATE
from ..._kernels.simd.isa import LANES
from ..core.space import Space
from ..graph.routes import Routes
from ..ivf.index import IVFIndex
from ..ivf.lists import Vectors
from ..metrics.row_math import squared_lengths
from ..runtime.threads import Workers
from .index import Ball

_MISSES_IN_SAMPLE = 10  # the sample is so large that the planned rate comes to this many misses
_SAMPLE_RANGE = 1000, 50_000


def n_rim_pairs(ball: Ball) -> float:
    """The size of the sample, or inf if the recall is too high for one to show it."""
    fewest, most = _SAMPLE_RANGE
    if ball.miss_rate * most < _MISSES_IN_SAMPLE:
        return math.inf
    return max(math.ceil(_MISSES_IN_SAMPLE / ball.miss_rate), fewest)


def rim_threshold(
    routes: Routes,
    vectors: Vectors,
    space: Space,
    ball: Ball,
    rng: np.random.Generator,
    workers: Workers,
) -> float:
    """The threshold at which the routed ``vectors`` probe enough of their partners' lists.

    ``space`` holds the rows that are in the lists.
    """
    index = routes.index
    ids = rng.integers(len(vectors), size=int(n_rim_pairs(ball)))
    with np.errstate(over="ignore"):
        length = min(index.encoder.projection.frame.length(np.float64(ball.radius)), MAX_COORDINATE)
    steps = np.float32(length) * _local_directions(index, space, routes.lists[ids, 0], rng, workers)
    partner_lists = routes.quantizer(vectors[ids] + steps, 1, penalised=False)[:, 0]
    needs = routes.list_needs(vectors, ids, partner_lists, workers)
    return float(np.quantile(needs, 1 - ball.miss_rate, method="higher"))


def _local_directions(
    index: IVFIndex,
    space: Space,
    lists: NDArray[np.integer],
    rng: np.random.Generator,
    workers: Workers,
) -> Vectors:
    """For each of these lists, a unit vector from one random row of it to another."""
    sizes = np.maximum(index.lists.sizes[lists], 1)
    slots = index.lists.starts[lists] * LANES + rng.integers(sizes, size=(2, len(lists)))
    ids = index.lists.ids.take(slots.ravel(), mode="clip").astype(np.int64)
    ends = index.encoder.projection.in_chunks(space.rows, ids, workers).vectors
    directions = ends[: len(lists)] - ends[len(lists) :]
    # A list with no two distinct rows has no direction of its own.
    is_zero = squared_lengths(directions) == 0
    directions[is_zero] = rng.standard_normal((np.count_nonzero(is_zero), directions.shape[1]))
    return directions / np.sqrt(squared_lengths(directions))[:, None]
