"""Running the files in deploy/ as their users do, on the loopback interface."""

import contextlib
import http.client
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
from click.testing import CliRunner
from distributed import Client, Security

import daskrp as rp
from daskrp.cli import main

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
PATIENCE = 90  # seconds; nothing waits this long unless a test is about to fail


def environment(**more):
    """Return this process's environment with our tools first, and no settings for Dask, Jupyter or BLAS."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not (name.startswith(("DASK_", "JUPYTER_")) or name.endswith("_NUM_THREADS"))
    }
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return kept | {"PATH": path} | {name: str(value) for name, value in more.items()}


def run(*command, env=None, **options):
    return subprocess.run(
        list(map(str, command)),
        env=env or environment(),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
        **options,
    )


def succeeds(*command, **options):
    done = run(*command, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def daskrp(*arguments):
    """Run the command in this process."""
    return CliRunner().invoke(main, list(map(str, arguments)), prog_name="daskrp", catch_exceptions=False)


@contextlib.contextmanager
def running(*command, env=None, **options):
    """Yield a process, and afterwards kill it and its descendants."""
    with subprocess.Popen(list(map(str, command)), env=env or environment(), text=True, **options) as process:
        try:
            yield process
        finally:
            for each in family(process.pid) if process.poll() is None else ():
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()


@contextlib.contextmanager
def local(state, *options):
    """Start deploy/local.py, and yield what it printed."""
    script = sys.executable, DEPLOY / "local.py"
    try:
        yield succeeds(*script, "start", "--state", state, "--port=0", "--dashboard-port=0", *options)
    finally:
        succeeds(*script, "stop", "--state", state)


def address_in(scheduler_file):
    return json.loads(scheduler_file.read_text())["address"]


def until(condition):
    """Wait until `condition()` is true, and return it. A port or a file may not be there yet."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(ConnectionError, FileNotFoundError, json.JSONDecodeError):
            if found := condition():
                return found
        time.sleep(0.1)
    raise AssertionError("waited in vain")


def family(pid):
    return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def ports(processes):
    """Return the ports that the processes listen on, after checking that every socket is on loopback."""
    sockets = [each for process in processes for each in process.net_connections("inet")]
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}, sockets
    return {each.laddr.port for each in sockets if each.status == psutil.CONN_LISTEN}


def free_ports(count):
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def status(port, path, **headers):
    """Return the status of an HTTP request."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as server:
        server.request("GET", path, headers=headers)
        return server.getresponse().status


def security(folder):
    files = {"tls_ca_file": "ca.pem", "tls_client_cert": "client.pem", "tls_client_key": "client.key"}
    return Security(**{name: str(folder / file) for name, file in files.items()})


def assert_serves(address, tls, workers):
    """Wait for the workers, check the cluster, and compare an SVD on it with NumPy's. Return the report."""
    x = np.random.default_rng(0).standard_normal((60, 8))
    with Client(address, security=security(tls), timeout=PATIENCE) as client:
        client.wait_for_workers(workers, PATIENCE)
        report = rp.check(timeout=PATIENCE)
        assert (report.problems, report.warnings, report.encrypted) == ((), (), True)
        assert [worker.blas_threads for worker in report.workers] == [1] * workers
        found = rp.svd(da.from_array(x, chunks=(20, 8)), 3).s
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    np.testing.assert_allclose(found, np.linalg.svd(x, compute_uv=False)[:3])
    return report
