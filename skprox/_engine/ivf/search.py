"""The pipeline of a batch of queries: project, route, scan and rerank.

Every search of an IVF index is a ``Search``, except the one of ``single_query``. A k-nearest
search is ``search_and_rerank``, which takes one round. Radius and diverse queries take several, in
which only the queries that need more go on::

    search = Search.project(index, queries)
    search.run_round(scanner, n_probes=4)
    search.run_round(scanner, n_probes=np.where(needs_more, 32, 0))  # 32 in all
"""

import dataclasses
import sys

import numpy as np
from numpy.typing import NDArray

from ..._kernels import selection
from ..._kernels.projection import Projected
from ..calibration.table import SearchParams
from ..runtime.threads import Workers, chunks
from ..storage.rows import Rows, take
from .index import N_DUPLICATES, IVFIndex
from .reranker import Reranker
from .scanner import EVERY_QUERY, Outcome, Probes, Route, Scanner, TopKScanner

EVERY_LIST = sys.maxsize  # as a number of probes: scan all lists, without asking the quantizer

# A chunk of queries is scanned together. Its state should stay in the cache, and it should be so
# large that several of its queries probe each list.
_CHUNK_BYTES = 2**22
_FEWEST_IN_CHUNK = 16
_CHUNKS_PER_BATCH = 16  # among which queries are regrouped by their nearest list
_MOST_ROUTED_AT_ONCE = 1024
# The state of one query, in bytes.
_BYTES_PER_COMPONENT = 4
_BYTES_PER_PROBE = 12  # as a list's number, and packed
_BYTES_PER_CANDIDATE = 16  # a score and an id, with as much room again
_BYTES_PER_QUERY = 400


@dataclasses.dataclass
class Search:
    """Projected queries, on their way through an index."""

    index: IVFIndex
    queries: Rows  # as they were given. It may be None, unless the quantizer reads rows.
    projected: Projected

    @classmethod
    def project(
        cls, index: IVFIndex, queries: Rows, for_bounds: bool = False, out: Projected | None = None
    ) -> "Search":
        """Step 1. Bounds need full precision; for ranking, the projection may save a pass."""
        projection = index.encoder.projection
        if for_bounds:
            return cls(index, queries, projection(queries, out=out))
        return cls(index, queries, projection(queries, projection.n_passes, out=out))

    def route(self, n_probes: int, max_scanned: int | None = None) -> Probes:
        """Step 2: each query's best lists, or the first of those that hold ``max_scanned`` rows."""
        index = self.index
        n_probes = min(n_probes, index.n_lists)
        in_order = max_scanned is not None
        probes = index.quantizer.route(self.queries, self.projected.vectors, n_probes, in_order)
        if max_scanned is not None:
            sizes = index.lists.sizes[probes]
            n_scanned_before = np.cumsum(sizes, axis=1) - sizes
            probes[n_scanned_before >= max_scanned] = -1
        return probes

    def scan(self, scanner: Scanner[Outcome], probes: Probes) -> Outcome:
        """Step 3, for queries that have been routed."""
        return scanner.scan(self.projected.vectors, [Route(EVERY_QUERY, probes)])

    def run_round(self, scanner: Scanner[Outcome], n_probes: int | NDArray[np.int64]) -> Outcome:
        """Steps 2 and 3, with one number of probes or one per query. At 0, a query sits out.

        The number is a total: the scanner skips the lists that it has scanned in earlier rounds.
        """
        if not isinstance(n_probes, np.ndarray):
            return scanner.scan(self.projected.vectors, [self._route_of(EVERY_QUERY, n_probes)])
        routes = []
        for count in sorted(set(n_probes.tolist()) - {0}):
            owners = np.flatnonzero(n_probes == count)
            are_all = len(owners) == len(n_probes)
            routes.append(self._route_of(EVERY_QUERY if are_all else owners, count))
        return scanner.scan(self.projected.vectors, routes)

    def _route_of(self, owners: NDArray[np.int64] | slice, n_probes: int) -> Route:
        if n_probes == EVERY_LIST:
            return Route(owners, None)
        search = self if isinstance(owners, slice) else self.subset(owners)
        return Route(owners, search.route(n_probes))

    def subset(self, owners: NDArray[np.int64]) -> "Search":
        """The search of the queries at these positions alone."""
        projected = self.index.encoder.projection.empty_output(len(owners))
        for whole, chosen in zip(self.projected, projected, strict=True):
            whole.take(owners, axis=0, out=chosen, mode="clip")  # "raise" would buffer the output
        queries = take(self.queries, owners) if self.index.quantizer.reads_rows else None
        return Search(self.index, queries, projected)

    def add_duplicates(self, candidates: NDArray[np.int32]) -> None:
        """Put the rows with each query's fingerprint in the last ``N_DUPLICATES`` columns."""
        selection.add_duplicates(self.index.fingerprints, self.projected, N_DUPLICATES, candidates)


