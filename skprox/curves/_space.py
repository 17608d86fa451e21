"""Curves under a warping distance."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.space import Space
from .._engine.storage.records import SavedAs
from ._candidates import among
from ._curves import Curves, CurveStore
from ._kernels.warping import Warping

_NO_WINDOW = 2**40


class CurveSpace(Space):
    """Its metric has the parameters ``p`` and ``window``, and its queries are ``Curves`` too."""

    saved_as = SavedAs("curve_space")

    @property
    def curves(self) -> Curves:
        return self.rows.table

    @property
    def warping(self) -> Warping:
        power, window = self.metric.params["p"], self.metric.params["window"]
        return Warping(float(power), _NO_WINDOW if window is None else int(min(window, _NO_WINDOW)))

    @functools.cached_property
    def rerank_cost(self) -> float:
        """Of a candidate that bounds may rule out."""
        length = self.row_size / self.rows.shape[1]
        return 80 + self.row_size * (0.4 + 0.08 * min(length, 2 * self.warping.window + 1))

    def measure(self, queries: Any, owners: NDArray[np.int64], ids: NDArray[Any]) -> NDArray[Any]:
        """Owners ascend, and no id is negative."""
        bounds = np.searchsorted(owners, np.arange(len(queries) + 1))
        visits = among(self.curves, self.warping, queries, bounds, ids, prunes=False)
        return visits.within(np.full(len(queries), np.inf)).distances

    def check(self) -> None:
        self.require(isinstance(self.rows, CurveStore), "the rows are no curves")
        self.require({"p", "window"} <= self.metric.params.keys(), "the metric lacks parameters")
        self.require(
            self.warping.power >= 1 and self.warping.window >= 0, "the metric is impossible"
        )
        if self.alive is not None:
            self.expect("alive", bool, len(self))
