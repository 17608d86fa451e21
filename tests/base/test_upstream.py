"""scikit-learn's own neighbour tests, run from its installation with our class patched in."""

import json
from pathlib import Path

import pytest
import sklearn.neighbors

from tests.base.upstream_plugin import SELECTED
from tests.helpers import POINT_INDEXES, run_python

UPSTREAM = Path(sklearn.neighbors.__file__).parent / "tests"
HAS_EVERY_TEST = tuple(map(int, sklearn.__version__.split(".")[:2])) == (1, 9)

pytestmark = [
    pytest.mark.integration,
    pytest.mark.skipif(not UPSTREAM.is_dir(), reason="scikit-learn came without tests"),
]


@pytest.fixture(scope="module", params=POINT_INDEXES, ids=lambda cls: cls.__name__)
def records(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("upstream")
    (folder / "pytest.ini").write_text("[pytest]\n")
    run_python(
        *("-m", "pytest", "-q", "-p", "tests.base.upstream_plugin", "-p", "no:cacheprovider"),
        f"--config-file={folder / 'pytest.ini'}",
        f"--rootdir={UPSTREAM}",
        f"--confcutdir={UPSTREAM.parents[1]}",
        f"--skprox-class={request.param.__name__}",
        f"--skprox-report={folder / 'report.json'}",
        *(UPSTREAM / f"{module}.py" for module in SELECTED),
        PYTEST_ADDOPTS="",
    )
    return list(json.loads((folder / "report.json").read_text()).values())


@pytest.mark.parametrize(
    ("module", "name"), [(module, name) for module, names in SELECTED.items() for name in names]
)
def test_upstream(records, module, name):
    source = (UPSTREAM / f"{module}.py").read_text(encoding="utf-8")
    if not HAS_EVERY_TEST and f"def test_{name}(" not in source:
        pytest.skip(f"scikit-learn {sklearn.__version__} has no such test")
    runs = [run for run in records if run["name"] == name and run.get("outcome") != "skipped"]
    assert {run["setting"] for run in runs} == {"auto", "index"}
    for run in runs:
        assert run["outcome"] == "passed", run["log"]
        assert run["built"] > 0, "the test never used the substitute"


def test_the_index_was_exercised(records):
    assert len({run["name"] for run in records if "index" in run["fitted"]}) >= 15
