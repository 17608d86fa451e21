"""Short queries under discrete Fréchet distance, by looking up grid curves (Psarros, 1.2.2).

For a radius, take a grid whose cells have ``eps`` times that diameter. Store each fitted curve
under every *grid curve* near it: a sequence of k cells that holds a curve within the radius of it.
A query of k vertices then hashes its own cells and reads one bucket, in time that depends on
neither the number nor the length of the fitted curves. The bucket has all curves within the radius,
and none beyond ``1 + eps`` times it.

A shorter query repeats its last vertex, which changes no Fréchet distance. A window only lengthens
distances, so the bucket misses nothing under one either.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.backend import Request
from ..._engine.core.results import Neighbors, Pairs
from ..._engine.core.space import Space
from ..._engine.lsh.sketches import scrambled
from ..._engine.lsh.tables import Buckets
from ..._engine.papers.candidates import Candidates, Lengths, every_pair, renumbered
from ..._engine.papers.construction import Construction
from ..._engine.papers.lattice import Lattice, bucket_entries, bucket_keys
from ..._engine.papers.radius_grid import by_radius_step, choose_radius_grid
from ..._engine.papers.size_limit import SizeLimit
from ..._engine.papers.work import count_work
from ..._engine.runtime.memory import frozen
from ..._engine.runtime.threads import Workers
from ..._engine.storage.records import SavedAs
from .._curves import Curves
from .._scan import CurveScan
from .._space import CurveSpace
from .kernels import hash_grid_curves

_RADIUS_RATIO = 2.0  # a coarse radius grid, as answers are exact anyway and each step is large

# The estimate of the table's size.
_BYTES_PER_ENTRY = 8
_BYTES_PER_CELL = 32  # of temporary arrays, while the cells of a ball are listed
_TYPICAL_RADIUS_STEPS = 4
_WARPING_FACTOR = 1.5  # about how many more sequences each inner vertex gives by warping
_MAX_ESTIMATED_LENGTH = 1000  # bounds the time of the estimate itself

# If the fitted curves are too long for queries, the default query length lies between these, and
# is the longest whose table takes no more than so many bytes.
_MIN_SHORTENED_LENGTH = 3
_MAX_SHORTENED_LENGTH = 32
_MAX_SHORTENED_BYTES = 2**28

# The buffer for one curve's grid curves. Whenever it fills up, the enumeration starts over.
_FIRST_CAPACITY = 2**16
_CAPACITY_GROWTH = 16


class CurveGrid(Construction):
    """``algorithm="grid"`` for curves: a table from grid curves to the fitted curves nearby."""

    query_length: int  # the most vertices that a query may have
    buckets: Buckets  # for all steps of the radius grid, which hash their grid curves differently
    n_entries: int

    algorithm = "grid"
    misses_nothing = True

    saved_as = SavedAs(
        "curve_grid", query_length="query_length", buckets="buckets", n_entries="n_entries"
    )

    @classmethod
    def build(
        cls,
        space: Any,
        eps: float,
        radius: float | None,
        query_length: int | None,
        rng: np.random.Generator,
        workers: Workers,
    ) -> "CurveGrid":
        """Fill the table, or raise as soon as it promises to be too large.

        The radius grid is aligned with ``radius``, the model's default for queries. Without a
        ``query_length``, it serves queries as long as the fitted curves, if that is affordable.
        """
        curves = space.curves
        query_length = query_length or _default_query_length(curves, eps)
        size_limit = _size_limit(curves, query_length)
        size_limit.require(_estimated_bytes(curves, eps, query_length))
        exact = CurveScan.with_lower_bounds(space)
        radius_grid = choose_radius_grid(space, exact, _RADIUS_RATIO, rng, through=radius)
        entries = []
        with workers.progress(len(curves), "grid curves", "curve") as advance:
            for number in rng.permutation(len(curves)):  # so that the first ones predict the size
                size_limit.begin_part()
                vertices = curves[number : number + 1].vertices
                for step, step_radius in enumerate(radius_grid):
                    lattice = _lattice(curves, step_radius, eps)
                    hashes = _grid_curves_near(vertices, lattice, step, query_length, size_limit)
                    entries.append(bucket_entries(hashes, np.uint64(number)))
                advance(1)
        table = np.concatenate(entries)
        table.sort()
        return cls(
            exact=exact,
            eps=eps,
            radius_grid=radius_grid,
            query_length=query_length,
            buckets=Buckets(table[None]),
            n_entries=len(table),
        )

    def nearest(self, space: Space, queries: Curves, k: int, request: Request) -> Neighbors:
        self._require_short(queries)
        return super().nearest(space, queries, k, request)

    def within(self, space: Space, queries: Curves, radii: NDArray[Any], request: Request) -> Pairs:
        self._require_short(queries)
        return super().within(space, queries, radii, request)

    def ball_candidates(self, space: CurveSpace, queries: Curves, radii: Lengths) -> Candidates:
        """The bucket of each query's own grid curve, or all curves for a radius above all steps."""
        # Each query's vertices, with the last repeated to fill all slots.
        vertex_of_slot = np.minimum(np.arange(self.query_length), queries.lengths[:, None] - 1)
        vertex_positions = queries.starts[:-1, None] + vertex_of_slot
        for step, owners in by_radius_step(self.radius_grid, radii):
            if step == len(self.radius_grid):
                yield from every_pair(owners, np.arange(len(space)))
                continue
            lattice = _lattice(space.curves, self.radius_grid[step], self.eps)
            cells = lattice.cell_of(queries.vertices[vertex_positions[owners].ravel()])
            cells_by_slot = cells.reshape(len(owners), -1).T
            hashes = _hash_terms(cells_by_slot, step, self.query_length).sum(axis=0)
            count_work(cells=len(owners))
            yield from renumbered(self.buckets.candidates(bucket_keys(hashes)), owners)

    def _require_short(self, queries: Curves) -> None:
        if queries.longest > self.query_length:
            raise ValueError(
                f"Curve {queries.lengths.argmax()} has {queries.longest} vertices, but this "
                f"model's grid serves queries up to a limit of {self.query_length}. Simplify the "
                "queries, fit with a larger max_query_length, or use algorithm='auto'."
            )

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.buckets.expect("entries", np.uint64, 1, self.n_entries)
        self.buckets.check_ids(len(space))


