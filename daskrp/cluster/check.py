"""Checking that a cluster is fit to run daskrp."""

import asyncio
import inspect
import ipaddress
import json
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any, TypeAlias
from urllib.parse import urlsplit

import numpy as np

from daskrp._core.checks import byte_size
from daskrp._core.display import in_columns, printable
from daskrp.cluster import facts
from daskrp.cluster.connection import connect, locate, timeout_seconds

Facts: TypeAlias = dict[str, Any]  # of a process that could not be asked, only "silent" with the reason


@dataclass(frozen=True)
class Worker:
    """One worker in a `Report`. What could not be found out is None, as is `memory` without a limit."""

    address: str
    name: str
    threads: int
    memory: int | None
    blas_threads: int | None
    daskrp: str | None
    same_maps: bool | None


@dataclass(frozen=True, repr=False)
class Report:
    """What `check` found. It prints as a table, and is true if it is `ok`.

    Attributes
    ----------
    address : str
    encrypted : bool or None
        Whether the links to the scheduler and to all workers are. None if the scheduler was not reached.
    workers : tuple
        Each has `address`, `name`, `threads`, `memory`, `blas_threads`, `daskrp` (its version), `same_maps`.
    problems : tuple of str
        What would make a computation fail, wait, or give a wrong answer.
    warnings : tuple of str
        What is unwise, and still works.
    """

    address: str
    encrypted: bool | None = None
    workers: tuple[Worker, ...] = ()
    problems: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether there are no problems."""
        return not self.problems

    @property
    def threads(self) -> int:
        """The threads of all workers."""
        return sum(worker.threads for worker in self.workers)

    @property
    def memory(self) -> int | None:
        """The sum of the workers' memory limits in bytes, or None if a worker has no limit."""
        limits = [worker.memory for worker in self.workers]
        return None if None in limits else sum(filter(None, limits))

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        link = {True: "encrypted", False: "not encrypted", None: "not reached"}[self.encrypted]
        lines = [printable(f"scheduler {self.address}, {link}")]
        if self.workers:
            lines += ["", *self._table(), ""]
        lines += [printable(f"warning: {text}") for text in self.warnings]
        lines += [printable(f"problem: {text}") for text in self.problems] or ["ok"]
        return "\n".join(lines)

    def _table(self) -> list[str]:
        def size(limit: int | None) -> str:
            return byte_size(limit) if limit else "no limit"

        maps = {True: "same", False: "DIFFERENT", None: None}
        rows: list[tuple[object, ...]] = [
            ("worker", "threads", "memory", "BLAS threads", "daskrp", "maps"),
            *(
                (w.address, w.threads, size(w.memory), w.blas_threads, w.daskrp, maps[w.same_maps])
                for w in self.workers
            ),
            (f"{len(self.workers)} in all", self.threads, size(self.memory), "", "", ""),
        ]
        return in_columns(["-" if cell is None else cell for cell in row] for row in rows)


def check(cluster: Any = None, *, security: Any = None, timeout: float | str | None = None) -> Report:
    """Find out whether a Dask cluster can run daskrp, and what it has to offer.

    The scheduler and every worker must have this version of daskrp, and of Python. Each makes a small map
    of every kind, and its entries must be those that are made here. The check has a connection of its own,
    which does not become the default, and submits no tasks.

    Parameters
    ----------
    cluster : str, Client or cluster, optional
        By default the current client or, without one, the ``scheduler-address`` in Dask's configuration.
    security : distributed.Security, optional
        The TLS settings, by default those of the client or of Dask's configuration.
    timeout : float or str, optional
        Seconds to wait for the connection, and then for the answers. By default 10 and 30, unless Dask's
        ``distributed.comm.timeouts.connect`` has been set.

    Returns
    -------
    Report
        With `ok`, `problems`, `warnings`, `encrypted`, `threads`, `memory` and `workers`. A scheduler that
        cannot be reached is one of the problems, and not an exception.

    Examples
    --------
    >>> from distributed import LocalCluster
    >>> loopback = dict(protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0")
    >>> with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback) as cluster:
    ...     report = check(cluster)
    >>> report.ok, report.threads, report.workers[0].same_maps
    (True, 2, True)
    """
    from distributed.versions import VersionMismatchWarning  # slow to import

    connecting = timeout_seconds(timeout)
    answering = timeout_seconds(timeout, default=30)  # a first import can be slow
    address, security = locate(cluster, security)
    try:
        with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):  # the report says it
            client = connect(address, connecting, security, name="daskrp-check", set_as_default=False)
        with closing(client):
            scheduler, workers = client.sync(_ask_all, client, answering)
            address = client.scheduler.address
    except (OSError, ValueError) as error:
        return Report(address, problems=(str(error) or f"the scheduler at {address} stopped answering",))

    here = json.loads(facts.facts())
    processes = {"the scheduler": scheduler} | {f"the worker at {at}": said for at, said in workers.items()}
    problems = [f"{who} {fault}" for who, said in processes.items() if (fault := _fault(said, here))]
    if not workers:
        problems.append("the scheduler has no workers; start some, or scale the cluster up")
    doubts = [f"{who} {doubt}" for who, said in processes.items() for doubt in _doubts(said, here)]
    plain = [at for at in (address, *workers) if not at.startswith(("tls://", "wss://"))]
    if exposed := [at for at in plain if not _is_local(at)]:
        doubts.append(f"{exposed[0]} has no TLS, so whoever can reach it can run code on the cluster")
    rows = tuple(
        Worker(
            address=at,
            name=str(said["name"]),
            threads=said["nthreads"],
            memory=said["memory_limit"] or None,
            blas_threads=said.get("blas_threads"),
            daskrp=said.get("daskrp"),
            same_maps=not _other_maps(said, here) if "fingerprints" in said else None,
        )
        for at, said in workers.items()
    )
    return Report(address, not plain, rows, tuple(problems), tuple(doubts))


