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
from .._engine.runtime.threads import chunks
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import RowStore, store_of
from ._kernels.warping import CurveTable

_MOST_SPATIAL_AXES = 3


class Curves(Record):
    """Indexes like an array of rows. No curve is empty."""

    vertices: NDArray[np.floating]  # (all vertices, dim)
    starts: NDArray[np.int64]  # (curves + 1,)

    saved_as = SavedAs("curves", vertices="vertices", starts="starts")

    @classmethod
    def of(cls, vertices: NDArray[Any], lengths: NDArray[Any]) -> "Curves":
        return cls(vertices, np.r_[0, np.cumsum(lengths)].astype(np.int64))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def shape(self) -> tuple[int, int]:
        """The number of curves, and of coordinates of a vertex."""
        return len(self), self.vertices.shape[1]

    @functools.cached_property
    def lengths(self) -> NDArray[np.int64]:
        return np.diff(self.starts)

    @functools.cached_property
    def longest(self) -> int:
        return int(self.lengths.max(initial=1))

    @property
    def table(self) -> CurveTable:
        return CurveTable(self.vertices, self.starts)

    def __getitem__(self, where: Any) -> "Curves":
        starts, lengths = self.starts[:-1][where], self.lengths[where]
        if isinstance(where, slice) and where.step is None and len(starts):
            return self.of(self.vertices[starts[0] : starts[-1] + lengths[-1]], lengths)
        return self.of(self.vertices.take(runs(starts, lengths), axis=0), lengths)

    def parts(self) -> list[slice]:
        """Chunks of about a million values."""
        return chunks(len(self), len(self) * 2**20 // (self.vertices.size + 1))

    def copy(self) -> "Curves":
        return self.replace(vertices=self.vertices.copy())

    def means(self, edges: NDArray[np.int64]) -> NDArray[np.float64]:
        """Each curve's mean vertex from one edge to the next, or the vertex at the edge."""
        sizes = np.maximum(np.diff(edges, axis=1), 1)[..., None]
        places = np.minimum(self.starts[:-1, None] + edges, len(self.vertices))
        # A power of two changes no digit, and keeps the sums finite.
        scale = 2.0 ** self.longest.bit_length()
        padded = np.vstack([self.vertices, self.vertices[:1]], dtype=np.float64) / scale
        sums = np.add.reduceat(padded, places.ravel()).reshape(*edges.shape, -1)[:, :-1]
        return sums / sizes * scale

    def check(self) -> None:
        is_single = self.vertices.dtype == np.float32
        self.expect("vertices", np.float32 if is_single else np.float64, None, None)
        self.expect("starts", np.int64, None)
        ends_agree = self.starts[0] == 0 and self.starts[-1] == len(self.vertices)
        is_ordered = np.all(self.starts[1:] > self.starts[:-1])
        self.require(ends_agree and is_ordered and self.shape[1], "starts and vertices disagree")


class CurveStore(RowStore):
    """The row store of ``Curves``."""

    @property
    def row_size(self) -> int:
        n_values = sum(segment.vertices.size for segment in self.segments)
        return math.ceil(n_values / max(len(self), 1))

    def _stack(self, tables: Sequence[Curves]) -> Curves:
        vertices = np.vstack([table.vertices for table in tables])
        return Curves.of(vertices, np.concatenate([table.lengths for table in tables]))


store_of.register(Curves, CurveStore)


@row_keys.register(Curves)
def _curve_keys(curves: Curves) -> Iterator[bytes]:
    for start, stop in itertools.pairwise(curves.starts.tolist()):
        yield key_of(curves.vertices[start:stop].tobytes())


def from_padded(array: NDArray[Any]) -> Curves:
    """From shape ``(n, length, dim)``."""
    n_curves, length, dim = array.shape
    if not n_curves or not dim:
        raise ValueError(
            f"X must hold a curve, with a coordinate or more. Got shape {array.shape}."
        )
    return _checked(_as_floats(array, "X").reshape(-1, dim), np.full(n_curves, length))


def from_list(curves: Sequence[Any]) -> Curves:
    """From curves of shape ``(length,)`` or ``(length, dim)``."""
    tables: list[NDArray[Any]] = []
    for number, curve in enumerate(curves):
        table = _as_floats(curve, f"Curve {number}")
        if table.ndim not in (1, 2):
            raise ValueError(
                f"Curve {number} must have the shape (length,) or (length, dim). "
                f"Got {table.shape}. For a single curve, pass [curve]."
            )
        if not table.size:
            raise _empty(number)
        tables.append(table.reshape(len(table), -1))
        if tables[-1].shape[1] != tables[0].shape[1]:
            raise ValueError(
                f"Curve {number} has vertices of dimension {tables[-1].shape[1]}, but curve 0 of "
                f"dimension {tables[0].shape[1]}. Each curve must have the shape (length, dim)."
                + transposing_hint(*tables[-1].shape)
            )
    if not tables:
        raise ValueError("X must hold at least one curve. Got none.")
    return _checked(np.concatenate(tables), np.array([len(table) for table in tables]))


def from_columns(columns: list[NDArray[Any]]) -> Curves:
    """From a series of curves, or from a frame with a column of series for each coordinate."""
    if len(columns) == 1:
        return from_list(list(columns[0]))
    return from_list([_side_by_side(row, i) for i, row in enumerate(zip(*columns, strict=True))])


def _side_by_side(channels: Sequence[Any], number: int) -> NDArray[Any]:
    arrays = [_as_floats(channel, f"Curve {number}") for channel in channels]
    if len({array.shape for array in arrays}) > 1 or arrays[0].ndim != 1:
        raise ValueError(
            f"The columns of curve {number} must hold series of one length, one for each "
            f"coordinate. Got the shapes {[array.shape for array in arrays]}."
        )
    return np.column_stack(arrays)


def _as_floats(values: Any, name: str) -> NDArray[Any]:
    try:
        array = np.asarray(values := as_table(values, name))
        if array.dtype.kind == "c":
            raise ValueError("Complex data not supported")
        floats = np.require(
            array, np.float32 if array.dtype == np.float32 else float, ["C", "A", "E"]
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    if may_have_rounded(values, floats):
        require_exact_integers(values, name)
    return floats


def transposing_hint(length: int, dim: int) -> str:
    """Advice for curves whose shape suggests that their channels come first, or else nothing."""
    is_lopsided = dim > _MOST_SPATIAL_AXES and dim >= 2 * length
    if not (is_lopsided or (length == 1 and dim > 1)):
        return ""
    return (
        " If the channels come first, as in aeon and sktime, transpose the curves: "
        "X.transpose(0, 2, 1), or [curve.T for curve in X]."
    )


def _empty(number: Any) -> ValueError:
    return ValueError(f"Curve {number} is empty or all NaN. Every curve needs a vertex.")


def _checked(vertices: NDArray[Any], lengths: NDArray[np.int64]) -> Curves:
    """Without the vertices of NaN that pad a curve's end."""
    curves = Curves.of(vertices, lengths)
    if not lengths.all():
        raise _empty(lengths.argmin())
    if np.isfinite([vertices.min(), vertices.max()]).all():
        return curves
    is_vertex = ~np.isnan(vertices).all(axis=1)
    kept = np.add.reduceat(is_vertex, curves.starts[:-1], dtype=np.int64)
    ends = np.repeat(curves.starts[:-1] + kept, lengths)
    is_bad = ~np.isfinite(vertices).all(axis=1) & (np.arange(len(vertices)) < ends)
    if is_bad.any():
        place = is_bad.argmax()
        number = np.searchsorted(curves.starts, place, side="right") - 1
        raise ValueError(
            f"Curve {number} contains {'NaN' if np.isnan(vertices[place]).any() else 'infinity'} "
            f"at vertex {place - curves.starts[number]}. NaN may only pad the end of a curve: "
            "interpolate or drop the other vertices."
        )
    if not kept.all():
        raise _empty(kept.argmin())
    return Curves.of(vertices[is_vertex], kept)
