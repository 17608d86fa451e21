"""Life in a process: start-up, forks, Ctrl-C, cores and memory."""

import gc
import json
import sys
import tracemalloc

import pytest

from skprox import SlackProjectionNeighbors
from tests.helpers import run_python, structured


def run_scenario(name, **environment):
    return json.loads(run_python("-m", "tests.base.fresh_process", name, **environment))


@pytest.fixture(scope="module")
def second_process():
    model = SlackProjectionNeighbors(algorithm="index", random_state=0).fit(structured(3000))
    ids = model.kneighbors(structured(400, seed=1))[1]
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "2")
    return run_scenario("life", **threads) | {"first ids": ids.tolist()}


def test_importing_and_small_data_need_no_kernel(second_process):
    assert second_process["kernels for small data"] == 0 < second_process["kernels"]


def test_a_second_process_compiles_nothing(second_process):
    assert second_process["compilations"] == 0


def test_a_second_process_gives_the_same_answers(second_process):
    assert second_process["ids"] == second_process["first ids"]


@pytest.mark.skipif(sys.platform != "linux", reason="fork is missing or unsafe")
def test_fork_after_a_query(second_process):
    assert second_process["fork"] == 0


def test_ctrl_c_stops_a_query_and_spares_the_model(second_process):
    assert second_process["same after interrupt"]


def test_one_job_uses_one_thread(second_process):
    assert second_process["elsewhere at 1"] < 0.02 < 0.1 < second_process["elsewhere at 2"]


@pytest.mark.integration
def test_without_the_jit_answers_are_exact_or_the_error_names_it():
    findings = run_scenario("without_jit", NUMBA_DISABLE_JIT="1")
    assert findings["largest distance"] == 0
    assert "NUMBA_DISABLE_JIT" in findings["error"]


def test_many_small_queries_leave_nothing_behind(fitted, corpus):
    def ask(n_calls):
        for i in range(n_calls):
            fitted.kneighbors(corpus.X[i : i + 1])
        gc.collect()

    ask(500)
    blocks = sys.getallocatedblocks()
    ask(3000)
    assert sys.getallocatedblocks() - blocks < 300

    tracemalloc.start()  # Slower, but it sees the buffers of arrays too.
    try:
        ask(500)
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 25_000
