"""The grid over a net, for doubling data (Anagnostopoulos, Emiris and Psarros, section 5.2).

A ball holds few centres of a net, however many rows it holds: about 2 to the doubling dimension per
halving of the spacing. So the projection need only keep that many apart, and its dimension follows
the doubling dimension instead of ``log n``.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.subsets import subsets_of
from ..._engine.balls.index import Ball
from ..._engine.core.backend import Request
from ..._engine.core.results import runs
from ..._engine.core.space import Space
from ..._engine.exact.brute import Brute
from ..._engine.papers.candidates import PAIRS_AT_ONCE, Candidates, Ids, Lengths, renumbered
from ..._engine.papers.radius_grid import by_radius_step, choose_radius_grid
from ..._engine.runtime.threads import Workers, chunks
from ..._engine.storage.records import Record, SavedAs
from ..._engine.storage.rows import Rows
from ..._engine.subsets.greedy_net import GreedyNet
from .grid import OccupiedCells, grid_dimension, require_memory_for_grids
from .random_projection import ProjectedConstruction, RandomProjection

_NET_SPACING = 1 / 8  # in units of eps times the radius
_ROUNDING_FACTOR = 1 + 1e-9  # widens the ball in which a centre must lie
# Working constants, as the theorem's are asymptotic: the projection has so many dimensions per
# doubling dimension, and a few more.
_COMPONENTS_PER_DIMENSION = 3
_EXTRA_COMPONENTS = 2
_CAUCHY_FACTOR = 2  # times as many Cauchy components, as each tells less
# The sample from which the doubling dimension is estimated.
_N_HILL_ROWS = 64
_N_HILL_NEIGHBOURS = 20


class _RowsByCentre(NamedTuple):
    """The rows that the centre ``c`` covers are the ``sizes[c]`` ids from ``starts[c]`` on."""

    ids: Ids
    starts: Ids
    sizes: Ids


class GriddedNet(Record):
    """A net of the rows for one radius, with its centres in a grid. Centres are fitted rows."""

    grid: OccupiedCells
    centre_of: NDArray[np.int32]  # for each row, the id of the centre that covers it
    covering_radius: float  # no row is further from its centre, as a length in the frame

    saved_as = SavedAs("gridded_net", grid="grid", centre_of="centre_of", covering_radius="cover")

    @functools.cached_property
    def _rows_by_centre(self) -> _RowsByCentre:
        sizes = np.bincount(self.centre_of, minlength=len(self.centre_of))
        ids = np.argsort(self.centre_of, kind="stable")
        return _RowsByCentre(ids=ids, starts=np.cumsum(sizes) - sizes, sizes=sizes)

    def ball_candidates(
        self, space: Space, projection: RandomProjection, queries: Rows, radii: Lengths
    ) -> Candidates:
        """The rows of the centres that the grid lists and that prove near enough when measured."""
        # A row in the ball has its centre within the covering radius of the ball.
        widened = projection.projected_radii(radii) + self.covering_radius
        covered = self._rows_by_centre
        projected = projection.project(queries)
        for owners, centres in self.grid.ball_candidates(projection, projected, widened):
            lengths = projection.projected_radii(space.measure(queries, owners, centres))
            is_near = lengths <= widened[owners] * _ROUNDING_FACTOR
            near_centres = centres[is_near]
            sizes = covered.sizes[near_centres]
            ids = covered.ids[runs(covered.starts[near_centres], sizes)]
            yield owners[is_near].repeat(sizes), ids


def _doubling_dimension(space: Space, rng: np.random.Generator) -> float:
    """Estimate it from the growth of small balls, by the Hill estimate of Levina and Bickel."""
    queries = space.rows[rng.permutation(len(space))[:_N_HILL_ROWS]]
    k = min(len(space), _N_HILL_NEIGHBOURS + 1)  # the first is the row itself
    distances = Brute().nearest(space, queries, k, Request()).distances[:, 1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        log_ratios = np.log(distances[:, -1:] / distances[:, :-1]) / space.metric.degree
    log_ratios = log_ratios[np.isfinite(log_ratios)]
    return float(1 / log_ratios.mean()) if log_ratios.any() else 1.0


def _build_nets(
    space: Space,
    projection: RandomProjection,
    radius_grid: tuple[float, ...],
    eps: float,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[GriddedNet, ...]:
    """One exact net per radius. Each is a net of the centres of the one before."""
    subsets = subsets_of(space.uncompiled(), "auto", rng, workers)
    projected = projection.project(space.rows)
    ids = np.arange(len(space))
    no_centres = ids[:0]
    # Before the first net, every row is its own centre.
    centres = ids
    centre_of = ids
    nets = []
    with workers.progress(len(radius_grid), "nets", "net") as advance:
        for radius in radius_grid:
            spacing = radius * (eps * _NET_SPACING) ** space.metric.degree
            net = GreedyNet(subsets, Ball(spacing, recall=1.0), rng)
            centres = net.extend(no_centres, centres)
            centre_of = net.covering.centre_of[centre_of]
            to_centres = space.measure(space.rows.table, ids, centre_of)[centre_of != ids]
            covering_radius = projection.projected_radius(to_centres.max(initial=0))
            diameter = eps * projection.projected_radius(radius)
            grid = OccupiedCells.of(projection, projected[centres], centres, diameter)
            nets.append(GriddedNet(grid, centre_of.astype(np.int32), covering_radius))
            advance(1)
    return tuple(nets)


class NetGrid(ProjectedConstruction):
    """``algorithm="net_grid"``: a gridded net for each step of the radius grid."""

    nets: tuple[GriddedNet, ...]

    algorithm = "net_grid"

    saved_as = SavedAs("net_grid", nets="nets")

    @classmethod
    def build(
        cls,
        space: Space,
        eps: float,
        n_components: int | None,
        rng: np.random.Generator,
        workers: Workers,
    ) -> "NetGrid":
        """Build the nets and their grids.

        By default the projection's dimension follows the estimated doubling dimension, up to that
        of the plain grid.
        """
        factor = 1 if space.metric.is_euclidean else _CAUCHY_FACTOR
        max_components = n_components or factor * grid_dimension(len(space))
        require_memory_for_grids(cls.algorithm, space, max_components)
        if n_components is None:
            dimension = _doubling_dimension(space, rng)
            wanted = math.ceil(_COMPONENTS_PER_DIMENSION * dimension + _EXTRA_COMPONENTS)
            n_components = min(factor * wanted, max_components)
        projection = RandomProjection.draw(space, n_components, rng)
        radius_grid = choose_radius_grid(space, Brute(), 1 + eps, rng)
        return cls(
            exact=Brute(),
            eps=eps,
            radius_grid=radius_grid,
            projection=projection,
            nets=_build_nets(space, projection, radius_grid, eps, rng, workers),
        )

    def ball_candidates(self, space: Space, queries: Rows, radii: Lengths) -> Candidates:
        # A net serves any radius, so the last takes all larger balls too.
        for step, of_step in by_radius_step(self.radius_grid[:-1], radii):
            net = self.nets[step]
            # The grid sizes its batches by centres, but those may bring in all rows.
            for part in chunks(len(of_step), PAIRS_AT_ONCE // len(space)):
                owners = of_step[part]
                listed = net.ball_candidates(space, self.projection, queries[owners], radii[owners])
                yield from renumbered(listed, owners)

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.require(len(self.nets) == len(self.radius_grid), "a radius has no net")
        for net in self.nets:
            net.grid.check_against(space, self.projection)
            net.expect("centre_of", np.int32, len(space))
