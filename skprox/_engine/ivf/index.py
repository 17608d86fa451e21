"""Searching cells at a given effort: project, route, scan, rerank."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._kernels import selection
from ..._kernels.projection import Projected
from ..calibration.table import SearchParams
from ..core.results import Neighbors
from ..core.space import Space
from ..metrics.distances import as_floats
from ..projection.projection import Projection
from ..runtime.memory import frozen
from ..runtime.threads import Workers, chunks
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows
from .lists import InvertedLists, ListWriter, scan_best
from .quantizer import CoarseQuantizer
from .single_query import N_DUPLICATES, compiled_search, make_plan

Self = TypeVar("Self", bound="IVFIndex")
# Takes the positions of some queries, and a row of distinct ids or -1 for each.
Finish = Callable[[NDArray[np.int64], NDArray[np.int32]], None]

_WIDEST_COUNTED = 160  # candidates beyond which sorting beats counting their places
_CHUNK_BYTES = 2**22  # of per-query state in one scan


class IVFIndex(Record):
    projection: Projection
    atlas: CoarseQuantizer
    cells: InvertedLists
    n_copies: int
    tail_weight: float  # how much of a row's dropped squared length counts against it
    twins: NDArray[np.uint64]  # ``fingerprint << 32 | id``, sorted

    saved_as = SavedAs(
        "cell_search",
        projection="projection",
        atlas="atlas",
        cells="cells",
        n_copies="n_copies",
        tail_weight="tail_weight",
        twins="twins",
    )

    def nearest(
        self, space: Space, queries: Rows, k: int, effort: SearchParams, workers: Workers
    ) -> Neighbors:
        """The nearest ``k`` candidates. Places stay empty where the probed cells hold too few."""
        result, queries = Neighbors.empty(queries.shape[0], k), as_floats(queries)
        if len(result.ids) == 1 and (search := self._single_search(space, effort, queries.dtype)):
            search(queries, *result)
            return result
        self.shortlist(
            space, queries, effort, workers, functools.partial(_rerank, space, queries, result)
        )
        return result

    def shortlist(
        self, space: Space, queries: Rows, effort: SearchParams, workers: Workers, finish: Finish
    ) -> None:
        """Hand the candidates of all queries to ``finish``, a chunk at a time on any thread."""
        effort = self._capped(space, effort)
        lists = 16 * effort.n_candidates * self.n_copies
        size = max(
            _CHUNK_BYTES // (4 * self.projection.width + 12 * effort.n_probes + lists + 400), 16
        )
        for batch in chunks(queries.shape[0], 16 * size):
            self._search_batch(queries[batch], batch.start, effort, size, workers, finish)

    def _search_batch(
        self,
        queries: Rows,
        first: int,
        effort: SearchParams,
        chunk_size: int,
        workers: Workers,
        finish: Finish,
    ) -> None:
        """Route all queries, then scan together those that start in the same cells."""
        n_queries, projection = queries.shape[0], self.projection
        images = projection.empty_output(n_queries)
        probes = np.empty((n_queries, effort.n_probes), np.int32)

        def route(part: slice) -> None:
            some = projection(queries[part], projection.n_passes, out=images.part(part))
            probes[part] = self.route(queries[part], some.vectors, effort.n_probes, effort.n_seen)

        def scan(part: slice) -> None:
            owners = order[part]
            some = projection.empty_output(len(owners))
            for whole, chosen in zip(images, some, strict=True):
                whole.take(owners, axis=0, out=chosen, mode="clip")
            visits = some.vectors, probes[owners], effort.n_candidates
            candidates = scan_best(self.cells.ranking, *visits, self.n_copies, n_spare=N_DUPLICATES)
            selection.add_duplicates(self.twins, some, N_DUPLICATES, candidates)
            finish(first + owners, candidates)

        workers.map(route, workers.split(n_queries, min(chunk_size, 1024)))
        order = np.argsort(probes[:, 0])
        workers.map(scan, workers.split(n_queries, chunk_size), "search")

    def route(
        self, rows: Rows, points: NDArray[np.float32], n_probes: int, n_seen: int | None = None
    ) -> NDArray[np.int32]:
        """The cells to visit, or of those the first that together hold ``n_seen`` rows."""
        probes = self.atlas.probe(rows, points, min(n_probes, len(self.cells)), n_seen is not None)
        if n_seen is not None:
            sizes = self.cells.sizes[probes]
            probes[np.cumsum(sizes, axis=1) - sizes >= n_seen] = -1
        return probes

    def _capped(self, space: Space, effort: SearchParams) -> SearchParams:
        n_probes, keep = min(effort.n_probes, len(self.cells)), min(effort.n_candidates, len(space))
        return effort._replace(n_probes=n_probes, n_candidates=keep)

    def _single_search(
        self, space: Space, effort: SearchParams, dtype: Any
    ) -> Callable[..., None] | None:
        """This search as one compiled call, if it can be. Each thread keeps its last."""
        last, key = self._last_singles, (space, effort, dtype)
        if getattr(last, "key", None) != key:
            router, capped, last.search = self.atlas.by_centres, self._capped(space, effort), None
            is_plain = self.projection.embedding is None and effort.n_seen is None
            if router and is_plain and max(capped[:2]) <= 2 * _WIDEST_COUNTED:
                parts = self.projection, router, self.cells, self.twins
                plan = make_plan(space, *parts, *capped[:2], self.n_copies)
                last.search = compiled_search(plan, dtype)
            last.key = key
        return last.search

    @functools.cached_property
    def _last_singles(self) -> threading.local:
        return threading.local()

    def place(
        self,
        rows: Rows,
        first: int,
        n_copies: int,
        workers: Workers,
        known: Projected | None = None,
    ) -> NDArray[np.int32]:
        """The cells in which the rows from ``first`` on belong. Their images may be known."""

        def assign(part: slice) -> NDArray[np.int32]:
            some = rows[first + part.start : first + part.stop]
            images = known.part(part) if known else self.projection(some)
            return self.atlas.place(some, images.vectors, self.cells.centroids, n_copies)

        parts = self.projection.row_chunks(rows.shape[0] - first, workers)
        return np.vstack(workers.map(assign, parts, "assigning"))

    def with_rows(
        self,
        rows: Rows,
        first: int,
        homes: NDArray[np.int32],
        workers: Workers,
        known: Projected | None = None,
    ) -> "IVFIndex":
        writer = ListWriter(self.cells, homes, first)

        def encode(part: slice) -> NDArray[np.uint32]:
            where = slice(first + part.start, first + part.stop)
            images = known.part(part) if known else self.projection(rows[where])
            writer.write(part, images.vectors, self.penalties(images.discarded))
            return images.fingerprints

        return self.written(writer, encode, workers)

    def written(
        self: Self,
        writer: ListWriter,
        encode: Callable[[slice], NDArray[np.uint32]],
        workers: Workers,
    ) -> Self:
        """With the writer's rows. ``encode`` writes some, and returns their fingerprints."""
        first, (n_rows, n_copies) = writer.first_id, writer.homes.shape
        parts = self.projection.row_chunks(n_rows, workers)
        keys = np.concatenate(workers.map(encode, parts, "encoding"), dtype=np.uint64)
        keys = np.sort(keys << np.uint64(32) | np.arange(first, first + n_rows, dtype=np.uint64))
        twins = np.insert(self.twins, np.searchsorted(self.twins, keys), keys) if first else keys
        return self.replace(cells=writer.finish(), n_copies=n_copies, twins=twins)

    def penalties(self, tails: NDArray[np.float32]) -> NDArray[np.float32]:
        """What to add to projected squared distances. A row with no angle sits at the origin."""
        blank = np.isinf(tails)
        unit = self.projection.frame.unit if blank.any() else 0.0
        return np.where(blank, unit * unit, self.tail_weight * np.where(blank, 0, tails))

    def restricted(self, allowed: NDArray[np.bool_]) -> "IVFIndex":
        twins = self.twins[allowed[self.twins.astype(np.uint32)]]
        return self.replace(cells=self.cells.restricted(allowed), twins=twins)

    def check_against(self, space: Space) -> None:
        self.projection.check_against(space)
        self.cells.check_ids(self.projection.width, len(space))
        self.atlas.check_against(self.cells, space.rows.shape[1])
        self.expect("twins", np.uint64, space.n_alive)
        ids = self.twins.view(np.uint32)[0 if np.little_endian else 1 :: 2]
        self.require(ids.max(initial=0) < max(len(space), 1), "twins name rows that do not exist")
        self.require(self.n_copies >= 1, "the number of copies is impossible")


def _rerank(
    space: Space, queries: Rows, result: Neighbors, owners: NDArray[np.int64], candidates: Any
) -> None:
    """Measure each owner's candidates, and put the nearest in its row of the result."""
    k, width = result.ids.shape[1], candidates.shape[1]
    measured = space.measure(queries, owners.repeat(width), candidates.ravel()).reshape(-1, width)
    if width > _WIDEST_COUNTED:
        result.put(owners, Neighbors.best_of(measured, candidates, k))
    else:
        selection.keep_nearest(candidates, measured, frozen(owners), *result)
