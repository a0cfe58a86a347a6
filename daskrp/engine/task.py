"""The part of a pass that runs on a worker: a batch of tiles, of which only one is in memory at a time."""

import bisect
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from dask.typing import Key

from daskrp._core.arrays import Axes, Offset, box, pick
from daskrp.engine.batches import Sent, opened
from daskrp.engine.read.tiles import Tile
from daskrp.engine.reduction import Accumulator, Output, Reduction, Slots, Term
from daskrp.linalg.blas import sharing_cores
from daskrp.linalg.sparse import Block
from daskrp.maps import entries

Index: TypeAlias = tuple[int, ...]

FINGERPRINTS = "fingerprints"  # a slot for each tile, if they are asked for


class Beside(NamedTuple):
    """The blocks of the operand `name` that a batch touches: along each of `axes`, numbers and starts."""

    name: str
    axes: Axes
    numbers: tuple[Index, ...]
    starts: tuple[Offset, ...]

    @classmethod
    def of(cls, name: str, axes: Axes, indices: Sequence[Index], edges: Sequence[Sequence[int]]) -> "Beside":
        numbers = tuple(tuple(sorted(set(along))) for along in zip(*indices, strict=True))
        return cls(name, axes, numbers, tuple(map(pick, pick(edges, axes), numbers)))

    def part(self, supplied: Mapping[Key, Any], tile: Tile) -> Any:
        """Return the part that lies beside a tile."""
        offset = pick(tile.offset, self.axes)
        found = [after - 1 for after in map(bisect.bisect_right, self.starts, offset)]
        within = tuple(map(operator.sub, offset, map(operator.getitem, self.starts, found)))
        block = supplied[(self.name, *map(operator.getitem, self.numbers, found), 0)]
        return block[box(within, pick(tile.extent, self.axes))]


@dataclass
class Pass:
    """It travels with every task of one pass. Threads of this process see when it has `ended`."""

    reduction: Reduction
    on_cluster: bool
    shared: bool  # whether other tasks run beside each one
    fingerprints: bool
    cuts: Mapping[int, Sequence[int]]  # for each axis across which tiles are cut, the edges of all pieces
    ended: bool = False
    maps_version: int = field(default_factory=lambda: entries.VERSION)

    def reduce(
        self, supplied: Mapping[Key, Any], batch: Sent, cached: Key | None, operands: Mapping[str, Beside]
    ) -> Slots:
        """Return the combined terms of a batch."""
        check_maps(self.maps_version)
        total = Accumulator()
        with sharing_cores(self.shared):
            for i, tile in enumerate(opened(batch)):
                block = tile.read(supplied) if cached is None else supplied[cached][i]
                self._add(total, block, tile, supplied, operands)
                del block
                if self._must_stop():
                    return Slots()
        return total.slots

    def read(self, supplied: Mapping[Key, Any], batch: Sent) -> list[Block]:
        """Return the values of a batch, to be cached."""
        blocks = []
        for tile in opened(batch):
            blocks.append(tile.read(supplied))
            if self._must_stop():
                return []
        return blocks

    def _add(
        self,
        total: Accumulator,
        block: Block,
        tile: Tile,
        supplied: Mapping[Key, Any],
        operands: Mapping[str, Beside],
    ) -> None:
        def add(function: Callable[..., Mapping[str, Term]], to: Accumulator, **sums: Term) -> None:
            for piece, where in self._pieces(block, tile):
                parts = {name: beside.part(supplied, where) for name, beside in operands.items()}
                for name, term in function(piece, where, **parts, **sums).items():
                    to.add((name, pick(where.offset, outputs[name].axes)), term, outputs[name])

        reduction, outputs = self.reduction, self.reduction.outputs
        if self.fingerprints:
            total.add((FINGERPRINTS, tile.offset), tile.fingerprints(block), Output())
        add(reduction.tile, own := Accumulator() if reduction.then else total)
        if reduction.then:
            add(reduction.then, total, **{name: term for (name, _), term in own.slots.items()})
            for slot, term in own.slots.items():
                total.add(slot, term, outputs[slot[0]])

    def _pieces(self, block: Block, tile: Tile) -> Iterator[tuple[Block, Tile]]:
        if not self.cuts:
            yield block, tile
            return
        spans = [[(0, length)] for length in tile.extent]
        for axis, edges in self.cuts.items():
            inside = [edge - tile.offset[axis] for edge in edges]
            spans[axis] = [(a, b - a) for a, b in itertools.pairwise(inside) if 0 <= a < tile.extent[axis]]
        for piece in itertools.product(*spans):
            start, extent = zip(*piece, strict=True)
            yield block[box(start, extent)], tile.piece(start, extent)

    def _must_stop(self) -> bool:
        """Tell whether the pass has ended. Dask cannot stop a task that has begun, so ours ask between tiles.

        On a cluster that is not certain, as a task may be wanted again after a worker's death. So there,
        a task that has been cancelled is handed back to the scheduler, by an exception.
        """
        if not self.on_cluster:
            return self.ended
        from distributed import Reschedule, get_worker  # slow to import, and not needed without a cluster

        with suppress(ValueError, KeyError):  # a task in an executor of the user's own cannot ask
            worker = get_worker()
            if worker.state.tasks[worker.get_current_task()].state == "cancelled":
                raise Reschedule
        return False


def check_maps(version: int) -> None:
    """In a task, refuse to go on if the client's `version` of the maps is not the one here."""
    if version != entries.VERSION:
        from distributed import get_worker

        raise ValueError(
            f"the worker at {get_worker().address} has version {entries.VERSION} of the random maps, and the "
            f"client has version {version}; install the same daskrp on both"
        )
