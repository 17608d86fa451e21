"""The recall of an IVF index for all its search parameters, from one deep scan.

The deep scan probes many lists, and puts each query's candidates in the order of their score. A
search with fewer probes scans a subset of those candidates, and ranks them in the same order. So
what it would find can be counted, and it need not be run.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..calibration.table import K_GRID_RATIO, CalibrationTable, geometric_grid, recall_with_bound
from ..calibration.validation import ValidationSet
from ..core.results import keyed_by_row
from ..core.space import Space
from ..runtime import costs
from ..runtime.threads import Workers
from .index import IVFIndex
from .kernels.recall_sweep import count_hits
from .lists import MEAN_PADDING, Assignments
from .scanner import Probes, TopKScanner
from .search import Search

PROBE_GRID_RATIO = 1.15
_CANDIDATE_GRID_RATIO = 1.1

# The table ends where more probes, or more candidates, have next to nothing left to find.
_ENOUGH_ROUTED = 0.9993  # of the true neighbours
_LOST_TO_DEPTH = 0.001  # of the true neighbours
_PROBE_GROWTH = 1.5  # from one try to the next
_FIRST_DEPTH = 3  # times the largest k
_DEEPEST = 8192  # candidates
_N_DEPTH_QUERIES = 128  # on which the depth is chosen
_CANDIDATES_AT_ONCE = 2**17


class _DeepScan(NamedTuple):
    """Validation queries, and the most lists that any of the table's searches probes."""

    search: Search
    validation: ValidationSet
    probes: Probes
    assignments: Assignments  # of every row

    def candidates(self, part: slice, depth: int) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """For these queries' best ``depth`` candidates, in order: their true ranks and their lists.

        A rank is negative if the candidate is no true neighbour. A candidate that is hidden from
        its query, or missing, gets a list that does not exist.
        """
        index = self.search.index
        owners = np.arange(len(self.probes))[part]
        scanner = TopKScanner(index.lists.penalised, len(owners), depth, index.n_assignments)
        ids = self.search.subset(owners).scan(scanner, self.probes[part]).best(in_order=True)
        hidden = self.validation.hidden[part]
        n_hidden = hidden.shape[1]
        columns = _columns_of(ids, np.hstack([hidden, self.validation.truth[part]]))
        is_absent = (ids < 0) | ((columns >= 0) & (columns < n_hidden))
        lists = np.where(is_absent[..., None], np.int32(index.n_lists), self.assignments[ids])
        return columns - np.int32(n_hidden), lists

    def sufficient_depth(self, n_rows: int) -> int:
        """How many candidates hold nearly all the true neighbours in the probed lists."""
        few = slice(0, _N_DEPTH_QUERIES)
        truth = self.validation.truth[few]
        n_lists = self.search.index.n_lists
        reachable = share_routed(self.probes[few], self.assignments[truth], n_lists).mean()
        depth = min(_FIRST_DEPTH * truth.shape[1], n_rows)
        while depth < min(n_rows, _DEEPEST):
            true_ranks, _ = self.candidates(few, depth)
            if np.count_nonzero(true_ranks >= 0) >= (reachable - _LOST_TO_DEPTH) * truth.size:
                break
            depth = min(2 * depth, n_rows)
        return depth


def sweep_recall(
    index: IVFIndex, space: Space, validation: ValidationSet, min_probes: int, workers: Workers
) -> CalibrationTable:
    """The table of the index on these queries. It goes up to ``min_probes`` at least."""
    n_queries, largest_k = validation.truth.shape
    search = Search.project(index, validation.queries)
    assignments = index.lists.assignments(len(space), index.n_assignments)
    most_probes = _sufficient_probes(search, assignments[validation.truth], min_probes)
    probe_counts = geometric_grid(most_probes, PROBE_GRID_RATIO)
    routes = _routes(search, probe_counts.tolist(), workers)
    deep_scan = _DeepScan(search, validation, routes[-1], assignments)

    ks = geometric_grid(largest_k, K_GRID_RATIO)
    depth = deep_scan.sufficient_depth(len(space))
    candidate_counts = geometric_grid(depth, _CANDIDATE_GRID_RATIO)
    moments = _moments_of_hits(deep_scan, routes, ks, candidate_counts, workers)
    recalls, lower_bounds = recall_with_bound(moments, n_queries, ks)
    # More probes bring more false candidates. A bound must still hold if a search takes more.
    lower_bounds = np.minimum.accumulate(lower_bounds[:, ::-1], axis=1)[:, ::-1]

    sizes = np.r_[index.lists.sizes, 0]  # the last is for the probe -1
    n_scanned = np.array([sizes[probes].sum() / n_queries for probes in routes])
    return CalibrationTable(
        ks=ks,
        probe_counts=probe_counts,
        candidate_counts=candidate_counts,
        recalls=recalls,
        lower_bounds=lower_bounds,
        n_scanned=n_scanned,
        probe_costs=index.lists.scan_cost(probe_counts, n_scanned + MEAN_PADDING * probe_counts),
        candidate_cost=space.rerank_cost + costs.shortlist(index.n_assignments),
    )


