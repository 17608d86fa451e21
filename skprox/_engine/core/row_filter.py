"""Which rows of a space each query may be given."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .ids import RowIds
from .labels import Labels
from .masks import Masks


class RowFilter(NamedTuple):
    """A condition for each of some queries. A row must meet all parts of it that are not None.

    Methods that take one ``query`` give what holds for its whole group.
    """

    n_queries: int
    ids: RowIds  # as masks are by id
    alive: NDArray[np.bool_] | None = None
    masks: Masks | None = None
    labels: Labels | None = None
    # For each query.
    mask_numbers: NDArray[np.int64] | None = None
    only: NDArray[np.int32] | None = None  # the code of the label that rows must have
    exclude: NDArray[np.int32] | None = None  # or must not have

    def take(self, owners: NDArray[np.int64]) -> "RowFilter":
        """The filter of the queries at these positions."""
        taken = (None if each is None else each[owners] for each in self._per_query)
        return RowFilter(len(owners), self.ids, self.alive, self.masks, self.labels, *taken)

    @property
    def _per_query(self) -> tuple[Any, Any, Any]:
        return self.mask_numbers, self.only, self.exclude

    def order(self) -> NDArray[np.int64]:
        """The positions of the queries, with those of one condition side by side."""
        keys = [each for each in self._per_query if each is not None]
        if not keys or self.n_queries == 1:
            return np.arange(self.n_queries, dtype=np.int64)
        return np.lexsort(keys).astype(np.int64, copy=False)

    def condition_numbers(self) -> NDArray[np.int64]:
        """A number for each query, which rises wherever its condition differs from the last's."""
        starts_group = np.zeros(self.n_queries, bool)
        for each in self._per_query:
            if each is not None:
                starts_group[1:] |= each[1:] != each[:-1]
        return np.cumsum(starts_group, dtype=np.int64)

    def groups(self) -> list[NDArray[np.int64]]:
        """The positions of the queries, in groups that have one condition."""
        order = self.order()
        numbers = self.take(order).condition_numbers()
        return np.split(order, np.flatnonzero(np.diff(numbers)) + 1)

    def size_of(self, query: int) -> int:
        """One entry of ``sizes``, which a single query gets sooner."""
        if self.labels is None and self.masks is not None and self.mask_numbers is not None:
            return min(self.masks.sizes.item(self.mask_numbers.item(query)), self.ids.n_rows)
        return int(self.sizes()[query])

    def sizes(self) -> NDArray[np.int64]:
        """For each query, the rows that the narrowest part of its condition allows."""
        n_rows = self.ids.n_rows
        sizes = np.full(self.n_queries, n_rows, np.int64)
        if self.masks is not None:
            sizes = np.minimum(sizes, self.masks.sizes[self.mask_numbers])
        if self.labels is not None and self.only is not None:
            sizes = np.minimum(sizes, self.labels.sizes[self.only])
        if self.labels is not None and self.exclude is not None:
            sizes = np.minimum(sizes, n_rows - self.labels.sizes[self.exclude])
        return sizes

    def allows(self, owners: NDArray[np.int64] | int, positions: NDArray[Any]) -> NDArray[np.bool_]:
        """Whether each of these queries may be given the row beside it."""
        is_allowed = self._allows_but_for_mask(owners, positions)
        if self.masks is not None and self.mask_numbers is not None:
            is_allowed &= self.masks.allows(self.mask_numbers[owners], self.ids.at(positions))
        return is_allowed

    def _allows_but_for_mask(self, owners: Any, positions: NDArray[Any]) -> NDArray[np.bool_]:
        is_allowed = np.ones(positions.shape, bool) if self.alive is None else self.alive[positions]
        if self.labels is not None:
            codes = self.labels.codes[positions]
            if self.only is not None:
                is_allowed &= codes == self.only[owners]
            if self.exclude is not None:
                is_allowed &= codes != self.exclude[owners]
        return is_allowed

    def mask_of(self, query: int) -> NDArray[np.bool_]:
        """Which positions the query may be given. It takes time linear in the rows."""
        mask = np.ones(self.ids.n_rows, bool) if self.alive is None else self.alive.copy()
        if self.masks is not None and self.mask_numbers is not None:
            table, (number,) = self.masks.dense(self.mask_numbers[query : query + 1])
            mask &= self.ids.by_position(table[number])
        if self.labels is not None and self.only is not None:
            mask &= self.labels.codes == self.only[query]
        if self.labels is not None and self.exclude is not None:
            mask &= self.labels.codes != self.exclude[query]
        return mask

    def positions_of(self, query: int) -> NDArray[np.int64]:
        """The positions that the query may be given, ascending. A narrow filter lists them."""
        mask_size = np.inf
        if self.masks is not None and self.mask_numbers is not None:
            number = int(self.mask_numbers[query])
            mask_size = self.masks.sizes[number]

        if self.labels is not None and self.only is not None:
            members = self.labels.members(self.only[query])
            if len(members) <= mask_size:
                return members[self.allows(query, members)]

        if self.masks is None or mask_size > self.ids.n_rows:
            return np.flatnonzero(self.mask_of(query))
        positions = self.ids.ascending_positions(self.masks.allowed_ids(number))
        if self.alive is None and self.labels is None:
            return positions
        return positions[self._allows_but_for_mask(query, positions)]
