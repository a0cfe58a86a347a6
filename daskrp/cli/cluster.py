"""A cluster on this machine, for commands that start their own."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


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