def share_routed(
    probes: Probes, true_lists: NDArray[np.int32], n_lists: int
) -> NDArray[np.float64]:
    """For each query, the share of its true neighbours that lie in a list that it probes.

    ``true_lists`` holds their lists, in the shape (queries, neighbours, assignments).
    """
    owners = np.arange(len(probes))[:, None]
    is_probed = np.zeros((len(probes), n_lists + 1), bool)
    is_probed[owners, probes] = True
    is_probed[:, -1] = False  # the column of the list -1
    by_assignment = [is_probed[owners, lists] for lists in np.moveaxis(true_lists, 2, 0)]
    return np.asarray(np.logical_or.reduce(by_assignment).mean(axis=1))


def _sufficient_probes(search: Search, true_lists: NDArray[np.int32], n_probes: int) -> int:
    """``n_probes``, raised until next to no true neighbour lies outside the probed lists."""
    n_lists = search.index.n_lists
    shares = np.zeros(len(true_lists))
    while n_probes < n_lists:
        short = np.flatnonzero(shares < 1)
        probes = search.subset(short).route(n_probes)
        shares[short] = share_routed(probes, true_lists[short], n_lists)
        if shares.mean() >= _ENOUGH_ROUTED:
            break
        n_probes = int(_PROBE_GROWTH * n_probes) + 1
    return min(n_probes, n_lists)


def _routes(search: Search, probe_counts: list[int], workers: Workers) -> list[Probes]:
    """The lists that the queries probe at each of these ascending numbers of probes."""
    quantizer = search.index.quantizer.by_centroids
    if quantizer is None:
        return workers.map(search.route, probe_counts)

    def route_in_order(n_probes: int) -> Probes:
        return quantizer.route(None, search.projected.vectors, n_probes, in_order=True)

    # Routes through the same number of groups are all beginnings of the longest of them.
    longest = {quantizer.n_groups(count): count for count in probe_counts}
    routes = dict(zip(longest, workers.map(route_in_order, list(longest.values())), strict=True))
    return [routes[quantizer.n_groups(count)][:, :count].copy() for count in probe_counts]


def _moments_of_hits(
    deep_scan: _DeepScan,
    routes: list[Probes],
    ks: NDArray[np.int64],
    candidate_counts: NDArray[np.int64],
    workers: Workers,
) -> NDArray[Any]:
    """The sums of hits and of their squares, in the shape (2, ks, routes, candidate counts)."""
    depth = int(candidate_counts[-1])
    n_lists = deep_scan.search.index.n_lists
    # For each place in a shortlist, the first candidate count that includes it.
    first_steps = np.searchsorted(candidate_counts, np.arange(1, depth + 1)).astype(np.int32)

    def count(part: slice) -> NDArray[np.int32]:
        true_ranks, lists = deep_scan.candidates(part, depth)
        moments = np.zeros((len(routes), 2, len(ks), len(candidate_counts)), np.int32)
        found_at = np.empty(ks[-1] + 1, np.int32)
        hits = np.empty(len(candidate_counts), np.int32)
        for probes, sums in zip(routes, moments, strict=True):
            probed_by = np.full(n_lists + 1, -1)
            count_hits(
                true_ranks, lists, probes[part], ks, first_steps, probed_by, found_at, hits, sums
            )
        return moments

    parts = workers.split(len(routes[0]), _CANDIDATES_AT_ONCE // depth)
    moments: Any = np.sum(workers.map(count, parts, "calibrating"), axis=0, dtype=np.float64)
    return np.moveaxis(moments, 0, 2)


def _columns_of(ids: NDArray[np.int32], ranking: NDArray[Any]) -> NDArray[np.int32]:
    """The column of each id in its row of the ranking, or -1."""
    keys = keyed_by_row(ranking).ravel()
    wanted = keyed_by_row(ids)
    order = np.argsort(keys)
    places = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    is_ranked = (keys[places] == wanted) & (ids >= 0)
    return np.where(is_ranked, places % ranking.shape[1], -1).astype(np.int32)
