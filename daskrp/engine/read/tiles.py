"""Reading tiles inside the task that uses them.

Were each read a task of its own, the scheduler could run reads ahead of the products, or move chunks
between workers. So where a chunk comes from a plain read, that read is taken out of the user's graph
and run by the task of the pass when it is ready for the chunk. Chunks that need more, such as those of a
rechunk or those already on the cluster, remain ordinary dependencies.

Retries, which Dask counts for each task, are counted here for each chunk, on every scheduler.
"""

import bisect
import contextlib
import itertools
import operator
from collections import ChainMap, Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof
from dask.task_spec import Alias, DataNode, GraphNode, Task
from dask.typing import Key

from daskrp._core.arrays import Array, Offset, box, double, floating
from daskrp.engine.names import unique
from daskrp.engine.read.fingerprint import fingerprint
from daskrp.engine.read.values import Place, as_block, refuse_bad_values
from daskrp.engine.read.zarr_arrays import is_original
from daskrp.engine.scheduler import Graph
from daskrp.engine.source import Chunks, Source, starts
from daskrp.linalg.formats import join
from daskrp.linalg.sparse import Block, SparseBlock, dense

_MOST_STEPS = 16  # tasks; a longer one is a computation that deserves the scheduler

sizeof.register(SparseBlock, operator.attrgetter("nbytes"))  # so that a worker knows what it caches


class Part(NamedTuple):
    """One chunk of a tile: the `steps` to run in order, after which `key` has its values."""

    place: Place
    extent: tuple[int, ...]
    key: Key
    steps: tuple[tuple[Key, GraphNode], ...]

    def read(self, supplied: Mapping[Key, Any]) -> Any:
        values: ChainMap[Key, Any] = ChainMap({}, supplied)  # type: ignore[arg-type]
        for key, step in self.steps:
            values[key] = step(values)
        return values[self.key]


@dataclass(frozen=True)
class Tile:
    """A box of whole chunks that a kernel gets as one array."""

    offset: Offset
    extent: tuple[int, ...]
    dtype: np.dtype[Any]
    parts: tuple[Part, ...]
    sparse: bool  # whether its size was chosen for sparse chunks
    gaps: bool  # whether masked values are read as NaN
    retries: int  # of each chunk's read

    def needs(self) -> set[Key]:
        """Return the keys that the scheduler must supply to `read`."""
        needed: set[Key] = set()
        for part in self.parts:
            used = {part.key}.union(*(step.dependencies for _, step in part.steps))
            needed |= used - {key for key, _ in part.steps}
        return needed

    def without_steps(self) -> "Tile":
        """Return the tile's geometry alone, for tasks that find its values already read."""
        return replace(self, parts=tuple(part._replace(steps=()) for part in self.parts))

    def piece(self, start: Offset, extent: tuple[int, ...]) -> "Tile":
        """Return the geometry of a box that begins at `start` within this tile."""
        offset = tuple(map(operator.add, self.offset, start))
        place = self.parts[0].place._replace(offset=offset, chunk=None)
        return replace(self, offset=offset, extent=extent, parts=(Part(place, extent, "piece", ()),))

    def read(self, supplied: Mapping[Key, Any]) -> Block:
        if len(self.parts) == 1:
            return self._read(self.parts[0], supplied)
        # Chunks need not be of the kind that their array declares, so the first has a say.
        first = self._read(self.parts[0], supplied)
        if self.sparse or isinstance(first, SparseBlock):
            chunks = itertools.chain([first], (self._read(part, supplied) for part in self.parts[1:]))
            starts = map(self._start, self.parts)
            return join(zip(starts, chunks, strict=True), self.extent).astype(double(self.dtype))
        block = np.empty(self.extent, floating(self.dtype) if self.gaps else self.dtype)
        block[self._within(self.parts[0])] = first
        del first
        for part in self.parts[1:]:
            block[self._within(part)] = dense(self._read(part, supplied))
        return block

    def refuse_bad_values(self, block: Block, *, gaps: bool = False) -> None:
        for part in self.parts:
            refuse_bad_values(block[self._within(part)], part.place, gaps=gaps)

    def fingerprints(self, block: Block) -> Array:
        """Return one for each chunk."""
        found = np.array([fingerprint(block[self._within(part)], self.gaps) for part in self.parts])
        if not np.isfinite(found).all():
            self.refuse_bad_values(block, gaps=self.gaps and not isinstance(block, SparseBlock))
        return found

    def _read(self, part: Part, supplied: Mapping[Key, Any]) -> Block:
        return as_block(self._chunk(part, supplied), part.extent, self.dtype, part.place, self.gaps)

    def _chunk(self, part: Part, supplied: Mapping[Key, Any]) -> Any:
        for _ in range(self.retries):
            with contextlib.suppress(Exception):  # as in Dask, any failure is tried again; the last is raised
                return part.read(supplied)
        return part.read(supplied)

    def _start(self, part: Part) -> Offset:
        return tuple(map(operator.sub, part.place.offset, self.offset))

    def _within(self, part: Part) -> tuple[slice, ...]:
        return box(self._start(part), part.extent)


