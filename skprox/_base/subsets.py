"""The way in which nets and farthest-first orders search among subsets of their rows."""

import numpy as np

from .._engine.balls.index import Batch
from .._engine.core.space import Space
from .._engine.exact.choice import for_scanning
from .._engine.exact.trees import suits_tree
from .._engine.metrics.table import compiled_in_words
from .._engine.projection.quick import quick_projection
from .._engine.runtime.threads import Workers
from .._engine.subsets.exact import Subsets
from .._engine.subsets.quantized import QuantizedSubsets
from .._kernels.simd.jit import CAN_COMPILE
from .metrics import MIN_COMPILED_ROWS

# As an ``algorithm``, "auto" for a batch of a stream that is worth compiling for as a whole.
IN_LARGE_JOB = "in_large_job"

_MIN_QUANTIZED_COLUMNS = 7  # in fewer, a k-d tree wins


def tree_beats_codes(space: Space) -> bool:
    """Whether a k-d tree searches the rows for each other sooner than byte codes do."""
    return suits_tree(space) and space.row_size < _MIN_QUANTIZED_COLUMNS


def wants_kernels(space: Space, algorithm: str, n_rows: int) -> bool:
    """Whether a net's ``algorithm`` asks for compiled code, or so many such rows are worth it."""
    metric = space.metric
    if algorithm == "index" and not metric.has_kernel(space.is_sparse):
        raise ValueError(
            f"algorithm='index' serves {compiled_in_words()}. Got metric {metric}. "
            "Use algorithm='auto'."
        )
    is_large = CAN_COMPILE and (n_rows >= MIN_COMPILED_ROWS or algorithm == IN_LARGE_JOB)
    is_worth_kernels = is_large and not tree_beats_codes(space)
    return algorithm == "index" or (algorithm in ("auto", IN_LARGE_JOB) and is_worth_kernels)


def has_codes(space: Space) -> bool:
    """Whether byte codes bound the distances between these rows."""
    return space.metric.is_euclidean and space.metric.can_be_indexed and not space.is_sparse


def subsets_of(
    space: Space,
    algorithm: str,
    rng: np.random.Generator,
    workers: Workers,
    radius: float | None = None,
) -> Subsets:
    """The search among subsets of this space that a net's ``algorithm`` stands for.

    Where compiled code is worth its cost or is asked for, dense Euclidean rows are searched by
    byte codes, and other rows by a compiled scan. Otherwise the search is in NumPy or a k-d tree.
    Codes are narrower if they only have to tell what lies within a ``radius``.
    """
    is_compiled = wants_kernels(space, algorithm, len(space))
    if is_compiled and has_codes(space):
        quiet = Workers(workers.n_jobs)
        rows = Batch.of(space, quick_projection(space, rng, quiet, radius), quiet)
        return QuantizedSubsets(rows, rng, workers)
    return Subsets(for_scanning(space, is_compiled), workers)
