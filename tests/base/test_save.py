"""skprox.save never leaves a path with half a file, nor a map without its data."""

import os
import pickle
import sys

import joblib
import numpy as np
import pytest
from joblib._memmapping_reducer import has_shareable_memory

import skprox
from tests.helpers import assert_identical, normal

X = np.float32(normal(300, 20))
on_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


@pytest.fixture
def model():
    return skprox.SlackProjectionNeighbors(algorithm="index", random_state=0).fit(X)


@pytest.fixture
def path(model, tmp_path):
    skprox.save(model, tmp_path / "model.joblib")
    return tmp_path / "model.joblib"


@pytest.mark.parametrize("name", ["model", "model.joblib", "model.joblib.gz"])
def test_the_file_is_that_of_joblib(model, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    skprox.save(model, name)
    assert os.listdir() == [name]
    assert ((tmp_path / name).read_bytes()[:2] == b"\x1f\x8b") == name.endswith(".gz")
    assert_identical(joblib.load(name).kneighbors(X), model.kneighbors(X))


@on_posix
def test_a_mapped_model_is_saved_over_its_own_file(model, path):
    reader, writer = (joblib.load(path, mmap_mode="r") for _ in range(2))
    skprox.save(writer.remove([0, 1]), path)
    assert_identical(joblib.load(path).kneighbors(X), writer.kneighbors(X))
    assert 0 not in writer.kneighbors(X)[1]
    assert_identical(reader.kneighbors(X), model.kneighbors(X))


@on_posix
def test_joblib_does_not_send_a_replaced_file_to_its_workers(model, path):
    def would_send_the_path(mapped):
        return has_shareable_memory(mapped.__getstate__()["_model"]["space"]["rows"])

    mapped = joblib.load(path, mmap_mode="r")
    assert would_send_the_path(mapped)
    skprox.save(skprox.KCenter().fit(X), path)
    assert not would_send_the_path(mapped)
    assert_identical(pickle.loads(pickle.dumps(mapped)).kneighbors(X), model.kneighbors(X))


class Breaks:
    def __init__(self, error):
        self.error = error

    def __reduce__(self):
        raise self.error


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failure_midway_leaves_the_old_file_whole(model, path, error):
    before = path.read_bytes()
    with pytest.raises(error):
        skprox.save([model, Breaks(error)], path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_the_file_is_flushed_before_it_is_moved(model, path, monkeypatch):
    steps, replace = [], os.replace
    monkeypatch.setattr(os, "fsync", lambda file: steps.append(os.fstat(file).st_size))
    monkeypatch.setattr(os, "replace", lambda *paths: steps.append("move") or replace(*paths))
    skprox.save(model, path)
    assert steps[:2] == [path.stat().st_size, "move"]


@on_posix
def test_links_and_permissions_are_kept(path):
    link = path.with_name("latest")
    link.symlink_to(path)
    path.chmod(0o440)
    skprox.save("new", link)
    assert link.is_symlink()
    assert joblib.load(path) == "new"
    assert path.stat().st_mode & 0o777 == 0o440


def test_a_path_that_cannot_be_a_file_is_named(model, tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        skprox.save(model, tmp_path / "absent" / "model")
    with pytest.raises(IsADirectoryError, match="no regular file"):
        skprox.save(model, tmp_path)
    with pytest.raises(TypeError, match=r"save\(model, path\)"):
        skprox.save(tmp_path / "model", model)
    assert not list(tmp_path.iterdir())
