"""What an input's own graph costs beyond a plain read of each chunk.

In `x - x.mean(0)` the first tile needs every chunk of x, and the other tiles need those again, so all are
pinned in memory. To find that out, the tasks behind one tile are followed, and then those behind a few chunks
far from it, until they meet. The rest of the graph is never built.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from dask.blockwise import Blockwise
from dask.core import istask
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, Task
from dask.typing import Key

from daskrp._core.checks import byte_size
from daskrp._core.warn import warn
from daskrp.engine.read.zarr_arrays import cache_bytes
from daskrp.engine.source import Chunks, Source, count, starts

Keys: TypeAlias = dict[Any, set[Key]]  # by their name

_SAMPLES = 48
_MOST_PINNED = 2**28  # bytes, if the memory is there; four times this if they are a small part of the array
_COPIES = 3  # of a chunk while it is decoded
# Several tasks for each of this many chunks, under this size, take many times as long as the reads.
_SHREDS, _SHRED_BYTES = 10_000, 2**15
_ADVICE = (
    "For anomalies, give pca the data as it is, with seasonal=, detrend= or covariates=; it always takes out "
    "the mean. Otherwise compute the mean or fit first, as in x - x.mean('time').compute(), or write the "
    "array to disk"
)


class GraphCost(NamedTuple):
    """The bytes that `reading` takes in a thread, beyond the array's own chunks, and those pinned in all."""

    reading: int = 0
    pinned: int = 0
    shredded: int = 0  # how many chunks there were, if the graph cuts them into very many single steps

    @classmethod
    def of(cls, source: Source, tiles: Chunks) -> "GraphCost":
        if not source.lazy or source.sparse or not isinstance(source.array.dask, HighLevelGraph):
            return cls(cache_bytes(source.array))
        graph, name = _Graph(source.array.dask), source.array.name
        first = [starts(n).index(each[0]) for n, each in zip(source.chunks, tiles, strict=True)]
        needed, _ = graph.behind(((name, *index) for index in np.ndindex(*first)), {})
        _, shared = graph.behind(
            ((name, *index) for index in _far_from(first, source.array.numblocks)), needed
        )

        held = (each for each in shared if not graph.is_in_memory(needed[each]))
        pinned = min(sum(len(needed[each]) * graph.chunk_bytes(each) for each in held), source.nbytes)
        reads = (each for each in needed if graph.is_read(each) and not graph.is_in_memory(needed[each]))
        larger = max(map(graph.chunk_bytes, reads), default=0) - source.bytes_of(source.grain)

        chunks, shredded = count(source.chunks), 0
        if chunks >= max(_SHREDS, source.nbytes / _SHRED_BYTES):
            steps = np.equal(source.grain, 1)
            whole = (each for each in needed if graph.array(each).get("shape") == source.shape)
            long = (each for each in whole if np.any(steps * graph.array(each)["chunksize"] >= 16))
            shredded = min((len(graph.layers[each]) for each in long), default=0)
        return cls(cache_bytes(source.array) + _COPIES * max(larger, 0), pinned, shredded)

    def warn(self, source: Source) -> bool:
        """Warn if the graph will spill or crawl, and tell whether it will spill."""
        most = _MOST_PINNED * (1 if 4 * self.pinned > source.nbytes else 4)
        if pins := self.pinned > most / 16 and self.pinned > min(most, source.capacity.free / 2 or most):
            warn(
                f"the input's own Dask graph keeps about {byte_size(self.pinned)} in memory during every "
                "pass, because each chunk of it needs many others, as in x - x.mean('time'), groupby "
                f"arithmetic or a rechunk across the array; it may spill or stall. {_ADVICE}"
            )
        elif self.shredded:
            warn(
                f"the input's own Dask graph cuts {self.shredded:,} chunks into {count(source.chunks):,}, as "
                f"groupby arithmetic does, so its tasks will take far longer than the reads. {_ADVICE}"
            )
        return pins


def _far_from(first: list[int], numblocks: tuple[int, ...]) -> Iterable[tuple[int, ...]]:
    """Return some chunks far from the `first`. What near ones share, as in a rolling mean, soon goes."""
    drawn = np.random.default_rng(0).integers(numblocks, size=(_SAMPLES, len(numblocks)))
    in_line = (drawn * axis for axis in np.eye(len(numblocks), dtype=int))  # with the first chunk
    near = np.maximum(first, np.floor_divide(numblocks, 3))
    return (tuple(index.tolist()) for index in np.vstack([drawn, *in_line]) if np.any(index > near))


def _name(key: Any) -> Any:
    return key[0] if isinstance(key, tuple) and key else key


def _by_name(keys: Iterable[Key]) -> Keys:
    found: Keys = defaultdict(set)
    for key in keys:
        found[_name(key)].add(key)
    return found


class _Graph:
    """A graph whose layers are asked only for the tasks that are wanted."""

    def __init__(self, graph: HighLevelGraph) -> None:
        self._dependencies, self.layers = graph.dependencies, dict[Any, Any](graph.layers)
        for layer in graph.layers.values():
            if not isinstance(layer, Blockwise):  # it may have tasks of other names than its own
                self.layers |= dict.fromkeys(set(map(_name, layer)), layer)

    def __contains__(self, key: Any) -> bool:
        layer = self.layers.get(_name(key))
        return layer is not None and (
            isinstance(key, tuple) if isinstance(layer, Blockwise) else key in layer
        )

    def behind(self, keys: Iterable[Key], known: Keys) -> tuple[Keys, set[Any]]:
        """Return the keys with all that they need, short of those `known`; and the names of those met."""
        found, met, waiting = _by_name(()), set(), _by_name(keys)
        while waiting:
            needs: list[Key] = []
            for name, wanted in waiting.items():
                if not wanted.isdisjoint(known.get(name, ())):
                    met.add(name)
                new = {key for key in wanted if key in self} - found[name] - known.get(name, set())
                found[name] |= new
                if new and isinstance(layer := self.layers[name], Blockwise):
                    needs += itertools.chain.from_iterable(layer.cull(new, ())[1].values())
                else:
                    needs += (need for key in new for need in self.layers[name].get_dependencies(key, self))
            waiting = _by_name(needs)
        return {name: keys for name, keys in found.items() if keys}, met

    def array(self, name: Any) -> dict[str, Any]:
        """Return what Dask has noted of the dense array whose chunks have this name, if there is one."""
        notes = self.layers[name].collection_annotations if name in self._dependencies else None
        return notes if notes and notes.get("chunk_type", "").startswith("numpy.") else {}

    def chunk_bytes(self, name: Any) -> int:
        notes = self.array(name)
        return int(np.nan_to_num(math.prod(notes["chunksize"])) * notes["dtype"].itemsize) if notes else 0

    def is_read(self, name: Any) -> bool:
        """Tell whether the chunks of this name come from no other array."""
        return name in self._dependencies and not any(map(self.array, self._dependencies[name]))

    def is_in_memory(self, keys: set[Key]) -> bool:
        """Tell whether chunks of one name are values or futures, or other names for those."""
        key: Any = min(keys, key=str)
        while key in self and not isinstance(layer := self.layers[_name(key)], Blockwise):
            node = layer[key]
            if isinstance(node, Task) or (isinstance(node, tuple) and istask(node)):
                return False
            target = node.target if isinstance(node, Alias) else node
            if not isinstance(target, tuple) or target == key:
                return True
            key = target
        return False
