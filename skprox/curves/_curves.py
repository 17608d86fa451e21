"""Curves of any lengths, stored end to end, and the forms in which users hold them."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.containers import as_table, may_have_rounded, require_exact_integers
from .._engine.core.duplicates import key_of, row_keys
from .._engine.core.results import runs
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import RowStore, store_of
from ._kernels.warping import CurveArrays

_MAX_SPATIAL_AXES = 3  # so many coordinates are plausible however short the curves are


class Curves(Record):
    """Curves stored end to end: curve ``i`` is ``vertices[starts[i] : starts[i + 1]]``.

    No curve is empty. A slice, a mask or an array of positions selects curves, as it would select
    the rows of an array, so the engine can treat them as its rows.
    """

    vertices: NDArray[np.floating]  # (all vertices, dim), float32 or float64
    starts: NDArray[np.int64]  # (curves + 1,)

    saved_as = SavedAs("curves", vertices="vertices", starts="starts")

    @classmethod
    def of(cls, vertices: NDArray[np.floating], lengths: NDArray[np.integer]) -> "Curves":
        """Cut the vertices into curves of these lengths, without copying them."""
        starts = np.zeros(len(lengths) + 1, np.int64)
        starts[1:] = np.cumsum(lengths, dtype=np.int64)
        return cls(vertices, starts)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def shape(self) -> tuple[int, int]:
        """The number of curves, and of coordinates of a vertex."""
        return len(self), self.vertices.shape[1]

    @functools.cached_property
    def lengths(self) -> NDArray[np.int64]:
        """The number of vertices of each curve."""
        return np.diff(self.starts)

    @functools.cached_property
    def longest(self) -> int:
        """The greatest length, or 1 if there are no curves."""
        return int(self.lengths.max(initial=1))

    @property
    def arrays(self) -> CurveArrays:
        """The form that kernels take."""
        return CurveArrays(self.vertices, self.starts)

    def __getitem__(self, where: slice | NDArray[Any]) -> "Curves":
        """The selected curves. A plain slice shares their vertices, and all else copies them."""
        starts = self.starts[:-1][where]
        is_one_run = isinstance(where, slice) and where.step is None
        if is_one_run and len(starts) == len(self):
            return self  # a small batch is its own chunk at every step, and this keeps its caches
        lengths = self.lengths[where]
        if is_one_run and len(starts):
            vertices = self.vertices[starts[0] : starts[-1] + lengths[-1]]
        else:
            vertices = self.vertices.take(runs(starts, lengths), axis=0)
        return self.of(vertices, lengths)

    def copy(self) -> "Curves":
        """With vertices that share no memory with these."""
        return self.replace(vertices=self.vertices.copy())

    def segment_means(self, edges: NDArray[np.int64]) -> NDArray[np.float64]:
        """The mean vertex of each segment of each curve, with shape ``(curves, segments, dim)``.

        Segment ``s`` of curve ``i`` has its vertices from ``edges[i, s]`` up to, but without,
        ``edges[i, s + 1]``. An empty segment gives the vertex at its edge.
        """
        sizes = np.maximum(np.diff(edges, axis=1), 1)[..., None]
        cuts = np.minimum(self.starts[:-1, None] + edges, len(self.vertices))
        # Dividing by a power of two changes no digit, and keeps the sums finite.
        scale = 2.0 ** self.longest.bit_length()
        # ``reduceat`` wants a row at every cut, even at one that ends the last curve.
        padded = np.vstack([self.vertices, self.vertices[:1]], dtype=np.float64) / scale
        sums = np.add.reduceat(padded, cuts.ravel()).reshape(*edges.shape, -1)
        sums = sums[:, :-1]  # the last runs from a curve's last edge into the next curve
        return sums / sizes * scale

    def check(self) -> None:
        dtype = np.float32 if self.vertices.dtype == np.float32 else np.float64
        self.expect("vertices", dtype, None, None)
        self.expect("starts", np.int64, None)
        ends_agree = self.starts[0] == 0 and self.starts[-1] == len(self.vertices)
        starts_ascend = np.all(self.starts[1:] > self.starts[:-1])
        has_coordinates = self.shape[1] > 0
        self.require(
            ends_agree and starts_ascend and has_coordinates, "starts and vertices disagree"
        )


class CurveStore(RowStore):
    """The row store whose segments are ``Curves``."""

    @property
    def row_size(self) -> int:
        """The mean number of values per curve, rounded up."""
        n_values = sum(segment.vertices.size for segment in self.segments)
        return math.ceil(n_values / max(len(self), 1))

    def _stack(self, tables: Sequence[Curves]) -> Curves:
        vertices = np.vstack([table.vertices for table in tables])
        lengths = np.concatenate([table.lengths for table in tables])
        return Curves.of(vertices, lengths)


store_of.register(Curves, CurveStore)


@row_keys.register(Curves)
def _curve_keys(curves: Curves) -> Iterator[bytes]:
    """Yield a key of each curve's vertices, by which the engine finds duplicates."""
    for start, stop in itertools.pairwise(curves.starts.tolist()):
        yield key_of(curves.vertices[start:stop].tobytes())


# Reading the user's input. Each reader drops the NaN that pads a curve's end, and raises a
# ValueError that names the curve for anything else that is not a finite number.


def from_padded(array: NDArray[Any]) -> Curves:
    """Read an array of shape ``(n, length, dim)``, which is copied only if it must be."""
    n_curves, length, dim = array.shape
    if not n_curves or not dim:
        raise ValueError(
            f"X must hold a curve, with a coordinate or more. Got shape {array.shape}."
        )
    vertices = _as_floats(array, "X").reshape(-1, dim)
    return _validated(vertices, np.full(n_curves, length))


