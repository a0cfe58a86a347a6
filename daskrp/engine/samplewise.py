"""A few numbers for each sample, summed over its chunks: lazy for a Dask array, and at once for any other.

`term(block, place, **operands)` returns a block's share, of shape (*the block's rows, width).
`finish(total, place)` turns the sums of a row block into the result, and may refuse them. It also returns
a small summary of that block, by which `compare(*summaries)` may refuse samples that disagree.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.layers import ArrayBlockIdDep, ArraySliceDep
from dask.task_spec import Task, TaskRef

from daskrp._core import checks
from daskrp._core.arrays import Array, Axes, Offset, box, double, floating, pick
from daskrp.engine.lazy import add_up, hold
from daskrp.engine.names import prefix, unique
from daskrp.engine.passes import Passes
from daskrp.engine.read.tiles import Tile
from daskrp.engine.read.values import Place, as_block
from daskrp.engine.reduction import Operand, Output, Reduction
from daskrp.engine.scheduler import Graph
from daskrp.engine.source import Chunks, Source, count, largest, starts
from daskrp.engine.task import check_maps
from daskrp.linalg.blas import sharing_cores
from daskrp.linalg.sparse import Block
from daskrp.maps import RandomMap, entries

SAMPLES_PER_TILE = 256  # this many share each slice of a map, which hides the cost of making it
ROW_BLOCK_BYTES = 2**27  # the most for a tile of several whole samples
_TERM_BYTES = 2**23  # the most for a term that is to stay in the cache
_SHARED_WORK = 2**26  # multiply-adds that are worth a second thread, which BLAS does not bring here


def check_size(source: Source, rows: Axes, omega: RandomMap, each: int) -> None:
    """Refuse, before any read, a map or a result of `each` bytes a sample that this machine cannot hold."""
    omega._check_size(floating(source.dtype))
    if source.lazy:
        what, shape, advice = "a chunk of the result", largest(source.chunks), "chunk the samples"
    else:
        what, shape, advice = "the result", source.shape, "pass a Dask array"
    checks.fits_machine(what, math.prod(pick(shape, rows)) * each, f"lower k, or {advice}")


def sample_bytes(source: Source, rows: Axes) -> int:
    """Return the size of one sample."""
    return source.bytes_of([1 if axis in rows else n for axis, n in enumerate(source.shape)])


@dataclass(frozen=True)
class Terms:
    """It travels with every task, so anything large belongs among the operands.

    Those run along `columns`, unless they come as an `Operand`.
    """

    term: Callable[..., Array]
    rows: Axes
    columns: Axes
    width: int
    omega: RandomMap | None = None  # the map that `term` applies, which has a say in tiles and sizes

    def total(self, source: Source, label: str, dtype: Any = None, **operands: Any) -> Array:
        """Return the sum for an array that Dask does not hold: at once, by default in double precision."""
        self._check_size(source)
        grid, dtype = self._tiles(source), dtype or double(source.dtype)
        along = {
            name: Operand(np.asarray(array), axes) for name, (array, axes) in self._along(operands).items()
        }
        if count(pick(grid, self.columns)) == 1:
            return by_row_blocks(source, grid, self.rows, label, self.term, self.width, dtype, **along)
        reduction = Reduction(label, partial(_tile, self.term, source.names), {"y": Output(self.rows)})
        total: Array = Passes(source, grid).run(reduction, **along)["y"]
        return total.astype(dtype, copy=False)

    def sum(self, source: Source, label: str, dtype: np.dtype[Any]) -> Any:
        """Return the sum as `dtype`, in the fewest tasks. Its name follows from the array and the map."""
        if not source.lazy:
            return self.total(source, label, dtype)
        name = f"{prefix(label)}-{tokenize(source.array, self.rows, self.omega, source.names)}"
        if count(pick(source.chunks, self.columns)) > 1:  # several terms add in double
            across = tuple(range(len(self.rows), len(source.shape)))
            return add_up(self.lazy(source, name, double(dtype)), across, label, dtype)
        return self.lazy(source, name, dtype)[(slice(None),) * len(self.rows) + (0,) * len(self.columns)]

    def lazy(self, source: Source, name: str, dtype: np.dtype[Any], **operands: Any) -> Any:
        """Return the Dask array in which each chunk has become its term, of shape (*rows, 1, …, 1, width)."""
        self._check_size(source)
        x, ndim = source.array, len(source.shape)
        axes = tuple(range(ndim))
        arguments = [x, axes, ArraySliceDep(x.chunks), axes, ArrayBlockIdDep(x.chunks), axes]
        for number, (array, along) in enumerate(self._along(operands).values(), ndim + 1):
            own = array.shape[len(along) :]  # at most one axis
            grid = (*pick(x.chunks, along), *((length,) for length in own))
            arguments += [hold(array, grid).rechunk(grid), (*along, *[number] * len(own))]
        shared = count(x.chunks) > 1
        task = _Task(
            self, tuple(operands), source.dtype, dtype, source.names, source.gaps, shared, entries.VERSION
        )
        return da.blockwise(
            task,
            (*self.rows, *self.columns, ndim),
            *arguments,
            name=name,
            new_axes={ndim: self.width},
            adjust_chunks=dict.fromkeys(self.columns, 1),
            align_arrays=False,
            concatenate=True,
            meta=np.empty((0,) * (ndim + 1), dtype),
        )

    def _along(self, operands: dict[str, Any]) -> dict[str, Operand]:
        return {
            name: x if isinstance(x, Operand) else Operand(x, self.columns) for name, x in operands.items()
        }

    def _check_size(self, source: Source) -> None:
        if self.omega:
            check_size(source, self.rows, self.omega, self.width * double(source.dtype).itemsize)

    def _tiles(self, source: Source) -> Chunks:
        """A tile of an array in memory is a view, so it may as well have the shape that suits the map."""
        sample = sample_bytes(source, self.rows)
        if self.omega and self.omega._whole_samples:
            least = min(source.bytes_of(source.least_tile(self.columns)), max(sample, ROW_BLOCK_BYTES))
            return source.tiles(first=self.columns, nbytes=max(least, source.tile_bytes))
        short = sample * SAMPLES_PER_TILE <= 2**25
        grid = source.tiles(first=self.columns if short else self.rows)
        return self._row_blocks(source) if count(pick(grid, self.columns)) == 1 else grid

    def _row_blocks(self, source: Source) -> Chunks:
        """Return an even number of equal tiles of whole samples, or one if there is little to do.

        A term may be far larger than its tile, and is best copied to the result from the cache. But a map
        may make its rows once for all samples of a tile, and then that counts for more.
        """
        samples = math.prod(pick(source.shape, self.rows))
        most = ROW_BLOCK_BYTES if self.omega and self.omega._shares_rows else _TERM_BYTES
        terms = samples * self.width * double(source.dtype).itemsize / most
        wanted = max(terms, 2 * (source.sparse and source.stored * self.width > _SHARED_WORK))
        number = max(source.nbytes / source.tile_bytes, min(wanted, samples // SAMPLES_PER_TILE))
        height = -(-samples // (1 if number <= 1 else 2 * round(number / 2)))
        return source.tiles(self.columns, nbytes=-(-height * source.nbytes // samples))


def by_row_blocks(
    source: Source,
    tiles: Chunks,
    rows: Axes,
    label: str,
    function: Callable[..., Array],
    width: int,
    dtype: np.dtype[Any],
    **operands: Operand,
) -> Array:
    """Return `function` of each tile of whole samples, joined. Each thread writes its own to the result."""
    result = np.empty((*pick(source.shape, rows), width), dtype)

    def write(block: Block, where: Tile, **beside: Array) -> dict[str, Array]:
        part = function(block, Place(where.offset, None, source.names), **beside)
        result[box(pick(where.offset, rows), part.shape[:-1])] = part
        return {}

    Passes(source, tiles).run(Reduction(label, write, {}), **operands)
    return result


def _tile(
    term: Callable[..., Array], names: Any, block: Block, where: Tile, **operands: Array
) -> dict[str, Array]:
    return {"y": term(block, Place(where.offset, None, names), **operands)}


@dataclass(frozen=True)
class _Task:
    terms: Terms
    operands: tuple[str, ...]
    declared: np.dtype[Any]  # of the array
    dtype: np.dtype[Any]  # of a term
    names: tuple[str, ...] | None
    gaps: bool
    shared: bool  # whether other tasks run beside this one
    maps_version: int

    def __call__(
        self, chunk: Any, where: tuple[slice, ...], index: tuple[int, ...], *operands: Array
    ) -> Array:
        check_maps(self.maps_version)
        terms, extent = self.terms, tuple(span.stop - span.start for span in where)
        shape = (*pick(extent, terms.rows), *[1] * len(terms.columns), terms.width)
        if 0 in extent:
            return np.zeros(shape, self.dtype)
        place = Place(tuple(span.start for span in where), index, self.names)
        block = as_block(chunk, extent, self.declared, place, self.gaps)
        with sharing_cores(self.shared):
            term = terms.term(block, place, **dict(zip(self.operands, operands, strict=True)))
        return term.astype(self.dtype, copy=False).reshape(shape)


def as_is(total: Array, place: Place) -> tuple[Array, None]:
    """The `finish` for sums that are the result already."""
    return total, None


@dataclass(frozen=True)
class Samplewise:
    """What to compute. It travels with every task."""

    label: str
    terms: Terms
    finish: Callable[[Array, Place], tuple[Array, Any]]
    width: int  # of the result
    dtype: np.dtype[Any]  # of the result
    compare: Callable[..., Any] | None = None

    def apply(self, source: Source, **operands: Any) -> Any:
        """Return the result, of shape (*rows, width)."""
        rows = self.terms.rows
        if source.lazy:
            terms = self.terms.lazy(source, unique(self.label), double(self.dtype), **operands)
            across = tuple(range(len(rows), len(source.shape)))
            return self._finished(add_up(terms, across, self.label, terms.dtype), source.names)
        dtype = self.dtype if self.finish is as_is else double(self.dtype)
        total = self.terms.total(source, self.label, dtype, **operands)
        return _compared(self.compare, self._finish(total, (0,) * len(rows), source.names))

    def _finish(self, total: Array, offset: Offset, names: Any) -> tuple[Array, Any]:
        result, summary = self.finish(total, Place(offset, None, names and pick(names, self.terms.rows)))
        return result.astype(self.dtype, copy=False), summary

    def _finished(self, sums: da.Array, names: Any) -> da.Array:
        name, both = (unique(f"{self.label}-finish") for _ in range(2))
        graph, summaries = Graph(), list[TaskRef]()
        corners = [starts(lengths) for lengths in sums.chunks[:-1]]
        for number, index in enumerate(np.ndindex(*sums.numblocks), 1):
            offset = tuple(corner[i] for corner, i in zip(corners, index, strict=False))
            pair, key, summary = ((each, *index) for each in (both, name, f"{both}-summary"))
            graph[pair] = Task(pair, self._finish, TaskRef((sums.name, *index)), offset, names)
            # Dask lists every task's ancestors, so were each block compared with all before it, memory would
            # grow with the square of their number. So only the last row block is.
            is_last = number == sums.npartitions
            earlier = summaries if is_last or len(summaries) < 2 else [summaries[0], summaries[-1]]
            graph[key] = Task(key, _compared, self.compare, TaskRef(pair), *earlier)
            if self.compare:
                graph[summary] = Task(summary, operator.getitem, TaskRef(pair), 1)
                summaries.append(TaskRef(summary))
        chunks = (*sums.chunks[:-1], (self.width,))
        inputs: Any = [sums]
        layers = HighLevelGraph.from_collections(name, graph, inputs)
        return da.Array(layers, name, chunks, meta=np.empty((0,) * len(chunks), self.dtype))


def _compared(compare: Callable[..., Any] | None, pair: tuple[Array, Any], *earlier: Any) -> Array:
    result, summary = pair
    if compare:
        compare(*earlier, summary)
    return result
