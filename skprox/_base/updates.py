"""Fitting a neighbour estimator, and keeping its recall as rows come and go."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._engine.core.backend import Backend, Request
from .._engine.core.space import Space
from .._engine.papers.construction import not_offered
from .._engine.runtime.threads import Workers
from .._engine.storage.records import damaged
from .._engine.storage.rows import take
from .._kernels.simd.jit import CAN_COMPILE
from .atomic import updates
from .model import Model
from .queries import NeighborQueries
from .validation import check_ids

Self = TypeVar("Self", bound="UpdatableNeighbors")

MIN_INDEXED_ROWS = 10_000  # under "auto"
_RETRAIN_SHARE = 0.25  # of rows changed; rebuilding then costs a constant per change
_DRIFT_RETRAIN_SHARE = 0.02  # the same, once new rows are known to lose recall
_MAX_SAMPLE_QUERIES = 2000
_TYPICAL_K, _TYPICAL_RECALL = 10, 0.95  # where the parameters name none


def is_worth_indexing(space: Space) -> bool:
    return CAN_COMPILE and len(space) >= MIN_INDEXED_ROWS


class UpdatableNeighbors(NeighborQueries):
    """Subclasses validate rows into a ``Space``, and build a ``Backend`` for one."""

    def _build(
        self, space: Space, rng: np.random.Generator, workers: Workers
    ) -> tuple[Space, Backend]:
        """A searcher, and the space in the storage that suits it."""
        raise NotImplementedError

    def _describe(self, model: Model) -> None:
        """Set the fitted attributes that are a subclass's own."""

    @updates
    def remove(self: Self, ids: ArrayLike) -> Self:
        """Drop rows from all later answers. Other rows keep their ids.

        Parameters
        ----------
        ids : array-like of int
            The rows to drop. If one is unknown or already removed, nothing changes.

        Returns
        -------
        self : object
            The updated estimator.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> model = SlackProjectionNeighbors(1).fit([[0.0], [1.0], [5.0]]).remove([1])
        >>> model.kneighbors([[4.0], [1.0]], return_distance=False).ravel()
        array([2, 0])
        """
        model, ids = self._fitted_model(), check_ids(ids)
        self._check_parameters()
        if len(ids):
            self._update(model.without(ids), self._workers())
        return self

    @updates
    def calibrate(self: Self, X: ArrayLike) -> Self:
        """Measure recall against effort again, on queries that are unlike the fitted rows.

        The model keeps up to 2,000 of them, for when it retrains after updates. An exact model is
        not affected.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Typical queries. With fewer than some hundreds, the safety margin costs speed.

        Returns
        -------
        self : object
            The calibrated estimator.

        Examples
        --------
        >>> import numpy as np
        >>> from skprox import SlackProjectionNeighbors
        >>> X = np.random.default_rng(0).normal(size=(3000, 20)).astype("float32")
        >>> model = SlackProjectionNeighbors(algorithm="index", random_state=0).fit(X[:2000])
        >>> model.calibrate(X[2000:] + 3).recall_ >= 0.95
        True
        """
        model, workers = self._fitted_model(), self._workers()
        if not model.backend.can_update:
            raise not_offered("calibrate", model.backend.algorithm)
        queries = self._check_queries(X, workers)
        chosen = np.random.default_rng(model.seed).permutation(queries.shape[0])
        model = model.replace(sample_queries=take(queries, chosen[:_MAX_SAMPLE_QUERIES]))
        self._adopt(_calibrated_on_sample(model, workers))
        return self

    def _fit(self, space: Space, workers: Workers) -> None:
        self._adopt(self._trained(Model(space, Backend(), self._draw_seed(), len(space)), workers))

    def _update(self, model: Model, workers: Workers) -> None:
        """Adopt a model with rows added or removed, after any upkeep that is due."""
        if model.n_changed > _RETRAIN_SHARE * model.n_trained and model.space.n_alive:
            model = self._trained(model, workers)
        if model.n_unreviewed >= max(16, model.n_trained // 500):
            model = self._reviewed(model, workers).replace(n_unreviewed=0)
        self._adopt(model)

    def _trained(self, model: Model, workers: Workers) -> Model:
        space, ids = model.space, model.ids
        if space.alive is not None and space.metric.name != "precomputed":  # whose columns are ids
            space, ids = space.compacted(), model.ids_at(model.remaining())
        space, backend = self._build(
            space, np.random.default_rng([model.seed, len(space)]), workers
        )
        model = model.replace(space=space, backend=backend, ids=ids, n_trained=len(space))
        return _calibrated_on_sample(model.replace(n_changed=0), workers)

    def _reviewed(self, model: Model, workers: Workers) -> Model:
        """Check recall around the newest rows. If they have drifted, retrain or search harder."""
        index, space = model.backend, model.space
        newest = model.remaining()[-model.n_unreviewed :]
        newest = newest[:: len(newest) // 600 + 1]
        recall = self.recall if self.recall < 1 else _TYPICAL_RECALL
        k, request = self._typical_k(space), Request(Workers(workers.n_jobs), recall)
        if not index.falls_short(space, newest[:: len(newest) // 200 + 1], k, request):
            return model
        if model.n_changed > _DRIFT_RETRAIN_SHARE * model.n_trained:
            return self._reviewed(self._trained(model, workers), workers)
        return model.replace(backend=index.also_calibrate(space, newest, workers))

    def _typical_k(self, space: Space) -> int:
        return max(min(self.n_neighbors or _TYPICAL_K, space.n_alive), 1)

    def _adopt(self, model: Model) -> None:
        self._model, self.n_samples_fit_ = model, model.n_ids
        self.algorithm_, k = model.backend.algorithm, self._typical_k(model.space)
        self.recall_ = model.backend.expected_recall(model.space, k, self._request_among())
        self._describe(model)

    def _check_loaded(self) -> None:
        model: Any = self._model
        if not isinstance(model, Model) or self.n_samples_fit_ != model.n_ids:
            raise damaged("n_samples_fit_ disagrees with the fitted rows")
        if not self._fits_space(model.space):
            raise damaged("n_features_in_ or the kind of estimator disagrees with the fitted rows")

    def _fits_space(self, space: Space) -> bool:
        """Whether the queries that this estimator lets through can be measured in the space."""
        return (getattr(self, "n_features_in_", None),) == space.rows.shape[1:]


def _calibrated_on_sample(model: Model, workers: Workers) -> Model:
    index, space = model.backend, model.space
    if model.sample_queries is None or not space.n_alive:
        return model
    return model.replace(backend=index.calibrate(space, model.sample_queries, workers))
