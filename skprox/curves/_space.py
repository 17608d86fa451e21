"""The fitted curves under DTW or discrete Fréchet distance."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.space import Space
from .._engine.storage.records import SavedAs
from ._candidates import search_among
from ._curves import Curves, CurveStore
from ._kernels.warping import Warping

_NO_WINDOW = 2**40  # wider than any curve is long, yet far from overflowing when lengths are added

# What one candidate costs, in the units of ``costs``.
_COST_PER_CURVE = 80
_COST_PER_VALUE = 0.4  # for each coordinate of each vertex
_COST_PER_CELL = 0.08  # for each coordinate of each cell within the band


class CurveSpace(Space):
    """A space whose rows and queries are ``Curves``.

    Its metric has the parameters ``p``, which is inf for Fréchet distance, and ``window``, the
    radius of the Sakoe-Chiba band or None.
    """

    saved_as = SavedAs("curve_space")

    @property
    def curves(self) -> Curves:
        """All fitted curves, removed ones included."""
        return self.rows.table

    @property
    def warping(self) -> Warping:
        """The metric's parameters, in the form that kernels take."""
        params = self.metric.params
        window = _NO_WINDOW if params["window"] is None else min(params["window"], _NO_WINDOW)
        return Warping(float(params["p"]), int(window))

    @functools.cached_property
    def rerank_cost(self) -> float:
        """The cost of one candidate, which LB_Keogh or early abandoning may cut short."""
        mean_length = self.row_size / self.rows.shape[1]
        band_width = min(mean_length, 2 * self.warping.window + 1)
        return _COST_PER_CURVE + self.row_size * (_COST_PER_VALUE + _COST_PER_CELL * band_width)

    def measure(self, queries: Any, owners: NDArray[np.int64], ids: NDArray[Any]) -> NDArray[Any]:
        """The distance from each ``queries[owners[i]]`` to the curve ``ids[i]``, in full.

        Unlike in other spaces, the owners must ascend and no id may be negative.
        """
        bounds = np.searchsorted(owners, np.arange(len(queries) + 1))
        search = search_among(self.curves, self.warping, queries, bounds, ids, prunes=False)
        return search.within(np.full(len(queries), np.inf)).distances

    def check(self) -> None:
        self.require(isinstance(self.rows, CurveStore), "the rows are no curves")
        self.require({"p", "window"} <= self.metric.params.keys(), "the metric lacks parameters")
        power, window = self.warping
        self.require(power >= 1 and window >= 0, "the metric is impossible")
        if self.alive is not None:
            self.expect("alive", bool, len(self))
