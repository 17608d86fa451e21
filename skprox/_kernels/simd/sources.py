"""Which sources a kernel's machine code depends on: its module and all that this imports from us.

Sources come from the import system, so a package in a zip file has them too. They are read while
the package is imported. Read any later, they might no longer be the code that runs.
"""

import ast
import functools
import hashlib
import importlib.util
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from typing import NamedTuple

_PACKAGE = __name__.partition(".")[0]
_KERNEL_FOLDERS = {"_kernels", "kernels"}


class Source(NamedTuple):
    spec: ModuleSpec | None  # a reload makes a new one
    text: str | None  # None if the module comes without its source


_sources: dict[str, Source] = {}


def is_kernel_module(name: str) -> bool:
    """Whether this module of ours may hold kernels: it, or a folder above it, is named for them.

    Such a module imports no other kind of module from us, which ``tests/test_layers.py`` checks.
    """
    package, *parts = name.split(".")
    return package == _PACKAGE and not _KERNEL_FOLDERS.isdisjoint(parts)


def _read(name: str) -> Source:
    spec = getattr(sys.modules.get(name), "__spec__", None)
    if name not in _sources or _sources[name].spec is not spec:
        try:
            text = spec.loader.get_data(spec.origin).decode()  # type: ignore[union-attr]
        except (AttributeError, OSError, TypeError, ValueError):
            text = None
        _sources[name] = Source(spec, text)
    return _sources[name]


def snapshot(module: str) -> dict[str, Source]:
    """The sources of a module that is being imported, and of the kernel modules imported so far."""
    names = [name for name in list(sys.modules) if is_kernel_module(name)]
    return {name: _read(name) for name in [*names, module]}


@functools.cache
def _imports(text: str, package: str) -> list[str]:
    return list(_imported_names(ast.parse(text), package))


def _imported_names(tree: ast.Module, package: str) -> Iterator[str]:
    for node in tree.body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield origin
            yield from (f"{origin}.{alias.name}" for alias in node.names)


def digest(module: str, sources: dict[str, Source]) -> str:
    """A name for the code of this module. Raises ``LookupError`` if a source is missing."""
    texts: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in texts or name not in sources:
            continue
        spec, text = sources[name]
        if spec is None or text is None:
            raise LookupError(f"{name} has no source, so a change to it would go unnoticed.")
        texts[name] = text
        waiting += _imports(text, spec.parent or "")
    return hashlib.sha256(repr(sorted(texts.items())).encode()).hexdigest()[:20]
