"""One query per call, where preparing a batch's arrays would take longer than searching.

This module gathers an index and all scratch into a ``Plan``, on which ``kernels.single_query`` then
runs the whole pipeline. Each thread caches the plan of its last search parameters.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._kernels.simd.jit import specialised
from ..calibration.table import SearchParams
from ..core.results import Neighbors
from ..core.shortlists import new_shortlists
from ..core.space import Space
from ..metrics.distances import dense_arguments
from ..runtime.memory import frozen
from .index import N_DUPLICATES, IVFIndex
from .kernels.single_query import Level, Plan, ProjectStep, RerankStep, ScanStep, search_one
from .quantizer import CentroidQuantizer
from .reranker import WIDEST_COUNTED
from .scanner import query_block_for
from .search import capped

# ``search(query, distances, ids)`` fills the one row of the last two.
SingleSearch = Callable[..., None]

# The kernel sorts probes and candidates in quadratic time, so with more of them a batch is quicker.
MAX_SINGLE_QUERY_WIDTH = 2 * WIDEST_COUNTED

_compiled_by_types: dict[tuple[Any, ...], Callable[..., None]] = {}


def single_search(
    index: IVFIndex, space: Space, params: SearchParams, query_dtype: np.dtype[Any]
) -> SingleSearch | None:
    """The search for one query as a compiled call, or None if only a batch can do it."""
    cache = index.cache.per_thread
    key = space, params, query_dtype
    if getattr(cache, "key", None) != key:
        cache.search = _new_single_search(index, space, params, query_dtype)
        cache.key = key
    return cache.search


def _new_single_search(
    index: IVFIndex, space: Space, params: SearchParams, query_dtype: np.dtype[Any]
) -> SingleSearch | None:
    quantizer = index.quantizer.by_centroids
    if quantizer is None or not index.encoder.is_euclidean or params.max_scanned is not None:
        return None
    params = capped(params, index, len(space))
    if max(params.n_probes, params.n_candidates) > MAX_SINGLE_QUERY_WIDTH:
        return None
    scan = _scan_step(index, quantizer, params)
    plan = Plan(_project_step(index), scan, _rerank_step(index, space, scan.best.shape[1]))

    # Numba takes longer to inspect the types of a plan than to run it, so that is done only once.
    types = space.rows.dtype, len(space.rows.segments), query_dtype
    if types not in _compiled_by_types:
        query = frozen(np.empty((1, 1), query_dtype))
        _compiled_by_types[types] = specialised(search_one, plan, query, *Neighbors.empty(1, 1))
    return functools.partial(_compiled_by_types[types], plan)


def _project_step(index: IVFIndex) -> ProjectStep:
    projection = index.encoder.projection
    projected = projection.empty_output(1)
    return ProjectStep(
        *projection.kernel_arguments(projection.n_passes),
        projected=projected,
        vectors_view=frozen(projected.vectors),
    )


def _scan_step(index: IVFIndex, quantizer: CentroidQuantizer, params: SearchParams) -> ScanStep:
    # Without groups the first level is skipped. It is filled in so that plans have one type.
    groups = quantizer.grouped_centroids if quantizer.groups is None else quantizer.groups
    levels = []
    for lists, n_kept, n_assignments in [
        (groups, quantizer.n_groups(params.n_probes), 1),
        (quantizer.grouped_centroids, params.n_probes, 1),
        (index.lists, params.n_candidates, index.n_assignments),
    ]:
        shortlists, seen_ids = new_shortlists(1, n_kept, n_assignments)
        levels.append(Level(lists.penalised, n_kept, n_assignments, shortlists))
    width = max(level.n_kept for level in levels) + N_DUPLICATES
    best = np.empty((1, width), np.int32)
    return ScanStep(
        levels=tuple(levels),
        first_level=int(quantizer.groups is None),
        block=query_block_for(index.lists.width),
        seen_ids=seen_ids,  # those of the last level, as only rows can be in two lists
        probes=np.empty(width, np.int64),
        best=best,
        best_view=frozen(best),
    )


def _rerank_step(index: IVFIndex, space: Space, width: int) -> RerankStep:
    segments = []
    for segment in space.rows.segments:
        rows, work, query_bytes = dense_arguments(segment)
        segments.append(rows)
    positions = np.empty(width, np.int32)
    return RerankStep(
        fingerprints=index.fingerprints,
        n_duplicates=N_DUPLICATES,
        segments=tuple(segments),
        owners=frozen(np.zeros(width, np.int64)),
        work=work,
        query_bytes=query_bytes,
        positions=positions,
        positions_view=frozen(positions),
        segment_distances=np.empty(width),
        distances=np.empty((1, width)),
    )
