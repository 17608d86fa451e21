"""Rows in a file stay there, and float16 rows stay float16."""

import pickle

import joblib
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import skprox
from skprox import HypercubeLSHNeighbors, SlackProjectionNeighbors
from skprox._engine.core.space import stored_peak
from skprox._engine.storage import rows as rows_module
from tests.helpers import assert_identical, assert_recall, assert_valid_kneighbors, structured

X = structured(4200)  # just above a megabyte
QUERIES = structured(60, seed=1)


@pytest.mark.parametrize(("algorithm", "mode"), [("index", "r"), ("brute", "r+")])
def test_no_update_copies_a_map(algorithm, mode, tmp_path, monkeypatch):
    monkeypatch.setattr(rows_module, "_HUGE_MAP_BYTES", 2**20)
    np.save(tmp_path / "rows.npy", X)
    on_disk = np.load(tmp_path / "rows.npy", mmap_mode=mode)
    model = SlackProjectionNeighbors(10, algorithm=algorithm, random_state=0).fit(on_disk)
    rows = X.astype(float)

    def assert_reads_the_file():
        first, second = model._model.space.rows.segments
        assert np.shares_memory(first, on_disk)
        assert (first.dtype, second.dtype) == (np.float32, np.float64)
        D = cdist(QUERIES, rows)
        found = model.kneighbors(QUERIES)
        assert_valid_kneighbors(D, found, atol=1e-12)
        assert_recall(D, found[1], 0.95)
        assert_identical(model.kneighbors(QUERIES[:1]), [part[:1] for part in found])
        narrow = np.arange(len(rows)) % 150 == 0
        found = model.kneighbors(QUERIES[:2], mask=narrow)
        assert_identical(model.kneighbors(QUERIES[:1], mask=narrow), [part[:1] for part in found])
        return len(second)

    for ids in np.arange(200), np.arange(100, 1100):  # the second retrains
        rows[ids] = structured(len(ids), seed=len(ids)).astype(float) + 1e-9
        model.update(ids, rows[ids])
        n_in_memory = assert_reads_the_file()
    assert (model._model.n_changed, n_in_memory) == (0, 1100)
    assert np.array_equal(on_disk, X)

    skprox.save(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    assert [part.dtype for part in loaded._model.space.rows.segments] == [np.float32, np.float64]
    assert_identical(loaded.kneighbors(QUERIES), model.kneighbors(QUERIES))


def test_a_map_gives_the_model_of_its_rows(tmp_path):
    np.save(tmp_path / "rows.npy", X)
    forms = X, np.load(tmp_path / "rows.npy", mmap_mode="r")
    models = (SlackProjectionNeighbors(algorithm="index", random_state=0).fit(Y) for Y in forms)
    assert_identical(*(model.kneighbors(QUERIES) for model in models))


@pytest.mark.parametrize(
    ("index_class", "algorithm", "metric"),
    [
        (SlackProjectionNeighbors, "index", "cosine"),
        (SlackProjectionNeighbors, "brute", "euclidean"),
        (SlackProjectionNeighbors, "ball_tree", "chebyshev"),
        (HypercubeLSHNeighbors, "tables", "cityblock"),
    ],
)
def test_halves_stay_halves_and_give_true_distances(index_class, algorithm, metric):
    halves = X[:600, :21].astype(np.float16)
    halves[:4, 0] = 6e-8, -6e-8, 65504, -0.0  # the least and the largest, which are special
    model = index_class(algorithm=algorithm, metric=metric, random_state=0).fit(halves[:400])
    model = pickle.loads(pickle.dumps(model.partial_fit(halves[400:])))
    assert model._model.space.rows.dtype == np.float16
    queries = np.r_[halves[:5], QUERIES[:9, :21].astype(np.float16)]
    D = cdist(queries.astype(float), halves.astype(float), metric)
    assert_valid_kneighbors(D, model.kneighbors(queries))
    assert_valid_kneighbors(D[:1], model.kneighbors(queries[:1], len(halves), recall=1.0))


@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf, -np.inf])
def test_halves_must_be_finite(bad):
    with pytest.raises(ValueError, match=r"NaN|infinity"):
        SlackProjectionNeighbors().fit(np.float16([[1], [-2], [bad]]))


@pytest.mark.parametrize("values", [[0], [1, -3], [3, -1], [-2, -1], [6e-8]])
def test_the_peak_of_halves(values):
    assert stored_peak(np.float16([values])) == np.abs(np.float16(values)).max()
