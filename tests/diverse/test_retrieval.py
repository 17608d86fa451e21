"""Filters, updates and the forms in which rows are stored, all against the slow twin."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from skprox import DiverseRadiusNeighbors
from skprox._engine.storage import rows as storage
from tests import naive
from tests.diverse.naive import picks
from tests.helpers import assert_identical, grid, normal

K = 4
RADIUS = 2.5
ALGORITHMS = ["auto", "brute", "index"]


def make(algorithm, **parameters):
    return DiverseRadiusNeighbors(
        K, radius=RADIUS, algorithm=algorithm, recall=1.0, random_state=0, **parameters
    )


def assert_matches_twin(model, X, queries, allowed, form=np.asarray, **filters):
    """``allowed`` has a flag for each id, or a row of them for each query."""
    between = naive.distances(X, X, model.metric)
    D = np.where(allowed, naive.distances(queries, X, model.metric), np.inf)
    for diversity, n_candidates in (1.0, None), (0.5, None), (0.75, 12):
        options = {"diversity": diversity, "n_candidates": n_candidates, **filters}
        radius = np.inf if n_candidates else model.radius
        in_ball = model.radius_neighbors(form(queries), **options)[1]
        distances, filled = model.kneighbors(form(queries), allow_fewer=True, **options)
        for row, some, found, ids in zip(D, in_ball, distances, filled, strict=True):
            assert list(some) == picks(row, between, radius, K, n_candidates, False, diversity)
            expected = picks(row, between, radius, K, n_candidates, True, diversity)
            assert list(ids) == expected + [-1] * (K - len(expected))
            np.testing.assert_allclose(found, np.r_[row, np.inf][ids])


@pytest.fixture
def changes_wait(monkeypatch):
    """Small models let changes wait and keep their first segment, as large ones do."""
    monkeypatch.setattr("skprox._base.changes._FEWEST_ROWS_TO_WAIT", 0)
    monkeypatch.setattr(storage, "_LARGE_TABLE_BYTES", 1)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_filters(algorithm):
    X, queries = np.float32(grid(60, 3, 0)), np.float32(grid(6, 3, 1))
    labels = np.array(list("aab") * 19 + list("ccc"))
    wanted = np.array(list("abcaxb"))
    masks = np.random.default_rng(0).random((6, 60)) < np.c_[[0.9, 0.5, 0.5, 0.2, 0.04, 0]]
    model = make(algorithm).fit(X, labels=labels)
    has_label = labels == wanted[:, None]
    assert_matches_twin(model, X, queries, has_label, only=wanted)
    assert_matches_twin(model, X, queries, labels != "a", exclude="a")
    assert_matches_twin(model, X, queries, masks, mask=sparse.csr_array(masks))
    assert_matches_twin(model, X, queries, masks & ~has_label, mask=masks, exclude=wanted)

    others = model.kneighbors_graph(None, 2, exclude=labels).tocoo()
    assert others.nnz == 120
    assert (labels[others.row] != labels[others.col]).all()
    own_kind = model.radius_neighbors_graph(None, np.inf, only=labels).tocoo()
    assert (labels[own_kind.row] == labels[own_kind.col]).all()
    assert (own_kind.row != own_kind.col).all()


def test_equal_queries_keep_their_own_filters():
    X = np.float32(grid(40, 3, 0))
    labels = np.arange(40) % 2
    wanted = np.arange(3000) % 2
    ids = make("auto").fit(X, labels=labels).kneighbors(np.zeros((3000, 3)), only=wanted)[1]
    assert (labels[ids] == wanted[:, None]).all()


def test_short_answers_and_bad_filters_raise():
    X = np.float32(grid(6, 2, 0))
    model = make("auto").fit(X, labels=list("aaaabb"))
    with pytest.raises(ValueError, match=r"n_samples_fit = 2.*Query 1 .* allow_fewer=True"):
        model.kneighbors(X[:2], only=["a", "b"])
    with pytest.raises(ValueError, match="n_neighbors = 9, n_samples_fit = 6"):
        model.kneighbors(X[:1], 9)
    assert list(model.kneighbors(X[:1], 9, allow_fewer=True)[1][0, 6:]) == [-1] * 3
    with pytest.raises(ValueError, match=r"each of the 2 queries. Got shape \(3,\)"):
        model.radius_neighbors(X[:2], only=list("aab"))
    with pytest.raises(ValueError, match="allow_fewer"):
        model.kneighbors(X[:1], allow_fewer="yes")


@pytest.mark.usefixtures("changes_wait")
@pytest.mark.parametrize(
    ("algorithm", "metric", "form"),
    [
        *((algorithm, "euclidean", np.asarray) for algorithm in ALGORITHMS),
        ("auto", "manhattan", sparse.csr_array),
        ("index", "hamming", np.asarray),
    ],
)
def test_ties_go_to_the_lowest_id_after_updates(algorithm, metric, form):
    # The rows are on a small grid, so ties are everywhere.
    X, new, queries = (np.float32(grid(n, 4, n)) for n in (300, 45, 6))
    if metric == "hamming":
        X, new, queries = (rows > 0 for rows in (X, new, queries))
    model = make(algorithm, metric=metric).fit(form(X.copy()))
    X[:40], X[100:103] = new[:40], new[40:43]
    X = np.vstack([X, new[43:]])
    model.update(np.arange(40), form(new[:40]))  # too many to wait
    model.update([100, 101, 102], form(new[40:43])).partial_fit(form(new[43:])).remove([3, 101])
    assert model._model.recent is not None
    assert model._model.retired is not None

    is_alive = ~np.isin(np.arange(len(X)), [3, 101])
    queries = np.vstack([queries, new[40:]])
    assert_matches_twin(model, X, queries, is_alive, form)
    is_odd = np.arange(len(X)) % 2 == 1
    assert_matches_twin(model, X, queries[-4:], is_alive & is_odd, form, mask=is_odd)
    own = np.flatnonzero(is_alive)
    assert (model.kneighbors(n_candidates=9)[1] != own[:, None]).all()
    loaded = pickle.loads(pickle.dumps(model))
    assert_identical(loaded.kneighbors(form(queries)), model.kneighbors(form(queries)))


@pytest.mark.usefixtures("changes_wait")
@pytest.mark.parametrize("algorithm", ["coreset", "robust_coreset"])
def test_coresets_know_of_changes_that_wait(algorithm):
    model = DiverseRadiusNeighbors(K, radius=9.0, eps=1.5, algorithm=algorithm, random_state=0)
    model.fit(np.c_[np.arange(20.0) / 10]).remove([0]).update([5], [[-0.05]])
    assert model._model.recent is not None
    ids = list(model.radius_neighbors([[0.0]])[1][0])
    assert ids[:2] == [5, 19]
    assert 0 not in ids


@pytest.mark.usefixtures("changes_wait")
@pytest.mark.parametrize(
    ("dtype", "new_dtype"),
    [(np.float32, np.float32), (np.float16, np.float16), (np.float16, np.float32)],
)
def test_mapped_rows_are_read_where_they_lie(tmp_path, monkeypatch, dtype, new_dtype):
    monkeypatch.setattr(storage, "_SMALL_MAP_BYTES", 0)
    np.save(tmp_path / "rows.npy", normal(200, 5).astype(dtype))
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    new = (normal(240, 5)[200:] / 3).astype(new_dtype)
    model = make("index").fit(mapped).partial_fit(new[:35]).partial_fit(new[35:])

    monkeypatch.setattr(storage.DenseRows, "_join", lambda *_: pytest.fail("rows were joined"))
    assert_matches_twin(model, np.float64(np.vstack([mapped, new])), np.float32(new[30:]) * 2, True)
    store = model._model.space.rows
    first, _ = store.segments
    assert np.shares_memory(first, mapped)
    assert "table" not in vars(store)
