"""Ten times the rows, the columns or the chunks: the workers' time, and their memory beside the plan's.

Times are processor time, which other load on the machine changes little. Peak memory is the high-water mark
that Linux keeps for each process, less what that held when idle.
"""

import gc
import math
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

import daskrp as rp
from benchmarks.harness import target
from daskrp._core.checks import byte_size
from daskrp.cluster.local import local_cluster

PASSES = 3
SLACK = 1.25  # for noise in the times, and for caches that only the smaller size fits in


class Case(NamedTuple):
    function: Callable[..., Any]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    grows: int  # the axis that is a tenth as long in the smaller run
    rank: int = 10
    memory: str | None = None
    passes: int | None = PASSES  # without a limit, `rank` of the steps stand out, so that the iteration ends
    encoding: dict[str, Any] | None = None  # of yearly netCDF files, for `xarray.open_mfdataset`


PACKED = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -999}


CASES = {
    "tall": Case(rp.svd, (10**7, 100), (10**5, 100), 0),
    "wide": Case(rp.svd, (100, 10**7), (100, 10**5), 1),
    "wide, pca": Case(rp.pca, (100, 10**7), (100, 10**5), 1),
    "order 5": Case(rp.tucker, (400, 24, 24, 24, 24), (10, 12, 12, 24, 24), 0, rank=4),
    "small chunks": Case(rp.svd, (40_000, 5000), (100, 100), 0),
    "long in time": Case(rp.pca, (4000, 640, 256), (4000, 8, 16), 1),
    "single steps, more steps": Case(rp.svd, (2000, 400, 500), (1, 400, 500), 0),
    "single steps, more cells": Case(rp.svd, (400, 1000, 1000), (1, -1, -1), 1),
    "in pieces": Case(rp.svd, (200, 1000, 1000), (1, -1, -1), 0, memory="250MB", passes=None),
    "in pieces, pca": Case(rp.pca, (200, 1000, 1000), (1, -1, -1), 0, memory="250MB", passes=None),
    "boxes": Case(rp.svd, (4000, 200_000), (1000, 1000), 1, memory="100MB"),
    "netCDF, compressed": Case(rp.pca, (7300, 180, 360), (1, 180, 360), 0, encoding={"zlib": True}),
    "netCDF, packed": Case(rp.pca, (7300, 90, 360), (365, 90, 360), 0, encoding=PACKED),
}


class Cost(NamedTuple):
    shape: tuple[int, ...]
    workers: float  # seconds of both
    client: float  # seconds, with the scheduler's
    peak: int  # bytes of the fuller worker
    client_peak: int
    plan: Any

    def row(self, title: str, growth: str) -> str:
        times = f"{self.workers:.1f} | {self.client:.1f} | {growth}"
        sizes = self.peak, self.plan.memory_per_worker, self.client_peak, self.plan.client_memory
        memory = " | ".join(map(byte_size, sizes))
        return f"| {title} | {_times(self.shape)} | {self.plan.route} | {times} | {memory} |"


def _chunk(block_info: Any) -> np.ndarray:
    """Return random bytes as floats, which is faster than any disk. No iteration ends early on them."""
    shape, place = block_info[None]["chunk-shape"], block_info[None]["chunk-location"]
    size = math.prod(shape)
    words = np.random.SFC64(place).random_raw(-(-size // 8))
    return words.view(np.int8)[:size].reshape(shape).astype(np.float32)


def noise(shape: tuple[int, ...], chunks: tuple[int, ...]) -> da.Array:
    grid = da.core.normalize_chunks(chunks, shape)
    x: da.Array = da.map_blocks(_chunk, chunks=grid, meta=np.empty((0,) * len(shape), np.float32))
    return x


def _archive(folder: str, shape: tuple[int, ...], case: Case) -> xr.DataArray:
    """Write noise as yearly netCDF files with the case's chunks, and open them as one."""
    years = noise(shape, (365, *shape[1:]))
    for year, values in enumerate(years.blocks):
        x = xr.DataArray(values.compute(scheduler="sync"), dims=("time", "y", "x"), name="noise")
        x.encoding = {**(case.encoding or {}), "chunksizes": case.chunks, "complevel": 1}
        x.assign_coords(time=365 * year + np.arange(365)).to_netcdf(f"{folder}/{year}.nc")
    return xr.open_mfdataset(f"{folder}/*.nc")["noise"]


def _usage(reset: bool = False) -> tuple[float, int]:
    """Return this process's seconds so far, and its peak resident bytes since the last reset."""
    if reset:
        gc.collect()
        Path("/proc/self/clear_refs").write_text("5")
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return time.process_time(), 1024 * int(kilobytes)


def measure(client: Any, case: Case, shrink: int) -> Cost:
    shape = tuple(n // shrink if axis == case.grows else n for axis, n in enumerate(case.shape))
    with tempfile.TemporaryDirectory() as folder:
        return _cost(
            client, case, _archive(folder, shape, case) if case.encoding else noise(shape, case.chunks)
        )


def _cost(client: Any, case: Case, x: Any) -> Cost:
    if case.passes is None:
        x *= np.where(np.arange(len(x)) < case.rank, 20, 1).astype(x.dtype)[:, None, None]
    while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
        time.sleep(0.1)  # until the last result is freed
    before, start = client.run(_usage, reset=True), _usage(reset=True)
    same = {"route": "krylov"} if case.encoding else {}  # a tenth of the years would take another route
    plan = case.function(x, case.rank, passes=case.passes, memory=case.memory, **same).plan
    here, after = np.subtract(_usage(), start), client.run(_usage)
    seconds, peaks = zip(*(np.subtract(after[worker], before[worker]) for worker in before), strict=True)
    return Cost(x.shape, sum(seconds), here[0], int(max(peaks)), int(here[1]), plan)


def run(names: tuple[str, ...] = tuple(CASES)) -> bool:
    print("| Case | Shape | Route | Workers, s | Client, s | Growth | Worker | Plan | Client | Plan |")
    print("|---" * 10 + "|")
    linear, within = [], []
    with dask.config.set({"daskrp.cache": False}), local_cluster(2, "4GB") as client:
        for function in (rp.svd, rp.pca, rp.tucker):  # imports and BLAS buffers are not the plan's
            function(noise((4000, 50, 50), (500, 50, 50)), 10, passes=2)
        measure(client, CASES["netCDF, compressed"]._replace(shape=(730, 9, 9), chunks=(365, 9, 9)), 1)
        for name in names:
            case = CASES[name]
            small, large = (measure(client, case, shrink) for shrink in (10, 1))
            growth = (large.workers + large.client) / (small.workers + small.client)
            print(small.row(f"{name}: `{case.function.__name__}`", ""))
            print(large.row(f"chunks of {_times(case.chunks)}", f"{growth:.1f}"), flush=True)
            linear.append(growth <= 10 * SLACK)
            within += [cost.peak <= cost.plan.memory_per_worker for cost in (small, large)]
    print()
    met = target(f"ten times the data takes at most {10 * SLACK:g} times as long", all(linear))
    return target("every worker's peak is within its plan", all(within)) and met


def _times(shape: tuple[int, ...]) -> str:
    return " x ".join("all" if n < 0 else f"{n:,}" for n in shape)
