"""Random cubes as coarse quantizers: each occupied vertex is an inverted list.

A row's bits in a cube name its vertex there, and it has one list assignment in each cube.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from .._engine.ivf.lists import Assignments, InvertedLists, Vectors
from .._engine.ivf.quantizer import CoarseQuantizer
from .._engine.ivf.scanner import Probes
from .._engine.lsh.families import HashFunctions
from .._engine.runtime.memory import frozen
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import Rows
from .._kernels.simd.isa import LANES
from ._kernels import vertices as kernels

MAX_BITS = 64

RowVertices = NDArray[np.uint64]  # (rows, cubes): each row's vertex in each cube

_LEAST_KEPT_DIVISOR = 8  # of the limit on vertices, one part in so many is kept however little used
_COST_PER_VERTEX = 0.4  # of its Hamming distance to a query


def as_vertices(bits: NDArray[np.bool_], n_cubes: int) -> RowVertices:
    """Each row's vertex in each cube, from its bits in all cubes, one cube after the other."""
    packed = np.packbits(bits.reshape(len(bits), n_cubes, -1), axis=2, bitorder="little")
    padded = np.zeros((len(bits), n_cubes, MAX_BITS // 8), np.uint8)
    padded[..., : packed.shape[2]] = packed
    return padded.view(np.uint64)[..., 0]


def nearest_vertices(
    vertices: NDArray[np.uint64], starts: NDArray[np.int64], own: RowVertices, count: int
) -> NDArray[np.int32]:
    """The positions of the ``count`` vertices nearest to each row's own, by Hamming distance.

    ``starts`` tells where each cube's vertices begin, and where the last end.
    """
    out = np.empty((len(own), count), np.int32)
    scratch = np.empty(len(vertices) + LANES, np.int8)
    kernels.nearest_vertices(frozen(vertices), frozen(starts), frozen(own), scratch, out)
    return out


class Vertices(Record):
    """The vertices that have a list. A row on any other joins the nearest of its cube."""

    vertices: NDArray[np.uint64]  # of each list, ascending within a cube
    starts: NDArray[np.int64]  # the first list of each cube, and then the number of lists

    saved_as = SavedAs("vertices", vertices="vertices", starts="starts")

    @classmethod
    def most_used(cls, own: RowVertices, limit: int, fewest: int) -> "Vertices":
        """Per cube, up to ``limit`` of the vertices that hold ``fewest`` of these rows or more."""
        kept = []
        for column in own.T:
            vertices, counts = np.unique(column, return_counts=True)
            n_well_used = int(np.count_nonzero(counts >= fewest))
            n_kept = min(max(n_well_used, limit // _LEAST_KEPT_DIVISOR, 1), limit)
            most_used_first = np.argsort(-counts, kind="stable")
            kept.append(np.sort(vertices[most_used_first[:n_kept]]))
        return cls(np.concatenate(kept), np.cumsum([0, *map(len, kept)]))

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def n_cubes(self) -> int:
        return len(self.starts) - 1

    def lists_of(self, own: RowVertices) -> Assignments:
        """Each row's list in each cube."""
        assignments = np.empty(own.shape, np.int32)
        for cube, (start, stop) in enumerate(itertools.pairwise(self.starts)):
            known = self.vertices[start:stop]
            wanted = own[:, cube]
            places = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
            strays = np.flatnonzero(known[places] != wanted)
            one_cube = np.array([0, len(known)])
            places[strays] = nearest_vertices(known, one_cube, wanted[strays, None], 1)[:, 0]
            assignments[:, cube] = start + places
        return assignments

    def check_against(self, lists: InvertedLists) -> None:
        self.expect("vertices", np.uint64, len(lists))
        self.expect("starts", np.int64, None)
        is_whole = self.starts[0] == 0 and self.starts[-1] == len(lists)
        self.require(is_whole and np.all(np.diff(self.starts) > 0), "a cube has no vertex")


class RandomCubes(CoarseQuantizer):
    """Avarikioti's cube: a bit per hash function, and probes in order of Hamming distance."""

    reads_rows = True

    vertices: Vertices
    functions: HashFunctions
    are_binary: bool  # whether the functions have only two values, which are then the bits

    saved_as = SavedAs(
        "random_cubes", vertices="vertices", functions="functions", are_binary="are_binary"
    )

    @property
    def n_cubes(self) -> int:
        return self.vertices.n_cubes

    @property
    def n_bits(self) -> int:
        return self.functions.count // self.n_cubes

    def route(self, rows: Rows, vectors: Vectors, n_probes: int, in_order: bool = False) -> Probes:
        own = self._own_vertices(rows)
        return nearest_vertices(self.vertices.vertices, self.vertices.starts, own, n_probes)

    def assign(
        self, rows: Rows, vectors: Vectors, centroids: Vectors, n_assignments: int
    ) -> Assignments:
        return self.vertices.lists_of(self._own_vertices(rows))

    def _own_vertices(self, rows: Rows) -> RowVertices:
        return as_vertices(self.functions.bits(rows, self.are_binary), self.n_cubes)

    def cost(self, n_probes: int) -> float:
        return _COST_PER_VERTEX * len(self.vertices)

    def check_against(self, lists: InvertedLists, n_columns: int) -> None:
        self.vertices.check_against(lists)
        self.functions.check_against(n_columns)
