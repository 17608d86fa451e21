"""The true neighbours of validation queries, all but very few, at a fraction of an exact search.

Exact search scans every list, and measures every row that a lower bound lets through. Here a query
searches ever more deeply instead, until the last step has added next to nothing::

    scan ─► the best scores have changed? ─► three times the probes
              │ no
    measure ─► a neighbour was among the late candidates? ─► three times the candidates

So the effort follows from each query's own results, and not from the calibration that they serve.
On images, descriptors and text embeddings, it misses at most 3 in 1,000 of the ten nearest.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..core.results import Neighbors
from ..core.space import Space
from ..metrics.distances import as_floats
from ..runtime.threads import Workers
from ..storage.rows import Rows
from .index import N_DUPLICATES, IVFIndex
from .scanner import Ranking
from .search import Search

_FIRST_PROBES = 12
_SCANNED_PER_CANDIDATE = 2  # at the least
_PROBE_GROWTH = 3
_CANDIDATES_PER_NEIGHBOR = 2
_SPARE_CANDIDATES = 44
_CANDIDATE_GROWTH = 3
_EARLY_SHARE = 0.65  # of the candidates
_NEIGHBORS_PER_LATE = 32  # of so many, one may turn up in the last step
_MOST_MEASURED_SHARE = 0.125  # of the rows; beyond, exact search is as quick
_CANDIDATES_AT_ONCE = 2**17
_FEWEST_PER_THREAD = 16  # queries


def settled_nearest(
    index: IVFIndex, space: Space, queries: Rows, k: int, workers: Workers
) -> tuple[Neighbors, NDArray[np.int64]]:
    """The ``k`` nearest rows, and the positions of the queries that are left to exact search."""
    queries = as_floats(queries)
    result = Neighbors.empty(len(queries), k)
    left = np.arange(len(queries), dtype=np.int64)
    n_candidates = _CANDIDATES_PER_NEIGHBOR * k + _SPARE_CANDIDATES

    def unsettled(owners: NDArray[np.int64]) -> NDArray[np.int64]:
        search = Search.project(index, queries[owners])
        candidates = _settled_candidates(search, space, k, n_candidates)
        found, is_settled = _measured(space, search.queries, candidates, k)
        result.put(owners, found)
        return owners[~is_settled]

    while len(left) and n_candidates <= _MOST_MEASURED_SHARE * space.n_alive:
        parts = workers.split(len(left), _CANDIDATES_AT_ONCE // n_candidates, _FEWEST_PER_THREAD)
        left = np.concatenate(workers.map(unsettled, [left[part] for part in parts], "validating"))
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
        # Each row that is new among the first k pushes an earlier one out.
        n_pushed_out = np.count_nonzero(earlier > scores[:, k - 1 : k], axis=1)
        goes_on = (n_pushed_out > k // _NEIGHBORS_PER_LATE) | (ids[:, -1] < 0)
        owners = owners[goes_on]
        earlier = scores[goes_on, :k]
    search.add_duplicates(candidates)
    return candidates


def _measured(
    space: Space, queries: Rows, candidates: NDArray[np.int32], k: int
) -> tuple[Neighbors, NDArray[np.bool_]]:
    """The k nearest candidates, and whether nearly all of those were early ones."""
    n_queries, width = candidates.shape
    owners = np.arange(n_queries, dtype=np.int64).repeat(width)
    distances = space.measure(queries, owners, candidates.ravel()).reshape(n_queries, width)
    found = Neighbors.best_of(distances, candidates, k)
    late = distances[:, int(_EARLY_SHARE * width) :]
    n_late = np.count_nonzero(late < found.distances[:, -1:], axis=1)
    return found, (n_late <= k // _NEIGHBORS_PER_LATE) & (found.ids[:, -1] >= 0)
