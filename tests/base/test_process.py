"""Life in a process: start-up, forks, Ctrl-C, cores and memory."""

import gc
import json
import sys
import tracemalloc

import pytest

from tests.helpers import POINT_INDEXES, run_python, shared_model


def run_scenario(name, index_class, **environment):
    module = "tests.base.fresh_process"
    return json.loads(run_python("-m", module, name, index_class.__name__, **environment))


@pytest.fixture(scope="module", params=POINT_INDEXES, ids=lambda cls: cls.__name__)
def second_process(request, corpus):
    ids = shared_model(request.param, "auto").kneighbors(corpus.queries)[1]
    return {**run_scenario("warm", request.param), "first ids": ids.tolist()}


def test_importing_and_small_data_compile_nothing(index_class, tmp_path):
    findings = run_scenario("cold", index_class, NUMBA_CACHE_DIR=str(tmp_path))
    assert findings == {"import": 0, "small data": 0}


def test_a_second_process_compiles_nothing(second_process):
    assert second_process["compilations"] == 0


def test_a_second_process_gives_the_same_answers(second_process):
    assert second_process["ids"] == second_process["first ids"]


@pytest.mark.skipif(sys.platform != "linux", reason="fork is missing or unsafe")
def test_fork_after_a_query(second_process):
    assert second_process["fork"] == 0


def test_ctrl_c_stops_a_query_and_spares_the_model(second_process):
    assert second_process["same after interrupt"]


def test_one_job_uses_one_core(second_process):
    assert second_process["cores"] < 1.25


def test_many_small_queries_leave_nothing_behind(index_class, corpus):
    model = shared_model(index_class, "index")

    def ask(n_calls):
        for i in range(n_calls):
            model.kneighbors(corpus.X[i : i + 1])
        gc.collect()

    ask(500)
    blocks = sys.getallocatedblocks()
    ask(18_500)
    assert sys.getallocatedblocks() - blocks < 2000

    tracemalloc.start()  # Slower, but it sees the buffers of arrays too.
    try:
        ask(1000)
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 50_000
