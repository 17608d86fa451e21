"""Checking a metric's parameters once, in ``fit``, so that every route gets the same ones.

SciPy and scikit-learn's trees each take other spellings, and neither checks everything. What leaves
here is in the one form that all routes accept, and shares no array with the caller.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.metrics.definition import Definition, Parameter, Params
from .._engine.metrics.metric import Metric
from .._engine.metrics.row_math import least_eigenvalue
from .containers import masked_as_nan
from .parameters import BOOL, NUMBER, InvalidParameterError, real

POWER = real(0, above=True)
_RULE_OF_SCALAR = {Parameter.FLAG: BOOL, Parameter.NUMBER: NUMBER, Parameter.POWER: POWER}

_EIGENVALUE_ROUNDING = 1e-8  # that an inverse or a pseudo-inverse may leave below zero
_SINGULAR = 1e-14  # an eigenvalue of the correlations that is only rounding
_LONGEST_QUOTE = 200  # characters of a value in a message


def checked_metric(metric: Metric, n_columns: int) -> Metric:
    """The metric with normalised parameters. Raises unless they can work on rows of this width."""
    if callable(metric.name):
        _check_signature(metric.name, metric.params)
        return metric
    entry = metric.definition
    if metric.is_precomputed:  # as in scikit-learn, its parameters are ignored
        return Metric(entry.name)
    if entry.columns and n_columns != len(entry.columns):
        raise InvalidParameterError(
            f"metric={entry.name!r} needs {len(entry.columns)} columns, "
            f"{' and '.join(entry.columns)}. Got {n_columns} columns."
        )
    given = {key: value for key, value in metric.params.items() if value is not None}
    _check_names(entry, given)
    params = _checked_values(entry, given, n_columns)
    if entry.stored_as is not None:
        return Metric(*entry.stored_as(params))
    return Metric(entry.name, params)


def _checked_values(entry: Definition, given: Params, n_columns: int) -> Params:
    """Check each parameter by the kind that the entry declares, and copy those that are arrays."""
    params = dict(given)
    for key, kind in entry.parameters.items():
        if kind is Parameter.VARIANCES:
            params[key] = _variances(entry.name, key, given.get(key), n_columns)
        elif kind is Parameter.INVERSE_COVARIANCE:
            params[key] = _inverse_covariance(entry, key, given, n_columns)
        elif kind is Parameter.COVARIANCE:
            params.pop(key, None)
        elif key not in given:
            continue
        elif kind is Parameter.WEIGHTS:
            params[key] = _weights(entry.name, key, given[key], n_columns)
        else:
            _RULE_OF_SCALAR[kind].check(given[key], key, f"metric={entry.name!r}")
    return params


def _refusal(metric: str, key: str, need: str, received: str) -> InvalidParameterError:
    return InvalidParameterError(
        f"metric_params[{key!r}] of metric={metric!r} must be {need}. Got {received}."
    )


def _shown(value: Any) -> str:
    """A value on one short line, for a message."""
    with np.printoptions(threshold=12, edgeitems=2):
        text = " ".join(repr(value).split())
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def _check_signature(function: Callable[..., float], params: Params) -> None:
    """Raise unless the function can be called with two rows and these parameters."""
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


def _check_names(entry: Definition, params: Params) -> None:
    """Raise for a parameter that the metric does not take."""
    for key, value in params.items():
        if key not in entry.parameters:
            takes = " and ".join(map(repr, entry.parameters)) or "none"
            raise InvalidParameterError(
                f"metric={entry.name!r} has no parameter {key!r}; it takes {takes}. "
                f"Got metric_params[{key!r}] = {_shown(value)}."
            )


def _finite_array(name: str, key: str, value: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """A float64 copy of the parameter ``key`` of the metric ``name``, checked for this shape."""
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


def _weights(name: str, key: str, given: Any, n_columns: int) -> NDArray[np.float64]:
    weights = _finite_array(name, key, given, (n_columns,))
    if weights.min() < 0 or not weights.any():
        raise _refusal(name, key, "weights >= 0, not all of them 0", _shown(weights))
    return weights


def _variances(name: str, key: str, given: Any, n_columns: int) -> NDArray[np.float64]:
    variances = _finite_array(name, key, given, (n_columns,))
    if variances.min() <= 0:
        received = f"{variances.min()} for column {variances.argmin()}"
        raise _refusal(name, key, "variances > 0, so drop constant columns", received)
    return variances


def _inverse_covariance(
    entry: Definition, inverse_key: str, given: Params, n_columns: int
) -> NDArray[Any]:
    """The inverse covariance if it is given, and else the inverse of the given covariance."""
    name = entry.name
    covariance_key = entry.key_of(Parameter.COVARIANCE)
    key = inverse_key if inverse_key in given else covariance_key
    if key is None or key not in given:
        raise InvalidParameterError(
            f"metric={name!r} needs the covariance as metric_params[{covariance_key!r}], or its "
            f"inverse as metric_params[{inverse_key!r}]. Got neither."
        )
    matrix = _finite_array(name, key, given[key], (n_columns, n_columns))
    least = least_eigenvalue(matrix)
    received = f"{_shown(matrix)}, whose correlations have the eigenvalue {least:.3g}"
    if key == inverse_key:
        if least < -_EIGENVALUE_ROUNDING or not matrix.any():
            raise _refusal(name, key, "positive semi-definite, and not 0", received)
        return matrix
    if least < _SINGULAR:
        need = f"positive definite; for a singular one, pass its np.linalg.pinv as {inverse_key!r}"
        raise _refusal(name, key, need, received)
    return np.linalg.inv(matrix)
