"""Making sure that a cluster answers, and that its workers make the same maps as the client."""

import contextlib
from typing import Any

import dask
from dask.utils import parse_timedelta

from daskrp.maps import entries


def ask(client: Any) -> dict[str, Any]:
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


def check_maps(version: int) -> None:
    """In a task, refuse to go on if the client's `version` of the maps is not the one here."""
    if version != entries.VERSION:
        from distributed import get_worker

        raise ValueError(
            f"the worker at {get_worker().address} has version {entries.VERSION} of the random maps, and the "
            f"client has version {version}; install the same daskrp on both"
        )
