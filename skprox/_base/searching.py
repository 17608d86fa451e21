"""The steps between a public query method and the backend that answers it.

They check the arguments, turn the estimator's parameters into a ``Request``, call the backend, and
translate its positions into the user's ids. A single query takes no longer in the backend
than in these steps, so ``_nearest_of_one`` skips them for as long as its settings stay the same.
"""

import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._engine.core.backend import Backend, Request, SingleQuerySearch
from .._engine.core.duplicates import search_each_once
from .._engine.core.results import Neighbors, PairBudget, Pairs
from .._engine.core.space import Space
from .._engine.metrics.definition import Guarantee
from .._engine.runtime.memory_limits import memory_limit
from .._engine.runtime.threads import Workers
from .._engine.storage.rows import Rows, Where, take
from .estimator import Estimator
from .model import Model
from .parameters import COMMON_RULES, COUNT, LENGTH, NONE, RECALL, Rule
from .validation import (
    check_enough_rows,
    check_k,
    check_mask,
    check_radii,
    check_result_fits,
    is_plain_query,
    is_signed,
)

# Radius queries that are answered first, to estimate whether the whole result fits in memory.
_N_SAMPLED_QUERIES = 16


class Queries(NamedTuple):
    """What ``_queries`` gives. Passed as ``X``, any part of it is searched without a new check."""

    rows: Rows
    own: NDArray[np.int64] | None

    def take(self, where: Where) -> "Queries":
        return Queries(take(self.rows, where), None if self.own is None else self.own[where])


