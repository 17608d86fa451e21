"""Labels and masks that differ by query: exact answers, recall, padding, and bad input."""

import copy
import enum
import functools
from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from skprox import CurveNeighbors, HypercubeLSHNeighbors, LineNeighbors, SlackProjectionNeighbors
from skprox._engine.ivf import filter_plan
from tests import naive
from tests.helpers import (
    EXACT_ALGORITHMS,
    N_CORPUS,
    assert_identical,
    assert_recall,
    assert_same_neighbors,
    assert_valid_kneighbors,
    col,
    grid,
    masked,
    shared_corpus,
)

X, QUERIES = grid(700, 5), grid(23, 5, seed=1)
D = cdist(QUERIES, X)
RNG = np.random.default_rng(0)
LABELS = RNG.choice(12, len(X), p=np.r_[0.5, 0.3, [0.0245] * 8, 0.002, 0.002])
ASKED = RNG.integers(13, size=len(QUERIES))  # the last is unknown
MASKS = RNG.random(D.shape) < np.geomspace(0.002, 1, len(QUERIES))[:, None]
FILTERS = {
    "only one": ({"only": 1}, LABELS == 1),
    "only each": ({"only": ASKED}, col(ASKED) == LABELS),
    "exclude one": ({"exclude": 0}, LABELS != 0),
    "exclude each": ({"exclude": ASKED}, col(ASKED) != LABELS),
    "dense masks": ({"mask": MASKS}, MASKS),
    "sparse masks": ({"mask": sparse.coo_matrix(MASKS)}, MASKS),
    "all three": (
        {"only": ASKED % 3, "exclude": 2, "mask": MASKS[-4]},
        (col(ASKED % 3) == LABELS) & (LABELS != 2) & MASKS[-4],
    ),
}

Tenant = enum.Enum("Tenant", {"SHOP": "s", "BANK": "b"}, type=str)
Size = enum.Enum("Size", "SMALL LARGE")


def padded(D, k, allowed):
    """The slow twin of a filtered query with ``allow_fewer``."""
    distances = np.pad(masked(D, allowed), ((0, 0), (0, k)), constant_values=np.inf)
    distances, ids = naive.kneighbors(distances, k)
    return distances, np.where(np.isinf(distances), -1, ids)


@pytest.mark.algorithms("auto", "index", "brute")
def test_exact_answers(make_exact):
    model = make_exact(7).fit(X, labels=LABELS).remove([3, 500])
    for options, allowed in FILTERS.values():
        allowed = np.broadcast_to(allowed, D.shape) & ~np.isin(np.arange(len(X)), [3, 500])
        found = model.kneighbors(QUERIES, allow_fewer=True, **options)
        assert_same_neighbors(found, padded(D, 7, allowed))
        balls = model.radius_neighbors(QUERIES, 2.1, **options)
        assert_same_neighbors(balls, naive.radius_neighbors(masked(D, allowed), 2.1))
        nearest = model.near_neighbor(QUERIES, 1.5, **options)[0]
        assert_array_equal(np.isfinite(nearest), masked(D, allowed).min(axis=1) <= 1.5)


@pytest.mark.parametrize(
    "model",
    [
        HypercubeLSHNeighbors(7, metric="manhattan", algorithm="tables", recall=1.0),
        SlackProjectionNeighbors(7, metric="canberra"),
        LineNeighbors(7),
        CurveNeighbors(7, window=0),
    ],
    ids=["tables", "scipy", "lines", "curves"],
)
def test_every_backend_takes_a_mask_for_each_query(model):
    everything = model.fit(X).kneighbors(QUERIES, len(X))
    distances = np.take_along_axis(everything[0], np.argsort(everything[1]), axis=1)
    found = model.kneighbors(QUERIES, mask=MASKS, allow_fewer=True)
    assert_same_neighbors(found, padded(distances, 7, MASKS))


