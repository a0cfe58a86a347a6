"""Running a graph on the active scheduler, local or distributed, and keeping results on it."""

import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypeAlias

import dask
import dask.array as da
import dask.local
import numpy as np
from dask.array.core import slices_from_chunks
from dask.callbacks import Callback
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from daskrp._core.arrays import Array
from daskrp.engine.capacity import active
from daskrp.engine.distributed import Cluster, owning
from daskrp.engine.names import unique
from daskrp.engine.progress import Tally
from daskrp.engine.source import Chunks

Graph: TypeAlias = dict[Key, Any]


class Scheduler:
    """The active scheduler for a Dask array."""

    def __init__(self, lazy: bool) -> None:
        self._get = active(lazy)
        self._cluster = Cluster.of(self._get)
        self._lazy = lazy

    @property
    def is_local(self) -> bool:
        return self._cluster is None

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
        # A client would hash all that a plain dict holds, to name it.
        layered = inputs or self._cluster
        full = HighLevelGraph.from_collections(unique("graph"), graph, inputs) if layered else graph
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


def add_tree(
    graph: Graph, stem: tuple[Any, ...], keys: Sequence[Key], merge: Callable[..., Any], fan: int = 2
) -> Key:
    """Add tasks that merge `keys` in order, `fan` to a task, and return the key of the total.

    The new keys begin with `stem`.
    """
    level = 0
    while len(keys) > 1:
        groups = [keys[i : i + fan] for i in range(0, len(keys), fan)]
        keys = [(*stem, level, i) if len(group) > 1 else group[0] for i, group in enumerate(groups)]
        for key, group in zip(keys, groups, strict=True):
            if len(group) > 1:
                graph[key] = Task(key, _fold, merge, *map(TaskRef, group))
        level += 1
    return keys[0]


def _fold(merge: Callable[..., Any], *values: Any) -> Any:
    return functools.reduce(merge, values)


def kept_array(kept: Mapping[Key, Any], name: str, chunks: Chunks, dtype: Any) -> da.Array:
    """Return the Dask array whose blocks, with keys (name, *index), were kept by `Scheduler.run`."""
    blocks = {key: block for key, block in kept.items() if isinstance(key, tuple) and key[0] == name}
    return da.Array(blocks, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
