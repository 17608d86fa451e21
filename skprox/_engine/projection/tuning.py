"""Choosing a projection from how well it orders the true neighbours of a few rows."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Request
from ..core.space import Space
from ..exact.brute import Brute
from ..metrics.metric import squared_lengths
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

_N_QUERIES, _DEPTH, _MAX_REFERENCES = 128, 160, 150_000
_ROWS_PER_QUERY, _FEWEST_QUERIES = 32, 16  # among few rows, any choice is about as quick
_K, _RECALL = 10, 0.98  # what the choice is made for
_WIDTHS = 16, 32, 48, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 640, 768
_USUAL_WIDTH = 256  # wider ones are tried only if they could still win
_KEPT_VARIANCE = 0.9
_TAIL_WEIGHTS = 0.0, 0.2, 0.4, 0.6, 0.8, 1.0


class ProjectionTuner:
    """Some rows as queries, each with its nearest other rows in their true order.

    Those rows are the only rivals considered, so needs near ``_DEPTH`` are underestimates.
    """

    def __init__(self, space: Space, shuffled: NDArray[np.int64], workers: Workers) -> None:
        self.space, self.workers = space, Workers(workers.n_jobs)
        n_queries = min(max(len(space) // _ROWS_PER_QUERY, _FEWEST_QUERIES), _N_QUERIES)
        queries, mask = shuffled[:n_queries], np.zeros(len(space), bool)
        mask[shuffled[:_MAX_REFERENCES]] = True
        request = Request(self.workers, mask=None if mask.all() else mask)
        depth = min(_DEPTH, len(space))
        distances, ids = Brute().nearest(space, space.rows[queries], depth, request)
        self.ids = np.column_stack([queries, ids])
        self.is_rival = distances > 0  # a twin is found by any projection
        self.is_wanted = self.is_rival & (np.cumsum(self.is_rival, axis=1) <= _K)

    def candidates_needed(self, scores: NDArray[Any]) -> float:
        if not self.is_wanted.any():
            return _K
        order = np.argsort(np.where(self.is_rival, scores, np.inf), axis=1)
        places = np.nonzero(np.take_along_axis(self.is_wanted, order, axis=1))[1]
        worst = np.sort(places)[int(len(places) * (2 * _RECALL - 1)) :]  # steadier than a quantile
        return float(worst.mean() + 1)

    def best_width(self, frame: Frame, axes: NDArray[np.float64], n_rows: int) -> int:
        """The number of leading axes at which scanning and reranking cost least together."""
        widths = np.array([*(w for w in _WIDTHS if w < axes.shape[1]), axes.shape[1]])
        if len(widths) == 1:
            return axes.shape[1]
        n_scanned = 18 * math.sqrt(n_rows)  # typical, centres included
        fixed = costs.project(self.space.row_size, widths) + costs.scan(12, n_scanned, widths)
        each, prices = self.space.rerank_cost + costs.shortlist(2), np.full(len(widths), np.inf)
        for tried in widths <= _USUAL_WIDTH, widths > _USUAL_WIDTH:
            if tried.any() and fixed[tried][0] + _K * each < prices.min():
                needed = self._needs(frame, axes, widths[tried])
                is_beyond_sight = (needed > _DEPTH / 2) & (widths[tried] < widths[-1])
                prices[tried] = np.where(is_beyond_sight, np.inf, fixed[tried] + needed * each)
        return int(widths[prices.argmin()])

    def _needs(self, frame: Frame, axes: NDArray[Any], widths: NDArray[Any]) -> NDArray[Any]:
        """The candidates needed at each width."""
        axes = axes[:, : widths[-1]].astype(np.float32)
        leading = (np.arange(widths[-1])[:, None] < widths).astype(np.float32)

        def gaps_and_tails(ids: NDArray[np.int64]) -> NDArray[np.float32]:
            rows = frame.apply(self.space.rows[ids])
            images = rows @ axes
            tails = squared_lengths(rows)[1:, None] - np.square(images[1:]) @ leading
            return np.stack([np.square(images[1:] - images[0]) @ leading, tails]).T

        by_width = np.stack(self.workers.map(gaps_and_tails, list(self.ids)), axis=1)
        return np.array(
            [
                min(self.candidates_needed(t[..., 0] + w * t[..., 1]) for w in _TAIL_WEIGHTS[:5:2])
                for t in by_width
            ]
        )

    def tune(self, projection: Projection) -> tuple[Projection, float]:
        """The projection with as many passes as queries need, and the best weight of the tails."""
        points, tails, _ = projection.in_chunks(self.space.rows, self.ids.ravel(), self.workers)
        points = points.reshape(*self.ids.shape, -1)
        gaps = np.square(points[:, 1:] - points[:, :1]).sum(axis=2)
        tails = finite_discarded(tails).reshape(self.ids.shape)
        needed = [self.candidates_needed(gaps + w * tails[:, 1:]) for w in _TAIL_WEIGHTS]
        nearest = np.sqrt(np.where(self.is_rival, gaps, np.inf).min(axis=1))
        errors = projection.rounding_error(1) * np.sqrt(squared_lengths(points[:, 0]) + tails[:, 0])
        n_passes = 1 if np.mean(errors > 0.05 * nearest) < 0.02 else 2
        return projection.replace(n_passes=n_passes), _TAIL_WEIGHTS[int(np.argmin(needed))]


def fit_projection(
    space: Space,
    shuffled: NDArray[np.int64],
    n_rows: int,
    n_components: int | None,
    at_random: bool,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Projection, float]:
    """A projection, on principal or random axes, and the weight of what it drops.

    The space may be a sample of the ``n_rows`` to be indexed.
    """
    width = space.row_size
    sample = space.rows[shuffled[-min(max(2**23 // width, 512), 16_384) :]]
    count = min(n_components or min(_WIDTHS[-1], max(2**23 // width, 128)), width, MAX_COMPONENTS)
    half = Workers(max(workers.count // 2, 1))

    def find_axes() -> tuple[Frame, NDArray[np.float64]]:
        frame = Frame.around(sample[: 2**21 // width + 64], space.metric)
        if at_random:
            return frame, random_axes(width, count, rng)
        return frame, principal_axes(frame, sample, count, rng, half)

    # Side by side, as much of either runs on one thread.
    jobs: list[Any] = [find_axes, lambda: ProjectionTuner(space, shuffled, half)]
    (frame, axes), pilot = workers.map(lambda job: job(), jobs)
    pilot.workers = Workers(workers.n_jobs)
    axes = axes[:, : n_components or pilot.best_width(frame, axes, n_rows)]
    return pilot.tune(Projection.onto(frame, axes, rng))


def quick_projection(space: Space, rng: np.random.Generator, workers: Workers) -> Projection:
    """Principal axes that keep nearly all variance, for tight lower bounds without a pilot."""
    width = space.row_size
    size = min(max(2**21 // width, 512), 8192, len(space))
    sample = space.rows[rng.choice(len(space), size, replace=False)]
    frame = Frame.around(sample[:512], space.metric)
    axes = principal_axes(frame, sample, min(width, 512, max(2**22 // width, 64)), rng, workers)
    rows = frame.apply(sample[:512])
    rows /= np.maximum(np.sqrt(squared_lengths(rows)), 1e-30)[:, None]  # an outlier counts once
    kept = np.cumsum(np.square(rows @ axes.astype(np.float32)).sum(axis=0))
    count = 1 + int(np.searchsorted(kept, _KEPT_VARIANCE * squared_lengths(rows).sum()))
    return Projection.onto(frame, axes[:, : round_up(count, 32)], rng)