class NeighborSearch(Estimator):
    """The three searches that the public methods are made of: nearest, within and any within.

    A subclass fits a ``Model``, and says how to validate queries. Wherever ``X`` may be None, the
    queries are then the remaining fitted rows, and none is its own neighbour.
    """

    _rules: ClassVar[dict[str, Rule]] = COMMON_RULES | {
        "n_neighbors": COUNT | NONE,
        "radius": LENGTH | NONE,
        "recall": RECALL,
    }
    _model: Model
    n_neighbors: int | None
    radius: float | None
    recall: float
    algorithm: str
    _parameters_of: ClassVar[Callable[..., tuple[Any, ...]]]  # from an estimator to their values

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._parameters_of = operator.attrgetter(*cls._rules)

    # What subclasses supply.

    def _check_queries(self, X: Any, workers: Workers) -> Rows:
        """The user's queries, validated and in the form that the backend takes."""
        raise NotImplementedError

    def _fixed_candidates(self) -> int | None:
        """The number of candidates to rerank, if the user has set it."""
        return None

    # The arguments of a search.

    def _request(self, recall: float | None = None, mask: ArrayLike | None = None) -> Request:
        """The settings of a query, given its own ``recall`` and ``mask``. Raises if not fitted."""
        model = self._fitted_model()
        allowed = None if mask is None else model.allowed_by(check_mask(mask, model.n_ids))
        return self._request_among(allowed, recall)

    def _request_among(
        self, allowed: NDArray[np.bool_] | None = None, recall: float | None = None
    ) -> Request:
        """The settings of a search among the ``allowed`` positions. It needs no fitted model.

        The first of these wins: the call's ``recall``, ``recall=1.0`` on the estimator, a fixed
        number of candidates, and any other ``recall`` on the estimator.
        """
        n_candidates = None
        if recall is None:
            recall = self._parameter("recall")
            if recall < 1:
                n_candidates = self._fixed_candidates()
        else:
            RECALL.check(recall, "recall", "a query")
        may_leave_index = self.algorithm == "auto"
        # By position, as keywords would slow every query down.
        return Request(self._workers(), float(recall), n_candidates, allowed, may_leave_index)

    def _k(self, n_neighbors: int | None) -> int:
        """The checked number of neighbours: the call's, or if None the estimator's."""
        return check_k(self._parameter("n_neighbors") if n_neighbors is None else n_neighbors)

    def _radii(self, radius: ArrayLike | None, n_queries: int) -> NDArray[np.float64]:
        """A new array of one radius per query: the call's, or if None the estimator's."""
        radius = self._parameter("radius") if radius is None else radius
        return check_radii(radius, n_queries, is_signed(self._model.space.metric.definition))

    def _queries(self, X: Any, workers: Workers) -> tuple[Rows, NDArray[np.int64] | None]:
        """The validated queries and None, or for ``X=None`` the fitted rows and their positions."""
        if isinstance(X, Queries):
            return X
        if X is not None:
            return self._check_queries(X, workers), None
        space = self._model.space
        own = self._model.space.remaining()
        where = slice(None) if space.alive is None else own  # a slice copies nothing
        return space.rows[where], own

    def _check_enough_rows(self, k: int, n_queries: int, skips_own: bool, request: Request) -> None:
        """Raise unless the request allows ``k`` rows, and one more if a query skips its own."""
        model = self._model
        check_enough_rows(k, n_queries, skips_own, request.n_allowed(model.space), model.n_ids)

    # The searches.

    def _nearest(self, X: Any, n_neighbors: int | None, request: Request) -> Neighbors:
        """The distances and ids of each query's nearest rows."""
        model = self._model
        k = self._k(n_neighbors)
        queries, own = self._queries(X, request.workers)
        n_queries = queries.shape[0]
        skips_own = own is not None
        self._check_enough_rows(k, n_queries, skips_own, request)
        check_result_fits(k, n_queries)

        depth = k + 1 if skips_own else k
        found = search_each_once(
            queries, lambda distinct: model.backend.nearest(model.space, distinct, depth, request)
        )
        if own is not None:
            is_own_nearest = Guarantee.OWN_NEAREST in model.space.metric.definition.guarantees
            is_signed_metric = is_signed(model.space.metric.definition)
            nowhere = np.zeros(len(model.space), bool)
            found = found.without_own(
                own, nowhere if is_signed_metric and not is_own_nearest else request.mask
            )
        if model.ids is None:  # positions are ids, so spare the query a second tuple
            return found
        return Neighbors(found.distances, model.ids_at(found.ids))

    def _nearest_of_one(
        self, X: Any, n_neighbors: int | None, recall: float | None
    ) -> Neighbors | None:
        """What ``_nearest`` gives for a plain array of one query, or None to leave it to that."""
        model = self._fitted_model()
        if type(X) is not np.ndarray or X.shape != (1, self.__dict__.get("n_features_in_")):
            return None
        shortcut = model.shortcut
        settings = n_neighbors, recall, X.dtype, *self._parameters_of(self)
        # By identity, as an equal value of another type may be invalid.
        if not all(map(operator.is_, settings, shortcut.settings)):
            shortcut.search = self._single_search(X, n_neighbors, recall)
            shortcut.settings = settings
        search = shortcut.search
        found = None if search is None else search(X)
        if found is None or found.ids.item(-1) < 0:
            return None
        return found if model.ids is None else Neighbors(found.distances, model.ids_at(found.ids))

    def _single_search(
        self, X: NDArray[Any], n_neighbors: int | None, recall: float | None
    ) -> SingleQuerySearch | None:
        """The backend's search for such a query, if checking that takes no more than its shape."""
        model = self._model
        request = self._request(recall)
        k = self._k(n_neighbors)
        if k > model.space.n_alive or not is_plain_query(self, np.require(X, None, ["C", "A"])):
            return None
        return model.backend.single_search(model.space, k, request, X.dtype)

    def _any_within(
        self, X: Any, radius: ArrayLike | None, eps: float, request: Request
    ) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """For each query, the distance and id of one row within ``(1 + eps) * radius``.

        They are infinity and -1 where none is found.
        """
        model = self._model
        queries = self._check_queries(X, request.workers)
        n_queries = queries.shape[0]
        radii = self._radii(radius, n_queries)
        eps = LENGTH.check(eps, "eps", "near_neighbor")
        is_stretched = np.isfinite(radii) & (radii != 0)  # for others the product may be NaN
        radii[is_stretched] *= 1 + eps * np.sign(radii[is_stretched])
        if not request.n_allowed(model.space):
            return np.full(n_queries, np.inf), np.full(n_queries, -1)

        def search(some: Rows) -> Neighbors:
            return model.backend.any_within(model.space, some, radii[: some.shape[0]], request)

        # Equal queries have equal answers only if their radii are equal too.
        is_one_radius = n_queries > 1 and radii.min() == radii.max()
        found = search_each_once(queries, search) if is_one_radius else search(queries)
        distances = found.distances[:, 0]
        ids = model.ids_at(found.ids[:, 0])
        is_near = distances <= radii
        return np.where(is_near, distances, np.inf), np.where(is_near, ids, -1)

    def _within(
        self, X: Any, radius: ArrayLike | None, by_distance: bool, request: Request
    ) -> tuple[Pairs, NDArray[np.int64]]:
        """All pairs of a query and a row within its radius, and where each query's pairs start.

        Each query's pairs are ordered by id, or ``by_distance``.
        """
        model = self._model
        queries, own = self._queries(X, request.workers)
        n_queries = queries.shape[0]
        n_allowed = request.n_allowed(model.space)
        radii = model.space.metric.unbounded_if_whole(self._radii(radius, n_queries))

        check_pairs_fit(model.space, model.backend, queries, radii, request)
        if n_queries and n_allowed:
            pairs = model.backend.within(model.space, queries, radii, request)
        else:
            pairs = Pairs.empty()

        if own is not None:
            pairs = pairs.take(pairs.ids != own[pairs.owners])
        if by_distance:
            pairs = pairs.by_distance()
        return pairs._replace(ids=model.ids_at(pairs.ids)), pairs.bounds(n_queries)


def check_pairs_fit(
    space: Space, backend: Backend, queries: Rows, radii: NDArray[np.float64], request: Request
) -> None:
    """Refuse a radius query early if a sample of its queries shows that it would fill the memory.

    The estimate takes the sample's median, so that one huge ball does not refuse the whole batch.
    """
    n_queries = len(radii)
    most_bytes = n_queries * request.n_allowed(space) * PairBudget.BYTES_PER_PAIR
    if n_queries <= _N_SAMPLED_QUERIES or most_bytes <= memory_limit():
        return
    sample = slice(0, None, n_queries // _N_SAMPLED_QUERIES + 1)
    sample_radii = radii[sample]
    without_progress_bar = request._replace(workers=Workers(request.workers.n_jobs))
    pairs = backend.within(space, queries[sample], sample_radii, without_progress_bar)
    pairs_per_query = np.bincount(pairs.owners, minlength=len(sample_radii))
    PairBudget().spend(n_queries * np.median(pairs_per_query))
