"""Metrics, and true distances between given pairs of rows in NumPy."""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._kernels.distances import PARALLEL, SMALL_ANGLE
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows

ANGULAR = frozenset({"cosine", "correlation"})
EUCLIDEAN_FAMILY = ANGULAR | {"euclidean", "sqeuclidean"}
_POWERS = {"manhattan": 1.0, "euclidean": 2.0, "sqeuclidean": 2.0, "chebyshev": np.inf}
# These see only whether a value is zero.
BOOLEAN = frozenset({"dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule"})
_DIAMETERS = {"cosine": 2.0, "correlation": 2.0, "hamming": 1.0, "jaccard": 1.0, "haversine": np.pi}
CHORD_ROUNDING = 1e-14  # of a distance between two points on the unit sphere


class Metric(Record):
    """A metric under its one canonical name, or a callable."""

    name: str | Callable[..., float]
    params: dict[str, Any] = dataclasses.field(default_factory=dict)

    saved_as = SavedAs("metric", name="name", params="params")

    @functools.cached_property
    def is_euclidean(self) -> bool:
        """Whether it grows with the Euclidean distance between rows, or their unit vectors."""
        return isinstance(self.name, str) and self.name in EUCLIDEAN_FAMILY and not self.params

    @functools.cached_property
    def is_angular(self) -> bool:
        return self.is_euclidean and self.name in ANGULAR

    @functools.cached_property
    def power(self) -> float | None:
        """The ``p`` of an unweighted Minkowski distance, or of its square."""
        if self.name == "minkowski" and self.params.get("w") is None:
            return float(self.params["p"])
        return _POWERS.get(self.name) if isinstance(self.name, str) and not self.params else None

    @functools.cached_property
    def has_formula(self) -> bool:
        """Whether ``measure`` serves it. Other metrics are left to SciPy and scikit-learn."""
        is_special = self.name in ("haversine", "nan_euclidean")
        return is_special or self.is_angular or self.power is not None

    @functools.cached_property
    def diameter(self) -> float:
        """A radius that holds every row."""
        return np.inf if callable(self.name) or self.params else _DIAMETERS.get(self.name, np.inf)

    @property
    def call_lock(self) -> contextlib.AbstractContextManager[Any]:
        """Hold this while computing distances, as a user's function need not be thread-safe."""
        if not callable(self.name):
            return contextlib.nullcontext()
        return vars(self).setdefault("_lock", threading.RLock())

    def is_missing(self, rows: NDArray[Any]) -> NDArray[np.bool_]:
        """The cells that ``nan_euclidean`` leaves out."""
        return np.isnan(rows) | (rows == self.params.get("missing_values", np.nan))

    @property
    def degree(self) -> int:
        """2 where only the square root of a distance obeys the triangle inequality, else 1."""
        return 2 if self.is_euclidean and self.name != "euclidean" else 1

    def as_length(self, distances: NDArray[np.float64]) -> NDArray[np.float64]:
        """The Minkowski distance that a distance stands for, between unit vectors for angles."""
        if self.is_angular:
            return np.sqrt(2 * distances + 1e-14)  # ``1 - cos`` is only that precise
        if self.name == "haversine":
            return 2 * np.sin(np.minimum(distances, np.pi) / 2) + CHORD_ROUNDING
        is_squared = self.name == "sqeuclidean" or (self.has_formula and self.params.get("squared"))
        return np.sqrt(distances + 1e-300) if is_squared else distances

    def measure(self, left: Rows, right: Rows) -> NDArray[np.float64]:
        """The distance of each left row to the right row beside it."""
        if self.is_angular:
            return self._angles(left, right)
        if self.name == "haversine":
            return _arcs(left.astype(np.float64), right.astype(np.float64))
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = left.astype(np.float64) - right
            if self.name == "nan_euclidean":
                return self._norms_of_shared(gaps, self.is_missing(left) | self.is_missing(right))
            return self._norms(gaps)

    def _angles(self, left: Rows, right: Rows) -> NDArray[np.float64]:
        centre = self.name == "correlation"
        left, right = tamed(left, centre)[0], tamed(right, centre)[0]
        left_squares = _row_sums(left * left)
        right_squares = _row_sums(right * right)
        squares = left_squares * right_squares
        cosines = _row_sums(left * right) / np.sqrt(np.where(squares > 0, squares, 1))
        distances = np.clip(1 - cosines, 0, 2)
        if len(small := np.flatnonzero(distances < SMALL_ANGLE)):
            gaps = _scaled(left[small], 1 / np.sqrt(left_squares[small]))
            gaps = gaps - _scaled(right[small], 1 / np.sqrt(right_squares[small]))
            halves = _row_sums(gaps * gaps) / 2
            distances[small] = np.where(halves > PARALLEL, halves, 0)
        return distances

    def _norms_of_shared(self, gaps: Rows, is_missing: NDArray[np.bool_]) -> NDArray[np.float64]:
        """Over the columns that both rows have, scaled up to all. Infinite if there are none."""
        n_shared = gaps.shape[1] - np.count_nonzero(is_missing, axis=1)
        weights = gaps.shape[1] / np.maximum(n_shared, 1)
        gaps, units = tamed(np.where(is_missing, 0, gaps))
        squares = _row_sums(gaps * gaps) * weights
        norms = squares * units * units if self.params.get("squared") else np.sqrt(squares) * units
        return np.where(n_shared > 0, norms, np.inf)

    def _norms(self, gaps: Rows) -> NDArray[np.float64]:
        power = self.power or 2.0
        if power == np.inf:
            return _row_peaks(gaps)
        sums = _row_sums(gaps * gaps if power == 2 else abs(gaps) ** power)
        if power == 1 or self.name == "sqeuclidean":
            return sums
        norms = sums ** (1 / power)
        unsafe = np.flatnonzero(~((sums > 1e-280) & (sums < 1e280)))
        if len(unsafe):
            gaps, units = tamed(gaps[unsafe])
            norms[unsafe] = _row_sums(abs(gaps) ** power) ** (1 / power) * units
        return norms


