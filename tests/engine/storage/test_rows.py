"""The row store gives back what it was given, in every form, and never copies a map."""

import joblib
import numpy as np
import pytest
from scipy import sparse

import skprox
from skprox._engine.storage.bits import Bits
from skprox._engine.storage.rows import store_of
from tests.helpers import assert_identical, structured

VALUES = structured(90, n_features=70)
FORMS = {
    "dense": (VALUES, lambda rows: rows),
    "sparse": (np.where(VALUES > 1, VALUES, 0), sparse.csr_array),
    "packed": (VALUES > 0, Bits.of),
}
SLICES = slice(45, 60), slice(50, 60), slice(3, 50), slice(None, None, 7), slice(0), slice(90, 95)


def dense(rows):
    return rows.toarray() if sparse.issparse(rows) else rows[:]


def mapped(value, path):
    joblib.dump(value, path)
    return joblib.load(path, mmap_mode="r")


@pytest.mark.parametrize("is_mapped", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_appended_rows_are_gathered_as_from_one_array(form, is_mapped, tmp_path):
    values, stored = FORMS[form]
    given = sparse.csr_array if form == "sparse" else np.asarray
    first = mapped(stored(values[:50]), tmp_path / "rows") if is_mapped else stored(values[:50])
    before = store_of(first).appended(given(values[50:51]))
    store = before.appended(given(values[51:]))

    assert len(store.segments) == 1 + is_mapped
    assert (store.shape, store.dtype) == (values.shape, values.dtype)
    for where in np.array([89, 0, 50, 49, 50, -1]), *SLICES:
        np.testing.assert_array_equal(dense(store[where]), values[where])
    in_chunks = [dense(store[part]) for part in store.chunks(7)]
    assert len(in_chunks) > 1
    np.testing.assert_array_equal(np.vstack(in_chunks), values)
    np.testing.assert_array_equal(dense(store.table), values)
    np.testing.assert_array_equal(dense(store.subset(np.array([3, 70]))[:]), values[[3, 70]])
    np.testing.assert_array_equal(dense(before[:]), values[:51])


@pytest.mark.parametrize("stored", [np.asarray, Bits.of])
def test_rows_that_do_not_fit_widen_the_store(stored, tmp_path):
    store = store_of(mapped(stored(VALUES > 0), tmp_path / "rows")).appended(VALUES[:2] > 0)
    expected = np.vstack([VALUES > 0, VALUES[:2] > 0, VALUES[:3]])
    np.testing.assert_array_equal(store.appended(VALUES[:3])[:], expected)


@pytest.mark.parametrize(
    "model",
    [
        skprox.SlackProjectionNeighbors(algorithm="index", recall=0.8, random_state=0),
        skprox.HypercubeLSHNeighbors(algorithm="tables", metric="jaccard", random_state=0),
    ],
    ids=["dense", "packed"],
)
def test_a_mapped_index_takes_rows_without_copying_its_own(model, tmp_path):
    X = structured(700, n_features=32).clip(0)
    loaded = mapped(model.fit(X[:600]), tmp_path / "model")
    (on_disk,) = loaded._model.space.rows.segments
    for each in model, loaded:
        each.partial_fit(X[600:601]).partial_fit(X[601:640])

    for queries in X[590:], X[620:621], X[10:11]:
        assert_identical(loaded.kneighbors(queries), model.kneighbors(queries))
        assert_identical(loaded.radius_neighbors(queries), model.radius_neighbors(queries))
        assert_identical(*(each.kneighbors(queries, recall=1.0) for each in (loaded, model)))
    assert_identical(mapped(loaded, tmp_path / "again").kneighbors(X), model.kneighbors(X))
    rows = loaded._model.space.rows
    assert [part.shape[0] for part in rows.segments] == [600, 40]
    assert rows.segments[0] is on_disk or np.shares_memory(rows.segments[0], on_disk)


@pytest.mark.parametrize(
    ("options", "n_added"),
    [({"algorithm": "brute"}, 1), ({"algorithm": "index", "random_state": 0}, 30)],
    ids=["exact", "retrained"],
)
def test_a_model_that_was_rebuilt_can_be_dumped_over_its_map(options, n_added, tmp_path):
    model = skprox.SlackProjectionNeighbors(**options).fit(VALUES[:60])
    loaded = mapped(model, tmp_path / "model").partial_fit(VALUES[60 : 60 + n_added])
    assert not loaded._model.space.rows.is_mapped  # or the next line would end this process
    assert mapped(loaded, tmp_path / "model").n_samples_fit_ == 60 + n_added


def test_so_can_an_exact_model_whose_new_rows_wait(tmp_path):
    model = skprox.SlackProjectionNeighbors().fit(structured(3000))
    loaded = mapped(model, tmp_path / "model").partial_fit(structured(1))
    assert loaded._model.recent is not None
    assert not loaded._model.space.rows.is_mapped


def test_a_writable_map_is_copied_like_any_buffer(tmp_path):
    buffer = np.memmap(tmp_path / "rows", VALUES.dtype, "w+", shape=(50, 70))
    buffer[:] = VALUES[:50]
    store = store_of(buffer).appended(VALUES[50:])
    buffer[:] = 0
    np.testing.assert_array_equal(store[:], VALUES)
