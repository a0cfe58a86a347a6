"""Passes over an array: each reads every tile once, and is one compute of one reduction."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key

from daskrp._core.arrays import Array, Axes, Offset, box, double, pick
from daskrp.engine import batches
from daskrp.engine.distributed import owning
from daskrp.engine.names import unique
from daskrp.engine.plan import Plan
from daskrp.engine.progress import Tally
from daskrp.engine.read.fingerprint import refuse_change
from daskrp.engine.read.tiles import prepare
from daskrp.engine.reduction import Operand, Output, Reduction, Slots, block, merge
from daskrp.engine.scheduler import Graph, Scheduler, add_tree, kept_array
from daskrp.engine.source import Chunks, Source, starts
from daskrp.engine.task import FINGERPRINTS, Beside, Index, Pass
from daskrp.linalg.sparse import SparseBlock


class Passes:
    """Runs reductions over `source` by the `tiles`, and counts them.

    If a `plan` says so, the tiles are kept for later passes, until the `with` block ends; tiles that are read
    again must not have changed. If that block fails, whatever else it has kept on the workers goes too.
    Tall matrices are cut by the attribute `grid`, which on a side of very many tiles is coarser than theirs.
    On a side that is cut it is finer, and kernels see the tiles by the attribute `pieces`.
    """

    def __init__(self, source: Source, tiles: Chunks, plan: Plan | None = None) -> None:
        self.source, self.count, self._scheduler = source, 0, Scheduler(source.lazy)
        self._caches = plan is not None and plan.cached
        self._compares = plan is not None and plan.max_passes > 1 and _may_change(source, self._caches)
        self._fingerprints: dict[tuple[Offset, tuple[int, ...]], Array] = {}
        self._exits = ExitStack()
        self.tiles: Chunks = ()
        self.read_by(tiles)

    def __enter__(self) -> Self:
        self._exits.enter_context(owning())
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cached.clear()
        self._exits.__exit__(*exception)

    def read_by(self, tiles: Chunks) -> None:
        """Take these tiles from now on. If they are others, any that were kept are dropped."""
        if tiles == self.tiles:
            return
        self.tiles, self.grid = tiles, batches.blocks(self.source, tiles)
        self.pieces = batches.pieces(self.source, tiles)
        self._cuts = {axis: starts(each) for axis, each in enumerate(self.pieces) if each != tiles[axis]}
        self._reading, self._edges = prepare(self.source, tiles), [starts(lengths) for lengths in self.grid]
        self._deal(fixed=False)

    def run(self, reduction: Reduction, **operands: Operand) -> dict[str, Any]:
        """Return each output of the reduction; None for one to which no tile gave a term."""
        fixed = not reduction.is_sum
        if fixed != self._fixed and not self._reading.inputs and (fixed or not self._cached):
            self._deal(fixed)
        label, outputs = reduction.label, reduction.outputs
        this = Pass(
            reduction, not self._scheduler.is_local, len(self._batches) > 1, self._compares, self._cuts
        )
        graph, inputs, tasks = self._graph(this, operands)
        tally = Tally.start(self.count + 1, label, tasks, self.source.lazy)

        caching = [key for key in self._cache_keys if key not in self._cached]
        tall = {name: unique(f"{label}-tall") for name, output in outputs.items() if output.width is not None}
        blocks = [key for name in tall for key in self._add_blocks(graph, tasks, name, outputs, tall[name])]
        if tall:
            small = unique(f"{label}-small")
            tasks = [_add(graph, (small, key[1]), Slots.without, key, set(tall)) for key in tasks]
        total = add_tree(graph, (unique("sum"),), tasks, partial(merge, outputs))
        try:
            (slots,), kept = self._scheduler.run(graph, inputs, [total], keep=caching + blocks, tally=tally)
        finally:
            this.ended = True
        self.count += 1
        self._cached.update({key: kept[key] for key in caching})
        if self._compares:
            self._compare(slots)

        results: dict[str, Any] = {}
        for name, (axes, width, dtype, *_) in outputs.items():
            if width is None:
                results[name] = slots.take(name, pick(self.source.shape, axes), dtype)
            else:
                chunks = (*pick(self.grid, axes), (width,))
                results[name] = kept_array(kept, tall[name], chunks, dtype or double(self.source.dtype))
        return results

    def _deal(self, fixed: bool) -> None:
        """Deal the tiles out to tasks: to suit the scheduler, or in batches that are `fixed` by the shape."""
        source, tiles, name = self.source, self._reading.tiles, unique("read")
        if self._reading.inputs:  # a task's dependencies are all in memory at once
            self._batches = [[tile] for tile in tiles]
        else:
            shares = batches.share_out(source, self.tiles, batches.number(source, self.tiles, fixed))
            self._batches = [[tiles[i] for i in share] for share in shares]
        self._fixed = fixed
        self._needs = [set().union(*(tile.needs() for tile in batch)) for batch in self._batches]
        self._sent = self._to_send(
            [[tile.without_steps() for tile in batch] for batch in self._batches]
            if self._caches
            else self._batches
        )
        self._touched: dict[Axes, list[dict[Index, set[Offset]]]] = {}
        self._cache_keys: list[Key] = [(name, i) for i in range(len(self._batches) * self._caches)]
        self._cached: Graph = {}

    def _to_send(self, each: Sequence[Any]) -> Sequence[batches.Sent]:
        return each if self._scheduler.is_local or self._reading.inputs else batches.pickled(each)

    def _compare(self, slots: Slots) -> None:
        for tile in self._reading.tiles:
            for part, now in zip(tile.parts, slots.pop((FINGERPRINTS, tile.offset)), strict=True):
                first = self._fingerprints.setdefault((part.place.offset, part.extent), now)
                refuse_change(first, now, part.place, part.extent)

    def _touching(self, axes: Axes) -> list[dict[Index, set[Offset]]]:
        """Return, for each batch, the blocks along `axes` that it touches, with its tiles' offsets there."""
        if axes not in self._touched:
            self._touched[axes], edges = [defaultdict(set) for _ in self._batches], pick(self._edges, axes)
            for touched, batch in zip(self._touched[axes], self._batches, strict=True):
                for offset, extent in {pick(t.offset, axes): pick(t.extent, axes) for t in batch}.items():
                    for index in itertools.product(*map(_blocks_met, edges, offset, extent)):
                        touched[index].add(offset)
        return self._touched[axes]

    def _block(self, axes: Axes, index: Index) -> tuple[Offset, tuple[int, ...]]:
        """Return where a block starts, and its lengths."""
        pairs = list(zip(axes, index, strict=True))
        start = tuple(self._edges[axis][i] for axis, i in pairs)
        return start, tuple(self.grid[axis][i] for axis, i in pairs)

    def _graph(self, this: Pass, operands: Mapping[str, Operand]) -> tuple[Graph, list[Any], list[Any]]:
        """Return a graph with one task per batch, the collections it refers to, and those tasks' keys."""
        graph = dict(self._cached or self._reading.shared)
        inputs = [] if self._cached else list(self._reading.inputs)
        inputs += [operand.array for operand in operands.values() if isinstance(operand.array, da.Array)]
        if self._caches and not self._cached:
            whole = self._to_send(self._batches)
            for key, needs, batch in zip(self._cache_keys, self._needs, whole, strict=True):
                graph[key] = _task(key, this.read, needs, batch)
        names = {operand: self._add_operand(graph, *operands[operand]) for operand in operands}
        name = unique(this.reduction.label)
        for i, batch in enumerate(self._sent):
            cached = self._cache_keys[i] if self._caches else None
            needs, beside = {cached} if cached else set(self._needs[i]), {}
            for operand, (_, axes) in operands.items():
                indices = list(self._touching(axes)[i])
                needs.update((names[operand], *index, 0) for index in indices)
                beside[operand] = Beside.of(names[operand], axes, indices, self._edges)
            graph[name, i] = _task((name, i), this.reduce, needs, batch, cached, beside)
        return graph, inputs, [(name, i) for i in range(len(self._sent))]

    def _add_operand(self, graph: Graph, array: Any, axes: Axes) -> str:
        """Return the name of an operand's blocks, each of which is in the graph once."""
        if isinstance(array, da.Array):
            return str(array.name)
        name = unique("operand")
        for index in np.ndindex(*map(len, pick(self.grid, axes))):
            graph[(name, *index, 0)] = DataNode((name, *index, 0), array[box(*self._block(axes, index))])
        return name

    def _add_blocks(
        self, graph: Graph, tasks: list[Any], name: str, outputs: Mapping[str, Output], target: str
    ) -> list[Key]:
        """Add tasks that join the slots of output `name` to the blocks of the array `target`."""
        terms: dict[Index, dict[Key, set[Offset]]] = defaultdict(dict)
        output, pick_out, adding, blocks = outputs[name], unique("term"), unique("sum"), list[Key]()
        for task, touched in zip(tasks, self._touching(output.axes), strict=True):
            for index, offsets in touched.items():
                where = self._block(output.axes, index)
                terms[index][_add(graph, (pick_out, task[1], *index), Slots.within, task, name, *where)] = (
                    offsets
                )
        for number, (index, found) in enumerate(terms.items()):
            keys = list(found)
            if sum(map(len, found.values())) > len(set().union(*found.values())):  # batches share a slot
                keys = [add_tree(graph, (adding, number), keys, partial(merge, outputs))]
            key: Key = (target, *index, 0)
            where = self._block(output.axes, index)
            graph[key] = Task(key, block, name, *where, output.dtype, *map(TaskRef, keys))
            blocks.append(key)
        return blocks


def _may_change(source: Source, cached: bool) -> bool:
    """Tell whether a later pass can see other values. The cached tiles of a memory map are views of it."""
    if isinstance(source.array, np.ndarray | SparseBlock):
        return isinstance(source.array, np.memmap)
    return not cached


def _blocks_met(edges: Sequence[int], start: int, length: int) -> range:
    return range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, start + length))


def _add(graph: Graph, key: Key, function: Callable[..., Any], source: Key, *arguments: Any) -> Key:
    graph[key] = Task(key, function, TaskRef(source), *arguments)
    return key


def _task(key: Key, function: Callable[..., Any], needs: Iterable[Key], *arguments: Any) -> Task:
    keys = list(needs)
    return Task(key, _supply, function, keys, List(*map(TaskRef, keys)), *arguments)


def _supply(function: Callable[..., Any], keys: Sequence[Key], found: Sequence[Any], *arguments: Any) -> Any:
    return function(dict(zip(keys, found, strict=True)), *arguments)
