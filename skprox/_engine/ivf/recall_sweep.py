"""Tabulating recall for all efforts of a cell search, from one deep scan.

The deep scan puts each query's candidates in the order of their score. A search with fewer probes
meets a subset of them in the same order, so what it finds can be counted and need not be run.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..calibration.backend import ValidationSet
from ..calibration.table import CalibrationTable, confidence, geometric_grid
from ..core.space import Space
from ..runtime import costs
from ..runtime.threads import Workers
from ..storage.rows import take
from .index import IVFIndex
from .kernels.recall_sweep import count_hits
from .lists import scan_best

_DEEPEST = 8192


def tabulate(
    search: IVFIndex, space: Space, trial: ValidationSet, n_probes: int, workers: Workers
) -> CalibrationTable:
    """A table that goes up to ``n_probes`` at least."""
    projection, cells = search.projection, search.cells
    points = projection(trial.queries, projection.n_passes).vectors
    homes = cells.homes_of(len(space), search.n_copies)
    probes, routes = _useful_routes(
        search, (trial.queries, points), homes[trial.truth], n_probes, workers
    )
    n_queries, k_max = trial.truth.shape

    def ranked(part: slice, depth: int) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        ids = scan_best(
            cells.ranking, points[part], routes[-1][part], depth,
            n_copies=search.n_copies, in_order=True,
        )  # fmt: skip
        ignored = trial.ignored[part]
        ranks = _ranks(ids, np.hstack([ignored, trial.truth[part]])) - np.int32(ignored.shape[1])
        absent = (ids < 0) | ((ranks < 0) & (ranks >= -ignored.shape[1]))
        return ranks, np.where(absent[..., None], np.int32(len(cells)), homes[ids])

    depth, few = min(3 * k_max, len(space)), slice(0, 128)
    reachable = share_routed(routes[-1][few], homes[trial.truth[few]], len(cells)).mean()
    while depth < min(len(space), _DEEPEST):
        if (
            np.count_nonzero(ranked(few, depth)[0] >= 0)
            >= (reachable - 0.001) * trial.truth[few].size
        ):
            break
        depth = min(2 * depth, len(space))
    ks, lengths = geometric_grid(k_max, 1.16), geometric_grid(depth, 1.1)
    rungs = np.searchsorted(lengths, np.arange(1, depth + 1)).astype(np.int32)

    def count(part: slice) -> NDArray[np.int32]:
        moments = np.zeros((len(routes), 2, len(ks), len(lengths)), np.int32)
        candidates = ranked(part, depth)
        scratch = np.empty(k_max + 1, np.int32), np.empty(len(lengths), np.int32)
        for route, sums in zip(routes, moments, strict=True):
            probed = np.full(len(cells) + 1, -1)
            count_hits(*candidates, route[part], ks, rungs, probed, *scratch, sums)
        return moments

    parts = workers.split(n_queries, 2**17 // depth)
    moments: Any = np.sum(workers.map(count, parts, "calibrating"), axis=0, dtype=np.float64)
    means, lows = confidence(np.moveaxis(moments, 0, 2), n_queries, ks)
    # More probes bring more false candidates. A bound must hold when a search takes more.
    lows = np.minimum.accumulate(lows[:, ::-1], axis=1)[:, ::-1]
    n_scanned = np.array([np.r_[cells.sizes, 0][route].sum() / n_queries for route in routes])
    prices = cells.scan_cost(probes, n_scanned + 8 * probes)  # with the padding
    candidate_cost = space.rerank_cost + costs.shortlist(search.n_copies)
    return CalibrationTable(ks, probes, lengths, means, lows, n_scanned, prices, candidate_cost)


def share_routed(
    probes: NDArray[np.int32], homes: NDArray[np.int32], n_cells: int
) -> NDArray[np.float64]:
    """Each query's share of rows, given by cells as (queries, rows, copies), that it reaches."""
    probed, owners = np.zeros((len(probes), n_cells + 1), bool), np.arange(len(probes))[:, None]
    probed[owners, probes] = True
    probed[:, -1] = False
    reached = np.logical_or.reduce([probed[owners, copy] for copy in homes.T.swapaxes(1, 2)])
    return np.asarray(reached.mean(axis=1))


def _useful_routes(
    search: IVFIndex,
    queries: tuple[Any, NDArray[np.float32]],
    true_homes: NDArray[np.int32],
    last: int,
    workers: Workers,
) -> tuple[NDArray[np.int64], list[NDArray[np.int32]]]:
    """A ladder of probes that ends where next to no neighbour is missed, and each rung's cells."""
    n_cells, shares = len(search.cells), np.zeros(len(true_homes))
    while last < n_cells:
        short = np.flatnonzero(shares < 1)
        routes = search.route(take(queries[0], short), queries[1][short], last)
        shares[short] = share_routed(routes, true_homes[short], n_cells)
        if shares.mean() >= 0.9993:
            break
        last += last // 2 + 1
    probes = geometric_grid(min(last, n_cells), 1.15)
    return probes, _routes(search, queries, probes.tolist(), workers)


def _routes(
    search: IVFIndex,
    queries: tuple[Any, NDArray[np.float32]],
    probes: list[int],
    workers: Workers,
) -> list[NDArray[np.int32]]:
    """The cells for each of these ascending numbers of probes."""
    router = search.atlas.by_centres
    if router is None:
        return workers.map(lambda count: search.route(*queries, count), probes)
    # Routes through the same groups are all the beginnings of the longest.
    longest = {router.n_groups(count): count for count in probes}
    routes = workers.map(
        lambda count: router(queries[1], count, in_order=True), [*longest.values()]
    )
    by_groups = dict(zip(longest, routes, strict=True))
    return [by_groups[router.n_groups(count)][:, :count].copy() for count in probes]


def _ranks(ids: NDArray[np.int32], ranking: NDArray[Any]) -> NDArray[np.int32]:
    """The column of each id in its row of the ranking, or -1."""
    owners = np.arange(len(ids), dtype=np.int64)[:, None] << 32
    keys = (ranking + owners).ravel()
    order = np.argsort(keys)
    places = order[np.minimum(np.searchsorted(keys[order], ids + owners), len(keys) - 1)]
    is_ranked = (keys[places] == ids + owners) & (ids >= 0)
    return np.where(is_ranked, places % ranking.shape[1], -1).astype(np.int32)
