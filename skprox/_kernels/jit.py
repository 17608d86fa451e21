"""How kernels are compiled and cached.

Numba's own cache notices edits to a kernel's file only, and trusts whatever it reads. Ours is
keyed by all kernel sources, and checks a digest before machine code is loaded.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from . import isa

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime, passing an array costs no atomic reference count.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_DIGEST_SIZE = hashlib.sha256().digest_size


# A 64-bit integer. It also hides a literal, for which a callee would be compiled once more.
index: Callable[[Any], int] = np.intp  # type: ignore[assignment]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use. It runs without the GIL."""
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = _LazyCache(function)
    return dispatcher


def inline(function: Function) -> Function:
    """Compile a function that only kernels call."""
    dispatcher: Any = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    return dispatcher


def specialised(function: Any, *args: Any) -> Callable[..., Any]:
    """A kernel for arguments of exactly these types, which it no longer checks."""
    return function.compile(tuple(map(numba.typeof, args)))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@functools.cache
def _source_digest() -> str:
    return _digest(*(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


class _CheckedFiles:
    """One self-checking file per compiled function, so that writers never share an index."""

    def __init__(self, folder: str, name: str) -> None:
        self.folder, self.name = Path(folder), name

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, target = key[:2]
        tools = sys.version, numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK
        variant = _digest(str(signature), target, isa.chosen().name, tools)
        return self.folder / f"{self.name}-{_source_digest()}-{variant}.kernel"

    def load(self, key: tuple[Any, ...]) -> Any:
        content = self._path(key).read_bytes()
        digest, payload = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
        return pickle.loads(payload) if hashlib.sha256(payload).digest() == digest else None

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        payload, draft = dumps(compiled), self.folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)
        for path in self.folder.glob(f"{self.name}-*.kernel"):
            if _source_digest() not in path.name:
                path.unlink()


class _LazyCache:
    """A cache that looks for its folder on first use, and whose failures only cost time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @functools.cached_property
    def _cache(self) -> Any:
        cache: Any = FunctionCache(self.function)
        name = f"{self.function.__module__.rpartition('.')[2]}.{self.function.__name__}"
        cache._cache_file = _CheckedFiles(cache.cache_path, name)
        return cache

    @property
    def cache_path(self) -> str | None:
        with contextlib.suppress(RuntimeError):  # no folder is writable
            return self._cache.cache_path
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            return self._cache.load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            self._cache.save_overload(signature, compiled)
