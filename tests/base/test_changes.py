"""``update``, and changes that wait to be settled, against a dictionary of rows."""

import copy
import pickle
import tracemalloc

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import skprox
from skprox import HypercubeLSHNeighbors, SlackProjectionNeighbors
from skprox._base import changes
from skprox._engine.exact import recent
from skprox._engine.storage import rows as rows_module
from tests import naive
from tests.base.test_filters import padded
from tests.helpers import (
    N_CORPUS,
    assert_identical,
    assert_recall,
    assert_same_neighbors,
    col,
    grid,
    masked,
    structured,
)

ROUTES = {
    "tree": (SlackProjectionNeighbors, "kd_tree", "euclidean", np.asarray),
    "index": (SlackProjectionNeighbors, "index", "euclidean", np.float32),
    "products": (SlackProjectionNeighbors, "index", "inner_product", np.float32),
    "halves": (SlackProjectionNeighbors, "index", "euclidean", np.float16),
    "sparse": (HypercubeLSHNeighbors, "tables", "manhattan", sparse.csr_array),
    "bits": (HypercubeLSHNeighbors, "tables", "jaccard", np.asarray),
}


@pytest.fixture
def changes_wait(monkeypatch):
    """Small models behave as large ones do."""
    monkeypatch.setattr(changes, "_FEWEST_ROWS_TO_WAIT", 8)
    monkeypatch.setattr(changes, "_SPARSE_ROWS_PER_WAITING", 5)
    monkeypatch.setattr(changes, "_WAITING_PER_ROOT", 1)
    monkeypatch.setattr(recent, "_MOST_SCANNED", 10)
    monkeypatch.setattr(rows_module, "_SMALL_MAP_BYTES", 1)


def assert_holds(model, X, labels, is_alive, given, metric):
    """All kinds of query give the answers of the rows as they are now, ties included."""
    queries = grid(5, X.shape[1], seed=len(X))
    D = masked(naive.distances(queries, X, metric), is_alive)
    asked = labels[-5:]
    masks = grid(5, len(X)) > 1
    assert model.n_samples_fit_ == len(X)
    for options, allowed in [
        ({}, True),
        ({"only": asked}, col(asked) == labels),
        ({"exclude": asked, "mask": sparse.csr_array(masks)}, (col(asked) != labels) & masks),
    ]:
        found = model.kneighbors(given(queries), 4, allow_fewer=True, **options)
        assert_same_neighbors(found, padded(D, 4, allowed))
        radius = np.sort(D[0])[5] + 1e-6
        balls = model.radius_neighbors(given(queries), radius, **options)
        assert_same_neighbors(balls, naive.radius_neighbors(masked(D, allowed), radius))


@pytest.mark.usefixtures("changes_wait")
@pytest.mark.parametrize(
    ("route", "is_mapped"), [*((name, False) for name in ROUTES), ("index", True), ("sparse", True)]
)
def test_a_long_life(route, is_mapped, tmp_path):
    index_class, algorithm, metric, given = ROUTES[route]
    rng = np.random.default_rng(0)
    X = grid(200, 4)
    labels = rng.integers(4, size=200).astype(str)
    is_alive = np.ones(200, bool)
    model = index_class(algorithm=algorithm, metric=metric, recall=1.0, random_state=0)
    model.fit(given(X), labels=labels)
    if is_mapped:
        skprox.save(model, tmp_path / "model")
        model = joblib.load(tmp_path / "model", mmap_mode="r")

    states = set()
    for step in range(45):
        count = 18 if step % 11 == 10 else rng.integers(1, 4)
        rows = grid(count, 4, seed=step + 1)
        new_labels = rng.integers(4 + step // 10, size=count).astype(str)
        newest_first = np.flatnonzero(is_alive)[::-1]
        ids = rng.choice(newest_first[: 30 if step % 2 else None], count, replace=False)
        if step % 4 == 0:
            model.partial_fit(given(rows), labels=new_labels)
            X, labels = np.r_[X, rows], np.r_[labels, new_labels]
            is_alive = np.r_[is_alive, np.ones(count, bool)]
        elif step % 4 == 1:
            model.remove(ids)
            is_alive[ids] = False
        else:
            model.update(ids, given(rows), labels=new_labels if step % 4 == 2 else None)
            X[ids] = rows
            labels[ids] = new_labels if step % 4 == 2 else labels[ids]

        state = model._model
        states.add((state.recent is None, state.retired is None, state.id_order is None))
        if step % 3 == 0:
            assert_holds(model, X, labels, is_alive, given, metric)

    assert len(states) >= 4
    assert model._model.n_trained != 200
    assert model._model.space.rows.is_mapped == is_mapped
    assert model._model.space.rows.segments[0].dtype != np.float32 or route != "halves"
    loaded = pickle.loads(pickle.dumps(model))
    assert_holds(loaded, X, labels, is_alive, given, metric)
    among_fitted = masked(naive.distances(X, X, metric), is_alive & ~np.eye(len(X), dtype=bool))
    expected = naive.kneighbors(among_fitted[is_alive], 3)
    np.testing.assert_allclose(loaded.kneighbors(None, 3)[0], expected[0], atol=1e-9)


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        ([1, 9], r"ids \[9\] are unknown.*from 0 to 8"),
        ([1, -1], r"ids \[-1\] are unknown"),
        ([1, 2], r"ids \[2\] are unknown or already removed"),
        ([8, 1], r"ids \[8\] are unknown or already removed"),
        ([1, 1], "the id 1 is repeated"),
        ([1], "each of the 2 rows of X. Got 1 ids"),
        ([0.0, 1.0], "Got dtype float64"),
    ],
)
@pytest.mark.parametrize("labels", [None, np.zeros(8)], ids=["plain", "labelled"])
@pytest.mark.usefixtures("changes_wait")
def test_a_bad_update_changes_nothing(ids, message, labels):
    model = SlackProjectionNeighbors(2).fit(col(np.arange(8.0)), labels=labels)
    model.partial_fit([[8.0]], labels=None if labels is None else [0]).remove([8, 2])
    before = model.kneighbors([[1.1], [7.9]])
    with pytest.raises(ValueError, match=message):
        model.update(ids, [[5.0], [6.0]])
    with pytest.raises(ValueError, match="NaN"):
        model.update([0, 1], [[5.0], [np.nan]])
    assert_identical(model.kneighbors([[1.1], [7.9]]), before)


