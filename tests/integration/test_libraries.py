"""Other libraries that take a neighbour estimator, or save one."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.manifold import trustworthiness

from skprox import RNetSampler, SlackProjectionNeighbors
from tests.integration.test_scikit_learn import X, Y
from tests.saved.test_saved import each_path
from tests.saved.write import answers

pytestmark = pytest.mark.integration
INDEX = {"algorithm": "index", "recall": 0.98, "random_state": 0}


def test_smote(index_class):
    from imblearn.over_sampling import SMOTE

    y = Y < 3
    ours = SMOTE(k_neighbors=index_class(6, **INDEX), random_state=0).fit_resample(X, y)[0]
    theirs = SMOTE(k_neighbors=5, random_state=0).fit_resample(X, y)[0]
    assert np.isclose(ours, theirs)[len(X) :].all(axis=1).mean() > 0.9


def test_umap():
    from umap import UMAP

    distances, ids = SlackProjectionNeighbors(15, **INDEX).fit(X).kneighbors(X)
    model = UMAP(15, precomputed_knn=(ids, distances), n_epochs=100)
    with pytest.warns(UserWarning, match="transforming new data .* unavailable"):
        assert trustworthiness(X, model.fit_transform(X)) > 0.95
    assert_allclose(model._knn_dists, distances)


def test_scanpy(index_class):
    import scanpy

    cells = scanpy.AnnData(X)
    scanpy.pp.neighbors(cells, use_rep="X", transformer=index_class(15, **INDEX))
    exact = SlackProjectionNeighbors(15, algorithm="brute").fit(X).kneighbors_graph()
    found = cells.obsp["distances"] > 0
    assert found.nnz >= 14 * len(X)
    assert exact.multiply(found).sum() > 0.97 * found.nnz


@each_path
def test_skops(path):
    from skops import io

    saved = io.dumps(joblib.load(path))
    untrusted = io.get_untrusted_types(data=saved)
    assert all(name.startswith("skprox.") and "._" not in name for name in untrusted)
    loaded = io.loads(saved, trusted=untrusted)
    np.testing.assert_equal(answers(loaded, path.stem), answers(joblib.load(path), path.stem))


def test_balanced_bagging():
    from imblearn.ensemble import BalancedBaggingClassifier

    model = BalancedBaggingClassifier(sampler=RNetSampler(20.0), random_state=0).fit(
        X[300:], Y[300:]
    )
    assert len(model.estimators_[0]["sampler"].sample_indices_) < 0.6 * len(X[300:])
    assert model.score(X[:300], Y[:300]) > 0.8
