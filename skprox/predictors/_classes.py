"""A classifier's classes: checking them, numbering them, and the label of outliers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.multiclass import check_classification_targets

from .._base.warning import warn
from ._targets import Targets


def with_classes(classes: NDArray[Any], more: NDArray[Any]) -> NDArray[Any]:
    """The sorted classes and these others. It is the same array if none is new."""
    if not _are_alike(more, classes):
        raise ValueError(
            f"Mix of label input types (string and number): got {np.unique(more)!r} for the "
            f"classes {classes!r}."
        )
    places = np.searchsorted(classes, more).clip(max=len(classes) - 1)
    return classes if (classes[places] == more).all() else np.union1d(classes, more)


def following(targets: Targets, output: int, old: NDArray[Any], new: NDArray[Any]) -> Targets:
    """The targets once an output's classes have grown from ``old`` to ``new``."""
    are_in_place = new[len(old) - 1] == old[-1]
    return targets if are_in_place else targets.renumbered(output, np.searchsorted(new, old))


def numbered(columns: list[NDArray[Any]], classes: list[NDArray[Any]]) -> NDArray[np.int64]:
    """The position of each target among its output's classes, as (n_rows, n_outputs)."""
    positions = list(map(np.searchsorted, classes, columns))
    return np.column_stack(positions).astype(np.int64, copy=False)


def placing(classes: NDArray[Any], label: Any) -> tuple[NDArray[Any], int]:
    """The classes, followed by this label unless it is one, and its position among them."""
    if label in classes:
        return classes, int(np.argmax(classes == label))
    return np.append(classes, label), len(classes)


def is_list(value: Any) -> bool:
    """Whether a value is a sequence or an array, and no string."""
    return hasattr(value, "__len__") and not np.isscalar(value)


def label_columns(y: NDArray[Any]) -> list[NDArray[Any]]:
    """The labels of each output. Raises if they are no classes."""
    is_column_vector = y.shape[1:] == (1,)
    if is_column_vector:
        message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
        warn(message, DataConversionWarning)
        y = y[:, 0]
    check_classification_targets(y)
    return [y] if y.ndim == 1 else list(y.T)


def declared_classes(classes: Any, columns: list[NDArray[Any]]) -> list[NDArray[Any]]:
    """The ``classes`` of ``partial_fit`` for each output. Raises unless they hold its labels."""
    is_nested = len(columns) > 1 and is_list(classes)
    declared = [np.asarray(each) for each in (classes if is_nested else [classes])]
    if len(declared) != len(columns) or any(each.ndim != 1 for each in declared):
        raise ValueError(
            f"classes must be a list of labels, or with several outputs one list for each. y has "
            f"{len(columns)}. Got {classes!r}."
        )
    for labels, allowed in zip(columns, declared, strict=True):
        if undeclared := set(labels.tolist()) - set(allowed.tolist()):
            raise ValueError(
                f"y has the labels {sorted(undeclared)}, which are not in classes={allowed!r}. "
                "Add them there, or pass no classes."
            )
    return declared


def most_frequent(targets: Targets, classes: list[NDArray[Any]]) -> list[Any]:
    """The class that most rows have, for each output."""
    outputs = zip(targets.table().T, classes, strict=True)
    return [choices[np.bincount(class_of_row).argmax()] for class_of_row, choices in outputs]


def stated_outlier_labels(given: Any, outputs: list[NDArray[Any]]) -> list[Any] | None:
    """The label that ``outlier_label`` states for each output, given the classes of each.

    None if it states none, as ``"most_frequent"`` does not. Errors are scikit-learn's.
    """
    if given is None or (isinstance(given, str) and given == "most_frequent"):
        return None
    labels = list(given) if is_list(given) else [given] * len(outputs)
    if len(labels) != len(outputs):
        raise ValueError(
            f"The length of outlier_label: {given} is inconsistent with the output length: "
            f"{len(outputs)}"
        )
    for label, classes in zip(labels, outputs, strict=True):
        if not np.isscalar(label):
            raise TypeError(
                f"The outlier_label of classes {classes} is supposed to be a scalar, got {label}."
            )
        if classes.dtype != object and not _are_alike(np.array([label]), classes):
            raise TypeError(
                f"The dtype of outlier_label {label!r} is inconsistent with classes {classes} in y."
            )
    return labels


def _are_alike(labels: NDArray[Any], classes: NDArray[Any]) -> bool:
    """Whether both hold text or both numbers. NumPy would turn a mix into text."""
    return isinstance(labels[0], str) == isinstance(classes[0], str)
