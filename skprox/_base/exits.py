"""Searching for *exits*: the edges from a graph's components to the nearest rows outside them."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Request
from .._engine.core.duplicates import ranks_in_groups
from .._engine.core.filtered import nearest_allowed
from .._engine.core.ids import RowIds
from .._engine.core.labels import Labels
from .._engine.core.results import Pairs
from .._engine.core.row_filter import RowFilter
from .._engine.exact.exits import KdExits, suits_kd_exits
from .._engine.runtime.threads import Workers, chunks
from .._engine.subsets.exact import Ids
from .metrics import is_worth_compiling
from .own_neighbors import OwnNeighbors

_FEWEST_FOR_KERNEL = 2048  # searching rows; for fewer, it is not worth compiling
# A row of a smaller component asks for more neighbours than that has rows: in exact search, and in
# approximate search.
_LARGE_COMPONENT = 128
_SMALL_FOR_INDEX = 32
_NEIGHBORS_AT_ONCE = 2**22

# Approximate search. A component's sample grows as the root of its rows.
_SAMPLED_PER_ROOT = 0.25
_FEWEST_SAMPLED = 4096  # of all components together
_N_FOUND = 4  # outside rows, for each row that searches
_N_FOLLOWED = 4  # nearest other components, from each of which one row searches back
_FACING_RANGE = 4, 32  # the inside rows that the second search back asks for

# A component gets a search call of its own above this size, but at most so many do.
_OWN_CALL_SIZE = 1024
_MOST_OWN_CALLS = 128


class ExitSearch:
    """Finds exits for all components at once, by searches that have this recall."""

    def __init__(self, rows: OwnNeighbors, recall: float) -> None:
        self.rows = rows
        self.recall = recall
        self.is_exact = recall == 1 or rows.is_exact

    def __call__(self, ids: Ids, component_of: Ids) -> Pairs:
        """Exits of some of these rows, among them each component's shortest from any of them."""
        space = self.rows.space
        is_large = len(ids) >= _FEWEST_FOR_KERNEL and is_worth_compiling(space)
        has_kernel = self.rows.is_exact and is_large and suits_kd_exits(space)
        if has_kernel and (exits := self._kd_exits(ids, component_of)) is not None:
            return exits
        sizes = np.bincount(component_of)[component_of[ids]]
        is_exact = self.is_exact or len(ids) <= _FEWEST_SAMPLED  # which cost little beside a graph
        is_small = sizes < (_LARGE_COMPONENT if is_exact else _SMALL_FOR_INDEX)
        recall = 1.0 if is_exact else self.recall
        found = self._by_depth(ids[is_small], sizes[is_small], component_of, recall)
        if not is_small.all():
            search = self._by_masks if is_exact else self._by_exchanges
            found += search(ids[~is_small], component_of)
        return Pairs.join(found)

    @functools.cached_property
    def _kd_exits(self) -> KdExits:
        return KdExits(self.rows.space)

    def _by_depth(self, ids: Ids, sizes: Ids, component_of: Ids, recall: float) -> list[Pairs]:
        """Ask for more neighbours than each row's component can hold.

        The numbers are rounded up to powers of 2, so that many components share one search.
        """
        found = []
        depths = 2 ** np.ceil(np.log2(sizes + 1)).astype(int)
        for depth in np.unique(depths).tolist():
            group = ids[depths == depth]
            for part in chunks(len(group), _NEIGHBORS_AT_ONCE // depth):
                queries = self.rows.space.rows[group[part]]
                nearest = self.rows.nearest(queries, min(depth, len(component_of)), recall)
                found.append(first_exits(group[part], *nearest, component_of))
        return found

    def _by_masks(self, ids: Ids, component_of: Ids) -> list[Pairs]:
        """Search exactly, under masks that hide the rows' own components."""
        components = np.unique(component_of[ids])
        # A tree is built anew for each mask, so it should get as few as can be.
        is_tree = self.rows.is_exact and self.rows.backend.algorithm != "brute"
        if is_tree and len(components) > 2 * len(components).bit_length():
            sides = _sides_by_bit(components, component_of)
        else:
            sides = (component_of == component for component in components)

        found = []
        for is_inside in sides:
            queries = ids[is_inside[ids]]
            if len(queries) and not is_inside.all():
                nearest = self.rows.nearest(self.rows.space.rows[queries], 1, 1.0, ~is_inside)
                found.append(Pairs.of(nearest).owned_by(queries))
        return found

    def _by_exchanges(self, ids: Ids, component_of: Ids) -> list[Pairs]:
        """Search approximately, from both sides in turn, with the components as labels.

        A sample of each component finds the nearest rows outside. Those find their nearest inside,
        which face that way, and search outside again.
        """
        labels = Labels.of(component_of)
        components = component_of[ids]
        n_rows = np.bincount(components)[components]
        n_sampled = _SAMPLED_PER_ROOT * np.sqrt(n_rows) + _FEWEST_SAMPLED * n_rows / len(ids)
        queries = ids[ranks_in_groups(components) % np.ceil(n_rows / n_sampled) == 0]

        n_spare = _FEWEST_SAMPLED // (_N_FOLLOWED * len(np.unique(components)))
        found = []
        for n_facing in 1, int(np.clip(n_spare, *_FACING_RANGE)):
            exits = self._outside(queries, _N_FOUND, labels)
            followed = _nearest_targets(exits, component_of)
            back = self._allowed(followed.ids, n_facing, labels, only=labels.codes[followed.owners])
            found += [exits, back.mirrored()]
            queries = np.unique(back.ids)
        return [*found, self._outside(queries, 1, labels)]

    def _outside(self, ids: Ids, k: int, labels: Labels) -> Pairs:
        """The nearest rows to these in other components.

        If a filtered call with many labels falls back on exact search, it over-fetches and filters.
        A large component would fill every such list, so it gets a call of its own, which is masked.
        """
        codes = labels.codes[ids]
        is_large = labels.sizes[codes] > max(_OWN_CALL_SIZE, len(labels.codes) // _MOST_OWN_CALLS)
        groups = [~is_large, *(codes == code for code in np.unique(codes[is_large]))]
        return Pairs.join(
            self._allowed(ids[group], k, labels, exclude=codes[group])
            for group in groups
            if group.any()
        )

    def _allowed(self, ids: Ids, k: int, labels: Labels, **codes: Any) -> Pairs:
        """The nearest rows to these that have ``only`` a label, or that ``exclude`` it."""
        space = self.rows.space
        allowed = RowFilter(len(ids), RowIds(len(space), None, None), labels=labels, **codes)
        request = Request(Workers(self.rows.workers.n_jobs), self.recall)
        nearest = nearest_allowed(self.rows.backend, space, space.rows[ids], k, request, allowed)
        return Pairs.of(nearest).owned_by(ids)


def first_exits(
    rows: Ids, distances: NDArray[np.float64], neighbors: Ids, component_of: Ids
) -> Pairs:
    """Each row with the first of its neighbours that lies outside its component, if any does."""
    is_outside = component_of[neighbors] != component_of[rows, None]
    with_exit = np.flatnonzero(is_outside.any(axis=1))
    first = with_exit, is_outside[with_exit].argmax(axis=1)
    return Pairs(rows[with_exit], neighbors[first], distances[first])


def _sides_by_bit(components: Ids, component_of: Ids) -> Iterator[NDArray[np.bool_]]:
    """Yield masks of rows, such that one holds any of these components but not any given other.

    The components are numbered from 1, and each bit of the numbers splits the rows in two sides.
    """
    numbers = np.zeros(component_of.max() + 1, np.int64)
    numbers[components] = 1 + np.arange(len(components))
    for bit in range(len(components).bit_length()):
        has_bit = (numbers[component_of] >> bit) % 2 == 1
        yield ~has_bit
        yield has_bit


def _nearest_targets(exits: Pairs, component_of: Ids) -> Pairs:
    """For each component, its shortest exit to each of the few nearest other components."""
    exits = exits.take(np.argsort(exits.distances, kind="stable"))
    links = component_of[exits.owners].astype(np.int64) << 32 | component_of[exits.ids]
    exits = exits.take(ranks_in_groups(links) == 0)
    return exits.take(ranks_in_groups(component_of[exits.owners]) < _N_FOLLOWED)
