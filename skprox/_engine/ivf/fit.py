"""Fitting an IVF backend: train and add, with as many assignments as are worth it.

A *layout* is a trained, empty index together with the lists that each row would go to. A method
offers one, and perhaps a second with more assignments per row. That costs memory, so it is taken
only if it makes queries clearly cheaper.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from ..calibration.validation import ValidationSet
from ..core.backend import Backend
from ..core.space import Space
from ..runtime.memory import require_memory
from ..runtime.threads import Workers
from .backend import IVFBackend
from .encoder import NewRows
from .index import IVFIndex
from .lists import MEAN_PADDING, Assignments
from .recall_sweep import probe_ranks
from .search import Search
from .train import TrainingSample, kmeans_list_count, train

Fitted = TypeVar("Fitted", bound=IVFBackend)

# Memory, in bytes.
FINGERPRINT_BYTES = 8  # per row
BYTES_WHILE_ADDING = 32  # per assignment, for its list and its slot
_BYTES_BESIDE_CODE = 20  # per slot: the code's sums, its step, two squares and the id
_PADDING_FACTOR = 1.06  # for the unused slots of each list's last tile
_BYTES_PER_CENTROID_VALUE = 5.2  # as float32, and as a code in the quantizer
_MEMORY_SHARE = 0.59  # of the rows as float32, that an index may add unless the user asks for more

_MAPPED_SHARE = 0.3  # likewise, if they lie in a large file: it is there because memory is short
_WORTH_AN_ASSIGNMENT = 0.93  # the share of its cost to which a query must fall
_ASSIGNMENT_COST = 100  # per query, for keeping and dropping the repeated ids
# A layout is judged by what it costs to route queries to their true neighbours.
_COSTED_RECALL = 0.99  # the share of those that must lie in the probed lists
_COSTED_K = 10  # neighbours per query
_N_COSTED_QUERIES = 512
_FIRST_ROUTE = 8  # lists


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where the rows of a fit could go."""

    index: IVFIndex  # trained, and still empty
    assignments: Assignments

    def first(self, n_assignments: int) -> "Layout":
        """With only each row's first assignments."""
        return Layout(self.index, self.assignments[:, :n_assignments])

    def filled(self, rows: NewRows, workers: Workers) -> IVFIndex:
        """The index with the rows added."""
        return self.index.add(rows, workers, self.assignments)

    def cost(self, validation: ValidationSet) -> float:
        """The cost of routing a query, and of scanning the lists that hold its neighbours."""
        index = self.index
        assignments = self.assignments
        search = Search.project(index, validation.queries[:_N_COSTED_QUERIES])
        true_lists = assignments[validation.truth.ids[:_N_COSTED_QUERIES, :_COSTED_K]]
        ranks = probe_ranks(search, search.route(_FIRST_ROUTE, in_order=True), true_lists)
        n_probes = min(int(np.quantile(ranks, _COSTED_RECALL, method="higher")) + 1, index.n_lists)
        probes = search.route(n_probes)
        sizes = np.bincount(assignments[assignments >= 0], minlength=index.n_lists)
        n_slots = np.r_[sizes + MEAN_PADDING, 0]  # the last is for the probe -1
        scan_cost = index.lists.scan_cost(n_probes, n_slots[probes].sum() / len(probes))
        repeats_cost = _ASSIGNMENT_COST * assignments.shape[1]
        return float(scan_cost + index.quantizer.cost(n_probes) + repeats_cost)


def bytes_per_code(width: int) -> float:
    """The memory of one assignment of one row."""
    return _PADDING_FACTOR * (width + _BYTES_BESIDE_CODE)


def assigned(
    index: IVFIndex, sample: TrainingSample, n_assignments: int, workers: Workers
) -> Layout:
    """The layout of all rows in an empty index. Raises if it would not fit in memory."""
    n_rows = len(sample.space)
    require_memory(
        n_assignments * (bytes_per_code(index.lists.width) + BYTES_WHILE_ADDING) * n_rows,
        f"An index of {n_rows:,} rows in {n_assignments:,} lists each",
        "Use fewer rows per model, or with cubes fewer tables (n_tables).",
    )
    return Layout(index, index.assign(sample.rows, n_assignments, workers))


