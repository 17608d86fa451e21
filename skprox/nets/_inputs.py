"""From a user's rows and metric to the way in which they are searched."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import assert_all_finite, check_random_state

from .._base.containers import masked_as_nan
from .._base.metric_params import checked_metric
from .._base.metrics import (
    METRIC_RULES,
    canonical_metric,
    effective_metric,
    require_sparse_support,
)
from .._base.parameters import COMMON_RULES, FINITE_LENGTH, LENGTH, RECALL, options
from .._base.validation import check_rows
from .._engine.core.space import Space
from .._engine.metrics.metric import Metric
from .._engine.runtime.threads import Workers
from ..hypercube import HypercubeLSHNeighbors
from ..slack import SlackProjectionNeighbors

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
    for name in sorted(arguments.keys() & RULES.keys()):
        RULES[name].check(arguments[name], name, function)
    metric = metric_of(arguments["metric"], arguments["p"], arguments["metric_params"])
    workers = Workers(arguments["n_jobs"])
    return space_of(X, metric, workers), workers


def metric_of(name: Any, p: Any, params: Any) -> Metric:
    metric = canonical_metric(*effective_metric(name, p, params))
    if metric.name in ("precomputed", "nan_euclidean"):
        raise ValueError(f"metric={name!r} is not served here. Pass finite rows and their metric.")
    return metric


def space_of(X: Any, metric: Metric, workers: Workers, estimator: Any = None) -> Space:
    """Validated rows, whose width and names a fitting estimator records."""
    rows = check_rows(estimator, X, workers, reset=True, metric=metric)
    space = Space.of(rows, checked_metric(metric, rows.shape[1]))
    require_sparse_support(space)
    return space


def rng_of(random_state: Any) -> np.random.Generator:
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1))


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
    try:
        columns = [np.unique(one, return_inverse=True)[1] for one in labels.reshape(n_rows, -1).T]
    except TypeError as error:
        raise ValueError(f"y must hold classes of one kind, none missing: {error}.") from error
    return np.unique(np.transpose(columns), axis=0, return_inverse=True)[1].ravel()


def neighbors_of(space: Space, **parameters: Any) -> Any:
    """The point index that suits a space, fitted on it."""
    is_slack = space.metric.is_euclidean and not space.is_sparse
    params = dict(space.metric.params)
    p = params.pop("p") if space.metric.name == "minkowski" else None
    model = (SlackProjectionNeighbors if is_slack else HypercubeLSHNeighbors)(
        metric=space.metric.name, p=p, metric_params=params or None, **parameters
    )
    return model.fit(space.rows.table)
