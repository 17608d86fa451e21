"""Adding, changing and removing rows across shards, against NumPy."""

import copy
import pickle

import dask.array as da
import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from skprox import CurveNeighbors, LineNeighbors, SlackProjectionNeighbors
from skprox.distributed import ShardedNeighbors
from tests import naive
from tests.distributed.cases import QUERIES, X, chunked
from tests.helpers import assert_identical, assert_same_neighbors, col, grid, masked, normal
from tests.saved.write import FOLDER

LABELS = np.arange(300) % 3


def test_changes_keep_ids_and_survive_saving(client):
    rows, labels = np.vstack([X, grid(30, 5, 2)]), np.arange(330) % 3
    model = ShardedNeighbors(client=client).fit(chunked(X), labels=LABELS)
    model.partial_fit(rows[300:305], labels=labels[300:305])
    model.partial_fit(chunked(rows[305:], (20, 0, 5)), labels=labels[305:])
    assert (model.n_shards_, model.n_samples_fit_) == (6, 330)

    removed = [150, 151, 0, 304, *range(160, 200)]  # a whole shard, and enough to retrain another
    model.remove(removed)
    moved, relabelled = [329, 3, 300, 152], [200, 5]
    rows[moved], rows[relabelled], labels[relabelled] = QUERIES[:4], QUERIES[4:6], 7
    model.update(moved, sparse.coo_array(QUERIES[:4]))
    model.update(relabelled, QUERIES[4:6].tolist(), labels=[7, 7])

    remains = ~np.isin(np.arange(330), removed)
    only = np.r_[labels[moved], 7, 7]
    D = masked(naive.distances(QUERIES[:6], rows), remains & (col(only) == labels))
    loaded = pickle.loads(pickle.dumps(model))
    for each in model, loaded:
        assert_same_neighbors(each.kneighbors(QUERIES[:6], 2, only=only), naive.kneighbors(D, 2))
    D = naive.distances(rows, rows)
    assert_same_neighbors(loaded.kneighbors(), naive.kneighbors_of_fitted(D, 5, remains))
    radii = np.linspace(0, 2, remains.sum())
    expected = naive.radius_neighbors(
        D[remains], radii, (remains & ~np.eye(330, dtype=bool))[remains]
    )
    assert_same_neighbors(loaded.radius_neighbors(None, radii), expected)
    with pytest.raises(ValueError, match=f"n_samples_fit = {remains.sum()},"):
        model.kneighbors(QUERIES, remains.sum() + 1)


