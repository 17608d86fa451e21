"""Keeping a memory-mapped model right after its file has been replaced.

The map itself goes on showing the old file. But joblib sends a mapped array to its workers as a
path and an offset, and they would read the new one.
"""

import mmap
import os
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

_file_of: weakref.WeakKeyDictionary[mmap.mmap, Any] = weakref.WeakKeyDictionary()


def _mapped_base(array: Any) -> Any:
    """The ``np.memmap`` that an array is a view of, or None."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array if array.filename else None
        array = array.base
    return None


def _identity(path: Any) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def note_file(array: NDArray[Any]) -> None:
    """Remember which file a newly loaded array is mapped from, if any."""
    if (mapped := _mapped_base(array)) is not None and mapped.base not in _file_of:
        _file_of[mapped.base] = _identity(mapped.filename)


def safe_to_send(array: NDArray[Any]) -> NDArray[Any]:
    """The array, or if its file has been replaced, a view of it that names no file."""
    mapped = _mapped_base(array)
    if mapped is None or mapped.base not in _file_of:
        return array
    if _file_of[mapped.base] == _identity(mapped.filename):
        return array
    content = np.ascontiguousarray(array).view(np.uint8).data
    return np.frombuffer(content, array.dtype).reshape(array.shape)
