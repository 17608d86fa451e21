"""A whole search for one query. It runs the kernels of a batch, without Python between them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._kernels.codes import Tiles
from ...._kernels.distances import measure
from ...._kernels.projection import Projected, Scratch, project
from ...._kernels.scan import QueryBlock, pack_probes, scan_best
from ...._kernels.selection import INFINITY, Shortlists, add_duplicates, extract_best, keep_nearest
from ...._kernels.simd.jit import kernel


class Plan(NamedTuple):
    """An index at one effort, and room to work. A ``_view`` is read-only, of the same memory."""

    metric: int
    origin: NDArray[np.float64]
    unit: float
    axes: NDArray[np.int32]
    n_passes: int
    scratch: Scratch
    image: Projected
    point_view: NDArray[np.float32]
    first_level: int
    levels: tuple[Tiles, ...]  # groups of centres, centres, rows
    keeps: tuple[int, ...]
    copies: tuple[int, ...]
    lists: tuple[Shortlists, ...]
    block: QueryBlock
    places: NDArray[np.int32]
    visits: NDArray[np.int64]
    best: NDArray[np.int32]  # (1, width): what one level hands to the next
    best_view: NDArray[np.int32]
    twins: NDArray[np.uint64]
    n_duplicates: int
    owners: NDArray[np.int64]  # (width,) zeros
    rows: NDArray[Any]
    work: NDArray[np.float64]
    octets: NDArray[np.uint8]
    measured: NDArray[np.float64]  # (1, width)


@kernel
def search_one(
    plan: Plan, query: NDArray[Any], distances: NDArray[np.float64], ids: NDArray[np.int64]
) -> None:
    """Fill the one row of ``distances`` and ``ids``."""
    image, best, visits = plan.image, plan.best, plan.visits
    project(
        query, plan.metric, plan.origin, plan.unit, plan.axes, plan.n_passes, plan.scratch, image
    )
    n_visits, visits[0] = 1, 0
    for level in range(plan.first_level, len(plan.levels)):
        if level > plan.first_level:
            n_visits = pack_probes(plan.best_view, visits)
            for at in range(1, n_visits):  # as a batch sorts them; they are nearly in order
                while at and visits[at] < visits[at - 1]:
                    visits[at], visits[at - 1] = visits[at - 1], visits[at]
                    at -= 1
        lists, keep, n_copies = plan.lists[level], plan.keeps[level], plan.copies[level]
        lists.counts[0], lists.limits[0] = 0, INFINITY
        tiles, wanted = plan.levels[level], keep * n_copies
        scan_best(tiles, plan.point_view, visits[:n_visits], wanted, plan.block, lists)
        extract_best(lists, keep, n_copies, plan.places, best)
    add_duplicates(plan.twins, image, plan.n_duplicates, best)
    candidates, measured = plan.best_view[0], plan.measured
    measure(
        plan.rows, query, plan.metric, plan.owners, candidates, plan.work, plan.octets, measured[0]
    )
    keep_nearest(best, measured, plan.owners[:1], distances, ids)
