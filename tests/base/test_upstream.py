"""scikit-learn's own neighbour tests, run from its installation with our class patched in."""

import json

import pytest
import sklearn

from tests.base.upstream_plugin import INDEX_TESTS, SKLEARN, predictor_tests
from tests.helpers import POINT_INDEXES, run_python

HAS_EVERY_TEST = tuple(map(int, sklearn.__version__.split(".")[:2])) == (1, 9)

pytestmark = [
    pytest.mark.integration,
    pytest.mark.skipif(
        not (SKLEARN / "neighbors/tests").is_dir(), reason="scikit-learn came without tests"
    ),
]


def run_upstream(substitute, modules, folder):
    (folder / "pytest.ini").write_text("[pytest]\n")
    run_python(
        *("-m", "pytest", "-q", "-p", "tests.base.upstream_plugin", "-p", "no:cacheprovider"),
        f"--config-file={folder / 'pytest.ini'}",
        f"--rootdir={SKLEARN}",
        f"--confcutdir={SKLEARN}",
        f"--skprox-class={substitute}",
        f"--skprox-report={folder / 'report.json'}",
        *(SKLEARN / module for module in modules),
        PYTEST_ADDOPTS="",
    )
    return list(json.loads((folder / "report.json").read_text()).values())


def passed_runs(records, module, name):
    """The runs of one test, which must all have passed."""
    runs = [run for run in records if (run["module"], run["name"]) == (module, name)]
    runs = [run for run in runs if run["outcome"] != "skipped"]
    assert {run["setting"] for run in runs} == {"auto", "index"}, name
    for run in runs:
        assert run["outcome"] == "passed", run["log"]
    return runs


def count_indexed(records):
    return len({run["name"] for run in records if "index" in run["fitted"]})


@pytest.fixture(scope="module", params=POINT_INDEXES, ids=lambda cls: cls.__name__)
def records(request, tmp_path_factory):
    return run_upstream(request.param.__name__, INDEX_TESTS, tmp_path_factory.mktemp("upstream"))


@pytest.mark.parametrize(
    ("module", "name"), [(module, name) for module, names in INDEX_TESTS.items() for name in names]
)
def test_upstream(records, module, name):
    source = (SKLEARN / module).read_text(encoding="utf-8")
    if not HAS_EVERY_TEST and f"def test_{name}(" not in source:
        pytest.skip(f"scikit-learn {sklearn.__version__} has no such test")
    runs = passed_runs(records, module, name)
    assert all(run["built"] for run in runs), "the test never used the substitute"


def test_the_index_was_exercised(records):
    assert count_indexed(records) >= 15


def test_upstream_on_the_predictors(tmp_path):
    selected = predictor_tests()
    records = run_upstream("predictors", selected, tmp_path)
    for module, names in selected.items():
        for name in names:
            runs = passed_runs(records, module, name)  # some of them on other estimators
            assert any(run["built"] for run in runs), f"{name} never used the substitute"
    assert count_indexed(records) >= 40
