"""Mahabadi's structures: hash tables whose buckets hold coresets (sections 2.3 and 2.4).

The k farthest-first picks of a bucket are a coreset of it, so picks among the coresets of a query's
buckets are within a factor 6 of the most diverse. That needs the buckets to be free of *outliers*,
the rows beyond ``(1 + eps) * radius``. The robust form instead peels several *layers* of picks off
each bucket, and a query reads on to the next layer where it finds outliers.

Two things differ from the thesis. The tables are sized from sampled distances, not for the worst
case. And only a few layers are peeled, with the rest of a bucket as the last, which takes no more
space.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.backend import Backend, Request
from ..._engine.core.results import KEY_SHIFT, Neighbors, Pairs, first_of_runs, runs
from ..._engine.core.row_filter import RowFilter
from ..._engine.core.space import Space
from ..._engine.lsh.families import HashFunctions
from ..._engine.lsh.tables import HashTables
from ..._engine.papers.candidates import Ids
from ..._engine.runtime.threads import SERIAL, Workers
from ..._engine.storage.records import SavedAs
from ..._engine.storage.rows import Rows
from .._balls import BallSource, Question, Spread
from .._picking import coresets
from .table_shape import choose_table_shape

_N_PEELED_LAYERS = 4  # of the robust form
_N_ORIGIN_ROWS = 31  # the hash functions take their origin from the median of so many


class _PeeledTable(NamedTuple):
    """One table's share of the arrays of ``CoresetTables``."""

    bucket_keys: NDArray[np.uint64]
    layer_sizes: NDArray[np.int64]
    members: NDArray[np.int32]


