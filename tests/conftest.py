"""The settings of a test process, and fixtures that run a test for both point indexes."""

import copy
import functools
import gc
import os
import re

import pytest

# The processes of pytest-xdist already fill the cores, so ``n_jobs=None`` is to mean one thread.
# Tests of threads ask for them by number. This has to come before NumPy is imported.
for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ[variable] = "1"
# glibc would hand each large array back to the system, and fault its pages in again for the next.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))

pytest.register_assert_rewrite("tests.helpers")

# The process that hands out the tests reads this file too. The imports of skprox wait inside
# functions, so that the others can start two seconds sooner.


def pytest_collection_finish():
    from tests import compile_once

    compile_once.install()
    gc.freeze()  # or each full collection would walk all libraries and tests again


def pytest_generate_tests(metafunc):
    """Run a test for each class and algorithm that is a route of its own.

    Both classes share their exact search, so only one of them runs it. A test chooses other
    algorithms than ``"auto"`` and ``"index"`` by ``@pytest.mark.algorithms(...)``.
    """
    from tests import helpers

    slack, cube = helpers.POINT_INDEXES
    marks = metafunc.definition.iter_markers("parametrize")
    given = {name for mark in marks for name in re.findall(r"\w+", str(mark.args[0]))}
    wanted = {"index_class", "algorithm"} & set(metafunc.fixturenames) - given
    chosen = metafunc.definition.get_closest_marker("algorithms")
    if wanted == {"index_class"}:
        metafunc.parametrize("index_class", [slack, cube])
    elif wanted == {"algorithm"}:
        metafunc.parametrize("algorithm", helpers.ALGORITHMS)
    elif wanted and chosen is None and "corpus" in metafunc.fixturenames:
        # On so many rows "auto" builds the index too, and differs only in when it leaves it.
        metafunc.parametrize(("index_class", "algorithm"), [(slack, "index"), (cube, "auto")])
    elif wanted:
        algorithms = helpers.ALGORITHMS if chosen is None else chosen.args
        routes = [(slack, name) for name in algorithms]
        routes += [(cube, "index")] if "index" in algorithms else []
        metafunc.parametrize(("index_class", "algorithm"), routes)


@pytest.fixture
def make(index_class, algorithm):
    """A constructor of seeded models."""
    return functools.partial(index_class, algorithm=algorithm, random_state=0)


@pytest.fixture
def make_exact(make):
    """A constructor of models that owe exactly the naive answer."""
    return functools.partial(make, recall=1.0)


@pytest.fixture(scope="session")
def corpus():
    from tests.helpers import shared_corpus

    return shared_corpus()


@pytest.fixture
def fitted(index_class, algorithm, corpus):
    """A model fitted on ``corpus`` with k = 10, shared between tests: only query it."""
    from tests.helpers import shared_model

    return shared_model(index_class, algorithm)


@pytest.fixture
def model(fitted):
    """A private copy of ``fitted``, free to change."""
    return copy.deepcopy(fitted)
