"""Points as byte codes, grouped by cell, and the two ways to scan them."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._kernels import codes, scan, selection
from ..._kernels.codes import Tiles
from ..._kernels.scan import LIST_SHIFT, SPAN, QueryBlock
from ..._kernels.selection import INFINITY
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.products import QUERIES_AT_ONCE
from ..core.results import distinct_pairs
from ..core.shortlists import new_shortlists
from ..runtime import costs
from ..runtime.interrupts import check_stop
from ..runtime.memory import (
    aligned,
    aligned_zeros,
    frozen,
    per_thread,
    round_up,
    thawed,
)
from ..storage.records import NOT_SAVED, Record, SavedAs


class InvertedLists(Record):
    """See ``Tiles`` for the layout. A point may have copies in several cells, one its home."""

    per_tile: ClassVar[tuple[str, ...]] = ("codes",)
    per_slot: ClassVar[dict[str, float]] = {  # with their blank values
        "steps": 0,
        "squares": np.inf,
        "biased": np.inf,
        "ids": 0,
    }

    centroids: NDArray[np.float32]
    radii: NDArray[np.float32]
    starts: NDArray[np.int64]
    sizes: NDArray[np.int64]
    home_sizes: NDArray[np.int64]  # only copies lie beyond
    codes: NDArray[np.int32]
    steps: NDArray[np.float32]
    squares: NDArray[np.float32]
    biased: NDArray[np.float32]  # ``squares`` plus each point's penalty: what ranks candidates
    ids: NDArray[np.int32]
    owns_codes: bool = False  # whether free slots may be written to

    saved_as = SavedAs(
        "cells",
        centroids="origins",
        radii="reach",
        starts="starts",
        sizes="sizes",
        home_sizes="home_sizes",
        codes="codes",
        steps="steps",
        squares="squares",
        biased="biased",
        ids="ids",
        owns_codes=NOT_SAVED,
    )

    @classmethod
    def empty(cls, centroids: NDArray[np.float32]) -> "InvertedLists":
        n_cells, width = centroids.shape
        counts, tiles = np.zeros(n_cells + 1, np.int64), (0, width // 4 + 1, LANES)
        arrays: dict[str, Any] = {name: np.zeros(tiles, np.int32) for name in cls.per_tile}
        arrays |= {name: np.zeros(0, _slot_dtype(name)) for name in cls.per_slot}
        radii = np.zeros(n_cells, np.float32)
        return cls(aligned(centroids), radii, counts, counts[1:], counts[1:], **arrays)

    @classmethod
    def of(
        cls,
        points: NDArray[np.float32],
        centroids: NDArray[Any],
        homes: NDArray[Any],
        penalties: Any,
    ) -> "InvertedLists":
        """Each point in one cell, under its position as id."""
        writer = ListWriter(cls.empty(centroids), homes.reshape(-1, 1), first_id=0)
        writer.write(slice(None), points, penalties)
        return writer.finish()

    def __len__(self) -> int:
        return len(self.centroids)

    def scan_cost(self, n_cells: Any, n_points: Any) -> Any:
        """Of visiting cells that hold so many points in all."""
        return costs.scan(n_cells, n_points * len(self.per_tile), self.centroids.shape[1])

    def _tiles(self, sizes: NDArray[np.int64], squares: NDArray[np.float32]) -> Any:
        layout = self.centroids, self.radii, self.starts, sizes
        return Tiles(*layout, self.codes, self.steps, squares, self.ids)

    @functools.cached_property
    def ranking(self) -> Tiles:
        return self._tiles(self.sizes, self.biased)

    @functools.cached_property
    def plain(self) -> Tiles:
        return self._tiles(self.sizes, self.squares)

    @functools.cached_property
    def at_home(self) -> Tiles:
        """Enough to meet every point once, if all cells are visited."""
        return self._tiles(self.home_sizes, self.squares)

    def restricted(self, allowed: NDArray[np.bool_]) -> "InvertedLists":
        """With only the allowed ids in sight."""
        shown, hidden = allowed[self.ids], np.float32(np.inf)
        squares, biased = (np.where(shown, old, hidden) for old in (self.squares, self.biased))
        return self.replace(squares=squares, biased=biased)

    def home_slots(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The cell and the slot of each point, in cells that have been written to only once."""
        cells = np.repeat(np.arange(len(self)), self.home_sizes)
        firsts = np.cumsum(self.home_sizes) - self.home_sizes
        return cells, np.arange(len(cells)) + (self.starts[:-1] * LANES - firsts)[cells]

    def homes_of(self, n_rows: int, n_copies: int) -> NDArray[np.int32]:
        """The cells that hold each id, in no order. Ids with fewer copies repeat one."""
        slots = np.flatnonzero(np.isfinite(self.squares))
        cells = np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.starts) * LANES)[slots]
        names, table = self.ids[slots], np.zeros((n_rows, n_copies), np.int32)
        for copy in range(n_copies):  # each round settles one copy of every id
            table[names, copy:] = cells[:, None]
            left = table[names, copy] != cells
            names, cells = names[left], cells[left]
        return table

    def check(self) -> None:
        self.expect("centroids", np.float32, None, None)
        n_cells, width = self.centroids.shape
        self.expect("radii", np.float32, n_cells)
        self.expect("starts", np.int64, n_cells + 1)
        for name in self.per_tile:
            self.expect(name, np.int32, int(self.starts[-1]), width // 4 + 1, LANES)
        for name in self.per_slot:
            self.expect(name, _slot_dtype(name), len(self.codes) * LANES)
        room = np.diff(self.starts, prepend=0) * LANES
        for name in "sizes", "home_sizes":
            self.expect(name, np.int64, n_cells)
            sizes = getattr(self, name)
            self.require(np.all((sizes >= 0) & (sizes <= room[1:])), f"{name} exceed the tiles")
        self.require(n_cells and width % LANES == 0 and not room[0], "the layout is impossible")

    def check_ids(self, width: int, n_ids: int) -> None:
        self.require(self.centroids.shape[1] == width, "the width differs from the projection's")
        in_range = self.ids.view(np.uint32).max(initial=0) < max(n_ids, 1)
        self.require(in_range, f"ids lie outside the {n_ids} that exist")


def _slot_dtype(name: str) -> type[np.generic]:
    return np.int32 if name == "ids" else np.float32


class ListWriter:
    """Adds points to cells. The cells it started from go on answering as before.

    ``homes`` has a row for each new point: its home cell, then those of its copies or -1. Threads
    may ``write`` different points at once.
    """

    def __init__(self, cells: InvertedLists, homes: NDArray[np.int32], first_id: int) -> None:
        self.homes, self.first_id = homes, first_id
        wanted = homes.T.ravel()  # so that homes come before copies
        order = np.argsort(
            wanted.astype(np.int16 if len(cells) < 2**15 else np.int32), kind="stable"
        )
        counts = np.bincount(wanted + 1, minlength=len(cells) + 1)
        cells = _with_room(cells, cells.sizes + counts[1:])
        shifts = np.r_[0, cells.starts[:-1] * LANES + cells.sizes] - (np.cumsum(counts) - counts)
        slots = np.empty(len(order), np.int64)
        slots[order] = np.arange(len(order)) + np.repeat(shifts, counts)
        self.slots = slots.reshape(homes.shape[1], -1)
        n_homed = np.bincount(homes[:, 0], minlength=len(cells))
        home_sizes = np.where(n_homed, cells.sizes + n_homed, cells.home_sizes)
        self.cells = cells.replace(sizes=cells.sizes + counts[1:], home_sizes=home_sizes)
        self.tiles = Tiles(*self.cells.plain[:4], *map(thawed, self.cells.plain[4:8]))

    def write(self, part: slice, points: NDArray[np.float32], penalties: Any) -> None:
        """Encode the new points of this slice."""
        for some, homes, slots in self.copies(part):
            self.encode(points[some], homes, slots, np.broadcast_to(penalties, len(points))[some])

    def copies(self, part: slice) -> Iterator[tuple[Any, NDArray[np.int32], NDArray[np.int64]]]:
        """Name the slots of this slice. For each copy: the points that have it, cells and slots."""
        ids = np.arange(*part.indices(len(self.homes))) + self.first_id
        for homes, slots in zip(self.homes[part].T, self.slots[:, part], strict=True):
            some = slice(None) if homes.min() >= 0 else homes >= 0
            self.tiles.ids[slots[some]] = ids[some]
            yield some, frozen(homes[some].astype(np.int32)), frozen(slots[some])

    def encode(self, points: NDArray[np.float32], homes: Any, slots: Any, penalties: Any) -> None:
        code = np.empty((1, points.shape[1]), np.int8)
        codes.encode(frozen(points), homes, slots, code, self.tiles)
        thawed(self.cells.biased)[slots] = self.tiles.squares[slots] + penalties

    def finish(self) -> InvertedLists:
        cells, radii = self.cells, np.zeros(len(self.cells), np.float32)
        filled = np.flatnonzero(np.diff(cells.starts))
        squares = np.where(np.isfinite(cells.squares), cells.squares, 0)
        radii[filled] = np.sqrt(np.maximum.reduceat(squares, cells.starts[filled] * LANES)) * 1.0001
        return cells.replace(radii=radii)


def _with_room(cells: InvertedLists, sizes: NDArray[np.int64]) -> InvertedLists:
    """Cells that can hold these sizes, and whose free slots no other cells can see."""
    if cells.owns_codes and np.all(sizes <= np.diff(cells.starts) * LANES):
        return cells.replace(**{name: getattr(cells, name).copy() for name in cells.per_slot})
    room = sizes + sizes // 4 + 4 if len(cells.codes) else sizes  # what grew once will grow again
    starts = np.r_[0, np.cumsum(round_up(room, LANES) // LANES)]
    used = round_up(cells.sizes, LANES) // LANES
    within = np.arange(used.sum()) - np.repeat(np.cumsum(used) - used, used)
    old, new = (np.repeat(first[:-1], used) + within for first in (cells.starts, starts))
    moved = {}
    for name in cells.per_tile:
        moved[name] = aligned_zeros((starts[-1], *cells.codes.shape[1:]), np.int32)
        moved[name][new] = getattr(cells, name)[old]
    for name, blank in cells.per_slot.items():
        values = getattr(cells, name)
        moved[name] = aligned_zeros((starts[-1] * LANES,), values.dtype)
        moved[name].fill(blank)
        moved[name].reshape(-1, LANES)[new] = values.reshape(-1, LANES)[old]
    return cells.replace(starts=starts, owns_codes=True, **moved)


@per_thread
def query_block_for(width: int) -> QueryBlock:
    return QueryBlock(
        np.zeros(QUERIES_AT_ONCE, np.int64),
        np.zeros(QUERIES_AT_ONCE, np.int32),
        np.zeros((3, QUERIES_AT_ONCE), np.float32),
        aligned_zeros((QUERIES_AT_ONCE, width), np.int8),
        aligned_zeros((QUERIES_AT_ONCE, SPAN, LANES), np.int32),
        aligned_zeros((QUERIES_AT_ONCE, SPAN), np.int32),
    )


def scan_best(
    tiles: Tiles,
    points: NDArray[np.float32],
    probes: NDArray[np.int32] | None,
    keep: int,
    n_copies: int = 1,
    *,
    n_spare: int = 0,
    in_order: bool = False,
) -> NDArray[np.int32]:
    """The ``keep`` distinct ids that score best in each point's probed cells, then -1.

    ``probes=None`` visits cell 0. The best id comes first, and the rest only if ``in_order``.
    ``n_spare`` more columns hold -1.
    """
    n_points, wanted = len(points), keep * n_copies
    if probes is None:
        visits = np.arange(n_points, dtype=np.int64)
    else:
        visits = np.empty(probes.size, np.int64)
        visits = visits[: scan.pack_probes(frozen(probes), visits)]
        visits.sort()
    lists, places = new_shortlists(n_points, keep, n_copies)
    scan.scan_best(tiles, frozen(points), visits, wanted, query_block_for(points.shape[1]), lists)

    best = np.empty((n_points, keep + n_spare), np.int32)
    selection.extract_best(lists, keep, n_copies, places, best)
    if in_order:
        scores = np.where(best[:, :keep] < 0, INFINITY, lists.scores[:, :keep]).astype(np.int64)
        ordered = np.sort(scores << 32 | best[:, :keep].view(np.uint32), axis=1)
        best[:, :keep] = ordered.astype(np.int32)
    return best


def scan_below(
    tiles: Tiles, points: NDArray[np.float32], visited: NDArray[np.bool_], lengths: NDArray[Any]
) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int64]]]:
    """Batches of ``(owners, ids)``, sorted, that hold every pair within the owner's length.

    ``visited[cell, point]`` tells where to look. Nothing there is missed, whatever the rounding.
    """
    slack = codes.rounding_slack(points.shape[1])
    return (distinct_pairs(*hits) for hits in scan_hits(tiles, points, visited, lengths, slack))


def scan_hits(
    tiles: Tiles,
    points: NDArray[np.float32],
    visited: NDArray[np.bool_],
    lengths: NDArray[Any],
    slack: int,
) -> Iterator[NDArray[np.int32]]:
    """The same in the order met, at any slack. A batch lasts until the next is asked for."""
    cells, owners = np.divmod(np.flatnonzero(visited), len(points))
    visits = cells << LIST_SHIFT | owners
    with np.errstate(over="ignore"):
        limits = (lengths * lengths * 1.001 + 1e-30).astype(np.float32).view(np.int32)
    room = QUERIES_AT_ONCE * (int(tiles.sizes.max()) + 2 * LANES) + min(len(points) << 12, 2**20)
    found, block = np.empty((2, room), np.int32), query_block_for(points.shape[1])
    points = frozen(points)
    n_at_once = int(costs.LONGEST_CALL / costs.scan(1, tiles.sizes.mean(), points.shape[1])) + 1
    while len(visits):
        check_stop()
        some = visits[:n_at_once]
        n_done, count = scan.scan_below(tiles, points, some, limits, slack, block, *found)
        visits = visits[n_done:]
        yield found[:, :count]
