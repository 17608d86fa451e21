"""Allocating the scratch and the outputs that the kernels of a search work in."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.codes import Tiles
from ..._kernels.probes import buckets_for
from ..._kernels.scores import SPAN, QueryBlock
from ..._kernels.selection import Ranking
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.products import QUERIES_AT_ONCE
from ..core.shortlists import new_shortlists
from ..runtime.memory import aligned_zeros, per_thread
from .kernels.steps import Candidates, Workspace


@per_thread
def query_block_for(width: int) -> QueryBlock:
    """The calling thread's scratch for scanning vectors of this width."""
    return QueryBlock(
        queries=np.zeros(QUERIES_AT_ONCE, np.int64),
        limits=np.zeros(QUERIES_AT_ONCE, np.int32),
        terms=np.zeros((3, QUERIES_AT_ONCE), np.float32),
        codes=aligned_zeros((QUERIES_AT_ONCE, width), np.int8),
        scores=aligned_zeros((QUERIES_AT_ONCE * SPAN * LANES,), np.int32),
    )


def new_workspace(tiles: Tiles, n_kept: NDArray[Any], n_probes: int) -> Workspace:
    """Room for so many probes in all, among these lists or fewer, and for each query's entries."""
    n_lists, width = tiles.centroids.shape
    scratch = np.empty(2 * n_probes + buckets_for(n_lists), np.int64)
    return Workspace(
        shortlists=new_shortlists(len(n_kept), int(n_kept.sum()), int(n_kept.max(initial=0))),
        block=query_block_for(width),
        probes=scratch[:n_probes],
        spare_probes=scratch[n_probes : 2 * n_probes],
        buckets=scratch[2 * n_probes :],
    )


def empty_ranking(n_queries: int, width: int) -> Ranking:
    """Uninitialised tables, for a kernel to fill."""
    return Ranking(np.empty((n_queries, width), np.int32), np.empty((n_queries, width), np.float32))


def empty_candidates(n_queries: int, n_candidates: int) -> Candidates:
    """Uninitialised room for so many candidates of all queries together."""
    return Candidates(
        ids=np.empty(n_candidates, np.int32),
        owners=np.empty(n_candidates, np.int64),
        bounds=np.empty(n_queries + 1, np.int64),
        worst_scores=np.empty(n_queries, np.float32),
    )
