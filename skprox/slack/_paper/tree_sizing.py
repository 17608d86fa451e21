"""Sizing the projected tree on a sample: its dimension, and how far a query goes for candidates.

Fitted rows would make far too easy queries. On real data many rows are within ``1 + eps`` of the
nearest, so almost any candidates do. The hard query has a single such row. So each sampled row is
*planted*: a query is put so that the row lies on the very edge of its ball, and has to find it.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ..._engine.core.space import Space
from ..._engine.exact.brute import Brute
from ..._engine.papers.forest import N_TREES, Forest, risk_per_tree, slack_dimension
from ..._engine.papers.radius_grid import sample_nearest
from ..._engine.papers.random_projection import RandomProjection, orthonormal_stretch
from ..._engine.projection.projection import random_axes
from ..._engine.runtime.memory_limits import memory_limit

_N_ROWS = 256
_RADIUS_MARGIN = 1.25  # the reach serves balls of up to so many times the typical radius

# The dimension.
_MOST_WIDENING = 4  # of the paper's. Wider trees list fewer rows, but each point costs more.
_N_COMPARED_ROWS = 4096  # with which a few sampled rows are compared, to count what they list
_N_COMPARING_ROWS = 64
# The paper measures sqrt(n) rows. A query's first ball is larger than the sample's, and lists more.
_LISTED_PER_ROOT = 1 / 4
_BYTES_PER_COMPONENT = 10  # of a row in one tree: saved, in its leaf, and its share of the boxes
_MEMORY_DIVISOR = 8  # the trees are widened only within this share of the memory

# The reach.
_N_PRINCIPAL_AXES = 4
_NEEDED_SUCCESS = 0.9  # the share of the planted rows that must be within the reach


class TreeSample:
    """Some rows with their distances to the nearest other row.

    Attributes
    ----------
    typical_radius : float
        That of the ball which a typical row has to search, as a query.
    radius : float
        The largest for which the reach is sized.
    """

    def __init__(self, space: Space, eps: float, rng: np.random.Generator) -> None:
        self.space = space
        self.eps = eps
        self.rng = rng
        self.ids, self.to_nearest = sample_nearest(space, Brute(), _N_ROWS, rng)
        self.typical_radius = float(np.quantile(self.to_nearest, 0.5, method="lower")) / (1 + eps)
        self.radius = self.typical_radius * _RADIUS_MARGIN**space.metric.degree

    def n_components(self) -> int:
        """The least dimension, from the paper's up, in which a query's ball lists few rows."""
        space = self.space
        fewest = slack_dimension(len(space))
        affordable = (
            memory_limit() / _MEMORY_DIVISOR / (_BYTES_PER_COMPONENT * N_TREES * len(space))
        )
        most = min(_MOST_WIDENING * fewest, int(affordable), space.row_size)
        some = self.rng.permutation(len(self.ids))[:_N_COMPARING_ROWS]
        others = np.setdiff1d(self.rng.permutation(len(space))[:_N_COMPARED_ROWS], self.ids[some])
        if most <= fewest or not len(others):
            return fewest
        # The first few of some random axes are random axes too, so one projection serves all.
        axes = random_axes(space.row_size, most, self.rng).T
        projection = RandomProjection.draw(space, 1, self.rng).replace(axes=axes)
        centres = projection.project(space.rows[self.ids[some]])
        points = projection.project(space.rows[others])
        lengths = projection.projected_radii(self.to_nearest[some] / (1 + self.eps))
        for count in range(fewest, most):
            radii = lengths * orthonormal_stretch(count, space.row_size, risk_per_tree(N_TREES))
            listed_share = np.mean(cdist(centres[:, :count], points[:, :count]) <= radii[:, None])
            if N_TREES * listed_share * len(space) <= _LISTED_PER_ROOT * math.sqrt(len(space)):
                return count
        return most

    def reach(self, forest: Forest) -> float:
        """The share of a ball's radius within which the leaf of a planted row lies, in some tree.

        All queries may be offset in one direction, so it must do for each of several kinds.
        """
        if len(forest.trees) == 1:  # which is certain, and so should stay
            return 1.0
        frame = forest.trees[0].projection.frame
        rows = frame.apply_float64(self.space.rows[self.ids])
        partners = self.rng.integers(len(self.space), size=len(rows))
        to_partners = frame.apply_float64(self.space.rows[partners]) - rows
        reaches = [
            self._reach_for(forest, self.rng.normal(size=rows.shape), self.radius),
            # A query among the rows has neighbours as near as theirs, so its ball is typical.
            self._reach_for(forest, to_partners, self.typical_radius),
        ]
        # The principal axes cross the most faces of leaves, and how they are stretched is known.
        principal_axes = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)[2]
        signs = self.rng.choice([-1.0, 1.0], (len(rows), 1))
        for axis in principal_axes[:_N_PRINCIPAL_AXES]:
            reaches.append(self._reach_for(forest, signs * axis, self.radius, is_known=True))
        return max(reaches)

    def _reach_for(
        self, forest: Forest, directions: NDArray[np.float64], radius: float, is_known: bool = False
    ) -> float:
        """The reach for offsets of this length, in one direction for each sampled row.

        Unit directions that are known are projected as they are. Others stand for the direction in
        which a model is unluckiest, so every tree stretches them as far as it is allowed to.
        """
        shares = np.ones(len(self.ids))
        for rows in forest.trees:
            length = rows.projection.projected_radius(radius)
            edge = float(forest.stretched(rows.projection, np.array(radius)))
            offsets = directions @ rows.projection.axes.T
            stretches = np.linalg.norm(offsets, axis=1)
            is_listed = stretches * length <= edge if is_known else True
            usable = np.flatnonzero(is_listed & (stretches * length > 0))
            offsets = offsets[usable] * (length if is_known else edge / stretches[usable, None])
            ids = self.ids[usable]
            to_leaves = rows.tree.to_leaves_of(ids, rows.points[ids] + offsets)
            shares[usable] = np.minimum(shares[usable], to_leaves / edge)
        return float(np.quantile(shares, _NEEDED_SUCCESS, method="higher"))
