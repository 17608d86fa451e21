"""The steps between a public query method and the backend that answers it.

They check the arguments, turn the estimator's parameters into a ``Request``, and have ``parts``
search the model. A single query takes no longer in the backend
than in these steps, so ``_nearest_of_one`` skips them for as long as its settings stay the same.
"""

import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._engine.core.backend import Backend, Request
from .._engine.core.duplicates import search_each_once
from .._engine.core.results import Neighbors, PairBudget, Pairs
from .._engine.core.space import Space
from .._engine.runtime.memory_limits import memory_limit
from .._engine.runtime.threads import Workers
from .._engine.storage.rows import Rows, Where, take
from . import parts
from .estimator import Estimator
from .filters import NO_FILTER, Filter
from .model import Model, Shortcut
from .parameters import COMMON_RULES, COUNT, LENGTH, NONE, RECALL, Rule
from .validation import (
    check_enough_rows,
    check_k,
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
    own: NDArray[np.int64] | None  # the ids of queries that are fitted rows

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

    def _request(self, recall: float | None = None) -> Request:
        """The settings of a query, given its own ``recall``. Raises if not fitted."""
        self._fitted_model()
        return self._request_among(None, recall)

    def _filter(self, mask: Any, only: Any = None, exclude: Any = None) -> Filter:
        """The checked filter of a query. Raises if not fitted."""
        model = self._fitted_model()
        selection = Filter.checked(mask, only, exclude, model.n_ids)
        selection.check_has_labels(model.labels is not None)
        return selection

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
        """The validated queries and None, or for ``X=None`` the remaining rows and their ids."""
        if isinstance(X, Queries):
            return X
        if X is not None:
            return self._check_queries(X, workers), None
        return self._model.remaining_rows()

    # The searches.

    def _nearest(
        self,
        X: Any,
        n_neighbors: int | None,
        request: Request,
        selection: Filter = NO_FILTER,
        allow_fewer: bool = False,
    ) -> Neighbors:
        """The distances and ids of each query's nearest rows."""
        model = self._model
        k = self._k(n_neighbors)
        queries, own = self._queries(X, request.workers)
        n_queries = queries.shape[0]
        selection.check_count(n_queries)
        skips_own = own is not None
        depth = k + 1 if skips_own else k
        if not allow_fewer and (selection is NO_FILTER or not n_queries):
            check_enough_rows(k, n_queries, skips_own, model.n_alive, model.n_ids)
        elif not allow_fewer:  # only the search tells how many rows a filter leaves
            depth = min(depth, model.n_alive + 1)
        check_result_fits(depth, n_queries)
        if not n_queries:
            return Neighbors.unfilled(0, k)

        if allow_fewer:
            request = request._replace(allows_fewer=True)

        def search(some: Rows) -> Neighbors:
            return parts.nearest(model, some, depth, request, selection)

        found = search_each_once(queries, search) if selection.is_shared else search(queries)
        if not allow_fewer and selection is not NO_FILTER:
            _check_none_is_short(found, k, own, model.n_ids)
        return found if own is None else found.without(own, self._displaces_own(found, selection))

    def _displaces_own(self, found: Neighbors, selection: Filter) -> NDArray[np.bool_] | bool:
        """Which fitted rows, if they have not found themselves, have found duplicates instead.

        As in scikit-learn, those drop their first neighbour. Any other drops its last.
        """
        if selection is not NO_FILTER or is_signed(self._model.space.metric.definition):
            return False
        return found.ids[:, -1] >= 0

    def _nearest_of_one(
        self, X: Any, n_neighbors: int | None, recall: float | None, mask: Any = None
    ) -> Neighbors | None:
        """What ``_nearest`` gives for a plain array of one query, or None to leave it to that."""
        model = self._fitted_model()
        if type(X) is not np.ndarray or X.shape != (1, self.__dict__.get("n_features_in_")):
            return None

        shortcut = model.shortcut
        settings = n_neighbors, recall, X.dtype, *self._parameters_of(self)
        # By identity, as an equal value of another type may be invalid.
        if not all(map(operator.is_, settings, shortcut.settings)):
            self._prepare_shortcut(shortcut, X, n_neighbors, recall)
            shortcut.settings = settings

        search = shortcut.search
        if search is None:
            return None
        found = search(X) if mask is None else _search_masked(model, X, mask)
        if found is None or found.ids.item(-1) < 0:
            return None
        if model.is_plain:
            return found if model.ids is None else Neighbors(found.distances, model.ids[found.ids])
        query = np.require(X, None, ["C", "A"])
        found = parts.nearest(model, query, shortcut.k, shortcut.request, settled=found)
        return None if found.ids.item(-1) < 0 else found

    def _prepare_shortcut(
        self, shortcut: Shortcut, X: NDArray[Any], n_neighbors: int | None, recall: float | None
    ) -> None:
        """Get the backend's search for such a query, if checking that takes only its shape."""
        model = self._model
        request = self._request(recall)
        k = self._k(n_neighbors)
        depth = parts.settled_depth(model, k)
        search = None
        if depth <= model.space.n_alive and is_plain_query(self, np.require(X, None, ["C", "A"])):
            search = model.backend.single_search(model.space, depth, request, X.dtype)
        shortcut.search, shortcut.request, shortcut.k = search, request, k
        shortcut.masked_search = None

    def _any_within(
        self,
        X: Any,
        radius: ArrayLike | None,
        eps: float,
        request: Request,
        selection: Filter = NO_FILTER,
    ) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """For each query, the distance and id of one row within ``radius + eps * |radius|``.

        They are infinity and -1 where none is found.
        """
        model = self._model
        queries = self._check_queries(X, request.workers)
        n_queries = queries.shape[0]
        selection.check_count(n_queries)
        radii = self._radii(radius, n_queries)
        eps = LENGTH.check(eps, "eps", "near_neighbor")
        is_stretched = np.isfinite(radii) & (radii != 0)  # for others the product may be NaN
        accepted = radii.copy()
        with np.errstate(over="ignore"):
            accepted[is_stretched] *= 1 + eps * np.sign(radii[is_stretched])

        def search(some: Rows) -> Neighbors:
            if not (selection is NO_FILTER and model.is_plain and model.n_alive):
                return parts.nearest(model, some, 1, request, selection)
            first = slice(some.shape[0])
            found = model.backend.any_within(
                model.space, some, radii[first], accepted[first], request
            )
            return Neighbors(found.distances, model.ids_at(found.ids))

        # Equal queries have equal answers only if their radii and filters are equal too.
        are_alike = n_queries > 1 and radii.min() == radii.max() and selection.is_shared
        found = search_each_once(queries, search) if are_alike else search(queries)

        distances = found.distances[:, 0]
        is_near = distances <= accepted
        return np.where(is_near, distances, np.inf), np.where(is_near, found.ids[:, 0], -1)

    def _within(
        self,
        X: Any,
        radius: ArrayLike | None,
        by_distance: bool,
        request: Request,
        selection: Filter = NO_FILTER,
    ) -> tuple[Pairs, NDArray[np.int64]]:
        """All pairs of a query and a row within its radius, and where each query's pairs start.

        Each query's pairs are ordered by id, or ``by_distance``.
        """
        model = self._model
        queries, own = self._queries(X, request.workers)
        n_queries = queries.shape[0]
        selection.check_count(n_queries)
        radii = model.space.metric.unbounded_if_whole(self._radii(radius, n_queries))

        def search(some: slice, settings: Request) -> Pairs:
            return parts.within(model, queries[some], radii[some], settings, selection.take(some))

        _check_sample_fits(search, n_queries, model.n_alive, request)
        pairs = Pairs.empty()
        if n_queries:
            pairs = parts.within(model, queries, radii, request, selection)

        if own is not None:
            pairs = pairs.take(pairs.ids != own[pairs.owners])
        if by_distance:
            pairs = pairs.by_distance()
        return pairs, pairs.bounds(n_queries)


def _search_masked(model: Model, X: NDArray[Any], mask: Any) -> Neighbors | None:
    """The shortcut's answer under a plain mask, if the model's ids are its positions."""
    is_plain_mask = type(mask) is np.ndarray and mask.shape == (model.n_ids,) and mask.dtype == bool
    if not (is_plain_mask and mask.flags.c_contiguous and model.is_plain and model.ids is None):
        return None
    shortcut = model.shortcut
    size = int(np.count_nonzero(mask))
    if size == len(mask):  # which ``Filter`` takes for no mask
        return shortcut.search and shortcut.search(X)
    if shortcut.masked_search is None:
        arguments = model.space, shortcut.k, shortcut.request, X.dtype
        shortcut.masked_search = model.backend.single_masked_search(*arguments)
    return None if shortcut.masked_search is None else shortcut.masked_search(X, mask, size)


def _check_none_is_short(
    found: Neighbors, k: int, own: NDArray[np.int64] | None, n_ids: int
) -> None:
    """Raise if a filter has left a query fewer than ``k`` rows beside its own."""
    if own is None and found.ids.shape[1] == k and found.ids[:, -1].min() >= 0:
        return
    n_allowed = np.count_nonzero(found.ids >= 0, axis=1)
    has_own = np.zeros(len(n_allowed), bool) if own is None else (own == found.ids.T).any(axis=0)
    worst = int(np.argmin(n_allowed - has_own))
    hint = f" Query {worst} has the fewest. With allow_fewer=True, kneighbors pads such answers."
    check_enough_rows(k, len(n_allowed), has_own[worst], int(n_allowed[worst]), n_ids, hint)


def check_pairs_fit(
    space: Space, backend: Backend, queries: Rows, radii: NDArray[np.float64], request: Request
) -> None:
    """Refuse a backend's radius query early if it would fill the memory."""

    def search(some: slice, settings: Request) -> Pairs:
        return backend.within(space, queries[some], radii[some], settings)

    _check_sample_fits(search, len(radii), request.n_allowed(space), request)


def _check_sample_fits(
    search: Callable[[slice, Request], Pairs], n_queries: int, n_rows: int, request: Request
) -> None:
    """Raise if a sample of a radius query's queries shows that all would fill the memory.

    The estimate takes the sample's median, so that one huge ball does not refuse the whole batch.
    """
    most_bytes = n_queries * n_rows * PairBudget.BYTES_PER_PAIR
    if n_queries <= _N_SAMPLED_QUERIES or most_bytes <= memory_limit():
        return

    sample = slice(0, None, n_queries // _N_SAMPLED_QUERIES + 1)
    without_progress_bar = request._replace(workers=Workers(request.workers.n_jobs))
    pairs = search(sample, without_progress_bar)

    pairs_per_query = np.bincount(pairs.owners, minlength=len(range(n_queries)[sample]))
    PairBudget().spend(n_queries * np.median(pairs_per_query))
