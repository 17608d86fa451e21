"""The steps of a search in an IVF index: project, route and scan.

Every search is a ``Search``, except that of ``fused``. ``batch`` puts the steps together for the k
nearest rows. Radius and diverse queries take several rounds, in which only the queries that need
more go on::

    search = Search.project(index, queries)
    search.run_round(scanner, n_probes=4)
    search.run_round(scanner, n_probes=np.where(needs_more, 32, 0))  # 32 in all
"""

import dataclasses
import sys

import numpy as np
from numpy.typing import NDArray

from ..._kernels import answers
from ..._kernels.projection import Projected
from ..._kernels.selection import Ranking
from ..calibration.schedule import Effort, Look, Schedule
from ..core.space import Space
from ..papers.work import count_work, is_counting
from ..projection.projection import gather
from ..runtime.memory import frozen
from ..storage.rows import Rows, take
from .index import N_DUPLICATES, IVFIndex
from .kernels import steps
from .kernels.difficulty import rate_difficulties
from .kernels.steps import Candidates, Grading, Progress
from .scanner import EVERY_QUERY, Counts, Outcome, Probes, Route, Scanner, Selection, TopKScanner
from .workspace import empty_candidates, empty_ranking, new_workspace

EVERY_LIST = sys.maxsize  # as a number of probes: scan all lists, without asking the quantizer

