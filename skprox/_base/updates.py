"""Fitting a neighbour estimator, and keeping its recall as rows come and go.

New rows go into the backend as it was trained, and removed rows are only hidden. Two kinds of
upkeep follow. Once many rows have changed, the backend is *retrained* from scratch. In between,
recall around the newest rows is *reviewed*, in case they have drifted from the training data.
"""

from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._engine.calibration.validation import FEWEST_TO_TELL
from .._engine.core.backend import Backend, Request
from .._engine.core.labels import Labels
from .._engine.core.space import Space
from .._engine.papers.construction import not_offered
from .._engine.runtime.threads import Workers
from .._engine.storage.records import damaged
from .._engine.storage.rows import take
from .._kernels.simd.jit import CAN_COMPILE
from . import changes
from .atomic import updates
from .model import Model
from .queries import NeighborQueries
from .seeds import draw_seed
from .validation import check_ids, check_row_count
from .warning import warn

Self = TypeVar("Self", bound="UpdatableNeighbors")

MIN_INDEXED_ROWS = 10_000  # under "auto", fewer rows are searched exactly

# Retrain once this share of the trained rows has changed. The cost per change is then a constant.
_RETRAIN_SHARE = 0.25
# If the new rows are known to lose recall, retrain already at this share.
_DRIFT_RETRAIN_SHARE = 0.02

# A review runs exact searches, so it waits for a batch of new rows that grows with the model.
_MIN_ROWS_PER_REVIEW = 16
_TRAINED_ROWS_PER_NEW_ROW = 500
_REVIEW_QUERIES = 64, 200  # new rows on which recall is checked, at the least and at the most
_REVIEW_COST_PER_ROW = 2e6  # that is new, if checking one cost as much as measuring all rows
_MAX_RECALIBRATION_QUERIES = 600  # new rows that become validation queries if it falls short

_MAX_SAMPLE_QUERIES = 2000  # of those passed to ``calibrate``; the model stores them
_FEWEST_MISSES = 2  # that the recall must allow among them, or they cannot show that it is reached

# What recall is reported and reviewed for, where ``n_neighbors`` is None or ``recall`` is 1.
_TYPICAL_K = 10
_TYPICAL_RECALL = 0.95


def is_worth_indexing(space: Space) -> bool:
    """Whether ``algorithm="auto"`` may consider an index: it needs kernels, and enough rows."""
    return CAN_COMPILE and len(space) >= MIN_INDEXED_ROWS


