"""From a series of files and a selection to a Dask array whose chunks are made of the files' own.

Each chunk is one task, which carries only its own files. So a long series makes a graph of one layer.
"""

import itertools
import math
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
import scipy.sparse
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task

from daskrp._core.arrays import Array, spans
from daskrp._core.extras import require
from daskrp.engine.source import joined
from daskrp.labels.stored.marks import Marks, series_marks
from daskrp.readers.datafile import Field
from daskrp.readers.series import Series
from daskrp.readers.stored import chunk_bounds, reading

Index: TypeAlias = Array | range  # positions along an axis

_ENTRY_BYTES = 32  # of a sparse chunk: its value and indices, and the engine's copy


def lazy_array(
    series: Series,
    selected: Mapping[Hashable, Array],
    given: Mapping[Hashable, int],
    nbytes: int,
    mask_invalid: bool,
) -> da.Array:
    """Return the `selected` positions of a series.

    Chunks have the `given` lengths, with -1 for all. Along other dimensions they are whole stored chunks, as
    many as fit in `nbytes` before the selection, and lie in one file.
    """
    dims, parts = tuple(series.sizes), series.parts
    indexes: dict[Hashable, Index] = {dim: selected.get(dim, range(n)) for dim, n in series.sizes.items()}
    if not all(map(len, indexes.values())):
        empty: da.Array = da.empty(
            tuple(map(len, indexes.values())), dtype=parts[0].variable.dtype, chunks=-1
        )
        return empty
    given = {dim: len(indexes[dim]) if n < 0 else min(n, len(indexes[dim])) for dim, n in given.items()}
    runs = _runs(series, indexes[series.dim])
    widest, most = _lengths(series, indexes, given, nbytes)

    def cut(part: Field, dim: Hashable, index: Index) -> list[Index]:
        if dim in given:
            return [index[span] for span in spans(len(index), given[dim])]
        return _by_stored_chunks(part, dim, index, most[dim])

    if series.dim in given:
        along = _regrouped(runs, given[series.dim])
    else:
        along = [[(n, each)] for n, index in runs for each in cut(parts[n], series.dim, index)]
    cuts: dict[Hashable, list[Any]] = {
        dim: along if dim == series.dim else cut(widest[dim], dim, index) for dim, index in indexes.items()
    }
    lengths = {dim: list(map(len, cuts[dim])) for dim in dims}
    lengths[series.dim] = [sum(len(index) for _, index in chunk) for chunk in along]

    cells = math.prod(len(index) for dim, index in indexes.items() if dim != series.dim)
    counts = np.bincount([n for n, _ in runs], [len(index) * cells for _, index in runs], len(parts))
    marks = series_marks(
        parts[0].name, [p.variable for p in parts], counts.astype(int).tolist(), mask_invalid
    )
    dtype = np.result_type(*{own.dtype(part.variable.dtype) for own, part in zip(marks, parts, strict=True)})
    densities = [part.stored.density for part in parts if part.stored.density is not None]
    bare = [replace(part, coords={}) for part in parts]

    name, tasks = f"read-{uuid.uuid4().hex}", {}  # fresh, as a cluster may hold chunks of an older file
    for block in itertools.product(*(range(len(cuts[dim])) for dim in dims)):
        where = {dim: cuts[dim][i] for dim, i in zip(dims, block, strict=True)}
        pieces = [_Piece(bare[n], where | {series.dim: index}, marks[n]) for n, index in where[series.dim]]
        chunk = _Chunk(pieces, dims.index(series.dim), dtype, bool(densities), block)
        tasks[name, *block] = Task((name, *block), chunk)
    meta: Any = np.empty((0,) * len(dims), dtype)
    if densities:
        meta = require("sparse", "sparse").zeros(meta.shape, dtype)
    layer = MaterializedLayer(
        tasks, collection_annotations={"density": max(densities)} if densities else None
    )
    chunks = tuple(tuple(lengths[dim]) for dim in dims)
    return da.Array(HighLevelGraph({name: layer}, {name: set()}), name, chunks, meta=meta)


def _runs(series: Series, index: Index) -> list[tuple[int, Index]]:
    """Return the number of each part that `index` meets along the series, and the positions in it."""
    lengths = [part.variable.sizes.get(series.dim, 1) for part in series.parts]
    if isinstance(index, range):
        return list(enumerate(map(range, lengths)))
    starts = np.cumsum([0, *lengths])
    owners = starts.searchsorted(index, "right") - 1
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    runs = zip(owners[firsts].tolist(), np.split(index, firsts[1:]), strict=True)
    return [(n, run - starts[n]) for n, run in runs]


