"""Curves under a warping distance."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.space import Space
from .._engine.runtime.threads import Workers
from .._engine.storage.records import SavedAs
from ._candidates import among
from ._curves import Curves
from ._kernels.warping import Warping

_NO_WINDOW = 2**40


class CurveSpace(Space):
    """Its metric has the parameters ``p`` and ``window``, and its queries are ``Curves`` too."""

    rows: Curves

    saved_as = SavedAs("curve_space")

    @property
    def warping(self) -> Warping:
        power, window = self.metric.params["p"], self.metric.params["window"]
        return Warping(float(power), _NO_WINDOW if window is None else int(min(window, _NO_WINDOW)))

    @property
    def row_size(self) -> int:
        return math.ceil(self.rows.vertices.size / max(len(self), 1))

    @functools.cached_property
    def rerank_cost(self) -> float:
        """Of a candidate that bounds may rule out."""
        length = self.row_size / self.rows.shape[1]
        return 80 + self.row_size * (0.4 + 0.08 * min(length, 2 * self.warping.window + 1))

    def measure(self, queries: Any, owners: NDArray[np.int64], ids: NDArray[Any]) -> NDArray[Any]:
        """Owners ascend, and no id is negative."""
        bounds = np.searchsorted(owners, np.arange(len(queries) + 1))
        visits = among(self.rows, self.warping, queries, bounds, ids, prunes=False)
        return visits.within(np.full(len(queries), np.inf)).distances

    def extended(self, rows: Curves) -> "CurveSpace":
        alive = None if self.alive is None else np.r_[self.alive, np.ones(len(rows), bool)]
        return self.replace(rows=self.rows.extended(rows), alive=alive)

    def in_bytes(self, workers: Workers) -> "CurveSpace":
        return self

    def check(self) -> None:
        self.require(isinstance(self.rows, Curves), "the rows are no curves")
        self.require({"p", "window"} <= self.metric.params.keys(), "the metric lacks parameters")
        self.require(
            self.warping.power >= 1 and self.warping.window >= 0, "the metric is impossible"
        )
        if self.alive is not None:
            self.expect("alive", bool, len(self))
