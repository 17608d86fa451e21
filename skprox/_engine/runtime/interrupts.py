"""Stopping within a second of Ctrl-C.

Python raises ``KeyboardInterrupt`` in the main thread alone, and only between compiled calls. So
the threads of one loop share a stop flag, which long tasks check, and compiled calls are either
kept short by a ``Pace`` or read the flag themselves.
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

_STEP_SECONDS = 0.1  # of one paced call: short for a person, and long beside Python's overhead
_LARGEST_GROWTH = 16  # from one paced step to the next, as a few queries may have been easy ones


class Stopped(Exception):
    """A task gave up because another thread of its loop failed or was interrupted."""


class _Current(threading.local):
    flag: StopFlag | None = None


_current = _Current()


def stop_flag() -> StopFlag:
    """The flag of the loop that this thread works for, or a new one."""
    return np.zeros(1, bool) if _current.flag is None else _current.flag


@contextlib.contextmanager
def obeying(flag: StopFlag) -> Iterator[None]:
    """Make ``check_stop`` read this flag in the calling thread, and raise the flag on any error."""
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
    """Run a compiled call that returns early once the flag that it is given is raised.

    The main thread cannot notice Ctrl-C from inside such a call, so it hands a long one to another
    thread and waits.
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
    """The result of a future. On Windows, Ctrl-C does not end a wait that has no timeout."""
    while not wait([future], _STEP_SECONDS).done:
        pass
    return future.result()


class Pace:
    """Cuts chunks of queries into steps of about a tenth of a second.

    A tree may answer a query at once or visit every row, so only the clock can size its steps. Use
    it only where the answer does not depend on the cut. The threads of one loop share one pace.
    """

    def __init__(self, worst_cost: float) -> None:
        """``worst_cost`` is the most that one query may take, in nanoseconds."""
        self.size = max(int(_STEP_SECONDS * 1e9 / worst_cost), 1)

    def steps(self, part: slice) -> Iterator[slice]:
        start = part.start
        while start < part.stop:
            check_stop()
            count = min(self.size, part.stop - start)
            began = time.perf_counter()
            yield slice(start, start + count)
            seconds = max(time.perf_counter() - began, 1e-6)
            affordable = int(count * _STEP_SECONDS / seconds)
            self.size = max(min(affordable, _LARGEST_GROWTH * self.size), 1)
            start += count
