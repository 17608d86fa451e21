"""Shards answer as one index, in this process and on a cluster."""

import pickle
import sys
import threading
import time

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.sizeof import sizeof
from scipy import sparse
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

import skprox
from skprox import CurveNeighbors, DiverseRadiusNeighbors, LineNeighbors, SlackProjectionNeighbors
from skprox.distributed import ShardedNeighbors, _batches
from tests.distributed.cases import QUERIES, X, chunked
from tests.helpers import assert_identical, assert_recall, normal


def test_check_estimator():
    check_estimator(ShardedNeighbors(), on_skip=None)


@pytest.mark.parametrize(
    ("queries", "mask"),
    [(QUERIES, None), (None, np.arange(300) % 50 > 40)],
    ids=["all", "own, masked"],
)
def test_answers_are_those_of_one_index(client, queries, mask):
    whole = SlackProjectionNeighbors(7, radius=1.5).fit(X)
    model = ShardedNeighbors(whole, client=client).fit(chunked(X))
    assert model.n_shards_ == 4
    assert model.n_samples_fit_ == 300
    assert model.n_features_in_ == 5
    assert_identical(model.kneighbors(queries, mask=mask), whole.kneighbors(queries, mask=mask))

    n_queries = len(X if queries is None else queries)
    sorted_with_own_radii = {"sort_results": True, "radius": np.linspace(0, 3, n_queries)}
    for options in {}, sorted_with_own_radii:
        found = model.radius_neighbors(queries, mask=mask, **options)
        assert_identical(found, whole.radius_neighbors(queries, mask=mask, **options))


@pytest.mark.parametrize("method", ["kneighbors", "radius_neighbors"])
def test_dask_queries_give_lazy_answers(client, method):
    search = getattr(ShardedNeighbors(client=client).fit(chunked(X)), method)
    lazy = search(chunked(QUERIES, (30, 0, 10)))
    assert_identical(da.compute(*lazy, scheduler=client or "threads"), search(QUERIES))


def test_unknown_and_many_chunks():
    rows = chunked(X, 7)
    filtered = rows[rows[:, 0] > 0]
    first_two_chunks = filtered.rechunk({1: -1}).blocks[:2]
    found = ShardedNeighbors().fit(filtered).kneighbors(first_two_chunks)

    is_kept = X[:, 0] > 0
    same_queries = X[:14][is_kept[:14]]
    expected = SlackProjectionNeighbors().fit(X[is_kept]).kneighbors(same_queries)
    assert_identical(da.compute(*found), expected)


def test_lines_and_curves():
    directions = normal(300, 5)
    lines = ShardedNeighbors(LineNeighbors()).fit(chunked(X), directions=directions)
    expected = LineNeighbors().fit(X, directions=directions).kneighbors(QUERIES)
    assert_identical(lines.kneighbors(QUERIES), expected)
    curves = ShardedNeighbors(CurveNeighbors()).fit(chunked(X[..., None]))
    assert_identical(curves.kneighbors(), CurveNeighbors().fit(X).kneighbors())


def test_column_names_are_checked():
    frame = pd.DataFrame(X, columns=list("abcde"))
    with pytest.raises(ValueError, match="feature names"):
        ShardedNeighbors().fit(frame).kneighbors(frame.iloc[:, ::-1])


def test_saving_gathers_the_shards_and_cloning_shares_the_client(cluster):
    model = ShardedNeighbors(client=cluster).fit(chunked(X))
    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.client is None
    assert clone(model).client is cluster
    assert_identical(loaded.kneighbors(QUERIES), model.kneighbors(QUERIES))
    with pytest.raises(ValueError, match="Fit again"):
        loaded.set_params(client=cluster).kneighbors(QUERIES)


def test_an_error_on_a_worker_reaches_the_caller(client):
    model = ShardedNeighbors(client=client).fit(chunked(X))
    before = model.kneighbors(QUERIES)
    with_nan = X.astype(float)
    with_nan[200] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        model.fit(chunked(with_nan))
    with pytest.raises(ValueError, match="3 features"):
        model.kneighbors(QUERIES[:, :3])
    with pytest.raises(ValueError, match="n_samples_fit = 300"):
        model.kneighbors(QUERIES, 301)
    assert_identical(model.kneighbors(QUERIES), before)


@pytest.mark.parametrize(
    "estimator", [DiverseRadiusNeighbors(), SlackProjectionNeighbors(metric="precomputed")]
)
def test_what_cannot_be_merged_is_refused(estimator):
    with pytest.raises(ValueError, match="cannot be merged"):
        ShardedNeighbors(estimator).fit(chunked(X))


def test_shards_stay_with_their_chunks_and_threads(cluster):
    workers = list(cluster.nthreads())
    halves = [
        cluster.submit(normal, 50_000, 20, seed, workers=[worker])
        for seed, worker in enumerate(workers)
    ]
    rows = da.concatenate([da.from_delayed(half, (50_000, 20), float) for half in halves])
    brute = SlackProjectionNeighbors(algorithm="brute", n_jobs=8)
    model = ShardedNeighbors(brute, client=cluster).fit(rows)
    model.kneighbors(normal(9, 20))
    shards = model._model.members
    holders = cluster.who_has(shards)
    assert [list(holders[shard.key]) for shard in shards] == [[worker] for worker in workers]
    assert [shard.result().n_jobs for shard in shards] == [1, 1]
    assert sizeof(shards[0].result()) > 8e6
    with pytest.raises(ValueError, match="Pass its client"):
        ShardedNeighbors().fit(rows)


