"""The threads that help a caller with a loop. They wait briefly for more work, and then end.

Starting a thread and ending it take as long as dozens of queries, so calls in quick succession
share their threads. ``concurrent.futures`` would keep its threads for good, even across a fork.

A thread is idle or has one job, so jobs never queue, and a job may start further ones. The threads
share only a deque, and no lock that Ctrl-C or a fork could leave held.
"""

import collections
import contextlib
import os
import queue
import threading
from collections.abc import Callable

from .interrupts import STEP_SECONDS

_IDLE_SECONDS = 0.2  # after which a thread ends
_ABANDONED_SECONDS = 10  # or this, if a caller has taken it and then sends no job


class Job:
    """Work that another thread may do, but that nobody waits for unless it has begun."""

    def __init__(self, work: Callable[[], None]) -> None:
        self.work = work
        self.error: BaseException | None = None  # that the work has raised
        # The other thread holds it while it works. In the end, the job's owner takes it for good.
        self.turn = threading.RLock()

    def start(self) -> None:
        """Hand the job to an idle thread, or else to a new one."""
        try:
            thread = _idle.pop()
        except IndexError:
            thread = _PoolThread()
            thread.start()
        thread.inbox.put(self)

    def finish(self) -> None:
        """Wait for the work if it has begun, and otherwise cancel it."""
        while not self.turn.acquire(timeout=STEP_SECONDS):  # as in ``wait_for``
            pass
        self.work = lambda: None  # so that no thread keeps the caller's arrays alive


class _PoolThread(threading.Thread):
    """Does the jobs that arrive in its inbox, until none does or it gets None."""

    def __init__(self) -> None:
        super().__init__(name="skprox", daemon=True)
        self.inbox: queue.SimpleQueue[Job | None] = queue.SimpleQueue()

    def run(self) -> None:
        while (job := self._next_job()) is not None:
            self._do(job)

    def _next_job(self) -> Job | None:
        with contextlib.suppress(queue.Empty):
            return self.inbox.get(timeout=_IDLE_SECONDS)
        with contextlib.suppress(ValueError):
            _idle.remove(self)
            return None
        # A caller has just taken this thread. Its job is on the way, unless Ctrl-C came between.
        with contextlib.suppress(queue.Empty):
            return self.inbox.get(timeout=_ABANDONED_SECONDS)
        return None

    def _do(self, job: Job) -> None:
        if not job.turn.acquire(blocking=False):  # it has been cancelled
            _idle.append(self)
            return
        try:
            job.work()
        except BaseException as error:
            job.error = error
        _idle.append(self)  # before the owner goes on, so that its next loop finds this thread
        job.turn.release()


_idle: collections.deque[_PoolThread] = collections.deque()


def end_idle_threads() -> None:
    """End the idle threads now, and wait until they are gone."""
    while True:
        try:
            thread = _idle.pop()
        except IndexError:
            return
        thread.inbox.put(None)
        thread.join()


if hasattr(os, "register_at_fork"):
    # Python warns of a fork in a process with threads, and the child inherits none of them.
    os.register_at_fork(before=end_idle_threads, after_in_child=_idle.clear)