class CoresetTables(Backend, BallSource):
    """``algorithm="coreset"`` and ``"robust_coreset"``: candidates for a diverse search.

    Plain neighbour queries, such as those that fill up a short answer, go to ``exact``.
    """

    exact: Backend
    radius: float  # the largest that it serves
    k: int  # the size of a coreset, and so the most picks that it serves
    is_robust: bool
    functions: HashFunctions | None  # None where one bucket holds all rows
    n_tables: int
    bucket_keys: NDArray[np.uint64]  # ``table << 32 | key`` of each bucket, ascending
    layer_starts: NDArray[np.int64]  # (buckets * layers + 1,): positions in ``members``
    members: NDArray[np.int32]  # fitted rows, by bucket and then layer

    saved_as = SavedAs(
        "coreset_tables",
        exact="exact",
        radius="radius",
        k="k",
        is_robust="is_robust",
        functions="functions",
        n_tables="n_tables",
        bucket_keys="buckets",
        layer_starts="starts",
        members="members",
    )

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        return "robust_coreset" if self.is_robust else "coreset"

    @property
    def n_layers(self) -> int:
        """Per bucket. The plain form keeps one coreset, and the robust form all rows."""
        return _N_PEELED_LAYERS + 1 if self.is_robust else 1

    @classmethod
    def build(
        cls,
        space: Space,
        exact: Backend,
        radius: float,
        eps: float,
        k: int,
        is_robust: bool,
        rng: np.random.Generator,
        workers: Workers,
    ) -> "CoresetTables":
        """Tables for up to ``k`` picks within ``radius``, or at most ``1 + eps`` times it."""
        shape = choose_table_shape(space, radius, (1 + eps) * radius, k, is_robust, rng)
        functions = None
        if shape.key_length:
            sample = space.rows[rng.integers(len(space), size=_N_ORIGIN_ROWS)]
            count = shape.key_length * shape.n_tables
            functions = HashFunctions.draw(space.metric, count, shape.bucket_width, sample, rng)
        empty = cls(
            exact=exact,
            radius=radius,
            k=k,
            is_robust=is_robust,
            functions=functions,
            n_tables=shape.n_tables,
            bucket_keys=np.empty(0, np.uint64),
            layer_starts=np.zeros(1, np.int64),
            members=np.empty(0, np.int32),
        )
        return empty._refilled(space, workers)

    def _refilled(self, space: Space, workers: Workers) -> "CoresetTables":
        """With the same hash functions, and buckets made anew from the space's live rows."""
        if self.functions is None:
            entries = np.arange(len(space), dtype=np.uint64)[None]  # all under the key 0
        else:
            empty = HashTables.empty(self.functions, self.n_tables)
            entries = empty.with_rows(space.rows, 0, workers).entries

        def peel(table: int) -> _PeeledTable:
            return self._peel_table(space, table, entries[table])

        tables = workers.map(peel, range(self.n_tables), "peeling coresets")
        layer_sizes = np.concatenate([table.layer_sizes for table in tables])
        return self.replace(
            bucket_keys=np.concatenate([table.bucket_keys for table in tables]),
            layer_starts=np.r_[0, np.cumsum(layer_sizes)],
            members=np.concatenate([table.members for table in tables]),
        )

    def _peel_table(self, space: Space, table: int, entries: NDArray[np.uint64]) -> _PeeledTable:
        """Split each bucket of a table, given as sorted ``key << 32 | id``, into its layers."""
        keys = entries >> KEY_SHIFT
        ids = entries.astype(np.uint32).astype(np.int64)
        if space.alive is not None:
            is_alive = space.alive[ids]
            keys = keys[is_alive]
            ids = ids[is_alive]
        starts_bucket = first_of_runs(keys)
        n_buckets = int(starts_bucket.sum())
        bucket_of = np.cumsum(starts_bucket) - 1
        layer_of = self._assign_layers(space, bucket_of, ids)
        is_kept = layer_of < self.n_layers
        layer_numbers = (bucket_of * self.n_layers + layer_of)[is_kept]
        members = ids[is_kept][np.argsort(layer_numbers, kind="stable")]
        return _PeeledTable(
            bucket_keys=keys[starts_bucket] | np.uint64(table) << KEY_SHIFT,
            layer_sizes=np.bincount(layer_numbers, minlength=n_buckets * self.n_layers),
            members=members.astype(np.int32),
        )

    def _assign_layers(self, space: Space, bucket_of: Ids, ids: Ids) -> Ids:
        """For each row, how many coresets were peeled off its bucket without taking it."""
        layer_of = np.zeros(len(ids), np.int64)
        bucket_sizes = np.bincount(bucket_of)
        unpicked = np.flatnonzero(bucket_sizes[bucket_of] > self.k)  # small buckets stay whole
        for _ in range(_N_PEELED_LAYERS if self.is_robust else 1):
            picked = coresets(space, bucket_of[unpicked], ids[unpicked], self.k)
            unpicked = np.delete(unpicked, picked)
            layer_of[unpicked] += 1
        return layer_of

    def require_serves(
        self, k: int, radii: NDArray[np.float64], n_candidates: int | None, diversity: float
    ) -> None:
        require_full_diversity(self.algorithm, diversity)
        if n_candidates or k > self.k or np.any(radii > self.radius):
            raise ValueError(
                f"algorithm={self.algorithm!r} was built for a radius up to {self.radius} and "
                f"{self.k} neighbours, without n_candidates. Fit again, or use algorithm='auto'."
            )

    def spread(self, space: Space, question: Question, request: Request) -> Spread:
        allowed = question.allowed()
        # A plain coreset has dropped the rows that would stand in for those that are not allowed.
        if request.is_exact or (allowed is not None and not self.is_robust):
            return Spread.none(question)
        pairs = self.candidates(space, question.queries, question.radii, allowed)
        return Spread(pairs, needs_whole_ball=np.zeros(len(question.radii), bool))

    def candidates(
        self, space: Space, queries: Rows, radii: NDArray[Any], allowed: RowFilter | None = None
    ) -> Pairs:
        """The rows within the radii in each query's buckets, ordered by query and then id.

        A bucket is read until its layers so far outnumber the outliers in them, as one of those
        layers is then free of outliers. Rows that are not allowed count as outliers.
        """
        # A probe is one query's reading of one bucket.
        probe_owners, buckets = self._probes(queries)
        n_outliers = np.zeros(len(buckets), np.int64)
        found = []
        for layer in range(self.n_layers):
            layer_numbers = buckets * self.n_layers + layer
            starts = self.layer_starts[layer_numbers]
            sizes = self.layer_starts[layer_numbers + 1] - starts
            probe_of_entry = np.repeat(np.arange(len(buckets)), sizes)
            ids = self.members[runs(starts, sizes)]
            pairs, pair_of_entry = _measure_once(space, queries, probe_owners[probe_of_entry], ids)
            is_inside = pairs.distances <= radii[pairs.owners]
            if allowed is not None:
                is_inside &= allowed.allows(pairs.owners, pairs.ids)
            found.append(pairs.take(is_inside))

            is_outlier = ~is_inside[pair_of_entry]
            n_outliers += np.bincount(probe_of_entry[is_outlier], minlength=len(buckets))
            reads_on = n_outliers > layer
            probe_owners = probe_owners[reads_on]
            buckets = buckets[reads_on]
            n_outliers = n_outliers[reads_on]
        return Pairs.join(found).by_id()

    def _probes(self, queries: Rows) -> tuple[Ids, Ids]:
        """Pairs of a query and the number of its bucket, for each table in which that exists."""
        if self.functions is None:
            keys = np.zeros((queries.shape[0], 1), np.uint64)
        else:
            keys = HashTables.empty(self.functions, self.n_tables).keys(queries, SERIAL)
        keys |= np.arange(self.n_tables, dtype=np.uint64) << KEY_SHIFT
        last_bucket = len(self.bucket_keys) - 1
        buckets = np.minimum(np.searchsorted(self.bucket_keys, keys), last_bucket)
        owners, tables = np.nonzero(self.bucket_keys[buckets] == keys)
        return owners, buckets[owners, tables]

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        return self.exact.nearest(space, queries, k, request)

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        return self.exact.within(space, queries, radii, request)

    def extended(self, space: Space, first: int, workers: Workers) -> Backend:
        """A new row may belong in a coreset, so all are peeled again."""
        exact = self.exact.extended(space, first, workers)
        return self.replace(exact=exact)._refilled(space, workers)

    def without(self, space: Space) -> Backend:
        """A coreset that loses a member is no longer one, so all are peeled again."""
        return self.replace(exact=self.exact.without(space))._refilled(space, SERIAL)

    def check_against(self, space: Space) -> None:
        self.exact.check_against(space)
        self.expect("bucket_keys", np.uint64, None)
        self.expect("layer_starts", np.int64, len(self.bucket_keys) * self.n_layers + 1)
        self.expect("members", np.int32, int(self.layer_starts[-1]))
        self.require(space.compiled, "the rows are not measured by kernels")
        largest_id = self.members.view(np.uint32).max(initial=0)  # a negative id shows as huge
        self.require(largest_id < len(space), "buckets name rows that do not exist")
        if self.functions is not None:
            self.functions.check_against(space.rows.shape[1])


def require_full_diversity(algorithm: str, diversity: float) -> None:
    """Raise unless the picks are farthest-first, which are the only ones that coresets serve."""
    if diversity < 1:
        raise ValueError(
            f"algorithm={algorithm!r} needs diversity=1.0, but got {diversity}. A coreset holds "
            "rows that are far from each other, and not those near the query, which a lower "
            "diversity favours. Use algorithm='auto'."
        )


def _measure_once(
    space: Space, queries: Rows, owners: Ids, ids: NDArray[np.int32]
) -> tuple[Pairs, Ids]:
    """Measure the distinct pairs among these, and say where each given pair is in the result."""
    packed, positions = np.unique(owners << 32 | ids, return_inverse=True)
    distinct_owners = packed >> 32
    distinct_ids = packed & 0xFFFFFFFF
    distances = space.measure(queries, distinct_owners, distinct_ids)
    return Pairs(distinct_owners, distinct_ids, distances), positions
