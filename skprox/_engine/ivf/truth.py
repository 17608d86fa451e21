"""The true neighbours of validation queries, all but very few, at a fraction of an exact search.

Exact search scans every list, and measures every row that a lower bound lets through. Here a query
searches ever more deeply instead, until the last step has added next to nothing::

    scan ─► the best scores have changed? ─► three times the probes
              │ no
    measure ─► a neighbour was among the late candidates? ─► three times the candidates

So the effort follows from each query's own results, and not from the calibration that they serve.
On images, descriptors and text embeddings, it misses up to about 3 in 1,000 of the ten nearest.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.selection import Ranking
from ..core.results import Neighbors
from ..core.space import Space
from ..runtime.threads import Workers
from ..storage.rows import Rows
from .index import N_DUPLICATES, IVFIndex
from .search import Search

_FIRST_PROBES = 12
_SCANNED_PER_CANDIDATE = 2  # at the least
_PROBE_GROWTH = 3
_CANDIDATES_PER_NEIGHBOR = 2
_SPARE_CANDIDATES = 44
_CANDIDATE_GROWTH = 3
_EARLY_SHARE = 0.65  # of the first candidates; the rest count as a step
_NEIGHBORS_PER_LATE = 32  # of so many, one may turn up in the last step
_MOST_MEASURED_SHARE = 0.125  # of the rows; beyond, exact search is as quick
_CANDIDATES_AT_ONCE = 2**17
_FEWEST_PER_THREAD = 16  # queries


def settled_nearest(
    index: IVFIndex, space: Space, queries: Rows, k: int, workers: Workers
) -> tuple[Neighbors, NDArray[np.int64]]:
    """The ``k`` nearest rows, and the positions of the queries that are left to exact search."""
    result = Neighbors.empty(len(queries), k)
    left = np.arange(len(queries), dtype=np.int64)
    n_candidates = _CANDIDATES_PER_NEIGHBOR * k + _SPARE_CANDIDATES
    n_early = int(_EARLY_SHARE * n_candidates)

    def unsettled(owners: NDArray[np.int64]) -> NDArray[np.int64]:
        search = Search.project(index, queries[owners])
        candidates = _settled_candidates(search, space, k, n_candidates)
        distances = space.measure_table(search.queries, candidates)
        found = Neighbors.best_of(distances, candidates, k)
        result.put(owners, found)
        earlier = np.sort(distances[:, :n_early], axis=1)
        return owners[_has_changed(earlier, found.distances, k) | (found.ids[:, -1] < 0)]

    while len(left) and n_candidates <= _MOST_MEASURED_SHARE * space.n_alive:
        parts = workers.split(len(left), _CANDIDATES_AT_ONCE // n_candidates, _FEWEST_PER_THREAD)
        left = np.concatenate(workers.map(unsettled, [left[part] for part in parts], "validating"))
        n_early = n_candidates
        n_candidates *= _CANDIDATE_GROWTH
    return result, left


def _settled_candidates(
    search: Search, space: Space, k: int, n_candidates: int
) -> NDArray[np.int32]:
    """The best candidates in order, from so many lists that the last hardly changed the first k."""
    n_lists = search.index.n_lists
    to_hold_candidates = _SCANNED_PER_CANDIDATE * n_candidates * n_lists / space.n_alive
    n_probes = max(_FIRST_PROBES, math.ceil(to_hold_candidates))
    candidates = np.full((len(search.queries), n_candidates + N_DUPLICATES), -1, np.int32)
    owners = np.arange(len(candidates), dtype=np.int64)

    def best(n_kept: int) -> Ranking:
        some = search.subset(owners)
        scanner = some.scanner(n_kept)
        some.run_round(scanner, n_probes)
        return scanner.ranking()

    earlier = best(k).scores
    while len(owners):
        n_probes *= _PROBE_GROWTH
        ids, scores = best(n_candidates)
        candidates[owners, :n_candidates] = ids
        if n_probes >= n_lists:
            break
        goes_on = _has_changed(earlier, scores, k) | (ids[:, -1] < 0)
        owners = owners[goes_on]
        earlier = scores[goes_on, :k]
    search.add_duplicates(candidates)
    return candidates


def _has_changed(earlier: NDArray[Any], later: NDArray[Any], k: int) -> NDArray[np.bool_]:
    """Whether a step has brought too many new rows into the first k, or into their nearer half.

    Both tables ascend for each query. Each new row pushes an earlier one out.
    """
    has_changed = np.zeros(len(earlier), bool)
    for depth in k, (k + 1) // 2:
        n_pushed_out = np.count_nonzero(earlier[:, :depth] > later[:, depth - 1, None], axis=1)
        has_changed |= n_pushed_out > depth // _NEIGHBORS_PER_LATE
    return has_changed