@pytest.mark.algorithms("auto", "index", *EXACT_ALGORITHMS[:2])
def test_leave_group_out_among_the_fitted_rows(make_exact):
    groups = np.arange(len(X)) // 7
    model = make_exact(4).fit(X, labels=groups)
    distances = cdist(X, X)
    assert_same_neighbors(
        model.kneighbors(exclude=groups), padded(distances, 4, col(groups) != groups)
    )
    is_other_member = (col(groups) == groups) & ~np.eye(len(X), dtype=bool)
    found = model.kneighbors(None, 8, only=groups, allow_fewer=True)
    assert_same_neighbors(found, padded(distances, 8, is_other_member))
    assert model.kneighbors_graph(None, 6, only=groups).nnz == 6 * len(X)
    with pytest.raises(ValueError, match=r"n_neighbors < n_samples_fit.*n_samples_fit = 7,"):
        model.kneighbors(None, 7, only=groups)


def test_too_few_rows_raise_unless_they_may_be_padded(make):
    model = make(3).fit(col([0.0, 1, 2, 3]), labels=["a", "a", "a", "b"])
    with pytest.raises(ValueError, match=r"n_samples_fit = 1,.*Query 1 .*allow_fewer=True"):
        model.kneighbors([[0], [0]], only=["a", "b"])
    with pytest.raises(ValueError, match="n_samples_fit = 0,"):
        model.kneighbors([[0]], only="c")
    distances, ids = model.kneighbors([[0]], 6, allow_fewer=True)
    assert ids.tolist() == [[0, 1, 2, 3, -1, -1]]
    assert distances.tolist() == [[0, 1, 2, 3, np.inf, np.inf]]
    assert model.remove(range(4)).kneighbors([[0]], allow_fewer=True)[1].tolist() == [[-1] * 3]


@pytest.mark.parametrize(
    ("labels", "first", "unknown"),
    [
        (["b", "a", "b"], "b", ["bb", "", 0]),
        (np.array(["b", "a", "b"], object), np.str_("b"), [1.5]),
        (pd.Series(["b", "a", "b"], dtype="category"), "b", ["c"]),
        (pd.Categorical([7, 3, 7]), 7.0, [7.5, "7", 2**64 - 1]),
        ([True, False, True], True, [2]),
        ([Tenant.SHOP, Tenant.BANK, Tenant.SHOP], "s", ["Tenant.SHOP"]),
        (["s", "b", "s"], Tenant.SHOP, ["T"]),
        ([Size.LARGE, Size.SMALL, Size.LARGE], Size.LARGE, [2]),
        (pd.cut([1, 7, 2], [0, 5, 9]), pd.Interval(0.0, 5.0), [pd.Interval(0, 5, "both")]),
        (pd.to_datetime(["2024-01-02", "2020-01-01", "2024-01-02"]), date(2024, 1, 2), [0]),
        ([0.5, 1, 0.5], 0.5, [0]),
        ([2**62 + 1, 2**62, 2**62 + 1], 2**62 + 1, [2.0**63]),
        (np.uint64([2**64 - 1, 1, 2**64 - 1]), 2**64 - 1, [-1]),
    ],
)
def test_kinds_of_label(labels, first, unknown):
    model = SlackProjectionNeighbors(3).fit(col([0.0, 1, 2]), labels=labels)
    search = functools.partial(model.kneighbors, [[0]], return_distance=False, allow_fewer=True)
    assert search(only=first).tolist() == [[0, 2, -1]]
    assert search(exclude=[first]).tolist() == [[1, -1, -1]]
    for label in unknown:
        assert search(only=label).tolist() == [[-1, -1, -1]]
        assert search(exclude=label).tolist() == [[0, 1, 2]]


