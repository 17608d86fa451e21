"""The inverted lists: byte codes of the rows' residuals, grouped by list, and adding to them.

``_kernels.codes`` describes the codes and their layout in tiles of 16 slots.
"""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels import codes
from ..._kernels.codes import Tiles
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.products import BYTES_PER_GROUP
from ..core.results import runs
from ..runtime import costs
from ..runtime.memory import aligned, aligned_zeros, frozen, round_up, thawed
from ..storage.records import NOT_SAVED, Record, SavedAs

Vectors = NDArray[np.float32]  # projected: (count, components)
# (rows, assignments): each row's primary list, and then the lists it is spilled to, or -1.
Assignments = NDArray[np.int32]

MEAN_PADDING = LANES // 2  # unused slots in a list's last tile, which are scanned all the same

_RADIUS_MARGIN = 1.0001  # for the rounding of float32
# A list that has grown will grow again, so it gets one part in so many, and a few slots, to spare.
_SPARE_DIVISOR = 4
_SPARE_SLOTS = 4
_FIRST_SPARE_DIVISOR = 16
_DEPLETED_DEVIATIONS = 3  # standard deviations above what removing rows at random would hide


class InvertedLists(Record):
    """For each list a centroid, and for each of its rows a slot with a code and an id."""

    # The arrays that move when lists grow. A subclass with more to store per row extends these.
    per_tile: ClassVar[tuple[str, ...]] = ("codes",)
    per_slot: ClassVar[dict[str, float]] = {  # with the value of an unused slot
        "steps": 0,
        "squares": np.inf,
        "penalised_squares": np.inf,
        "ids": 0,
    }

    centroids: Vectors
    radii: NDArray[np.float32]  # per list: no residual is longer
    starts: NDArray[np.int64]  # the first tile of each list, and then the number of tiles
    sizes: NDArray[np.int64]  # per list: slots in use
    primary_sizes: NDArray[np.int64]  # per list: only spilled rows lie beyond
    codes: NDArray[np.int32]
    steps: NDArray[np.float32]  # per slot: the length of one unit of its code
    squares: NDArray[np.float32]  # per slot: its residual's squared length; inf hides the slot
    penalised_squares: NDArray[np.float32]  # plus a penalty for what the projection discarded
    ids: NDArray[np.int32]
    owns_codes: bool = False  # whether unused slots may be written to, which in a map they may not

    saved_as = SavedAs(
        "cells",
        centroids="origins",
        radii="reach",
        starts="starts",
        sizes="sizes",
        primary_sizes="home_sizes",
        codes="codes",
        steps="steps",
        squares="squares",
        penalised_squares="biased",
        ids="ids",
        owns_codes=NOT_SAVED,
    )

    @classmethod
    def empty(cls, centroids: Vectors) -> "InvertedLists":
        """Lists around these centroids that hold no rows yet."""
        n_lists, width = centroids.shape
        zeros = np.zeros(n_lists + 1, np.int64)
        no_tiles = 0, _words_per_code(width), LANES
        arrays: dict[str, Any] = {name: np.zeros(no_tiles, np.int32) for name in cls.per_tile}
        arrays |= {name: np.zeros(0, _slot_dtype(name)) for name in cls.per_slot}
        return cls(
            centroids=aligned(centroids),
            radii=np.zeros(n_lists, np.float32),
            starts=zeros,
            sizes=zeros[1:],
            primary_sizes=zeros[1:],
            **arrays,
        )

    @classmethod
    def of(
        cls, vectors: Vectors, centroids: Vectors, labels: NDArray[Any], penalties: Any
    ) -> "InvertedLists":
        """Lists that hold each vector once, in the list of its label, with its position as id."""
        writer = ListWriter(cls.empty(centroids), labels.reshape(-1, 1), first_id=0)
        writer.write(slice(None), vectors, penalties)
        return writer.finish()

    def __len__(self) -> int:
        return len(self.centroids)

    @property
    def width(self) -> int:
        """The components of a vector."""
        return self.centroids.shape[1]

    def scan_cost(self, n_lists: Any, n_slots: Any) -> Any:
        """The cost of scanning so many lists, which have so many slots in all."""
        return costs.scan(n_lists, n_slots * len(self.per_tile), self.width)

    # The views that the scan kernels take. They share all arrays, and are cached.

    @functools.cached_property
    def penalised(self) -> Tiles:
        """For ranking: a score estimates the squared distance before the projection."""
        return self._tiles(self.sizes, self.penalised_squares)

    @functools.cached_property
    def plain(self) -> Tiles:
        """For bounds: a score estimates the squared distance between projected vectors."""
        return self._tiles(self.sizes, self.squares)

    @functools.cached_property
    def primary(self) -> Tiles:
        """``plain`` without most spilled rows: a scan of all lists still reaches every row."""
        return self._tiles(self.primary_sizes, self.squares)

    def _tiles(self, sizes: NDArray[np.int64], squares: NDArray[np.float32]) -> Any:
        return Tiles(
            centroids=self.centroids,
            radii=self.radii,
            starts=self.starts,
            sizes=sizes,
            codes=self.codes,
            steps=self.steps,
            squares=squares,
            ids=self.ids,
        )

    def writable_tiles(self) -> Tiles:
        """The view that the encoding kernel writes to."""
        return InvertedLists._tiles(self, self.sizes, thawed(self.squares))._replace(
            codes=thawed(self.codes), steps=thawed(self.steps), ids=thawed(self.ids)
        )

    def restricted(self, allowed: NDArray[np.bool_]) -> "InvertedLists":
        """With the slots of all other ids hidden from every scan."""
        is_shown = allowed[self.ids]
        hidden = np.float32(np.inf)
        return self.replace(
            squares=np.where(is_shown, self.squares, hidden),
            penalised_squares=np.where(is_shown, self.penalised_squares, hidden),
        )

    def with_squares_of(self, other: "InvertedLists", slots: NDArray[np.int64]) -> "InvertedLists":
        """With these slots given the squares of the other lists' used slots, in their order."""
        _, other_slots = other.used_slots()
        changed: dict[str, Any] = {}
        for name in "squares", "penalised_squares":
            changed[name] = getattr(self, name).copy()
            changed[name][slots] = getattr(other, name)[other_slots]
        return self.replace(**changed)

    def shown_sizes(self) -> NDArray[np.int64]:
        """The slots of each list that are neither unused nor hidden."""
        per_tile = np.isfinite(self.squares).reshape(-1, LANES).sum(axis=1)
        return np.diff(np.r_[0, np.cumsum(per_tile, dtype=np.int64)][self.starts])

    @functools.cached_property
    def are_depleted(self) -> NDArray[np.bool_]:
        """Which lists have clearly more hidden slots than their share of all."""
        n_hidden = self.sizes - self.shown_sizes()
        expected = self.sizes * n_hidden.sum() / max(self.sizes.sum(), 1)
        return n_hidden > expected + _DEPLETED_DEVIATIONS * np.sqrt(expected + 1)

    def used_slots(self) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
        """The list and the slot of every assignment, hidden ones included, ordered by list."""
        return self._first_slots(self.sizes)

    def _first_slots(
        self, counts: NDArray[np.int64]
    ) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
        labels = np.repeat(np.arange(len(self), dtype=np.int32), counts)
        return labels, runs(self.starts[:-1] * LANES, counts)

    def primary_slots(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The list and the slot of each row's primary assignment, ordered by list.

        The lists must have been written to only once, so that no spilled row lies among those.
        """
        labels, slots = self._first_slots(self.primary_sizes)
        return labels.astype(np.int64), slots

    def assignments(self, n_rows: int, n_assignments: int) -> Assignments:
        """The lists that hold each id, in no order. An id that is in fewer repeats one."""
        slots = np.flatnonzero(np.isfinite(self.squares))
        n_slots = np.diff(self.starts) * LANES
        labels = np.repeat(np.arange(len(self), dtype=np.int32), n_slots)[slots]
        ids = self.ids[slots]
        table = np.zeros((n_rows, n_assignments), np.int32)
        for column in range(n_assignments):
            # Of an id's slots, one wins this column. The others go on to the next.
            table[ids, column:] = labels[:, None]
            has_lost = table[ids, column] != labels
            ids = ids[has_lost]
            labels = labels[has_lost]
        return table

    def check(self) -> None:
        self.expect("centroids", np.float32, None, None)
        n_lists, width = self.centroids.shape
        self.expect("radii", np.float32, n_lists)
        self.expect("starts", np.int64, n_lists + 1)
        for name in self.per_tile:
            self.expect(name, np.int32, int(self.starts[-1]), _words_per_code(width), LANES)
        for name in self.per_slot:
            self.expect(name, _slot_dtype(name), len(self.codes) * LANES)
        capacities = np.diff(self.starts) * LANES
        for name in "sizes", "primary_sizes":
            self.expect(name, np.int64, n_lists)
            sizes = getattr(self, name)
            self.require(np.all((sizes >= 0) & (sizes <= capacities)), f"{name} exceed the tiles")
        is_possible = n_lists and width % LANES == 0 and self.starts[0] == 0
        self.require(is_possible, "the layout is impossible")

    def check_ids(self, width: int, n_ids: int) -> None:
        """Raise unless loaded lists hold vectors of this width, and ids below ``n_ids``."""
        self.require(self.width == width, "the width differs from the projection's")
        largest = self.ids.view(np.uint32).max(initial=0)  # a negative id counts as huge
        self.require(largest < max(n_ids, 1), f"ids lie outside the {n_ids} that exist")


def _words_per_code(width: int) -> int:
    """A byte per component, and one more word for the sums of the code's two halves."""
    return width // BYTES_PER_GROUP + 1


def _slot_dtype(name: str) -> type[np.generic]:
    return np.int32 if name == "ids" else np.float32


class Placement(NamedTuple):
    """Where some new rows go under one of their assignments."""

    rows: Any  # which of the rows have that assignment: a mask, or a slice of all
    lists: NDArray[np.int32]
    slots: NDArray[np.int64]


class ListWriter:
    """Adds rows to inverted lists. The lists that it started from go on answering as before.

    It reserves a slot for every assignment at once, so threads may then write different rows.
    """

    def __init__(
        self,
        lists: InvertedLists,
        assignments: Assignments,
        first_id: int,
        leaves_room: bool = False,
    ) -> None:
        """With ``leaves_room``, even lists that were empty get slots to spare."""
        self.assignments = assignments
        self.first_id = first_id
        # Column by column, so that in each list the primary rows come before the spilled ones.
        labels = assignments.T.ravel()
        counts = np.bincount(labels + 1, minlength=len(lists) + 1)  # the first counts the -1
        sizes = lists.sizes + counts[1:]
        lists = _with_room(lists, sizes, leaves_room)
        self.slots = _next_free_slots(lists, labels, counts).reshape(assignments.shape[1], -1)
        n_primary = np.bincount(assignments[:, 0], minlength=len(lists))
        primary_sizes = np.where(n_primary, lists.sizes + n_primary, lists.primary_sizes)
        self.lists = lists.replace(sizes=sizes, primary_sizes=primary_sizes)
        self.tiles = self.lists.writable_tiles()

    def write(self, part: slice, vectors: Vectors, penalties: Any) -> None:
        """Encode this slice of the new rows into all their lists."""
        penalties = np.broadcast_to(penalties, len(vectors))
        for placement in self.placements(part):
            self.encode(vectors[placement.rows], placement, penalties[placement.rows])

    def placements(self, part: slice) -> Iterator[Placement]:
        """Write the ids of this slice of the new rows, and yield where their codes belong."""
        ids = np.arange(*part.indices(len(self.assignments))) + self.first_id
        for labels, slots in zip(self.assignments[part].T, self.slots[:, part], strict=True):
            rows = slice(None) if labels.min() >= 0 else labels >= 0
            self.tiles.ids[slots[rows]] = ids[rows]
            yield Placement(rows, frozen(labels[rows].astype(np.int32)), frozen(slots[rows]))

    def encode(self, vectors: Vectors, placement: Placement, penalties: Any) -> None:
        """Write the codes of these vectors' residuals to their slots."""
        slots = placement.slots
        write_codes(vectors, placement, self.tiles)
        thawed(self.lists.penalised_squares)[slots] = self.tiles.squares[slots] + penalties

    def finish(self) -> InvertedLists:
        """The lists with the new rows, once all of those have been written."""
        lists = self.lists
        filled = np.flatnonzero(np.diff(lists.starts))
        squares = np.where(np.isfinite(lists.squares), lists.squares, 0)
        largest_squares = np.maximum.reduceat(squares, lists.starts[filled] * LANES)
        radii = np.zeros(len(lists), np.float32)
        radii[filled] = np.sqrt(largest_squares) * _RADIUS_MARGIN
        return lists.replace(radii=radii)


def write_codes(vectors: Vectors, placement: Placement, tiles: Tiles) -> None:
    """Write each vector's code, step and square, relative to its centroid in ``tiles``."""
    scratch = np.empty((1, vectors.shape[1]), np.int8)
    codes.encode(frozen(vectors), placement.lists, placement.slots, scratch, tiles)


def _next_free_slots(
    lists: InvertedLists, labels: NDArray[Any], counts: NDArray[np.int64]
) -> NDArray[np.int64]:
    """A slot for each label, in their order within each list. Those of -1 mean nothing."""
    # NumPy sorts 16-bit keys by radix, which is several times faster.
    key_dtype = np.int16 if len(lists) <= np.iinfo(np.int16).max else np.int32
    by_list = np.argsort(labels.astype(key_dtype), kind="stable")
    first_free = np.r_[0, lists.starts[:-1] * LANES + lists.sizes]
    slots = np.empty(len(labels), np.int64)
    slots[by_list] = runs(first_free, counts)
    return slots


def _with_room(lists: InvertedLists, sizes: NDArray[np.int64], leaves_room: bool) -> InvertedLists:
    """Lists that can hold these sizes, and whose unused slots can be written unseen."""
    if lists.owns_codes and np.all(sizes <= np.diff(lists.starts) * LANES):
        # The codes are shared: the old lists keep their own squares, which hide the new slots.
        return lists.replace(**{name: getattr(lists, name).copy() for name in lists.per_slot})
    capacities = sizes
    if len(lists.codes):
        capacities = sizes + sizes // _SPARE_DIVISOR + _SPARE_SLOTS
    elif leaves_room:
        capacities = sizes + sizes // _FIRST_SPARE_DIVISOR + LANES
    starts = np.r_[0, np.cumsum(round_up(capacities, LANES) // LANES)]
    n_used_tiles = round_up(lists.sizes, LANES) // LANES
    old_tiles = runs(lists.starts[:-1], n_used_tiles)
    new_tiles = runs(starts[:-1], n_used_tiles)
    moved = {}
    for name in lists.per_tile:
        moved[name] = aligned_zeros((starts[-1], *lists.codes.shape[1:]), np.int32)
        moved[name][new_tiles] = getattr(lists, name)[old_tiles]
    for name, unused in lists.per_slot.items():
        values = getattr(lists, name)
        moved[name] = aligned_zeros((starts[-1] * LANES,), values.dtype)
        moved[name].fill(unused)
        moved[name].reshape(-1, LANES)[new_tiles] = values.reshape(-1, LANES)[old_tiles]
    return lists.replace(starts=starts, owns_codes=True, **moved)
