"""Where the notebooks compute, and where they keep a sketch store."""

import atexit
import logging
import os
import tempfile
import uuid

import dask
from distributed import Client, LocalCluster


def connect() -> Client:
    """Connect to DASK_SCHEDULER_ADDRESS, with Dask's TLS settings, or else start two small workers here."""
    if dask.config.get("scheduler-address", None):
        return Client()
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="750MB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # Dask's default listens on every interface
        silence_logs=logging.ERROR,
    )
    return Client(cluster)


def new_store_url() -> str:
    """Return an unused place that the workers can reach: in DASKRP_STORE, or else a temporary folder."""
    folder = os.environ.get("DASKRP_STORE")
    if not folder:
        scratch = tempfile.TemporaryDirectory()
        atexit.register(scratch.cleanup)
        folder = scratch.name
    return f"{folder}/run-{uuid.uuid4().hex[:8]}"
