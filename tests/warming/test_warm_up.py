"""``warm_up`` leaves nothing to compile, or says why it cannot."""

import shutil
import sys

import pytest
from numba.core.dispatcher import Dispatcher

import skprox
from skprox._kernels.simd.sources import is_kernel_module
from skprox._warming import processes
from tests.kernels.simd.processes import PACKAGE, run


@pytest.mark.parametrize("arguments", [{"n_jobs": 0}, {"n_jobs": 1.5}, {"verbose": "yes"}])
def test_bad_parameters(arguments):
    with pytest.raises(ValueError, match=f"'{min(arguments)}' parameter of warm_up"):
        skprox.warm_up(**arguments)


@pytest.mark.parametrize(
    ("script", "reason"),
    [("raise SystemExit('No room.')", "code 1. No room."), ("raise SystemExit(9)", "lower n_jobs")],
)
def test_a_failed_worker_is_reported(monkeypatch, script, reason):
    monkeypatch.setattr(processes, "_WORKER_SCRIPT", script)
    with pytest.raises(RuntimeError, match=reason):
        skprox.warm_up(n_jobs=2)


def test_it_refuses_without_the_jit(monkeypatch):
    monkeypatch.setattr(processes, "CAN_COMPILE", False)
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        skprox.warm_up()


@pytest.fixture(scope="module")
def warm_cache(tmp_path_factory):
    """A new cache, as filled by a script that has no ``__main__`` guard."""
    folder = tmp_path_factory.mktemp("warm")
    script = folder / "script.py"
    script.write_text("import skprox\nskprox.warm_up(n_jobs=2, verbose=True)\nprint(1)")
    assert run(script, NUMBA_CACHE_DIR=folder / "cache") == 1
    return folder / "cache"


@pytest.mark.integration
def test_nothing_is_left_to_compile(warm_cache, tmp_path):
    modules = [module for name, module in list(sys.modules.items()) if is_kernel_module(name)]
    kernels = {
        f"{value.py_func.__module__}.{value.__name__}"
        for module in modules
        for value in vars(module).values()
        if isinstance(value, Dispatcher) and value.targetoptions.get("nogil")
    }
    cached = {path.name.partition("-")[0] for path in warm_cache.rglob("*.kernel")}
    assert kernels
    assert not kernels - cached
    assert run("-m", "tests.warming.ordinary_use", tmp_path, NUMBA_CACHE_DIR=warm_cache) == []


@pytest.mark.integration
def test_no_writable_folder(tmp_path):
    package = tmp_path / "skprox"
    shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(package.rglob("__init__.py")):
        blocker = module.with_name("__pycache__")
        blocker.touch()  # not even root can make a folder inside a file
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], blocker / "cache")
    with pytest.raises(AssertionError, match=r"(?s)not writable.*RuntimeError.*could not keep"):
        run("-c", "import skprox; skprox.warm_up(n_jobs=1)", package=package, **places)
