"""Exhaustive search in NumPy: exact for any metric. It compiles nothing, unless the space does.

Chunks of queries are scored against blocks of rows. The scores, from ``bounds``, rule most rows
out, and the rest are measured.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Backend, Request
from ..core.listed import nearest_of_one
from ..core.results import Neighbors, PairBudget, Pairs
from ..core.space import Space
from ..runtime.blas import serial_blas
from ..runtime.interrupts import check_stop
from ..runtime.threads import chunks
from ..storage.records import SavedAs
from ..storage.rows import Rows
from .bounds import Block, PairwiseBounds
from .scoring import bounds_to_try

# The sizes of chunks and blocks, so that their values and scores stay in the cache.
_SCORES_AT_ONCE = 2**20
_QUERY_VALUES_AT_ONCE = 2**23
_ROW_VALUES_AT_ONCE = 2**19
_ROW_VALUES_IN_BLAS = 2**21  # more, as BLAS makes blocks for the cache itself
_USUAL_BLOCK = 2048  # rows that a chunk of queries leaves room for
_SMALLEST_BLOCK = 64  # rows
_BLOCK_ROWS_PER_NEIGHBOR = 4  # at the least
_SMALLEST_CHUNK = 8  # queries
_MOST_MEASURED_FOR_ONE = 2**20  # rows; for one query, a kernel measures them before NumPy is ready
_VALUES_WORTH_A_THREAD = 2**22  # to compare; a smaller job is not worth starting one

_MAX_PENDING = 2**20  # pairs held before they are measured and thinned
_LARGEST_GROUP = 16  # rows whose least score stands for them all
_GROUPS_PER_NEIGHBOR = 8  # at the least, so that few of the k nearest share a group
# Rows for each query, beyond twice k, that may pass in a block before the scores are doubted.
_SPARE_PASSES = 8
_FALSE_TIES_SHARE = 0.02  # of all pairs; measuring so many takes as long as finer scores do


class Brute(Backend):
    """A scan of all allowed rows. It stores nothing."""

    algorithm = "brute"

    saved_as = SavedAs("brute")

    def bounds_to_try(self, space: Space, queries: Rows) -> Iterator[PairwiseBounds]:
        """Yield the scores to try, the quickest first. The last is never too coarse."""
        return bounds_to_try(space, queries)

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        if space.compiled and queries.shape[0] == 1 and len(space) <= _MOST_MEASURED_FOR_ONE:
            allowed = request.allowed(space)
            positions = np.arange(len(space)) if allowed is None else np.flatnonzero(allowed)
            return nearest_of_one(space, queries, positions, k)

        result = Neighbors.empty(queries.shape[0], k)
        parts, blocks = _plan(space, queries, k, request)

        def search(part: slice) -> None:
            for bounds in self.bounds_to_try(space, queries[part]):
                found = _nearest(bounds, queries[part], blocks, k)
                if found is not None:
                    result.put(part, found)
                    return

        with serial_blas:
            request.workers.map(search, parts, "exact search")
        return result

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        parts, blocks = _plan(space, queries, 1, request)
        budget = PairBudget()

        def search(part: slice) -> Pairs:
            choices = self.bounds_to_try(space, queries[part])
            batches = _within(choices, queries[part], radii[part], blocks)
            return budget.collect(batches).owned_by(part)

        with serial_blas:
            return Pairs.join(request.workers.map(search, parts, "exact search"))


def _plan(space: Space, queries: Rows, k: int, request: Request) -> tuple[list[slice], list[Block]]:
    """Chunks of queries, and blocks of allowed rows, whose scores fit in the cache."""
    definition = space.metric.definition
    allowed = request.allowed(space)
    ids = None if allowed is None else np.flatnonzero(allowed)
    n_rows = len(space) if ids is None else len(ids)
    n_queries = queries.shape[0]
    row_size = space.row_size
    rows_for_k = _BLOCK_ROWS_PER_NEIGHBOR * k

    if definition.is_function:  # Python code gains nothing from threads
        smallest = n_queries
    else:
        smallest = _VALUES_WORTH_A_THREAD // (n_rows * row_size + 1)
    usual_block = max(min(n_rows, _USUAL_BLOCK), rows_for_k)
    largest = min(_SCORES_AT_ONCE // usual_block, _QUERY_VALUES_AT_ONCE // row_size)
    parts = request.workers.split(n_queries, largest, max(smallest, _SMALLEST_CHUNK))

    n_values = _ROW_VALUES_IN_BLAS if space.metric.uses_blas else _ROW_VALUES_AT_ONCE
    if definition.is_quadratic_form:
        n_values //= row_size
    block_size = min(_SCORES_AT_ONCE // parts[0].stop, n_values // row_size)
    block_size = max(block_size, rows_for_k, _SMALLEST_BLOCK)
    if ids is None:
        return parts, list(space.rows.chunks(block_size))
    return parts, [ids[block] for block in chunks(n_rows, block_size)]


def _within(
    choices: Iterator[PairwiseBounds], queries: Rows, radii: NDArray[Any], blocks: list[Block]
) -> Iterator[Pairs]:
    """Yield each block's pairs within the radii, by the first scores that are fine enough."""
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
    """The k nearest rows of each query, or None if the scores prove too coarse.

    Partitioning all scores would cost more than computing them. The k-th least of the minima of
    small groups is nearly as good a limit, and tells which groups to look into. Pairs that pass
    wait to be measured, as a later block may lower the limit.
    """
    n_queries = queries.shape[0]
    n_expected = (2 * k + _SPARE_PASSES) * n_queries  # pairs that pass in one block, at the most
    least_minima: NDArray[Any] = np.full((n_queries, k), np.inf, np.float32)
    settled = Pairs.empty()
    pending: list[Pairs] = []
    n_pending = 0
    has_many_ties = False  # as among many duplicates of one row

    for block in blocks:
        check_stop()
        scores = bounds.scores(block)
        if has_many_ties and not (bounds.are_distances or bounds.space.is_sparse):
            scores[:, _surplus_duplicates(bounds.space.contents(block), k)] = np.inf
        minima = _group_minima(scores, k)
        least_minima = np.partition(np.hstack([least_minima, minima]), k - 1, axis=1)[:, :k]
        limits = _rounded_up(bounds.limit_for_score(least_minima[:, -1]), scores.dtype)

        passed = _pairs_within_limits(scores, minima, limits, block)
        n_passed = len(passed.ids)
        if n_passed > n_expected and bounds.too_coarse_for(limits):
            return None
        # Duplicates are gone by now. So rows only seem to tie, as they do for a far query.
        still_seem_to_tie = n_passed > _FALSE_TIES_SHARE * scores.size + n_expected
        if has_many_ties and still_seem_to_tie and bounds.can_be_finer:
            return None
        has_many_ties = has_many_ties or n_passed > 2 * n_expected
        pending.append(passed)
        n_pending += n_passed

        is_last = block is blocks[-1]
        if is_last or n_pending > _MAX_PENDING:
            measured = _measured(bounds, queries, Pairs.join(pending).within(limits))
            settled = Pairs.join([settled, measured])
            pending = []
            n_pending = 0
            if not is_last:
                settled = settled.only_nearest(n_queries, k)
    return settled.nearest(n_queries, k)


