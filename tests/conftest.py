"""The settings of a test process, and fixtures that run a test for both point indexes."""

import copy
import functools
import os

import pytest

# The processes of pytest-xdist already fill the cores, so ``n_jobs=None`` is to mean one thread.
# Tests of threads ask for them by number. This has to come before NumPy is imported.
for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ[variable] = "1"

pytest.register_assert_rewrite("tests.helpers")

from tests import compile_once, helpers  # noqa: E402

compile_once.install()


@pytest.fixture(params=helpers.POINT_INDEXES, ids=lambda cls: cls.__name__)
def index_class(request):
    return request.param


@pytest.fixture(params=helpers.ALGORITHMS)
def algorithm(request):
    return request.param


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
    return helpers.shared_corpus()


@pytest.fixture
def fitted(index_class, algorithm):
    """A model fitted on ``corpus`` with k = 10, shared between tests: only query it."""
    return helpers.shared_model(index_class, algorithm)


@pytest.fixture
def model(fitted):
    """A private copy of ``fitted``, free to change."""
    return copy.deepcopy(fitted)
