"""Building the index: a projection, k-means cells, and a second cell per row where that pays."""

import math

import numpy as np

from .._engine.brute import Brute
from .._engine.cell_building import CellBuilder
from .._engine.cell_index import CellIndex
from .._engine.kmeans import partition
from .._engine.space import Space
from .._engine.threads import Workers

_CELLS_PER_ROOT = 3.5  # times the root of the rows, which balances routing against scanning
_SAMPLE_PER_CELL = 64


def build_index(
    space: Space,
    n_components: int | None,
    at_random: bool,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Space, CellIndex]:
    """A calibrated index, and the space in the storage that it was calibrated for."""
    builder = CellBuilder(space, Brute(), n_components, at_random, rng, workers)
    n_cells = max(min(round(_CELLS_PER_ROOT * math.sqrt(len(space))), len(space) // 64), 1)
    centres, router = partition(*builder.sample(_SAMPLE_PER_CELL * n_cells), n_cells, workers)
    n_copies = 2 if builder.spare_bytes(2, n_cells) >= 0 else 1
    layout = builder.place(router, centres, n_copies)
    layouts = (layout._replace(homes=layout.homes[:, : n + 1]) for n in range(n_copies))
    return builder.finish(CellIndex, layouts)
