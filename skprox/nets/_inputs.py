"""Checking what the nets' estimators and functions are given: rows, metric, seed and classes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import assert_all_finite

from .._base.containers import masked_as_nan
from .._base.functions import check_arguments, space_of
from .._base.metrics import (
    METRIC_RULES,
    canonical_metric,
    effective_metric,
    require_distance,
)
from .._base.parameters import COMMON_RULES, FINITE_LENGTH, LENGTH, RECALL, options
from .._engine.core.space import Space
from .._engine.metrics.metric import Metric
from .._engine.runtime.threads import Workers

RULES = (
    COMMON_RULES
    | METRIC_RULES
    | {
        "radius": LENGTH,
        "eps": FINITE_LENGTH,
        "recall": RECALL,
        "algorithm": options(["auto", "index", "brute", "net_prune"]),
    }
)


def checked_space(function: str, X: Any, arguments: dict[str, Any]) -> tuple[Space, Workers]:
    """The rows of a public function, after checking those of its arguments that have a rule."""
    check_arguments(RULES, arguments, function)
    metric = metric_of(arguments["metric"], arguments["p"], arguments["metric_params"], function)
    workers = Workers(arguments["n_jobs"])
    return space_of(X, metric, workers), workers


def metric_of(name: Any, p: Any, params: Any, owner: str) -> Metric:
    """The metric that a user's ``metric``, ``p`` and ``metric_params`` name, if nets serve it."""
    metric = canonical_metric(*effective_metric(name, p, params))
    if metric.is_precomputed or metric.definition.allows_nan:
        raise ValueError(f"metric={name!r} is not served here. Pass finite rows and their metric.")
    require_distance(metric, owner)
    return metric


def class_numbers(y: Any, n_rows: int, owner: str) -> NDArray[np.int64]:
    """Classes as numbers from 0. With several columns, each distinct row of them is a class."""
    if y is None:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
    labels = np.asarray(masked_as_nan(y))
    if labels.ndim not in (1, 2) or len(labels) != n_rows:
        raise ValueError(
            f"y must hold a class for each of the {n_rows} rows. Got shape {labels.shape}."
        )
    assert_all_finite(labels, input_name="y")
    columns = labels.reshape(n_rows, -1).T
    try:
        numbered = [np.unique(column, return_inverse=True)[1] for column in columns]
    except TypeError as error:
        raise ValueError(f"y must hold classes of one kind, none missing: {error}.") from error
    return np.unique(np.transpose(numbered), axis=0, return_inverse=True)[1].ravel()
