"""The hash tables whose buckets hold coresets."""

import joblib
import numpy as np
import pytest

from skprox import DiverseRadiusNeighbors
from tests import naive
from tests.diverse.naive import best_diversity, diversity
from tests.helpers import assert_identical, col

EPS = {"coreset": 1.5, "robust_coreset": 0.5}


@pytest.fixture(params=EPS)
def model(request):
    return DiverseRadiusNeighbors(
        3, algorithm=request.param, eps=EPS[request.param], random_state=0
    )


@pytest.mark.parametrize(("metric", "radius"), [("hamming", 0.1), ("euclidean", 2.5)])
def test_a_sixth_of_the_best_diversity(model, metric, radius, tmp_path):
    rng = np.random.default_rng(0)
    centres = rng.random((30, 64)) < 0.5
    # Half of each cluster copies its centre, so the nearest rows have no diversity.
    flips = rng.random((480, 64)) < 0.06 * col(np.arange(480) % 16 >= 8)
    X = np.float32(centres.repeat(16, axis=0) ^ flips)
    queries = np.float32(centres)
    D = naive.distances(queries, X, metric)
    between = naive.distances(X, X, metric)
    found = model.set_params(metric=metric, radius=radius).fit(X).radius_neighbors(queries)
    reached = []
    for row, ids in zip(D, found[1], strict=True):
        assert (row[ids] <= (1 + model.eps) * radius).all()
        best = best_diversity(between, np.flatnonzero(row <= radius), 3)
        reached.append(len(ids) == 3 and diversity(between, ids) >= best / 6)
    assert np.mean(reached) >= 0.9
    joblib.dump(model, tmp_path / "model")
    assert_identical(joblib.load(tmp_path / "model", "r").radius_neighbors(queries), found)


def test_mask_reaches_rows_outside_the_coresets(model):
    X = col(np.linspace(0, 1, 100, dtype=np.float32))
    mask = np.isin(np.arange(100), [10, 11, 12])
    assert list(model.fit(X).radius_neighbors(X[:1], mask=mask)[1][0]) == [10, 12, 11]


def test_updates(model):
    X = col(np.linspace(0, 1, 20, dtype=np.float32))
    model.fit(X[:19]).remove([0]).partial_fit(X[19:])
    assert list(model.radius_neighbors(X[:1])[1][0][:2]) == [1, 19]
    assert len(model.remove(range(1, 20)).radius_neighbors(X[:1])[1][0]) == 0
    assert list(model.partial_fit(X[:1]).radius_neighbors(X[:1])[1][0]) == [20]


@pytest.mark.parametrize("options", [{"radius": 2.0}, {"n_neighbors": 9}])
def test_larger_questions_are_refused(model, options):
    X = col(np.arange(20, dtype=np.float32))
    with pytest.raises(ValueError, match="was built for"):
        model.fit(X).radius_neighbors(X, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "coreset", "eps": 1.0}, r"1 \+ eps > 2"),
        ({"algorithm": "robust_coreset", "n_candidates": 5}, "needs a radius"),
        ({"algorithm": "robust_coreset", "radius": None}, "needs a radius"),
        ({"metric": "precomputed"}, "not served"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        DiverseRadiusNeighbors(**options).fit(np.eye(3))
