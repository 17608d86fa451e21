"""Exact search in sparse rows, over inverted lists."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._kernels.simd.isa import LANES
from ..core.backend import Backend, Request
from ..core.results import Neighbors, PairBudget, Pairs, nearest_of_batches
from ..core.shortlists import new_shortlists
from ..core.space import Space
from ..metrics.metric import Metric, members, peak, unit_vectors
from ..runtime import costs
from ..runtime.memory import aligned_zeros, frozen, round_up
from ..runtime.threads import Workers
from ..storage.records import SavedAs
from ..storage.rows import Rows
from .brute import Brute
from .kernels import postings
from .kernels.postings import ANGLES, POWERS, SETS, SQUARES, Postings, Queries, Scratch

_FREQUENT_SHARE = 1 / 8  # of rows: from here on, a dense column is quicker than a list
_SKIPPED_SHARE = 0.7  # of the overlap that a radius demands; more lets too many rows through
_FORMS: dict[Any, int] = {
    "euclidean": SQUARES,
    "sqeuclidean": SQUARES,
    "cosine": ANGLES,
    "jaccard": SETS,
}


def _weigh(rows: Rows, metric: Metric, unit: float) -> tuple[Rows, NDArray[np.float32]]:
    """Rows as the kernel combines them, and their own sizes."""
    if metric.is_angular:  # a row with no angle is as far from all as an orthogonal one
        return unit_vectors(rows, metric), np.ones(rows.shape[0], np.float32)
    rows = members(rows) if metric.name == "jaccard" else rows.astype(np.float64) * unit
    return rows, (abs(rows) ** (metric.power or 1)).sum(axis=1).astype(np.float32)


def _vocabulary(rows: Rows) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The columns in use, each entry's place among them, and their numbers of entries."""
    if rows.shape[1] > 4 * rows.nnz:
        return np.unique(rows.indices, return_inverse=True, return_counts=True)
    counts = np.bincount(rows.indices, minlength=rows.shape[1])
    places = np.cumsum(counts > 0, dtype=rows.indices.dtype) - 1
    return np.flatnonzero(counts), places[rows.indices], counts[counts > 0]


