"""The few points per curve from which exact search takes its coarse lower bounds."""

import numpy as np
from numpy.typing import NDArray

from .._engine.runtime.memory import round_up
from .._engine.runtime.threads import chunks
from .._engine.storage.records import Record, SavedAs
from .._kernels.simd.isa import LANES
from ._curves import Curves
from ._kernels.envelopes import N_CORNERS, N_ENDS, Summaries

# More segments make the bound tighter, but it is computed for every curve on every query.
_VERTICES_PER_SEGMENT = 8
_MAX_SEGMENTS = 16
_N_FIXED_POINTS = N_ENDS + N_CORNERS  # of a summary, besides one mean per segment
_VALUES_AT_ONCE = 2**20  # bounds the copies that summarising makes


class CurveSummaries(Record):
    """Each curve's ends, segment means (PAA) and bounding box, in tiles of 16 curves.

    Curves that are summarised together are sorted by length, so that those of a tile can share an
    envelope of the query. The fields are those of ``Summaries``, the form that the kernel takes.
    """

    points: NDArray[np.float64]  # (tiles, segments + 4, dim, 16)
    length_ranges: NDArray[np.int64]  # (tiles, 2): the least and the greatest length
    ids: NDArray[np.int32]  # (16 * tiles,), with -1 for an unused lane

    saved_as = SavedAs("curve_summaries", points="points", length_ranges="lengths", ids="ids")

    @classmethod
    def of(cls, curves: Curves) -> "CurveSummaries":
        """The summaries of all these curves, with as many segments as suit their mean length."""
        mean_length = len(curves.vertices) // len(curves)
        n_segments = min(mean_length // _VERTICES_PER_SEGMENT, _MAX_SEGMENTS)
        return cls._tiled(curves, max(n_segments, 1), first_id=0)

    @classmethod
    def _tiled(cls, curves: Curves, n_segments: int, first_id: int) -> "CurveSummaries":
        """The summaries of curves whose ids count up from ``first_id``."""
        n_curves, dim = curves.shape
        n_points = n_segments + _N_FIXED_POINTS
        by_length = np.argsort(curves.lengths, kind="stable")
        # Unused lanes repeat the longest curve, which leaves their tile's range of lengths alone.
        n_unused = round_up(n_curves, LANES) - n_curves
        tiles = np.pad(by_length, (0, n_unused), mode="edge").reshape(-1, LANES)

        points = np.empty((len(tiles), n_points, dim, LANES))
        tiles_at_once = len(tiles) * _VALUES_AT_ONCE // curves.vertices.size
        for part in chunks(len(tiles), tiles_at_once):
            by_curve = _summary_points(curves[tiles[part].ravel()], n_segments)
            points[part] = np.moveaxis(by_curve.reshape(-1, LANES, n_points, dim), 1, 3)

        length_ranges = curves.lengths[tiles[:, [0, -1]]]
        ids = np.pad(by_length + first_id, (0, n_unused), constant_values=-1)
        return cls(points, length_ranges, ids.astype(np.int32))

    @property
    def n_segments(self) -> int:
        return self.points.shape[1] - _N_FIXED_POINTS

    @property
    def arrays(self) -> Summaries:
        """The form that the kernel takes."""
        return Summaries(self.points, self.length_ranges, self.ids)

    def extended(self, curves: Curves, first: int) -> "CurveSummaries":
        """With summaries of ``curves[first:]`` too, where the earlier curves have theirs already.

        If the last tile has unused lanes and holds just the latest curves, it is made anew with
        the added ones. Otherwise curves that are added one by one would get a tile each.
        """
        last_tile = self.ids[-LANES:]
        last_ids = last_tile[last_tile >= 0]
        n_kept = len(self.points)
        if len(last_ids) < LANES and last_ids.min() == first - len(last_ids):
            first -= len(last_ids)
            n_kept -= 1
        added = self._tiled(curves[first:], self.n_segments, first)
        return CurveSummaries(
            points=np.concatenate([self.points[:n_kept], added.points]),
            length_ranges=np.concatenate([self.length_ranges[:n_kept], added.length_ranges]),
            ids=np.concatenate([self.ids[: n_kept * LANES], added.ids]),
        )

    def check_against(self, curves: Curves) -> None:
        """Raise if loaded summaries cannot be those of these curves."""
        self.expect("points", np.float64, None, None, curves.shape[1], LANES)
        self.expect("length_ranges", np.int64, len(self.points), 2)
        self.expect("ids", np.int32, LANES * len(self.points))
        shortest, longest = self.length_ranges.T
        lengths_fit = np.all((shortest >= 1) & (shortest <= longest) & (longest <= curves.longest))
        ids_fit = np.count_nonzero(self.ids >= 0) == len(curves) > self.ids.max(initial=0)
        self.require(
            self.n_segments >= 0 and lengths_fit and ids_fit,
            "they are not those of the fitted curves",
        )


def _summary_points(curves: Curves, n_segments: int) -> NDArray[np.float64]:
    """Each curve's first vertex, segment means, last vertex and two corners, in that order.

    The shape is ``(curves, n_segments + 4, dim)``. Segments divide the inner vertices evenly, at
    the places that ``_kernels.envelopes`` assumes.
    """
    vertices = curves.vertices
    starts = curves.starts[:-1]
    lengths = curves.lengths[:, None]
    n_inner = np.maximum(lengths - N_ENDS, 0)
    edges = 1 + n_inner * np.arange(n_segments + 1) // n_segments
    means = curves.segment_means(np.minimum(edges, lengths - 1))

    firsts = vertices[starts]
    lasts = vertices[curves.starts[1:] - 1]
    lows = np.minimum.reduceat(vertices, starts)
    highs = np.maximum.reduceat(vertices, starts)
    return np.hstack([firsts[:, None], means, lasts[:, None], lows[:, None], highs[:, None]])
