"""Where commands compute: on threads, or on a running cluster."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import dask

from daskrp._core.warn import warn
from daskrp.cluster.connection import TIMEOUT, configured_address, connect, timeout_seconds

# The options that say how to connect never reach a command, and so stay out of its provenance. They wait in
# click's context, under these names.
_FILE = "daskrp.scheduler-file"
_TLS = {
    "tls_ca_file": "distributed.comm.tls.ca-file",
    "tls_cert": "distributed.comm.tls.client.cert",
    "tls_key": "distributed.comm.tls.client.key",
}


def set_aside(context: click.Context, option: click.Parameter, path: str | None) -> None:
    """Keep the value of --scheduler-file or a TLS option for `choose` and `connecting`."""
    if path is not None:
        context.meta[_TLS.get(str(option.name), _FILE)] = path


def choose(context: click.Context, option: click.Parameter, address: str | None) -> str | None:
    """Return the address that was typed, or is in the scheduler file, or in Dask's configuration."""
    if path := context.meta.get(_FILE):
        if address is not None:
            raise click.UsageError("Give an address or --scheduler-file, not both", context)
        try:
            address = str(json.loads(Path(path).read_bytes())["address"])
        except (ValueError, KeyError, TypeError) as error:
            raise click.UsageError(
                f"{path} is not a Dask scheduler file: it has no address", context
            ) from error
    if address is None:
        address = configured_address()
    if address == "threads":
        address = None
    if address is None and context.meta.keys() & _TLS.values():
        raise click.UsageError("The TLS options need the address of a scheduler", context)
    return address


@contextmanager
def connecting() -> Iterator[None]:
    """Put the TLS options into Dask's configuration. As in Dask, any of them makes encryption a must."""
    import distributed  # noqa: F401  # its defaults must be in the configuration before that is changed

    context = click.get_current_context(silent=True)
    tls = {key: context.meta[key] for key in _TLS.values() if context and key in context.meta}
    if _TLS["tls_cert"] in tls:  # a configured key belongs to the configured certificate
        tls.setdefault(_TLS["tls_key"], None)
    required = {"distributed.comm.require-encryption": True} if tls else {}
    logging.disable(logging.CRITICAL)  # Dask would log, with tracebacks, the failures that it then raises
    try:
        with dask.config.set(tls | required):
            yield
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def computing_on(address: str | None) -> Iterator[None]:
    """Make the scheduler at `address` the active one or, without an address, this process's threads."""
    if address is None:
        with dask.config.set(scheduler="threads"):
            yield
        return
    from distributed import KilledWorker  # slow to import, and not needed without a cluster
    from distributed.client import FutureCancelledError

    with (
        connecting(),
        dask.config.set({TIMEOUT: timeout_seconds()}),
        connect(address, timeout_seconds(), name="daskrp") as client,
    ):
        if not client.nthreads():
            warn(f"the Dask scheduler at {address} has no workers yet; waiting")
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
