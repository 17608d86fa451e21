"""The closest pair of rows that differ in class, also known as the bichromatic closest pair.

Classes are numbered from 0, so any two differ in some bit of their numbers. Each bit splits the
rows into two sides, and one masked search finds the closest pair with a row on either side. That
takes a search per bit, and not one per class.
"""

import numpy as np
from numpy.typing import NDArray

from .._engine.core.duplicates import first_occurrences, is_crowded
from .._engine.core.space import Space
from .._engine.runtime.threads import Workers
from .._engine.subsets.exact import Ids
from ._nearest_rows import NearestRows, RowPair

_N_SAMPLED_QUERIES = 256  # the most rows whose nearest set the radius for all others
_CLASS_BITS = 32  # the low bits of a key that holds a row's id and its class
_NO_PAIR = RowPair(np.inf, np.iinfo(np.int64).max, 0)  # loses even to a pair infinitely far apart


def closest_across_classes(
    space: Space,
    classes: NDArray[np.int64],
    recall: float,
    rng: np.random.Generator,
    workers: Workers,
) -> RowPair:
    """The closest two rows of different classes, the lower row first.

    The pair is exact at any ``recall``, which is that of the graph that gives the first guess.
    """
    kept = _without_duplicates(space, classes)
    if len(kept) < len(space):
        space = space.subset(kept)
        classes = classes[kept]
    nearest = NearestRows(space, recall, rng, workers)

    rows = np.flatnonzero(classes != classes[nearest.ids])
    best = _closest_of(nearest.distances[rows], rows, nearest.ids[rows])
    for bit in range(int(classes.max()).bit_length()):
        has_bit = (classes >> bit) % 2 == 1
        is_majority = 2 * has_bit.sum() > len(has_bit)
        on_larger_side = has_bit if is_majority else ~has_bit
        best = _closest_across_split(nearest, on_larger_side, best)
    return RowPair(best.distance, int(kept[best.row]), int(kept[best.other]))


def _without_duplicates(space: Space, classes: NDArray[np.int64]) -> Ids:
    """The rows to search, ascending: all, or if duplicates abound, the first of each in each class.

    Two large groups of duplicates hold quadratically many pairs, all at the same distance.
    """
    if not is_crowded(space.rows):
        return np.arange(len(space))
    keys = first_occurrences(space.rows.table) << _CLASS_BITS | classes
    _, first_of_each_key = np.unique(keys, return_index=True)
    return np.sort(first_of_each_key)


def _closest_across_split(nearest: NearestRows, mask: NDArray[np.bool_], best: RowPair) -> RowPair:
    """The closest pair with one row in the mask and one outside, or ``best`` if that is closer.

    The rows outside the mask are the queries.
    """
    is_query = ~mask
    if nearest.is_exact:  # a row cannot win if even its nearest neighbour of any class is too far
        is_query &= nearest.distances <= best.distance
    queries = np.flatnonzero(is_query)
    if not len(queries):
        return best
    if nearest.is_exact:
        return min(best, _closest_found(nearest, queries, mask))

    sample = queries[:: len(queries) // _N_SAMPLED_QUERIES + 1]
    best = min(best, _closest_found(nearest, sample, mask))
    if best.distance > 0:
        radii = np.full(len(queries), best.distance)
        for chunk, pairs in nearest.pairs_within(queries, radii, mask):
            best = min(best, _closest_of(pairs.distances, chunk[pairs.owners], pairs.ids))
            radii[:] = best.distance  # later chunks search smaller balls
    return best


def _closest_found(nearest: NearestRows, queries: Ids, mask: NDArray[np.bool_]) -> RowPair:
    """The closest pair from these rows into the mask."""
    distances, ids = nearest.rows.nearest(nearest.space.rows[queries], 1, recall=1.0, mask=mask)
    return _closest_of(distances[:, 0], queries, ids[:, 0])


def _closest_of(distances: NDArray[np.float64], rows: Ids, others: Ids) -> RowPair:
    """The closest of these pairs, the lower row first. Ties go to the pair with the lowest rows."""
    if not len(distances):
        return _NO_PAIR
    lower = np.minimum(rows, others)
    higher = np.maximum(rows, others)
    first = np.lexsort((higher, lower, distances))[0]
    return RowPair(float(distances[first]), int(lower[first]), int(higher[first]))
