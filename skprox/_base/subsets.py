"""The way in which nets and farthest-first orders search among subsets of their rows."""

import numpy as np

from .._engine.core.space import Space
from .._engine.exact.choice import for_scanning
from .._engine.exact.trees import suits_tree
from .._engine.metrics.table import compiled_in_words
from .._engine.runtime.threads import Workers
from .._engine.subsets.exact import Subsets
from .._engine.subsets.quantized import QuantizedSubsets
from .metrics import is_worth_compiling

_MIN_QUANTIZED_COLUMNS = 7  # in fewer, a k-d tree wins


def tree_beats_codes(space: Space) -> bool:
    """Whether a k-d tree searches the rows for each other sooner than byte codes do."""
    return suits_tree(space) and space.row_size < _MIN_QUANTIZED_COLUMNS


def subsets_of(space: Space, algorithm: str, rng: np.random.Generator, workers: Workers) -> Subsets:
    """The search among subsets of this space that a net's ``algorithm`` stands for.

    Where compiled code is worth its cost or is asked for, dense Euclidean rows are searched by
    byte codes, and other rows by a compiled scan. Otherwise the search is in NumPy or a k-d tree.
    """
    metric = space.metric
    if algorithm == "index" and not metric.has_kernel(space.is_sparse):
        raise ValueError(
            f"algorithm='index' serves {compiled_in_words()}. Got metric {metric}. "
            "Use algorithm='auto'."
        )
    is_worth_kernels = is_worth_compiling(space) and not tree_beats_codes(space)
    wants_kernels = algorithm == "index" or (algorithm == "auto" and is_worth_kernels)
    if wants_kernels and metric.is_euclidean and metric.can_be_indexed and not space.is_sparse:
        return QuantizedSubsets(space.replace(compiled=True), rng, workers)
    return Subsets(for_scanning(space, wants_kernels), workers)
