"""What each step of a query costs, in nanoseconds on a nominal core.

These figures choose dimensions, cells and effort. They are constants and not timings, so that a
model depends on neither the clock nor the CPU that it was fitted on. Only their ratios matter.
"""

from typing import Any

LONGEST_CALL = 1e8  # of compiled code, during which Ctrl-C has to wait


def project(n_columns: int, width: Any) -> Any:
    return n_columns * width / 90


def scan(n_cells: Any, n_points: Any, width: Any) -> Any:
    """Visiting cells that hold so many points in all."""
    return n_cells * (30 + width / 5) + n_points * (0.12 + width / 190)


def shortlist(n_copies: int) -> float:
    """Keeping one more candidate through a scan that may meet it so often."""
    return 20 * n_copies


def rerank(n_rows: Any, n_columns: int, itemsize: int) -> Any:
    return n_rows * (45 + n_columns * (0.06 + itemsize / 20))


def brute(n_rows: int, n_columns: int) -> float:
    return n_rows * (0.8 + n_columns / 42)