def test_the_labels_are_copied():
    labels = np.array([0, 1])
    model = SlackProjectionNeighbors(1).fit([[0.0], [1.0]], labels=labels)
    labels[:] = 1, 0
    assert model.kneighbors([[0]], only=1)[1] == 1


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0, 1], r"each of the 3 rows of X. Got shape \(2,\)"),
        ([[0], [1], [2]], r"Got shape \(3, 1\)"),
        ("abc", r"Got shape \(\)"),
        ([0, np.nan, 1], "Got nan at position 1"),
        (np.array([0, 1, np.nan]), "Got nan at position 2"),
        (["a", np.nan, "b"], "Got nan at position 1"),
        (["a", "b", None], "Got None at position 2"),
        (pd.array(["a", None, "b"], dtype="string"), "Got <NA> at position 1"),
        (pd.Categorical(["a", None, "b"]), "Got nan at position 1"),
        (np.ma.masked_equal([1, 2, 3], 2), "Got nan at position 1"),
        (["a", 1, "b"], "all of one kind. Got 'b' and 1"),
        ([1j, 2j, 3j], "Got 3j"),
        ([0, 1, 2**64], "beyond 64 bits"),
        ([2**60, 2**60 + 1, 1.0], "would round"),
        (pd.to_datetime(["2024-01-02", None, None]), "NaT.* at position 1"),
    ],
)
def test_bad_labels(labels, message):
    model = SlackProjectionNeighbors(1).fit([[5.0]], labels=[0])
    for method in model.fit, model.partial_fit:
        with pytest.raises(ValueError, match=message):
            method(col([0.0, 1, 2]), labels=labels)
    assert model.kneighbors([[0]], only=0)[0] == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"only": [0, 1, 0]}, r"only must be one label .* 2 queries. Got shape \(3,\)"),
        ({"exclude": [0]}, r"exclude must be one label .* 2 queries. Got shape \(1,\)"),
        ({"only": [[0], [1]]}, r"Got shape \(2, 1\)"),
        ({"exclude": np.nan}, "Got nan"),
        ({"mask": np.ones((3, 4), bool)}, r"2 queries. Got shape \(3, 4\)"),
        ({"mask": np.ones((2, 5), bool)}, r"4 fitted rows.*shape \(2, 5\)"),
        ({"mask": np.ones((1, 2, 4), bool)}, r"shape \(1, 2, 4\)"),
        ({"mask": sparse.csr_array(np.ones((2, 4)))}, "Got dtype float64"),
        ({"mask": sparse.csr_array(np.ones((2, 3), bool))}, r"shape \(2, 3\)"),
    ],
)
def test_bad_filters(options, message):
    model = SlackProjectionNeighbors(1).fit(col([0.0, 1, 2, 3]), labels=[0, 0, 1, 1])
    for method in model.kneighbors, model.radius_neighbors, model.near_neighbor:
        with pytest.raises(ValueError, match=message):
            method([[0], [1]], **options)


def test_labels_are_for_all_rows_or_for_none():
    plain = SlackProjectionNeighbors(1).fit([[0.0]])
    with pytest.raises(ValueError, match=r"Got only='a', but the model was fitted without labels"):
        plain.kneighbors([[0]], only="a")
    with pytest.raises(ValueError, match="fitted without labels"):
        plain.partial_fit([[1.0]], labels=[0])
    labelled = SlackProjectionNeighbors(1).fit([[0.0]], labels=["a"])
    with pytest.raises(ValueError, match="new rows need them too"):
        labelled.partial_fit([[1.0]])
    with pytest.raises(ValueError, match=r"such as 'a'. Got labels of dtype int64, such as 3"):
        labelled.partial_fit([[1.0]], labels=[3])


def test_a_sparse_matrix_of_distances_may_be_padded():
    model = SlackProjectionNeighbors(2, metric="precomputed").fit(sparse.csr_array(1 - np.eye(3)))
    query = sparse.csr_array([[0, 4.0, 0]])
    assert model.kneighbors(query, allow_fewer=True)[1].tolist() == [[1, -1]]
    with pytest.raises(ValueError, match="some samples have only 1"):
        model.kneighbors(query)


def test_a_stored_zero_allows_nothing():
    mask = sparse.csr_array(([False, True], [0, 1], [0, 2]), shape=(1, 2))
    assert SlackProjectionNeighbors(1).fit([[0.0], [1.0]]).kneighbors([[0]], mask=mask)[1] == 1
    assert mask.nnz == 2


# Inside the scan.


@functools.cache
def regions(n_regions):
    """For the shared rows and then its queries, the nearest of so many rows."""
    corpus = shared_corpus()
    return [cdist(rows, corpus.X[:n_regions]).argmin(axis=1) for rows in corpus[:2]]


@functools.cache
def labelled_model(index_class, metric):
    model = index_class(10, metric=metric, algorithm="index", random_state=0)
    return model.fit(shared_corpus().X, labels=regions(6)[0])


