"""``ShardedNeighbors``: one index for each chunk of a Dask array, searched as one."""

from typing import Any

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.metaestimators import available_if

from .._base.atomic import updates
from .._engine.storage.records import damaged, to_plain
from . import _changes
from ._queries import ShardedQueries
from ._shards import Shards


class ShardedNeighbors(ShardedQueries):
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
        Ids given so far in all shards, those of removed rows included.

    Examples
    --------
    >>> import dask.array as da
    >>> from skprox import SlackProjectionNeighbors
    >>> from skprox.distributed import ShardedNeighbors
    >>> X = da.arange(100.0, chunks=30)[:, None]
    >>> ShardedNeighbors(SlackProjectionNeighbors(2)).fit(X).kneighbors([[59.25]])
    (array([[0.25, 0.75]]), array([[59, 60]]))
    """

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
    def fit(
        self, X: Any, y: Any = None, *, labels: Any = None, **params: Any
    ) -> "ShardedNeighbors":
        """Fit an index on each chunk of rows, and wait for all.

        Parameters
        ----------
        X : Dask array of shape (n_samples, n_features)
            Ids count its rows through all chunks. Any other array is a single chunk.
        y : None
            Ignored.
        labels : array-like, Dask array or Dask series of shape (n_samples,), default=None
            An integer, a string or a category for each row, by which queries can be filtered with
            ``only`` and ``exclude``. Its chunks need not match those of ``X``. Only for points.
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
        X = self._first_rows(X)
        params = self._fit_params(labels, params)
        self._adopt(_changes.with_chunks(Shards.none(self.client), template, "fit", X, params))
        return self

    @updates
    def partial_fit(
        self, X: Any, y: Any = None, *, labels: Any = None, **params: Any
    ) -> "ShardedNeighbors":
        """Add rows, which get the next ids. A first call is :meth:`fit`.

        Parameters
        ----------
        X : array-like or Dask array of shape (n_new, n_features)
            Each chunk of a Dask array becomes a new shard. Any other rows join the last shard.
            They are copied, so the array may be reused.
        y : None
            Ignored.
        labels : array-like, Dask array or Dask series of shape (n_new,), default=None
            Their labels. They are needed if the model has labels, and refused if it has none.
        **params : dict
            Arrays with a row for each of ``X``, as in :meth:`fit`.

        Returns
        -------
        self : object
            The updated estimator. If the call fails, no shard has changed.

        Examples
        --------
        >>> import dask.array as da
        >>> from skprox.distributed import ShardedNeighbors
        >>> model = ShardedNeighbors().fit(da.arange(4.0, chunks=2)[:, None])
        >>> model.partial_fit([[9.0]]).kneighbors([[8.0]], 1)
        (array([[1.]]), array([[4]]))
        >>> model.n_shards_, model.partial_fit(da.ones((10, 1), chunks=5)).n_shards_
        (2, 4)
        """
        template = self._template()
        if self.__sklearn_is_fitted__():
            shards = self._reachable_shards()
            X = self._without_names(X, reset=False)
        else:
            shards = Shards.none(self.client)
            X = self._first_rows(X)
        params = self._fit_params(labels, params, "partial_fit")
        self._adopt(_changes.with_rows(shards, template, X, params))
        return self

    @available_if(lambda self: self._offers("update"))
    @updates
    def update(self, ids: ArrayLike, X: Any, *, labels: Any = None) -> "ShardedNeighbors":
        """Give rows new values. They keep their ids and their shards. Only for points.

        Parameters
        ----------
        ids : array-like of int of shape (n_changed,)
            The rows to change. An unknown, removed or repeated id raises an error.
        X : {array-like, sparse matrix} of shape (n_changed, n_features)
            Their new values, in the same order. A Dask array is first brought to this process.
        labels : array-like of shape (n_changed,), default=None
            Their new labels. If None, each keeps its own.

        Returns
        -------
        self : object
            The updated estimator. If the call fails, no shard has changed.

        Examples
        --------
        >>> import dask.array as da
        >>> from skprox.distributed import ShardedNeighbors
        >>> model = ShardedNeighbors().fit(da.arange(4.0, chunks=2)[:, None])
        >>> model.update([3, 0], [[7.0], [9.0]]).kneighbors([[9.0]], 2)
        (array([[0., 2.]]), array([[0, 3]]))
        """
        shards = self._reachable_shards()
        X = self._without_names(X, reset=False)
        self._adopt(_changes.with_updates(shards, self._template(), ids, X, labels))
        return self

    @updates
    def remove(self, ids: ArrayLike) -> "ShardedNeighbors":
        """Drop rows from all later answers. Other rows keep their ids.

        Parameters
        ----------
        ids : array-like of int
            The rows to drop. One that is unknown or already removed raises an error.

        Returns
        -------
        self : object
            The updated estimator. If the call fails, no shard has changed.

        Examples
        --------
        >>> import dask.array as da
        >>> from skprox.distributed import ShardedNeighbors
        >>> model = ShardedNeighbors().fit(da.arange(4.0, chunks=2)[:, None]).remove([1, 2])
        >>> model.kneighbors([[1.0]], 2, return_distance=False)
        array([[0, 3]])
        """
        self._adopt(_changes.without(self._reachable_shards(), self._template(), ids))
        return self

    def _first_rows(self, X: Any) -> Any:
        """The rows of a new fit as an array. Records the names of their columns, if any."""
        self._copy_input_attributes({})  # forget those of an earlier fit
        return self._without_names(X, reset=True)

    def _adopt(self, shards: Shards) -> None:
        """Make these the shards, and set the public fitted attributes from them."""
        inputs = shards.summaries[0].inputs
        # The names of a frame's columns are those of the features, unless a column holds vectors.
        n_names = len(getattr(self, "feature_names_in_", ()))
        if n_names == inputs.get("n_features_in_"):
            inputs = inputs | vars(self)
        self._copy_input_attributes(inputs)
        self._model = shards
        self.n_shards_ = len(shards)
        self.n_samples_fit_ = shards.n_ids
        self.recall_ = min(summary.recall for summary in shards.summaries)

    def _check_loaded(self) -> None:
        if not isinstance(self._model, Shards) or self._model.n_ids != self.n_samples_fit_:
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
