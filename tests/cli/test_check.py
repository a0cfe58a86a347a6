"""`daskrp check`, and how commands find a scheduler. Faulty workers and TLS are in tests/service."""

import json
import socket
from pathlib import Path

import dask
import pytest

import daskrp as rp
from tests.cli.support import written
from tests.cluster.support import small


@pytest.fixture(scope="module")
def cluster():
    with small(2, threads_per_worker=3, memory_limit="20GB") as cluster:
        yield cluster


@pytest.fixture
def address(cluster):
    return cluster.scheduler_address


def test_a_sound_cluster(daskrp, cluster, address):
    report = daskrp.json("check", address)
    workers = report.pop("workers")
    memory = sum(worker.memory_manager.memory_limit for worker in cluster.workers.values())
    assert report == {
        "ok": True,
        "address": address,
        "encrypted": False,
        "threads": 6,
        "memory": memory,
        "problems": [],
        "warnings": [],
    }
    assert {w["address"] for w in workers} == {w.address for w in cluster.workers.values()}
    assert [(w["threads"], w["daskrp"], w["same_maps"]) for w in workers] == [(3, rp.__version__, True)] * 2
    lines = daskrp("check", address).stdout.splitlines()
    assert (lines[0], lines[-1]) == (f"scheduler {address}, not encrypted", "ok")
    assert lines[-3].split()[:4] == ["2", "in", "all", "6"]


def test_no_workers_is_a_problem(daskrp):
    with small(0) as empty:
        assert not rp.check(empty)
        done = daskrp("check", empty.scheduler_address)
    assert done.exit_code == 1
    assert "problem: the scheduler has no workers" in done.stdout


@pytest.mark.parametrize("listens", [False, True], ids=["refusing", "silent"])
def test_a_scheduler_that_does_not_answer(daskrp, listens):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listens:
            server.listen()
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        assert f"{address} did not answer within 0.2 s" in daskrp.error("check", address, "--timeout", 0.2)
        done = daskrp("check", address, "--timeout", "200ms", "--json")
    assert (done.exit_code, json.loads(done.stdout)["ok"]) == (1, False)


def test_bad_arguments(daskrp, cluster, address):
    assert "Missing argument 'ADDRESS'" in daskrp.error("check", code=2)
    for wrong in ("", "127.0.0.1", "tcp://127.0.0.1:port", "ftp://127.0.0.1:1"):
        assert "is not the address of a Dask scheduler" in daskrp.error("check", wrong)
    assert "it is a worker" in daskrp.error("check", cluster.workers[0].address)
    assert "needs a TLS CA file and certificate" in daskrp.error("check", address.replace("tcp", "tls"))
    for wrong in ("0", "-1", "soon", "nan", "inf", ""):
        assert "timeout must be a positive number" in daskrp.error("check", address, "--timeout", wrong)


@pytest.mark.usefixtures("tas")
def test_commands_find_the_scheduler_as_dask_does(daskrp, cluster, address):
    def uses_cluster(*arguments):
        before = cluster.scheduler.n_tasks
        daskrp.json("svd", "tas.nc", "-r", 2, "-o", "out.nc", "--overwrite", *arguments)
        assert "scheduler" not in str(written("out.nc").attrs)
        return cluster.scheduler.n_tasks > before

    Path("s.json").write_text(json.dumps({"address": address}))
    assert uses_cluster("--scheduler-file", "s.json")
    assert not uses_cluster()
    with dask.config.set({"scheduler-address": address}):
        assert uses_cluster()
        assert not uses_cluster("--scheduler", "threads")

    svd = "svd", "tas.nc", "-r", 2
    assert "not both" in daskrp.error(*svd, "--scheduler", address, "--scheduler-file", "s.json", code=2)
    assert "not a Dask scheduler file" in daskrp.error(*svd, "--scheduler-file", "tas.nc", code=2)
    assert "need the address of a scheduler" in daskrp.error(*svd, "--tls-cert", "s.json", code=2)
    assert "'no.pem' does not exist" in daskrp.error(
        *svd, "--scheduler", address, "--tls-key", "no.pem", code=2
    )
