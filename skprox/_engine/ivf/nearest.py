"""The k nearest rows in an IVF index: approximately, on a given schedule, or exactly.

Exact search needs an encoder whose scores are lower bounds. A quick approximate search bounds the
k-th distance from above, and an exact radius query then measures every row that may beat it.
"""

import numpy as np
from numpy.typing import NDArray

from ..calibration.schedule import Schedule, fixed_effort
from ..core.results import ID_MASK, KEY_SHIFT, Neighbors, distinct_pairs, nearest_of_batches
from ..core.space import Space
from ..runtime import costs
from ..runtime.threads import Workers, chunks
from ..storage.rows import Rows
from .batch import search_and_rerank
from .fused import fused_search, is_worth_compiling
from .index import IVFIndex
from .radius import RadiusQueries, ball_chunks
from .reranker import DistanceReranker, Reranker

# The quick search. Its parameters only decide how tight the bound is, never the answer.
_FEWEST_PROBES = 4
_LISTS_PER_EXTRA_PROBE = 128
_SCANNED_PER_NEIGHBOR = 4
_CANDIDATES_PER_NEIGHBOR = 1.5
_SPARE_CANDIDATES = 8
_N_ATTEMPTS = 3  # for a query whose lists hold fewer than k rows
_PROBE_GROWTH = 12  # from one attempt to the next

_FEWEST_QUERIES_TO_SAMPLE = 8  # fewer are never worth a pass of brute force
_FEWEST_LISTS_TO_SAMPLE = 128  # among fewer, the sample would be much of the whole scan

_CROWD = 256  # copies of one row that would slow exact search
_VALUES_COMPARED_AT_ONCE = 2**22


def approximate_nearest(
    index: IVFIndex,
    space: Space,
    queries: Rows,
    k: int,
    schedule: Schedule,
    workers: Workers,
    reranker: type[Reranker] = DistanceReranker,
    may_compile: bool = True,
) -> Neighbors:
    """The nearest ``k`` candidates.

    Places stay empty where the probed lists hold too few rows, or the query is too hard. The fused
    kernel serves if it is compiled already, or is worth it and the search ``may_compile``.
    """
    fused = None
    if reranker is DistanceReranker:
        may_compile = may_compile and is_worth_compiling(queries.shape[0])
        fused = fused_search(index, space, schedule, queries.dtype, may_compile)
    result = Neighbors.empty(queries.shape[0], k)
    # Setting up a batch would take longer than one query does.
    if fused is not None and len(queries) == 1 and not len(fused.answer(queries, result)):
        return result
    search_and_rerank(index, schedule, reranker(space, queries, result), workers, fused)
    return result


def exact_nearest(
    index: IVFIndex, space: Space, queries: Rows, k: int, most_measured: float, workers: Workers
) -> tuple[Neighbors, NDArray[np.int64]]:
    """The true ``k`` nearest rows among those that the index shows.

    Bounds rule out few rows for a query that is like noise, or far away. Those that would measure
    more than ``most_measured`` may be left unanswered, and their positions come second.
    """
    radii = _kth_distance_bound(index, space, queries, k, workers)
    thinned = _without_surplus_duplicates(index, space, k)
    excess = _estimated_hits(thinned, space, queries, radii, workers) - most_measured
    is_left = excess > 0
    if excess[is_left].sum() < costs.BRUTE_SETUP * most_measured:
        is_left[:] = False
    pruned = np.flatnonzero(~is_left)
    result = Neighbors.empty(len(queries), k)

    def search(part: slice) -> None:
        owners = pruned[part]
        batches = RadiusQueries(thinned, space, queries[owners], radii[owners]).all_pairs()
        result.put(owners, nearest_of_batches(batches, len(owners), k))

    workers.map(search, ball_chunks(index, len(pruned), workers), "exact search")
    return result, np.flatnonzero(is_left)


