"""One query at a time, where preparing arrays would take longer than searching."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._kernels.projection import Projected
from ..._kernels.simd.jit import specialised
from ..core.results import Neighbors
from ..core.shortlists import new_shortlists
from ..core.space import Space
from ..metrics.distances import dense_arguments
from ..projection.projection import Projection
from ..runtime.memory import aligned_zeros, frozen
from .kernels.single_query import Plan, search_one
from .lists import InvertedLists, query_block_for
from .quantizer import CentroidQuantizer

N_DUPLICATES = 2  # rows with a query's fingerprint that are always measured
_SEARCHES: dict[tuple[Any, Any], Callable[..., None]] = {}  # by dtype of rows and of query


def make_plan(
    space: Space,
    projection: Projection,
    router: CentroidQuantizer,
    cells: InvertedLists,
    twins: Any,
    n_probes: int,
    keep: int,
    n_copies: int,
) -> Plan:
    """A plan for the calling thread alone."""
    is_flat = router.groups is None
    groups = router.centres if router.groups is None else router.groups
    keeps, copies = (router.n_groups(n_probes), n_probes, keep), (1, 1, n_copies)
    lists, places = zip(*map(new_shortlists, (1, 1, 1), keeps, copies), strict=True)
    width, point = max(keeps) + N_DUPLICATES, aligned_zeros((1, projection.width), np.float32)
    best = np.empty((1, width), np.int32)
    return Plan(
        *projection.kernel_arguments(projection.n_passes),
        Projected(point, np.empty(1, np.float32), np.empty(1, np.uint32)),
        frozen(point),
        int(is_flat),
        (groups.ranking, router.centres.ranking, cells.ranking),
        keeps,
        copies,
        lists,
        query_block_for(projection.width),
        places[-1],
        np.empty(width, np.int64),
        best,
        frozen(best),
        twins,
        N_DUPLICATES,
        frozen(np.zeros(width, np.int64)),
        *dense_arguments(space.rows.table),
        np.empty((1, width)),
    )


def compiled_search(plan: Plan, dtype: Any) -> Callable[..., None]:
    """``search(query, distances, ids)``. Numba takes longer to inspect a plan than to run it."""
    if (key := (plan.rows.dtype, dtype)) not in _SEARCHES:
        query = frozen(np.empty((1, 1), dtype))
        _SEARCHES[key] = specialised(search_one, plan, query, *Neighbors.empty(1, 1))
    return functools.partial(_SEARCHES[key], plan)
