"""What the papers' own structures share: they propose rows, and a ladder of radii ranks them.

A structure lists candidates for the rows within a radius. A k-nearest query climbs the ladder until
its k-th row is no further than ``1 + eps`` times a radius that has been searched. A row that was
not seen lies beyond that radius, so the steps of the ladder decide the cost but not the factor.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Backend, Request
from ..core.results import Neighbors, PairBudget, Pairs, nearest_of_batches
from ..core.space import Space
from ..runtime.threads import Workers, chunks
from ..storage.records import SavedAs
from ..storage.rows import Rows, take

Ids = NDArray[np.int64]
Lengths = NDArray[np.float64]
Candidates = Iterator[tuple[Ids, Ids]]  # batches of owners, ascending, and rows

CONFIDENCE = 0.98  # that a randomised structure lists a row on the very edge of the ball
PAIRS_AT_ONCE = 2**22
_MAX_RUNGS = 12
_N_SAMPLED = 64


class NotOfferedError(ValueError, NotImplementedError):
    """The chosen structure cannot do this."""


def not_offered(operation: str, algorithm: str) -> NotOfferedError:
    return NotOfferedError(
        f"algorithm={algorithm!r} does not offer {operation}: it is built once, for the rows given "
        "to fit. Call fit again, or use algorithm='auto'."
    )


class Construction(Backend):
    exact: Backend  # for ``recall=1.0``
    eps: float
    ladder: tuple[float, ...]  # ascending radii; above them comes a last rung that lists all rows

    can_update = False
    misses_nothing: ClassVar[bool] = False  # if so, it answers exactly

    saved_as = SavedAs(exact="exact", eps="eps", ladder="ladder")

    def near(self, space: Any, queries: Rows, radii: Lengths) -> Candidates:
        """Rows that include those within each query's finite radius, at ``CONFIDENCE``."""
        raise NotImplementedError

    def seek(
        self, space: Any, queries: Rows, k: int, request: Request
    ) -> tuple[Neighbors, Lengths]:
        """A structure's own search for near rows, and the radius that it vouches for."""
        n_queries = queries.shape[0]
        return Pairs.join([]).nearest(n_queries, k), np.full(n_queries, -np.inf)

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        if self._leaves_to_exact(request):
            return self.exact.nearest(space, queries, k, request._replace(recall=1.0))
        result = Neighbors.empty(queries.shape[0], k)

        def search(part: slice) -> None:
            result.put(part, self._climb(space, queries[part], k, request))

        request.workers.map(search, request.workers.split(queries.shape[0], 512), "search")
        return result

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        if self._leaves_to_exact(request):
            return self.exact.within(space, queries, radii, request._replace(recall=1.0))
        budget = PairBudget()

        def search(part: slice) -> Pairs:
            batches = self._balls(space, queries[part], radii[part], request)
            return budget.collect(pairs.within(radii[part]) for pairs in batches).owned_by(part)

        parts = request.workers.split(queries.shape[0], 512)
        return Pairs.join(request.workers.map(search, parts, "search"))

    def _leaves_to_exact(self, request: Request) -> bool:
        return request.is_exact and not self.misses_nothing

    def _climb(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        found, searched = self.seek(space, queries, k, request)
        factor, rungs = 1 if self.misses_nothing else 1 + self.eps, np.r_[self.ladder, np.inf]
        while len(pending := np.flatnonzero(found.distances[:, -1] / factor > searched)):
            above = rungs[np.searchsorted(rungs, searched[pending], side="right")]
            searched[pending] = np.minimum(above, found.distances[pending, -1] / factor)
            batches = self._balls(space, take(queries, pending), searched[pending], request)
            found.put(pending, nearest_of_batches(batches, len(pending), k, found.take(pending)))
        return found

    def _balls(self, space: Space, queries: Rows, radii: Lengths, request: Request) -> Any:
        """Batches of measured pairs."""
        allowed, is_finite = request.allowed(space), np.isfinite(radii)
        if len(some := np.flatnonzero(is_finite)):
            batches = renamed(self.near(space, take(queries, some), radii[some]), some)
            yield from measured(space, queries, batches, allowed)
        batches = every_pair(np.flatnonzero(~is_finite), np.arange(len(space)))
        yield from measured(space, queries, batches, allowed)

    def expected_recall(self, space: Space, k: int, request: Request) -> float:
        """Measured on fitted rows, each without itself."""
        if request.is_exact or self.misses_nothing or k >= space.n_alive:
            return 1.0
        alive = np.arange(len(space)) if space.alive is None else np.flatnonzero(space.alive)
        queries = space.rows[alive[:: len(alive) // 32 + 1]]
        quiet = Workers(request.workers.n_jobs)
        found = self.nearest(space, queries, k + 1, request._replace(workers=quiet)).distances
        true = self.exact.nearest(space, queries, k + 1, Request(quiet)).distances
        return float(np.mean(found[:, 1:] <= true[:, -1:]))

    def extended(self, space: Space, first: int, workers: Workers) -> Backend:
        raise not_offered("partial_fit", self.algorithm)

    def without(self, space: Space) -> Backend:
        return self.replace(exact=self.exact.without(space))

    def check_against(self, space: Space) -> None:
        self.exact.check_against(space)
        self.require(self.eps > 0 and np.all(np.diff(self.ladder) > 0), "the ladder is impossible")


def radius_grid(
    space: Space, exact: Backend, step: float, rng: np.random.Generator, through: float = 1.0
) -> tuple[float, ...]:
    """Radii from a short distance between neighbours to a typical one between any two rows.

    They are ``through`` times powers of ``step``, or of a larger step if those would be too many.
    """
    own = np.sort(rng.permutation(len(space))[:_N_SAMPLED])
    queries, owners = space.rows[own], np.arange(len(own))
    nearest = exact.nearest(space, queries, min(2, len(space)), Request()).distances[:, -1]
    others = space.measure(queries, owners, rng.integers(len(space), size=len(own)))
    nearest, others = (some[(some > 1e-300) & (some < 1e300)] for some in (nearest, others))
    if not len(others):
        return (float(through),)
    high = math.log(np.quantile(others, 0.75))
    low = min(math.log(np.quantile(nearest if len(nearest) else others, 0.25)), high)
    rise, start = max(math.log(step), (high - low) / (_MAX_RUNGS - 2), 0.05), math.log(through)
    powers = range(math.floor((low - start) / rise), math.ceil((high - start) / rise) + 1)
    return tuple(math.exp(start + rise * i) if i else float(through) for i in powers)


def by_grid_step(ladder: Any, radii: Lengths) -> Iterator[tuple[int, Ids]]:
    """Each rung and the queries whose radius it is the first to hold. One lies above the ladder."""
    return grouped(np.searchsorted(ladder, radii))


def grouped(labels: NDArray[Any]) -> Iterator[tuple[int, Ids]]:
    for label in np.unique(labels):
        yield int(label), np.flatnonzero(labels == label)


def every_pair(owners: Ids, ids: NDArray[Any]) -> Candidates:
    for part in chunks(len(owners), PAIRS_AT_ONCE // max(len(ids), 1)):
        yield owners[part].repeat(len(ids)), np.tile(ids.astype(np.int64), len(owners[part]))


def renamed(batches: Iterable[tuple[Ids, Ids]], owners: Ids, ids: Any = None) -> Candidates:
    """From positions among some queries, and some rows, to positions among all."""
    for places, rows in batches:
        yield owners[places], rows if ids is None else ids[rows].astype(np.int64)


def measured(
    space: Space, queries: Rows, batches: Iterable[tuple[Ids, Ids]], allowed: Any = None
) -> Iterator[Pairs]:
    for owners, ids in batches:
        if allowed is not None:
            owners, ids = owners[allowed[ids]], ids[allowed[ids]]
        if len(ids):
            yield Pairs(owners, ids, space.measure(queries, owners, ids))
