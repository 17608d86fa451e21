"""From the tables of a join to each row's nearest, by true distance. No pair is measured twice."""

from typing import Any

import numpy as np

from ..core.results import Neighbors
from ..core.space import Space
from ..ivf.reranker import keep_nearest
from .joining import Join
from .kernels import mirrors


def nearest_candidates(join: Join, space: Space, k: int) -> Neighbors:
    """The nearest ``k`` of each row's candidates. This uses up the join's tables.

    Places that no candidate fills get inf and -1. Rows that the lists hide get no neighbours.
    The ids are int32, as this step is the peak of a graph's memory.
    """
    keys, _, n_kept = join.tables
    slot_ids = join.lists.ids
    candidates = np.empty((len(keys), n_kept), np.int32)
    distances = keys.view(np.float64)  # in place of the keys, to save memory
    narrow_ids: Any = np.empty((len(space), k), np.int32)
    result = Neighbors(np.zeros(narrow_ids.shape), narrow_ids)

    def take_slots(part: slice) -> None:
        candidates[part] = keys[part, :n_kept]  # a key's low half

    def measure(part: slice) -> None:
        ids = np.empty_like(candidates[part])
        mirrors.mark(candidates, slot_ids, part.start, ids, distances)
        measured = space.measure_among(join.ids_at(part), ids)
        np.minimum(distances[part, :n_kept], measured, out=distances[part, :n_kept])

    def choose(part: slice) -> None:
        slots = part.start + np.flatnonzero(join.is_shown[part])
        ids = np.empty((len(slots), n_kept), np.int32)
        measured = np.empty(ids.shape)
        mirrors.copy(candidates, slot_ids, distances, slots, ids, measured)
        bounds = np.arange(len(slots) + 1, dtype=np.int64) * n_kept
        keep_nearest(ids.ravel(), bounds, measured.ravel(), join.ids_at(slots), result)

    # Each step reads what the one before has written for other chunks.
    join.workers.map(take_slots, join.parts)
    join.workers.map(measure, join.parts, "measuring")
    join.workers.map(choose, join.parts)
    return result