def from_list(curves: Sequence[Any]) -> Curves:
    """Read a sequence of curves, each an array-like of shape ``(length,)`` or ``(length, dim)``."""
    arrays: list[NDArray[np.floating]] = []
    for number, curve in enumerate(curves):
        vertices = _vertices_of(curve, number)
        length, dim = vertices.shape
        if arrays and dim != arrays[0].shape[1]:
            raise ValueError(
                f"Curve {number} has vertices of dimension {dim}, but curve 0 of "
                f"dimension {arrays[0].shape[1]}. Each curve must have the shape (length, dim)."
                + transposing_hint(length, dim)
            )
        arrays.append(vertices)
    if not arrays:
        raise ValueError("X must hold at least one curve. Got none.")
    lengths = np.array([len(vertices) for vertices in arrays])
    return _validated(np.concatenate(arrays), lengths)


def from_columns(columns: list[NDArray[Any]]) -> Curves:
    """Read the columns of a data frame that has one row per curve.

    A lone column holds whole curves. Of several, each holds the series of one coordinate.
    """
    if len(columns) == 1:
        return from_list(list(columns[0]))
    rows = zip(*columns, strict=True)
    return from_list([_join_channels(channels, number) for number, channels in enumerate(rows)])


def transposing_hint(length: int, dim: int) -> str:
    """A sentence to append to a message if this shape suggests that channels come first, or ""."""
    is_wide_and_short = dim > _MAX_SPATIAL_AXES and dim >= 2 * length
    is_one_vertex = length == 1 and dim > 1
    if not (is_wide_and_short or is_one_vertex):
        return ""
    return (
        " If the channels come first, as in aeon and sktime, transpose the curves: "
        "X.transpose(0, 2, 1), or [curve.T for curve in X]."
    )


def _vertices_of(curve: Any, number: int) -> NDArray[np.floating]:
    """One curve of a list as floats of shape ``(length, dim)``. Errors quote its ``number``."""
    array = _as_floats(curve, f"Curve {number}")
    if array.ndim not in (1, 2):
        raise ValueError(
            f"Curve {number} must have the shape (length,) or (length, dim). "
            f"Got {array.shape}. For a single curve, pass [curve]."
        )
    if not array.size:
        raise _empty_curve_error(number)
    return array.reshape(len(array), -1)


def _join_channels(channels: Sequence[Any], number: int) -> NDArray[np.floating]:
    """One curve of shape ``(length, dim)``, from a series for each coordinate."""
    arrays = [_as_floats(channel, f"Curve {number}") for channel in channels]
    shapes = [array.shape for array in arrays]
    if len(set(shapes)) > 1 or arrays[0].ndim != 1:
        raise ValueError(
            f"The columns of curve {number} must hold series of one length, one for each "
            f"coordinate. Got the shapes {shapes}."
        )
    return np.column_stack(arrays)


def _as_floats(values: Any, name: str) -> NDArray[np.floating]:
    """A plain, contiguous and aligned array: float32 if the values are, and else float64.

    Raises for what is not real numbers, and for integers that a float would round.
    """
    try:
        values = as_table(values, name)
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise ValueError("Complex data not supported")
        dtype = np.float32 if array.dtype == np.float32 else np.float64
        floats = np.require(array, dtype, ["C", "A", "E"])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    if may_have_rounded(values, floats):
        require_exact_integers(values, name)
    return floats


def _validated(vertices: NDArray[np.floating], lengths: NDArray[np.int64]) -> Curves:
    """Curves of these lengths, less their padding. Raises unless all are finite and not empty."""
    if not lengths.all():
        raise _empty_curve_error(int(lengths.argmin()))
    curves = Curves.of(vertices, lengths)
    # Any NaN or infinity shows in the extremes, which take no temporary array.
    is_finite = np.isfinite([vertices.min(), vertices.max()]).all()
    return curves if is_finite else _without_padding(curves)


def _without_padding(curves: Curves) -> Curves:
    """Drop the vertices of only NaN at each curve's end, and raise for other NaN or infinity."""
    vertices = curves.vertices
    starts = curves.starts[:-1]
    is_kept = ~np.isnan(vertices).all(axis=1)
    kept_lengths = np.add.reduceat(is_kept, starts, dtype=np.int64)

    # If all padding is at the end, a curve's first ``kept_lengths`` vertices are the kept ones.
    kept_stops = np.repeat(starts + kept_lengths, curves.lengths)
    must_be_finite = np.arange(len(vertices)) < kept_stops
    is_bad = must_be_finite & ~np.isfinite(vertices).all(axis=1)
    if is_bad.any():
        place = is_bad.argmax()
        number = np.searchsorted(curves.starts, place, side="right") - 1
        culprit = "NaN" if np.isnan(vertices[place]).any() else "infinity"
        raise ValueError(
            f"Curve {number} contains {culprit} at vertex {place - starts[number]}. "
            "NaN may only pad the end of a curve: interpolate or drop the other vertices."
        )
    if not kept_lengths.all():
        raise _empty_curve_error(int(kept_lengths.argmin()))
    return Curves.of(vertices[is_kept], kept_lengths)


def _empty_curve_error(number: int) -> ValueError:
    return ValueError(f"Curve {number} is empty or all NaN. Every curve needs a vertex.")
