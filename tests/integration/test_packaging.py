"""The archives hold what they should, and the quick start runs from a fresh install."""

import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from tests.helpers import run_python

pytestmark = pytest.mark.integration
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the project as a git repository, with its archives in dist."""
    folder = tmp_path_factory.mktemp("packaging") / "source"
    litter = ".*", "__pycache__", "*.egg-info", "build", "dist", "_build", "auto_examples"
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(*litter))
    git = "git", "-c", "user.name=test", "-c", "user.email=test@localhost"
    for command in ["init"], ["add", "."], ["commit", "-m", "Copy"]:
        subprocess.run([*git, *command], cwd=folder, check=True, capture_output=True)
    run_python("-m", "build", folder)
    return folder


def test_contents(source):
    package = {p.relative_to(source).as_posix() for p in (source / "skprox").rglob("*.*")}
    wheel = zipfile.ZipFile(next(source.glob("dist/*.whl"))).namelist()
    assert "skprox/py.typed" in package
    assert {name for name in wheel if ".dist-info/" not in name} == package
    assert any(name.endswith("LICENSE") for name in wheel)
    with tarfile.open(next(source.glob("dist/*.tar.gz"))) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    others = "LICENSE examples/quickstart.py doc/conf.py tests/naive.py tests/saved/v1/slack.joblib"
    assert names >= package | set(others.split())


def install(origin, folder):
    """Install the package, and return the contents of its files."""
    run_python("-m", "pip", "install", "--no-deps", "--no-compile", "--target", folder, origin)
    return {path.relative_to(folder): path.read_bytes() for path in folder.glob("skprox/**/*.*")}


def test_every_kind_of_install_gives_the_same_files(source, tmp_path):
    expected = install(next(source.glob("dist/*.whl")), tmp_path / "wheel")
    assert Path("skprox/__init__.py") in expected
    assert install(next(source.glob("dist/*.tar.gz")), tmp_path / "sdist") == expected
    assert install(f"git+{source.as_uri()}", tmp_path / "git") == expected


def test_quick_start(source, tmp_path):
    install(next(source.glob("dist/*.whl")), tmp_path)
    script = shutil.copy(ROOT / "examples" / "quickstart.py", tmp_path)
    with open(script, "a") as file:
        file.write("import skprox; print(skprox.__file__)")
    printed = subprocess.check_output([sys.executable, script], cwd=tmp_path, text=True)
    recall = float(printed.partition("skprox.kneighbors_graph")[2].split()[2])
    assert 0.94 < recall < 1
    assert str(tmp_path) in printed
