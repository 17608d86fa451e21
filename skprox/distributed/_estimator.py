"""The estimator."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import dask
import dask.array as da
import numpy as np
from distributed import Client
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from .._base.atomic import reads, updates
from .._base.containers import as_table
from .._base.parameters import COMMON_RULES, NONE, RECALL, Rule, instance
from .._base.validation import (
    check_enough_rows,
    check_k,
    check_mask,
    check_radii,
    check_result_fits,
    check_sorting,
)
from .._base.wrapping import NEIGHBORS, Wrapper
from .._engine.storage.records import damaged, to_plain
from ..diverse import DiverseRadiusNeighbors
from ..slack import SlackProjectionNeighbors
from . import _tasks
from ._arrays import (
    PinnedArray,
    as_array,
    as_data,
    blocks_of,
    computed,
    in_memory,
    with_known_sizes,
)
from ._shards import Batch, Shards


class ShardedNeighbors(Wrapper):
    """One index for each chunk of a Dask array, searched as one.

    An index is fitted on the worker that holds its chunk, and stays there. Every query goes to all
    of them. If a worker is lost, Dask computes its chunks again, and they give the same indexes.

    Parameters
    ----------
    estimator : estimator, default=None
        A neighbour estimator of points, lines or curves, cloned for each chunk. It sets
        ``n_neighbors``, ``radius``, the metric and the recall. None is
        ``SlackProjectionNeighbors()``.
    client : distributed.Client, default=None
        The cluster. None runs on Dask's local scheduler, in this process. It is not saved.
    n_jobs : int, default=None
        Threads per worker, and never more than the worker has. None leaves them to ``estimator``.
    random_state : int or RandomState, default=None
        Seeds the indexes. None leaves it to ``estimator``.
    verbose : bool, default=False
        Show progress bars, where the work runs.

    Attributes
    ----------
    n_shards_ : int
        The number of indexes, one for each chunk that has rows.
    recall_ : float
        The least recall that any of them measured.
    n_features_in_ : int
        Columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.
    n_samples_fit_ : int
        Rows in all chunks.

    Examples
    --------
    >>> import dask.array as da
    >>> from skprox import SlackProjectionNeighbors
    >>> from skprox.distributed import ShardedNeighbors
    >>> X = da.arange(100.0, chunks=30)[:, None]
    >>> ShardedNeighbors(SlackProjectionNeighbors(2)).fit(X).kneighbors([[59.25]])
    (array([[0.25, 0.75]]), array([[59, 60]]))
    """

    _rules: ClassVar[dict[str, Rule]] = COMMON_RULES | {
        "estimator": NEIGHBORS,
        "client": NONE | instance("a distributed.Client", Client),
    }
    _wrapped_name = "estimator"
    _model: Shards

    def __init__(
        self,
        estimator: Any = None,
        *,
        client: Client | None = None,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.client = client
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @updates
    def fit(self, X: Any, y: Any = None, **params: Any) -> "ShardedNeighbors":
        """Fit an index on each chunk of rows, and wait for all.

        Parameters
        ----------
        X : Dask array of shape (n_samples, n_features)
            Ids count its rows through all chunks. Any other array is a single chunk.
        y : None
            Ignored.
        **params : dict
            Arrays with a row for each of ``X``, such as ``directions``. They are split like it.

        Returns
        -------
        self : object
            The fitted estimator.

        Examples
        --------
        >>> import dask.array as da
        >>> from skprox.distributed import ShardedNeighbors
        >>> ShardedNeighbors().fit(da.ones((100, 3), chunks=(40, 3))).n_shards_
        3
        """
        template = self._template()
        self._copy_input_attributes({})
        X = self._without_names(X, reset=True)
        params = {name: as_array(values) for name, values in self._routed(params).items()}
        if any(values is not None for values in params.values()):
            X = with_known_sizes(X, self.client)
        blocks, names = blocks_of(X), vars(self).copy()
        extras = {name: _blocks_like(X, params[name], name, self.client) for name in params}
        seeds = check_random_state(template.random_state).randint(2**31 - 1, size=len(blocks))
        fit = functools.partial(dask.delayed(_tasks.fit_shard), template)
        fits = [
            fit(int(seed), block, **{name: extra[i] for name, extra in extras.items()})
            for i, (seed, block) in enumerate(zip(seeds, blocks, strict=True))
        ]
        self._model, facts = Shards.fitted(fits, self.client)
        if not facts:
            raise ValueError("X must hold a row or more. Got 0 samples.")
        # The names of a frame's columns are those of the features, unless a column holds vectors.
        is_flat = len(names.get("feature_names_in_", ())) == facts[0].get("n_features_in_")
        self._copy_input_attributes(facts[0] | (names if is_flat else {}))
        self.n_shards_, self.n_samples_fit_ = len(facts), int(self._model.bounds[-1])
        self.recall_ = min(known["recall_"] for known in facts)
        return self

    @reads
    def kneighbors(
        self,
        X: Any = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        recall: float | None = None,
        mask: ArrayLike | None = None,
    ) -> Any:
        """Find the nearest fitted rows of each query, among all shards.

        Parameters
        ----------
        X : array-like or Dask array of shape (n_queries, n_features), default=None
            The queries. If None, every fitted row, which is not its own neighbour.
        n_neighbors : int, default=None
            How many to find. If None, the value of ``estimator``.
        return_distance : bool, default=True
            Whether to return distances too.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Search only the rows that are true here.

        Returns
        -------
        distances, ids : arrays of shape (n_queries, n_neighbors)
            Nearest first, and among the rows found, ties to the lowest id. For a Dask array of
            queries, they are lazy Dask arrays with the same chunks of rows.

        Examples
        --------
        >>> import dask.array as da
        >>> from skprox.distributed import ShardedNeighbors
        >>> X = da.arange(4.0, chunks=2)[:, None]
        >>> ShardedNeighbors().fit(X).kneighbors(X + 0.9, 1, return_distance=False).compute().T
        array([[1, 2, 3, 3]])
        """
        template, X, mask = self._prepare(X, recall, mask)
        k = check_k(template.n_neighbors if n_neighbors is None else n_neighbors)
        n_queries, depth = self._count(X), k + (X is None)
        n_allowed = self.n_samples_fit_ if mask is None else int(mask.sum())
        check_enough_rows(k, n_queries, X is None, n_allowed, self.n_samples_fit_)
        if not isinstance(X, da.Array):
            check_result_fits(k, n_queries)
        search = self._model.searches(mask)

        def answer(batch: Batch) -> Any:
            def ask(member: Any, first_id: int, n_rows: int, mask: Any) -> Any:
                arguments = member, template, first_id, batch.queries, min(depth, n_rows)
                return dask.delayed(_tasks.nearest)(*arguments, recall=recall, mask=mask)

            found = search(ask, functools.partial(_tasks.merge_nearest, depth))
            own = _own_ids(X, batch)
            return dask.delayed(_tasks.finish_nearest)(found, own, None if own is None else mask)

        distances, ids = self._collect(X, answer, (k,), (np.float64, np.int64))
        return (distances, ids) if return_distance else ids

    @reads
    def radius_neighbors(
        self,
        X: Any = None,
        radius: ArrayLike | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
        *,
        recall: float | None = None,
        mask: ArrayLike | None = None,
    ) -> Any:
        """Find the fitted rows within a radius of each query, among all shards.

        Parameters
        ----------
        X : array-like or Dask array of shape (n_queries, n_features), default=None
            The queries. If None, every fitted row, which is not its own neighbour.
        radius : float or array-like of shape (n_queries,), default=None
            One radius for all, or one per query. If None, the value of ``estimator``.
        return_distance : bool, default=True
            Whether to return distances too.
        sort_results : bool, default=False
            Order each query's rows by distance and not by id. Needs ``return_distance``.
        recall : float in (0, 1], default=None
            The share of all true pairs to find, in this call only.
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Search only the rows that are true here.

        Returns
        -------
        distances, ids : arrays of shape (n_queries,), of arrays
            For a Dask array of queries, they are lazy Dask arrays with the same chunks of rows.

        Examples
        --------
        >>> import dask.array as da
        >>> from skprox.distributed import ShardedNeighbors
        >>> model = ShardedNeighbors().fit(da.arange(100.0, chunks=30)[:, None])
        >>> model.radius_neighbors([[30.0]], 1.0, return_distance=False)[0]
        array([29, 30, 31])
        """
        check_sorting(sort_results, return_distance)
        template, X, mask = self._prepare(X, recall, mask)
        radius = in_memory(template.radius if radius is None else radius, self.client)
        if np.ndim(radius):
            X = with_known_sizes(X, self.client)
        radii = check_radii(radius, self._count(X) if np.ndim(radius) else 1)
        search = self._model.searches(mask)

        def answer(batch: Batch) -> Any:
            def ask(member: Any, first_id: int, n_rows: int, mask: Any) -> Any:
                limits = radii[batch.rows] if np.ndim(radius) else radii[0]
                arguments = member, template, first_id, batch.queries, limits
                return dask.delayed(_tasks.within)(*arguments, recall=recall, mask=mask)

            found = search(ask, _tasks.merge_within)
            return dask.delayed(_tasks.finish_within)(found, _own_ids(X, batch), sort_results)

        distances, ids = self._collect(X, answer, (), (object, object))
        return (distances, ids) if return_distance else ids

    def _default(self) -> SlackProjectionNeighbors:
        return SlackProjectionNeighbors()

    def _template(self) -> Any:
        self._check_parameters()
        template = self._unfitted()
        template._check_parameters()
        is_precomputed = getattr(template, "metric", None) == "precomputed"
        if is_precomputed or isinstance(template, DiverseRadiusNeighbors):
            raise ValueError(
                f"The answers of {template!r} cannot be merged across shards. Use an estimator "
                "that finds the nearest rows, under a metric other than 'precomputed'."
            )
        return template

    def _without_names(self, X: Any, reset: bool) -> Any:
        """A frame as an array, after recording or checking the names of its columns."""
        if hasattr(X, "columns"):
            # Even the head of a lazy frame would have to be computed, and on the right client.
            frame = X._meta if dask.is_dask_collection(X) else X
            if reset or hasattr(self, "feature_names_in_"):
                validate_data(self, frame, reset=reset, skip_check_array=True, ensure_2d=False)
            if frame is X:
                return _tasks.without_names(X)
        return as_array(X)

    def _prepare(self, X: Any, recall: Any, mask: Any) -> tuple[Any, Any, Any]:
        """The checked settings, queries and mask."""
        if self._fitted_model().client is not self.client:
            raise ValueError("The shards are not where client points. Fit again to move them.")
        (NONE | RECALL).check(recall, "recall", "a query")
        if mask is not None:  # a copy, as a lazy answer reads it later
            mask = check_mask(in_memory(mask, self.client), self.n_samples_fit_).copy()
        return self._template(), self._without_names(X, reset=False), mask

    def _count(self, X: Any) -> Any:
        """The number of queries, which for a Dask array may be NaN."""
        if X is None:
            return self.n_samples_fit_
        return X.shape[0] if getattr(X, "shape", ()) else len(X)

    def _collect(
        self,
        X: Any,
        answer: Callable[[Batch], Any],
        shape: tuple[int, ...],
        dtypes: tuple[Any, Any],
    ) -> Any:
        """The distances and ids of all batches, in arrays of the kind that the queries are."""
        answers: Iterator[Any] = map(answer, self._model.batches(X))
        if not isinstance(X, da.Array):
            parts = zip(*computed(answers, self.client), strict=True)
            found = tuple(map(np.concatenate, parts))
            if not len(found[0]):
                raise ValueError("X must hold a query or more. Got 0 samples.")
            return found
        sized = list(zip(answers, X.chunks[0], strict=True))
        return tuple(
            PinnedArray.of([da.from_delayed(both[i], (n, *shape), dtype) for both, n in sized])
            for i, dtype in enumerate(dtypes)
        )

    def _check_loaded(self) -> None:
        if not isinstance(self._model, Shards) or self._model.bounds[-1] != self.n_samples_fit_:
            raise damaged("n_samples_fit_ disagrees with the shards")

    def __sklearn_clone__(self) -> "ShardedNeighbors":
        params = self.get_params(deep=False) | {"client": None}  # a client cannot be copied
        return type(self)(**clone(params, safe=False) | {"client": self.client})

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"client": None}
        if self.__sklearn_is_fitted__():
            state["_model"] = to_plain(self._model.gathered())
        return state


def _own_ids(X: Any, batch: Batch) -> range | None:
    return range(batch.rows.start, batch.rows.stop) if X is None else None


def _blocks_like(X: Any, values: Any, name: str, client: Client | None) -> list[Any]:
    if not isinstance(X, da.Array):
        return [as_data(in_memory(values, client))]
    if values is None:
        return [None] * X.numblocks[0]
    if not isinstance(values, da.Array):
        values = da.from_array(np.asarray(as_table(values, name)))
    values = with_known_sizes(values, client)
    if values.shape[:1] != X.shape[:1]:
        raise ValueError(f"{name} must have a row for each of X, {X.shape}. Got {values.shape}.")
    return blocks_of(values.rechunk({0: X.chunks[0]}))