def kmeans_layouts(sample: TrainingSample, workers: Workers) -> Iterator[Layout]:
    """Train k-means lists, and yield their layouts."""
    n_lists = kmeans_list_count(len(sample.space))
    yield from spilling_layouts(train(sample, workers), sample, n_lists, workers)


def spilling_layouts(
    index: IVFIndex, sample: TrainingSample, n_lists: int, workers: Workers
) -> Iterator[Layout]:
    """Yield each row in one list and then, if memory allows it with ``n_lists`` lists, in two."""
    can_spill = _spare_bytes(sample, 2 * _PADDING_FACTOR, n_lists) >= 0
    layout = assigned(index, sample, 2 if can_spill else 1, workers)
    yield layout.first(1)
    if can_spill:
        yield layout


def add_rows(
    backend_type: type[Fitted],
    space: Space,
    exact: Backend,
    sample: TrainingSample,
    layouts: Iterable[Layout],
    workers: Workers,
) -> tuple[Space, Fitted]:
    """The backend of the cheapest layout, ready to calibrate itself, and the space that suits it.

    That space is the given one, or its copy in bytes if the sample has one and memory allows.
    """
    offered = list(layouts)

    # 1. Add the rows, so that the lists can find the validation queries' true neighbours. Any
    # layout can do that. The second mostly proves the cheapest, and then need not be filled again.
    provisional = offered[-1] if sample.n_held_out else offered[0]
    backend = backend_type.uncalibrated(
        provisional.filled(sample.rows, workers),
        exact,
        sample.space,
        sample.pruning_queries,
        workers,
    )
    if not sample.n_held_out:
        return sample.space, backend
    backend = backend.holding_out(sample.space, sample.held_out)
    validation = backend.held_out_sets(sample.space, _COSTED_K, workers)[0]

    # 2. Choose the layout.
    cheapest = _cheapest(offered, validation, workers)
    if cheapest is not provisional:
        backend = backend.replace(index=cheapest.index)  # frees the old codes before the new come
        backend = backend.replace(index=cheapest.filled(sample.rows, workers))
        if backend.has_quick_truth:  # a loaded model would find it in these lists
            backend = backend.holding_out(sample.space, sample.held_out)

    # 3. Choose the form in which rows are reranked. Both decide what a candidate costs.
    if _has_room_for_bytes(sample, backend.index):
        space = sample.space
    # A new record has an empty cache. The old one would keep a rejected copy in bytes alive.
    backend = backend.replace(index=backend.index.replace())
    return space, backend.repriced(space)


def _cheapest(layouts: list[Layout], validation: ValidationSet, workers: Workers) -> Layout:
    """The first of one or two layouts, unless the second is clearly cheaper."""
    if len(layouts) == 1:
        return layouts[0]
    first_cost, second_cost = workers.map(lambda layout: layout.cost(validation), layouts)
    return layouts[0] if second_cost > _WORTH_AN_ASSIGNMENT * first_cost else layouts[1]


def _has_room_for_bytes(sample: TrainingSample, index: IVFIndex) -> bool:
    """Whether the share of memory also holds a copy of the rows at one byte per value."""
    n_slots = len(index.lists.ids) / len(sample.space)  # per row
    if index.n_assignments > 2:  # further cubes lie outside that share
        n_slots *= 2 / index.n_assignments
    return _spare_bytes(sample, n_slots, index.n_lists) >= sample.space.row_size


def _spare_bytes(sample: TrainingSample, n_slots: float, n_lists: int) -> float:
    """What an index with so many slots per row would leave of each row's share of memory."""
    space = sample.space
    width = sample.encoder.projection.width
    share = _MAPPED_SHARE if space.rows.is_short_of_memory else _MEMORY_SHARE
    allowed = share * np.dtype(np.float32).itemsize * space.row_size
    for_centroids = _BYTES_PER_CENTROID_VALUE * n_lists * width / len(space)
    return allowed - n_slots * (width + _BYTES_BESIDE_CODE) - for_centroids - FINGERPRINT_BYTES
