"""Choosing a route by its cost, and saying what it will do before anything runs."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import dask
import numpy as np
from dask.utils import parse_bytes

from daskrp._core import checks
from daskrp._core.arrays import double
from daskrp._core.checks import byte_size
from daskrp._core.display import Card, Displayed
from daskrp._core.warn import warn
from daskrp.engine import batches
from daskrp.engine.read.graph_cost import GraphCost
from daskrp.engine.scheduler import Scheduler
from daskrp.engine.source import Chunks, Side, Source, count, largest
from daskrp.labels.annotated import Backed

Memory: TypeAlias = int | str | None

DEFAULT_MEMORY = 2**30

# Rates of one ordinary core and a local disk. They are constants, not measurements, because the route
# must not depend on the machine; only their ratios matter.
SINGLE_FLOPS = 60e9
DOUBLE_FLOPS = 30e9
LAPACK_FLOPS = 8e9
SPARSE_FLOPS = 1.5e9
_READ_RATE, _MEMORY_RATE = 0.5e9, 8e9  # bytes a second
_PASS_SECONDS = {True: 0.03, False: 0.001}
_GRAPH_BYTES = 5000  # on the client for each chunk, mostly Dask's own task that reads it
_UNEVEN = 1.5  # the fullest worker may have this many times its share
_GUESS_MARGIN = 16  # sparse Dask chunks are cached only if this many times their guessed size would fit


@dataclass(frozen=True)
class Budget:
    """The bytes that one task, or the client, may use. Only a budget that the user gave is a hard limit."""

    nbytes: int
    given: bool

    @classmethod
    def of(cls, memory: Memory, name: str = "memory") -> "Budget":
        if memory is None:
            return cls(DEFAULT_MEMORY, given=False)
        if isinstance(memory, float) and math.isfinite(memory):
            memory = int(memory)
        if isinstance(memory, str):
            try:
                memory = parse_bytes(memory if any(map(str.isdigit, memory)) else "?")
            except ValueError:
                raise ValueError(f"{name} must be bytes, or a size such as '500MB', not {memory!r}") from None
        return cls(checks.integer(name, memory), given=True)


class Footprint(NamedTuple):
    """The memory that a route takes, in bytes."""

    task: int  # apart from the tile
    client: int
    kept: int = 0  # of factors that stay on the workers
    sides: tuple[Side, ...] = ()  # the sums of a pass


_T = TypeVar("_T")


@dataclass(frozen=True, kw_only=True)
class Route(Generic[_T]):
    """One way to do a job, with its costs, and the `settings` of its algorithm."""

    name: str
    summary: str
    tiles: Chunks
    passes: int  # expected
    least_passes: int
    seconds: float  # of arithmetic, on one core
    memory: Footprint
    settings: _T
    exact: bool = False
    last_resort: float = 0  # a lesser route is taken only if none with a lower figure fits
    same_tiles: bool = True  # in every pass; only then can they be cached


def pieces_of(source: Source, route: Route[Any]) -> Chunks:
    """Return the grid of what the kernels of a route see."""
    return batches.pieces(replace(source, sides=route.memory.sides), route.tiles)


def task_bytes(source: Source, route: Route[Any]) -> int:
    """Return the peak memory of a task: a tile, a chunk or two being decoded, and the route's own."""
    tile = source.bytes_of(largest(route.tiles))
    if source.gaps:  # its anomalies, in double precision at worst
        tile += (
            tile
            if source.sparse
            else math.prod(largest(pieces_of(source, route))) * double(source.dtype).itemsize
        )
    return tile + 2 * source.bytes_of(source.grain) + route.memory.task


def needed_bytes(source: Source, route: Route[Any]) -> int:
    """Return the least `memory` that a route fits in: the peak of a task or of the client."""
    return max(task_bytes(source, route), route.memory.client)


