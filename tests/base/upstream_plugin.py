"""A pytest plugin that runs scikit-learn's installed tests on the classes of skprox.

It belongs in a process of its own, as it rebinds names in ``sklearn.neighbors``. Each selected
test runs once as written, and once with the index forced wherever the test leaves the choice to
``"auto"``. Outcomes go to a JSON file, with the algorithm of every skprox model that was fitted.
"""

import ast
import inspect
import json
import re
from pathlib import Path

import pytest
import sklearn.cluster  # Consumers are imported first, so that they keep the real classes.
import sklearn.manifold
import sklearn.neighbors
from sklearn.neighbors._base import KNeighborsMixin

import skprox

SKLEARN = Path(sklearn.__file__).parent

# These call module-level functions, which build their search in the module that defines them.
FUNCTION_TESTS = ["kneighbors_graph", "radius_neighbors_graph", "include_self_neighbors_graph"]

INDEX_TESTS = {
    "neighbors/tests/test_neighbors.py": [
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
    "neighbors/tests/test_graph.py": [
        "transformer_result",
        "explicit_diagonal",
        "graph_feature_names_out",
    ],
    "neighbors/tests/test_neighbors_pipeline.py": [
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


PREDICTORS = {
    "KNeighborsClassifier": skprox.ProximityClassifier,
    "KNeighborsRegressor": skprox.ProximityRegressor,
    "RadiusNeighborsClassifier": skprox.ProximityClassifier,
    "RadiusNeighborsRegressor": skprox.ProximityRegressor,
}
# Every test of scikit-learn that names one of those is run on ours, except for these.
EXCLUDED = {
    "unsupervised_inputs": "passes a fitted tree or estimator as X, which is not documented",
    "predict_sparse_ball_kd_tree": "wants an error for sparse queries of a tree; we answer them",
    "neighbors_validate_parameters": "wants haversine's error from predict; ours comes from fit",
    "has_fit_parameter": "reads only the signature of fit",
    "strings_dtype": "fails, as it should, before it reaches the predictor",
}


def predictor_tests():
    """The names of the tests to run on the predictors, by module."""
    names_a_predictor = re.compile("|".join(PREDICTORS)).search
    selected = {}
    for path in sorted(SKLEARN.glob("**/tests/test_*.py")):
        source = path.read_text(encoding="utf-8")
        statements = ast.parse(source).body if names_a_predictor(source) else []
        names = [
            node.name.removeprefix("test_")
            for node in statements
            if getattr(node, "name", "").startswith("test_")
            and names_a_predictor(ast.unparse(node))
        ]
        if names := [name for name in names if name not in EXCLUDED]:
            selected[path.relative_to(SKLEARN).as_posix()] = names
    return selected


INDEXED_METRICS = ["minkowski", "euclidean", "l2", "manhattan", "cityblock", "l1", "cosine"]
# The tests demand exact results.
FORCED_INDEX = {"algorithm": "index", "recall": 1.0, "random_state": 0}


class Substitution:
    """Runs the selected tests under both settings, and records how each fares."""

    def __init__(self, selected, report_path):
        self.selected = selected
        self.report_path = report_path
        self.records = {}
        self.current = None

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if self.is_selected(item)]

    def is_selected(self, item):
        module = item.path.relative_to(SKLEARN).as_posix()
        return item.originalname.removeprefix("test_") in self.selected[module]

    @pytest.fixture(autouse=True, params=["auto", "index"])
    def skprox_setting(self, request, monkeypatch):
        self.current = {
            "module": request.path.relative_to(SKLEARN).as_posix(),
            "name": request.node.originalname.removeprefix("test_"),
            "setting": request.param,
            "built": 0,
            "fitted": [],
        }
        self.records[request.node.nodeid] = self.current
        self.prepare(monkeypatch)

    def prepare(self, monkeypatch):
        """Patch what only the current test needs."""

    def pytest_runtest_logreport(self, report):
        if report.nodeid in self.records and (report.when == "call" or not report.passed):
            self.records[report.nodeid].update(outcome=report.outcome, log=report.longreprtext)

    def pytest_sessionfinish(self, session):
        self.report_path.write_text(json.dumps(self.records))
        if session.exitstatus == pytest.ExitCode.TESTS_FAILED:
            session.exitstatus = pytest.ExitCode.OK  # The report's reader judges each test.


class IndexSubstitution(Substitution):
    """Stands a point index in for ``NearestNeighbors`` and the two transformers."""

    def __init__(self, index_class, report_path):
        super().__init__(INDEX_TESTS, report_path)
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
                params.update(FORCED_INDEX)
            return self.index_class(**params)

        construct.__name__ = self.index_class.__name__  # Output features are named after it.
        return construct

    def is_selected(self, item):
        takes_metric_object = "DM_" in item.name
        return super().is_selected(item) and not takes_metric_object

    def prepare(self, monkeypatch):
        if self.current["name"] in FUNCTION_TESTS:
            monkeypatch.setattr("sklearn.neighbors._graph.NearestNeighbors", self.constructor())


class PredictorSubstitution(Substitution):
    """Stands the two predictors in for scikit-learn's four."""

    def __init__(self, report_path):
        super().__init__(predictor_tests(), report_path)
        for name, ours in PREDICTORS.items():
            setattr(sklearn.neighbors, name, self.stand_in(ours, getattr(sklearn.neighbors, name)))

    def stand_in(self, ours, theirs):
        """Our class under the name, the signature and the defaults of theirs."""
        substitution = self
        counts_k = issubclass(theirs, KNeighborsMixin)  # by which the tests tell the kinds apart

        class StandIn(ours, *[KNeighborsMixin] * counts_k):
            def __init__(self, *args, **kwargs):
                given = inspect.signature(theirs).bind(*args, **kwargs)
                given.apply_defaults()
                super().__init__(**given.arguments)

            __init__.__signature__ = inspect.signature(theirs.__init__)
            _fit_method = property(lambda self: self.neighbors_.algorithm_)
            if counts_k:  # A test sets both a radius and a k, on every kind of predictor.
                radius = property(lambda self: None, lambda self, value: None)

            def _unfitted_for(self, is_sparse):
                neighbors = super()._unfitted_for(is_sparse)
                is_indexed = self.metric in INDEXED_METRICS and self.p in (1, 2)
                is_free = self.algorithm == "auto" and not self.metric_params
                if substitution.current["setting"] == "index" and is_indexed and is_free:
                    self.recall = FORCED_INDEX["recall"]
                    neighbors.set_params(**FORCED_INDEX)
                return neighbors

            def _adopt(self, neighbors):
                super()._adopt(neighbors)
                substitution.current["fitted"].append(neighbors.algorithm_)

            def _check_parameters(self):
                substitution.current["built"] += 1  # some are constructed before their test
                super()._check_parameters()

        StandIn.__name__ = StandIn.__qualname__ = theirs.__name__
        globals()[theirs.__name__] = StandIn  # where pickle looks for it
        return StandIn


def pytest_addoption(parser):
    parser.addoption("--skprox-class")
    parser.addoption("--skprox-report", type=Path)


def pytest_configure(config):
    name = config.getoption("--skprox-class")
    report_path = config.getoption("--skprox-report")
    if name == "predictors":
        config.pluginmanager.register(PredictorSubstitution(report_path))
    else:
        config.pluginmanager.register(IndexSubstitution(getattr(skprox, name), report_path))
