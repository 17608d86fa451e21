"""Building the index: a projection, k-means cells, and whichever extras pay for their memory."""

import math

import numpy as np
from numpy.typing import NDArray

from .._engine import costs
from .._engine.calibration import ladder
from .._engine.cell_index import CellIndex
from .._engine.cell_search import CellSearch
from .._engine.cell_tally import share_routed
from .._engine.cells import Cells
from .._engine.index import Trial
from .._engine.kmeans import partition
from .._engine.pilot import fit_projection
from .._engine.projection import Projection
from .._engine.space import Space, take
from .._engine.threads import Workers

_HELD_OUT = 1500  # rows that calibrate, and so must not shape the cells
_FEWEST_HELD_OUT = 8
_CELLS_PER_ROOT = 3.5  # times the root of the rows, which balances routing against scanning
_SAMPLE_PER_CELL = 64
_MEMORY_SHARE = 0.58  # of the rows as float32


def build_index(
    space: Space,
    n_components: int | None,
    at_random: bool,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Space, CellIndex]:
    """A calibrated index, and the space in the storage that it was calibrated for."""
    packed, shuffled = space.in_bytes(workers), rng.permutation(len(space))
    held_out, training = np.split(shuffled, [min(_HELD_OUT, len(space) // 8)])
    projection, tail_weight = fit_projection(
        packed, shuffled, n_components, at_random, rng, workers
    )
    blank = _blank_search(packed, training, projection, tail_weight, workers)

    budget, per_copy = _MEMORY_SHARE * 4 * space.row_size, 1.06 * (projection.width + 20)
    budget -= 8 + 5.2 * blank.cells.origins.size / len(space)
    homes = blank.place(packed.rows, 2 if 2 * per_copy <= budget else 1, workers)
    search = blank.with_rows(packed.rows, homes[:, :1], 0, workers)
    index = CellIndex.uncalibrated(search, packed, take(packed.rows, shuffled[:16]), workers)
    if len(held_out) < _FEWEST_HELD_OUT:
        return packed, index

    trial = index.trial_on_rows(packed, held_out, workers)
    if homes.shape[1] > 1 and _scan_cost(blank, homes, trial) < 0.9 * _scan_cost(
        blank, homes[:, :1], trial
    ):
        index, search = index.replace(search=blank), blank  # frees the first codes
        index = index.replace(search=blank.with_rows(packed.rows, homes, 0, workers))
    if index.search.n_copies * per_copy + space.row_size <= budget:
        space = packed
    return space, index.calibrated(space, trial, workers)


def _blank_search(
    space: Space,
    training: NDArray[np.int64],
    projection: Projection,
    tail_weight: float,
    workers: Workers,
) -> CellSearch:
    """Cells that hold no rows yet."""
    n_cells = max(min(round(_CELLS_PER_ROOT * math.sqrt(len(space))), len(space) // 64), 1)
    sample = training[: _SAMPLE_PER_CELL * n_cells]
    points, tails, _ = projection.in_chunks(space.rows, sample, workers)
    centres, router = partition(
        points, tail_weight * np.nan_to_num(tails, posinf=0), n_cells, workers
    )
    return CellSearch(
        projection, router, Cells.empty(centres), 1, tail_weight, np.zeros(0, np.uint64)
    )


def _scan_cost(search: CellSearch, homes: NDArray[np.int32], trial: Trial) -> float:
    """What scanning costs until nearly all of the ten nearest rows are met, given their cells."""
    points, n_cells = search.projection(trial.queries[:512]).points, len(search.cells)
    true_homes = homes[trial.truth[:512, :10]]
    sizes = np.r_[np.bincount(homes[homes >= 0], minlength=n_cells) + 8, 0]
    for n_probes in ladder(n_cells, 1.15):
        probes = search.route(points, int(n_probes))
        if share_routed(probes, true_homes, n_cells) >= 0.98:
            break
    return float(costs.scan(n_probes, sizes[probes].sum() / len(points), search.projection.width))
