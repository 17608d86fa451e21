"""Keeping a memory-mapped model correct after its file has been replaced.

The map itself goes on showing the old file. But joblib sends a mapped array to its worker processes
as a path and an offset, and they would read the new file. So loading notes which file each map
came from, and pickling checks that the path still leads to it.
"""

import mmap
import os
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

FileIdentity = tuple[int, int]  # device and inode, which change when a file is replaced

_file_of_map: weakref.WeakKeyDictionary[mmap.mmap, FileIdentity | None]
_file_of_map = weakref.WeakKeyDictionary()


def _memmap_behind(array: Any) -> Any:
    """The ``np.memmap`` of a named file that an array is a view of, or None."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array if array.filename else None
        array = array.base
    return None


def _file_at(path: str | os.PathLike[str]) -> FileIdentity | None:
    """The file that a path leads to now, or None if there is none."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def note_file(array: NDArray[Any]) -> None:
    """Remember which file a newly loaded array is mapped from, if any."""
    memmap = _memmap_behind(array)
    if memmap is not None and memmap.base not in _file_of_map:
        _file_of_map[memmap.base] = _file_at(memmap.filename)


def safe_to_send(array: NDArray[Any]) -> NDArray[Any]:
    """The array, or if its file has been replaced, a view that joblib will send by value."""
    memmap = _memmap_behind(array)
    if memmap is None or memmap.base not in _file_of_map:
        return array
    if _file_of_map[memmap.base] == _file_at(memmap.filename):
        return array
    # joblib finds the file by following ``base``, and a memoryview ends that chain.
    content = np.ascontiguousarray(array).view(np.uint8).data
    return np.frombuffer(content, array.dtype).reshape(array.shape)
