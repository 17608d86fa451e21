"""Following neighbours' neighbours, and telling from a sample what that would find."""

import numpy as np
from numpy.typing import NDArray

from ..._kernels.projection import TINY
from ..._kernels.simd.isa import LANES
from ..metrics.row_math import squared_lengths
from ..runtime.memory import aligned_zeros, per_thread, round_up
from .joining import Join
from .kernels import links
from .kernels.links import BYTES_AT_ONCE, N_LINKS, N_OWN_LINKS, Codes, Links, Scratch
from .kernels.tables import Offers

_PEAK = 127  # steps from the middle of a byte to either end
_MIDDLE = 128.5  # with which casting to a byte rounds
_COVERED_SHARE = 0.999  # of the rows, whose vectors the codes should hold without clipping
_PEAK_DEVIATIONS = 4.5  # of a coordinate, which the random rotation has made nearly normal
# Rounding adds a sixth of a squared step per coordinate to a score. A row's limit must dwarf that.
_LEAST_SQUARED_STEPS = 16

# The cost per row, in the units of ``costs``.
_LINKING_COST = 1200
_COST_PER_COMPONENT = 4  # of making its code, and of scoring some tens of pairs


def following_cost(width: int) -> float:
    """What a pass costs for each row, if projected vectors have this width."""
    return _LINKING_COST + _COST_PER_COMPONENT * width


def _step_for(join: Join) -> float:
    """The length of one unit of a byte, such that nearly all rows' vectors need no clipping."""
    lists = join.lists
    slot_lists = join.tile_lists.repeat(LANES)[join.is_shown]
    squared_norms = squared_lengths(lists.centroids)[slot_lists] + lists.squares[join.is_shown]
    large_square = np.quantile(squared_norms[::LANES], _COVERED_SHARE)
    deviation = float(np.sqrt(large_square / lists.width))
    return max(_PEAK_DEVIATIONS * deviation / _PEAK, float(TINY))


class Follower:
    """The links between the rows, as their tables stand now."""

    def __init__(self, join: Join) -> None:
        self.join = join
        n_slots = len(join.is_shown)
        self.links = Links(np.zeros((n_slots, N_LINKS), np.int32), np.zeros(n_slots, np.int32))
        last_scores = join.scores_at(min(N_OWN_LINKS, join.tables.n_kept) - 1)
        join.for_slot_ranges(
            lambda slots: links.link(join.tables, last_scores, slots.start, slots.stop, self.links)
        )

        self.step = _step_for(join)
        least_score = np.float32(_LEAST_SQUARED_STEPS * join.lists.width * self.step**2)
        self.least_limit = int(least_score.view(np.int32))

    def would_find(self, ids: NDArray[np.int64], others: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Whether ``follow`` would score each of these pairs of rows."""
        join = self.join
        earlier, later = np.sort([join.slot_of[ids], join.slot_of[others]], axis=0)
        slots = self.links.slots
        is_reached = (slots[slots[earlier]] == later[:, None, None]).any(axis=(1, 2))
        return is_reached & (join.limits()[earlier] >= self.least_limit)

    def follow(self) -> None:
        """Score the links of each row's links."""
        join = self.join
        codes = self._codes()
        list_stops = join.lists.starts[1:] * LANES

        @per_thread
        def own_scratch() -> Scratch:
            slot_marks = np.full(len(join.is_shown), -1, np.int32)
            list_marks = np.full(len(list_stops) + 1, -1, np.int32)  # the last for the list -1
            return Scratch(slot_marks, list_marks, np.empty(N_LINKS**2 + LANES, np.int32))

        def work(part: slice, offers: Offers) -> int:
            scanned = join.routes.lists.take(join.ids_at(part), axis=0).astype(np.int32)
            n_scanned = join.n_probes(part, join.threshold)
            return links.follow(
                self.links,
                codes,
                join.tile_lists,
                list_stops,
                part.start,
                scanned,
                n_scanned,
                own_scratch(),
                join.tables,
                offers,
            )

        join.run_round(work, "following")

    def _codes(self) -> Codes:
        """Bytes for all slots. What clipping takes off a vector is added to its penalty."""
        join = self.join
        width = join.lists.width
        values = aligned_zeros((len(join.is_shown), round_up(width, BYTES_AT_ONCE)), np.uint8)
        penalties = np.empty(len(values), np.float32)
        peak = np.float32(_PEAK * self.step)

        def encode(part: slice) -> None:
            vectors = join.vectors(part)
            clipped = np.clip(vectors, -peak, peak)
            vectors -= clipped
            penalties[part] = join.penalties(part) + squared_lengths(vectors)
            clipped *= 1 / self.step
            np.add(clipped, _MIDDLE, out=values[part, :width], casting="unsafe")

        join.workers.map(encode, join.parts)
        return Codes(values, penalties, self.step**2, self.least_limit)
