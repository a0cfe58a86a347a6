"""Running a graph on the active scheduler, local or distributed, and keeping results on it."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask
import dask.array as da
import dask.local
import dask.multiprocessing
import dask.threaded
import numpy as np
import psutil
from dask.array.core import slices_from_chunks
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from daskrp.engine.cluster import Cluster, owning
from daskrp.engine.names import unique
from daskrp.engine.progress import Tally
from daskrp.engine.source import Chunks
from daskrp.engine.workers import ask
from daskrp.linalg.products import Array

Graph: TypeAlias = dict[Key, Any]


@dataclass(frozen=True)
class Capacity:
    """What the scheduler has at this moment. It steers caching, warnings and task counts, never answers."""

    threads: int
    free: float  # bytes in all
    worker_threads: int  # of the worker with the least memory per thread
    worker_memory: float  # of the same worker; 0 if it has no limit


class Scheduler:
    """The active scheduler for a Dask array. Other arrays are in this process, and stay here."""

    def __init__(self, lazy: bool) -> None:
        self._get: Any = (get_scheduler() if lazy else None) or dask.threaded.get
        self._cluster = Cluster.of(self._get)
        self._lazy = lazy

    @property
    def is_local(self) -> bool:
        return self._cluster is None

    def capacity(self) -> Capacity:
        available = psutil.virtual_memory().available
        if self._cluster is None:
            threads = (
                1 if self._get is dask.local.get_sync else dask.config.get("num_workers", 0) or CPU_COUNT
            )
            # A pool of processes keeps nothing between computes.
            return Capacity(threads, 0 if self._get is dask.multiprocessing.get else available, threads, 0)
        with self._cluster.connected():
            workers = ask(self._cluster.client).values()
        limits = [(worker["memory_limit"] or 0, worker["nthreads"]) for worker in workers]
        memory, threads = min(limits, key=lambda pair: (pair[0] or np.inf) / pair[1], default=(0, 1))
        # Workers start to spill at 60% of their limit.
        free = sum(
            0.6 * (worker["memory_limit"] or available / len(limits)) - worker["metrics"]["memory"]
            for worker in workers
        )
        # A cluster that has no workers yet should be offered enough tasks to scale up for.
        return Capacity(sum(threads for _, threads in limits) or 16, max(0.0, free), threads, memory)

    def run(
        self,
        graph: Graph,
        inputs: Sequence[Any],
        fetch: Sequence[Key],
        keep: Sequence[Key] = (),
        tally: Tally | None = None,
    ) -> tuple[list[Any], Graph]:
        """Compute `graph`, which may refer to the collections `inputs`, in one go.

        Return the values of `fetch`, and a graph that stands for the finished `keep`. On a cluster these
        stay on the workers until that graph is dropped, and are computed again if a worker dies.
        `tally` is told of its tasks as they end. After an error or an interrupt, no further task starts.
        """
        full = HighLevelGraph.from_collections(unique("graph"), graph, inputs) if inputs else graph
        with owning():
            if self._cluster is not None:
                values, kept = self._cluster.run(full, fetch, keep, tally)
                return values, dict(zip(keep, kept, strict=True))
            get = self._get if self._lazy or len(graph) > 3 else dask.local.get_sync
            with nullcontext() if tally is None else _counting(tally):
                values = get(full, [*fetch, *keep])
        nodes = {key: DataNode(key, value) for key, value in zip(keep, values[len(fetch) :], strict=True)}
        return list(values[: len(fetch)]), nodes

    def compute(self, array: da.Array, label: str) -> Array:
        """Return the values of a lazy array, as a pass whose progress is that of the tasks that read."""
        keys = list(flatten(array.__dask_keys__()))
        graph = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
        tasks = {key for key, node in graph.items() if not isinstance(node, DataNode)}
        reads = (key for key in tasks if tasks.isdisjoint(get_dependencies(graph, key)))
        blocks, _ = self.run(graph, [], fetch=keys, tally=Tally.start(1, label, reads))
        values = np.empty(array.shape, array.dtype)
        for where, block in zip(slices_from_chunks(array.chunks), blocks, strict=True):
            values[where] = block
        return values


@contextmanager
def _counting(tally: Tally) -> Iterator[None]:
    """Count the tasks that a local scheduler ends."""
    thread = threading.get_ident()

    def ended(key: Key, *_: object) -> None:
        if threading.get_ident() == thread:  # Dask's callbacks also hear the computes of other threads
            tally.count(key)

    with Callback(posttask=ended):
        yield
    tally.count(*tally.waiting)  # a scheduler may fuse tasks, or take no callbacks


def add_tree(graph: Graph, label: str, keys: Sequence[Key], merge: Callable[..., Any]) -> Key:
    """Add tasks that merge `keys` two at a time, in order, and return the key of the total."""
    name, level = unique(label), 0
    while len(keys) > 1:
        pairs = [keys[i : i + 2] for i in range(0, len(keys), 2)]
        keys = [(name, level, i) if len(pair) == 2 else pair[0] for i, pair in enumerate(pairs)]
        for key, pair in zip(keys, pairs, strict=True):
            if len(pair) == 2:
                graph[key] = Task(key, merge, *map(TaskRef, pair))
        level += 1
    return keys[0]


def kept_array(kept: Mapping[Key, Any], name: str, chunks: Chunks, dtype: Any) -> da.Array:
    """Return the Dask array whose blocks, with keys (name, *index), were kept by `Scheduler.run`."""
    blocks = {key: block for key, block in kept.items() if isinstance(key, tuple) and key[0] == name}
    return da.Array(blocks, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
