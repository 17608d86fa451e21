"""Checking the arguments of the public functions, which have no estimator to do it."""

from typing import Any

from sklearn.utils.validation import check_non_negative

from .._engine.core.space import Space
from .._engine.metrics.metric import Metric
from .._engine.runtime.threads import Workers
from .metric_params import checked_metric
from .metrics import require_sparse_support
from .parameters import Rule
from .validation import check_rows, check_square


def check_arguments(rules: dict[str, Rule], arguments: dict[str, Any], function: str) -> None:
    """Raise for the first of a function's arguments that has a rule and breaks it."""
    for name in sorted(arguments.keys() & rules.keys()):
        rules[name].check(arguments[name], name, function)


def space_of(X: Any, metric: Metric, workers: Workers, estimator: Any = None) -> Space:
    """The validated rows under their metric. An estimator that is given records their columns."""
    rows = check_rows(estimator, X, workers, reset=True, metric=metric)
    if metric.is_precomputed:
        check_non_negative(rows, "precomputed distance matrix.")
        check_square(rows)
    space = Space.of(rows, checked_metric(metric, rows.shape[1]))
    require_sparse_support(space)
    return space
