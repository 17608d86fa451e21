"""Other libraries that take a neighbour estimator, or save one."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.manifold import trustworthiness
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier

from skprox import RNetSampler, SlackProjectionNeighbors, kneighbors_graph
from tests.graphs.test_connected import blobs_with_copies
from tests.helpers import run_python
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


UMAP_SCRIPT = """
import sys, joblib, umap

graph, ids, distances, new_graph = joblib.load(sys.argv[1])
model = umap.UMAP(
    15, metric="precomputed", precomputed_knn=(ids, distances), n_epochs=30, random_state=0
)
embedding = model.fit_transform(graph.maximum(graph.T))
joblib.dump((embedding, model.transform(new_graph), model._knn_dists), sys.argv[1])
"""


def test_umap(tmp_path):
    rows, new_rows, path = X[:250], X[250:330], tmp_path / "exchange.joblib"
    index = SlackProjectionNeighbors(15, **INDEX).fit(rows)
    distances, ids = index.kneighbors(rows)
    graph, new_graph = (index.kneighbors_graph(each, mode="distance") for each in (rows, new_rows))
    joblib.dump((graph, ids, distances, new_graph), path)
    run_python("-c", UMAP_SCRIPT, path, NUMBA_DISABLE_JIT="1")  # UMAP compiles for over a minute
    embedding, new_embedding, used_distances = joblib.load(path)
    assert trustworthiness(rows, embedding) > 0.95
    assert_allclose(used_distances, distances)
    assert KNeighborsClassifier().fit(embedding, Y[:250]).score(new_embedding, Y[250:330]) > 0.8


FAST_HDBSCAN_SCRIPT = """
import sys, joblib, fast_hdbscan

model = fast_hdbscan.HDBSCAN(min_cluster_size=20, min_samples=5, metric="precomputed")
joblib.dump(model.fit_predict(joblib.load(sys.argv[1])), sys.argv[1])
"""


def test_fast_hdbscan(tmp_path):
    rows, clusters = blobs_with_copies()
    path = tmp_path / "exchange.joblib"
    joblib.dump(kneighbors_graph(rows, 10, mode="distance", connected=True), path)
    run_python("-c", FAST_HDBSCAN_SCRIPT, path, NUMBA_DISABLE_JIT="1")  # it compiles for a minute
    assert adjusted_rand_score(clusters, joblib.load(path)) > 0.95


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
