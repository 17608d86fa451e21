"""Results in the containers that scikit-learn uses."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import get_config

from .._engine.metrics.metric import narrow_indices


def check_graph_mode(mode: Any) -> None:
    if not isinstance(mode, str) or mode not in ("connectivity", "distance"):
        raise ValueError(
            'Unsupported mode, must be one of "connectivity", or "distance" '
            f'but got "{mode}" instead'
        )


def as_graph(
    distances: NDArray[Any], ids: NDArray[Any], bounds: NDArray[Any], width: int, mode: str
) -> Any:
    """A CSR graph whose rows keep the given order, and their zeros."""
    as_array = get_config().get("sparse_interface", "spmatrix") == "sparray"
    data = distances.ravel() if mode == "distance" else np.ones(ids.size)
    container = sparse.csr_array if as_array else sparse.csr_matrix
    return narrow_indices(container((data, ids.ravel(), bounds), shape=(len(bounds) - 1, width)))


def as_ragged(values: NDArray[Any], bounds: NDArray[np.int64]) -> NDArray[np.object_]:
    """An object array of each query's values, even where all have one length."""
    rows = (values[start:stop] for start, stop in itertools.pairwise(bounds.tolist()))
    return np.fromiter(rows, object, len(bounds) - 1)
