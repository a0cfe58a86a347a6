"""A Dask cluster with TLS on this machine's loopback interface: python deploy/local.py start, and stop."""

import fcntl
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import certificates
import click
import dask
import psutil
import yaml
from dask.system import CPU_COUNT

from daskrp._core.machine import memory

HOST = "127.0.0.1"
SETTINGS = Path(__file__).resolve().with_name("dask.yaml")


class Cluster:
    """The processes and files of the cluster whose state is in one folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.tls = folder / "tls"
        self.config = folder / "client.yaml"
        self.scheduler_file = folder / "scheduler.json"
        self._record = folder / "processes.json"
        keys = [self.tls / name for name in certificates.FILES]
        self.files = [*keys, self.config, self.scheduler_file, self._record]  # they end with the cluster
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other starts and stops out, and report failures of the surroundings in one line."""
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with open(self.folder / "lock", "w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                yield
        except OSError as error:
            raise click.ClickException(str(error)) from error

    def processes(self) -> list[psutil.Process]:
        """Return the recorded processes that still run, and their descendants, oldest first."""
        found = []
        for pid, started in json.loads(self._record.read_text()) if self._record.exists() else []:
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                process = psutil.Process(pid)
                # Ids are reused. The slack is for the system's idea of when it booted, which drifts.
                if abs(process.create_time() - started) < 2:
                    found += [process, *process.children(recursive=True)]
        return list(filter(alive, dict.fromkeys(found)))

    def record(self, *new: psutil.Process) -> None:
        draft = self._record.with_suffix(".new")
        draft.write_text(json.dumps([(p.pid, p.create_time()) for p in (*self.processes(), *new)]))
        draft.replace(self._record)

    def launch(self, role: str, *arguments: object) -> None:
        """Run `dask ROLE ARGUMENTS` in the background, apart from this terminal."""
        tls = {"ca-file": "ca.pem", "cert": f"{role}.pem", "key": f"{role}.key"}
        command = [
            sys.executable,
            "-P",  # or the current folder, such as a clone, would hide the installed packages
            "-m",
            "dask",
            role,
            *map(str, arguments),
            "--protocol=tls",
            f"--host={HOST}",
        ]
        command += [f"--tls-{option}={self.tls / name}" for option, name in tls.items()]
        with open(self.folder / f"{role}.log", "wb") as log:
            self._children[role] = subprocess.Popen(
                command,
                env=os.environ | {"DASK_CONFIG": str(SETTINGS)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.record(psutil.Process(self._children[role].pid))

    def wait(self, ready: Callable[[], Any], deadline: float) -> Any:
        """Return the first true value of `ready()`, unless a process ends or time runs out."""
        while not (value := ready()):
            for role, child in self._children.items():
                if child.poll() is not None:
                    log = self.folder / f"{role}.log"
                    last = log.read_text(errors="replace").strip().rpartition("\n")[2]
                    raise OSError(f"the {role} did not start: {last} (see {log})")
            if time.monotonic() > deadline:
                raise OSError(
                    f"the cluster was not ready in time; see the logs in {self.folder}, or raise --timeout"
                )
            time.sleep(0.1)
        return value

    def identity(self) -> Any:
        with suppress(FileNotFoundError, ValueError):  # not written yet, or only in part
            return json.loads(self.scheduler_file.read_text())

    def connect(self, address: str) -> Any:
        """Write the clients' settings, and try them."""
        from distributed import Client  # slow to import, and not needed to stop or to refuse

        settings = certificates.client_settings(self.tls, address)
        self.config.write_text(yaml.safe_dump(settings))
        dask.config.update(dask.config.config, settings)
        return Client()

    def clear(self) -> None:
        """End the processes, politely at first, and remove the keys and the address. The logs stay."""
        processes = self.processes()
        # Nannies go before the scheduler and take their workers along, where they would restart a killed one.
        for process in reversed([p for p in processes if leads(p)]):
            end([process], signal.SIGTERM)
        end(processes, signal.SIGKILL)
        if self._record.exists():
            for file in self.files:
                file.unlink(missing_ok=True)


def alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def leads(process: psutil.Process) -> bool:
    with suppress(ProcessLookupError):
        return bool(os.getsid(process.pid) == process.pid)
    return False


def end(processes: list[psutil.Process], how: signal.Signals) -> None:
    """Signal the processes, and give them up to five seconds to go."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(how)
    deadline = time.monotonic() + 5
    while any(map(alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)


state = click.option(
    "--state",
    "cluster",
    metavar="FOLDER",
    default=Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state", "daskrp"),
    show_default=True,
    callback=lambda context, option, folder: Cluster(Path(folder).expanduser().resolve()),
    help="Where the keys, logs and process ids go. Each cluster needs its own.",
)
PORT = click.IntRange(0, 65535)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
def main() -> None:
    """A Dask cluster with TLS, which listens on this machine's loopback interface only."""


@main.command(context_settings={"show_default": True})
@state
@click.option("--workers", type=click.IntRange(0), default=min(4, CPU_COUNT), help="Worker processes.")
@click.option("--threads", type=click.IntRange(1), help="For each worker.  [default: its share of the cores]")
@click.option(
    "--memory-limit", metavar="SIZE", help="For each worker, as in 4GB.  [default: its share of 75%]"
)
@click.option("--port", type=PORT, default=8786, help="The scheduler's port; 0 takes a free one.")
@click.option("--dashboard-port", type=PORT, default=8787, help="If it is 0 or busy, a free one is taken.")
@click.option("--dashboard/--no-dashboard", default=True, help="Any user of this machine can look at it.")
@click.option("--timeout", type=click.FloatRange(0), default=120, help="Seconds to wait for the cluster.")
def start(
    cluster: Cluster,
    workers: int,
    threads: int | None,
    memory_limit: str | None,
    port: int,
    dashboard_port: int,
    dashboard: bool,
    timeout: float,
) -> None:
    """Start the cluster, wait for its workers, and say how to connect."""
    deadline = time.monotonic() + timeout
    with cluster.locked():
        if cluster.processes():
            raise OSError(
                f"a cluster is already running from {cluster.folder}; stop it, or give another --state"
            )
        try:
            socket.create_server((HOST, port)).close()
        except OSError as error:
            raise OSError(
                f"port {port} is busy or not allowed; give another --port, or 0 for a free one"
            ) from error
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        cluster.clear()  # what a crash has left
        if taken := next(filter(Path.exists, cluster.files), None):
            raise OSError(f"{taken} is not from this script, and is in the way; give another --state")
        try:
            cluster.record()
            certificates.ensure(cluster.tls)
            cluster.launch(
                "scheduler",
                f"--port={port}",
                f"--scheduler-file={cluster.scheduler_file}",
                # Even without a dashboard Dask serves HTTP, by default on every interface.
                f"--dashboard-address={HOST}:{dashboard_port if dashboard else 0}",
                "--dashboard" if dashboard else "--no-dashboard",
            )
            identity = cluster.wait(cluster.identity, deadline)
            if workers:
                cluster.launch(
                    "worker",
                    identity["address"],
                    f"--nworkers={workers}",
                    f"--nthreads={threads or max(1, CPU_COUNT // workers)}",
                    f"--memory-limit={memory_limit or int(0.75 * memory().total / workers)}",
                    f"--local-directory={cluster.folder}",
                    f"--dashboard-address={HOST}:0",
                    "--no-dashboard",
                )
            with cluster.connect(identity["address"]) as client:
                cluster.wait(lambda: len(client.nthreads()) >= workers, deadline)
            cluster.record()  # now with the nannies' children, in case they outlive it
        except BaseException:
            cluster.clear()
            raise

    click.echo(f"scheduler  {identity['address']}, with {workers} worker{'s' * (workers != 1)}")
    if dashboard:
        click.echo(f"dashboard  http://localhost:{identity['services']['dashboard']}/status")
    click.echo("\nAfter this line, Client() and the daskrp command use the cluster:\n")
    click.echo(f"    export DASK_CONFIG={shlex.quote(str(cluster.config))}\n")
    click.echo(
        f"To stop it: {shlex.join([sys.executable, __file__, 'stop', '--state', str(cluster.folder)])}"
    )


@main.command()
@state
def stop(cluster: Cluster) -> None:
    """Stop the cluster, and remove its keys."""
    running = False
    if cluster.folder.is_dir():
        with cluster.locked():
            running = bool(cluster.processes())
            cluster.clear()
    click.echo("Stopped." if running else f"No cluster is running from {cluster.folder}.")


if __name__ == "__main__":
    main()
