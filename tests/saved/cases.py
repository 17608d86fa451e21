"""What each saved model was fitted on. Released files depend on these, so only ever add."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from scipy import sparse
from sklearn.base import clone

import skprox
from skprox.distributed import ShardedNeighbors
from tests import naive
from tests.helpers import structured

X = structured(300, n_features=16)
LABELS = np.array(["low", "high"])[(X[:, 0] > 0).astype(int)]


class Case(NamedTuple):
    estimator: Any
    rows: np.ndarray = X
    y: Any = None
    directions: Any = None
    n_added: int = 0  # of the rows, by partial_fit
    removed: tuple[int, ...] = ()
    updated: tuple[int, ...] = ()  # rows that are fitted as zeros, and get their values later

    @property
    def options(self):
        """The parameters of the estimator that searches."""
        params = self.estimator.get_params()
        wrapped = params.get("neighbors") or params.get("estimator")
        return params if wrapped is None else wrapped.get_params()

    def given(self, rows):
        return sparse.csr_matrix(rows) if self.rows.dtype == bool else rows

    def fitted(self):
        model, n_first = clone(self.estimator), len(self.rows) - self.n_added
        rows = self.given(self.rows[:n_first])
        if isinstance(model, ShardedNeighbors):
            rows = da.from_array(rows, (297, -1))
        extra = {} if self.directions is None else {"directions": self.directions}
        if self.updated:
            return self._changed(model, n_first)
        model.fit(rows, self.y, **extra)
        if self.n_added:
            model.partial_fit(self.rows[n_first:])
        if self.removed:
            model.remove(self.removed)
        return model

    @property
    def labels(self):
        return np.array(["low", "high"])[(self.rows[:, 0] > 0).astype(int)]

    def _changed(self, model, n_first):
        rows = self.rows[:n_first].copy()
        rows[list(self.updated)] = 0
        model.fit(rows, labels=self.labels[:n_first])
        for ids in np.split(self.updated, [-2]):  # the last two stay waiting
            model.update(ids, self.rows[ids])
        model.partial_fit(self.rows[n_first:], labels=self.labels[n_first:])
        return model.remove(self.removed)

    def queries(self, count):
        rows = structured(count, seed=1, n_features=16)[:, : self.rows.shape[1]]
        return rows > 0.5 if self.rows.dtype == bool else rows

    def distances(self, queries):
        """From the twins, with the removed rows infinitely far away."""
        metric, p = self.options.get("metric", "euclidean"), self.options.get("p", 2)
        if self.directions is not None:
            D = naive.line_distances(queries, self.rows, self.directions, self.options["extent"])
        elif metric in ("dtw", "frechet"):
            p = np.inf if metric == "frechet" else p
            D = naive.curve_distances(queries, self.rows, p, self.options["window"])
        else:
            D = naive.distances(queries, self.rows, metric, p)
        D[:, list(self.removed)] = np.inf
        return D


Slack, Cube = skprox.SlackProjectionNeighbors, skprox.HypercubeLSHNeighbors
Diverse, Lines, Curves = skprox.DiverseRadiusNeighbors, skprox.LineNeighbors, skprox.CurveNeighbors
SEEDED = {"random_state": 0}
INDEX = SEEDED | {"algorithm": "index", "recall": 0.8, "radius": 4.0}
BY_PRODUCT = INDEX | {"metric": "inner_product", "radius": -40.0}
PAPER = SEEDED | {"eps": 1.0, "radius": 4.0}
STREAM = SEEDED | {"algorithm": "index", "recall": 0.8}
HALVES = structured(2100, n_features=16).astype(np.float16)  # enough for changes to wait
BUNDLE = np.r_[X[6] + 0.1 * X[7:9], X[9:13]]

CASES = {
    "slack": Case(Slack(**INDEX), n_added=10, removed=(3,)),
    "changed": Case(Slack(**INDEX), HALVES, n_added=10, removed=(3,), updated=tuple(range(5, 125))),
    "brute": Case(Slack(metric="cosine", radius=0.3)),
    "tree": Case(Slack(), X[:, :3]),
    "cube": Case(Cube(**INDEX)),
    "random_cube": Case(Cube(hashing="random", p=1, **INDEX | {"radius": 12.0})),
    "tables": Case(Cube(metric="jaccard", **INDEX | {"algorithm": "tables"}), X > 0.5),
    "products": Case(Slack(**BY_PRODUCT), np.r_[X[:-1], 9 * X[-1:]], n_added=10, removed=(3,)),
    "product_cube": Case(Cube(hashing="random", **BY_PRODUCT)),
    "diverse": Case(Diverse(**INDEX)),
    "coresets": Case(Diverse(**INDEX | {"algorithm": "robust_coreset"}), X[:60]),
    "lines": Case(Lines(**INDEX), directions=X[::-1]),
    "segments": Case(Lines(extent="segment", **INDEX), X[:, :2], directions=X[:, 2:4]),
    "curves": Case(Curves(window=2, **INDEX)),
    "curve_grid": Case(Curves(metric="frechet", algorithm="grid", **PAPER), X[:20, :3]),
    "projected_tree": Case(Slack(algorithm="projected_tree", **PAPER), X[:80]),
    "grid": Case(Slack(algorithm="grid", **PAPER), X[:80]),
    "net_grid": Case(Slack(algorithm="net_grid", **PAPER), X[:80]),
    "ring_cover": Case(Cube(algorithm="ring_cover", **PAPER), X[:40]),
    "two_phase": Case(Lines(algorithm="two_phase", **PAPER), X[:6], directions=BUNDLE),
    "aggregation": Case(skprox.ApproxRNet(4.0, algorithm="aggregation", **SEEDED), X[:80]),
    "net": Case(skprox.ApproxRNet(4.0, **SEEDED)),
    "net_lists": Case(skprox.ApproxRNet(4.0, **STREAM), n_added=100),
    "net_tables": Case(skprox.ApproxRNet(0.3, metric="jaccard", **STREAM), X > 0.5, n_added=100),
    "kcenter": Case(skprox.KCenter(**SEEDED)),
    "sampler": Case(skprox.RNetSampler(4.0, **SEEDED), y=LABELS),
    "classifier": Case(skprox.ProximityClassifier(neighbors=Slack(**INDEX)), y=LABELS),
    "regressor": Case(skprox.ProximityRegressor(weights="distance"), y=X[:, :2]),
    "shards": Case(ShardedNeighbors(Slack(**INDEX))),
}
