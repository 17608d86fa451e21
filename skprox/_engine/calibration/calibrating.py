"""Calibration on demand: validation queries, then a sweep, then a schedule, each made only once.

Every step is a function of the snapshot and of what is asked, and never of what was asked before.
"""

import dataclasses
import functools
from typing import ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Backend, Request
from ..core.results import Neighbors
from ..core.space import Space
from ..runtime.blas import serial_blas
from ..runtime.threads import Workers
from ..storage.records import SavedAs
from ..storage.rows import Rows
from . import directions
from .long_rows import LongRows
from .planning import plan, with_candidates
from .pushed import pushed_off
from .schedule import Schedule
from .state import Calibration, Goal
from .sweep import FEWEST_FOLLOWED, Sweep
from .validation import (
    FEWEST_QUERIES,
    SHALLOWEST_TRUTH,
    Role,
    RowQueries,
    ValidationSet,
    most_queries,
    role_by_count,
    truth_depth,
)

Self = TypeVar("Self", bound="SelfCalibrating")

# Pushed queries are few, as their true neighbours are dear to find.
_HELD_OUT_PER_PUSHED = 4
_MOST_PUSHED = 150
_MOST_ADDED = 600  # rows that serve as validation queries; the newest are kept
_HIGHEST_QUICK_RECALL = 0.97  # up to which the reserve covers what a quick truth misses


