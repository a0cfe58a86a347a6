"""One pass over an array: read each tile once, run a kernel on it, and add up what it returns."""

import bisect
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key

from daskrp._core.arrays import Array, Axes, Offset, box, double, floating, pick
from daskrp.engine import runs, sums
from daskrp.engine.distributed import owning
from daskrp.engine.halt import Halt
from daskrp.engine.job import FINGERPRINTS, SURVEY, Job, Kernel
from daskrp.engine.names import unique
from daskrp.engine.plan import Plan
from daskrp.engine.progress import Tally
from daskrp.engine.read import values
from daskrp.engine.read.fingerprint import refuse_change
from daskrp.engine.read.tiles import prepare
from daskrp.engine.scheduler import Graph, Scheduler, add_tree, kept_array
from daskrp.engine.source import Chunks, Source, starts
from daskrp.engine.wiring import Beside, Index, Parcel, fill_cache, work
from daskrp.linalg.sparse import SparseBlock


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
    If the `plan` says so, it keeps the tiles for the later ones, until the `with` block ends; tiles that are
    read again must not have changed. If that block fails, whatever else it has kept on the workers goes too.
    Tall matrices are cut by the attribute `grid`, which on a side of very many tiles is coarser than theirs.
    """

    def __init__(
        self,
        source: Source,
        grid: Chunks,
        *,
        plan: Plan | None = None,
        precise: bool = False,
        survey: bool = True,
    ) -> None:
        self.source, self.grid = source, runs.blocks(source, grid)
        self.passes = 0
        cache = plan is not None and plan.cached
        self._watches = plan is not None and plan.max_passes > 1 and _may_change(source, cache)
        self._fingerprints: dict[Offset, Array] = {}
        self.energy = 0.0  # ‖x‖²
        self.precise = precise or floating(source.dtype) == double(source.dtype)  # for sweeps to come
        self.was_precise = False  # whether the last sweep was wholly in double precision
        self._survey, self._surveyed = survey, False
        self._scheduler = Scheduler(source.lazy)
        self._reading = prepare(source, grid)
        tiles = self._reading.tiles
        if self._reading.inputs:  # a task's dependencies are all in memory at once
            self._groups = [[tile] for tile in tiles]
        else:
            shares = runs.share_out(source, grid, runs.number(source, grid))
            self._groups = [[tiles[i] for i in share] for share in shares]
        self._reads = [set().union(*(tile.needs() for tile in group)) for group in self._groups]
        self._sent = self._wrapped(
            [[tile.without_steps() for tile in group] for group in self._groups] if cache else self._groups
        )
        self._edges = [starts(lengths) for lengths in self.grid]
        self._touched: dict[Axes, list[dict[Index, set[Offset]]]] = {}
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
        return Job(kernel, axes, self.dtype, survey, len(self._groups) > 1, self._watches)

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
        total = add_tree(graph, (unique("sum"),), partials, sums.merge)

        with halt:
            (home,), kept = self._scheduler.run(graph, inputs, [total], keep=caching + blocks, tally=tally)
        self.passes += 1
        self._cached.update({key: kept[key] for key in caching})
        for tile in self._reading.tiles if job.fingerprints else ():
            now = home.pop((FINGERPRINTS, tile.offset))
            for part, first, last in zip(
                tile.parts, self._fingerprints.setdefault(tile.offset, now), now, strict=True
            ):
                refuse_change(first, last, part.place, part.extent)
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

    def _wrapped(self, groups: Sequence[Any]) -> Sequence[Any]:
        return groups if self._scheduler.is_local or self._reading.inputs else Parcel.each(groups)

    def _touching(self, axes: Axes) -> list[dict[Index, set[Offset]]]:
        """Return, for each run, the blocks along `axes` that it touches, with its tiles' offsets in each."""
        if axes not in self._touched:
            self._touched[axes], edges = [defaultdict(set) for _ in self._groups], pick(self._edges, axes)
            for touched, group in zip(self._touched[axes], self._groups, strict=True):
                for offset in dict.fromkeys(pick(tile.offset, axes) for tile in group):
                    touched[tuple(i - 1 for i in map(bisect.bisect_right, edges, offset))].add(offset)
        return self._touched[axes]

    def _block(self, axes: Axes, index: Index) -> tuple[Offset, tuple[int, ...]]:
        """Return where a block starts, and its lengths."""
        pairs = list(zip(axes, index, strict=True))
        return tuple(self._edges[axis][i] for axis, i in pairs), tuple(
            self.grid[axis][i] for axis, i in pairs
        )

    def _graph(
        self, label: str, job: Job, halt: Halt, operands: Mapping[str, Operand]
    ) -> tuple[Graph, list[Any], list[Any]]:
        """Return a graph with one task per group, the collections it refers to, and those tasks' keys."""
        graph = dict(self._cached or self._reading.shared)
        inputs = [] if self._cached else list(self._reading.inputs)
        inputs += [operand.array for operand in operands.values() if isinstance(operand.array, da.Array)]
        if self._cache_keys and not self._cached:
            for key, reads, run in zip(
                self._cache_keys, self._reads, self._wrapped(self._groups), strict=True
            ):
                graph[key] = _task(key, fill_cache, reads, halt, run)
        arrays = {operand: self._add_operand(graph, *operands[operand]) for operand in operands}
        name, partials = unique(label), []
        for i, run in enumerate(self._sent):
            cached = self._cache_keys[i] if self._cache_keys else None
            needs, wiring = {cached} if cached else set(self._reads[i]), {}
            for operand, (_, axes) in operands.items():
                indices = list(self._touching(axes)[i])
                needs.update((arrays[operand], *index, 0) for index in indices)
                wiring[operand] = arrays[operand], Beside.of(axes, indices, self._edges)
            graph[name, i] = _task((name, i), work, needs, job, halt, run, cached, wiring)
            partials.append((name, i))
        return graph, inputs, partials

    def _add_operand(self, graph: Graph, array: Any, axes: Axes) -> str:
        """Return the name of an operand's blocks, each of which is in the graph once."""
        if isinstance(array, da.Array):
            return str(array.name)
        name = unique("operand")
        for index in np.ndindex(*map(len, pick(self.grid, axes))):
            graph[(name, *index, 0)] = DataNode((name, *index, 0), array[box(*self._block(axes, index))])
        return name

    def _add_slots(
        self, graph: Graph, partials: list[Any], name: str, output: Output, target: str
    ) -> list[Key]:
        """Add tasks that join the slots of output `name` to the blocks of the array `target`."""
        terms: dict[Index, dict[Key, set[Offset]]] = defaultdict(dict)
        pick_out, adding, blocks = unique("term"), unique("sum"), list[Key]()
        for partial, touched in zip(partials, self._touching(output.axes), strict=True):
            for index, offsets in touched.items():
                slots = [(name, offset) for offset in offsets]
                terms[index][_add(graph, (pick_out, partial[1], *index), sums.only, partial, slots)] = offsets
        for number, (index, found) in enumerate(terms.items()):
            keys = list(found)
            if sum(map(len, found.values())) > len(set().union(*found.values())):  # runs share a slot
                keys = [add_tree(graph, (adding, number), keys, sums.merge)]
            key: Key = (target, *index, 0)
            where = self._block(output.axes, index)
            graph[key] = Task(key, sums.block, name, *where, output.dtype, *map(TaskRef, keys))
            blocks.append(key)
        return blocks


def _may_change(source: Source, cached: bool) -> bool:
    """Tell whether a later pass can see other values. The cached tiles of a memory map are views of it."""
    if isinstance(source.array, np.ndarray | SparseBlock):
        return isinstance(source.array, np.memmap)
    return not cached


def _add(graph: Graph, key: Key, function: Callable[..., Any], source: Key, *arguments: Any) -> Key:
    graph[key] = Task(key, function, TaskRef(source), *arguments)
    return key


def _task(key: Key, function: Callable[..., Any], needs: Iterable[Key], *arguments: Any) -> Task:
    keys = list(needs)
    return Task(key, _supply, function, keys, List(*map(TaskRef, keys)), *arguments)


def _supply(function: Callable[..., Any], keys: Sequence[Key], found: Sequence[Any], *arguments: Any) -> Any:
    return function(dict(zip(keys, found, strict=True)), *arguments)
