"""The self-join: every row's table of candidates, and the rounds of scanning that fill it.

A round goes through the slots in chunks, so list by list. Chunks run on all threads, in *waves*.
After each wave, the offers that its rows have made to others are accepted, which lowers the limits
for the next. Neither chunks nor waves depend on the number of threads, and so nor does the graph.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.isa import LANES
from ..._kernels.simd.products import BYTES_PER_GROUP
from ..ivf.lists import InvertedLists, Vectors
from ..ivf.workspace import query_block_for
from ..runtime.interrupts import check_stop
from ..runtime.memory import aligned_empty, frozen, require_memory, round_up
from ..runtime.threads import Workers, chunks
from .kernels import join, tables
from .kernels.tables import EMPTY, KEYS_AT_ONCE, NO_SLOT, Offers, Tables
from .routes import NO_LIST, OWN_LIST, Routes

_SLOTS_PER_CHUNK = 4096  # whose vectors and tables stay in the cache
_PROBES_PER_CALL = 2**16  # so that Ctrl-C need not wait, and re-routed rows take little memory
_MOST_WAVES = 8
_FEWEST_CHUNKS_PER_WAVE = 16
_MOST_GROWTH = 8  # of the probes, from one round to the next
_OFFERS_PER_CANDIDATE = 2  # that a chunk has room for; more are mostly outbid anyway
_BYTES_PER_CANDIDATE = 16  # its key, its id while it is measured, and its share of the offers

# What a chunk does in a round: given its slots and room for offers, it returns how many it made.
Work = Callable[[slice, Offers], int]


class Join:
    """The tables of all rows that the lists show, each with up to ``n_kept`` candidates.

    A new join has let each row scan its own list.
    """

    def __init__(self, lists: InvertedLists, routes: Routes, n_kept: int, workers: Workers) -> None:
        self.lists = lists
        self.routes = routes
        self.workers = workers
        self.threshold = NO_LIST  # up to which the rows have probed
        self.is_shown = np.isfinite(lists.squares)  # for each slot
        self.tile_lists = np.arange(len(lists), dtype=np.int32).repeat(np.diff(lists.starts))
        n_slots = len(lists.ids)
        self.parts = [
            slice(LANES * tiles.start, LANES * tiles.stop)
            for tiles in chunks(n_slots // LANES, _SLOTS_PER_CHUNK // LANES)
        ]

        width = round_up(n_kept, KEYS_AT_ONCE)
        require_memory(
            n_slots * width * _BYTES_PER_CANDIDATE,
            f"A graph of {len(routes.lists):,} rows with {n_kept:,} candidates each",
            "Ask for fewer neighbours, or query a fitted estimator in batches.",
        )
        keys = aligned_empty((n_slots, width), np.int64)
        workers.map(lambda part: keys[part].fill(EMPTY), self.parts)
        self.tables = Tables(keys, keys.view(np.int32), n_kept)
        self._probe_once(OWN_LIST)

    # Reading the rows and their tables.

    @functools.cached_property
    def slot_of(self) -> NDArray[np.int32]:
        """The slot of each row that is shown."""
        slots = np.flatnonzero(self.is_shown)
        slot_of = np.zeros(len(self.routes.lists), np.int32)
        slot_of[self.lists.ids[slots]] = slots
        return slot_of

    def ids_at(self, slots: slice | NDArray[np.int32]) -> NDArray[np.int64]:
        return self.lists.ids[slots].astype(np.int64)

    def vectors(self, part: slice) -> Vectors:
        """The projected vectors of a chunk, as far as its codes tell them."""
        width = self.lists.width
        words = np.empty((LANES, width // BYTES_PER_GROUP), np.int32)
        vectors = aligned_empty((part.stop - part.start, width), np.float32)
        tiles = self.lists.penalised
        join.decode(tiles, self.tile_lists, part.start, words, words.view(np.int8), vectors)
        return vectors

    def penalties(self, part: slice) -> NDArray[np.float32]:
        """What each row of a chunk adds to its scores, or zero for an unused slot."""
        lists = self.lists
        out = np.zeros(part.stop - part.start, np.float32)
        is_shown = self.is_shown[part]
        return np.subtract(lists.penalised_squares[part], lists.squares[part], out, where=is_shown)

    def scores_at(self, rank: int) -> NDArray[np.int32]:
        """The score at this place of every table."""
        return self.tables.words[:, 2 * rank + 1].copy()  # a key's high half

    def limits(self) -> NDArray[np.int32]:
        """For each slot, the score that a candidate must beat to enter its table."""
        return self.scores_at(self.tables.n_kept - 1)

    def candidates(self, ids: NDArray[np.int64]) -> NDArray[np.int32]:
        """The ids in the tables of these rows, the best first, and then -1."""
        slots = self.tables.keys[self.slot_of[ids], : self.tables.n_kept].astype(np.int32)
        return np.where(slots == NO_SLOT, -1, self.lists.ids.take(slots, mode="clip"))

    def n_probes(self, part: slice, threshold: float) -> NDArray[np.int64]:
        """How many lists each slot of a chunk probes at a threshold."""
        return self.routes.n_probes(self.ids_at(part), threshold) * self.is_shown[part]

    # Filling the tables.

    def probe(self, threshold: float) -> None:
        """Scan the lists that have come within this higher threshold.

        Many take several rounds, as the limits that a few lists leave let too many offers through.
        """
        before = self.routes.mean_probes(self.threshold)
        after = self.routes.mean_probes(threshold)
        if after > _MOST_GROWTH * before:
            self.probe(self.routes.threshold_for(math.sqrt(before * after), threshold))
        self._probe_once(threshold)

    def _probe_once(self, threshold: float) -> None:
        tiles = self.lists.penalised
        lane_numbers = np.arange(LANES, dtype=np.int32)

        def scan(part: slice, offers: Offers) -> int:
            first = self.n_probes(part, self.threshold)
            stop = self.n_probes(part, threshold)
            vectors = frozen(self.vectors(part))
            probes = self.routes.probes(self.ids_at(part), vectors, first, stop)
            rows = join.Rows(part.start, vectors, self.penalties(part), offers.limits[part].copy())
            block = query_block_for(self.lists.width)
            n_offers = 0
            for some in chunks(len(probes), _PROBES_PER_CALL):
                check_stop()
                n_offers = join.scan(
                    tiles, rows, probes[some], lane_numbers, block, self.tables, offers, n_offers
                )
            return n_offers

        # Within one list each row meets all others itself, which is quicker than hearing of them.
        self.run_round(scan, "joining", makes_offers=threshold != OWN_LIST)
        self.threshold = threshold

    def run_round(self, work: Work, label: str, makes_offers: bool = True) -> None:
        """Let every chunk work once."""
        capacity = _SLOTS_PER_CHUNK * _OFFERS_PER_CANDIDATE * self.tables.n_kept * makes_offers
        wave_size = max(len(self.parts) // _MOST_WAVES + 1, _FEWEST_CHUNKS_PER_WAVE)
        for wave in chunks(len(self.parts), wave_size):
            self._run_wave(work, self.parts[wave], capacity, label)

    def _run_wave(self, work: Work, parts: list[slice], capacity: int, label: str) -> None:
        limits = self.limits()

        def offers_of(part: slice) -> Offers:
            room = np.empty((3, capacity), np.int32)
            n_offers = work(part, Offers(limits, *room))
            return Offers(limits, *room[:, :n_offers].copy())

        made = [each for each in self.workers.map(offers_of, parts, label) if len(each.targets)]

        def accept(slots: slice) -> None:
            for offers in made:
                tables.accept(offers, slots.start, slots.stop, self.tables)

        self.for_slot_ranges(accept)

    def for_slot_ranges(self, function: Callable[[slice], None]) -> None:
        """Give each thread one range of slots, for work that writes to those and reads all."""
        n_slots = len(self.is_shown)
        self.workers.map(function, self.workers.split(n_slots, n_slots, _SLOTS_PER_CHUNK))
