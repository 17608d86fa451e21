"""Stopping within a second of Ctrl-C.

Python raises ``KeyboardInterrupt`` in the main thread alone, and only between compiled calls. So
the threads of one parallel loop share a stop flag, which is set when any of them fails. Long tasks
call ``check_stop``. A compiled call is either kept short by a ``Pace``, or reads the flag itself,
under ``run_stoppable``.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Result = TypeVar("Result")
StopFlag = NDArray[np.bool_]  # one element, so that a kernel can read it

# The time between two looks at the flag: short for a person, and long beside Python's overhead.
STEP_SECONDS = 0.1
# A paced step is at most this many times the last, whose few queries may have been easy ones.
_LARGEST_GROWTH = 16
_SHORTEST_SECONDS = 1e-6  # a coarse clock may report that a step took no time at all
_NS_PER_SECOND = 1e9


class Stopped(Exception):
    """A task gave up because another thread of its loop failed or was interrupted."""


class _CurrentLoop(threading.local):
    """For each thread, the stop flag of the parallel loop that it is working for, if any."""

    flag: StopFlag | None = None


_current = _CurrentLoop()


def stop_flag() -> StopFlag:
    """The flag of the loop that this thread works for. Outside a loop, a new one that is clear."""
    return np.zeros(1, bool) if _current.flag is None else _current.flag


@contextlib.contextmanager
def obeying(flag: StopFlag) -> Iterator[None]:
    """A context in which this thread's ``check_stop`` reads the flag, and any error sets it."""
    outer = _current.flag
    _current.flag = flag
    try:
        yield
    except BaseException:
        flag[0] = True
        raise
    finally:
        _current.flag = outer


def check_stop() -> None:
    """Raise ``Stopped`` if the loop that this thread works for has been stopped."""
    flag = _current.flag
    if flag is not None and flag[0]:
        raise Stopped


def run_stoppable(call: Callable[[StopFlag], Result], may_be_long: bool) -> Result:
    """Run a compiled call that returns early once the flag that it is given is set.

    The main thread cannot notice Ctrl-C from inside such a call, so it hands a long one to another
    thread and waits. Raises ``Stopped`` in place of returning the partial result of a stopped call.
    """
    flag = stop_flag()
    if may_be_long and threading.current_thread() is threading.main_thread():
        with ThreadPoolExecutor(1) as pool, obeying(flag):
            result = wait_for(pool.submit(call, flag))
    else:
        result = call(flag)
    if flag[0]:
        raise Stopped
    return result


def wait_for(future: Future[Result]) -> Result:
    """Wait for a future's result, in short waits: on Windows, Ctrl-C does not end a long one."""
    while not wait([future], STEP_SECONDS).done:
        pass
    return future.result()


class Pace:
    """Cuts chunks of queries into steps of about a tenth of a second.

    A tree may answer a query at once or visit every row, so only the clock can size its steps. Use
    it only where the answer does not depend on the cut. The threads of one loop share one pace.
    """

    def __init__(self, worst_cost: float) -> None:
        """``worst_cost`` is the most that one query may take, in nanoseconds."""
        self.size = max(int(STEP_SECONDS * _NS_PER_SECOND / worst_cost), 1)  # queries per step

    def steps(self, part: slice) -> Iterator[slice]:
        """Yield slices that cover ``part``, and check the stop flag before each.

        The time that the caller spends on one slice decides the size of the next.
        """
        start = part.start
        while start < part.stop:
            check_stop()
            n_queries = min(self.size, part.stop - start)
            began = time.perf_counter()
            yield slice(start, start + n_queries)
            self._adapt(n_queries, time.perf_counter() - began)
            start += n_queries

    def _adapt(self, n_queries: int, seconds: float) -> None:
        """Size the next step, given that the last one took so long for so many queries."""
        affordable = int(n_queries * STEP_SECONDS / max(seconds, _SHORTEST_SECONDS))
        self.size = max(min(affordable, _LARGEST_GROWTH * self.size), 1)
