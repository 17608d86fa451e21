"""Fitting a projection, and tuning it by how well it ranks the true neighbours of a few rows.

An index scores a row by its squared distance from the query among projected vectors, plus a weight
times its discarded squared norm, and then reranks the best candidates. More components make the
scan more expensive, but leave fewer candidates to rerank. The tuner measures how many are needed,
and chooses the width, the weight and the number of passes by the cost model, without a clock.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Request
from ..core.duplicates import count_near_copies
from ..core.space import Space
from ..exact.brute import Brute
from ..metrics.row_math import squared_lengths
from ..runtime import costs
from ..runtime.memory import round_up
from ..runtime.threads import Workers
from .projection import (
    MAX_COMPONENTS,
    Frame,
    Projection,
    finite_discarded,
    principal_axes,
    random_axes,
)

# The tuner's queries. Among few rows any choice is about as quick, so fewer queries will do.
_MAX_QUERIES = 128
_MIN_QUERIES = 16
_ROWS_PER_QUERY = 32
_N_NEAREST = 160  # true neighbours per query, which are all that a projection has to rank
_MOST_MEASURABLE = _N_NEAREST / 2  # candidates; a need nearer to the end is an underestimate
_MAX_SEARCHED_ROWS = 150_000  # bounds the cost of finding them by brute force

# The search that the choice is made for.
_K = 10
_RECALL = 0.98
_TYPICAL_PROBES = 12
_SCANNED_PER_ROOT_OF_ROWS = 18  # vectors scanned, centroids included, over sqrt(rows)
_TYPICAL_ASSIGNMENTS = 2  # lists per row

# What there is to choose from.
_WIDTHS = 16, 32, 48, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 640, 768
_MAX_USUAL_WIDTH = 256  # wider ones are tried only if they could still win
_DISCARDED_WEIGHTS = 0.0, 0.2, 0.4, 0.6, 0.8, 1.0
_COARSE_DISCARDED_WEIGHTS = 0.0, 0.4, 0.8  # tried at every width

# One pass will do unless its rounding error matters for too many queries.
_MAX_HARMLESS_ERROR = 0.05  # as a share of the distance to the nearest neighbour
_MAX_HARMED_SHARE = 0.02  # of the queries

# What ``fit_projection`` works on. Budgets in values keep its time bounded for wide rows.
_SAMPLE_VALUES = 2**23
_MIN_SAMPLE_ROWS = 512
_MAX_SAMPLE_ROWS = 16_384
_FRAME_VALUES = 2**21
_MIN_FRAME_ROWS = 64
_AXES_VALUES = 2**23
_MIN_AXES = 128

# The smaller budgets of ``quick_projection``.
_QUICK_SAMPLE_VALUES = 2**21
_QUICK_MAX_SAMPLE_ROWS = 8192
_QUICK_AXES_VALUES = 2**22
_QUICK_MIN_AXES = 64
_QUICK_MAX_AXES = 512
_QUICK_WIDTH_STEP = 32
_KEPT_VARIANCE = 0.9
_MIN_NORM = 1e-30  # so that a row at the origin is not divided by zero


class ProjectionTuner:
    """Some fitted rows as queries, each with its true nearest rows, on which to try projections.

    A query's *targets* are its ``_K`` nearest rows, and its *rivals* the ``_N_NEAREST`` nearest,
    targets included. Neither count the query or its duplicates, which any projection finds. Every
    other query does without its near copies too, as a new query would have none. Only the rivals
    are ranked, so a need for nearly that many candidates is an underestimate.
    """

    def __init__(self, space: Space, shuffled: NDArray[np.int64], workers: Workers) -> None:
        """Take the queries from the start of ``shuffled``, the space's ids in a random order."""
        self.space = space
        self.workers = Workers(workers.n_jobs)  # without a progress bar
        n_queries = min(max(len(space) // _ROWS_PER_QUERY, _MIN_QUERIES), _MAX_QUERIES)
        query_ids = shuffled[:n_queries]

        is_searched = np.zeros(len(space), bool)
        is_searched[shuffled[:_MAX_SEARCHED_ROWS]] = True
        request = Request(self.workers, mask=None if is_searched.all() else is_searched)
        n_nearest = min(_N_NEAREST, len(space))
        distances, nearest_ids = Brute().nearest(space, space.rows[query_ids], n_nearest, request)

        self.ids = np.column_stack([query_ids, nearest_ids])  # each query, then its nearest rows
        n_hidden = count_near_copies(distances[:, : n_nearest - _K], space.metric)
        n_hidden[::2] = 0
        self.is_rival = (distances > 0) & (np.arange(n_nearest) >= n_hidden[:, None])
        self.is_target = self.is_rival & (np.cumsum(self.is_rival, axis=1) <= _K)

    def candidates_needed(self, scores: NDArray[np.floating]) -> float:
        """How many of the best-scored rows must be reranked to find ``_RECALL`` of the targets.

        ``scores`` has a row for each query, and a column for each of its nearest rows.
        """
        if not self.is_target.any():
            return _K
        order = np.argsort(np.where(self.is_rival, scores, np.inf), axis=1)
        _, target_ranks = np.nonzero(np.take_along_axis(self.is_target, order, axis=1))
        # The mean of the worst ranks, which centre on the quantile, is steadier than the quantile.
        n_better = int(len(target_ranks) * (2 * _RECALL - 1))
        worst_ranks = np.sort(target_ranks)[n_better:]
        return float(worst_ranks.mean() + 1)

    def best_width(self, frame: Frame, axes: NDArray[np.float64], n_rows: int) -> int:
        """The number of leading axes at which a query among ``n_rows`` rows costs least."""
        n_axes = axes.shape[1]
        widths = np.array([width for width in _WIDTHS if width < n_axes] + [n_axes])
        if len(widths) == 1:
            return n_axes
        n_scanned = _SCANNED_PER_ROOT_OF_ROWS * math.sqrt(n_rows)
        projection_costs = costs.project(self.space.row_size, widths)
        fixed_costs = projection_costs + costs.scan(_TYPICAL_PROBES, n_scanned, widths)
        candidate_cost = self.space.rerank_cost + costs.shortlist(_TYPICAL_ASSIGNMENTS)

        total_costs = np.full(len(widths), np.inf)
        is_usual = widths <= _MAX_USUAL_WIDTH
        for group in is_usual, ~is_usual:
            if not group.any():
                continue
            least_possible_cost = fixed_costs[group][0] + _K * candidate_cost
            if least_possible_cost < total_costs.min():
                needed = self._candidates_needed_by_width(frame, axes, widths[group])
                group_costs = fixed_costs[group] + needed * candidate_cost
                # The widest stays eligible, so that there is always a choice.
                is_underestimate = (needed > _MOST_MEASURABLE) & (widths[group] < n_axes)
                total_costs[group] = np.where(is_underestimate, np.inf, group_costs)
        return int(widths[total_costs.argmin()])

    def _candidates_needed_by_width(
        self, frame: Frame, axes: NDArray[np.float64], widths: NDArray[np.int64]
    ) -> NDArray[np.float64]:
        """The candidates needed with each of these ascending numbers of leading axes."""
        used_axes = axes[:, : widths[-1]].astype(np.float32)
        # A product with this sums the leading coordinates, for all widths at once.
        prefix_sums = (np.arange(widths[-1])[:, None] < widths).astype(np.float32)

        def score_terms(ids: NDArray[np.int64]) -> NDArray[np.float32]:
            """For one query, both terms of the score, with shape ``(2, nearest rows, widths)``."""
            rows = frame.apply(self.space.rows[ids])
            vectors = rows @ used_axes
            squares = np.square(vectors[1:] - vectors[0]) @ prefix_sums
            discarded = squared_lengths(rows)[1:, None] - np.square(vectors[1:]) @ prefix_sums
            return np.stack([squares, discarded])

        squares, discarded = np.stack(self.workers.map(score_terms, list(self.ids)), axis=1)
        needed = np.empty(len(widths))
        for i in range(len(widths)):
            _, needed[i] = self._best_weight(
                squares[..., i], discarded[..., i], _COARSE_DISCARDED_WEIGHTS
            )
        return needed

    def _best_weight(
        self,
        squares: NDArray[np.float32],
        discarded: NDArray[np.float32],
        weights: tuple[float, ...],
    ) -> tuple[float, float]:
        """The weight for which ``squares + weight * discarded`` ranks best, and its candidates."""
        needed = [self.candidates_needed(squares + weight * discarded) for weight in weights]
        best = int(np.argmin(needed))
        return weights[best], needed[best]

    def tune(self, projection: Projection) -> tuple[Projection, float]:
        """The projection with the passes that queries need, and its weight of discarded norms."""
        projected = projection.in_chunks(self.space.rows, self.ids.ravel(), self.workers)
        vectors = projected.vectors.reshape(*self.ids.shape, -1)
        discarded = finite_discarded(projected.discarded).reshape(self.ids.shape)
        squares = np.square(vectors[:, 1:] - vectors[:, :1]).sum(axis=2)
        weight, _ = self._best_weight(squares, discarded[:, 1:], _DISCARDED_WEIGHTS)

        nearest_distances = np.sqrt(np.where(self.is_rival, squares, np.inf).min(axis=1))
        query_norms = np.sqrt(squared_lengths(vectors[:, 0]) + discarded[:, 0])
        errors = projection.rounding_error(n_passes=1) * query_norms
        harmed_share = np.mean(errors > _MAX_HARMLESS_ERROR * nearest_distances)
        n_passes = 1 if harmed_share < _MAX_HARMED_SHARE else 2
        return projection.replace(n_passes=n_passes), weight


def fit_projection(
    space: Space,
    shuffled: NDArray[np.int64],
    n_rows: int,
    n_components: int | None,
    at_random: bool,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Projection, float]:
    """A tuned projection, and the weight that scores should give to discarded squared norms.

    The space may be a sample of the ``n_rows`` to be indexed. ``shuffled`` has its ids in random
    order: the axes are fitted on the last, and the tuner's queries are the first. The axes are
    principal ones unless ``at_random`` is set. If ``n_components`` is None, the tuner chooses it.
    """
    n_columns = space.row_size
    sample_size = min(max(_SAMPLE_VALUES // n_columns, _MIN_SAMPLE_ROWS), _MAX_SAMPLE_ROWS)
    sample = space.rows[shuffled[-sample_size:]]
    n_affordable_axes = min(_WIDTHS[-1], max(_AXES_VALUES // n_columns, _MIN_AXES))
    n_axes = min(n_components or n_affordable_axes, n_columns, MAX_COMPONENTS)

    # Much of either job runs on one thread, so they run side by side, on half the threads each.
    half_of_workers = Workers(max(workers.count // 2, 1))

    def find_axes() -> tuple[Frame, NDArray[np.float64]]:
        n_frame_rows = _FRAME_VALUES // n_columns + _MIN_FRAME_ROWS
        frame = Frame.around(sample[:n_frame_rows], space.metric)
        if at_random:
            return frame, random_axes(n_columns, n_axes, rng)
        return frame, principal_axes(frame, sample, n_axes, rng, half_of_workers)

    def find_neighbors() -> ProjectionTuner:
        return ProjectionTuner(space, shuffled, half_of_workers)

    jobs: list[Callable[[], Any]] = [find_axes, find_neighbors]
    (frame, axes), tuner = workers.map(lambda job: job(), jobs)
    tuner.workers = Workers(workers.n_jobs)  # all threads are free again

    width = n_components or tuner.best_width(frame, axes, n_rows)
    return tuner.tune(Projection.onto(frame, axes[:, :width], rng))


def quick_projection(space: Space, rng: np.random.Generator, workers: Workers) -> Projection:
    """A projection on enough principal axes to keep most variance, and so give tight lower bounds.

    It is quicker to fit than a tuned one, as it searches for no neighbours.
    """
    n_columns = space.row_size
    n_affordable_rows = max(_QUICK_SAMPLE_VALUES // n_columns, _MIN_SAMPLE_ROWS)
    sample_size = min(n_affordable_rows, _QUICK_MAX_SAMPLE_ROWS, len(space))
    sample = space.rows[rng.choice(len(space), sample_size, replace=False)]
    small_sample = sample[:_MIN_SAMPLE_ROWS]
    frame = Frame.around(small_sample, space.metric)

    n_affordable_axes = max(_QUICK_AXES_VALUES // n_columns, _QUICK_MIN_AXES)
    n_axes = min(n_columns, _QUICK_MAX_AXES, n_affordable_axes)
    axes = principal_axes(frame, sample, n_axes, rng, workers)
    width = round_up(_n_axes_for_variance(frame, small_sample, axes), _QUICK_WIDTH_STEP)
    return Projection.onto(frame, axes[:, :width], rng)


def _n_axes_for_variance(frame: Frame, sample: NDArray[Any], axes: NDArray[np.float64]) -> int:
    """How many leading axes keep ``_KEPT_VARIANCE`` of the sample, or more than there are.

    Rows are scaled to unit length first, so that an outlier counts no more than any other.
    """
    rows = frame.apply(sample)
    rows /= np.maximum(np.sqrt(squared_lengths(rows)), _MIN_NORM)[:, None]
    variances = np.square(rows @ axes.astype(np.float32)).sum(axis=0)
    wanted = _KEPT_VARIANCE * squared_lengths(rows).sum()
    return 1 + int(np.searchsorted(np.cumsum(variances), wanted))
