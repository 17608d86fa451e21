"""Building the index of one or more cubes, on the shared scan and rerank."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.calibration.table import CalibrationTable, SearchParams
from .._engine.core.backend import Backend
from .._engine.core.space import Space
from .._engine.ivf.backend import IVFBackend
from .._engine.ivf.build import CellBuilder, Layout
from .._engine.ivf.kmeans import cell_means, router_for
from .._engine.lsh.families import FAMILIES, HashFunctions
from .._engine.runtime.threads import Workers
from .._engine.storage.records import SavedAs
from ._cubes import LearnedCubes, RandomCubes, Vertices, as_vertices
from ._learning import learn_axes
from ._tuning import PairSample

_LEARNED_CUBE_COUNTS = 1, 2, 4
_SAMPLE_SIZE = 400_000
_ROWS_PER_VERTEX = 16  # on average, at the least: smaller cells are mostly padding


class CubeBackend(IVFBackend):
    saved_as = SavedAs("cube_index")

    def fixed_effort(
        self, table: CalibrationTable, space: Space, k: int, count: int
    ) -> SearchParams:
        """Visit vertices until ``count`` rows are seen, and measure as many as still help."""
        effort, count = table.having_seen(k, count), max(count, k)
        mean_size = self.search.cells.sizes.mean()
        return effort._replace(n_probes=math.ceil(4 * count / mean_size) + 8, n_seen=count)


def build_cubes(
    space: Space,
    exact: Backend,
    is_learned: bool,
    n_bits: int | None,
    n_cubes: int | None,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Space, CubeBackend]:
    builder = CellBuilder(space, exact, None, False, rng, workers)
    layouts = (_learned_layouts if is_learned else _random_layouts)(builder, n_bits, n_cubes, rng)
    return builder.finish(CubeBackend, layouts)


def _learned_layouts(
    builder: CellBuilder, n_bits: int | None, n_cubes: int | None, rng: np.random.Generator
) -> Iterator[Layout]:
    n_rows, counts = len(builder.space), _LEARNED_CUBE_COUNTS if n_cubes is None else (n_cubes,)
    # About 6 sqrt(n) vertices balance routing against scanning, as long as cells stay full.
    n_bits = n_bits or max(round(math.log2(min(6 * math.sqrt(n_rows), n_rows / 48))), 1)
    points, penalties = builder.sample(min(48 << n_bits, _SAMPLE_SIZE))
    axes = learn_axes(points, n_bits, counts[-1], rng)
    own = axes(points)
    vertices = Vertices.most_used(own, _vertex_limit(n_rows), fewest=4)
    sampled = vertices.cells_of(own)
    centres = _means(points, sampled, vertices)

    def cubes(count: int) -> tuple[LearnedCubes, NDArray[np.float32]]:
        some = centres[: vertices.starts[count]]
        router = router_for(some, points, penalties, sampled[:, :count], builder.workers)
        return LearnedCubes(vertices.first(count), axes.first(count), router), some

    widest = cubes(counts[-1])
    homes = builder.place(*widest, counts[-1]).homes
    for count in counts:
        yield Layout(
            builder.blank(*(widest if count == counts[-1] else cubes(count))), homes[:, :count]
        )


def _random_layouts(
    builder: CellBuilder, n_bits: int | None, n_cubes: int | None, rng: np.random.Generator
) -> Iterator[Layout]:
    space, workers = builder.space, builder.workers
    family = FAMILIES[space.metric.name]
    are_binary = family == "hyperplanes" or (family == "sampling" and space.rows.dtype == bool)
    pairs = PairSample(space, builder.exact, 10, rng, workers)
    *_, n_bits, n_cubes, width = pairs.best_cubes(
        n_bits, n_cubes, are_binary, builder.projection.width
    )
    ids = builder.training[:_SAMPLE_SIZE]
    functions = HashFunctions.draw(space.metric, n_bits * n_cubes, width, space.rows[ids[:31]], rng)

    def vertices_of(part: slice) -> NDArray[np.uint64]:
        return as_vertices(functions.bits(space.rows[ids[part]], are_binary), n_cubes)

    own = np.vstack(workers.map(vertices_of, workers.split(len(ids), 2**19 // space.row_size)))
    vertices = Vertices.most_used(own, _vertex_limit(len(space)), fewest=2)
    centres = _means(builder.sample(len(ids))[0], vertices.cells_of(own), vertices)
    yield builder.place(RandomCubes(vertices, functions, are_binary), centres, n_cubes)


def _vertex_limit(n_rows: int) -> int:
    return min(n_rows // _ROWS_PER_VERTEX + 1, 2**17)


def _means(points: NDArray[np.float32], cells: NDArray[np.int32], vertices: Vertices) -> Any:
    return sum(cell_means(points, column, len(vertices.vertices)) for column in cells.T)
