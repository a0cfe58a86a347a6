"""The part of a sweep that runs on a worker."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from dask.typing import Key

from daskrp._core.arrays import Array, Axes, double, pick
from daskrp.engine.halt import Halt
from daskrp.engine.read import values
from daskrp.engine.read.tiles import Tile
from daskrp.engine.sums import Accumulator, Sums, Term
from daskrp.engine.workers import check_maps
from daskrp.linalg.blas import sharing_cores
from daskrp.linalg.sparse import Block
from daskrp.maps import entries

# kernel(block, offset, dtype, **operands) -> {output: term}. It multiplies in `dtype`, and must not
# write to its arguments. A term has the block's lengths along the output's axes, then axes of its own.
# The block is an ndarray or a `SparseBlock`, and one array may have both.
Kernel: TypeAlias = Callable[..., Mapping[str, Term]]

# An output of every surveying sweep: ‖x‖², and how many tiles took single and double precision.
SURVEY = "survey"
FINGERPRINTS = "fingerprints"


@dataclass(frozen=True)
class Job:
    """What to do with each tile of one sweep."""

    kernel: Kernel
    axes: Mapping[str, Axes]  # that each output keeps
    dtype: np.dtype[Any]
    survey: bool
    shared: bool  # whether other tasks run beside this one
    fingerprints: bool
    maps_version: int = field(default_factory=lambda: entries.VERSION)

    def __call__(
        self,
        supplied: Mapping[Key, Any],
        halt: Halt,
        tiles: Sequence[Tile],
        cached: Key | None,
        operands: Sequence[Mapping[str, Array]],
    ) -> Sums:
        """Return the sums over a run of tiles, of which only one is in memory at a time."""
        check_maps(self.maps_version)
        total = Accumulator()
        with sharing_cores(self.shared):
            for i, (tile, parts) in enumerate(zip(tiles, operands, strict=True)):
                block = tile.read(supplied) if cached is None else supplied[cached][i]
                if self.fingerprints:
                    total.add((FINGERPRINTS, tile.offset), tile.fingerprints(block))
                self._add(total, tile, block, parts)
                del block
                if halt.is_due():
                    return Sums()
        return total.sums

    def _add(self, total: Accumulator, tile: Tile, block: Block, operands: Mapping[str, Array]) -> None:
        dtype = self.dtype
        if self.survey:
            dtype, squares = values.survey(block, precise=dtype == double(dtype))
            if not squares < values.FILL_SQUARES:
                tile.refuse_bad_values(block)
                values.check_range(np.inf if np.isnan(squares) else squares)
            precise = dtype == double(dtype)  # a tile of zeros says nothing about the others
            total.add((SURVEY, ()), np.array([squares, not precise, precise and squares > 0]))
        for name, term in self.kernel(block, tile.offset, dtype, **operands).items():
            total.add((name, pick(tile.offset, self.axes[name])), term)


def read_all(supplied: Mapping[Key, Any], halt: Halt, tiles: Sequence[Tile]) -> list[Block]:
    """Return the values of a run of tiles, to be cached."""
    blocks = []
    for tile in tiles:
        blocks.append(tile.read(supplied))
        if halt.is_due():
            return []
    return blocks