@pytest.mark.integration
def test_a_lost_worker_changes_no_answer(processes, corpus):
    cluster = processes
    index = SlackProjectionNeighbors(10, recall=0.8, algorithm="index")  # and no seed
    rows = da.from_array(corpus.X, chunks=((5000, 4000, 2997, 3), -1))
    model = ShardedNeighbors(index, client=cluster).fit(rows)
    before = model.kneighbors(corpus.queries)
    assert_recall(corpus.D, before[1], 0.8)
    exact = model.kneighbors(corpus.queries, recall=1.0)
    assert not np.array_equal(before[1], exact[1])  # or any index would give the same answers

    def slowly(block):
        time.sleep(0.5)
        return block

    first = model._model.members[0]
    (victim,) = cluster.who_has([first])[first.key]
    nanny = next(n for n in cluster.cluster.workers.values() if n.worker_address == victim)
    slow = da.from_array(corpus.queries, (100, -1)).map_blocks(slowly)
    killer = threading.Timer(0.7, lambda: cluster.sync(nanny.process.process.kill))
    killer.start()
    during = da.compute(*model.kneighbors(slow), scheduler=cluster)
    killer.join()
    assert victim not in cluster.nthreads()
    assert_identical(during, before)
    assert_identical(model.kneighbors(corpus.queries), before)


def test_a_missing_extra_names_its_command(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("skprox.distributed")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.delattr(skprox, "distributed")
    monkeypatch.setitem(sys.modules, "dask", None)
    with pytest.raises(ImportError, match=r'pip install "skprox\[dask\]"'):
        skprox.distributed  # noqa: B018


@pytest.mark.parametrize("method", ["kneighbors", "radius_neighbors"])
def test_a_lazy_answer_keeps_nothing_of_the_callers(method):
    search = getattr(ShardedNeighbors().fit(chunked(X)), method)
    options = {"mask": np.arange(300) % 2 == 0}
    if method == "radius_neighbors":
        options["radius"] = np.linspace(1, 2, 40)
    expected = search(QUERIES, **options)
    lazy = search(chunked(QUERIES, 20), **options)
    for array in options.values():
        array[:] = 0
    assert_identical(da.compute(*lazy, scheduler="threads"), expected)


@pytest.mark.parametrize(
    ("client", "form"), [("local", "filtered array"), ("cluster", "frame")], indirect=["client"]
)
def test_unknown_sizes_take_directions_and_radii(client, form):
    directions = normal(300, 5)
    kept = X[:, 0] > 0

    def lazy(rows):
        """The kept rows as a Dask collection that does not know the sizes of its chunks."""
        if form == "filtered array":
            lazily = chunked(rows, 100)[da.from_array(kept, 100)]
        else:
            lazily = dd.from_pandas(pd.DataFrame(rows, columns=list("abcde")), 3)
            lazily = lazily[dd.from_pandas(pd.Series(kept), 3)]
        return lazily if client is None else client.persist(lazily)

    whole = LineNeighbors().fit(X[kept], directions=directions[kept])
    radii = np.linspace(0, 2, kept.sum())
    for given in lazy(directions), directions[kept]:
        model = ShardedNeighbors(LineNeighbors(), client=client).fit(lazy(X), directions=given)
        found = da.compute(*model.radius_neighbors(lazy(X), radii), scheduler=client or "threads")
        assert_identical(found, whole.radius_neighbors(X[kept], radii))
    with pytest.raises(ValueError, match=rf"\({kept.sum()}, 5\). Got \(300, 5\)"):
        model.fit(lazy(X), directions=directions)


def test_a_column_of_vectors():
    frame = pd.DataFrame({"embedding": list(X)})
    expected = SlackProjectionNeighbors().fit(X).kneighbors(X)
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = dd.from_pandas(frame, 3)
    for given in frame, lazy, lazy["embedding"]:
        model = ShardedNeighbors().fit(given)
        assert model.n_features_in_ == 5
        assert_identical(da.compute(*model.kneighbors(given), scheduler="threads"), expected)


def test_lazy_queries_stay_with_their_shards(cluster):
    model = ShardedNeighbors(client=cluster).fit(chunked(X))
    lazy = model.kneighbors(chunked(QUERIES, 20))
    answers = cluster.persist(list(lazy))
    da.compute(*answers, scheduler=cluster)
    tasks = cluster.cluster.scheduler.tasks
    searches = [tasks[key] for key in lazy[0].dask if str(key).startswith("nearest")]
    assert len(searches) == 2 * model.n_shards_
    assert all(task.worker_restrictions for task in searches)


@pytest.mark.parametrize("given", [np.asarray, sparse.coo_array, list])
def test_many_queries_go_in_batches(monkeypatch, given):
    monkeypatch.setattr(_batches, "_BATCH_ROWS", 16)
    model = ShardedNeighbors().fit(chunked(X))
    whole = SlackProjectionNeighbors().fit(X)
    queries = given(QUERIES)
    radii = np.linspace(0, 3, 40)
    assert len(list(_batches.batches(queries, model._model))) == 3
    assert_identical(model.radius_neighbors(queries, radii), whole.radius_neighbors(QUERIES, radii))
