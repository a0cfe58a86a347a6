"""These tests start real schedulers and workers, on loopback, so they are slow and are run apart."""

import gc

import pytest

from tests.service.faults import Gate, Processes


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster")) as cluster, cluster.connect() as cluster.client:
        yield cluster


@pytest.fixture
def pair(processes):
    """A cluster of two workers, whose `client` is the active scheduler for the rest of the module."""
    processes.scale(2)
    return processes


@pytest.fixture
def gate(tmp_path):
    gate = Gate(tmp_path / "gate")
    gate.folder.mkdir()
    yield gate
    gate.open()


@pytest.fixture
def no_gc():
    """Leave only reference counts to free things, as the collector may not run for hours."""
    gc.collect()
    gc.disable()
    yield
    gc.enable()
