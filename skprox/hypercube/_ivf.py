"""The IVF index whose coarse quantizer is one or more cubes, and the training of those."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.calibration.planning import scanning_about
from .._engine.calibration.schedule import Schedule
from .._engine.calibration.sweep import Sweep
from .._engine.core.backend import Backend, Request
from .._engine.core.results import Neighbors
from .._engine.core.space import Space
from .._engine.ivf.backend import IVFBackend
from .._engine.ivf.fit import Layout, add_rows, assigned, spilling_layouts
from .._engine.ivf.kmeans import means_by_label, quantizer_for_centroids
from .._engine.ivf.lists import Assignments, Vectors
from .._engine.ivf.train import SAMPLE_PER_LIST, TrainingSample, kmeans_list_count, train_encoder
from .._engine.lsh.families import ORIGIN_SAMPLE, HashFunctions
from .._engine.metrics.definition import HashFamily
from .._engine.papers.work import count_work
from .._engine.runtime.threads import Workers
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows, take
from ._cubes import RandomCubes, RowVertices, Vertices, as_vertices, width_and_bits
from ._fixed_axes import FixedAxisCubes
from ._learned_cubes import LearnedCubes
from ._learning import learn_cubes
from ._paper.near_neighbor import NearNeighborSearch

_FEWEST_ROWS_PER_VERTEX = 16  # on average, whatever the bits: smaller lists are mostly padding
_MAX_VERTICES = 2**17  # per cube
_MAX_SAMPLE = 400_000
# A query is compared with every listed vertex of a random cube, and each probe has a fixed cost.
_LISTED_PER_ROOT = 6  # the most vertices, as a multiple of sqrt(n)
_FEWEST_ROWS_PER_LISTED = 64  # on average
_SPARE_RANDOM_BITS = 2  # as random bits leave many vertices empty
_VALUES_HASHED_AT_ONCE = 2**19
# Under ``max_candidates`` lists may be smaller than the mean, so probes are routed generously.
_PROBE_FACTOR = 4
_SPARE_PROBES = 8


class CubeShape(NamedTuple):
    """What the user has set. None is for tuning to choose."""

    n_bits: int | None
    n_cubes: int | None


class CubeBackend(IVFBackend):
    """A calibrated IVF index whose lists are the vertices of cubes.

    The number that a user may set, ``max_candidates``, counts rows scanned and not rows reranked.
    """

    saved_as = SavedAs("cube_index")

    @classmethod
    def build(
        cls,
        space: Space,
        exact: Backend,
        is_learned: bool,
        shape: CubeShape,
        rng: np.random.Generator,
        workers: Workers,
    ) -> tuple[Space, "CubeBackend"]:
        """Train and add. Also returns the space in the storage that suits the index."""
        sample = train_encoder(space, rng, workers)
        if is_learned:
            layouts = _learned_layouts(sample, shape, rng, workers)
        else:
            layouts = _random_layouts(sample, shape, rng, workers)
        return add_rows(cls, space, exact, sample, layouts, workers)

    @property
    def shape(self) -> CubeShape:
        cubes = self.index.quantizer.assigner
        assert isinstance(cubes, LearnedCubes | RandomCubes | FixedAxisCubes)
        return CubeShape(cubes.n_bits, cubes.n_cubes)

    def exact_nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        count_work(points=queries.shape[0] * len(space))
        return super().exact_nearest(space, queries, k, request)

    def beyond_glance(
        self,
        space: Space,
        queries: Rows,
        radii: NDArray[Any],
        accepted: NDArray[Any],
        request: Request,
    ) -> Neighbors:
        """A random cube that is probed by Hamming distance runs the thesis's own query."""
        cubes = self.index.quantizer
        schedule = self._cached_schedule_for(space, 1, request)
        if schedule is None or not isinstance(cubes, RandomCubes):
            return super().beyond_glance(space, queries, radii, accepted, request)
        search = NearNeighborSearch(self.index, cubes, space, schedule, request)
        found, too_hard = search.run(queries, radii, accepted)
        if len(too_hard):
            found.put(too_hard, self.exact_nearest(space, take(queries, too_hard), 1, request))
        return found

    def schedule_for_count(self, sweep: Sweep, k: int, count: int) -> Schedule:
        """Probe until ``count`` rows have been scanned, and measure as many as still help."""
        assert self.calibration is not None
        max_scanned = max(count, k)
        mean_size = self.calibration.n_alive * self.index.n_assignments / self.index.n_lists
        n_probes = math.ceil(_PROBE_FACTOR * max_scanned / mean_size) + _SPARE_PROBES
        schedule = scanning_about(sweep, k, count)
        return schedule.replace(n_probes=np.full(1, n_probes, np.int64), max_scanned=max_scanned)


