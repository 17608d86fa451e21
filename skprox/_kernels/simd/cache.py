"""The cache that keeps the machine code of kernels on disk.

Numba's own cache notices edits to a kernel's file only, trusts whatever it reads, and ignores a
folder that it cannot write to. Ours uses Numba's places and serialisation, but keeps each compiled
function in a file of its own::

    name       <module>.<function>-<source digest>-<variant digest>.kernel
    content    | SHA-256 of the rest | pickled machine code |

The source digest covers the kernel's module and all that it imports from skprox. The variant
digest covers the argument types, the CPU, the instruction set and the versions of the tools. There
is no index that processes which compile at the same time could overwrite for each other. A stale,
damaged or unwritable cache only costs a compilation.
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
from typing import Any

import llvmlite
import numba
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from . import isa, sources
from .notice import announce_compilation

_CHECKSUM_SIZE = hashlib.sha256().digest_size

# Why this process could not keep the kernels that it has compiled, if so.
failures: set[str] = set()


def chosen_folder() -> str:
    """The folder that the user has set for Numba's cache, or an empty string."""
    numba.config.reload_config()
    return numba.config.CACHE_DIR  # type: ignore[attr-defined]


def is_writable(folder: Path) -> bool:
    """Whether files can be made in a folder, which is created if need be."""
    probe = folder / f"{uuid.uuid4().hex}.tmp"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True


@functools.cache
def _folders(source_folder: Path) -> tuple[list[Path], Path | None]:
    """The folders to read from, and the one to write to, for the kernels in a folder of sources.

    As in Numba, the first writable place serves. Those before it are still read, because a
    container image is often built by one user and run by another.
    """
    subfolder = f"skprox-{sources.short_digest(str(source_folder))}"
    places = [Path(chosen_folder(), subfolder).absolute()] if chosen_folder() else []
    places.append(source_folder / "__pycache__")
    places.append(Path(user_cache_dir("numba", appauthor=False), subfolder))
    for position, place in enumerate(places):
        if is_writable(place):
            return places[: position + 1], place
    return places, None


class KernelCache:
    """What a Numba dispatcher asks for compiled code. It stands in for ``FunctionCache``.

    It looks for its folder on first use, so that importing skprox touches no folder.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.module = function.__module__
        self.name = f"{self.module}.{function.__name__}"
        self.source_folder = Path(function.__code__.co_filename).absolute().parent
        self.sources = sources.snapshot(self.module)

    @property
    def cache_path(self) -> Path | None:
        """The folder that new files go to, or None if none is writable."""
        return _folders(self.source_folder)[1]

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None, upon which Numba compiles it."""
        context.refresh()  # which loads the runtime that machine code refers to
        for folder in _folders(self.source_folder)[0]:
            with contextlib.suppress(Exception):  # any failure is a miss
                content = (folder / self._file_name(signature, context)).read_bytes()
                checksum = content[:_CHECKSUM_SIZE]
                payload = content[_CHECKSUM_SIZE:]
                if hashlib.sha256(payload).digest() == checksum:
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        announce_compilation(can_be_saved=self.cache_path is not None)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep a compiled function, or note in ``failures`` why that cannot be done."""
        try:
            self._save(signature, compiled)
        except Exception as error:
            failures.add(str(error))

    def _save(self, signature: Any, compiled: Any) -> None:
        """Write the file in one atomic step, and delete those made from other sources."""
        folder = self.cache_path
        if folder is None:
            raise PermissionError("No folder for the cache is writable.")
        if compiled.library.has_dynamic_globals:
            raise ValueError(f"{self.name} refers to an address in this process.")
        folder.mkdir(parents=True, exist_ok=True)  # it may have been deleted since it was chosen
        payload = dumps(compiled._reduce())
        temporary = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
            os.replace(temporary, folder / self._file_name(signature, compiled.target_context))
        finally:
            temporary.unlink(missing_ok=True)
        for path in folder.glob(f"{self.name}-*.kernel"):
            if self._source_digest not in path.name:
                with contextlib.suppress(OSError):
                    path.unlink()

    @functools.cached_property
    def _source_digest(self) -> str:
        return sources.digest(self.module, self.sources)

    def _file_name(self, signature: Any, context: Any) -> str:
        target = context.codegen().magic_tuple()
        tools = (sys.version, numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK)
        variant = sources.short_digest((str(signature), target, isa.chosen().name, tools))
        return f"{self.name}-{self._source_digest}-{variant}.kernel"
