"""Exact search in sparse rows, over postings: for each column, the rows that use it.

A distance follows from the two rows' own *sizes* (their squared norms, say) and from what their
shared columns give back, so a query reads only the postings of its columns. A column that some row
uses is a *term*. The kernel sums in float32 and carries the worst error, and the rows that it
cannot rule out are measured in float64.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._kernels.simd.isa import LANES
from ..core.backend import Backend, Request
from ..core.results import Neighbors, PairBudget, Pairs, nearest_of_batches
from ..core.shortlists import new_shortlists
from ..core.space import Space
from ..metrics.definition import PostingForm
from ..metrics.metric import Metric
from ..metrics.row_math import ScaledQueries, are_mostly_unused, peak, safe_scale
from ..runtime import costs
from ..runtime.memory import aligned_zeros, frozen, round_up
from ..runtime.threads import Workers
from ..storage.records import SavedAs
from ..storage.rows import Rows
from .brute import Brute
from .kernels import postings
from .kernels.postings import ANGLES, POWERS, SETS, SQUARES, Postings, Queries, Scratch

_KERNEL_FORM: dict[PostingForm | None, int] = {
    PostingForm.SQUARES: SQUARES,
    PostingForm.ANGLES: ANGLES,
    PostingForm.SETS: SETS,
    PostingForm.POWERS: POWERS,
    PostingForm.PRODUCTS: ANGLES,  # the weights are scaled so that no product exceeds 1
}

_FREQUENT_SHARE = 1 / 8  # of rows: from here on, a dense column is quicker than postings
_SKIPPED_SHARE = 0.7  # of the overlap that a radius demands; more lets too many rows through
_LIMIT_MARGIN = 1.0001  # so that a limit which is rounded to float32 still holds its radius
_LIMIT_FLOOR = 1e-30  # the kernel's comparison is strict, and a radius may be 0
_LARGEST_EXPONENT = 28  # of ten, that a query's value may reach in float32 once it is raised
_LEAST_WEIGHT = 1e-18  # the product of two such is still a normal float32
_PAIRS_AT_ONCE = 2**17  # that a call of the kernel returns, beside room for one query's worst case
_MOST_QUERIES_PER_TASK = 512
_FEWEST_QUERIES_PER_TASK = 8

# The cost model, in the units of ``costs``.
_QUERY_COST = 4000
_ENTRY_COST = 1.2  # of one entry of the postings
_RAISED_ENTRY_COST = 40  # if it is raised to a general power
_STREAMED_COST = 0.12  # of one value of the sums, the sizes or a dense column


def _weighted(mapped: Rows, metric: Metric, unit: float) -> tuple[Rows, NDArray[np.float32]]:
    """Rows that the metric has mapped, as the weights that the kernel combines; and their sizes."""
    if metric.is_angular:  # a row with no angle is as far from all as an orthogonal one
        return mapped, np.ones(mapped.shape[0], np.float32)
    if metric.is_product:
        return _without_underflow(mapped, unit), np.ones(mapped.shape[0], np.float32)
    weights = mapped if metric.compares_sets else mapped.astype(np.float64) * unit
    sizes = (abs(weights) ** (metric.power or 1)).sum(axis=1)
    return weights, sizes.astype(np.float32)


def _without_underflow(rows: Rows, unit: float) -> Rows:
    """Rows times the unit, with tiny values raised by far less than the kernel's margin.

    The kernel takes a sum of zero to mean that two rows share no column.
    """
    values = rows.data.astype(np.float64)
    weights = np.sign(values) * np.maximum(np.abs(values) * unit, _LEAST_WEIGHT)
    return sparse.csr_array((weights, rows.indices, rows.indptr), rows.shape)


class _Vocabulary(NamedTuple):
    columns: NDArray[Any]  # of each term, ascending
    terms: NDArray[Any]  # of each stored entry
    counts: NDArray[Any]  # of the entries of each term


def _vocabulary(rows: Rows) -> _Vocabulary:
    """Number the columns that sparse rows use."""
    if are_mostly_unused(rows.shape[1], rows.nnz):
        return _Vocabulary(*np.unique(rows.indices, return_inverse=True, return_counts=True))
    counts = np.bincount(rows.indices, minlength=rows.shape[1])
    is_used = counts > 0
    term_of_column = np.cumsum(is_used, dtype=rows.indices.dtype) - 1
    return _Vocabulary(np.flatnonzero(is_used), term_of_column[rows.indices], counts[is_used])


class PostingLists(Backend):
    """The postings of sparse rows. Every row is considered, so it counts as brute force."""

    algorithm = "brute"

    unit: float  # a power of two that values are multiplied by, so that none exceeds 1
    columns: NDArray[np.int64]  # of each term, ascending
    starts: NDArray[np.int64]  # of each term's postings in ``ids`` and ``weights``
    ids: NDArray[np.int32]
    weights: NDArray[np.float32]
    dense_slots: NDArray[np.int64]  # each frequent term's line in ``dense``; -1 for the others
    dense: NDArray[np.float32]  # (frequent terms, padded rows): weights, in place of postings
    sizes: NDArray[np.float32]  # of each row; infinite in the padding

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
        """Transpose the rows of a sparse space."""
        metric = space.metric
        unit = float(safe_scale(space.peak))
        rows, sizes = _weighted(metric.map_rows(space.rows.joined()), metric, unit)
        columns, terms, counts = _vocabulary(rows)
        shape = len(space), max(len(columns), 1)
        by_row = sparse.csr_array((rows.data.astype(np.float32), terms, rows.indptr), shape)
        by_term = by_row.tocsc()

        n_padded = round_up(len(space), LANES)
        # The kernel only multiplies dense columns, which is not how powers combine.
        may_be_dense = metric.definition.postings is not PostingForm.POWERS
        is_frequent = (counts > _FREQUENT_SHARE * n_padded) & may_be_dense
        dense = aligned_zeros((int(is_frequent.sum()), n_padded), np.float32)
        for line, term in zip(dense, np.flatnonzero(is_frequent), strict=True):
            entries = slice(by_term.indptr[term], by_term.indptr[term + 1])
            line[by_term.indices[entries]] = by_term.data[entries]

        is_posted = np.repeat(~is_frequent, counts)
        n_posted = np.where(is_frequent, 0, counts)
        return cls(
            unit=unit,
            columns=columns.astype(np.int64),
            starts=np.r_[0, np.cumsum(n_posted)].astype(np.int64),
            ids=by_term.indices[is_posted].astype(np.int32),
            weights=by_term.data[is_posted],
            dense_slots=np.where(is_frequent, np.cumsum(is_frequent) - 1, -1),
            dense=dense,
            sizes=np.pad(sizes, (0, n_padded - len(space)), constant_values=np.inf),
        )

    def cost(self, space: Space, n_allowed: int) -> float:
        """The cost of a query like the rows: it reads a term as often as rows use that term."""
        n_read, n_streamed = self._work_counts
        per_entry = _RAISED_ENTRY_COST if space.metric.definition.raises_powers else _ENTRY_COST
        return per_entry * n_read / len(space) + _STREAMED_COST * n_streamed + _QUERY_COST

    @functools.cached_property
    def _work_counts(self) -> tuple[float, int]:
        """The entries that all rows would read as queries, and the values that each streams."""
        lengths = np.diff(self.starts).astype(np.float64)
        return float(lengths @ lengths), 2 * len(self.sizes) + int(np.count_nonzero(self.dense))

    @functools.cached_property
    def _has_negatives(self) -> bool:
        return bool(min(self.weights.min(initial=0), self.dense.min(initial=0)) < 0)

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        if self._would_overflow(space, queries):
            return Brute().nearest(space, queries, k, request)
        result = Neighbors.empty(queries.shape[0], k)
        visible = self._visible(request.allowed(space))

        def search(part: slice) -> None:
            radii = np.full(part.stop - part.start, np.inf)
            batches = self._batches(space, visible, queries[part], radii, k)
            result.put(part, nearest_of_batches(batches, len(radii), k))

        request.workers.map(search, self._parts(space, queries, request.workers), "exact search")
        return result

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        if self._would_overflow(space, queries):
            return Brute().within(space, queries, radii, request)
        visible = self._visible(request.allowed(space))
        budget = PairBudget()

        def search(part: slice) -> Pairs:
            batches = self._batches(space, visible, queries[part], radii[part], k=0)
            return budget.collect(batches).owned_by(part)

        parts = self._parts(space, queries, request.workers)
        return Pairs.join(request.workers.map(search, parts, "exact search"))

    def _parts(self, space: Space, queries: Rows, workers: Workers) -> list[slice]:
        """Chunks of queries that are short enough for Ctrl-C to be noticed between them."""
        n_affordable = int(costs.LONGEST_CALL / self.cost(space, len(space))) + 1
        largest = min(n_affordable, _MOST_QUERIES_PER_TASK)
        return workers.split(queries.shape[0], largest, smallest=_FEWEST_QUERIES_PER_TASK)

    def _would_overflow(self, space: Space, queries: Rows) -> bool:
        """Whether the queries are so much larger than the rows that float32 sums are unsafe."""
        power = space.metric.power
        return power is not None and peak(queries) * self.unit > 10 ** (_LARGEST_EXPONENT / power)

    def _visible(self, allowed: NDArray[np.bool_] | None) -> Postings:
        """The kernel's view of the postings, in which an infinite size hides a row."""
        sizes = self.sizes
        if allowed is not None:
            sizes = sizes.copy()
            sizes[: len(allowed)][~allowed] = np.inf
        return Postings(
            starts=self.starts,
            ids=self.ids,
            weights=self.weights,
            dense_slots=self.dense_slots,
            dense=self.dense,
            sizes=frozen(sizes),
        )

    def _batches(
        self, space: Space, visible: Postings, queries: Rows, radii: NDArray[np.float64], k: int
    ) -> Iterator[Pairs]:
        """Yield measured pairs, ordered by query, that hold every row within the radii.

        With a ``k`` other than 0, rows that cannot be among the k nearest may be left out.
        """
        metric = space.metric
        form = _KERNEL_FORM[metric.definition.postings]
        power = metric.power or 2.0
        prepared = self._prepared(metric, queries, radii, k)
        if form == ANGLES and (self._has_negatives or prepared.weights.min(initial=0) < 0):
            form = SQUARES  # a sum of zero no longer means that nothing is shared
        scratch = self._new_scratch(k)
        found = np.empty((2, len(self.sizes) + _PAIRS_AT_ONCE), np.int32)
        found_owners, found_ids = found

        first = 0
        while first < len(radii):
            first, count = postings.scan_postings(
                visible, prepared, first, form, power, k, scratch, found_owners, found_ids
            )
            owners, ids = found[:, :count].astype(np.int64)
            yield Pairs(owners, ids, space.measure(queries, owners, ids)).within(radii)

    def _prepared(
        self, metric: Metric, queries: Rows, radii: NDArray[np.float64], k: int
    ) -> Queries:
        """Queries and their radii as the kernel takes them."""
        weighted, sizes, scores = self._weighted_queries(metric, queries, radii)
        starts = weighted.indptr.astype(np.int64)
        terms = np.searchsorted(self.columns, weighted.indices)
        is_unknown = np.r_[self.columns, -1][terms] != weighted.indices
        terms[is_unknown] = -1

        is_jaccard = metric.definition.postings is PostingForm.SETS
        with np.errstate(over="ignore"):
            limits = (scores * _LIMIT_MARGIN + _LIMIT_FLOOR).astype(np.float32)

        credits = np.zeros(len(radii), np.float32)
        if is_jaccard and k == 0:
            credits = self._skip_common_terms(terms, starts, radii)
        return Queries(
            starts=starts,
            terms=terms,
            weights=weighted.data.astype(np.float32),
            sizes=sizes,
            limits=limits,
            credits=credits,
        )

    def _weighted_queries(
        self, metric: Metric, queries: Rows, radii: NDArray[np.float64]
    ) -> tuple[Rows, NDArray[np.float32], NDArray[np.float64]]:
        """The queries' weights and sizes, and the score of a row that lies at each radius."""
        with np.errstate(over="ignore"):
            if metric.is_product:
                scaled = ScaledQueries.of(queries, self.unit)
                scores = 2 + 2 * (scaled.in_units(radii) + scaled.underflows)
                return *_weighted(scaled.weights, metric, unit=1.0), scores
            weighted, sizes = _weighted(metric.map_queries(queries), metric, self.unit)
            if metric.definition.postings is PostingForm.SETS:
                return weighted, sizes, radii
            lengths = metric.as_length(radii) * (self.unit if metric.power else 1)
            return weighted, sizes, lengths ** (metric.power or 2.0)

    def _new_scratch(self, k: int) -> Scratch:
        return Scratch(
            sums=aligned_zeros((len(self.sizes),), np.float32),
            dense_starts=np.empty(len(self.dense), np.int64),
            dense_weights=np.empty(len(self.dense), np.float32),
            best=new_shortlists(1, k, k),
            lows=np.empty(len(self.sizes), np.float32),
        )

    def _skip_common_terms(
        self, terms: NDArray[np.int64], starts: NDArray[np.int64], radii: NDArray[np.float64]
    ) -> NDArray[np.float32]:
        """Set each query's commonest terms to -1, and return how many: every row may share them.

        A row within the radius shares a part ``1 - radius`` of the query, so it must still show in
        the other terms' postings. The longest postings are most of the work.
        """
        lengths = np.where(self.dense_slots < 0, np.diff(self.starts), len(self.sizes))
        entry_lengths = np.r_[lengths, 0][terms]  # an unknown term has no postings
        set_sizes = np.diff(starts)
        owners = np.repeat(np.arange(len(set_sizes), dtype=np.int64), set_sizes)
        commonest_first = np.argsort((owners << 32) - entry_lengths)  # within each query
        ranks = np.arange(len(terms)) - starts[owners]
        n_skipped = np.floor(_SKIPPED_SHARE * set_sizes * np.clip(1 - radii, 0, 1))
        terms[commonest_first[ranks < n_skipped[owners]]] = -1
        return n_skipped.astype(np.float32)

    def extended(self, space: Space, first: int, workers: Workers) -> Backend:
        return self.of(space)

    def check_against(self, space: Space) -> None:
        n_terms = len(self.columns)
        n_padded = round_up(len(space), LANES)
        self.expect("columns", np.int64, n_terms)
        self.expect("starts", np.int64, n_terms + 1)
        self.expect("ids", np.int32, int(self.starts[-1]))
        self.expect("weights", np.float32, len(self.ids))
        self.expect("dense_slots", np.int64, n_terms)
        self.expect("dense", np.float32, int(np.sum(self.dense_slots >= 0)), n_padded)
        self.expect("sizes", np.float32, n_padded)
        self.require(
            space.is_sparse
            and np.all(np.diff(self.starts, prepend=0) >= 0)
            and self.dense_slots.max(initial=-1) < len(self.dense)
            and self.ids.view(np.uint32).max(initial=0) < len(space)
            and np.isinf(self.sizes[len(space) :]).all(),
            "the postings name rows that do not exist",
        )
        self.require(space.metric.definition.postings, "the metric has no postings")