def test_what_cannot_take_rows_refuses_an_update():
    with pytest.raises(ValueError, match="update cannot add to a precomputed"):
        SlackProjectionNeighbors(metric="precomputed").fit(1 - np.eye(2)).update([0], [[0, 1]])
    structure = SlackProjectionNeighbors(algorithm="projected_tree").fit(grid(30, 3))
    with pytest.raises(NotImplementedError, match="update"):
        structure.update([0], grid(1, 3))


def test_changed_rows_are_found_at_once_and_recall_holds(model, corpus):
    X = corpus.X.copy()
    earlier = copy.copy(model)
    nearest = model.kneighbors(corpus.queries)[1][:, 0]
    changed = np.unique(nearest)[:260]  # more than may wait
    for at, row in zip(changed, structured(len(changed), seed=2), strict=True):
        X[at] = row
        model.update([at], row[None])
        if at % 16 == 0:
            assert [part[0, 0] for part in model.kneighbors(row[None])] == [0, at]

    assert model._model.recent is not None
    assert model._model.id_order is not None
    found = model.kneighbors(corpus.queries)
    assert_recall(naive.distances(corpus.queries[:100], X), found[1][:100], 0.95)
    for at in np.flatnonzero(nearest >= changed[-10])[:20]:
        assert_identical(model.kneighbors(corpus.queries[[at]]), [part[[at]] for part in found])
    assert_array_equal(earlier.kneighbors(corpus.queries)[1][:, 0], nearest)


@pytest.mark.parametrize("metric", ["inner_product", "cosine"])
def test_a_query_of_zeros_gets_the_lowest_ids_after_updates(metric):
    X = structured(600)
    model = SlackProjectionNeighbors(metric=metric, algorithm="index", random_state=0).fit(X)
    model.update(np.arange(2, 90), X[2:90])
    assert model.kneighbors(0 * X[:1])[1].tolist() == [[0, 1, 2, 3, 4]]


def test_an_updated_duplicate_with_a_lower_id_comes_first():
    X = structured(600)
    X[:8] = X[0]
    model = SlackProjectionNeighbors(1, algorithm="index", random_state=0).fit(X)
    assert model.update([0, 1, 2], X[:3]).kneighbors(X[:1])[1] == 0


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_one_change_touches_no_array_of_all_rows(form):
    n_rows = 10 * N_CORPUS
    X = np.ones((n_rows, 2), np.float32)
    model = SlackProjectionNeighbors(algorithm="brute").fit(form(X), labels=np.arange(n_rows))
    row = form(X[:1])
    model.partial_fit(row, labels=[-1]).update([5], row).remove([6])
    tracemalloc.start()
    model.partial_fit(row, labels=[-2]).update([7], row).remove([8])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n_rows / 2
