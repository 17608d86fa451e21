"""Labels, filters and inner products across shards, against NumPy."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.pipeline import make_pipeline

from skprox import LineNeighbors, SlackProjectionNeighbors
from skprox.distributed import ShardedNeighbors, _batches
from tests import naive
from tests.distributed.cases import QUERIES, X, chunked
from tests.helpers import assert_identical, assert_same_neighbors, col, masked, normal

LABELS = np.array(["a", "b", "c"], "U4")[np.arange(300) // 100]  # no shard has all
LABELS[[0, 1, 151, 299]] = "rare"  # no shard has more than two


def padded_nearest(D, allowed, k):
    distances, ids = naive.kneighbors(masked(D, allowed), k)
    return distances, np.where(np.isinf(distances), -1, ids)


@pytest.fixture(scope="module")
def model():
    return ShardedNeighbors().fit(chunked(X), labels=LABELS)


@pytest.mark.parametrize("form", ["memory", "dask", "own"])
def test_filters_per_query(model, form, monkeypatch):
    monkeypatch.setattr(_batches, "_BATCH_ROWS", 100 if form == "own" else 25)
    rows = X if form == "own" else QUERIES
    queries = {"memory": rows, "dask": chunked(QUERIES, (30, 0, 10)), "own": None}[form]
    D = naive.distances(rows, X)
    is_other = ~np.eye(300, dtype=bool) if form == "own" else True
    mask = normal(len(rows), 300) > 0
    labels = np.resize(["c", "rare", "a", "unknown"], len(rows))
    for filters, allowed in [
        ({"only": labels, "mask": mask}, mask & (col(labels) == LABELS)),
        ({"exclude": labels, "mask": sparse.coo_array(mask)}, mask & (col(labels) != LABELS)),
    ]:
        found = model.kneighbors(queries, allow_fewer=True, **filters)
        assert_same_neighbors(da.compute(*found), padded_nearest(D, allowed & is_other, 5))
        found = model.radius_neighbors(queries, 1.5, **filters)
        expected = naive.radius_neighbors(D, 1.5, allowed & is_other)
        assert_same_neighbors(da.compute(*found), expected)


def test_only_the_total_must_be_enough(model):
    D = naive.distances(QUERIES, X)
    found = model.kneighbors(QUERIES, 4, only="rare")
    assert_same_neighbors(found, naive.kneighbors(D, 4, LABELS == "rare"))
    with pytest.raises(ValueError, match=r"n_samples_fit = 4,.* Query 39 .*allow_fewer"):
        model.kneighbors(QUERIES, 5, only=["a"] * 39 + ["rare"])
    with pytest.raises(ValueError, match="n_samples_fit = 3,"):
        model.kneighbors(None, 4, only="rare")
    ids = model.kneighbors(QUERIES, 301, False, allow_fewer=True)
    assert_array_equal(ids, np.c_[naive.kneighbors(D, 300)[1], np.full(40, -1)])
    assert (model.kneighbors(QUERIES, mask=np.zeros(300, bool), allow_fewer=True)[1] == -1).all()


@pytest.mark.parametrize("form", ["list", "categories", "dask array", "dask categories", "dask"])
def test_labels_in_any_container(form):
    kept = X[:, 0] > 0
    rows = chunked(X, 150)[da.from_array(kept, 150)]  # of unknown sizes
    series = pd.Series(LABELS, dtype="category" if "categories" in form else object)
    if form == "dask array":
        labels = da.from_array(LABELS, 110)[da.from_array(kept, 110)]
    elif "dask" in form:
        labels = dd.from_pandas(series, 3)[dd.from_pandas(pd.Series(kept), 3)]
    else:
        labels = list(LABELS[kept]) if form == "list" else series[kept]
    model = ShardedNeighbors().fit(rows, labels=labels)
    found = model.kneighbors(rows if form == "dask" else X[kept], 3, exclude=labels)
    D = naive.distances(X[kept], X[kept])
    expected = padded_nearest(D, col(LABELS[kept]) != LABELS[kept], 3)
    assert_same_neighbors(da.compute(*found), expected)


def test_labels_are_routed():
    with config_context(enable_metadata_routing=True):
        model = ShardedNeighbors(SlackProjectionNeighbors().set_fit_request(labels="tenant"))
        make_pipeline(model).fit(X, tenant=LABELS)
        model.partial_fit(QUERIES[:1], labels=["new"])
    assert model.kneighbors(X[:1], 1, only="new")[1] == 300


def test_bad_labels_and_filters(model):
    in_two_kinds = da.from_array(np.array([1] * 150 + ["a"] * 150, object), 150)
    for labels, message in [
        (LABELS[1:], r"Got \(299,\)"),
        ([*LABELS[1:], np.nan], "position 299"),
        (in_two_kinds, "one kind"),
    ]:
        with pytest.raises(ValueError, match=message):
            ShardedNeighbors().fit(chunked(X, 150), labels=labels)
    with pytest.raises(ValueError, match="takes no labels"):
        ShardedNeighbors(LineNeighbors()).fit(X, labels=LABELS)

    lazy = chunked(QUERIES, 20)  # these errors do not wait for ``compute``
    with pytest.raises(ValueError, match="without labels"):
        ShardedNeighbors().fit(X).kneighbors(lazy, only="a")
    with pytest.raises(ValueError, match=r"40 queries. Got shape \(2,\)"):
        model.radius_neighbors(lazy, exclude=["a", "b"])
    with pytest.raises(ValueError, match=r"shape \(40, 299\)"):
        model.kneighbors(lazy, mask=np.ones((40, 299), bool))
    with pytest.raises(ValueError, match=">= 0"):
        model.radius_neighbors(lazy, -1.0)


def test_masks_per_query_make_batches_smaller(model, monkeypatch):
    monkeypatch.setattr(_batches, "_BATCH_BYTES", 8000)
    assert len(list(_batches.batches(QUERIES, model._model))) == 1
    assert len(list(_batches.batches(QUERIES, model._model, np.ones((40, 300), bool)))) == 2


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_inner_product(form):
    rows = X - 1  # many a row is not among its own nearest
    estimator = SlackProjectionNeighbors(3, radius=-6.0, metric="inner_product")
    model = ShardedNeighbors(estimator).fit(chunked(rows).rechunk({1: -1}).map_blocks(form))
    D = -rows @ rows.T
    is_other = ~np.eye(300, dtype=bool)
    assert_identical(model.kneighbors(), padded_nearest(D, is_other, 3))
    assert_identical(model.radius_neighbors(), naive.radius_neighbors(D, -6, is_other))
    radii = np.linspace(-9, 1, 20)
    found = model.radius_neighbors(form(rows[:20]), radii)
    assert_identical(found, naive.radius_neighbors(D[:20], radii))