async def _ask_all(client: Any, seconds: float) -> tuple[Facts, dict[str, Facts]]:
    """Return the facts of the scheduler, and of each worker by its address. All have `seconds` to answer."""
    # Like a task, the call runs in a thread: importing daskrp must not hold up a worker's heartbeat.
    call = (asyncio.to_thread, eval, "exec(text, names := {}) or names['facts']()")
    text = {"text": inspect.getsource(facts)}

    async def ask(worker: str | None) -> Facts:
        try:
            async with asyncio.timeout(seconds):
                if worker is None:
                    return dict(json.loads(await client.run_on_scheduler(*call, text)))
                if worker not in (answers := await client.run(*call, text, workers=[worker])):
                    return {"silent": "left the cluster"}
                return dict(json.loads(answers[worker]))
        except TimeoutError:
            return {"silent": f"did not answer within {seconds:g} s"}
        except Exception as error:
            return {"silent": f"could not be asked ({type(error).__name__}: {error})"}

    workers = (await asyncio.wait_for(client.scheduler.identity(n_workers=-1), seconds))["workers"]
    addresses = sorted(workers)
    scheduler, *answers = await asyncio.gather(*map(ask, [None, *addresses]))
    return scheduler, {at: workers[at] | said for at, said in zip(addresses, answers, strict=True)}


def _fault(there: Facts, here: Facts) -> str | None:
    """Say what makes a process unfit, if anything does."""
    advice = f"install daskrp {here['daskrp']} there, from the same source as here"
    if "silent" in there:
        return str(there["silent"])
    if "daskrp" not in there:
        return f"cannot import daskrp ({there['error']}); {advice}"
    if there["daskrp"] != here["daskrp"]:  # tasks name private functions, which any release may change
        return f"has daskrp {there['daskrp']}; {advice}"
    if "error" in there:
        return f"cannot make the random maps ({there['error']}); {advice}"
    if other := _other_maps(there, here):
        return f"makes other random maps than this process ({', '.join(other)}); {advice}"
    if there["python"].split(".")[:2] != here["python"].split(".")[:2]:
        return f"has Python {there['python']}, and cannot run the code of this Python {here['python']}"
    return None


def _other_maps(there: Facts, here: Facts) -> list[str]:
    """Return the kinds of map that differ by more than the rounding of another processor or SciPy."""
    if there["maps"] != here["maps"]:
        return [f"version {there['maps']}, not {here['maps']}"]
    theirs = there["fingerprints"]
    return [
        kind
        for kind, ours in here["fingerprints"].items()
        if np.shape(theirs.get(kind)) != np.shape(ours) or not np.allclose(theirs[kind], ours, 0, 1e-10)
    ]


def _doubts(there: Facts, here: Facts) -> Iterator[str]:
    if there.get("dask", here["dask"]) != here["dask"]:
        yield f"has Dask {there['dask']}, and this process has {here['dask']}; they should be the same"
    if not there.get("memory_limit", True):
        yield "has no memory limit, so it will not spill or pause before it runs out; give it --memory-limit"


def _is_local(address: str) -> bool:
    host = urlsplit(address).hostname or ""
    try:
        return (
            address.startswith("inproc://") or host == "localhost" or ipaddress.ip_address(host).is_loopback
        )
    except ValueError:
        return False
