"""A script that prints, as JSON, digests of the answers on the CPU that Numba is set to target.

Its argument is the path of a model, which the first run saves and later runs load. The report has
the answers of that model under "saved", and those of one fitted in this process under "own".

A second argument names a CPU to emulate: "avxvnni", or an ARM CPU that qemu has.
"""

import hashlib
import json
import pickle
import sys
import tempfile
from pathlib import Path

import joblib
import numpy as np

from skprox import SlackProjectionNeighbors
from skprox._engine.core.space import Space
from skprox._engine.metrics.metric import EUCLIDEAN
from skprox._kernels.simd import isa, products
from tests.kernels.simd import modelled_vnni, qemu, steps
from tests.saved.write import FOLDER
from tests.saved.write import answers as answers_of_saved_model


def answer_digests(model, queries):
    """A digest of the model's answers for each kind of search."""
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
    rows[::97, 3] *= 1000  # outliers, whose codes have one large byte
    rows, queries = np.split(rows, [4000])
    report = {"agrees": products.agrees_with_numpy(), "wrong steps": steps.wrong_steps()}
    model = SlackProjectionNeighbors(10, algorithm="index", random_state=0).fit(rows)
    if not saved.exists():
        saved.write_bytes(pickle.dumps(model))
    report["own"] = answer_digests(model, queries)
    report["saved"] = answer_digests(pickle.loads(saved.read_bytes()), queries)
    # These two reach SIMD code that dense points do not: the scans of lines and of postings.
    for name in "lines", "tables":
        loaded = joblib.load(FOLDER / "v1" / f"{name}.joblib", mmap_mode="r")
        digest = joblib.hash(answers_of_saved_model(loaded, name))
        report["own"][name] = digest
        report["saved"][name] = digest
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16)
    halves = halves[np.isfinite(halves), None]
    space = Space.of(halves, EUCLIDEAN, compiled=True)
    read = space.measure_table(np.float64([[-1e5]]), np.arange(len(halves))[None]) - 1e5
    assert np.array_equal(read.T, halves), "float16 is converted wrongly"
    report["chosen"] = isa.chosen().name
    report["recall"] = model.score(queries)
    print(json.dumps(report))


if __name__ == "__main__":
    saved, *emulated = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        if emulated == ["avxvnni"]:
            modelled_vnni.install()
        elif emulated:
            qemu.install(*emulated, Path(folder))
        main(Path(saved))
