"""Print digests of the answers on the target CPU. The first run saves its model for the rest."""

import hashlib
import json
import pickle
import sys
from pathlib import Path

import joblib
import numpy as np

from skprox import SlackProjectionNeighbors
from skprox._kernels.simd import isa, products
from tests.saved.write import FOLDER
from tests.saved.write import answers as said_by


def answers(model, queries):
    distances, ids = model.kneighbors(queries)
    ball_distances, ball_ids = model.radius_neighbors(queries, distances[:, -1])
    results = {
        "approximate": (distances, ids),
        "rough": model.kneighbors(queries, recall=0.5),
        "exact": model.kneighbors(queries, recall=1.0),
        "radius": (*ball_distances, *ball_ids),
    }
    return {
        name: hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
        for name, arrays in results.items()
    }


def main(saved):
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(4200, 75)) * 0.96 ** np.arange(75)).astype(np.float32)
    rows[::97, 3] *= 1000
    rows, queries = rows[:4000], rows[4000:]
    report = {"agrees": products.agrees_with_numpy()}
    model = SlackProjectionNeighbors(10, algorithm="index", random_state=0).fit(rows)
    if not saved.exists():
        saved.write_bytes(pickle.dumps(model))
    report["own"] = answers(model, queries)
    report["saved"] = answers(pickle.loads(saved.read_bytes()), queries)
    # Lines have a scan of their own, and sparse rows store chosen lanes in theirs.
    for name in "lines", "tables":
        said = said_by(joblib.load(FOLDER / "v1" / f"{name}.joblib", mmap_mode="r"), name)
        report["own"][name] = report["saved"][name] = joblib.hash(said)
    print(json.dumps(report | {"chosen": isa.chosen().name, "recall": model.score(queries)}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
