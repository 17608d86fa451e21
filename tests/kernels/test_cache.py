"""The compile cache, on a copy of the kernels with one small kernel added."""

import shutil

import pytest

from tests.kernels.processes import PACKAGE, run

HELPER = """
from .jit import inline

@inline
def helper(value):
    return value + {}
"""
KERNEL = """
from .helper import helper
from .jit import kernel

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
    folder = tmp_path / "skprox" / "_kernels"
    shutil.copytree(PACKAGE / "_kernels", folder, ignore=shutil.ignore_patterns("__pycache__"))
    (folder.parent / "__init__.py").touch()
    (folder / "helper.py").write_text(HELPER.format(1))
    (folder / "small.py").write_text(KERNEL)
    return folder


def call(kernels, **variables):
    return run("-B", "-c", SCRIPT, package=kernels.parent, **variables)


def test_cache_is_used_until_a_helper_changes(kernels):
    assert call(kernels) == [41, "compiled"]
    assert call(kernels) == [41, "loaded"]
    (kernels / "helper.py").write_text(HELPER.format(2))
    assert call(kernels) == [42, "compiled"]
    assert len(list(kernels.rglob("*.kernel"))) == 1


def test_damaged_files_are_replaced(kernels):
    call(kernels)
    (path,) = kernels.rglob("*.kernel")
    flipped = bytearray(path.read_bytes())
    flipped[len(flipped) // 4] ^= 1
    for content in flipped, flipped[:100]:
        path.write_bytes(content)
        assert call(kernels) == [41, "compiled"]
    assert call(kernels) == [41, "loaded"]


def test_no_writable_folder(kernels, tmp_path):
    blocker = kernels / "__pycache__"
    blocker.touch()  # not even root can make a folder inside a file
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], blocker / "cache")
    assert call(kernels, **places) == [41, "compiled"]
    assert not list(tmp_path.rglob("*.kernel"))