def _estimated_hits(
    index: IVFIndex, space: Space, queries: Rows, radii: NDArray[np.float64], workers: Workers
) -> NDArray[np.float64]:
    """About how many rows no bound rules out for each query, or 0 if that is not worth knowing."""
    if len(queries) < _FEWEST_QUERIES_TO_SAMPLE or index.n_lists < _FEWEST_LISTS_TO_SAMPLE:
        return np.zeros(len(queries))

    def estimate(part: slice) -> NDArray[np.float64]:
        return RadiusQueries(index, space, queries[part], radii[part]).estimated_hits()

    return np.concatenate(workers.map(estimate, ball_chunks(index, len(queries), workers)))


def mean_rows_measured(
    index: IVFIndex, space: Space, queries: Rows, k: int, workers: Workers
) -> float:
    """How many rows ``exact_nearest`` has to measure for one of these queries, on average."""
    radii = _kth_distance_bound(index, space, queries, k, workers)
    balls = RadiusQueries(_without_surplus_duplicates(index, space, k), space, queries, radii)
    return sum(len(distinct_pairs(*hits)[0]) for hits in balls.all_hits()) / len(queries)


def _kth_distance_bound(
    index: IVFIndex, space: Space, queries: Rows, k: int, workers: Workers
) -> NDArray[np.float64]:
    """For each query, a distance within which ``k`` rows are known to lie, or inf."""
    to_hold_k = _SCANNED_PER_NEIGHBOR * k * index.n_lists // len(space)
    n_probes = _FEWEST_PROBES + index.n_lists // _LISTS_PER_EXTRA_PROBE + to_hold_k
    n_candidates = int(_CANDIDATES_PER_NEIGHBOR * k) + _SPARE_CANDIDATES
    radii = np.full(len(queries), np.inf)
    unbounded = np.arange(len(queries))
    for _ in range(_N_ATTEMPTS):
        effort = fixed_effort(n_probes, n_candidates)
        # A batch whose one hard query is left to exact search should not wait for a compilation.
        found = approximate_nearest(
            index, space, queries[unbounded], k, effort, workers, may_compile=False
        )
        radii[unbounded] = found.distances[:, -1]
        unbounded = np.flatnonzero(np.isinf(radii))
        if not len(unbounded):
            break
        n_probes *= _PROBE_GROWTH
    return radii


def _without_surplus_duplicates(index: IVFIndex, space: Space, k: int) -> IVFIndex:
    """The index with only the first ``k`` rows of each crowd, as ties go to the lowest id."""
    if index.cache.crowds is None:
        index.cache.crowds = _find_crowds(space, index.fingerprints)
    surplus = [crowd[k:] for crowd in index.cache.crowds if len(crowd) > k + _CROWD]
    if not surplus:
        return index
    allowed = np.ones(len(space), bool)
    allowed[np.concatenate(surplus)] = False
    return index.restricted(allowed)


def _find_crowds(space: Space, fingerprints: NDArray[np.uint64]) -> list[NDArray[np.int64]]:
    """The ascending ids of each large group of equal rows."""
    # The fingerprints are sorted, so one that a crowd shares comes twice in an even sample.
    sampled = fingerprints[::_CROWD] >> KEY_SHIFT
    repeated = np.unique(sampled[1:][sampled[1:] == sampled[:-1]])
    crowds = []
    for lowest_key in repeated << KEY_SHIFT:
        start, stop = np.searchsorted(fingerprints, [lowest_key, lowest_key | ID_MASK])
        ids = (fingerprints[start:stop] & ID_MASK).astype(np.int64)
        # Different rows may share a fingerprint too.
        first_row = space.rows[ids[:1]]
        parts = chunks(len(ids), _VALUES_COMPARED_AT_ONCE // space.row_size)
        are_equal = [(space.rows[ids[part]] == first_row).all(axis=1) for part in parts]
        crowds.append(ids[np.concatenate(are_equal)])
    return crowds
