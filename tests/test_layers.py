"""Imports point down the layers, and the public surface is what ``__all__`` says."""

import ast
import graphlib
import importlib
import importlib.util
from pathlib import Path

import pytest

import skprox
from skprox._engine.core.backend import Backend
from skprox._kernels.simd.sources import is_kernel_module

ROOT = Path(skprox.__file__).parent
# From the top. Every other folder of ``skprox`` is a method, and lies above them all.
LAYERS = [
    "_base",
    "_engine.subsets",
    "_engine.balls",
    "_engine.graph",
    "_engine.ivf",
    "_engine.papers",
    "_engine.projection",
    "_engine.calibration",
    "_engine.exact",
    "_engine.lsh",
    "_engine.core",
    "_engine.metrics",
    "_engine.storage",
    "_engine.runtime",
    "_kernels",
    "_kernels.simd",
]
METHODS = -1


def name_of(path):
    return ".".join(["skprox", *path.relative_to(ROOT).with_suffix("").parts])


TREES = {name_of(path): ast.parse(path.read_bytes()) for path in ROOT.glob("*/**/*.py")}


def room_of(name):
    """The layer or the method that a module, or a name in it, belongs to."""
    first, second = [*name.split("."), "", ""][1:3]
    return f"{first}.{second}" if f"{first}.{second}" in LAYERS else first


def depth(room):
    return LAYERS.index(room) if room in LAYERS else METHODS


def imported_names(tree, module):
    package = module.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{origin}.{alias.name}" for alias in node.names)


def is_public_name_of_a_method(name):
    _, method, member = [*name.split("."), "", ""][:3]
    is_method = method and not method.startswith("_") and (ROOT / method).is_dir()
    return is_method and member in importlib.import_module(f"skprox.{method}").__all__


def may_import(module, name):
    top = name.partition(".")[0]
    if top in ("numba", "llvmlite"):
        return is_kernel_module(module)
    if top != "skprox":
        return True
    # The compile cache would not notice an edit of any other module.
    if is_kernel_module(module) and not is_kernel_module(name):
        return False
    own, other = room_of(module), room_of(name)
    if own == other:
        return True
    if is_kernel_module(name) and not other.startswith("_kernels"):
        return False  # a kernel with a second user belongs in ``skprox._kernels``
    if depth(other) == METHODS:
        return depth(own) == METHODS and is_public_name_of_a_method(name)
    return depth(other) > depth(own)


def violations(tree, module):
    return [name for name in imported_names(tree, module) if not may_import(module, name)]


def test_imports_point_down():
    assert "skprox._engine.ivf.kernels.fused" in TREES
    found = {module: violations(tree, module) for module, tree in TREES.items()}
    assert not {module: names for module, names in found.items() if names}


def test_every_room_of_the_engine_is_a_layer():
    in_engine = [module for module in TREES if module.startswith("skprox._engine.")]
    assert [module for module in in_engine if room_of(module) not in LAYERS] == [
        "skprox._engine.__init__"
    ]


def test_no_modules_import_each_other_in_a_circle():
    def modules_imported_by(module):
        for name in imported_names(TREES[module], module):
            yield name if name in TREES else name.rpartition(".")[0]

    imports = {module: set(modules_imported_by(module)) for module in TREES}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) >= len(TREES)


@pytest.mark.parametrize(
    ("source", "module"),
    [
        ("from ..._base.model import Model", "_engine.ivf.index"),
        ("from ..ivf.lists import InvertedLists", "_engine.exact.sparse"),
        ("from ..slack import SlackProjectionNeighbors", "_base.points"),
        ("from ...slack._estimator import SlackProjectionNeighbors", "nets._paper.net_prune"),
        ("from ..scan import QueryBlock", "_kernels.simd.lanes"),
        ("from ..lists import InvertedLists", "_engine.ivf.kernels.fused"),
        ("from .._engine.ivf.kernels import residuals", "lines._ivf"),
        ("import skprox", "_kernels.scan"),
        ("import numba", "lines._paper.two_phase"),
    ],
)
def test_a_wrong_import_is_seen(source, module):
    assert violations(ast.parse(source), f"skprox.{module}")


def subclasses_of(cls):
    for subclass in cls.__subclasses__():
        yield subclass
        yield from subclasses_of(subclass)


def classes_checked_in(tree):
    """The names in the second argument of each ``isinstance`` and ``issubclass``."""
    for call in ast.walk(tree):
        is_call = isinstance(call, ast.Call) and isinstance(call.func, ast.Name)
        if is_call and call.func.id in ("isinstance", "issubclass"):
            yield from (node.id for node in ast.walk(call.args[1]) if isinstance(node, ast.Name))


def test_no_module_checks_a_backends_type():
    backends = {cls.__name__ for cls in subclasses_of(Backend)}
    checked = {name for tree in TREES.values() for name in classes_checked_in(tree)}
    assert "CoresetTables" in backends
    assert "Model" in checked
    assert not backends & checked


@pytest.mark.parametrize("name", skprox.__all__)
def test_everything_public_has_an_example(name):
    assert ">>>" in getattr(skprox, name).__doc__