class Reading(NamedTuple):
    """The tiles of an array in C order, and what a graph needs in order to read them."""

    tiles: list[Tile]
    shared: Graph  # small objects that many reads use, such as an open file
    inputs: list[da.Array]  # collections whose keys the tiles need; empty if every read is a list of steps


def prepare(source: Source, grid: Chunks) -> Reading:
    """Work out how to read `source` by the tiles of `grid`."""
    steps, shared, inputs = _steps(source.array) if source.lazy else ({}, {}, [])
    name, chunks = (source.array.name, source.chunks) if source.lazy else ("", grid)
    tile_starts, chunk_starts = [starts(n) for n in grid], [starts(n) for n in chunks]

    def chunks_within(axis: int, start: int, length: int) -> list[int]:
        span = (bisect.bisect_left(chunk_starts[axis], edge) for edge in (start, start + length))
        return [i for i in range(*span) if chunks[axis][i]]

    def part(chunk: tuple[int, ...]) -> Part:
        place = Place(_at(chunk_starts, chunk), chunk, source.names)
        return Part(place, _at(chunks, chunk), (name, *chunk), steps.get((name, *chunk), ()))

    asked = [dask.get_annotations(), *(_annotations(source.array) if source.lazy else ())]
    tiles, retries = [], max(each["retries"] if _has_count(each) else 0 for each in asked)
    for index in np.ndindex(*map(len, grid)):
        offset, extent = _at(tile_starts, index), _at(grid, index)
        if source.lazy:
            parts = tuple(
                map(part, itertools.product(*map(chunks_within, itertools.count(), offset, extent)))
            )
        else:
            step = Task("tile", operator.getitem, DataNode(None, source.array), box(offset, extent))
            parts = (Part(Place(offset, None, source.names), extent, "tile", (("tile", step),)),)
        tiles.append(Tile(offset, extent, source.dtype, parts, source.sparse, source.gaps, retries))
    return Reading(tiles, shared, inputs)


def _at(per_axis: Any, index: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(operator.getitem, per_axis, index))


def _annotations(array: da.Array) -> list[Mapping[str, Any]]:
    layers = getattr(array.__dask_graph__(), "layers", {}).values()
    return [layer.annotations for layer in layers if layer.annotations]


def _has_count(annotations: Mapping[str, Any]) -> bool:
    """Tell whether retries are given as a number. They may also be a function of a task's key."""
    return isinstance(annotations.get("retries"), int)


def _steps(array: da.Array) -> tuple[dict[Key, Any], Graph, list[da.Array]]:
    """Return the steps of every chunk and the data they share, or else the array to depend on."""
    annotations = _annotations(array)
    if not all(_has_count(each) and len(each) == 1 for each in annotations):
        return {}, {}, [array]  # resources, workers and the like belong to the user's own tasks
    keys = list(flatten(array.__dask_keys__()))
    graph = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
    uses = Counter(itertools.chain(keys, *(getattr(node, "dependencies", ()) for node in graph.values())))
    reads, shared, own = {}, Graph(), unique("original")
    for chunk in keys:
        steps: list[tuple[Key, GraphNode]] = []
        waiting = [chunk]
        while waiting:
            key = waiting.pop()
            node = graph.get(key)
            if isinstance(node, GraphNode) and uses[key] == 1 and len(steps) < _MOST_STEPS:
                steps.append((key, node))
                waiting.extend(node.dependencies)
            elif isinstance(node, DataNode) and is_original(key):
                # Under Dask's key, a cluster may already hold the user's array, whose reads are not checked.
                shared[own, key] = DataNode((own, key), node.value)
                steps.append((key, Alias(key, (own, key))))
            elif isinstance(node, DataNode):
                shared[key] = node
            elif annotations:  # which the optimized graph has lost
                return {}, {}, [array]
            else:
                layers = HighLevelGraph.from_collections(array.name, graph)
                return {}, {}, [da.Array(layers, array.name, array.chunks, meta=array._meta)]
        reads[chunk] = tuple(reversed(steps))
    return reads, shared, []
