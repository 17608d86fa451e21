"""What the caller and Dask's scheduler know of a shard without fetching it."""

import dataclasses
from typing import Any, NamedTuple

from dask.sizeof import sizeof
from numpy.typing import NDArray
from scipy import sparse

from .._base.queries import NeighborQueries
from .._base.validation import is_signed
from .._base.wrapping import INPUT_ATTRIBUTES
from .._engine.core.labels import joined_labels
from .._engine.storage.records import Record
from .._engine.storage.rows import RowStore

_BYTES_BESIDE_ARRAYS = 1000  # a nominal size for a shard's parameters and other scalars


class Summary(NamedTuple):
    """The few facts about a fitted shard by which calls are checked and planned."""

    n_ids: int  # those of removed rows included
    n_remaining: int
    recall: float
    inputs: dict[str, Any]  # those of the ``INPUT_ATTRIBUTES`` that it has
    n_columns: int  # of a row, or of a curve's vertex
    is_signed: bool  # whether distances may be negative
    one_label: NDArray[Any] | None  # of shape (1,), which tells the kind of all; None without any


def summary_of(shard: Any) -> Summary | None:
    """The summary of a fitted estimator. None, as an empty chunk gives, has none."""
    if shard is None:
        return None
    model = shard._model
    return Summary(
        n_ids=model.n_ids,
        n_remaining=model.n_alive,
        recall=shard.recall_,
        inputs={name: getattr(shard, name) for name in INPUT_ATTRIBUTES if hasattr(shard, name)},
        n_columns=model.space.rows.shape[1],
        is_signed=is_signed(model.space.metric.definition),
        one_label=None if model.labels is None else model.labels.names[:1].copy(),
    )


def check_alike(first: Summary, later: Summary) -> None:
    """Raise unless one index could hold the rows and labels of both shards."""
    lengths = [summary.inputs.get("n_features_in_") for summary in (first, later)]
    n_fitted, n_given = (first.n_columns, later.n_columns) if None in lengths else lengths
    if n_given != n_fitted:
        raise ValueError(
            f"X has {n_given} features, but ShardedNeighbors is expecting {n_fitted} features as "
            "input."
        )
    if first.one_label is not None and later.one_label is not None:
        joined_labels(first.one_label, later.one_label)


@sizeof.register(NeighborQueries)
def _shard_size(shard: NeighborQueries) -> int:
    """A shard's bytes. Dask must know them, to move queries to a shard and not the reverse."""
    return _bytes_in(vars(shard).get("_model")) + _BYTES_BESIDE_ARRAYS


def _bytes_in(state: Any) -> int:
    """The bytes of all arrays in a record. Dask asks after every change, so nothing is copied."""
    if isinstance(state, Record):
        fields = dataclasses.fields(state)  # type: ignore[arg-type]
        return sum(_bytes_in(getattr(state, field.name)) for field in fields)
    if isinstance(state, RowStore):
        return _bytes_in(state.segments)
    if isinstance(state, tuple):
        return sum(map(_bytes_in, state))
    if sparse.issparse(state):
        return _bytes_in((state.data, state.indices, state.indptr))
    return getattr(state, "nbytes", 0)
