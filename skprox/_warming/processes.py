"""``warm_up``: processes that share out the jobs of ``jobs``, and so fill the compile cache.

Numba compiles under a global lock, so threads would not help. The processes are plain new
interpreters, which unlike those of ``multiprocessing`` do not run the caller's script again. They
meet in a temporary folder: a worker takes job ``i`` by making ``i.claimed``, and adds ``i.done``.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from .._base.parameters import COMMON_RULES
from .._base.warning import warn
from .._engine.runtime.threads import Workers
from .._kernels.simd import cache
from .._kernels.simd.jit import CAN_COMPILE
from .jobs import JOBS

# A worker takes over the caller's path, so that it imports the same copy of skprox.
_WORKER_SCRIPT = f"""
import json, sys
sys.path[:] = json.loads(sys.argv[1])
from {__name__} import work
work(sys.argv[2])
"""
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_POLLING_INTERVAL = 0.05  # seconds


def warm_up(*, n_jobs: int | None = None, verbose: bool = False) -> None:
    """Compile the kernels now and keep them on disk, so that later processes only load them.

    Call it while building a container image. It covers all estimators and functions, for float32,
    float64, 8-bit, boolean and sparse rows. Kernels that are in the cache already are kept.

    The machine code is for this CPU model, and any other compiles its own. To build an image for
    several models, see :ref:`compiling-ahead`.

    Parameters
    ----------
    n_jobs : int, default=None
        The number of processes. None means all the CPUs that this process may use.
    verbose : bool, default=False
        Whether to show a progress bar.

    Raises
    ------
    RuntimeError
        If the kernels cannot be compiled or kept, as when no folder for the cache is writable.

    Examples
    --------
    >>> import skprox
    >>> skprox.warm_up()  # doctest: +SKIP
    """
    COMMON_RULES["n_jobs"].check(n_jobs, "n_jobs", "warm_up")
    COMMON_RULES["verbose"].check(verbose, "verbose", "warm_up")
    if not CAN_COMPILE:
        raise RuntimeError("warm_up cannot compile while NUMBA_DISABLE_JIT is set. Unset it.")
    if not sys.executable or getattr(sys, "frozen", False):
        raise RuntimeError("warm_up starts Python interpreters, which this program does not have.")
    chosen = cache.chosen_folder()
    if chosen and not cache.is_writable(Path(chosen)):
        warn(f"NUMBA_CACHE_DIR is {chosen}, which is not writable. No kernel can be added there.")

    workers = Workers(n_jobs, verbose)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="skprox-")))
        logs = [folder / f"{number}.log" for number in range(min(workers.count, len(JOBS)))]
        running = {log: stack.enter_context(_worker(folder, log)) for log in logs}
        advance = stack.enter_context(workers.progress(len(JOBS), "compile", "job"))
        n_reported = 0
        while running:
            time.sleep(_POLLING_INTERVAL)
            running = {log: worker for log, worker in running.items() if _is_running(worker, log)}
            n_done = len(list(folder.glob("*.done")))
            advance(n_done - n_reported)
            n_reported = n_done


@contextlib.contextmanager
def _worker(folder: Path, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    """Start a worker, which is ended with the context. All that it prints goes to the log."""
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
    environment["NUMBA_CACHE_DIR"] = str(cache.chosen_folder())  # it may have been set in Python
    path = json.dumps([str(entry) for entry in sys.path])
    command = [sys.executable, "-c", _WORKER_SCRIPT, path, str(folder)]
    with log.open("wb") as output:
        worker = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
    try:
        yield worker
    finally:
        worker.kill()
        worker.wait()


def _is_running(worker: subprocess.Popen[bytes], log: Path) -> bool:
    """Whether a worker is still at work. Raises if it has failed."""
    code = worker.poll()
    if code:
        silence = "It gave no reason. If memory ran out, lower n_jobs."
        reason = log.read_text(errors="replace").strip() or silence
        raise RuntimeError(f"warm_up failed, as a process ended with code {code}. {reason}")
    return code is None


def work(folder: str) -> None:
    """In a worker: run each job that no other has claimed."""
    for number, job in enumerate(JOBS):
        try:
            Path(folder, f"{number}.claimed").touch(exist_ok=False)
        except FileExistsError:
            continue
        job()
        if cache.failures:
            reason = min(cache.failures)
            sys.exit(
                f"It could not keep its kernels: {reason} Set NUMBA_CACHE_DIR to a writable folder."
            )
        Path(folder, f"{number}.done").touch()
