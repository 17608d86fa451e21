"""Allocation: aligned arrays, read-only views, scratch space, and refusing what cannot fit."""

import ctypes
import functools
import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .memory_limits import memory_limit

Made = TypeVar("Made")

CACHE_LINE = 64  # bytes
ALWAYS_FITS = 2**20  # bytes; looking up the limit would slow a small query down
_GIB = 2**30
_N_SCRATCH_SIZES = 4  # that each thread keeps of one kind of scratch space


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


def require_memory(n_bytes: float, what: str, way_out: str) -> None:
    """Raise ``TooLargeError`` unless ``n_bytes`` fit in memory.

    The message starts with ``what`` needs them, and ends with the sentence ``way_out``.
    """
    if n_bytes > ALWAYS_FITS and n_bytes > memory_limit():
        raise TooLargeError(
            f"{what} would need {n_bytes / _GIB:,.1f} GiB, but this process has "
            f"{memory_limit() / _GIB:,.1f} GiB of memory. {way_out}"
        )


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only, C-contiguous view of an array, or of a copy if it is not contiguous.

    Numba compiles a kernel anew for each layout and for writable arrays. Memory maps are read-only,
    so freezing all inputs lets one compilation serve them all.
    """
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def thawed(array: NDArray[Any]) -> NDArray[Any]:
    """A writable view of a frozen array that we allocated."""
    view = array.view()
    view.setflags(write=True)
    return view


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An uninitialised array that starts on a cache line, so that no SIMD load straddles two."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw: Any = np.empty(n_bytes + CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw))
    bytes_to_next_line = -address % CACHE_LINE
    return np.ndarray(shape, dtype, raw, bytes_to_next_line)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An array of zeros that starts on a cache line."""
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


def aligned(array: NDArray[Any]) -> NDArray[Any]:
    """The array if it is C-contiguous and starts on a cache line, or else a copy that is."""
    if array.ctypes.data % CACHE_LINE == 0 and array.flags.c_contiguous:
        return array
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return copy


def per_thread(make: Callable[..., Made]) -> Callable[..., Made]:
    """Decorate a function that allocates scratch space, with a cache for each thread.

    A single query then allocates nothing, and threads never share a buffer. A call with the same
    arguments gets the same buffers, with whatever was left in them.
    """
    local = threading.local()

    @functools.wraps(make)
    def reuse(*sizes: Any) -> Made:
        if not hasattr(local, "cached_make"):
            local.cached_make = functools.lru_cache(_N_SCRATCH_SIZES)(make)
        return local.cached_make(*sizes)

    return reuse


def round_up(count: Any, multiple: int) -> Any:
    """The least multiple of ``multiple`` that is at least ``count``, which may be an array."""
    return -(-count // multiple) * multiple
