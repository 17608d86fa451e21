"""Running chunks of work on threads.

Kernels release the GIL, so plain threads scale. A pool lives for one loop only, which leaves
nothing behind for a fork to inherit.
"""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import joblib

from .blas import native_pools, serial_blas
from .interrupts import Stopped, obeying, stop_flag, wait_for

Task = TypeVar("Task")
Result = TypeVar("Result")

_cpu_count = functools.cache(joblib.cpu_count)


def count_threads(n_jobs: int | None) -> int:
    """The threads that ``n_jobs`` stands for."""
    if n_jobs is None:
        n_jobs = joblib.parallel.get_active_backend()[1]
    if n_jobs is not None:
        return n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)
    limits = [_cpu_count(), *(pool.num_threads for pool in native_pools("openmp"))]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with contextlib.suppress(KeyError, ValueError):
        limits.append(int(os.environ["OMP_NUM_THREADS"].split(",")[0]))
    return max(min(limits), 1)


def chunks(count: int, size: int) -> list[slice]:
    """Slices of nearly equal length, at most ``size``, that cover ``range(count)``."""
    n_chunks = -(-count // max(size, 1))
    return [slice(i * count // n_chunks, (i + 1) * count // n_chunks) for i in range(n_chunks)]


class Workers:
    """The threads and the progress bar of one call."""

    def __init__(self, n_jobs: int | None = 1, verbose: bool = False) -> None:
        self.n_jobs, self.verbose = n_jobs, verbose

    @functools.cached_property
    def count(self) -> int:
        return count_threads(self.n_jobs)

    def split(self, count: int, largest: int, smallest: int = 32) -> list[slice]:
        """Chunks that keep every thread busy. Only for work whose result they cannot change."""
        if count <= min(smallest, largest):
            return [slice(0, count)] if count else []
        n_chunks = -(-count // (max(largest, 1) * self.count)) * self.count
        return chunks(count, min(max(-(-count // n_chunks), smallest), largest))

    def map(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], label: str = ""
    ) -> list[Result]:
        """Results in order. An error or Ctrl-C stops all threads, as ``interrupts`` describes.

        If the caller holds BLAS to one thread, so do its helpers.
        """
        if len(tasks) <= 1 and not self.verbose:
            return [function(task) for task in tasks]
        results: list[Any] = [None] * len(tasks)
        waiting = collections.deque(range(len(tasks)))  # safe without the GIL, unlike an iterator
        stop = stop_flag()
        blas = serial_blas if serial_blas.is_held else contextlib.nullcontext()

        def work(advance: Callable[[int], object]) -> None:
            with contextlib.suppress(Stopped), obeying(stop), blas:
                while not stop[0]:
                    try:
                        at = waiting.popleft()
                    except IndexError:
                        return
                    results[at] = function(tasks[at])
                    advance(1)

        n_helpers = min(self.count, len(tasks)) - 1
        with (
            self.progress(len(tasks), label, "chunk") as advance,
            ThreadPoolExecutor(self.count) as pool,
            obeying(stop),
        ):
            helpers = [pool.submit(work, advance) for _ in range(n_helpers)]
            work(advance)
            for helper in helpers:
                wait_for(helper)
        if stop[0]:  # by the loop around this one, which raises the cause
            raise Stopped
        return results

    @contextlib.contextmanager
    def progress(self, total: int, label: str, unit: str) -> Iterator[Callable[[int], object]]:
        """Gives a function to call with each amount of work done."""
        if not (self.verbose and label):
            yield lambda amount: None
            return
        from tqdm.auto import tqdm

        with tqdm(total=total, desc=label, unit=unit) as bar:
            yield bar.update


SERIAL = Workers()
