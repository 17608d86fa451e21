"""The short route through Numba gives what Numba's usual route does, or Python itself."""

import gc
import itertools
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skprox._kernels.simd import jit
from skprox._kernels.simd.jit import inline, kernel, shared
from tests.kernels.simd.processes import run


class Inner(NamedTuple):
    flag: bool
    table: np.ndarray


class Outer(NamedTuple):
    step: np.int8
    inner: Inner
    flags: np.ndarray


def test_the_installed_numba_takes_the_short_route():
    """If this fails, run the suite with the limit raised, and keep it so if all passes."""
    assert numba.version_info[:2] <= jit.NEWEST_TESTED_NUMBA


@kernel
def list_range(start, stop, step, out):
    count = 0
    for value in range(start, stop, step):
        out[count] = value
        count += 1
    return count


def test_ranges():
    out = np.empty(20, np.int64)
    for bounds in itertools.product([-4, 0, 3], [-5, 0, 3, 7], [-3, -1, 1, 2]):
        assert out[: list_range(*bounds, out)].tolist() == list(range(*bounds))


def extremes(a, b):
    return min(a, b), max(a, b), max(b, a, b), min(a, 1)


@pytest.mark.parametrize(
    "values", [(np.nan, -0.0, 0.0, 2.5), (np.uint8(200), np.uint8(3))], ids=["float", "unsigned"]
)
def test_min_and_max(values):
    ours = kernel(extremes)
    numbas = numba.njit(extremes)
    for pair in itertools.product(values, repeat=2):
        assert repr(ours(*pair)) == repr(numbas(*pair))


@shared
def last_of(row):
    return row[-1]


@inline
def scaled(value, factor=2):
    return value * factor


@kernel
def rearrange(outer, column):
    table = outer.inner.table
    first, second = table[0], table[1]
    for row in range(len(table)):
        first, second = second, first
        table[row, -1] = scaled(last_of(first)) + scaled(table[row, column], factor=outer.step)
        outer.flags[row] = outer.inner.flag and row in (0, 2)
    return table.shape[-1], outer[0], table.itemsize


def test_tuples_elements_and_calls():
    def arguments():
        table = np.arange(12, dtype=np.int32).reshape(3, 4)
        return Outer(np.int8(-3), Inner(True, table), np.zeros(3, bool))

    outer = arguments()
    assert rearrange(outer, 1) == (4, -3, 4)
    assert_array_equal(outer.inner.table[:, -1], [11, 7, -13])
    assert_array_equal(outer.inner.table[:, :-1], arguments().inner.table[:, :-1])
    assert_array_equal(outer.flags, [True, False, True])


def test_python_cannot_call_a_shared_step():
    with pytest.raises(TypeError, match="Only kernels can call last_of"):
        last_of(np.zeros(1, np.int32))


@pytest.mark.parametrize("collects", [True, False])
def test_a_failed_compilation_leaves_the_collector_as_it_was(collects):
    (gc.enable if collects else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            kernel(lambda value: value.missing)(1)
        assert gc.isenabled() == collects
    finally:
        gc.enable()


SEARCH = """
import json, sys, numba, numpy as np
if sys.argv[1:]:
    numba.version_info = (99, 0)
import skprox
rows = np.random.default_rng(0).normal(size=(800, 20))
model = skprox.SlackProjectionNeighbors(algorithm="index", random_state=0).fit(rows)
answers = model.kneighbors(rows[:30] + 0.1)
is_short = "skprox._kernels.simd.compiler" in sys.modules
print(json.dumps([is_short, [answer.tolist() for answer in answers]]))
"""


@pytest.mark.integration
def test_an_untested_numba_takes_the_usual_route_to_the_same_answers(tmp_path):
    is_short, expected = run("-c", SEARCH)
    assert is_short
    assert run("-c", SEARCH, "untested", NUMBA_CACHE_DIR=tmp_path) == [False, expected]
