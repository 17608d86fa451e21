"""The learned cubes of format version 1, in which a bit has one hyperplane for all rows.

No fit makes them. A model that was saved with them keeps them until it retrains.
"""

import numpy as np
from numpy.typing import NDArray

from .._engine.ivf.lists import Assignments, InvertedLists, Vectors
from .._engine.ivf.quantizer import RoutedByCentroids
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import Rows
from ._cubes import RowVertices, Vertices, as_vertices


class Axes(Record):
    """Hyperplanes in the projected space: a bit tells on which side of one a vector lies."""

    normals: NDArray[np.float32]  # (cubes * bits, components)
    thresholds: NDArray[np.float32]
    n_cubes: int

    saved_as = SavedAs("cube_axes", normals="normals", thresholds="thresholds", n_cubes="n_cubes")

    def __call__(self, vectors: Vectors) -> RowVertices:
        # Unlike BLAS, a sum along each row rounds alike in any batch.
        products = np.column_stack([(vectors * normal).sum(axis=1) for normal in self.normals])
        return as_vertices(products > self.thresholds, self.n_cubes)


class FixedAxisCubes(RoutedByCentroids):
    """In each cube, a row joins the vertex that its bits name."""

    vertices: Vertices
    axes: Axes

    saved_as = SavedAs("learned_cubes", vertices="vertices", axes="axes")

    @property
    def n_cubes(self) -> int:
        return self.axes.n_cubes

    @property
    def n_bits(self) -> int:
        return len(self.axes.normals) // self.n_cubes

    def assign(
        self, rows: Rows, vectors: Vectors, centroids: Vectors, n_assignments: int
    ) -> Assignments:
        return self.vertices.lists_of(self.axes(vectors))

    def check_against(self, lists: InvertedLists, n_columns: int) -> None:
        super().check_against(lists, n_columns)
        self.vertices.check_against(lists)
        self.axes.expect("normals", np.float32, len(self.axes.thresholds), lists.width)
        self.axes.expect("thresholds", np.float32, None)
        self.require(self.n_cubes == self.vertices.n_cubes, "the numbers of cubes disagree")