def _lattice(fitted: Curves, radius: float, eps: float) -> Lattice:
    """The grid for one radius. Its origin is the first fitted vertex, so it need not be saved."""
    return Lattice(fitted.vertices[0], radius, eps)


def _size_limit(curves: Curves, query_length: int) -> SizeLimit:
    what = f"algorithm='grid' on {len(curves):,} curves, for queries of {query_length} vertices,"
    return SizeLimit.of_memory(what, "Lower max_query_length, raise eps", len(curves))


def _estimated_bytes(curves: Curves, eps: float, query_length: int) -> float:
    """The size of the table, or of the temporary arrays for a single ball if those are larger."""
    lattice = _lattice(curves, 1.0, eps)  # any radius has as many cells
    n_slots = min(query_length, _MAX_ESTIMATED_LENGTH)
    # A product overflows to inf, where ``**`` would raise.
    n_sequences = math.prod([lattice.cells_per_ball * _WARPING_FACTOR] * n_slots)
    # The first and the last vertex cannot warp.
    n_entries = len(curves) * _TYPICAL_RADIUS_STEPS * n_sequences / _WARPING_FACTOR**2
    box_bytes = _BYTES_PER_CELL * curves.shape[1] * lattice.cells_per_box
    return max(_BYTES_PER_ENTRY * n_entries, box_bytes)


def _default_query_length(curves: Curves, eps: float) -> int:
    """The length of the longest fitted curve if its table fits in memory, or else a shorter one."""
    length = curves.longest
    if _estimated_bytes(curves, eps, length) > _size_limit(curves, length).limit:
        length = min(length, _MAX_SHORTENED_LENGTH)
        while (
            length > _MIN_SHORTENED_LENGTH
            and _estimated_bytes(curves, eps, length) > _MAX_SHORTENED_BYTES
        ):
            length -= 1
    return length


def _hash_terms(cells: NDArray[np.uint64], step: int, n_slots: int) -> NDArray[np.uint64]:
    """What a cell adds to the hash of a grid curve in each slot, at one step of the radius grid.

    ``cells`` holds the hashes of cells, in one row per slot or a single row for all. The result has
    one row per slot.
    """
    slot_numbers = np.arange(step * n_slots, (step + 1) * n_slots, dtype=np.uint64)
    salts = scrambled(slot_numbers + np.uint64(1))
    return scrambled(cells + salts[:, None])


def _grid_curves_near(
    vertices: NDArray[np.floating], lattice: Lattice, step: int, n_slots: int, size_limit: SizeLimit
) -> NDArray[np.uint64]:
    """The hashes of all grid curves of ``n_slots`` cells near the curve with these vertices.

    They are charged to the size limit.
    """
    n_occupied_cells = len(np.unique(lattice.cell_of(vertices)))
    if n_occupied_cells > n_slots * lattice.cells_per_box:  # so few balls cannot cover the curve
        return np.empty(0, np.uint64)
    cells, is_near = _free_space(vertices, lattice, size_limit)
    hash_terms = frozen(_hash_terms(cells, step, n_slots))
    capacity = _FIRST_CAPACITY
    while True:
        reached, can_finish = np.zeros((2, n_slots, len(vertices)), bool)
        chosen_cells = np.empty(n_slots, np.int64)
        out = np.empty(capacity, np.uint64)
        count = hash_grid_curves(is_near, hash_terms, reached, can_finish, chosen_cells, out)
        n_bytes = _BYTES_PER_ENTRY * count
        is_complete = count < capacity
        if is_complete or n_bytes > size_limit.remaining:
            size_limit.spend(n_bytes)  # raises in the second case
            return out[:count]
        n_affordable = int(size_limit.remaining / _BYTES_PER_ENTRY)
        capacity = min(_CAPACITY_GROWTH * capacity, n_affordable + 1)


def _free_space(
    vertices: NDArray[np.floating], lattice: Lattice, size_limit: SizeLimit
) -> tuple[NDArray[np.uint64], NDArray[np.bool_]]:
    """The hashes of the cells near any vertex, and whether each cell is near each vertex."""
    size_limit.require(_BYTES_PER_CELL * len(vertices) * lattice.cells_per_ball)
    vertex_of_pair, cell_hashes = lattice.cells_near(vertices)
    cells, cell_of_pair = np.unique(cell_hashes, return_inverse=True)
    size_limit.require(len(cells) * len(vertices))
    is_near = np.zeros((len(cells), len(vertices)), bool)
    is_near[cell_of_pair, vertex_of_pair] = True
    return cells, frozen(is_near)
