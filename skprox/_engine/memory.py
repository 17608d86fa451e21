"""Allocation: alignment, read-only views, and refusing what cannot fit."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

CACHE_LINE = 64
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


@functools.cache
def memory_limit() -> int:
    """Bytes of memory that this process may use. Where the system does not tell, 256 GiB."""
    limit = 2**38
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limit = min(limit, int(Path(path).read_text()))
    return limit


def require_memory(n_bytes: float, what: str, way_out: str) -> None:
    """Raise unless ``n_bytes`` fit in memory."""
    if n_bytes > memory_limit():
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


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(n_bytes + CACHE_LINE, np.uint8)  # unlike zeros, this asks for huge pages
    raw.fill(0)
    start = -raw.__array_interface__["data"][0] % CACHE_LINE
    return raw[start : start + n_bytes].view(dtype).reshape(shape)


def aligned(array: NDArray[Any]) -> NDArray[Any]:
    """The array if it starts on a cache line, else a copy that does."""
    if array.ctypes.data % CACHE_LINE == 0 and array.flags.c_contiguous:
        return array
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def round_up(count: Any, multiple: int) -> Any:
    return -(-count // multiple) * multiple
