"""How far rows must probe to find what lies on the rims of their balls.

Each sampled row gets an imaginary partner, a whole radius away among the projected vectors. No real
duplicate is further, as the projection lengthens no distance. The step follows the difference of
two rows in the sampled row's list: rows vary in few directions, and so do the borders of lists,
which a step in a random direction would seldom cross.

Duplicates may also differ in a way of their own, as when all copies of images are brighter. So a
second sample scans all lists, and the real partners that it turns up must be found too.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..._kernels.projection import MAX_COORDINATE
from ..._kernels.simd.isa import LANES
from ..core.space import Space
from ..graph.routes import OWN_LIST, Routes
from ..ivf.index import IVFIndex
from ..ivf.lists import Vectors
from ..ivf.scanner import TopKScanner
from ..ivf.search import EVERY_LIST, Search
from ..metrics.row_math import squared_lengths
from ..runtime.threads import Workers
from ..storage.rows import take
from .index import Ball, Ids

_MISSES_IN_SAMPLE = 10  # the sample is so large that the planned rate comes to this many misses
_SAMPLE_RANGE = 1000, 50_000

# The rows that look for real partners.
_ROWS_PER_SCANNING = 16
_MOST_SCANNING = 2048
_N_CANDIDATES = 3  # of which one may be the row itself
_PROBES_AT_ONCE = 2**17


def n_rim_pairs(ball: Ball) -> float:
    """The size of the sample, or inf if the recall is too high for one to show it."""
    fewest, most = _SAMPLE_RANGE
    if ball.miss_rate * most < _MISSES_IN_SAMPLE:
        return math.inf
    return max(math.ceil(_MISSES_IN_SAMPLE / ball.miss_rate), fewest)


def rim_threshold(
    routes: Routes,
    search: Search,
    space: Space,
    ball: Ball,
    rng: np.random.Generator,
    workers: Workers,
) -> float:
    """The threshold at which the routed queries probe enough of their partners' lists.

    ``space`` holds the rows that are in the lists.
    """
    threshold = OWN_LIST
    for ids, partners in (
        _imaginary_partners(routes, search.projected.vectors, space, ball, rng, workers),
        _real_partners(search, space, ball, rng, workers),
    ):
        if len(ids):
            lists = routes.quantizer(partners, 1, penalised=False)[:, 0]
            needs = routes.list_needs(search.projected.vectors, ids, lists, workers)
            needed = np.quantile(needs, 1 - ball.miss_rate, method="higher")
            threshold = max(threshold, float(needed))
    return threshold


def _imaginary_partners(
    routes: Routes,
    vectors: Vectors,
    space: Space,
    ball: Ball,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Ids, Vectors]:
    """Some queries, and a vector on the rim of each."""
    index = routes.index
    ids = rng.integers(len(vectors), size=int(n_rim_pairs(ball)))
    with np.errstate(over="ignore"):
        length = min(index.encoder.projection.frame.length(np.float64(ball.radius)), MAX_COORDINATE)
    directions = _local_directions(index, space, routes.lists[ids, 0], rng, workers)
    return ids, vectors[ids] + np.float32(length) * directions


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


def _real_partners(
    search: Search, space: Space, ball: Ball, rng: np.random.Generator, workers: Workers
) -> tuple[Ids, Vectors]:
    """Some queries with another row in their balls, and the vector of the nearest such row."""
    index = search.index
    n_queries = len(search.projected.vectors)
    size = min(n_queries // _ROWS_PER_SCANNING + 1, _MOST_SCANNING)
    ids = rng.choice(n_queries, size, replace=False)
    partners = np.empty(size, np.int64)
    distances = np.empty(size)

    def find(part: slice) -> None:
        scanner = TopKScanner(index.lists.penalised, len(ids[part]), _N_CANDIDATES)
        found = search.subset(ids[part]).run_round(scanner, EVERY_LIST).best(in_order=True)
        measured = space.measure_table(take(search.queries, ids[part]), found)
        if search.queries is space.rows:
            measured[found == ids[part, None]] = np.inf
        nearest = np.arange(len(found)), measured.argmin(axis=1)
        partners[part] = found[nearest]
        distances[part] = measured[nearest]

    workers.map(find, workers.split(size, _PROBES_AT_ONCE // index.n_lists))
    is_inside = (distances <= ball.radius) & (partners >= 0)
    vectors = index.encoder.projection.in_chunks(space.rows, partners[is_inside], workers).vectors
    return ids[is_inside], vectors
