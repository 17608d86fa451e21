"""Mahabadi's structures: hash tables whose buckets hold coresets (sections 2.3 and 2.4).

Farthest-first picks are a coreset of their bucket, so the picks from a query's buckets are within
a factor 6 of the most diverse. That needs the buckets to be free of rows beyond the wider radius.
The robust form peels several layers of picks instead, and reads on where it meets such rows.

Two things differ from the thesis. Key length and tables come from sampled distances, not from the
worst case, in which every other row lies just beyond the wider radius. And only a few layers are
peeled, with the rest of a bucket as the last, which takes no more space.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.backend import Backend, Request
from ..._engine.core.results import Neighbors, Pairs, first_of_runs
from ..._engine.core.space import Space
from ..._engine.lsh.families import FAMILIES, HashFunctions, collision_rate
from ..._engine.lsh.tables import HashTables
from ..._engine.runtime.threads import SERIAL, Workers
from ..._engine.storage.records import SavedAs
from ..._engine.storage.rows import Rows
from .._picking import coresets

_MAX_TABLES, _MAX_KEY_LENGTH = 256, 64
_N_PEELED = 4
_FAILURE = 0.03  # the chance of each: a row of the best set is missed; a plain coreset is spoilt
_WIDTHS = 2, 3, 5, 8, 16, 32  # in radii


def _shape(
    space: Space, radius: float, reach: float, k: int, is_robust: bool, rng: np.random.Generator
) -> tuple[int, int, float]:
    """Key length, tables and bucket width: the fewest tables whose buckets hold few outliers."""
    metric, n_rows = space.metric, len(space)
    queries, owners = space.rows[rng.integers(n_rows, size=64)], np.arange(64).repeat(128)
    sample = space.measure(queries, owners, rng.integers(n_rows, size=len(owners)))
    outliers = sample[sample > reach]
    options = [(len(outliers) * n_rows / len(sample), 1, 0, 1.0)]  # one bucket for all
    scale = float(metric.as_length(np.array(radius or outliers.min(initial=1) / 8)))
    widths = [scale * w for w in _WIDTHS] if FAMILIES[metric.name] in ("lines", "grid") else [1.0]
    for width in widths if len(outliers) else []:
        # The sample is too small to show the nearest outliers, so it gets one at the very edge.
        rates = collision_rate(metric, np.r_[radius, reach, outliers], width).clip(0, 1)
        near, far = rates[0], rates[1:]
        for length in range(1, _MAX_KEY_LENGTH + 1):
            if near**length * _MAX_TABLES < math.log(k / _FAILURE):
                break
            n_tables = (
                1 if near == 1 else math.ceil(math.log(_FAILURE / k) / math.log1p(-(near**length)))
            )
            options.append(
                (np.power(far, length).sum() * n_rows / len(sample), n_tables, length, width)
            )

    def merit(option: tuple[float, int, int, float]) -> tuple[float, int, float]:
        per_bucket, n_tables = option[:2]
        excess = per_bucket - 1 if is_robust else per_bucket * n_tables - _FAILURE
        return (per_bucket if excess > 0 else 0), n_tables, per_bucket

    _, n_tables, length, width = min(options, key=merit)
    return length, n_tables, width


class CoresetTables(Backend):
    """Plain neighbour queries, which fill up a short answer, go to ``exact``."""

    exact: Backend
    radius: float
    k: int
    is_robust: bool
    functions: HashFunctions | None  # None where one bucket holds all rows
    n_tables: int
    buckets: NDArray[np.uint64]  # ``table << 32 | key``, ascending
    starts: NDArray[np.int64]  # of each layer of each bucket, and the end
    members: NDArray[np.int32]

    saved_as = SavedAs(
        "coreset_tables",
        exact="exact",
        radius="radius",
        k="k",
        is_robust="is_robust",
        functions="functions",
        n_tables="n_tables",
        buckets="buckets",
        starts="starts",
        members="members",
    )

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        return "robust_coreset" if self.is_robust else "coreset"

    @property
    def n_layers(self) -> int:
        return _N_PEELED + 1 if self.is_robust else 1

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
        reach = (1 + eps) * radius
        (length, n_tables, width), functions = _shape(space, radius, reach, k, is_robust, rng), None
        if length:
            sample = space.rows[rng.integers(len(space), size=31)]
            functions = HashFunctions.draw(space.metric, length * n_tables, width, sample, rng)
        nothing: Any = np.zeros(0)
        blank = cls(exact, radius, k, is_robust, functions, n_tables, nothing, nothing, nothing)
        return blank._filled(space, workers)

    def _filled(self, space: Space, workers: Workers) -> "CoresetTables":
        entries = np.arange(len(space), dtype=np.uint64)[None]
        if self.functions is not None:
            entries = (
                HashTables.empty(self.functions, self.n_tables)
                .with_rows(space.rows, 0, workers)
                .entries
            )

        def peel(table: int) -> tuple[Any, Any, Any]:
            keys, ids = (
                entries[table] >> np.uint64(32),
                entries[table].astype(np.uint32).astype(np.int64),
            )
            if space.alive is not None:
                keys, ids = keys[space.alive[ids]], ids[space.alive[ids]]
            firsts = first_of_runs(keys)
            groups, layers = np.cumsum(firsts) - 1, np.zeros(len(ids), np.int64)
            left = np.flatnonzero(np.bincount(groups)[groups] > self.k)  # small buckets stay whole
            for _ in range(_N_PEELED if self.is_robust else 1):
                left = np.delete(left, coresets(space, groups[left], ids[left], self.k))
                layers[left] += 1
            places = (groups * self.n_layers + layers)[layers < self.n_layers]
            sizes = np.bincount(places, minlength=int(firsts.sum()) * self.n_layers)
            members = ids[layers < self.n_layers][np.argsort(places, kind="stable")]
            return keys[firsts] | np.uint64(table << 32), sizes, members.astype(np.int32)

        tables = workers.map(peel, range(self.n_tables), "peeling coresets")
        buckets, sizes, members = map(np.concatenate, zip(*tables, strict=True))
        return self.replace(buckets=buckets, starts=np.r_[0, np.cumsum(sizes)], members=members)

    def candidates(
        self, space: Space, queries: Rows, radii: NDArray[Any], request: Request
    ) -> Pairs:
        """The rows within the radii, from the fewest layers that outnumber a bucket's outliers."""
        keys = np.zeros((len(radii), 1), np.uint64)
        if self.functions is not None:
            keys = HashTables.empty(self.functions, self.n_tables).keys(queries, SERIAL)
        keys |= np.arange(self.n_tables, dtype=np.uint64) << np.uint64(32)
        places = np.minimum(np.searchsorted(self.buckets, keys), len(self.buckets) - 1)
        readers, tables = np.nonzero(self.buckets[places] == keys)
        buckets, n_outliers, found = places[readers, tables], np.zeros(len(readers), np.int64), []
        for layer in range(self.n_layers):
            starts = self.starts[buckets * self.n_layers + layer]
            sizes = self.starts[buckets * self.n_layers + layer + 1] - starts
            reads = np.repeat(np.arange(len(buckets)), sizes)
            ids = self.members[np.arange(len(reads)) + (starts - np.cumsum(sizes) + sizes)[reads]]
            pairs, copies = np.unique(readers[reads] << 32 | ids, return_inverse=True)
            owners, ids = pairs >> 32, pairs & 0xFFFFFFFF
            distances = space.measure(queries, owners, ids)
            is_inside = (distances <= radii[owners]) & (request.mask is None or request.mask[ids])
            found.append(Pairs(owners, ids, distances).take(is_inside))
            n_outliers += np.bincount(reads[~is_inside[copies]], minlength=len(buckets))
            read_on = n_outliers > layer
            readers, buckets, n_outliers = readers[read_on], buckets[read_on], n_outliers[read_on]
        return Pairs.join(found).by_id()

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        return self.exact.nearest(space, queries, k, request)

    def extended(self, space: Space, first: int, workers: Workers) -> Backend:
        return self.replace(exact=self.exact.extended(space, first, workers))._filled(
            space, workers
        )

    def without(self, space: Space) -> Backend:
        """A coreset cannot do without a member, so all are peeled again."""
        return self.replace(exact=self.exact.without(space))._filled(space, SERIAL)

    def check_against(self, space: Space) -> None:
        self.exact.check_against(space)
        self.expect("buckets", np.uint64, None)
        self.expect("starts", np.int64, len(self.buckets) * self.n_layers + 1)
        self.expect("members", np.int32, int(self.starts[-1]))
        in_range = self.members.view(np.uint32).max(initial=0) < len(space)
        self.require(space.compiled and in_range, "buckets name rows that do not exist")
        if self.functions is not None:
            self.functions.check_against(space.rows.shape[1])
