"""The task graphs that fit shards, and that add, replace or remove their rows.

Each function returns new ``Shards``, which share the untouched members with the old ones. No task
changes a member, so a call that fails on one shard leaves no trace on any.
"""

import copy
from collections.abc import Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_random_state

from .._base.containers import as_table
from .._base.labels import as_labels, check_labels
from .._base.seeds import SEED_BOUND
from .._base.validation import check_ids, check_ids_of_rows
from . import _tasks
from ._arrays import as_array, as_data, blocks_like, blocks_of, in_memory, with_known_sizes
from ._shards import Shard, Shards
from ._summaries import check_alike


def with_chunks(
    shards: Shards, template: Any, method: str, X: Any, params: dict[str, Any]
) -> Shards:
    """With a new shard for each chunk of ``X``, fitted by this method on its rows of ``params``."""
    client = shards.client
    labels = params.get("labels")
    if len(shards):
        _check_label_presence(shards, labels)
    if labels is not None and not dask.is_dask_collection(labels):
        params = params | {"labels": as_labels(labels, "labels")}  # before NumPy misreads a list
    params = {name: as_array(values) for name, values in params.items()}
    if any(values is not None for values in params.values()):
        X = with_known_sizes(X, client)
    blocks = blocks_of(X)
    param_blocks = {name: blocks_like(X, values, name, client) for name, values in params.items()}

    numbers = range(len(shards), len(shards) + len(blocks))
    seeds = check_random_state(template.random_state).randint(SEED_BOUND, size=numbers.stop)
    if len(shards):  # ``set_params`` may have changed the metric since ``fit``
        template = _last_of(shards).task(_tasks.unfitted_like, template)
    fit_shard = dask.delayed(_tasks.fit_shard)
    tasks: dict[int, Delayed] = {}
    for place, (number, block) in enumerate(zip(numbers, blocks, strict=True)):
        own_params = {name: parts[place] for name, parts in param_blocks.items()}
        tasks[number] = fit_shard(template, method, int(seeds[number]), block, **own_params)

    grown = shards.with_members(tasks)
    if len(grown) == len(shards):
        raise ValueError("X must hold a row or more. Got 0 samples.")
    for summary in grown.summaries[len(shards) :]:
        check_alike(grown.summaries[0], summary)
    return grown


def with_rows(shards: Shards, template: Any, X: Any, params: dict[str, Any]) -> Shards:
    """With more rows: those of a Dask array in new shards, and any others in the last shard."""
    client = shards.client
    if isinstance(X, da.Array):
        return with_chunks(shards, template, "partial_fit", X, params)

    params = {name: in_memory(values, client) for name, values in params.items()}
    if client is not None:  # its scheduler keeps a task's arguments, and may be in this process
        X, params = copy.deepcopy((X, params))
    if not len(shards):
        return with_chunks(shards, template, "partial_fit", X, params)
    data = {name: as_data(values) for name, values in params.items()}
    task = _last_of(shards).task(_tasks.add_rows, template, as_data(X), **data)
    return shards.with_members({len(shards) - 1: task})


def with_updates(shards: Shards, template: Any, ids: Any, X: Any, labels: Any) -> Shards:
    """With new values, and perhaps new labels, for the rows with these ids."""
    ids, X, labels = (in_memory(each, shards.client) for each in (ids, X, labels))
    rows = _as_rows(X)
    ids = check_ids_of_rows(ids, rows.shape[0])
    if labels is not None:
        labels = check_labels(labels, rows.shape[0])
        _check_label_presence(shards, labels)
    tasks = {}
    for number, shard, places in _by_shard(shards, ids):
        own_labels = None if labels is None else labels[places]
        arguments = shard.ids.start, ids[places], as_data(rows[places]), own_labels
        tasks[number] = shard.task(_tasks.update_rows, template, *arguments)
    return shards.with_members(tasks)


def without(shards: Shards, template: Any, ids: Any) -> Shards:
    """Without the rows with these ids."""
    ids = check_ids(in_memory(ids, shards.client))
    if not len(ids):
        return shards
    tasks = {
        number: shard.task(_tasks.remove_rows, template, shard.ids.start, ids[places])
        for number, shard, places in _by_shard(shards, ids)
    }
    return shards.with_members(tasks)


def _last_of(shards: Shards) -> Shard:
    return shards.located([len(shards) - 1])[0]


def _check_label_presence(shards: Shards, labels: Any) -> None:
    """Raise unless new rows have labels just if the fitted ones do."""
    if shards.has_labels and labels is None:
        raise ValueError(
            "The model's rows have labels, so new rows need them too. Got labels=None."
        )
    if not shards.has_labels and labels is not None:
        raise ValueError(
            "Got labels, but the model was fitted without labels. Fit it again, with one for "
            "every row."
        )


def _as_rows(X: Any) -> Any:
    """A table that can be cut by row. The shards check its values."""
    rows = X if sparse.issparse(X) else np.asarray(as_table(X))
    if rows.ndim != 2 or not rows.shape[0]:
        raise ValueError(f"X must be a 2D array with a row or more. Got shape {rows.shape}.")
    return X.tocsr() if sparse.issparse(X) else rows


def _by_shard(
    shards: Shards, ids: NDArray[np.int64]
) -> Iterator[tuple[int, Shard, NDArray[np.int64]]]:
    """Each shard that has any of the ids: its number, itself, and the places of those ids."""
    is_known = (ids >= 0) & (ids < shards.n_ids)
    _tasks.require_ids(ids, is_known, f"This model has given ids from 0 to {shards.n_ids - 1}.")
    shard_of_id = np.searchsorted(shards.bounds, ids, side="right") - 1
    order = np.argsort(shard_of_id, kind="stable")
    numbers, starts = np.unique(shard_of_id[order], return_index=True)
    located = shards.located(numbers.tolist())
    return zip(numbers.tolist(), located, np.split(order, starts[1:]), strict=True)
