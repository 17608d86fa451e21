"""scikit-learn's ways of naming a metric, and the exact method that suits each."""

import warnings
from typing import Any

from sklearn.metrics import DistanceMetric
from sklearn.neighbors import VALID_METRICS, VALID_METRICS_SPARSE

from .._engine.core.backend import Backend
from .._engine.core.space import Space
from .._engine.exact.brute import Brute
from .._engine.exact.precomputed import Precomputed
from .._engine.exact.sparse import PostingLists
from .._engine.exact.trees import MAX_TREE_COLUMNS, Tree, can_prune, suits_tree
from .._engine.metrics.distances import has_kernel
from .._engine.metrics.metric import Metric
from .._kernels.simd.jit import CAN_COMPILE
from .parameters import CALLABLE, NONE, InvalidParameterError, instance, options, real

EXACT_ALGORITHMS = ("brute", "kd_tree", "ball_tree")
MIN_COMPILED_ROWS = 5000  # fewer are not worth compiling for

_P = real(0, above=True)
METRIC_RULES = {
    "metric": options({"sokalmichener"}.union(*VALID_METRICS.values()))
    | CALLABLE
    | instance("a DistanceMetric", DistanceMetric),
    "p": _P | NONE,
    "metric_params": instance("a dict", dict) | NONE,
}
_ALIASES = {
    "l2": "euclidean",
    "l1": "manhattan",
    "cityblock": "manhattan",
    "p": "minkowski",
    "infinity": "chebyshev",
    "sokalmichener": "rogerstanimoto",  # the same formula; SciPy 1.17 has dropped the first name
}
_NAMED_POWERS = {1: "manhattan", 2: "euclidean", float("inf"): "chebyshev"}
_BEST_IN_BALLS = {"haversine", "seuclidean", "mahalanobis", "minkowski", "canberra"}


def effective_metric(metric: Any, p: Any, metric_params: Any) -> tuple[Any, dict[str, Any]]:
    """``effective_metric_`` and ``effective_metric_params_``, as scikit-learn reports them."""
    params = dict(metric_params or {})
    if "p" in params and p is not None:
        warnings.warn(
            "Parameter p is found in metric_params. The corresponding parameter from __init__ "
            "is ignored.",
            SyntaxWarning,
            stacklevel=6,
        )
    if metric not in ("minkowski", "p"):
        return metric, params
    p, weights = _P.check(params.pop("p", p), "p", "the Minkowski metric"), params.pop("w", None)
    if weights is None and p in _NAMED_POWERS:
        return _NAMED_POWERS[p], params
    return metric, params | {"p": p, "w": weights}


def canonical_metric(name: Any, params: dict[str, Any]) -> Metric:
    """An effective metric under its one name. ``checked_metric`` then checks its parameters."""
    if isinstance(name, DistanceMetric):
        if params:
            raise InvalidParameterError(
                f"A DistanceMetric holds its own parameters. Got metric_params={params!r} too."
            )
        return canonical_metric(*_described(name))
    if callable(name):
        return Metric(name, params)
    if name == "pyfunc":
        function = CALLABLE.check(params.get("func"), "func", "metric='pyfunc'")
        return Metric(function, {key: params[key] for key in params.keys() - {"func"}})
    return Metric(_ALIASES.get(name, name), params)


def _described(metric: Any) -> tuple[Any, dict[str, Any]]:
    """The name and parameters of a ``DistanceMetric``, which only its pickled state tells."""
    name = type(metric).__name__.lower().partition("distance")[0]
    if name not in {*VALID_METRICS["ball_tree"], *_ALIASES}:
        raise InvalidParameterError(
            f"The metric {type(metric).__name__} is not served. Pass one that "
            "sklearn.neighbors.VALID_METRICS names, or a callable."
        )
    p, vector, matrix, *function = metric.__getstate__()
    if name == "pyfunc":
        return function[0], dict(function[1])
    if name == "minkowski":
        return effective_metric(name, p, {"w": vector if len(vector) else None})
    return name, {"seuclidean": {"V": vector}, "mahalanobis": {"VI": matrix}}.get(name, {})


def serves_sparse_rows(metric: Metric) -> bool:
    is_in_scikit_learn = callable(metric.name) or metric.name in VALID_METRICS_SPARSE["brute"]
    return is_in_scikit_learn or has_kernel(metric, is_sparse=True)


def require_sparse_support(space: Space) -> None:
    """Raise if the rows are sparse and nothing computes their metric."""
    if space.is_sparse and not serves_sparse_rows(space.metric):
        served = sorted({*VALID_METRICS_SPARSE["brute"], "sqeuclidean", "jaccard"})
        raise ValueError(
            f"Metric {space.metric.name!r} not valid for sparse input. Use one of {served}, "
            "minkowski with p from 1 to 8, a callable, or dense rows."
        )


def is_worth_compiling(space: Space) -> bool:
    return CAN_COMPILE and len(space) >= MIN_COMPILED_ROWS


def needs_kernel(space: Space) -> bool:
    """SciPy has no Minkowski distance for sparse rows."""
    return space.is_sparse and space.metric.name == "minkowski"


def exact_search(space: Space, algorithm: str, leaf_size: int) -> tuple[Space, Backend]:
    """The exact method that was asked for, or under ``"auto"`` the quickest, and its space."""
    space, metric = space.uncompiled(), space.metric
    if metric.name == "precomputed" and (space.is_sparse or algorithm in ("auto", "brute")):
        return space, Precomputed()
    if not space.is_sparse:
        backend = _dense_backend(space, algorithm, leaf_size)
        is_slow_in_scipy = isinstance(backend, Brute) and not metric.is_euclidean
        if is_slow_in_scipy and is_worth_compiling(space) and has_kernel(metric, False):
            return space.packed().replace(compiled=True), backend
        return space, backend
    if algorithm in ("kd_tree", "ball_tree"):
        warnings.warn("cannot use tree with sparse input: using brute force", stacklevel=8)
    require_sparse_support(space)
    is_worth_lists = is_worth_compiling(space) or needs_kernel(space)
    if is_worth_lists and has_kernel(metric, is_sparse=True):
        return space.replace(compiled=True), PostingLists.of(space)
    return space, Brute()


def _dense_backend(space: Space, algorithm: str, leaf_size: int) -> Backend:
    metric = space.metric
    is_triangular = metric.name != "minkowski" or metric.params["p"] >= 1
    if algorithm == "auto":
        in_balls = metric.name in _BEST_IN_BALLS and space.row_size <= MAX_TREE_COLUMNS
        other = "ball_tree" if in_balls and can_prune(metric) else "brute"
        algorithm = "kd_tree" if suits_tree(space) else other
    if algorithm == "brute":
        return Brute()
    served = metric.name in VALID_METRICS["ball_tree"] or callable(metric.name)
    if not is_triangular or not (metric.power or (served and algorithm == "ball_tree")):
        raise ValueError(
            f"Metric {metric.name!r} with parameters {metric.params} not valid for algorithm="
            f"{algorithm!r}. Use algorithm='auto', which serves every metric."
        )
    return Tree(algorithm, leaf_size)
