"""A digest of the sources that a kernel's machine code depends on, as the key of its cache.

Those are the kernel's module and the kernel modules that it imports, directly or not.

The text comes from the import system, so a package in a zip file has it too. ``snapshot`` reads
it while the package is being imported: any later, a file might no longer hold the code that runs.
Parsing and hashing wait until ``digest`` is called, at the kernel's first use.
"""

import ast
import functools
import hashlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from typing import NamedTuple

_PACKAGE = __name__.partition(".")[0]
_KERNEL_FOLDERS = {"_kernels", "kernels"}
_DIGEST_LENGTH = 20  # hexadecimal digits; a cache file's name holds two digests


class Source(NamedTuple):
    """The text of a module as it was when the module was imported."""

    spec: ModuleSpec | None  # a reload makes a new one
    text: str | None  # None if the module comes without its source


_source_cache: dict[str, Source] = {}


def is_kernel_module(name: str) -> bool:
    """Whether this module of ours may hold kernels: it, or a folder above it, is named for them.

    Such a module imports no other kind of module from us, which ``tests/test_layers.py`` checks.
    """
    package, *parts = name.split(".")
    return package == _PACKAGE and not _KERNEL_FOLDERS.isdisjoint(parts)


def snapshot(module: str) -> dict[str, Source]:
    """The sources of a module that is being imported, and of the kernel modules imported so far."""
    names = [name for name in list(sys.modules) if is_kernel_module(name)]
    return {name: _source_of(name) for name in [*names, module]}


def digest(module: str, sources: dict[str, Source]) -> str:
    """A hash of the text of a module and of all that it imports from a snapshot.

    Raises ``LookupError`` if one of them has no source.
    """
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
        waiting += _imported_names(text, spec.parent or "")
    return short_digest(sorted(texts.items()))


def short_digest(value: object) -> str:
    """A hash of a value's ``repr``, for use in a file name."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:_DIGEST_LENGTH]


def _source_of(name: str) -> Source:
    """The source of an imported module, which is read again only if the module was reloaded."""
    spec = getattr(sys.modules.get(name), "__spec__", None)
    if name not in _source_cache or _source_cache[name].spec is not spec:
        try:
            text = spec.loader.get_data(spec.origin).decode()  # type: ignore[union-attr]
        except (AttributeError, OSError, TypeError, ValueError):
            text = None
        _source_cache[name] = Source(spec, text)
    return _source_cache[name]


@functools.cache
def _imported_names(text: str, package: str) -> list[str]:
    """The absolute names that a module of this package imports at its top level, or in an ``if``.

    ``from a import b`` gives both ``a`` and ``a.b``, since ``b`` may be a module.
    """
    names = []
    statements = ast.parse(text).body
    while statements:
        node = statements.pop()
        if isinstance(node, ast.If):
            statements += node.body + node.orelse
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            relative_name = "." * node.level + (node.module or "")
            parent = importlib.util.resolve_name(relative_name, package)
            names.append(parent)
            names += [f"{parent}.{alias.name}" for alias in node.names]
    return names
