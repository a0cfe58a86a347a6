"""Finding a scheduler and connecting to it, or saying why not.

Left alone, Dask retries a failed TLS handshake until it times out, and waits for ever on a port that accepts
and then says nothing, as a stalled scheduler does.
"""

import asyncio
import os
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
from dask.base import get_scheduler
from dask.utils import parse_timedelta

from daskrp.engine.distributed import Cluster

TIMEOUT = "distributed.comm.timeouts.connect"
_SETTINGS = "Dask's configuration, as --tls-ca-file, --tls-cert and --tls-key, or as Python's `security`"


def timeout_seconds(timeout: float | str | None = None, default: float = 10) -> float:
    """Return a time-out in seconds. Dask's default of 30 s is long to wait for a mistyped address."""
    if timeout is None:
        timeout = default if dask.config.get(TIMEOUT, "30s") == "30s" else dask.config.get(TIMEOUT)
    try:
        if 0 < (seconds := float(parse_timedelta(timeout))) < 1e9:
            return seconds
    except (AttributeError, LookupError, ValueError):
        pass
    raise ValueError(f"timeout must be a positive number of seconds, or text like '2min', not {timeout!r}")


def configured_address() -> str | None:
    """Return the address that a plain `Client()` would connect to."""
    return dask.config.get("scheduler-address", None) or None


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


def connect(address: str, seconds: float, security: Any = None, **options: Any) -> Any:
    """Return a `Client` of the scheduler at `address`. Without `security`, TLS is as Dask is configured."""
    from distributed import Client, Security, rpc  # slow to import, and not needed without a cluster
    from distributed.comm import CommClosedError
    from distributed.comm.addressing import get_address_host_port
    from distributed.utils import import_term

    if security is None and (loader := dask.config.get("distributed.client.security-loader")):
        security = import_term(loader)({"address": address})
    security = Security(**security) if isinstance(security, dict) else security or Security()
    if not isinstance(security, Security):
        raise TypeError(f"security must be a distributed.Security, not {type(security).__name__}")
    if "://" not in address and security.require_encryption:
        address = f"tls://{address}"
    arguments = _arguments(address, security)
    deadline = time.monotonic() + seconds

    async def identify() -> Any:
        async with rpc(address, connection_args=arguments, timeout=seconds) as peer:
            return (await asyncio.wait_for(peer.identity(), deadline - time.monotonic()))["type"]

    try:
        if address.startswith("tls://"):
            _handshake(address, get_address_host_port(address, strict=True), arguments, deadline)
        with ThreadPoolExecutor(1) as thread:  # this thread may have a running loop, as in Jupyter
            kind = thread.submit(asyncio.run, identify()).result()
        if kind in ("Worker", "Nanny"):
            raise ValueError(f"it is a {kind.lower()}")
        return Client(address, timeout=seconds, security=security, **options)
    except _Refused:
        raise
    except (ValueError, RuntimeError, MemoryError) as error:
        raise ValueError(
            f"{address!r} is not the address of a Dask scheduler, such as tcp://host:8786 ({error})"
        ) from error
    except OSError as error:
        if isinstance(error, CommClosedError) and address.partition("://")[0] in ("tcp", address):
            raise _Refused(
                f"the server at {address} hung up at once, as a scheduler that requires TLS does; connect "
                f"to tls://{address.rpartition('://')[2]}, and give a certificate in {_SETTINGS}"
            ) from error
        raise OSError(
            f"the Dask scheduler at {address} did not answer within {seconds:g} s; "
            "check the address, and that it is running"
        ) from error


class _Refused(ConnectionError):
    """The server is there, and the two sides do not agree on TLS."""


def _arguments(address: str, security: Any) -> dict[str, Any]:
    """Return Dask's arguments for a connection, after checking the TLS settings against the address."""
    tls = security.get_tls_config_for_role("client")
    files = {"CA file": tls["ca_file"], "certificate": tls["cert"], "key": tls["key"]}
    if address.startswith("tcp://") and security.require_encryption:
        raise ValueError(
            f"{address} is not encrypted, and the TLS settings require encryption; use tls://{address[6:]}"
        )
    if address.startswith("tls://") and (lacking := [n for n in ("CA file", "certificate") if not files[n]]):
        raise ValueError(f"{address} needs a TLS {' and '.join(lacking)}; give the client's in {_SETTINGS}")
    # A value of several lines is the file's content.
    paths = {name: value for name, value in files.items() if value and "\n" not in value}
    for name, path in paths.items():
        if not (os.path.isfile(path) and os.access(path, os.R_OK)):
            raise OSError(f"the TLS {name} {path} is missing or cannot be read")
    try:
        return dict(security.get_connection_args("client"))
    except ssl.SSLError as error:
        given = ", ".join(f"{name} {path}" for name, path in paths.items())
        raise ValueError(
            f"the TLS files ({given}) cannot be used{_because(error)}; "
            "they must be in PEM format, and include the key that belongs to the certificate"
        ) from error


def _handshake(address: str, where: tuple[str, int], arguments: dict[str, Any], deadline: float) -> None:
    """Go through TLS up to the first byte from the scheduler, which it sends only to those it admits."""
    while True:
        try:
            plain = socket.create_connection(where, timeout=max(0.01, deadline - time.monotonic()))
            break
        except OSError:  # it may be starting
            if time.monotonic() + 0.1 > deadline:
                raise
            time.sleep(0.1)
    plain.settimeout(max(0.01, deadline - time.monotonic()))
    name = arguments.get("server_hostname")
    with arguments["ssl_context"].wrap_socket(
        plain, server_hostname=name, do_handshake_on_connect=False
    ) as link:
        try:
            link.do_handshake()
            if not link.recv(1):
                raise ConnectionResetError
        except ssl.SSLCertVerificationError as error:
            raise _Refused(
                f"the certificate of the scheduler at {address} is not trusted ({error.verify_message}); "
                "the CA file must be that of this cluster, and its certificates in date"
            ) from error
        except (ssl.SSLError, ConnectionError) as error:
            if getattr(error, "reason", None) in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
                raise _Refused(
                    f"the server at {address} does not speak TLS; check the port or, if the scheduler is "
                    f"not meant to be encrypted, use tcp://{address[6:]} with no TLS settings"
                ) from error
            raise _Refused(
                f"the scheduler at {address} refused this client's certificate{_because(error)}; "
                "it must be signed by this cluster's authority, and in date"
            ) from error


def _because(error: OSError) -> str:
    reason = getattr(error, "reason", None)
    return f" ({reason.lower().replace('_', ' ')})" if reason else ""
