"""`check` from Python. The command is in tests/cli; faulty workers and TLS are in tests/service."""

import asyncio
import json

import dask
import pytest
from distributed import Client, LocalCluster, default_client
from distributed.comm.inproc import global_manager

import daskrp as rp
from daskrp.cluster import facts
from daskrp.cluster.check import Report, Worker, _doubts, _fault, _is_local
from tests.cluster.support import QUIET, small


@pytest.fixture(scope="module")
def cluster():
    with small(2, threads_per_worker=3, memory_limit="20GB") as cluster:
        yield cluster


def test_every_way_to_name_a_cluster_and_none_changes_the_default(cluster):
    address = cluster.scheduler_address

    async def in_a_notebook():
        return rp.check(address)

    assert rp.check(cluster).ok
    assert rp.check(address.removeprefix("tcp://")).address == address
    assert asyncio.run(in_a_notebook()).ok
    with dask.config.set({"scheduler-address": address}):
        assert rp.check().ok
    with pytest.raises(ValueError, match="No clients found"):
        default_client()
    with pytest.raises(ValueError, match="no cluster is in use"):
        rp.check()
    with Client(address) as client:
        assert rp.check().threads == rp.check(client).threads == 6
        assert default_client() is client
        assert client.submit(abs, -1).result() == 1
    with pytest.raises(ValueError, match="closed"):
        rp.check(client)


def test_a_cluster_inside_this_process(monkeypatch):
    monkeypatch.setattr(global_manager, "_ip", "127.0.0.1")
    with LocalCluster(n_workers=1, memory_limit=0, **QUIET) as cluster, Client(cluster):
        report = rp.check()
    assert (report.ok, report.memory) == (True, None)
    assert ["no memory limit" in warning for warning in report.warnings] == [True]


def test_which_differences_matter():
    here = json.loads(facts.facts())

    def shifted(by):
        return here | {
            "fingerprints": here["fingerprints"]
            | {"DenseMap": [v + by for v in here["fingerprints"]["DenseMap"]]}
        }

    assert _fault(shifted(1e-14), here) is None
    for by in (1e-8, float("nan")):
        assert "other random maps than this process (DenseMap)" in _fault(shifted(by), here)
    assert "(version 0, not 1)" in _fault(here | {"maps": 0}, here)
    assert "has Python 3.9.1" in _fault(here | {"python": "3.9.1"}, here)
    assert _fault(here | {"python": here["python"] + "1", "dask": "2020.1"}, here) is None
    assert "has Dask 2020.1" in next(_doubts(here | {"dask": "2020.1"}, here))
    assert all(map(_is_local, ["tcp://127.0.0.2:1", "tcp://[::1]:1", "tcp://localhost:1"]))
    assert not any(map(_is_local, ["tcp://192.0.2.1:1", "tcp://localhost.example:1"]))


def test_a_process_without_the_sparse_sign_map_makes_other_maps(monkeypatch):
    here = json.loads(facts.facts())
    monkeypatch.delattr("daskrp.maps.SparseSignMap")
    assert "other random maps than this process (SparseSignMap)" in _fault(json.loads(facts.facts()), here)


def test_text_from_other_machines_stays_text():
    text = "<script>[bold]\x1b[2J\nok"
    shown = repr(Report(text, True, (Worker(text, text, 1, 1, 1, text, True),), (text,), (text,)))
    assert shown.count(r"<script>[bold]\x1b[2J\nok") == 5
    assert "\x1b" not in shown


def test_bad_arguments(cluster):
    with pytest.raises(TypeError, match="not int"):
        rp.check(8786)
    with pytest.raises(TypeError, match="Security, not bool"):
        rp.check(cluster.scheduler_address, security=True)
