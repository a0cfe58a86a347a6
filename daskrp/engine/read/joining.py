"""Several arrays with the same samples as one, whose last axis runs through the cells of all."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from daskrp._core.arrays import Array, Axes, box, floating, inverse, pick
from daskrp.engine.names import unique
from daskrp.engine.scheduler import Graph
from daskrp.engine.source import Samples, starts
from daskrp.linalg.sparse import SparseBlock, dense


def join(members: Sequence[Samples]) -> tuple[Any, list[Array]]:
    """Return the joint array and, for each member, where its cells lie along the last axis.

    Only single chunks are flattened, so cells lie in the order of their chunks, and no data moves.
    """
    dtype = np.result_type(*(floating(member.source.dtype) for member in members))
    shapes = [member.shape for member in members]
    firsts = starts(list(map(math.prod, shapes)))
    if lead := next((member for member in members if member.source.lazy), None):
        arrays, places = zip(*(_flattened(member, lead) for member in members), strict=True)
        joint = da.concatenate([array.astype(dtype) for array in arrays], axis=-1)
        if members[0].source.sparse:  # the others' chunks stay as they are
            meta = meta_from_array(members[0].source.array, joint.ndim, dtype)
            joint = da.Array(joint.dask, joint.name, joint.chunks, meta=meta)
        return joint, [first + place for first, place in zip(firsts, places, strict=False)]
    places = tuple(
        first + np.arange(math.prod(shape)).reshape(shape)
        for first, shape in zip(firsts, shapes, strict=False)
    )
    source, rows, columns = members[0]
    if len(members) == 1 and isinstance(source.array, SparseBlock):
        return source.array.transpose(rows + columns).reshape(*pick(source.shape, rows), -1), list(places)
    return _Joint(members, firsts[-1], dtype), list(places)


def _flattened(member: Samples, lead: Samples) -> tuple[da.Array, Array]:
    source, rows, columns = member
    x = source.array
    if not source.lazy:
        along = dict(zip(rows, pick(lead.source.chunks, lead.rows), strict=True))
        chunks = tuple(along.get(axis, -1) for axis in range(len(source.shape)))
        x = da.from_array(x, chunks, name=unique("variable"), meta=np.empty(0, source.dtype))
    grid, name, graph = pick(x.chunks, columns), unique("flatten"), Graph()
    places, sizes, corners = np.empty(pick(source.shape, columns), np.int64), [], [starts(n) for n in grid]
    done, order = 0, inverse(rows + columns)
    for j, cell in enumerate(np.ndindex(*map(len, grid))):
        extent = [lengths[i] for lengths, i in zip(grid, cell, strict=True)]
        sizes.append(size := math.prod(extent))
        corner = [each[i] for each, i in zip(corners, cell, strict=True)]
        places[box(corner, extent)], done = done + np.arange(size).reshape(extent), done + size
        for at in itertools.product(*map(range, pick(x.numblocks, rows))):
            chunk = TaskRef((x.name, *pick((*at, *cell), order)))
            graph[(name, *at, j)] = Task((name, *at, j), _flatten, chunk, rows, columns)
    layers = HighLevelGraph.from_collections(name, graph, [x])
    return da.Array(layers, name, (*pick(x.chunks, rows), tuple(sizes)), dtype=x.dtype), places


def _flatten(chunk: Any, rows: Axes, columns: Axes) -> Any:
    shape = (*pick(chunk.shape, rows), math.prod(pick(chunk.shape, columns)))
    if (order := rows + columns) != tuple(range(len(order))):  # SciPy's chunks take no order of axes
        chunk = chunk.T if len(order) == 2 else chunk.transpose(order)
    return chunk.reshape(shape)


class _Joint:
    """Arrays in memory or in files, which are read by whole samples."""

    def __init__(self, members: Sequence[Samples], cells: int, dtype: np.dtype[Any]) -> None:
        self._members, self.dtype = members, dtype
        source, rows, _ = members[0]
        self.shape, self.chunks = (*pick(source.shape, rows), cells), (*pick(source.grain, rows), cells)

    def __getitem__(self, where: tuple[slice, ...]) -> Array:
        parts = []
        for source, rows, columns in self._members:
            spans = dict(zip(rows, where, strict=False))
            block = source.array[tuple(spans.get(axis, slice(None)) for axis in range(len(source.shape)))]
            parts.append(_flatten(dense(block), rows, columns))
        return np.concatenate(parts, axis=-1, dtype=self.dtype)[..., where[-1]]