class UpdatableNeighbors(NeighborQueries):
    """A neighbour estimator that trains a backend, and retrains it as its rows change.

    A subclass validates rows, and passes them to ``_fit`` as a ``Space``, or to ``_update`` in a
    changed ``Model``. It builds the backend in ``_build``.
    """

    # Whether all its queries go through ``parts``, so that changes may wait to be settled.
    _lets_changes_wait: ClassVar[bool] = False

    # What subclasses supply.

    def _build(
        self, space: Space, rng: np.random.Generator, workers: Workers
    ) -> tuple[Space, Backend]:
        """Train a backend. Return the space, stored as suits that backend, and the backend."""
        raise NotImplementedError

    def _set_fitted_attributes(self, model: Model) -> None:
        """Set the fitted attributes that are a subclass's own."""

    def _fits_space(self, space: Space) -> bool:
        """Whether the queries that this estimator lets through can be measured in the space."""
        query_shape = (getattr(self, "n_features_in_", None),)
        return query_shape == space.rows.shape[1:]

    # Public methods.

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
        model = self._fitted_model()
        ids = check_ids(ids)
        self._check_parameters()
        if len(ids):
            self._update(changes.without(model, ids, self._lets_changes_wait), self._workers())
        return self

    @updates
    def calibrate(self: Self, X: ArrayLike) -> Self:
        """Add queries of your own to those on which recall is calibrated.

        Recall holds on unlike queries without this, through validation queries that are made from
        the rows. With it, recall is also measured on yours, and searches grow until it holds there
        too. The model keeps up to 2,000 of them for every later calibration, in place of those of
        an earlier call. An exact model is not affected.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            Typical queries, best some hundreds. With too few to tell whether the recall is
            reached, there is a warning.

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
        model = self._fitted_model()
        workers = self._workers()
        if not model.backend.can_update:
            raise not_offered("calibrate", model.backend.algorithm)
        queries = self._check_queries(X, workers)
        shuffled = np.random.default_rng(model.seed).permutation(queries.shape[0])
        sample = take(queries, shuffled[:_MAX_SAMPLE_QUERIES])
        model = changes.settled(model, workers).replace(sample_queries=sample)
        if not self._request_among().is_exact and model.backend.is_calibrated:
            _warn_if_too_few(queries.shape[0], self.recall)
        self._adopt(_calibrated_on_sample(model, workers))
        return self

    # Training and upkeep.

    def _fit(self, space: Space, workers: Workers, labels: NDArray[Any] | None = None) -> None:
        """Train a new model on these rows, and adopt it."""
        check_row_count(len(space))
        untrained = Model(
            space=space,
            backend=Backend(),
            seed=draw_seed(self.random_state),
            n_ids=len(space),
            labels=None if labels is None else Labels.of(labels),
        )
        self._adopt(self._trained(untrained, workers))

    def _update(self, model: Model, workers: Workers) -> None:
        """Adopt a model with rows added or removed, after any upkeep that is due."""
        if model.n_changed > _RETRAIN_SHARE * model.n_trained and model.n_alive:
            model = self._trained(model, workers)
        rows_per_review = max(_MIN_ROWS_PER_REVIEW, model.n_trained // _TRAINED_ROWS_PER_NEW_ROW)
        if model.n_unreviewed >= rows_per_review:
            model = self._reviewed(model, workers).replace(n_unreviewed=0)
        self._adopt(model)

    def _trained(self, model: Model, workers: Workers) -> Model:
        """The model with a backend built from scratch, and removed rows dropped from storage."""
        model = changes.compacted(changes.settled(model, workers))
        alive = model.space.alive
        space = model.space if alive is None else model.space.replace(alive=None)
        rng = np.random.default_rng([model.seed, len(space)])
        space, backend = self._build(space, rng, workers)

        if alive is not None:  # some removed rows could not be dropped
            space = space.replace(alive=alive)
            backend = backend.without(space).calibrate(space, None, workers)
        model = model.replace(space=space, backend=backend, n_trained=space.n_alive, n_changed=0)
        return _calibrated_on_sample(model, workers)

    def _reviewed(self, model: Model, workers: Workers) -> Model:
        """The model after a check of recall around its newest rows.

        If recall falls short there, and enough rows have changed, the model is retrained. If too
        few have, it is calibrated on those rows too, so that queries search more widely.
        """
        backend = model.backend
        space = model.space
        if not backend.is_calibrated:
            return model
        newest = model.space.remaining()[-model.n_unreviewed :]
        validation_rows = _evenly_spaced(newest, _MAX_RECALIBRATION_QUERIES)
        n_affordable = _REVIEW_COST_PER_ROW * len(newest) / (len(space) * space.rerank_cost)
        checked_rows = _evenly_spaced(validation_rows, int(np.clip(n_affordable, *_REVIEW_QUERIES)))
        recall = self.recall if self.recall < 1 else _TYPICAL_RECALL
        request = Request(Workers(workers.n_jobs), recall)  # without a progress bar

        if not backend.falls_short(space, checked_rows, self._typical_k(space), request):
            return model
        if model.n_changed > _DRIFT_RETRAIN_SHARE * model.n_trained:
            # Retraining resets ``n_changed``, so this recurses only once.
            return self._reviewed(self._trained(model, workers), workers)
        return model.replace(backend=backend.also_calibrate(space, validation_rows, workers))

    def _typical_k(self, space: Space) -> int:
        """The number of neighbours that queries are expected to ask for, within what there is."""
        k = self.n_neighbors or _TYPICAL_K
        return max(min(k, space.n_alive), 1)

    def _adopt(self, model: Model) -> None:
        """Make this the estimator's model, and set the public fitted attributes from it."""
        k = self._typical_k(model.space)
        request = self._request_among()
        backend = model.backend.prepared(model.space, k, request)
        if backend is not model.backend:
            model = model.replace(backend=backend)
        if self.__sklearn_is_fitted__():
            model.keep_shortcut_of(self._model)
        self._model = model
        self.n_samples_fit_ = model.n_ids
        self.algorithm_ = model.backend.algorithm
        self.recall_ = model.backend.expected_recall(model.space, k, request)
        self._set_fitted_attributes(model)

    def _check_loaded(self) -> None:
        model: object = self._model  # a damaged file may hold anything
        if not isinstance(model, Model) or self.n_samples_fit_ != model.n_ids:
            raise damaged("n_samples_fit_ disagrees with the fitted rows")
        if not self._fits_space(model.space):
            raise damaged("n_features_in_ or the kind of estimator disagrees with the fitted rows")
        model.check_ids(model.n_ids)


def _evenly_spaced(positions: NDArray[np.int64], limit: int) -> NDArray[np.int64]:
    """At most ``limit`` of the positions, taken at a constant stride."""
    stride = len(positions) // limit + 1
    return positions[::stride]


def _calibrated_on_sample(model: Model, workers: Workers) -> Model:
    """The model calibrated on the user's validation queries, if it holds any."""
    if model.sample_queries is None or not model.space.n_alive:
        return model
    backend = model.backend.calibrate(model.space, model.sample_queries, workers)
    return model.replace(backend=backend)


def _warn_if_too_few(n_queries: int, recall: float) -> None:
    n_needed = max(FEWEST_TO_TELL, round(_FEWEST_MISSES / (1 - recall)))
    if n_queries < n_needed:
        warn(
            f"calibrate got {n_queries} queries, which are too few to tell whether they reach a "
            f"recall of {recall}. Pass at least {n_needed}, and best some hundreds. The model "
            "keeps the recall that it had on its own validation queries."
        )
