"""A cluster on this machine, for the demo, the benchmarks and the tests."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from daskrp._core import machine


@contextmanager
def local_cluster(workers: int, memory_limit: str | None = None, **options: Any) -> Iterator[Any]:
    """Yield a client of single-threaded worker processes. Every port is on the loopback interface."""
    from distributed import Client, LocalCluster  # slow to import, and not needed for --help

    each = memory_limit or machine.memory().total // max(workers, 1)
    with (
        LocalCluster(
            **{"n_workers": workers, "threads_per_worker": 1, "memory_limit": each, **options},
            host="127.0.0.1",
            # Even without a dashboard the scheduler serves HTTP, by default on every interface.
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,  # a heartbeat that races the shutdown logs an error
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
