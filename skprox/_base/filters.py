"""The arguments by which a query restricts its answer: ``mask``, ``only`` and ``exclude``."""

import reprlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._engine.core.masks import DenseMasks, SparseMasks
from .._engine.core.row_filter import RowFilter
from .._engine.storage.rows import Where
from .containers import masked_as_nan
from .labels import as_labels
from .model import Model


class Filter(NamedTuple):
    """The checked arguments. Each holds for all queries, or has an entry for each query."""

    mask: Any = None  # of shape (ids,), or (queries, ids); the second dense or canonical CSR
    only: Any = None  # an array of shape (), or (queries,)
    exclude: Any = None

    @classmethod
    def checked(cls, mask: Any, only: Any, exclude: Any, n_ids: int) -> "Filter":
        """The filter of a model that has given so many ids. ``check_count`` checks the rest."""
        if mask is not None:
            mask = _checked_mask(mask, n_ids)
            mask = None if mask.ndim == 1 and mask.all() else mask
        if mask is None and only is None and exclude is None:
            return NO_FILTER
        return cls(
            mask,
            None if only is None else _checked_labels(only, "only"),
            None if exclude is None else _checked_labels(exclude, "exclude"),
        )

    @property
    def _is_per_query(self) -> tuple[bool, bool, bool]:
        mask, only, exclude = self
        return (
            mask is not None and mask.ndim == 2,
            only is not None and only.ndim == 1,
            exclude is not None and exclude.ndim == 1,
        )

    @property
    def is_shared(self) -> bool:
        """Whether all queries have one condition."""
        return not any(self._is_per_query)

    def check_count(self, n_queries: int) -> None:
        """Raise unless whatever differs by query does so for this many."""
        for name, value, is_per_query in zip(self._fields, self, self._is_per_query, strict=True):
            if is_per_query and value.shape[0] != n_queries:
                one = "one mask" if name == "mask" else "one label"
                raise ValueError(
                    f"{name} must be {one} for all queries, or one for each of the {n_queries} "
                    f"queries. Got shape {value.shape}."
                )

    def check_has_labels(self, has_labels: bool) -> None:
        """Raise if it names labels, and the model has none."""
        for name, labels in ("only", self.only), ("exclude", self.exclude):
            if labels is not None and not has_labels:
                raise ValueError(
                    f"Got {name}={reprlib.repr(labels.tolist())}, but the model was fitted without "
                    "labels. Pass them to fit, as labels=..., or filter with a mask."
                )

    def take(self, queries: Where) -> "Filter":
        """The filter of the queries at these positions."""
        if self.is_shared:
            return self
        parts = zip(self, self._is_per_query, strict=True)
        return Filter(*(value[queries] if is_per_query else value for value, is_per_query in parts))

    def over(self, model: Model, n_queries: int) -> RowFilter:
        """As the engine takes it, for the rows of ``model.space``. Retired ones count as alive."""
        masks: Any = None
        numbers = None
        if self.mask is not None and self.mask.ndim == 1:
            masks = DenseMasks(self.mask[None])
            numbers = np.zeros(n_queries, np.int64)
        elif self.mask is not None:
            masks = SparseMasks(self.mask) if sparse.issparse(self.mask) else DenseMasks(self.mask)
            numbers = np.arange(n_queries, dtype=np.int64)
        if self.only is None and self.exclude is None:
            return RowFilter(n_queries, model.row_ids, model.space.alive, masks, None, numbers)

        labels = model.labels
        assert labels is not None
        only, exclude = (
            None if each is None else np.full(n_queries, labels.codes_of(np.atleast_1d(each)))
            for each in (self.only, self.exclude)
        )
        alive = model.space.alive
        return RowFilter(n_queries, model.row_ids, alive, masks, labels, numbers, only, exclude)


NO_FILTER = Filter()


def _checked_mask(mask: Any, n_ids: int) -> Any:
    """A boolean for each id that was ever given out, or a row of them for each query."""
    if not sparse.issparse(mask):
        mask = np.asarray(masked_as_nan(mask))
    if mask.dtype != bool or mask.ndim not in (1, 2) or mask.shape[-1] != n_ids:
        raise ValueError(
            f"mask must hold one boolean for each of the {n_ids} fitted rows, removed ones "
            "included, or a row of those for each query. True allows a row. "
            f"Got dtype {mask.dtype} and shape {mask.shape}."
        )
    if not sparse.issparse(mask):
        return np.ascontiguousarray(mask)
    if mask.ndim == 1:
        return mask.toarray()
    mask = sparse.csr_array(mask, copy=True)
    mask.check_format(full_check=True)
    mask.sum_duplicates()
    mask.eliminate_zeros()
    return mask


def _checked_labels(given: Any, name: str) -> NDArray[Any]:
    labels = as_labels(given, name)
    if labels.ndim > 1:
        raise ValueError(
            f"{name} must be one label, or one for each query. Got shape {labels.shape}. For "
            "several labels at once, pass a mask."
        )
    return labels