_SMALL_TABLE = 2**13  # entries, whose padding costs less than a second table would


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
        """Project. Bounds need full precision; for ranking, the projection may save a pass."""
        projection = index.encoder.projection
        if for_bounds:
            return cls(index, queries, projection(queries, out=out))
        return cls(index, queries, projection(queries, projection.n_passes, out=out))

    def route(
        self, n_probes: int, max_scanned: int | None = None, in_order: bool = False
    ) -> Probes:
        """Each query's best lists, or the first of those that hold ``max_scanned`` rows."""
        index = self.index
        n_probes = min(n_probes, index.n_lists)
        in_order = in_order or max_scanned is not None
        probes = index.quantizer.route(self.queries, self.projected.vectors, n_probes, in_order)
        if max_scanned is not None:
            stop_after(max_scanned, index, probes)
        return probes

    def survey(self, n_routed: int, out: Ranking | None = None) -> Ranking:
        """The routing of a first look: the best few lists in order.

        Only centroids give scores, and only they make use of ``out``.
        """
        quantizer = self.index.quantizer
        vectors = self.projected.vectors
        if quantizer.by_centroids is not None:
            return quantizer.by_centroids.scanned(vectors, n_routed).short_ranking(out)
        return unscored(quantizer.route(self.queries, vectors, n_routed, in_order=True))

    def routes(self, n_probes: NDArray[np.int64], first: Probes | None = None) -> list[Route]:
        """Route, with a number of probes for each query. The first lists may be known already."""
        n_known = 0 if first is None else first.shape[1]
        goes_further = n_probes > n_known
        routes = []
        if first is not None:
            routes.append(Route(EVERY_QUERY, first, np.where(goes_further, 0, n_probes)))
        further = np.flatnonzero(goes_further)
        for group in of_similar_size(n_probes[further]):
            owners = further[group]
            routes.append(Route(owners, self.subset(owners)._route_each(n_probes[owners])))
        return routes

    def _route_each(self, n_probes: NDArray[np.int64]) -> Probes:
        """Each query's own number of best lists, and then -1."""
        quantizer = self.index.quantizer
        vectors = self.projected.vectors
        n_probes = np.minimum(n_probes, self.index.n_lists)
        if quantizer.by_centroids is not None:
            return quantizer.by_centroids.scanned(vectors, n_probes).best()
        probes = quantizer.route(self.queries, vectors, int(n_probes.max()), in_order=True)
        probes[np.arange(probes.shape[1]) >= n_probes[:, None]] = -1
        return probes

    def scanner(self, n_kept: Counts) -> TopKScanner:
        """A scanner for the best rows of these queries."""
        index = self.index
        n_queries = len(self.projected.vectors)
        return TopKScanner(index.lists.penalised, n_queries, n_kept, index.n_assignments)

    def scan(self, scanner: Scanner[Outcome], routes: list[Route]) -> Outcome:
        """Scan, for queries that have been routed."""
        return scanner.scan(self.projected.vectors, routes)

    def first_scan(self, look: Look, survey: Ranking, n_kept: int) -> TopKScanner:
        """The scan of a first look."""
        index = self.index
        n_repeats = min(index.n_assignments, look.n_probes)
        scanner = TopKScanner(index.lists.penalised, len(survey.ids), n_kept, n_repeats)
        return self.scan(scanner, [Route(EVERY_QUERY, survey.ids[:, : look.n_probes].copy())])

    def difficulties(self, look: Look, survey: Ranking, seen: Ranking) -> NDArray[np.float64]:
        """How hard each query is, given the lists and the rows that its first look has ranked."""
        out = np.empty(len(seen.ids))
        discarded = self.projected.discarded
        rate_difficulties(
            survey.scores,
            seen.scores,
            look.rank,
            look.usual_remoteness,
            look.remoteness_weight,
            bool(look.by_product),
            discarded,
            out,
        )
        return out

    def look(self, look: Look, survey: Ranking) -> tuple[Progress, NDArray[np.float64]]:
        """Take the first look. Returns what it has seen, and the difficulty of each query."""
        index = self.index
        rows = index.lists.penalised
        vectors, discarded, _ = self.projected
        n_queries = len(vectors)
        n_kept = np.full(n_queries, look.n_kept * min(index.n_assignments, look.n_probes))
        workspace = new_workspace(rows, n_kept, n_queries * look.n_probes)
        seen = empty_ranking(n_queries, look.n_kept)
        difficulties = np.empty(n_queries)
        self.count_scan(survey.ids, look.n_probes)
        steps.take_look(
            rows,
            index.n_assignments,
            frozen(vectors),
            discarded,
            grading_of(look),
            survey,
            workspace,
            seen,
            difficulties,
        )
        return Progress(survey, seen, look.n_probes), difficulties

    def graded(self, look: Look) -> NDArray[np.float64]:
        """The difficulties alone, from a first look that no search goes on from."""
        return self.look(look.replace(n_kept=look.rank), self.survey(look.n_routed))[1]

    def best_rows(self, progress: Progress, effort: Effort) -> Selection:
        """The main scan, which routes further those queries that need more lists than are known."""
        index = self.index
        vectors = frozen(self.projected.vectors)
        rows = index.lists.penalised
        loads = loads_of(index, effort)
        workspace = new_workspace(rows, loads, int(loads.sum()))
        n_further = effort.n_probes * (effort.n_probes > progress.lists.ids.shape[1])
        if n_further.any():
            if (quantizer := index.quantizer.by_centroids) is not None:
                steps.route(quantizer.router(), vectors, n_further, workspace)
            else:
                lists = self.route(int(n_further.max()), in_order=True)
                progress = progress._replace(lists=unscored(lists))
        self.count_scan(progress.lists.ids, effort.n_probes, effort.n_candidates)
        steps.scan_rows(rows, index.n_assignments, vectors, progress, *effort, workspace)
        return Selection(workspace.shortlists, index.n_assignments)

    def count_scan(self, lists: Probes, n_probes: Counts, n_reranked: Counts = 0) -> None:
        """Count a scan of each query's first lists, if they are the vertices of a random cube."""
        if is_counting() and self.index.quantizer.by_centroids is None:
            is_probed = (np.arange(lists.shape[1]) < np.reshape(n_probes, (-1, 1))) & (lists >= 0)
            n_scanned = self.index.lists.sizes[lists[is_probed]].sum()
            count_work(rows=int(np.sum(n_reranked)), points=n_scanned)

    def candidates(self, best: Selection, owners: NDArray[np.int64]) -> Candidates:
        """These rows and each query's duplicates, for queries at these positions in their batch."""
        room = int(best.shortlists.keeps.sum()) + N_DUPLICATES * len(owners)
        out = empty_candidates(len(owners), room)
        steps.list_candidates(
            best.shortlists,
            best.n_assignments,
            self.index.fingerprints,
            N_DUPLICATES,
            self.projected,
            frozen(owners),
            out,
        )
        count = out.bounds[-1]
        return out._replace(ids=out.ids[:count], owners=out.owners[:count])

    def run_round(self, scanner: Scanner[Outcome], n_probes: Counts) -> Outcome:
        """Route and scan, with one number of probes or one per query. At 0, a query sits out.

        The number is a total: a range scanner skips the lists of its earlier rounds.
        """
        if isinstance(n_probes, np.ndarray):
            scans_all = n_probes == EVERY_LIST
            routes = self.routes(np.where(scans_all, 0, n_probes))
            routes.append(Route(np.flatnonzero(scans_all), None))
        else:
            routes = [Route(EVERY_QUERY, None if n_probes == EVERY_LIST else self.route(n_probes))]
        return self.scan(scanner, routes)

    def subset(self, owners: NDArray[np.int64]) -> "Search":
        """The search of the queries at these positions alone."""
        projected = self.index.encoder.projection.empty_output(len(owners))
        gather(self.projected, owners, out=projected)
        queries = take(self.queries, owners) if self.index.quantizer.reads_rows else None
        return Search(self.index, queries, projected)

    def add_duplicates(self, candidates: NDArray[np.int32]) -> None:
        """Append up to ``N_DUPLICATES`` rows with each query's fingerprint to its candidates."""
        answers.add_duplicates(self.index.fingerprints, self.projected, N_DUPLICATES, candidates)


