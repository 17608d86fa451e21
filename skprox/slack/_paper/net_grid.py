"""The grid over a net, for doubling data (Anagnostopoulos, Emiris and Psarros, section 5.2).

A ball holds few points of a net, however many rows it holds: about 2 to the doubling dimension per
halving of the spacing. So the projection need only keep that many apart, and its dimension follows
the doubling dimension instead of ``log n``.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.subsets import subsets_of
from ..._engine.core.backend import Request
from ..._engine.core.results import runs
from ..._engine.core.space import Space
from ..._engine.exact.brute import Brute
from ..._engine.papers.construction import (
    PAIRS_AT_ONCE,
    Candidates,
    Construction,
    Lengths,
    by_grid_step,
    radius_grid,
)
from ..._engine.runtime.threads import Workers, chunks
from ..._engine.storage.records import Record, SavedAs
from ..._engine.storage.rows import Rows
from ..._engine.subsets.greedy_net import GreedyNet
from .grid import OccupiedCells, grid_dimension, require_room
from .random_projection import RandomProjection

_SPACING = 1 / 8  # of the net, in units of eps times the radius
_CAUCHY_FACTOR = 2  # more dimensions, as each tells less


class GriddedNet(Record):
    grid: OccupiedCells  # of the centres
    centre_of: NDArray[np.int32]
    cover: float  # no row is further from its centre, in the units of the frame

    saved_as = SavedAs("gridded_net", grid="grid", centre_of="centre_of", cover="cover")

    @functools.cached_property
    def members(self) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
        """The rows by centre, and where each centre's run starts and how long it is."""
        sizes = np.bincount(self.centre_of, minlength=len(self.centre_of))
        return np.argsort(self.centre_of, kind="stable"), np.cumsum(sizes) - sizes, sizes

    def near(
        self, space: Space, shadow: RandomProjection, queries: Rows, radii: Lengths
    ) -> Candidates:
        """The rows of the centres that prove to be near."""
        reach, (rows, starts, sizes) = shadow.lengths(radii) + self.cover, self.members
        for owners, centres in self.grid.near(shadow, shadow.cast(queries), reach):
            lengths = shadow.lengths(space.measure(queries, owners, centres))
            is_near = lengths <= reach[owners] * (1 + 1e-9)
            owners, centres = owners[is_near], centres[is_near]
            yield owners.repeat(sizes[centres]), rows[runs(starts[centres], sizes[centres])]


def doubling_dimension(space: Space, rng: np.random.Generator) -> float:
    """Estimated from the growth of small balls: the Hill estimate of Levina and Bickel."""
    queries = space.rows[rng.permutation(len(space))[:64]]
    found = Brute().nearest(space, queries, min(len(space), 21), Request()).distances[:, 1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(found[:, -1:] / found[:, :-1]) / space.metric.degree
    logs = logs[np.isfinite(logs)]
    return float(1 / logs.mean()) if logs.any() else 1.0


class NetGrid(Construction):
    shadow: RandomProjection
    nets: tuple[GriddedNet, ...]  # one per rung

    algorithm = "net_grid"

    saved_as = SavedAs("net_grid", shadow="shadow", nets="nets")

    @property
    def n_components(self) -> int:
        return len(self.shadow.axes)

    @classmethod
    def build(
        cls,
        space: Space,
        eps: float,
        n_components: int | None,
        rng: np.random.Generator,
        workers: Workers,
    ) -> "NetGrid":
        factor = 1 if space.metric.is_euclidean else _CAUCHY_FACTOR
        most = n_components or factor * grid_dimension(len(space))
        require_room(cls.algorithm, space, most)
        if n_components is None:
            n_components = min(factor * math.ceil(3 * doubling_dimension(space, rng) + 2), most)
        shadow = RandomProjection.draw(space, n_components, rng)
        ladder = radius_grid(space, Brute(), 1 + eps, rng)
        subsets = subsets_of(space.uncompiled(), "auto", rng, workers)
        shadows = shadow.cast(space.rows)
        rows = centres = centre_of = np.arange(len(space))
        nets = []
        with workers.progress(len(ladder), "nets", "net") as advance:
            for radius in ladder:  # each net thins out the one below
                spacing = radius * (eps * _SPACING) ** space.metric.degree
                net = GreedyNet(subsets, spacing, 0.0, 1.0, rng)
                centres, centre_of = net.extend(rows[:0], centres), net.centre_of[centre_of]
                gaps: Any = space.measure(space.rows.table, rows, centre_of)[centre_of != rows]
                cover = float(shadow.lengths(gaps.max(initial=0)))
                diameter = eps * float(shadow.lengths(radius))
                grid = OccupiedCells.of(shadow, shadows[centres], centres, diameter)
                nets.append(GriddedNet(grid, centre_of.astype(np.int32), cover))
                advance(1)
        return cls(Brute(), eps, ladder, shadow, tuple(nets))

    def near(self, space: Space, queries: Rows, radii: Lengths) -> Candidates:
        for rung, some in by_grid_step(
            self.ladder[:-1], radii
        ):  # the top net serves larger balls too
            for part in chunks(len(some), PAIRS_AT_ONCE // len(space)):
                few = some[part]
                for owners, ids in self.nets[rung].near(
                    space, self.shadow, queries[few], radii[few]
                ):
                    yield few[owners], ids

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.require(len(self.nets) == len(self.ladder), "a rung has no net")
        for net in self.nets:
            net.grid.check_against(space, self.shadow)
            net.expect("centre_of", np.int32, len(space))
