"""An index that finds a well-spread part of a ball, at a cost that does not grow with the ball.

Each cell keeps a farthest-first summary of its rows. A ball large enough to hold many summary rows
is represented by those; a smaller one is scanned for, and thinned if need be. Thinning loses the
outermost rows, which are the best picks of a huge ball, so that also gets a summary of all cells.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Request
from .._engine.core.results import Pairs, distinct_pairs
from .._engine.core.space import Space
from .._engine.ivf.backend import IVFBackend
from .._engine.ivf.lists import InvertedLists, ListWriter, scan_best, scan_hits
from .._engine.projection.projection import finite_discarded
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows, take
from .._kernels.codes import Tiles
from .._kernels.projection import Projected
from ._picking import coresets

_SUMMARY_SIZE = 16  # one tile
_SUMMARY_PROBES = 160  # cells whose summaries a query reads
_OUTLINE_SIZE = 256
_HUGE = 4  # a ball is huge if it holds so many times the summary rows that are wanted
_CANDIDATES_PER_PICK = 12
_FEWEST_CANDIDATES = 96
_TAILS = 1.7  # a pair's dropped squared distance, in dropped squared lengths; 2 if unrelated


class SummarisedBackend(IVFBackend):
    summaries: InvertedLists | None = None
    outline: NDArray[np.int64] | None = None  # farthest-first rows of all the summaries

    saved_as = SavedAs("summarised_index", summaries="summaries", outline="outline")

    def summarised(self, space: Space, workers: Workers) -> "SummarisedBackend":
        cells = self.search.cells
        homes, slots = cells.home_slots()
        ids = cells.ids[slots].astype(np.int64)
        cuts = np.searchsorted(
            homes, [part.start for part in chunks(len(cells), 64)] + [len(cells)]
        )

        def summarise(part: int) -> NDArray[np.int64]:
            some = slice(cuts[part], cuts[part + 1])
            return some.start + coresets(space, homes[some], ids[some], _SUMMARY_SIZE)

        kept = np.concatenate(workers.map(summarise, range(len(cuts) - 1), "summarising"))
        images = self.search.projection.in_chunks(space.rows, ids[kept], workers)
        summaries = InvertedLists.of(
            images.vectors, cells.centroids, homes[kept], self.search.penalties(images.discarded)
        )
        members = np.sort(ids[kept])
        return self.replace(
            summaries=summaries.replace(ids=ids[kept].astype(np.int32)[summaries.ids]),
            outline=members[coresets(space, np.zeros_like(members), members, _OUTLINE_SIZE)],
        )

    def candidates(
        self, space: Space, queries: Rows, radii: NDArray[np.float64], k: int, request: Request
    ) -> Pairs:
        """Rows of each ball, measured: all of a small one, and a spread of a large one."""
        assert self.summaries is not None and self.calibration is not None
        wanted, search = max(_CANDIDATES_PER_PICK * k, _FEWEST_CANDIDATES), self.search
        images = search.projection(queries, search.projection.n_passes)
        probes = search.route(queries, images.vectors, _SUMMARY_PROBES)
        if has_estimates := search.projection.embedding is None:
            hits = self._estimated_inside(self.summaries.ranking, images, radii, probes)
        else:  # an embedding orders rows, but tells no distance
            best = scan_best(self.summaries.ranking, images.vectors, probes, 3 * wanted)
            hits = np.stack([np.nonzero(best >= 0)[0].astype(np.int32), best[best >= 0]])
        hits = hits if request.mask is None else hits[:, request.mask[hits[1]]]
        if has_estimates:
            huge = np.flatnonzero(np.bincount(hits[0]) > _HUGE * wanted)
            hits = np.hstack([_thinned(hits, wanted), self._outline_for(huge, request)])
        found = _measured(space, queries, radii, *hits)

        def short_of(count: int) -> NDArray[np.int64]:
            return np.flatnonzero(np.bincount(found.owners, minlength=len(radii)) < count)

        if has_estimates and request.mask is None and len(some := short_of(wanted // 2)):
            n_probes = self.probes_for_ball(self.calibration, space, request.recall, wanted)
            part = images.part(some)
            probes = search.route(take(queries, some), part.vectors, n_probes)
            owners, ids = _thinned(
                self._estimated_inside(search.cells.ranking, part, radii[some], probes), wanted
            )
            found = Pairs.join([found, _measured(space, queries, radii, some[owners], ids)]).by_id()
        if len(some := short_of(wanted // 4)):  # a small ball, of which every row counts
            rest = self.within(space, take(queries, some), radii[some], request)
            found = Pairs.join([found, rest.owned_by(some)]).by_id()
        return found

    def _outline_for(self, owners: NDArray[np.int64], request: Request) -> NDArray[np.int32]:
        """Owners and ids that pair each owner with every allowed row of the outline."""
        assert self.outline is not None
        ids = self.outline if request.mask is None else self.outline[request.mask[self.outline]]
        return np.array([owners.repeat(len(ids)), np.tile(ids, len(owners))], np.int32)

    def _estimated_inside(
        self, tiles: Tiles, images: Projected, radii: NDArray[np.float64], probes: NDArray[np.int32]
    ) -> NDArray[np.int32]:
        """Owners and ids of the pairs in the probed cells that seem to be within the radius."""
        frame, n_queries = self.search.projection.frame, len(radii)
        visited = np.zeros((len(tiles.sizes) + 1, n_queries), bool)
        visited[probes.T, np.arange(n_queries)] = True
        # Scores hold a part of each row's dropped length. The query's own stands in for the rest.
        dropped = (_TAILS - self.search.tail_weight) * finite_discarded(images.discarded)
        with np.errstate(over="ignore"):
            squares = (frame.metric.as_length(radii) * frame.unit) ** 2 - dropped
        batches = scan_hits(
            tiles, images.vectors, visited[:-1], np.sqrt(np.maximum(squares, 0)), slack=0
        )
        return np.hstack([np.empty((2, 0), np.int32), *(hits.copy() for hits in batches)])

    def extended(self, space: Space, first: int, workers: Workers) -> "SummarisedBackend":
        """New rows join the summaries as they are, until the model retrains."""
        assert self.summaries is not None
        search, new = self.search, np.arange(first, len(space))
        images = search.projection.in_chunks(space.rows, new, workers)
        homes = search.place(space.rows, first, search.n_copies, workers, images)
        writer = ListWriter(self.summaries, homes[:, :1], first)
        writer.write(slice(None), images.vectors, search.penalties(images.discarded))
        return super().extended(space, first, workers).replace(summaries=writer.finish())

    def without(self, space: Space) -> "SummarisedBackend":
        assert self.summaries is not None and self.outline is not None and space.alive is not None
        summaries = self.summaries.restricted(space.alive)
        outline = self.outline[space.alive[self.outline]]
        return super().without(space).replace(summaries=summaries, outline=outline)

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        summaries: Any = self.summaries
        self.require(len(summaries) == len(self.search.cells), "some cells have no summary")
        summaries.check_ids(self.search.projection.width, len(space))
        self.expect("outline", np.int64, None)
        outline: Any = self.outline
        in_range = outline.view(np.uint64).max(initial=0) < len(space)
        self.require(in_range, "the outline names rows that do not exist")


def _thinned(hits: NDArray[np.int32], limit: int) -> NDArray[np.int32]:
    """About ``limit`` hits per owner at most. A hash of the id chooses, so the batch cannot."""
    shares = np.minimum(limit / np.maximum(np.bincount(hits[0]), 1), 1) * (2**32 - 1)
    draws = hits[1].view(np.uint32) * np.uint32(0x9E3779B1)
    return hits[:, draws <= shares.astype(np.uint32)[hits[0]]]


def _measured(space: Space, queries: Rows, radii: Any, owners: Any, ids: Any) -> Pairs:
    owners, ids = distinct_pairs(owners, ids)
    return Pairs(owners, ids, space.measure(queries, owners, ids)).within(radii)
