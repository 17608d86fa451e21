"""scikit-learn's consumers of neighbour graphs, fed by the index."""

import functools
import importlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import DBSCAN, SpectralClustering
from sklearn.datasets import load_digits
from sklearn.manifold import TSNE, Isomap, trustworthiness
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import (
    KNeighborsClassifier,
    KNeighborsRegressor,
    LocalOutlierFactor,
    RadiusNeighborsClassifier,
)
from sklearn.pipeline import make_pipeline

from skprox import ProximityClassifier, SlackProjectionNeighbors
from tests.helpers import normal

X, Y = load_digits(return_X_y=True)
X = np.float32(X + 0.01 * normal(*X.shape))  # without ties
TRAIN, TEST = slice(300, None), slice(300)


@pytest.fixture
def index():
    """A consumer sees only the graph, which one method makes for all classes."""
    return functools.partial(
        SlackProjectionNeighbors, algorithm="index", recall=0.98, random_state=0
    )


def precomputed(step, consumer, **params):
    return make_pipeline(step, consumer(metric="precomputed", **params))


@pytest.mark.parametrize(
    ("consumer", "ours", "theirs"),
    [
        (KNeighborsClassifier, {}, {}),
        (KNeighborsRegressor, {}, {}),
        (
            RadiusNeighborsClassifier,
            {"radius": 26, "mode": "radius"},
            {"radius": 26, "outlier_label": 0},
        ),
    ],
)
def test_predictors(index, consumer, ours, theirs):
    pipeline = precomputed(index(**ours), consumer, **theirs).fit(X[TRAIN], Y[TRAIN])
    expected = consumer(**theirs).fit(X[TRAIN], Y[TRAIN]).predict(X[TEST])
    assert pipeline[0].algorithm_ == "index"
    assert np.mean(pipeline.predict(X[TEST]) == expected) > 0.97


def test_local_outlier_factor(index):
    ours = precomputed(index(20), LocalOutlierFactor).fit(X)[-1].negative_outlier_factor_
    assert_allclose(ours, LocalOutlierFactor().fit(X).negative_outlier_factor_, rtol=0.1)


def test_dbscan(index):
    labels = precomputed(index(radius=20, mode="radius"), DBSCAN, eps=20).fit_predict(X)
    assert labels.max() > 5
    assert adjusted_rand_score(labels, DBSCAN(20).fit_predict(X)) > 0.95


def test_spectral_clustering(index):
    make = functools.partial(SpectralClustering, 10, n_neighbors=20, random_state=0)
    ours = make_pipeline(index(20), make(affinity="precomputed_nearest_neighbors")).fit_predict(X)
    assert adjusted_rand_score(ours, make(affinity="nearest_neighbors").fit_predict(X)) > 0.9


@pytest.mark.integration
@pytest.mark.parametrize(
    ("consumer", "params", "least"),
    [
        (Isomap, {"n_neighbors": 30}, 0.8),
        (TSNE, {"perplexity": 10, "init": "random", "max_iter": 400, "random_state": 0}, 0.97),
    ],
)
def test_embeddings(index, consumer, params, least):
    embedded = precomputed(index(32), consumer, **params).fit_transform(X[:600])
    assert trustworthiness(X[:600], embedded) > least


@pytest.mark.integration
def test_grid_search_in_two_processes(index):
    model, grid = ProximityClassifier(neighbors=index()), {"neighbors__recall": [0.5, 0.99]}
    both = [GridSearchCV(model, grid, cv=2, n_jobs=n).fit(X, Y).cv_results_ for n in (1, 2)]
    assert_array_equal(*(results["mean_test_score"] for results in both))
    assert both[1]["mean_test_score"][1] > 0.93


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames(index, library):
    module, names = importlib.import_module(library), [f"x{i}" for i in range(64)]
    frame = module.DataFrame(dict(zip(names, X.T, strict=True)))
    model = ProximityClassifier(neighbors=index()).fit(frame, module.Series(Y))
    assert model.feature_names_in_.tolist() == names
    assert_array_equal(
        model.predict(frame), ProximityClassifier(neighbors=index()).fit(X, Y).predict(X)
    )
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[names[::-1]])
