"""The way in which nets and farthest-first orders search among subsets of their rows."""

import numpy as np

from .._engine.core.space import Space
from .._engine.exact.trees import suits_tree
from .._engine.metrics.distances import has_kernel
from .._engine.runtime.threads import Workers
from .._engine.subsets.exact import Subsets
from .._engine.subsets.quantized import QuantizedSubsets
from .metrics import is_worth_compiling, needs_kernel

_MIN_CODED_COLUMNS = 7  # in fewer, a k-d tree wins


def subsets_of(space: Space, algorithm: str, rng: np.random.Generator, workers: Workers) -> Subsets:
    """Byte codes where they pay or are asked for, and else the quickest exact search."""
    is_large = is_worth_compiling(space)
    can_compile = has_kernel(space.metric, space.is_sparse)
    if algorithm == "index" and not can_compile:
        raise ValueError(
            "algorithm='index' serves the euclidean, sqeuclidean, cosine, manhattan, minkowski and "
            "jaccard metrics, and on dense rows also hamming and correlation. Got metric "
            f"{space.metric.name!r} with parameters {space.metric.params}. Use algorithm='auto'."
        )
    has_tree = suits_tree(space) and space.row_size < _MIN_CODED_COLUMNS
    wants_index = algorithm == "index" or (algorithm == "auto" and is_large and not has_tree)
    if space.metric.is_euclidean and not space.is_sparse:
        if wants_index:
            return QuantizedSubsets(space.replace(compiled=True), rng, workers)
    elif can_compile and (wants_index or needs_kernel(space)):
        return Subsets(space.packed().replace(compiled=True), workers)
    return Subsets(space, workers)
