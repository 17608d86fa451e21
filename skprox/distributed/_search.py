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

from .._base.queries import NeighborQueries
from .._engine.runtime.threads import chunks
from . import _tasks
from ._arrays import PinnedArray, computed
from ._shards import Batch, Shards

_MERGED_AT_ONCE = 16  # answers; more are merged in a tree, so that no task has to hold them all


class _Target(NamedTuple):
    """One shard, as one call searches it."""

    member: Any  # the fitted estimator, or its future
    first_id: int
    n_allowed: int  # rows that the mask leaves
    mask: NDArray[np.bool_] | None  # over the shard's own rows
    annotations: dict[str, Any]  # that ask Dask to run a task on a worker that holds the shard


class ShardSearch:
    """Builds the task graph for each batch of one call, with that call's settings.

    ``template`` is an unfitted estimator whose query settings the shards use.
    """

    def __init__(
        self,
        shards: Shards,
        template: NeighborQueries,
        recall: float | None,
        mask: NDArray[np.bool_] | None,
    ) -> None:
        self.template = template
        self.recall = recall
        self.mask = mask
        self.targets = _targets(shards, mask)

    def nearest(self, batch: Batch, k: int) -> Delayed:
        """The distances and ids of each query's ``k`` nearest rows, as two tables."""
        skips_own = batch.own_ids is not None
        depth = k + 1 if skips_own else k
        answers = [
            self._ask(target, _tasks.nearest, batch, min(depth, target.n_allowed))
            for target in self.targets
        ]
        found = _merged(answers, functools.partial(_tasks.merge_nearest, depth))
        mask = self.mask if skips_own else None  # it is large, so send it only if it is needed
        return dask.delayed(_tasks.finish_nearest)(found, batch.own_ids, mask)

    def within(
        self, batch: Batch, radius: float | NDArray[np.float64], by_distance: bool
    ) -> Delayed:
        """The distances and ids of the rows within each query's radius, as arrays of arrays."""
        answers = [self._ask(target, _tasks.within, batch, radius) for target in self.targets]
        found = _merged(answers, _tasks.merge_within)
        return dask.delayed(_tasks.finish_within)(found, batch.own_ids, by_distance)

    def _ask(
        self, target: _Target, search: Callable[..., Any], batch: Batch, k_or_radius: Any
    ) -> Delayed:
        """The task that searches one shard for one batch, on the shard's worker."""
        with dask.annotate(**target.annotations):
            return dask.delayed(search)(
                target.member,
                self.template,
                target.first_id,
                batch.queries,
                k_or_radius,
                recall=self.recall,
                mask=target.mask,
            )


def _targets(shards: Shards, mask: NDArray[np.bool_] | None) -> list[_Target]:
    """The shards in which the mask leaves a row, or if there is none, the first shard.

    One is always searched, as it validates the queries and gives the empty answer its shape.
    """
    workers_of = {} if shards.client is None else shards.client.who_has(shards.members)
    targets = []
    for member, ids in shards.with_ids():
        shard_mask = None if mask is None else mask[ids.start : ids.stop]
        workers = workers_of.get(getattr(member, "key", None))
        # Other workers are allowed, so that a search outlives the loss of these.
        annotations = {"workers": list(workers), "allow_other_workers": True} if workers else {}
        targets.append(
            _Target(
                member=member,
                first_id=ids.start,
                n_allowed=len(ids) if shard_mask is None else int(shard_mask.sum()),
                mask=shard_mask,
                annotations=annotations,
            )
        )
    return [target for target in targets if target.n_allowed] or targets[:1]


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
    if isinstance(X, da.Array):
        answers = list(answers)
        distance_dtype, id_dtype = dtypes
        shapes = [(n_rows, *row_shape) for n_rows in X.chunks[0]]
        return (
            _lazy_array([answer[0] for answer in answers], shapes, distance_dtype),
            _lazy_array([answer[1] for answer in answers], shapes, id_dtype),
        )
    distance_parts, id_parts = zip(*computed(answers, client), strict=True)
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
