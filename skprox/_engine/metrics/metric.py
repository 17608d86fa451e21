"""A metric with its parameters, as a model holds it."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ..storage.records import Record, SavedAs
from ..storage.rows import Rows
from .definition import Definition, Guarantee, HashFamily, Parameter, Params, RowsAre
from .formulas import Distances
from .table import entry_of


class Metric(Record):
    """A metric under its canonical name, or a callable, with its parameters.

    The name is for saving and for messages. Code that depends on the metric asks for a property,
    here or of its ``definition``. Those that a query reads are cached.
    """

    name: str | Callable[..., float]
    params: Params = dataclasses.field(default_factory=dict)

    saved_as = SavedAs("metric", name="name", params="params")

    @functools.cached_property
    def definition(self) -> Definition:
        """Its entry in the table, as that holds under these parameters."""
        return entry_of(self.name).under(self.params)

    def __str__(self) -> str:
        return f"{self.name!r} with parameters {self.params}"

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy or pickle it without its caches, which hold kernels and a lock."""
        return type(self), (self.name, self.params)

    # What it guarantees.

    @property
    def obeys_triangle(self) -> bool:
        """Whether the triangle inequality holds for ``distance ** (1 / degree)``."""
        return Guarantee.TRIANGLE in self.definition.guarantees

    @property
    def can_be_indexed(self) -> bool:
        """Whether it guarantees what every approximate index assumes, or is the inner product.

        The scan clamps scores at zero. Calibration and the projection tuner take a row to be its
        own nearest, and distance zero to mean a duplicate. Projections, embeddings and hash
        functions map queries as they map rows. The inner product has parts of its own for each.
        """
        definition = self.definition
        if self.is_product:
            return True
        return Guarantee.DISSIMILARITY in definition.guarantees and definition.map_queries is None

    @functools.cached_property
    def degree(self) -> int:
        """2 where only the square root of a distance obeys the triangle inequality, else 1."""
        return self.definition.degree

    @functools.cached_property
    def diameter(self) -> float:
        """A radius that holds every row."""
        return self.definition.diameter

    def unbounded_if_whole(self, radii: Any) -> Any:
        """The radii, with inf for any whose ball holds every row: no index then skips one."""
        return np.where(radii >= self.diameter, np.inf, radii)

    # Its geometry.

    @functools.cached_property
    def is_euclidean(self) -> bool:
        """Whether it grows with the Euclidean distance between rows, or their unit vectors."""
        return self.definition.is_euclidean

    @functools.cached_property
    def is_product(self) -> bool:
        """Whether it is the negated inner product, which may be negative and is no distance."""
        return self.definition.is_product

    @functools.cached_property
    def uses_blas(self) -> bool:
        """Whether a scan of dense rows is a matrix product, which no kernel of ours beats."""
        return self.is_euclidean or self.is_product

    @functools.cached_property
    def is_angular(self) -> bool:
        """Whether it grows with the Euclidean distance between unit vectors."""
        return self.is_euclidean and self.definition.rows_are is RowsAre.DIRECTIONS

    @functools.cached_property
    def compares_sets(self) -> bool:
        """Whether it sees only which values are zero."""
        return self.definition.rows_are is RowsAre.SETS

    @functools.cached_property
    def is_precomputed(self) -> bool:
        """Whether a row holds its distances to the fitted rows, one in each column."""
        return self.definition.rows_are is RowsAre.DISTANCES

    @functools.cached_property
    def power(self) -> float | None:
        """The ``p`` of an unweighted Minkowski distance, or of its square."""
        return self.definition.power

    def map_rows(self, rows: Rows) -> Rows:
        """Fitted rows as the vectors that it compares, such as unit vectors for an angle."""
        return self.definition.map_rows(rows)

    def map_queries(self, queries: Rows) -> Rows:
        """Queries as the vectors that it compares with the mapped rows."""
        return (self.definition.map_queries or self.definition.map_rows)(queries)

    def as_length(self, distances: Distances) -> Distances:
        """The Minkowski distances between mapped rows that these stand for, rounded up."""
        return self.definition.as_length(distances)

    # Its distance.

    @functools.cached_property
    def has_formula(self) -> bool:
        """Whether ``measure`` serves it. Other metrics are left to SciPy and scikit-learn."""
        return self.definition.formula is not None

    def measure(self, queries: Rows, rows: Rows) -> Distances:
        """The distance from each query to the row beside it, in NumPy."""
        formula = self.definition.formula
        if formula is None:
            raise TypeError(f"The metric {self} has no formula.")
        return formula(queries, rows)

    def has_kernel(self, is_sparse: bool) -> bool:
        """Whether compiled code measures it between sparse rows, or else between dense ones."""
        kernels = self.definition.kernels
        return kernels is not None and not (is_sparse and kernels.sparse is None)

    @functools.cached_property
    def kernel_code(self) -> int:
        """The number by which kernels that serve several metrics know it."""
        kernels = self.definition.kernels
        if kernels is None:
            raise TypeError(f"The metric {self} has no kernel.")
        return kernels.code

    @property
    def call_lock(self) -> contextlib.AbstractContextManager[Any]:
        """Hold this while computing distances, as a user's function need not be thread-safe."""
        if not self.definition.is_function:
            return contextlib.nullcontext()
        # Unlike a cached property, this gives two threads that come at once the same lock.
        return vars(self).setdefault("_lock", threading.RLock())

    # How it is searched.

    def can_be_hashed(self, is_sparse: bool) -> bool:
        """Whether an index of hashes serves it. Candidates are measured by a kernel."""
        has_family = self.definition.hash_family is not None
        return has_family and self.can_be_indexed and self.has_kernel(is_sparse)

    @property
    def hashed_as(self) -> "Metric":
        """The metric whose hash functions serve it. Large products tend to have small angles."""
        return COSINE if self.is_product else self

    @functools.cached_property
    def hash_family(self) -> HashFamily:
        """The family of hash functions of a metric that can be hashed."""
        family = self.definition.hash_family
        if family is None:
            raise TypeError(f"The metric {self} has no hash family.")
        return family

    @functools.cached_property
    def tree_is_exact(self) -> bool:
        """Whether a tree that accepts this metric gives the answers of a scan."""
        if self.definition.tree_is_exact is not None:
            return self.definition.tree_is_exact(self.params)
        return self.obeys_triangle and self.definition.key_of(Parameter.WEIGHTS) not in self.params


EUCLIDEAN = Metric("euclidean")
COSINE = Metric("cosine")
