"""The grid over a net, for doubling data (Anagnostopoulos, Emiris and Psarros, section 5.2).

A ball holds few centres of a net, however many rows it holds: about 2 to the doubling dimension per
halving of the spacing. So the projection need only keep that many apart, and its dimension follows
the doubling dimension instead of ``log n``.

A centre is a fitted row, and so an answer in its own right. The rows that it covers are measured
only if one of them might be ``1 + eps`` times as near as the answer.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.subsets import subsets_of
from ..._engine.balls.index import Ball
from ..._engine.core.backend import Request
from ..._engine.core.results import Neighbors, Pairs, nearest_of_batches, runs
from ..._engine.core.space import Space
from ..._engine.exact.brute import Brute
from ..._engine.papers.candidates import (
    PAIRS_AT_ONCE,
    Candidates,
    Ids,
    Lengths,
    measured,
    renumbered,
)
from ..._engine.papers.radius_grid import by_radius_step, choose_radius_grid, sample_nearest
from ..._engine.papers.random_projection import RandomProjection
from ..._engine.runtime.threads import Workers, chunks
from ..._engine.storage.records import Record, SavedAs
from ..._engine.storage.rows import Rows
from ..._engine.subsets.greedy_net import GreedyNet
from .grid import OccupiedCells, ProjectedConstruction, grid_dimension, require_memory_for_grids

# In units of eps times the radius. The theorem takes 1/8, as it shares eps with the projection and
# the grid. Here those only add candidates.
_NET_SPACING = 1 / 2
# A net widens every ball by its spacing. That pays only if so many rows have another within it.
_LEAST_MERGING_SHARE = 1 / 2
_N_SAMPLED_ROWS = 64  # on which that share is measured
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

    def measured_centres(
        self, space: Space, projection: RandomProjection, queries: Rows, radii: Lengths
    ) -> Iterator[Pairs]:
        """The centres that the grid lists for each ball, among which are those of its rows."""
        # A row in the ball has its centre within the covering radius of the ball.
        widened = projection.projected_radii(radii) + self.covering_radius
        listed = self.grid.ball_candidates(projection, projection.project(queries), widened)
        return measured(space, queries, listed)

    def rows_that_may_be_within(
        self, projection: RandomProjection, centres: Pairs, radii: Lengths
    ) -> tuple[Ids, Ids]:
        """The rows of those measured centres that are near enough to cover one in the ball."""
        widened = projection.projected_radii(radii) + self.covering_radius
        lengths = projection.projected_radii(centres.distances)
        near = centres.take(lengths <= widened[centres.owners] * _ROUNDING_FACTOR)
        covered = self._rows_by_centre
        sizes = covered.sizes[near.ids]
        return near.owners.repeat(sizes), covered.ids[runs(covered.starts[near.ids], sizes)]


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
    """One exact net per radius. Each is a net of the centres of the one before, or those again."""
    _, to_nearest = sample_nearest(space, Brute(), _N_SAMPLED_ROWS, rng)
    subsets = subsets_of(space.uncompiled(), "auto", rng, workers)
    projected = projection.project(space.rows)
    ids = np.arange(len(space))
    no_centres = ids[:0]
    # Before the first net, every row is its own centre.
    centres = ids
    centre_of = ids
    covering_radius = 0.0
    nets = []
    with workers.progress(len(radius_grid), "nets", "net") as advance:
        for radius in radius_grid:
            spacing = radius * (eps * _NET_SPACING) ** space.metric.degree
            if np.mean(to_nearest <= spacing) >= _LEAST_MERGING_SHARE:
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
        for net, owners in self._by_net(radii, len(space)):
            for centres in net.measured_centres(
                space, self.projection, queries[owners], radii[owners]
            ):
                rows = net.rows_that_may_be_within(self.projection, centres, radii[owners])
                yield from renumbered([rows], owners)

    def improved(
        self, space: Space, queries: Rows, radii: Lengths, so_far: Neighbors, request: Request
    ) -> Neighbors:
        """Take the centres as answers first, which shrinks the balls whose rows are to be seen."""
        allowed = request.allowed(space)
        k = so_far.ids.shape[1]
        for net, owners in self._by_net(radii, len(space)):
            some = queries[owners]
            centres = Pairs.join(net.measured_centres(space, self.projection, some, radii[owners]))
            answers = centres if allowed is None else centres.take(allowed[centres.ids])
            found = nearest_of_batches([answers], len(owners), k, so_far.take(owners))

            needed = np.minimum(radii[owners], found.distances[:, -1] / (1 + self.eps))
            rows = net.rows_that_may_be_within(self.projection, centres, needed)
            batches = measured(space, some, [rows], allowed)
            so_far.put(owners, nearest_of_batches(batches, len(owners), k, found))
        return so_far

    def _by_net(self, radii: Lengths, n_rows: int) -> Iterator[tuple[GriddedNet, Ids]]:
        """Group balls by their net, so few at a time that each may bring in all rows."""
        # A net serves any radius, so the last takes all larger balls too.
        for step, of_step in by_radius_step(self.radius_grid[:-1], radii):
            for part in chunks(len(of_step), PAIRS_AT_ONCE // n_rows):
                yield self.nets[step], of_step[part]

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.require(len(self.nets) == len(self.radius_grid), "a radius has no net")
        for net in self.nets:
            net.grid.check_against(space, self.projection)
            net.expect("centre_of", np.int32, len(space))
