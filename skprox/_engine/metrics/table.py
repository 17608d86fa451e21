"""The table of metrics: the one place that knows a metric by its name.

To add a metric, add an entry to ``METRICS``. ``definition.Definition`` lists what it may declare.
The names that estimators accept, the lists in error messages, hashing, embedding and exact search
all follow from the entry.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels import distances, norms
from . import formulas
from .definition import (
    BallTreeUse,
    Bounds,
    Definition,
    Guarantee,
    HashFamily,
    Kernels,
    Parameter,
    Params,
    PostingForm,
    RowsAre,
)
from .row_math import least_eigenvalue

MAX_COMPILED_POWER = 8  # beyond it, float32 bounds on sparse rows say nothing
MAX_HASHED_POWER = 2  # no p-stable distribution exists beyond it
_WELL_CONDITIONED = 1e-9  # a least eigenvalue at which no squared distance rounds below zero
_WEIGHTED = {"w": Parameter.WEIGHTS}


# Hooks, for the entries that depend on their parameters.


def _euclidean_stored_as(params: Params) -> tuple[str, Params]:
    return "sqeuclidean" if params.get("squared") else "euclidean", {}


def _specialise_minkowski(entry: Definition, params: Params) -> Definition:
    """Weights leave it to SciPy. Otherwise ``p`` decides which routes are open."""
    p = float(params["p"])
    if p < 1:
        entry = entry.replace(guarantees=Guarantee.DISSIMILARITY, ball_tree=BallTreeUse.REFUSED)
    if params.get("w") is not None:
        return entry.left_to_libraries()
    return entry.replace(
        power=p,
        formula=partial(formulas.minkowski, p=p),
        kernels=entry.kernels if 1 <= p <= MAX_COMPILED_POWER else None,
        hash_family=entry.hash_family if p <= MAX_HASHED_POWER else None,
    )


def _specialise_nan_euclidean(entry: Definition, params: Params) -> Definition:
    entry = entry.replace(formula=partial(formulas.nan_euclidean, params=params))
    return entry.replace(as_length=formulas.root_of_square) if params.get("squared") else entry


def _minkowski_tree_is_exact(params: Params) -> bool:
    is_weighted_maximum = params.get("w") is not None and params["p"] == math.inf
    return params["p"] >= 1 and not is_weighted_maximum


def _is_well_conditioned(params: Params) -> bool:
    if "VI" not in params:
        return True
    return least_eigenvalue(np.asarray(params["VI"], np.float64)) > _WELL_CONDITIONED


def _measure_euclidean(
    rows: NDArray[Any], queries: NDArray[Any], code: int, power: float, *arrays: NDArray[Any]
) -> None:
    """Call the dense kernel of the Euclidean family and the inner product. It takes no power."""
    distances.measure(rows, queries, code, *arrays)


def _by_name(*entries: Definition) -> dict[str, Definition]:
    return {entry.name: entry for entry in entries}


METRICS = _by_name(
    # The Euclidean family, which the IVF index serves directly.
    Definition(
        "euclidean",
        aliases=("l2",),
        parameters={"squared": Parameter.FLAG},
        stored_as=_euclidean_stored_as,
        guarantees=Guarantee.TRUE_DISTANCE,
        scans_sparse=True,
        is_euclidean=True,
        power=2.0,
        formula=partial(formulas.minkowski, p=2.0),
        kernels=Kernels(_measure_euclidean, norms.measure_sparse, code=distances.EUCLIDEAN),
        hash_family=HashFamily.LINES,
        bounds=Bounds.PRODUCTS,
        postings=PostingForm.SQUARES,
        ball_tree=BallTreeUse.ON_REQUEST,
    ),
    Definition(
        "sqeuclidean",
        parameters=_WEIGHTED,
        guarantees=Guarantee.TRUE_DISTANCE,
        degree=2,
        scans_sparse=True,
        as_length=formulas.root_of_square,
        is_euclidean=True,
        power=2.0,
        formula=formulas.squared_euclidean,
        scipy_name="sqeuclidean",
        kernels=Kernels(_measure_euclidean, norms.measure_sparse, code=distances.SQEUCLIDEAN),
        hash_family=HashFamily.LINES,
        bounds=Bounds.PRODUCTS,
        postings=PostingForm.SQUARES,
    ),
    Definition(
        "cosine",
        guarantees=Guarantee.TRUE_DISTANCE,
        degree=2,
        diameter=2.0,
        rows_are=RowsAre.DIRECTIONS,
        scans_sparse=True,
        map_rows=formulas.directions,
        as_length=formulas.chord_of_cosine,
        is_euclidean=True,
        formula=formulas.cosine,
        scipy_name="cosine",
        kernels=Kernels(_measure_euclidean, norms.measure_sparse, code=distances.COSINE),
        hash_family=HashFamily.HYPERPLANES,
        bounds=Bounds.PRODUCTS,
        postings=PostingForm.ANGLES,
    ),
    Definition(
        "correlation",
        parameters=_WEIGHTED | {"centered": Parameter.FLAG},
        guarantees=Guarantee.TRUE_DISTANCE,
        degree=2,
        diameter=2.0,
        rows_are=RowsAre.DIRECTIONS,
        map_rows=partial(formulas.directions, centre=True),
        as_length=formulas.chord_of_cosine,
        is_euclidean=True,
        formula=partial(formulas.cosine, centre=True),
        scipy_name="correlation",
        kernels=Kernels(_measure_euclidean, code=distances.CORRELATION),
        hash_family=HashFamily.HYPERPLANES,
        bounds=Bounds.PRODUCTS,
    ),
    # No distance at all: it may be negative, and a longer row may beat a row itself.
    Definition(
        "inner_product",
        guarantees=Guarantee.NOTHING,
        scans_sparse=True,
        is_product=True,
        formula=formulas.negated_product,
        kernels=Kernels(_measure_euclidean, norms.measure_sparse, code=distances.INNER_PRODUCT),
        bounds=Bounds.PRODUCTS,
        postings=PostingForm.PRODUCTS,
    ),
    # Other norms.
    Definition(
        "manhattan",
        aliases=("l1", "cityblock"),
        guarantees=Guarantee.TRUE_DISTANCE,
        scans_sparse=True,
        power=1.0,
        formula=partial(formulas.minkowski, p=1.0),
        scipy_name="cityblock",
        kernels=Kernels(norms.measure_dense, norms.measure_sparse, code=distances.MANHATTAN),
        hash_family=HashFamily.GRID,
        postings=PostingForm.POWERS,
        ball_tree=BallTreeUse.ON_REQUEST,
    ),
    Definition(
        "minkowski",
        aliases=("p",),
        parameters={"p": Parameter.POWER} | _WEIGHTED,
        specialise=_specialise_minkowski,
        guarantees=Guarantee.TRUE_DISTANCE,
        scipy_name="minkowski",
        kernels=Kernels(norms.measure_dense, norms.measure_sparse, code=distances.MINKOWSKI),
        raises_powers=True,
        hash_family=HashFamily.LINES,
        postings=PostingForm.POWERS,
        ball_tree=BallTreeUse.PREFERRED,
        tree_is_exact=_minkowski_tree_is_exact,
    ),
    Definition(
        "chebyshev",
        aliases=("infinity",),
        parameters=_WEIGHTED,
        guarantees=Guarantee.TRUE_DISTANCE,
        power=math.inf,
        formula=partial(formulas.minkowski, p=math.inf),
        scipy_name="chebyshev",
        ball_tree=BallTreeUse.ON_REQUEST,
    ),
    Definition(
        "seuclidean",
        parameters={"V": Parameter.VARIANCES},
        guarantees=Guarantee.TRUE_DISTANCE,
        scipy_name="seuclidean",
        ball_tree=BallTreeUse.PREFERRED,
    ),
    Definition(
        "mahalanobis",
        parameters={"V": Parameter.COVARIANCE, "VI": Parameter.INVERSE_COVARIANCE},
        guarantees=Guarantee.TRUE_DISTANCE,
        scipy_name="mahalanobis",
        is_quadratic_form=True,
        ball_tree=BallTreeUse.PREFERRED,
        tree_is_exact=_is_well_conditioned,
    ),
    # Other distances between numbers.
    Definition(
        "canberra",
        parameters=_WEIGHTED,
        guarantees=Guarantee.TRUE_DISTANCE,
        scipy_name="canberra",
        ball_tree=BallTreeUse.PREFERRED,
    ),
    Definition(
        "braycurtis",
        parameters=_WEIGHTED,
        guarantees=Guarantee.DISSIMILARITY,
        scipy_name="braycurtis",
        is_ratio=True,
        ball_tree=BallTreeUse.ON_REQUEST,
    ),
    Definition(
        "haversine",
        guarantees=Guarantee.TRUE_DISTANCE,
        diameter=math.pi,
        columns=("latitude", "longitude in radians"),
        map_rows=formulas.on_unit_sphere,
        as_length=formulas.chord_of_arc,
        formula=formulas.haversine,
        bounds=Bounds.CHORDS,
        ball_tree=BallTreeUse.PREFERRED,
    ),
    Definition(
        "nan_euclidean",
        parameters={
            "missing_values": Parameter.NUMBER,
            "squared": Parameter.FLAG,
            "copy": Parameter.FLAG,
        },
        specialise=_specialise_nan_euclidean,
        guarantees=Guarantee.NON_NEGATIVE | Guarantee.OWN_NEAREST,
        allows_nan=True,
        bounds=Bounds.SHARED_COLUMNS,
    ),
    # Categories and sets.
    Definition(
        "hamming",
        parameters=_WEIGHTED,
        guarantees=Guarantee.TRUE_DISTANCE,
        diameter=1.0,
        rows_are=RowsAre.CATEGORIES,
        scipy_name="hamming",
        kernels=Kernels(norms.measure_dense, packed=norms.measure_bits, code=distances.HAMMING),
        hash_family=HashFamily.SAMPLING,
        ball_tree=BallTreeUse.ON_REQUEST,
    ),
    Definition(
        "jaccard",
        parameters=_WEIGHTED,
        guarantees=Guarantee.TRUE_DISTANCE,
        diameter=1.0,
        rows_are=RowsAre.SETS,
        scans_sparse=True,
        map_rows=formulas.indicators,
        scipy_name="jaccard",
        kernels=Kernels(
            norms.measure_dense,
            norms.measure_sparse,
            norms.measure_bits,
            code=distances.JACCARD,
            sparse_sets=norms.measure_sparse_sets,
        ),
        hash_family=HashFamily.MINHASH,
        postings=PostingForm.SETS,
        ball_tree=BallTreeUse.ON_REQUEST,
    ),
    Definition(
        "dice",
        parameters=_WEIGHTED,
        guarantees=Guarantee.DISSIMILARITY,
        rows_are=RowsAre.SETS,
        scipy_name="dice",
        is_ratio=True,
        ball_tree=BallTreeUse.ON_REQUEST,
    ),
    Definition(
        "rogerstanimoto",
        aliases=("sokalmichener",),  # the same formula; SciPy 1.17 has dropped that name
        parameters=_WEIGHTED,
        guarantees=Guarantee.TRUE_DISTANCE,
        rows_are=RowsAre.SETS,
        scipy_name="rogerstanimoto",
        ball_tree=BallTreeUse.ON_REQUEST,
    ),
    Definition(
        "russellrao",
        parameters=_WEIGHTED,
        guarantees=Guarantee.TRUE_DISTANCE,  # although a row's distance to itself is not zero
        rows_are=RowsAre.SETS,
        scipy_name="russellrao",
        ball_tree=BallTreeUse.ON_REQUEST,
    ),
    Definition(
        "sokalsneath",
        parameters=_WEIGHTED,
        guarantees=Guarantee.TRUE_DISTANCE,
        rows_are=RowsAre.SETS,
        scipy_name="sokalsneath",
        is_ratio=True,
        ball_tree=BallTreeUse.ON_REQUEST,
        tree_is_exact=lambda params: False,  # a tree's distance is NaN for empty rows
    ),
    Definition(
        "yule",
        parameters=_WEIGHTED,
        guarantees=Guarantee.NON_NEGATIVE | Guarantee.OWN_NEAREST,  # 0 from a set to its subsets
        rows_are=RowsAre.SETS,
        scipy_name="yule",
    ),
    # Distances that the user supplies.
    Definition(
        "precomputed",
        guarantees=Guarantee.NON_NEGATIVE,
        rows_are=RowsAre.DISTANCES,
        scans_sparse=True,
    ),
    Definition(
        "pyfunc",  # scikit-learn's name for a callable
        guarantees=Guarantee.NOTHING,
        scans_sparse=True,
        is_function=True,
        ball_tree=BallTreeUse.ON_REQUEST,
        tree_is_exact=lambda params: True,  # whoever asks for a tree vouches for it
    ),
)

# For a name outside the table: a method with a space of its own, as for curves, measures and
# indexes its metric itself.
UNLISTED = Definition("unlisted", guarantees=Guarantee.DISSIMILARITY)


def entry_of(metric: object) -> Definition:
    """The entry for a name, an alias or a callable. Anything else gets ``UNLISTED``."""
    if not isinstance(metric, str):
        return METRICS["pyfunc"] if callable(metric) else UNLISTED
    if metric in METRICS:
        return METRICS[metric]
    return next((entry for entry in METRICS.values() if metric in entry.aliases), UNLISTED)


def names_precomputed(metric: object) -> bool:
    """Whether an estimator's ``metric``, checked or not, says that rows hold distances."""
    return entry_of(metric).rows_are is RowsAre.DISTANCES


