"""Small uses of the public estimators that between them call every kernel, for each usual dtype.

To cover a new kernel, write a function that reaches it and add that to ``JOBS``.
``tests/warming`` fails for a kernel that no job compiles.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from .._base.metrics import MIN_COMPILED_ROWS
from .._base.own_neighbors import OwnNeighbors
from .._engine.core.space import Space
from .._engine.graph.following import Follower
from .._engine.graph.joining import Join
from .._engine.metrics.metric import EUCLIDEAN
from .._engine.runtime.threads import SERIAL
from ..curves import CurveNeighbors
from ..diverse import DiverseRadiusNeighbors
from ..hypercube import HypercubeLSHNeighbors
from ..lines import LineNeighbors
from ..nets import ApproxRNet, minimum_spanning_tree
from ..slack import SlackProjectionNeighbors

_FLOATS = (np.float32, np.float64)  # queries of any other dtype are converted to one of these
_DENSE = (*_FLOATS, np.uint8, np.int8, np.bool_)  # and likewise rows,
_STORED = (*_DENSE, np.float16)  # but for those of the point indexes

_N_ROWS = 600
_N_FILTERED_ROWS = 4000
_WIDTH = 24
_N_CLUSTERS = 20
_N_QUERIES = 20
_N_NEIGHBORS = 5
_NET_RADIUS = 35.0  # at which some rows of a cluster cover others
_DUPLICATE_RADIUS = 0.5
_SEEDED: dict[str, Any] = {"random_state": 0, "n_jobs": 1}
_INDEX: dict[str, Any] = _SEEDED | {"algorithm": "index", "recall": 0.8}
_PAPER: dict[str, Any] = _SEEDED | {"eps": 1.0}


def _rows(dtype: DTypeLike, n_rows: int = _N_ROWS, width: int = _WIDTH) -> NDArray[Any]:
    """Clustered rows that no narrower dtype holds, as they would then be stored in that."""
    rng = np.random.default_rng(0)
    centres = rng.uniform(-100, 100, size=(_N_CLUSTERS, width))
    rows = centres[rng.integers(len(centres), size=n_rows)] + rng.normal(0, 5, (n_rows, width))
    if dtype is np.bool_:
        return rows + rng.normal(0, 50, rows.shape) > 0
    return (np.abs(rows) if dtype is np.uint8 else rows).astype(dtype)


def _search(model: Any, rows: Any, **fit_arguments: Any) -> None:
    """Fit a model, and send it each kind of query."""
    model.fit(rows, **fit_arguments)
    model.kneighbors()
    for dtype in _FLOATS:
        queries = rows[:_N_QUERIES].astype(dtype)
        distances, _ = model.kneighbors(queries, recall=1.0)
        radius = float(np.median(distances[np.isfinite(distances)]))
        model.kneighbors(queries)
        model.kneighbors(queries[:1])
        model.radius_neighbors(queries, radius)


def _points(dtype: DTypeLike) -> None:
    rows = _rows(dtype)
    _search(SlackProjectionNeighbors(**_INDEX), rows)
    _filters(dtype)
    for n_candidates in None, _N_QUERIES:
        _search(DiverseRadiusNeighbors(radius=100.0, n_candidates=n_candidates, **_INDEX), rows)


def _filters(dtype: DTypeLike) -> None:
    """Among fewer rows, every filter would be left to exact search."""
    rows = _rows(dtype, _N_FILTERED_ROWS)
    labels = np.arange(len(rows)) % _N_CLUSTERS
    model = SlackProjectionNeighbors(**_INDEX).fit(rows, labels=labels)
    for query_dtype in _FLOATS:
        queries = rows[:_N_QUERIES].astype(query_dtype)
        model.kneighbors(queries, only=0)
        model.kneighbors(queries, exclude=0)
        for mask in labels > 0, np.arange(len(rows)) < _N_QUERIES:
            model.kneighbors(queries[:1], mask=mask)


def _graphs(dtype: DTypeLike) -> None:
    space = Space.of(_rows(dtype), EUCLIDEAN)
    rows = OwnNeighbors(space, _N_NEIGHBORS, np.random.default_rng(0), SERIAL, algorithm="index")
    distances, _ = rows.nearest_graph(_N_NEIGHBORS, recall=0.9)
    rows.radius_graph(float(np.median(distances)), recall=0.9)
    # On so few rows, following neighbours' neighbours would never pay.
    assert rows.index is not None
    Follower(Join(rows.index.backend.index.lists, rows.index.routes, _N_NEIGHBORS, SERIAL)).follow()


def _nets(dtype: DTypeLike) -> None:
    rows = _rows(dtype, MIN_COMPILED_ROWS)  # so many that they are halved
    ApproxRNet(_NET_RADIUS, **_SEEDED).fit(rows)
    net = ApproxRNet(_DUPLICATE_RADIUS, recall=0.9, algorithm="index", **_SEEDED)
    net.fit(rows[::2]).partial_fit(rows[1::2])


def _spanning_trees() -> None:
    minimum_spanning_tree(_rows(np.float64, MIN_COMPILED_ROWS, width=3), **_SEEDED)


def _other_metrics(dtype: DTypeLike) -> None:
    rows = _rows(dtype, MIN_COMPILED_ROWS)
    _search(SlackProjectionNeighbors(metric="manhattan", **_SEEDED), rows)
    _search(SlackProjectionNeighbors(metric="jaccard", **_SEEDED), rows)


def _sparse_rows(dtype: DTypeLike) -> None:
    rows = _rows(dtype, MIN_COMPILED_ROWS)
    rows[rows < 0] = 0
    _search(SlackProjectionNeighbors(metric="cosine", **_SEEDED), sparse.csr_array(rows))
    _search(SlackProjectionNeighbors(metric="jaccard", **_SEEDED), sparse.csr_array(rows))
    net = ApproxRNet(0.1, recall=0.9, algorithm="index", metric="jaccard", **_SEEDED)
    net.fit(sparse.csr_array(rows))


def _hashes() -> None:
    rows = _rows(np.float32)
    for hashing in "learned", "random":
        _search(HypercubeLSHNeighbors(hashing=hashing, **_INDEX), rows)
    tables = functools.partial(HypercubeLSHNeighbors, algorithm="tables", **_SEEDED)
    _search(tables(), rows)
    _search(tables(metric="manhattan"), rows)
    _search(tables(metric="jaccard"), rows > 0)


def _lines(dtype: DTypeLike) -> None:
    for width in _WIDTH, 3:  # the second gets a tree
        rows = _rows(dtype, width=width)
        _search(LineNeighbors(**_INDEX), rows, directions=rows[::-1])


def _curves(dtype: DTypeLike) -> None:
    _search(CurveNeighbors(**_INDEX), _rows(dtype))


def _papers() -> None:
    rows = _rows(np.float64, _N_QUERIES, 3)
    SlackProjectionNeighbors(algorithm="projected_tree", **_PAPER).fit(rows).kneighbors(rows)
    SlackProjectionNeighbors(algorithm="grid", **_PAPER).fit(rows).kneighbors(rows)
    CurveNeighbors(metric="frechet", algorithm="grid", **_PAPER).fit(rows).kneighbors(rows)
    LineNeighbors(algorithm="two_phase", **_PAPER).fit(rows, directions=rows[::-1]).kneighbors(rows)


def _for_each(job: Callable[[Any], None], dtypes: tuple[Any, ...]) -> list[Callable[[], None]]:
    return [functools.partial(job, dtype) for dtype in dtypes]


# They are begun in this order. Those at the top share few kernels, so workers repeat little.
JOBS: list[Callable[[], None]] = [
    _papers,  # which is short, so that a cache that cannot be written shows at once
    *_for_each(_points, _STORED[:1]),
    *_for_each(_sparse_rows, _FLOATS),
    *_for_each(_other_metrics, _STORED),
    *_for_each(_curves, _FLOATS),
    *_for_each(_points, _STORED[1:]),
    *_for_each(_graphs, _DENSE),
    *_for_each(_nets, _DENSE),
    *_for_each(_lines, _FLOATS),
    _hashes,
    _spanning_trees,
]