def test_a_failed_call_changes_no_shard():
    model = ShardedNeighbors().fit(chunked(X), labels=LABELS).remove([200])
    before = model.kneighbors(QUERIES, exclude=1)
    two = QUERIES[:2]
    half_bad = np.vstack([two[0], two[1] * np.nan])
    for call, message in [
        (lambda: model.update([0, 299], half_bad), "NaN"),
        (lambda: model.update([0, 200], two), r"ids \[200\] are unknown or already removed"),
        (lambda: model.update([0, 300], two), r"ids \[300\] .* 0 to 299"),
        (lambda: model.update([5, 5], two), "5 is repeated"),
        (lambda: model.update([5], two), "2 rows of X. Got 1"),
        (lambda: model.update([5], two[0]), "2D"),
        (lambda: model.update([0, 299], two, labels=[1]), r"shape \(1,\)"),
        (lambda: model.remove([*range(150), 200]), r"ids \[200\]"),
        (lambda: model.remove([-1]), r"ids \[-1\]"),
        (lambda: model.partial_fit(two), "need them too"),
        (lambda: model.partial_fit(chunked(two, 1)), "need them too"),
        (lambda: model.partial_fit(chunked(half_bad, 1), labels=[0, 0]), "NaN"),
        (lambda: model.partial_fit(chunked(two, 1), labels=["a", "b"]), "one kind"),
        (lambda: model.partial_fit(chunked(two[:, :3], 1), labels=[0, 0]), "3 features"),
        (lambda: model.partial_fit(chunked(two, 1)[:0], labels=[]), "0 samples"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert (model.n_shards_, model.n_samples_fit_) == (4, 300)
    assert_identical(model.kneighbors(QUERIES, exclude=1), before)
    with pytest.raises(ValueError, match="without labels"):
        ShardedNeighbors().fit(X).partial_fit(chunked(two, 1), labels=[0, 0])


def test_a_change_runs_where_its_shard_is_and_touches_no_other(cluster):
    model = ShardedNeighbors(client=cluster).fit(chunked(X, 100))
    before = list(model._model.members)
    holders = cluster.who_has(before)
    with pytest.raises(ValueError, match="NaN"):
        model.update([0, 100], [X[1], X[1] * np.nan])
    assert model._model.members == before

    first, changed, last = model.update([100], QUERIES[:1] + 9)._model.members
    assert [first, last] == before[::2]
    pinned_to = cluster.cluster.scheduler.tasks[changed.key].worker_restrictions
    assert pinned_to == set(holders[before[1].key])
    assert all(cluster.who_has([each])[each.key] == holders[each.key] for each in (first, last))
    assert_array_equal(model.kneighbors([QUERIES[0] + 9, X[0]], 1), [[[0], [0]], [[100], [0]]])


def test_copies_and_lazy_answers_keep_their_rows():
    far = QUERIES[:2] + col([10, 20])
    model = ShardedNeighbors().fit(chunked(X)).partial_fit(X[:1])  # which leaves spare room
    twin = copy.copy(model)
    expected = model.kneighbors(far)
    lazy = model.kneighbors(chunked(far, 1))
    model.partial_fit(far[:1])
    twin.partial_fit(far[1:])
    assert_array_equal(model.kneighbors(far[:1], 1), [[[0]], [[301]]])
    assert_array_equal(twin.kneighbors(far[1:], 1), [[[0]], [[301]]])
    assert_identical(da.compute(*lazy), expected)


def test_batches_through_one_buffer_equal_one_fit():
    model = ShardedNeighbors()
    buffer = X[:100].copy()
    for start in 0, 100, 200:
        buffer[:] = X[start : start + 100]
        model.partial_fit(buffer)
    assert_identical(model.kneighbors(QUERIES), ShardedNeighbors().fit(X).kneighbors(QUERIES))


def test_new_shards_have_the_fitted_metric():
    model = ShardedNeighbors(SlackProjectionNeighbors(metric="manhattan")).fit(X[:100])
    model.set_params(estimator__metric="cosine").partial_fit(chunked(X[100:], 100))
    expected = naive.kneighbors(naive.distances(QUERIES, X, "manhattan"), 5)
    assert_identical(model.kneighbors(QUERIES), expected)


def test_all_rows_may_go_and_new_ones_come():
    model = ShardedNeighbors().fit(chunked(X[:4], 2)).remove([]).remove(range(4))
    assert model.kneighbors(allow_fewer=True)[1].shape == (0, 5)
    assert model.kneighbors(QUERIES[:1], 1, allow_fewer=True)[1] == -1
    assert model.partial_fit(X[:1]).kneighbors(QUERIES[:1], 1)[1] == 4


def test_lines_come_and_go():
    directions = normal(300, 5)
    model = ShardedNeighbors(LineNeighbors()).fit(X[:100], directions=directions[:100])
    model.partial_fit(chunked(X[100:200], 100), directions=directions[100:200])
    model.partial_fit(X[200:], directions=directions[200:]).remove(range(0, 300, 2))
    D = naive.line_distances(QUERIES, X, directions)
    assert_same_neighbors(model.kneighbors(QUERIES), naive.kneighbors(D, 5, np.arange(300) % 2))
    assert not hasattr(ShardedNeighbors(CurveNeighbors()), "update")


@pytest.mark.integration
@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_released_model_can_be_changed(version):
    model = joblib.load(FOLDER / version / "shards.joblib", mmap_mode="r")
    far = np.float32(normal(2, 16) + col([50, -50]))
    model.update([7], far[:1]).partial_fit(far[1:]).remove([0])
    assert_array_equal(model.kneighbors(far, 1)[1], [[7], [300]])
