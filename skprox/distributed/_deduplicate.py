"""``deduplicate`` for the chunks of a Dask array.

The rows are decided in *bands* of one chunk's size, from the highest priority down. A band is
gathered and deduplicated in one task. Its kept rows then go to every chunk that has undecided rows,
and drop those near them. So a task holds two chunks' worth of rows, and the caller holds none.
"""

from collections.abc import Callable, Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from distributed import Client
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn.utils import Bunch

from .._base.containers import as_table, masked_as_nan
from .._base.curation import check_same_columns, nothing_found, order_of, outcome
from .._base.functions import check_arguments
from .._base.parameters import COMMON_RULES
from .._base.seeds import SEED_BOUND, rng_of
from .._engine.runtime.threads import Workers
from ..nets import deduplicate as deduplicate_in_memory
from ._arrays import as_array, as_data, blocks_of, computed, held, in_memory, with_known_sizes
from ._tasks import worker_threads

Ids = NDArray[np.int64]

_TASKS_PER_WORKER = 2  # that are submitted ahead


def deduplicate(
    X: Any,
    radius: float,
    *,
    metric: str | Callable[..., float] = "euclidean",
    priority: ArrayLike | None = None,
    against: Any = None,
    recall: float = 0.99,
    p: float | None = 2,
    metric_params: dict[str, Any] | None = None,
    client: Client | None = None,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
    verbose: bool = False,
) -> Bunch:
    """Drop each row of a Dask array that lies within a radius of a row that is kept.

    It promises what :func:`skprox.deduplicate` does, across chunks as within them. No process holds
    all rows, but each chunk is read once for each other chunk. So make chunks large, and persist
    any that are slow to compute.

    Parameters
    ----------
    X : Dask array or frame of shape (n_samples, n_features)
        The rows, in dense or sparse chunks. Any other table is one chunk.
    radius : float
        The largest distance of a duplicate, in the metric's own units.
    metric : str or callable, default="euclidean"
        Any metric of :func:`skprox.deduplicate`.
    priority : array-like or Dask array of shape (n_samples,), default=None
        Rows of higher priority are kept first, in whichever chunk they are, and then earlier ones.
    against : Dask array or array-like of shape (n_others, n_features), default=None
        If given, a row is dropped if it lies within the radius of one of these.
    recall : float in (0, 1], default=0.99
        The least share of the true duplicates to find. 1.0 gives the plain greedy result.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    client : distributed.Client, default=None
        The cluster. None runs on Dask's local scheduler, in this process.
    n_jobs : int, default=None
        Threads per worker, and never more than the worker has.
    random_state : int or RandomState, default=None
        Seeds the search.
    verbose : bool, default=False
        Show a progress bar.

    Returns
    -------
    result : Bunch
        ``keep``, ``duplicate_of`` and ``distance``, as :func:`skprox.deduplicate` gives them. They
        are NumPy arrays, of 17 bytes per row together. Rows are counted through all chunks.

    Examples
    --------
    >>> import dask.array as da
    >>> from skprox.distributed import deduplicate
    >>> X = da.from_array([[0.0], [4.0], [0.25], [9.0]], chunks=2)
    >>> deduplicate(X, 0.3).duplicate_of
    array([0, 1, 0, 3])
    """
    check_arguments(COMMON_RULES, locals(), "deduplicate")  # the workers check the others
    options = {"metric": metric, "p": p, "metric_params": metric_params, "recall": recall}
    job = _Job(options | {"radius": radius, "n_jobs": n_jobs}, client, rng_of(random_state))
    rows = _Chunks(X, "X", client)
    order = order_of(in_memory(as_array(priority), client), len(rows))
    progress = Workers(verbose=bool(verbose)).progress
    if against is None:
        with progress(len(rows), "deduplicating", "row") as advance:
            return job.among(rows, np.arange(len(rows)) if order is None else order, advance)
    others = _Chunks(against, "against", client)
    check_same_columns(X, against, rows.width, others.width)
    with progress(len(others), "comparing", "row") as advance:
        return job.against(rows, others, advance)


