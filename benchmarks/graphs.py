"""What a call costs before it reads, at 100,000 chunks, and what a cluster spends on a task and on a byte."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
import zarr
from distributed.protocol.pickle import dumps

import daskrp as rp
from benchmarks.harness import target
from benchmarks.scale import noise
from daskrp.cluster.local import local_cluster
from daskrp.engine.passes import Passes
from daskrp.engine.reduction import Operand, Output, Reduction
from daskrp.engine.source import Source
from daskrp.linalg import tall

CHUNKS, CHUNK = 100_000, (32, 512, 512)

CALLS: dict[str, Callable[[Any], Any]] = {
    "svd": lambda x: rp.svd(da.from_zarr(x), 10),
    "svd, from_array": lambda x: rp.svd(da.from_array(x, chunks=CHUNK), 10),
    "svd, elementwise": lambda x: rp.svd(2 * da.from_zarr(x) - da.ones(CHUNK[1:], dtype="f4"), 10),
    "pca": lambda x: rp.pca(da.from_zarr(x), 10),
    "tucker": lambda x: rp.tucker(da.from_zarr(x), 10),
    "project": lambda x: rp.project(da.from_zarr(x), 16).compute(),
    "sketch update": lambda x: rp.TuckerSketch(x.shape, 2).update(da.from_zarr(x)),
    "spectral_density": lambda x: rp.spectral_density(da.from_zarr(x)[:, :2, :2], [0.1], window=16),
}


class _BuiltError(Exception):
    pass


def _build(call: Callable[[Any], Any], chunks: int) -> tuple[float, int, int]:
    """Return the seconds until the first graph reaches a scheduler, its tasks, and its pickled bytes."""
    x = zarr.create_array({}, shape=(chunks * CHUNK[0], *CHUNK[1:]), chunks=CHUNK, dtype="f4")
    found: list[tuple[float, int, int]] = []

    def stop(graph: Any, keys: Any, **options: Any) -> None:
        graph = dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)
        found.append((time.process_time() - start, len(graph), len(dumps(graph))))
        raise _BuiltError

    start = time.process_time()
    with dask.config.set(scheduler=stop, num_workers=8), contextlib.suppress(_BuiltError):
        call(x)
    return found[0]


def _spent(client: Any, work: Callable[[], Any]) -> tuple[float, float, float]:
    """Return the seconds of the calling thread, of the scheduler's thread, and of all workers."""

    def now() -> list[float]:
        workers = sum(client.run(time.process_time).values())
        return [time.thread_time(), client.run_on_scheduler(lambda: time.thread_time()), workers]

    before = now()
    work()
    time.sleep(1)  # the scheduler is still forgetting the tasks
    here, scheduler, workers = np.subtract(now(), before)
    return here, scheduler, workers


def _unit_costs(client: Any) -> None:
    def row(what: str, units: float, work: Callable[[], Any]) -> None:
        print(f"| {what} | " + " | ".join(f"{1e6 * s / units:.0f}" for s in _spent(client, work)) + " |")

    print("\n| Microseconds for | Client | Scheduler | Workers |\n|---|---|---|---|")
    x, made = Source(da.from_zarr(zarr.zeros((20_000, 4), chunks=(1, 4), dtype="f4"))), []
    row("a chunk, once in a call", 20_000, lambda: made.append(Passes(x, x.chunks)))
    row("a tiny chunk, in each pass", 20_000, lambda: made[0].run(Reduction("test", lambda *_: {}, {})))
    blocks = da.ones((3000, 4), chunks=(1, 4)).persist()
    tall.inner([], blocks)
    row("a task", 3000 * 16 / 15, lambda: tall.inner([], blocks))

    v, two = np.ones(2**25), Source(da.ones((2, 1), chunks=1))
    passes, megabytes = Passes(two, two.chunks), v.nbytes / 1e6
    row(
        "a megabyte of operand",
        megabytes,
        lambda: passes.run(Reduction("test", lambda *_, v: {}, {}), v=Operand(v)),
    )
    row(
        "a megabyte of sum, made twice, added and fetched",
        megabytes,
        lambda: passes.run(Reduction("test", lambda *_: {"w": np.ones(2**25)}, {"w": Output()})),
    )
    data = noise((20_000, 25_000), (1000, 25_000))
    row("a megabyte of data, in a pass at rank 20", 3 * data.nbytes / 1e6, lambda: rp.svd(data, 20, passes=3))


def run() -> bool:
    print("| Call | Seconds for 10,000 chunks | for 100,000 | Tasks | Bytes a chunk |\n|---|---|---|---|---|")
    linear = []
    for name, call in CALLS.items():
        (tenth, _, _), (seconds, tasks, nbytes) = (_build(call, CHUNKS // shrink) for shrink in (10, 1))
        print(f"| {name} | {tenth:.1f} | {seconds:.1f} | {tasks:,} | {nbytes / CHUNKS:.0f} |", flush=True)
        linear.append(seconds < 30 and tasks <= 2 * CHUNKS + 10)
    with dask.config.set({"daskrp.cache": False}), local_cluster(2, "4GB") as client:
        _unit_costs(client)
    print()
    return target("each graph takes under 30 s to build, and has at most two tasks a chunk", all(linear))
