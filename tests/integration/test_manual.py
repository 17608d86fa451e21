"""The code in the manual runs. A block that cannot is marked as ``py``, and not ``python``."""

import re
import textwrap
from pathlib import Path

import pytest

from tests.helpers import run_python

pytestmark = pytest.mark.integration
DOC = Path(__file__).parents[2] / "doc"
BLOCK = re.compile(r"^\.\. code-block:: python\n((?:\n|   .*\n)+)", re.MULTILINE)
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [DOC / "index.rst", DOC / "papers.rst", *sorted(DOC.glob("guide/*.rst"))]
}


@pytest.mark.parametrize("path", [p for p in PAGES if BLOCK.search(PAGES[p])], ids=lambda p: p.stem)
def test_page(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(map(textwrap.dedent, BLOCK.findall(PAGES[path])))
    assert run_python("-c", code + "\nprint('done')").endswith("done\n")
