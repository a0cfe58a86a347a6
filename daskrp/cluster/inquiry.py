"""Asking the scheduler and each worker for the facts in `probe`."""

import asyncio
import inspect
import json
import warnings
from contextlib import closing
from dataclasses import dataclass
from typing import Any, TypeAlias

from dask.base import get_scheduler

from daskrp.cluster import facts as probe
from daskrp.cluster.connection import configured_address, connect
from daskrp.engine.distributed import Cluster

Facts: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Survey:
    """What each process said. One that could not be asked has only "silent", with the reason."""

    address: str
    scheduler: Facts
    workers: dict[str, Facts]  # by address, each with its "name", "nthreads" and "memory_limit" as well


def locate(cluster: Any, security: Any) -> tuple[str, Any]:
    """Return the address and TLS settings of an address, a client, a cluster, or whichever is in use."""
    if cluster is None:
        active = Cluster.of(get_scheduler())
        if (cluster := active.client if active else configured_address()) is None:
            raise ValueError("no cluster is in use; give a scheduler's address, as in tls://host:8786")
    if isinstance(cluster, str):
        return cluster, security
    if not hasattr(cluster, "scheduler_info"):
        raise TypeError(f"give a scheduler's address, a Client or a cluster, not {type(cluster).__name__}")
    address = getattr(cluster, "scheduler_address", None) or getattr(cluster.scheduler, "address", None)
    if address is None:
        raise ValueError("the client is closed, or has lost its scheduler; give the scheduler's address")
    return address, security or cluster.security


def survey(address: str, security: Any, connecting: float, seconds: float) -> Survey:
    """Ask every process at once, over a connection of our own, and give each `seconds` to answer."""
    from distributed.versions import VersionMismatchWarning  # slow to import

    # Like a task, the probe runs in a thread: importing daskrp must not hold up a worker's heartbeat.
    call = (asyncio.to_thread, eval, "exec(text, names := {}) or names['facts']()")
    text = {"text": inspect.getsource(probe)}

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

    async def ask_all() -> Survey:
        workers = (await asyncio.wait_for(client.scheduler.identity(n_workers=-1), seconds))["workers"]
        scheduler, *answers = await asyncio.gather(*map(ask, [None, *workers]))
        facts = {worker: workers[worker] | said for worker, said in zip(workers, answers, strict=True)}
        return Survey(client.scheduler.address, scheduler, dict(sorted(facts.items())))

    with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):  # the report says it
        client = connect(address, connecting, security, name="daskrp-check", set_as_default=False)
    with closing(client):
        found: Survey = client.sync(ask_all)
    return found
