"""The decorators that compile kernels."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import numba
import numpy as np

from .cache import KernelCache

# The short route rests on Numba's internals, so a later version gets it only once it is tested.
NEWEST_TESTED_NUMBA = (0, 68)
if numba.version_info[:2] <= NEWEST_TESTED_NUMBA:
    from .compiler.pipeline import KernelCompiler, SharedCompiler
else:
    from numba.core.compiler import Compiler as KernelCompiler  # type: ignore[no-redef]
    from numba.core.compiler import Compiler as SharedCompiler  # type: ignore[no-redef]

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "_nrt": False,  # without Numba's runtime, passing an array costs no atomic reference count
    "debug": False,  # whatever NUMBA_DEBUGINFO says, which is meant for the user's own functions
    "error_model": "numpy",  # a division does not test for zero
    "no_cfunc_wrapper": True,  # nothing calls a kernel from C
}

# Kernels are partly written in LLVM IR, so with the JIT off Python cannot run them instead.
CAN_COMPILE = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]

# ``index(value)`` casts to a 64-bit integer. Kernels also wrap constant arguments in it: on Numba's
# usual route each integer literal is a type of its own, for which the callee is compiled once more.
index: Callable[[Any], int] = np.intp  # type: ignore[assignment]


def kernel(function: Function) -> Function:
    """Decorate a function that Python calls. Other kernels may call it too.

    It is compiled or loaded from the cache on first use, and runs without the GIL.
    """
    return _compiled(function, KernelCompiler)


def shared(function: Function) -> Function:
    """Decorate a function that only kernels call, and whose machine code they all share.

    That suits a long step which serves several callers or dtypes, as it is compiled only once.
    """
    return _compiled(function, SharedCompiler)


def _compiled(function: Function, compiler: type) -> Function:
    if not CAN_COMPILE:
        return functools.wraps(function)(lambda *args: _refuse_without_jit())  # type: ignore[return-value]
    dispatcher: Any = numba.njit(nogil=True, pipeline_class=compiler, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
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


def with_fixed_types(function: Function) -> Function:
    """A kernel that is ``specialised`` for the arguments of its first call, which all must share.

    Numba takes longer to inspect nested tuples of arrays than a single query takes to run.
    """
    entry_points: list[Callable[..., Any]] = []

    def call(*args: Any) -> Any:
        if not entry_points:
            entry_points.append(specialised(function, *args))
        return entry_points[0](*args)

    return call  # type: ignore[return-value]


def _refuse_without_jit() -> NoReturn:
    raise RuntimeError(
        "This search needs compiled kernels, but NUMBA_DISABLE_JIT is set. Unset that variable. "
        "With it, only a model of points or lines that is fitted with algorithm='auto' works."
    )
