"""An array as the engine sees it: a grid of chunks, and coarser grids of tiles to read it by."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np

from daskrp._core.arrays import Axes, double, floating, name_index, pick, spans
from daskrp.engine.capacity import Capacity, active
from daskrp.engine.distributed import connected
from daskrp.engine.read.zarr_arrays import checked
from daskrp.linalg.formats import is_sparse
from daskrp.linalg.unfolding import Unfolding

Chunks: TypeAlias = tuple[tuple[int, ...], ...]

_TILE_BYTES = 2**25  # large enough for BLAS and to hide the cost of a task, small beside a worker

# Dask does not know how full sparse chunks are, and a plan reads none. They are taken to store this
# share of their entries, but no more than this many.
_GUESSED_DENSITY = 0.01
_GUESSED_ENTRIES = 2**20


class Side(NamedTuple):
    """A sum that keeps `axes` of the array, and has `nbytes` for each index along them.

    If it is `cut`, even the part beside one tile is too large, and kernels get the tile in pieces.
    """

    axes: Axes
    nbytes: int
    cut: bool = False

    def bytes_of(self, extent: Sequence[float]) -> int:
        """Return the size of the part beside a box."""
        return math.ceil(self.nbytes * math.prod(pick(extent, self.axes)))


@dataclass(frozen=True)
class Source:
    """A Dask array, or anything else with `shape`, `dtype` and slicing, and the names of its axes."""

    array: Any
    names: tuple[str, ...] | None = None
    gaps: bool = False  # whether values may be missing; each tile is then copied, as floats
    sides: tuple[Side, ...] = ()  # what a pass adds up, once a route is chosen; tasks are shaped to suit it
    locator: Callable[[tuple[int, ...]], str] | None = None  # if the user knows its entries by other indices

    @classmethod
    def of(cls, array: Any, names: tuple[str, ...] | None = None, *, gaps: bool = False) -> "Source":
        """Wrap an array. Unknown chunk sizes are computed here, which reads it."""
        array = checked(array)
        if isinstance(array, da.Array) and any(math.isnan(length) for length in array.shape):
            with connected():
                array = array.copy().compute_chunk_sizes()  # which works in place
        if 0 in array.shape:
            raise ValueError(f"the array is empty: its shape is {tuple(array.shape)}; check the selection")
        return cls(array, names, gaps)

    @cached_property
    def capacity(self) -> Capacity:
        """That of the scheduler which will read it. A source serves one call, which so asks only once."""
        return Capacity.of(active(self.lazy))

    @property
    def lazy(self) -> bool:
        return isinstance(self.array, da.Array)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, self.array.shape))

    @property
    def chunks(self) -> Chunks:
        """The chunks of a Dask array."""
        chunks: Chunks = self.array.chunks
        return chunks

    @property
    def grain(self) -> tuple[int, ...]:
        """The shape of the largest box that can only be read whole: a chunk, or a single entry."""
        if self.lazy:
            return largest(self.chunks)
        stored = getattr(self.array, "chunks", None)  # as h5py and Zarr have them
        if isinstance(stored, tuple) and all(isinstance(length, int) for length in stored):
            return tuple(map(min, stored, self.shape))
        return (1,) * len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = np.dtype(self.array.dtype)
        return dtype

    @property
    def sparse(self) -> bool:
        """Whether the array says that it is sparse. That guides the plan; any chunk may be either."""
        return is_sparse(self.array._meta if self.lazy else self.array)

    @property
    def stored(self) -> int:
        """How many entries are stored; for sparse Dask chunks, a guess."""
        size = math.prod(self.shape)
        if not self.sparse:
            return size
        if self.lazy:
            layers = getattr(self.array.dask, "layers", {}).values()  # `open` notes what its files store
            if noted := [d for each in layers if (d := (each.collection_annotations or {}).get("density"))]:
                return math.ceil(size * float(max(noted)))
            return math.ceil(size * min(_GUESSED_DENSITY, _GUESSED_ENTRIES / math.prod(self.grain)))
        return int(self.array.nnz)

    @property
    def nbytes(self) -> int:
        """The size once read. If sparse, a value and an index for each entry, and an index for each row."""
        if self.sparse:
            rows = self.shape[0] if len(self.shape) > 1 else 1
            return self.stored * (double(self.dtype).itemsize + 8) + 8 * rows
        return self.stored * self.dtype.itemsize

    def locate(self, index: tuple[int, ...]) -> str:
        """Say where an entry lies, for a message."""
        return self.locator(index) if self.locator else name_index(index, self.names)

    def bytes_of(self, extent: Sequence[int]) -> int:
        """Return the size of a box, if the stored entries are spread evenly."""
        return -(-self.nbytes * math.prod(extent) // math.prod(self.shape))

    @property
    def tile_bytes(self) -> int:
        """A size that gives enough tiles to keep threads busy, unless the array is too small for that."""
        growth = floating(self.dtype).itemsize // self.dtype.itemsize if self.gaps and not self.sparse else 1
        return min(
            _TILE_BYTES // max(growth, 1), max(self.nbytes // 16, 2**20 if self.lazy else _TILE_BYTES // 2)
        )

    def tiles(self, whole: Axes = (), first: Axes = (), nbytes: int | None = None) -> Chunks:
        """Join neighbouring chunks into tiles of about `nbytes`, which span the axes `whole`.

        The axes `first` are joined before the others, and later axes before earlier ones. A chunk is
        never split, so each is read by one task.
        """
        nbytes = self.tile_bytes if nbytes is None else nbytes
        if self.sparse and not self.lazy:
            first = ()  # row blocks of a CSR matrix are cut without a search
        extent, size = list(self.least_tile(whole)), math.prod(self.shape)
        tiles: list[tuple[int, ...]] = [(length,) for length in self.shape]
        for axis in sorted(set(range(len(tiles))) - set(whole), key=lambda axis: (axis not in first, -axis)):
            most = nbytes * extent[axis] * size // (math.prod(extent) * self.nbytes)
            if self.lazy:
                tiles[axis] = joined(tuple(filter(None, self.chunks[axis])), most)
            else:
                step = max(1, most // extent[axis]) * extent[axis]
                if extent[axis] == 1:  # a short last tile would leave a thread idle
                    step = math.ceil(self.shape[axis] / math.ceil(self.shape[axis] / step))
                tiles[axis] = tuple(span.stop - span.start for span in spans(self.shape[axis], step))
            extent[axis] = max(tiles[axis])
        return tuple(tiles)

    def least_tile(self, whole: Axes) -> tuple[int, ...]:
        """Return the shape of the smallest tile that spans the axes `whole`."""
        return tuple(self.shape[axis] if axis in whole else n for axis, n in enumerate(self.grain))


class Samples(NamedTuple):
    """An array, with the axes that count its samples and those that hold their features."""

    source: Source
    rows: Axes
    columns: Axes

    @property
    def unfolding(self) -> Unfolding:
        return Unfolding(self.source.shape, self.rows, self.columns)

    @property
    def size(self) -> int:
        return self.unfolding.m

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return pick(self.source.shape, self.columns)


def largest(chunks: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """Return the shape of the largest block in a grid."""
    return tuple(max(lengths) for lengths in chunks)


def count(chunks: Sequence[Sequence[int]]) -> int:
    """Return the number of blocks in a grid."""
    return math.prod(len(lengths) for lengths in chunks)


def starts(lengths: Sequence[int]) -> list[int]:
    """Return where each block starts along an axis, and where the last one ends."""
    return [0, *itertools.accumulate(lengths)]


def joined(lengths: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Return the blocks along an axis, with neighbours joined up to a length of `most`."""
    if 2 * min(lengths) > most:  # a plan asks often, and there may be millions
        return lengths
    sums = [lengths[0]]
    for length in lengths[1:]:
        if sums[-1] + length <= most:
            sums[-1] += length
        else:
            sums.append(length)
    return tuple(sums)
