"""What the active scheduler has to work with."""

import contextlib
from dataclasses import dataclass
from typing import Any

import dask
import dask.local
import dask.multiprocessing
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta

from daskrp._core import machine
from daskrp.engine.distributed import Cluster


def active(lazy: bool) -> Any:
    """Return Dask's scheduler function for a Dask array. Other arrays are in this process, and stay here."""
    return (get_scheduler() if lazy else None) or dask.threaded.get


@dataclass(frozen=True)
class Capacity:
    """What the scheduler has at this moment. It steers caching, warnings and task counts, never answers."""

    threads: int
    free: float  # bytes in all
    worker_threads: int  # of the worker with the least memory per thread
    worker_memory: float  # of the same worker; 0 if it has no limit
    local: bool = False  # as opposed to a distributed one

    @classmethod
    def of(cls, get: Any) -> "Capacity":
        """Ask the scheduler that a Dask scheduler function stands for."""
        (total, available), cluster = machine.memory(), Cluster.of(get)
        if cluster is None:
            threads = 1 if get is dask.local.get_sync else dask.config.get("num_workers", 0) or CPU_COUNT
            # A pool of processes keeps nothing between computes.
            return cls(threads, 0 if get is dask.multiprocessing.get else available, threads, 0, local=True)
        with cluster.connected():
            workers = _ask(cluster.client).values()
        limits = [(worker["memory_limit"] or 0, worker["nthreads"]) for worker in workers]
        memory, threads = min(limits, key=lambda pair: (pair[0] or np.inf) / pair[1], default=(0, 1))
        # Workers start to spill at 60% of their limit.
        free = sum(
            0.6 * (worker["memory_limit"] or available / len(limits)) - worker["metrics"]["memory"]
            for worker in workers
        )
        if _is_here(cluster.client):  # Dask may have shared out the host's memory, and not the job's
            free, memory = min(free, available), min(memory, total)
        # A cluster that has no workers yet should be offered enough tasks to scale up for.
        return cls(sum(threads for _, threads in limits) or 16, max(0.0, free), threads, memory)


def _is_here(client: Any) -> bool:
    """Tell whether the workers are this process or its children, which share its limits."""
    from distributed import LocalCluster  # slow to import, and not needed without a cluster

    return isinstance(client.cluster, LocalCluster)


def _ask(client: Any) -> dict[str, Any]:
    """Return the scheduler's record of each worker, by address, after checking that all have daskrp."""

    def has_daskrp() -> bool:  # nested, so that it is sent by value and needs no daskrp to run
        import importlib.util

        return importlib.util.find_spec("daskrp") is not None

    seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    address = getattr(client.scheduler, "address", None) or getattr(client.cluster, "scheduler_address", None)
    try:
        if client.scheduler is None:
            raise OSError("the client has lost its connection")
        identity = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=seconds)
    except OSError as error:
        raise OSError(
            f"the Dask scheduler{f' at {address}' if address else ''} did not answer within {seconds:g} s; "
            "check that it is running, and connect a new Client"
        ) from error

    found = {}
    with contextlib.suppress(OSError):  # a worker that is dying or stalled is the scheduler's business
        found = client.run(has_daskrp, on_error="ignore", callback_timeout=seconds)
    if missing := sorted(worker for worker, has in found.items() if not has):
        raise ValueError(f"daskrp is not installed on the worker at {', '.join(missing)}; install it there")
    on_scheduler = True  # it unpickles every graph
    with contextlib.suppress(OSError, ValueError):  # it may be set to run no functions
        on_scheduler = client.run_on_scheduler(has_daskrp, callback_timeout=seconds)
    if not on_scheduler:
        raise ValueError(f"daskrp is not installed on the scheduler at {address}; install it there")
    workers: dict[str, Any] = identity["workers"]
    return workers
