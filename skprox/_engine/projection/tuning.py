"""Fitting a projection, and tuning it by how well it ranks the true neighbours of a few rows.

An index scores a row by its squared distance from the query among projected vectors, plus a weight
times its discarded squared norm, and then reranks the best candidates. More components make the
scan more expensive, but leave fewer candidates to rerank. The tuner measures how many are needed,
and chooses the width, the weight and the number of passes by the cost model, without a clock.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Request
from ..core.duplicates import count_near_copies
from ..core.space import Space
from ..exact.brute import Brute
from ..metrics.metric import COSINE, EUCLIDEAN
from ..metrics.row_math import squared_lengths
from ..runtime import costs
from ..runtime.threads import Workers, chunks
from .projection import (
    MAX_COMPONENTS,
    Frame,
    Projection,
    orthonormalised,
    principal_axes,
    random_axes,
)

# The tuner's queries. Among few rows any choice is about as quick, so fewer queries will do.
_MAX_QUERIES = 112
_MIN_QUERIES = 24
_ROWS_PER_QUERY = 512
_VALUES_AT_ONCE = 2**19  # of their nearest rows, in one thread's task
_N_NEAREST = 96  # true neighbours per query, which are all that a projection has to rank
_MOST_MEASURABLE = 0.7 * _N_NEAREST  # candidates; a need nearer to the end is an underestimate
# They search a random share of the rows, as the candidates needed grow only slowly with those.
_SEARCHED_SHARE = 0.25
_SEARCHED_RANGE = 2000, 100_000
_GROWTH_EXPONENT = 0.35  # of those candidates, as a power of the rows

# The search that the choice is made for.
_K = 10
_RECALL = 0.98
_TYPICAL_PROBES = 12
_SCANNED_PER_ROOT_OF_ROWS = 18  # vectors scanned, centroids included, over sqrt(rows)
_TYPICAL_ASSIGNMENTS = 2  # lists per row

# What there is to choose from.
_WIDTHS = 16, 32, 48, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 640, 768
_MAX_USUAL_WIDTH = 256  # wider ones are tried only if this one wins
_DISCARDED_WEIGHTS = 0.0, 0.2, 0.4, 0.6, 0.8, 1.0
_COARSE_DISCARDED_WEIGHTS = 0.0, 0.4, 0.8  # tried at every width
# The best weight is mostly near the usual one, and a few queries may favour another by chance.
_USUAL_WEIGHT = 0.4
_HANDICAP = 0.3  # on the candidates needed, for each unit by which a weight differs from that

# One pass will do unless its rounding error matters for too many queries.
_MAX_HARMLESS_ERROR = 0.05  # as a share of the distance to the nearest neighbour
_MAX_HARMED_SHARE = 0.02  # of the queries
# A discarded squared norm is a difference of squares, and so errs by a share of the row's squared
# norm. That would drown the squared distance of a neighbour nearer than this share of the norm.
_LEAST_SEPARATION = 0.05

# What ``fit_projection`` works on. Budgets in values keep its time bounded for wide rows.
_SAMPLE_VALUES = 2**22
_MIN_SAMPLE_ROWS = 512
_MAX_SAMPLE_ROWS = 16_384
_ROWS_PER_SAMPLED = 8  # at the least, beyond a small sample, so that few rows are quick to fit
_SMALL_SAMPLE_ROWS = 2048
_FRAME_VALUES = 2**19
_MIN_FRAME_ROWS = 64
_AXES_VALUES = 2**23
_MIN_AXES = 128

_MIN_NORM = 1e-30  # so that a row at the origin is not divided by zero


class _Terms(NamedTuple):
    """The terms of the scores, with the shape (queries, nearest rows) or (those, widths)."""

    squares: NDArray[np.float32]  # of the distances between projected vectors
    discarded: NDArray[np.float32]  # the rows' discarded squared norms

    def at(self, place: int) -> "_Terms":
        """For one of the widths."""
        return _Terms(self.squares[..., place], self.discarded[..., place])


class Tuning(NamedTuple):
    """What the tuner has chosen."""

    width: int
    discarded_weight: float
    separation: float  # few queries are nearer to a rival than this share of their own norm


class ProjectionTuner:
    """Some fitted rows as queries, each with its true nearest rows, on which to try projections.

    Among the searched rows, a query's *targets* are its ``_K`` nearest, and its *rivals*
    the ``_N_NEAREST`` nearest, targets included. Neither count the query or its duplicates, which
    any projection finds. Every other query does without its near copies too, as a new query would
    have none. Only the rivals are ranked, so a need for nearly all of them is an underestimate.
    """

    def __init__(
        self,
        space: Space,
        shuffled: NDArray[np.int64],
        workers: Workers,
        candidate_weight: float = 1,
    ) -> None:
        """Take the queries from the start of ``shuffled``, the space's ids in a random order."""
        self.space = space
        usual_cost = space.rerank_cost + costs.shortlist(_TYPICAL_ASSIGNMENTS)
        self.candidate_cost = candidate_weight * usual_cost
        n_queries = min(max(len(space) // _ROWS_PER_QUERY, _MIN_QUERIES), _MAX_QUERIES)
        self.query_ids = shuffled[:n_queries]

        n_searched = int(np.clip(_SEARCHED_SHARE * len(space), *_SEARCHED_RANGE))
        self.searched_share = min(max(n_searched / len(space), _SEARCHED_SHARE), 1)
        is_searched = np.zeros(len(space), bool)
        is_searched[shuffled[:n_searched]] = True
        n_nearest = min(_N_NEAREST, len(space))
        request = Request(workers, mask=is_searched)
        distances, self.ids = Brute().nearest(space, space.rows[self.query_ids], n_nearest, request)

        self.is_rival = self._rivals(distances)
        self.is_target = self.is_rival & (np.cumsum(self.is_rival, axis=1) <= _K)

    def _rivals(self, distances: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which of each query's nearest rows count."""
        n_nearest = distances.shape[1]
        n_hidden = count_near_copies(distances[:, : n_nearest - _K], self.space.metric)
        n_hidden[::2] = 0
        return (distances > 0) & (np.arange(n_nearest) >= n_hidden[:, None])

    def tune(
        self, frame: Frame, axes: NDArray[np.float64], n_rows: int | None, workers: Workers
    ) -> Tuning:
        """Take the leading axes at which a query among ``n_rows`` costs least, or without, all."""
        n_axes = axes.shape[1]
        narrower = [width for width in _WIDTHS if width < n_axes and n_rows]
        widths = np.array([*narrower, n_axes])
        by_width = self._score_terms(frame, axes, widths, workers)
        best = self._cheapest(by_width, widths, n_rows) if n_rows else 0
        terms = by_width.at(best)
        weight, _ = self._best_weight(terms, _DISCARDED_WEIGHTS)
        return Tuning(int(widths[best]), weight, self._separation(frame, terms))

    def _score_terms(
        self, frame: Frame, axes: NDArray[np.float64], widths: NDArray[np.int64], workers: Workers
    ) -> _Terms:
        """The terms with each of these numbers of leading axes."""
        rounded_axes = axes.astype(np.float32)
        # A product with this sums the leading coordinates, for all widths at once.
        prefix_sums = (np.arange(axes.shape[1])[:, None] < widths).astype(np.float32)

        def terms_of(part: slice) -> _Terms:
            ids = np.column_stack([self.query_ids[part], self.ids[part]])
            return self._terms_among(ids, frame, rounded_axes, prefix_sums)

        parts = chunks(len(self.ids), _VALUES_AT_ONCE // (_N_NEAREST * self.space.row_size))
        return _Terms(*map(np.vstack, zip(*workers.map(terms_of, parts), strict=True)))

    def _terms_among(
        self, ids: NDArray[np.int64], frame: Frame, axes: NDArray[Any], prefix_sums: NDArray[Any]
    ) -> _Terms:
        """The terms of the queries in the first column of ``ids``, and of the rows beside them."""
        rows = frame.apply(self.space.rows[ids.ravel()])
        vectors = (rows @ axes).reshape(*ids.shape, -1)
        norms = squared_lengths(rows).reshape(*ids.shape, 1)
        squares = np.square(vectors[:, 1:] - vectors[:, :1]) @ prefix_sums
        return _Terms(squares, norms[:, 1:] - np.square(vectors[:, 1:]) @ prefix_sums)

    def _cheapest(self, by_width: _Terms, widths: NDArray[np.int64], n_rows: int) -> int:
        """The place of the width at which a query among ``n_rows`` rows costs least."""
        needed = np.empty(len(widths))
        for place in range(len(widths)):
            _, needed[place] = self._best_weight(by_width.at(place), _COARSE_DISCARDED_WEIGHTS)
        n_scanned = _SCANNED_PER_ROOT_OF_ROWS * math.sqrt(n_rows)
        total_costs = self.candidate_cost * needed / self.searched_share**_GROWTH_EXPONENT
        total_costs += costs.project(self.space.row_size, widths)
        total_costs += costs.scan(_TYPICAL_PROBES, n_scanned, widths)
        # The widest stays eligible, so that there is always a choice.
        total_costs[:-1][needed[:-1] > _MOST_MEASURABLE] = np.inf
        return int(total_costs.argmin())

    def _best_weight(self, terms: _Terms, weights: tuple[float, ...]) -> tuple[float, float]:
        """The weight for which ``squares + weight * discarded`` ranks best, and its candidates."""
        squares, discarded = terms
        needed = [self._candidates_needed(squares + weight * discarded) for weight in weights]
        handicaps = 1 + _HANDICAP * np.abs(np.array(weights) - _USUAL_WEIGHT)
        best = int(np.argmin(handicaps * needed))
        return weights[best], needed[best]

    def _candidates_needed(self, scores: NDArray[np.floating]) -> float:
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

    def _separation(self, frame: Frame, terms: _Terms) -> float:
        """A low quantile of the nearest rival's distance, as a share of the query's norm."""
        nearest = np.sqrt(np.where(self.is_rival, terms.squares, np.inf).min(axis=1))
        norms = np.sqrt(squared_lengths(frame.apply(self.space.rows[self.query_ids])))
        shares = nearest.astype(np.float64) / np.maximum(norms, _MIN_NORM)
        return float(np.quantile(shares, _MAX_HARMED_SHARE, method="lower"))


class _ProductTuner(ProjectionTuner):
    """For inner products. A query is a row's direction, and a score its negated product."""

    def _rivals(self, distances: NDArray[np.float64]) -> NDArray[np.bool_]:
        return self.ids != self.query_ids[:, None]

    def _terms_among(
        self, ids: NDArray[np.int64], frame: Frame, axes: NDArray[Any], prefix_sums: NDArray[Any]
    ) -> _Terms:
        queries = COSINE.map_rows(self.space.rows[ids[:, 0]]).astype(np.float32) @ axes
        rows = frame.apply(self.space.rows[ids[:, 1:].ravel()])
        vectors = (rows @ axes).reshape(len(ids), -1, axes.shape[1])
        scores = -(vectors * queries[:, None]) @ prefix_sums
        return _Terms(scores, np.zeros_like(scores))

    def _separation(self, frame: Frame, terms: _Terms) -> float:
        return math.inf  # a product is no small difference of large numbers


def _led_by_mean(frame: Frame, axes: NDArray[np.float64]) -> NDArray[np.float64]:
    """As many orthonormal axes, of which the first points to the rows' centre.

    However little the rows vary along it, queries may lie mostly there, and so multiply that.
    """
    if not frame.origin.any():
        return axes
    mean = COSINE.map_rows(frame.origin[None])[0]
    return orthonormalised(np.column_stack([mean, axes[:, :-1]]))


def fit_projection(
    space: Space,
    shuffled: NDArray[np.int64],
    n_rows: int,
    n_components: int | None,
    at_random: bool,
    rng: np.random.Generator,
    workers: Workers,
    candidate_weight: float = 1,
) -> tuple[Projection, float]:
    """A tuned projection, and the weight that scores should give to discarded squared norms.

    The space may be a sample of the ``n_rows`` to be indexed. ``shuffled`` has its ids in random
    order: the axes are fitted on the last, and the tuner's queries are the first. The axes are
    principal ones unless ``at_random`` is set. If ``n_components`` is None, the tuner chooses it.
    It then counts a candidate as ``candidate_weight`` times as dear as an ordinary query's.
    """
    n_columns = space.row_size
    sample_size = min(max(_SAMPLE_VALUES // n_columns, _MIN_SAMPLE_ROWS), _MAX_SAMPLE_ROWS)
    sample_size = min(sample_size, max(n_rows // _ROWS_PER_SAMPLED, _SMALL_SAMPLE_ROWS))
    sample = space.rows[shuffled[-sample_size:]]
    n_affordable_axes = min(_WIDTHS[-1], max(_AXES_VALUES // n_columns, _MIN_AXES))
    most_axes = min(n_components or n_affordable_axes, n_columns, MAX_COMPONENTS)
    n_axes = most_axes if n_components else min(most_axes, _MAX_USUAL_WIDTH)
    is_product = space.metric.is_product
    frame_metric = EUCLIDEAN if is_product else space.metric
    tuner_type = _ProductTuner if is_product else ProjectionTuner
    frame = Frame.around(sample[: _FRAME_VALUES // n_columns + _MIN_FRAME_ROWS], frame_metric)
    workers = Workers(workers.n_jobs)  # without a progress bar

    def find_axes(count: int, threads: Workers) -> NDArray[np.float64]:
        if at_random:
            axes = random_axes(n_columns, count, rng)
        else:
            axes = principal_axes(frame, sample, count, rng, threads)
        return _led_by_mean(frame, axes) if is_product else axes

    # Much of either job runs on one thread, so they run side by side, on half the threads each.
    half_of_workers = Workers(max(workers.count // 2, 1))
    jobs: list[Callable[[], Any]] = [
        lambda: find_axes(n_axes, half_of_workers),
        lambda: tuner_type(space, shuffled, half_of_workers, candidate_weight),
    ]
    axes, tuner = workers.map(lambda job: job(), jobs)
    tuning = tuner.tune(frame, axes, None if n_components else n_rows, workers)
    if tuning.width == n_axes < most_axes:
        axes = find_axes(most_axes, workers)
        tuning = tuner.tune(frame, axes, n_rows, workers)

    projection = Projection.onto(frame, axes[:, : tuning.width], rng)
    needed = max(projection.rounding_error(n_passes=1) / _MAX_HARMLESS_ERROR, _LEAST_SEPARATION)
    n_passes = 1 if tuning.separation >= needed else 2
    return projection.replace(n_passes=n_passes), tuning.discarded_weight