def _learned_layouts(
    sample: TrainingSample, shape: CubeShape, rng: np.random.Generator, workers: Workers
) -> Iterator[Layout]:
    """Learn the cubes. A single one may hold a row twice, and each of several holds it once."""
    n_rows = len(sample.space)
    n_cubes = shape.n_cubes or 1
    n_bits = shape.n_bits or _balanced_bits(n_rows)
    n_filled = min(n_bits, max(int(math.log2(_vertex_limit(n_rows))), 1))  # the rest are zero
    vectors, penalties = sample.vectors(min(SAMPLE_PER_LIST << n_filled, _MAX_SAMPLE), workers)
    learned = learn_cubes(vectors, n_filled, n_cubes, rng, workers)
    by_centroids = quantizer_for_centroids(
        learned.centroids, vectors, penalties, learned.assignments, workers
    )
    cubes = LearnedCubes(by_centroids, learned.cubes, n_bits)
    index = sample.empty_index(cubes, learned.centroids, n_cubes, workers)
    if n_cubes == 1:
        yield from spilling_layouts(index, sample, index.n_lists, workers)
    else:
        yield assigned(index, sample, n_cubes, workers)


def _random_layouts(
    sample: TrainingSample,
    shape: CubeShape,
    rng: np.random.Generator,
    workers: Workers,
) -> Iterator[Layout]:
    """Yield the one layout of random cubes. By default there is one cube, as in the thesis."""
    space = sample.space
    n_cubes = shape.n_cubes or 1
    ids = sample.training_ids[:_MAX_SAMPLE]
    vectors, _ = sample.vectors(len(ids), workers)
    if space.metric.is_product:
        # The cubes split the rows' directions and lengths. Their vertices are ranked by centroid,
        # so bits need not tell near rows from far ones, and fewer do.
        are_binary = True
        n_bits = shape.n_bits or _balanced_bits(len(space)) + _SPARE_RANDOM_BITS
        functions = HashFunctions.through_middle_of(vectors, n_bits * n_cubes, rng)
        hashed: Any = vectors
        ids = np.arange(len(ids))
    else:
        family = space.metric.hash_family
        samples_bits = family is HashFamily.SAMPLING and space.rows.dtype == bool
        are_binary = family is HashFamily.HYPERPLANES or samples_bits
        width, n_bits = width_and_bits(space, shape.n_bits, are_binary, rng)
        some = space.rows[ids[:ORIGIN_SAMPLE]]
        functions = HashFunctions.draw(space.metric, n_bits * n_cubes, width, some, rng)
        hashed = space.rows

    def vertices_of(part: slice) -> RowVertices:
        return as_vertices(functions.bits(hashed[ids[part]], are_binary), n_cubes)

    parts = workers.split(len(ids), _VALUES_HASHED_AT_ONCE // max(space.row_size, vectors.shape[1]))
    own = np.vstack(workers.map(vertices_of, parts))
    n_listed = min(
        _LISTED_PER_ROOT * math.isqrt(len(space)), len(space) // _FEWEST_ROWS_PER_LISTED + 1
    )
    vertices = Vertices.most_used(own, n_listed)
    centroids = _centroids(vectors, vertices.lists_of(own), len(vertices))
    cubes = RandomCubes(vertices, functions, are_binary)
    index = sample.empty_index(cubes, centroids, n_cubes, workers)
    yield assigned(index, sample, n_cubes, workers)


def _balanced_bits(n_rows: int) -> int:
    """As many vertices as k-means has lists balance routing against scanning."""
    return max(round(math.log2(kmeans_list_count(n_rows))), 1)


def _vertex_limit(n_rows: int) -> int:
    return min(n_rows // _FEWEST_ROWS_PER_VERTEX + 1, _MAX_VERTICES)


def _centroids(vectors: Vectors, assignments: Assignments, n_lists: int) -> Vectors:
    """The mean vector of each list. A list belongs to one cube, and gets zeros from the others."""
    by_cube = [means_by_label(vectors, labels, n_lists) for labels in assignments.T]
    return sum(by_cube[1:], by_cube[0])
