"""Building a cell index: a projection, cells, and whichever extras pay for their memory."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..calibration.backend import ValidationSet, held_out_count
from ..calibration.table import geometric_grid
from ..core.backend import Backend
from ..core.space import Space
from ..projection.embedding import Embedding
from ..projection.projection import finite_discarded
from ..projection.tuning import fit_projection
from ..runtime.memory import require_memory
from ..runtime.threads import Workers
from .backend import IVFBackend
from .index import IVFIndex
from .kmeans import partition
from .lists import InvertedLists
from .quantizer import CoarseQuantizer
from .recall_sweep import share_routed

Built = TypeVar("Built", bound=IVFBackend)

_MEMORY_SHARE = 0.58  # of the rows as float32, that an index with one table may add
_CELLS_PER_ROOT = 3.5  # times the root of the rows, which balances routing against scanning
_SAMPLE_PER_CELL = 64
_SMALL_IMAGE = 5  # times narrower than its row
_WORTH_A_COPY = 0.9  # the scan must get this much cheaper


class Layout(NamedTuple):
    """Cells that hold no rows yet, and the cells in which each row would lie."""

    search: IVFIndex
    homes: NDArray[np.int32]


class CellBuilder:
    """Fits a projection. A method then draws cells on ``sample``, and ``finish`` fills them."""

    def __init__(
        self,
        space: Space,
        exact: Backend,
        n_components: int | None,
        at_random: bool,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        self.given, self.space, self.exact, self.workers = (
            space,
            space.in_bytes(workers),
            exact,
            workers,
        )
        self.shuffled = rng.permutation(len(space))
        self.held_out, self.training = np.split(self.shuffled, [held_out_count(space)])
        embedding, images, order = Embedding.for_space(space, rng), self.space, self.shuffled
        if embedding is not None:
            width = max(embedding.width(space.rows.shape[1]), space.row_size)
            some = self.space.rows[order[: min(2**24 // width + 256, 50_000)]]
            images = Space.of(embedding(some), embedding.image_metric, compiled=True)
            order = np.arange(len(images))
        projection, self.tail_weight = fit_projection(
            images, order, len(space), n_components, at_random, rng, workers
        )
        self.projection = projection.replace(embedding=embedding)
        self.bytes_per_copy = 1.06 * (projection.width + 20)
        # Wide rows are dear to project three times, and their images are cheap to keep.
        self.images = None
        if projection.width * _SMALL_IMAGE <= space.row_size:
            self.images = self.projection.in_chunks(self.space.rows, np.arange(len(space)), workers)

    def sample(self, size: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """The images of the first training rows, and their penalties."""
        ids = self.training[:size]
        if self.images is None:
            points, tails, _ = self.projection.in_chunks(self.space.rows, ids, self.workers)
        else:
            points, tails, _ = self.images.part(ids)
        return points, self.tail_weight * finite_discarded(tails)

    def spare_bytes(self, n_copies: int, n_cells: int) -> float:
        """What is left of each row's share of memory."""
        centres = 5.2 * n_cells * self.projection.width / len(self.space)
        return (
            _MEMORY_SHARE * 4 * self.space.row_size - n_copies * self.bytes_per_copy - centres - 8
        )

    def blank(self, atlas: CoarseQuantizer, origins: NDArray[np.float32]) -> IVFIndex:
        no_twins = np.zeros(0, np.uint64)
        return IVFIndex(
            self.projection, atlas, InvertedLists.empty(origins), 1, self.tail_weight, no_twins
        )

    def place(self, atlas: CoarseQuantizer, origins: NDArray[np.float32], n_copies: int) -> Layout:
        what = f"{n_copies:,} tables of {len(self.space):,} rows"
        n_bytes = n_copies * (self.bytes_per_copy + 32) * len(self.space)
        require_memory(n_bytes, what, "Use fewer tables, or fewer rows per model.")
        search = self.blank(atlas, origins)
        return Layout(search, search.place(self.space.rows, 0, n_copies, self.workers, self.images))

    def finish(self, kind: type[Built], layouts: Iterable[Layout]) -> tuple[Space, Built]:
        """The calibrated index of the best layout, and the space that it was calibrated for.

        Layouts come with ever more copies, and are tried for as long as those pay.
        """
        space, workers, layouts = self.space, self.workers, iter(layouts)
        best, *second = itertools.islice(layouts, 2)
        # Any layout can give the trial its exact answers. The second mostly wins, and then stays.
        filled = second[0] if second and len(self.held_out) else best
        few = space.rows[self.shuffled[:16]]
        index = kind.uncalibrated(self._filled(filled), self.exact, space, few, workers)
        if not len(self.held_out):
            return space, index
        trial = index.trial_on_rows(space, self.held_out, workers)
        for layout in itertools.chain(second, layouts):
            if scan_cost(layout, trial) > _WORTH_A_COPY * scan_cost(best, trial):
                break
            best = layout
        if best is not filled:
            index = index.replace(search=best.search)  # frees the codes
            index = index.replace(search=self._filled(best))
        spare = self.spare_bytes(min(index.search.n_copies, 2), len(index.search.cells))
        space = space if spare >= space.row_size else self.given
        return space, index.calibrated(space, trial, workers)

    def _filled(self, layout: Layout) -> IVFIndex:
        return layout.search.with_rows(self.space.rows, 0, layout.homes, self.workers, self.images)


def kmeans_layouts(builder: CellBuilder) -> Iterator[Layout]:
    """Cells by k-means, with each row in one and then, if memory allows, in two."""
    n_rows = len(builder.space)
    n_cells = max(min(round(_CELLS_PER_ROOT * math.sqrt(n_rows)), n_rows // 64), 1)
    centres, router = partition(
        *builder.sample(_SAMPLE_PER_CELL * n_cells), n_cells, builder.workers
    )
    n_copies = 2 if builder.spare_bytes(2, n_cells) >= 0 else 1
    layout = builder.place(router, centres, n_copies)
    for count in range(1, n_copies + 1):
        yield layout._replace(homes=layout.homes[:, :count])


def scan_cost(layout: Layout, trial: ValidationSet) -> float:
    """What routing and scanning cost until nearly all of the ten nearest rows are met."""
    (search, homes), queries = layout, trial.queries[:512]
    points, n_cells = search.projection(queries).vectors, len(search.cells)
    true_homes = homes[trial.truth[:512, :10]]
    sizes: Any = np.r_[np.bincount(homes[homes >= 0], minlength=n_cells) + 8, 0]
    for n_probes in geometric_grid(n_cells, 1.15).tolist():
        probes = search.route(queries, points, n_probes)
        if share_routed(probes, true_homes, n_cells).mean() >= 0.98:
            break
    scan = search.cells.scan_cost(n_probes, sizes[probes].sum() / len(points))
    return float(scan + search.atlas.cost(n_probes) + 250 * homes.shape[1])
