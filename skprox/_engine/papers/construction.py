"""The base class of the papers' own structures, which turns ball queries into k-nearest ones.

A structure lists candidates for the rows within a radius, and the base class measures them. A
k-nearest query searches ever larger balls, along the steps of a grid of radii, until its k-th row
is no further than ``1 + eps`` times a radius that has been searched. A row that was not seen lies
beyond that radius, so the steps decide the cost but not the approximation factor.
"""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Backend, Request
from ..core.results import Neighbors, PairBudget, Pairs, nearest_of_batches
from ..core.space import Space
from ..runtime.threads import Workers
from ..storage.records import SavedAs
from ..storage.rows import Rows, take
from .candidates import Candidates, Lengths, every_pair, measured, renumbered

# The chance that a model fails for a given offset from query to row, and so for all such queries.
MODEL_RISK = 2e-4

_MAX_RECALL_QUERIES = 32  # fitted rows on which ``recall_`` is measured


class NotOfferedError(ValueError, NotImplementedError):
    """The chosen algorithm does not offer the operation that was called."""


def not_offered(operation: str, algorithm: str) -> NotOfferedError:
    """The error for an update of a structure that can only be built from scratch."""
    return NotOfferedError(
        f"algorithm={algorithm!r} does not offer {operation}: it is built once, for the rows given "
        "to fit. Call fit again, or use algorithm='auto'."
    )


class SearchState(NamedTuple):
    """How far the k-nearest search of some queries has come."""

    found: Neighbors
    # Per query, the radius within which no row is left to find: -inf before any search, and inf
    # once the answer is final.
    searched_radii: Lengths


