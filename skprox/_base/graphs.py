"""Results in the containers that scikit-learn uses: CSR graphs and arrays of arrays.

Both are made from flat arrays and ``bounds``, which is CSR's ``indptr``: the results of query i are
``values[bounds[i] : bounds[i + 1]]``.
"""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import get_config

from .._engine.metrics.row_math import narrow_indices


def check_graph_mode(mode: object) -> None:
    """Raise, in scikit-learn's words, unless ``mode`` names a kind of graph."""
    if not isinstance(mode, str) or mode not in ("connectivity", "distance"):
        raise ValueError(
            'Unsupported mode, must be one of "connectivity", or "distance" '
            f'but got "{mode}" instead'
        )


def as_graph(
    distances: NDArray[Any], ids: NDArray[Any], bounds: NDArray[Any], width: int, mode: str
) -> sparse.csr_array | sparse.csr_matrix:
    """A CSR graph with a row for each query and ``width`` columns.

    Its entries are the distances, or ones in ``"connectivity"`` mode. Each row keeps the given
    order and stores its zeros, as estimators with ``metric="precomputed"`` expect.
    """
    wants_array = get_config().get("sparse_interface", "spmatrix") == "sparray"
    container = sparse.csr_array if wants_array else sparse.csr_matrix
    entries = distances.ravel() if mode == "distance" else np.ones(ids.size)
    n_queries = len(bounds) - 1
    graph = container((entries, ids.ravel(), bounds), shape=(n_queries, width))
    return narrow_indices(graph)


def as_ragged(values: NDArray[Any], bounds: NDArray[np.int64]) -> NDArray[np.object_]:
    """A 1-D object array with each query's values as an array, even if all have one length."""
    rows = (values[start:stop] for start, stop in itertools.pairwise(bounds.tolist()))
    return np.fromiter(rows, object, len(bounds) - 1)
