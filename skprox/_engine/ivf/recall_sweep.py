"""Measuring what validation queries need of an IVF index: the two ranks of each true neighbour.

Routing ever further gives the number of probes before a neighbour's list. One deep scan of those
lists then gives its place among the candidates.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.selection import Ranking
from ..calibration.doubt import Margins
from ..calibration.schedule import Look
from ..calibration.sweep import (
    NEVER,
    Needs,
    Prices,
    Sweep,
    evenly_spaced_ranks,
    followed_ranks,
)
from ..calibration.validation import ValidationSet
from ..core.results import keyed_by_row
from ..core.space import Space
from ..runtime.threads import Workers, chunks
from .index import IVFIndex
from .lists import MEAN_PADDING, Assignments
from .scanner import Probes, TopKScanner
from .search import Search

_ROUTE_GROWTH = 2  # from one try to the next
_ID_SHIFT = 32  # an id above a column sorts as one int64

# The deep scan.
_SPARE_PROBES = 2  # times those that hold all neighbours: a search may take more, and meet rivals
_FIRST_DEPTH = 4  # candidates for each neighbour
_DEPTH_GROWTH = 8
_N_DEPTHS = 3
_FIRST_DEPTH_IF_FEW = 64
_CANDIDATES_AT_ONCE = 2**18
_QUERIES_AT_ONCE = 600


class _Piece(NamedTuple):
    """What a sweep has measured of some queries of one validation set."""

    needs: Needs
    mean_sizes: NDArray[np.float64]  # for each query, of the lists that its look has ranked
    discarded: NDArray[np.float32]
    scores: NDArray[np.float32]  # of each query's best candidates


class Sweeper:
    """Sweeps an index for any k up to ``depth``. It must show just the space's rows."""

    def __init__(self, index: IVFIndex, space: Space, look: Look, depth: int) -> None:
        self.index = index
        self.space = space
        self.look = look
        self.depth = depth
        self.assignments = index.lists.assignments(len(space), index.n_assignments)
        self.sizes = index.lists.shown_sizes()
        self.first_depth = max(_FIRST_DEPTH * depth, _FIRST_DEPTH_IF_FEW)
        self.places = evenly_spaced_ranks(self.first_depth)

    def sweep(
        self, sets: list[ValidationSet], candidate_cost: float | None, workers: Workers
    ) -> Sweep:
        """The needs of these queries. Without a cost of candidates, only their probes count."""
        ranks = followed_ranks(self.depth, sets[0])
        has_candidates = candidate_cost is not None
        size = min(_QUERIES_AT_ONCE, _CANDIDATES_AT_ONCE // self.first_depth)
        tasks = [each.take(np.r_[part]) for each in sets for part in chunks(each.size, size)]
        pieces = workers.map(
            lambda task: self._measure(task, ranks, has_candidates), tasks, "calibrating"
        )
        needs, mean_sizes, discarded, scores = zip(*pieces, strict=True)

        prices = self._prices(float(mean_sizes[0].mean()), candidate_cost or 0.0)
        sweep = Sweep.of(sets, ranks, self.look, prices, Needs.join(needs))
        if not (has_candidates and self.index.encoder.is_euclidean):
            return sweep
        with np.errstate(over="ignore"):
            lengths = self.index.encoder.projection.frame.length(sweep.distances)
        margins = Margins(lengths, np.vstack(scores), self.places, np.concatenate(discarded))
        return sweep._replace(margins=margins)

    def _prices(self, rows_per_probe: float, candidate_cost: float) -> Prices:
        per_probe = float(self.index.lists.scan_cost(1, rows_per_probe + MEAN_PADDING))
        return Prices(
            per_query=0.0,
            per_probe=per_probe,
            per_candidate=candidate_cost,
            rows_per_probe=max(rows_per_probe, 1),
            fewest_probes=self.look.n_probes,
            most_probes=self.index.n_lists,
        )

    def _measure(
        self, validation: ValidationSet, ranks: NDArray[np.int64], has_candidates: bool
    ) -> _Piece:
        look = self.look
        hidden = validation.hidden
        search = Search.project(self.index, validation.queries)
        survey = search.survey(look.n_routed)

        scanner = search.first_scan(look, survey, look.rank + hidden.shape[1])
        difficulties = search.difficulties(
            look, survey, _ranking_without(scanner, hidden, look.rank)
        )

        truth = validation.truth.ids[:, ranks]
        by_probes = probe_ranks(search, survey.ids, self.assignments[truth])
        by_candidates = np.zeros_like(by_probes)
        scores = np.empty((0, 0), np.float32)
        if has_candidates:
            scores = self._scan_deeply(search, survey, hidden, truth, by_probes, by_candidates)
        needs = Needs(difficulties, by_probes, by_candidates)
        mean_sizes = self.sizes[survey.ids].mean(axis=1)
        return _Piece(needs, mean_sizes, search.projected.discarded, scores)

    def _scan_deeply(
        self,
        search: Search,
        survey: Ranking,
        hidden: NDArray[np.int64],
        truth: NDArray[np.int64],
        by_probes: NDArray[np.int32],
        out: NDArray[np.int32],
    ) -> NDArray[np.float32]:
        """Write each true neighbour's place among the candidates, and return the best scores.

        The queries that have not found all their neighbours scan again, for more candidates.
        """
        n_probes = _SPARE_PROBES * (by_probes.max(axis=1).astype(np.int64) + 1)
        n_probes = np.minimum(n_probes, self.index.n_lists)

        def scan(owners: NDArray[np.int64], depth: int) -> NDArray[np.float32]:
            some = search.subset(owners)
            routes = some.routes(n_probes[owners], survey.ids[owners])
            scanner = some.scan(some.scanner(depth + hidden.shape[1]), routes)
            ids, scores = _ranking_without(scanner, hidden[owners], depth)
            out[owners] = _columns_of(truth[owners], ids)
            return scores

        depth = self.first_depth
        best_scores = scan(np.arange(len(truth), dtype=np.int64), depth)[:, self.places]
        for _ in range(_N_DEPTHS - 1):
            depth = min(depth * _DEPTH_GROWTH, self.space.n_alive)
            short = np.flatnonzero((out == NEVER).any(axis=1))
            for part in chunks(len(short), _CANDIDATES_AT_ONCE // depth):
                scan(short[part], depth)
        return best_scores


def _ranking_without(scanner: TopKScanner, hidden: NDArray[np.int64], depth: int) -> Ranking:
    """The first ``depth`` ids of a scanner that are not hidden, and their scores."""
    ids, scores = scanner.ranking()
    if not hidden.size:
        return Ranking(ids, scores)
    columns = _columns_of(hidden, ids)
    is_listed = columns < NEVER
    owners, _ = np.nonzero(is_listed)
    is_absent = np.zeros(ids.shape, bool)
    is_absent[owners, columns[is_listed]] = True
    order = np.argsort(is_absent, axis=1, kind="stable")[:, :depth]
    ids[is_absent] = -1
    scores[is_absent] = np.inf
    return Ranking(np.take_along_axis(ids, order, 1), np.take_along_axis(scores, order, 1))


def probe_ranks(search: Search, first: Probes, true_lists: Assignments) -> NDArray[np.int32]:
    """How many probes come before the first list of each true neighbour, given the first few.

    ``true_lists`` has the shape (queries, neighbours, assignments). A wider route may bring up
    lists that a narrower one has overlooked, which count as lying beyond that.
    """
    n_lists = search.index.n_lists
    ranks = _first_places(first, true_lists, n_lists)
    n_routed = first.shape[1]
    while n_routed < n_lists and len(short := np.flatnonzero((ranks == NEVER).any(axis=1))):
        wider = _ROUTE_GROWTH * n_routed
        probes = search.subset(short).route(wider, in_order=True)
        places = np.maximum(_first_places(probes, true_lists[short], n_lists), n_routed)
        ranks[short] = np.where(ranks[short] == NEVER, places, ranks[short])
        n_routed = wider
    return ranks


def _first_places(probes: Probes, true_lists: Assignments, n_lists: int) -> NDArray[np.int32]:
    """For each true neighbour, the first of its query's probes that holds it, or ``NEVER``."""
    owners = np.arange(len(probes))[:, None]
    places = np.full((len(probes), n_lists + 1), NEVER, np.int32)
    places[owners, probes] = np.arange(probes.shape[1])
    places[:, -1] = NEVER  # the column of the list -1
    return np.min([places[owners, lists] for lists in np.moveaxis(true_lists, 2, 0)], axis=0)


def _columns_of(ids: NDArray[Any], table: NDArray[Any]) -> NDArray[np.int32]:
    """The column of each id in its row of the table, or ``NEVER``."""
    # Sorting ids with their columns in the low bits is several times quicker than an argsort.
    ordered = np.sort(table.astype(np.int64) << _ID_SHIFT | np.arange(table.shape[1]), axis=1)
    keys = keyed_by_row(ordered >> _ID_SHIFT).ravel()
    wanted = keyed_by_row(ids)
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    is_in_table = (keys[places] == wanted) & (ids >= 0)
    return np.where(is_in_table, ordered.take(places).astype(np.int32), np.int32(NEVER))
