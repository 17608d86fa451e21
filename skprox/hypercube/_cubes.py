"""Cubes as cells: each occupied vertex is a cell, and a row has one vertex in each cube."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.ivf.lists import InvertedLists
from .._engine.ivf.quantizer import CentroidQuantizer, CoarseQuantizer
from .._engine.lsh.families import HashFunctions
from .._engine.runtime.memory import frozen
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import Rows
from .._kernels.simd.isa import LANES
from ._kernels import vertices as kernels

MAX_BITS = 64


def as_vertices(bits: NDArray[np.bool_], n_cubes: int) -> NDArray[np.uint64]:
    """Each row's vertex in each cube, from its bits in all of them."""
    packed = np.packbits(bits.reshape(len(bits), n_cubes, -1), axis=2, bitorder="little")
    octets = np.zeros((len(bits), n_cubes, MAX_BITS // 8), np.uint8)
    octets[..., : packed.shape[2]] = packed
    return octets.view(np.uint64)[..., 0]


def nearest_vertices(vertices: Any, starts: Any, own: Any, count: int) -> NDArray[np.int32]:
    out, gaps = np.empty((len(own), count), np.int32), np.empty(len(vertices) + LANES, np.int8)
    kernels.nearest_vertices(frozen(vertices), frozen(starts), frozen(own), gaps, out)
    return out


class Vertices(Record):
    """The vertices that have a cell. A row on any other joins the nearest of its cube."""

    vertices: NDArray[np.uint64]  # of each cell, ascending within a cube
    starts: NDArray[np.int64]  # the first cell of each cube, and the end

    saved_as = SavedAs("vertices", vertices="vertices", starts="starts")

    @classmethod
    def most_used(cls, own: NDArray[np.uint64], limit: int, fewest: int) -> "Vertices":
        """Per cube, up to ``limit`` of the vertices that hold ``fewest`` of these rows or more."""
        kept = []
        for column in own.T:
            vertices, counts = np.unique(column, return_counts=True)
            n_kept = min(max(int(np.count_nonzero(counts >= fewest)), limit // 8, 1), limit)
            kept.append(np.sort(vertices[np.argsort(-counts, kind="stable")[:n_kept]]))
        return cls(np.concatenate(kept), np.cumsum([0, *map(len, kept)]))

    @property
    def n_cubes(self) -> int:
        return len(self.starts) - 1

    def first(self, n_cubes: int) -> "Vertices":
        return Vertices(self.vertices[: self.starts[n_cubes]], self.starts[: n_cubes + 1])

    def cells_of(self, own: NDArray[np.uint64]) -> NDArray[np.int32]:
        cells = np.empty(own.shape, np.int32)
        for cube, (start, stop) in enumerate(itertools.pairwise(self.starts)):
            known, column = self.vertices[start:stop], own[:, cube]
            places = np.minimum(np.searchsorted(known, column), len(known) - 1)
            strays = np.flatnonzero(known[places] != column)
            whole = np.array([0, len(known)])
            places[strays] = nearest_vertices(known, whole, column[strays, None], 1)[:, 0]
            cells[:, cube] = start + places
        return cells

    def check_against(self, cells: InvertedLists) -> None:
        self.expect("vertices", np.uint64, len(cells))
        self.expect("starts", np.int64, None)
        is_whole = self.starts[0] == 0 and self.starts[-1] == len(cells)
        self.require(is_whole and np.all(np.diff(self.starts) > 0), "a cube has no vertex")


class RandomCubes(CoarseQuantizer):
    """Avarikioti's cube: a bit per hash function, and vertices in order of Hamming distance."""

    vertices: Vertices
    functions: HashFunctions
    are_binary: bool

    saved_as = SavedAs(
        "random_cubes", vertices="vertices", functions="functions", are_binary="are_binary"
    )

    @property
    def n_bits(self) -> int:
        return self.functions.count // self.vertices.n_cubes

    def _own(self, rows: Rows) -> NDArray[np.uint64]:
        return as_vertices(self.functions.bits(rows, self.are_binary), self.vertices.n_cubes)

    def probe(
        self, rows: Rows, points: Any, n_probes: int, in_order: bool = False
    ) -> NDArray[np.int32]:
        return nearest_vertices(
            self.vertices.vertices, self.vertices.starts, self._own(rows), n_probes
        )

    def place(self, rows: Rows, points: Any, origins: Any, n_copies: int) -> NDArray[np.int32]:
        return self.vertices.cells_of(self._own(rows))

    def cost(self, n_probes: int) -> float:
        return 0.4 * len(self.vertices.vertices)

    def check_against(self, cells: InvertedLists, n_columns: int) -> None:
        self.vertices.check_against(cells)
        self.functions.check_against(n_columns)


class Axes(Record):
    """Hyperplanes in the projected space: a bit tells on which side of one a point lies."""

    normals: NDArray[np.float32]  # (cubes * bits, components)
    thresholds: NDArray[np.float32]
    n_cubes: int

    saved_as = SavedAs("cube_axes", normals="normals", thresholds="thresholds", n_cubes="n_cubes")

    def first(self, n_cubes: int) -> "Axes":
        count = len(self.normals) // self.n_cubes * n_cubes
        return Axes(self.normals[:count], self.thresholds[:count], n_cubes)

    def __call__(self, points: NDArray[np.float32]) -> NDArray[np.uint64]:
        heights = np.empty((len(points), len(self.normals)), np.float32)
        kernels.inner_products(frozen(points), self.normals, heights)
        return as_vertices(heights > self.thresholds, self.n_cubes)


class LearnedCubes(CoarseQuantizer):
    """Learned axes, and vertices in order of the query's distance to the mean of their rows."""

    vertices: Vertices
    axes: Axes
    router: CentroidQuantizer

    saved_as = SavedAs("learned_cubes", vertices="vertices", axes="axes", router="router")

    @property
    def n_bits(self) -> int:
        return len(self.axes.normals) // self.axes.n_cubes

    @property
    def by_centres(self) -> CentroidQuantizer:
        return self.router

    def probe(
        self, rows: Rows, points: Any, n_probes: int, in_order: bool = False
    ) -> NDArray[np.int32]:
        return self.router.probe(rows, points, n_probes, in_order)

    def place(self, rows: Rows, points: Any, origins: Any, n_copies: int) -> NDArray[np.int32]:
        return self.vertices.cells_of(self.axes(points))

    def cost(self, n_probes: int) -> float:
        return self.router.cost(n_probes)

    def check_against(self, cells: InvertedLists, n_columns: int) -> None:
        self.vertices.check_against(cells)
        self.router.check_against(cells, n_columns)
        self.axes.expect("normals", np.float32, len(self.axes.thresholds), cells.centroids.shape[1])
        self.axes.expect("thresholds", np.float32, None)
        self.require(self.axes.n_cubes == self.vertices.n_cubes, "the numbers of cubes disagree")
