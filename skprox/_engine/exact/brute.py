"""Exhaustive search in NumPy: exact for any metric, and with nothing to compile."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Backend, Request
from ..core.results import Neighbors, PairBudget, Pairs
from ..core.space import Space
from ..runtime.blas import serial_blas
from ..runtime.interrupts import check_stop
from ..runtime.threads import chunks
from ..storage.records import SavedAs
from ..storage.rows import Rows
from .bounds import Block, ChordBounds, PairwiseBounds, ProductBounds
from .missing import MissingValueBounds

_SCORES_AT_ONCE = 2**20
_SMALLEST_BLOCK = 64  # rows
_MAX_PENDING = 2**20  # pairs held before they are measured and thinned
_GROUP = 16  # rows whose least score stands for them all
_GROUPS_PER_NEIGHBOR = 8  # at the least, so that few of the k nearest share a group


class Brute(Backend):
    algorithm = "brute"

    saved_as = SavedAs("brute")

    def ever_finer_bounds(self, space: Space, queries: Rows) -> Iterator[PairwiseBounds]:
        if space.metric.is_euclidean:
            yield ProductBounds(space, queries, precise=False)
            yield ProductBounds(space, queries, precise=True)
        elif space.metric.name == "haversine":
            yield ChordBounds(space, queries)
        elif space.metric.name == "nan_euclidean":
            yield MissingValueBounds(space, queries)
        else:
            yield PairwiseBounds(space, queries)

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        result = Neighbors.empty(queries.shape[0], k)
        parts, blocks = _plan(space, queries, k, request)

        def search(part: slice) -> None:
            for bounds in self.ever_finer_bounds(space, queries[part]):
                if found := _nearest(bounds, queries[part], blocks, k):
                    return result.put(part, found)

        with serial_blas:
            request.workers.map(search, parts, "exact search")
        return result

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        (parts, blocks), budget = _plan(space, queries, 1, request), PairBudget()

        def search(part: slice) -> Pairs:
            choices = self.ever_finer_bounds(space, queries[part])
            batches = _within(choices, queries[part], radii[part], blocks)
            return budget.collect(batches).owned_by(part)

        with serial_blas:
            return Pairs.join(request.workers.map(search, parts, "exact search"))


def _plan(space: Space, queries: Rows, k: int, request: Request) -> tuple[list[slice], list[Block]]:
    """Chunks of queries and blocks of rows, whose scores fit in the cache."""
    allowed = request.allowed(space)
    ids = None if allowed is None else np.flatnonzero(allowed)
    n_rows, n_queries = len(space) if ids is None else len(ids), queries.shape[0]
    # Python code gains nothing from threads, and a small job does not pay for starting them.
    smallest = n_queries if callable(space.metric.name) else 2**22 // (n_rows * space.row_size + 1)
    largest = min(_SCORES_AT_ONCE // max(min(n_rows, 2048), 4 * k), 2**23 // space.row_size)
    parts = request.workers.split(n_queries, largest, max(smallest, 8))
    n_values = 2**21 if space.metric.is_euclidean else 2**19  # BLAS blocks for the cache itself
    if space.metric.name == "mahalanobis":  # a pair costs the square of the width
        n_values //= space.row_size
    block_size = min(_SCORES_AT_ONCE // parts[0].stop, n_values // space.row_size)
    blocks = chunks(n_rows, max(block_size, 4 * k, _SMALLEST_BLOCK))
    return parts, [block if ids is None else ids[block] for block in blocks]


def _within(
    choices: Iterator[PairwiseBounds], queries: Rows, radii: NDArray[Any], blocks: list[Block]
) -> Iterator[Pairs]:
    for bounds in choices:
        limits = bounds.limit_for_radius(radii)
        if not bounds.too_coarse_for(limits):
            break
    for block in blocks:
        check_stop()
        scores = bounds.scores(block)
        passed = np.flatnonzero(scores <= _rounded_up(limits, scores.dtype)[:, None])
        owners, columns = np.divmod(passed, scores.shape[1])
        pairs = Pairs(owners, _ids(block, columns), scores[owners, columns])
        yield _measured(bounds, queries, pairs).within(radii)


def _nearest(
    bounds: PairwiseBounds, queries: Rows, blocks: list[Block], k: int
) -> Neighbors | None:
    """The nearest rows, or None if the bounds prove too coarse.

    Partitioning all scores would cost more than computing them. The k-th least of the minima of
    small groups is nearly as good a limit, and tells which groups to look into.
    """
    n_queries, settled, pending, n_pending = queries.shape[0], Pairs.join([]), [], 0
    least: NDArray[Any] = np.full((n_queries, k), np.inf, np.float32)
    is_crowded = False  # by ties, as among many copies of one row
    for block in blocks:
        check_stop()
        scores = bounds.scores(block)
        width = scores.shape[1]
        if is_crowded and not (bounds.are_distances or bounds.space.is_sparse):
            scores[:, _surplus_twins(bounds.space.contents(block), k)] = np.inf
        minima = _group_minima(scores, k)
        n_groups = minima.shape[1]
        least = np.partition(np.hstack([least, minima]), k - 1, axis=1)[:, :k]
        limits = _rounded_up(bounds.limit_for_score(least[:, -1]), scores.dtype)

        owners, groups = np.divmod(np.flatnonzero(minima <= limits[:, None]), n_groups)
        columns = groups[:, None] + np.arange(0, width, n_groups)
        values = scores.take(owners[:, None] * width + columns, mode="clip")
        passed = np.nonzero((values <= limits[owners, None]) & (columns < width))
        pending.append(Pairs(owners[passed[0]], _ids(block, columns[passed]), values[passed]))
        n_pending += len(passed[0])
        is_crowded = is_crowded or len(passed[0]) > (4 * k + 16) * n_queries
        if len(passed[0]) > (2 * k + 8) * n_queries and bounds.too_coarse_for(limits):
            return None
        if n_pending > _MAX_PENDING or block is blocks[-1]:
            measured = _measured(bounds, queries, Pairs.join(pending).within(limits))
            settled, pending, n_pending = Pairs.join([settled, measured]), [], 0
            if block is not blocks[-1]:
                settled = settled.only_nearest(n_queries, k)
    return settled.nearest(n_queries, k)


def _group_minima(scores: NDArray[Any], k: int) -> NDArray[Any]:
    """Each query's least score in each group. Column ``c`` is in group ``c % n_groups``."""
    n_queries, width = scores.shape
    group_size = min(max(width // (_GROUPS_PER_NEIGHBOR * k), 1), _GROUP)
    n_groups = width // group_size
    n_ragged = width % n_groups
    whole, ragged = np.hsplit(scores, [width - n_ragged])
    minima = whole.reshape(n_queries, -1, n_groups).min(axis=1)
    np.minimum(minima[:, :n_ragged], ragged, out=minima[:, :n_ragged])
    return minima


def _rounded_up(limits: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    with np.errstate(over="ignore"):
        return limits if dtype == np.float64 else np.nextafter(limits.astype(dtype), np.inf)


def _ids(block: Block, columns: NDArray[np.int64]) -> NDArray[np.int64]:
    return columns + block.start if isinstance(block, slice) else block[columns]


def _measured(bounds: PairwiseBounds, queries: Rows, pairs: Pairs) -> Pairs:
    if bounds.are_distances:
        return pairs
    return pairs._replace(distances=bounds.space.measure(queries, pairs.owners, pairs.ids))


def _surplus_twins(rows: NDArray[Any], k: int) -> NDArray[np.int64]:
    """Rows that repeat ``k`` earlier ones, and so are nobody's k nearest.

    On one block, sorting is quicker than the dictionary of ``duplicates.copy_numbers``.
    """
    rows = np.ascontiguousarray(rows)
    keys = rows.view(np.dtype((np.void, rows.strides[0]))).ravel()
    order = np.argsort(keys, kind="stable")
    return order[k:][keys[order[k:]] == keys[order[:-k]]]
