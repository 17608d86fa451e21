"""Sphinx settings. Build with ``sphinx-build doc doc/_build/html``; no network is needed."""

from pathlib import Path

from docutils import nodes
from sphinx.util.docutils import SphinxDirective

import skprox

project = "skprox"
author = "The skprox developers"
copyright = author
version = release = skprox.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
# The files in benchmarks/ are tables that pages include, not pages.
exclude_patterns = ["_build", "benchmarks/*"]
default_role = "literal"

html_theme = "furo"
html_title = f"skprox {version}"

autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
# Inherited scikit-learn docstrings link to its manual, which an offline build cannot resolve.
suppress_warnings = ["ref.term", "ref.ref"]

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "ignore_pattern": r"quickstart\.py|benchmarks",
    "download_all_examples": False,
}


class Results(SphinxDirective):
    """``.. results:: NAME`` shows the table, and any plot, that a benchmark saved as NAME."""

    required_arguments = 1

    def run(self):
        name = self.arguments[0]
        table = Path(self.env.srcdir, "benchmarks", f"{name}.rst")
        self.env.note_dependency(str(table))
        if not table.exists():
            return [nodes.paragraph(text="No results are recorded: run the benchmark.")]
        text = table.read_text(encoding="utf-8")
        if table.with_suffix(".png").exists():
            text += f"\n.. image:: /benchmarks/{name}.png\n   :alt: Throughput against recall\n"
        return self.parse_text_to_nodes(text)


def setup(app):
    app.add_directive("results", Results)
