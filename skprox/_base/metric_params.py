"""Checking a metric's parameters once, in ``fit``, so that every route gets the same ones.

SciPy and scikit-learn's trees each take other spellings, and neither checks everything. What leaves
here is in the one form that all routes accept, and shares no array with the caller.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.metrics.metric import BOOLEAN, Metric, least_eigenvalue
from .containers import masked_as_nan
from .parameters import BOOL, NUMBER, InvalidParameterError

# The metrics to which SciPy gives a weight for each column.
_WEIGHTED = BOOLEAN | {"braycurtis", "canberra", "chebyshev", "hamming", "sqeuclidean"}
_KNOWN_PARAMETERS = dict.fromkeys(_WEIGHTED, ("w",)) | {
    "correlation": ("w", "centered"),
    "euclidean": ("squared",),
    "mahalanobis": ("V", "VI"),
    "minkowski": ("p", "w"),
    "nan_euclidean": ("missing_values", "squared", "copy"),
    "seuclidean": ("V",),
}
_EIGENVALUE_ROUNDING = 1e-8  # that an inverse or a pseudo-inverse may leave below zero
_SINGULAR = 1e-14  # an eigenvalue of the correlations that is only rounding


def checked_metric(metric: Metric, n_columns: int) -> Metric:
    """The metric with normalised parameters. Raises unless they can work on rows of this width."""
    name = metric.name
    if callable(name):
        _check_signature(name, metric.params)
        return metric
    if name == "precomputed":
        return Metric(name)
    if name == "haversine" and n_columns != 2:
        raise InvalidParameterError(
            "metric='haversine' needs 2 columns, latitude and longitude in radians. "
            f"Got {n_columns} columns."
        )
    params = {key: value for key, value in metric.params.items() if value is not None}
    _check_names(name, params)
    for flag in params.keys() & {"squared", "centered", "copy"}:
        BOOL.check(params[flag], flag, f"metric={name!r}")
    if "missing_values" in params:
        NUMBER.check(params["missing_values"], "missing_values", f"metric={name!r}")
    if "w" in params:
        params["w"] = _weights(name, params["w"], n_columns)
    if name == "euclidean":
        return Metric("sqeuclidean" if params.get("squared") else name)
    if name == "seuclidean":
        return Metric(name, {"V": _variances(params.get("V"), n_columns)})
    if name == "mahalanobis":
        return Metric(name, {"VI": _inverse_covariance(params, n_columns)})
    return Metric(name, params)


def _refusal(metric: str, key: str, need: str, received: str) -> InvalidParameterError:
    return InvalidParameterError(
        f"metric_params[{key!r}] of metric={metric!r} must be {need}. Got {received}."
    )


def _shown(value: Any) -> str:
    with np.printoptions(threshold=12, edgeitems=2):
        text = " ".join(repr(value).split())
    return text if len(text) <= 200 else f"{text[:200]}..."


def _check_signature(function: Callable[..., float], params: dict[str, Any]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function need not have one
        return
    try:
        signature.bind("row", "other row", **params)
    except TypeError as error:
        raise InvalidParameterError(
            f"The metric {function!r} cannot be called with two rows and metric_params="
            f"{_shown(params)}: {error}."
        ) from error


def _check_names(name: str, params: dict[str, Any]) -> None:
    known = _KNOWN_PARAMETERS.get(name, ())
    for key, value in params.items():
        if key not in known:
            takes = " and ".join(map(repr, known)) or "none"
            raise InvalidParameterError(
                f"metric={name!r} has no parameter {key!r}; it takes {takes}. "
                f"Got metric_params[{key!r}] = {_shown(value)}."
            )


def _finite_array(name: str, key: str, value: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    need = f"finite numbers of shape {shape}, as X has {shape[0]} columns"
    if value is None:
        raise _refusal(name, key, f"given, as {need}", "None")
    try:
        # One column's variance comes as a scalar.
        array = np.array(masked_as_nan(value), ndmin=len(shape) if shape[0] == 1 else 0)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"dtype {array.dtype} is not real")
        array = np.ascontiguousarray(array, np.float64).reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise _refusal(name, key, need, _shown(value)) from error
    if array.shape != shape:
        raise _refusal(name, key, need, f"shape {array.shape}")
    if not np.isfinite(array).all():
        raise _refusal(name, key, need, _shown(array))
    return array


def _weights(name: str, given: Any, n_columns: int) -> NDArray[np.float64]:
    weights = _finite_array(name, "w", given, (n_columns,))
    if weights.min() < 0 or not weights.any():
        raise _refusal(name, "w", "weights >= 0, not all of them 0", _shown(weights))
    return weights


def _variances(given: Any, n_columns: int) -> NDArray[np.float64]:
    variances = _finite_array("seuclidean", "V", given, (n_columns,))
    if variances.min() <= 0:
        received = f"{variances.min()} for column {variances.argmin()}"
        raise _refusal("seuclidean", "V", "variances > 0, so drop constant columns", received)
    return variances


def _inverse_covariance(params: dict[str, Any], n_columns: int) -> NDArray[Any]:
    """``VI``, or else the inverse of ``V``."""
    key = "V" if "V" in params and "VI" not in params else "VI"
    if not params:
        raise InvalidParameterError(
            "metric='mahalanobis' needs the covariance as metric_params['V'], or its inverse as "
            "metric_params['VI']. Got neither."
        )
    matrix = _finite_array("mahalanobis", key, params[key], (n_columns, n_columns))
    least = least_eigenvalue(matrix)
    received = f"{_shown(matrix)}, whose correlations have the eigenvalue {least:.3g}"
    if key == "VI":
        if least < -_EIGENVALUE_ROUNDING or not matrix.any():
            raise _refusal("mahalanobis", key, "positive semi-definite, and not 0", received)
        return matrix
    if least < _SINGULAR:
        need = "positive definite; for a singular one, pass its np.linalg.pinv as 'VI'"
        raise _refusal("mahalanobis", key, need, received)
    return np.linalg.inv(matrix)
