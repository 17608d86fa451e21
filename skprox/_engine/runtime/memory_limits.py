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

_ASSUMED_MEMORY = 2**38  # bytes, where the system does not tell: 256 GiB, so as to refuse little
_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")

# The columns of /proc/self/statm that count the pages which ``ulimit -v`` and ``ulimit -d`` limit.
_STATM_MAPPED = 0
_STATM_DATA = 5

# The root cgroups of versions 2 and 1, as lines of /proc/self/cgroup. They are always read, since
# a container sees its own cgroup as the root.
_ROOT_MEMBERSHIPS = ("0::/", "0:memory:/")


def memory_limit() -> int:
    """The most bytes that one result or structure may take: the least of all known limits."""
    return min([_machine_limit(), *_left_under_ulimits()])


@functools.cache
def _machine_limit() -> int:
    """The least of the physical memory and the cgroups' limits, which are read only once."""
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
    """The bytes of memory that the machine has."""
    windows = getattr(ctypes, "windll", None)
    if windows is not None:
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        if windows.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
            return int(status.total_physical)
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return _ASSUMED_MEMORY


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits of this process's cgroups, and of all the cgroups above them.

    Those above count because SLURM, for one, limits the job and not the task.
    """
    memberships = list(_ROOT_MEMBERSHIPS)
    with contextlib.suppress(OSError):
        memberships += (_PROCESS / "cgroup").read_text().splitlines()
    for membership in memberships:
        for file in _limit_files(membership):
            with contextlib.suppress(ValueError, OSError):  # "max", or no such file
                yield int(file.read_text())


def _limit_files(membership: str) -> list[Path]:
    """The files that may hold a memory limit, for a line ``id:controllers:path`` of a process."""
    _, controllers, path = membership.split(":", 2)
    if not controllers:  # version 2
        root = _CGROUPS
        file_name = "memory.max"
    elif "memory" in controllers.split(","):  # version 1
        root = _CGROUPS / "memory"
        file_name = "memory.limit_in_bytes"
    else:
        return []
    group = PurePosixPath(path.lstrip("/"))
    return [root / folder / file_name for folder in (group, *group.parents)]


def _left_under_ulimits() -> Iterator[int]:
    """Yield the bytes that ``ulimit -v`` and ``ulimit -d`` still leave, for each that is set.

    Nothing is cached, as a process may change its limits, and its use changes all the time.
    """
    if sys.platform == "win32":
        return
    statm_columns = {resource.RLIMIT_AS: _STATM_MAPPED, resource.RLIMIT_DATA: _STATM_DATA}
    for kind, column in statm_columns.items():
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            yield max(soft_limit - _bytes_in_use(column), 0)


def _bytes_in_use(statm_column: int) -> int:
    """The bytes that one column of /proc/self/statm counts, or 0 on a system without that file."""
    try:
        page_counts = (_PROCESS / "statm").read_text().split()
    except OSError:
        return 0
    return int(page_counts[statm_column]) * mmap.PAGESIZE
