"""Searching cells at a given effort: project, route, scan, rerank."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels import selection
from .._kernels.codes import Tiles
from .calibration import Effort
from .cells import Cells, Writer, scan_below, scan_best
from .memory import frozen
from .metrics import squared_lengths
from .projection import Projection
from .records import Record
from .results import Neighbors, PairBudget, Pairs
from .routing import Router
from .single import N_TWINS, compiled_search, make_plan
from .space import Space, as_floats
from .threads import Workers, chunks

_CROWD = 256  # copies of one row that would slow exact search
_LOW_BITS = np.uint64(2**32 - 1)
_WIDEST_COUNTED = 160  # candidates beyond which sorting beats counting their places
_CHUNK_BYTES = 2**22  # of per-query state in one scan


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CellSearch(Record, kind="cell_search"):
    projection: Projection
    router: Router
    cells: Cells
    n_copies: int
    tail_weight: float  # how much of a row's dropped squared length counts against it
    twins: NDArray[np.uint64]  # ``fingerprint << 32 | id``, sorted

    def penalties(self, tails: NDArray[np.float32]) -> NDArray[np.float32]:
        """What to add to projected squared distances. A row with no angle sits at the origin."""
        blank = np.isinf(tails)
        unit = self.projection.frame.unit if blank.any() else 0.0
        return np.where(blank, unit * unit, self.tail_weight * np.where(blank, 0, tails))

    def place(self, rows: NDArray[Any], n_copies: int, workers: Workers) -> NDArray[np.int32]:
        """The cells in which these rows belong."""

        def assign(part: slice) -> NDArray[np.int32]:
            points = self.projection(rows[part]).points
            return self.router.assign(points, self.cells.origins, n_copies)

        return np.vstack(workers.map(assign, self._row_chunks(rows, workers), "assigning"))

    def with_rows(
        self, rows: NDArray[Any], homes: NDArray[np.int32], first_id: int, workers: Workers
    ) -> "CellSearch":
        writer, keys = Writer(self.cells, homes, first_id), np.empty(len(rows), np.uint64)

        def encode(part: slice) -> None:
            points, tails, fingerprints = self.projection(rows[part])
            writer.write(part, points, self.penalties(tails))
            ids = np.arange(first_id + part.start, first_id + part.stop, dtype=np.uint64)
            keys[part] = fingerprints.astype(np.uint64) << np.uint64(32) | ids

        workers.map(encode, self._row_chunks(rows, workers), "encoding")
        keys.sort()
        twins = np.insert(self.twins, np.searchsorted(self.twins, keys), keys) if first_id else keys
        return self.replace(cells=writer.finish(), n_copies=homes.shape[1], twins=twins)

    @staticmethod
    def _row_chunks(rows: NDArray[Any], workers: Workers) -> list[slice]:
        return workers.split(len(rows), min(2**21 // rows.shape[1], 4096), smallest=256)

    def restricted(self, allowed: NDArray[np.bool_]) -> "CellSearch":
        twins = self.twins[allowed[self.twins.astype(np.uint32)]]
        return self.replace(cells=self.cells.restricted(allowed), twins=twins)

    def thinned(self, space: Space, k: int) -> "CellSearch":
        """Without the rows that repeat ``k`` earlier ones, where very many rows are equal."""
        if "_crowds" not in vars(self):
            vars(self)["_crowds"] = _crowds(space, self.twins)
        surplus = [crowd[k:] for crowd in vars(self)["_crowds"] if len(crowd) > k + _CROWD]
        if not surplus:
            return self
        allowed = np.ones(len(space), bool)
        allowed[np.concatenate(surplus)] = False
        return self.replace(cells=self.cells.restricted(allowed))

    def route(self, points: NDArray[np.float32], n_probes: int) -> NDArray[np.int32]:
        return self.router(points, min(n_probes, len(self.cells)))

    def nearest(
        self, space: Space, queries: NDArray[Any], k: int, effort: Effort, workers: Workers
    ) -> Neighbors:
        """The nearest ``k`` candidates. Places stay empty where the probed cells hold too few."""
        result, queries = Neighbors.empty(len(queries), k), as_floats(queries)
        if len(queries) == 1 and max(effort[:2]) <= 2 * _WIDEST_COUNTED:
            self._single_search(space, effort, queries.dtype)(queries, *result)
            return result
        n_probes, keep = self._capped(space, *effort[:2])
        state = 4 * self.projection.width + 12 * n_probes + 16 * keep * self.n_copies + 400
        size = max(_CHUNK_BYTES // state, 16)
        for batch in chunks(len(queries), 16 * size):
            some = Neighbors(result.distances[batch], result.ids[batch])
            self._search_batch(space, queries[batch], n_probes, keep, size, workers, some)
        return result

    def _capped(self, space: Space, n_probes: int, keep: int) -> tuple[int, int]:
        return min(n_probes, len(self.cells)), min(keep, len(space))

    def _single_search(self, space: Space, effort: Effort, dtype: Any) -> Callable[..., None]:
        """The calling thread's last single search, if it was the same."""
        last, key = self._last_singles, (space, effort, dtype)
        if getattr(last, "key", None) != key:
            parts = self.projection, self.router, self.cells, self.twins
            plan = make_plan(space, *parts, *self._capped(space, *effort[:2]), self.n_copies)
            last.search, last.key = compiled_search(plan, dtype), key
        return last.search

    @functools.cached_property
    def _last_singles(self) -> threading.local:
        return threading.local()

    def _search_batch(
        self,
        space: Space,
        queries: NDArray[Any],
        n_probes: int,
        keep: int,
        chunk_size: int,
        workers: Workers,
        result: Neighbors,
    ) -> None:
        """Route all queries, then scan together those that start in the same cells."""
        images = self.projection.blank_images(len(queries))
        probes = np.empty((len(queries), n_probes), np.int32)

        def route(part: slice) -> None:
            some = images.part(part)
            self.projection(queries[part], self.projection.n_passes, out=some)
            probes[part] = self.route(some.points, n_probes)

        def scan(part: slice) -> None:
            owners = order[part]
            some = self.projection.blank_images(len(owners))
            for whole, chosen in zip(images, some, strict=True):
                whole.take(owners, axis=0, out=chosen, mode="clip")
            options: Any = {"n_copies": self.n_copies, "n_spare": N_TWINS}
            candidates = scan_best(self.cells.ranking, some.points, probes[owners], keep, **options)
            selection.add_twins(self.twins, some, N_TWINS, candidates)
            _rerank(space, queries, owners, candidates, result)

        workers.map(route, workers.split(len(queries), min(chunk_size, 1024)))
        order = np.argsort(probes[:, 0])
        workers.map(scan, workers.split(len(queries), chunk_size), "search")

    def exact_nearest(
        self, space: Space, queries: NDArray[Any], k: int, workers: Workers
    ) -> Neighbors:
        """A quick search bounds the k-th distance; then all rows that may beat it are measured."""
        radii = self.kth_distance_bound(space, queries, k, workers)
        result, thinned = Neighbors.empty(len(queries), k), self.thinned(space, k)

        def search(part: slice) -> None:
            found, n_queries = Pairs.join([]), part.stop - part.start
            for pairs in thinned._all_within(space, queries[part], radii[part]):
                found = Pairs.join([found, pairs])
                if len(found.ids) > 8 * k * n_queries:
                    found = found.only_nearest(n_queries, k)
            result.put(part, found.nearest(n_queries, k))

        workers.map(search, self._ball_chunks(len(queries), workers), "exact search")
        return result

    def kth_distance_bound(
        self, space: Space, queries: NDArray[Any], k: int, workers: Workers
    ) -> NDArray[np.float64]:
        radii, unsure = np.full(len(queries), np.inf), np.arange(len(queries))
        n_probes = 4 + len(self.cells) // 128 + 4 * k * len(self.cells) // len(space)
        for _ in range(3):
            effort = Effort(n_probes, k + k // 2 + 8)
            radii[unsure] = self.nearest(space, queries[unsure], k, effort, workers).distances[
                :, -1
            ]
            unsure, n_probes = np.flatnonzero(np.isinf(radii)), 12 * n_probes
            if not len(unsure):
                break
        return radii

    def count_survivors(self, queries: NDArray[Any], radii: NDArray[np.float64]) -> int:
        """How many pairs an exact search within these radii would have to measure."""
        points, lengths = self._balls(queries, radii)
        everywhere = np.ones((len(self.cells), len(queries)), bool)
        return sum(
            len(ids) for _, ids in scan_below(self.cells.at_home, points, everywhere, lengths)
        )

    def within(
        self,
        space: Space,
        queries: NDArray[Any],
        radii: NDArray[np.float64],
        probes_for_ball: Callable[[int], int] | None,
        workers: Workers,
    ) -> Pairs:
        """Rows within the radii: all of them, or those in as many cells as a ball's size asks."""
        budget = PairBudget()

        def search(part: slice) -> Pairs:
            batches = (
                self._all_within(space, queries[part], radii[part])
                if probes_for_ball is None
                else self._most_within(space, queries[part], radii[part], probes_for_ball)
            )
            found = []
            for pairs in batches:
                budget.spend(len(pairs.ids))
                found.append(pairs)
            return Pairs.join(found).by_id().owned_by(part)

        return Pairs.join(workers.map(search, self._ball_chunks(len(queries), workers), "search"))

    def _ball_chunks(self, n_queries: int, workers: Workers) -> list[slice]:
        return workers.split(n_queries, min(max(2**20 // len(self.cells), 32), 512), smallest=4)

    def _balls(self, queries: NDArray[Any], radii: NDArray[np.float64]) -> tuple[Any, Any]:
        """Images, and lengths within which the images of all rows inside the radii lie."""
        points, tails, _ = self.projection(queries)
        frame, error = self.projection.frame, self.projection.rounding_error(n_passes=2)
        from_origin = np.sqrt(squared_lengths(points) + tails.astype(np.float64))
        with np.errstate(over="ignore"):
            lengths = frame.metric.as_length(radii) * frame.unit
        return points, lengths + error * (2 * from_origin + lengths)

    def _all_within(self, space: Space, queries: NDArray[Any], radii: Any) -> Iterator[Pairs]:
        everywhere = np.ones((len(self.cells), len(queries)), bool)
        balls = self._balls(queries, radii)
        return _measured(space, self.cells.at_home, queries, radii, balls, everywhere)

    def _most_within(
        self, space: Space, queries: NDArray[Any], radii: Any, probes_for_ball: Callable[[int], int]
    ) -> Iterator[Pairs]:
        """Probe, count what was found, and probe further where a larger ball needs it."""
        n_cells, n_queries, balls = len(self.cells), len(queries), self._balls(queries, radii)
        visited = np.zeros((n_cells + 1, n_queries), bool)  # the last row takes the probes of -1
        n_probed, seen = np.zeros(n_queries, np.int64), Pairs.join([])
        while True:
            sizes = np.bincount(seen.owners, minlength=n_queries)
            # A few sizes stand for all, so that queries can be routed together.
            rounded = np.ceil(1.5 ** np.ceil(np.log(sizes + 8) / np.log(1.5))).astype(np.int64)
            before = visited.copy()
            for size in np.unique(rounded):
                n_probes = min(probes_for_ball(int(size)), n_cells)
                owners = np.flatnonzero((rounded == size) & (n_probed < n_probes))
                if len(owners):
                    everywhere = n_probes > n_cells // 2
                    cells = slice(None) if everywhere else self.route(balls[0][owners], n_probes).T
                    visited[cells, owners], n_probed[owners] = True, n_probes
            visited[:, np.isinf(balls[1])] = True
            fresh = (visited & ~before)[:-1]
            if not fresh.any():
                return
            for pairs in _measured(space, self.cells.plain, queries, radii, balls, fresh):
                yield pairs
                seen = Pairs.join([seen, pairs]).by_id()

    def check_against(self, space: Space) -> None:
        self.require(len(self.projection.frame.origin) == space.rows.shape[1], "widths disagree")
        self.cells.check_ids(self.projection.width, len(space))
        self.router.check_against(self.cells)
        self.expect("twins", np.uint64, space.n_alive)
        ids = self.twins.view(np.uint32)[0 if np.little_endian else 1 :: 2]
        self.require(ids.max(initial=0) < max(len(space), 1), "twins name rows that do not exist")
        self.require(self.n_copies >= 1, "the number of copies is impossible")


def _crowds(space: Space, twins: NDArray[np.uint64]) -> list[NDArray[np.int64]]:
    """The ascending ids of each large group of equal rows."""
    coarse, shift = twins[::_CROWD] >> np.uint64(32), np.uint64(32)
    crowds = []
    for fingerprint in np.unique(coarse[1:][coarse[1:] == coarse[:-1]]):
        start, last = np.searchsorted(
            twins, [fingerprint << shift, fingerprint << shift | _LOW_BITS]
        )
        ids = (twins[start:last] & _LOW_BITS).astype(np.int64)
        parts = chunks(len(ids), 2**22 // space.row_size)
        are_equal = [(space.rows[ids[part]] == space.rows[ids[0]]).all(axis=1) for part in parts]
        crowds.append(ids[np.concatenate(are_equal)])
    return crowds


def _rerank(
    space: Space, queries: Any, owners: NDArray[np.int64], candidates: Any, result: Neighbors
) -> None:
    """Measure each owner's candidates, and put the nearest in its row of the result."""
    k, width = result.ids.shape[1], candidates.shape[1]
    measured = space.measure(queries, owners.repeat(width), candidates.ravel()).reshape(-1, width)
    if width > _WIDEST_COUNTED:
        result.put(owners, Neighbors.best_of(measured, candidates, k))
    else:
        selection.keep_nearest(candidates, measured, frozen(owners), *result)


def _measured(
    space: Space, tiles: Tiles, queries: Any, radii: Any, balls: tuple[Any, Any], visited: Any
) -> Iterator[Pairs]:
    for owners, ids in scan_below(tiles, balls[0], visited, balls[1]):
        yield Pairs(owners, ids, space.measure(queries, owners, ids)).within(radii)
