"""Write a small model of each class and structure, with its answers.

    python -m tests.saved.write

Files go to the folder of the current format version, and existing ones are kept: once released,
they must open in every later release.
"""

from pathlib import Path

import dask.array as da
import joblib
import numpy as np
from scipy import sparse

import skprox
from skprox._base.estimator import FORMAT_VERSION
from skprox.distributed import ShardedNeighbors
from tests.helpers import structured

FOLDER = Path(__file__).parent
X, MORE = structured(300, n_features=16), structured(12, seed=1, n_features=16)
LABELS = np.array(["low", "high"])[(X[:, 0] > 0).astype(int)]


def fitted_models():
    """Return each model by name, with queries for it."""
    seeded = {"random_state": 0}
    index = seeded | {"algorithm": "index", "recall": 0.8, "radius": 4.0}
    slack, cube = skprox.SlackProjectionNeighbors, skprox.HypercubeLSHNeighbors
    diverse, lines, curves = (
        skprox.DiverseRadiusNeighbors,
        skprox.LineNeighbors,
        skprox.CurveNeighbors,
    )
    sets, few = sparse.csr_matrix(X > 0.5), sparse.csr_matrix(MORE > 0.5)
    paper, bundle = seeded | {"eps": 1.0, "radius": 4.0}, np.r_[X[6] + 0.1 * X[7:9], X[9:13]]
    points = {
        "slack": slack(**index).fit(X[:290]).partial_fit(X[290:]).remove([3]),
        "brute": slack(metric="cosine", radius=0.3).fit(X),
        "cube": cube(**index).fit(X),
        "random_cube": cube(hashing="random", p=1, **index | {"radius": 12.0}).fit(X),
        "diverse": diverse(**index).fit(X),
        "coresets": diverse(**index | {"algorithm": "robust_coreset"}).fit(X[:60]),
        "lines": lines(**index).fit(X, directions=X[::-1]),
        "curves": curves(window=2, **index).fit(X),
        "projected_tree": slack(algorithm="projected_tree", **paper).fit(X[:80]),
        "grid": slack(algorithm="grid", **paper).fit(X[:80]),
        "net_grid": slack(algorithm="net_grid", **paper).fit(X[:80]),
        "ring_cover": cube(algorithm="ring_cover", **paper).fit(X[:40]),
        "two_phase": lines(algorithm="two_phase", **paper).fit(X[:6], directions=bundle),
        "aggregation": skprox.ApproxRNet(4.0, algorithm="aggregation", **seeded).fit(X[:80]),
        "net": skprox.ApproxRNet(4.0, **seeded).fit(X),
        "kcenter": skprox.KCenter(**seeded).fit(X),
        "classifier": skprox.ProximityClassifier(neighbors=slack(**index)).fit(X, LABELS),
        "regressor": skprox.ProximityRegressor(weights="distance").fit(X, X[:, :2]),
        "shards": ShardedNeighbors(slack(**index)).fit(da.from_array(X, (297, -1))),
    }
    plane = lines(extent="segment", **index).fit(X[:, :2], directions=X[:, 2:4])
    short = curves(metric="frechet", algorithm="grid", **paper)
    return {name: (model, MORE) for name, model in points.items()} | {
        "tables": (cube(metric="jaccard", **index | {"algorithm": "tables"}).fit(sets), few),
        "tree": (slack().fit(X[:, :3]), MORE[:, :3]),
        "segments": (plane, MORE[:, :2]),
        "curve_grid": (short.fit(X[:20, :3]), MORE[:, :3]),
        "sampler": (skprox.RNetSampler(4.0, **seeded).fit(X, LABELS), X),
    }


def answers(model, queries):
    """Return all that a model says of these queries, as plain arrays."""
    if hasattr(model, "fit_resample"):
        return {"kept": model.fit_resample(queries, np.arange(len(queries)) % 2)[0]}
    said = {}
    if hasattr(model, "kneighbors"):
        said["distances"], said["ids"] = model.kneighbors(queries)
    if hasattr(model, "radius_neighbors"):
        said["ball_distances"], said["ball_ids"] = map(
            np.concatenate, model.radius_neighbors(queries)
        )
    methods = [name for name in ("predict", "predict_proba") if hasattr(model, name)]
    return said | {name: getattr(model, name)(queries) for name in methods}


def write(folder):
    folder.mkdir(exist_ok=True)
    for name, (model, queries) in fitted_models().items():
        if not (path := folder / f"{name}.joblib").exists():
            joblib.dump(model, path)
            is_sparse = sparse.issparse(queries)
            rows = {"sparse_queries": queries.toarray()} if is_sparse else {"queries": queries}
            np.savez_compressed(path.with_suffix(".npz"), **rows, **answers(model, queries))


def assert_answers_as_recorded(model, path):
    with np.load(path.with_suffix(".npz")) as file:
        recorded = dict(file)
    if "queries" in recorded:
        said = answers(model, recorded.pop("queries"))
    else:
        said = answers(model, sparse.csr_matrix(recorded.pop("sparse_queries")))
    assert recorded
    for name, values in recorded.items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(said[name], values, rtol=1e-12, err_msg=f"{path}: {name}")
        else:
            np.testing.assert_array_equal(said[name], values, err_msg=f"{path}: {name}")


if __name__ == "__main__":
    write(FOLDER / f"v{FORMAT_VERSION}")
