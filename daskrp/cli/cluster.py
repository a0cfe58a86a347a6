"""Where commands compute: on threads, on a running cluster, or on one that they start."""

import asyncio
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from dask.utils import parse_timedelta

_TIMEOUT = "distributed.comm.timeouts.connect"


@contextmanager
def computing_on(address: str | None) -> Iterator[None]:
    """Make the scheduler at `address` the active one or, without an address, this process's threads."""
    if address is None:
        with dask.config.set(scheduler="threads"):
            yield
        return
    from distributed import KilledWorker  # slow to import, and not needed without a cluster
    from distributed.client import FutureCancelledError

    # Dask's default of 30 s is long to wait for a mistyped address.
    timeout = "10s" if dask.config.get(_TIMEOUT) == "30s" else dask.config.get(_TIMEOUT)
    with dask.config.set({_TIMEOUT: timeout}), _unlogged(), _connect(address, timeout) as client:
        if not client.nthreads():
            warnings.warn(f"the Dask scheduler at {address} has no workers yet; waiting", stacklevel=1)
        try:
            yield
        except KilledWorker as error:
            raise OSError(
                f"the worker at {error.last_worker.address} died on a task, as did others before it; "
                "if they ran out of memory, give smaller --chunks or use larger workers"
            ) from error
        except FutureCancelledError as error:
            raise OSError(
                f"the Dask scheduler at {address} stopped answering, or cancelled the work"
            ) from error


def _connect(address: str, timeout: str) -> Any:
    from distributed import Client, Security, rpc

    async def identify() -> Any:
        async with rpc(address, connection_args=Security().get_connection_args("client")) as peer:
            return (await peer.identity())["type"]

    # A Client would wait for ever on a port that accepts and then says nothing, as a stalled scheduler does.
    seconds = parse_timedelta(timeout)
    try:
        if (kind := asyncio.run(asyncio.wait_for(identify(), seconds))) in ("Worker", "Nanny"):
            raise ValueError(f"it is a {kind.lower()}")
        return Client(address, timeout=timeout, name="daskrp")
    except (ValueError, RuntimeError, MemoryError) as error:
        raise ValueError(
            f"{address!r} is not the address of a Dask scheduler, such as tcp://host:8786 ({error}); "
            "leave --scheduler out to use this machine's threads"
        ) from error
    except OSError as error:
        raise OSError(
            f"the Dask scheduler at {address} did not answer within {seconds:g} s; "
            "check the address, and that it is running"
        ) from error


@contextmanager
def _unlogged() -> Iterator[None]:
    """Keep Dask from logging, with tracebacks, the failures that it then raises."""
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def local_cluster(workers: int, memory_limit: str = "auto", **options: Any) -> Iterator[Any]:
    """Yield a client of single-threaded worker processes. Every port is on the loopback interface."""
    from distributed import Client, LocalCluster  # slow to import, and not needed for --help

    with (
        LocalCluster(
            **{"n_workers": workers, "threads_per_worker": 1, "memory_limit": memory_limit, **options},
            host="127.0.0.1",
            # Even without a dashboard the scheduler serves HTTP, by default on every interface.
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,  # a heartbeat that races the shutdown logs an error
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
