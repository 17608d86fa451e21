"""Scenarios that need an interpreter of their own. Each prints its findings as JSON.

Usage: ``python -m tests.base.fresh_process SCENARIO``.
"""

import contextlib
import importlib
import json
import multiprocessing
import signal
import sys
import threading
import time

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.event import install_recorder


def small_data(skprox, n_rows):
    """Yield answers of the estimators that need no kernel for so many rows."""
    for width, metric in (3, "euclidean"), (40, "cosine"), (40, "manhattan"):
        X = np.random.default_rng(0).normal(size=(n_rows, width))
        for kind in skprox.SlackProjectionNeighbors, skprox.HypercubeLSHNeighbors:
            model = kind(metric=metric).fit(X[1:]).partial_fit(X[:1]).remove([0])
            model.radius_neighbors(X[:9])
            model.near_neighbor(X[:9])
            yield model.kneighbors(X[2:9], 1)[0]
        yield skprox.KCenter(metric=metric).fit(X).transform(X[:1])[:, :1]
    yield skprox.LineNeighbors(1).fit(X[:, :2], directions=X[:, 2:4]).kneighbors(X[:9, :2])[0]


def life():
    """Serve small data, repeat what the parent process has done, fork, interrupt, use cores."""
    with install_recorder("numba:compile") as recorder:
        skprox = importlib.import_module("skprox")
        list(small_data(skprox, 300))
        assert "dask" not in sys.modules, "it is an extra"
        findings = {"kernels for small data": count_kernels()}
        helpers = importlib.import_module("tests.helpers")
        X, queries = helpers.structured(3000), helpers.structured(400, seed=1)
        model = skprox.SlackProjectionNeighbors(algorithm="index", random_state=0).fit(X)
        ids = model.kneighbors(queries)[1]

    def answers_as_before():
        return np.array_equal(model.kneighbors(queries)[1], ids)

    findings |= {"compilations": len(recorder.buffer), "kernels": count_kernels()}
    scan = skprox.SlackProjectionNeighbors(algorithm="brute")
    for n_jobs in 1, 2:  # before the fork, after which BLAS starts its threads anew
        with share_of_other_threads(findings, f"elsewhere at {n_jobs}"):
            for each in model, scan:
                each.set_params(n_jobs=n_jobs).fit(X).kneighbors()
    if "fork" in multiprocessing.get_all_start_methods():
        findings["fork"] = exit_code_in_a_fork(answers_as_before)
    interrupt(lambda: model.kneighbors(X, 100))
    findings["same after interrupt"] = answers_as_before()
    return findings | {"ids": ids.tolist()}


def without_jit():
    skprox = importlib.import_module("skprox")
    findings = {"largest distance": max(answer.max() for answer in small_data(skprox, 10_001))}
    try:
        skprox.SlackProjectionNeighbors(algorithm="index").fit(np.eye(20))
    except RuntimeError as error:
        findings["error"] = str(error)
    return findings


def count_kernels():
    """Those that have been compiled or loaded."""
    from skprox._kernels.simd.sources import is_kernel_module

    modules = [module for name, module in sys.modules.items() if is_kernel_module(name)]
    values = [value for module in modules for value in vars(module).values()]
    return sum(len(value.overloads) for value in values if isinstance(value, Dispatcher))


def exit_code_in_a_fork(check):
    child = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(not check()))
    child.start()
    child.join(120)
    exit_code = child.exitcode
    child.kill()
    return exit_code


def interrupt(work):
    """Repeat the work until Ctrl-C arrives. A swallowed interrupt never returns."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        while True:
            work()
    except KeyboardInterrupt:
        return


@contextlib.contextmanager
def share_of_other_threads(findings, name):
    """Record their share of the processor time, which unlike the clock ignores a busy machine."""
    time.sleep(0.3)  # for which BLAS's threads may go on spinning after earlier work
    total, own = time.process_time(), time.thread_time()
    yield
    findings[name] = 1 - (time.thread_time() - own) / (time.process_time() - total)


if __name__ == "__main__":
    print(json.dumps({"life": life, "without_jit": without_jit}[sys.argv[1]]()))
