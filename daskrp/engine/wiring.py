"""Which blocks of tall matrices lie beside the tiles of a run, and how a task gets both."""

import bisect
import contextlib
import operator
import pickle
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from dask.typing import Key

from daskrp._core.arrays import Array, Axes, Offset, box, pick
from daskrp.engine.halt import Halt
from daskrp.engine.job import Job, read_all
from daskrp.engine.read.tiles import Tile
from daskrp.engine.sums import Sums
from daskrp.linalg.sparse import Block

Index: TypeAlias = tuple[int, ...]

_PARCEL_BYTES = 2**14  # and an eighth of this for each chunk


class Parcel:
    """Tiles that are pickled once for all passes, and that the scheduler hands on unopened."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled

    @classmethod
    def each(cls, runs: Sequence[Sequence[Tile]]) -> "Sequence[Parcel | Sequence[Tile]]":
        """Wrap each run, unless reads hold arrays or large objects: one graph has those only once."""
        from distributed.protocol.pickle import dumps  # slow to import, and not needed without a cluster

        parcels: list[Parcel] = []
        arrays: list[Any] = []
        with contextlib.suppress(pickle.PicklingError, TypeError):  # Dask explains what cannot be pickled
            for run in runs:
                pickled = dumps(run, buffer_callback=arrays.append)
                if arrays or len(pickled) > _PARCEL_BYTES * (1 + sum(len(tile.parts) for tile in run) / 8):
                    break
                parcels.append(cls(pickled))
        return [*parcels, *runs[len(parcels) :]]


def _opened(run: Parcel | Sequence[Tile]) -> Sequence[Tile]:
    return pickle.loads(run._pickled) if isinstance(run, Parcel) else run


class Beside(NamedTuple):
    """The blocks, of a matrix along `axes`, that a run touches: per axis, their numbers and their starts."""

    axes: Axes
    numbers: tuple[Index, ...]
    starts: tuple[Offset, ...]

    @classmethod
    def of(cls, axes: Axes, indices: Sequence[Index], edges: Sequence[Sequence[int]]) -> "Beside":
        numbers = tuple(tuple(sorted(set(along))) for along in zip(*indices, strict=True))
        return cls(axes, numbers, tuple(map(pick, pick(edges, axes), numbers)))

    def locate(self, tile: Tile) -> tuple[Index, tuple[slice, ...]]:
        """Return the block that lies beside a tile, and the tile's part of it."""
        offset = pick(tile.offset, self.axes)
        found = [after - 1 for after in map(bisect.bisect_right, self.starts, offset)]
        within = tuple(map(operator.sub, offset, map(operator.getitem, self.starts, found)))
        return tuple(map(operator.getitem, self.numbers, found)), box(within, pick(tile.extent, self.axes))


def work(
    supplied: Mapping[Key, Any],
    job: Job,
    halt: Halt,
    run: Parcel | Sequence[Tile],
    cached: Key | None,
    operands: Mapping[str, tuple[str, Beside]],
) -> Sums:
    """Do the job for a run. Each operand is given by the name of its blocks."""
    tiles = _opened(run)
    parts: list[dict[str, Array]] = [{} for _ in tiles]
    for operand, (name, beside) in operands.items():
        for part, (index, within) in zip(parts, map(beside.locate, tiles), strict=True):
            part[operand] = supplied[(name, *index, 0)][within]
    return job(supplied, halt, tiles, cached, parts)


def fill_cache(supplied: Mapping[Key, Any], halt: Halt, run: Parcel | Sequence[Tile]) -> list[Block]:
    return read_all(supplied, halt, _opened(run))
