"""Only a person at a terminal or in a notebook hears of a compilation, and only once."""

import io
import sys
import threading

import pytest

from skprox._kernels.simd import cache, notice
from skprox._kernels.simd.jit import kernel


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


def successor(value):
    return value + 1


@pytest.fixture
def compile_with(monkeypatch, tmp_path):
    """Use a kernel anew, as a new process would, with this standard error and one cache."""

    def use(stream, writable=tmp_path):
        with monkeypatch.context() as patch:
            patch.setattr(cache, "_folders", lambda _: ([tmp_path], writable))
            patch.setattr(cache, "failures", set())
            patch.setattr(notice, "_has_announced", threading.Event())
            patch.setattr(sys, "stderr", stream)
            function = kernel(successor)
            assert (function(1), function(0.5)) == (2, 1.5)
        return stream

    return use


@pytest.mark.parametrize("stream", [Terminal, Cell])
def test_one_line_when_compiling_and_none_when_loading(compile_with, stream):
    (line,) = compile_with(stream()).getvalue().splitlines()
    assert "happens once" in line
    assert not compile_with(stream()).getvalue()


def test_without_a_cache_it_names_the_way_out(compile_with):
    assert "NUMBA_CACHE_DIR" in compile_with(Terminal(), writable=None).getvalue()


def test_other_streams_get_nothing(compile_with):
    assert not compile_with(io.StringIO(), writable=None).getvalue()
    closed = Terminal()
    closed.close()
    for stream in None, closed:
        compile_with(stream, writable=None)
