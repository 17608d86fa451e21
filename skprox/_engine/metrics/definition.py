"""What an entry of the table of metrics may declare.

Every default is the cautious one. An entry with a name, its guarantees and a NumPy formula is
complete: it gets exact search over dense rows. Each further field opens a faster route.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..storage.rows import Rows
from .formulas import Distances, unchanged

Params = dict[str, Any]


class Guarantee(enum.Flag):
    """What holds for all rows under a metric, so that a method may rely on it."""

    NOTHING = 0
    NON_NEGATIVE = enum.auto()
    OWN_NEAREST = enum.auto()  # no row is nearer to a row than it is itself
    ZERO_MEANS_DUPLICATE = enum.auto()  # no query can tell two rows at distance zero apart
    TRIANGLE = enum.auto()  # the triangle inequality, for the distance's root of its ``degree``

    DISSIMILARITY = NON_NEGATIVE | OWN_NEAREST | ZERO_MEANS_DUPLICATE
    TRUE_DISTANCE = DISSIMILARITY | TRIANGLE


class RowsAre(enum.Enum):
    """What a metric sees in a row, which decides how rows are validated, stored and sketched."""

    NUMBERS = enum.auto()
    DIRECTIONS = enum.auto()  # a row's length does not matter
    SETS = enum.auto()  # only whether a value is zero matters
    CATEGORIES = enum.auto()  # only whether two values are equal matters
    DISTANCES = enum.auto()  # column ``i`` holds the distance to the fitted row ``i``


class Parameter(enum.Enum):
    """The kinds of value in ``metric_params``. ``_base.metric_params`` checks each kind."""

    FLAG = enum.auto()
    NUMBER = enum.auto()
    POWER = enum.auto()  # which the estimators' own parameter ``p`` may give too
    WEIGHTS = enum.auto()  # one for each column
    VARIANCES = enum.auto()  # one for each column; required
    INVERSE_COVARIANCE = enum.auto()  # required, unless the covariance is given
    COVARIANCE = enum.auto()  # stored as its inverse


class HashFamily(enum.Enum):
    """The families of locality-sensitive hash functions, which ``lsh.families`` implements."""

    LINES = "lines"  # buckets along random lines with p-stable coordinates
    HYPERPLANES = "hyperplanes"  # the side of a random hyperplane
    GRID = "grid"  # the cell of a randomly shifted grid
    SAMPLING = "sampling"  # the value in a random column
    MINHASH = "minhash"  # the first member of a set in a random order

    @property
    def has_width(self) -> bool:
        """Whether its buckets have a width, which must be tuned to the data."""
        return self in (HashFamily.LINES, HashFamily.GRID)

    @property
    def projects(self) -> bool:
        """Whether it multiplies rows by a random matrix."""
        return self in (HashFamily.LINES, HashFamily.HYPERPLANES)


class Bounds(enum.Enum):
    """How a scan rules rows out before it measures the rest. ``exact`` implements each way."""

    DISTANCES = enum.auto()  # it has no shortcut, and computes every distance
    PRODUCTS = enum.auto()  # by a matrix product of the mapped rows
    CHORDS = enum.auto()  # by Euclidean distances between rows mapped onto the unit sphere
    SHARED_COLUMNS = enum.auto()  # by matrix products that leave missing values out


class PostingForm(enum.Enum):
    """How a distance between sparse rows follows from the columns that they share."""

    SQUARES = enum.auto()  # squared norms, less twice the inner product
    ANGLES = enum.auto()  # one, less the inner product of unit vectors
    SETS = enum.auto()  # from the sizes of two sets and of their intersection
    POWERS = enum.auto()  # sums of p-th powers, less a correction for each shared column
    PRODUCTS = enum.auto()  # the negated inner product


class BallTreeUse(enum.Enum):
    """Whether scikit-learn's ball tree knows a metric by its name, and is worth choosing for it."""

    REFUSED = enum.auto()
    ON_REQUEST = enum.auto()
    PREFERRED = enum.auto()  # ``algorithm="auto"`` takes it in few dimensions


