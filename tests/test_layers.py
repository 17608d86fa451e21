"""Imports point down the layers, and the public surface is what ``__all__`` says."""

import ast
import importlib
import importlib.util
from pathlib import Path

import pytest

import skprox

ROOT = Path(skprox.__file__).parent
SHARED = ["_base", "_engine", "_kernels"]  # from the top; every other folder is a method, above


def layer(folder):
    return SHARED.index(folder) if folder in SHARED else -1


def imported_names(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def violations(source, folder):
    for name in imported_names(source, f"skprox.{folder}"):
        top, target, *rest = [*name.split("."), ""]
        if top in ("numba", "llvmlite") and folder != "_kernels":
            yield name
        if top != "skprox" or target == folder or layer(target) > layer(folder):
            continue
        is_between_methods = layer(target) == layer(folder) and (ROOT / target).is_dir()
        if (
            not is_between_methods
            or rest[0] not in importlib.import_module(f"skprox.{target}").__all__
        ):
            yield name


def test_imports_point_down():
    paths = list(ROOT.glob("*/*.py"))
    assert len(paths) > 100
    found = {p: list(violations(p.read_text(encoding="utf-8"), p.parent.name)) for p in paths}
    assert not {path: names for path, names in found.items() if names}


@pytest.mark.parametrize(
    ("source", "folder"),
    [
        ("from .._base.model import Model", "_engine"),
        ("from ..slack import SlackProjectionNeighbors", "_base"),
        ("from ..slack._estimator import SlackProjectionNeighbors", "nets"),
        ("import skprox", "_kernels"),
        ("import numba", "lines"),
    ],
)
def test_a_wrong_import_is_seen(source, folder):
    assert list(violations(source, folder))


@pytest.mark.parametrize("name", skprox.__all__)
def test_everything_public_has_an_example(name):
    assert ">>>" in getattr(skprox, name).__doc__