class SelfCalibrating(Backend):
    """The part of an approximate index that measures what its queries need."""

    # Rows are duplicates if they are within this share of a far neighbour's distance.
    duplicate_share: ClassVar[float] = 0.0

    calibration: Calibration | None  # without one, every search is exact
    exact: Backend
    _: dataclasses.KW_ONLY
    long_rows: LongRows | None = None  # only for inner products

    saved_as = SavedAs(calibration="calibration", exact="exact", long_rows="long_rows")

    @property
    def is_calibrated(self) -> bool:
        return self.calibration is not None

    # For subclasses to give.

    def sweep(self, space: Space, sets: list[ValidationSet], depth: int, workers: Workers) -> Sweep:
        """What these queries need of the index, for any k up to ``depth``."""
        raise NotImplementedError

    def showing(self: Self, space: Space, workers: Workers) -> Self:
        """With just the rows that are alive in this space, even if they have been removed since."""
        raise NotImplementedError

    # For subclasses to change.

    def exact_nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        return self.exact.nearest(space, queries, k, request)

    @property
    def has_quick_truth(self) -> bool:
        """Whether ``true_neighbors`` may miss a few, so that a high recall needs exact search."""
        return False

    def true_neighbors(self, space: Space, queries: Rows, k: int, workers: Workers) -> Neighbors:
        """The nearest rows of validation queries."""
        return self.exact_nearest(space, queries, k, Request(workers))

    def candidate_cost(self, space: Space) -> float:
        """The cost of one more candidate."""
        return space.rerank_cost

    def schedule_for_count(self, sweep: Sweep, k: int, count: int) -> Schedule:
        """The schedule for a number of candidates that the user has set."""
        return with_candidates(sweep, k, count)

    def queries_at(self, space: Space, ids: NDArray[np.int64]) -> Rows:
        """Queries at distance 0 from these fitted rows."""
        return space.rows[ids]

    def by_kind(self, ids: NDArray[np.int64]) -> list[NDArray[np.int64]]:
        """These rows in groups, for each of which the recall must hold."""
        return [ids]

    def pushed_off(self, space: Space, queries: Rows, count: int, rng: np.random.Generator) -> Rows:
        """So many queries that lie off the data, made of some that lie on it."""
        return pushed_off(queries, count, space.metric, rng)

    # Where validation queries come from.

    def holding_out(self: Self, space: Space, held_out: NDArray[np.int64]) -> Self:
        """Ready to calibrate itself on these rows, which it was not trained on."""
        if len(held_out) < FEWEST_QUERIES:
            return self
        cost = self.candidate_cost(space)
        alive = self._within_reach(space).alive if self.long_rows else None
        return self.replace(calibration=Calibration(len(space), alive, cost, held_out.copy()))

    def _within_reach(self, space: Space) -> Space:
        """The rows of a snapshot. Long rows are always found, and would cover up all losses."""
        return space.without(self.long_rows.ids) if self.long_rows else space

    def repriced(self: Self, space: Space) -> Self:
        """With the cost of a candidate taken anew, once ``fit`` has settled layout and dtype.

        The true neighbours that have been found are kept, so a quick truth needs the same index.
        """
        assert self.calibration is not None
        calibration = self.calibration.taken_of(
            self._within_reach(space), self.candidate_cost(space)
        )
        calibration.cache.row_queries = self.calibration.cache.row_queries
        return self.replace(calibration=calibration)

    def calibrate(self: Self, space: Space, queries: Rows, workers: Workers) -> Self:
        return self._with_new_snapshot(space, user_queries=queries)

    def also_calibrate(self: Self, space: Space, ids: NDArray[np.int64], workers: Workers) -> Self:
        assert self.calibration is not None, "without one, recall cannot have fallen short"
        earlier = self.calibration.added
        added = ids if earlier is None else np.r_[earlier, ids]
        return self._with_new_snapshot(space, added=added[-_MOST_ADDED:])

    def _with_new_snapshot(self: Self, space: Space, **sources: Rows) -> Self:
        if self.calibration is None:
            return self
        snapshot = self._within_reach(space)
        calibration = self.calibration.taken_of(snapshot, self.candidate_cost(space), **sources)
        return self.replace(calibration=calibration)

    # The steps.

    def keeping(self: Self, space: Space, goal: Goal, workers: Workers) -> Self:
        """With the schedule for this goal in its saved state, so that loading need not measure."""
        calibration = self.calibration
        if calibration is None or calibration.goal == goal or calibration.table is not None:
            return self
        schedule = self.calibrated_for(space, goal, workers)
        return self.replace(calibration=calibration.keeping(goal, schedule))

    def calibrated_for(self, space: Space, goal: Goal, workers: Workers) -> Schedule | None:
        """The schedule that reaches a goal, or None if only exact search does."""
        calibration = self.calibration
        assert calibration is not None
        if goal == calibration.goal:
            return calibration.schedule
        k, recall, count = goal
        if calibration.table is not None and recall is not None:
            # The table knows no difficulty, and was measured before rows were removed.
            k_among_all = round(k * len(space) / max(space.n_alive, 1))
            if calibration.table.covers(k_among_all):
                return calibration.table.cheapest(k_among_all, recall)
        if not self.can_calibrate(k):
            return None

        def make_schedule() -> Schedule | None:
            # A power of two, which mostly serves the k + 1 of a graph of the fitted rows as well.
            depth = max(1 << (k - 1).bit_length(), 2)
            is_strict = self.needs_exact_truth(recall)
            sweep = calibration.cache.sweeps.get(
                (depth, is_strict), lambda: self._swept(space, depth, is_strict, workers)
            )
            if recall is not None:
                return plan(sweep, k, recall)
            assert count is not None
            return self.schedule_for_count(sweep, k, count)

        return calibration.cache.schedules.get(goal, make_schedule)

    def can_calibrate(self, k: int) -> bool:
        """Whether the snapshot has enough rows for validation queries with k true neighbours."""
        assert self.calibration is not None
        n_alive = self.calibration.n_alive
        return k <= truth_depth(k, n_alive) and n_alive >= SHALLOWEST_TRUTH

    def needs_exact_truth(self, recall: float | None) -> bool:
        """Whether what ``true_neighbors`` misses would matter at this recall."""
        return self.has_quick_truth and recall is not None and recall > _HIGHEST_QUICK_RECALL

    def _swept(self, space: Space, depth: int, is_strict: bool, workers: Workers) -> Sweep:
        backend, snapshot = self.at_snapshot(space, workers)
        with serial_blas:
            sets = backend.validation_sets(snapshot, depth, is_strict, workers)
            return backend.sweep(snapshot, sets, depth, workers)

    def at_snapshot(self: Self, space: Space, workers: Workers) -> tuple[Self, Space]:
        """The index and its space as they were when the snapshot was taken."""
        assert self.calibration is not None
        snapshot = self.calibration.snapshot(space)
        return (self if snapshot is space else self.showing(snapshot, workers)), snapshot

    def validation_sets(
        self, snapshot: Space, k: int, is_strict: bool, workers: Workers
    ) -> list[ValidationSet]:
        """All kinds of validation query, with at least k true neighbours if there are so many.

        If ``is_strict``, the sets that must reach the recall get theirs from exact search.
        """
        calibration = self.calibration
        assert calibration is not None
        depth = truth_depth(k, calibration.n_alive)
        at_rows = self.held_out_sets(snapshot, k, workers)
        others = calibration.cache.other_queries.get(
            depth, lambda: self._other_sets(snapshot, at_rows[0], depth, workers)
        )
        sets = [each for each in at_rows + others if each.size]
        if not is_strict:
            return sets
        search = functools.partial(self.exact_nearest, snapshot, request=Request(workers))
        n_followed = max(k, FEWEST_FOLLOWED)
        owed = Role.TYPICAL, Role.GIVEN
        return [
            each.with_truth_from(search, n_followed) if each.role in owed else each for each in sets
        ]

    def held_out_sets(self, snapshot: Space, k: int, workers: Workers) -> list[ValidationSet]:
        """The validation sets that are made of the held-out rows."""
        calibration = self.calibration
        assert calibration is not None
        depth = truth_depth(k, calibration.n_alive)

        def make_sets() -> list[ValidationSet]:
            backend, space = self.at_snapshot(snapshot, workers)  # a fit still shows its long rows
            rows = calibration.query_rows(space)
            return backend._sets_at(space, Role.TYPICAL, rows, depth, workers)

        return calibration.cache.row_queries.get(depth, make_sets)

    def _other_sets(
        self, snapshot: Space, typical: ValidationSet, depth: int, workers: Workers
    ) -> list[ValidationSet]:
        """Queries that are pushed off the data, those of the user, and those at added rows."""
        calibration = self.calibration
        assert calibration is not None

        def with_truth(role: Role, queries: Rows) -> ValidationSet:
            truth = self.true_neighbors(snapshot, queries, depth, workers)
            return ValidationSet.of(role, queries, truth)

        n_pushed = len(calibration.query_rows(snapshot)[: most_queries(depth)])
        n_pushed = min(max(n_pushed // _HELD_OUT_PER_PUSHED, FEWEST_QUERIES), _MOST_PUSHED)
        rng = np.random.default_rng(calibration.n_rows)
        if snapshot.metric.is_product:
            kinds = directions.off_rows(typical.queries, n_pushed, rng)
        else:
            kinds = [(Role.HARD, self.pushed_off(snapshot, typical.queries, n_pushed, rng))]
        sets = [with_truth(role, queries) for role, queries in kinds]
        if calibration.user_queries is not None:
            queries = calibration.user_queries[: most_queries(depth)]
            sets.append(with_truth(role_by_count(Role.GIVEN, queries.shape[0]), queries))
        if calibration.added is not None:
            rows = calibration.remaining(calibration.added)
            at_added = self._sets_at(snapshot, Role.GIVEN, rows, depth, workers)
            sets += [
                each._replace(role=role_by_count(Role.GIVEN, each.size))
                for each in at_added
                if each.role is not Role.ISOLATED
            ]
        return sets

    def _sets_at(
        self, snapshot: Space, role: Role, rows: NDArray[np.int64], depth: int, workers: Workers
    ) -> list[ValidationSet]:
        """Validation sets of queries that lie at these rows."""
        search = functools.partial(self.true_neighbors, snapshot, workers=workers)
        maker = RowQueries(snapshot, search, depth, self.duplicate_share)
        sets = []
        for ids in self.by_kind(rows):
            if not len(ids):
                continue
            queries = self.queries_at(snapshot, ids[: most_queries(depth)])
            if snapshot.metric.is_product:
                sets.append(directions.at_rows(snapshot, search, role, queries, depth))
            else:
                sets += maker.sets(role, queries)
        return sets
