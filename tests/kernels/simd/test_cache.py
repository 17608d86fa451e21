"""The compile cache, on a copy of the kernels with one small kernel added."""

import shutil
import sys

import pytest

from skprox._kernels.simd import sources
from tests.kernels.simd.processes import PACKAGE, run

HELPER = """
from . import constants
from .simd.jit import inline

@inline
def helper(value):
    return value + constants.STEP
"""
KERNEL = """
from .helper import helper
from .simd.jit import kernel

@kernel
def small(value):
    return helper(value)
"""
SCRIPT = """
import json
from skprox._kernels.small import small
print(json.dumps([small(40), "loaded" if small.stats.cache_hits else "compiled"]))
"""


@pytest.fixture
def kernels(tmp_path):
    """A copy of ``_kernels`` in which ``small`` imports ``helper``, and that ``constants``."""
    folder = tmp_path / "skprox" / "_kernels"
    shutil.copytree(PACKAGE / "_kernels", folder, ignore=shutil.ignore_patterns("__pycache__"))
    (folder.parent / "__init__.py").touch()
    (folder / "helper.py").write_text(HELPER)
    (folder / "constants.py").write_text("STEP = 1")
    (folder / "small.py").write_text(KERNEL)
    return folder


def call(kernels, **variables):
    """Call ``small(40)`` in a new process. Returns its result, and "loaded" or "compiled"."""
    return run("-B", "-c", SCRIPT, package=kernels.parent, **variables)


@pytest.mark.integration
def test_the_cache_outlives_an_unrelated_edit_but_not_damage(kernels):
    assert call(kernels) == [41, "compiled"]
    with open(kernels / "scan.py", "a") as unrelated:
        unrelated.write("# An edit.\n")
    assert call(kernels) == [41, "loaded"]

    (path,) = kernels.rglob("*.kernel")
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 4] ^= 1
    path.write_bytes(damaged)
    assert call(kernels) == [41, "compiled"]
    assert path.read_bytes() != damaged


@pytest.mark.integration
def test_an_edited_helper_takes_effect_even_in_a_zip(kernels, tmp_path):
    def call_from_zip():
        archive = shutil.make_archive(tmp_path / "upload", "zip", tmp_path, "skprox")
        script = f"import sys; sys.path[:2] = [{archive!r}]\n{SCRIPT}"
        return run("-B", "-c", script, package=kernels.parent, XDG_CACHE_HOME=tmp_path / "cache")

    assert call_from_zip() == [41, "compiled"]
    assert list(tmp_path.glob("cache/**/*.kernel")) or sys.platform != "linux"
    (kernels / "constants.py").write_text("STEP = 2")
    assert call_from_zip() == [42, "compiled"]
    assert len(list(tmp_path.rglob("*.kernel"))) <= 1, "the stale file is removed"


MODULES = {
    "curves": "skprox.curves._kernels.search",
    "distances": "skprox._kernels.distances",
    "hashing": "skprox._kernels.hashing",
    "isa": "skprox._kernels.simd.isa",
    "scan": "skprox._kernels.scan",
    "single": "skprox._engine.ivf.kernels.fused",
    "warping": "skprox.curves._kernels.warping",
}


@pytest.mark.parametrize(
    ("edited", "recompiled"),
    [
        ("warping", {"curves", "warping"}),
        ("scan", {"scan", "single"}),
        ("distances", {"curves", "distances", "scan", "single", "warping"}),
        ("isa", set(MODULES)),
    ],
)
def test_an_edit_recompiles_only_what_it_touches(edited, recompiled):
    before = sources.snapshot(MODULES["isa"])
    edited_source = before[MODULES[edited]]._replace(text="")
    after = before | {MODULES[edited]: edited_source}
    assert recompiled == {
        name
        for name, module in MODULES.items()
        if sources.digest(module, before) != sources.digest(module, after)
    }


@pytest.mark.integration
def test_kernels_of_one_name_in_two_folders_keep_their_own_code(kernels, tmp_path):
    nested = kernels.parent / "method" / "_kernels"
    nested.mkdir(parents=True)
    for folder in nested, nested.parent:
        (folder / "__init__.py").touch()
    (nested / "small.py").write_text(KERNEL.replace("from .simd", "from ..._kernels.simd"))
    (nested / "helper.py").write_text(HELPER.replace("from .simd", "from ..._kernels.simd"))
    script = SCRIPT.replace("skprox._kernels", "skprox.method._kernels")

    def call_nested(step):
        (nested / "constants.py").write_text(f"STEP = {step}")
        return run("-B", "-c", script, package=kernels.parent, NUMBA_CACHE_DIR=tmp_path / "cache")

    assert call(kernels, NUMBA_CACHE_DIR=tmp_path / "cache") == [41, "compiled"]
    assert call_nested(2) == [42, "compiled"]
    assert call_nested(3) == [43, "compiled"]
    assert call(kernels, NUMBA_CACHE_DIR=tmp_path / "cache") == [41, "loaded"]


@pytest.mark.integration
def test_no_writable_folder(kernels, tmp_path):
    blocker = kernels / "__pycache__"
    blocker.touch()  # not even root can make a folder inside a file
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], blocker / "cache")
    assert call(kernels, **places) == [41, "compiled"]
    assert not list(tmp_path.rglob("*.kernel"))


@pytest.mark.integration
def test_a_read_only_cache_is_read(kernels, tmp_path):
    # Permissions do not bind root, so the probe is replaced.
    read_only = "from skprox._kernels.simd import cache; cache.is_writable = lambda _: False"
    for variables in {"NUMBA_CACHE_DIR": tmp_path / "cache"}, {}:
        assert call(kernels, **variables) == [41, "compiled"]
        found = run("-B", "-c", read_only + SCRIPT, package=kernels.parent, **variables)
        assert found == [41, "loaded"]


@pytest.mark.integration
def test_a_cached_kernel_finds_the_kernel_that_it_calls(kernels):
    (kernels / "helper.py").write_text(HELPER.replace("inline", "kernel"))
    assert call(kernels) == [41, "compiled"]
    assert call(kernels) == [41, "loaded"]
    (callee,) = kernels.rglob("*.helper.helper-*.kernel")
    callee.unlink()
    assert call(kernels) == [41, "loaded"]
    assert callee.exists()
