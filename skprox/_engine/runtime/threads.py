"""Cutting work into chunks, and running them on threads.

Kernels release the GIL, so plain threads scale. The caller works too, beside those of ``pool``.
"""

import collections
import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import joblib

from .blas import native_pools, serial_blas
from .interrupts import StopFlag, Stopped, obeying, stop_flag
from .pool import Job, end_idle_threads

Task = TypeVar("Task")
Result = TypeVar("Result")
Advance = Callable[[int], object]  # moves a progress bar on by an amount of work

_SMALLEST_CHUNK = 32  # items, by default: each chunk has an overhead in Python
# A tapered chunk takes this share of what is left for its thread, down to a part of all its work.
_TAPERED_SHARE = 0.8
_SHORTEST_SHARE_DIVISOR = 8

_cpu_count = functools.cache(joblib.cpu_count)


def count_threads(n_jobs: int | None) -> int:
    """The number of threads that ``n_jobs`` stands for.

    As in joblib, -1 is all CPUs, -2 all but one, and so on. None is the value of an enclosing
    ``joblib.parallel_config``, and without one every CPU that the process may use.
    """
    if n_jobs is None:
        _, n_jobs = joblib.parallel.get_active_backend()
    if n_jobs is None:
        return _usable_cpus()
    if n_jobs > 0:
        return n_jobs
    return max(joblib.cpu_count() + 1 + n_jobs, 1)


def _usable_cpus() -> int:
    """The least of the CPU count, the CPU affinity and OpenMP's limits."""
    limits = [_cpu_count()]
    limits += [pool.num_threads for pool in native_pools("openmp")]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with contextlib.suppress(KeyError, ValueError):
        outermost_level = os.environ["OMP_NUM_THREADS"].split(",")[0]
        limits.append(int(outermost_level))
    return max(min(limits), 1)


def chunks(count: int, size: int) -> list[slice]:
    """Slices of nearly equal length, at most ``size``, that cover ``range(count)``."""
    n_chunks = math.ceil(count / max(size, 1))
    return [slice(i * count // n_chunks, (i + 1) * count // n_chunks) for i in range(n_chunks)]


class Workers:
    """The threads and the progress bar of one call. Making one starts no thread."""

    def __init__(self, n_jobs: int | None = 1, verbose: bool = False) -> None:
        self.n_jobs = n_jobs
        self.verbose = verbose

    @functools.cached_property
    def count(self) -> int:
        """The number of threads. It is found on first use, as a small query never needs it."""
        return count_threads(self.n_jobs)

    def split(self, count: int, largest: int, smallest: int = _SMALLEST_CHUNK) -> list[slice]:
        """Slices that cover ``range(count)``, about equally many for each thread.

        None is longer than ``largest``, and the threads give no reason to cut below ``smallest``.
        The cut depends on the number of threads, so use it only where it cannot change a result.
        """
        if count <= min(smallest, largest):
            return [slice(0, count)] if count else []
        chunks_per_thread = math.ceil(count / (max(largest, 1) * self.count))
        even_size = math.ceil(count / (chunks_per_thread * self.count))
        size = min(max(even_size, smallest), largest)
        return chunks(count, size)

    def tapered(self, count: int, largest: int, smallest: int) -> list[slice]:
        """As ``split``, with ever shorter slices, so that the threads finish at about one time."""
        if self.count == 1:
            return chunks(count, largest)
        shortest = max(count // (_SHORTEST_SHARE_DIVISOR * self.count), smallest)
        parts: list[slice] = []
        start = 0
        while start < count:
            if len(parts) % self.count == 0:  # each thread gets one slice of a size
                share = math.ceil(_TAPERED_SHARE * (count - start) / self.count)
                size = min(max(share, shortest), largest)
            parts.append(slice(start, min(start + size, count)))
            start += size
        return parts

    def map(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], label: str = ""
    ) -> list[Result]:
        """Call the function on each task, in parallel, and return the results in the tasks' order.

        An error or Ctrl-C in one thread stops all, through the flag of ``interrupts``. If the
        caller limits BLAS to one thread, so do the other threads. ``label`` names the progress bar.
        """
        if len(tasks) <= 1 and not self.verbose:
            return [function(task) for task in tasks]
        return self._map_on_threads(function, tasks, label)

    def _map_on_threads(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], label: str
    ) -> list[Result]:
        """Let the calling thread and a pool take tasks from one queue until it is empty."""
        results: list[Any] = [None] * len(tasks)
        waiting = collections.deque(range(len(tasks)))  # safe without the GIL, unlike an iterator
        stop = stop_flag()
        blas_limit = serial_blas if serial_blas.is_held else contextlib.nullcontext()

        def work(advance: Advance) -> None:
            # ``Stopped`` is only the echo of another thread's error, which is the one to raise.
            with contextlib.suppress(Stopped), obeying(stop), blas_limit:
                while not stop[0]:
                    try:
                        number = waiting.popleft()
                    except IndexError:
                        return
                    results[number] = function(tasks[number])
                    advance(1)

        n_other_threads = min(self.count, len(tasks)) - 1
        with self.progress(len(tasks), label, "chunk") as advance:
            _share(functools.partial(work, advance), n_other_threads, stop)
        if stop[0]:  # an enclosing loop was stopped, and will raise the cause
            raise Stopped
        return results

    @contextlib.contextmanager
    def progress(self, total: int, label: str, unit: str) -> Iterator[Advance]:
        """A context that gives a function to call with each amount of work done.

        It shows a progress bar if the call is verbose and there is a label.
        """
        if not (self.verbose and label):
            yield lambda amount: None
            return
        from tqdm.auto import tqdm

        with tqdm(total=total, desc=label, unit=unit) as bar:
            yield bar.update


def _share(work: Callable[[], None], n_other_threads: int, stop: StopFlag) -> None:
    """Run the same work here and on other threads. An error in any is raised once all have left."""
    jobs = [Job(work) for _ in range(n_other_threads)]
    try:
        with obeying(stop):
            for job in jobs:
                job.start()
            work()
            for job in jobs:
                job.finish()
                if job.error is not None:
                    raise job.error
    except BaseException:
        for job in jobs:
            job.finish()
        end_idle_threads()  # as they still hold the error, and all that its frames refer to
        raise


SERIAL = Workers()  # one thread and no progress bar
