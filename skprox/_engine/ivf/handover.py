"""Handing the projected vectors of a fit to the query that follows it, as in ``fit_transform``.

A row's vector is the same in any batch, so this changes no answer. The vectors take too much memory
to stay in the model, and are kept only within ``with handing_over():``.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.projection import Projected
from ..projection.projection import Projection
from ..storage.rows import Rows


class _Kept(NamedTuple):
    projection: Projection
    rows: NDArray[Any]
    projected: Projected | None


_kept: ContextVar[list[_Kept] | None] = ContextVar("kept", default=None)


@contextlib.contextmanager
def handing_over() -> Iterator[None]:
    """A context in which this thread does not project again the rows that it has just fitted."""
    token = _kept.set([])
    try:
        yield
    finally:
        _kept.reset(token)


def keep_vectors(projection: Projection, rows: Rows, projected: Projected | None) -> None:
    """Keep the vectors of these rows, if a query is to follow."""
    kept = _kept.get()
    if kept is not None and isinstance(rows, np.ndarray):
        kept.append(_Kept(projection, rows, projected))


def kept_vectors(projection: Projection, queries: Rows) -> Projected | None:
    """The vectors of these queries, if they are the very rows that were fitted."""
    for entry in _kept.get() or ():
        if entry.projection is projection and _is_same_table(entry.rows, queries):
            return entry.projected
    return None


def _is_same_table(rows: NDArray[Any], queries: Rows) -> bool:
    """Whether both read the same memory in the same way."""
    return (
        isinstance(queries, np.ndarray)
        and queries.ctypes.data == rows.ctypes.data
        and (queries.shape, queries.strides, queries.dtype)
        == (rows.shape, rows.strides, rows.dtype)
    )
