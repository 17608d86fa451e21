"""Scenarios that need an interpreter of their own. Each prints its findings as JSON.

Usage: ``python -m tests.base.fresh_process SCENARIO CLASS_NAME``.
"""

import importlib
import json
import multiprocessing
import signal
import sys
import threading
import time

import numpy as np
from numba.core.event import install_recorder


def load(class_name):
    return getattr(importlib.import_module("skprox"), class_name)


def cold(class_name):
    """Count compilations while importing, then while serving small data."""
    with install_recorder("numba:compile") as importing:
        index_class = load(class_name)
    with install_recorder("numba:compile") as serving:
        for shape in ((300, 3), (300, 40)):
            for metric in ("euclidean", "cosine", "manhattan"):
                X = np.random.default_rng(0).normal(size=shape)
                model = index_class(metric=metric).fit(X).partial_fit(X + 1).remove([0])
                model.kneighbors(X)
                model.radius_neighbors(X)
                model.near_neighbor(X)
    return {"import": len(importing.buffer), "small data": len(serving.buffer)}


def warm(class_name):
    """Repeat what the parent process has done, then fork, interrupt and use one core."""
    with install_recorder("numba:compile") as recorder:
        helpers = importlib.import_module("tests.helpers")
        corpus, model = helpers.shared_corpus(), helpers.shared_model(load(class_name), "auto")
        ids = model.kneighbors(corpus.queries)[1]

    def answers_as_before():
        return np.array_equal(model.kneighbors(corpus.queries)[1], ids)

    findings = {"compilations": len(recorder.buffer), "ids": ids.tolist()}
    if "fork" in multiprocessing.get_all_start_methods():
        findings["fork"] = exit_code_in_a_fork(answers_as_before)
    interrupt(lambda: model.kneighbors(corpus.X, 100))
    findings["same after interrupt"] = answers_as_before()
    findings["cores"] = cores_used(lambda: model.set_params(n_jobs=1).fit(corpus.X).kneighbors())
    return findings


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


def cores_used(work):
    """Return processor time over elapsed time. A busy machine can only lower it."""
    processor, elapsed = time.process_time(), time.perf_counter()
    work()
    return (time.process_time() - processor) / (time.perf_counter() - elapsed)


if __name__ == "__main__":
    print(json.dumps({"cold": cold, "warm": warm}[sys.argv[1]](sys.argv[2])))
