"""Telling a person who waits that kernels are being compiled. Logs and pipes get nothing."""

import contextlib
import sys
import threading
from typing import Any

_ONE_TIME = "skprox: compiling for this CPU. This happens once, and later runs load the result."
_EVERY_TIME = (
    "skprox: compiling for this CPU. To keep the result for later runs, set NUMBA_CACHE_DIR to a "
    "writable folder."
)
# The packages whose streams show up in the cell of a notebook. Jupyter and Colab use the first.
_NOTEBOOKS = ("ipykernel", "marimo")

_has_announced = threading.Event()


def announce_compilation(can_be_saved: bool) -> None:
    """Print one line to standard error if a person is watching it, at most once per process."""
    # A stream may be missing or closed, which is no reason for a search to fail.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if not _has_announced.is_set() and _is_watched(sys.stderr):
            _has_announced.set()
            print(_ONE_TIME if can_be_saved else _EVERY_TIME, file=sys.stderr, flush=True)


def _is_watched(stream: Any) -> bool:
    return type(stream).__module__.partition(".")[0] in _NOTEBOOKS or stream.isatty()