class PostingLists(Backend):
    """See ``Postings`` for the layout. Every row is considered, so it counts as brute force."""

    algorithm = "brute"

    unit: float
    columns: NDArray[np.int64]  # of each term, ascending
    starts: NDArray[np.int64]
    ids: NDArray[np.int32]
    weights: NDArray[np.float32]
    dense_slots: NDArray[np.int64]
    dense: NDArray[np.float32]
    sizes: NDArray[np.float32]

    saved_as = SavedAs(
        "inverted_lists",
        unit="unit",
        columns="columns",
        starts="starts",
        ids="ids",
        weights="weights",
        dense_slots="dense_slots",
        dense="dense",
        sizes="sizes",
    )

    @classmethod
    def of(cls, space: Space) -> "PostingLists":
        unit = float(np.ldexp(1.0, -max(np.frexp(space.peak)[1], -1000)))
        (rows, sizes), padded = (
            _weigh(space.rows.joined(), space.metric, unit),
            round_up(len(space), LANES),
        )
        columns, terms, counts = _vocabulary(rows)
        shape = len(space), max(len(columns), 1)
        lists = sparse.csr_array((rows.data.astype(np.float32), terms, rows.indptr), shape).tocsc()
        is_frequent = (counts > _FREQUENT_SHARE * padded) & (space.metric.name in _FORMS)
        dense = aligned_zeros((int(is_frequent.sum()), padded), np.float32)
        for line, term in zip(dense, np.flatnonzero(is_frequent), strict=True):
            entries = slice(*lists.indptr[term : term + 2])
            line[lists.indices[entries]] = lists.data[entries]
        listed = np.repeat(~is_frequent, counts)
        return cls(
            unit,
            columns.astype(np.int64),
            np.r_[0, np.cumsum(counts * ~is_frequent)].astype(np.int64),
            lists.indices[listed].astype(np.int32),
            lists.data[listed],
            np.where(is_frequent, np.cumsum(is_frequent) - 1, -1),
            dense,
            np.pad(sizes, (0, padded - len(space)), constant_values=np.inf),
        )

    def cost(self, space: Space, n_allowed: int) -> float:
        """For a query like the rows, which meets each list as often as that list is long."""
        lengths = np.diff(self.starts).astype(np.float64)
        n_streamed = 2 * len(self.sizes) + np.count_nonzero(self.dense)
        per_entry = 40 if space.metric.name == "minkowski" else 1.2
        return float(per_entry * (lengths @ lengths) / len(space) + 0.12 * n_streamed + 4000)

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        if self._is_out_of_range(space, queries):
            return Brute().nearest(space, queries, k, request)
        result, lists = Neighbors.empty(queries.shape[0], k), self._visible(request.allowed(space))

        def search(part: slice) -> None:
            radii = np.full(part.stop - part.start, np.inf)
            batches = self._batches(space, lists, queries[part], radii, k)
            result.put(part, nearest_of_batches(batches, len(radii), k))

        request.workers.map(search, self._parts(space, queries, request.workers), "exact search")
        return result

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        if self._is_out_of_range(space, queries):
            return Brute().within(space, queries, radii, request)
        lists, budget = self._visible(request.allowed(space)), PairBudget()

        def search(part: slice) -> Pairs:
            batches = self._batches(space, lists, queries[part], radii[part], 0)
            return budget.collect(batches).owned_by(part)

        parts = self._parts(space, queries, request.workers)
        return Pairs.join(request.workers.map(search, parts, "exact search"))

    def _parts(self, space: Space, queries: Rows, workers: Workers) -> list[slice]:
        if "query_cost" not in vars(self):  # estimating it takes longer than a query
            vars(self)["query_cost"] = self.cost(space, len(space))
        largest = min(int(costs.LONGEST_CALL / vars(self)["query_cost"]) + 1, 512)
        return workers.split(queries.shape[0], largest, smallest=8)

    @functools.cached_property
    def _has_negatives(self) -> bool:
        return bool(min(self.weights.min(initial=0), self.dense.min(initial=0)) < 0)

    def _is_out_of_range(self, space: Space, queries: Rows) -> bool:
        power = space.metric.power
        return power is not None and peak(queries) * self.unit > 10 ** (28 / power)

    def _visible(self, allowed: NDArray[np.bool_] | None) -> Postings:
        sizes = self.sizes
        if allowed is not None:
            sizes = sizes.copy()
            sizes[: len(allowed)][~allowed] = np.inf
        return Postings(
            self.starts, self.ids, self.weights, self.dense_slots, self.dense, frozen(sizes)
        )

    def _batches(
        self, space: Space, lists: Postings, queries: Rows, radii: NDArray[np.float64], k: int
    ) -> Iterator[Pairs]:
        """Measured pairs, in order, that hold all within the radii and among the k nearest."""
        metric, n_rows, n_dense = space.metric, len(self.sizes), len(self.dense)
        (weighed, sizes), power = _weigh(queries, metric, self.unit), metric.power or 2.0
        terms = np.searchsorted(self.columns, weighed.indices)
        terms[np.r_[self.columns, -1][terms] != weighed.indices] = -1
        with np.errstate(over="ignore"):
            lengths = metric.as_length(radii) * (self.unit if metric.power else 1)
            bounds = (radii if metric.name == "jaccard" else lengths**power) * 1.0001 + 1e-30
            limits = bounds.astype(np.float32)
        starts, weights = weighed.indptr.astype(np.int64), weighed.data.astype(np.float32)
        credits = np.zeros(len(radii), np.float32)
        if metric.name == "jaccard" and not k:
            credits = self._skip_common_terms(terms, starts, radii)
        prepared = Queries(starts, terms, weights, sizes, limits, credits)
        scratch = Scratch(
            aligned_zeros((n_rows,), np.float32),
            np.empty(n_dense, np.int64),
            np.empty(n_dense, np.float32),
            new_shortlists(1, k, 1)[0],
            np.empty(n_rows, np.float32),
        )
        form, found, first = (
            _FORMS.get(metric.name, POWERS),
            np.empty((2, n_rows + 2**17), np.int32),
            0,
        )
        if form == ANGLES and (self._has_negatives or weights.min(initial=0) < 0):
            form = SQUARES  # a sum of zero no longer means that nothing is shared
        while first < len(radii):
            first, count = postings.scan_postings(
                lists, prepared, first, form, power, k, scratch, *found
            )
            owners, ids = found[:, :count].astype(np.int64)
            yield Pairs(owners, ids, space.measure(queries, owners, ids)).within(radii)

    def _skip_common_terms(
        self, terms: NDArray[np.int64], starts: NDArray[np.int64], radii: NDArray[np.float64]
    ) -> NDArray[np.float32]:
        """Blank each set's commonest terms, and return how many: all rows get credit for them.

        A row within the radius shares a part ``1 - radius`` of the query, so it must still show in
        the other lists. The longest lists are most of the work.
        """
        lengths = np.where(self.dense_slots < 0, np.diff(self.starts), len(self.sizes))
        sizes = np.diff(starts)
        owners = np.repeat(np.arange(len(sizes), dtype=np.int64), sizes)
        commonest_first = np.argsort((owners << 32) - np.r_[lengths, 0][terms])
        counts = np.floor(_SKIPPED_SHARE * sizes * np.clip(1 - radii, 0, 1))
        terms[commonest_first[np.arange(len(terms)) - starts[owners] < counts[owners]]] = -1
        return counts.astype(np.float32)

    def extended(self, space: Space, first: int, workers: Workers) -> Backend:
        return self.of(space)

    def check_against(self, space: Space) -> None:
        n_terms, padded = len(self.columns), round_up(len(space), LANES)
        self.expect("columns", np.int64, n_terms)
        self.expect("starts", np.int64, n_terms + 1)
        self.expect("ids", np.int32, int(self.starts[-1]))
        self.expect("weights", np.float32, len(self.ids))
        self.expect("dense_slots", np.int64, n_terms)
        self.expect("dense", np.float32, int(np.sum(self.dense_slots >= 0)), padded)
        self.expect("sizes", np.float32, padded)
        self.require(
            space.is_sparse
            and np.all(np.diff(self.starts, prepend=0) >= 0)
            and self.dense_slots.max(initial=-1) < len(self.dense)
            and self.ids.view(np.uint32).max(initial=0) < len(space)
            and np.isinf(self.sizes[len(space) :]).all(),
            "the lists name rows that do not exist",
        )


def exhaustive_backend(space: Space) -> Backend:
    """Inverted lists where rows are sparse and kernels are in use anyway, and else a scan."""
    return PostingLists.of(space) if space.is_sparse and space.compiled else Brute()