def _worker_bytes(source: Source, route: Route[Any], graph: GraphCost) -> tuple[int, int]:
    """Return the peak of a worker's tasks, and of what it holds between them and could spill."""
    capacity, number = source.capacity, batches.number(source, route.tiles)
    threads, box = min(capacity.worker_threads, number), batches.extent(source, route.tiles, number)
    batch, tile = (
        sum(side.bytes_of(each) for side in route.memory.sides) for each in (box, largest(route.tiles))
    )
    # A task has the operands of its whole batch from the start, and the sums by the end.
    working = threads * (task_bytes(source, route) + graph.reading + 2 * (batch - tile))
    share = min(1, _UNEVEN * threads / min(capacity.threads, number))
    # Finished sums wait for their neighbours', which may come from another worker: what batches share
    # waits at each level of the tree, and the rest only until it is handed on.
    own = min(batch, sum(side.bytes_of(source.shape) for side in route.memory.sides) // number)
    levels = min(number.bit_length() + 1, math.ceil(share * number) + 1, number - 1)
    if any(side.cut for side in route.memory.sides):
        # These go by blocks, and may double in precision. Those of running tasks are counted already.
        levels = min(2 * levels, math.ceil(share * number) - threads)
        share = max(share, _UNEVEN / batches.CUT_BLOCKS)
    kept = int(share * (route.memory.kept + graph.pinned))
    return working, min(levels, 2) * own + levels * (batch - own) + kept


def is_at_hand(source: Source, budget: Budget) -> bool:
    """Tell whether passes after the first are taken to read nothing. Live memory has no say in a route."""
    return type(source.array) is np.ndarray or (source.nbytes <= budget.nbytes and _may_cache(source))


def _may_cache(source: Source) -> bool:
    """An AnnData is backed because its user wants it kept out of memory."""
    return not isinstance(source.array, Backed) and bool(dask.config.get("daskrp.cache", True))


def choose(
    source: Source, routes: Sequence[Route[_T]], passes: int | None, budget: Budget, advice: str
) -> Route[_T]:
    """Return the cheapest route within the pass limit and the budget, with a preference for exact ones."""
    allowed = [route for route in routes if passes is None or route.least_passes <= passes]
    if not allowed:
        least = min(route.least_passes for route in routes)
        raise ValueError(
            f"route {routes[0].name!r} needs at least {least} passes, but passes={passes}; "
            f"give passes={least}, or leave route out"
        )

    def cost(route: Route[Any]) -> float:
        at_hand = is_at_hand(source, budget) and (route.same_tiles or not source.lazy)
        reads = int(source.lazy) if at_hand else route.passes
        seconds = route.seconds + source.nbytes * (reads / _READ_RATE + route.passes / _MEMORY_RATE)
        seconds += route.passes * _PASS_SECONDS[source.lazy]
        if route.exact:
            return seconds
        # Exactness is worth a wait that goes unnoticed, and more where the limit cuts an iteration short.
        cut_short = passes is not None and passes < 3
        return 5 * seconds + 2 if cut_short else 1.5 * seconds + (0.05 if source.lazy else 0.02)

    leanest = min(needed_bytes(source, route) for route in allowed)
    undeclared = ""
    if source.lazy and not source.sparse and source.bytes_of(source.grain) > DEFAULT_MEMORY // 8:
        undeclared = ". If the chunks are sparse, declare it: x.map_blocks(scipy.sparse.csr_array)"
    if leanest > budget.nbytes and budget.given:
        raise ValueError(
            f"this needs {byte_size(leanest)} ({leanest:,} bytes) at once, and memory allows "
            f"{byte_size(budget.nbytes)}; raise memory, {advice}, or use smaller chunks{undeclared}"
        )
    room = budget.nbytes if leanest <= budget.nbytes else 1.5 * leanest
    fitting = (route for route in allowed if needed_bytes(source, route) <= room)
    route = min(fitting, key=lambda r: (r.last_resort, cost(r)))
    here = route.memory.client
    if Scheduler(source.lazy).is_local:
        here += task_bytes(source, route) + route.memory.kept
    checks.fits_machine(
        f"route {route.name!r}", here, f"{advice}, or use smaller chunks or a cluster{undeclared}"
    )
    return route


@dataclass(frozen=True, repr=False)
class Plan(Displayed):
    """What a call will do. Print it, or read its attributes.

    Attributes
    ----------
    title, route : str
        What is to be done, and the name of the algorithm.
    passes, max_passes : int
        Passes over the chunks: as expected for a typical spectrum, and at most.
    bytes_read : int
        Bytes read from the source in the expected passes, once decoded.
    cached : bool
        Whether the array fits in memory easily, and is kept between passes.
    memory_per_task, memory_per_worker, client_memory : int
        Estimated peaks in bytes, beyond the interpreter and the cache. A worker runs one task per thread,
        and also holds sums that wait to be added, and its share of the factors that are too long to gather
        and of the chunks that the input's own graph keeps.
    """

    # Saved results hold these fields by name, so none may be renamed, and a new one needs a default.
    title: str
    route: str
    passes: int
    max_passes: int
    bytes_read: int
    cached: bool
    memory_per_task: int
    memory_per_worker: int
    client_memory: int
    _notes: Mapping[str, str]

    @classmethod
    def _of(cls, title: str, source: Source, route: Route[Any], max_passes: int) -> "Plan":
        """Complete a route with what depends on the scheduler, and warn if its workers are too small."""
        capacity, graph = source.capacity, GraphCost.of(source, route.tiles)
        per_task = task_bytes(source, route) + graph.reading
        per_worker, held = _worker_bytes(source, route, graph)
        working = per_task * min(capacity.threads, count(route.tiles)) + route.memory.kept + graph.pinned
        margin = _GUESS_MARGIN if source.sparse and source.lazy else 2
        fits = route.same_tiles and margin * source.nbytes + working <= capacity.free
        cached = fits and min(route.passes, max_passes) > 1 and _may_cache(source)
        if 0 < capacity.worker_memory < per_worker / 0.8:
            warn(
                f"{title} needs about {byte_size(per_worker)} per worker, and a worker has "
                f"{byte_size(capacity.worker_memory)}; it may stall or be restarted. Give a lower memory=, "
                "or use smaller chunks, fewer threads per worker or larger workers"
            )
        passes = min(route.passes, max_passes)
        kind = "" if not source.sparse else "sparse, at a guess " if source.lazy else "sparse, "
        notes = {
            "input": f"{_times(source.shape)} {source.dtype.name}, {kind}{byte_size(source.nbytes)}",
            "route": route.summary,
            "tiles": f"{count(route.tiles)} of up to {_times(largest(route.tiles))}",
        }
        if graph.warn(source):
            notes["input's graph"] = f"keeps {byte_size(graph.pinned)} in memory, in all"
        if route.memory.kept:
            notes["kept on workers"] = f"{byte_size(route.memory.kept)} of factors, in all"
        read = source.nbytes * (1 if cached else passes)
        return cls(
            title,
            route.name,
            passes,
            max_passes,
            read,
            cached,
            per_task,
            per_worker + held,
            route.memory.client + (_GRAPH_BYTES * count(source.chunks) if source.lazy else 0),
            notes,
        )._announced()

    def _announced(self) -> "Plan":
        """Every method makes its plan before it reads anything, so this is where a dry run ends."""
        if _is_dry_run.get():
            raise _Planned(self)
        return self

    def _card(self) -> Card:
        limit = "" if self.passes == self.max_passes else f" expected, {self.max_passes} at most"
        per_worker, per_task = byte_size(self.memory_per_worker), byte_size(self.memory_per_task)
        rows = {
            **self._notes,
            "route": f"{self.route}: {self._notes['route']}",
            "passes": f"{self.passes}{limit}",
            "bytes read": byte_size(self.bytes_read) + (", then kept in memory" if self.cached else ""),
            "memory per worker": f"{per_worker} ({per_task} a thread)",
            "memory on client": byte_size(self.client_memory),
        }
        return Card("Plan", f"for {self.title}", rows)

    def __repr__(self) -> str:
        rows = self._card().facts
        return "\n".join([f"Plan for {self.title}", *(f"  {name:<18} {text}" for name, text in rows.items())])


class _Planned(BaseException):
    """It carries a plan out of a dry run, past any handler of errors."""


_is_dry_run = ContextVar("is_dry_run", default=False)


def dry_run(call: Callable[[], object]) -> Plan:
    """Run a method as far as its plan."""
    token = _is_dry_run.set(True)
    try:
        call()
    except _Planned as planned:
        plan: Plan = planned.args[0]
        return plan
    finally:
        _is_dry_run.reset(token)
    raise TypeError("this call has no plan")


def _times(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))
