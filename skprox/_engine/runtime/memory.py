"""Allocation: alignment, read-only views, and refusing what cannot fit."""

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

CACHE_LINE = 64
ALWAYS_FITS = 2**20  # bytes; looking up the limit would slow a small query down


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


def require_memory(n_bytes: float, what: str, way_out: str) -> None:
    """Raise unless ``n_bytes`` fit in memory."""
    if n_bytes > ALWAYS_FITS and n_bytes > memory_limit():
        raise TooLargeError(
            f"{what} would need {n_bytes / 2**30:,.1f} GiB, but this process has "
            f"{memory_limit() / 2**30:,.1f} GiB of memory. {way_out}"
        )


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only, C-contiguous view: the one kind of input that kernels are compiled for."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def thawed(array: NDArray[Any]) -> NDArray[Any]:
    """A writable view of a frozen array that we allocated."""
    view = array.view()
    view.setflags(write=True)
    return view


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An array that starts on a cache line, so that no vector load straddles two."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw: Any = np.empty(n_bytes + CACHE_LINE, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(raw)) % CACHE_LINE
    return np.ndarray(shape, dtype, raw, start)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


def aligned(array: NDArray[Any]) -> NDArray[Any]:
    """The array if it starts on a cache line, else a copy that does."""
    if array.ctypes.data % CACHE_LINE == 0 and array.flags.c_contiguous:
        return array
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return copy


def per_thread(make: Callable[..., Made]) -> Callable[..., Made]:
    """Reuse what ``make`` returns within each thread: scratch space, for single queries."""
    local = threading.local()

    @functools.wraps(make)
    def reuse(*sizes: Any) -> Made:
        if not hasattr(local, "make"):
            local.make = functools.lru_cache(4)(make)
        return local.make(*sizes)

    return reuse


def round_up(count: Any, multiple: int) -> Any:
    return -(-count // multiple) * multiple
