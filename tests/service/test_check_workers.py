"""`check` on real processes that are each unfit in their own way."""

import contextlib
import json
import sys

import dask.array as da
import psutil
import pytest
from distributed import Client

import daskrp as rp
from tests.service.deployments import (
    PATIENCE,
    address_in,
    daskrp,
    environment,
    running,
    until,
)

# What each process does before it starts.
WITHOUT = "import sys; sys.modules['daskrp'] = None"
WORKERS = {
    "sound": "",
    "without": WITHOUT,
    "other version": r"import daskrp; daskrp.__version__ = '0.0\x1b[2J[bold]'",
    "other entries": "import daskrp.maps.entries as e; f = e.ndtri; e.ndtri = lambda u: f(u.astype('f4'))",
}
LOOPBACK = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]


def dask_after(code, *arguments, **env):
    command = sys.executable, "-c", f"{code}\nfrom dask.__main__ import main; main()"
    return running(*command, *arguments, *LOOPBACK, env=environment(**env))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The client of a scheduler that has no daskrp, and the workers' processes by name."""
    file = tmp_path_factory.mktemp("unfit") / "s.json"
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask_after(WITHOUT, "scheduler", "--port=0", "--scheduler-file", file))
        worker = "worker", until(lambda: address_in(file)), "--no-nanny", "--nthreads=1", "--name"
        processes = {
            name: stack.enter_context(dask_after(code, *worker, name, OPENBLAS_NUM_THREADS=2))
            for name, code in WORKERS.items()
        }
        client = stack.enter_context(Client(address_in(file)))
        client.wait_for_workers(len(WORKERS), PATIENCE)
        yield client, processes


def about(report, name):
    (worker,) = (worker for worker in report.workers if worker.name == name)
    return worker, " ".join(problem for problem in report.problems if f"{worker.address} " in problem)


def test_each_fault_is_named_with_its_worker(cluster):
    report = rp.check(timeout=PATIENCE)
    assert (report.ok, len(report.problems), report.threads) == (False, 4, 4)
    assert report.problems[0].startswith("the scheduler cannot import daskrp")
    worker, problem = about(report, "sound")
    assert (worker.same_maps, worker.blas_threads, problem) == (
        True,
        min(2, len(psutil.Process().cpu_affinity())),
        "",
    )
    worker, problem = about(report, "without")
    assert (worker.daskrp, worker.same_maps) == (None, None)
    assert "cannot import daskrp (ModuleNotFoundError" in problem
    assert "has daskrp 0.0" in about(report, "other version")[1]
    worker, problem = about(report, "other entries")
    assert (worker.daskrp, worker.same_maps) == (rp.__version__, False)
    assert "gaussian KhatriRaoMap" in problem
    assert "rademacher" not in problem


def test_the_command_fails_and_shows_text_as_text(cluster):
    check = "check", cluster[0].scheduler.address, "--timeout", PATIENCE
    done = daskrp(*check)
    assert done.exit_code == 1
    assert r"0.0\x1b[2J[bold]" in done.stdout
    assert "DIFFERENT" in done.stdout
    done = daskrp(*check, "--json")
    assert (done.exit_code, json.loads(done.stdout)["ok"]) == (1, False)


def test_a_stalled_worker_does_not_hide_the_others(cluster):
    stalled = psutil.Process(cluster[1]["sound"].pid)
    rp.check(timeout=PATIENCE)  # the imports
    stalled.suspend()
    try:
        report = rp.check(timeout=3)
    finally:
        stalled.resume()
    assert "did not answer within 3 s" in about(report, "sound")[1]
    assert about(report, "other version")[0].same_maps


def test_a_computation_names_a_scheduler_without_daskrp(cluster):
    client, processes = cluster
    processes["without"].kill()
    until(lambda: len(client.nthreads()) == len(WORKERS) - 1)
    with pytest.raises(ValueError, match=f"not installed on the scheduler at {client.scheduler.address}"):
        rp.svd(da.ones((20, 10), chunks=5), 2)