class Kernels(NamedTuple):
    """A metric's compiled distances for each form of rows.

    They take the arguments of ``measure_dense``, ``measure_sparse`` and ``measure_bits`` in
    ``_kernels.norms``, and may lie in any kernel module.
    """

    dense: Callable[..., None]
    sparse: Callable[..., None] | None = None
    packed: Callable[..., None] | None = None
    code: int = 0  # is passed to them, so that several metrics can share a kernel
    # Like ``measure_sparse_sets``. It replaces ``sparse`` where each column can have a flag.
    sparse_sets: Callable[..., None] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Definition:
    """All that is known of one metric."""

    # Names and parameters.
    name: str  # canonical: it is saved with a model
    _: dataclasses.KW_ONLY
    aliases: tuple[str, ...] = ()
    parameters: Mapping[str, Parameter] = dataclasses.field(default_factory=dict)
    # Checked parameters to the name and parameters that are stored, where those differ.
    stored_as: Callable[[Params], tuple[str, Params]] | None = None
    # The entry and its parameters to the definition that holds under them. Without this hook, any
    # parameter leaves the metric to SciPy or scikit-learn.
    specialise: Callable[["Definition", Params], "Definition"] | None = None

    # What it guarantees.
    guarantees: Guarantee
    degree: int = 1  # 2 for a squared distance, whose root obeys the triangle inequality
    diameter: float = math.inf  # a radius that holds every row

    # The rows that it takes.
    rows_are: RowsAre = RowsAre.NUMBERS
    columns: tuple[str, ...] = ()  # what each column holds, if their number is fixed
    allows_nan: bool = False
    scans_sparse: bool = False  # whether sparse rows can be searched without a kernel

    # Its geometry. The maps give the vectors that it compares, where it sees directions, sets or
    # points on a sphere in the rows. Bounds, trees, postings, hashes and projections work on those.
    map_rows: Callable[[Rows], Rows] = unchanged
    map_queries: Callable[[Rows], Rows] | None = None  # None: as rows
    as_length: Callable[[Distances], Distances] = unchanged  # to a distance between those vectors
    # Whether it grows with their Euclidean distance, and the IVF index's kernels know its code.
    is_euclidean: bool = False
    is_product: bool = False  # whether it is the negated inner product of the rows
    power: float | None = None  # the ``p`` of an unweighted Minkowski distance, or of its square

    # Its distance. A metric with neither a formula nor a name in SciPy is left to scikit-learn.
    formula: Callable[[Rows, Rows], Distances] | None = None
    scipy_name: str | None = None  # in ``cdist``, which a scan prefers to the formula
    kernels: Kernels | None = None
    is_function: bool = False  # whether a user's callable computes it
    is_ratio: bool = False  # then SciPy gives NaN only for 0 / 0, between two rows of zeros
    is_quadratic_form: bool = False  # then a pair costs the square of the width
    raises_powers: bool = False  # by a general exponent, which is slow and overflows readily

    # How it is searched.
    hash_family: HashFamily | None = None
    bounds: Bounds = Bounds.DISTANCES
    postings: PostingForm | None = None  # needs a sparse kernel
    ball_tree: BallTreeUse = BallTreeUse.REFUSED
    # Whether a ball tree gives the answers of a scan under these parameters. Without this hook, it
    # does if the triangle inequality holds and there are no weights, which trees do not take.
    tree_is_exact: Callable[[Params], bool] | None = None

    def replace(self, **changes: Any) -> "Definition":
        return dataclasses.replace(self, **changes)

    def key_of(self, kind: Parameter) -> str | None:
        """The name of its parameter of this kind, if it has one."""
        return next((key for key, own in self.parameters.items() if own is kind), None)

    def under(self, params: Params) -> "Definition":
        """The definition that holds with these parameters, which need not be checked yet."""
        if self.specialise is not None:
            return self.specialise(self, params)
        return self.left_to_libraries() if params else self

    def left_to_libraries(self) -> "Definition":
        """The metric without our formulas, kernels and bounds, which know no parameters."""
        takes_weights = self.key_of(Parameter.WEIGHTS) is not None
        guarantees = self.guarantees
        if self.degree != 1:  # nothing will take the root
            guarantees &= ~Guarantee.TRIANGLE
        return self.replace(
            guarantees=guarantees,
            degree=1,
            diameter=math.inf,
            scans_sparse=self.scans_sparse and not takes_weights,  # only SciPy weighs columns
            map_rows=unchanged,
            map_queries=None,
            as_length=unchanged,
            is_euclidean=False,
            is_product=False,
            power=None,
            formula=None,
            kernels=None,
            hash_family=None,
            bounds=Bounds.DISTANCES,
            postings=None,
        )
