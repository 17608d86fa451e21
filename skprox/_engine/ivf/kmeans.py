"""Cells by k-means, built with the scan that later searches them.

Clustering goes top down, first into groups and then within each, which is quick and sees fine
structure however far apart the groups lie. A few rounds over all centres then mend the seams.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..runtime import costs
from ..runtime.threads import SERIAL, Workers
from .lists import InvertedLists
from .quantizer import CentroidQuantizer, one_cell, squared_gaps

# Ranking a cell by its centre alone favours wide cells, whose centres are near everything.
_SPREAD_PENALTY = 0.35
_TRIAL_PROBES = 16


def cell_means(values: NDArray[Any], labels: NDArray[Any], n_cells: int) -> NDArray[Any]:
    """The mean of each cell's values, or zero."""
    weights = (1 / np.bincount(labels, minlength=n_cells)[labels]).astype(values.dtype)
    steps = np.arange(len(labels) + 1, dtype=labels.dtype)
    return sparse.csc_array((weights, labels, steps), (n_cells, len(labels))) @ values


def _labels(
    router: CentroidQuantizer, points: NDArray[np.float32], workers: Workers
) -> NDArray[np.int32]:
    parts = workers.split(len(points), 4096, smallest=1024)
    return np.concatenate(workers.map(lambda p: router(points[p], 1, penalised=False)[:, 0], parts))


def _occupied(labels: NDArray[np.int32]) -> tuple[NDArray[np.int32], int]:
    """Labels renumbered without gaps, and their count."""
    numbers = np.cumsum(np.bincount(labels) > 0, dtype=np.int32)
    return numbers[labels] - 1, int(numbers[-1])


def _lloyd(
    points: NDArray[np.float32], n_cells: int, n_rounds: int, workers: Workers
) -> NDArray[np.float32]:
    """Centres for points that come in random order."""
    centres = points[:n_cells]
    for _ in range(n_rounds):
        centres = cell_means(
            points, *_occupied(_labels(CentroidQuantizer(one_cell(centres)), points, workers))
        )
    return centres


def _grouped(
    centres: NDArray[np.float32], tops: NDArray[np.float32], penalties: Any
) -> CentroidQuantizer:
    """A router that visits all groups."""
    everywhere = np.tile(np.arange(len(tops)), (len(centres), 1))
    labels, n_groups = _occupied(squared_gaps(centres, tops, everywhere).argmin(axis=1))
    origins = cell_means(centres, labels, n_groups)
    spread = cell_means(squared_gaps(centres, origins, labels[:, None])[:, 0], labels, n_groups)
    groups = one_cell(origins, _SPREAD_PENALTY * spread)
    return CentroidQuantizer(
        InvertedLists.of(centres, origins, labels, penalties), groups, float(n_groups)
    )


def make_router(
    centres: NDArray[np.float32], tops: NDArray[np.float32], penalties: Any, trial: NDArray[Any]
) -> CentroidQuantizer:
    """The cheapest router that finds nearly the best cells for the trial points."""
    flat = CentroidQuantizer(one_cell(centres, penalties))
    if len(tops) == 1:
        return flat
    thorough, n_probes = (
        _grouped(centres, tops, penalties),
        min(_TRIAL_PROBES, len(centres) // 4 + 1),
    )
    best = thorough(trial, n_probes)

    def agreement(router: CentroidQuantizer) -> float:
        return float((router(trial, n_probes)[:, :, None] == best[:, None]).any(axis=1).mean())

    n_groups, width = 2.0, centres.shape[1]
    while True:
        router = thorough.replace(breadth=n_groups / math.sqrt(n_probes))
        if n_groups >= len(thorough.centres) or agreement(router) >= 0.985:
            break
        n_groups *= 1.3
    n_scanned = len(tops) + len(centres) * n_groups / len(thorough.centres)
    is_cheaper = costs.scan(n_groups + 5, n_scanned, width) < costs.scan(1, len(centres), width)
    return router if is_cheaper or agreement(flat) < 0.9 else flat


def partition(
    points: NDArray[np.float32], penalties: NDArray[np.float32], n_cells: int, workers: Workers
) -> tuple[NDArray[np.float32], CentroidQuantizer]:
    """The centres of up to ``n_cells`` cells, and their router. Points come in random order."""
    n_groups, trial = max(round(math.sqrt(n_cells) * 0.8), 1), points[-256:]
    tops = _lloyd(points[: 256 * n_groups], n_groups, 5, workers)
    labels = _labels(CentroidQuantizer(one_cell(tops)), points, workers)

    def split(group: int) -> NDArray[np.float32]:
        members = points[labels == group]
        return _lloyd(members, math.ceil(n_cells * len(members) / len(points)), 3, SERIAL)

    centres = np.vstack(workers.map(split, list(np.unique(labels)), "clustering"))
    for _ in range(3):
        labels, n_cells = _occupied(_labels(make_router(centres, tops, 0, trial), points, workers))
        centres = cell_means(points, labels, n_cells)
    return centres, make_router(
        centres, tops, _spreads(centres, points, penalties, labels[:, None]), trial
    )


def router_for(
    centres: NDArray[np.float32],
    points: Any,
    penalties: Any,
    cells: NDArray[np.int32],
    workers: Workers,
) -> CentroidQuantizer:
    """A router to cells that were drawn in another way, given those of each sampled point."""
    n_groups = max(round(math.sqrt(len(centres)) * 0.8), 1)
    tops = _lloyd(points[: 256 * n_groups], n_groups, 5, workers)
    return make_router(centres, tops, _spreads(centres, points, penalties, cells), points[-256:])


def _spreads(centres: Any, points: Any, penalties: Any, cells: NDArray[np.int32]) -> NDArray[Any]:
    """What counts against each cell, beside the distance to its centre."""
    each = _SPREAD_PENALTY * squared_gaps(points, centres, cells) + penalties[:, None]
    return cell_means(each.ravel(), cells.ravel(), len(centres))
