"""The fitted state of ``ApproxRNet`` and ``KCenter``: the centres, and the searches among them."""

import dataclasses
import functools
import math

import numpy as np

from .._base.covering import ball_index_of
from .._base.metrics import is_worth_compiling
from .._base.subsets import has_codes, tree_beats_codes, wants_kernels
from .._engine.balls.index import Ball, BallIndex, Batch
from .._engine.balls.tiers import Tier, Tiers, grown_tiers, nearest_in_tiers
from .._engine.core.backend import Request
from .._engine.core.duplicates import distinct_rows, is_crowded
from .._engine.core.results import Neighbors
from .._engine.core.space import Space
from .._engine.exact.choice import (
    exact_backend,
    exhaustive_backend,
    for_scanning,
    needs_kernel,
)
from .._engine.projection.projection import Projection
from .._engine.runtime.threads import Workers
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import Rows
from .._kernels.simd.jit import CAN_COMPILE

_MIN_COMPILED_VALUES = 2**16  # in all centres; for fewer, a kernel is not worth compiling
_PRODUCTS_WORTH_CODES = 1e11  # multiplications; a scan that needs more is the slower way
_LEAF_SIZE = 24  # of a tree
_GROWTH_PER_TRAINING = 4  # of the centres, before their index is planned and trained anew
_FEWEST_FOR_PROJECTION = 1000  # centres; a projection that was fitted to fewer is fitted anew too


@dataclasses.dataclass
class _Cache:
    tiers: Tiers = ()


