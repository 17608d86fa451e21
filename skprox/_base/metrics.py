"""From an estimator's parameters, spelled as in scikit-learn, to a metric and its exact search."""

from typing import Any

from sklearn.metrics import DistanceMetric

from .._engine.core.backend import Backend
from .._engine.core.space import Space
from .._engine.exact import choice
from .._engine.exact.choice import needs_kernel as needs_kernel
from .._engine.metrics import table
from .._engine.metrics.definition import BallTreeUse, Definition, Parameter
from .._engine.metrics.metric import Metric
from .._kernels.simd.jit import CAN_COMPILE
from .metric_params import POWER
from .parameters import CALLABLE, NONE, InvalidParameterError, Rule, instance, options
from .warning import warn

EXACT_ALGORITHMS = ("brute", "kd_tree", "ball_tree")
MIN_COMPILED_ROWS = 5000  # fewer are not worth compiling for

_LISTED_NAME = Rule(
    options(table.accepted_names()).description,
    lambda value: isinstance(value, str) and table.entry_of(value) is not table.UNLISTED,
)
METRIC_RULES = {
    "metric": _LISTED_NAME | CALLABLE | instance("a DistanceMetric", DistanceMetric),
    "p": POWER | NONE,
    "metric_params": instance("a dict", dict) | NONE,
}


def effective_metric(metric: Any, p: Any, metric_params: Any) -> tuple[Any, dict[str, Any]]:
    """``effective_metric_`` and ``effective_metric_params_``, as scikit-learn reports them.

    Only the Minkowski metric changes: it takes in ``p``, and at some powers has another name.
    """
    params = dict(metric_params or {})
    if "p" in params and p is not None:
        warn(
            "Parameter p is found in metric_params. The corresponding parameter from __init__ "
            "is ignored.",
            SyntaxWarning,
        )
    if table.entry_of(metric).key_of(Parameter.POWER) is None:
        return metric, params
    p = POWER.check(params.pop("p", p), "p", "the Minkowski metric")
    weights = params.pop("w", None)
    own_name = table.name_of_norm(p)
    if weights is None and own_name is not None:
        return own_name, params
    return metric, params | {"p": p, "w": weights}


def canonical_metric(metric: Any, params: dict[str, Any]) -> Metric:
    """An effective metric under its one name. ``checked_metric`` then checks its parameters."""
    if isinstance(metric, DistanceMetric):
        if params:
            raise InvalidParameterError(
                f"A DistanceMetric holds its own parameters. Got metric_params={params!r} too."
            )
        return canonical_metric(*_unwrapped(metric))
    if callable(metric):
        return Metric(metric, params)
    entry = table.entry_of(metric)
    if entry.is_function:
        function = CALLABLE.check(params.get("func"), "func", f"metric={metric!r}")
        return Metric(function, {key: value for key, value in params.items() if key != "func"})
    return Metric(entry.name, params)


def _unwrapped(metric: Any) -> tuple[Any, dict[str, Any]]:
    """The name and parameters of a ``DistanceMetric``, which only its pickled state tells."""
    name = type(metric).__name__.lower().partition("distance")[0]
    entry = table.entry_of(name)
    if entry.ball_tree is BallTreeUse.REFUSED:  # these objects are the metrics of ball trees
        raise InvalidParameterError(
            f"The metric {type(metric).__name__} is not served. Pass one that "
            "sklearn.neighbors.VALID_METRICS names, or a callable."
        )
    p, vector, matrix, *call = metric.__getstate__()
    if entry.is_function:
        function, arguments = call
        return function, dict(arguments)
    if entry.key_of(Parameter.POWER) is not None:
        return effective_metric(name, p, {"w": vector if len(vector) else None})
    held = {Parameter.VARIANCES: vector, Parameter.INVERSE_COVARIANCE: matrix}
    return name, {key: held[kind] for key, kind in entry.parameters.items() if kind in held}


def serves_sparse_rows(metric: Metric) -> bool:
    """Whether anything computes this metric between sparse rows."""
    return metric.definition.scans_sparse or metric.has_kernel(is_sparse=True)


def require_sparse_support(space: Space) -> None:
    """Raise if the rows are sparse and nothing computes their metric."""
    if not space.is_sparse or serves_sparse_rows(space.metric):
        return

    def takes_sparse_rows(entry: Definition) -> bool:
        has_kernel = entry.kernels is not None and entry.kernels.sparse is not None
        return has_kernel or (entry.scans_sparse and not entry.is_function)

    served = ", ".join(table.names_where(takes_sparse_rows, table.MAX_COMPILED_POWER))
    raise ValueError(
        f"Metric {space.metric.name!r} not valid for sparse input. Use one of {served}, "
        "a callable, or dense rows."
    )


def require_distance(metric: Metric, owner: str) -> None:
    """Raise if the metric is an inner product, for something that needs a true distance."""
    if metric.is_product:
        raise ValueError(
            f"{owner} needs a true distance, and metric={metric.name!r} is none: it may be "
            "negative, and a row need not be its own nearest. Use metric='cosine' to compare "
            "directions, or 'euclidean' if lengths matter too."
        )


def is_worth_compiling(space: Space) -> bool:
    return CAN_COMPILE and len(space) >= MIN_COMPILED_ROWS


def exact_search(space: Space, algorithm: str, leaf_size: int) -> tuple[Space, Backend]:
    """The exact method that was asked for, or under ``"auto"`` the quickest, and its space."""
    space = space.uncompiled()
    metric = space.metric
    asks_for_tree = algorithm in ("kd_tree", "ball_tree")
    if space.is_sparse:
        if asks_for_tree and not metric.is_precomputed:
            warn("cannot use tree with sparse input: using brute force")
        require_sparse_support(space)
        algorithm = "brute"
    elif algorithm == "auto":
        algorithm = choice.quickest_algorithm(space)
    elif asks_for_tree and not choice.tree_accepts(metric, algorithm):
        reason = ", as a tree needs a true distance" if metric.is_product else ""
        raise ValueError(
            f"Metric {metric} not valid for algorithm={algorithm!r}{reason}. "
            "Use algorithm='auto', which serves every metric."
        )
    if algorithm == "brute":
        space = choice.for_scanning(space, is_worth_compiling(space))
    return space, choice.exact_backend(space, algorithm, leaf_size)