def capped(params: SearchParams, index: IVFIndex, n_rows: int) -> SearchParams:
    """With no more probes than there are lists, and no more candidates than rows."""
    return params._replace(
        n_probes=min(params.n_probes, index.n_lists), n_candidates=min(params.n_candidates, n_rows)
    )


def search_and_rerank(
    index: IVFIndex, params: SearchParams, reranker: Reranker, workers: Workers
) -> None:
    """Find the best candidates of the reranker's queries, and have it answer them."""
    params = capped(params, index, len(reranker.space))
    chunk_size = _chunk_size(index, params)
    for batch in chunks(reranker.queries.shape[0], _CHUNKS_PER_BATCH * chunk_size):
        _search_batch(index, params, reranker, batch, chunk_size, workers)


def _search_batch(
    index: IVFIndex,
    params: SearchParams,
    reranker: Reranker,
    batch: slice,
    chunk_size: int,
    workers: Workers,
) -> None:
    """Project and route all queries of the batch; then scan and rerank them, chunk by chunk."""
    queries = reranker.queries[batch]
    n_queries = queries.shape[0]
    search = Search(index, queries, index.encoder.projection.empty_output(n_queries))
    probes = np.empty((n_queries, params.n_probes), np.int32)

    def project_and_route(part: slice) -> None:
        chunk = Search.project(index, queries[part], out=search.projected.part(part))
        probes[part] = chunk.route(params.n_probes, params.max_scanned)

    def scan_and_rerank(owners: NDArray[np.int64]) -> None:
        chunk = search if len(owners) == n_queries else search.subset(owners)
        scanner = TopKScanner(
            index.lists.penalised, len(owners), params.n_candidates, index.n_assignments
        )
        chunk.scan(scanner, probes[owners])
        candidates = scanner.best(in_order=reranker.needs_order, n_spare=N_DUPLICATES)
        chunk.add_duplicates(candidates)
        reranker.rerank(batch.start + owners, candidates)

    largest = min(chunk_size, reranker.most_queries(params.n_candidates))
    smallest = reranker.fewest_queries
    parts = workers.split(n_queries, min(largest, _MOST_ROUTED_AT_ONCE), smallest)
    workers.map(project_and_route, parts)

    parts = workers.split(n_queries, largest, smallest)
    # Queries with the same nearest list probe much the same others, so they go in one chunk. A
    # single chunk is the search as it stands.
    order = np.argsort(probes[:, 0]) if len(parts) > 1 else np.arange(n_queries)
    workers.map(scan_and_rerank, [order[part] for part in parts], "search")


def _chunk_size(index: IVFIndex, params: SearchParams) -> int:
    bytes_per_query = (
        _BYTES_PER_COMPONENT * index.lists.width
        + _BYTES_PER_PROBE * params.n_probes
        + _BYTES_PER_CANDIDATE * params.n_candidates * index.n_assignments
        + _BYTES_PER_QUERY
    )
    return max(_CHUNK_BYTES // bytes_per_query, _FEWEST_IN_CHUNK)