class CentreSet(Record):
    """The centres, and an index by which a stream finds the rows that they cover.

    The index is built by the first ``partial_fit`` that gains by one, and may lack the newest
    centres. Exact questions go to tiers instead, which the first such question builds.
    """

    space: Space
    index: BallIndex | None = None
    # When the index was last planned, even if that showed none to pay: the centres, and the ball.
    n_trained: int = 0
    radius: float = 0.0
    recall: float = 1.0

    saved_as = SavedAs(
        "centres",
        space="space",
        index="index",
        n_trained="n_trained",
        radius="radius",
        recall="recall",
    )

    @classmethod
    def of(cls, space: Space) -> "CentreSet":
        return cls(_measured_as_suits(space))

    def __len__(self) -> int:
        return len(self.space)

    @functools.cached_property
    def _cache(self) -> _Cache:
        return _Cache()

    def _with(self, **changes: object) -> "CentreSet":
        """``replace``, but it keeps the cached tiers unless ``space.compiled`` changes."""
        changed = self.replace(**changes)
        if changed.space.compiled == self.space.compiled:
            changed._cache.tiers = self._cache.tiers
        return changed

    def extended(self, new: Batch, workers: Workers) -> "CentreSet":
        """With a copy of more centres. Indexing takes time linear in all, so a few may wait."""
        if not len(new.space):
            return self
        space = _measured_as_suits(self.space.extended(new.space.rows.table))
        index = self.index
        if index is not None and len(space) - len(index) > math.sqrt(len(space)):
            known = new if len(index) == len(self) else None
            index = index.extended(space.replace(compiled=True), workers, known)
        return self._with(space=space, index=index)

    # Exact search.

    def nearest(self, rows: Rows, workers: Workers, radius: float | None = None) -> Neighbors:
        """Each row's nearest centre; or with a radius, any centre that is within it if one is."""
        space = self.space
        may_use_codes = space.compiled and has_codes(space) and not tree_beats_codes(space)

        def prepare(start: int, part: Space) -> Tier:
            tier = _exact_tier(start, part)
            return tier.in_codes(workers) if may_use_codes and is_worth_compiling(part) else tier

        tiers = self._cache.tiers = grown_tiers(self._cache.tiers, space, prepare)
        is_huge = rows.shape[0] * len(space) * space.row_size > _PRODUCTS_WORTH_CODES
        if may_use_codes and is_huge and not is_worth_compiling(space):
            tiers = (_exact_tier(0, space).in_codes(workers),)
        return nearest_in_tiers(tiers, rows, workers, radius)

    # Approximate search.

    def indexed(
        self, ball: Ball, algorithm: str, n_rows: int, rng: np.random.Generator, workers: Workers
    ) -> "CentreSet":
        """With an index for such balls, if one pays for a job of so many rows in all."""
        space = self.space.replace(compiled=True)
        has_kernel = space.metric.has_kernel(space.is_sparse)
        if not (wants_kernels(space, algorithm, n_rows) and has_kernel):
            return self._with(index=None, n_trained=0)
        is_planned = (self.radius, self.recall) == (ball.radius, ball.recall)
        if is_planned and len(self) < _GROWTH_PER_TRAINING * self.n_trained:
            return self
        may_keep_projection = is_planned and self.n_trained >= _FEWEST_FOR_PROJECTION
        earlier = self._projection if may_keep_projection else None
        index = ball_index_of(space, ball, algorithm, rng, workers, earlier)
        return self._with(index=index, n_trained=len(self), radius=ball.radius, recall=ball.recall)

    @property
    def _projection(self) -> Projection | None:
        return None if self.index is None else self.index.projection

    def batch_of(self, rows: Rows, workers: Workers) -> Batch:
        """Rows as ``covering`` and ``extended`` take them."""
        return Batch.of(Space.of(rows, self.space.metric), self._projection, workers)

    def covering(
        self,
        batch: Batch,
        ball: Ball,
        near_enough: float,
        rng: np.random.Generator,
        workers: Workers,
    ) -> Neighbors:
        """The nearest centre that is found for each row, as ``BallIndex.search`` gives it."""
        if not is_crowded(batch.space.rows):
            return self._covering(batch, ball, near_enough, rng, workers)
        firsts, group_of = distinct_rows(batch.space.rows.table)
        return self._covering(batch.subset(firsts), ball, near_enough, rng, workers).take(group_of)

    def _covering(
        self,
        batch: Batch,
        ball: Ball,
        near_enough: float,
        rng: np.random.Generator,
        workers: Workers,
    ) -> Neighbors:
        rows = batch.space.rows.table
        if self.index is None and (self.is_large_job or tree_beats_codes(self.space)):
            return self.nearest(rows, workers)
        if self.index is None:  # the job is not to compile anything
            space = for_scanning(self.space.uncompiled(), is_worth_compiling=False)
            return exhaustive_backend(space).nearest(space, rows, 1, Request(workers))
        space = self.space.replace(compiled=True)
        found = self.index.search(space, batch, ball, near_enough, rng, workers)
        if (start := len(self.index)) < len(self):
            waiting = _exact_tier(start, space.between(start, len(self)))
            found.keep_nearer(waiting.nearest(rows, None, workers))
        return found

    @property
    def is_large_job(self) -> bool:
        """Whether ``indexed`` has found the rows worth compiled code, with an index or without."""
        return self.n_trained > 0

    @property
    def algorithm(self) -> str:
        """The name of what ``covering`` searches by."""
        return "index" if self.index is not None else _exact_algorithm(self.space)

    def check(self) -> None:
        self.require(isinstance(self.space, Space), "the centres are no rows")
        if self.index is not None:
            self.require(0 < len(self.index) <= len(self), "the index holds other centres")
            self.index.check_against(self.space.between(0, len(self.index)))


def _measured_as_suits(centres: Space) -> Space:
    """With kernels to measure the centres, if those are worth compiling."""
    is_large = len(centres) * centres.row_size >= _MIN_COMPILED_VALUES
    can_compile = CAN_COMPILE and centres.metric.has_kernel(centres.is_sparse)
    return centres.replace(compiled=needs_kernel(centres) or (is_large and can_compile))


def _exact_algorithm(space: Space) -> str:
    return "kd_tree" if tree_beats_codes(space) else "brute"


def _exact_tier(start: int, space: Space) -> Tier:
    if tree_beats_codes(space):
        space = space.uncompiled()
    elif space.compiled:
        space = space.packed()
    return Tier(start, space, exact_backend(space, _exact_algorithm(space), _LEAF_SIZE))