class Construction(Backend):
    """A paper's structure as a backend.

    A subclass gives ``ball_candidates``, and ``initial_search`` if its paper has a way to find
    near rows without a radius. This class measures candidates, applies masks and splits the work.
    """

    exact: Backend  # answers at ``recall=1.0``
    eps: float
    radius_grid: tuple[float, ...]  # ascending; after the last step, a search lists all rows

    can_update = False
    # Whether the candidates are certain to include the whole ball, which makes answers exact.
    misses_nothing: ClassVar[bool] = False
    # The fewest and the most queries that one thread searches together.
    queries_per_task: ClassVar[tuple[int, int]] = 32, 512

    saved_as = SavedAs(exact="exact", eps="eps", radius_grid="ladder")

    def ball_candidates(self, space: Any, queries: Rows, radii: Lengths) -> Candidates:
        """List rows for each query, so that one within its radius is very probably among them.

        The radii are finite. ``space`` is of the class that the structure was built on.
        """
        raise NotImplementedError

    def initial_search(self, space: Space, queries: Rows, k: int, request: Request) -> SearchState:
        """Find near rows before any ball is searched. By default it finds none."""
        n_queries = queries.shape[0]
        nothing = Pairs.empty().nearest(n_queries, k)
        return SearchState(nothing, np.full(n_queries, -np.inf))

    def can_improve(self, radii: Lengths) -> NDArray[np.bool_]:
        """Which balls go to ``improved``. The others, and so all infinite ones, are read whole."""
        return np.isfinite(radii)

    def improved(
        self, space: Space, queries: Rows, radii: Lengths, so_far: Neighbors, request: Request
    ) -> Neighbors:
        """One step of a k-nearest search, in the balls that ``can_improve`` accepts.

        A subclass may pass over a row that is not ``1 + eps`` times as near as the k-th it returns.
        """
        return self.with_whole_balls(space, queries, radii, so_far, request)

    def with_whole_balls(
        self, space: Space, queries: Rows, radii: Lengths, so_far: Neighbors, request: Request
    ) -> Neighbors:
        """The nearest of these neighbours, and of all candidates of each ball."""
        batches = self._measured_candidates(space, queries, radii, request)
        return nearest_of_batches(batches, len(radii), so_far.ids.shape[1], so_far)

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        if self._defers_to_exact(request):
            return self.exact.nearest(space, queries, k, request._replace(recall=1.0))
        result = Neighbors.empty(queries.shape[0], k)

        def search(part: slice) -> None:
            result.put(part, self._search_growing_balls(space, queries[part], k, request))

        parts = self._tasks(queries, request.workers)
        request.workers.map(search, parts, "search")
        return result

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        if self._defers_to_exact(request):
            return self.exact.within(space, queries, radii, request._replace(recall=1.0))
        budget = PairBudget()

        def search(part: slice) -> Pairs:
            batches = self._measured_candidates(space, queries[part], radii[part], request)
            inside = budget.collect(pairs.within(radii[part]) for pairs in batches)
            return inside.owned_by(part)

        parts = self._tasks(queries, request.workers)
        return Pairs.join(request.workers.map(search, parts, "search"))

    def _tasks(self, queries: Rows, workers: Workers) -> list[slice]:
        fewest, most = self.queries_per_task
        return workers.split(queries.shape[0], most, fewest)

    def _defers_to_exact(self, request: Request) -> bool:
        return request.is_exact and not self.misses_nothing

    def _search_growing_balls(
        self, space: Space, queries: Rows, k: int, request: Request
    ) -> Neighbors:
        """Widen each query's ball, a step at a time, until its k-th row is good enough."""
        found, searched_radii = self.initial_search(space, queries, k, request)
        factor = 1 if self.misses_nothing else 1 + self.eps
        steps = np.r_[self.radius_grid, np.inf]
        while True:
            # Only a row within this radius could beat the k-th by more than the factor.
            needed_radii = found.distances[:, -1] / factor
            pending = np.flatnonzero(needed_radii > searched_radii)
            if not len(pending):
                return found
            next_steps = steps[np.searchsorted(steps, searched_radii[pending], side="right")]
            radii = np.minimum(next_steps, needed_radii[pending])
            is_whole = ~self.can_improve(radii)
            for chosen, search in (~is_whole, self.improved), (is_whole, self.with_whole_balls):
                if len(owners := pending[chosen]):
                    some = take(queries, owners)
                    found.put(
                        owners, search(space, some, radii[chosen], found.take(owners), request)
                    )
            searched_radii[pending] = radii

    def _measured_candidates(
        self, space: Space, queries: Rows, radii: Lengths, request: Request
    ) -> Iterator[Pairs]:
        """The allowed candidates of each ball, measured. An infinite ball lists all rows."""
        allowed = request.allowed(space)
        is_finite = np.isfinite(radii)
        bounded = np.flatnonzero(is_finite)
        if len(bounded):
            listed = self.ball_candidates(space, take(queries, bounded), radii[bounded])
            yield from measured(space, queries, renumbered(listed, bounded), allowed)
        all_rows = every_pair(np.flatnonzero(~is_finite), np.arange(len(space)))
        yield from measured(space, queries, all_rows, allowed)

    def expected_recall(self, space: Space, k: int, request: Request) -> float:
        """The recall of evenly spaced fitted rows as queries, each not counting itself."""
        if request.is_exact or self.misses_nothing or k >= space.n_alive:
            return 1.0
        alive = space.remaining()
        stride = len(alive) // _MAX_RECALL_QUERIES + 1
        queries = space.rows[alive[::stride]]
        quiet = Workers(request.workers.n_jobs)  # without a progress bar
        found = self.nearest(space, queries, k + 1, request._replace(workers=quiet))
        true = self.exact.nearest(space, queries, k + 1, Request(quiet))
        is_true_neighbour = found.distances[:, 1:] <= true.distances[:, -1:]
        return float(np.mean(is_true_neighbour))

    def extended(self, space: Space, first: int, workers: Workers) -> Backend:
        raise not_offered("partial_fit", self.algorithm)

    def without(self, space: Space) -> Backend:
        """Removed rows stay in the structure, and are dropped from its candidates."""
        return self.replace(exact=self.exact.without(space))

    def check_against(self, space: Space) -> None:
        self.exact.check_against(space)
        self.require(self.eps > 0, "eps is not positive")
        self.require(np.all(np.diff(self.radius_grid) > 0), "the grid of radii does not ascend")


def state_after_nearest_search(
    batches: Iterable[Pairs],
    n_queries: int,
    k: int,
    eps: float,
    allowed: NDArray[np.bool_] | None,
) -> SearchState:
    """Sum up the pairs that a paper's search for one approximate nearest row has measured.

    Such a search ignores masks, and each query's best pair is within ``1 + eps`` of its nearest
    row. So no row, allowed or not, is nearer than that distance over ``1 + eps``. A query without
    any pair counts as not searched.
    """
    best_distances = np.full(n_queries, np.inf)

    def allowed_batches() -> Iterator[Pairs]:
        for pairs in batches:
            np.minimum.at(best_distances, pairs.owners, pairs.distances)
            yield pairs if allowed is None else pairs.take(allowed[pairs.ids])

    found = nearest_of_batches(allowed_batches(), n_queries, k)
    searched_radii = np.where(np.isfinite(best_distances), best_distances / (1 + eps), -np.inf)
    return SearchState(found, searched_radii)