def grading_of(look: Look) -> Grading:
    """The view of a look that its kernel takes."""
    usual, weight = float(look.usual_remoteness), float(look.remoteness_weight)
    return Grading(look.n_probes, look.rank, usual, weight, bool(look.by_product))


def loads_of(index: IVFIndex, effort: Effort) -> NDArray[np.int64]:
    """The most probes or shortlist entries that each query needs at once, in any of its scans."""
    loads = np.maximum(effort.n_probes, effort.n_candidates * index.n_assignments)
    if (quantizer := index.quantizer.by_centroids) is not None:
        loads = np.maximum(loads, quantizer.n_groups(effort.n_probes))
    return loads


def doubts_by_list(index: IVFIndex, space: Space, schedule: Schedule) -> NDArray[np.float64]:
    """The doubt up to which a first answer stands, for each list that a query may be nearest to.

    Around a removed region the remaining rows are all about as far, and so are hard to rank.
    """
    limits = np.full(index.n_lists, schedule.alarming_doubt, np.float64)
    if space.alive is not None:
        limits[index.lists.are_depleted] = schedule.usual_doubt
    return limits


def stop_after(max_scanned: int, index: IVFIndex, probes: Probes) -> None:
    """Set each query's probes to -1, in place, once those before hold so many rows."""
    sizes = index.lists.sizes[probes]
    n_scanned_before = np.cumsum(sizes, axis=1) - sizes
    probes[n_scanned_before >= max_scanned] = -1


def unscored(probes: Probes) -> Ranking:
    """The survey of a quantizer that gives no scores."""
    return Ranking(probes, np.empty((len(probes), 0), np.float32))


def of_similar_size(sizes: NDArray[np.int64], most_padding: float = 4) -> list[NDArray[np.int64]]:
    """The positions of these positive sizes, in groups that can each share a table.

    Unless it is small, a table is at most ``most_padding`` times as wide as the mean of the sizes
    that the narrower tables have left.
    """
    positions = np.arange(len(sizes), dtype=np.int64)
    groups: list[NDArray[np.int64]] = []
    while len(positions):
        left = sizes[positions]
        widest = most_padding * left.mean()
        if left.max() <= max(widest, _SMALL_TABLE / len(left)):
            return [*groups, positions]
        groups.append(positions[left <= widest])
        positions = positions[left > widest]
    return groups
