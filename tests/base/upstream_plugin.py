"""A pytest plugin that runs scikit-learn's installed tests on a skprox class.

It belongs in a process of its own, as it rebinds names in ``sklearn.neighbors``. Each selected
test runs once as written, and once with the index forced wherever the test leaves the choice to
``"auto"``. Outcomes go to a JSON file, with the algorithm of every skprox model that was fitted.
"""

import json
from pathlib import Path

import pytest
import sklearn.cluster  # Consumers are imported first, so that they keep the real classes.
import sklearn.manifold
import sklearn.neighbors

import skprox

# These call module-level functions, which build their search in the module that defines them.
FUNCTION_TESTS = ["kneighbors_graph", "radius_neighbors_graph", "include_self_neighbors_graph"]

SELECTED = {
    "test_neighbors": [
        "not_fitted_error_gets_raised",
        "nearest_neighbors_validate_params",
        "non_euclidean_kneighbors",
        "pipeline_with_nearest_neighbors_transformer",
        "unsupervised_kneighbors",
        "unsupervised_radius_neighbors",
        "radius_neighbors_boundary_handling",
        "query_equidistant_kth_nn",
        "radius_neighbors_sort_results",
        "k_and_radius_neighbors_train_is_not_query",
        "k_and_radius_neighbors_X_None",
        "k_and_radius_neighbors_duplicates",
        "radius_neighbors_parallel_array_radius",
        "callable_metric",
        "pairwise_boolean_distance",
        "precomputed_dense",
        "precomputed_sparse_knn",
        "precomputed_sparse_radius",
        "precomputed_sparse_invalid",
        "radius_neighbors_returns_array_of_objects",
        *FUNCTION_TESTS,
    ],
    "test_graph": ["transformer_result", "explicit_diagonal", "graph_feature_names_out"],
    "test_neighbors_pipeline": [
        "spectral_clustering",
        "spectral_embedding",
        "dbscan",
        "isomap",
        "tsne",
        "lof_novelty_false",
        "lof_novelty_true",
        "kneighbors_regressor",
    ],
}


class Substitution:
    """Stands a skprox class in for scikit-learn's, and records how each test fares."""

    def __init__(self, index_class, report_path):
        self.report_path = report_path
        self.records = {}
        self.current = None
        substitution = self

        class Recorded(index_class):
            def fit(self, X, y=None):
                super().fit(X, y)
                self._fit_X = X  # The graph functions read it when include_self is set.
                substitution.current["fitted"].append(self.algorithm_)
                return self

        self.index_class = Recorded
        sklearn.neighbors.NearestNeighbors = self.constructor()
        sklearn.neighbors.KNeighborsTransformer = self.constructor()
        sklearn.neighbors.RadiusNeighborsTransformer = self.constructor(mode="radius")

    def constructor(self, **fixed):
        def construct(**params):
            params.update(fixed)
            self.current["built"] += 1
            euclidean = (
                params.get("metric", "minkowski") in ("minkowski", "euclidean", "l2")
                and params.get("p", 2) == 2
            )
            chosen = params.get("algorithm", "auto")
            if self.current["setting"] == "index" and euclidean and chosen == "auto":
                # The tests demand exact results.
                params.update(algorithm="index", recall=1.0, random_state=0)
            return self.index_class(**params)

        construct.__name__ = self.index_class.__name__  # Output features are named after it.
        return construct

    def pytest_collection_modifyitems(self, items):
        items[:] = [
            item
            for item in items
            if item.originalname.removeprefix("test_") in SELECTED[item.path.stem]
            and "DM_" not in item.name  # DistanceMetric objects, as opposed to names.
        ]

    @pytest.fixture(autouse=True, params=["auto", "index"])
    def skprox_setting(self, request, monkeypatch):
        name = request.node.originalname.removeprefix("test_")
        self.current = {"name": name, "setting": request.param, "built": 0, "fitted": []}
        self.records[request.node.nodeid] = self.current
        if name in FUNCTION_TESTS:
            monkeypatch.setattr("sklearn.neighbors._graph.NearestNeighbors", self.constructor())

    def pytest_runtest_logreport(self, report):
        if report.nodeid in self.records and (report.when == "call" or report.failed):
            self.records[report.nodeid].update(outcome=report.outcome, log=report.longreprtext)

    def pytest_sessionfinish(self, session):
        self.report_path.write_text(json.dumps(self.records))
        if session.exitstatus == pytest.ExitCode.TESTS_FAILED:
            session.exitstatus = pytest.ExitCode.OK  # The report's reader judges each test.


def pytest_addoption(parser):
    parser.addoption("--skprox-class")
    parser.addoption("--skprox-report", type=Path)


def pytest_configure(config):
    index_class = getattr(skprox, config.getoption("--skprox-class"))
    config.pluginmanager.register(Substitution(index_class, config.getoption("--skprox-report")))
