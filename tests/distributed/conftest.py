"""Clusters on this machine's loopback address."""

import contextlib
import logging

import pytest
from distributed import Client, LocalCluster


@contextlib.contextmanager
def two_workers(processes):
    """The client of a local cluster. It talks TCP, so even one process serialises everything."""
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": 0,
        "silence_logs": logging.CRITICAL,
    }
    with (
        LocalCluster(processes=processes, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def cluster():
    """A client of two workers in this process, which the tests share."""
    with two_workers(processes=False) as client:
        yield client


@pytest.fixture
def processes():
    """A client of two worker processes, which a test may kill."""
    with two_workers(processes=True) as client:
        yield client


@pytest.fixture(params=["local", "cluster"])
def client(request):
    """Run a test without a client, and with one."""
    return request.getfixturevalue("cluster") if request.param == "cluster" else None
