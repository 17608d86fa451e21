"""The query methods of ``ShardedNeighbors``, and the checks that all its methods begin with."""

from typing import Any, ClassVar

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from distributed import Client
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import validate_data

from .._base.atomic import reads
from .._base.containers import as_table, require_exact_integers
from .._base.filters import NO_FILTER, Filter
from .._base.parameters import BOOL, COMMON_RULES, NONE, RECALL, Rule, instance
from .._base.validation import (
    check_enough_rows,
    check_k,
    check_radii,
    check_result_fits,
    check_sorting,
)
from .._base.wrapping import NEIGHBORS, Wrapper
from .._engine.metrics.table import names_precomputed
from ..diverse import DiverseRadiusNeighbors
from ..slack import SlackProjectionNeighbors
from ._arrays import as_array, in_memory, with_known_sizes
from ._batches import Batch, batches
from ._search import ShardSearch, collect
from ._shards import Shards


class ShardedQueries(Wrapper):
    """Searches fitted ``Shards`` as one index."""

    _rules: ClassVar[dict[str, Rule]] = COMMON_RULES | {
        "estimator": NEIGHBORS,
        "client": NONE | instance("a distributed.Client", Client),
    }
    _wrapped_name = "estimator"
    _model: Shards
    client: Client | None

    @reads
    def kneighbors(
        self,
        X: Any = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        recall: float | None = None,
        mask: ArrayLike | None = None,
        only: Any = None,
        exclude: Any = None,
        allow_fewer: bool = False,
    ) -> Any:
        """Find the nearest fitted rows of each query, among all shards.

        Parameters
        ----------
        X : array-like or Dask array of shape (n_queries, n_features), default=None
            The queries. If None, every remaining fitted row, which is not its own neighbour.
        n_neighbors : int, default=None
            How many to find. If None, the value of ``estimator``.
        return_distance : bool, default=True
            Whether to return distances too.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            Search only the rows that are true here. Its shape is (n_samples_fit,), or
            (n_queries, n_samples_fit) for a mask per query.
        only : label or array-like of shape (n_queries,), default=None
            Search only the rows with this label, or with each query's own.
        exclude : label or array-like of shape (n_queries,), default=None
            Skip the rows with this label, or with each query's own.
        allow_fewer : bool, default=False
            If all shards together leave a query too few rows, pad its answer with infinity and -1.
            Otherwise that raises an error, for a lazy answer perhaps only when it is computed.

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
        >>> model = ShardedNeighbors().fit(X, labels=["a", "b", "b", "b"])
        >>> model.kneighbors([[3.0], [3.0]], 2, False, only=["a", "b"], allow_fewer=True)
        array([[ 0, -1],
               [ 3,  2]])
        """
        BOOL.check(allow_fewer, "allow_fewer", "kneighbors")
        X, search = self._planned(X, recall, mask, only, exclude)
        k = check_k(search.template.n_neighbors if n_neighbors is None else n_neighbors)
        n_queries = self._count_queries(X)
        if not allow_fewer:  # only the search tells whether a filter allows a query's own row
            counts_own = X is None and search.selection is NO_FILTER
            check_enough_rows(k, n_queries, counts_own, search.most_allowed, self.n_samples_fit_)
        if not isinstance(X, da.Array):  # a lazy answer is never held at once
            check_result_fits(k, n_queries)

        demand = search.demand(k, bool(allow_fewer), n_queries)
        answers = (
            search.nearest(batch, demand)
            for batch in batches(X, self._model, search.selection.mask)
        )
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
        only: Any = None,
        exclude: Any = None,
    ) -> Any:
        """Find the fitted rows within a radius of each query, among all shards.

        Parameters
        ----------
        X : array-like or Dask array of shape (n_queries, n_features), default=None
            The queries. If None, every remaining fitted row, which is not its own neighbour.
        radius : float or array-like of shape (n_queries,), default=None
            One radius for all, or one per query. If None, the value of ``estimator``.
        return_distance : bool, default=True
            Whether to return distances too.
        sort_results : bool, default=False
            Order each query's rows by distance and not by id. Needs ``return_distance``.
        recall : float in (0, 1], default=None
            The share of all true pairs to find, in this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            Search only the rows that are true here. Its shape is (n_samples_fit,), or
            (n_queries, n_samples_fit) for a mask per query.
        only : label or array-like of shape (n_queries,), default=None
            Search only the rows with this label, or with each query's own.
        exclude : label or array-like of shape (n_queries,), default=None
            Skip the rows with this label, or with each query's own.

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
        X, search = self._planned(X, recall, mask, only, exclude)
        radius = in_memory(search.template.radius if radius is None else radius, self.client)
        is_per_query = np.ndim(radius) > 0
        if is_per_query:  # each batch must know which radii are its own
            X = with_known_sizes(X, self.client)
        n_radii = self._count_queries(X) if is_per_query else 1
        radii = check_radii(radius, n_radii, may_be_negative=self._model.is_signed)

        def answer(batch: Batch) -> Delayed:
            batch_radius = radii[batch.rows] if is_per_query else radii[0]
            return search.within(batch, batch_radius, sort_results)

        answers = map(answer, batches(X, self._model, search.selection.mask))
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

    def _reachable_shards(self) -> Shards:
        """The fitted shards. Raises unless there are some, where ``client`` points."""
        if self._fitted_model().client is not self.client:
            raise ValueError("The shards are not where client points. Fit again to move them.")
        return self._model

    def _planned(
        self, X: Any, recall: float | None, mask: Any, only: Any, exclude: Any
    ) -> tuple[Any, ShardSearch]:
        """The queries in the form that batches are cut from, and the search with these settings."""
        shards = self._reachable_shards()
        (NONE | RECALL).check(recall, "recall", "a query")
        mask, only, exclude = (in_memory(each, self.client) for each in (mask, only, exclude))
        selection = Filter.checked(mask, only, exclude, shards.n_ids)
        selection.check_has_labels(shards.has_labels)
        template = self._template()

        X = self._without_names(X, reset=False)
        if not selection.is_shared:  # each batch must know which entries are its own
            X = with_known_sizes(X, self.client)
            selection.check_count(self._count_queries(X))
        if isinstance(X, da.Array) and mask is not None:
            # A lazy answer reads the mask after the caller has moved on.
            selection = selection._replace(mask=selection.mask.copy())
        return X, ShardSearch(shards, template, recall, selection)

    def _count_queries(self, X: Any) -> Any:
        """The number of queries, which for a Dask array may be NaN."""
        if X is None:
            return self._model.n_remaining
        return X.shape[0] if getattr(X, "shape", ()) else len(X)


def _values_of(frame: Any) -> NDArray[Any]:
    """The values of a frame that this process holds, as a shard would read them."""
    table = as_table(frame)
    if table is frame:
        require_exact_integers(frame, "X")  # mixed columns are about to become floats
    return np.asarray(table)