EUCLIDEAN = Metric("euclidean")


def _arcs(left: NDArray[np.float64], right: NDArray[np.float64]) -> NDArray[np.float64]:
    """The haversine formula, on latitudes and longitudes."""
    north, east = np.square(np.sin((left - right) / 2)).T
    haversines = north + np.cos(left[:, 0]) * np.cos(right[:, 0]) * east
    return 2 * np.arcsin(np.sqrt(np.clip(haversines, 0, 1)))


def on_unit_sphere(rows: NDArray[Any]) -> NDArray[np.float64]:
    """Latitudes and longitudes as points whose Euclidean distance grows with the haversine one."""
    latitudes, longitudes = rows.astype(np.float64).T
    radii = np.cos(latitudes)
    return np.column_stack(
        [radii * np.cos(longitudes), radii * np.sin(longitudes), np.sin(latitudes)]
    )


def least_eigenvalue(matrix: NDArray[np.float64]) -> float:
    """Of a quadratic form that is scaled to a unit diagonal, so that no column's unit matters."""
    scales = np.sqrt(np.abs(np.diagonal(matrix)))
    scales = np.where(scales > 0, scales, 1)
    scaled = matrix / scales / scales[:, None]
    return float(np.linalg.eigvalsh((scaled + scaled.T) / 2)[0])


def _row_sums(rows: Rows) -> NDArray[np.float64]:
    if not sparse.issparse(rows) and rows.shape[1] < 8:  # NumPy is slow along a short axis
        return sum(rows.T[1:], rows[:, 0].copy())
    return np.asarray(rows.sum(axis=1)).ravel()


def _row_peaks(rows: Rows) -> NDArray[np.float64]:
    peaks = abs(rows).max(axis=1)
    return peaks.toarray().ravel() if sparse.issparse(peaks) else peaks


def _scaled(rows: Rows, factors: NDArray[np.float64]) -> Rows:
    if not sparse.issparse(rows):
        return rows * factors[:, None]
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)


def tamed(rows: Rows, centre: bool = False) -> tuple[Rows, NDArray[np.float64]]:
    """Float64 rows divided by powers of two so that squares are safe, and those divisors."""
    rows = rows.astype(np.float64, copy=False)
    units = np.ldexp(1.0, np.clip(np.frexp(_row_peaks(rows))[1], -1000, 1000))
    rows = _scaled(rows, 1 / units)
    if centre:
        rows -= rows[:, :1].copy()  # leaves a constant row exactly zero
        rows -= rows.mean(axis=1, keepdims=True)
    return rows, units


def members(rows: Rows) -> Rows:
    """Rows as sets: sparse, with a one for each value that is not zero."""
    return sparse.csr_array(rows != 0).astype(np.float32)


def squared_lengths(rows: Rows) -> NDArray[Any]:
    return _row_sums(rows * rows) if sparse.issparse(rows) else np.einsum("ij,ij->i", rows, rows)


def unit_vectors(rows: Rows, metric: Metric) -> Rows:
    """The float64 directions that an angular metric compares. A row that has none becomes zero."""
    rows = tamed(rows, centre=metric.name == "correlation")[0]
    lengths = np.sqrt(squared_lengths(rows))
    return _scaled(rows, 1 / np.where(lengths > 0, lengths, 1))


def peak(rows: Rows) -> float:
    """The largest magnitude, whatever is NaN."""
    values = rows.data if sparse.issparse(rows) else rows
    most = float(values.max(initial=0))
    if math.isnan(most):
        return float(np.nanmax(np.abs(values), initial=0))
    return max(most, -float(values.min(initial=0)))


def narrow_indices(rows: Rows) -> Rows:
    """A CSR array with 32-bit indices where they fit, as much of scikit-learn takes no others."""
    fits = max(*rows.shape, rows.nnz) <= np.iinfo(np.int32).max
    dtype = np.int32 if fits else np.int64
    rows.indices = rows.indices.astype(dtype, copy=False)
    rows.indptr = rows.indptr.astype(dtype, copy=False)
    return rows


def on_used_columns(left: Rows, right: Rows) -> tuple[Rows, Rows]:
    """Two sets of sparse rows without the columns that neither uses, where those are most.

    SciPy's products take memory for every column, and hashed features may have 2**32 of them.
    """
    if left.shape[1] <= 4 * (left.nnz + right.nnz):
        return narrow_indices(left), narrow_indices(right)
    used, places = np.unique(np.r_[left.indices, right.indices], return_inverse=True)

    def narrowed(rows: Rows, columns: NDArray[Any]) -> Rows:
        shape = rows.shape[0], max(len(used), 1)
        return narrow_indices(sparse.csr_array((rows.data, columns, rows.indptr), shape))

    return narrowed(left, places[: left.nnz]), narrowed(right, places[left.nnz :])
