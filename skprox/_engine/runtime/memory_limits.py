"""How much memory this process may use: the machine's, its cgroups' and its own limits."""

import contextlib
import ctypes
import functools
import mmap
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

if sys.platform != "win32":
    import resource

_UNKNOWN = 2**38  # bytes, where the system does not tell
_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")
_STATM_MAPPED, _STATM_DATA = 0, 5  # columns of /proc/self/statm


def memory_limit() -> int:
    """Bytes of memory that one result or structure may take at the most."""
    return min([_machine_limit(), *_left_under_ulimits()])


@functools.cache
def _machine_limit() -> int:
    return min([_physical_memory(), *_cgroup_limits()])


class _MemoryStatus(ctypes.Structure):
    """Windows's ``MEMORYSTATUSEX``."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> int:
    if windows := getattr(ctypes, "windll", None):
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        if windows.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            return int(status.total_physical)
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return _UNKNOWN


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's cgroup and of all above it: SLURM limits the job, not the task."""
    memberships = ["0::/", "0:memory:/"]  # a container sees its own cgroup as the root
    with contextlib.suppress(OSError):
        memberships += (_PROCESS / "cgroup").read_text().splitlines()
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if not controllers:  # version 2
            root, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in group, *group.parents:
            with contextlib.suppress(ValueError, OSError):  # "max", or no such file
                yield int((root / folder / name).read_text())


def _left_under_ulimits() -> Iterator[int]:
    """What ``ulimit -v`` and ``ulimit -d`` leave. A process may change them, so none is cached."""
    if sys.platform == "win32":
        return
    for kind, column in (resource.RLIMIT_AS, _STATM_MAPPED), (resource.RLIMIT_DATA, _STATM_DATA):
        limit = resource.getrlimit(kind)[0]
        if limit == resource.RLIM_INFINITY:
            continue
        used = 0
        with contextlib.suppress(OSError):
            used = int((_PROCESS / "statm").read_text().split()[column]) * mmap.PAGESIZE
        yield max(limit - used, 0)