class _Chunks:
    """The chunks of a table, and the rows that each holds."""

    def __init__(self, table: Any, name: str, client: Client | None) -> None:
        table = with_known_sizes(as_array(table), client)
        is_lazy = isinstance(table, da.Array)
        if not (is_lazy or sparse.issparse(table)):
            table = np.asarray(as_table(table, name))
        if table.ndim != 2 or not table.shape[0]:
            raise ValueError(f"{name} must be a table with some rows. Got shape {table.shape}.")
        self.blocks = blocks_of(table)
        self.bounds = np.cumsum([0, *(table.chunks[0] if is_lazy else table.shape[:1])])
        self.width = table.shape[1]

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def pieces(self, ids: Ids) -> Iterator[tuple[Ids, Delayed]]:
        """Yield those of these ascending ids that lie in each chunk, with a task for their rows."""
        by_chunk = np.split(ids, np.searchsorted(ids, self.bounds[1:-1]))
        for block, start, own in zip(self.blocks, self.bounds, by_chunk, strict=False):
            if len(own):
                is_wanted = np.zeros(own[-1] - start + 1, bool)
                is_wanted[own - start] = True
                # As bits, since the scheduler passes them on with every task.
                yield own, dask.delayed(_rows_of)(block, as_data(np.packbits(is_wanted)))


class _Job:
    """The settings of one call, and its rounds of tasks."""

    def __init__(
        self, options: dict[str, Any], client: Client | None, rng: np.random.Generator
    ) -> None:
        self.options = options
        self.client = client
        self.rng = rng

    def among(self, rows: _Chunks, order: Ids, advance: Callable[[int], object]) -> Bunch:
        """Deduplicate the rows in this order."""
        duplicate_of = np.full(len(rows), -1, np.int64)
        distance = np.zeros(len(rows))
        band_size = np.diff(rows.bounds).max()
        waiting = order
        while len(waiting):
            band, later = np.split(waiting, [band_size])
            ascending = np.sort(band)
            pieces = [piece for _, piece in rows.pieces(ascending)]
            places = as_data(np.searchsorted(ascending, band))
            netted = held(dask.delayed(_netted)(pieces, places, self._options()), self.client)
            found = in_memory(netted[0], self.client)
            duplicate_of[band] = band[found.duplicate_of]
            distance[band] = found.distance

            kept = band[found.keep]
            for ids, near in self._near(rows, np.sort(later), netted[1]):
                duplicate_of[ids] = kept[near.duplicate_of]
                distance[ids] = near.distance
            later = later[duplicate_of[later] < 0]
            advance(len(waiting) - len(later))
            waiting = later
        return outcome(duplicate_of == np.arange(len(rows)), duplicate_of, distance)

    def against(self, rows: _Chunks, others: _Chunks, advance: Callable[[int], object]) -> Bunch:
        """Find the nearest of the others within each row's ball."""
        result = nothing_found(len(rows))
        for other_ids, piece in others.pieces(np.arange(len(others))):
            for ids, near in self._near(rows, np.arange(len(rows)), held(piece, self.client)):
                is_nearer = result.keep[ids] | (near.distance < result.distance[ids])
                result.keep[ids] = False
                result.duplicate_of[ids[is_nearer]] = other_ids[near.duplicate_of[is_nearer]]
                result.distance[ids[is_nearer]] = near.distance[is_nearer]
            advance(len(other_ids))
        return result

    def _near(self, rows: _Chunks, ids: Ids, others: Delayed) -> Iterator[tuple[Ids, Bunch]]:
        """Yield, chunk by chunk, those of these rows that lie near the others, with results."""
        pieces = list(rows.pieces(ids))
        tasks = (dask.delayed(_deduplicated)(piece, self._options(), others) for _, piece in pieces)
        n_workers = 1 if self.client is None else len(self.client.nthreads())
        results = computed(tasks, self.client, _TASKS_PER_WORKER * n_workers)
        for (own, _), found in zip(pieces, results, strict=True):
            yield own[~found.keep], Bunch(**{name: found[name][~found.keep] for name in found})

    def _options(self) -> Delayed:
        """The options of one task. Its seed makes it come out the same if it is run again."""
        return as_data(self.options | {"random_state": int(self.rng.integers(SEED_BOUND))})


# What runs on the workers.


def _rows_of(block: Any, packed_mask: NDArray[np.uint8]) -> Any:
    places = np.flatnonzero(np.unpackbits(packed_mask))
    return (sparse.csr_array(block) if sparse.issparse(block) else block)[places]


def _deduplicated(rows: Any, options: dict[str, Any], against: Any = None) -> Bunch:
    with worker_threads(options["n_jobs"]) as n_jobs:
        options = options | {"n_jobs": n_jobs}
        return deduplicate_in_memory(rows, against=against, **options)


def _netted(pieces: list[Any], order: Ids, options: dict[str, Any]) -> tuple[Bunch, Any]:
    """The result for the rows of these pieces in this order, and those that are kept."""
    if sparse.issparse(pieces[0]):
        rows = sparse.vstack(pieces, format="csr")[order]
    else:
        rows = np.concatenate([masked_as_nan(piece) for piece in pieces])[order]
    result = _deduplicated(rows, options)
    return result, rows[np.flatnonzero(result.keep)]