def accepted_names() -> list[str]:
    """Every name and alias, sorted."""
    return sorted(name for entry in METRICS.values() for name in (entry.name, *entry.aliases))


def name_of_norm(p: float) -> str | None:
    """The name that the unweighted Minkowski distance has at this power, if it has its own."""
    norms_of_p = (entry for entry in METRICS.values() if entry.power == p and entry.degree == 1)
    return next((entry.name for entry in norms_of_p), None)


def names_where(
    is_served: Callable[[Definition], object], max_power: float = math.inf
) -> list[str]:
    """The names of the entries that pass a test, for a message.

    A metric that takes a power is shown with the range from 1 to ``max_power``.
    """

    def shown(entry: Definition) -> str:
        if entry.key_of(Parameter.POWER) is None:
            return entry.name
        powers = "p >= 1" if max_power == math.inf else f"1 <= p <= {max_power}"
        return f"{entry.name} ({powers})"

    return [shown(entry) for entry in METRICS.values() if is_served(entry)]


def in_words(names: list[str]) -> str:
    """Names as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def compiled_in_words(
    is_served: Callable[[Definition], object] = lambda entry: True,
    max_power: float = MAX_COMPILED_POWER,
) -> str:
    """The metrics that have kernels and pass a test, in words that tell which need dense rows."""

    def names(takes_sparse: bool) -> list[str]:
        def is_listed(entry: Definition) -> bool:
            if entry.kernels is None or not is_served(entry):
                return False
            return (entry.kernels.sparse is not None) == takes_sparse

        return names_where(is_listed, max_power)

    return f"the {in_words(names(True))} metrics, and on dense rows also {in_words(names(False))}"
