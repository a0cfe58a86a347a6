"""A few numbers for each sample, summed over its chunks: lazy for a Dask array, and at once for any other.

`term(block, place, **operands)` gives a block's share, of shape (*its rows, width). Then
`finish(total, place, memory)` turns the sums of a band of samples into the result, and may refuse them.
It also returns a memory for the next band, by which all bands can be compared in a single pass.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.layers import ArrayBlockIdDep, ArraySliceDep
from dask.task_spec import Task, TaskRef

from daskrp.engine.blas import sharing_cores
from daskrp.engine.lazy import hold
from daskrp.engine.scheduler import Graph, unique
from daskrp.engine.source import Source, count, starts
from daskrp.engine.sweep import Operand, Output, Sweeper
from daskrp.engine.values import Place, as_block
from daskrp.engine.workers import check_maps
from daskrp.linalg.products import Array, Axes, Block, Offset, double, pick
from daskrp.maps import entries


@dataclass(frozen=True)
class Samplewise:
    """What to compute. It travels with every task, so anything large belongs among the operands."""

    label: str
    rows: Axes
    columns: Axes
    term: Callable[..., Array]
    finish: Callable[[Array, Place, Any], tuple[Array, Any]]
    width: int  # of a term
    result_width: int
    dtype: np.dtype[Any]  # of the result
    compares: bool = False  # whether `finish` needs its memory, which makes each band wait for the last
    maps_version: int = field(default_factory=lambda: entries.VERSION)

    def apply(self, source: Source, operands: Mapping[str, Any]) -> Any:
        """Return the result, of shape (*rows, result_width). The first axes of `operands` are the columns."""
        if source.lazy:
            return self._finished(self._sums(source, operands), source.names)
        sweeper = Sweeper(source, source.tiles(first=self.rows), survey=False)
        along = {name: Operand(np.asarray(array), self.columns) for name, array in operands.items()}
        kernel = _Kernel(self, source.names)
        total = sweeper.sweep(self.label, kernel, {"y": Output(self.rows)}, **along)["y"]
        return self._finish(total, (0,) * len(self.rows), source.names, None)[0]

    def _finish(self, total: Array, offset: Offset, names: Any, memory: Any) -> tuple[Array, Any]:
        result, memory = self.finish(total, Place(offset, None, names and pick(names, self.rows)), memory)
        return result.astype(self.dtype, copy=False), memory

    def _sums(self, source: Source, operands: Mapping[str, Any]) -> da.Array:
        x, ndim = source.array, len(source.shape)
        axes = tuple(range(ndim))
        arguments = [x, axes, ArraySliceDep(x.chunks), axes, ArrayBlockIdDep(x.chunks), axes]
        for number, array in enumerate(operands.values(), ndim + 1):
            own = array.shape[len(self.columns) :]  # at most one axis
            grid = (*pick(x.chunks, self.columns), *((length,) for length in own))
            arguments += [hold(array, grid).rechunk(grid), (*self.columns, *[number] * len(own))]
        terms = da.blockwise(
            _Chunk(self, tuple(operands), source.dtype, source.names, count(x.chunks) > 1),
            (*self.rows, *self.columns, ndim),
            *arguments,
            name=unique(self.label),
            new_axes={ndim: self.width},
            adjust_chunks=dict.fromkeys(self.columns, 1),
            align_arrays=False,
            concatenate=True,
            meta=np.empty((0,) * (ndim + 1), double(self.dtype)),
        )
        sums: da.Array = terms.sum(axis=tuple(range(len(self.rows), ndim)))
        return sums

    def _finished(self, sums: da.Array, names: Any) -> da.Array:
        name, both, graph, memory = unique(f"{self.label}-result"), unique("finish"), Graph(), None
        corners = [starts(lengths) for lengths in sums.chunks[:-1]]
        for index in np.ndindex(*sums.numblocks):
            offset = tuple(corner[i] for corner, i in zip(corners, index, strict=False))
            pair, key, kept = ((each, *index) for each in (both, name, f"{both}-memory"))
            graph[pair] = Task(pair, self._finish, TaskRef((sums.name, *index)), offset, names, memory)
            graph[key] = Task(key, _item, TaskRef(pair), 0)
            if self.compares:
                graph[kept], memory = Task(kept, _item, TaskRef(pair), 1), TaskRef(kept)
        chunks = (*sums.chunks[:-1], (self.result_width,))
        inputs: Any = [sums]
        layers = HighLevelGraph.from_collections(name, graph, inputs)
        return da.Array(layers, name, chunks, meta=np.empty((0,) * len(chunks), self.dtype))


def _item(pair: tuple[Any, Any], index: int) -> Any:
    return pair[index]


@dataclass(frozen=True)
class _Kernel:
    work: Samplewise
    names: tuple[str, ...] | None

    def __call__(self, block: Block, offset: Offset, dtype: Any, **operands: Array) -> dict[str, Array]:
        return {"y": self.work.term(block, Place(offset, None, self.names), **operands)}


@dataclass(frozen=True)
class _Chunk:
    work: Samplewise
    operands: tuple[str, ...]
    dtype: np.dtype[Any]
    names: tuple[str, ...] | None
    shared: bool  # whether other tasks run beside this one

    def __call__(
        self, chunk: Any, where: tuple[slice, ...], index: tuple[int, ...], *operands: Array
    ) -> Array:
        work, extent = self.work, tuple(span.stop - span.start for span in where)
        check_maps(work.maps_version)
        shape = (*pick(extent, work.rows), *[1] * len(work.columns), work.width)
        if not math.prod(extent):
            return np.zeros(shape, double(work.dtype))
        place = Place(tuple(span.start for span in where), index, self.names)
        block = as_block(chunk, extent, self.dtype, place, gaps=True)
        with sharing_cores(self.shared):
            term = work.term(block, place, **dict(zip(self.operands, operands, strict=True)))
        return term.astype(double(work.dtype), copy=False).reshape(shape)
