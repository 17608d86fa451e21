"""The refusal of what cannot fit sees every kind of limit. Systems' reports are simulated."""

import ctypes
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import skprox
from skprox._engine.runtime import memory_limits
from skprox._engine.runtime.memory_limits import memory_limit

MIB = 2**20


@pytest.fixture(autouse=True)
def uncached_limit():
    """Make each test read the limits anew, and leave no simulated one behind."""
    memory_limits._machine_limit.cache_clear()
    yield
    memory_limits._machine_limit.cache_clear()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": MIB}),
        ("0::/slurm/job", {"slurm/job/memory.max": MIB, "slurm/memory.max": 2 * MIB}),
        ("5:cpu:/a\n4:memory:/job/step", {"memory/job/memory.limit_in_bytes": MIB}),
        ("0::/outside/the/container", {"memory.max": MIB}),
    ],
)
def test_nested_cgroups(tmp_path, monkeypatch, membership, files):
    (tmp_path / "cgroup").write_text(membership + "\n")
    for name, limit in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    monkeypatch.setattr(memory_limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory_limits, "_CGROUPS", tmp_path)
    assert memory_limit() == MIB


def test_windows(monkeypatch):
    def report(pointer):
        words = ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint64))
        assert words[0] == 64, "dwLength must hold the size of MEMORYSTATUSEX"
        words[1] = 3 * MIB
        return 1

    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=report))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert memory_limit() == 3 * MIB


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("kind", "column"), [("RLIMIT_AS", 0), ("RLIMIT_DATA", 5)])
def test_a_ulimit_is_seen_by_the_refusal(kind, column):
    import resource

    model = skprox.SlackProjectionNeighbors(5000).fit(np.arange(5000.0)[:, None])
    pages_used = int((memory_limits._PROCESS / "statm").read_text().split()[column])
    one_gib_more = pages_used * resource.getpagesize() + 1024 * MIB
    which = getattr(resource, kind)
    soft_limit, hard_limit = resource.getrlimit(which)
    resource.setrlimit(which, (one_gib_more, hard_limit))
    try:
        with pytest.raises(MemoryError, match=r"would need 2.2 GiB, but this process has 1.0 GiB"):
            model.kneighbors(np.zeros((20_000, 1)))
    finally:
        resource.setrlimit(which, (soft_limit, hard_limit))
