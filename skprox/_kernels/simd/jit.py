"""The decorators that compile kernels, and the cache that keeps their machine code on disk.

Numba's own cache notices edits to a kernel's file only, and trusts whatever it reads. Ours uses
Numba's folder and serialisation, but keeps each compiled function in a file of its own::

    name       <module>.<function>-<source digest>-<variant digest>.kernel
    content    | SHA-256 of the rest | pickled machine code |

The source digest covers the kernel's module and all that it imports from skprox. The variant
digest covers the argument types, the CPU, the instruction set and the versions of the tools. A
stale, damaged or unwritable cache only costs a compilation.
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
from .notice import announce_compilation

# The short route rests on Numba's internals, so a later version gets it only once it is tested.
NEWEST_TESTED_NUMBA = (0, 68)
if numba.version_info[:2] <= NEWEST_TESTED_NUMBA:
    from .compiler.pipeline import KernelCompiler
else:
    from numba.core.compiler import Compiler as KernelCompiler  # type: ignore[assignment]

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "_nrt": False,  # without Numba's runtime, passing an array costs no atomic reference count
    "debug": False,  # whatever NUMBA_DEBUGINFO says, which is meant for the user's own functions
    "error_model": "numpy",  # a division does not test for zero
    "no_cfunc_wrapper": True,  # nothing calls a kernel from C
}
_CHECKSUM_SIZE = hashlib.sha256().digest_size

# Kernels are partly written in LLVM IR, so with the JIT off Python cannot run them instead.
CAN_COMPILE = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]

# ``index(value)`` casts to a 64-bit integer. Kernels also wrap constant arguments in it: to Numba
# each integer literal is a type of its own, for which the callee would be compiled once more.
index: Callable[[Any], int] = np.intp  # type: ignore[assignment]

# The kernels that this process has compiled but could not cache, each with the reason.
unsaved: dict[str, str] = {}


def kernel(function: Function) -> Function:
    """Decorate a function that has machine code of its own, which Python and kernels can call.

    It is compiled or loaded from the cache on first use, and runs without the GIL. Its callers
    share that code. So a long step is best a kernel if it serves several callers or dtypes.
    """
    if not CAN_COMPILE:
        return functools.wraps(function)(lambda *args: _refuse_without_jit())  # type: ignore[return-value]
    dispatcher: Any = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    dispatcher._cache = _LazyCache(function)
    return dispatcher


def inline(function: Function) -> Function:
    """Decorate a function that only kernels call. It is inlined, and cached as part of them."""
    dispatcher: Any = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    return dispatcher


def specialised(function: Any, *args: Any) -> Callable[..., Any]:
    """The entry point of a kernel for arguments of the same types as these.

    Calling it skips Numba's dispatch on types, so arguments of any other type corrupt memory.
    """
    if not CAN_COMPILE:
        _refuse_without_jit()
    argument_types = tuple(numba.typeof(arg) for arg in args)
    return function.compile(argument_types)


def _refuse_without_jit() -> NoReturn:
    raise RuntimeError(
        "This search needs compiled kernels, but NUMBA_DISABLE_JIT is set. Unset that variable. "
        "With it, only a model of points or lines that is fitted with algorithm='auto' works."
    )


class _CheckedFiles:
    """The cached variants of one kernel. It stands in for Numba's ``IndexDataCacheFile``.

    Each file is named for what it holds and carries its own checksum. So there is no index that
    processes which compile at the same time could overwrite for each other.
    """

    def __init__(self, folder: str, name: str, source_digest: str) -> None:
        self.folder = Path(folder)
        self.name = name
        self.source_digest = source_digest

    def load(self, key: tuple[Any, ...]) -> Any:
        """The compiled function, or None if its file is damaged. Raises if there is no file."""
        content = self._path(key).read_bytes()
        checksum = content[:_CHECKSUM_SIZE]
        payload = content[_CHECKSUM_SIZE:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        return pickle.loads(payload)

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        """Write the file in one atomic step, and delete those made from other sources."""
        payload = dumps(compiled)
        temporary = self.folder / f"{uuid.uuid4().hex}.tmp"
        try:
            temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
            os.replace(temporary, self._path(key))
        finally:
            temporary.unlink(missing_ok=True)
        for path in self.folder.glob(f"{self.name}-*.kernel"):
            if self.source_digest not in path.name:
                path.unlink()

    def _path(self, key: tuple[Any, ...]) -> Path:
        # The rest of Numba's key is a hash of the bytecode, which the source digest covers.
        signature, target, *_ = key
        tools = (sys.version, numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK)
        variant = sources.short_digest((str(signature), target, isa.chosen().name, tools))
        return self.folder / f"{self.name}-{self.source_digest}-{variant}.kernel"


class _LazyCache:
    """What a Numba dispatcher asks for compiled code. It stands in for ``FunctionCache``.

    It looks for its folder on first use, so that importing skprox needs no writable folder. Any
    failure counts as a cache miss.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.sources = sources.snapshot(function.__module__)

    @functools.cached_property
    def _cache(self) -> Any:
        """Numba's cache for the function, with our files in place of its own."""
        module = self.function.__module__
        name = f"{module}.{self.function.__name__}"
        cache: Any = FunctionCache(self.function)
        source_digest = sources.digest(module, self.sources)
        cache._cache_file = _CheckedFiles(cache.cache_path, name, source_digest)
        return cache

    @property
    def cache_path(self) -> str | None:
        """The folder of the files, or None if none is writable or a source is missing."""
        with contextlib.suppress(RuntimeError, LookupError):
            return self._cache.cache_path
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None, upon which Numba compiles it."""
        compiled = None
        with contextlib.suppress(Exception):
            compiled = self._cache.load_overload(signature, context)
        if compiled is None:
            announce_compilation(can_be_saved=self.cache_path is not None)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            self._cache.save_overload(signature, compiled)
        except Exception as error:
            unsaved[self.function.__name__] = f"{type(error).__name__}: {error}"
