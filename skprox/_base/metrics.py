"""scikit-learn's ways of naming a metric, and the exact method that suits each."""

import warnings
from typing import Any

from sklearn.neighbors import VALID_METRICS, VALID_METRICS_SPARSE

from .._engine.brute import Brute
from .._engine.inverted import InvertedLists
from .._engine.measuring import has_kernel
from .._engine.metrics import Metric
from .._engine.precomputed import Precomputed
from .._engine.space import Searcher, Space
from .._engine.trees import MAX_TREE_COLUMNS, Tree, suits_tree
from .parameters import CALLABLE, NONE, instance, options, real

EXACT_ALGORITHMS = ("brute", "kd_tree", "ball_tree")
MIN_COMPILED_ROWS = 5000  # fewer are not worth compiling for

_P = real(0, above=True)
METRIC_RULES = {
    "metric": options(set().union(*VALID_METRICS.values())) | CALLABLE,
    "p": _P | NONE,
    "metric_params": instance("a dict", dict) | NONE,
}
_ALIASES = {
    "l2": "euclidean",
    "l1": "manhattan",
    "cityblock": "manhattan",
    "p": "minkowski",
    "infinity": "chebyshev",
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
            stacklevel=4,
        )
    if metric not in ("minkowski", "p"):
        return metric, params
    p, weights = _P.check(params.pop("p", p), "p", "the Minkowski metric"), params.pop("w", None)
    if weights is None and p in _NAMED_POWERS:
        return _NAMED_POWERS[p], params
    return metric, params | {"p": p, "w": weights}


def canonical_metric(name: Any, params: dict[str, Any]) -> Metric:
    if callable(name):
        return Metric(name, params)
    if name == "pyfunc" and "func" in params:
        return Metric(params["func"], {key: params[key] for key in params.keys() - {"func"}})
    return Metric(_ALIASES.get(name, name), params)


def require_sparse_support(space: Space) -> None:
    """Raise if the rows are sparse and nothing computes their metric."""
    name = space.metric.name
    is_served = callable(name) or name in VALID_METRICS_SPARSE["brute"]
    if space.is_sparse and not (is_served or has_kernel(space.metric, is_sparse=True)):
        served = sorted({*VALID_METRICS_SPARSE["brute"], "sqeuclidean", "jaccard"})
        raise ValueError(
            f"Metric {name!r} not valid for sparse input. Use one of {served}, minkowski with p "
            "from 1 to 8, a callable, or dense rows."
        )


def needs_kernel(space: Space) -> bool:
    """SciPy has no Minkowski distance for sparse rows."""
    return space.is_sparse and space.metric.name == "minkowski"


def exact_search(space: Space, algorithm: str, leaf_size: int) -> tuple[Space, Searcher]:
    """The exact method that was asked for, or under ``"auto"`` the quickest, and its space."""
    space, metric = space.uncompiled(), space.metric
    if metric.name == "precomputed" and (space.is_sparse or algorithm in ("auto", "brute")):
        return space, Precomputed()
    if not space.is_sparse:
        searcher = _dense_searcher(space, algorithm, leaf_size)
        is_slow_in_scipy = isinstance(searcher, Brute) and not metric.is_euclidean
        if is_slow_in_scipy and len(space) >= MIN_COMPILED_ROWS and has_kernel(metric, False):
            return space.packed().replace(compiled=True), searcher
        return space, searcher
    if algorithm in ("kd_tree", "ball_tree"):
        warnings.warn("cannot use tree with sparse input: using brute force", stacklevel=5)
    require_sparse_support(space)
    is_worth_lists = len(space) >= MIN_COMPILED_ROWS or needs_kernel(space)
    if is_worth_lists and has_kernel(metric, is_sparse=True):
        return space.replace(compiled=True), InvertedLists.of(space)
    return space, Brute()


def _dense_searcher(space: Space, algorithm: str, leaf_size: int) -> Searcher:
    metric = space.metric
    is_triangular = metric.params.get("p", 1) >= 1 or metric.name != "minkowski"
    if algorithm == "auto":
        in_balls = metric.name in _BEST_IN_BALLS and space.row_size <= MAX_TREE_COLUMNS
        other = "ball_tree" if in_balls and is_triangular else "brute"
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