@pytest.fixture(params=["rounds", "own lists"])
def way(request, monkeypatch):
    """Among so few rows, most filters would be left to exact search."""
    monkeypatch.setattr(filter_plan, "_WORTH_EXACT", 0)
    monkeypatch.setattr(filter_plan, "_WORTH_OWN_LISTS", 0 if request.param == "rounds" else 1e9)
    return request.param


@pytest.mark.parametrize(
    ("index_class", "metric"),
    [
        (SlackProjectionNeighbors, "euclidean"),
        (SlackProjectionNeighbors, "inner_product"),
        (HypercubeLSHNeighbors, "cityblock"),
    ],
)
def test_recall_holds_among_near_and_far_rows(index_class, metric, way, corpus, monkeypatch):
    # A copy has empty caches, so it plans its searches with the constants that ``way`` has patched.
    model = copy.copy(labelled_model(index_class, metric))
    backend = model._model.backend
    labels, own = regions(6)
    queries, own = corpus.queries[:150], own[:150]
    if metric == "inner_product":
        distances = -queries.astype(float) @ corpus.X.T
    else:
        distances = cdist(queries, corpus.X, metric)
    other = (own + 1 + np.arange(len(own)) % 5) % 6
    masks = np.random.default_rng(0).random(distances.shape) < 0.2
    cases = [
        ({"only": own}, col(own) == labels),
        ({"only": other}, col(other) == labels),
        ({"only": other, "mask": masks[0]}, (col(other) == labels) & masks[0]),
    ]
    if way == "rounds":
        cases += [({"exclude": own}, col(own) != labels), ({"mask": masks}, masks)]

    exact_nearest = type(backend).exact_nearest
    n_exact = []

    def counting(self, space, queries, k, request):
        n_exact.append(len(queries))
        return exact_nearest(self, space, queries, k, request)

    monkeypatch.setattr(type(backend), "exact_nearest", counting)
    for options, allowed in cases:
        found = model.kneighbors(queries, **options)
        assert_valid_kneighbors(masked(distances, allowed), found, atol=1e-6)
        assert_recall(masked(distances, allowed), found[1], 0.95)
        for one in 0, 77:
            alone = {
                name: value[one] if len(value) == len(queries) else value
                for name, value in options.items()
            }
            found_alone = model.kneighbors(queries[[one]], **alone)
            assert_identical(found_alone, [part[[one]] for part in found])
    assert sum(n_exact) < len(queries) / 2


@pytest.mark.parametrize("share", [0.0003, 0.004, 0.3, 0.9, 1])
def test_one_query_under_a_mask_gets_the_answer_of_a_batch(model, corpus, share):
    mask = np.random.default_rng(0).random(N_CORPUS) < share
    model.remove(np.arange(0, N_CORPUS, 40))
    queries = corpus.queries[:12]
    found = model.kneighbors(queries, mask=mask, allow_fewer=True)
    for at, query in enumerate(queries):
        alone = model.kneighbors(query[None], mask=mask, allow_fewer=True)
        assert_identical(alone, [part[[at]] for part in found])
    with pytest.raises(ValueError, match="NaN"):
        model.kneighbors(np.full_like(queries[:1], np.nan), mask=mask)


def test_an_earlier_query_leaves_no_trace_after_calibrate(fitted, corpus):
    mask = np.arange(N_CORPUS) % 2 == 0
    blends = (corpus.queries + corpus.queries[::-1]) / 2
    queried, fresh = (copy.copy(fitted).set_params(recall=0.8) for _ in range(2))
    _, ids_before = queried.kneighbors(blends, mask=mask)

    expected = fresh.calibrate(blends).kneighbors(blends, mask=mask)
    assert (expected[1] != ids_before).any()  # or a stale schedule would go unnoticed
    assert_identical(queried.calibrate(blends).kneighbors(blends, mask=mask), expected)


def test_sparse_and_dense_masks_give_one_answer(fitted, corpus):
    shares = np.geomspace(0.0005, 0.99, 40)[:, None]
    masks = np.random.default_rng(0).random((40, N_CORPUS)) < shares
    search = functools.partial(fitted.kneighbors, corpus.queries[:40], allow_fewer=True)
    assert_identical(search(mask=sparse.csr_array(masks)), search(mask=masks))
    assert_identical(search(mask=np.asfortranarray(masks)), search(mask=masks))
