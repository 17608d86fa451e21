"""Test processes take turns at each kernel, so one compiles it and the others load it."""

import hashlib
from pathlib import Path

from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from skprox._kernels.simd.cache import KernelCache


def install():
    compile_or_load = Dispatcher.compile

    def in_turn(dispatcher, signature):
        cache = dispatcher._cache
        if not isinstance(cache, KernelCache) or cache.cache_path is None:
            return compile_or_load(dispatcher, signature)
        kernel = f"{cache.cache_path} {dispatcher.__name__} {signature}"
        name = f"skprox-{hashlib.sha256(kernel.encode()).hexdigest()[:20]}.lock"
        # Numba's lock comes first, as it does where one kernel calls another.
        with global_compiler_lock, FileLock(Path(cache.cache_path, name)):
            return compile_or_load(dispatcher, signature)

    Dispatcher.compile = in_turn