def _regrouped(runs: list[tuple[int, Index]], length: int) -> list[list[tuple[int, Index]]]:
    """Deal the runs out to chunks of `length`, which may so span several files."""
    chunks: list[list[tuple[int, Index]]] = []
    room = 0
    for n, index in runs:
        while len(index):
            if not room:
                chunks.append([])
                room = length
            chunks[-1].append((n, index[:room]))
            index, room = index[room:], max(0, room - len(index))
    return chunks


def _lengths(
    series: Series, indexes: Mapping[Hashable, Index], given: Mapping[Hashable, int], nbytes: int
) -> tuple[dict[Hashable, Field], dict[Hashable, int]]:
    """Return for each dimension the part with the longest stored chunks, and how far a task may read."""
    first, widest, extent = series.parts[0], {}, {}
    grains = [dict(zip(part.variable.dims, part.stored.grain, strict=True)) for part in series.parts]
    for dim in series.sizes:
        lengths = [grain.get(dim, 1) for grain in grains]
        widest[dim], extent[dim] = series.parts[lengths.index(max(lengths))], given.get(dim, max(lengths))
    density = max(part.stored.density or (part.stored.density is None) for part in series.parts)
    itemsize = first.variable.dtype.itemsize if first.stored.density is None else _ENTRY_BYTES * density
    entries, most = int(nbytes / max(itemsize, 1e-9)), dict(extent)
    # Axes grow as they lie in the file, so that a chunk lies in few places.
    for dim in first.variable.dims[:: 1 if first.stored.fortran else -1]:
        if dim not in given:
            grain, index = extent[dim], indexes[dim]
            most[dim] = max(1, entries // math.prod(extent.values())) * grain
            low, high = (index[0], index[-1]) if isinstance(index, range) else (index.min(), index.max())
            longest = max(part.variable.sizes[dim] for part in series.parts)
            reach = min(longest, int(high // grain + 1 - low // grain) * grain)
            extent[dim] = min(most[dim], reach)
    return widest, most


def _by_stored_chunks(part: Field, dim: Hashable, index: Index, most: int) -> list[Index]:
    """Cut `index` where stored chunks end, into pieces that lie within `most` positions."""
    if dim not in part.variable.dims:
        return [index]
    stored = part.stored.chunks[part.variable.dims.index(dim)] if part.stored.chunks else 1
    lengths = joined(stored, most) if isinstance(stored, tuple) else max(1, most // stored) * stored
    if isinstance(index, range):
        step = lengths if isinstance(lengths, tuple) else itertools.repeat(lengths, -(-len(index) // lengths))
        return [
            index[start:stop] for start, stop in itertools.pairwise(itertools.accumulate(step, initial=0))
        ]
    origin = 0 if isinstance(stored, tuple) else index.min() // stored * stored
    starts, _ = chunk_bounds(lengths, index - origin)
    return list(np.split(index, np.flatnonzero(np.diff(starts)) + 1))


class _Piece(NamedTuple):
    """What one file gives to a chunk. `where` has all the dimensions of the series, in their order."""

    part: Field
    where: Mapping[Hashable, Index]
    marks: Marks

    def read(self, block_id: Hashable) -> Any:
        part, key = self.part, {}
        for dim in part.variable.dims:
            index = part.order[dim][self.where[dim]] if dim in part.order else self.where[dim]
            key[dim] = slice(index.start, index.stop) if isinstance(index, range) else index
        if part.stored.density is not None:
            return self._sparse(list(key.values()))
        values = (
            xr.Variable(part.variable.dims, part.variable.isel(key).values).set_dims(list(self.where)).data
        )
        return self.marks(values, block_id) if self.marks.rules else values

    def _sparse(self, key: list[Any]) -> Any:
        box = tuple(at if isinstance(at, slice) else slice(int(at.min()), int(at.max()) + 1) for at in key)
        with reading(self.part.location):
            block = scipy.sparse.csr_array(self.part.stored.read(box))
        for axis, at in enumerate(key):
            if not isinstance(at, slice):
                block = block[*[slice(None)] * axis, at - box[axis].start]
        block.sum_duplicates()
        entries = block.tocoo()  # in order, so pydata's array need not sort them
        found = require("sparse", "sparse").COO(
            np.array(entries.coords), entries.data, block.shape, has_duplicates=False, sorted=True
        )
        return found if len(self.where) == block.ndim else found.reshape((1, *block.shape))


@dataclass(frozen=True, eq=False, repr=False)
class _Chunk:
    pieces: Sequence[_Piece]
    axis: int
    dtype: np.dtype[Any]
    sparse: bool
    block_id: tuple[int, ...]

    def __call__(self) -> Any:
        blocks = [piece.read(self.block_id) for piece in self.pieces]
        if self.sparse:  # as another file of the series may be
            coo = require("sparse", "sparse").COO
            blocks = [each if isinstance(each, coo) else coo.from_numpy(each) for each in blocks]
        block = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, self.axis)
        return block if block.dtype == self.dtype else block.astype(self.dtype)
