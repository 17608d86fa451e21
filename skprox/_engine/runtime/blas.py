"""Limiting BLAS to one thread while our own threads call it, so that cores are not oversubscribed.

Use it as ``with serial_blas: ...``.

Libraries differ in what a limit means. OpenBLAS on pthreads has one for the whole process, so the
last of our threads to leave restores it. MKL and OpenMP builds have one for each thread, so each
of our threads sets and restores its own.
"""

import functools
import os
import threading

from threadpoolctl import LibController, ThreadpoolController

_all_pools = functools.cache(ThreadpoolController)  # finding them takes milliseconds

SavedLimits = dict[LibController, int]  # the number of threads that each library had before


@functools.cache
def native_pools(api: str) -> list[LibController]:
    """threadpoolctl's controllers of the loaded ``"blas"`` or ``"openmp"`` libraries."""
    return list(_all_pools().select(user_api=api).lib_controllers)


def _set_limit(pool: LibController, n_threads: int) -> None:
    """Set a library's number of threads, from whichever thread calls this."""
    # From threadpoolctl 3.8 on, the first thread to set OpenBLAS's limit owns it, and the calls of
    # all others do nothing. We must neither become that owner, nor be ignored when we restore.
    set_num_threads = getattr(pool, "_real_set_num_threads", pool.set_num_threads)
    set_num_threads(n_threads)


@functools.cache
def _limit_is_process_wide(pool: LibController) -> bool:
    """Whether a library has one limit for all threads. Its limit must be above 1 at the call.

    Another thread lowers the limit to 1, and this one looks whether it sees that. Restoring the
    limit is left to the caller.
    """
    other = threading.Thread(target=_set_limit, args=(pool, 1))
    other.start()
    other.join()
    return bool(pool.num_threads == 1)


def _restore(limits: SavedLimits) -> None:
    """Give each library its saved limit back, and empty the dictionary."""
    while limits:
        pool, n_threads = limits.popitem()
        if pool.num_threads == 1:  # or else somebody has set a limit of their own meanwhile
            _set_limit(pool, n_threads)


class _ThreadState(threading.local):
    """What ``_SerialBlas`` keeps for each thread."""

    def __init__(self) -> None:
        self.depth = 0  # of nested ``with`` blocks
        self.limits: SavedLimits = {}  # restored when this thread leaves the outermost block


class _SerialBlas:
    """A context in which BLAS uses one thread. Threads may nest it and overlap in it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: set[int] = set()  # the threads that are inside the context
        self._process_limits: SavedLimits = {}  # restored when the last of them leaves
        self._thread = _ThreadState()

    @property
    def is_held(self) -> bool:
        """Whether the calling thread is inside the context."""
        return self._thread.depth > 0

    def __enter__(self) -> None:
        if not self.is_held:
            with self._lock:
                self._holders.add(threading.get_ident())
                self._lower_limits()
        self._thread.depth += 1

    def __exit__(self, *exception: object) -> None:
        self._thread.depth -= 1
        if self.is_held:
            return
        with self._lock:
            _restore(self._thread.limits)
            self._holders.discard(threading.get_ident())
            if not self._holders:
                _restore(self._process_limits)

    def _lower_limits(self) -> None:
        """Set every BLAS library to one thread, and save the limits that they had."""
        for pool in native_pools("blas"):
            n_threads = pool.num_threads or 1
            if n_threads <= 1:
                continue
            saved = self._process_limits if _limit_is_process_wide(pool) else self._thread.limits
            saved[pool] = n_threads
            _set_limit(pool, 1)

    def forget_other_threads(self) -> None:
        """In a forked child, release what the parent's other threads held, as they are gone."""
        self._lock = threading.Lock()
        self._holders = {threading.get_ident()} if self.is_held else set()
        if not self._holders:
            _restore(self._process_limits)


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.forget_other_threads)
