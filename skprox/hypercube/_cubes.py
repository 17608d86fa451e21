"""Random cubes as coarse quantizers: each occupied vertex is an inverted list.

A row's bits in a cube name its vertex there, and it has one list assignment in each cube.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr

from .._engine.core.space import Space
from .._engine.ivf.lists import Assignments, InvertedLists, Vectors
from .._engine.ivf.quantizer import CoarseQuantizer
from .._engine.ivf.scanner import Counts, Probes
from .._engine.lsh.families import LARGEST_WIDTH, HashFunctions, collision_rate
from .._engine.lsh.sketches import scrambled
from .._engine.metrics.metric import Metric
from .._engine.papers.work import count_work
from .._engine.runtime.memory import frozen
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import Rows
from .._kernels.simd.isa import LANES
from ._kernels import vertices as kernels

MAX_BITS = 64

RowVertices = NDArray[np.uint64]  # (rows, cubes): each row's vertex in each cube

_N_RANDOM_PAIRS = 4096  # on which a cube is sized
# Of a bucket, in typical distances between rows. Narrower ones flip many bits between neighbours.
_WIDTH = 2.0
_MOST_NARROWING = 0.3  # of that, for a cube of few bits, most of which would else be constant
_COST_PER_VERTEX = 0.4  # of its Hamming distance to a query


def flip_rate(
    metric: Metric, distances: NDArray[np.float64], width: float, are_binary: bool
) -> NDArray[np.float64]:
    """The chance that one bit differs between two rows this far apart."""
    differ = np.clip(1 - collision_rate(metric, distances, width), 0, 1)
    # Unequal values of a function that is not binary get the same bit half the time.
    return differ if are_binary else differ / 2


def width_and_bits(
    space: Space, n_bits: int | None, are_binary: bool, rng: np.random.Generator
) -> tuple[float, int]:
    """The bucket width of a random cube, and its dimension.

    The thesis takes ``log2 n`` bits, so that a vertex holds about one row. That supposes that each
    bit halves the rows, which a bit of a wide bucket does not. So the cube gets as many bits as it
    takes for two random rows to agree in all with chance ``1 / n``. If ``n_bits`` is set to
    fewer, the buckets narrow in proportion.
    """
    ids, others = rng.integers(len(space), size=(2, _N_RANDOM_PAIRS))
    distances = space.measure_among(ids, others[:, None]).ravel()
    typical = np.quantile(distances[distances > 0], 0.5, method="lower") if distances.any() else 1.0
    width = min(_WIDTH * float(space.metric.as_length(np.asarray(typical))), LARGEST_WIDTH)
    flips = float(flip_rate(space.metric, np.array([typical]), width, are_binary)[0])
    worth_of_a_bit = -math.log2(1 - min(flips, 1 / 2))
    needed = math.log2(max(len(space), 2))
    is_enough = MAX_BITS * worth_of_a_bit > needed
    wanted = math.ceil(needed / worth_of_a_bit) if is_enough else MAX_BITS
    n_bits = n_bits or wanted
    return width * float(np.clip(n_bits / wanted, _MOST_NARROWING, 1)), n_bits


def as_vertices(bits: NDArray[np.bool_], n_cubes: int) -> RowVertices:
    """Each row's vertex in each cube, from its bits in all cubes, one cube after the other."""
    packed = np.packbits(bits.reshape(len(bits), n_cubes, -1), axis=2, bitorder="little")
    padded = np.zeros((len(bits), n_cubes, MAX_BITS // 8), np.uint8)
    padded[..., : packed.shape[2]] = packed
    return padded.view(np.uint64)[..., 0]


def nearest_vertices(
    vertices: NDArray[np.uint64],
    starts: NDArray[np.int64],
    own: RowVertices,
    count: int,
    margins: Counts = MAX_BITS,
) -> NDArray[np.int32]:
    """The positions of the ``count`` vertices nearest to each row's own, by Hamming distance.

    ``starts`` tells where each cube's vertices begin, and where the last end. A vertex that is
    further than the nearest by more than the row's margin gives -1.
    """
    out = np.empty((len(own), count), np.int32)
    each_margin = np.full(len(own), margins, np.int64)
    scratch = np.empty(len(vertices) + LANES, np.int8)
    kernels.nearest_vertices(
        frozen(vertices), frozen(starts), frozen(own), each_margin, scratch, out
    )
    return out


class Vertices(Record):
    """The vertices that have a list. A row on any other joins the nearest of its cube."""

    vertices: NDArray[np.uint64]  # of each list, ascending within a cube
    starts: NDArray[np.int64]  # the first list of each cube, and then the number of lists

    saved_as = SavedAs("vertices", vertices="vertices", starts="starts")

    @classmethod
    def most_used(cls, own: RowVertices, limit: int) -> "Vertices":
        """Per cube, up to ``limit`` of the vertices that hold the most of these rows."""
        kept = []
        for column in own.T:
            vertices, counts = np.unique(column, return_counts=True)
            # Most counts tie. In order of value, the vertices kept would all lie on one face.
            most_used_first = np.lexsort((scrambled(vertices), -counts))
            kept.append(np.sort(vertices[most_used_first[:limit]]))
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
        return self._nearest_vertices(rows, n_probes)

    def route_within(
        self, rows: Rows, radii: NDArray[np.float64], confidence: float, n_probes: int
    ) -> Probes:
        """``route``, but only as far as holds a row within each radius with this confidence."""
        functions = self.functions
        rates = flip_rate(functions.metric, radii, functions.width, self.are_binary)
        counts = np.arange(self.n_bits)[:, None]
        most_flips = np.sum(bdtr(counts, self.n_bits, rates) < confidence, axis=0)
        # The row has joined the listed vertex nearest to its own. By the triangle inequality, that
        # is further from the query than the query's nearest by at most twice the flipped bits.
        return self._nearest_vertices(rows, n_probes, margins=2 * most_flips)

    def _nearest_vertices(self, rows: Rows, count: int, margins: Counts = MAX_BITS) -> Probes:
        own = self._own_vertices(rows)
        count_work(cells=len(own) * len(self.vertices), hashes=len(own) * self.functions.count)
        return nearest_vertices(self.vertices.vertices, self.vertices.starts, own, count, margins)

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
