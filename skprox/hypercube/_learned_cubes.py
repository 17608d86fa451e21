"""Learned cubes as coarse quantizers: each occupied vertex is an inverted list.

A row's first bits are its sides of hyperplanes. They name a *subcube*, of the vertices that begin
with those bits. The row joins the vertex with the nearest centroid, in its own subcube or in one
across its nearest faces, since queries probe vertices in the order of their centroids.
"""

import numpy as np
from numpy.typing import NDArray

from .._engine.ivf.lists import Assignments, InvertedLists, Vectors
from .._engine.ivf.quantizer import SPILL_CHOICES, RoutedByCentroids, spills
from .._engine.ivf.scanner import EVERY_QUERY, Probes, Route, TopKScanner
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import Rows
from ._hyperplanes import Hyperplanes


class Cube(Record):
    """The hyperplanes of one cube's first bits, and the centroids in each subcube."""

    hyperplanes: Hyperplanes
    subcubes: InvertedLists  # the centroids as rows, whose ids count from ``first_list``
    first_list: int

    saved_as = SavedAs(
        "conditional_cube", hyperplanes="hyperplanes", subcubes="subcubes", first_list="first_list"
    )

    def nearest_lists(self, vectors: Vectors, count: int) -> Assignments:
        """The ``count`` best lists that each vector may join, and then -1. The nearest is first."""
        near = self.hyperplanes.near_subcubes(vectors)
        found = nearest_centroids(vectors, self.subcubes, near, count)
        return np.where(found < 0, -1, self.first_list + found)

    def check_against(self, lists: InvertedLists) -> None:
        self.hyperplanes.check_against(self.subcubes)
        self.require(0 <= self.first_list < len(lists), "the first list does not exist")
        self.subcubes.check_ids(lists.width, len(lists) - self.first_list)


class LearnedCubes(RoutedByCentroids):
    """A row's primary list is in the first cube, and it is spilled to one in each other cube.

    If there is no other, it may be spilled to a second vertex of the first.
    """

    cubes: tuple[Cube, ...]
    n_bits: int  # those for which there were too few distinct rows are zero in every vertex

    saved_as = SavedAs("conditional_cubes", cubes="cubes", n_bits="n_bits")

    @property
    def n_cubes(self) -> int:
        return len(self.cubes)

    def assign(
        self, rows: Rows, vectors: Vectors, centroids: Vectors, n_assignments: int
    ) -> Assignments:
        first, *others = self.cubes
        if n_assignments == 1:
            return first.nearest_lists(vectors, 1)
        if others:
            primary = first.nearest_lists(vectors, 1)
            further = (cube.nearest_lists(vectors, SPILL_CHOICES) for cube in others)
            choices = [np.hstack([primary, lists]) for lists in further]
        else:
            choices = [first.nearest_lists(vectors, SPILL_CHOICES)]
        spilled = [spills(vectors, centroids, lists)[0] for lists in choices]
        return np.column_stack([choices[0][:, 0], *spilled])

    def check_against(self, lists: InvertedLists, n_columns: int) -> None:
        super().check_against(lists, n_columns)
        self.require(self.n_cubes >= 1, "there is no cube")
        for cube in self.cubes:
            cube.check_against(lists)


def nearest_centroids(
    vectors: Vectors, subcubes: InvertedLists, near: Probes, count: int
) -> NDArray[np.int32]:
    """The ids of the ``count`` nearest centroids in each vector's near subcubes, and then -1."""
    scanner = TopKScanner(subcubes.plain, len(vectors), count)
    found = scanner.scan(vectors, [Route(EVERY_QUERY, near)]).best()
    found[:, 0] = np.maximum(found[:, 0], 0)  # a row needs a list even if those subcubes are empty
    return found
