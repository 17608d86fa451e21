"""A classifier's labels: checking them, numbering them, and the label of outliers."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.multiclass import check_classification_targets

from .._base.warning import warn


class Output(NamedTuple):
    """One column of ``y``."""

    class_of_row: NDArray[np.int64]  # positions in ``classes``
    classes: NDArray[Any]  # sorted

    @classmethod
    def of(cls, labels: NDArray[Any]) -> "Output":
        classes, positions = np.unique(labels, return_inverse=True)
        return cls(positions, classes)

    def with_classes(self, labels: NDArray[Any]) -> "Output":
        """With these labels among the classes, which renumbers the rows if any is new."""
        if not _are_alike(labels, self.classes):
            raise ValueError(
                f"Mix of label input types (string and number): got {np.unique(labels)!r} for the "
                f"classes {self.classes!r}."
            )
        classes = np.union1d(self.classes, labels)
        if len(classes) == len(self.classes):
            return self
        return Output(np.searchsorted(classes, self.classes)[self.class_of_row], classes)

    def extended(self, labels: NDArray[Any]) -> "Output":
        """With more rows, which have these labels."""
        class_of_row, classes = self.with_classes(labels)
        return Output(np.concatenate([class_of_row, np.searchsorted(classes, labels)]), classes)

    def placing(self, label: Any) -> tuple[NDArray[Any], int]:
        """The classes, followed by this label unless it is one, and its position among them."""
        if label in self.classes:
            return self.classes, int(np.argmax(self.classes == label))
        return np.append(self.classes, label), len(self.classes)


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


def outlier_labels(given: Any, outputs: list[Output]) -> list[Any] | None:
    """The label that ``outlier_label`` names for each output. Errors are scikit-learn's."""
    if given is None:
        return None
    if isinstance(given, str) and given == "most_frequent":
        return [classes[np.bincount(class_of_row).argmax()] for class_of_row, classes in outputs]
    labels = list(given) if is_list(given) else [given] * len(outputs)
    if len(labels) != len(outputs):
        raise ValueError(
            f"The length of outlier_label: {given} is inconsistent with the output length: "
            f"{len(outputs)}"
        )
    for label, (_, classes) in zip(labels, outputs, strict=True):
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
