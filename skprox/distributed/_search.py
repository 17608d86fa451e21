"""The task graphs of a sharded search: scatter a batch to all shards, and merge their answers.

Nothing here searches. It builds graphs out of the functions of ``_tasks``, and ``collect`` either
computes them or wraps them in lazy arrays.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from distributed import Client
from numpy.typing import DTypeLike, NDArray

from .._base.filters import NO_FILTER, Filter
from .._base.queries import NeighborQueries
from .._engine.runtime.threads import chunks
from . import _tasks
from ._arrays import PinnedArray, as_data, computed
from ._batches import Batch
from ._shards import Shard, Shards

_MERGED_AT_ONCE = 16  # answers; more are merged in a tree, so that no task has to hold them all


class _Target(NamedTuple):
    """One shard, as one call searches it."""

    shard: Shard
    most_allowed: int  # rows that the filter can leave any query


class ShardSearch:
    """Builds the task graph for each batch of one call, with that call's settings.

    ``template`` is an unfitted estimator whose query settings the shards use.
    """

    def __init__(
        self,
        shards: Shards,
        template: NeighborQueries,
        recall: float | None,
        selection: Filter,
    ) -> None:
        self.template = template
        self.recall = recall
        self.selection = selection
        self.shards = shards
        self.targets = _targets(shards, selection.mask)

    @property
    def most_allowed(self) -> int:
        """A bound on the rows that any query may find. It is exact without a filter."""
        return sum(target.most_allowed for target in self.targets)

    def demand(self, k: int, allow_fewer: bool, n_queries: int) -> _tasks.Demand:
        """What ``nearest`` is to give each of so many queries."""
        is_own_nearest = self.selection is NO_FILTER and not self.shards.is_signed
        return _tasks.Demand(k, allow_fewer, is_own_nearest, n_queries, self.shards.n_ids)

    def nearest(self, batch: Batch, demand: _tasks.Demand) -> Delayed:
        """The distances and ids of each query's nearest rows, as two tables."""
        depth = demand.k if batch.own_ids is None else demand.k + 1
        selection = self._filter_of(batch)
        answers = [
            self._ask(shard, _tasks.nearest, batch, selection, min(depth, max(most_allowed, 1)))
            for shard, most_allowed in self.targets
        ]
        found = _merged(answers, functools.partial(_tasks.merge_nearest, depth))
        finish = dask.delayed(_tasks.finish_nearest)
        return finish(found, as_data(demand), batch.rows, batch.own_ids)

    def within(
        self, batch: Batch, radius: float | NDArray[np.float64], by_distance: bool
    ) -> Delayed:
        """The distances and ids of the rows within each query's radius, as arrays of arrays."""
        selection = self._filter_of(batch)
        answers = [
            self._ask(shard, _tasks.within, batch, selection, radius) for shard, _ in self.targets
        ]
        found = _merged(answers, _tasks.merge_within)
        return dask.delayed(_tasks.finish_within)(found, batch.own_ids, by_distance)

    def _filter_of(self, batch: Batch) -> Filter:
        # A batch knows its place whenever the filter differs by query.
        return self.selection if batch.rows is None else self.selection.take(batch.rows)

    def _ask(
        self,
        shard: Shard,
        search: Callable[..., Any],
        batch: Batch,
        selection: Filter,
        k_or_radius: Any,
    ) -> Delayed:
        """The task that searches one shard for one batch, on the shard's worker."""
        return shard.task(
            search,
            self.template,
            shard.ids.start,
            batch.queries,
            k_or_radius,
            recall=self.recall,
            mask=None if selection.mask is None else _part_of(selection.mask, shard),
            only=selection.only,
            exclude=selection.exclude,
        )


def _part_of(mask: Any, shard: Shard) -> Any:
    """The entries of a mask, or the columns of one per query, that stand for a shard's rows."""
    columns = slice(shard.ids.start, shard.ids.stop)
    return mask[columns] if mask.ndim == 1 else mask[:, columns]


def _targets(shards: Shards, mask: Any) -> list[_Target]:
    """The shards in which a row may be left, or if there is none, the first shard.

    One is always searched, as it validates the queries and gives the empty answer its shape.
    """
    targets = []
    for shard in shards.located():
        most_allowed = shard.n_remaining
        if mask is not None and mask.ndim == 1:
            most_allowed = min(most_allowed, int(np.count_nonzero(_part_of(mask, shard))))
        targets.append(_Target(shard, most_allowed))
    return [target for target in targets if target.most_allowed] or targets[:1]


def _merged(answers: list[Delayed], merge: Callable[..., Any]) -> Delayed:
    """Reduce the shards' answers to one by a tree of merges, which keeps the shards' order."""
    while len(answers) > 1:
        groups = chunks(len(answers), _MERGED_AT_ONCE)
        answers = [dask.delayed(merge)(*answers[group]) for group in groups]
    return answers[0]


def collect(
    answers: Iterable[Delayed],
    X: Any,
    client: Client | None,
    row_shape: tuple[int, ...],
    dtypes: tuple[DTypeLike, DTypeLike],
) -> tuple[Any, Any]:
    """Join the distances of all batches, and their ids, into two arrays with a row per query.

    They are lazy Dask arrays if the queries ``X`` are one, and otherwise computed NumPy arrays.
    Dask must be told the ``row_shape`` of both, and the ``dtypes`` of distances and ids.
    """
    distance_dtype, id_dtype = dtypes
    if isinstance(X, da.Array):
        answers = list(answers)
        shapes = [(n_rows, *row_shape) for n_rows in X.chunks[0]]
        return (
            _lazy_array([answer[0] for answer in answers], shapes, distance_dtype),
            _lazy_array([answer[1] for answer in answers], shapes, id_dtype),
        )
    parts = list(computed(answers, client))
    if not parts:  # the queries are the remaining rows, and all are removed
        return np.empty((0, *row_shape), distance_dtype), np.empty((0, *row_shape), id_dtype)
    distance_parts, id_parts = zip(*parts, strict=True)
    distances = np.concatenate(distance_parts)
    if not len(distances):
        raise ValueError("X must hold a query or more. Got 0 samples.")
    return distances, np.concatenate(id_parts)


def _lazy_array(
    blocks: list[Delayed], shapes: list[tuple[int, ...]], dtype: DTypeLike
) -> PinnedArray:
    """A Dask array whose chunks of rows are the results of these tasks."""
    shaped = zip(blocks, shapes, strict=True)
    return PinnedArray.of([da.from_delayed(block, shape, dtype) for block, shape in shaped])
