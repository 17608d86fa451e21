"""Counting what the papers' structures touch, for benchmarks and tests.

The papers bound work, not time. Counting only the last exact measurements would flatter a structure
that walks past every row to choose them, so each step reports its own.
"""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator

_LOCK = threading.Lock()


@dataclasses.dataclass
class Work:
    """How often each kind of thing was touched. What is touched twice counts twice."""

    rows: int = 0  # fitted rows, lines or curves, measured at their true distance
    points: int = 0  # their stand-ins: projected vectors, codes, sample points and table entries
    cells: int = 0  # regions tested or looked up: boxes, grid cells, buckets and vertices
    hashes: int = 0  # values of hash functions, each of which costs about as much as a row

    @property
    def total(self) -> int:
        return sum(dataclasses.astuple(self))


_open_counts: list[Work] = []


@contextlib.contextmanager
def counting_work() -> Iterator[Work]:
    """Count the work of all threads, for as long as the block runs."""
    work = Work()
    with _LOCK:
        _open_counts.append(work)
    try:
        yield work
    finally:
        with _LOCK:
            _open_counts[:] = [other for other in _open_counts if other is not work]


def is_counting() -> bool:
    """Whether anyone counts, for work that takes a while to count."""
    return bool(_open_counts)


def count_work(*, rows: int = 0, points: int = 0, cells: int = 0, hashes: int = 0) -> None:
    """Add to every open count. Without one it costs next to nothing."""
    if not is_counting():
        return
    with _LOCK:
        for work in _open_counts:
            work.rows += int(rows)
            work.points += int(points)
            work.cells += int(cells)
            work.hashes += int(hashes)
