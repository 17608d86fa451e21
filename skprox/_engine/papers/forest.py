"""An approximate point index: trees over several independent projections with slack.

A row within a radius of a query stays within the stretch of it in at least one projection, but for
``MODEL_RISK``. So each projection may take a far larger risk, and a smaller stretch. It is the
index of Anagnostopoulos, Emiris and Psarros (section 4), repeated as their Theorem 11 advises.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ..core.space import Space
from ..runtime.threads import Workers, chunks
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows
from .box_tree import BoxTree
from .candidates import PAIRS_AT_ONCE, Candidates, Lengths
from .construction import MODEL_RISK
from .random_projection import RandomProjection

N_TREES = 4

_MIN_ROWS_IN_FORMULA = 16  # below e**e, log n / log log n grows again as n falls
_GLANCED_ROWS = 8  # that a glance takes from each tree
_GLANCED_PER_ROW = 16  # points that it compares for each row that it takes


def slack_dimension(n_rows: int) -> int:
    """The dimension of the paper's experiments: ``log n / log log n``, rounded up."""
    log_n = math.log(max(n_rows, _MIN_ROWS_IN_FORMULA))
    return math.ceil(log_n / math.log(log_n))


def risk_per_tree(n_trees: int) -> float:
    """The risk that each of so many independent projections may take."""
    return float(MODEL_RISK ** (1 / n_trees))


class ProjectedRows(Record):
    """All rows under one projection."""

    projection: RandomProjection
    points: NDArray[np.floating]

    saved_as = SavedAs("projected_rows", projection="shadow", points="points")

    @functools.cached_property
    def tree(self) -> BoxTree:
        return BoxTree(self.points)

    def nearest(
        self, queries: Rows, count: int, eps: float = 0.0, most_points: int | None = None
    ) -> Candidates:
        """The rows that are nearest to each query in the projection, as of ``BoxTree.nearest``."""
        for part in chunks(len(queries), PAIRS_AT_ONCE // count):
            ids = self.tree.nearest(self.projection.project(queries[part]), count, eps, most_points)
            yield np.arange(part.start, part.stop).repeat(ids.shape[1]), ids.ravel()

    def check_against(self, space: Space) -> None:
        """Raise unless these are as many points as the space has rows."""
        is_double = getattr(self.points, "dtype", None) == np.float64  # as in format version 1
        self.expect("points", np.float64 if is_double else np.float32, len(space), None)
        self.projection.check_against(space, self.points.shape[1])


class Forest(Record):
    """The trees. Its searches take radii as distances of the metric, and measure no row."""

    trees: tuple[ProjectedRows, ...]

    saved_as = SavedAs("forest", trees="trees")

    @classmethod
    def build(
        cls, space: Space, n_components: int, rng: np.random.Generator, workers: Workers
    ) -> "Forest":
        """Project the rows, and build the trees. If no column is dropped, one tree is certain."""
        n_trees = N_TREES if n_components < space.row_size else 1
        projections = [RandomProjection.draw(space, n_components, rng) for _ in range(n_trees)]

        def plant(projection: RandomProjection) -> ProjectedRows:
            rows = ProjectedRows(projection, projection.project(space.rows).astype(np.float32))
            _ = rows.tree  # built now, so that no query has to wait
            return rows

        return cls(tuple(workers.map(plant, projections, "trees")))

    @property
    def n_components(self) -> int:
        return len(self.trees[0].projection.axes)

    def stretched(self, projection: RandomProjection, radii: Lengths) -> Lengths:
        """The lengths within which rows at these distances stay, in one tree or another."""
        stretch = projection.stretch(risk_per_tree(len(self.trees)))
        return projection.projected_radii(radii) * stretch

    def glance(self, queries: Rows, k: int) -> Candidates:
        """A few rows from the leaves nearest to each query: at least ``k``, or else all."""
        count = max(_GLANCED_ROWS, k)
        for rows in self.trees:
            yield from rows.nearest(queries, count, most_points=_GLANCED_PER_ROW * count)

    def in_balls(self, queries: Rows, radii: Lengths) -> Candidates:
        """The rows that may lie in each ball, from all trees."""
        for rows in self.trees:
            yield from self.in_balls_of(rows, queries, radii)

    def in_balls_of(
        self, rows: ProjectedRows, queries: Rows, radii: Lengths, reach: float = 1.0
    ) -> Candidates:
        """What one of the trees lists, from the leaves within ``reach`` of each ball's radius."""
        centres = rows.projection.project(queries)
        return rows.tree.in_balls(centres, self.stretched(rows.projection, radii), reach=reach)

    def check_against(self, space: Space) -> None:
        """Raise unless a loaded forest belongs to this space."""
        self.require(len(self.trees) > 0, "there is no tree")
        for rows in self.trees:
            rows.check_against(space)
