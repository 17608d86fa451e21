"""How kernels are compiled and cached.

Numba's own cache notices edits to a kernel's file only, and trusts whatever it reads. Ours is
keyed by every source that a kernel depends on, and checks a digest before machine code is loaded.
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
from typing import Any, NoReturn, TypeVar

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from . import isa, sources

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime, passing an array costs no atomic reference count.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_DIGEST_SIZE = hashlib.sha256().digest_size

# Kernels are partly written in LLVM's own language, so Python cannot run them in its stead.
CAN_COMPILE = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


# A 64-bit integer. It also hides a literal, for which a callee would be compiled once more.
index: Callable[[Any], int] = np.intp  # type: ignore[assignment]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use. It runs without the GIL."""
    if not CAN_COMPILE:
        return functools.wraps(function)(lambda *args: _refuse_without_jit())  # type: ignore[return-value]
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = _LazyCache(function)
    return dispatcher


def inline(function: Function) -> Function:
    """Compile a function that only kernels call."""
    dispatcher: Any = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    return dispatcher


def specialised(function: Any, *args: Any) -> Callable[..., Any]:
    """A kernel for arguments of exactly these types, which it no longer checks."""
    if not CAN_COMPILE:
        _refuse_without_jit()
    return function.compile(tuple(map(numba.typeof, args)))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _refuse_without_jit() -> NoReturn:
    raise RuntimeError(
        "This search needs compiled kernels, but NUMBA_DISABLE_JIT is set. Unset that variable. "
        "With it, only a model of points or lines that is fitted with algorithm='auto' works."
    )


class _CheckedFiles:
    """One self-checking file per compiled function, so that writers never share an index."""

    def __init__(self, folder: str, name: str, source_digest: str) -> None:
        self.folder = Path(folder)
        self.name = name
        self.source_digest = source_digest

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, target = key[:2]
        tools = sys.version, numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK
        variant = _digest(str(signature), target, isa.chosen().name, tools)
        return self.folder / f"{self.name}-{self.source_digest}-{variant}.kernel"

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
            if self.source_digest not in path.name:
                path.unlink()


class _LazyCache:
    """A cache that looks for its folder on first use, and whose failures only cost time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.sources = sources.snapshot(function.__module__)

    @functools.cached_property
    def _cache(self) -> Any:
        cache: Any = FunctionCache(self.function)
        name = f"{self.function.__module__}.{self.function.__name__}"
        source_digest = sources.digest(self.function.__module__, self.sources)
        cache._cache_file = _CheckedFiles(cache.cache_path, name, source_digest)
        return cache

    @property
    def cache_path(self) -> str | None:
        with contextlib.suppress(RuntimeError, LookupError):  # no writable folder, or no source
            return self._cache.cache_path
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            return self._cache.load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            self._cache.save_overload(signature, compiled)
