"""deploy/local.py and deploy/certificates.py."""

import json
import re
import socket
import stat
import sys
from types import SimpleNamespace

import psutil
import pytest

from tests.service.deployments import (
    DEPLOY,
    ROOT,
    address_in,
    alive,
    assert_serves,
    family,
    free_ports,
    local,
    ports,
    run,
    running,
    status,
    succeeds,
)


def script(action, state, *options):
    return run(sys.executable, DEPLOY / "local.py", action, "--state", state, *options)


def recorded(state):
    return [psutil.Process(pid) for pid, _ in json.loads((state / "processes.json").read_text())]


def refusal(done):
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1), done.stderr
    return done.stderr


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    state = tmp_path_factory.mktemp("local") / "l'état $HOME"
    with local(state, "--workers=2", "--threads=2", "--memory-limit=1GB") as printed:
        dashboard = int(re.search(r"http://localhost:(\d+)/status", printed)[1])
        yield SimpleNamespace(state=state, printed=printed, dashboard=dashboard)


def test_the_printed_line_is_all_that_a_client_needs(started):
    (export,) = re.findall("export .*", started.printed)
    plain = "python -c 'from distributed import Client; print(len(Client().nthreads()))'"
    workers, report = succeeds("bash", "-ec", f"{export}; {plain}; daskrp check --json").splitlines()
    assert (workers, json.loads(report)["ok"]) == ("2", True)


def test_it_computes(started):
    report = assert_serves(address_in(started.state / "scheduler.json"), started.state / "tls", 2)
    assert (report.threads, report.memory) == (4, 2 * 10**9)


def test_every_socket_is_on_loopback(started):
    processes = {each for process in recorded(started.state) for each in family(process.pid)}
    assert len(ports(processes)) == 2 + 2 * 3  # TLS and HTTP, and for each worker its nanny as well


def test_http_gives_only_the_dashboard(started):
    assert [status(started.dashboard, path) for path in ("/health", "/status")] == [200, 200]
    for path in ("/info/main/logs.html", "/json/identity.json", "/metrics", "/api/v1/get_workers"):
        assert status(started.dashboard, path) == 404


def test_keys_are_private(started):
    files = list((started.state / "tls").iterdir())
    assert {stat.S_IMODE(file.stat().st_mode) for file in files} == {0o600}
    assert stat.S_IMODE((started.state / "tls").stat().st_mode) == 0o700
    keys = {file.name for file in files if "PRIVATE KEY" in file.read_text()}
    assert keys == {"scheduler.key", "worker.key", "client.key"}
    assert succeeds("git", "check-ignore", *keys, cwd=ROOT).split() == list(keys)


def test_a_second_start_is_refused(started):
    before = recorded(started.state)
    assert "already running" in refusal(script("start", started.state, "--port=0"))
    assert recorded(started.state) == before
    assert all(map(alive, before))


def test_stop_ends_even_a_stalled_worker_whose_nanny_died(tmp_path):
    with local(tmp_path, "--workers=1", "--no-dashboard"):
        processes = recorded(tmp_path)
        nanny = processes[1]
        assert len(processes) > 2
        for child in nanny.children():
            child.suspend()
        nanny.kill()
    assert not any(map(alive, processes))
    assert not list(tmp_path.glob("**/*.key"))
    assert "No cluster is running" in script("stop", tmp_path).stdout


def test_stop_spares_a_process_that_has_got_the_same_id(tmp_path):
    with running("sleep", 100, start_new_session=True) as other:
        started = psutil.Process(other.pid).create_time()
        (tmp_path / "processes.json").write_text(json.dumps([[other.pid, started - 60]]))
        assert "No cluster is running" in script("stop", tmp_path).stdout
        assert other.poll() is None
        (tmp_path / "processes.json").write_text(json.dumps([[other.pid, started]]))
        assert "Stopped" in script("stop", tmp_path).stdout
        assert other.poll() is not None


def test_the_current_folder_hides_no_package(tmp_path, monkeypatch):
    (tmp_path / "distributed.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    with local(tmp_path / "state", "--workers=0") as printed:
        assert "with 0 workers" in printed


def test_a_busy_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        assert f"port {port} is busy" in refusal(script("start", tmp_path, "--port", port))


def test_a_failed_start_says_why_and_leaves_nothing(tmp_path):
    (port,) = free_ports(1)
    done = script("start", tmp_path, "--port", port, "--no-dashboard", "--memory-limit=lots")
    assert "the worker did not start: ValueError: Could not interpret 'lots'" in refusal(done)
    socket.create_server(("127.0.0.1", port)).close()
    assert not list(tmp_path.glob("**/*.key"))


def test_certificates_are_never_replaced(tmp_path):
    make = sys.executable, DEPLOY / "certificates.py", tmp_path / "tls"
    succeeds(*make)
    before = {file: file.read_bytes() for file in (tmp_path / "tls").iterdir()}
    succeeds(*make)
    assert "in the way" in refusal(script("start", tmp_path, "--port=0"))
    script("stop", tmp_path)
    assert {file: file.read_bytes() for file in before} == before
    (tmp_path / "tls" / "worker.key").unlink()
    assert "lacks worker.key" in refusal(run(*make))
