"""A predictor's own metric: which index suits it, and what must agree with it."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import assert_all_finite

from .._base.metrics import canonical_metric, effective_metric
from .._base.parameters import InvalidParameterError
from .._base.points import PointNeighbors
from .._base.warning import warn
from .._engine.metrics.definition import Parameter
from .._engine.metrics.metric import Metric
from .._engine.metrics.table import entry_of, names_precomputed

# The parameters that spell a metric. At scikit-learn's defaults, they leave it to ``neighbors``.
METRIC_DEFAULTS = {"metric": "minkowski", "p": 2, "metric_params": None}
_FORMATS_THAT_KEEP_ZEROS = "csr", "csc", "coo", "lil"


def metric_arguments(estimator: Any) -> dict[str, Any]:
    """The parameters that spell an estimator's metric, as far as it has them."""
    return {name: getattr(estimator, name) for name in METRIC_DEFAULTS if hasattr(estimator, name)}


def needs_hashing(predictor: Any, is_sparse: bool) -> bool:
    """Whether of the two point indexes only the hypercube serves this metric on such rows."""
    try:
        metric = _canonical(predictor)
    except (TypeError, ValueError):  # tags and ``set_params`` must not raise; ``fit`` will
        return False
    can_be_projected = not is_sparse and (metric.is_euclidean or metric.is_product)
    return metric.can_be_hashed(is_sparse) and not can_be_projected


def check_agreement(predictor: Any, neighbors: Any) -> None:
    """Raise if a predictor states a metric, and ``neighbors`` measures by another."""
    stated = {
        name: value
        for name, value in metric_arguments(predictor).items()
        if not _are_equal(value, METRIC_DEFAULTS[name])
    }
    theirs = metric_arguments(neighbors)
    if all(_are_equal(value, theirs.get(name)) for name, value in stated.items()):
        return
    if isinstance(neighbors, PointNeighbors):  # one metric has many spellings
        own = _canonical(predictor)
        other = _canonical(neighbors)
        if own.name == other.name and _are_equal(own.params, other.params):
            return
    raise InvalidParameterError(
        f"{type(predictor).__name__} got {_spelled(stated)}, which contradicts "
        f"neighbors={neighbors!r}, with {_spelled(theirs) or 'a distance of its own'}. "
        "State the metric in only one of the two."
    )


def check_power(predictor: Any) -> None:
    """Object to a Minkowski power below 1 as scikit-learn's predictors do, and in their words."""
    metric = _canonical(predictor)
    key = metric.definition.key_of(Parameter.POWER)
    if key is None or metric.params[key] >= 1:
        return
    if predictor.algorithm not in ("auto", "brute"):
        raise ValueError(
            f'algorithm="{predictor.algorithm}" does not support 0 < p < 1 for the Minkowski '
            'metric. To resolve this problem either set p >= 1 or algorithm="brute".'
        )
    warn(
        "Mind that for 0 < p < 1, Minkowski metrics are not distance metrics. Continuing the "
        "execution with `algorithm='brute'`."
    )


def check_weights(predictor: Any, neighbors: Any) -> None:
    """Raise if the weights are inverse distances, and ``neighbors`` measures no true distance."""
    metric = getattr(neighbors, "metric", None)
    if predictor.weights == "distance" and entry_of(metric).is_product:
        raise InvalidParameterError(
            f"weights='distance' needs a true distance, and metric={metric!r} is none: it may be "
            "negative, so its inverse is no weight. Use weights='uniform', or a callable such as "
            "lambda distances: scipy.special.softmax(-distances, axis=1)."
        )


def check_precomputed(predictor: Any, X: Any) -> None:
    """Raise the errors that scikit-learn's predictors have for distances, ahead of any other."""
    if not names_precomputed(predictor.metric):
        return
    if isinstance(X, np.ndarray):
        assert_all_finite(X, input_name="X")
    if sparse.issparse(X) and X.format not in _FORMATS_THAT_KEEP_ZEROS:
        raise TypeError(
            f"Sparse matrix in {X.format!r} format is not supported due to its handling of "
            "explicit zeros. Build the graph in CSR format."
        )


def _canonical(estimator: Any) -> Metric:
    """An estimator's metric under its one name. Unlike ``fit``, this gives no warning."""
    params = dict(estimator.metric_params or {})
    p = None if "p" in params else estimator.p
    name, params = effective_metric(estimator.metric, p, params)
    given = {key: value for key, value in params.items() if value is not None}
    return canonical_metric(name, given)


def _are_equal(first: Any, second: Any) -> bool:
    """Whether two values of a parameter are equal. None equals an empty dictionary."""
    if not all(isinstance(value, dict | None) for value in (first, second)):
        return np.array_equal(first, second)
    first = first or {}
    second = second or {}
    return first.keys() == second.keys() and all(
        _are_equal(first[key], second[key]) for key in first
    )


def _spelled(arguments: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value is not None)
