"""One pass over an array: read each tile once, run a kernel on it, and add up what it returns."""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key

from daskrp.engine import sums, values
from daskrp.engine.cluster import owning
from daskrp.engine.halt import Halt
from daskrp.engine.job import SURVEY, Job, Kernel, read_all
from daskrp.engine.names import unique
from daskrp.engine.progress import Tally
from daskrp.engine.reading import Tile, prepare
from daskrp.engine.scheduler import Graph, Scheduler, add_tree, kept_array
from daskrp.engine.source import Chunks, Source
from daskrp.linalg.products import Axes, box, double, floating, pick

_TASKS_PER_THREAD = 3  # above two, a distributed scheduler queues them, and gives each to a free worker
_TASK_BYTES = 2**30  # at most this much is read again when a task fails


class Operand(NamedTuple):
    """An array whose first axes run along `axes` of the data. A kernel gets the part beside its tile."""

    array: Any
    axes: Axes = ()


class Output(NamedTuple):
    """A sum that keeps `axes` of the data. With a `width`, it is a tall matrix that stays on the workers."""

    axes: Axes = ()
    width: int | None = None
    dtype: Any = None  # of the finished sum; by default double precision


class Sweeper:
    """Sweeps over `source` by the tiles of `grid`, one compute each, and counts them.

    With `survey`, the first sweep also checks the values, sums their squares and chooses the precision.
    With `cache`, it keeps the tiles for the later ones, until the `with` block ends.
    If that block fails, whatever else it has kept on the workers goes too.
    """

    def __init__(
        self, source: Source, grid: Chunks, *, cache: bool = False, precise: bool = False, survey: bool = True
    ) -> None:
        self.source, self.grid = source, grid
        self.passes = 0
        self.energy = 0.0  # ‖x‖²
        self.precise = precise or floating(source.dtype) == double(source.dtype)  # for sweeps to come
        self.was_precise = False  # whether the last sweep was wholly in double precision
        self._survey, self._surveyed = survey, False
        self._scheduler = Scheduler(source.lazy)
        self._reading = prepare(source, grid)
        self._groups = self._group(self._reading.tiles)
        name = unique("read")
        self._cache_keys: list[Key] = [(name, i) for i in range(len(self._groups) if cache else 0)]
        self._cached: Graph = {}
        self._exits = ExitStack()

    def __enter__(self) -> "Sweeper":
        self._exits.enter_context(owning())
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cached.clear()
        self._exits.__exit__(*exception)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of the next sweep's products."""
        return double(self.source.dtype) if self.precise else floating(self.source.dtype)

    def sweep(
        self, label: str, kernel: Kernel, outputs: Mapping[str, Output], **operands: Operand
    ) -> dict[str, Any]:
        """Run `kernel` on every tile, and return the sum of its terms for each output."""
        return self._run(label, self._job(kernel, outputs), outputs, operands)

    def _job(self, kernel: Kernel, outputs: Mapping[str, Output]) -> Job:
        survey = self._survey and (not self._surveyed or self.precise != self.was_precise)
        axes = {name: output.axes for name, output in outputs.items()}
        return Job(kernel, axes, self.dtype, survey, shared=len(self._groups) > 1)

    def _run(
        self, label: str, job: Job, outputs: Mapping[str, Output], operands: Mapping[str, Operand]
    ) -> dict[str, Any]:
        halt = Halt(on_cluster=not self._scheduler.is_local)
        graph, inputs, partials = self._graph(label, job, halt, operands)
        tally = Tally.start(self.passes + 1, label, partials, self.source.lazy)

        caching = [key for key in self._cache_keys if key not in self._cached]
        away = {name: unique(f"{label}-tall") for name, output in outputs.items() if output.width is not None}
        blocks = [
            key for name in away for key in self._add_slots(graph, partials, name, outputs[name], away[name])
        ]
        if away:
            small = unique(f"{label}-small")
            partials = [_add(graph, (small, key[1]), sums.without, key, set(away)) for key in partials]
        total = add_tree(graph, "sum", partials, sums.merge)

        with halt:
            (home,), kept = self._scheduler.run(graph, inputs, [total], keep=caching + blocks, tally=tally)
        self.passes += 1
        self._cached.update({key: kept[key] for key in caching})
        if job.survey:
            self._surveyed = True
            self.energy, singles, doubles = sums.assemble(home, SURVEY, ()).tolist()
            values.check_range(self.energy)
            self.was_precise, self.precise = not singles, self.precise or bool(doubles) or not singles

        results: dict[str, Any] = {}
        for name, (kept_axes, width, dtype) in outputs.items():
            if width is None:
                results[name] = sums.assemble(home, name, pick(self.source.shape, kept_axes), dtype)
            else:
                chunks = (*pick(self.grid, kept_axes), (width,))
                results[name] = kept_array(kept, away[name], chunks, dtype or double(self.source.dtype))
        return results

    def _group(self, tiles: list[Tile]) -> list[list[Tile]]:
        """Share the tiles out as runs. A task adds up its run in place, so few partial sums travel."""
        if self._reading.inputs:  # a task's dependencies are all in memory at once
            return [[tile] for tile in tiles]
        wanted = max(
            _TASKS_PER_THREAD * self._scheduler.capacity().threads, self.source.nbytes // _TASK_BYTES
        )
        length = -(-len(tiles) // wanted)
        return [tiles[start : start + length] for start in range(0, len(tiles), length)]

    def _graph(
        self, label: str, job: Job, halt: Halt, operands: Mapping[str, Operand]
    ) -> tuple[Graph, list[Any], list[Any]]:
        """Return a graph with one task per group, the collections it refers to, and those tasks' keys."""
        graph = dict(self._cached or self._reading.shared)
        inputs = [] if self._cached else list(self._reading.inputs)
        inputs += [operand.array for operand in operands.values() if isinstance(operand.array, da.Array)]
        operand_key = {name: _operand_keys(graph, operand) for name, operand in operands.items()}
        name, partials = unique(label), []
        for i, group in enumerate(self._groups):
            wiring = [{operand: key(tile) for operand, key in operand_key.items()} for tile in group]
            needs = {key for keys in wiring for key in keys.values()}
            if not self._cache_keys:
                blocks, tiles = None, group
                needs.update(*(tile.needs() for tile in group))
            else:
                blocks, tiles = self._cache_keys[i], [tile.without_steps() for tile in group]
                needs.add(blocks)
                if not self._cached:
                    reads = set().union(*(tile.needs() for tile in group))
                    graph[blocks] = _task(blocks, read_all, reads, halt, group)
            graph[name, i] = _task((name, i), job, needs, halt, tiles, blocks, wiring)
            partials.append((name, i))
        return graph, inputs, partials

    def _add_slots(
        self, graph: Graph, partials: list[Any], name: str, output: Output, target: str
    ) -> list[Key]:
        """Add tasks that make each slot of output `name` a block of the array `target`."""
        terms: dict[tuple[int, ...], dict[Key, None]] = defaultdict(dict)
        pick_out = unique("term")
        for partial, group in zip(partials, self._groups, strict=True):
            for tile in group:
                index, slot = pick(tile.index, output.axes), (name, pick(tile.offset, output.axes))
                key = _add(graph, (pick_out, partial[1], *index), operator.getitem, partial, slot)
                terms[index][key] = None
        return [
            _add(
                graph,
                (target, *index, 0),
                sums.finish,
                add_tree(graph, "sum", list(keys), sums.add),
                output.dtype,
            )
            for index, keys in terms.items()
        ]


def _operand_keys(graph: Graph, operand: Operand) -> Callable[[Tile], Key]:
    """Return a function that gives the key of a tile's part of `operand`; each part is in the graph once."""
    array, axes = operand
    if isinstance(array, da.Array):
        return lambda tile: (array.name, *pick(tile.index, axes), 0)
    name = unique("operand")

    def key_for(tile: Tile) -> Key:
        key: Key = (name, *pick(tile.index, axes), 0)
        if key not in graph:
            graph[key] = DataNode(key, array[box(pick(tile.offset, axes), pick(tile.extent, axes))])
        return key

    return key_for


def _add(graph: Graph, key: Key, function: Callable[..., Any], source: Key, *arguments: Any) -> Key:
    graph[key] = Task(key, function, TaskRef(source), *arguments)
    return key


def _task(key: Key, function: Callable[..., Any], needs: Iterable[Key], *arguments: Any) -> Task:
    keys = list(needs)
    return Task(key, _supply, function, keys, List(*map(TaskRef, keys)), *arguments)


def _supply(function: Callable[..., Any], keys: Sequence[Key], found: Sequence[Any], *arguments: Any) -> Any:
    return function(dict(zip(keys, found, strict=True)), *arguments)
