"""Write a small model of each class and structure.

    python -m tests.saved.write

Files go to the folder of the current format version, and existing ones are kept: once released,
they must open in every later release.
"""

from pathlib import Path

import numpy as np

import skprox
from skprox._base.estimator import FORMAT_VERSION
from tests.saved.cases import CASES

FOLDER = Path(__file__).parent
N_QUERIES = 12


def answers(model, name):
    """Return all that the model of this case says of some queries, as plain arrays."""
    case = CASES[name]
    queries = case.given(case.queries(N_QUERIES))
    if hasattr(model, "fit_resample"):
        return {"sample_indices": model.sample_indices_}
    said = {}
    if hasattr(model, "kneighbors"):
        said["distances"], said["ids"] = model.kneighbors(queries)
    if hasattr(model, "radius_neighbors"):
        balls = model.radius_neighbors(queries)
        said["ball_distances"], said["ball_ids"] = map(np.concatenate, balls)
    methods = [method for method in ("predict", "predict_proba") if hasattr(model, method)]
    return said | {method: getattr(model, method)(queries) for method in methods}


def write(folder):
    folder.mkdir(exist_ok=True)
    for name, case in CASES.items():
        if not (path := folder / f"{name}.joblib").exists():
            skprox.save(model := case.fitted(), path)
            np.savez_compressed(path.with_suffix(".npz"), **answers(model, name))


if __name__ == "__main__":
    write(FOLDER / f"v{FORMAT_VERSION}")
