"""The shortest edges out of the components of a graph, for rows of few dimensions."""

import math

import numpy as np
from numpy.typing import NDArray
from sklearn.neighbors import KDTree

from ..core.results import Pairs, first_of_runs
from ..core.space import Space
from ..metrics.row_math import peak, safe_scale
from ..runtime.interrupts import check_stop
from ..runtime.threads import chunks
from .kernels.exits import MIXED, Nodes, Shortest, shorten_exits
from .spatial import has_coordinates
from .trees import MAX_TREE_COLUMNS

Ids = NDArray[np.int64]

_LEAF_SIZE = 16
_POWERS = 1, 2, math.inf  # others take long to compute, and may underflow
_LEAST_LENGTH = 1e-290  # below which a sum of squares loses digits
_GROUPS_PER_CALL = 1024  # so that Ctrl-C need not wait


def suits_kd_exits(space: Space) -> bool:
    metric = space.metric
    is_narrow = not space.is_sparse and space.row_size <= MAX_TREE_COLUMNS
    return is_narrow and has_coordinates(metric) and (metric.power or 2) in _POWERS


class KdExits:
    """A k-d tree of all rows. Its arrays name them by their places in the order of its leaves."""

    def __init__(self, space: Space) -> None:
        points = space.metric.map_rows(space.rows[:]).astype(np.float64)
        points *= safe_scale(peak(points))
        _, order, nodes, (lows, highs) = KDTree(points, _LEAF_SIZE).get_arrays()
        self.space = space
        self.order = np.array(order, np.int64)
        self.place_of = np.argsort(self.order)
        self.points = points[self.order]
        starts, stops = (np.array(nodes[end], np.int64) for end in ("idx_start", "idx_end"))
        self.nodes = Nodes(np.array(lows), np.array(highs), starts, stops, np.empty_like(starts))
        self.leaf_starts = starts[len(starts) // 2 :]

    def __call__(self, rows: Ids, component_of: Ids) -> Pairs | None:
        """For each component that has any of these rows, the shortest exit from those.

        It is None if a far outlier has left the lengths too small to be told apart.
        """
        components = component_of[self.order].astype(np.int64)
        nodes = self.nodes._replace(components=self._node_components(components))
        places = self.place_of[rows].astype(np.int64)
        n_components = int(components.max()) + 1
        leaves = np.searchsorted(self.leaf_starts, places, "right")
        keys = leaves * n_components + components[places]
        by_group = np.argsort(keys)
        places = places[by_group]
        starts = np.flatnonzero(first_of_runs(keys[by_group])).astype(np.int64)
        bounds = np.r_[starts, len(places)]
        lows = np.minimum.reduceat(self.points[places], starts)
        highs = np.maximum.reduceat(self.points[places], starts)

        shortest = Shortest(
            np.full(n_components, np.inf), *np.full((2, n_components), -1, np.int64)
        )
        stack = np.empty(len(nodes.starts).bit_length() + 1, np.int64)
        power = float(self.space.metric.power or 2)
        for part in chunks(len(starts), _GROUPS_PER_CALL):
            check_stop()
            groups = places, bounds[part.start : part.stop + 1], lows[part], highs[part]
            shorten_exits(self.points, components, nodes, *groups, power, stack, shortest)

        has_searched = shortest.inside >= 0
        inside = self.order[shortest.inside[has_searched]]
        outside = self.order[shortest.outside[has_searched]]
        distances = self.space.measure_among(inside, outside[:, None]).ravel()
        has_underflowed = (shortest.lengths[has_searched] < _LEAST_LENGTH) & (distances > 0)
        return None if has_underflowed.any() else Pairs(inside, outside, distances)

    def _node_components(self, components: Ids) -> Ids:
        """The component of each node's rows, from the leaves up."""
        least = np.minimum.reduceat(components, self.leaf_starts)
        is_pure = least == np.maximum.reduceat(components, self.leaf_starts)
        levels = [np.where(is_pure, least, MIXED)]
        while len(levels[0]) > 1:
            left, right = levels[0].reshape(-1, 2).T
            levels.insert(0, np.where(left == right, left, MIXED))
        return np.concatenate(levels)
