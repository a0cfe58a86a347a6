"""Small clusters on the loopback interface."""

from distributed import LocalCluster

QUIET = {"processes": False, "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


def small(workers, **options):
    return LocalCluster(n_workers=workers, protocol="tcp", host="127.0.0.1", **QUIET, **options)
