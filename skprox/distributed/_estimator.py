"""``ShardedNeighbors``: one index for each chunk of a Dask array, searched as one."""

from typing import Any, ClassVar

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from distributed import Client
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from .._base.atomic import reads, updates
from .._base.containers import as_table, require_exact_integers
from .._base.parameters import COMMON_RULES, NONE, RECALL, Rule, instance
from .._base.seeds import SEED_BOUND
from .._base.validation import (
    check_enough_rows,
    check_k,
    check_mask,
    check_radii,
    check_result_fits,
    check_sorting,
)
from .._base.wrapping import NEIGHBORS, Wrapper
from .._engine.metrics.table import names_precomputed
from .._engine.storage.records import damaged, to_plain
from ..diverse import DiverseRadiusNeighbors
from ..slack import SlackProjectionNeighbors
from . import _tasks
from ._arrays import as_array, blocks_like, blocks_of, in_memory, with_known_sizes
from ._search import ShardSearch, collect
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
        self._copy_input_attributes({})  # forget those of an earlier fit
        X = self._without_names(X, reset=True)
        fits = _fit_tasks(template, X, self._routed(params), self.client)
        self._model, descriptions = Shards.fitted(fits, self.client)
        if not descriptions:
            raise ValueError("X must hold a row or more. Got 0 samples.")

        inputs = descriptions[0]
        # The names of a frame's columns are those of the features, unless a column holds vectors.
        n_names = len(getattr(self, "feature_names_in_", ()))
        if n_names == inputs.get("n_features_in_"):
            inputs = inputs | vars(self)
        self._copy_input_attributes(inputs)
        self.n_shards_ = len(descriptions)
        self.n_samples_fit_ = int(self._model.bounds[-1])
        self.recall_ = min(description["recall_"] for description in descriptions)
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
        self._check_call(recall)
        mask = self._checked_mask(mask)
        template = self._template()
        X = self._without_names(X, reset=False)
        k = check_k(template.n_neighbors if n_neighbors is None else n_neighbors)
        n_queries = self._count_queries(X)
        n_allowed = self.n_samples_fit_ if mask is None else int(mask.sum())
        check_enough_rows(k, n_queries, X is None, n_allowed, self.n_samples_fit_)
        if not isinstance(X, da.Array):  # a lazy answer is never held at once
            check_result_fits(k, n_queries)

        search = ShardSearch(self._model, template, recall, mask)
        answers = (search.nearest(batch, k) for batch in self._model.batches(X))
        distances, ids = collect(
            answers, X, self.client, row_shape=(k,), dtypes=(np.float64, np.int64)
        )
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
        self._check_call(recall)
        mask = self._checked_mask(mask)
        template = self._template()
        X = self._without_names(X, reset=False)
        radius = in_memory(template.radius if radius is None else radius, self.client)
        is_per_query = np.ndim(radius) > 0
        if is_per_query:  # each batch must know which radii are its own
            X = with_known_sizes(X, self.client)
        radii = check_radii(radius, self._count_queries(X) if is_per_query else 1)

        search = ShardSearch(self._model, template, recall, mask)

        def answer(batch: Batch) -> Delayed:
            batch_radius = radii[batch.rows] if is_per_query else radii[0]
            return search.within(batch, batch_radius, sort_results)

        answers = map(answer, self._model.batches(X))
        distances, ids = collect(answers, X, self.client, row_shape=(), dtypes=(object, object))
        return (distances, ids) if return_distance else ids

    def _default(self) -> SlackProjectionNeighbors:
        return SlackProjectionNeighbors()

    def _template(self) -> Any:
        """The checked, unfitted estimator that shards are cloned from and take settings from."""
        self._check_parameters()
        template = self._unfitted()
        template._check_parameters()
        is_precomputed = names_precomputed(getattr(template, "metric", None))
        if is_precomputed or isinstance(template, DiverseRadiusNeighbors):
            raise ValueError(
                f"The answers of {template!r} cannot be merged across shards. Use an estimator "
                "that finds the nearest rows, under a metric other than 'precomputed'."
            )
        return template

    def _without_names(self, X: Any, reset: bool) -> Any:
        """A frame as an array, after recording the names of its columns, or checking them."""
        if not hasattr(X, "columns"):
            return as_array(X)
        is_lazy = dask.is_dask_collection(X)
        # ``_meta`` is an empty frame with the same columns. Even the head of a lazy frame would
        # have to be computed, and on the right client.
        frame = X._meta if is_lazy else X
        if reset or hasattr(self, "feature_names_in_"):
            validate_data(self, frame, reset=reset, skip_check_array=True, ensure_2d=False)
        return as_array(X) if is_lazy else _values_of(frame)

    def _check_call(self, recall: float | None) -> None:
        """Raise unless there are shards where ``client`` points, and the call's recall is valid."""
        if self._fitted_model().client is not self.client:
            raise ValueError("The shards are not where client points. Fit again to move them.")
        (NONE | RECALL).check(recall, "recall", "a query")

    def _checked_mask(self, mask: Any) -> NDArray[np.bool_] | None:
        """A validated copy of the mask. A lazy answer reads it after the caller has moved on."""
        if mask is None:
            return None
        return check_mask(in_memory(mask, self.client), self.n_samples_fit_).copy()

    def _count_queries(self, X: Any) -> Any:
        """The number of queries, which for a Dask array may be NaN."""
        if X is None:
            return self.n_samples_fit_
        return X.shape[0] if getattr(X, "shape", ()) else len(X)

    def _check_loaded(self) -> None:
        if not isinstance(self._model, Shards) or self._model.bounds[-1] != self.n_samples_fit_:
            raise damaged("n_samples_fit_ disagrees with the shards")

    def __sklearn_clone__(self) -> "ShardedNeighbors":
        """An unfitted copy that shares the client, as a client cannot be copied."""
        params = clone(self.get_params(deep=False) | {"client": None}, safe=False)
        params["client"] = self.client
        return type(self)(**params)

    def __getstate__(self) -> dict[str, Any]:
        """The state without the client, and with the shards fetched from the cluster."""
        state = super().__getstate__() | {"client": None}
        if self.__sklearn_is_fitted__():
            state["_model"] = to_plain(self._model.gathered())
        return state


def _values_of(frame: Any) -> NDArray[Any]:
    """The values of a frame that this process holds, as a shard would read them."""
    table = as_table(frame)
    if table is frame:
        require_exact_integers(frame, "X")  # mixed columns are about to become floats
    return np.asarray(table)


def _fit_tasks(
    template: Any, X: Any, params: dict[str, Any], client: Client | None
) -> list[Delayed]:
    """For each chunk of ``X``, the task that fits a shard on it and on its rows of ``params``."""
    params = {name: as_array(values) for name, values in params.items()}
    if any(values is not None for values in params.values()):
        X = with_known_sizes(X, client)
    blocks = blocks_of(X)
    param_blocks = {name: blocks_like(X, values, name, client) for name, values in params.items()}
    seeds = check_random_state(template.random_state).randint(SEED_BOUND, size=len(blocks))
    fit_shard = dask.delayed(_tasks.fit_shard)
    tasks = []
    for number, block in enumerate(blocks):
        own_params = {name: parts[number] for name, parts in param_blocks.items()}
        tasks.append(fit_shard(template, int(seeds[number]), block, **own_params))
    return tasks
