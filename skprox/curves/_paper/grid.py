"""Short queries under discrete Fréchet distance, by looking up grid curves (Psarros, 1.2.2).

For a radius, take a grid whose cells have ``eps`` times that diameter. Store each fitted curve
under every sequence of k cells that holds a curve within the radius of it. A query of k vertices
then names its cells and reads one bucket, in time that depends on neither the number nor the length
of the fitted curves. The bucket has all curves within the radius, and none beyond ``1 + eps`` times
it.

A shorter query repeats its last vertex, which changes no Fréchet distance. A window only lengthens
distances, so the bucket misses nothing under one either.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.backend import Request
from ..._engine.core.results import KEY_SHIFT, Neighbors, Pairs
from ..._engine.core.space import Space
from ..._engine.lsh.families import scrambled
from ..._engine.lsh.tables import Buckets
from ..._engine.papers.construction import (
    Candidates,
    Construction,
    Lengths,
    by_grid_step,
    every_pair,
    radius_grid,
    renamed,
)
from ..._engine.papers.lattice import Lattice, names_of
from ..._engine.papers.size_limit import SizeLimit
from ..._engine.runtime.memory import frozen
from ..._engine.runtime.threads import Workers
from ..._engine.storage.records import SavedAs
from .._curves import Curves
from .._scan import CurveScan
from .kernels import grid_curves

_STEP = 2.0  # of the ladder: answers are exact anyway, and rungs are large
_TYPICAL_RUNGS = 4
_WARPINGS = 1.5  # about how many more sequences each inner vertex gives by pausing or skipping
_MIN_CHOSEN_LENGTH, _SHORTENED_BYTES = 3, 2**28


class CurveGrid(Construction):
    query_length: int
    buckets: Buckets  # of all rungs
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
        length, size_limit = _affordable_length(space.curves, eps, query_length)
        curves, exact = space.curves, CurveScan.pruning(space)
        through = radius if radius and 1e-300 < radius < 1e300 else 1.0
        ladder = radius_grid(space, exact, _STEP, rng, through)
        entries = []
        with workers.progress(len(curves), "grid curves", "curve") as advance:
            for number in rng.permutation(len(curves)):
                size_limit.begin_part()
                vertices = curves[number : number + 1].vertices
                for rung, rung_radius in enumerate(ladder):
                    lattice = Lattice(curves.vertices[0], rung_radius, eps)
                    names = _sequences_near(vertices, lattice, rung, length, size_limit)
                    entries.append(names >> KEY_SHIFT << KEY_SHIFT | np.uint64(number))
                advance(1)
        table = np.concatenate(entries)
        table.sort()
        return cls(exact, eps, ladder, length, Buckets(table[None]), len(table))

    def nearest(self, space: Space, queries: Curves, k: int, request: Request) -> Neighbors:
        return super().nearest(space, self._short(queries), k, request)

    def within(self, space: Space, queries: Curves, radii: NDArray[Any], request: Request) -> Pairs:
        return super().within(space, self._short(queries), radii, request)

    def near(self, space: Any, queries: Curves, radii: Lengths) -> Candidates:
        steps = np.minimum(np.arange(self.query_length), queries.lengths[:, None] - 1)
        places = queries.starts[:-1, None] + steps
        for rung, some in by_grid_step(self.ladder, radii):
            if rung == len(self.ladder):
                yield from every_pair(some, np.arange(len(space)))
                continue
            lattice = Lattice(space.curves.vertices[0], self.ladder[rung], self.eps)
            names = names_of(lattice.cells(queries.vertices[places[some].ravel()]))
            words = _words(names.reshape(len(some), -1).T, rung, self.query_length)
            yield from renamed(
                self.buckets.candidates(words.sum(axis=0)[:, None] >> KEY_SHIFT), some
            )

    def _short(self, queries: Curves) -> Curves:
        if queries.longest > self.query_length:
            raise ValueError(
                f"Curve {queries.lengths.argmax()} has {queries.longest} vertices, but this "
                f"model's grid serves queries up to a limit of {self.query_length}. Simplify the "
                "queries, fit with a larger max_query_length, or use algorithm='auto'."
            )
        return queries

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.buckets.expect("entries", np.uint64, 1, self.n_entries)
        self.buckets.check_ids(len(space))


def _affordable_length(curves: Curves, eps: float, wanted: int | None) -> tuple[int, SizeLimit]:
    """The length wanted, or else that of the fitted curves, or else a shorter one that fits."""
    lattice = Lattice(curves.vertices[0], 1.0, eps)

    def n_bytes(length: int) -> float:
        factors = [lattice.cells_per_ball * _WARPINGS] * min(length, 1000)
        stored = len(curves) * _TYPICAL_RUNGS * math.prod(factors) / _WARPINGS**2
        return 8 * max(stored, 4 * curves.shape[1] * lattice.cells_per_box)

    def size_limit(length: int) -> SizeLimit:
        what = f"algorithm='grid' on {len(curves):,} curves, for queries of {length} vertices,"
        return SizeLimit.of_memory(what, "Lower max_query_length, raise eps", len(curves))

    length = wanted or curves.longest
    if wanted is None and n_bytes(length) > size_limit(length).limit:
        length = min(length, 32)
        while length > _MIN_CHOSEN_LENGTH and n_bytes(length) > _SHORTENED_BYTES:
            length -= 1
    size_limit(length).require(n_bytes(length))
    return length, size_limit(length)


def _words(names: NDArray[np.uint64], rung: int, length: int) -> NDArray[np.uint64]:
    """What each cell adds to a sequence's name at each step."""
    salts = scrambled(np.arange(rung * length, (rung + 1) * length, dtype=np.uint64) + np.uint64(1))
    return scrambled(names + salts[:, None])


def _sequences_near(
    vertices: NDArray[Any], lattice: Lattice, rung: int, length: int, size_limit: SizeLimit
) -> NDArray[np.uint64]:
    n_homes = len(np.unique(names_of(lattice.cells(vertices))))
    if n_homes > length * lattice.cells_per_box:  # so few balls cannot cover the curve
        return np.empty(0, np.uint64)
    size_limit.require(32 * len(vertices) * lattice.cells_per_ball)
    owners, names = lattice.cells_near(vertices)
    names, cells = np.unique(names, return_inverse=True)
    size_limit.require(len(names) * len(vertices))
    near = np.zeros((len(names), len(vertices)), bool)
    near[cells, owners] = True
    near, words, room = frozen(near), frozen(_words(names, rung, length)), 2**16
    while True:
        reached, can_end = np.zeros((2, length, len(vertices)), bool)
        out = np.empty(room, np.uint64)
        count = grid_curves(near, words, reached, can_end, np.empty(length, np.int64), out)
        if count < room or 8 * count > size_limit.left:
            size_limit.spend(8 * count)
            return out[:count]
        room = min(16 * room, int(size_limit.left / 8) + 1)
