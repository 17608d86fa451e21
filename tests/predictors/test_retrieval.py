"""Labels, filters, inner products and changed rows, through the predictors."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from sklearn import config_context
from sklearn.pipeline import make_pipeline

from skprox import CurveNeighbors, LineNeighbors, ProximityClassifier, ProximityRegressor
from skprox import SlackProjectionNeighbors as Slack
from tests import naive
from tests.helpers import assert_same_neighbors, col, graph_rows, masked, normal
from tests.predictors.cases import BOTH, NUMBERS, QUERIES, X

Y = np.arange(120) % 3
GROUPS = np.array(["a", "b", "c", "d"])[np.arange(120) % 4]
D = naive.distances(QUERIES, X)


@pytest.mark.parametrize("cls", BOTH)
def test_filters_reach_every_query_method(cls):
    model = cls(3).fit(X[:100], Y[:100], labels=GROUPS[:100])
    model.partial_fit(X[100:], Y[100:], labels=GROUPS[100:])
    mask = normal(50, 120) > -0.5
    own_groups = np.resize(["a", "b", "c"], 50)
    for filters, allowed in [
        ({"only": "d", "mask": sparse.csr_array(mask)}, mask & (GROUPS == "d")),
        ({"exclude": own_groups, "mask": mask}, mask & (col(own_groups) != GROUPS)),
    ]:
        model.set_params(radius=None)
        nearest = naive.kneighbors(masked(D, allowed), 3)
        assert_same_neighbors(model.kneighbors(QUERIES, **filters), nearest)
        graph = model.kneighbors_graph(QUERIES, mode="distance", **filters)
        assert_same_neighbors(graph_rows(graph), nearest)

        model.set_params(radius=1.5)
        balls = naive.radius_neighbors(D, 1.5, allowed)
        assert_same_neighbors(model.radius_neighbors(QUERIES, **filters), balls)
        graph = model.radius_neighbors_graph(QUERIES, mode="distance", **filters)
        assert_same_neighbors(graph_rows(graph), balls)


def test_short_answers_only_on_request():
    model = ProximityRegressor(31).fit(X, Y, labels=GROUPS)
    with pytest.raises(ValueError, match="n_neighbors"):
        model.kneighbors(QUERIES, only="a")
    ids = model.kneighbors(QUERIES, return_distance=False, only="a", allow_fewer=True)
    assert_array_equal(ids[:, :30], naive.kneighbors(D, 30, GROUPS == "a")[1])
    assert (ids[:, 30] == -1).all()


@pytest.mark.parametrize("asker", ["nobody", "predictor", "neighbors"])
def test_labels_are_routed(asker):
    keyword = "labels" if asker == "nobody" else "tenant"
    with config_context(enable_metadata_routing=True):
        model = ProximityClassifier(1, neighbors=Slack())
        if asker != "nobody":
            (model if asker == "predictor" else model.neighbors).set_fit_request(labels=keyword)
        make_pipeline(model).fit(X, Y, **{keyword: GROUPS})
        model.partial_fit(QUERIES[:1], [0], labels=["new"])
    assert model.kneighbors(X[:1], only="new")[1] == 120
    assert model.kneighbors(X[1:2], only="b")[1] == 1


def test_only_points_take_labels_and_updates():
    with pytest.raises(ValueError, match="LineNeighbors takes no labels"):
        ProximityRegressor(neighbors=LineNeighbors()).fit(X, Y, labels=GROUPS)
    assert not hasattr(ProximityRegressor(neighbors=CurveNeighbors()), "update")
    assert not hasattr(ProximityRegressor(metric="precomputed"), "update")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_inner_product(form):
    def softmax(distances):
        return special.softmax(-distances, axis=1)

    products = QUERIES @ X.T
    y = NUMBERS[:, 0]
    model = ProximityRegressor(metric="inner_product", weights=softmax).fit(form(X), y)
    distances, ids = naive.kneighbors(-products, 5)
    assert_allclose(model.predict(form(QUERIES)), (softmax(distances) * y[ids]).sum(axis=1))

    model = ProximityClassifier(metric="inner_product", radius=-0.5).fit(form(X), Y)
    counts = (products >= 0.5).astype(int) @ np.eye(3)[Y]
    assert_allclose(model.predict_proba(form(QUERIES)), counts / col(counts.sum(axis=1)))


def test_what_needs_a_true_distance_is_refused():
    for params in {"metric": "inner_product"}, {"neighbors": Slack(metric="inner_product")}:
        with pytest.raises(ValueError, match="needs a true distance"):
            ProximityClassifier(weights="distance", **params).fit(X, Y)
        model = ProximityClassifier(radius=-1.0, **params).fit(X, Y)
        with pytest.raises(ValueError, match="needs a true distance"):
            model.set_params(weights="distance").predict(QUERIES)
    with pytest.raises(ValueError, match="'radius' parameter of ProximityClassifier"):
        ProximityClassifier(radius=-1.0).fit(X, Y)


@pytest.mark.parametrize(
    ("cls", "n_outputs"),
    [(ProximityClassifier, 1), (ProximityClassifier, 2), (ProximityRegressor, 2)],
)
def test_changes_equal_one_fit(cls, n_outputs):
    rng = np.random.default_rng(9)
    rows, groups = X.copy(), GROUPS.copy()
    y = rng.integers(50, 53, (120, n_outputs)).squeeze()
    model = cls(3).fit(X[:108], y[:108], labels=GROUPS[:108])
    for n_rows in range(109, 121):
        new = slice(n_rows - 1, n_rows)
        model.partial_fit(rows[new], y[new], labels=groups[new])
        ids = np.r_[n_rows - 1, rng.choice(12, 3, replace=False)]  # some change again and again
        rows[ids] = rng.normal(size=(4, 4))
        changes = {}
        if n_rows % 3:  # with new classes, before and after the known ones
            y[ids] = changes["y"] = rng.integers(45, 58, y[ids].shape)
        if n_rows % 2:
            groups[ids] = changes["labels"] = ["e"] * 4
        model.update(ids, rows[ids], **changes)
        assert_array_equal(copy.copy(model).set_params(n_neighbors=1).predict(rows[new]), y[new])

    whole = cls(3).fit(rows, y, labels=groups)
    for each in model, pickle.loads(pickle.dumps(model)):
        assert_allclose(each.predict(None), whole.predict(None))
        assert_same_neighbors(each.kneighbors(only="e"), whole.kneighbors(only="e"))


def test_the_most_frequent_class_follows_changes():
    model = ProximityClassifier(radius=0.1, outlier_label="most_frequent").fit(X, Y)
    assert model.update([0], X[:1], y=[2]).predict(X[:1] + 99) == 2


@pytest.mark.parametrize(
    ("ids", "changes", "message"),
    [
        ([0, 120], {"y": [-1, -1]}, "120"),
        ([3, 3], {"y": [-1, -1]}, "3"),
        ([0, 1], {"y": [-1]}, "inconsistent numbers"),
        ([0, 1], {"y": [[0, 0], [0, 0]]}, "2 outputs"),
        ([0, 1], {"y": [-1, -1], "labels": ["a", "b"]}, "labels"),
    ],
)
def test_a_failed_update_changes_nothing(ids, changes, message):
    model = ProximityClassifier().fit(X, Y)
    before = model.predict_proba(X)
    with pytest.raises(ValueError, match=message):
        model.update(ids, QUERIES[:2], **changes)
    assert_array_equal(model.predict_proba(X), before)


@pytest.mark.parametrize("cls", BOTH)
def test_a_running_query_keeps_its_rows_and_targets(cls):
    def change_meanwhile(distances):
        model.update([0], QUERIES[:1], y=[-1]).partial_fit(X[:1], [-2])
        return np.ones_like(distances)

    model = cls(1, weights=change_meanwhile).fit(X[:-1], Y[:-1]).partial_fit(X[-1:], Y[-1:])
    assert_array_equal(model.predict(X), Y)
    assert_array_equal(model.set_params(weights=None).predict([QUERIES[0], X[0]]), [-1, -2])


@pytest.mark.parametrize(
    "model", [ProximityClassifier(outlier_label="most_frequent"), ProximityRegressor()]
)
def test_one_row_copies_no_other_targets(model):
    y = np.arange(50_000 * 10).reshape(-1, 10) % 3
    rows = normal(len(y), 1)
    model.set_params(algorithm="brute").fit(rows, y).partial_fit(rows[:1], y[:1])
    tracemalloc.start()
    try:
        model.partial_fit(rows[:1], y[:1]).update([7], rows[:1], y=y[:1] + 1)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < y.size * 8 / 2