def _group_minima(scores: NDArray[Any], k: int) -> NDArray[Any]:
    """Each query's least score in each group. Column ``c`` is in group ``c % n_groups``."""
    n_queries, width = scores.shape
    group_size = min(max(width // (_GROUPS_PER_NEIGHBOR * k), 1), _LARGEST_GROUP)
    n_groups = width // group_size
    n_ragged = width % n_groups
    whole, ragged = np.hsplit(scores, [width - n_ragged])
    minima = whole.reshape(n_queries, -1, n_groups).min(axis=1)
    np.minimum(minima[:, :n_ragged], ragged, out=minima[:, :n_ragged])
    return minima


def _pairs_within_limits(
    scores: NDArray[Any], minima: NDArray[Any], limits: NDArray[Any], block: Block
) -> Pairs:
    """The pairs that score at most their query's limit. Only groups whose minimum does are read."""
    width = scores.shape[1]
    n_groups = minima.shape[1]
    owners, groups = np.divmod(np.flatnonzero(minima <= limits[:, None]), n_groups)
    columns = groups[:, None] + np.arange(0, width, n_groups)  # the last may lie beyond the width
    values = scores.take(owners[:, None] * width + columns, mode="clip")
    passed = np.nonzero((values <= limits[owners, None]) & (columns < width))
    return Pairs(owners[passed[0]], _ids(block, columns[passed]), values[passed])


def _rounded_up(limits: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Limits in the dtype of the scores, and no lower than they were."""
    with np.errstate(over="ignore"):
        return limits if dtype == np.float64 else np.nextafter(limits.astype(dtype), np.inf)


def _ids(block: Block, columns: NDArray[np.int64]) -> NDArray[np.int64]:
    """The rows that these columns of a block's scores belong to."""
    return columns + block.start if isinstance(block, slice) else block[columns]


def _measured(bounds: PairwiseBounds, queries: Rows, pairs: Pairs) -> Pairs:
    """The pairs with true distances in place of their scores."""
    if bounds.are_distances:
        return pairs
    return pairs._replace(distances=bounds.space.measure(queries, pairs.owners, pairs.ids))


def _surplus_duplicates(rows: NDArray[Any], k: int) -> NDArray[np.int64]:
    """Rows that repeat ``k`` earlier ones, and so are nobody's k nearest.

    On one block, sorting is quicker than the dictionary of ``duplicates.copy_numbers``.
    """
    rows = np.ascontiguousarray(rows)
    keys = rows.view(np.dtype((np.void, rows.strides[0]))).ravel()
    order = np.argsort(keys, kind="stable")
    is_surplus = keys[order[k:]] == keys[order[:-k]]
    return order[k:][is_surplus]
